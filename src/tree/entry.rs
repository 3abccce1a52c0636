//! What is known of one path.

use std::cmp::Ordering;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::RelPath;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Entry {
    pub path: RelPath,
    pub kind: Kind,
    pub attrs: Attrs,
    /// Means nothing to a peer, and is never sent.
    pub stamp: Stamp,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Kind {
    /// The BLAKE3 hash is there only where contents decide, as with `-c`.
    File {
        size: u64,
        hash: Option<Box<[u8; 32]>>,
    },
    Folder,
    Symlink(Box<ByteBuf>),
    /// A device, FIFO or socket: the type bits of its mode, and the device's number.
    Special {
        format: u32,
        device: u64,
    },
    /// One more name of the file that comes first under the name `leader`.
    HardLink {
        leader: Box<RelPath>,
        size: u64,
    },
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attrs {
    pub mode: u16,
    pub mtime: Time,
    /// Most entries of a tree share one, or have none.
    pub extra: Option<Arc<Extra>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extra {
    pub owner: Option<Id>,
    pub group: Option<Id>,
    /// Names and values, sorted. ACLs are among them.
    pub xattrs: Vec<(ByteBuf, ByteBuf)>,
}

/// A user or a group. The number counts only where there is no name.
#[derive(Clone, Debug, Eq, Serialize, Deserialize)]
pub struct Id {
    pub number: u32,
    pub name: Option<String>,
}

impl PartialEq for Id {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name && (self.name.is_some() || self.number == other.number)
    }
}

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[repr(Rust, packed(4))]
pub struct Time {
    pub seconds: i64,
    pub nanos: u32,
}

/// What tells whether a file was touched since it was seen, even if its size and time are back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Stamp {
    pub inode: u64,
    pub ctime_nanos: i64,
    /// Folded to 32 bits. It can change with a reboot, so it only tells files apart within a run.
    #[serde(skip)]
    pub device: u32,
    /// The file has more than one name.
    #[serde(skip)]
    pub linked: bool,
    /// It was seen so soon after a change that another one may leave the same stamp.
    #[serde(skip)]
    pub racy: bool,
    /// Only the ancestors that 0.1.0 stored have any.
    #[serde(skip)]
    pub doubt: Doubt,
}

/// How 0.1.0 marked an ancestor whose file may have been gone meanwhile, though it looks the same.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub enum Doubt {
    #[default]
    None,
    /// A pass was about to replace or delete it, and has not said how that went.
    IfTouched,
    /// A pass saw other contents there, or none.
    Always,
}

impl Stamp {
    pub fn unchanged_since(&self, earlier: &Self) -> bool {
        (self.inode, self.ctime_nanos) == (earlier.inode, earlier.ctime_nanos)
    }

    /// Whether a file with this stamp cannot be the one that was `agreed`, however it looks.
    /// Inodes do not count, since some file systems number them anew at each mount.
    pub fn has_come_back(&self, agreed: &Self) -> bool {
        match agreed.doubt {
            Doubt::None => false,
            Doubt::IfTouched => self.ctime_nanos != agreed.ctime_nanos.saturating_abs(),
            Doubt::Always => true,
        }
    }

    pub fn identity(&self) -> (u32, u64) {
        (self.device, self.inode)
    }
}

/// Which of an entry's owners a receiver may set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Ownership {
    Neither,
    Group,
    Both,
}

impl Kind {
    /// The size of a regular file, under any of its names.
    pub fn file_size(&self) -> Option<u64> {
        match *self {
            Self::File { size, .. } | Self::HardLink { size, .. } => Some(size),
            _ => None,
        }
    }

    pub fn hash(&self) -> Option<&[u8; 32]> {
        match self {
            Self::File { hash, .. } => hash.as_deref(),
            _ => None,
        }
    }
}

impl Attrs {
    pub fn owner(&self) -> Option<&Id> {
        self.extra.as_ref()?.owner.as_ref()
    }

    pub fn group(&self) -> Option<&Id> {
        self.extra.as_ref()?.group.as_ref()
    }

    pub fn xattrs(&self) -> &[(ByteBuf, ByteBuf)] {
        self.extra.as_ref().map_or(&[], |extra| &extra.xattrs)
    }
}

impl Extra {
    /// Without the owners that a receiver leaves alone. `None` if nothing is left.
    pub fn limited(&self, ownership: Ownership) -> Option<Arc<Self>> {
        let limited = Self {
            owner: self.owner.clone().filter(|_| ownership == Ownership::Both),
            group: self.group.clone().filter(|_| ownership >= Ownership::Group),
            xattrs: self.xattrs.clone(),
        };
        (limited != Self::default()).then(|| Arc::new(limited))
    }
}

impl Entry {
    pub fn is_folder(&self) -> bool {
        self.kind == Kind::Folder
    }

    pub fn is_file(&self) -> bool {
        matches!(self.kind, Kind::File { .. })
    }

    pub fn size(&self) -> u64 {
        self.kind.file_size().unwrap_or(0)
    }

    /// Whether a peer could not tell the two apart.
    pub fn looks_like(&self, other: &Self) -> bool {
        self.kind == other.kind && self.attrs == other.attrs
    }

    /// Whether nothing has happened at this path since `earlier` was seen on the same machine.
    pub fn unchanged_since(&self, earlier: &Self) -> bool {
        match (self.kind.file_size(), earlier.kind.file_size()) {
            (None, None) => self.looks_like(earlier),
            (now, then) => {
                now == then
                    && self.attrs == earlier.attrs
                    && self.stamp.unchanged_since(&earlier.stamp)
            }
        }
    }
}

pub fn find<'a>(listing: &'a [Entry], path: &RelPath) -> Option<&'a Entry> {
    listing.binary_search_by(|entry| entry.path.cmp(path)).ok().map(|at| &listing[at])
}

/// The entry at `top`, and all beneath it.
pub fn subtree<'a>(listing: &'a [Entry], top: &RelPath) -> &'a [Entry] {
    let rest = &listing[listing.partition_point(|entry| entry.path < *top)..];
    &rest[..rest.partition_point(|entry| entry.path.is_within(top))]
}

/// The indices in `a` and `b` of each path that is in either, in order.
pub fn pair<'a>(
    a: &'a [Entry],
    b: &'a [Entry],
) -> impl Iterator<Item = (Option<usize>, Option<usize>)> + 'a {
    let (mut in_a, mut in_b) = (0, 0);
    std::iter::from_fn(move || {
        let order = match (a.get(in_a), b.get(in_b)) {
            (None, None) => return None,
            (Some(_), None) => Ordering::Less,
            (None, Some(_)) => Ordering::Greater,
            (Some(a), Some(b)) if a.path == b.path => Ordering::Equal,
            (Some(a), Some(b)) => a.path.cmp(&b.path),
        };
        let found = (order.is_le().then_some(in_a), order.is_ge().then_some(in_b));
        in_a += usize::from(order.is_le());
        in_b += usize::from(order.is_ge());
        Some(found)
    })
}

#[cfg(test)]
impl Entry {
    /// A path that ends in a slash is a folder. Any other is a file whose contents are `version`.
    pub fn example(path: &str, version: u8) -> Self {
        let kind = match path.ends_with('/') {
            true => Kind::Folder,
            false => Kind::File { size: 100 + u64::from(version), hash: None },
        };
        let path = RelPath::normalised(path.as_bytes()).unwrap();
        Self { path, kind, attrs: Attrs::default(), stamp: Stamp::default() }
    }
}
