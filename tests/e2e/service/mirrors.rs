//! Mirrors between daemons: the modes, several of them at once, and their status.

use std::fs::{self, Permissions};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::thread;

use rustix::process::Signal;

use super::site::{FLOWS, RECEIVE, SEND, Site, reload, stop};
use crate::support::{Lab, noise, wait_for};

#[test]
fn every_kind_of_change_flows_in_every_mode() {
    for (keys, from, to) in FLOWS {
        let (lab, at) = (Lab::new(), |path: &str| format!("{from}/{path}"));
        let mut contents = noise(300_000, 1);
        lab.write(at("folder/large"), &contents);
        for name in ["doomed", "turns", "private"] {
            lab.write(at(name), name);
        }
        let _pair = lab.start_pair(keys);

        contents.insert(1000, b'!');
        let cost = lab.cost(|| lab.write(at("folder/large"), &contents));
        assert!(cost < 1500, "{cost} bytes for an edit, {keys}");
        let cost = lab.cost(|| lab.rename(&at("folder"), &at("moved")));
        assert!(cost < 3000, "{cost} bytes for a move, {keys}");

        lab.remove(&at("doomed"));
        lab.remove(&at("turns"));
        lab.write(at("turns/inner"), "a folder now");
        symlink("moved/large", lab.path(at("link"))).unwrap();
        fs::set_permissions(lab.path(at("private")), Permissions::from_mode(0o600)).unwrap();
        lab.settle();
        assert_eq!(lab.names(to), ["link", "moved", "private", "turns"]);
        assert_eq!(lab.read(format!("{to}/moved/large")), contents);
        assert!(lab.mirrors()[0]["last_error"].is_null(), "{keys}");
    }
}

#[test]
fn nothing_is_deleted_unless_asked_and_rules_hold() {
    let lab = Lab::new();
    for path in ["src/a.tmp", "src/keep.tmp", "src/b.log", "share/theirs"] {
        lab.write(path, "1");
    }
    lab.write("client/rules", "\u{feff}*.log\r\n");
    let keys = "include = ['keep.tmp']\nexclude = ['*.tmp']\nexclude_from = 'rules'";
    let _pair = (lab.serve(), lab.start_mirror(keys));
    lab.run("status --wait").ok();
    lab.rename("src/keep.tmp", "src/renamed");
    wait_for("the new name", || lab.path("share/renamed").exists());
    lab.run("status --wait").ok();
    assert_eq!(lab.names("share"), ["keep.tmp", "renamed", "theirs"]);
}

#[test]
fn a_dead_mirror_holds_up_no_other() {
    let lab = Lab::new();
    lab.write("src/file", "first");
    let server = lab.serve();
    let local = lab.path("local");
    lab.add_mirror("client", "src", &format!("server:data {}", local.display()), SEND);
    let _client = lab.start_daemon("client");
    lab.run("status --wait").ok();
    server.signal(Signal::STOP);
    for seed in 0..3 {
        lab.write("src/file", noise(50_000, seed));
        lab.wait_for_same("src", "local");
    }
    let dead = lab.mirrors().remove(0);
    assert!(dead["state"] != "in-sync" && dead["lag_seconds"].as_f64() > Some(0.0), "{dead}");
    server.signal(Signal::CONT);
    lab.settle();
}

#[test]
fn a_mirror_feeds_a_further_one() {
    let (lab, mut contents) = (Lab::new(), noise(100_000, 1));
    lab.write("src/folder/file", &contents);
    lab.write("src/doomed", "1");
    let (server, _client) = lab.start_pair(SEND);
    fs::create_dir(lab.path("far")).unwrap();
    let (id, far_id) = (lab.id("server"), lab.id("third"));
    lab.write("third/config.toml", "listen = '127.0.0.1:0'\n");
    lab.run_on("third", &format!("peer add server {id}")).ok();
    lab.run_on("third", "share add far far --write server").ok();
    let third = lab.start_daemon("third");
    lab.run_on("server", &format!("peer add third {far_id} {}", third.address())).ok();
    lab.add_mirror("server", "share", "third:far", SEND);
    reload(&server, "reloaded");
    lab.wait_for_same("src", "far");
    contents[500] ^= 1;
    lab.write("src/folder/file", &contents);
    lab.remove("src/doomed");
    lab.wait_for_same("src", "far");
}

#[test]
fn two_mirrors_share_one_connection() {
    let lab = Lab::new();
    lab.create(&["one/file", "share/two/file"]);
    let _server = lab.serve();
    lab.add_mirror("client", "one", "server:data/one", SEND);
    lab.add_mirror("client", "two", "server:data/two", RECEIVE);
    let client = lab.start_daemon("client");
    lab.run("status --wait").ok();
    // Each connection has a socket of its own.
    wait_for("a single UDP socket", || {
        let process = format!("/proc/{}", client.child.id());
        let table = fs::read_to_string(format!("{process}/net/udp")).unwrap();
        let open = fs::read_dir(format!("{process}/fd")).unwrap().flatten();
        let open = Vec::from_iter(open.filter_map(|entry| fs::read_link(entry.path()).ok()));
        let inodes = table.lines().filter_map(|line| line.split_whitespace().nth(9));
        inodes.filter(|inode| open.contains(&format!("socket:[{inode}]").into())).count() == 1
    });

    // One of them halts, and the other goes on.
    lab.rename("one", "elsewhere");
    lab.wait_for_state("halted");
    lab.write("share/two/file", "changed");
    lab.wait_for_same("share/two", "two");
    assert!(lab.mirrors()[1]["last_error"].is_null());
}

#[test]
fn two_folders_receive_from_one_share() {
    let lab = Lab::new();
    lab.write("share/file", "first");
    let _server = lab.serve();
    lab.add_mirror("client", "one", "server:data", RECEIVE);
    lab.add_mirror("client", "two", "server:data", RECEIVE);
    let _client = lab.start_daemon("client");
    lab.run("status --wait").ok();
    // The second has to wait, so that the first is done with each change before it.
    let lock = fs::File::open(lab.path("two")).unwrap();
    lock.lock().unwrap();
    for name in ["second", "third", "fourth"] {
        lab.write(format!("share/{name}"), name);
        lab.wait_for_same("share", "one");
    }
    drop(lock);
    lab.wait_for_same("share", "two");
}

#[test]
fn two_writers_never_mix_their_files() {
    let lab = Lab::new();
    let server = lab.serve();
    lab.admit("other", &server);
    let version = |writer: u64, file: u64| noise(100_000 + writer as usize, 10 * writer + file);
    for (writer, file) in (0..2).flat_map(|writer| (0..8).map(move |file| (writer, file))) {
        lab.write(format!("src{writer}/{file}"), version(writer, file));
    }
    thread::scope(|scope| {
        for (writer, machine) in ["client", "other"].into_iter().enumerate() {
            let (lab, push) = (&lab, format!("push --delete src{writer}/ server:data"));
            scope.spawn(move || (0..4).for_each(|_| drop(lab.run_on(machine, &push).ok())));
        }
    });
    let last = u64::from(lab.read("share/0") == version(1, 0));
    lab.assert_mirrored(&format!("src{last}"), "share");
}

#[test]
fn status_tells_state_lag_error_and_bytes() {
    let lab = Lab::new();
    lab.run("status").fails(10, "no edsyncd");
    lab.write("src/zeros", vec![0; 1_000_000]);
    let (server, _client) = lab.start_pair(SEND);
    let mirror = lab.run("status --wait --json").ok().json()["mirrors"][0].clone();
    assert_eq!(mirror["path"].as_str(), lab.path("src").canonicalize().unwrap().to_str());
    assert_eq!(
        [&mirror["to"], &mirror["mode"], &mirror["state"]],
        ["server:data", "send", "in-sync"]
    );
    assert!(mirror["lag_seconds"] == 0.0 && mirror["last_error"].is_null(), "{mirror}");
    assert!(mirror["bytes_saved"].as_u64() > Some(950_000) && lab.wire() > 2000, "{mirror}");
    assert!(lab.run("status").ok().stdout.contains("-> server:data\n  in-sync;"));
    assert!(lab.run_on("server", "status").ok().stdout.contains("no mirrors"));

    stop(server);
    assert!(lab.wait_for_state("offline")["last_error_time"].is_u64());
    let waited = lab.run("status --wait 0.2 --json");
    assert_eq!(waited.code, 30);
    assert!(waited.json()["mirrors"][0]["lag_seconds"].as_f64() > Some(0.1), "{waited:?}");
}

#[test]
fn metrics_are_off_until_asked_for() {
    let lab = Lab::new();
    lab.write("src/file", "1");
    let (_server, client) = lab.start_pair(SEND);
    assert!(!client.log().contains("metrics") && !client.log().contains("listening"));
    let config = lab.text("client/config.toml");
    lab.write("client/config.toml", format!("metrics = '127.0.0.1:0'\n{config}"));
    reload(&client, "reloaded");
    let log = client.log();
    let address = log.split("http://").nth(1).unwrap().split('/').next().unwrap();
    let get = |path: &str| {
        let (mut stream, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
        write!(stream, "GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        stream.read_to_string(&mut answer).unwrap();
        answer
    };
    lab.wait_for_state("in-sync");
    let answer = get("/metrics");
    let value = |name: &str, label: &str| -> f64 {
        let line = answer.lines().find(|line| line.starts_with(name) && line.contains(label));
        line.expect(name).rsplit(' ').next().unwrap().parse().unwrap()
    };
    assert!(answer.starts_with("HTTP/1.1 200") && answer.ends_with("# EOF\n"), "{answer}");
    assert_eq!(value("edsync_mirror_state", "\"in-sync\""), 1.0);
    assert_eq!(value("edsync_mirror_state", "\"halted\""), 0.0);
    assert!(value("edsync_mirror_wire_bytes_total", "\"sent\"") > 1000.0);
    for name in ["lag_seconds", "saved_bytes", "conflicts"] {
        assert_eq!(value(&format!("edsync_mirror_{name}"), "server:data"), 0.0);
    }
    assert_eq!(value("edsync_served_links", ""), 0.0);
    assert!(get("/").starts_with("HTTP/1.1 404"));
}
