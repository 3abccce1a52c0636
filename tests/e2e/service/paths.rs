//! Paths with a small MTU or a lost packet, addresses that are silent, and peers that are down.

use std::net::UdpSocket;
use std::thread;
use std::time::Duration;

use super::relay::Relay;
use super::site::{SEND, Site, stop};
use crate::compat::network::{dropping, in_own_network};
use crate::compat::tools::sh;
use crate::support::{Lab, noise, wait_for};

/// The size of the datagram that opens a handshake.
const PADDED: u64 = 1200;

fn dropped_bytes(lab: &Lab) -> u64 {
    sh(lab, "nft list ruleset | grep -o 'bytes [0-9]*' | cut -c7-").trim().parse().unwrap()
}

#[test]
fn a_silent_address_of_a_name_costs_one_handshake_datagram() {
    in_own_network(&dropping("meta nfproto ipv6 meta l4proto udp"), || {
        let lab = Lab::new();
        lab.write("hosts", "::1 localhost\n127.0.0.1 localhost\n");
        sh(&lab, "mount --bind hosts /etc/hosts");
        lab.write("src/file", "1");
        let _server = lab.serve();
        lab.substitute("client/config.toml", "127.0.0.1", "localhost");
        lab.run("push src/ server:data").ok();
        let dropped = dropped_bytes(&lab);
        assert!((PADDED..2 * PADDED).contains(&dropped), "{dropped}");
    });
}

#[test]
fn blocked_udp_is_named_with_the_way_out() {
    in_own_network(&dropping("meta l4proto udp"), || {
        let lab = Lab::new();
        lab.write("src/file", "1");
        let _server = lab.serve();
        let ran = lab.run("push --timeout 1 src/ server:data");
        ran.fails(30, "If UDP is blocked").fails(30, "--via ssh");
    });
}

#[test]
fn a_tunnel_carries_quic_and_a_smaller_mtu_is_named() {
    in_own_network("", || {
        let lab = Lab::new();
        lab.write("src/file", noise(600_000, 1));
        let _server = lab.serve();
        sh(&lab, "ip link set lo mtu 1280");
        lab.run("push src/ server:data").ok();
        lab.assert_mirrored("src", "share");
        for mtu in [1124, 576] {
            sh(&lab, &format!("ip link set lo mtu {mtu}"));
            let ran = lab.run("push src/ server:data");
            ran.fails(10, &format!("has an MTU of {mtu}")).fails(10, "--via ssh");
        }
    });
}

#[test]
fn a_path_that_silently_drops_handshakes_is_named() {
    in_own_network(&dropping("meta length > 1124"), || {
        let lab = Lab::new();
        lab.write("src/file", "1");
        let _server = lab.serve();
        lab.run("push --timeout 4 src/ server:data").fails(10, "small packets, but no large ones");
    });
}

#[test]
fn a_path_that_silently_drops_large_packets_costs_a_few_probes() {
    in_own_network(&dropping("meta length > 1280"), || {
        let lab = Lab::new();
        lab.write("src/file", noise(2_000_000, 1));
        let _server = lab.serve();
        lab.run("push src/ server:data").ok();
        lab.assert_mirrored("src", "share");
        let dropped = dropped_bytes(&lab);
        assert!((1..10_000).contains(&dropped), "{dropped}");
    });
}

#[test]
fn only_bulk_gets_larger_packets_in_either_direction() {
    let flows = [("src", "push src/ server:data"), ("share", "pull server:data/ src")];
    for (from, command) in flows {
        let lab = Lab::new();
        let server = lab.serve();
        let relay = Relay::before(&server, &lab);
        lab.write(format!("{from}/small"), noise(100_000, 1));
        lab.run(command).ok();
        assert!(relay.largest() <= PADDED + 1, "{command}: {}", relay.largest());
        lab.write(format!("{from}/large"), noise(3_000_000, 2));
        lab.run(command).ok();
        assert!(relay.largest() > 1400, "{command}: {}", relay.largest());
        lab.assert_mirrored("src", "share");
    }
}

#[test]
fn a_transfer_goes_on_when_the_mtu_shrinks_under_it() {
    let lab = Lab::new();
    lab.write("src/file", noise(4_000_000, 1));
    let server = lab.serve();
    let relay = Relay::before(&server, &lab);
    thread::scope(|scope| {
        let push = scope.spawn(|| lab.run("push --bwlimit 3000 src/ server:data"));
        wait_for("large packets", || relay.largest() > 1400 && relay.carried() > 1_000_000);
        relay.limit_size(1252);
        push.join().unwrap().ok();
    });
    lab.assert_mirrored("src", "share");
}

#[test]
fn a_lost_message_goes_again_before_the_peer_has_reported_the_loss() {
    let lab = Lab::new();
    lab.write("src/file", "first");
    let server = lab.serve();
    let relay = Relay::before(&server, &lab);
    relay.delay(Duration::from_millis(50));
    let _client = lab.start_mirror(SEND);
    lab.settle();
    lab.wait_for_quiet();
    relay.lose_one_after(0);
    lab.write("src/file", "second");
    lab.settle();
    assert!(relay.saw_lost_packet_again());
}

#[test]
fn a_peer_that_is_down_gets_only_knocks_and_status_tells_of_the_next() {
    let lab = Lab::new();
    lab.write("src/file", "1");
    let server = lab.serve();
    let address = server.address();
    stop(server);
    let _client = lab.start_mirror(SEND);
    wait_for("a wait", || lab.mirrors()[0]["next_attempt_seconds"].as_f64() > Some(0.0));
    wait_for("the words", || lab.run("status").stdout.contains("next attempt: in "));

    let (silent, mut datagram) = (UdpSocket::bind(address).unwrap(), [0; 2048]);
    silent.set_read_timeout(Some(Duration::from_secs(90))).unwrap();
    let len = silent.recv(&mut datagram).unwrap();
    assert!(len < 30, "{len} bytes");
    drop(silent);
    let _server = lab.start_daemon("server");
    lab.settle();
    assert!(lab.mirrors()[0]["next_attempt_seconds"].is_null());
}
