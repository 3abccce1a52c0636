//! The exchange of a dry run: sketches travel, and contents do not.

use super::{Arrival, FileReceiver, Turns};
use crate::net::Link;
use crate::protocol::Result;
use crate::protocol::states::{Delivery, out_of_turn};

impl FileReceiver<'_, '_> {
    pub(super) fn compare(&mut self, link: &mut Link) -> Result<()> {
        self.settle_equal_files(link)?;
        if !self.wanted.is_empty() {
            self.attempt = 1;
            self.state_needs(link)?;
            self.settle_equal_files(link)?;
        }
        Ok(())
    }

    fn settle_equal_files(&mut self, link: &mut Link) -> Result<()> {
        let mut turns = Turns::default();
        while let Some(arrival) = self.next_arrival(link, &mut turns)? {
            let files = match arrival {
                Arrival::Same(files) => files,
                Arrival::Bundle(head, _) => return Err(out_of_turn(Delivery::Bundle(head))),
            };
            for file in files {
                let new = &self.apply.new[file as usize];
                if let Some((basis, step)) = self.basis(file).zip(self.wanted.remove(&file)) {
                    self.receiver.context.progress.advance(new.size());
                    self.apply.note_used_basis(step as usize, &basis.entry.path);
                    self.apply.settle(step as usize, basis.entry.path != new.path, Ok(()));
                }
            }
        }
        Ok(())
    }
}
