//! The controller on pretend links. Their time is virtual, so every run gives the same figures.

use std::sync::Arc;
use std::time::Duration;

use quinn::TransportConfig;
use quinn::congestion::CubicConfig;

use super::configure;
use super::simulation::{Network, Path};

/// The IP bytes in both directions for each byte of a stream, if no packet is lost.
const OVERHEAD: f64 = 1.055;
/// More than any test sends.
const ENDLESS: u64 = 1 << 40;

fn path(kbit: u32, round_trip_ms: u64, loss: f64, queue_ms: u64) -> Path {
    let [round_trip, queue] = [round_trip_ms, queue_ms].map(Duration::from_millis);
    Path {
        bits_a_second: 1000.0 * f64::from(kbit),
        round_trip,
        loss,
        queue,
        jitter: Duration::ZERO,
    }
}

fn cubic(config: &mut TransportConfig) {
    config.congestion_controller_factory(Arc::new(CubicConfig::default()));
}

/// Uploads for `seconds` at the path's rate. Returns the time and the bytes that this took, each
/// over the least that is possible.
fn upload(path: Path, seconds: f64, seed: u64) -> (f64, f64) {
    let least_bytes = seconds * path.bits_a_second / 8.0;
    let bytes = (least_bytes * (1.0 - path.loss) / OVERHEAD) as u64;
    let mut network = Network::new(path, seed);
    network.start(bytes, configure);
    (network.deliver(bytes) / seconds, network.flows[0].wire_bytes as f64 / least_bytes)
}

#[test]
fn random_loss_does_not_set_the_pace() {
    let paths = [
        path(256, 600, 0.02, 2000),
        path(2000, 100, 0.05, 2000),
        path(2000, 100, 0.05, 50),
        path(2000, 10, 0.1, 2000),
        path(2000, 100, 0.1, 2000),
        path(4000, 600, 0.005, 2000),
        Path { jitter: Duration::from_millis(40), ..path(4000, 60, 0.01, 500) },
    ];
    for (path, seed) in paths.into_iter().zip(1..) {
        let (time, bytes) = upload(path, 30.0, seed);
        assert!(time < 1.3 && bytes < 1.05, "{path:?}: {time}, {bytes}");
    }
}

#[test]
fn a_slow_link_is_filled_without_waste() {
    for (round_trip, queue) in [(20, 2000), (600, 2000), (600, 500), (2000, 2000)] {
        let (time, bytes) = upload(path(64, round_trip, 0.0, queue), 60.0, 1);
        assert!(time < 1.25 && bytes < 1.07, "{round_trip} and {queue} ms: {time}, {bytes}");
    }
}

/// The share that we get of `path` beside a flow that was there first.
fn share_beside(rival: fn(&mut TransportConfig), path: Path) -> f64 {
    let mut network = Network::new(path, 1);
    for (configure, seconds) in [(rival, 5), (configure, 10)] {
        network.start(ENDLESS, configure);
        network.run_for(Duration::from_secs(seconds));
    }
    let before = [0, 1].map(|flow| network.flows[flow].delivered);
    network.run_for(Duration::from_secs(40));
    let [theirs, ours] = [0, 1].map(|flow| (network.flows[flow].delivered - before[flow]) as f64);
    ours / (ours + theirs)
}

#[test]
fn a_full_link_is_shared() {
    for queue in [25, 100, 300] {
        let shares =
            [cubic, configure].map(|rival| share_beside(rival, path(4000, 50, 0.0, queue)));
        assert!(shares.iter().all(|share| (0.25..0.75).contains(share)), "{queue} ms: {shares:?}");
    }
}

#[test]
fn a_connection_follows_a_change_of_its_path() {
    const BYTES: u64 = 2_000_000;
    let (short, long) = (path(4000, 30, 0.0, 500), path(4000, 600, 0.0, 500));
    let slow = path(500, 30, 0.0, 500);
    for (before, after) in [(short, long), (long, short), (short, slow), (slow, short)] {
        let mut fresh = Network::new(after, 1);
        fresh.start(BYTES, configure);
        let fresh_time = fresh.deliver(BYTES);
        for is_idle in [false, true] {
            let mut kept = Network::new(before, 1);
            kept.start(if is_idle { BYTES } else { 2 * BYTES }, configure);
            kept.deliver(BYTES);
            if is_idle {
                kept.run_for(Duration::from_secs(3));
                kept.flows[0].unwritten = BYTES;
            }
            kept.path = after;
            let time = kept.deliver(2 * BYTES) / fresh_time;
            assert!(time < 1.5, "{before:?} to {after:?}, idle: {is_idle}: {time}");
        }
    }
}
