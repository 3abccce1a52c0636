//! Pushes a folder, shows the progress, and lists what changed.
//!
//! `cargo run --example push -- src/ /tmp/edsync-demo`. The destination may also be `PEER:SHARE` or
//! `HOST:PATH`.

use std::time::Duration;

use edsync::client::{Client, Control, Options, Rule};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, source, dest] = &Vec::from_iter(std::env::args_os())[..] else {
        return Err("usage: push SOURCE DEST".into());
    };
    let mut options = Options::default();
    options.rules.push(Rule::Exclude("*.tmp".into()));
    options.list_changes = true;

    let (client, control) = (Client::new()?, Control::new());
    let dest = client.locate(dest)?;
    let report = std::thread::scope(|scope| {
        let transfer = scope.spawn(|| client.push(&[source], &dest, &options, &control));
        while !transfer.is_finished() {
            // `control.cancel()` would stop it here.
            let progress = control.progress();
            eprintln!("{:?}: {} of {} bytes", progress.phase, progress.done, progress.total);
            std::thread::sleep(Duration::from_millis(200));
        }
        transfer.join().expect("the transfer does not panic")
    })?;

    for change in report.changes() {
        println!("{:?} {}", change.method(), change.path().display());
    }
    report.problems().for_each(|problem| eprintln!("{problem}"));
    println!("{report}, for {} bytes", report.bytes_sent() + report.bytes_received());
    report.failure().map_or(Ok(()), |kind| Err(format!("not all arrived: {kind:?}").into()))
}
