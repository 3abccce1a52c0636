//! What was stored in format version 1 must keep its meaning. These files never change;
//! a new version gets new ones. `EDSYNC_BLESS=1` writes those that are missing.

use std::fs;
use std::path::{Path, PathBuf};

use super::*;

pub fn golden(name: &str, make: impl FnOnce() -> Vec<u8>) -> PathBuf {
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

/// Every key and every way to write a value.
#[test]
fn the_configuration() {
    let lab = Lab::new();
    lab.write("client/config.toml", fs::read(golden("config-1.toml", Vec::new)).unwrap());
    lab.write("client/rules", "*.bak\n");
    let checked = Ran::of(lab.command("client", crate::support::EDSYNCD).arg("--check")).ok();
    assert!(checked.stdout.contains("(peers: 2, shares: 1, mirrors: 3)"), "{checked:?}");
    assert_eq!(
        lab.run("share list").ok().stdout,
        "data  /srv/data  read: office  write: buoy,office\n"
    );
    assert!(lab.run("peer list").ok().stdout.ends_with("1111  [::1]:7873\n"));
}
