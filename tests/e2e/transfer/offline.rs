//! `sketch`, `delta`, `patch` and `diff`.

use serde_json::json;

use super::*;

fn versions() -> Lab {
    let (lab, old) = (Lab::new(), noise(400_000, 1));
    lab.write("new", scattered(&old, 6));
    lab.write("old", old);
    lab
}

#[test]
fn a_patch_works_within_k_and_on_large() {
    let lab = versions();
    for (flags, most) in
        [("-k 6", 200), ("-k 6 --two-sided", 200), ("-k 5", 401_000), ("-k 5 --two-sided", 401_000)]
    {
        lab.run(&format!("sketch old {flags} -o sketch")).ok();
        lab.run("delta sketch new -o patch").ok();
        lab.run("patch old patch -o out").ok();
        assert!(lab.read("out") == lab.read("new") && lab.read("patch").len() < most, "{flags}");
    }
}

#[test]
fn the_commands_work_in_a_pipe() {
    let lab = versions();
    let script =
        r#""$0" sketch - -k 8 -o - <old | "$0" delta - new -o - | "$0" patch old - -o - >out"#;
    Ran::of(lab.command("client", "sh").args(["-c", script, crate::support::EDSYNC])).ok();
    assert_eq!(lab.read("out"), lab.read("new"));
}

#[test]
fn diff_gives_the_same_edits_from_files_and_sketches() {
    let lab = versions();
    for command in [
        "old -k 8 -o old.1",
        "new -k 8 -o new.1",
        "old -k 8 --two-sided -o old.2",
        "new --like old.2 -o new.2",
    ] {
        lab.run(&format!("sketch {command}")).ok();
    }
    let expected = lab.run("diff --json old new").fails(1, "").json();
    assert_eq!(expected["distance"], 6);
    for sides in ["old.1 new", "old new.1", "old.2 new.2", "old.2 new", "old new.2"] {
        assert_eq!(
            lab.run(&format!("diff --json {sides}")).fails(1, "").json(),
            expected,
            "{sides}"
        );
    }
    assert_eq!(
        lab.run("diff --json -k 5 old.2 new.2").fails(1, "").json(),
        json!({"result": "large"})
    );
    lab.run("diff old.2 old").ok();
    lab.run("diff old.1 new.1").fails(2, "--two-sided");
}

#[test]
fn diff_shows_the_canonical_edits_to_scripts_and_to_people() {
    let lab = Lab::new();
    lab.write("a", "ab");
    lab.write("b", "ba");
    let edits =
        json!([{"op": "ins", "x": 0, "y": 0, "new": 98}, {"op": "del", "x": 1, "y": 2, "old": 98}]);
    assert_eq!(
        lab.run("diff --json a b").json(),
        json!({"result": "edits", "distance": 2, "edits": edits})
    );
    lab.write("a", "one\ntwo words\n");
    lab.write("b", "one\ntwo swords\n");
    assert_eq!(
        lab.run("diff a b").stdout,
        "offset 8, line 2: insert \"s\"\n    two {+s+}words\ndistance 1\n"
    );
}

#[test]
fn sketches_that_do_not_fit_together_say_why() {
    let lab = versions();
    let (one, other) = ("1".repeat(64), "2".repeat(64));
    for (name, flags) in [
        ("a", format!("-k 2 --seed {one}")),
        ("b", format!("-k 2 --seed {other}")),
        ("c", format!("-k 3 --seed {one}")),
    ] {
        lab.run(&format!("sketch old --two-sided {flags} -o {name}")).ok();
    }
    lab.run("diff a b").fails(2, "seed");
    lab.run("diff a c").fails(2, "k");
    let mut later = lab.read("a");
    later[8] = 9;
    lab.write("later", later);
    lab.run("diff a later").fails(2, "version 9");
    lab.run("sketch old -k 4000000000 --two-sided -o d").fails(1, "limit");
    lab.run("sketch old -k 4000000000 -o d").fails(1, "limit");
}

#[test]
fn damage_and_the_wrong_old_file_change_nothing() {
    let lab = versions();
    lab.run("sketch old -k 8 -o sketch").ok();
    lab.run("delta sketch new -o patch").ok();
    lab.write("out", "precious");
    for name in ["sketch", "patch"] {
        let mut bytes = lab.read(name);
        lab.write(format!("short-{name}"), &bytes[..bytes.len() - 3]);
        bytes[50] ^= 1;
        lab.write(format!("flipped-{name}"), bytes);
    }
    for damage in ["short", "flipped"] {
        lab.run(&format!("delta {damage}-sketch new -o out")).fails(2, "damaged");
        lab.run(&format!("patch old {damage}-patch -o out")).fails(2, "damaged");
    }
    lab.run("patch new patch -o out").fails(5, "wrong old file");
    lab.run("patch missing patch -o out").fails(3, "missing");
    lab.run("sketch out -k 1 -o out").fails(1, "would replace");
    assert_eq!(lab.read("out"), b"precious");
}
