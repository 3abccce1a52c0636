//! Where a pass is written: rsync's rules for the destination, and the lock on it.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::Receiver;
use crate::net::Link;
use crate::protocol::{Code, Result};
use crate::store::{Backup, Lock, Root, expand_home};
use crate::sync::{Base, LOCK_POLL};
use crate::tree::{RelPath, escape};

pub struct Destination {
    pub root: Root,
    /// The path that `root` was opened at.
    pub folder: Vec<u8>,
    /// The destination does not exist, and a dry run does not create it. `root` is then a folder
    /// above it.
    pub absent: bool,
    /// The destination did not exist before this pass.
    pub created: bool,
    /// The backup folder: an existing one, and the path beneath that.
    backup: Option<(Root, RelPath)>,
    /// Where the backup folder lies, if within the destination.
    pub backup_inside: Option<RelPath>,
    _lock: Option<(Lock, Arc<Path>)>,
}

/// The folder of a path, and its last name if that is a plain one.
fn split(path: &[u8]) -> (&[u8], Option<RelPath>) {
    let trimmed = &path[..path.iter().rposition(|&byte| byte != b'/').map_or(0, |last| last + 1)];
    let (folder, name) = trimmed
        .split_at(trimmed.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1));
    (folder, RelPath::new(name).ok().filter(|name| !name.is_root()))
}

/// The deepest folder of `path` that exists, and the rest of it.
fn nearest(base: &Base, path: &[u8]) -> Result<io::Result<(Root, RelPath)>> {
    let (mut path, mut rest) = (path, RelPath::default());
    loop {
        match (base.open(path)?, split(path)) {
            (Err(error), (folder, Some(name))) if error.kind() == io::ErrorKind::NotFound => {
                (path, rest) = (folder, name.join(rest.bytes()));
            }
            (opened, _) => return Ok(opened.map(|root| (root, rest))),
        }
    }
}

impl Destination {
    pub fn open(receiver: &Receiver, link: &Link) -> Result<Self> {
        let Receiver { base, dest, begin, options, .. } = receiver;
        let failed = |error: io::Error| {
            Code::FileIo.of(format_args!("cannot write to {}", base.show(dest)), &error)
        };
        if let Base::Share { .. } = base {
            base.confined(dest)?;
        }
        let is_folder = || base.open(dest).is_ok_and(|opened| opened.is_ok());
        let (folder, renamed) = match (split(dest), begin.scope.tops().next()) {
            ((folder, Some(name)), Some(top))
                if begin.lone && !dest.ends_with(b"/") && !is_folder() =>
            {
                (folder, Some((top.clone(), name)))
            }
            _ => (&dest[..], None),
        };
        let (above, missing) = nearest(base, folder)?.map_err(failed)?;
        let missing_names = missing.ancestors().count() + usize::from(renamed.is_some());
        if missing_names > 1 && !options.mkpath {
            return Err(Code::FileIo.because(format_args!(
                "cannot write to {}: the folder above it does not exist; --mkpath creates it",
                base.show(dest)
            )));
        }
        let writable = receiver.executor.open_for_writing(&above, &missing).map_err(failed)?;
        let lock = writable.as_ref().map(|root| lock(receiver, link, root, folder)).transpose()?;
        let absent = !missing.is_root() && writable.is_none();
        let mut root = match writable {
            Some(root) => root,
            None if absent => above,
            None => above.sub(&missing).map_err(failed)?,
        };

        let backup = options
            .backup_dir
            .as_ref()
            .filter(|_| !absent)
            .map(|backup| locate_backup(base, folder, backup))
            .transpose()?;
        let backup = backup
            .transpose()
            .map_err(|error| Code::FileIo.of("cannot use the backup folder", &error))?;
        let backup_inside = backup.as_ref().and_then(|(above, rest)| {
            let path = above.path_of(rest);
            RelPath::new(
                path.strip_prefix(root.path_of(&RelPath::default())).ok()?.as_os_str().as_bytes(),
            )
            .ok()
        });
        if backup_inside.as_ref().is_some_and(RelPath::is_root) {
            return Err(Code::Usage.because("the backup folder is the destination itself"));
        }
        root.renamed = renamed;
        let (folder, created) = (folder.to_vec(), !missing.is_root());
        Ok(Self { root, folder, absent, created, backup, backup_inside, _lock: lock })
    }

    pub fn backup(&self) -> Option<Backup> {
        self.backup.clone().map(|(root, prefix)| Backup::new(root, prefix))
    }

    pub fn is_backup(&self, path: &RelPath) -> bool {
        self.backup_inside.as_ref().is_some_and(|backup| path.is_within(backup))
    }
}

fn lock(receiver: &Receiver, link: &Link, root: &Root, folder: &[u8]) -> Result<(Lock, Arc<Path>)> {
    let (top, path) = match &receiver.base {
        Base::Account => (root.clone(), RelPath::default()),
        share => (share.open(b"")?.unwrap_or_else(|_| root.clone()), share.confined(folder)?),
    };
    let locked = top.path_of(&path);
    let waits =
        |seconds: u32| Duration::from_secs(seconds.into()).div_duration_f64(LOCK_POLL) as u32;
    for tries in 0..receiver.options.timeout.map_or(u32::MAX, waits).max(1) {
        if let Some(lock) = Lock::try_take(&top, &path) {
            return Ok((lock, receiver.context.held_folders.hold(&locked)));
        }
        link.check_open()?;
        (receiver.context.on_contention)(&locked, tries);
    }
    Err(Code::Timeout.because("another edsync is still writing to the destination"))
}

/// A relative backup folder starts from the destination, as in rsync.
fn locate_backup(base: &Base, folder: &[u8], backup: &[u8]) -> Result<io::Result<(Root, RelPath)>> {
    let given = Path::new(OsStr::from_bytes(backup));
    if (given.is_absolute() || given.starts_with("~")) && !matches!(base, Base::Account) {
        return Err(
            Code::Refused.because(format_args!("the backup folder must be a relative path within the share, such as .backups, and {} is not", escape(backup)))
        );
    }
    let expanded =
        expand_home(given).map_err(|error| Code::Usage.of("the backup folder", &error))?;
    let backup = expanded.as_os_str().as_bytes();
    let (mut folder, mut backup) = (if backup.starts_with(b"/") { b"" } else { folder }, backup);
    // Only a share needs this, where `..` cannot be handed to the kernel.
    while let (Base::Share { .. }, Some(rest), (above, Some(_))) =
        (base, backup.strip_prefix(b"../"), split(folder))
    {
        (folder, backup) = (above, rest);
    }
    let slash: &[u8] = if folder.is_empty() { b"" } else { b"/" };
    nearest(base, &[folder, slash, backup].concat())
}
