//! The end of an attempt: which files are equal, the bundles of the others, and the commit.

use std::sync::Arc;

use super::Contents;
use crate::delta::Delta;
use crate::protocol::{Code, Message, Result};
use crate::store;
use crate::sync::send::rounds::Stage;
use crate::sync::send::sent::Sent;
use crate::sync::send::ship::{Cargo, Shipper};
use crate::sync::send::workshop::Prepared;
use crate::sync::{group_tag, tag, to_gaps};

impl Contents<'_> {
    pub(super) fn deliver(&mut self, prepared: Vec<(u32, Arc<Prepared>)>) -> Result<()> {
        let (sender, listing, seed) = (self.sender, self.listing, self.seed);
        let mut cargo: Vec<(u32, Option<Box<Cargo>>)> =
            self.whole.drain(..).map(|file| (file, None)).collect();
        let (mut same, mut unreadable) = (Vec::new(), Vec::new());
        for (file, prepared) in prepared {
            sender.context.progress.expect(listing[file as usize].size());
            match prepared.is_same_as(&listing[file as usize]) {
                true => same.push((file, prepared.hash)),
                false => cargo.push((file, Some(Box::new(Cargo::Prepared(prepared))))),
            }
        }
        for (file, work) in std::mem::take(&mut self.works) {
            match work.stage {
                Stage::Ready(delta) => {
                    cargo.push((file, Some(Box::new(Cargo::Fresh(delta, work.frozen)))))
                }
                Stage::Same(hash) => same.push((file, hash)),
                Stage::Unreadable(error) => unreadable.push((file, error)),
                _ => {}
            }
        }
        for group in same.chunks(1 << 16) {
            let hash = group_tag(
                &seed,
                group.iter().map(|(file, hash)| tag(&seed, &listing[*file as usize].path, hash)),
            );
            self.link.send(&Message::Same {
                files: to_gaps(group.iter().map(|same| same.0)).collect(),
                hash,
            })?;
        }
        for (file, hash) in same {
            let entry = &listing[file as usize];
            sender.context.progress.advance(entry.size());
            self.note_sent(
                file,
                Sent {
                    method: None,
                    size: entry.size(),
                    mtime: entry.attrs.mtime,
                    hash: Some(hash),
                },
            );
        }

        cargo.sort_by_key(|cargo| cargo.0);
        let mut shipper = Shipper::new(sender, seed, self.attempt);
        for (file, cargo) in cargo {
            let cargo = cargo.map_or(Cargo::Fresh(Delta::whole(false), None), |cargo| *cargo);
            match shipper.ship(
                self.link,
                file,
                &listing[file as usize],
                cargo,
                self.arrived.remove(&file),
            )? {
                Ok(sent) => self.note_sent(file, sent),
                Err(error) => match Stage::after_error(error) {
                    Stage::Unreadable(error) => unreadable.push((file, error)),
                    _ => continue,
                },
            }
        }
        shipper.finish(self.link)?;
        self.passed.sent.sort();
        for (file, error) in unreadable {
            let shown = sender.sources.show(&listing[file as usize].path);
            self.passed.report.tally.trouble(match store::is_absence(&error) {
                true => Code::Vanished.because(format_args!("{shown} vanished before it was sent")),
                false => Code::Partial.of(format_args!("cannot read {shown}"), &error),
            });
            self.link.send(&Message::Skip(file))?;
        }
        self.link.send(&Message::Commit)
    }

    fn note_sent(&mut self, file: u32, sent: Sent) {
        if self.sender.options.itemise || self.sender.memory.is_some() {
            self.passed.sent.push(file, sent);
        }
    }
}
