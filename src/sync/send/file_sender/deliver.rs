//! The end of an attempt: which files are equal, the bundles of the others, and the commit.

use std::sync::Arc;

use super::FileSender;
use crate::delta::Delta;
use crate::protocol::states::Delivery;
use crate::protocol::{Code, Result};
use crate::store;
use crate::sync::send::bundle_writer::{BundleWriter, PendingFile};
use crate::sync::send::patch_cache::Prepared;
use crate::sync::send::rounds::Stage;
use crate::sync::send::sent::Sent;
use crate::sync::{group_tag, tag, to_gaps};

/// Chosen to bound the size of a message. The files of one message share one tag.
const SAME_FILES_PER_MESSAGE: usize = 1 << 16;

impl FileSender<'_> {
    pub(super) fn deliver(&mut self, prepared: Vec<(u32, Arc<Prepared>)>) -> Result<()> {
        let (sender, listing, seed) = (self.sender, self.listing, self.seed);
        let mut pending: Vec<(u32, Option<Box<PendingFile>>)> =
            self.whole.drain(..).map(|file| (file, None)).collect();
        let (mut same, mut unreadable) = (Vec::new(), Vec::new());
        for (file, prepared) in prepared {
            sender.context.progress.expect(listing[file as usize].size());
            match prepared.is_same_as(&listing[file as usize]) {
                true => same.push((file, prepared.hash)),
                false => pending.push((file, Some(Box::new(PendingFile::Prepared(prepared))))),
            }
        }
        for (file, state) in std::mem::take(&mut self.file_states) {
            match state.stage {
                Stage::Ready(delta) => {
                    pending.push((file, Some(Box::new(PendingFile::Fresh(delta, state.frozen)))))
                }
                Stage::Same(hash) => same.push((file, hash)),
                Stage::Unreadable(error) => unreadable.push((file, error)),
                _ => {}
            }
        }
        for group in same.chunks(SAME_FILES_PER_MESSAGE) {
            let hash = group_tag(
                &seed,
                group.iter().map(|(file, hash)| tag(&seed, &listing[*file as usize].path, hash)),
            );
            self.link
                .send(Delivery::Same(to_gaps(group.iter().map(|same| same.0)).collect(), hash))?;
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

        pending.sort_by_key(|pending| pending.0);
        let mut bundle_writer = BundleWriter::new(sender, seed, self.attempt);
        for (file, pending) in pending {
            let pending =
                pending.map_or(PendingFile::Fresh(Delta::whole(false), None), |pending| *pending);
            let has_copies =
                matches!(&pending, PendingFile::Fresh(delta, _) if !delta.copies.is_empty());
            match bundle_writer.add_file(
                self.link,
                file,
                &listing[file as usize],
                pending,
                self.arrived.remove(&file),
            )? {
                Ok(sent) => {
                    self.built.extend(has_copies.then_some(file));
                    self.note_sent(file, sent);
                }
                Err(error) => match Stage::after_error(error) {
                    Stage::Unreadable(error) => unreadable.push((file, error)),
                    _ => continue,
                },
            }
        }
        bundle_writer.finish(self.link)?;
        self.passed.sent.sort();
        for (file, error) in unreadable {
            let shown = sender.sources.show(&listing[file as usize].path);
            self.passed.report.stats.trouble(match store::is_absence(&error) {
                true => Code::Vanished.because(format_args!("{shown} vanished before it was sent")),
                false => Code::Partial.of(format_args!("cannot read {shown}"), &error),
            });
            self.link.send(Delivery::Skip(file))?;
        }
        self.link.send(Delivery::Commit)
    }

    fn note_sent(&mut self, file: u32, sent: Sent) {
        if self.sender.options.itemise || self.sender.memory.is_some() {
            self.passed.sent.push(file, sent);
        }
    }
}
