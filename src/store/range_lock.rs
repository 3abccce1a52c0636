//! Shared locks on byte ranges (open file description locks), released when the file is closed.
//!
//! They conflict with other programs' `fcntl` locks, but never with `flock` locks.

use std::io;
use std::ops::Range;
use std::os::fd::AsFd;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;

fn request(kind: libc::c_int, range: &Range<u32>) -> libc::flock {
    libc::flock {
        l_type: kind as _,
        l_whence: libc::SEEK_SET as _,
        l_start: range.start as _,
        l_len: (range.end - range.start) as _,
        l_pid: 0,
    }
}

/// Returns whether it got the lock.
pub fn try_share(file: impl AsFd, range: Range<u32>) -> io::Result<bool> {
    match fcntl(file, FcntlArg::F_OFD_SETLK(&request(libc::F_RDLCK, &range))) {
        Err(Errno::EAGAIN | Errno::EACCES) => Ok(false),
        locked => Ok(locked.map(|_| true)?),
    }
}

pub fn release(file: impl AsFd, range: Range<u32>) {
    let _ = fcntl(file, FcntlArg::F_OFD_SETLK(&request(libc::F_UNLCK, &range)));
}

/// Whether any other open file has a lock on the range.
pub fn is_locked(file: impl AsFd, range: Range<u32>) -> bool {
    would_block(file, request(libc::F_WRLCK, &range))
}

/// Whether another open file has an exclusive lock on the range.
pub fn is_locked_exclusively(file: impl AsFd, range: Range<u32>) -> bool {
    would_block(file, request(libc::F_RDLCK, &range))
}

fn would_block(file: impl AsFd, mut lock: libc::flock) -> bool {
    let asked = fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock));
    asked.is_ok() && libc::c_int::from(lock.l_type) != libc::F_UNLCK
}
