//! A sender that breaks the rules gets a quick refusal, and nothing outside is read or written.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};

use edsync::delta::Coding;
use edsync::net::Link;
use edsync::protocol::listing::{WireName, WirePath, path_messages};
use edsync::protocol::{Code, Job, Message, Need, Options};
use edsync::tree::{Kind, RelativeName};

use super::peer::{PARTIAL, Peer, begin, entries, entry, file, offer, path, refusal};
use super::scene::Scene;
use super::*;
use crate::support::tree;

fn raw_entry(name: &[u8]) -> Message {
    let Message::Entries(mut list) = entries(&[file("x", 1)]) else { unreachable!() };
    list[0].name = WireName::Path(WirePath(0, name.to_vec().into()));
    Message::Entries(list)
}

fn link_to(target: &str) -> Kind {
    Kind::Symlink(Box::new(target.as_bytes().to_vec().into()))
}

#[test]
fn bad_listings_are_refused() {
    let scene = Scene::new();
    let hard_link = Kind::HardLink { leader: Box::new(path("kept")), size: 5000 };
    let cases = [
        ("bad path", vec![raw_entry(b"../outside/new")]),
        ("bad path", vec![raw_entry(b"/inbox/new")]),
        ("twice", vec![entries(&[file("inbox/a", 1), file("inbox/a", 1)])]),
        (
            "not a folder",
            vec![entries(&[entry("inbox/a", link_to("../../outside")), file("inbox/a/new", 1)])],
        ),
        ("not asked for", vec![entries(&[file("kept", 1)])]),
        ("not asked for", vec![entries(&[entry("inbox/a", hard_link)])]),
        ("outside the request", path_messages([&path("kept")]).collect()),
    ];
    for (why, messages) in cases {
        let failure = refusal(&mut scene.push(
            [vec![begin("inbox")], messages, vec![offer(PARTIAL), Message::Commit]].concat(),
        ));
        assert!(
            failure.code == Code::Protocol && failure.message.contains(why),
            "{why}: {failure}"
        );
    }
    scene.assert_unharmed();
}

#[test]
fn nothing_is_read_or_written_through_a_link() {
    let scene = Scene::new();
    symlink("../outside", scene.lab.path("share/link")).unwrap();
    let offered = entries(&[file("link/secret", 5001), entry("link/sub", Kind::Folder)]);
    let removed = path_messages([&path("link/secret")]).next().unwrap();
    let mut link = scene.push([begin(""), offered, removed, offer(PARTIAL), Message::Commit]);
    // Both are refused at once, so there is no sketch of the secret.
    assert_eq!(link.receive().unwrap(), Message::Failed(vec![0, 1]));
    link.carrier.close(None);
    scene.assert_unharmed();
}

#[test]
fn no_file_outside_the_share_serves_as_a_basis() {
    let scene = Scene::new();
    symlink("../outside", scene.lab.path("share/link")).unwrap();
    symlink("../../outside/secret", scene.lab.path("share/inbox/alias")).unwrap();
    let leader = Box::new(path("link/secret"));
    let twin = entry("inbox/twin", Kind::HardLink { leader, size: 5000 });
    let offered = entries(&[file("inbox/alias", 5000), twin]);
    let mut link = scene.push([begin(""), offered, offer(PARTIAL), Message::Commit]);
    let needs = Message::Needs { needs: vec![(0, Need::Whole)], checks: vec![] };
    assert_eq!([link.receive(), link.receive()], [Ok(needs), Ok(Message::Over)]);
    link.send_all([Message::Requests(vec![(0, None)]), Message::Over]).unwrap();
    assert_eq!(link.receive(), Ok(Message::Buckets(vec![(0, 0)])));
    link.send_all([Message::Skip(0), Message::Commit]).unwrap();
    while !matches!(link.receive().unwrap(), Message::Outcome(_)) {}
    assert!(!scene.lab.path("share/inbox/twin").exists());

    for path in ["data/link/secret", "data/inbox/alias", "data/../outside/secret"] {
        let job = Job::Sketch { path: path.as_bytes().to_vec().into(), seed: [0; 32].into(), k: 1 };
        assert!(scene.ask(job, Options::default()).receive().is_err(), "{path}");
    }
    scene.assert_unharmed();
}

#[test]
fn a_folder_that_is_swapped_for_a_link_midway_is_not_followed() {
    let scene = Scene::new();
    scene.lab.write("src/a", noise(400_000, 4));
    scene.lab.write("src/inbox/secret", "overwritten");
    let mut command = scene.lab.command("client", crate::support::EDSYNC);
    command.args(["push", "--bwlimit", "300", "src/", "server:data"]);
    let mut client = scene.lab.spawn(command, "client.log");
    crate::support::wait_for("a draft", || {
        tree(&scene.lab.path("share"))
            .keys()
            .any(|path| path.to_string_lossy().starts_with(".edsync-"))
    });
    fs::rename(scene.lab.path("share/inbox"), scene.lab.path("share/aside")).unwrap();
    symlink("../outside", scene.lab.path("share/inbox")).unwrap();
    client.child.wait().unwrap();
    fs::remove_file(scene.lab.path("share/inbox")).unwrap();
    fs::create_dir(scene.lab.path("share/inbox")).unwrap();
    scene.assert_unharmed();
}

#[test]
fn devices_and_setuid_bits_need_the_consent_of_the_share() {
    let scene = Scene::new();
    let device = entry("inbox/device", Kind::Special { format: 0o020_000, device: 0x103 });
    let mut link = scene.push([begin(""), entries(&[device]), offer(PARTIAL), Message::Commit]);
    while !matches!(link.receive().unwrap(), Message::Outcome(_)) {}
    assert!(fs::symlink_metadata(scene.lab.path("share/inbox/device")).is_err());

    scene.lab.write("program", "text");
    fs::set_permissions(
        scene.lab.path("program"),
        std::os::unix::fs::PermissionsExt::from_mode(0o6755),
    )
    .unwrap();
    scene.lab.run("push -a program server:data/").ok();
    assert_eq!(scene.lab.path("share/program").metadata().unwrap().mode() & 0o7777, 0o755);
}

#[test]
fn a_client_of_another_version_hears_both_versions() {
    let scene = Scene::new();
    let mut link = scene.peer.connect(&scene.lab, &scene.server);
    link.send_bytes(&[77]).unwrap();
    let failure = refusal(&mut link);
    assert!(
        failure.code == Code::Protocol
            && failure.message.contains("version 77 and the server version 1"),
        "{failure}"
    );
}

#[test]
fn a_pull_takes_only_what_it_asked_for() {
    let lab = Lab::new();
    lab.write("copy/precious", "text");
    let (peer, before) = (Peer::of(&lab, "server"), tree(&lab.path("copy")));
    let cases = [
        ("other paths", vec![begin("")]),
        ("not asked for", vec![begin("wanted"), entries(&[file("precious", 1)])]),
        ("not asked for", vec![begin("wanted"), entries(&[file("wanted/x.exe", 1)])]),
        ("bad path", vec![begin("wanted"), raw_entry(b"wanted/../precious")]),
        (
            "outside the request",
            [begin("wanted")].into_iter().chain(path_messages([&path("precious")])).collect(),
        ),
    ];
    for (why, messages) in cases {
        let play = |link: &mut Link| {
            link.send_all(messages.into_iter().chain([offer(PARTIAL), Message::Commit]))
        };
        peer.answer(&lab, "pull --delete --exclude *.exe server:data/wanted copy", play)
            .fails(2, why);
        assert_eq!(tree(&lab.path("copy")), before);
    }
}

#[test]
fn a_named_basis_outside_the_request_is_not_read() {
    let scene = Scene::new();
    let outside = vec![(0, RelativeName::of(&path("kept"), &path("inbox/new")))];
    let offered = entries(&[file("inbox/new", 5000)]);
    let mut link = scene.push([begin("inbox"), offered, offer(PARTIAL), Message::Commit]);
    while link.receive().unwrap() != Message::Over {}
    link.send_all([Message::Bases(outside), Message::Requests(vec![(0, None)]), Message::Over])
        .unwrap();
    assert_eq!(link.receive().unwrap(), Message::Buckets(vec![(0, 0)]));
    link.carrier.close(None);
    scene.assert_unharmed();
}

#[test]
fn an_impossible_coding_is_refused() {
    let scene = Scene::new();
    let coded = |coding| Message::Coded(Default::default(), coding);
    let cases = [
        ("above its limits", coded(Coding { corrections_len: u32::MAX, ..Coding::default() })),
        ("above its limits", coded(Coding { carried: u32::MAX, ..Coding::default() })),
        ("above its limits", coded(Coding { primed: Some(u32::MAX), ..Coding::default() })),
        ("above its limits", coded(Coding { primers: vec![(0, 1)], ..Coding::default() })),
    ];
    for (why, message) in cases {
        let offered = entries(&[file("inbox/new", 5000)]);
        let failure = refusal(&mut scene.push([begin("inbox"), offered, offer(PARTIAL), message]));
        assert!(failure.message.contains(why), "{why}: {failure}");
    }
    scene.assert_unharmed();
}
