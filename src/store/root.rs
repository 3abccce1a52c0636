//! A folder that paths cannot leave.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{self, AtFlags, Mode, OFlags, ResolveFlags, StatxFlags};
use rustix::io::Errno;

use super::file_system::{FileSystem, Space};
use super::mounts;
use crate::tree::{PathSet, RelPath, escape};

/// Linux's limit on a path in one system call, without the terminating zero.
const PATH_MAX: usize = 4095;

/// Which symlinks are followed. Only a sender ever follows one.
#[derive(Clone, Debug, Default)]
pub enum LinkPolicy {
    #[default]
    Never,
    /// Symlinks that lie on the way to paths that the user named.
    Toward(Arc<PathSet>),
    /// Symlinks whose targets stay beneath the root.
    Beneath,
    Anywhere,
}

#[derive(Clone, Debug)]
pub struct Root {
    folder: Arc<OwnedFd>,
    path: PathBuf,
    /// The path shown in messages. It hides the real location of a share from peers.
    shown: PathBuf,
    pub follow: LinkPolicy,
    /// For a single file copied to a new name: its name in listings, and its name on disk.
    pub renamed: Option<(RelPath, RelPath)>,
}

/// A name in an open folder.
pub struct Place {
    pub folder: Arc<OwnedFd>,
    pub name: Vec<u8>,
}

/// Makes `path` absolute, and resolves symlinks in the part of it that exists.
pub fn resolved(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or_default();
    let known = path
        .ancestors()
        .find_map(|above| Some(above.canonicalize().ok()?.join(path.strip_prefix(above).ok()?)));
    known.unwrap_or(path).components().collect()
}

/// Like [`resolved`], for a path from a user or a peer. An empty path means the current folder.
pub fn resolved_argument(path: &[u8]) -> PathBuf {
    resolved(Path::new(OsStr::from_bytes(if path.is_empty() { b"." } else { path })))
}

/// Replaces a leading `~`, which no shell has expanded, with the home folder.
pub fn expand_home(path: &Path) -> io::Result<PathBuf> {
    let Ok(rest) = path.strip_prefix("~") else { return Ok(path.into()) };
    let home = std::env::home_dir().ok_or_else(|| {
        io::Error::other(
            "there is no home folder for `~`; set HOME, or write a whole path such as /srv/data",
        )
    })?;
    Ok(if rest.as_os_str().is_empty() { home } else { home.join(rest) })
}

impl Root {
    /// Opens a path that the user or the configuration gave, as any program would.
    pub fn open(path: &Path) -> io::Result<Self> {
        let folder =
            fs::open(path, OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        let shown = path.components().filter(|name| *name != Component::CurDir).collect();
        let path = std::fs::canonicalize(path).unwrap_or_else(|_| path.into());
        Ok(Self { folder: folder.into(), path, shown, follow: LinkPolicy::Never, renamed: None })
    }

    pub fn shown_as(self, name: &str) -> Self {
        Self { shown: name.into(), ..self }
    }

    pub fn sub(&self, path: &RelPath) -> io::Result<Self> {
        let folder = self.open_at(path, OFlags::PATH | OFlags::DIRECTORY)?.into();
        let shown = self.beneath(&self.shown, path);
        Ok(Self {
            folder,
            path: self.path_of(path),
            shown,
            follow: self.follow.clone(),
            renamed: None,
        })
    }

    /// Creates `path` and the folders above it.
    pub fn make_folders(&self, path: &RelPath) -> io::Result<()> {
        let mut missing: Vec<_> = [path.clone()].into_iter().chain(path.ancestors()).collect();
        missing.truncate(missing.iter().take_while(|folder| self.sub(folder).is_err()).count());
        missing.iter().rev().try_for_each(|folder| self.make_folder(folder))
    }

    /// Creates `path` durably, unless something is there already.
    pub fn make_folder(&self, path: &RelPath) -> io::Result<()> {
        let place = self.place(path)?;
        match fs::mkdirat(&place.folder, &place.name, Mode::from_raw_mode(0o777)) {
            Err(Errno::EXIST) => Ok(()),
            made => made.map_err(io::Error::from).and_then(|()| sync_folder(place.folder.as_fd())),
        }
    }

    pub fn path_of(&self, path: &RelPath) -> PathBuf {
        self.beneath(&self.path, path)
    }

    /// The size of a folder itself, which on most file systems grows with the names in it.
    pub fn folder_bytes(&self, path: &RelPath) -> io::Result<u64> {
        let folder = self.open_at(path, OFlags::PATH | OFlags::DIRECTORY)?;
        Ok(rustix::fs::fstat(folder)?.st_size as u64)
    }

    pub fn show(&self, path: &RelPath) -> String {
        let shown = self.beneath(&self.shown, path);
        escape(if shown.as_os_str().is_empty() { b"." } else { shown.as_os_str().as_bytes() })
    }

    fn beneath(&self, top: &Path, path: &RelPath) -> PathBuf {
        match self.on_disk(path) {
            path if path.is_root() => top.into(),
            path => top.join(OsStr::from_bytes(path.bytes())),
        }
    }

    /// An id that changes when another folder replaces this one. It survives reboots, except on
    /// file systems where the folder needs a [`Self::lasting_name`].
    pub fn root_id(&self) -> io::Result<[u8; 8]> {
        let stat = self.birth()?;
        let born = format!("{} {} {}", stat.stx_ino, stat.stx_btime.tv_sec, stat.stx_btime.tv_nsec);
        Ok(xxhash_rust::xxh3::xxh3_64(born.as_bytes()).to_le_bytes())
    }

    fn birth(&self) -> io::Result<fs::Statx> {
        Ok(fs::statx(&self.folder, "", AtFlags::EMPTY_PATH, StatxFlags::INO | StatxFlags::BTIME)?)
    }

    /// Identifies the folder across remounts. `None` if its inode number already does that.
    pub(super) fn lasting_name(&self) -> Option<impl serde::Serialize> {
        FileSystem::of(&self.folder).ok().filter(|system| !system.keeps_inodes())?;
        let size = Space::of(&self.folder).map_or(0, |space| space.total);
        Some((mounts::lasting_name(&self.path, size)?, self.birth().ok()?.stx_btime.tv_sec))
    }

    pub(super) fn on_disk<'a>(&'a self, path: &'a RelPath) -> &'a RelPath {
        self.renamed
            .as_ref()
            .filter(|renamed| renamed.0 == *path)
            .map_or(path, |renamed| &renamed.1)
    }

    pub fn follows_links(&self) -> bool {
        matches!(self.follow, LinkPolicy::Beneath | LinkPolicy::Anywhere)
    }

    pub fn follows_link_at(&self, path: &RelPath) -> bool {
        self.follows_links()
            || matches!(&self.follow, LinkPolicy::Toward(named) if named.leads_through(path))
    }

    pub fn open_at(&self, path: &RelPath, flags: OFlags) -> io::Result<OwnedFd> {
        let path = self.on_disk(path);
        let resolve = match self.follow {
            LinkPolicy::Never | LinkPolicy::Toward(_) => {
                ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS
            }
            LinkPolicy::Beneath => ResolveFlags::BENEATH | ResolveFlags::NO_MAGICLINKS,
            LinkPolicy::Anywhere => ResolveFlags::empty(),
        };
        let opened = match (walk(self.folder.as_fd(), path.bytes(), flags, resolve), &self.follow) {
            (Err(Errno::LOOP), LinkPolicy::Toward(named)) => {
                let mut folders = [path.clone()].into_iter().chain(path.ancestors());
                let way = folders.find(|folder| named.leads_through(folder)).unwrap_or_default();
                walk(self.folder.as_fd(), way.bytes(), OFlags::PATH, ResolveFlags::empty())
                    .and_then(|start| {
                        walk(start.as_fd(), path.strip(&way).unwrap_or(b""), flags, resolve)
                    })
            }
            (opened, _) => opened,
        };
        opened.map_err(|errno| match errno {
            Errno::LOOP if !self.follows_links() => io::Error::new(
                io::ErrorKind::NotADirectory,
                "a symlink is in the way, and none is followed",
            ),
            Errno::XDEV => {
                io::Error::new(io::ErrorKind::NotADirectory, "a symlink leads out of the share")
            }
            errno => errno.into(),
        })
    }

    pub fn place(&self, path: &RelPath) -> io::Result<Place> {
        let folder = match path.parent() {
            Some(parent) if !parent.is_root() => {
                self.open_at(&parent, OFlags::PATH | OFlags::DIRECTORY)?.into()
            }
            _ => self.folder.clone(),
        };
        Ok(Place { folder, name: self.name_of(path).to_vec() })
    }

    /// Whether `path` is found only because its file system folds case.
    pub fn is_misspelled(&self, path: &RelPath) -> bool {
        let Ok(Place { folder, name }) = self.place(path) else { return false };
        let text = String::from_utf8_lossy(&name);
        let other = [text.to_uppercase(), text.to_lowercase()].into_iter().find(|o| *o != text);
        let is_listed = || {
            let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
            let children = fs::Dir::new(fs::openat(&folder, ".", flags, Mode::empty())?)?;
            Ok::<_, Errno>(children.flatten().any(|child| child.file_name().to_bytes() == name))
        };
        // Reading the folder is slow, and hardly ever needed.
        other.is_some_and(|other| fs::statat(&folder, other, AtFlags::SYMLINK_NOFOLLOW).is_ok())
            && is_listed() == Ok(false)
    }

    pub(super) fn name_of<'a>(&'a self, path: &'a RelPath) -> &'a [u8] {
        if path.is_root() { b"." } else { self.on_disk(path).name() }
    }
}

impl Place {
    /// An `O_PATH` descriptor of the entry itself, even a symlink. It needs no read permission.
    pub fn handle(&self) -> io::Result<OwnedFd> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok(fs::openat(&self.folder, &self.name, flags, Mode::empty())?)
    }
}

/// A path to the inode behind `handle`, for system calls that reject an `O_PATH` descriptor.
pub fn proc_path(handle: BorrowedFd) -> String {
    format!("/proc/self/fd/{}", handle.as_raw_fd())
}

pub fn sync_folder(folder: BorrowedFd) -> io::Result<()> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    match fs::openat(folder, ".", flags, Mode::empty()).and_then(fs::fsync) {
        // A write-only folder cannot be opened, and some file systems cannot sync a folder.
        Err(Errno::ACCESS | Errno::INVAL | Errno::NOTSUP) => Ok(()),
        result => Ok(result?),
    }
}

/// Opens a path of any length, in as few steps as the kernel allows.
fn walk(
    start: BorrowedFd,
    mut path: &[u8],
    flags: OFlags,
    resolve: ResolveFlags,
) -> Result<OwnedFd, Errno> {
    let (mut longest, mut reached) = (PATH_MAX, None::<OwnedFd>);
    loop {
        let cut = match path.len() > longest {
            true if longest == 0 => path.iter().position(|&byte| byte == b'/'),
            true => path[..=longest].iter().rposition(|&byte| byte == b'/'),
            false => None,
        };
        let step = if path.is_empty() { b"." } else { &path[..cut.unwrap_or(path.len())] };
        let flags =
            if cut.is_some() { OFlags::PATH | OFlags::DIRECTORY } else { flags } | OFlags::CLOEXEC;
        let from = reached.as_ref().map_or(start, AsFd::as_fd);
        let opened = match longest {
            // Linux before 5.6 has no `openat2`. Open one name at a time, and follow no symlink if
            // the path must stay beneath the root.
            0 if resolve.is_empty() => fs::openat(from, step, flags, Mode::empty()),
            0 => fs::openat(from, step, flags | OFlags::NOFOLLOW, Mode::empty()),
            _ => fs::openat2(from, step, flags, Mode::empty(), resolve),
        };
        match (opened, cut) {
            (Err(Errno::NOSYS), _) if longest > 0 => longest = 0,
            (Ok(folder), Some(cut)) => (reached, path) = (Some(folder), &path[cut + 1..]),
            (opened, _) => return opened,
        }
    }
}
