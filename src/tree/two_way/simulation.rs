//! Seeded histories of peers around a hub, whose passes can break off at any step while users go
//! on working. `EDSYNC_HISTORIES` sets how many.

use std::collections::{BTreeMap, BTreeSet};

use super::*;
use crate::edit::testing::Dice;
use crate::tree::Kind;

type Tree = BTreeMap<RelPath, Entry>;

struct World {
    dice: Dice,
    /// The hub first.
    trees: Vec<Tree>,
    /// What each peer last agreed on with the hub.
    agreed: Vec<Tree>,
    /// Contents that were written, and that no user has overwritten or deleted anywhere.
    precious: BTreeSet<u64>,
    written: u64,
}

fn listing(tree: &Tree) -> Vec<Entry> {
    tree.values().cloned().collect()
}

fn has_place(tree: &Tree, path: &RelPath) -> bool {
    path.parent()
        .is_some_and(|above| above.is_root() || tree.get(&above).is_some_and(Entry::is_folder))
}

fn take_subtree(tree: &mut Tree, top: &RelPath) -> Vec<Entry> {
    tree.extract_if(.., |path, _| path.is_within(top)).map(|(_, entry)| entry).collect()
}

impl World {
    fn path(&mut self) -> RelPath {
        let names: Vec<_> =
            (0..=self.dice.below(3)).map(|_| ["a", "b", "c.txt"][self.dice.below(3)]).collect();
        RelPath::new(names.join("/").as_bytes()).unwrap()
    }

    fn user_acts(&mut self, peer: usize) {
        let (path, other, what) = (self.path(), self.path(), self.dice.below(8));
        let tree = &mut self.trees[peer];
        if !has_place(tree, &path) {
            return;
        }
        if what == 0 {
            if has_place(tree, &other) && !tree.contains_key(&other) && !other.is_within(&path) {
                for entry in take_subtree(tree, &path) {
                    let moved = other.join(entry.path.strip(&path).unwrap());
                    tree.insert(moved.clone(), Entry { path: moved, ..entry });
                }
            }
            return;
        }
        for gone in take_subtree(tree, &path) {
            self.precious.remove(&gone.size());
        }
        self.written += 1;
        let kind = match what {
            1 => return,
            2..=4 => Kind::Folder,
            _ => Kind::File { size: self.written, hash: None },
        };
        self.precious.extend(kind.file_size());
        tree.insert(path.clone(), Entry { path, kind, ..Entry::example("x", 0) });
    }

    /// With `rough`, users interfere, and the link or either end may fail. Returns whether it had
    /// anything to do.
    fn pass(&mut self, peer: usize, rough: bool) -> bool {
        let index = |side| if side == Side::Local { peer } else { 0 };
        let seen = self.trees.clone();
        let decisions =
            decide(&listing(&self.agreed[peer]), &listing(&seen[peer]), &listing(&seen[0]));
        let mut agreed = self.agreed[peer].clone();
        agreed.retain(|path, _| decisions.contains_key(path));
        agreed
            .extend(seen[0].clone().into_iter().filter(|(path, _)| !decisions.contains_key(path)));

        let conflicts = decisions.values().any(|what| matches!(what, Decision::SetAside(_)));
        let mut steps: Vec<_> = decisions.iter().collect();
        steps.retain(|step| conflicts == matches!(step.1, Decision::SetAside(_)));
        // Folders are made first. The rest goes from the bottom up, so that folders are empty.
        let makes_folder = |(path, what): &(&RelPath, &Decision)| matches!(what, Decision::Take(side) if seen[index(*side)].get(path).is_some_and(Entry::is_folder));
        let (first, rest): (Vec<_>, Vec<_>) = steps.into_iter().partition(makes_folder);
        for (path, what) in first.into_iter().chain(rest.into_iter().rev()) {
            match if rough { self.dice.below(12) } else { 12 } {
                0 => return true,
                1 => break,
                2 => self.user_acts(peer),
                3 => self.user_acts(0),
                _ => {}
            }
            let target = match *what {
                Decision::SetAside(side) => index(side),
                Decision::Take(side) => peer - index(side),
            };
            // The check just before each change.
            if !alike(self.trees[target].get(path), seen[target].get(path)) {
                continue;
            }
            let tree = &mut self.trees[target];
            if let Decision::SetAside(_) = what {
                let entry = tree.remove(path).unwrap();
                let taken = |name: &RelPath| {
                    [&*tree, &seen[0], &seen[peer]].iter().any(|t| t.contains_key(name))
                };
                let name = conflict_name(&entry, taken);
                tree.insert(name.clone(), Entry { path: name, ..entry });
                continue;
            }
            let holds_more = tree.keys().any(|other| other != path && other.is_within(path));
            match seen[peer - target].get(path) {
                Some(entry) if has_place(tree, path) && (entry.is_folder() || !holds_more) => {
                    tree.insert(path.clone(), entry.clone());
                    agreed.insert(path.clone(), entry.clone());
                }
                None if !holds_more => drop((tree.remove(path), agreed.remove(path))),
                _ => {}
            }
        }
        self.agreed[peer] = agreed;
        !decisions.is_empty()
    }
}

fn history(seed: u64, peers: usize) {
    let (trees, agreed) = (vec![Tree::new(); peers], vec![Tree::new(); peers]);
    let mut world =
        World { dice: Dice::new(seed), trees, agreed, precious: BTreeSet::new(), written: 0 };
    for _ in 0..80 {
        let (peer, dialler) = (world.dice.below(peers), 1 + world.dice.below(peers - 1));
        match world.dice.below(40) {
            0 => world.agreed[dialler].clear(),
            1..=12 => drop(world.pass(dialler, true)),
            _ => world.user_acts(peer),
        }
    }
    let quiet = (0..12).any(|_| (1..peers).filter(|&peer| world.pass(peer, false)).count() == 0);
    assert!(quiet, "history {seed} of {peers} peers does not settle");
    let contents = |tree: &Tree| -> Vec<_> {
        tree.values().map(|e| (e.path.clone(), e.kind.clone())).collect()
    };
    assert!(
        world.trees.iter().all(|tree| contents(tree) == contents(&world.trees[0])),
        "history {seed}"
    );
    let kept: BTreeSet<u64> = world.trees[0].values().map(Entry::size).collect();
    assert!(world.precious.is_subset(&kept), "history {seed} of {peers} peers loses contents");
}

#[test]
fn histories_converge_and_lose_nothing() {
    let count = std::env::var("EDSYNC_HISTORIES").map_or(500, |count| count.parse().unwrap());
    for seed in 0..count {
        history(seed, 2);
        history(seed, 3);
    }
}
