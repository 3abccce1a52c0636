//! What an operator does in a [`Lab`]. The client mirrors `src`, and the server offers `share`.

use std::collections::BTreeMap;
use std::fs::{self, OpenOptions};
use std::io::Write;
use std::path::{Path, PathBuf};

use rustix::process::Signal;
use serde_json::Value;

use crate::support::{EDSYNC, Lab, Process, tree, wait_for};

pub const SEND: &str = "delete = true";
pub const RECEIVE: &str = "mode = 'receive'\ndelete = true";
pub const TWO_WAY: &str = "mode = 'two-way'";
/// The keys of each way that changes can flow, with the folder that they come from and go to.
pub const FLOWS: [(&str, &str, &str); 4] = [
    (SEND, "src", "share"),
    (RECEIVE, "share", "src"),
    (TWO_WAY, "src", "share"),
    (TWO_WAY, "share", "src"),
];

pub trait Site {
    /// Each file holds its own path.
    fn create(&self, paths: &[&str]);
    fn append(&self, path: &str, bytes: impl AsRef<[u8]>);
    fn substitute(&self, path: &str, old: &str, new: &str);
    fn remove(&self, path: &str);
    fn rename(&self, from: &str, to: &str);
    fn text(&self, path: &str) -> String;
    /// The sorted names in a folder.
    fn names(&self, folder: &str) -> Vec<String>;
    /// The sorted contents of the files directly in a folder.
    fn texts(&self, folder: &str) -> Vec<String>;

    /// Gives `machine` a mirror entry, and creates its folder.
    fn add_mirror(&self, machine: &str, folder: &str, to: &str, keys: &str);
    /// Starts the client's daemon with a mirror between `src` and the share.
    fn start_mirror(&self, keys: &str) -> Process;
    /// The server and the client, once their mirror is in sync.
    fn start_pair(&self, keys: &str) -> (Process, Process);
    /// Lets another machine read and write the server's share.
    fn admit(&self, machine: &str, server: &Process);
    fn watch(&self, arguments: &str) -> Process;

    /// The client's mirrors, as `edsync status` has them.
    fn mirrors(&self) -> Vec<Value>;
    fn wire(&self) -> u64;
    /// Returns the status of the client's first mirror.
    fn wait_for_state(&self, state: &str) -> Value;
    fn wait_for_halt(&self, why: &str);
    fn wait_for_same(&self, one: &str, other: &str);
    /// Waits until `src` and `share` are the same, and the client knows it.
    fn settle(&self);
    /// Waits until no byte has crossed for longer than an acknowledgement is put off.
    fn wait_for_quiet(&self);
    /// The bytes on the wire for a change.
    fn cost(&self, change: impl FnOnce()) -> u64;
}

impl Site for Lab {
    fn create(&self, paths: &[&str]) {
        paths.iter().for_each(|path| self.write(path, path));
    }

    fn append(&self, path: &str, bytes: impl AsRef<[u8]>) {
        let mut file = OpenOptions::new().append(true).create(true).open(self.path(path)).unwrap();
        file.write_all(bytes.as_ref()).unwrap();
    }

    fn substitute(&self, path: &str, old: &str, new: &str) {
        let text = self.text(path);
        assert!(text.contains(old), "{old:?} is not in {text}");
        self.write(path, text.replace(old, new));
    }

    fn remove(&self, path: &str) {
        let path = self.path(path);
        if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }.unwrap();
    }

    fn rename(&self, from: &str, to: &str) {
        fs::rename(self.path(from), self.path(to)).unwrap();
    }

    fn text(&self, path: &str) -> String {
        String::from_utf8_lossy(&self.read(path)).into()
    }

    fn names(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(folder)).unwrap();
        let mut names: Vec<String> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    fn texts(&self, folder: &str) -> Vec<String> {
        let paths = self.names(folder).into_iter().map(|name| format!("{folder}/{name}"));
        let mut texts: Vec<String> =
            paths.filter(|path| self.path(path).is_file()).map(|path| self.text(&path)).collect();
        texts.sort();
        texts
    }

    fn add_mirror(&self, machine: &str, folder: &str, to: &str, keys: &str) {
        fs::create_dir_all(self.path(folder)).unwrap();
        let to = Vec::from_iter(to.split(' '));
        self.append(
            &format!("{machine}/config.toml"),
            format!("[[mirror]]\npath = '../{folder}'\nto = {to:?}\n{keys}\n"),
        );
    }

    fn start_mirror(&self, keys: &str) -> Process {
        self.add_mirror("client", "src", "server:data", keys);
        self.start_daemon("client")
    }

    fn start_pair(&self, keys: &str) -> (Process, Process) {
        let pair = (self.serve(), self.start_mirror(keys));
        self.settle();
        pair
    }

    fn admit(&self, machine: &str, server: &Process) {
        let (own, servers) = (self.id(machine), self.id("server"));
        self.run_on(machine, &format!("peer add server {servers} {}", server.address())).ok();
        self.substitute("server/config.toml", "['client'", &format!("['client', '{machine}'"));
        self.append("server/config.toml", format!("[peer.{machine}]\nid = '{own}'\n"));
        reload(server, "reloaded");
    }

    fn watch(&self, arguments: &str) -> Process {
        let mut command = self.command("client", self.program("client", EDSYNC));
        command.arg("watch").args(arguments.split(' '));
        self.spawn(command, "watch.log")
    }

    fn mirrors(&self) -> Vec<Value> {
        // `edsync watch` may not have opened its socket yet.
        wait_for("a control socket", || self.run("status").code == 0);
        self.run("status --json").ok().json()["mirrors"].as_array().unwrap().clone()
    }

    fn wire(&self) -> u64 {
        let bytes = |mirror: &Value| {
            ["sent", "received"].map(|way| mirror["wire_bytes"][way].as_u64().unwrap())
        };
        self.mirrors().iter().flat_map(bytes).sum()
    }

    #[track_caller]
    fn wait_for_state(&self, state: &str) -> Value {
        let mut mirror = Value::Null;
        wait_for(state, || {
            mirror = self.mirrors().remove(0);
            mirror["state"] == state
        });
        mirror
    }

    #[track_caller]
    fn wait_for_halt(&self, why: &str) {
        wait_for(why, || self.wait_for_state("halted")["last_error"].to_string().contains(why));
    }

    #[track_caller]
    fn wait_for_same(&self, one: &str, other: &str) {
        wait_for(&format!("{one} and {other} to be the same"), || {
            timeless_folders(&self.path(one)) == timeless_folders(&self.path(other))
        });
    }

    #[track_caller]
    fn settle(&self) {
        self.wait_for_same("src", "share");
        self.wait_for_state("in-sync");
    }

    #[track_caller]
    fn wait_for_quiet(&self) {
        wait_for("quiet", || {
            let before = self.wire();
            std::thread::sleep(std::time::Duration::from_millis(300));
            self.wire() == before
        });
    }

    #[track_caller]
    fn cost(&self, change: impl FnOnce()) -> u64 {
        let before = self.wire();
        change();
        self.settle();
        self.wire() - before
    }
}

/// A two-way mirror does not keep the times of folders.
fn timeless_folders(root: &Path) -> BTreeMap<PathBuf, String> {
    let mut found = tree(root);
    for description in found.values_mut().filter(|description| description.starts_with('4')) {
        description.truncate(description.find(' ').unwrap());
    }
    found
}

/// Sends SIGHUP, and waits until the daemon has logged `answer` once more.
#[track_caller]
pub fn reload(daemon: &Process, answer: &str) {
    let before = daemon.log().matches(answer).count();
    daemon.signal(Signal::HUP);
    wait_for(answer, || daemon.log().matches(answer).count() > before);
}

/// Sends SIGTERM, and returns the exit code.
pub fn stop(mut process: Process) -> Option<i32> {
    process.signal(Signal::TERM);
    wait_for("the process to end", || process.child.try_wait().unwrap().is_some());
    process.child.wait().unwrap().code()
}

/// A file of the repository.
pub fn shipped(path: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap()
}
