//! A receiver that breaks the rules learns nothing beyond the offer, and cannot keep us busy.

use edsync::net::Link;
use edsync::protocol::{Failure, Message, Need};

use super::peer::Peer;
use super::*;

fn until_commit(link: &mut Link) -> Result<(), Failure> {
    while link.receive()? != Message::Commit {}
    Ok(())
}

fn needs(file: u32, need: Need) -> Message {
    Message::Needs { needs: vec![(file, need)], checks: vec![] }
}

/// The listing is the root, `file` and `link`.
fn source() -> (Lab, Peer) {
    let lab = Lab::new();
    lab.write("src/file", "");
    lab.write("secret", "text");
    std::os::unix::fs::symlink("../secret", lab.path("src/link")).unwrap();
    let peer = Peer::of(&lab, "server");
    (lab, peer)
}

#[test]
fn only_offered_files_can_be_asked_for() {
    let (lab, peer) = source();
    let cases = [
        ("not offered", vec![needs(3, Need::Whole)]),
        ("no file", vec![needs(2, Need::Whole)]),
        ("twice", vec![needs(1, Need::Whole), needs(0, Need::Whole)]),
        ("not asked for", vec![Message::Buckets(vec![(1, 1)])]),
        ("above the limit", vec![needs(1, Need::Sketch), Message::Buckets(vec![(1, u32::MAX)])]),
    ];
    for (why, messages) in cases {
        peer.answer(&lab, "push src/ server:data", |link| {
            until_commit(link).and_then(|()| link.send_all(messages))
        })
        .fails(2, why);
    }
}

#[test]
fn endless_needs_and_garbage_sketches_come_to_an_end() {
    let (lab, peer) = source();
    let play = |link: &mut Link| {
        for seed in 0.. {
            until_commit(link)?;
            link.send_all([needs(1, Need::Sketch), Message::Buckets(vec![(1, 300)])])?;
            link.send_bytes(&noise(300, seed))?;
            link.send(&Message::Over)?;
        }
        Ok(())
    };
    peer.answer(&lab, "push src/ server:data", play).fails(2, "attempts");
}

#[test]
fn a_peers_words_cannot_drive_the_terminal() {
    let (lab, peer) = source();
    let abort = Message::Abort(edsync::protocol::Code::Refused.because("\x1b[2Jno"));
    let ran =
        peer.answer(&lab, "push src/ server:data", |link| link.send(&abort)).fails(5, "[2Jno");
    assert!(!ran.stderr.contains('\x1b'));
}
