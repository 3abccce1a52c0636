//! Tracks what kept paths from being written, so that the sender can be told when it has gone.
//!
//! Polling for that sends no bytes, so the receiver polls often and the sender can wait long.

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

/// How often obstacles are polled. Chosen to feel immediate to someone who has just made room.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// The most obstacles that are tracked. Other paths wait for the sender's retry. Chosen: each poll
/// takes a few system calls per obstacle.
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
    next_poll: Option<Instant>,
}

fn space_at(root: &Root, path: &RelPath) -> Option<Space> {
    Space::of(root.place(path).ok()?.folder)
}

impl Obstacles {
    /// Records the refusals of a pass that has ended.
    pub fn note(&mut self, dest: &Destination, mut refusals: Vec<Refusal>, are_sparse: bool) {
        use io::ErrorKind::*;
        // The smallest file is the first to fit.
        refusals.sort_by_key(|refusal| refusal.1);
        for (path, size, kind) in refusals.into_iter().take(MAX_OBSTACLES) {
            let obstacle = match (kind, space_at(&dest.root, &path)) {
                // The space that a sparse file needs is unknown, so it is tried whenever the free
                // space has doubled.
                (StorageFull, Some(space)) if are_sparse => {
                    Obstacle::Room(space.free + space.free.max(space.reserve()))
                }
                (StorageFull, Some(space)) if space.taken_by(size) > space.free => {
                    Obstacle::Room(space.taken_by(size))
                }
                // The file would fit by itself, so another try is worth its bytes only once more
                // space is free.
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
            self.next_poll.get_or_insert_with(|| Instant::now() + POLL_INTERVAL);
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
            let next_poll = self.obstacles.lock().next_poll;
            let Some(next_poll) = next_poll else { return std::future::pending().await };
            tokio::time::sleep_until(next_poll).await;
            let mut obstacles = self.obstacles.lock();
            obstacles.next_poll = Some(Instant::now() + POLL_INTERVAL);
            if matches!(self.base.open(&obstacles.folder), Ok(Ok(root)) if obstacles.has_any_gone(&root))
            {
                *obstacles = Obstacles::default();
                return;
            }
        }
    }

    /// Waits until a one-way sender sends something or `leave` resolves. Meanwhile it wakes the
    /// sender whenever an obstacle has gone.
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
