//! What was stored or spoken by format version 1 must keep its meaning. These files never change;
//! a new version gets new ones. `EDSYNC_BLESS=1` writes those that are missing.

use std::fs;
use std::path::{Path, PathBuf};

use edsync::protocol::report::Tally;
use edsync::protocol::survey::{Probe, Set, Surveyed};
use edsync::protocol::{
    Code, Hello, Job, Message, Need, Options, Outcome, Restate, Sketching, frame,
};
use edsync::sketch::Seed;
use edsync::tree::{Digest, Kind, Ownership, Time};

use super::peer::{PARTIAL, begin, entries, entry, file, offer, path};
use super::*;

fn golden(name: &str, make: impl FnOnce() -> Vec<u8>) -> PathBuf {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden").join(name);
    if !path.exists() && std::env::var_os("EDSYNC_BLESS").is_some() {
        fs::write(&path, make()).unwrap();
    }
    path
}

fn versions() -> Lab {
    let (lab, old) = (Lab::new(), noise(30_000, 1));
    lab.write("new", [&scattered(&old, 3)[..], &b"and a tail, ".repeat(3)].concat());
    lab.write("old", old);
    lab
}

#[test]
fn sketches_and_patches() {
    let lab = versions();
    for k in [3, 40] {
        lab.run(&format!("sketch old -k {k} --seed {} -o sketch", "5".repeat(64))).ok();
        assert_eq!(
            fs::read(golden(&format!("one-sided-1-k{k}.sketch"), || lab.read("sketch"))).unwrap(),
            lab.read("sketch")
        );
    }
    lab.run("delta sketch new -o patch").ok();
    lab.run(&format!("patch old {:?} -o out", golden("edits-1.patch", || lab.read("patch")))).ok();
    assert_eq!(lab.read("out"), lab.read("new"));
}

#[test]
fn the_key() {
    let lab = Lab::new();
    lab.id("client");
    let key = golden("key-1", || {
        format!(
            "edsync-private-key-1 {}\n",
            "9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60"
        )
        .into()
    });
    lab.write("client/key", fs::read(key).unwrap());
    // The first test vector of RFC 8032.
    assert_eq!(
        lab.id("client"),
        "ed25519-d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a"
    );
}

#[test]
fn the_index() {
    let lab = versions();
    let index = golden("index-1.sqlite", || {
        lab.run_on("first", "push --remember old copy").ok();
        lab.read("first/state/index-1.sqlite")
    });
    lab.write("client/state/index-1.sqlite", fs::read(&index).unwrap());
    let sketches = |path: &Path| -> Vec<Vec<u8>> {
        let index = rusqlite::Connection::open(path).unwrap();
        let mut query = index.prepare("SELECT bytes FROM sketch").unwrap();
        query.query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
    };
    let stored = sketches(&lab.path("client/state/index-1.sqlite"));
    // The stored sketch is found by the file's hash, and no new one is made.
    assert_eq!(lab.run("push --remember old copy").ok().stderr, "");
    assert_eq!(sketches(&lab.path("client/state/index-1.sqlite")), stored);
    lab.write("old", lab.read("new"));
    let ran = lab.run("push --remember --json old copy").ok();
    assert_eq!((only_file(&ran).0, round_trips(&ran)), ("edits".into(), 1));
}

#[test]
fn wire_messages() {
    let seed = Seed::from([5; 32]);
    let link = Kind::Symlink(Box::new(b"target".to_vec().into()));
    let listing: Vec<_> = [entry("d", Kind::Folder), entry("d/0", link)]
        .into_iter()
        .chain((1..10).map(|n| file(&format!("d/{n}"), n)))
        .collect();
    let probe =
        Probe { estimates: vec![Set::Entries, Set::Shapes, Set::Folders], ..Probe::first() };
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
        Message::Findings(Surveyed::new(&listing, seed, Ownership::Both).answer(&probe).unwrap()),
        Message::Probe(probe),
        entries(&listing),
        offer(PARTIAL),
        Message::Needs {
            needs: vec![(1, Need::Whole), (1, Need::Sketch), (2, Need::Check), (1, Need::Confirm)],
            checks: vec![[1, 2, 3]],
        },
        Message::Arrived { file: 1, len: 2, hash: [3; 8] },
        Message::Buckets { file: 1, len: 2 },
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
            tally: Tally { deleted: 1, ..Tally::default() },
            in_step: true,
        }),
        Message::SetAside(vec![(path("a"), path("b"))]),
        Message::Fetch,
    ];
    let bytes = fs::read(golden("messages-1.bin", || {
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
