use super::*;
use crate::protocol::Revision;
use crate::protocol::listing::Lists;
use crate::protocol::states::{ExchangeState, ListPart};
use crate::protocol::{Extent, Message, frame};
use crate::sketch::Seed;
use crate::tree::{Digest, Entry, Ownership};

fn tree(change: impl Fn(usize, &mut Entry)) -> Vec<Entry> {
    let folders = (0..40).map(|folder| format!("d{folder}/"));
    let files = (0..8000).map(|file| format!("d{}/file-{file}", file / 200));
    let mut listing: Vec<_> = folders.chain(files).map(|path| Entry::example(&path, 1)).collect();
    listing.iter_mut().enumerate().for_each(|(at, entry)| change(at, entry));
    listing.sort_by(|a, b| a.path.cmp(&b.path));
    listing
}

/// Reconciles `old` with `new`, and returns the bytes that it took.
fn reconcile(old: &[Entry], new: &[Entry]) -> usize {
    let (seed, ownership, mut wire) = (Seed::from([3; 32]), Ownership::Both, Vec::new());
    let mut responder = Responder::new(old, seed, ownership);
    let (mut initiator, mut probe) =
        (Initiator::new(new, seed, ownership, Revision::LATEST), Probe::first());
    let mut copies = Vec::new();
    let description = loop {
        let reply = responder.answer(&probe, &copies).unwrap();
        frame::encode(&Message::Reply(reply.clone()), &mut wire).unwrap();
        match initiator.next(reply).unwrap() {
            NextMessage::Ask(next, folders) => (probe, copies) = (next, folders),
            NextMessage::Describe(description) => break description,
        }
    };
    let mut lists = Lists::new(ownership, usize::MAX);
    for message in description.messages(new, ownership) {
        frame::encode(&message, &mut wire).unwrap();
        assert_eq!(lists.take(ListPart::from_message(message).unwrap()), Ok(()));
    }
    let rebuilt = match description.extent() {
        Extent::Relative => responder.rebuild(lists, &Digest::of(new, &seed)).unwrap(),
        _ => lists.entries,
    };
    assert_eq!(Digest::of(&rebuilt, &seed), Digest::of(new, &seed));
    wire.len()
}

#[test]
fn bytes_follow_the_changes() {
    let old = tree(|_, _| {});
    let edited = tree(|at, entry| entry.attrs.mode = u16::from(at % 800 == 77));
    assert!(reconcile(&old, &edited) < 1200);

    let touched = tree(|_, entry| entry.attrs.mtime.seconds = 5);
    assert!(reconcile(&old, &touched) < 1200);

    let renamed = tree(|_, entry| {
        if let Some(rest) = entry.path.strip(&Entry::example("d7/", 0).path) {
            entry.path = Entry::example("elsewhere/", 0).path.join(rest);
        }
    });
    assert!(reconcile(&old, &renamed) < 1200);
    assert!(reconcile(&[], &old) < 14 * old.len());
}

/// The entries then differ in too many places to list cheaply, yet in so few that an estimate can
/// make it seem worth it.
#[test]
fn a_move_beside_some_changed_times_costs_little() {
    let old = tree(|_, _| {});
    for touched_one_in in [15, 20, 25, 30, 40] {
        let new = tree(|at, entry| {
            entry.attrs.mtime.seconds += i64::from(at % touched_one_in == 0);
            if let Some(rest) = entry.path.strip(&Entry::example("d7/", 0).path) {
                entry.path = Entry::example("elsewhere/", 0).path.join(rest);
            }
        });
        let bytes = reconcile(&old, &new);
        assert!(bytes < 2500, "{bytes} bytes if one in {touched_one_in} was touched");
    }
}
