//! `edsync::client`, as a program would use it.

use std::time::Duration;

use edsync::client::{Client, Control, ErrorKind, Location, Method, Options, Phase};

use crate::support::{Lab, noise, wait_for};

fn client(lab: &Lab) -> Client {
    Client::with_home(lab.path("client")).unwrap()
}

#[test]
fn a_program_pushes_pulls_and_syncs_with_a_peer() {
    let lab = Lab::new();
    let _server = lab.serve();
    let (client, control, mut options) = (client(&lab), Control::new(), Options::default());
    options.list_changes = true;
    let share = client.locate("server:data/").unwrap();
    let mut bytes = noise(200_000, 1);
    lab.write("src/log", &bytes);
    assert_eq!(client.push(&[lab.path("src/")], &share, &options, &control).unwrap().created(), 1);

    bytes.insert(100_000, 7);
    lab.write("src/log", &bytes);
    let report = client.push(&[lab.path("src/")], &share, &options, &control).unwrap();
    let change = report.changes().find(|change| change.path().ends_with("log")).unwrap();
    assert_eq!(change.method(), Method::Edits { distance: 1 });
    assert!(report.bytes_sent() + report.bytes_received() < 20_000 && report.failure().is_none());

    client.pull(std::slice::from_ref(&share), lab.path("copy"), &options, &control).unwrap();
    assert!(lab.read("copy/log") == bytes);

    lab.write("copy/note", "from here");
    lab.write("share/reply", "from there");
    assert_eq!(client.sync(lab.path("copy"), &share, &options, &control).unwrap().created(), 2);
    assert_eq!(lab.read("share/note"), b"from here");
    assert_eq!(lab.read("copy/reply"), b"from there");
}

#[test]
fn another_thread_follows_a_push_and_cancels_it() {
    let lab = Lab::new();
    lab.write("src/large", noise(4 << 20, 1));
    let (client, control, mut options) = (client(&lab), Control::new(), Options::default());
    (options.bwlimit, options.timeout) = (Some(100_000), Some(Duration::from_secs(60)));
    let dest = Location::Local(lab.path("dest"));
    let result = std::thread::scope(|scope| {
        let push = scope.spawn(|| client.push(&[lab.path("src/")], &dest, &options, &control));
        wait_for("progress", || {
            let progress = control.progress();
            progress.phase == Phase::Transferring && progress.total >= 4 << 20
        });
        control.cancel();
        push.join().unwrap()
    });
    assert_eq!(result.unwrap_err().kind(), ErrorKind::Cancelled);
    assert!(!lab.path("dest/large").exists());
}

#[test]
fn a_missing_source_and_a_guard_have_kinds_of_their_own() {
    let lab = Lab::new();
    lab.write("dest/only-copy", "precious");
    let (client, mut options) = (client(&lab), Options::default());
    options.delete = true;
    let dest = Location::Local(lab.path("dest"));
    let push = || client.push(&[lab.path("src/")], &dest, &options, &Control::new());
    assert_eq!(push().unwrap_err().kind(), ErrorKind::NoSource);
    std::fs::create_dir(lab.path("src")).unwrap();
    assert_eq!(push().unwrap().failure(), Some(ErrorKind::Guard));
    assert_eq!(lab.read("dest/only-copy"), b"precious");
}
