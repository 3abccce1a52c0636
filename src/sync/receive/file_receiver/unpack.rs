//! Building files from a bundle, while its bytes are still arriving.

use std::io::{self, BufReader, BufWriter, Read, Write};
use std::time::Instant;

use super::{FileReceiver, MIN_RESUMABLE_SIZE, PartialFile};
use crate::delta::bundle::{BundleHeader, Part, PartEnd};
use crate::delta::coder::{Coding, History};
use crate::delta::mixer::CorrectionReader;
use crate::edit::ReadAt;
use crate::net::Link;
use crate::protocol::states::Timing;
use crate::protocol::{Failure, Result};
use crate::store::{LiveFile, TempFile};
use crate::sync::{Progress, tag};
use crate::tree::{Entry, Kind};

/// A shorter partial file is not kept as a basis, since sending it again costs no more than sketch
/// rounds would.
const MIN_PARTIAL_LEN: u64 = 1024;
/// Chosen: trades memory against the number of reads from the link.
const READ_BUFFER_BYTES: usize = 64 << 10;
/// With more tops than this, a file is not checked for being one. Chosen to bound a linear search
/// that is made for every file.
const MAX_SEARCHED_TOPS: usize = 64;

/// A file whose parts are coming in.
pub struct Building {
    file: u32,
    entry: Entry,
    /// The length of what is sent: its size, or that of its packed form.
    len: u64,
    basis: Option<LiveFile>,
    /// `None` once building has failed. The file's other parts are then skipped.
    temp_file: Option<TempFile>,
}

impl Building {
    pub fn into_temp_file(self) -> Option<TempFile> {
        self.temp_file
    }
}

/// Reads the compressed bytes that follow a bundle's header.
struct CompressedBytes<'a> {
    link: &'a mut Link,
    left: usize,
    failure: &'a mut Option<Failure>,
}

impl Read for CompressedBytes<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let room = buffer.len().min(self.left);
        if room == 0 || self.failure.is_some() {
            return Ok(0);
        }
        let len = self.link.receive_some(&mut buffer[..room]).unwrap_or_else(|failure| {
            *self.failure = Some(failure);
            0
        });
        self.left -= len;
        Ok(len)
    }
}

/// Adds what is read to a history.
struct Recorded<'a, R> {
    inner: R,
    history: &'a mut History,
}

impl<R: Read> Read for Recorded<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.inner.read(buffer).inspect(|&len| self.history.push(&buffer[..len]))
    }
}

/// Keeps a write error, which fails the file, apart from read errors, which lead to a retry.
struct TempFileWriter<'a> {
    temp_file: &'a mut TempFile,
    progress: &'a Progress,
    error: Option<io::Error>,
    /// After an error the rest is discarded, since the next file's corrections follow this one's.
    must_finish: bool,
}

impl Write for TempFileWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.progress.advance(bytes.len() as u64);
        if self.error.is_none() {
            self.error = self.temp_file.write_all(bytes).err();
        }
        match &self.error {
            Some(error) if !self.must_finish => Err(error.kind().into()),
            _ => Ok(bytes.len()),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl FileReceiver<'_, '_> {
    pub fn unpack(&mut self, link: &mut Link, head: &BundleHeader, coding: &Coding) -> Result<()> {
        let parts = head.parts().filter(|parts| coding.is_valid(parts));
        let parts =
            parts.ok_or_else(|| Failure::peer("a malformed bundle, or one above its limits"))?;
        let mut corrections = vec![0; coding.corrections_len as usize];
        let arrived = self.receive_ahead(link, &mut corrections, head.packed_len as usize)?;
        let mut corrections = (!coding.corrected.is_empty())
            .then(|| CorrectionReader::new(coding.corrected_len(&parts), &corrections));
        let basis_of = |part: &Part| match &self.building {
            Some(building) if building.file == part.file => building.basis.clone(),
            _ => self.open_basis(part.file),
        };
        let context = coding.read_context(&parts, basis_of, &self.history);
        let mut history = std::mem::take(&mut self.history);
        history.push(&context);
        let mut failure = None;
        let left = head.packed_len as usize - arrived.len();
        let rest = CompressedBytes { link, left, failure: &mut failure };
        let mut packed =
            BufReader::with_capacity(READ_BUFFER_BYTES, Read::chain(&arrived[..], rest));
        // With the wrong context the bytes may not decompress. Those files are asked for again.
        let literals = coding.decompress(head, &parts, &context, &mut packed);
        let inner = literals.unwrap_or_else(|_| Box::new(io::empty()));
        let mut literals = Recorded { inner, history: &mut history };
        let mut intact = true;
        for (at, part) in parts.iter().enumerate() {
            let mut own = literals.by_ref().take(part.literal_len());
            let corrections = corrections.as_mut().filter(|_| coding.is_corrected(at));
            let built = self.build(part, &mut own, corrections)?;
            let _ = io::copy(&mut own, &mut io::sink());
            if own.limit() > 0 {
                intact = false;
                break;
            }
            self.end_part(part, built)?;
        }
        drop(literals);
        let _ = io::copy(&mut packed, &mut io::sink());
        if let Some(failure) = failure {
            return Err(failure);
        }
        self.building.take_if(|_| !intact);
        self.history = history;
        Ok(())
    }

    /// Receives a bundle's corrections. If the sender wants the bundle timed, this also receives and
    /// returns its `packed_len` other bytes, so that no work here counts as the link's time.
    fn receive_ahead(
        &mut self,
        link: &mut Link,
        corrections: &mut [u8],
        packed_len: usize,
    ) -> Result<Vec<u8>> {
        let start = Instant::now();
        link.receive_bytes(corrections)?;
        if !std::mem::take(&mut self.is_timing) {
            return Ok(Vec::new());
        }
        let mut packed = vec![0; packed_len];
        link.receive_bytes(&mut packed)?;
        link.send(Timing::Timed(start.elapsed().as_micros().try_into().unwrap_or(u32::MAX)))?;
        link.flush().map(|()| packed)
    }

    fn open_basis(&self, file: u32) -> Option<LiveFile> {
        match self.basis(file).or_else(|| self.basis_of_unwanted(file)) {
            Some(basis) => self.reader().open(&basis.entry).ok(),
            None => self.partial_files.get(&file).map(|partial| partial.contents.clone()),
        }
    }

    /// Keeps the temporary file of a failed attempt as the basis of the next, unless the present
    /// basis is likely to cover more of the file.
    fn keep_as_partial_file(
        &mut self,
        Building { file, len, temp_file, .. }: Building,
        was_withdrawn: bool,
    ) {
        let Some(temp_file) = temp_file.filter(|temp_file| temp_file.len() >= MIN_PARTIAL_LEN)
        else {
            return;
        };
        let basis_size = self.open_basis(file).map_or(0, |basis| basis.size());
        if let Some(contents) =
            temp_file.contents().ok().filter(|_| temp_file.len() >= basis_size.min(len))
        {
            self.partial_files
                .insert(file, PartialFile { contents, temp_file: Some(temp_file), was_withdrawn });
        }
    }

    pub fn temp_file(&mut self, entry: &Entry, packed: bool) -> io::Result<TempFile> {
        // No scan lists the folder above a top of the scope, so a temporary file there needs a name
        // that a later run can find.
        let scope = &self.receiver.begin.scope;
        let is_top =
            scope.tops().len() <= MAX_SEARCHED_TOPS && scope.tops().any(|top| *top == entry.path);
        let mut temp_file = self
            .apply
            .target
            .temp_file(&entry.path, is_top || entry.size() >= MIN_RESUMABLE_SIZE)?;
        if self.receiver.options.sparse {
            temp_file.leave_holes(packed.then(|| entry.size()));
        }
        Ok(temp_file)
    }

    fn begin(&mut self, part: &Part) -> Result<()> {
        self.building = None;
        let Some(&step) = self.wanted.get(&part.file) else { return Ok(()) };
        let (mut entry, mut packed_len) = (self.apply.new[part.file as usize].clone(), None);
        if let Some(restate) = self.restated.get(&part.file) {
            (entry.kind, entry.attrs.mtime) =
                (Kind::File { size: restate.size, hash: None }, restate.mtime);
            packed_len = restate.packed_len;
        }
        let resumed = self
            .resumed
            .remove(&part.file)
            .filter(|temp_file| temp_file.progress().0 == part.offset);
        // The new temporary file takes over the name that a later run looks for.
        self.partial_files.entry(part.file).and_modify(|partial| partial.temp_file = None);
        let temp_file = match resumed {
            Some(mut temp_file) => {
                self.receiver.context.progress.advance(part.offset);
                self.receiver.options.sparse.then(|| temp_file.leave_holes(None));
                temp_file
            }
            // The rest of a file whose earlier parts were lost.
            None if part.offset > 0 => return Ok(()),
            None => match self.temp_file(&entry, packed_len.is_some()) {
                Ok(temp_file) => temp_file,
                Err(error) => return self.fail(part.file, step, error),
            },
        };
        let basis = part.steps.iter().any(|step| step.len > 0) || part.end == PartEnd::More;
        if let Some(basis) = self.basis(part.file).filter(|_| part.copied_len() > 0) {
            self.apply.note_used_basis(step as usize, &basis.entry.path);
        }
        let basis = basis.then(|| self.open_basis(part.file)).flatten();
        let len = packed_len.unwrap_or(entry.size());
        self.building =
            Some(Building { file: part.file, entry, len, basis, temp_file: Some(temp_file) });
        Ok(())
    }

    pub(super) fn fail(&mut self, file: u32, step: u32, error: io::Error) -> Result<()> {
        self.building = None;
        self.partial_files.remove(&file);
        // A file that was sent unasked (attempt 0) stays wanted, since there may be room for it
        // later.
        if self.attempt > 0 {
            self.wanted.remove(&file);
            self.apply.settle(step as usize, false, Err(error));
        }
        Ok(())
    }

    /// Writes a part. Returns whether all of it was written.
    fn build(
        &mut self,
        part: &Part,
        literals: &mut dyn Read,
        corrections: Option<&mut CorrectionReader>,
    ) -> Result<bool> {
        if self.building.as_ref().is_none_or(|building| building.file != part.file) {
            self.begin(part)?;
        }
        let Some(Building { temp_file: Some(temp_file), basis, len, entry, .. }) =
            &mut self.building
        else {
            // Later parts can be corrected only if this one's corrections are read too.
            if let Some((corrections, basis)) =
                corrections.and_then(|corrections| Some((corrections, self.open_basis(part.file)?)))
            {
                let _ = part.replay(&basis, literals, Some(corrections), &mut io::sink());
            }
            return Ok(false);
        };
        if temp_file.len() != part.offset || part.offset + part.len() > *len {
            return Err(Failure::peer(format_args!(
                "more of {} than its size, or parts out of order",
                entry.path
            )));
        }
        let mut output = BufWriter::new(TempFileWriter {
            temp_file,
            progress: &self.receiver.context.progress,
            error: None,
            must_finish: corrections.is_some(),
        });
        let none: &[u8] = &[];
        let replayed = part.replay(
            basis.as_ref().map_or(&none, |basis| basis as &dyn ReadAt),
            literals,
            corrections,
            &mut output,
        );
        let flushed = output.flush();
        match (output.into_parts().0.error, self.wanted.get(&part.file)) {
            (Some(error), Some(&step)) => self.fail(part.file, step, error).map(|()| false),
            _ => Ok(replayed.and(flushed).is_ok()),
        }
    }

    fn end_part(&mut self, part: &Part, built: bool) -> Result<()> {
        if let Some(building) =
            self.building.as_mut().filter(|_| !built && !crate::store::is_interrupted())
        {
            building.temp_file = None;
        }
        let (PartEnd::Done(claimed), true) = (part.end, built) else {
            if let Some(building) = self.building.take_if(|_| part.end != PartEnd::More) {
                self.keep_as_partial_file(building, part.end == PartEnd::Withdrawn);
            }
            return Ok(());
        };
        let (Some(building), Some(&step)) = (self.building.take(), self.wanted.get(&part.file))
        else {
            return Ok(());
        };
        let Some((written, hash)) = building.temp_file.as_ref().map(TempFile::progress) else {
            return Ok(());
        };
        if written != building.len || tag(&self.seed, &building.entry.path, &hash) != claimed {
            // The hash check failed. The file stays wanted, so the next attempt asks for it again.
            // What was built is kept as a basis, unless the sender chose the basis: a patch that then
            // fails was made for another, and has built nothing useful.
            if self.attempt > 0 && !self.apply.has_named_basis(step as usize) {
                self.keep_as_partial_file(building, false);
            }
            return Ok(());
        }
        let Building { file, entry, temp_file: Some(temp_file), .. } = building else {
            return Ok(());
        };
        self.partial_files.remove(&file);
        self.apply.note_built(step as usize, &entry, hash);
        match self.apply.target.stage(temp_file, &entry) {
            Ok(staged) => {
                self.wanted.remove(&file);
                self.apply.stage(step as usize, staged, false)
            }
            Err(error) => self.fail(file, step, error),
        }
    }
}
