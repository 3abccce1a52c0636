//! Times, rates, addresses and paths, in flags and in keys.

use super::{check, mirror, shell, watch};
use crate::support::{Lab, wait_for};

#[test]
fn a_capital_m_is_a_minute_with_a_warning() {
    let lab = Lab::new();
    lab.write("src/file", "text");
    let watching = watch(&lab, "-q --poll 1M --rescan 1M src/ dest");
    wait_for("the first pass", || lab.path("dest/file").exists());
    for flag in ["--poll", "--rescan"] {
        assert!(watching.log().contains(&format!("{flag}: `1M` is taken as 1m")));
    }
    let warned = check(&lab, &mirror(&lab, "rescan = '1M'")).ok().stderr;
    assert!(warned.contains("line 4: `rescan`: `1M` is taken as 1m"), "{warned}");
}

#[test]
fn usual_spellings_are_taken_without_a_word() {
    let lab = Lab::new();
    lab.write("src/file", "text");
    let flags = "--timeout '2 Hours' --bwlimit '64 kbit/s' --state-cap '2 megabytes'";
    assert_eq!(lab.run(&format!("push {flags} src/ dest")).ok().stderr, "");
    let keys = mirror(&lab, "rescan = '5 MIN'\nbwlimit = '100KB/s'");
    let config = format!("listen = 7873\nmetrics = 'localhost:9873'\n{keys}");
    assert_eq!(check(&lab, &config).ok().stderr, "");
}

#[test]
fn a_pasted_address_reaches_the_peer() {
    let lab = Lab::new();
    let server = lab.serve();
    lab.write("src/file", "text");
    lab.run(&format!("peer add server {} ' quic://{}/ '", lab.id("server"), server.address())).ok();
    lab.run("push src/ server:data").ok();
}

#[test]
fn an_error_names_the_flag_and_gives_an_example() {
    let lab = Lab::new();
    for (flag, value, example) in [
        ("--bwlimit", "fast", "64kbit"),
        ("--bwlimit", "8bit", "64kbit"),
        ("--timeout", "-1", "90s"),
        ("--state-cap", "lots", "64K"),
        ("--max-delete", "ten", "such as 100"),
        ("-k", "ten", "such as 100"),
    ] {
        lab.run(&format!("push {flag} {value} src dest")).fails(1, flag).fails(1, example);
    }
    let add = format!("peer add server {} 7873", lab.id("server"));
    lab.run(&add).fails(1, "ADDRESS").fails(1, "host:7873");
}

#[test]
fn an_error_names_the_key_and_gives_an_example() {
    let lab = Lab::new();
    for (line, example) in [
        ("rescan = 'often'", "90s"),
        ("rescan = 5m", "rescan = \"5m\""),
        ("rescan = 5 min", "rescan = \"5m\""),
        ("rescan = true", "rescan = \"5m\""),
        ("delete = 'yes'", "delete = true"),
        ("delete = yes", "delete = true"),
        ("max_delete = -1", "max_delete = 100"),
        ("exclude = '*.tmp'", "exclude = [\"*.tmp\""),
        ("exclude = [\n'a',\n1]", "exclude = [\"*.tmp\""),
        ("mode = 'both'", "mode = \"send\""),
    ] {
        let key = line.split(' ').next().unwrap();
        check(&lab, &mirror(&lab, line)).fails(1, &format!("`{key}`: ")).fails(1, example);
    }
    check(&lab, "metrics = 'on'").fails(1, "`metrics`: ").fails(1, "127.0.0.1:9873");
}

#[test]
fn a_tilde_is_the_home_folder() {
    let lab = Lab::new();
    for (path, text) in [("src/a", ""), ("src/b", ""), ("home/list", "a\nb"), ("home/rules", "b")] {
        lab.write(path, text);
    }
    shell(&lab, "$EDSYNC push --files-from=~/list --exclude-from=~/rules src dest").ok();
    assert!(lab.path("dest/a").exists() && !lab.path("dest/b").exists());
    assert_eq!(check(&lab, "[share.all]\npath = '~'").ok().stderr, "");
    check(&lab, "[[mirror]]\npath = '~'\nto = ['~/copy']").fails(1, "one within the other");
}

#[test]
fn a_share_takes_no_backup_folder_in_the_home_folder() {
    let lab = Lab::new();
    let peer = format!("[peer.p]\nid = '{}'\naddress = 'localhost'\n", lab.id("server"));
    let config = format!("{peer}[[mirror]]\npath = 'a'\nto = ['p:s']\nbackup_dir = '~/old'\n");
    check(&lab, &config).fails(1, "relative `backup_dir`");
    check(&lab, &format!("{config}mode = 'receive'")).ok();
}
