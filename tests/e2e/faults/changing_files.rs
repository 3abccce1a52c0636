//! A file that changes while it is sent costs its changes, not its size again.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use super::flow::Flow;
use crate::service::site::Site;
use crate::support::{Lab, noise, wait_for};

/// More than two bundles. A smaller file is read whole before any of it is sent.
const SIZE: usize = 18_000_000;
const MAX_BYTES: u64 = SIZE as u64 * 13 / 10;
/// In KiB a second. The file changes several times while it is sent at this rate.
const RATE: u32 = 20_000;
const CHANGE_INTERVAL: Duration = Duration::from_millis(150);

/// Creates `ring`, and overwrites its first bytes again and again while `action` runs.
fn while_changing<T>(lab: &Lab, flow: Flow, action: impl FnOnce() -> T) -> T {
    lab.write(flow.source("ring"), noise(SIZE, 0));
    let file = File::options().write(true).open(lab.path(flow.source("ring"))).unwrap();
    std::thread::scope(|scope| {
        let (_running, stopped) = channel::<()>();
        scope.spawn(move || {
            let mut seed = 0;
            while stopped.recv_timeout(CHANGE_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                seed += 1;
                file.write_all_at(&noise(8, seed), 0).unwrap();
            }
        });
        action()
    })
}

test_flows!(a_run_sends_a_changing_file_once: send, receive, two_way_out);
fn a_run_sends_a_changing_file_once(flow: Flow) {
    let lab = Lab::new();
    let _server = lab.serve();
    std::fs::create_dir(lab.path("src")).unwrap();
    let arguments = format!("{} --json --bwlimit {RATE}", flow.remote);
    let ran = while_changing(&lab, flow, || lab.run(&arguments));
    assert!(ran.wire_bytes() < MAX_BYTES, "{ran:#?}");
    assert!(lab.path(flow.copy("ring")).exists(), "{ran:#?}");
    assert!(lab.read(flow.copy("ring"))[8..] == noise(SIZE, 0)[8..]);
}

test_flows!(a_mirror_sends_a_changing_file_once: send, two_way_in);
fn a_mirror_sends_a_changing_file_once(flow: Flow) {
    let lab = Lab::new();
    let _server = lab.serve();
    let assert_cheap = || assert!(lab.wire() < MAX_BYTES, "{} bytes", lab.wire());
    let _client = while_changing(&lab, flow, || {
        let client = lab.start_mirror(&format!("{}\nbwlimit = {RATE}", flow.keys));
        wait_for("the file to arrive", || {
            assert_cheap();
            lab.path(flow.copy("ring")).exists()
        });
        client
    });
    lab.settle();
    assert_cheap();
}
