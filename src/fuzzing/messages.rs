//! An input is a series of frames. Each message goes to the pure code that takes it in.

use std::io::Read;

use crate::delta::bundle::Part;
use crate::protocol::Revision;
use crate::protocol::listing::Lists;
use crate::protocol::reconcile::{Initiator, NextMessage, Probe, Responder};
use crate::protocol::report::Stats;
use crate::protocol::states::{ExchangeState, ListPart};
use crate::protocol::{Code, Message, Result, frame};
use crate::sketch::Seed;
use crate::tree::{Digest, Entry, Kind, Ownership, RelPath};

const OWNERSHIP: Ownership = Ownership::Both;

pub fn take_message(bytes: &mut &[u8]) -> Result<Message> {
    frame::decode(|buffer| bytes.read_exact(buffer).map_err(|error| Code::Network.because(error)))
}

/// A frame that is not compressed, so that a change to one byte is a change to one field.
pub fn put_message(message: &Message, out: &mut Vec<u8>) {
    frame::put(&postcard::to_stdvec(message).unwrap(), false, out);
}

/// Three folders of twelve files, the last with this name.
fn listing(last: &str) -> Vec<Entry> {
    let entry = |path: String, kind| {
        let path = RelPath::new(path.as_bytes()).unwrap();
        Entry { path, kind, attrs: Default::default(), stamp: Default::default() }
    };
    let folder = |(name, number): (&str, u64)| {
        let file = |size| entry(format!("{name}/{number}{size}"), Kind::File { size, hash: None });
        Vec::from_iter([entry(name.into(), Kind::Folder)].into_iter().chain((10..22).map(file)))
    };
    ["a", "b", last].into_iter().zip(0..).flat_map(folder).collect()
}

pub fn examples() -> Vec<Vec<u8>> {
    let (seed, old, new) = (Seed::from([1; 32]), listing("c"), listing("moved"));
    let (mut reconcile, mut probe) = (Vec::new(), Probe::first());
    let mut responder = Responder::new(&old, seed, OWNERSHIP);
    let mut copies = Vec::new();
    let mut initiator = Initiator::new(&new, seed, OWNERSHIP, Revision::LATEST);
    let description = loop {
        let reply = responder.answer(&probe, &copies).unwrap();
        put_message(&Message::Probe(probe), &mut reconcile);
        put_message(&Message::Reply(reply.clone()), &mut reconcile);
        match initiator.next(reply).unwrap() {
            NextMessage::Ask(next, folders) => (probe, copies) = (next, folders),
            NextMessage::Describe(description) => break description,
        }
    };
    description.messages(&new, OWNERSHIP).for_each(|message| put_message(&message, &mut reconcile));

    let mut golden = &include_bytes!("../../tests/golden/messages-1.bin")[..];
    let mut examples = vec![reconcile];
    while let Ok(message) = take_message(&mut golden) {
        let [mut plain, mut usual] = [Vec::new(), Vec::new()];
        put_message(&message, &mut plain);
        frame::encode(&message, &mut usual).unwrap();
        examples.extend([plain, usual]);
    }
    examples.dedup();
    examples
}

pub fn run(mut input: &[u8]) -> bool {
    let (seed, old, new) = (Seed::from([1; 32]), listing("c"), listing("moved"));
    let mut responder = Responder::new(&old, seed, OWNERSHIP);
    let mut copies = Vec::new();
    let mut initiator = Initiator::new(&new, seed, OWNERSHIP, Revision::LATEST);
    let mut lists = Lists::new(OWNERSHIP, 64 << 20);
    while !input.is_empty() {
        let Ok(message) = take_message(&mut input) else { return false };
        let mut again = Vec::new();
        put_message(&message, &mut again);
        assert_eq!(take_message(&mut &again[..]).as_ref(), Ok(&message));
        match message {
            part if ListPart::accepts(&part) => {
                let Ok(()) = ListPart::from_message(part).and_then(|part| lists.take(part)) else {
                    return false;
                };
            }
            Message::Probe(probe) => drop(responder.answer(&probe, &std::mem::take(&mut copies))),
            Message::Copies(folders) => copies = folders,
            Message::Reply(reply) => drop(initiator.next(reply)),
            Message::Hello(hello) => drop(hello.options.rules.compile()),
            Message::Done(stats) => Stats::default().add(stats),
            Message::Bundle(head) => {
                let literals = head.parts().iter().flatten().map(Part::literal_len).sum::<u64>();
                assert!(literals <= crate::delta::bundle::MAX_LITERALS as u64);
            }
            _ => {}
        }
    }
    if let Some(rebuilt) = responder.rebuild(lists, &Digest::of(&new, &seed)) {
        assert!(rebuilt.iter().map(|entry| &entry.path).eq(new.iter().map(|entry| &entry.path)));
    }
    true
}
