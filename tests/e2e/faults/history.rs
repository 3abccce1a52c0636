//! Two-way history belongs to the two folders, however a pass is started or ends.

use super::flow::{Flow, assert_same_contents, start_run};
use crate::service::site::Site;
use crate::support::{EDSYNC, Lab, noise, wait_for};

/// Stands for ssh: it runs the command here, as the machine that its first argument names.
const LOGIN: &str = r#"machine=$1
case " $* " in *" -G "*) exit ;; esac
while [ "$1" != localhost ]; do shift; done
shift
EDSYNC_HOME=$PWD/$machine exec sh -c "$*""#;

/// Makes passes with two commands in turn, each a machine and its arguments. Before each pass one
/// file is edited and one deleted, which a pass without history would make a conflict and undo.
fn assert_one_history(lab: &Lab, first: (&str, &str), second: (&str, &str)) {
    lab.create(&["src/edited", "src/0", "src/1", "src/2", "src/3"]);
    lab.run_on(first.0, first.1).ok();
    let passes = [(second, "src"), (second, "share"), (first, "share"), (second, "src")];
    for (pass, ((machine, arguments), side)) in passes.into_iter().enumerate() {
        let text = "!".repeat(pass + 1);
        lab.write(format!("{side}/edited"), &text);
        lab.remove(&format!("{side}/{pass}"));
        lab.run_on(machine, arguments).ok();
        let left = (pass + 1..passes.len()).map(|name| name.to_string()).chain(["edited".into()]);
        assert_eq!(lab.names("src"), Vec::from_iter(left), "after {arguments}");
        assert_eq!(lab.text("src/edited"), text);
        assert_same_contents(lab);
    }
}

fn sync_by_login(lab: &Lab, login_arguments: &str, here: &str, there: &str) -> String {
    lab.write("login", LOGIN);
    let there = lab.path(there);
    format!(
        "sync --via ssh -e 'sh login {login_arguments}' --remote-edsync {EDSYNC} {here} localhost:{}",
        there.display()
    )
}

#[test]
fn other_ssh_options_go_on_from_the_same_history() {
    let lab = Lab::new();
    let [plain, verbose] = ["server", "server -v"].map(|a| sync_by_login(&lab, a, "src", "share"));
    assert_one_history(&lab, ("client", &plain), ("client", &verbose));
}

#[test]
fn another_transport_goes_on_from_the_same_history() {
    let lab = Lab::new();
    let (_server, by_ssh) = (lab.serve(), sync_by_login(&lab, "server", "src", "share"));
    assert_one_history(&lab, ("client", "sync src server:data"), ("client", &by_ssh));
}

#[test]
fn swapped_folders_go_on_from_the_same_history() {
    assert_one_history(&Lab::new(), ("client", "sync src share"), ("client", "sync share src"));
}

#[test]
fn the_other_machine_goes_on_from_the_same_history() {
    let lab = Lab::new();
    let out = sync_by_login(&lab, "server", "src", "share");
    let back = sync_by_login(&lab, "client", "share", "src");
    assert_one_history(&lab, ("client", &out), ("server", &back));
}

#[test]
fn other_attributes_go_on_from_the_same_history() {
    for flag in ["-X", "-A", "-S"] {
        let with_flag = format!("sync {flag} src share");
        assert_one_history(&Lab::new(), ("client", "sync src share"), ("client", &with_flag));
    }
}

test_flows!(changes_after_a_killed_pass_are_no_conflict: two_way_out, two_way_in);
fn changes_after_a_killed_pass_are_no_conflict(flow: Flow) {
    let lab = Lab::new();
    lab.create(&["src/stays"]);
    lab.run(flow.local).ok();
    let small = ["deleted-copy", "deleted-source", "edited-copy", "edited-source"];
    small.iter().for_each(|name| lab.create(&[&flow.source(name)]));
    // These keep the pass going for long after the first batch has been renamed into place.
    let large = Vec::from_iter((10..50).map(|number| format!("large/{number}")));
    for (seed, name) in (0..).zip(&large) {
        lab.write(flow.source(name), noise(100_000, seed));
    }
    let run = start_run(&lab, &format!("{} --bwlimit 400", flow.local));
    wait_for("the small files", || small.iter().all(|name| flow.has_arrived(&lab, name)));
    drop(run);
    assert!(!large.iter().all(|name| flow.has_arrived(&lab, name)), "the pass was not broken");

    lab.remove(&flow.copy("deleted-copy"));
    lab.remove(&flow.source("deleted-source"));
    lab.write(flow.copy("edited-copy"), "one edit");
    lab.write(flow.source("edited-source"), "another edit");
    lab.run(flow.local).ok();
    assert_eq!(lab.texts("src"), ["another edit", "one edit", "src/stays"]);
    assert_same_contents(&lab);
}
