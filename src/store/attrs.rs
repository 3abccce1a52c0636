//! Reads extended attributes, and sets every attribute that the receiver is allowed to set.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Once;

use rustix::fs::{self, AtFlags, FileType, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;
use serde_bytes::ByteBuf;

use super::FileSystem;
use super::root::proc_path;
use super::scan::AttrPolicy;
use crate::protocol::limits::XATTR_BYTES;
use crate::tree::{Attrs, Id, Ownership};

/// `S_ISUID` and `S_ISGID` in `inode(7)`.
const SET_USER_ID: u16 = 0o4000;
const SET_GROUP_ID: u16 = 0o2000;
/// Linux's limit on one value and on the list of names (`XATTR_SIZE_MAX`, `XATTR_LIST_MAX`).
const XATTR_MAX: usize = 64 << 10;

/// What a receiver allows a sender to set.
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

impl AttrPolicy {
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
        let owner = attrs
            .owner()
            .filter(|_| self.owner)
            .and_then(|id| wanted(id, false, stat.st_uid))
            .map(Uid::from_raw);
        let group = attrs
            .group()
            .filter(|_| self.group)
            .and_then(|id| wanted(id, true, stat.st_gid))
            .map(Gid::from_raw);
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
            let mode = match kind {
                FileType::Directory => attrs.mode.into(),
                _ => u32::from(attrs.mode & !self.unsafe_bits(handle, attrs, rights)?),
            };
            // Changing the owner clears the setuid bit, and an ACL changes the group's bits.
            if chowned || had_xattrs || mode != stat.st_mode & 0o7777 {
                unless_unsupported(handle, "modes", set_mode(handle, mode))?;
            }
        }
        let mtime = Timespec { tv_sec: attrs.mtime.seconds, tv_nsec: attrs.mtime.nanos.into() };
        if (self.folder_times || kind != FileType::Directory) && mtime != modified(&stat) {
            unless_unsupported(handle, "times", set_mtime(handle, mtime))?;
        }
        Ok(())
    }

    /// The setuid and setgid bits to clear, because they would grant a different user's or group's
    /// rights here than at the sender.
    fn unsafe_bits(&self, handle: BorrowedFd, attrs: &Attrs, rights: Rights) -> io::Result<u16> {
        if !rights.privileged || attrs.mode & (SET_USER_ID | SET_GROUP_ID) == 0 {
            return Ok(SET_USER_ID | SET_GROUP_ID);
        }
        let stat = fs::fstat(handle)?;
        let is_unsafe = |bit: u16, id: Option<&Id>, present: u32| match id {
            Some(id) => self.names.number(id, bit == SET_GROUP_ID) != present,
            None if self.names_set_id_owners => false,
            // The sender did not name the owner, so a root receiver does not add a bit that would
            // grant its own rights.
            None => rights.is_root() && stat.st_mode & u32::from(bit) == 0,
        };
        let bits =
            [(SET_USER_ID, attrs.owner(), stat.st_uid), (SET_GROUP_ID, attrs.group(), stat.st_gid)];
        Ok(bits
            .into_iter()
            .filter(|&(bit, id, present)| is_unsafe(bit, id, present))
            .map(|unsafe_bit| unsafe_bit.0)
            .sum())
    }

    /// Returns whether anything was changed.
    fn set_xattrs(&self, handle: BorrowedFd, attrs: &Attrs, mode: u32) -> io::Result<bool> {
        let (path, present) = (proc_path(handle), self.read_xattrs(handle)?);
        let mut wanted: Vec<_> =
            attrs.xattrs().iter().filter(|xattr| self.covers_xattr(&xattr.0)).collect();
        if present.iter().eq(wanted.iter().copied()) {
            return Ok(false);
        }
        // Setting a `user.` attribute needs write permission. An ACL may remove that permission, so
        // ACLs are set last.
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

/// Turns a refusal to set an attribute into one warning on FAT, CIFS and the many FUSE mounts that
/// do not support it. The contents matter more than the attributes.
pub fn unless_unsupported(handle: BorrowedFd, what: &str, set: io::Result<()>) -> io::Result<()> {
    let refusals = [Errno::PERM, Errno::ACCESS, Errno::NOTSUP, Errno::NOSYS];
    let is_refused = set
        .as_ref()
        .err()
        .and_then(Errno::from_io_error)
        .is_some_and(|errno| refusals.contains(&errno));
    if !is_refused || FileSystem::of(handle)?.is_native() {
        return set;
    }
    static WARNED: Once = Once::new();
    WARNED.call_once(|| {
        tracing::warn!("the destination does not let {what} be set; going on without")
    });
    Ok(())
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
        // Linux before 5.8 does not accept `AT_EMPTY_PATH` here.
        Err(Errno::INVAL) => {
            Ok(fs::utimensat(fs::CWD, proc_path(handle), &times, AtFlags::empty())?)
        }
        result => Ok(result?),
    }
}
