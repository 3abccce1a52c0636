//! Builds an [`Entry`] from a path's `stat` data, with the attributes that the transfer covers.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, Stat};

use super::super::names::Names;
use super::super::{Rights, Root};
use crate::protocol::Options;
use crate::tree::{Attrs, Entry, Kind, Ownership, RelPath, Stamp, Time};

/// The kernel's clock for file times ticks at least this often.
const TICK_NANOS: i64 = 10_000_000;
/// File systems that store whole seconds may round to two, as FAT does.
const COARSE_TICK_NANOS: i64 = 2_000_000_000;

/// Which attributes a transfer looks at.
#[derive(Clone)]
pub struct AttrPolicy {
    pub(in crate::store) owner: bool,
    pub(in crate::store) group: bool,
    /// The sender names the owner of each setuid or setgid file that is not root's, even if owners
    /// are not kept. The receiver can then tell whether the bit would give away other rights.
    pub names_set_id_owners: bool,
    is_sender: bool,
    by_name: bool,
    pub(in crate::store) xattrs: bool,
    pub(in crate::store) all_xattrs: bool,
    pub(in crate::store) acls: bool,
    /// Whether folders' mtimes are kept. A two-way mirror ignores them, since both sides change
    /// them constantly.
    pub(in crate::store) folder_times: bool,
    pub(in crate::store) names: Arc<Names>,
}

impl AttrPolicy {
    /// A receiver passes its `rights`, and reads only attributes it may set. A sender passes
    /// `None`.
    pub fn new(options: &Options, rights: Option<Rights>) -> Self {
        let ownership = rights.map_or(Ownership::Both, Rights::ownership);
        Self {
            owner: options.owner && ownership == Ownership::Both,
            group: options.group && ownership >= Ownership::Group,
            names_set_id_owners: !options.two_way,
            is_sender: rights.is_none(),
            by_name: !options.numeric_ids,
            xattrs: options.xattrs,
            all_xattrs: rights.unwrap_or(Rights { privileged: true }).is_root(),
            acls: options.acls,
            folder_times: !options.two_way,
            names: Arc::default(),
        }
    }

    /// The entry at `path`, or `None` if there is none.
    pub fn look(&self, root: &Root, path: &RelPath) -> io::Result<Option<Entry>> {
        match root.place(path).and_then(|place| self.look_in(root, place.folder.as_fd(), path)) {
            Err(error) if is_absence(&error) => Ok(None),
            found => found.map(Some),
        }
    }

    pub(super) fn look_in(
        &self,
        root: &Root,
        folder: BorrowedFd,
        path: &RelPath,
    ) -> io::Result<Entry> {
        let name = root.name_of(path);
        let stat = fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW)?;
        let is_link = FileType::from_raw_mode(stat.st_mode) == FileType::Symlink;
        if is_link && root.follows_link_at(path) {
            let target = root.open_at(path, OFlags::PATH).map_err(|error| {
                io::Error::other(format!("the symlink cannot be followed: {error}"))
            })?;
            return self.look_at(target.as_fd(), path);
        }
        if is_link || self.xattrs || self.acls {
            let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            return self.look_at(fs::openat(folder, name, flags, Mode::empty())?.as_fd(), path);
        }
        Ok(self.entry(&stat, path, None))
    }

    pub(in crate::store) fn look_at(
        &self,
        handle: BorrowedFd,
        path: &RelPath,
    ) -> io::Result<Entry> {
        let stat = fs::fstat(handle)?;
        if FileType::from_raw_mode(stat.st_mode) == FileType::Symlink {
            let target = fs::readlinkat(handle, "", Vec::new())?.into_bytes();
            return Ok(self.entry(&stat, path, Some(target)));
        }
        let mut entry = self.entry(&stat, path, None);
        let xattrs = if self.xattrs || self.acls { self.read_xattrs(handle)? } else { Vec::new() };
        if !xattrs.is_empty() {
            Arc::make_mut(entry.attrs.extra.get_or_insert_default()).xattrs = xattrs;
        }
        Ok(entry)
    }

    fn entry(&self, stat: &Stat, path: &RelPath, target: Option<Vec<u8>>) -> Entry {
        let kind = match (FileType::from_raw_mode(stat.st_mode), target) {
            (_, Some(target)) => Kind::Symlink(Box::new(target.into())),
            (FileType::RegularFile, _) => Kind::File { size: stat.st_size as u64, hash: None },
            (FileType::Directory, _) => Kind::Folder,
            (format, _) => Kind::Special { format: format.as_raw_mode(), device: stat.st_rdev },
        };
        let timed = self.folder_times || kind != Kind::Folder;
        let must_name_owner = |bit: Mode, id: u32| {
            self.is_sender
                && self.names_set_id_owners
                && kind.file_size().is_some()
                && id != 0
                && Mode::from_raw_mode(stat.st_mode).contains(bit)
        };
        let owner = (self.owner || must_name_owner(Mode::SUID, stat.st_uid)).then_some(stat.st_uid);
        let group = (self.group || must_name_owner(Mode::SGID, stat.st_gid)).then_some(stat.st_gid);
        let attrs = Attrs {
            mode: (stat.st_mode & 0o7777) as u16,
            mtime: if timed { mtime(stat) } else { Time::default() },
            extra: self.names.extra(owner, group, self.by_name),
        };
        Entry { path: path.clone(), kind, attrs, stamp: stamp(stat) }
    }
}

pub fn is_absence(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

pub fn mtime(stat: &Stat) -> Time {
    Time { seconds: stat.st_mtime as _, nanos: stat.st_mtime_nsec as _ }
}

pub fn stamp(stat: &Stat) -> Stamp {
    let ctime_nanos = (stat.st_ctime as i128 * 1_000_000_000 + stat.st_ctime_nsec as i128) as i64;
    let tick = if stat.st_ctime_nsec == 0 { COARSE_TICK_NANOS } else { TICK_NANOS };
    Stamp {
        inode: stat.st_ino,
        ctime_nanos,
        device: (stat.st_dev ^ stat.st_dev >> 32) as u32,
        linked: stat.st_nlink > 1 && FileType::from_raw_mode(stat.st_mode) != FileType::Directory,
        racy: now_nanos().abs_diff(ctime_nanos) < tick as u64,
        ..Stamp::default()
    }
}

pub fn now_nanos() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_nanos() as i64)
}
