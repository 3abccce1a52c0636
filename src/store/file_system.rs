//! What kind of file system a folder lies on, and how much room it has.

use std::io;
use std::os::fd::AsFd;

use rustix::fs;

// The magic numbers of `statfs(2)`.
const FUSE: u32 = 0x6573_5546;
const TMPFS: u32 = 0x0102_1994;
/// SMB, CIFS and SMB2.
const WINDOWS_SHARES: [u32; 3] = [0x517b, 0xff53_4d42, 0xfe53_4d42];
/// NFS, 9P and Ceph.
const UNIX_SHARES: [u32; 3] = [0x6969, 0x0102_1997, 0x00c3_6400];
/// FAT and exFAT.
const FAT: [u32; 2] = [0x4d44, 0x2011_bab0];
/// ext2 to ext4, XFS, Btrfs, F2FS, tmpfs and overlayfs.
const NATIVE: [u32; 6] = [0xef53, 0x5846_5342, 0x9123_683e, 0xf2f5_2010, TMPFS, 0x794c_7630];
/// Chosen bounds on [`Space::reserve`]: room for a few small files, yet little of a large disk.
const MIN_RESERVE: u64 = 64 << 10;
const MAX_RESERVE: u64 = 64 << 20;

#[derive(Clone, Copy)]
pub struct FileSystem(u32);

impl FileSystem {
    pub fn of(handle: impl AsFd) -> io::Result<Self> {
        Ok(Self(fs::fstatfs(handle)?.f_type as u32))
    }

    pub fn at(path: &std::path::Path) -> io::Result<Self> {
        Ok(Self(fs::statfs(path)?.f_type as u32))
    }

    /// Whether this is a Linux file system that accepts every name and stores every mode.
    pub fn is_native(self) -> bool {
        NATIVE.contains(&self.0)
    }

    pub fn is_in_memory(self) -> bool {
        self.0 == TMPFS
    }

    /// Another program or machine does the writing. So inotify misses what others write, `syncfs`
    /// may do nothing, and a full disk shows only at `fsync` or `close`.
    pub fn is_remote(self) -> bool {
        self.0 == FUSE || WINDOWS_SHARES.contains(&self.0) || UNIX_SHARES.contains(&self.0)
    }

    /// Whether a file has the same inode number at the next mount.
    pub fn keeps_inodes(self) -> bool {
        self.0 != FUSE && !WINDOWS_SHARES.contains(&self.0) && !FAT.contains(&self.0)
    }
}

/// The room on one file system, in bytes.
#[derive(Clone, Copy)]
pub struct Space {
    pub device: u64,
    /// What this process may still use.
    pub free: u64,
    pub total: u64,
    block: u64,
}

impl Space {
    /// `None` if the file system does not say.
    pub fn of(folder: impl AsFd) -> Option<Self> {
        let (stat, device) = (fs::fstatvfs(&folder).ok()?, fs::fstat(&folder).ok()?.st_dev);
        let is_root =
            rustix::process::geteuid().is_root() && FileSystem::of(&folder).ok()?.is_native();
        let (block, free) =
            (stat.f_frsize.max(1), if is_root { stat.f_bfree } else { stat.f_bavail });
        let [free, total] = [free, stat.f_blocks].map(|blocks| blocks.saturating_mul(block));
        (total > 0).then_some(Self { device, free, total, block })
    }

    /// The space that large files must leave free when they do not all fit, so that small files can
    /// still be replaced. Chosen: 1% of the disk is too little to be missed.
    pub fn reserve(&self) -> u64 {
        (self.total / 100).clamp(MIN_RESERVE, MAX_RESERVE)
    }

    /// The disk space that a file of `size` bytes uses, in whole blocks.
    pub fn taken_by(&self, size: u64) -> u64 {
        size.div_ceil(self.block).saturating_mul(self.block)
    }
}
