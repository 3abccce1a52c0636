//! Bytes that may not fit in memory, and spooling them from a stream.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::sync::Arc;

use super::error::about;
use crate::edit::ReadAt;
use crate::store::{LiveFile, Space};

/// A spool moves to a temporary file beyond this. Chosen so that a usual sketch needs no disk.
const MAX_BYTES_IN_MEMORY: usize = 4 << 20;

/// A range of a shared source.
#[derive(Clone)]
pub struct Blob {
    source: Arc<dyn ReadAt + Send>,
    range: Range<u64>,
}

impl Blob {
    pub fn new(source: impl ReadAt + Send + 'static) -> Self {
        Self { range: 0..source.size(), source: Arc::new(source) }
    }

    /// Removes the first `len` bytes and returns them, if there are so many.
    pub fn take(&mut self, len: u64) -> Option<Self> {
        let start = self.range.start;
        self.range.start = (len <= self.size()).then(|| start + len)?;
        Some(Self { source: self.source.clone(), range: start..start + len })
    }
}

impl Default for Blob {
    fn default() -> Self {
        Self::new(Vec::new())
    }
}

impl ReadAt for Blob {
    fn size(&self) -> u64 {
        self.range.end - self.range.start
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        if offset.saturating_add(buf.len() as u64) > self.size() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        self.source.read_at(self.range.start + offset, buf)
    }
}

/// Collects a [`Blob`], in memory while it is small, and else in an unnamed temporary file.
#[derive(Default)]
pub struct Spool {
    /// What is not yet in `file`.
    buffer: Vec<u8>,
    file: Option<File>,
    len: u64,
}

impl Spool {
    /// Fails at once if there is no room for `size` bytes.
    pub fn with_room_for(size: u64) -> io::Result<Self> {
        let mut spool = Self::default();
        if size > MAX_BYTES_IN_MEMORY as u64 {
            spool.spill()?;
            if spool.file.as_ref().and_then(Space::of).is_some_and(|space| space.free < size) {
                return Err(failed(&rustix::io::Errno::NOSPC.into()));
            }
        }
        Ok(spool)
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    fn spill(&mut self) -> io::Result<()> {
        let file = self.file.take().map_or_else(tempfile::tempfile, Ok);
        let written = file.and_then(|file| self.file.insert(file).write_all(&self.buffer));
        self.buffer.clear();
        written.map_err(|error| failed(&error))
    }

    pub fn finish(mut self) -> io::Result<Blob> {
        if self.file.is_some() {
            self.spill()?;
        }
        match self.file {
            Some(file) => LiveFile::new(file, false).map(Blob::new),
            None => Ok(Blob::new(self.buffer)),
        }
    }
}

fn failed(error: &io::Error) -> io::Error {
    let folder = std::env::temp_dir();
    about(format_args!("cannot write a temporary file in {} (TMPDIR)", folder.display()), error)
}

impl Write for Spool {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.buffer.len() + bytes.len() > MAX_BYTES_IN_MEMORY {
            self.spill()?;
        }
        self.buffer.extend_from_slice(bytes);
        self.len += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
