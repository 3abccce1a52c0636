//! Nothing is sent that the mirror has: any basis, kept versions and the mixer.

mod effort;
mod kept;
mod mirrors;
mod names;
mod privacy;

use std::fs;

use serde_json::Value;

use crate::service::site::Site;
use crate::support::{Lab, Ran, noise};

/// Pushes `src` to the local folder `dst`, so that no connection hides the bytes.
#[track_caller]
fn push(lab: &Lab, flags: &str) -> Ran {
    let ran = lab.run(&format!("push --json {flags} src/ dst")).ok();
    if flags.contains("--delete") {
        lab.assert_mirrored("src", "dst");
    }
    ran
}

#[track_caller]
fn costs_under(ran: &Ran, most: u64) {
    assert!(ran.wire_bytes() < most, "{most}: {}", ran.stdout);
}

/// The basis that the JSON gives for a file.
#[track_caller]
fn basis(ran: &Ran, path: &str) -> Option<String> {
    let json = ran.json();
    let file = json["files"].as_array().unwrap().iter().find(|file| file["path"] == path);
    file.unwrap_or_else(|| panic!("{path}: {json}"))
        .get("basis")
        .and_then(Value::as_str)
        .map(Into::into)
}

fn copy(lab: &Lab, from: &str, to: &str) {
    lab.write(to, lab.read(from));
}

/// Text that compresses by half and repeats nothing.
fn text(len: usize, seed: u64) -> Vec<u8> {
    hex::encode(noise(len / 2, seed)).into()
}

/// A day's readings, one line a minute.
pub fn readings(day: u64, minutes: usize) -> Vec<u8> {
    let mut values = [500i32, 2000, 950, 40];
    let line = |(minute, steps): (usize, &[u8])| {
        values.iter_mut().zip(steps).for_each(|(value, step)| *value += i32::from(step % 3) - 1);
        let fields = values.map(|value| format!("{}.{}", value / 10, value % 10)).join(",");
        format!("2026-12-{day:02}T{:02}:{:02}Z,{fields}\n", minute / 60 % 24, minute % 60)
            .into_bytes()
    };
    noise(4 * minutes, day).chunks(4).enumerate().flat_map(line).collect()
}

/// A program in which every call has moved by `shift`.
pub fn program(shift: u32) -> Vec<u8> {
    let call = |bytes: &[u8]| {
        let target = u32::from_le_bytes([bytes[0], bytes[1], bytes[2] % 8, 0]) + shift;
        [
            &b"\x48\x89\xc7"[..],
            &bytes[3..8 + usize::from(bytes[3] % 8)],
            &[0xe8],
            &target.to_le_bytes(),
        ]
        .concat()
    };
    [vec![0x90; shift as usize], noise(400_000, 7).chunks(16).flat_map(call).collect()].concat()
}

/// Rotates four logs in `folder` in one of logrotate's ways.
fn rotate(lab: &Lab, folder: &str, how: &str) {
    let log = |age: u32| {
        if age == 0 { format!("{folder}/app.log") } else { format!("{folder}/app.log.{age}") }
    };
    if how == "grown" {
        lab.append(&log(0), "one more line\n");
    }
    (1..4).rev().for_each(|age| lab.rename(&log(age), &log(age + 1)));
    if how == "copytruncate" {
        copy(lab, &log(0), &log(1))
    } else {
        lab.rename(&log(0), &log(1))
    }
    lab.write(log(0), "started\n");
}

const ROTATIONS: [&str; 4] = ["create", "grown", "copytruncate", "samesize"];

fn write_logs(lab: &Lab, folder: &str, how: &str, seed: u64) {
    for age in 0..4 {
        let name =
            if age == 0 { format!("{folder}/app.log") } else { format!("{folder}/app.log.{age}") };
        let extra = if how == "samesize" { 0 } else { 9000 * age };
        lab.write(&name, noise(200_000 + extra, 4 * seed + age as u64));
        let time =
            std::time::SystemTime::now() - std::time::Duration::from_secs(86_400 * age as u64);
        fs::File::open(lab.path(name)).unwrap().set_modified(time).unwrap();
    }
}
