//! Detects that a path cannot be written, before its contents are requested.

use std::collections::BTreeSet;
use std::io;
use std::os::fd::OwnedFd;

use rustix::fs::{
    self, Access, AtFlags, FallocateFlags, Mode, OFlags, StatxAttributes, StatxFlags,
};
use rustix::io::Errno;

use super::TreeWriter;
use crate::store::root::Place;
use crate::store::temp_file::{self, KNOWN_SALTS};
use crate::store::{FileSystem, Root, Space};
use crate::tree::RelPath;

/// From this size on, a check creates a real temporary file. Chosen: the trial should cost less
/// than a needless transfer on any link.
const MIN_TRIED_SIZE: u64 = 64 << 10;
/// The shortest limit on names that a common file system has, which is eCryptfs's.
const SAFE_NAME_LEN: usize = 143;
/// The names that Windows keeps for devices, by their first three letters.
const DEVICE_NAMES: [&[u8]; 6] = [b"con", b"prn", b"aux", b"nul", b"com", b"lpt"];
/// Marks a name that is not UTF-8. No real character is wider than 4 bytes.
const NOT_UTF8: usize = 5;

/// What is unusual about a name. One device accepts either all names of a kind, or none.
#[derive(Default, PartialEq, Eq, Hash)]
pub struct NameKind {
    device: u64,
    /// Control characters, and those that Windows forbids.
    special: BTreeSet<u8>,
    /// The byte length of the name's widest UTF-8 character: 0 for ASCII, or `NOT_UTF8`.
    widest_char: usize,
    /// The whole name, if it may be refused for its length, its ending or being a device name.
    whole: Vec<u8>,
}

impl NameKind {
    fn of(name: &[u8]) -> Self {
        let special =
            name.iter().filter(|byte| byte.is_ascii_control() || br#""*:<>?\|"#.contains(byte));
        let widest = str::from_utf8(name)
            .map(|text| text.chars().map(char::len_utf8).filter(|&len| len > 1).max());
        let stem = name.split(|&byte| byte == b'.').next().unwrap_or_default().to_ascii_lowercase();
        let is_odd = name.len() > SAFE_NAME_LEN
            || matches!(name.last(), Some(b'.' | b' '))
            || (stem.len() <= 4 && DEVICE_NAMES.iter().any(|device| stem.starts_with(device)));
        Self {
            device: 0,
            special: special.copied().collect(),
            widest_char: widest.map_or(NOT_UTF8, Option::unwrap_or_default),
            whole: if is_odd { name.to_vec() } else { Vec::new() },
        }
    }
}

impl TreeWriter<'_> {
    /// Fails if the file system does not take the name of `path`, which does not exist yet.
    pub fn check_name(&mut self, path: &RelPath) -> io::Result<()> {
        let kind = NameKind::of(self.root.name_of(path));
        if kind == NameKind::default() {
            return Ok(());
        }
        let place = self.folders.place(path)?;
        if FileSystem::of(&place.folder)?.is_native() {
            return Ok(());
        }
        let kind = NameKind { device: fs::fstat(&place.folder)?.st_dev, ..kind };
        let is_accepted = match self.names_accepted.get(&kind) {
            Some(&known) => known,
            None => {
                let is_accepted = try_name(&place, path.temporary(KNOWN_SALTS[1]).name())?;
                self.names_accepted.insert(kind, is_accepted);
                is_accepted
            }
        };
        let why = "the file system does not allow this name";
        if is_accepted { Ok(()) } else { Err(io::Error::new(io::ErrorKind::InvalidFilename, why)) }
    }

    /// Fails if a file of `size` bytes may not be put at `path`.
    pub fn check_permission(
        &mut self,
        path: &RelPath,
        size: u64,
        replaces: bool,
    ) -> io::Result<()> {
        let place = self.folders.place(path)?;
        fs::accessat(&place.folder, ".", Access::WRITE_OK, AtFlags::EACCESS)
            .or_else(only_refusals)?;
        if replaces && is_protected(&place) {
            return Err(Errno::PERM.into());
        }
        if size >= MIN_TRIED_SIZE {
            self.temp_file(path, false)?;
        }
        Ok(())
    }

    /// Fails if the mode of `path` may not be changed, because it is another user's.
    pub fn check_ownership(&self, path: &RelPath) -> io::Result<()> {
        let handle = self.root.place(path)?.handle()?;
        let (owner, user) = (fs::fstat(&handle)?.st_uid, rustix::process::geteuid());
        let may_change =
            user.is_root() || user.as_raw() == owner || !FileSystem::of(&handle)?.is_native();
        if may_change { Ok(()) } else { Err(Errno::PERM.into()) }
    }

    /// Fails if a quota or a limit on the size of files rules out `size` bytes at `path`.
    pub fn check_quota(&mut self, path: &RelPath, size: u64) -> io::Result<()> {
        if size < MIN_TRIED_SIZE {
            return Ok(());
        }
        let temp_file = self.temp_file(path, false)?;
        if FileSystem::of(temp_file.handle())?.is_in_memory() {
            return Ok(());
        }
        Ok(fs::fallocate(temp_file.handle(), FallocateFlags::KEEP_SIZE, 0, size)
            .or_else(only_refusals)?)
    }

    /// The size of the partial file that an earlier run left for `path`. It already uses disk
    /// space.
    pub fn resumable_len(&self, path: &RelPath) -> u64 {
        let left = self.attr_policy.look(self.root, &path.temporary(KNOWN_SALTS[0]));
        left.ok().flatten().map_or(0, |left| left.size())
    }

    /// The space on the file system that will hold `path`.
    pub fn space(&mut self, path: &RelPath) -> Option<Space> {
        Space::of(self.folders.place(path).ok()?.folder)
    }
}

/// The deepest existing folder above `path`. For the root, it is the root.
pub fn nearest_folder(root: &Root, path: &RelPath) -> Option<OwnedFd> {
    let above = std::iter::successors(path.parent(), RelPath::parent);
    let mut folders = above.chain([RelPath::default()]);
    folders.find_map(|folder| root.open_at(&folder, OFlags::PATH | OFlags::DIRECTORY).ok())
}

/// Fails if a writer would not be allowed to create `path`. It changes nothing.
pub fn foresee_permission(root: &Root, path: &RelPath) -> io::Result<()> {
    let Some(folder) = nearest_folder(root, path) else { return Ok(()) };
    // A writer can change the mode of a folder of its own.
    let is_own = fs::fstat(&folder)?.st_uid == rustix::process::geteuid().as_raw();
    match fs::accessat(&folder, ".", Access::WRITE_OK, AtFlags::EACCESS) {
        Err(Errno::ACCESS) if is_own => Ok(()),
        result => Ok(result.or_else(only_refusals)?),
    }
}

/// A check that the system cannot make is no reason to refuse a file.
fn only_refusals(errno: Errno) -> Result<(), Errno> {
    let refusals = [Errno::ACCESS, Errno::ROFS, Errno::NOSPC, Errno::DQUOT, Errno::FBIG];
    if refusals.contains(&errno) { Err(errno) } else { Ok(()) }
}

/// Whether the file is immutable or append-only, or is another user's in a sticky folder.
fn is_protected(place: &Place) -> bool {
    let look = |name: &[u8]| {
        fs::statx(
            &place.folder,
            name,
            AtFlags::SYMLINK_NOFOLLOW,
            StatxFlags::UID | StatxFlags::MODE,
        )
    };
    let (Ok(file), Ok(folder)) = (look(&place.name), look(b".")) else { return false };
    let user = rustix::process::geteuid().as_raw();
    let is_sticky = Mode::from_raw_mode(folder.stx_mode.into()).contains(Mode::SVTX);
    file.stx_attributes.intersects(StatxAttributes::IMMUTABLE | StatxAttributes::APPEND)
        || (is_sticky && ![0, file.stx_uid, folder.stx_uid].contains(&user))
}

/// Tests a name by creating it in a temporary folder, where no reader can mistake it for the real
/// file.
fn try_name(place: &Place, temporary: &[u8]) -> io::Result<bool> {
    let probe = Place { folder: place.folder.clone(), name: temporary.to_vec() };
    let _ = remove_probe(&probe);
    fs::mkdirat(&probe.folder, &probe.name, Mode::RWXU)?;
    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    let created =
        fs::openat(probe.handle()?, &place.name, flags, Mode::RUSR | Mode::WUSR).map(drop);
    remove_probe(&probe)?;
    match created {
        Err(Errno::NOSPC | Errno::DQUOT | Errno::IO) => Ok(created.map(|()| true)?),
        created => Ok(created.is_ok()),
    }
}

/// Removes a temporary name, and any empty file that `try_name` left in it.
pub fn remove_probe(place: &Place) -> Result<(), Errno> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    if let Ok(folder) = fs::openat(&place.folder, &place.name, flags, Mode::empty()) {
        for child in fs::Dir::read_from(&folder)?.flatten() {
            let stat = fs::statat(&folder, child.file_name(), AtFlags::SYMLINK_NOFOLLOW);
            if stat.is_ok_and(|stat| stat.st_size == 0) {
                let _ = fs::unlinkat(&folder, child.file_name(), AtFlags::empty());
            }
        }
    }
    temp_file::remove(place)
}

/// Everything that decides whether a path may be written. When it changes, a refused write is worth
/// another try.
#[derive(PartialEq, Eq)]
pub struct Permissions {
    /// `None` if the folder cannot be reached.
    may_write_folder: Option<Result<(), Errno>>,
    /// Of the folder and of the path.
    ownership: [Option<OwnerAndMode>; 2],
}

/// A mode, an owner, a group, and flags such as immutable.
type OwnerAndMode = (u16, u32, u32, StatxAttributes);

impl Permissions {
    pub fn of(root: &Root, path: &RelPath) -> Self {
        let Ok(Place { folder, name }) = root.place(path) else {
            return Self { may_write_folder: None, ownership: [None; 2] };
        };
        let ownership = [b".", &name[..]].map(|name| {
            let flags = AtFlags::SYMLINK_NOFOLLOW;
            let stat = fs::statx(&folder, name, flags, StatxFlags::BASIC_STATS).ok()?;
            Some((stat.stx_mode, stat.stx_uid, stat.stx_gid, stat.stx_attributes))
        });
        let may_write = fs::accessat(&folder, ".", Access::WRITE_OK, AtFlags::EACCESS);
        Self { may_write_folder: Some(may_write), ownership }
    }
}
