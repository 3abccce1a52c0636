//! What was not seen was not deleted: the files of a missing disk, and excluded ones.

use super::flow::{Flow, has_problem};
use super::mounts::{Mount, in_own_namespace};
use crate::service::site::{Site, TWO_WAY, reload};
use crate::support::{Lab, wait_for};

const PHOTOS: [&str; 2] = ["photo1", "photo2"];

/// Mounts a disk with [`PHOTOS`] at `card`, from where a test can bind it into its source.
fn card(lab: &Lab, flow: Flow) -> Mount<'_> {
    let card = Mount::tmpfs(lab, "1m", "card");
    lab.create(&["card/photo1", "card/photo2", &flow.source("readings")]);
    card
}

test_flows!(a_run_keeps_the_copy_of_a_missing_disk);
fn a_run_keeps_the_copy_of_a_missing_disk(flow: Flow) {
    if !in_own_namespace() {
        return;
    }
    let lab = flow.lab();
    let (_card, _server) = (card(&lab, flow), lab.serve());
    let inserted = Mount::bind(&lab, "card", &flow.source("card"));
    lab.run(flow.remote).ok();
    drop(inserted);
    for _ in 0..2 {
        lab.append(&flow.source("readings"), "20.5\n");
        let ran = lab.run(flow.remote);
        assert_eq!(lab.names(&flow.copy("card")), PHOTOS);
        ran.fails(23, "card");
        assert!(flow.has_arrived(&lab, "readings"));
        assert!(lab.names(&flow.source("card")).is_empty(), "the mount point was written to");
    }
    let _inserted = Mount::bind(&lab, "card", &flow.source("card"));
    lab.remove("card/photo1");
    lab.run(flow.remote).ok();
    assert_eq!(lab.names(&flow.copy("card")), ["photo2"]);
}

test_flows!(allow_empty_accepts_the_loss_of_a_disk);
fn allow_empty_accepts_the_loss_of_a_disk(flow: Flow) {
    if !in_own_namespace() {
        return;
    }
    let lab = flow.lab();
    let _card = card(&lab, flow);
    let inserted = Mount::bind(&lab, "card", &flow.source("card"));
    lab.run(flow.local).ok();
    drop(inserted);
    lab.run(flow.local).fails(23, "card");
    lab.run(&format!("{} --allow-empty", flow.local)).ok();
    assert!(lab.names(&flow.copy("card")).is_empty());
    lab.run(flow.local).ok();
}

test_flows!(a_mirror_keeps_the_copy_of_a_missing_disk: send, receive, two_way_in);
fn a_mirror_keeps_the_copy_of_a_missing_disk(flow: Flow) {
    if !in_own_namespace() {
        return;
    }
    let lab = Lab::new();
    let _card = card(&lab, flow);
    let inserted = Mount::bind(&lab, "card", &flow.source("card"));
    let _daemons = lab.start_pair(&format!("{}\nrescan = '1s'", flow.keys));
    drop(inserted);
    wait_for("a problem in the status", || {
        assert_eq!(lab.names(&flow.copy("card")), PHOTOS);
        has_problem(&lab, &["card"])
    });
    flow.send_reading(&lab);
    assert_eq!(lab.names(&flow.copy("card")), PHOTOS);

    lab.create(&["card/photo3"]);
    let _inserted = Mount::bind(&lab, "card", &flow.source("card"));
    lab.settle();
    assert_eq!(lab.names(&flow.copy("card")), ["photo1", "photo2", "photo3"]);
}

test_flows!(sync_brings_back_what_was_deleted_while_excluded: two_way_out, two_way_in);
fn sync_brings_back_what_was_deleted_while_excluded(flow: Flow) {
    for (pattern, deleted) in [("/video", "video"), ("*.mp4", "video/clip.mp4")] {
        let lab = Lab::new();
        let excluding = format!("{} --exclude {pattern}", flow.local);
        lab.create(&["src/video/clip.mp4", "src/notes"]);
        lab.run(flow.local).ok();
        lab.run(&excluding).ok();
        lab.remove(&flow.source(deleted));
        lab.run(&excluding).ok();
        lab.run(flow.local).ok();
        assert!(lab.path(flow.copy("video/clip.mp4")).exists(), "the other copy was deleted");
        assert_eq!(lab.names(&flow.source("video")), ["clip.mp4"]);
    }
}

test_flows!(a_mirror_brings_back_what_was_deleted_while_excluded: two_way_out, two_way_in);
fn a_mirror_brings_back_what_was_deleted_while_excluded(flow: Flow) {
    let lab = Lab::new();
    lab.create(&["src/video/clip.mp4", "src/readings"]);
    let (_server, client) = lab.start_pair(&format!("{TWO_WAY}\nexclude = []"));
    let change_rules = |old, new| {
        lab.substitute("client/config.toml", old, new);
        reload(&client, "reloaded");
        flow.send_reading(&lab);
        lab.wait_for_state("in-sync");
    };
    change_rules("exclude = []", "exclude = ['/video']");
    lab.remove(&flow.source("video"));
    flow.send_reading(&lab);
    change_rules("exclude = ['/video']", "exclude = []");
    lab.settle();
    assert_eq!(lab.names(flow.to), ["readings", "video"]);
    assert_eq!(lab.names(&flow.copy("video")), ["clip.mp4"]);
}
