//! Tests whole passes with fingerprints that are weakened until they collide, which the binary
//! cannot be made to do.

use std::fs;
use std::path::Path;

use super::*;
use crate::delta::Method;
use crate::edit::testing::{Dice, Shape};
use crate::net::Link;
use crate::protocol::report::{How, Report};
use crate::protocol::{Options, Sketching};
use crate::sketch::COLLIDING_SIZE;
use crate::store::MirrorId;

/// Pushes `from` to `to`, both in `folder`.
fn push(folder: &Path, options: &Options) -> Report {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let (mut near, mut far) = runtime.block_on(async { Link::pair() });
    let [from, to] = ["from", "to"].map(|name| folder.join(name).into_os_string());
    let context = Context::new(Index::in_folder(&folder.join("state")), Some(30_000));
    let sources = Sources::open(&Base::Account, &[from.as_encoded_bytes()], options).unwrap();
    let (begin, dest) = (sources.begin.clone(), to.as_encoded_bytes());
    let mut receiver = Receiver::new(Base::Account, dest, begin, options, &context).unwrap();
    let memory = options.remember.then(|| Memory::new(&context, MirrorId::of(&0)));
    std::thread::scope(|scope| {
        scope.spawn(move || {
            while far.wait_for_message().unwrap() {
                receiver.pass(&mut far, None).unwrap();
            }
        });
        let mut sender_state = SenderState::new(options);
        let mut sender =
            Sender::new(&sources, options, &context, memory.as_ref(), &mut sender_state);
        let report = sender.send_tree(&mut near, &sources.scan(&context, &|| false));
        drop(near);
        report.unwrap().report
    })
}

#[test]
fn colliding_fingerprints_cost_bytes_and_the_result_is_still_right() {
    let mut dice = Dice::new(1);
    let modes = [
        (Sketching::Rounds, false),
        (Sketching::Rounds, true),
        (Sketching::OneSided { k: 9 }, false),
    ];
    for (sketching, remember) in modes {
        let options = Options { sketching, remember, itemise: true, ..Options::default() };
        for (size, collides) in [(COLLIDING_SIZE, true), (COLLIDING_SIZE + 1, false)] {
            let folder = tempfile::tempdir().unwrap();
            let mut bytes = dice.string(Shape::Random, size as usize);
            bytes[50_000..50_002].copy_from_slice(b"ab");
            fs::write(folder.path().join("from"), &bytes).unwrap();
            fs::write(folder.path().join("to"), "").unwrap();
            push(folder.path(), &options);

            // Swapping two bytes leaves a sum unchanged, so the block that holds them matches
            // falsely.
            bytes.swap(50_000, 50_001);
            bytes[90_000] ^= 1;
            let file = fs::File::create(folder.path().join("from")).unwrap();
            io::Write::write_all(&mut &file, &bytes).unwrap();
            file.set_modified(std::time::UNIX_EPOCH).unwrap();
            let report = push(folder.path(), &options);
            assert!(fs::read(folder.path().join("to")).unwrap() == bytes);
            let method = if collides { Method::Whole } else { Method::Edits { distance: 3 } };
            assert_eq!((report.items[0].how, report.stats.troubled), (How::Contents(method), 0));
        }
    }
}
