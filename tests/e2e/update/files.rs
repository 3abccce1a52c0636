//! One file.

use super::*;

/// `old6` and `old7` are that many edits from `new`.
fn versions() -> Lab {
    let (lab, new) = (Lab::new(), noise(400_000, 1));
    [6, 7].iter().for_each(|&edits| lab.write(format!("old{edits}"), scattered(&new, edits)));
    lab.write("new", new);
    lab
}

#[test]
fn each_kind_of_sketch_rebuilds_at_k_and_says_large_one_beyond() {
    let lab = versions();
    for flags in ["-k 6", "-k 6 --two-sided", "--for old6"] {
        lab.run(&format!("sketch new {flags} -o new.sk")).ok();
        lab.write("out", "precious");
        lab.run("patch old7 new.sk -o out").fails(5, "LARGE");
        lab.run("patch -n old6 new.sk -o out").ok();
        assert_eq!(lab.read("out"), b"precious");
        for old in ["old6", "new"] {
            lab.run(&format!("patch {old} new.sk -o out")).ok();
            assert!(lab.read("out") == lab.read("new"), "{flags}");
        }
    }
}

#[test]
fn for_says_its_k_and_is_smaller_than_the_plain_sketch() {
    let lab = versions();
    assert!(lab.run("sketch new --for old6 old7 -o for.sk").ok().stderr.contains("k = 7,"));
    lab.run("sketch new -k 7 -o plain.sk").ok();
    assert!(lab.read("for.sk").len() < lab.read("plain.sk").len());
    lab.run("delta for.sk old6 -o patch").fails(1, "only `edsync patch`");
}

#[test]
fn standard_input_and_output_work_in_each_place() {
    let lab = versions();
    sh(
        &lab,
        r#""$EDSYNC" sketch - --for old6 -o - <new | "$EDSYNC" patch old6 - -o - | cmp - new
           "$EDSYNC" sketch new --for - -o new.sk <old7
           "$EDSYNC" patch - <(cat new.sk) -o old7 <old7; cmp old7 new"#,
    );
}

#[test]
fn wrong_arguments_say_what_is_wrong() {
    let lab = twins();
    lab.write("file", "contents");
    lab.run("sketch new -k 4 -o folder.sk").ok();
    lab.run("sketch file -k 4 -o file.sk").ok();
    for (arguments, code, message) in [
        ("sketch new -o x", 1, "-k"),
        ("sketch new -k 4 --for old -o x", 1, "cannot be used with"),
        ("sketch new -k 4 --two-sided -o x", 1, "only for a file"),
        ("sketch new --like file.sk -o x", 1, "only for a file"),
        ("sketch new -k 20000 -o x", 1, "limit"),
        ("sketch new --for file -o x", 1, "both be folders"),
        ("sketch file --for old -o x", 1, "both be files"),
        ("sketch new --for missing -o x", 3, "missing"),
        ("sketch - --for - -o x", 1, "standard input"),
        ("sketch file.sk --for file -o file", 1, "would replace file"),
        ("patch old folder.sk -o x", 1, "in place"),
        ("patch old file.sk", 5, "of a file"),
        ("patch old file", 2, "not the sketch of a folder"),
        ("patch old missing.sk", 3, "missing.sk"),
        ("patch missing folder.sk", 3, "missing"),
        ("patch file folder.sk", 5, "of a folder"),
        ("patch file file.sk", 1, "-o"),
        ("patch -v file file.sk -o x", 1, "-v"),
        ("patch file file.sk -o file.sk", 1, "would replace"),
    ] {
        run_without_effect(&lab, "old", arguments).fails(code, message);
        assert!(!lab.path("x").exists(), "{arguments}");
    }
}
