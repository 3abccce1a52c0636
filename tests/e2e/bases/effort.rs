//! `--effort`, and the mixer that it chooses.

use super::*;

/// The bytes for a day's readings, appended to one file or as a file of their own.
fn cost_of_a_day(command: &str, from: &str, to: &str, is_appended: bool) -> u64 {
    let lab = Lab::new();
    let _server = lab.serve();
    lab.write(format!("{from}/01.csv"), readings(1, 1440));
    lab.run(command).ok();
    lab.append(&format!("{from}/{}.csv", if is_appended { "01" } else { "02" }), readings(2, 1440));
    let ran = lab.run(&format!("{command} --json")).ok();
    lab.assert_mirrored(from, to);
    ran.wire_bytes()
}

#[test]
fn max_takes_about_half_on_new_rows_in_either_direction() {
    let ways =
        [("push src/ server:data", "src", "share"), ("pull server:data/ src", "share", "src")];
    for ((command, from, to), is_appended) in ways.into_iter().zip([true, false]) {
        let [auto, max] = ["auto", "max"].map(|effort| {
            cost_of_a_day(&format!("{command} --effort={effort}"), from, to, is_appended)
        });
        // A connection costs about 3,000 bytes.
        assert!((max - 3000) * 10 < (auto - 3000) * 6, "{command}: {max} against {auto}");
    }
}

#[test]
fn auto_mixes_on_a_slow_link() {
    let cost =
        |flags| cost_of_a_day(&format!("push {flags} src/ server:data"), "src", "share", true);
    let (slow, max) = (cost("--bwlimit 4"), cost("--effort max"));
    assert!(slow < max + max / 5, "{slow} against {max}");
}

#[test]
fn an_unknown_effort_is_refused_with_the_right_ones() {
    let lab = Lab::new();
    lab.create(&["src/file"]);
    lab.run("push --effort most src/ dst").fails(1, "write auto or max");
    lab.run("push --effort MAX src/ dst").ok();
    lab.write("client/config.toml", "");
    lab.add_mirror("client", "src", "/nowhere", "effort = 'high'");
    let ran = Ran::of(lab.command("client", crate::support::EDSYNCD).arg("--check"));
    assert!(
        ran.code != 0 && ran.stderr.contains("line 4") && ran.stderr.contains("write auto or max"),
        "{ran:?}"
    );
}
