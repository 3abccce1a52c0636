//! One end's own folder: which it is, what of it is mirrored, and what that holds now.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::{End, Listed, replaced};
use crate::protocol::{Code, Result};
use crate::store::{Lock, Scan, Sight, Target, resolved};
use crate::sync::{Base, Sources};
use crate::tree::{PathSet, RelPath};

impl End<'_> {
    /// Fails if the folder is missing, or is no longer the one that was listed.
    pub(super) fn sources(&self) -> Result<Sources> {
        let sources = Sources::open(&self.base, &[&self.folder], self.options)?;
        match self.origin {
            Some(listed) if listed != sources.origin()? => Err(replaced()),
            _ => Ok(sources),
        }
    }

    /// The backup folder, if it lies within this one. Each side keeps its own to itself.
    pub(super) fn backups(&self, sources: &Sources) -> PathSet {
        let inside = self.options.backup_dir.as_ref().zip(sources.roots().next());
        let inside = inside.and_then(|(backup, root)| {
            let backup = Path::new(OsStr::from_bytes(backup));
            let backup = backup.strip_prefix(root.path_of(&RelPath::default())).unwrap_or(backup);
            backup.is_relative().then(|| RelPath::normalised(backup.as_os_str().as_bytes()).ok())?
        });
        inside.into_iter().filter(|path| !path.is_root()).collect()
    }

    /// This machine's own key, configuration and state, where they lie or will lie within the folder.
    pub(super) fn private(&self, sources: &Sources) -> PathSet {
        let root = sources.roots().next().map(|root| root.path_of(&RelPath::default()));
        let inside = self.context.private.iter().filter_map(|path| {
            let path = resolved(path);
            RelPath::new(path.strip_prefix(root.as_ref()?).ok()?.as_os_str().as_bytes()).ok()
        });
        inside.filter(|path| !path.is_root()).collect()
    }

    pub(super) fn list(&mut self) -> Result<Listed> {
        let sources = match self.sources() {
            // A dry run has not created it.
            Err(failure) if failure.code == Code::NoSource && self.options.dry_run => {
                let hollow = PathSet::everything();
                return Ok(Listed { scan: Scan::default(), hollow, origin: [0; 8] });
            }
            opened => opened?,
        };
        let origin = sources.origin()?;
        let (backups, private) = (self.backups(&sources), self.private(&sources));
        let counts = |path: &RelPath| !backups.covers(path) && !private.covers(path);
        let mut scan = sources.scan_within(&PathSet::everything(), &counts);
        scan.entries.retain(|entry| counts(&entry.path));
        scan.unread.extend(Vec::from(private));
        sources.complete(&mut scan, self.context);
        let (hollow, unread) = (sources.hollow(&scan.entries), PathSet::from(scan.unread.clone()));
        scan.entries.retain(|entry| !entry.path.is_root() && !unread.covers(&entry.path));
        self.receiver.apply_aliases(&sources, &mut scan.entries);
        self.litter = std::mem::take(&mut scan.litter);
        self.memory.apportion(&scan.entries, true);
        self.origin = Some(origin);
        self.doubt_changes(&scan.entries, &unread)?;
        Ok(Listed { scan, hollow, origin })
    }

    /// Removes what a transfer that was killed has left, unless another writer is at work. It
    /// comes last in a full pass, which may have gone on from such a file.
    pub(super) fn sweep(&mut self) -> Result<()> {
        let litter = std::mem::take(&mut self.litter);
        if litter.is_empty() || self.options.dry_run {
            return Ok(());
        }
        let Ok(root) = self.base.open(&self.folder)? else { return Ok(()) };
        let lock = match &self.base {
            Base::Account => Lock::try_take(&root, &RelPath::default()),
            share => {
                let path = share.confined(&self.folder)?;
                share.open(b"")?.ok().and_then(|top| Lock::try_take(&top, &path))
            }
        };
        if lock.is_some() {
            let (rights, scope) = (self.base.rights(), PathSet::everything());
            let sight = Sight::new(self.options, Some(rights));
            Target::new(&root, &sight, rights, None, &scope).sweep(
                &litter,
                &scope,
                &Default::default(),
            );
        }
        Ok(())
    }
}
