//! Packs files into bundles and sends them. Reading, compressing and sending overlap.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use super::Sender;
use super::budget::Budget;
use super::prepared::{Prepared, open_version};
use super::sent::{Sent, Spread};
use crate::delta::Delta;
use crate::delta::bundle::{BundleHeader, Part, PartEnd};
use crate::delta::coder::{History, Packed};
use crate::delta::pack::{Bundle, FileCursor};
use crate::edit::{self, ReadAt};
use crate::net::Link;
use crate::protocol::states::{Delivery, Timing};
use crate::protocol::{Code, Feature, Restate, Result};
use crate::sketch::Seed;
use crate::store::LiveFile;
use crate::sync::{check, tag};
use crate::tree::Entry;

/// The most bundles that are being compressed at once. Chosen: trades overlap against memory.
const IN_FLIGHT: usize = 2;
/// Progress is reported after this many compressed bytes. Chosen to keep the bar moving on a slow
/// link.
const PROGRESS_STEP: usize = 16 << 10;
/// A wrong basis can spoil all of its bundle, so a file whose basis is a guess does not join more new
/// bytes than this of files that need none. Chosen.
const MAX_RISKED_BYTES: usize = 256 << 10;

pub enum PendingFile {
    /// A delta from this pass's rounds, with the private copy of the file that they ran on, if any.
    Fresh(Delta, Option<Box<LiveFile>>),
    Prepared(Arc<Prepared>),
}

impl PendingFile {
    pub fn delta(&self) -> &Delta {
        match self {
            Self::Fresh(delta, _) => delta,
            Self::Prepared(prepared) => &prepared.delta,
        }
    }

    /// The receiver's file that the sender has chosen to build on.
    pub fn guessed_basis(&self) -> Option<&Entry> {
        match self {
            Self::Fresh(..) => None,
            Self::Prepared(prepared) => prepared.basis.as_ref(),
        }
    }
}

type PackedBundle = io::Result<(Vec<Part>, Arc<Packed>)>;

pub struct BundleWriter<'a> {
    sender: &'a Sender<'a>,
    seed: Seed,
    attempt: u8,
    bundle: Bundle,
    /// The bundle holds a file whose basis is a guess.
    has_guess: bool,
    budget: Budget,
    history: History,
    in_flight: VecDeque<JoinHandle<PackedBundle>>,
}

impl<'a> BundleWriter<'a> {
    pub fn new(sender: &'a Sender, seed: Seed, attempt: u8, budget: Budget) -> Self {
        let (bundle, has_guess, history, in_flight) = Default::default();
        Self { sender, seed, attempt, bundle, has_guess, budget, history, in_flight }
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
            spread: Some(Spread::of(delta, new.size())),
            size: new.file_size,
            mtime: new.mtime,
            hash: None,
        };
        if self.sender.options.dry_run {
            return Ok(Ok(sent));
        }
        // The basis is needed for corrections, and as a primer where much is new.
        let is_needed = delta.corrections > 0 || FileCursor::wants_primer(delta, new.size());
        let basis =
            pending.guessed_basis().filter(|_| is_needed && link.revision.has(Feature::Coders));
        let old = basis.and_then(|basis| open_version(self.sender, basis));
        if old.is_none() && delta.corrections > 0 {
            return Ok(Err(io::ErrorKind::UnexpectedEof.into()));
        }
        if pending.guessed_basis().is_some()
            && !self.has_guess
            && self.bundle.literals.len() > MAX_RISKED_BYTES
        {
            self.dispatch(link)?;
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
        let mut cursor = match &old {
            Some(old) => FileCursor::with_basis(file, &new, delta, &**old),
            None => FileCursor::new(file, &new, &delta.copies),
        };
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
            if self.bundle.is_full(self.budget.capacity(link)) {
                self.dispatch(link)?;
            }
            self.has_guess |= pending.guessed_basis().is_some();
            if let Err(error) = self.bundle.add(&mut cursor, self.budget.capacity(link)) {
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

    /// Takes the present bundle, and returns the work of packing it.
    fn seal(&mut self, link: &Link) -> impl FnOnce() -> PackedBundle + use<> {
        let (mut bundle, patch_cache) =
            (std::mem::take(&mut self.bundle), self.sender.context.patch_cache.clone());
        let (compression, mixing) = (self.budget.compression(link), self.budget.mixing(link));
        let carried = self.budget.carried(link);
        self.budget.note_dispatched(bundle.literals.len(), carried > 0, bundle.has_context());
        self.history = bundle.seal(compression, &self.history, carried);
        self.has_guess = false;
        move || patch_cache.pack(&bundle, compression, mixing).map(|packed| (bundle.parts, packed))
    }

    fn dispatch(&mut self, link: &mut Link) -> Result<()> {
        let few_new_bytes = self.bundle.literals.len() < self.budget.capacity(link) / 8;
        if self.budget.times_next(link) && !few_new_bytes && self.in_flight.is_empty() {
            return self.send_timed(link);
        }
        let thread = std::thread::Builder::new().spawn(self.seal(link));
        self.in_flight
            .push_back(thread.map_err(|error| Code::FileIo.of("cannot start a thread", &error))?);
        // A bundle with few new bytes compresses quickly, so it is sent at once. The receiver can
        // then copy from its basis while we read on.
        self.drain(link, if few_new_bytes { 0 } else { IN_FLIGHT - 1 })
    }

    /// Sends the bundle. If it is large enough, waits to hear how fast the link has carried it.
    fn send_timed(&mut self, link: &mut Link) -> Result<()> {
        let packed = self.seal(link)();
        let len = packed
            .as_ref()
            .map_or(0, |(_, packed)| packed.corrections.len() + packed.literals.len());
        if !self.budget.is_enough_to_time(len) {
            return self.send(link, packed);
        }
        link.send(Delivery::Time)?;
        self.send(link, packed)?;
        let Timing::Timed(micros) = link.expect()?;
        link.note_timing(len, Duration::from_micros(micros.into()));
        Ok(())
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

    fn send(&mut self, link: &mut Link, packed: PackedBundle) -> Result<()> {
        let (parts, packed) = packed.map_err(|error| Code::FileIo.of("cannot compress", &error))?;
        let Packed { coding, corrections, literals: packed } = &*packed;
        self.budget.note_sent(parts.iter().map(Part::literal_len).sum(), packed.len());
        let head = BundleHeader::new(&parts, packed.len());
        link.send(match coding.is_plain() {
            true => Delivery::Bundle(head),
            false => Delivery::CodedBundle(head, coding.clone()),
        })?;
        link.send_bytes(corrections)?;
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
        let packed = self.seal(link)();
        self.send(link, packed)
    }
}
