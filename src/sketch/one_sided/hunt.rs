//! Rolling over stretches of new for all the unmatched blocks of a level at once.

use std::io;
use std::ops::Range;

use rayon::prelude::*;

use super::probe::{Prefixes, Probe};
use crate::edit::ReadAt;
use crate::sketch::fingerprint::KarpRabin;

const JOB_BYTES: u64 = 512 << 10;

/// A block that is looked for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Quarry {
    pub lane: u32,
    /// Where in new it would stand if nothing before it had shifted further.
    pub expected: i64,
    pub id: usize,
}

/// For blocks that windows of `len` bytes starting in `stretches` agree with, their ids and the
/// starts. A window is offered to the nearest of equal blocks, and a block keeps its nearest.
pub fn hunt(
    prints: &KarpRabin,
    new: &dyn ReadAt,
    prefixes: Option<&Prefixes>,
    mut quarries: Vec<Quarry>,
    stretches: &[Range<u64>],
    len: u64,
) -> io::Result<Vec<(usize, u64)>> {
    quarries.sort_unstable();
    // One bit in 256 is set, so nearly every window is dismissed by one look.
    let bits = (quarries.len() * 256).next_power_of_two().clamp(64, 1 << 24);
    let mut filter = vec![0u64; bits / 64];
    let bit = move |lane: u32| ((lane as usize & (bits - 1)) / 64, 1 << (lane % 64));
    quarries.iter().map(|quarry| bit(quarry.lane)).for_each(|(word, mask)| filter[word] |= mask);

    let filter = &filter[..];
    let wanted = move |lane: u32| filter[bit(lane).0] & bit(lane).1 != 0;

    let sightings = |job: &Vec<Range<u64>>| {
        let mut probe = Probe::new(prints, new, prefixes);
        let mut seen: Vec<(usize, u64, u64)> = Vec::new();
        for starts in job {
            probe.roll(starts.clone(), len, wanted, |start, lane| {
                if let Some(quarry) = nearest(&quarries, lane, start as i64) {
                    let sighting = (quarry.id, quarry.expected.abs_diff(start as i64), start);
                    match seen.last_mut() {
                        Some(last) if last.0 == quarry.id => *last = sighting.min(*last),
                        _ => seen.push(sighting),
                    }
                }
            })?;
        }
        keep_nearest(&mut seen);
        Ok(seen)
    };
    let jobs = jobs(stretches);
    let seen: io::Result<Vec<_>> = match jobs.len() {
        ..=1 => jobs.iter().map(sightings).collect(),
        _ => jobs.par_iter().map(sightings).collect(),
    };
    let mut seen = seen?.concat();
    keep_nearest(&mut seen);
    Ok(seen.into_iter().map(|(id, _, start)| (id, start)).collect())
}

fn keep_nearest(seen: &mut Vec<(usize, u64, u64)>) {
    seen.sort_unstable();
    seen.dedup_by_key(|sighting| sighting.0);
}

#[inline(never)]
fn nearest(quarries: &[Quarry], lane: u32, start: i64) -> Option<&Quarry> {
    let after = quarries.partition_point(|quarry| (quarry.lane, quarry.expected) < (lane, start));
    let around = &quarries[after.saturating_sub(1)..(after + 1).min(quarries.len())];
    around.iter().filter(|quarry| quarry.lane == lane).min_by_key(|q| q.expected.abs_diff(start))
}

/// The stretches, cut and gathered into shares of about equal work.
fn jobs(stretches: &[Range<u64>]) -> Vec<Vec<Range<u64>>> {
    let (mut jobs, mut job, mut bytes) = (Vec::new(), Vec::new(), 0);
    for stretch in stretches {
        for start in stretch.clone().step_by(JOB_BYTES as usize) {
            let end = stretch.end.min(start + JOB_BYTES);
            job.push(start..end);
            bytes += end - start;
            if bytes >= JOB_BYTES {
                jobs.push(std::mem::take(&mut job));
                bytes = 0;
            }
        }
    }
    jobs.push(job);
    jobs
}
