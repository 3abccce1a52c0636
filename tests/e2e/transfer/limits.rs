//! Each limit gives a refusal that names it, within the daemon's cap on memory, while others are
//! served.

use std::net::UdpSocket;
use std::time::Duration;

use edsync::protocol::listing::WirePath;
use edsync::protocol::reconcile::Probe;
use edsync::protocol::report::{How, Item, Stats};
use edsync::protocol::{Code, Extent, Job, Message, Options, Outcome, Sketching};
use edsync::sketch::Seed;
use edsync::tree::{Digest, Ownership};

use super::peer::{PARTIAL, begin, entries, file, greet, offer, path, refusal};
use super::scene::Scene;
use super::*;

fn pull() -> Job {
    Job::Pull { sources: vec![b"data/kept".to_vec().into()], watch: None }
}

#[test]
fn each_limit_gives_a_quick_refusal() {
    let scene = Scene::new();
    let reconcile =
        || [begin(""), Message::Survey { digest: Digest::of(&[], &Seed::from([0; 32])), count: 9 }];
    let huge = Message::Probe(Probe { symbols: 0..u32::MAX, ..Probe::first() });
    let wanted = [begin(""), entries(&[file("inbox/new", 9)]), offer(PARTIAL), Message::Commit];
    let cases = [
        ("symbols", reconcile().into_iter().chain([huge]).collect::<Vec<_>>()),
        (
            "turns",
            reconcile().into_iter().chain(vec![Message::Probe(Probe::first()); 100]).collect(),
        ),
        ("rounds", wanted.into_iter().chain(vec![Message::Over; 100]).collect()),
        ("out of turn", vec![begin(""), offer(Extent::Relative)]),
    ];
    for (why, messages) in cases {
        let failure = refusal(&mut scene.push(messages));
        assert!(
            failure.code == Code::Protocol && failure.message.contains(why),
            "{why}: {failure}"
        );
    }

    let mut bomb = zstd::bulk::Compressor::new(1).unwrap();
    bomb.include_magicbytes(false).unwrap();
    let bomb = bomb.compress(&vec![0; 64 << 20]).unwrap();
    let header = 2 * bomb.len() + 1;
    for bytes in [vec![0xff; 9], [&[header as u8 | 0x80, (header >> 7) as u8][..], &bomb].concat()]
    {
        let mut link = scene.push([]);
        link.send_bytes(&bytes).unwrap();
        assert!(refusal(&mut link).message.contains("above the limit"));
    }

    let options = Options { sketching: Sketching::OneSided { k: u32::MAX }, ..Options::default() };
    let mut link = scene.ask(pull(), options);
    assert!(refusal(&mut link).message.contains("above the limit"));
    scene.assert_unharmed();
}

#[test]
fn a_stalled_peer_holds_up_only_its_own_folder() {
    let scene = Scene::new();
    let mut silent = scene.peer.connect(&scene.lab, &scene.server);
    silent.send_bytes(&[1]).and_then(|()| silent.flush()).unwrap();
    let job = Job::Push { dest: b"data/other".to_vec().into() };
    let mut stalled = scene.ask(job, Options::default());
    stalled
        .send_all([begin(""), entries(&[file("new", 9)]), offer(PARTIAL), Message::Commit])
        .unwrap();
    assert!(matches!(stalled.receive(), Ok(Message::Needs { .. })));
    scene.assert_unharmed();
}

#[test]
fn lists_that_are_small_on_the_wire_cannot_fill_the_memory() {
    let scene = Scene::new();
    let long = "a".repeat(60_000);
    let first = WirePath(0, long.as_bytes().to_vec().into());
    let repeats = vec![WirePath(60_000, Default::default()); 100_000];
    let paths = Message::Paths([vec![first], repeats].concat());
    assert!(refusal(&mut scene.push([begin(""), paths])).message.contains("bytes of memory"));

    let (path, differences) = (path(&long), Default::default());
    let (type_letter, how, large, outgoing) = ('f', How::Deleted, false, false);
    let items = Message::Items(vec![
        Item {
            path,
            type_letter,
            how,
            large,
            differences,
            outgoing,
            basis: None
        };
        60
    ]);
    let mut link = scene.ask(pull(), Options::default());
    let sent = link.send_all(std::iter::repeat_n(items, 100));
    let failure = sent.err().unwrap_or_else(|| refusal(&mut link));
    assert!(failure.message.contains("bytes of memory"), "{failure}");
    scene.assert_unharmed();
}

#[test]
fn rules_and_problems_without_end_are_cut_short() {
    let scene = Scene::new();
    for (pattern, count, why) in [(4097, 1, "a pattern passes"), (4000, 300, "rules pass")] {
        let mut options = Options::default();
        (0..count).for_each(|_| options.rules.push(false, &b"?".repeat(pattern)));
        assert!(refusal(&mut scene.ask(pull(), options)).message.contains(why));
    }
    let problems = Vec::from_iter((0..400_000).map(|number| Code::Guard.because(number)));
    let stats = Stats { troubled: 400_000, problems, ..Stats::default() };
    let outcome = Outcome { ownership: Ownership::Both, stats, in_step: false };
    let mut link = scene.ask(pull(), Options::default());
    link.send(Message::Outcome(outcome)).unwrap();
    let done =
        std::iter::repeat_with(|| link.receive().unwrap()).find_map(|message| match message {
            Message::Done(stats) => Some((stats.troubled, stats.problems.len())),
            _ => None,
        });
    assert_eq!(done, Some((400_000, 1000)));
    scene.assert_unharmed();
}

#[test]
fn stalled_handshakes_keep_no_other_address_out() {
    const RETRY: u8 = 3;
    let scene = Scene::new();
    let bind = || {
        let socket = UdpSocket::bind("127.0.0.2:0").unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(60))).map(|()| socket).unwrap()
    };
    let (mut sockets, mut packet) = (Vec::new(), [0; 2048]);
    // A Retry leaves no state at the daemon. Its type is in the first byte of a long header.
    while packet[0] >> 4 & 3 != RETRY {
        assert!(sockets.len() < 400, "the daemon never asked for proof of an address");
        // A real client dials this socket, which passes on its first packet and nothing else.
        let (trap, server) = (bind(), scene.server.address());
        scene.peer.dial(trap.local_addr().unwrap());
        let len = trap.recv(&mut packet).unwrap();
        trap.connect(server).and_then(|()| trap.send(&packet[..len])).unwrap();
        while trap.recv_from(&mut packet).unwrap().1 != trap.peer_addr().unwrap() {}
        sockets.push(trap);
    }
    assert!(sockets.len() > 200);
    scene.assert_unharmed();
}

#[test]
fn a_link_too_many_is_refused_and_the_others_go_on() {
    let scene = Scene::new();
    let mut links = Vec::from_iter((0..4).map(|_| scene.peer.connect(&scene.lab, &scene.server)));
    for first in 0..4 {
        links.extend(Vec::from_iter((1..64).map(|_| scene.peer.beside(&links[first]))));
    }
    let job = || Job::Push { dest: b"data/inbox".to_vec().into() };
    for link in &mut links {
        greet(link, job(), Options::default());
        link.send_all([begin(""), offer(PARTIAL), Message::Commit]).unwrap();
        assert!(matches!(link.receive(), Ok(Message::Outcome(_))));
    }
    let mut extra = scene.peer.beside(&links[0]);
    greet(&mut extra, job(), Options::default());
    assert!(refusal(&mut extra).message.contains("limit of 256 transfers"));
    links[0].send_all([offer(PARTIAL), Message::Commit]).unwrap();
    assert!(matches!(links[0].receive(), Ok(Message::Outcome(_))));
}

#[test]
fn a_mirror_can_dial_again_and_again_beside_63_others() {
    let scene = Scene::new();
    let first = scene.peer.connect(&scene.lab, &scene.server);
    let _others = Vec::from_iter((1..63).map(|_| scene.peer.beside(&first)));
    for _ in 0..40 {
        let mut link = scene.peer.beside(&first);
        greet(&mut link, Job::Push { dest: b"absent".to_vec().into() }, Options::default());
        assert_eq!(refusal(&mut link).code, Code::Refused);
    }
}

#[test]
fn a_hundred_clients_at_once() {
    let scene = Scene::new();
    scene.lab.write("src/file", noise(20_000, 5));
    std::thread::scope(|scope| {
        for client in 0..100 {
            let lab = &scene.lab;
            scope.spawn(move || lab.run(&format!("push src/ server:data/{client}")).ok());
        }
    });
    (0..100).for_each(|client| scene.lab.assert_mirrored("src", &format!("share/{client}")));
}
