//! Halting rather than deleting, and going on after that.

use std::fs;

use super::site::{FLOWS, SEND, Site, TWO_WAY, stop};
use crate::support::{Lab, wait_for};

fn lab_with(folder: &str, names: &[&str]) -> Lab {
    let lab = Lab::new();
    names.iter().for_each(|name| lab.write(format!("{folder}/{name}"), name));
    lab
}

#[test]
fn an_emptied_source_halts_until_it_is_confirmed() {
    for (keys, from, to) in FLOWS {
        let lab = lab_with(from, &["folder/a", "folder/b"]);
        let _pair = lab.start_pair(keys);
        lab.run("confirm").fails(1, "no mirror is halted");
        for _ in 0..2 {
            lab.rename(&format!("{from}/folder"), "aside");
            lab.wait_for_halt("edsync confirm");
            assert_eq!(lab.run("status --wait").code, 25);
            assert_eq!(lab.names(&format!("{to}/folder")), ["a", "b"]);
            lab.run("confirm").ok();
            lab.run("status --wait").ok();
            lab.settle();
            assert!(lab.names(to).is_empty());
            // A confirmation holds for one halt.
            lab.rename("aside", &format!("{from}/folder"));
            lab.settle();
        }
    }
}

#[test]
fn allow_empty_lets_the_last_file_go() {
    for (keys, from, to) in FLOWS {
        let lab = lab_with(from, &["last"]);
        let _pair = lab.start_pair(&format!("{keys}\nallow_empty = true"));
        lab.remove(&format!("{from}/last"));
        lab.settle();
        assert!(lab.names(to).is_empty());
    }
}

#[test]
fn a_missing_source_halts_until_it_is_back() {
    for (keys, from, to) in FLOWS {
        let lab = lab_with(from, &["a"]);
        let _pair = lab.start_pair(keys);
        lab.rename(from, "aside");
        lab.wait_for_state("halted");
        assert_eq!(lab.names(to), ["a"]);
        lab.write("aside/b", "b");
        lab.rename("aside", from);
        lab.settle();
        assert_eq!(lab.names(to), ["a", "b"]);
    }
}

#[test]
fn confirming_a_missing_source_does_not_cover_what_takes_its_place() {
    let lab = lab_with("src", &["a"]);
    let _pair = lab.start_pair(SEND);
    lab.rename("src", "aside");
    lab.wait_for_halt("once it is back");
    lab.run("confirm").ok();
    lab.wait_for_state("halted");
    fs::create_dir(lab.path("src")).unwrap();
    lab.wait_for_halt("replaced");
    assert_eq!(lab.names("share"), ["a"]);
}

#[test]
fn a_replaced_source_halts_also_after_a_restart() {
    for (keys, from, to) in FLOWS {
        let lab = lab_with(from, &["a"]);
        let (_server, client) = lab.start_pair(keys);
        lab.write("other/b", "b");
        lab.rename(from, "aside");
        lab.rename("other", from);
        lab.wait_for_halt("replaced");
        stop(client);
        let _client = lab.start_daemon("client");
        lab.wait_for_halt("replaced");
        assert_eq!(lab.names(to), ["a"]);
        lab.run("confirm src").ok();
        lab.settle();
        assert_eq!(lab.names(to), if keys == TWO_WAY { &["a", "b"][..] } else { &["b"] });
    }
}

#[test]
fn a_first_pass_into_a_folder_of_other_files_halts() {
    for (keys, from, to) in FLOWS.into_iter().filter(|flow| flow.0 != TWO_WAY) {
        let lab = lab_with(to, &["x", "y", "z"]);
        lab.write(format!("{from}/a"), "a");
        let _pair = (lab.serve(), lab.start_mirror(keys));
        lab.wait_for_halt("has never run");
        assert!(lab.run("status").stdout.contains("edsync confirm"));
        assert_eq!(lab.names(to), ["x", "y", "z"]);
        lab.run("confirm server:data").ok();
        lab.settle();
        assert_eq!(lab.names(to), ["a"]);
    }
}

#[test]
fn max_delete_halts_only_above_its_limit() {
    for (keys, from, to) in FLOWS {
        let lab = lab_with(from, &["kept", "one", "many/a", "many/b"]);
        let _pair = lab.start_pair(&format!("{keys}\nmax_delete = 2"));
        lab.remove(&format!("{from}/one"));
        lab.settle();
        lab.rename(&format!("{from}/many"), "aside");
        lab.wait_for_halt("allows 2");
        assert_eq!(lab.names(&format!("{to}/many")), ["a", "b"]);
        // Work goes on meanwhile, and must not be taken for a conflict.
        lab.write(format!("{from}/kept"), "edited");
        lab.run("confirm").ok();
        lab.settle();
        assert_eq!((lab.names(to), lab.texts(to)), (vec!["kept".into()], vec!["edited".into()]));
    }
}

#[test]
fn backup_dir_keeps_what_is_replaced_or_deleted() {
    for (keys, from, to) in FLOWS {
        let lab = lab_with(from, &["edited", "deleted"]);
        let (_server, client) = lab.start_pair(&format!("{keys}\nbackup_dir = '.backup'"));
        lab.write("new", "new");
        lab.rename("new", &format!("{from}/edited"));
        lab.remove(&format!("{from}/deleted"));
        wait_for("the changes", || {
            lab.text(&format!("{to}/edited")) == "new" && !lab.path(to).join("deleted").exists()
        });
        lab.wait_for_state("in-sync");
        lab.wait_for_quiet();
        // A pass over the whole tree leaves the backups where they are.
        stop(client);
        let _client = lab.start_daemon("client");
        lab.run("status --wait 60").ok();
        assert_eq!(lab.texts(&format!("{to}/.backup")), ["deleted", "edited"]);
        assert_eq!(lab.names(from), ["edited"]);
    }
}

#[test]
fn confirm_asks_which_of_several_mirrors_is_meant() {
    let lab = lab_with("share", &["one/x", "two/x"]);
    let _server = lab.serve();
    for name in ["one", "two"] {
        lab.add_mirror("client", name, &format!("server:data/{name}"), SEND);
    }
    let _client = lab.start_daemon("client");
    wait_for("two halts", || lab.mirrors().iter().all(|mirror| mirror["state"] == "halted"));
    lab.run("confirm").fails(1, "several mirrors are halted");
    lab.run("confirm three").fails(1, "no such mirror");
    lab.run("confirm one/").ok();
    lab.wait_for_state("in-sync");
    assert_eq!((lab.names("share/one").len(), lab.names("share/two").len()), (0, 1));
}
