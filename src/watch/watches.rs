//! The inotify watches on one tree, one for each folder that is scanned.

use std::collections::HashSet;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use notify::{Config, Event, EventKind, EventKindMask, INotifyWatcher, RecursiveMode, Watcher};
use parking_lot::Mutex;

use super::events::Events;
use crate::store::FileSystem;
use crate::store::sqlite::Companion;
use crate::tree::RelPath;
use crate::tree::filter::Filter;

pub struct Watches {
    pub root: PathBuf,
    watcher: Mutex<Option<INotifyWatcher>>,
    /// Why events cannot be relied on.
    gaps: Mutex<HashSet<&'static str>>,
}

impl Watches {
    /// Events beneath `ignored` are dropped, because edsync's own state changes with every pass.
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
            // A SQLite database changes when its log does, even if a rule excludes the log.
            let with_database = |path: RelPath| {
                let named = Companion::named(&path).filter(|named| named.0 == Companion::Log);
                named.map(|(_, database)| database).into_iter().chain([path])
            };
            let paths = paths.filter_map(relative).flat_map(with_database);
            let paths = Vec::from_iter(paths.filter(|path| !hidden(path)));
            if event.need_rescan() || !paths.is_empty() {
                events.note(paths, event.kind, event.need_rescan());
            }
        };
        // A program that writes through `mmap` causes no event until it closes the file.
        let kinds = EventKindMask::CORE | EventKindMask::ACCESS_CLOSE;
        let watcher = INotifyWatcher::new(handler, Config::default().with_event_kinds(kinds)).ok();
        let watches = Self { watcher: watcher.into(), gaps: Mutex::default(), root };
        if watches.watcher.lock().is_none() {
            watches.fall_back_to_polling(
                "there are no inotify instances left (raise fs.inotify.max_user_instances)",
            );
        }
        watches
    }

    /// Call this before the folder is read, so that nothing written in between is missed.
    pub fn add(&self, folder: &RelPath) {
        let path = self.root.join(Path::new(std::ffi::OsStr::from_bytes(folder.bytes())));
        let path: PathBuf = path.components().collect();
        if FileSystem::at(&path).is_ok_and(FileSystem::is_remote) {
            self.fall_back_to_polling(
                "inotify does not see what others write to a network or FUSE mount",
            );
        }
        let added = self
            .watcher
            .lock()
            .as_mut()
            .map(|watcher| watcher.watch(&path, RecursiveMode::NonRecursive));
        match added.and_then(Result::err).map(|error| error.kind) {
            Some(notify::ErrorKind::MaxFilesWatch) => {
                self.fall_back_to_polling(
                    "there are no inotify watches left (raise fs.inotify.max_user_watches)",
                );
            }
            Some(notify::ErrorKind::Io(error))
                if error.kind() == std::io::ErrorKind::InvalidFilename =>
            {
                self.fall_back_to_polling("a folder lies too deep for inotify");
            }
            // Any other error means that the folder is gone or unreadable, which the scan reports.
            _ => {}
        }
    }

    fn fall_back_to_polling(&self, why: &'static str) {
        if self.gaps.lock().insert(why) {
            tracing::warn!("{}: {why}; polling for changes instead", self.root.display());
        }
    }

    pub fn are_reliable(&self) -> bool {
        self.gaps.lock().is_empty()
    }
}
