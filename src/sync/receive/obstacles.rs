//! What has kept paths from being written, so that the sender can be told when it has gone.
//!
//! Looking costs no bytes, so the receiver looks often and the sender can wait long.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use tokio::time::Instant;

use super::Receiver;
use super::destination::Destination;
use crate::net::{Link, Woken};
use crate::protocol::states::Idle;
use crate::protocol::{Feature, Result};
use crate::store::{Permissions, Root, Space};
use crate::tree::RelPath;

/// Short enough to count as at once for someone who has just made room.
const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// Each look takes a few system calls for each. Beyond these, paths wait for the sender's retry.
const MAX_OBSTACLES: usize = 64;

/// A path that could not be written, with its size and the kind of the error.
pub type Refusal = (RelPath, u64, io::ErrorKind);

enum Obstacle {
    /// Fewer than this many bytes are free.
    Room(u64),
    /// The path may not be written while these stay as they are.
    Permissions(Permissions),
}

#[derive(Default)]
pub struct Obstacles {
    /// The folder that the paths are in, as the receiver's base opens it.
    folder: Vec<u8>,
    by_path: BTreeMap<RelPath, Obstacle>,
    next_look: Option<Instant>,
}

fn space_at(root: &Root, path: &RelPath) -> Option<Space> {
    Space::of(root.place(path).ok()?.folder)
}

impl Obstacles {
    /// Takes in the refusals of a pass that has ended.
    pub fn note(&mut self, dest: &Destination, mut refusals: Vec<Refusal>, are_sparse: bool) {
        use io::ErrorKind::*;
        // The smallest file is the first to fit.
        refusals.sort_by_key(|refusal| refusal.1);
        for (path, size, kind) in refusals.into_iter().take(MAX_OBSTACLES) {
            let obstacle = match (kind, space_at(&dest.root, &path)) {
                // Nobody knows how much it needs, so it is tried whenever the room has doubled.
                (StorageFull, Some(space)) if are_sparse => {
                    Obstacle::Room(space.free + space.free.max(space.reserve()))
                }
                (StorageFull, Some(space)) if space.taken_by(size) > space.free => {
                    Obstacle::Room(space.taken_by(size))
                }
                // It would fit by itself, so only a real gain makes another try worth its bytes.
                (StorageFull, Some(space)) => {
                    Obstacle::Room(space.free + size.max(space.reserve()))
                }
                (PermissionDenied | ReadOnlyFilesystem, _) => {
                    Obstacle::Permissions(Permissions::of(&dest.root, &path))
                }
                _ => continue,
            };
            if self.by_path.len() >= MAX_OBSTACLES && !self.by_path.contains_key(&path) {
                self.by_path.pop_first();
            }
            self.by_path.insert(path, obstacle);
            self.folder.clone_from(&dest.folder);
            self.next_look.get_or_insert_with(|| Instant::now() + LOOK_INTERVAL);
        }
    }

    /// Whether `path` has run out of room, and too little has been freed since.
    pub fn lacks_room(&self, path: &RelPath, size: u64, space: &Space) -> bool {
        matches!(self.by_path.get(path), Some(Obstacle::Room(needed)) if space.free < size.min(*needed))
    }

    fn has_any_gone(&self, root: &Root) -> bool {
        self.by_path.iter().any(|(path, obstacle)| match obstacle {
            Obstacle::Room(needed) => {
                space_at(root, path).is_some_and(|space| space.free >= *needed)
            }
            Obstacle::Permissions(before) => Permissions::of(root, path) != *before,
        })
    }
}

impl Receiver<'_> {
    /// Resolves when a path that was refused may now be taken.
    pub async fn obstacle_gone(&self) {
        loop {
            let next_look = self.obstacles.lock().next_look;
            let Some(next_look) = next_look else { return std::future::pending().await };
            tokio::time::sleep_until(next_look).await;
            let mut obstacles = self.obstacles.lock();
            obstacles.next_look = Some(Instant::now() + LOOK_INTERVAL);
            if matches!(self.base.open(&obstacles.folder), Ok(Ok(root)) if obstacles.has_any_gone(&root))
            {
                *obstacles = Obstacles::default();
                return;
            }
        }
    }

    /// Idles until a one-way sender speaks or `leave` resolves, and tells it of obstacles that go.
    pub fn wait_for_pass(
        &self,
        link: &mut Link,
        leave: impl Future<Output = ()>,
    ) -> Result<Woken<()>> {
        let (mut leave, can_tell) = (std::pin::pin!(leave), link.revision.has(Feature::Refusals));
        loop {
            let woken = link.wait(async {
                tokio::select! {
                    () = self.obstacle_gone(), if can_tell => true,
                    () = &mut leave => false,
                }
            })?;
            match woken {
                Woken::Local(true) => link.send(Idle::Wake)?,
                Woken::Local(false) => return Ok(Woken::Local(())),
                Woken::Peer => return Ok(Woken::Peer),
            }
        }
    }
}
