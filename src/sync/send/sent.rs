//! What went out for each file of a pass.

use crate::delta::{Delta, Method};
use crate::tree::Time;

/// A file with this many copies or corrections in its delta has changed throughout. A tuned
/// value: with fewer, a patch from a kept version saves under a kilobyte.
const MANY_COPIES: usize = 16;

/// Where a file has changed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Spread {
    AtTheEnd,
    /// In more places than a sketch could turn into edits.
    Throughout,
    /// So much that little of the old version was found.
    Rewritten,
    Elsewhere,
}

impl Spread {
    pub fn of(delta: &Delta, new_size: u64) -> Self {
        match delta.copies[..] {
            _ if delta.corrections >= MANY_COPIES as u64 => Self::Throughout,
            [only] if only.new == 0 && only.old == 0 => Self::AtTheEnd,
            _ if delta.method == Method::Blocks && delta.copies.len() >= MANY_COPIES => {
                Self::Throughout
            }
            _ if delta.literal_len(new_size) > new_size / 2 => Self::Rewritten,
            _ => Self::Elsewhere,
        }
    }
}

pub struct Sent {
    /// `None` if the receiver had the same contents.
    pub method: Option<(Method, bool)>,
    pub spread: Option<Spread>,
    pub size: u64,
    pub mtime: Time,
    pub hash: Option<[u8; 32]>,
}

/// What was sent, sorted by file. A map would take twice the memory, and there may be millions.
#[derive(Default)]
pub struct SentFiles(Vec<(u32, Sent)>);

impl SentFiles {
    pub fn push(&mut self, file: u32, sent: Sent) {
        self.0.push((file, sent));
    }

    /// Call this after the pushes of each attempt, and before `get`.
    pub fn sort(&mut self) {
        self.0.sort_by_key(|line| line.0);
    }

    /// What went out in the last attempt that had this file.
    pub fn get(&self, file: u32) -> Option<&Sent> {
        let (last, sent) = self.0[..self.0.partition_point(|line| line.0 <= file)].last()?;
        (*last == file).then_some(sent)
    }
}
