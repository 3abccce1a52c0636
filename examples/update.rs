//! Updates any number of copies of a folder with one message.
//!
//! `cargo run --example update -- NEW OLD...` makes one sketch of NEW, and patches each OLD with it.

use std::path::PathBuf;

use edsync::update::{Sketch, Sketcher};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let paths = Vec::from_iter(std::env::args_os().skip(1).map(PathBuf::from));
    let Some((new, copies @ [_, ..])) = paths.split_first() else {
        return Err("usage: update NEW OLD...".into());
    };

    // A sender that does not have the old versions would call `within(new, k)` instead.
    let mut message = Vec::new();
    Sketcher::new().covering(new, copies)?.write(&mut message)?;
    println!("one message of {} bytes", message.len());

    // Each receiver has only the message and its own copy.
    for copy in copies {
        let report = Sketch::read(&mut message.as_slice())?.patch_folder(copy)?;
        let [created, updated, deleted] =
            [report.created, report.updated, report.deleted].map(|paths| paths.len());
        println!("{}: {created} created, {updated} updated, {deleted} deleted", copy.display());
    }
    Ok(())
}
