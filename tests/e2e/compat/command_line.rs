//! Flags, exit codes and output.

use super::tools::{has, names_in, sh, site};
use crate::support::{Lab, noise};

#[test]
fn every_flag_of_the_installed_rsync_is_taken_or_refused_by_name() {
    if !has(&["rsync"]) {
        return;
    }
    let lab = Lab::new();
    let (theirs, ours) = (sh(&lab, "rsync --help"), lab.run("push --help").ok().stdout);
    let flags = |help: &str| -> Vec<String> {
        let heads = help.lines().filter_map(|line| line.trim_start().split("  ").next());
        let words =
            heads.filter(|head| head.starts_with('-')).flat_map(|head| head.split([' ', ',']));
        words
            .filter(|word| word.starts_with('-'))
            .map(|w| w.split('=').next().unwrap().into())
            .collect()
    };
    let (theirs, ours) = (flags(&theirs), flags(&ours));
    assert!(theirs.len() > 100, "{theirs:?}");
    for flag in theirs.iter().filter(|flag| !ours.contains(flag)) {
        lab.run(&format!("push {flag} src dest")).fails(1, &format!("option {flag} is not"));
    }
}

#[test]
fn a_refused_flag_changes_nothing_and_says_what_to_do() {
    let lab = site();
    for (flags, message) in [
        ("-avzE", "option -E is not"),
        ("--inplace", "option --inplace is not"),
        ("--filter='- x'", "--exclude"),
        ("--rsync-path=/opt/rsync", "--remote-edsync"),
        ("--delete-after", "--delete"),
        ("--port 22", "-e 'ssh -p PORT'"),
        ("-k", "option -k is not"),
        ("-avk", "option -k is not"),
        ("--exclud x", "did you mean --exclude"),
    ] {
        lab.run(&format!("push {flags} src/ dest")).fails(1, message);
    }
    lab.run("-av src/ dest").fails(1, "edsync push -av src/ dest");
    lab.run("-av host:src/ dest").fails(1, "edsync pull -av host:src/ dest");
    lab.run("push src/ host::module").fails(1, "rsync daemon");
    assert!(!lab.path("dest").exists());
}

#[test]
fn flags_for_what_is_always_so_are_accepted() {
    let lab = site();
    lab.run("push -rlptzh --partial -vv src/ dest").ok();
    lab.assert_mirrored("src", "dest");
    assert!(lab.run("push -h").ok().stdout.contains("Examples:"));
}

#[test]
fn failures_have_rsyncs_codes_and_show_in_json() {
    let lab = site();
    sh(&lab, "mkdir dest; touch dest/a dest/b");
    for (arguments, code, message) in [
        ("host:src/ dest", 1, "edsync pull"),
        ("-k 99999999 src/ new", 1, "limit"),
        ("src/ missing new", 3, "missing"),
        ("src/one/ new", 3, "Not a directory"),
        ("-e false src/ host:", 2, "did not answer"),
        ("-e no-such-program src/ host:", 10, "no-such-program"),
        ("src/ new/deep", 11, "--mkpath"),
        ("src/ dest/a", 11, "Not a directory"),
        ("--exclude-from missing src/ new", 11, "missing"),
        ("--delete --max-delete 1 src/ dest", 25, "--max-delete"),
        ("--timeout 1 -e 'sh -c \"exec sleep 60\"' src/ host:", 30, "no answer"),
    ] {
        let ran = lab.run(&format!("push --json {arguments}")).fails(code, message);
        assert!(ran.json()["errors"][0].as_str().unwrap().contains(message), "{ran:?}");
    }
    assert!(!lab.path("new").exists());
    assert_eq!(names_in(&lab, "dest"), ["a", "b", "one", "sub"]);
}

#[test]
fn itemised_lines_are_rsyncs() {
    if !has(&["rsync"]) {
        return;
    }
    let lab = site();
    let same_lines = || {
        let lines = |command| sh(&lab, &format!("{command} | sed 's/ [-=]> .*//' | sort"));
        assert_eq!(
            lines(r#""$EDSYNC" push -aHi --delete src/ ours | sed '$d'"#),
            lines("rsync -aHi --delete src/ theirs | sed /^created/d")
        );
    };
    sh(&lab, "cd src; ln -s one link; mkfifo pipe; echo 3 > three; touch -hd 2001-01-01 . * sub/*");
    same_lines();
    sh(&lab, "cd src; echo more >> one; chmod 600 three; ln -sf sub link; rm -r sub; mkdir new");
    same_lines();
}

#[test]
fn a_dry_run_lists_what_the_real_one_does() {
    let lab = site();
    lab.run("push -n --backup-dir ../backup src/ dest").ok();
    assert!(!lab.path("dest").exists());
    lab.write("dest/extra", "extra");
    let dry = lab.run("push -n --delete src/ dest").ok().stdout;
    assert_eq!(names_in(&lab, "dest"), ["extra"]);
    let real = lab.run("push -v --delete src/ dest").ok().stdout;
    assert!(dry.contains("deleting extra") && dry.contains("(dry run)"), "{dry}");
    assert!(dry.lines().rev().skip(1).eq(real.lines().rev().skip(1)), "{dry}{real}");
}

#[test]
fn a_pipe_gets_one_line_and_a_terminal_a_bar() {
    let lab = site();
    lab.write("src/big", noise(400_000, 1));
    let piped = lab.run("push src/ piped").ok();
    assert!(piped.stdout.starts_with("4 created; ") && piped.stdout.lines().count() == 1);
    assert_eq!(
        lab.run("push -P src/ listed").ok().stderr + &lab.run("push -q src/ quiet").stdout,
        ""
    );
    if has(&["script"]) {
        let push = r#"stty cols 80; "$EDSYNC" push -P --bwlimit 200 src/ shown"#;
        let screen = sh(&lab, &format!("TERM=xterm script -qec '{push}' /dev/null"));
        assert!(screen.contains("/400.01 kB") && screen.contains("B/s, ETA"), "{screen}");
    }
}
