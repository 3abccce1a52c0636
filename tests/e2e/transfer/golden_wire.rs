//! Each message of protocol version 1 must keep its meaning.

use std::collections::HashSet;
use std::fs;

use edsync::delta::{Coding, Signature};
use edsync::protocol::listing::{ListWriter, path_messages};
use edsync::protocol::reconcile::{ItemSet, Probe, Responder};
use edsync::protocol::report::{Differences, How, Item, Stats};
use edsync::protocol::{
    Code, Extent, Guard, Hello, Job, Message, Need, Options, Outcome, Restate, Sketching, frame,
};
use edsync::sketch::Seed;
use edsync::tree::RelativeName;
use edsync::tree::moves::FolderItems;
use edsync::tree::{Attrs, Digest, Extra, Id, Kind, Ownership, Time};

use super::golden::golden;
use super::peer::{PARTIAL, begin, entries, entry, file, offer, path};

/// Those whose types are private to the crate are given by their fields.
fn from_fields(kind: u8, fields: impl serde::Serialize) -> Message {
    postcard::from_bytes(&postcard::to_extend(&fields, vec![kind]).unwrap()).unwrap()
}

fn hello(job: Job, sketching: Sketching, guard: Guard) -> Message {
    Message::Hello(Box::new(Hello {
        job,
        options: Options { sketching, guard, ..Options::default() },
    }))
}

fn other_messages() -> Vec<Message> {
    let bytes = |text: &str| text.as_bytes().to_vec().into();
    let owner = Some(Id { number: 7, name: Some("seven".into()) });
    let xattrs = vec![(bytes("user.a"), bytes("b"))];
    let extra = Some(Extra { owner, group: Some(Id { number: 8, name: None }), xattrs }.into());
    let attrs = Attrs { mode: 0o4751, mtime: Time { seconds: 5, nanos: 6 }, extra };
    let mut writer = ListWriter::new(Ownership::Both);
    let kinds = [
        Kind::File { size: 1, hash: Some([2; 32].into()) },
        Kind::Special { format: 0o020_000, device: 3 },
        Kind::HardLink { leader: path("a").into(), size: 4 },
    ];
    let keyed = kinds.map(|kind| writer.entry(&entry("b", kind), Some([1, 2, 3, 4, 5])));
    let differences = Differences::between(&file("a", 1), Some(&file("a", 2)));
    let item = |how| Item {
        path: path("a"),
        type_letter: 'f',
        how,
        large: true,
        differences,
        outgoing: false,
        basis: None,
    };
    let problems = vec![Code::Partial.because("why")];
    let stats = Stats { created: 1, updated: 2, deleted: 3, file_bytes: 4, troubled: 5, problems };
    let mut messages = vec![
        hello(Job::Push { dest: bytes("data") }, Sketching::Rounds, Guard::FirstContact),
        hello(Job::Sync { folder: bytes("data"), watch: None }, Sketching::Off, Guard::Confirmed),
        hello(
            Job::Sketch { path: bytes("data/a"), seed: [6; 32].into(), k: 7 },
            Sketching::TwoSided { k: 8 },
            Guard::ImpliedSource,
        ),
        Message::Equal,
        Message::Differs { ownership: Ownership::Neither, reply: None },
        Message::Entries(keyed.into()),
        Message::Stale(vec![[5, 4, 3, 2, 1]]),
        Message::Attrs(vec![writer.attrs(&attrs)]),
        path_messages([&path("a/b"), &path("a/c")]).next().unwrap(),
        offer(Extent::Complete),
        offer(Extent::Relative),
        Message::Unclear,
        from_fields(17, vec![(1u32, None), (2, Some((3u8, 12u8, vec![5u64, 0], vec![6u32, 7])))]),
        Message::Over,
        Message::Skip(9),
        from_fields(
            22,
            (
                vec![(1i32, 2u64, 3u8, 1u32)],
                vec![4u32],
                vec![-1i64],
                vec![6u64],
                vec![(1u8, [7u8; 16])],
                4u32,
            ),
        ),
        Message::Changed(vec![(1, differences, true)]),
        Message::Failed(vec![1, 2]),
        Message::Items([How::Renamed, How::Metadata, How::Deleted].map(item).into()),
        Message::Done(stats),
        Message::Wake,
        Message::Yield,
        Message::List,
    ];
    // Each option alone, so that two cannot trade places.
    let setters: [fn(&mut Options); 26] = [
        |o| o.remember = true,
        |o| o.rules.push(true, b"*.csv"),
        |o| o.delete = true,
        |o| o.delete_excluded = true,
        |o| o.allow_empty = true,
        |o| o.max_delete = Some(1),
        |o| o.backup_dir = Some(b"kept".to_vec().into()),
        |o| o.dry_run = true,
        |o| o.checksum = true,
        |o| o.update = true,
        |o| o.owner = true,
        |o| o.group = true,
        |o| o.numeric_ids = true,
        |o| o.specials = true,
        |o| o.copy_links = true,
        |o| o.hard_links = true,
        |o| o.xattrs = true,
        |o| o.acls = true,
        |o| o.sparse = true,
        |o| o.one_file_system = true,
        |o| o.relative = true,
        |o| o.listed = true,
        |o| o.mkpath = true,
        |o| o.two_way = true,
        |o| o.bwlimit = Some(2),
        |o| o.timeout = Some(3),
    ];
    messages.extend(setters.map(|set| {
        let mut options = Options::default();
        set(&mut options);
        Message::Hello(Box::new(Hello { job: Job::Push { dest: bytes("") }, options }))
    }));
    messages
}

#[test]
fn wire_messages() {
    let seed = Seed::from([5; 32]);
    let link = Kind::Symlink(Box::new(b"target".to_vec().into()));
    let listing: Vec<_> = [entry("d", Kind::Folder), entry("d/0", link)]
        .into_iter()
        .chain((1..10).map(|n| file(&format!("d/{n}"), n)))
        .collect();
    let probe = Probe {
        estimates: vec![ItemSet::Entries, ItemSet::Shapes, ItemSet::Folders],
        ..Probe::first()
    };
    let options = Options {
        sketching: Sketching::OneSided { k: 9 },
        delete: true,
        itemise: true,
        ..Options::default()
    };
    let messages = vec![
        Message::Hello(Box::new(Hello {
            job: Job::Pull { sources: vec![b"data/".to_vec().into()], watch: Some(300) },
            options,
        })),
        Message::Abort(Code::Timeout.because("why")),
        begin("d"),
        Message::Survey { digest: Digest::of(&listing, &seed), count: 11 },
        Message::Reply(
            Responder::new(&listing, seed, Ownership::Both).answer(&probe, &[]).unwrap(),
        ),
        Message::Probe(probe),
        entries(&listing),
        offer(PARTIAL),
        Message::Needs {
            needs: vec![(1, Need::Whole), (1, Need::Sketch), (2, Need::Check), (1, Need::Confirm)],
            checks: vec![[1, 2, 3]],
        },
        Message::Arrived { file: 1, len: 2, hash: [3; 8] },
        Message::Buckets(vec![(1, 2)]),
        Message::Same { files: vec![1, 2], hash: [3; 16] },
        Message::Restate(Restate {
            file: 1,
            size: 2,
            mtime: Time { seconds: -3, nanos: 4 },
            packed_len: Some(5),
        }),
        Message::Commit,
        Message::Outcome(Outcome {
            ownership: Ownership::Group,
            stats: Stats { deleted: 1, ..Stats::default() },
            in_step: true,
        }),
        Message::SetAside(vec![(path("a"), path("b"))]),
        Message::Fetch,
    ];
    let messages = [messages, other_messages()].concat();
    let kinds = HashSet::<_>::from_iter(messages.iter().map(std::mem::discriminant));
    assert_eq!(kinds.len(), 34, "one of each kind that version 1 has");
    assert_pinned("messages-1.bin", messages);
}

#[test]
fn messages_about_bases_and_coders() {
    let names = vec![(3, RelativeName::of(&path("v1/a"), &path("v22/a")))];
    let signature = Signature::of(&crate::support::noise(300_000, 1)).unwrap();
    let listing = |top: &str| {
        [entry(top, Kind::Folder)]
            .into_iter()
            .chain((0..9).map(move |n| file(&format!("{top}/{n}"), n)))
            .collect::<Vec<_>>()
    };
    let (seed, both) = (Seed::from([5; 32]), [listing("a"), listing("b")].concat());
    let (before, after) = (FolderItems::of(&listing("a"), &seed), FolderItems::of(&both, &seed));
    let difference =
        after.items().into_iter().filter(|item| !before.items().contains(item)).collect();
    let copies = after.copies(&difference, &[], &both);
    assert_eq!(copies.len(), 1);
    let coding = Coding {
        primers: vec![(1, 2)],
        carried: 3,
        corrected: vec![4],
        corrections_len: 5,
        primed: Some(6),
    };
    let messages = vec![
        Message::Copies(copies),
        Message::Bases(names.clone()),
        Message::Twins(names),
        Message::Spares(7),
        Message::Signatures(vec![(1, signature)]),
        Message::Rebased(vec![1, 2]),
        Message::Coded(Default::default(), coding),
        Message::Time,
        Message::Timed(300),
    ];
    assert_pinned("messages-2.bin", messages);
}

fn assert_pinned(name: &str, messages: Vec<Message>) {
    let bytes = fs::read(golden(name, || {
        let mut bytes = Vec::new();
        messages.iter().for_each(|message| frame::encode(message, &mut bytes).unwrap());
        bytes
    }));
    let mut bytes = &bytes.unwrap()[..];
    for message in messages {
        let read = |buffer: &mut [u8]| {
            std::io::Read::read_exact(&mut bytes, buffer)
                .map_err(|error| Code::Network.because(error))
        };
        assert_eq!(frame::decode(read).unwrap(), message);
    }
}
