//! An input is a series of frames. Each message goes to the pure code that takes it in.

use std::io::Read;

use crate::delta::bundle::Part;
use crate::protocol::listing::Lists;
use crate::protocol::report::Tally;
use crate::protocol::survey::{Next, Probe, Surveyed, Surveyor};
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
    let (mut survey, mut probe) = (Vec::new(), Probe::first());
    let mut surveyed = Surveyed::new(&old, seed, OWNERSHIP);
    let mut surveyor = Surveyor::new(&new, seed, OWNERSHIP);
    let description = loop {
        let findings = surveyed.answer(&probe).unwrap();
        put_message(&Message::Probe(probe), &mut survey);
        put_message(&Message::Findings(findings.clone()), &mut survey);
        match surveyor.next(findings).unwrap() {
            Next::Ask(next) => probe = next,
            Next::Describe(description) => break description,
        }
    };
    description.messages(&new, OWNERSHIP).for_each(|message| put_message(&message, &mut survey));

    let mut golden = &include_bytes!("../../tests/golden/messages-1.bin")[..];
    let mut examples = vec![survey];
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
    let mut surveyed = Surveyed::new(&old, seed, OWNERSHIP);
    let mut surveyor = Surveyor::new(&new, seed, OWNERSHIP);
    let mut lists = Lists::new(OWNERSHIP, 64 << 20);
    while !input.is_empty() {
        let Ok(message) = take_message(&mut input) else { return false };
        let mut again = Vec::new();
        put_message(&message, &mut again);
        assert_eq!(take_message(&mut &again[..]).as_ref(), Ok(&message));
        match lists.take(message) {
            Err(_) => return false,
            Ok(Some(Message::Probe(probe))) => drop(surveyed.answer(&probe)),
            Ok(Some(Message::Findings(findings))) => drop(surveyor.next(findings)),
            Ok(Some(Message::Hello(hello))) => drop(hello.options.rules.compile()),
            Ok(Some(Message::Done(tally))) => Tally::default().add(tally),
            Ok(Some(Message::Bundle(head))) => {
                let literals = head.parts().iter().flatten().map(Part::literal_len).sum::<u64>();
                assert!(literals <= crate::delta::bundle::MAX_LITERALS as u64);
            }
            Ok(_) => {}
        }
    }
    if let Some(rebuilt) = surveyed.rebuild(lists, &Digest::of(&new, &seed)) {
        assert!(rebuilt.iter().map(|entry| &entry.path).eq(new.iter().map(|entry| &entry.path)));
    }
    true
}
