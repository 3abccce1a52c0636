//! Speed, and what changes with the size of the file.

use std::io;
use std::time::Instant;

use edsync::edit::{ReadAt, Recovery, align};
use edsync::sketch::two_sided::{ed_recover, ed_sketch};

use crate::heading;
use crate::inputs::{Dice, Input, Pattern};

/// The best of so many runs counts, since other work on the machine only ever slows one down.
const RUNS: usize = 5;
const K: u32 = 16;

pub fn speed(text: &[u8], ks: &[u32]) -> anyhow::Result<()> {
    heading(
        &format!(
            "Speed on {} threads, and of zstd at level 3 on one",
            rayon::current_num_threads()
        ),
        &["k", "Input", "Sketching, MB/s", "zstd, MB/s", "Ratio", "Recovery, ms"],
    );
    for &k in ks {
        for &input in if k == K { &Input::ALL[..] } else { &[Input::Text] } {
            let mut dice = Dice::new(&format!("speed {input:?}"));
            let (old, seed) = (dice.file(input, text.len(), text), dice.seed());
            let new = ed_sketch(&dice.edited(&old, k as usize, Pattern::Scattered), &seed, k)?;
            let mut best = [f64::MAX; 3];
            for _ in 0..RUNS {
                let sketch = timed(&mut best[0], || ed_sketch(&old, &seed, k))?;
                timed(&mut best[1], || zstd::bulk::compress(&old, 3))?;
                timed(&mut best[2], || ed_recover(&sketch, &new))?;
            }
            let [ours, theirs] = [best[0], best[1]].map(|time| old.len() as f64 / 1e6 / time);
            let (ratio, recovery) = (ours / theirs, 1e3 * best[2]);
            println!("| {k} | {input:?} | {ours:.0} | {theirs:.0} | {ratio:.3} | {recovery:.1} |");
        }
    }
    Ok(())
}

fn timed<T>(best: &mut f64, work: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = work();
    *best = best.min(start.elapsed().as_secs_f64());
    result
}

pub fn sizes() -> anyhow::Result<()> {
    heading(
        &format!("{K} scattered edits at k = {K}, in files that are computed as they are read"),
        &["File, MiB", "Input", "Sketch bytes", "Peak memory while sketching, MB", "Canonical"],
    );
    for size in [1 << 20, 32 << 20, 1 << 30] {
        for zeros in [false, true] {
            let mut dice = Dice::new(&format!("scale {size}"));
            let old = Computed { size, zeros, inserted: Vec::new() };
            let mut inserted: Vec<_> = (0..K).map(|_| dice.below(size as usize) as u64).collect();
            inserted.sort_unstable();
            let new = Computed { size: size + u64::from(K), zeros, inserted };
            let seed = dice.seed();
            let (sketch, memory) = peak_memory(|| ed_sketch(&old, &seed, K));
            let sketch = sketch?;
            let recovery = ed_recover(&sketch, &ed_sketch(&new, &seed, K)?)?;
            let canonical = recovery != Recovery::Large && recovery == align(&old, &new, K)?;
            let (input, bytes) = (if zeros { "Zeros" } else { "Random" }, sketch.to_bytes().len());
            let memory =
                memory.map_or("unknown".into(), |kib| format!("{:.1}", kib as f64 * 1024e-6));
            println!("| {} | {input} | {bytes} | {memory} | {canonical} |", size >> 20);
        }
    }
    Ok(())
}

/// How far the process's resident memory rose during `work`, in KiB, where Linux tells.
fn peak_memory<T>(work: impl FnOnce() -> T) -> (T, Option<u64>) {
    let peak = || {
        let status = std::fs::read_to_string("/proc/self/status").ok()?;
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
        line.trim_end_matches("kB").trim().parse::<u64>().ok()
    };
    // Writing 5 resets the peak to what is resident now.
    let before = std::fs::write("/proc/self/clear_refs", "5").ok().and_then(|()| peak());
    let result = work();
    (result, peak().zip(before).map(|(after, before)| after.saturating_sub(before)))
}

/// Random bytes or zeros, with a `!` inserted at some positions.
struct Computed {
    size: u64,
    zeros: bool,
    inserted: Vec<u64>,
}

impl ReadAt for Computed {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, mut offset: u64, mut buf: &mut [u8]) -> io::Result<()> {
        while !buf.is_empty() {
            let before = self.inserted.partition_point(|&at| at < offset);
            let clear = self.inserted.get(before).map_or(u64::MAX, |at| at - offset);
            let (piece, rest) = buf.split_at_mut(clear.clamp(1, buf.len() as u64) as usize);
            if clear == 0 {
                piece.fill(b'!');
            } else if self.zeros {
                piece.fill(0);
            } else {
                let mut stream = blake3::Hasher::new().finalize_xof();
                stream.set_position(offset - before as u64);
                stream.fill(piece);
            }
            (offset, buf) = (offset + piece.len() as u64, rest);
        }
        Ok(())
    }
}
