//! Links that break, move and idle.

use std::thread;
use std::time::{Duration, Instant};

use super::relay::Relay;
use super::site::{FLOWS, SEND, Site, reload, stop};
use crate::support::{Lab, noise, wait_for};

#[test]
fn a_handshake_has_two_padded_datagrams_and_is_counted_as_carried() {
    let lab = Lab::new();
    lab.write("src/file", "1");
    let server = lab.serve();
    let relay = Relay::before(&server, &lab);
    let counted = lab.run("push --json src/ server:data").ok().wire_bytes();
    let carried = relay.carried();
    assert!((2400..3600).contains(&carried), "{carried}");
    // The last acknowledgements may cross the count.
    assert!(counted.abs_diff(carried) < 200, "{counted} of {carried}");
}

#[test]
fn a_handshake_survives_the_loss_of_any_datagram() {
    let push = |lost| {
        let lab = Lab::new();
        lab.write("src/file", "1");
        let server = lab.serve();
        let relay = Relay::before(&server, &lab);
        relay.lose_one_after(lost);
        lab.run("push src/ server:data").ok();
        assert_eq!(lab.read("share/file"), b"1");
    };
    thread::scope(|scope| (0..6).for_each(|lost| _ = scope.spawn(move || push(lost))));
}

#[test]
fn mirrors_go_on_after_either_end_is_killed() {
    for (keys, from, to) in FLOWS {
        let (lab, file, mut contents) = (Lab::new(), format!("{from}/file"), noise(200_000, 1));
        lab.write(&file, &contents);
        lab.write(format!("{from}/doomed"), "1");
        let server = lab.serve();
        // An idle client learns of the restart from the answer to its next ping.
        lab.append("client/config.toml", "keep_alive = 0.3\n");
        let client = lab.start_mirror(keys);
        lab.settle();

        drop(server);
        contents[100] ^= 1;
        lab.write(&file, &contents);
        let _server = lab.start_daemon("server");
        lab.settle();

        drop(client);
        contents[100_000] ^= 1;
        lab.write(&file, &contents);
        lab.remove(&format!("{from}/doomed"));
        let _client = lab.start_daemon("client");
        lab.settle();
        assert_eq!(lab.names(to), ["file"]);
        assert_eq!(lab.read(format!("{to}/file")), contents);
        assert!(lab.wire() < 15_000, "{} bytes, {keys}", lab.wire());
    }
}

#[test]
fn a_mirror_waits_for_a_peer_that_is_not_there_yet() {
    let lab = Lab::new();
    lab.write("src/file", "1");
    stop(lab.serve());
    let _client = lab.start_mirror(SEND);
    assert!(lab.wait_for_state("offline")["last_error"].to_string().contains("edsyncd"));
    let _server = lab.start_daemon("server");
    lab.settle();
}

#[test]
fn the_connection_survives_a_change_of_the_clients_address() {
    let lab = Lab::new();
    lab.write("src/file", "first");
    let server = lab.serve();
    let relay = Relay::before(&server, &lab);
    let _client = lab.start_mirror(SEND);
    lab.settle();
    relay.change_address();
    lab.write("src/file", "from another address");
    lab.settle();
    assert!(lab.mirrors()[0]["last_error"].is_null());
}

#[test]
fn a_server_that_moves_is_found_after_a_reload() {
    let lab = Lab::new();
    lab.write("src/file", "first");
    let (server, client) = lab.start_pair(SEND);
    let old = server.address();
    lab.substitute("server/config.toml", &old, "127.0.0.2:0");
    reload(&server, "reloaded");
    lab.wait_for_state("offline");
    lab.write("src/file", "to another address");
    lab.substitute("client/config.toml", &old, &server.address());
    reload(&client, "reloaded");
    lab.settle();
}

#[test]
fn a_transfer_that_sigterm_cuts_short_goes_on_from_what_arrived() {
    let (lab, size) = (Lab::new(), 2_000_000);
    lab.write("src/large", noise(size, 1));
    let server = lab.serve();
    let relay = Relay::before(&server, &lab);
    relay.allow(50_000);
    let client = lab.start_mirror(SEND);
    wait_for("half of the file", || {
        if relay.is_blocked() {
            relay.allow(50_000);
        }
        let sizes =
            lab.names("share").into_iter().map(|name| lab.read(format!("share/{name}")).len());
        sizes.sum::<usize>() >= size / 2
    });
    assert_eq!((stop(client), stop(server)), (Some(0), Some(0)));
    assert!(!lab.path("share/large").exists());
    relay.allow(u64::MAX);
    let _pair = (lab.start_daemon("server"), lab.start_daemon("client"));
    lab.settle();
    assert!(lab.wire() < 1_400_000, "{} bytes", lab.wire());
}

/// What it costs to connect and find nothing to do, at the median of `count` restarts.
fn reconnection_cost(lab: &Lab, count: usize) -> u64 {
    let mut costs = Vec::from_iter((0..count).map(|_| {
        let client = lab.start_daemon("client");
        lab.run("status --wait").ok();
        let cost = lab.wire();
        stop(client);
        cost
    }));
    costs.sort();
    costs[count / 2]
}

#[test]
fn idling_and_reconnecting_cost_the_same_for_any_tree() {
    // Ten minutes pass in three seconds, with the default intervals shortened to match.
    const FASTER: f64 = 200.0;
    const BUDGET_AN_HOUR: f64 = 20_000.0;
    let lab = Lab::new();
    let fill = |files| (0..files).for_each(|n| lab.write(format!("src/{}/{n}", n % 10), ""));
    fill(100);
    let (_server, client) = lab.start_pair(SEND);
    stop(client);
    let small = reconnection_cost(&lab, 3);
    fill(10_000);
    lab.run("push src/ server:data").ok();
    let large = reconnection_cost(&lab, 20);
    assert!(large < small + small / 10, "{large} bytes against {small}");

    let keep_alive = format!("keep_alive = {}\n[[mirror]]", 28.0 / FASTER);
    lab.substitute("client/config.toml", "[[mirror]]", &keep_alive);
    lab.append("client/config.toml", format!("rescan = {}\n", 300.0 / FASTER));
    let _client = lab.start_daemon("client");
    lab.run("status --wait").ok();
    let (start, before) = (Instant::now(), lab.wire());
    thread::sleep(Duration::from_secs_f64(600.0 / FASTER));
    let (spent, hours) = (lab.wire() - before, start.elapsed().as_secs_f64() * FASTER / 3600.0);
    assert!(spent > 0 && (spent as f64) < BUDGET_AN_HOUR * hours, "{spent} bytes in {hours} h");
}

#[test]
fn a_reload_can_turn_keep_alives_off() {
    let lab = Lab::new();
    let _server = lab.serve();
    lab.append("client/config.toml", "keep_alive = 0.1\n");
    let client = lab.start_mirror(SEND);
    lab.settle();
    let before = lab.wire();
    wait_for("pings", || lab.wire() > before + 200);
    lab.substitute("client/config.toml", "keep_alive = 0.1", "keep_alive = 0");
    reload(&client, "reloaded");
    lab.wait_for_state("in-sync");
    lab.wait_for_quiet();
}

#[test]
fn writers_that_contend_elsewhere_do_not_cut_off_one_in_an_outage() {
    let lab = Lab::new();
    lab.write("src/file", noise(300_000, 1));
    let server = lab.serve();
    lab.admit("other", &server);
    let relay = Relay::before(&server, &lab);
    relay.allow(150_000);
    thread::scope(|scope| {
        let cut_off = scope.spawn(|| lab.run("push src/ server:data/far"));
        wait_for("the outage", || relay.is_blocked());
        let contend = || lab.run_on("other", "push -W -c --bwlimit 150 src/ server:data/near").ok();
        let rival = scope.spawn(contend);
        contend();
        rival.join().unwrap();
        relay.allow(u64::MAX);
        cut_off.join().unwrap().ok();
    });
    lab.assert_mirrored("src", "share/far");
}

#[test]
fn the_last_report_of_a_pull_arrives_however_thin_the_link() {
    let lab = Lab::new();
    let _server = lab.serve();
    let names = Vec::from_iter((0..60).map(|n| hex::encode(noise(100, n))));
    names.iter().for_each(|name| lab.write(format!("copy/{name}"), ""));
    lab.write("share/file", "1");
    // Their names take some seconds of the report.
    let ran = lab.run("pull -i --delete --bwlimit 0.5 server:data/ copy").ok();
    assert_eq!(ran.stdout.matches("*deleting").count(), 60);
}
