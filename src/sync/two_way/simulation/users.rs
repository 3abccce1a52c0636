//! What users do to the folders, and what they may expect afterwards.

use std::collections::BTreeSet;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use super::machine::{Machine, Tree};
use crate::edit::testing::Dice;
use crate::tree::RelPath;

/// Few names, so that users often meet at one path.
const NAMES: [&str; 3] = ["a", "b", "c.txt"];

pub struct Users {
    trash: PathBuf,
    /// What was last moved to the trash: where it was, and its name there.
    trashed: Option<(RelPath, PathBuf)>,
    actions: usize,
    /// Contents that were written, and that no user has overwritten or deleted anywhere.
    pub precious: BTreeSet<String>,
}

impl Users {
    pub fn new(trash: PathBuf) -> Self {
        fs::create_dir(&trash).unwrap();
        Self { trash, trashed: None, actions: 0, precious: BTreeSet::new() }
    }

    /// Makes one change to `machine`, whose folder holds `tree`. Returns what was done.
    pub fn act(&mut self, dice: &mut Dice, machine: &Machine, tree: &Tree) -> String {
        self.actions += 1;
        let [path, other] = [(); 2].map(|()| choose_path(dice, tree));
        let on_disk = machine.path(&path);
        let was_file = tree.get(&path).is_some_and(|found| found.1.is_some());
        match dice.below(12) {
            0 if tree.contains_key(&path)
                && !tree.contains_key(&other)
                && !other.is_within(&path) =>
            {
                fs::rename(on_disk, machine.path(&other)).unwrap();
                format!("rename {path} to {other}")
            }
            1 if tree.contains_key(&path) => {
                let mode = tree[&path].0 ^ 0o020;
                fs::set_permissions(on_disk, Permissions::from_mode(mode)).unwrap();
                format!("chmod {path}")
            }
            2 | 3 if self.trashed.as_ref().is_some_and(|(path, _)| has_place(tree, path)) => {
                let (path, kept) = self.trashed.take().unwrap();
                self.discard(machine, tree, &path);
                fs::rename(kept, machine.path(&path)).unwrap();
                format!("restore {path}")
            }
            4 | 5 if tree.contains_key(&path) => {
                self.discard(machine, tree, &path);
                format!("delete {path}")
            }
            6 | 7 => {
                self.discard(machine, tree, &path);
                fs::create_dir(on_disk).unwrap();
                format!("mkdir {path}")
            }
            choice => {
                let in_place = was_file && choice % 2 == 0;
                match in_place {
                    true => self.give_up_contents(tree, &path),
                    false => self.discard(machine, tree, &path),
                }
                let contents = format!("{}{}", self.actions, ".".repeat(dice.below(2)));
                fs::write(on_disk, &contents).unwrap();
                self.precious.insert(contents.clone());
                format!("write {contents} to {path}{}", if in_place { " in place" } else { "" })
            }
        }
    }

    fn give_up_contents(&mut self, tree: &Tree, top: &RelPath) {
        let beneath = tree.iter().filter(|(path, _)| path.is_within(top));
        beneath.flat_map(|(_, found)| &found.1).for_each(|text| _ = self.precious.remove(text));
    }

    fn discard(&mut self, machine: &Machine, tree: &Tree, path: &RelPath) {
        if tree.contains_key(path) {
            self.give_up_contents(tree, path);
            let kept = self.trash.join(self.actions.to_string());
            fs::rename(machine.path(path), &kept).unwrap();
            self.trashed = Some((path.clone(), kept));
        }
    }
}

fn is_folder(tree: &Tree, path: &RelPath) -> bool {
    path.is_root() || tree.get(path).is_some_and(|found| found.1.is_none())
}

fn has_place(tree: &Tree, path: &RelPath) -> bool {
    path.parent().is_some_and(|parent| is_folder(tree, &parent))
}

/// A path in an existing folder.
fn choose_path(dice: &mut Dice, tree: &Tree) -> RelPath {
    let mut path = RelPath::default();
    loop {
        path = path.join(NAMES[dice.below(NAMES.len())].as_bytes());
        if !is_folder(tree, &path) || dice.below(3) == 0 {
            return path;
        }
    }
}
