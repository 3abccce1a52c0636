//! The units in `systemd/`, as `systemd-analyze` judges them.

use std::process::Command;

use super::site::shipped;
use crate::support::{EDSYNCD, Lab, Ran, skip};

/// Runs `systemd-analyze` on copies of the units that start the daemon which was just built.
fn analyse(arguments: &str) -> Option<Ran> {
    if Command::new("systemd-analyze").arg("--version").output().is_err() {
        skip("needs systemd-analyze");
        return None;
    }
    let lab = Lab::new();
    for unit in ["edsyncd.service", "edsyncd.socket", "user/edsyncd.service"] {
        let text = shipped(&format!("systemd/{unit}"));
        lab.write(unit, text.replace("/usr/bin/edsyncd", &format!("\"{EDSYNCD}\"")));
    }
    let mut command = lab.command("client", "systemd-analyze");
    Some(Ran::of(command.env("XDG_RUNTIME_DIR", lab.path("")).args(arguments.split(' '))))
}

#[test]
fn the_units_are_valid() {
    for units in ["./edsyncd.service ./edsyncd.socket", "--user ./user/edsyncd.service"] {
        let Some(ran) = analyse(&format!("verify --man=no {units}")) else { return };
        // An unknown key is only a warning.
        assert!(ran.code == 0 && !ran.stderr.contains("edsyncd"), "{ran:#?}");
    }
}

#[test]
fn the_system_unit_is_hardened() {
    // The threshold is in tenths.
    if let Some(ran) = analyse("security --offline=true --threshold=25 ./edsyncd.service") {
        assert!(ran.ok().stdout.contains("Overall exposure level"));
    }
}
