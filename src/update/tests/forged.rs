//! Sketches whose checksum and hashes are right, but that no sender would make.

use std::fs;

use crate::sketch::Seed;
use crate::tree::{Attrs, Entry};
use crate::update::encode::Encoder;
use crate::update::format::{FolderUpdate, TimesForm, Update};
use crate::update::section::Section;
use crate::update::{Error, Sketch, attributes, manifest};

const FOLDER: u8 = 0;
const FILE: u8 = 1;
const SYMLINK: u8 = 2;

fn whole(bytes: &[u8]) -> Section {
    Encoder::new(&bytes, &Seed::from([0; 32])).unwrap().whole().unwrap()
}

/// An entry of a manifest. `text` is the name, or for a symlink the name, a zero and the target.
fn entry(kind: u8, closed: u16, size: u64, text: &str) -> Vec<u8> {
    let mut bytes = [&[kind][..], &closed.to_le_bytes(), &size.to_le_bytes(), &[0; 5]].concat();
    bytes.extend(text.bytes());
    bytes.resize((bytes.len() + 1).next_multiple_of(16), 0);
    bytes
}

fn folder_of(manifest: &[u8], contents: &[u8]) -> Update {
    let entries = manifest::decode(manifest).unwrap_or_else(|_| vec![Entry::example("/", 0)]);
    let attrs = vec![Attrs { mode: 0o700, ..Attrs::default() }; entries.len()];
    let folder = FolderUpdate {
        max_removals: u64::MAX,
        samples: Vec::new(),
        known_copies: Vec::new(),
        manifest: whole(manifest),
        modes: whole(&attributes::encode_modes(&entries, &attrs)),
        times_form: TimesForm::Rows,
        times: whole(&attributes::encode_times(TimesForm::Rows, &attrs)),
    };
    let (seed, contents) = ([0; 32].into(), whole(contents));
    Update { seed, k: None, is_general: false, contents, folder: Some(folder) }
}

/// Applies `update` to an empty folder, and returns how many paths that and its parent then hold.
fn apply(update: &Update) -> Result<usize, Error> {
    let (scratch, mut bytes) = (tempfile::tempdir().unwrap(), Vec::new());
    let copy = scratch.path().join("copy");
    fs::create_dir(&copy).unwrap();
    update.write(&mut bytes).unwrap();
    let patched = Sketch::read(&mut &bytes[..]).and_then(|sketch| sketch.patch_folder(&copy));
    assert_eq!(scratch.path().read_dir().unwrap().count(), 1);
    let count = copy.read_dir().unwrap().count();
    assert!(patched.is_ok() || count == 0);
    patched.map(|_| count)
}

#[track_caller]
fn assert_refused(update: &Update, cause: &str) {
    let message = apply(update).unwrap_err().to_string();
    assert!(message.contains(cause), "{message}");
}

#[test]
fn a_manifest_cannot_reach_outside_the_folder() {
    let file = |closed, name| entry(FILE, closed, 1, name);
    let link = entry(SYMLINK, 0, 2, "link\0..");
    let cases = [
        (file(0, ".."), "not a plain path"),
        (file(0, "../outside"), "slash"),
        (file(0, "/outside"), "slash"),
        (file(0, ""), "empty"),
        (file(1, "outside"), "leaves the folder"),
        (file(0, ".edsync-0123456789abcdef.tmp"), "temporary"),
        ([link.clone(), entry(FOLDER, 0, 0, "link"), file(0, "x")].concat(), "twice"),
        ([file(0, "b"), file(0, "a")].concat(), "out of order"),
        (entry(SYMLINK, 0, u64::MAX, "link"), "cannot be read"),
        (entry(9, 0, 0, "device"), "cannot be read"),
    ];
    for (manifest, cause) in cases {
        assert_refused(&folder_of(&manifest, b"x"), cause);
    }
    // What follows a symlink lies beside it, and never beneath it.
    assert_eq!(apply(&folder_of(&[link, file(0, "x")].concat(), b"x")).unwrap(), 2);
}

#[test]
fn huge_sizes_and_counts_are_refused_before_any_work() {
    let deep = entry(FOLDER, 0, 0, &"d".repeat(255)).repeat(255);
    let wide = (0..5000).flat_map(|number| entry(FILE, 0, 0, &format!("{number:04}")));
    assert_refused(&folder_of(&[deep.clone(), wide.collect()].concat(), b""), "limit");
    assert_refused(&folder_of(&deep.repeat(2), b""), "too long");
    assert_refused(&folder_of(&entry(FILE, 0, u64::MAX, "a"), b""), "limit");
    assert_refused(&folder_of(&entry(FILE, 0, 1 << 50, "a"), b"x"), "do not fit");

    type Forgery = fn(&mut Update);
    let forgeries: [(Forgery, &str); 7] = [
        (|update| update.k = Some(u32::MAX), "above the limit"),
        (|update| update.contents.runs = vec![u64::MAX, 2], "impossible size"),
        (|update| update.contents.runs = vec![0, 1 << 40], "more bytes than it can hold"),
        (|update| update.contents.runs = vec![1, 0], "buckets do not fit"),
        (|update| update.contents.runs = vec![0; 2 << 20], "runs"),
        (|update| update.contents.frame = whole(&vec![0; 8 << 20]).frame, "stated size"),
        (|update| update.contents.frame = whole(b"y").frame, "hash"),
    ];
    for (forge, cause) in forgeries {
        let mut update = folder_of(&entry(FILE, 0, 1, "a"), b"x");
        forge(&mut update);
        assert_refused(&update, cause);
    }
    assert_refused(&folder_of(&vec![0; manifest::MAX_BYTES as usize + 16], b""), "limit");
}
