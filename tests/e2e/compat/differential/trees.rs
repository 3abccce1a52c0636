//! Random trees, and stale copies of them.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{FileExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, FileType, Mode, Timespec, Timestamps, XattrFlags};

use super::dice::Dice;
use crate::compat::tools::is_root;
use crate::support::noise;

/// Few, so that rules match and trees overlap.
pub const NAMES: [&str; 10] = ["a", "b", "ab", "c.tmp", "d.o", "1", "x y", "é", "[a]", ".h"];
/// Every time in a generated tree is before this one.
pub const LATEST: i64 = 1_500_000_010;

#[derive(Clone, PartialEq)]
pub enum Kind {
    Folder,
    /// The bytes follow a hole of this length.
    File(u64, Vec<u8>),
    Symlink(&'static str),
    Fifo,
    HardLink(PathBuf),
}

#[derive(Clone, PartialEq)]
pub struct Node {
    pub kind: Kind,
    mode: u32,
    time: (i64, i64),
    owner: (u32, u32),
    xattr: Option<&'static str>,
    /// A user whom an ACL lets read it.
    reader: Option<u32>,
}

#[derive(Clone, Default)]
pub struct Tree(pub BTreeMap<PathBuf, Node>);

impl Node {
    fn new(dice: &mut Dice, kind: Kind) -> Self {
        let modes: &[u32] = match kind {
            Kind::Folder => &[0o755, 0o755, 0o700, 0o775, 0o1777],
            _ => &[0o644, 0o644, 0o600, 0o755, 0o664, 0o444, 0o4755],
        };
        Self {
            kind,
            mode: dice.pick(modes),
            // rsync compares whole seconds, so no two times differ only within one.
            time: dice.pick(&[(LATEST - 3, 0), (LATEST - 2, 999_999_999), (LATEST - 1, 1234)]),
            owner: (dice.pick(&[0, 0, 1, 54321]), dice.pick(&[0, 0, 2, 54322])),
            xattr: dice.pick(&[None, None, Some("red"), Some("")]),
            reader: dice.pick(&[None, None, None, Some(1), Some(54321)]),
        }
    }

    fn set_attributes(&self, path: &Path) {
        if is_root() {
            lchown(path, Some(self.owner.0), Some(self.owner.1)).unwrap();
        }
        // A file system may lack both, which leaves the two programs with the same task.
        let set =
            |name, value: &[u8]| rustix::fs::lsetxattr(path, name, value, XattrFlags::empty());
        if !matches!(self.kind, Kind::Symlink(_)) {
            let _ = self.xattr.map(|value| set("user.colour", value.as_bytes()));
            let _ = self.reader.map(|user| set("system.posix_acl_access", &acl(user)));
            fs::set_permissions(path, PermissionsExt::from_mode(self.mode)).unwrap();
        }
        let time = Timespec { tv_sec: self.time.0, tv_nsec: self.time.1 };
        let times = Timestamps { last_access: time, last_modification: time };
        rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW).unwrap();
    }
}

/// As Linux stores it: a version, then tag, rights and id of owner, `user`, group, mask and others.
fn acl(user: u32) -> Vec<u8> {
    let entries = [(1, 6, !0), (2, 4, user), (4, 4, !0), (0x10, 4, !0), (0x20, 0, !0)];
    let words = entries.into_iter().flat_map(|(tag, rights, id)| [tag | rights << 16, id]);
    [2].into_iter().chain(words).flat_map(u32::to_le_bytes).collect()
}

impl Tree {
    /// A folder at `top` with random contents.
    pub fn grow(&mut self, dice: &mut Dice, top: &Path, depth: usize) {
        self.0.insert(top.into(), Node::new(dice, Kind::Folder));
        for _ in 0..dice.below(4) + depth {
            let path = top.join(dice.pick(&NAMES));
            if !self.0.contains_key(&path) {
                self.add(dice, &path, depth);
            }
        }
    }

    fn add(&mut self, dice: &mut Dice, path: &Path, depth: usize) {
        let kind = match dice.below(16) {
            0..5 if depth > 0 => return self.grow(dice, path, depth - 1),
            5 => Kind::Symlink(dice.pick(&NAMES)),
            6 if dice.one_in(2) => Kind::Fifo,
            _ => Kind::File(
                if dice.one_in(40) { 1 << 20 } else { 0 },
                noise(dice.pick(&[0, 1, 30, 30, 700, 5000]), dice.below(6) as u64),
            ),
        };
        self.0.insert(path.into(), Node::new(dice, kind));
    }

    /// Turns some files into further names of others.
    pub fn link(&mut self, dice: &mut Dice) {
        let files = self.0.iter().filter(|(_, node)| matches!(node.kind, Kind::File(..)));
        let files = Vec::from_iter(files.map(|(path, _)| path.clone()));
        let (leaders, others) = files.split_at(files.len().min(2));
        for path in others {
            if dice.one_in(6) {
                self.0.get_mut(path).unwrap().kind = Kind::HardLink(dice.pick(leaders));
            }
        }
    }

    /// What lies beneath `from`, as an earlier run and a careless user might have left it at `to`.
    pub fn copy_badly(&mut self, dice: &mut Dice, source: &Self, from: &Path, to: &Path) {
        for (path, node) in &source.0 {
            let Ok(rest) = path.strip_prefix(from) else { continue };
            let link = Kind::HardLink(path.clone());
            let is_linked = matches!(node.kind, Kind::HardLink(_))
                || source.0.values().any(|other| other.kind == link);
            let mut path = PathBuf::from_iter(to.join(rest).components());
            let mut node = match &node.kind {
                Kind::HardLink(leader) => source.0[leader].clone(),
                _ => node.clone(),
            };
            let above = self.0.get(path.parent().unwrap());
            if self.0.contains_key(&path) || above.is_none_or(|above| above.kind != Kind::Folder) {
                continue;
            }
            let other = Node::new(dice, node.kind.clone());
            match (dice.below(16), &mut node.kind) {
                (0, _) => continue,
                (1, _) => {
                    self.add(dice, &path, 2);
                    continue;
                }
                (2, _) => path.set_file_name(dice.pick(&NAMES)),
                (3, _) => node = Node { time: node.time, ..other },
                (4 | 5, _) => node.time = other.time,
                (6 | 7, Kind::File(_, bytes)) => {
                    bytes.insert(dice.below(bytes.len() + 1), b'!');
                    node.time = other.time;
                }
                // The same size and time, which only -c sees through. Among hard links, the result
                // would depend on which name each program looks at.
                (8, Kind::File(_, bytes)) if !is_linked => {
                    bytes.iter_mut().take(1).for_each(|byte| *byte ^= 1)
                }
                _ => {}
            }
            let extra = path.with_file_name(dice.pick(&NAMES));
            self.0.entry(path).or_insert(node);
            if dice.one_in(5) && !self.0.contains_key(&extra) {
                self.add(dice, &extra, 1);
            }
        }
    }

    /// Plain folders down to `path`, where nothing else is.
    pub fn make_way(&mut self, dice: &mut Dice, path: &Path) {
        for folder in Vec::from_iter(path.ancestors()).into_iter().rev().skip(1) {
            if self.0.entry(folder.into()).or_insert(Node::new(dice, Kind::Folder)).kind
                != Kind::Folder
            {
                break;
            }
        }
    }

    pub fn write(&self, root: &Path) {
        for (path, node) in &self.0 {
            let path = root.join(path);
            match &node.kind {
                Kind::Folder => fs::create_dir(path),
                Kind::File(hole, bytes) => {
                    fs::File::create(path).and_then(|file| file.write_all_at(bytes, *hole))
                }
                Kind::Symlink(target) => symlink(target, path),
                Kind::Fifo => rustix::fs::mknodat(CWD, path, FileType::Fifo, Mode::RWXU, 0)
                    .map_err(Into::into),
                Kind::HardLink(leader) => fs::hard_link(root.join(leader), path),
            }
            .unwrap();
        }
        let own = self.0.iter().rev().filter(|(_, node)| !matches!(node.kind, Kind::HardLink(_)));
        own.for_each(|(path, node)| node.set_attributes(&root.join(path)));
    }
}
