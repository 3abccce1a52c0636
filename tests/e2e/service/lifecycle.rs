//! Starting, reloading and stopping the daemon, as systemd does it.

use std::fs::{self, Permissions};
use std::net::UdpSocket;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use rustix::process::Signal;

use super::site::{RECEIVE, SEND, Site, reload, stop};
use crate::support::{EDSYNCD, Lab, Ran, wait_for};

#[test]
fn systemd_hears_of_readiness_reloads_the_watchdog_and_the_stop() {
    let lab = Lab::new();
    lab.write("server/config.toml", "listen = '127.0.0.1:0'");
    let manager = UnixDatagram::bind(lab.path("notify")).unwrap();
    manager.set_read_timeout(Some(Duration::from_secs(90))).unwrap();
    let next = || {
        let mut message = [0; 256];
        let len = manager.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..len]).lines().next().unwrap().to_owned()
    };
    let next_news =
        || std::iter::repeat_with(next).find(|message| message != "WATCHDOG=1").unwrap();
    let mut command = lab.command("server", "sh");
    command.args(["-c", "WATCHDOG_PID=$$ exec \"$0\"", EDSYNCD]);
    command.env("NOTIFY_SOCKET", lab.path("notify")).env("WATCHDOG_USEC", "300000");
    let daemon = lab.spawn(command, "server.log");

    assert_eq!(next(), "READY=1");
    assert_eq!([next(), next(), next()], ["WATCHDOG=1"; 3]);
    daemon.signal(Signal::HUP);
    assert_eq!([next_news(), next_news()], ["RELOADING=1", "READY=1"]);
    daemon.signal(Signal::TERM);
    assert_eq!(next_news(), "STOPPING=1");
}

#[test]
fn an_inherited_socket_takes_the_place_of_listen() {
    let lab = Lab::new();
    lab.write("src/file", "1");
    let first = lab.serve();
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap().to_string();
    lab.substitute("client/config.toml", &first.address(), &address);
    stop(first);
    let mut command = lab.command("server", "sh");
    command.args(["-c", "LISTEN_FDS=1 LISTEN_PID=$$ exec \"$0\" 3<&0 </dev/null", EDSYNCD]);
    command.stdin(OwnedFd::from(socket));
    let daemon = lab.spawn(command, "server.log");
    lab.run("push src/ server:data").ok();
    reload(&daemon, "reloaded");
    lab.write("src/file", "after a reload");
    lab.run("push src/ server:data").ok();
    lab.assert_mirrored("src", "share");
    assert_eq!(daemon.address(), address);
}

#[test]
fn under_systemd_the_folders_of_the_unit_are_used() {
    let lab = Lab::new();
    lab.write("etc/config.toml", "listen = '127.0.0.1:0'");
    let mut command = lab.command("unused", EDSYNCD);
    command.env_remove("EDSYNC_HOME").env("CONFIGURATION_DIRECTORY", lab.path("etc"));
    command.env("STATE_DIRECTORY", lab.path("lib")).env("RUNTIME_DIRECTORY", lab.path("run"));
    let daemon = lab.spawn(command, "server.log");
    wait_for("edsyncd to be ready", || daemon.log().contains("is ready"));
    let names = ["etc", "lib", "run"].map(|folder| lab.names(folder).join(" "));
    assert_eq!(names, ["config.toml", "key", "edsyncd.sock"]);
}

#[test]
fn a_reload_adds_and_removes_mirrors_and_leaves_the_others_alone() {
    let lab = Lab::new();
    lab.create(&["src/file", "more/file"]);
    let (_server, client) = lab.start_pair(SEND);
    let (config, saved) = (lab.text("client/config.toml"), lab.wire());
    lab.add_mirror("client", "more", lab.path("copy").to_str().unwrap(), "");
    reload(&client, "reloaded");
    lab.wait_for_same("more", "copy");

    lab.write("client/config.toml", config);
    reload(&client, "reloaded");
    assert_eq!(lab.mirrors().len(), 1);
    for path in ["more/file", "src/file"] {
        lab.write(path, "changed");
    }
    lab.settle();
    assert_eq!(lab.text("copy/file"), "more/file");
    // Neither were its counts reset, nor did it pay for a handshake.
    assert!((saved..saved + 2500).contains(&lab.wire()), "{saved}, then {}", lab.wire());
}

#[test]
fn a_bad_configuration_is_not_taken_up() {
    let lab = Lab::new();
    lab.write("src/file", "1");
    let (server, client) = lab.start_pair(SEND);
    lab.substitute("client/config.toml", "delete", "dellete");
    reload(&client, "keeping the configuration as it was");
    assert!(client.log().contains("config.toml, line 7: unknown field `dellete`"));
    let taken = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    lab.substitute("server/config.toml", &server.address(), &address);
    reload(&server, "keeping the sockets as they were");
    lab.write("src/file", "still mirrored");
    lab.settle();
    assert!(lab.mirrors()[0]["last_error"].is_null());
    // A port that is taken keeps no revoked peer in.
    lab.write("server/config.toml", format!("listen = '{address}'"));
    reload(&server, "dropped client");
}

#[test]
fn verbose_also_logs_what_changed_nothing() {
    let lab = Lab::new();
    lab.write("src/file", "1");
    let quiet = lab.serve();
    lab.run("push src/ server:data").ok();
    assert!(!quiet.log().contains("asks to"));
    drop(quiet);
    let mut command = lab.command("server", EDSYNCD);
    command.arg("-v");
    let verbose = lab.spawn(command, "verbose.log");
    wait_for("the daemon", || verbose.log().contains("is ready"));
    lab.run("push src/ server:data").ok();
    for line in ["client connected from", "asks to push to data", "nothing changed"] {
        wait_for(line, || verbose.log().contains(line));
    }
}

#[test]
fn a_revoked_peer_is_dropped_at_once() {
    for (old, new, why) in [
        ("read = ['client']", "", "may read"),
        ("[peer.client]\nid", "[peer.client]\nid = 'ID'\n#", "unknown key"),
    ] {
        let lab = Lab::new();
        lab.write("share/public", "1");
        let (server, _client) = lab.start_pair(RECEIVE);
        lab.substitute("server/config.toml", old, &new.replace("ID", &lab.id("successor")));
        reload(&server, "dropped client");
        lab.write("share/secret", "2");
        wait_for(why, || lab.wait_for_state("offline")["last_error"].to_string().contains(why));
        assert_eq!(lab.names("src"), ["public"]);
    }
}

#[test]
fn sigterm_stops_cleanly_and_tells_the_peer() {
    let lab = Lab::new();
    lab.write("src/file", "1");
    let (server, client) = lab.start_pair(SEND);
    assert_eq!(stop(server), Some(0));
    wait_for("the reason", || client.log().contains("shutting down"));
    assert_eq!(stop(client), Some(0));
    for machine in ["client", "server"] {
        assert!(lab.names(&format!("{machine}/run")).is_empty());
        assert!(lab.text(&format!("{machine}.log")).ends_with("stopped\n"));
    }
}

#[test]
fn a_second_daemon_with_the_same_folders_is_refused() {
    let lab = Lab::new();
    let _pair = lab.start_pair(SEND);
    Ran::of(&mut lab.command("client", EDSYNCD)).fails(11, "another edsyncd is running");
    lab.run("status").ok();
}

#[test]
fn the_key_the_index_and_the_control_socket_are_private() {
    let lab = Lab::new();
    lab.write("src/file", "1");
    stop(lab.serve());
    lab.add_mirror("client", "src", lab.path("copy").to_str().unwrap(), "");
    lab.remove("client/key");
    let mut command = lab.command("client", "sh");
    command.args(["-c", "umask 0; exec \"$0\"", EDSYNCD]);
    let daemon = lab.spawn(command, "client.log");
    lab.wait_for_state("in-sync");
    let index = lab.names("client/state").into_iter().map(|name| format!("state/{name}"));
    for path in
        ["key", "run", "run/edsyncd.sock", "state"].map(String::from).into_iter().chain(index)
    {
        assert_eq!(lab.path("client").join(&path).metadata().unwrap().mode() & 0o077, 0, "{path}");
    }
    stop(daemon);
    fs::set_permissions(lab.path("client/key"), Permissions::from_mode(0o644)).unwrap();
    Ran::of(&mut lab.command("client", EDSYNCD)).fails(1, "chmod 600");
}
