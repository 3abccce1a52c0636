//! The modes and the times of a listing, as two strings in the order of its entries.

use std::sync::Arc;

use crate::tree::{Attrs, Entry, Extra, Id, Kind, Time};
use crate::update::error::{Result, damaged};
use crate::update::format::TimesForm;

/// The permission bits with setuid, setgid and sticky.
const MODE_BITS: u16 = 0o7777;
const SET_ID_BITS: u16 = 0o6000;
const NANOS_PER_SECOND: u32 = 1_000_000_000;
/// A row of times fills one leaf of the sketch. A time as two differences takes at most 15 bytes.
const TIME_ROW_BYTES: usize = 16;
/// The limit on the owners of all setuid and setgid files. Chosen: room for 50,000 such files.
const MAX_OWNERS_BYTES: u64 = 1 << 20;

/// Modes are stored as their difference from this, so that most are zero.
fn usual_mode(entry: &Entry) -> u16 {
    match entry.kind {
        Kind::Folder => 0o755,
        Kind::Symlink(_) => 0o777,
        _ => 0o644,
    }
}

/// A receiver keeps these bits only if it can tell that they give away no other rights.
fn names_owners(entry: &Entry, mode: u16) -> bool {
    entry.is_file() && mode & SET_ID_BITS != 0
}

/// The most bytes that the modes and the times of so many entries can take.
pub fn max_lens(entries: usize) -> [u64; 2] {
    [2 * entries as u64 + MAX_OWNERS_BYTES, (TIME_ROW_BYTES * entries) as u64]
}

/// `attrs` has one item for each of `entries`.
pub fn encode_modes(entries: &[Entry], attrs: &[Attrs]) -> Vec<u8> {
    let pairs = || entries.iter().zip(attrs);
    let modes = pairs().flat_map(|(entry, attrs)| (attrs.mode ^ usual_mode(entry)).to_le_bytes());
    let set_id = pairs().filter(|(entry, attrs)| names_owners(entry, attrs.mode));
    set_id.fold(modes.collect(), |bytes, (_, attrs)| append(bytes, (attrs.owner(), attrs.group())))
}

pub fn decode_modes(bytes: &[u8], entries: &mut [Entry]) -> Result<()> {
    let invalid = || damaged("its modes cannot be read");
    let (modes, mut owners) = bytes.split_at_checked(2 * entries.len()).ok_or_else(invalid)?;
    for (entry, &mode) in entries.iter_mut().zip(modes.as_chunks().0) {
        let mode = u16::from_le_bytes(mode) ^ usual_mode(entry);
        entry.attrs.mode = Some(mode).filter(|mode| mode & !MODE_BITS == 0).ok_or_else(invalid)?;
        if names_owners(entry, mode) {
            let (owner, group): (Option<Id>, Option<Id>) = take(&mut owners).ok_or_else(invalid)?;
            entry.attrs.extra = Some(Arc::new(Extra { owner, group, xattrs: Vec::new() }));
        }
    }
    owners.is_empty().then_some(()).ok_or_else(invalid)
}

pub fn encode_times(form: TimesForm, attrs: &[Attrs]) -> Vec<u8> {
    let times = || attrs.iter().map(|attrs| attrs.mtime);
    match form {
        TimesForm::Rows => Vec::from_iter(times().flat_map(|time| {
            [time.seconds.to_le_bytes(), u64::from(time.nanos).to_le_bytes()].concat()
        })),
        TimesForm::Differences => {
            let pairs = || times().zip([Time::default()].into_iter().chain(times()));
            let seconds = pairs().map(|(time, before)| time.seconds.wrapping_sub(before.seconds));
            let nanos = pairs().map(|(time, before)| time.nanos as i64 - before.nanos as i64);
            seconds.chain(nanos).fold(Vec::new(), append)
        }
    }
}

pub fn decode_times(form: TimesForm, mut bytes: &[u8], entries: &mut [Entry]) -> Result<()> {
    let invalid = || damaged("its times cannot be read");
    let times: Vec<(i64, i64)> = match form {
        TimesForm::Rows => {
            let words;
            (words, bytes) = bytes.as_chunks();
            let rows = words.as_chunks().0.iter().map(|row: &[_; 2]| row.map(i64::from_le_bytes));
            rows.map(Into::into).collect()
        }
        TimesForm::Differences => {
            let mut column = || {
                let sums = (0..entries.len()).scan(0i64, |sum, _| {
                    *sum = sum.wrapping_add(take(&mut bytes)?);
                    Some(*sum)
                });
                Vec::from_iter(sums)
            };
            column().into_iter().zip(column()).collect()
        }
    };
    if times.len() != entries.len() || !bytes.is_empty() {
        return Err(invalid());
    }
    for (entry, (seconds, nanos)) in entries.iter_mut().zip(times) {
        let nanos = u32::try_from(nanos).ok().filter(|&nanos| nanos < NANOS_PER_SECOND);
        entry.attrs.mtime = Time { seconds, nanos: nanos.ok_or_else(invalid)? };
    }
    Ok(())
}

fn append(bytes: Vec<u8>, value: impl serde::Serialize) -> Vec<u8> {
    postcard::to_extend(&value, bytes).expect("a vector takes any length")
}

fn take<T: serde::de::DeserializeOwned>(bytes: &mut &[u8]) -> Option<T> {
    let value;
    (value, *bytes) = postcard::take_from_bytes(bytes).ok()?;
    Some(value)
}
