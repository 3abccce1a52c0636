//! Noticing changes, however they are made.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, UNIX_EPOCH};

use rustix::process::Signal;

use super::site::{FLOWS, SEND, Site, TWO_WAY, stop};
use crate::support::{EDSYNC, Lab, Process, Ran, noise, skip, tree, wait_for};

fn inotify_watches(process: &Process) -> usize {
    let descriptors = fs::read_dir(format!("/proc/{}/fdinfo", process.child.id())).unwrap();
    let texts = descriptors.flatten().filter_map(|entry| fs::read_to_string(entry.path()).ok());
    texts.map(|text| text.matches("inotify wd:").count()).sum()
}

#[test]
fn watch_pushes_until_it_is_stopped() {
    let lab = Lab::new();
    lab.write("src/first", "1");
    let _server = lab.serve();
    let watch = lab.watch("--delete src/ server:data");
    lab.settle();
    lab.write("src/a/b/c", "2");
    lab.settle();
    lab.rename("src/a", "src/moved");
    lab.settle();
    lab.write("src/moved/b/later", "3");
    lab.remove("src/first");
    wait_for("an exact mirror", || tree(&lab.path("src")) == tree(&lab.path("share")));
    assert_eq!(stop(watch), Some(20));
    assert!(lab.names("client/run").is_empty());
}

#[test]
fn watch_ends_on_what_only_the_user_can_mend() {
    let lab = Lab::new();
    lab.write("src/file", "1");
    let _server = lab.serve();
    lab.run("watch src/ server:other").fails(5, "no share `other`");
    lab.run("watch absent/ server:data").fails(3, "absent");
    lab.run("watch src/ src/inner").fails(1, "one within the other");
}

#[test]
fn a_single_file_is_followed_when_it_is_replaced() {
    let lab = Lab::new();
    lab.write("src/file", "first");
    let _watch = lab.watch("src/file copy");
    lab.wait_for_state("in-sync");
    lab.write("src/new", "second");
    lab.rename("src/new", "src/file");
    wait_for("the new version", || lab.read("copy") == b"second");
}

#[test]
fn an_overflow_of_events_leads_to_a_rescan_and_then_quiet() {
    let queue = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap();
    let queue: u64 = queue.trim().parse().unwrap();
    if queue > 1 << 21 {
        return skip("needs an inotify queue of at most two million events");
    }
    let lab = Lab::new();
    for path in ["src/a", "src/b", "src/doomed"] {
        lab.write(path, "1");
    }
    let watch = lab.watch("--delete src/ share");
    lab.settle();
    watch.signal(Signal::STOP);
    // Equal events in a row would be merged.
    let files = ["src/a", "src/b"].map(|path| File::open(lab.path(path)).unwrap());
    for event in 0..queue + 5000 {
        files[event as usize % 2].set_modified(UNIX_EPOCH + Duration::from_secs(event)).unwrap();
    }
    lab.write("src/new/nested/deep/file", "unseen");
    lab.remove("src/doomed");
    watch.signal(Signal::CONT);
    lab.settle();
    lab.write("src/new/nested/deep/later", "the new folders are watched");
    lab.settle();
    lab.wait_for_quiet();
    lab.assert_mirrored("src", "share");
}

#[test]
fn polling_takes_over_when_watches_run_out() {
    let lab = Lab::new();
    // The limit is that of a new user namespace, and ends with it.
    let limited = |program: &[&str]| {
        let mut command = lab.command("client", "unshare");
        let script = "echo 4 > /proc/sys/user/max_inotify_watches && exec \"$@\"";
        command.args(["--user", "--map-root-user", "sh", "-c", script, "sh"]).args(program);
        command
    };
    if !limited(&["true"]).output().is_ok_and(|output| output.status.success()) {
        return skip("needs unshare and user namespaces");
    }
    (0..20).for_each(|folder| lab.write(format!("src/{folder}/file"), "old"));
    let watch = lab.spawn(limited(&[EDSYNC, "watch", "src/", "share"]), "watch.log");
    lab.settle();
    (0..20).for_each(|folder| lab.write(format!("src/{folder}/file"), "changed"));
    lab.settle();
    assert_eq!(watch.log().matches("fs.inotify.max_user_watches").count(), 1);
}

#[test]
fn excluded_folders_use_no_watches_and_polling_uses_none() {
    let lab = Lab::new();
    (0..20).for_each(|folder| lab.write(format!("src/cache/{folder}/file"), "1"));
    lab.write("src/kept/file", "1");
    let watch = lab.watch("--exclude cache/ src/ share");
    lab.wait_for_state("in-sync");
    assert_eq!((inotify_watches(&watch), lab.names("share")), (2, vec!["kept".into()]));
    stop(watch);

    let watch = lab.watch("--poll 0.2 src/ share");
    lab.settle();
    lab.write("src/kept/file", "polled");
    lab.settle();
    assert_eq!(inotify_watches(&watch), 0);
}

#[test]
fn saving_by_rename_costs_only_the_edits() {
    let (lab, mut contents) = (Lab::new(), noise(2 << 20, 1));
    lab.write("src/large", &contents);
    let _pair = lab.start_pair(SEND);
    (1..=10).for_each(|edit| contents.insert(edit * 150_000, b'!'));
    let cost = lab.cost(|| {
        lab.write("src/.large.swp", &contents);
        lab.rename("src/.large.swp", "src/large");
        wait_for("the edits", || lab.read("share/large") == contents);
    });
    assert!(cost < 1500, "{cost} bytes");
}

#[test]
fn a_change_that_keeps_size_and_time_is_caught() {
    let lab = Lab::new();
    lab.write("src/file", noise(10_000, 1));
    let _pair = lab.start_pair(SEND);
    let file = File::options().write(true).open(lab.path("src/file")).unwrap();
    let time = file.metadata().unwrap().modified().unwrap();
    file.write_all_at(b"hidden", 5000).unwrap();
    file.set_modified(time).unwrap();
    lab.settle();
    assert_eq!(&lab.read("share/file")[5000..5006], b"hidden");
}

#[test]
fn a_growing_log_is_always_a_prefix_and_costs_what_was_appended() {
    let (lab, log, start) = (Lab::new(), noise(4 << 20, 1), 200_000);
    lab.write("src/log", &log[..start]);
    let _pair = lab.start_pair(SEND);
    let (mut written, mut mirrored, mut advances) = (start, start, 0);
    let cost = lab.cost(|| {
        wait_for("the mirror to advance while the log grows", || {
            lab.append("src/log", &log[written..written + 4000]);
            written += 4000;
            thread::sleep(Duration::from_millis(80));
            let now = lab.read("share/log");
            assert!(log.starts_with(&now) && now.len() >= mirrored);
            advances += u32::from(std::mem::replace(&mut mirrored, now.len()) < now.len());
            advances == 3
        });
    });
    let appended = (written - start) as u64;
    assert!(cost < appended * 5 / 4, "{cost} bytes for {appended}");
}

#[test]
fn a_file_that_is_never_closed_is_mirrored() {
    let lab = Lab::new();
    let _pair = lab.start_pair(SEND);
    let mut file = File::create(lab.path("src/open")).unwrap();
    for line in ["one\n", "two\n"] {
        file.write_all(line.as_bytes()).unwrap();
        lab.settle();
    }
    assert_eq!(lab.text("share/open"), "one\ntwo\n");
}

#[test]
fn a_file_that_never_stops_changing_goes_out() {
    for (keys, from, to) in FLOWS {
        let lab = Lab::new();
        lab.write(format!("{from}/busy"), [0; 50_000]);
        let _pair = lab.start_pair(keys);
        let file = File::options().write(true).open(lab.path(from).join("busy")).unwrap();
        let done = std::sync::Arc::new(AtomicBool::new(false));
        let writer = thread::spawn({
            let done = done.clone();
            move || {
                for count in (1u64..).take_while(|_| !done.load(Ordering::Relaxed)) {
                    file.write_all_at(&count.to_le_bytes(), 20_000).unwrap();
                    thread::sleep(Duration::from_millis(2));
                }
            }
        });
        wait_for("a newer version", || lab.read(format!("{to}/busy")) != [0; 50_000]);
        done.store(true, Ordering::Relaxed);
        writer.join().unwrap();
        lab.settle();
        assert_eq!(lab.names(to), ["busy"], "{keys}");
    }
}

#[test]
fn the_periodic_check_repairs_the_mirror() {
    for (keys, from, to) in FLOWS.into_iter().filter(|flow| flow.0 != TWO_WAY) {
        let lab = Lab::new();
        for name in ["edited", "deleted"] {
            lab.write(format!("{from}/{name}"), name);
        }
        let _pair = lab.start_pair(&format!("{keys}\nrescan = 1"));
        lab.write(format!("{to}/edited"), "by someone else");
        lab.write(format!("{to}/stray"), "stray");
        lab.remove(&format!("{to}/deleted"));
        lab.settle();
        assert_eq!(lab.texts(to), ["deleted", "edited"]);
    }
}

#[test]
fn watch_prints_each_pass_as_json() {
    let lab = Lab::new();
    lab.write("src/first", "1");
    let watch = lab.watch("--json src/ share");
    lab.settle();
    lab.write("src/second", "2");
    wait_for("the second pass", || watch.log().contains("second") && watch.log().ends_with('\n'));
    let line = watch.log().lines().find(|line| line.contains("second")).unwrap().into();
    let pass = Ran { code: 0, stdout: line, stderr: String::new() };
    assert_eq!(pass.json()["files"][0]["path"], "second");
}

#[test]
fn a_write_reaches_every_name_of_a_file() {
    let lab = Lab::new();
    lab.create(&["src/one", "src/folder/other"]);
    fs::hard_link(lab.path("src/one"), lab.path("src/folder/two")).unwrap();
    let _pair = lab.start_pair(SEND);
    lab.append("src/one", " and more");
    lab.settle();
    assert_eq!(lab.text("share/folder/two"), "src/one and more");
}

#[test]
fn a_source_behind_a_symlink_is_followed_when_its_folder_moves() {
    let lab = Lab::new();
    lab.create(&["first/file"]);
    std::os::unix::fs::symlink("first", lab.path("src")).unwrap();
    let _pair = lab.start_pair(SEND);
    lab.rename("first", "second");
    std::os::unix::fs::symlink("second", lab.path("next")).unwrap();
    lab.rename("next", "src");
    for path in ["second/new/file", "second/new/later"] {
        lab.create(&[path]);
        lab.settle();
    }
    assert_eq!(lab.names("share/new"), ["file", "later"]);
}
