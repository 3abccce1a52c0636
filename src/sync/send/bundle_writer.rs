//! Packs files into bundles and sends them. Reading, compressing and sending overlap.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::Arc;
use std::thread::JoinHandle;

use super::Sender;
use super::patch_cache::Prepared;
use super::sent::Sent;
use crate::delta::Delta;
use crate::delta::bundle::{BundleHeader, Part, PartEnd};
use crate::delta::compress::{ASSUMED_RATIO, Effort};
use crate::delta::pack::{Bundle, FileCursor};
use crate::edit::{self, ReadAt};
use crate::net::Link;
use crate::protocol::states::Delivery;
use crate::protocol::{Code, Restate, Result};
use crate::sketch::Seed;
use crate::store::LiveFile;
use crate::sync::{check, tag};
use crate::tree::Entry;

/// The most bundles that are being compressed at once. Chosen: trades overlap against memory.
const IN_FLIGHT: usize = 2;
/// Progress is reported after this many compressed bytes. Chosen to keep the bar moving on a slow
/// link.
const PROGRESS_STEP: usize = 16 << 10;
/// Over a distance, the first bundle has at most this many new bytes, and each later one as many as
/// all before it. So the link starts soon, and is measured before the level of the large bundles is
/// chosen. Chosen: the slowest level takes half a second for it.
const FIRST_CAPACITY: usize = 1 << 20;
/// A link that the first bundle has not filled is taken to carry at least this many bytes a second.
/// Chosen: the slowest level would then keep it waiting.
const UNFILLED_RATE: u64 = 1 << 20;
/// The most that good compression so far counts for. Chosen: later files may compress worse.
const MAX_GAIN: f64 = 3.0;

pub enum PendingFile {
    /// A delta from this pass's rounds, with the private copy of the file that they ran on, if any.
    Fresh(Delta, Option<Box<LiveFile>>),
    Prepared(Arc<Prepared>),
}

type Packed = io::Result<(Vec<Part>, Arc<Vec<u8>>)>;

pub struct BundleWriter<'a> {
    sender: &'a Sender<'a>,
    seed: Seed,
    attempt: u8,
    bundle: Bundle,
    in_bulk: bool,
    /// The new bytes of the bundles so far.
    dispatched: usize,
    /// The new bytes of the bundles that were sent, before and after compression.
    sent: (u64, u64),
    in_flight: VecDeque<JoinHandle<Packed>>,
}

impl<'a> BundleWriter<'a> {
    pub fn new(sender: &'a Sender, seed: Seed, attempt: u8) -> Self {
        let (bundle, in_flight) = Default::default();
        Self {
            sender,
            seed,
            attempt,
            bundle,
            in_bulk: false,
            dispatched: 0,
            sent: (0, 0),
            in_flight,
        }
    }

    fn effort(&self, link: &Link) -> Effort {
        let mut effort = Effort { link_rate: link.rate(), in_bulk: self.in_bulk };
        let (plain, packed) = self.sent;
        if plain < FIRST_CAPACITY as u64 || link.is_local() {
            return effort;
        }
        if link.is_rate_a_guess() {
            effort.link_rate = effort.link_rate.max(UNFILLED_RATE);
        }
        if !effort.is_slow() {
            // Bytes that compress better than assumed leave sooner, as if the link were faster.
            let gain = plain as f64 / (ASSUMED_RATIO * packed.max(1)) as f64;
            effort.link_rate = (effort.link_rate as f64 * gain.clamp(1.0, MAX_GAIN)) as u64;
        }
        effort
    }

    fn capacity(&self, link: &Link) -> usize {
        let effort = self.effort(link);
        match link.is_local() || (effort.is_slow() && !link.is_rate_a_guess()) {
            true => effort.capacity(),
            false => effort.capacity().min(self.dispatched.max(FIRST_CAPACITY)),
        }
    }

    /// Adds a file to the bundles. The inner error affects only this file. `arrived` is the length
    /// and check of what the receiver has of it from an earlier run.
    pub fn add_file(
        &mut self,
        link: &mut Link,
        file: u32,
        entry: &Entry,
        pending: PendingFile,
        arrived: Option<(u64, [u8; 8])>,
    ) -> Result<io::Result<Sent>> {
        let open = || self.sender.open_file(entry);
        let (delta, known_hash, opened) = match &pending {
            PendingFile::Fresh(delta, frozen) => {
                (delta, None, frozen.as_deref().cloned().map_or_else(open, Ok))
            }
            PendingFile::Prepared(prepared) => {
                (&prepared.delta, Some(prepared.hash), open().and_then(|file| prepared.view(file)))
            }
        };
        let new = match opened {
            Ok(new) => new,
            Err(error) => return Ok(Err(error)),
        };
        let mut sent = Sent {
            method: Some((delta.method, delta.large)),
            size: new.file_size,
            mtime: new.mtime,
            hash: None,
        };
        if self.sender.options.dry_run {
            return Ok(Ok(sent));
        }
        if (new.file_size, new.mtime, new.packed_len()) != (entry.size(), entry.attrs.mtime, None) {
            let restate = Restate {
                file,
                size: new.file_size,
                mtime: new.mtime,
                packed_len: new.packed_len(),
            };
            link.send(Delivery::Restate(restate))?;
        }
        let mut cursor = FileCursor::new(file, &new, &delta.copies);
        cursor.hasher.take_if(|_| known_hash.is_some());
        if let Some((len, theirs)) =
            arrived.filter(|arrived| arrived.0 <= new.size() && new.packed_len().is_none())
        {
            let mut hasher = blake3::Hasher::new();
            let read = edit::for_each_chunk(&new, 0..len, |chunk| hasher.write_all(chunk));
            if read.is_ok()
                && check(&self.seed, self.attempt, hasher.finalize().as_bytes()) == theirs
            {
                (cursor.offset, cursor.hasher) = (len, Some(hasher));
                self.sender.context.progress.advance(len);
            }
        }
        loop {
            let capacity = self.capacity(link);
            if self.bundle.is_full(capacity) {
                self.dispatch(link)?;
            }
            if let Err(error) = self.bundle.add(&mut cursor, capacity) {
                self.bundle.end_file(PartEnd::Withdrawn);
                return Ok(Err(error));
            }
            if cursor.is_done() {
                break;
            }
            self.dispatch(link)?;
        }
        sent.hash = known_hash
            .or_else(|| Some(cursor.hasher?.finalize().into()).filter(|hash| new.held_still(hash)));
        let end = sent
            .hash
            .map_or(PartEnd::Withdrawn, |hash| PartEnd::Done(tag(&self.seed, &entry.path, &hash)));
        self.bundle.end_file(end);
        Ok(if end == PartEnd::Withdrawn {
            Err(io::ErrorKind::UnexpectedEof.into())
        } else {
            Ok(sent)
        })
    }

    fn dispatch(&mut self, link: &mut Link) -> Result<()> {
        let (mut bundle, effort) = (std::mem::take(&mut self.bundle), self.effort(link));
        bundle.fit(effort);
        let patch_cache = self.sender.context.patch_cache.clone();
        let capacity = self.capacity(link);
        let few_new_bytes = bundle.literals.len() < capacity / 8;
        self.in_bulk |= bundle.literals.len() >= capacity;
        self.dispatched = self.dispatched.saturating_add(bundle.literals.len());
        let compress =
            move || patch_cache.compress(&bundle, effort).map(|packed| (bundle.parts, packed));
        let thread = std::thread::Builder::new().spawn(compress);
        self.in_flight
            .push_back(thread.map_err(|error| Code::FileIo.of("cannot start a thread", &error))?);
        // A bundle with few new bytes compresses quickly, so it is sent at once. The receiver can
        // then copy from its basis while we read on.
        self.drain(link, if few_new_bytes { 0 } else { IN_FLIGHT - 1 })
    }

    fn drain(&mut self, link: &mut Link, keep: usize) -> Result<()> {
        while let Some(thread) =
            (self.in_flight.len() > keep).then(|| self.in_flight.pop_front()).flatten()
        {
            let packed = thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            self.send(link, packed)?;
            link.flush()?;
        }
        Ok(())
    }

    fn send(&mut self, link: &mut Link, packed: Packed) -> Result<()> {
        let (parts, packed) = packed.map_err(|error| Code::FileIo.of("cannot compress", &error))?;
        self.sent.0 += parts.iter().map(Part::literal_len).sum::<u64>();
        self.sent.1 += packed.len() as u64;
        link.send(Delivery::Bundle(BundleHeader::new(&parts, packed.len())))?;
        let (mut left, progress) =
            (parts.iter().map(Part::len).sum::<u64>(), &self.sender.context.progress);
        let share = left / (packed.len().div_ceil(PROGRESS_STEP) as u64).max(1);
        for piece in packed.chunks(PROGRESS_STEP) {
            link.send_bytes(piece)?;
            progress.advance(share);
            left -= share;
        }
        progress.advance(left);
        Ok(())
    }

    pub fn finish(mut self, link: &mut Link) -> Result<()> {
        if !self.in_flight.is_empty() && !self.bundle.parts.is_empty() {
            self.dispatch(link)?;
        }
        self.drain(link, 0)?;
        if self.bundle.parts.is_empty() {
            return Ok(());
        }
        // A lone bundle is not flushed, so that it shares its packet with the commit.
        let effort = self.effort(link);
        self.bundle.fit(effort);
        let packed = self.sender.context.patch_cache.compress(&self.bundle, effort);
        let parts = std::mem::take(&mut self.bundle.parts);
        self.send(link, packed.map(|packed| (parts, packed)))
    }
}
