//! Reading extended attributes, and setting all attributes as far as a receiver may.

use std::io;
use std::os::fd::BorrowedFd;

use rustix::fs::{self, AtFlags, FileType, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;
use serde_bytes::ByteBuf;

use super::root::proc_path;
use super::scan::Sight;
use crate::protocol::limits::XATTR_BYTES;
use crate::tree::{Attrs, Ownership};

const SET_ID_BITS: u16 = 0o6000;
/// The most that Linux takes for one value, and for the list of names.
const XATTR_MAX: usize = 64 << 10;

/// What a receiver consents to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rights {
    /// Owners, devices, setuid bits and attributes outside `user.` may be set, as far as the
    /// process is allowed to.
    pub privileged: bool,
}

impl Rights {
    pub fn is_root(self) -> bool {
        self.privileged && rustix::process::geteuid().is_root()
    }

    pub fn ownership(self) -> Ownership {
        match self.privileged {
            true if self.is_root() => Ownership::Both,
            true => Ownership::Group,
            false => Ownership::Neither,
        }
    }
}

impl Sight {
    fn covers_xattr(&self, name: &[u8]) -> bool {
        match name {
            b"system.posix_acl_access" | b"system.posix_acl_default" => self.acls,
            _ => {
                self.xattrs
                    && (name.starts_with(b"user.")
                        || (self.all_xattrs && !name.starts_with(b"system.")))
            }
        }
    }

    pub(super) fn read_xattrs(&self, handle: BorrowedFd) -> io::Result<Vec<(ByteBuf, ByteBuf)>> {
        let path = proc_path(handle);
        if matches!(fs::listxattr_query(&path), Ok(0) | Err(Errno::NOTSUP)) {
            return Ok(Vec::new());
        }
        let (mut names, mut value) = (vec![0; XATTR_MAX], vec![0; XATTR_MAX]);
        let len = fs::listxattr(&path, &mut names[..])?;
        let mut xattrs: Vec<(ByteBuf, ByteBuf)> = Vec::new();
        let names = names[..len].split(|&byte| byte == 0).filter(|name| !name.is_empty());
        for name in names.filter(|name| self.covers_xattr(name)) {
            match fs::getxattr(&path, name, &mut value[..]) {
                Err(Errno::NODATA) => {}
                len => xattrs.push((name.to_vec().into(), value[..len?].to_vec().into())),
            }
        }
        if xattrs.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>() > XATTR_BYTES
        {
            return Err(io::Error::other(format!(
                "its extended attributes pass the limit of {XATTR_BYTES} bytes"
            )));
        }
        xattrs.sort();
        Ok(xattrs)
    }

    /// Gives `handle` these attributes. An owner that may not be set is left alone.
    pub(super) fn set_attrs(
        &self,
        handle: BorrowedFd,
        attrs: &Attrs,
        rights: Rights,
    ) -> io::Result<()> {
        let stat = fs::fstat(handle)?;
        let kind = FileType::from_raw_mode(stat.st_mode);
        let wanted = |id, is_group, now| {
            Some(self.names.number(id, is_group))
                .filter(|&number| number != now && number != u32::MAX)
        };
        let owner = attrs.owner().and_then(|id| wanted(id, false, stat.st_uid)).map(Uid::from_raw);
        let group = attrs.group().and_then(|id| wanted(id, true, stat.st_gid)).map(Gid::from_raw);
        let chowned = owner.is_some() || group.is_some();
        if chowned {
            match fs::chownat(handle, "", owner, group, AtFlags::EMPTY_PATH) {
                Err(Errno::PERM | Errno::INVAL | Errno::NOTSUP) => {}
                result => result?,
            }
        }
        if kind != FileType::Symlink {
            let had_xattrs =
                (self.xattrs || self.acls) && self.set_xattrs(handle, attrs, stat.st_mode)?;
            let allowed = rights.privileged || kind == FileType::Directory;
            let mode = u32::from(if allowed { attrs.mode } else { attrs.mode & !SET_ID_BITS });
            // Changing the owner clears the setuid bit, and an ACL changes the group's bits.
            if chowned || had_xattrs || mode != stat.st_mode & 0o7777 {
                set_mode(handle, mode)?;
            }
        }
        let mtime = Timespec { tv_sec: attrs.mtime.seconds, tv_nsec: attrs.mtime.nanos.into() };
        if (self.folder_times || kind != FileType::Directory) && mtime != modified(&stat) {
            set_mtime(handle, mtime)?;
        }
        Ok(())
    }

    /// Returns whether anything was changed.
    fn set_xattrs(&self, handle: BorrowedFd, attrs: &Attrs, mode: u32) -> io::Result<bool> {
        let (path, present) = (proc_path(handle), self.read_xattrs(handle)?);
        let mut wanted: Vec<_> =
            attrs.xattrs().iter().filter(|xattr| self.covers_xattr(&xattr.0)).collect();
        if present.iter().eq(wanted.iter().copied()) {
            return Ok(false);
        }
        // Attributes in `user.` need write permission, which an ACL may take away: so it goes last.
        set_mode(handle, mode | 0o600)?;
        wanted.sort_by_key(|xattr| xattr.0.starts_with(b"system."));
        for (name, _) in present.iter().filter(|old| !wanted.iter().any(|new| new.0 == old.0)) {
            fs::removexattr(&path, name.as_slice())?;
        }
        for (name, value) in wanted.into_iter().filter(|xattr| !present.contains(xattr)) {
            fs::setxattr(&path, name.as_slice(), value, XattrFlags::empty())?;
        }
        Ok(true)
    }
}

pub fn modified(stat: &fs::Stat) -> Timespec {
    Timespec { tv_sec: stat.st_mtime as _, tv_nsec: stat.st_mtime_nsec as _ }
}

pub fn set_mode(handle: BorrowedFd, mode: u32) -> io::Result<()> {
    let mode = Mode::from_raw_mode(mode);
    match fs::fchmod(handle, mode) {
        Err(Errno::BADF) => Ok(fs::chmod(proc_path(handle), mode)?),
        result => Ok(result?),
    }
}

pub fn set_mtime(handle: BorrowedFd, mtime: Timespec) -> io::Result<()> {
    // File systems built on FUSE 2 silently ignore a call that leaves out one of the two times.
    let last_access = Timespec { tv_sec: 0, tv_nsec: fs::UTIME_NOW };
    let times = Timestamps { last_access, last_modification: mtime };
    match fs::utimensat(handle, "", &times, AtFlags::EMPTY_PATH) {
        // Before Linux 5.8.
        Err(Errno::INVAL) => {
            Ok(fs::utimensat(fs::CWD, proc_path(handle), &times, AtFlags::empty())?)
        }
        result => Ok(result?),
    }
}
