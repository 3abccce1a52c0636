//! A folder as one scan saw it, and its files as one string.

use std::io;
use std::path::Path;

use parking_lot::Mutex;

use crate::edit::ReadAt;
use crate::protocol::Options;
use crate::store::{AttrPolicy, LiveFile, Root, Scan, Scanner};
use crate::tree::filter::Filter;
use crate::tree::{Entry, Kind, PathSet, RelPath};
use crate::update::error::{Error, Result, about, cannot_read};
use crate::update::pieces::Layout;

/// A file's device and inode.
pub type Identity = (u32, u64);

pub struct Snapshot {
    pub root: Root,
    /// The folders, files and symlinks, sorted and beginning with the root. Files have their hash.
    pub entries: Vec<Entry>,
    /// What a sketch neither describes nor deletes: devices, FIFOs, sockets, and what was skipped.
    pub ignored: Vec<RelPath>,
    pub stale_temp_files: Vec<RelPath>,
}

pub fn open(path: &Path) -> Result<Root> {
    Ok(Root::open(path).map_err(|error| cannot_read(path, &error))?)
}

/// Modes and times, and the owners of setuid and setgid files, as a push without flags reads them.
pub fn attr_policy() -> AttrPolicy {
    AttrPolicy::new(&Options::default(), None)
}

impl Snapshot {
    /// Fails if anything cannot be read, since a missing path would be taken for a deleted one.
    pub fn take(root: Root, skip: impl Fn(&Entry) -> bool) -> Result<Self> {
        let scanner = Scanner {
            root: &root,
            attr_policy: &attr_policy(),
            filter: &Filter::default(),
            one_file_system: false,
            enter: &|_| true,
            limit: usize::MAX,
        };
        let mut scan = scanner.scan(&PathSet::everything());
        if let Some(problem) = scan.problems.first() {
            return Err(io::Error::other(problem.message.clone()).into());
        }
        if scan.entries.is_empty() {
            return Err(Error::Changed(root.show(&RelPath::default())));
        }
        let is_ignored = |entry: &mut Entry| {
            matches!(entry.kind, Kind::Special { .. }) || (!entry.is_folder() && skip(entry))
        };
        let ignored = scan.entries.extract_if(.., is_ignored).map(|entry| entry.path);
        let ignored = ignored.chain(std::mem::take(&mut scan.unread)).collect();
        if let Some((path, error)) = add_hashes(&root, &mut scan).first() {
            return Err(read_error(&root, path, error).into());
        }
        Ok(Self { root, entries: scan.entries, ignored, stale_temp_files: scan.stale_temp_files })
    }

    /// The files that an interrupted run had built and not yet installed, with their hashes.
    pub fn staged_files(&self) -> Vec<Entry> {
        let look = |path| attr_policy().look(&self.root, path).ok().flatten();
        let entries = self.stale_temp_files.iter().filter_map(look).collect();
        let mut scan = Scan { entries, ..Scan::default() };
        add_hashes(&self.root, &mut scan);
        scan.entries
    }

    /// One piece for each of `entries`. It is empty for all but a file.
    pub fn concatenate<'a>(&'a self, entries: Vec<Option<&'a Entry>>) -> Files<'a> {
        let layout = Layout::new(entries.iter().map(|entry| entry.map_or(0, Entry::size)));
        Files { root: &self.root, entries, layout, last: Mutex::default() }
    }
}

fn add_hashes(root: &Root, scan: &mut Scan) -> Vec<(RelPath, io::Error)> {
    scan.add_hashes(|entry| LiveFile::open(root, &entry.path, false)?.cut_to(entry.size()).hash())
}

fn read_error(root: &Root, path: &RelPath, error: &io::Error) -> io::Error {
    match error.kind() {
        io::ErrorKind::UnexpectedEof | io::ErrorKind::NotFound => {
            io::Error::other(Error::Changed(root.show(path)))
        }
        _ => about(format_args!("cannot read {}", root.show(path)), error),
    }
}

/// Files one after another. Each is opened when it is read, so there can be any number of them.
pub struct Files<'a> {
    root: &'a Root,
    entries: Vec<Option<&'a Entry>>,
    pub layout: Layout,
    /// The piece that was read last, and its file.
    last: Mutex<Option<(usize, LiveFile)>>,
}

impl Files<'_> {
    fn open(&self, piece: usize, path: &RelPath) -> io::Result<LiveFile> {
        if let Some((_, file)) = self.last.lock().as_ref().filter(|last| last.0 == piece) {
            return Ok(file.clone());
        }
        let file = LiveFile::open(self.root, path, false)?;
        *self.last.lock() = Some((piece, file.clone()));
        Ok(file)
    }
}

impl ReadAt for Files<'_> {
    fn size(&self) -> u64 {
        self.layout.size()
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.layout.read(offset, buf, |piece, offset, buf| {
            let path = &self.entries[piece].ok_or(io::ErrorKind::UnexpectedEof)?.path;
            let read = self.open(piece, path).and_then(|file| file.read_at(offset, buf));
            read.map_err(|error| read_error(self.root, path, &error))
        })
    }
}
