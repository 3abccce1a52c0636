//! The manifest: a folder's paths in order, each with its kind, size and short hash.
//!
//! It is laid out for the sketch, whose leaves have 16 bytes. An entry is one row of that size, and
//! then its name in rows of their own. So an edited file changes exactly one leaf. An entry holds
//! no more of its path than its name, so moving a folder leaves the rows of its contents alone.

use serde_bytes::ByteBuf;

use crate::edit::truncate_hash;
use crate::tree::{Attrs, Entry, Kind, MAX_PATH, RelPath, Stamp};
use crate::update::error::{Error, Result, damaged};
use crate::update::section::MAX_SIZE;

const ROW_BYTES: usize = 16;
/// Room for two million entries with short names. A chosen limit, which bounds a receiver's memory.
pub const MAX_BYTES: u64 = 64 << 20;
/// The limit on all whole paths together, since deep folders make a short entry a long path. Chosen
/// as 128 bytes for each of two million entries.
const MAX_PATH_BYTES: usize = 256 << 20;
/// Linux's `NAME_MAX`, and its `PATH_MAX` without the terminating zero.
const MAX_NAME_BYTES: usize = 255;
const MAX_TARGET_BYTES: usize = 4095;

const FOLDER: u8 = 0;
const FILE: u8 = 1;
const SYMLINK: u8 = 2;

/// The start of a file's hash, which fills up its row. It only guides a guess.
type ShortHash = [u8; 5];

/// What the manifest says of a file's contents.
pub type ContentsId = (u64, ShortHash);

/// `None` unless `entry` is a file with a hash.
pub fn contents_id(entry: &Entry) -> Option<ContentsId> {
    Some((entry.size(), truncate_hash(entry.kind.hash()?)))
}

/// `entries` is a listing of folders, hashed files and symlinks that begins with the root.
pub fn encode(entries: &[Entry]) -> Vec<u8> {
    let (mut bytes, mut open_folders) = (Vec::new(), 0);
    for entry in entries.iter().skip(1) {
        let depth = entry.path.bytes().iter().filter(|&&byte| byte == b'/').count();
        let (kind, target) = match &entry.kind {
            Kind::Folder => (FOLDER, &[][..]),
            Kind::Symlink(target) => (SYMLINK, &target[..]),
            _ => (FILE, &[][..]),
        };
        let (size, hash) = contents_id(entry).unwrap_or((target.len() as u64, [0; 5]));
        bytes.push(kind);
        bytes.extend(((open_folders - depth) as u16).to_le_bytes());
        bytes.extend(size.to_le_bytes());
        bytes.extend(hash);
        bytes.extend([entry.path.name(), &[0], target].concat());
        bytes.resize(bytes.len().next_multiple_of(ROW_BYTES), 0);
        open_folders = depth + usize::from(entry.is_folder());
    }
    bytes
}

/// Fails if a receiver would refuse the manifest of `entries`, which is `len` bytes long.
pub fn check_limits(entries: &[Entry], len: usize) -> Result<()> {
    let path_bytes: usize = entries.iter().map(|entry| entry.path.bytes().len()).sum();
    if len as u64 > MAX_BYTES || path_bytes > MAX_PATH_BYTES {
        return Err(Error::TooLarge("the folder has too many paths"));
    }
    if entries.iter().any(|entry| entry.path.name().len() > MAX_NAME_BYTES) {
        return Err(Error::TooLarge("a name is longer than 255 bytes"));
    }
    Ok(())
}

/// A sorted listing that begins with the root, and in which every path lies in a listed folder.
/// A file's hash is its short hash and then zeros. Attributes are left at their defaults.
pub fn decode(mut bytes: &[u8]) -> Result<Vec<Entry>> {
    let entry = |path, kind| Entry { path, kind, attrs: Attrs::default(), stamp: Stamp::default() };
    let mut entries = vec![entry(RelPath::default(), Kind::Folder)];
    let mut open_folders = vec![RelPath::default()];
    let (mut path_bytes, mut contents_bytes) = (0, 0u64);
    while !bytes.is_empty() {
        let (closed, name, kind) =
            take_entry(&mut bytes).ok_or_else(|| damaged("its manifest cannot be read"))?;
        open_folders.truncate(open_folders.len().saturating_sub(closed));
        let parent = open_folders.last().ok_or_else(|| damaged("a path leaves the folder"))?;
        let path = child(parent, name)?;
        if entries.last().is_some_and(|last| last.path >= path) {
            return Err(damaged(format_args!("it lists {path} twice or out of order")));
        }
        path_bytes += path.bytes().len();
        contents_bytes = contents_bytes.saturating_add(kind.file_size().unwrap_or(0));
        if path_bytes > MAX_PATH_BYTES || contents_bytes > MAX_SIZE {
            return Err(damaged("its paths or its files pass their limit in size"));
        }
        open_folders.extend((kind == Kind::Folder).then(|| path.clone()));
        entries.push(entry(path, kind));
    }
    Ok(entries)
}

/// Takes an entry from `bytes`: the number of folders that end before it, its name and its kind.
fn take_entry<'a>(bytes: &mut &'a [u8]) -> Option<(usize, &'a [u8], Kind)> {
    let (&[kind, low, high], rest) = bytes.split_first_chunk()?;
    let (size, rest) = rest.split_first_chunk()?;
    let (short_hash, rest): (&ShortHash, _) = rest.split_first_chunk()?;
    let name = &rest[..rest.iter().position(|&byte| byte == 0)?];
    let (size, mut len) = (u64::from_le_bytes(*size), name.len() + 1);
    let kind = match kind {
        FOLDER => Kind::Folder,
        FILE => {
            let mut hash = [0; 32];
            hash[..short_hash.len()].copy_from_slice(short_hash);
            Kind::File { size, hash: Some(hash.into()) }
        }
        SYMLINK if (1..=MAX_TARGET_BYTES as u64).contains(&size) => {
            let target = rest[len..].get(..size as usize).filter(|target| !target.contains(&0))?;
            len += target.len();
            Kind::Symlink(ByteBuf::from(target).into())
        }
        _ => return None,
    };
    *bytes = rest.get(len.next_multiple_of(ROW_BYTES)..)?;
    Some((u16::from_le_bytes([low, high]).into(), name, kind))
}

fn child(parent: &RelPath, name: &[u8]) -> Result<RelPath> {
    if !(1..=MAX_NAME_BYTES).contains(&name.len()) || name.contains(&b'/') {
        return Err(damaged("a name is empty, too long or has a slash"));
    }
    let path = parent.join(RelPath::new(name).map_err(damaged)?.bytes());
    if path.is_temporary() || path.bytes().len() > MAX_PATH {
        return Err(damaged("a path is too long, or is that of a temporary file"));
    }
    Ok(path)
}
