//! Two-sided sketches have version 1 wherever 0.1.0 takes part.

use super::Builds;
use crate::support::{Lab, noise};

/// A server with the file `a`. Its file `b`, and the client's, have one edit.
fn lab(builds: Builds) -> Lab {
    let (lab, old) = (builds.lab(), noise(400_000, 1));
    lab.write("share/a", &old);
    for path in ["share/b", "src/a"] {
        lab.write(path, [&old[..1000], &old[1001..]].concat());
    }
    lab
}

test_roles!(transfers_and_diff_find_the_edits);
fn transfers_and_diff_find_the_edits(builds: Builds) {
    let lab = lab(builds);
    let _server = lab.serve();
    for sides in ["server:data/a src/a", "src/a server:data/a", "server:data/a server:data/b"] {
        assert_eq!(lab.run(&format!("diff --json {sides}")).fails(1, "").json()["distance"], 1);
    }
    let old = lab.read("share/a");
    let pushed = lab.run("push --two-sided --json src/a server:data/").ok();
    assert_eq!(pushed.json()["files"][0]["distance"], 1);
    lab.write("share/a", old);
    let pulled = lab.run("pull --two-sided --json server:data/a src/").ok();
    assert_eq!(pulled.json()["files"][0]["distance"], 1);
}

#[test]
fn a_sketch_like_one_of_version_1_is_read_by_0_1_0() {
    let Some(builds) = Builds::old_server() else { return };
    let lab = lab(builds);
    lab.run_on("server", "sketch share/a -k 4 --two-sided -o a.sk").ok();
    lab.run("sketch src/a --like a.sk -o b.sk").ok();
    assert_eq!(lab.run_on("server", "diff --json a.sk b.sk").fails(1, "").json()["distance"], 1);
}

#[test]
fn a_sketch_of_version_2_is_not_compared_with_a_file_on_0_1_0() {
    let Some(builds) = Builds::old_server() else { return };
    let lab = lab(builds);
    let _server = lab.serve();
    lab.run("sketch src/a -k 4 --two-sided -o b.sk").ok();
    lab.run("diff server:data/a b.sk").fails(2, "needs edsync 0.2.0 or later");
}
