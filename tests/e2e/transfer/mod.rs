//! Pushes and pulls, sketches and patches, and bad input.

mod bytes;
mod durability;
pub mod golden;
mod golden_wire;
mod hostile_receiver;
mod hostile_sender;
mod limits;
mod offline;
mod peer;
mod refusals;
mod remembering;
mod scene;
mod sketches;

use serde_json::Value;

use crate::support::{Lab, Process, Ran, noise};

/// `old` with `count` single bytes inserted, deleted or replaced, evenly spread.
pub fn scattered(old: &[u8], count: usize) -> Vec<u8> {
    let mut new = old.to_vec();
    for edit in (0..count).rev() {
        let at = (2 * edit + 1) * old.len() / (2 * count);
        match edit % 3 {
            0 => new.insert(at, !old[at]),
            1 => drop(new.remove(at)),
            _ => new[at] ^= 0x55,
        }
    }
    new
}

/// A server whose share holds `len` bytes of noise as `file`, as does the client's `src`.
fn mirrored(len: usize) -> (Lab, Process, Vec<u8>) {
    let (lab, old) = (Lab::new(), noise(len, 1));
    let server = lab.serve();
    lab.write("src/file", &old);
    lab.run("push src/ server:data").ok();
    (lab, server, old)
}

/// Pushes `src` to the share, and checks the result.
#[track_caller]
fn push(lab: &Lab, flags: &str) -> Ran {
    let ran = lab.run(&format!("push --json {flags} src/ server:data")).ok();
    lab.assert_mirrored("src", "share");
    ran
}

/// The method, distance and LARGE flag of the one file that changed.
#[track_caller]
fn only_file(ran: &Ran) -> (String, Option<u64>, bool) {
    let json = ran.json();
    let [file] = &json["files"].as_array().unwrap()[..] else { panic!("{json:#}") };
    (
        file["method"].as_str().unwrap().into(),
        file["distance"].as_u64(),
        file["large"] == Value::Bool(true),
    )
}

fn round_trips(ran: &Ran) -> u64 {
    ran.json()["round_trips"].as_u64().unwrap()
}
