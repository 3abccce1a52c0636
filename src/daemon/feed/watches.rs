//! The inotify watches on one tree, one for each folder that is scanned.

use std::collections::HashSet;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use notify::{Config, Event, EventKind, EventKindMask, INotifyWatcher, RecursiveMode, Watcher};
use parking_lot::Mutex;

use super::events::Events;
use crate::tree::RelPath;
use crate::tree::filter::Filter;

/// File systems that other machines write to, by their magic numbers: NFS, SMB, CIFS, SMB2, FUSE,
/// 9P and Ceph.
const REMOTE_FILE_SYSTEMS: [u32; 7] =
    [0x6969, 0x517b, 0xff53_4d42, 0xfe53_4d42, 0x6573_5546, 0x0102_1997, 0x00c3_6400];

pub struct Watches {
    pub root: PathBuf,
    watcher: Mutex<Option<INotifyWatcher>>,
    /// Why events cannot be relied on.
    gaps: Mutex<HashSet<&'static str>>,
}

impl Watches {
    /// Nothing beneath `ignored` counts: our own state changes with every pass.
    pub fn new(root: PathBuf, filter: Filter, ignored: PathBuf, events: Arc<Events>) -> Self {
        let prefix = root.clone();
        let handler = move |event: notify::Result<Event>| {
            let Ok(event) = event else { return events.note(Vec::new(), EventKind::Any, true) };
            let relative = |path: &PathBuf| {
                RelPath::new(path.strip_prefix(&prefix).ok()?.as_os_str().as_bytes()).ok()
            };
            let hidden = |path: &RelPath| {
                path.is_temporary() || (filter.hides(path, false) && filter.hides(path, true))
            };
            let paths = event
                .paths
                .iter()
                .filter(|path| !path.starts_with(&ignored) || prefix.starts_with(&ignored));
            let paths: Vec<RelPath> =
                paths.filter_map(relative).filter(|path| !hidden(path)).collect();
            if event.need_rescan() || !paths.is_empty() {
                events.note(paths, event.kind, event.need_rescan());
            }
        };
        let watcher =
            INotifyWatcher::new(handler, Config::default().with_event_kinds(EventKindMask::CORE))
                .ok();
        let watches = Self { watcher: watcher.into(), gaps: Mutex::default(), root };
        if watches.watcher.lock().is_none() {
            watches.fall_short(
                "there are no inotify instances left (raise fs.inotify.max_user_instances)",
            );
        }
        watches
    }

    /// Call this before the folder is read, so that nothing written in between is missed.
    pub fn add(&self, folder: &RelPath) {
        let path = self.root.join(Path::new(std::ffi::OsStr::from_bytes(folder.bytes())));
        let path: PathBuf = path.components().collect();
        let system = rustix::fs::statfs(&path).map(|found| found.f_type as u32);
        if system.is_ok_and(|system| REMOTE_FILE_SYSTEMS.contains(&system)) {
            self.fall_short("inotify does not see what others write to a network or FUSE mount");
        }
        let added = self
            .watcher
            .lock()
            .as_mut()
            .map(|watcher| watcher.watch(&path, RecursiveMode::NonRecursive));
        match added.and_then(Result::err).map(|error| error.kind) {
            Some(notify::ErrorKind::MaxFilesWatch) => {
                self.fall_short(
                    "there are no inotify watches left (raise fs.inotify.max_user_watches)",
                );
            }
            Some(notify::ErrorKind::Io(error))
                if error.kind() == std::io::ErrorKind::InvalidFilename =>
            {
                self.fall_short("a folder lies too deep for inotify");
            }
            // It is gone or unreadable, which the scan reports.
            _ => {}
        }
    }

    fn fall_short(&self, why: &'static str) {
        if self.gaps.lock().insert(why) {
            tracing::warn!("{}: {why}; polling for changes instead", self.root.display());
        }
    }

    pub fn see_everything(&self) -> bool {
        self.gaps.lock().is_empty()
    }
}
