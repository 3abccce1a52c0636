//! What went out for each file of a pass.

use crate::delta::Method;
use crate::tree::Time;

pub struct Sent {
    /// `None` if the receiver had the same contents.
    pub method: Option<(Method, bool)>,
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
