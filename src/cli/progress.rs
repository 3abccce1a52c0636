//! A progress bar on a terminal, and nothing in a pipe.

use std::io::{self, IsTerminal};
use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::JoinHandle;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

use crate::edit::ReadAt;
use crate::sync::Progress;

/// Shorter work shows no bar, unless it is asked for.
const DELAY: Duration = Duration::from_millis(500);
const REDRAW: Duration = Duration::from_millis(100);

/// Shows until it is dropped.
pub struct Bar(Option<(Sender<()>, JoinHandle<()>)>);

impl Bar {
    pub fn show(progress: Arc<Progress>, at_once: bool) -> Self {
        let (sender, ended) = channel();
        let draw = move || {
            let mut bar = None;
            let mut wait = if at_once { Duration::ZERO } else { DELAY };
            while ended.recv_timeout(wait) == Err(RecvTimeoutError::Timeout) {
                let (done, total) = progress.get();
                let template = match done {
                    0 => "{spinner} comparing, {elapsed}",
                    _ => {
                        "{wide_bar} {decimal_bytes}/{decimal_total_bytes}, {decimal_bytes_per_sec}, ETA {eta}"
                    }
                };
                let bar = bar.get_or_insert_with(|| ProgressBar::new(total));
                bar.set_style(
                    ProgressStyle::with_template(template)
                        .unwrap_or_else(|_| ProgressStyle::default_bar()),
                );
                bar.set_length(total);
                bar.set_position(done.min(total));
                bar.tick();
                wait = REDRAW;
            }
            bar.iter().for_each(ProgressBar::finish_and_clear);
        };
        Self(io::stderr().is_terminal().then(|| (sender, std::thread::spawn(draw))))
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        if let Some((sender, thread)) = self.0.take() {
            drop(sender);
            let _ = thread.join();
        }
    }
}

/// Counts the reads of some work that goes over a file about `passes` times.
pub struct Watched<'a> {
    file: &'a dyn ReadAt,
    passes: u64,
    progress: Arc<Progress>,
    _bar: Bar,
}

impl<'a> Watched<'a> {
    pub fn new(file: &'a dyn ReadAt, passes: u64) -> Self {
        let progress = Arc::new(Progress::default());
        progress.expect(file.size());
        Self { file, passes, _bar: Bar::show(progress.clone(), false), progress }
    }
}

impl ReadAt for Watched<'_> {
    fn size(&self) -> u64 {
        self.file.size()
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.progress.advance(buf.len() as u64 / self.passes);
        self.file.read_at(offset, buf)
    }
}
