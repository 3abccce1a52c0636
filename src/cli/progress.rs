//! A progress bar on a terminal, and nothing in a pipe.

use std::io::{self, IsTerminal};
use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

use crate::edit::ReadAt;
use crate::sync::Progress;

/// Work shorter than this shows no bar, unless one is asked for. Chosen: trades early feedback
/// against flicker.
const DELAY: Duration = Duration::from_millis(500);
/// Chosen: trades smooth movement against terminal output.
const REDRAW: Duration = Duration::from_millis(100);

/// A progress bar that is shown until it is dropped.
pub struct Bar(Option<(Sender<()>, JoinHandle<()>)>);

impl Bar {
    /// `progress` gives the bytes that are done and the total, or `None` while nothing may be drawn.
    pub fn show(progress: impl Fn() -> Option<(u64, u64)> + Send + 'static, at_once: bool) -> Self {
        let (sender, ended) = channel();
        let draw = move || {
            // The bar starts hidden, but already measures the rate.
            let (mut bar, mut start) = (ProgressBar::hidden(), Instant::now());
            loop {
                match progress() {
                    Some(progress) => {
                        if bar.is_hidden() && (at_once || start.elapsed() >= DELAY) {
                            bar.set_draw_target(ProgressDrawTarget::stderr());
                        }
                        update(&bar, progress);
                    }
                    None => {
                        bar.finish_and_clear();
                        (bar, start) = (ProgressBar::hidden(), Instant::now());
                    }
                }
                if ended.recv_timeout(REDRAW) != Err(RecvTimeoutError::Timeout) {
                    break bar.finish_and_clear();
                }
            }
        };
        Self(io::stderr().is_terminal().then(|| (sender, std::thread::spawn(draw))))
    }
}

fn update(bar: &ProgressBar, (done, total): (u64, u64)) {
    let template = match done {
        0 => "{spinner} comparing, {elapsed}",
        _ => "{wide_bar} {decimal_bytes}/{decimal_total_bytes}, {decimal_bytes_per_sec}, ETA {eta}",
    };
    bar.set_style(
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar()),
    );
    if done == 0 {
        // The time spent comparing is no part of the rate.
        bar.reset_eta();
    }
    bar.set_length(total);
    bar.set_position(done.min(total));
    bar.tick();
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
pub struct ProgressSource<'a> {
    file: &'a dyn ReadAt,
    passes: u64,
    progress: Arc<Progress>,
    _bar: Bar,
}

impl<'a> ProgressSource<'a> {
    pub fn new(file: &'a dyn ReadAt, passes: u64) -> Self {
        let progress = Arc::new(Progress::default());
        progress.expect(file.size());
        let shown = progress.clone();
        Self { file, passes, progress, _bar: Bar::show(move || Some(shown.get()), false) }
    }
}

impl ReadAt for ProgressSource<'_> {
    fn size(&self) -> u64 {
        self.file.size()
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.progress.advance(buf.len() as u64 / self.passes);
        self.file.read_at(offset, buf)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_starts_when_sending_does() {
        let (bar, progress) = (ProgressBar::hidden(), Progress::default());
        progress.expect(2000);
        std::thread::sleep(DELAY);
        let start = Instant::now();
        update(&bar, progress.get());
        std::thread::sleep(REDRAW);
        progress.advance(1000);
        update(&bar, progress.get());
        let (shown, real) = (bar.per_sec(), 1000.0 / start.elapsed().as_secs_f64());
        assert!(shown > real / 2.0, "{shown} shown for {real}");
    }
}
