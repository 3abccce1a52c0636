//! An input is an update sketch for one fixed file or folder, or the strings that one holds.

use std::fs;
use std::path::Path;
use std::sync::LazyLock;

use super::sketches::with_checksum;
use crate::tree::{self, Attrs, Entry, Kind, Time};
use crate::update::format::{CHECKSUM_BYTES, TimesForm};
use crate::update::{Sketch, Sketcher, attributes, manifest};

/// The folders `old` and `new`. Their files `log` are the two versions of the one file.
static FOLDERS: LazyLock<tempfile::TempDir> = LazyLock::new(|| {
    let folders = tempfile::tempdir().unwrap();
    let (old, new) = super::versions(300);
    let grown = [&new[..], &b"and a longer note, ".repeat(5)].concat();
    for (version, log, notes, name) in [("old", &old, &old, "a"), ("new", &new, &grown, "b")] {
        let folder = folders.path().join(version);
        fs::create_dir_all(folder.join(name)).unwrap();
        fs::write(folder.join("log"), log).unwrap();
        fs::write(folder.join("notes"), notes).unwrap();
        fs::write(folder.join(name).join("moved"), "the same").unwrap();
        std::os::unix::fs::symlink(name, folder.join("link")).unwrap();
    }
    folders
});

pub fn examples() -> Vec<Vec<u8>> {
    let sketcher = Sketcher { seed: [1; 32].into(), skip: None };
    let [old, new] = ["old", "new"].map(|version| FOLDERS.path().join(version));
    let sketches = [
        sketcher.covering(&new.join("log"), &[old.join("log")]),
        sketcher.covering(&new.join("notes"), &[old.join("log")]),
        sketcher.covering(&new, &[&old]),
        sketcher.within(&new, 120),
    ];
    let stored = |sketch: &Sketch| {
        let mut bytes = Vec::new();
        sketch.write(&mut bytes).unwrap();
        bytes
    };
    sketches.into_iter().map(|sketch| stored(&sketch.unwrap())).collect()
}

pub fn run(input: &[u8]) -> bool {
    let stored = with_checksum::<CHECKSUM_BYTES>(input);
    let Ok(sketch) = Sketch::read(&mut &stored[..]) else { return false };
    let old = FOLDERS.path().join("old");
    if sketch.is_of_folder() {
        let Ok(report) = sketch.preview_folder(&old) else { return false };
        let stays_inside = |path: &Path| path.is_relative() && path.iter().all(|name| name != "..");
        assert!(report.created.iter().chain(&report.updated).all(|path| stays_inside(path)));
        return true;
    }
    let mut out = Vec::new();
    let patched = sketch.patch_file(&fs::read(old.join("log")).unwrap(), &mut out).is_ok();
    let hash = blake3::hash(&out);
    assert!(!patched || stored.windows(32).any(|bytes| bytes == hash.as_bytes()));
    patched
}

/// Whether the times are rows, and then the manifest, the modes and the times.
type Strings = (bool, [Vec<u8>; 3]);

fn form(are_rows: bool) -> TimesForm {
    if are_rows { TimesForm::Rows } else { TimesForm::Differences }
}

fn encode(entries: &[Entry], are_rows: bool) -> Strings {
    let attrs = Vec::from_iter(entries.iter().map(|entry| entry.attrs.clone()));
    let times = attributes::encode_times(form(are_rows), &attrs);
    (are_rows, [manifest::encode(entries), attributes::encode_modes(entries, &attrs), times])
}

fn decode((are_rows, [manifest, modes, times]): &Strings) -> Option<Vec<Entry>> {
    let mut entries = manifest::decode(manifest).ok()?;
    attributes::decode_modes(modes, &mut entries).ok()?;
    attributes::decode_times(form(*are_rows), times, &mut entries).ok()?;
    Some(entries)
}

pub fn manifest_examples() -> Vec<Vec<u8>> {
    let file = Kind::File { size: 300, hash: Some([7; 32].into()) };
    let link = Kind::Symlink(Box::new(b"../a name of more than one row".to_vec().into()));
    let kinds = [Kind::Folder, Kind::Folder, file.clone(), link, file];
    let paths = ["", "a", "a/setuid", "a/to", "b"].into_iter().zip(kinds).zip(0..);
    let entries = Vec::from_iter(paths.map(|((path, kind), at)| Entry {
        path: tree::RelPath::new(path.as_bytes()).unwrap(),
        kind,
        attrs: Attrs {
            mode: if path.ends_with("setuid") { 0o4755 } else { 0o750 },
            mtime: Time { seconds: 1 << 30, nanos: 1000 * at },
            extra: None,
        },
        stamp: tree::Stamp::default(),
    }));
    [false, true].map(|are_rows| postcard::to_stdvec(&encode(&entries, are_rows)).unwrap()).into()
}

pub fn manifests(input: &[u8]) -> bool {
    let Ok(strings) = postcard::from_bytes::<Strings>(input) else { return false };
    let Some(entries) = decode(&strings) else { return false };
    assert!(entries.is_sorted_by(|a, b| a.path < b.path));
    for entry in &entries[1..] {
        assert!(tree::RelPath::new(entry.path.bytes()).is_ok() && !entry.path.is_temporary());
        assert!(tree::find(&entries, &entry.path.parent().unwrap()).unwrap().is_folder());
    }
    let again = decode(&encode(&entries, strings.0)).unwrap();
    assert!(entries.iter().zip(&again).all(|(a, b)| a.path == b.path && a.looks_like(b)));
    true
}
