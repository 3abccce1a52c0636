//! Speed, size, and what changes with the size of the file.

use std::io;
use std::process::Command;
use std::time::Instant;

use anyhow::Context;
use edsync::edit::{ReadAt, Recovery, align};
use edsync::sketch::two_sided::internals::load;
use edsync::sketch::two_sided::{Version, ed_recover, ed_sketch, ed_sketch_as};

use crate::heading;
use crate::inputs::{Dice, Input, Pattern};

/// The best of so many runs counts, since other work on the machine only ever slows one down.
const RUNS: usize = 5;
const SIZES: [u64; 4] = [4 << 20, 32 << 20, 256 << 20, 1 << 30];
const VERSIONS: [Version; 2] = [Version::V1, Version::V2];

pub fn speed(text: &[u8], ks: &[u32]) -> anyhow::Result<()> {
    heading(
        &format!(
            "Sketching {} MB on {} threads",
            text.len() / 1_000_000,
            rayon::current_num_threads()
        ),
        "k | Input | Version 1, MB/s | Version 2, MB/s | Ratio | Recovery, ms",
    );
    for &k in ks {
        for input in Input::ALL {
            let mut dice = Dice::new(&format!("speed {input:?}"));
            let (old, seed) = (dice.file(input, text.len(), text), dice.seed());
            let new = ed_sketch(&dice.edited(&old, k as usize, Pattern::Scattered), &seed, k)?;
            let mut best = [f64::MAX; 3];
            for _ in 0..RUNS {
                timed(&mut best[0], || ed_sketch_as(Version::V1, &old, &seed, k))?;
                let sketch = timed(&mut best[1], || ed_sketch(&old, &seed, k))?;
                timed(&mut best[2], || ed_recover(&sketch, &new))?;
            }
            let [v1, v2] = [best[0], best[1]].map(|time| old.len() as f64 / 1e6 / time);
            let (ratio, recovery) = (v2 / v1, 1e3 * best[2]);
            println!("| {k} | {input:?} | {v1:.0} | {v2:.0} | {ratio:.1} | {recovery:.1} |");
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

pub fn size(ks: &[u32]) -> anyhow::Result<()> {
    heading("Sketch bytes", "k | File, MiB | Version 1 | Version 2 | Per unit of k");
    for &k in ks {
        for size in [4 << 20, 32 << 20, 1 << 30] {
            let (file, seed) = (Computed::zeros(size), Dice::new("size").seed());
            let sketches = VERSIONS.map(|version| ed_sketch_as(version, &file, &seed, k));
            let [v1, v2] = sketches.map(|sketch| sketch.map(|sketch| sketch.to_bytes().len()));
            let (v1, v2) = (v1?, v2?);
            println!("| {k} | {} | {v1} | {v2} | {} |", size >> 20, v2 / k.max(1) as usize);
        }
    }
    Ok(())
}

pub fn large_files(ks: &[u32]) -> anyhow::Result<()> {
    heading(
        "k scattered insertions, in random bytes that are computed as they are read",
        "k | File, MiB | Load | Canonical",
    );
    for &k in ks {
        for size in SIZES {
            let mut dice = Dice::new(&format!("scale {k} {size}"));
            let old = Computed { size, zeros: false, inserted: Vec::new() };
            let mut inserted: Vec<_> = (0..k).map(|_| dice.below(size as usize) as u64).collect();
            inserted.sort_unstable();
            inserted.dedup();
            let new = Computed { size: size + inserted.len() as u64, zeros: false, inserted };
            let seed = dice.seed();
            let (of_old, of_new) = (ed_sketch(&old, &seed, k)?, ed_sketch(&new, &seed, k)?);
            let recovery = ed_recover(&of_old, &of_new)?;
            let canonical = recovery != Recovery::Large && recovery == align(&old, &new, k)?;
            let load =
                load(&of_old, &of_new).map_or("-".into(), |load| format!("{:.0}%", 100.0 * load));
            println!("| {k} | {} | {load} | {canonical} |", size >> 20);
        }
    }
    Ok(())
}

/// Each figure comes from a process of its own, since an allocator keeps what it was given back.
pub fn memory(ks: &[u32]) -> anyhow::Result<()> {
    heading("Peak resident memory of a process that sketches random bytes", "k | File, MiB | MB");
    for &k in ks {
        for size in SIZES {
            let arguments = ["--bench".into(), format!("-k{k}"), format!("--sketch-once={size}")];
            let output = Command::new(std::env::current_exe()?).args(arguments).output()?;
            let kib: f64 = String::from_utf8(output.stdout)?.trim().parse()?;
            println!("| {k} | {} | {:.1} |", size >> 20, kib * 1024e-6);
        }
    }
    Ok(())
}

/// Sketches `size` random bytes, and prints the process's peak resident memory in KiB.
pub fn sketch_once(size: u64, k: u32) -> anyhow::Result<()> {
    let file = Computed { size, zeros: false, inserted: Vec::new() };
    ed_sketch(&file, &Dice::new("memory").seed(), k)?;
    let status = std::fs::read_to_string("/proc/self/status")?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    println!("{}", peak.context("Linux gives no peak")?.trim_end_matches("kB"));
    Ok(())
}

/// Random bytes or zeros, with a `!` inserted at some positions.
struct Computed {
    size: u64,
    zeros: bool,
    inserted: Vec<u64>,
}

impl Computed {
    fn zeros(size: u64) -> Self {
        Self { size, zeros: true, inserted: Vec::new() }
    }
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
