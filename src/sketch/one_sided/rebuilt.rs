//! Old as the decoder knows it: pieces of new, and the leaves that were recovered.

use std::io;

use super::tree::{Block, BlockTree};
use crate::edit::{Match, ReadAt};

pub struct Rebuilt<'a> {
    pub(super) tree: &'a BlockTree,
    pub(super) matches: &'a [Match],
    pub(super) new: &'a dyn ReadAt,
    /// The leaves that no match covers, and their bytes one after another.
    pub(super) blocks: &'a [Block],
    pub(super) leaves: &'a [u8],
}

impl ReadAt for Rebuilt<'_> {
    fn size(&self) -> u64 {
        self.tree.size
    }

    fn read_at(&self, mut offset: u64, mut buf: &mut [u8]) -> io::Result<()> {
        let level = self.tree.leaf_level;
        while !buf.is_empty() {
            let next = self.matches.get(self.matches.partition_point(|m| m.old_end() <= offset));
            let len = if let Some(known) = next.filter(|known| known.old <= offset) {
                let len = (known.old_end() - offset).min(buf.len() as u64) as usize;
                self.new.read_at(known.new + (offset - known.old), &mut buf[..len])?;
                len
            } else {
                let found = self.blocks.binary_search_by_key(&(offset >> level), |leaf| leaf.index);
                let number = found.ok().filter(|_| offset < self.size());
                let number = number.ok_or(io::ErrorKind::UnexpectedEof)?;
                let span = self.tree.span(level, offset >> level);
                let len = ((span.end - offset) as usize).min(buf.len());
                let start = (number << level) + (offset - span.start) as usize;
                buf[..len].copy_from_slice(&self.leaves[start..][..len]);
                len
            };
            offset += len as u64;
            buf = &mut buf[len..];
        }
        Ok(())
    }
}
