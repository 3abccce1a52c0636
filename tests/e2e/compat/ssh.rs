//! Hosts reached through a real sshd.

use rustix::process::Signal;

use super::sshd::{Sshd, with_udp_blocked};
use super::tools::{names_in, sh};
use crate::support::{noise, wait_for};

const SIZE: usize = 200_000;

/// Returns how many bytes of the first push went through ssh.
fn push_pull_sync_and_diff(host: &Sshd) -> u64 {
    let (lab, mut data) = (&host.lab, noise(SIZE, 1));
    lab.write("site/a/data", &data);
    lab.write("site/junk.tmp", "junk");
    lab.write("host/www/stale", "stale");
    host.run("push -avz --delete --exclude '*.tmp' site/ host:www").ok();
    let through_ssh = host.bytes_sent_by_ssh();
    assert_eq!(names_in(lab, "host/www"), ["a"]);
    lab.assert_mirrored("site/a", "host/www/a");

    host.run("pull -a host:www/ copy").ok();
    lab.assert_mirrored("host/www", "copy");
    lab.write("host/old", &data);
    data.insert(777, b'!');
    lab.write("host/www/a/data", &data);
    let pulled = host.run("pull --json host:~/www/ copy").ok();
    assert_eq!(pulled.json()["files"][0]["distance"], 1);
    assert!(pulled.wire_bytes() < SIZE as u64 / 10, "{pulled:?}");
    lab.assert_mirrored("host/www", "copy");

    let diff = host.run("diff -k 2 --json host:old host:www/a/data");
    assert_eq!((diff.code, &diff.json()["edits"][0]["x"]), (1, &777.into()), "{diff:?}");

    lab.write("notes/here", "here");
    lab.write("host/notes/there", "there");
    host.run("sync notes host:notes").ok();
    assert_eq!(names_in(lab, "notes"), ["here", "there"]);
    lab.assert_mirrored("notes", "host/notes");
    through_ssh
}

#[test]
fn quic_takes_over_where_udp_is_open() {
    let Some(host) = Sshd::start() else { return };
    push_pull_sync_and_diff(&host);
    // Left to itself, a busy machine may rightly give up on UDP.
    host.run("push --via quic site/ host:by-quic").ok();
    assert!(host.bytes_sent_by_ssh() < SIZE as u64 / 10);
    let takes_quic = |attempt| {
        host.run(&format!("push site/ host:auto{attempt}")).ok();
        host.bytes_sent_by_ssh() < SIZE as u64 / 10
    };
    assert!((0..5).any(takes_quic));
    host.run("push --via ssh site/ host:by-ssh").ok();
    assert!(host.bytes_sent_by_ssh() > SIZE as u64);
    host.lab.assert_mirrored("host/by-quic", "host/by-ssh");
}

#[test]
fn the_ssh_channel_carries_everything_where_udp_is_blocked() {
    with_udp_blocked(|| {
        let Some(host) = Sshd::start() else { return };
        assert!(push_pull_sync_and_diff(&host) > SIZE as u64);
        host.run("push --via quic --timeout 3 site/ host:www").fails(10, "--via ssh");
    });
}

#[test]
fn no_shell_sees_a_path() {
    let Some(host) = Sshd::start() else { return };
    let name = r#"-a b;>c $(d) `e` * "f" \g & 'h'"#;
    host.lab.write("site/file", "text");
    let remote = shell_words::quote(&format!("host:{name}/")).into_owned();
    host.run(&format!("push site/ {remote}")).ok();
    assert_eq!(names_in(&host.lab, "host"), [name]);
    host.run(&format!("pull {remote} back")).ok();
    host.lab.assert_mirrored("site", "back");
    host.run("pull 'host:*' back").fails(3, "wildcards");
}

#[test]
fn a_host_without_edsync_is_explained() {
    let Some(host) = Sshd::start() else { return };
    sh(&host.lab, "mkdir site; echo text > site/file; mv bin 'host/my bin'");
    host.run("push site/ host:www").fails(5, "install edsync there");
    host.run("pair host").fails(5, "--remote-edsync");
    host.run("push --remote-edsync /bin/true site/ host:www").fails(2, "did not answer");
    host.run("push --remote-edsync '~/my bin/edsync' site/ host:www").ok();
    host.lab.assert_mirrored("site", "host/www");
    sh(&host.lab, r#"mkdir bin; ln -s "$(command -v nice)" bin; ln -s "$EDSYNC" host/e"#);
    host.run("pull --remote-edsync 'nice ~/e' host:www/ back").ok();
    host.lab.assert_mirrored("site", "back");
}

#[test]
fn trouble_on_the_host_keeps_its_exit_code() {
    let Some(host) = Sshd::start() else { return };
    host.lab.write("site/file", "text");
    host.run("pull host:nothing here").fails(3, "nothing");
    host.run("push site/ host:no/such/folder").fails(11, "--mkpath");
    host.lab.write("user_key.pub", "");
    host.run("push site/ host:www").fails(10, "could not log in");
}

#[test]
fn a_talkative_login_script_does_no_harm() {
    let Some(host) = Sshd::start() else { return };
    sh(
        &host.lab,
        "mkdir site; echo text > site/file; sed -i 's/cd;/echo Welcome; cd;/' sshd_config",
    );
    host.run("push --via ssh site/ host:www").ok();
    host.lab.assert_mirrored("site", "host/www");
}

#[test]
fn pairing_lets_a_push_reach_the_daemon() {
    let Some(host) = Sshd::start() else { return };
    let lab = &host.lab;
    lab.write("server/config.toml", "listen = '127.0.0.1:0'\n");
    let address = lab.start_daemon("server").address();
    lab.write("server/config.toml", format!("listen = '{address}'\n"));
    host.run("pair host --as laptop").ok();
    sh(lab, "mkdir share site; echo text > site/file");
    lab.run_on("server", "share add data share --write laptop").ok();
    let _daemon = lab.start_daemon("server");
    lab.run("push site/ host:data").ok();
    lab.assert_mirrored("site", "share");
}

#[test]
fn an_interrupted_push_goes_on_where_it_stopped() {
    let Some(host) = Sshd::start() else { return };
    let (lab, size) = (&host.lab, 2_000_000);
    lab.write("site/big", noise(size, 2));
    for via in ["quic", "ssh"] {
        let slow = host.command(&format!("push --via {via} --bwlimit 200 site/ host:{via}"));
        let mut push = lab.spawn(slow, "push.log");
        let draft = || std::fs::read_dir(lab.path("host").join(via)).ok()?.next()?.ok();
        wait_for("a part", || draft().is_some_and(|d| d.metadata().unwrap().len() > 200_000));
        push.signal(Signal::INT);
        assert_eq!(push.child.wait().unwrap().code(), Some(20));
        let again = host.run(&format!("push --json --via {via} site/ host:{via}")).ok();
        assert!(again.wire_bytes() < size as u64, "{again:?}");
        lab.assert_mirrored("site", &format!("host/{via}"));
    }
}
