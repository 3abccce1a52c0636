//! Paths beneath a root, as bytes.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::fmt::{self, Write};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

/// Sixteen times what one system call takes. Folders are walked by descriptor beyond that.
pub const MAX_PATH: usize = 64 << 10;

/// Names joined by slashes, none of them empty, `.` or `..`. The empty path is the root.
#[derive(Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "ByteBuf", into = "ByteBuf")]
pub struct RelPath(Arc<[u8]>);

impl RelPath {
    pub fn new(bytes: &[u8]) -> Result<Self, String> {
        let bad = |name: &[u8]| matches!(name, b"" | b"." | b"..") || name.contains(&0);
        if bytes.len() > MAX_PATH {
            Err(format!("a path is longer than the limit of {MAX_PATH} bytes"))
        } else if !bytes.is_empty() && bytes.split(|&byte| byte == b'/').any(bad) {
            Err(format!("the path {} is not a plain path beneath its folder", escape(bytes)))
        } else {
            Ok(Self(bytes.into()))
        }
    }

    /// As a user may type it: doubled slashes, `.` and slashes at either end are dropped.
    pub fn normalised(bytes: &[u8]) -> Result<Self, String> {
        let names = bytes.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."));
        Self::new(&names.collect::<Vec<_>>().join(&b'/'))
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn is_root(&self) -> bool {
        self.0.is_empty()
    }

    pub fn name(&self) -> &[u8] {
        self.0.rsplit(|&byte| byte == b'/').next().unwrap_or_default()
    }

    pub fn parent_bytes(&self) -> &[u8] {
        &self.0[..(self.0.len() - self.name().len()).saturating_sub(1)]
    }

    pub fn parent(&self) -> Option<Self> {
        (!self.is_root()).then(|| Self(self.parent_bytes().into()))
    }

    /// From the parent up to the root.
    pub fn ancestors(&self) -> impl Iterator<Item = Self> + use<> {
        std::iter::successors(self.parent(), Self::parent)
    }

    /// `rest` is a name that a folder listed, or the bytes of another `RelPath`.
    pub fn join(&self, rest: &[u8]) -> Self {
        let slash: &[u8] = if self.is_root() || rest.is_empty() { b"" } else { b"/" };
        Self([&self.0, slash, rest].concat().into())
    }

    /// What follows `folder`, if this is it or lies beneath it.
    pub fn strip(&self, folder: &Self) -> Option<&[u8]> {
        match self.0.strip_prefix(&*folder.0)? {
            rest if folder.is_root() || rest.is_empty() => Some(rest),
            rest => rest.strip_prefix(b"/"),
        }
    }

    pub fn is_within(&self, folder: &Self) -> bool {
        self.strip(folder).is_some()
    }

    /// The name under which a file is built beside this path. Any `salt` gives another.
    pub fn temporary(&self, salt: u64) -> Self {
        let hash = xxhash_rust::xxh3::xxh3_64_with_seed(self.name(), salt);
        self.parent().unwrap_or_default().join(format!(".edsync-{hash:016x}.tmp").as_bytes())
    }

    /// Whether it has the name of the folder that `fsck` keeps at the top of a file system.
    pub fn is_lost_and_found(&self) -> bool {
        self.name() == b"lost+found"
    }

    pub fn is_temporary(&self) -> bool {
        let hash = self.name().strip_prefix(b".edsync-").and_then(|n| n.strip_suffix(b".tmp"));
        hash.is_some_and(|hash| hash.len() == 16 && hash.iter().all(u8::is_ascii_hexdigit))
    }
}

/// Name by name, so that nothing sorts between a folder and its contents.
impl Ord for RelPath {
    fn cmp(&self, other: &Self) -> Ordering {
        let rank = |byte: u8| if byte == b'/' { 0 } else { byte };
        // Neighbours in a listing share most of their bytes, so those are skipped a word at a time.
        let words = self.0.as_chunks::<8>().0.iter().zip(other.0.as_chunks::<8>().0);
        let same = 8 * words.take_while(|(a, b)| a == b).count();
        match self.0[same..].iter().zip(&other.0[same..]).find(|(a, b)| a != b) {
            Some((&a, &b)) => rank(a).cmp(&rank(b)),
            None => self.0.len().cmp(&other.0.len()),
        }
    }
}

impl PartialOrd for RelPath {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl TryFrom<ByteBuf> for RelPath {
    type Error = String;

    fn try_from(bytes: ByteBuf) -> Result<Self, String> {
        Self::new(&bytes)
    }
}

impl From<RelPath> for ByteBuf {
    fn from(path: RelPath) -> Self {
        Self::from(path.0.to_vec())
    }
}

impl fmt::Display for RelPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&escape(if self.is_root() { b"." } else { &self.0 }))
    }
}

impl fmt::Debug for RelPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}

/// Text that is safe in a terminal, a log and JSON. Control characters and bytes that are not
/// UTF-8 become `\xNN`, and so does a backslash before an `x`, so that it can be read back.
pub fn escape(bytes: &[u8]) -> String {
    let mut text = String::new();
    let hex = |text: &mut String, bytes: &[u8]| {
        bytes.iter().for_each(|byte| write!(text, "\\x{byte:02x}").unwrap_or_default());
    };
    for chunk in bytes.utf8_chunks() {
        for (at, letter) in chunk.valid().char_indices() {
            if letter.is_control() || chunk.valid()[at..].starts_with("\\x") {
                hex(&mut text, letter.encode_utf8(&mut [0; 4]).as_bytes());
            } else {
                text.push(letter);
            }
        }
        hex(&mut text, chunk.invalid());
    }
    text
}

/// Some paths and all that lies beneath them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<RelPath>", into = "Vec<RelPath>")]
pub struct PathSet(BTreeSet<RelPath>);

impl PathSet {
    pub fn everything() -> Self {
        Self::from_iter([RelPath::default()])
    }

    pub fn covers(&self, path: &RelPath) -> bool {
        self.0.range(..=path).next_back().is_some_and(|top| path.is_within(top))
    }

    /// Whether `path` is a folder on the way to one of the paths.
    pub fn leads_through(&self, path: &RelPath) -> bool {
        self.0.range(path..).next().is_some_and(|top| top != path && top.is_within(path))
    }

    /// The paths that lie beneath no other.
    pub fn tops(&self) -> impl ExactSizeIterator<Item = &RelPath> {
        self.0.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl FromIterator<RelPath> for PathSet {
    fn from_iter<T: IntoIterator<Item = RelPath>>(paths: T) -> Self {
        let mut paths: Vec<RelPath> = paths.into_iter().collect();
        paths.sort();
        paths.dedup_by(|path, top| path.is_within(top));
        Self(paths.into_iter().collect())
    }
}

impl From<Vec<RelPath>> for PathSet {
    fn from(paths: Vec<RelPath>) -> Self {
        paths.into_iter().collect()
    }
}

impl From<PathSet> for Vec<RelPath> {
    fn from(set: PathSet) -> Self {
        set.0.into_iter().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_that_could_leave_the_root_are_refused() {
        for bad in ["..", "a/../b", "/a", "a/", "a//b", ".", "a/./b", "a\0b"] {
            assert!(RelPath::new(bad.as_bytes()).is_err(), "{bad}");
        }
        assert!(RelPath::normalised(b"a/../b").is_err());
        assert_eq!(RelPath::normalised(b"/./a//b/").unwrap().bytes(), b"a/b");
    }

    #[test]
    fn a_folder_sorts_right_before_its_contents() {
        let sorted = ["", "a", "a/z", "a b", "a.b"].map(|p| RelPath::new(p.as_bytes()).unwrap());
        assert!(sorted.is_sorted());
        let set = PathSet::from_iter([sorted[1].clone(), sorted[2].clone()]);
        assert_eq!(
            sorted.each_ref().map(|path| set.covers(path)),
            [false, true, true, false, false]
        );
        assert!(set.leads_through(&sorted[0]) && !set.leads_through(&sorted[1]));
    }

    #[test]
    fn paths_of_any_length_sort_as_their_names_do() {
        let paths = (1..20).flat_map(|len| ["", "/a", ".a", "b"].map(|end| "a".repeat(len) + end));
        let paths = Vec::from_iter(paths);
        for (a, b) in paths.iter().flat_map(|a| paths.iter().map(move |b| (a, b))) {
            let [first, second] = [a, b].map(|path| RelPath::new(path.as_bytes()).unwrap());
            assert_eq!(first.cmp(&second), a.split('/').cmp(b.split('/')), "{a} and {b}");
        }
    }

    #[test]
    fn escaping_keeps_letters_and_hides_controls() {
        assert_eq!(escape(b"caf\xc3\xa9 \xff\n\x1b a\\b \\x"), r"café \xff\x0a\x1b a\b \x5cx");
    }
}
