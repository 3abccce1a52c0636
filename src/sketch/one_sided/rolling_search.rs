//! Searches ranges of new with a rolling hash, for all the unmatched blocks of a level at once.

use std::io;
use std::ops::Range;

use rayon::prelude::*;

use super::fingerprinter::{Fingerprinter, Prefixes};
use crate::edit::ReadAt;
use crate::sketch::fingerprint::BlockHasher;

/// The bytes that one thread searches at a time. A tuned value: smaller jobs balance better, but
/// each has a cost to set up.
const JOB_BYTES: u64 = 512 << 10;

/// A block of old to search for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct WantedBlock {
    /// The first lane of its fingerprint.
    pub lane: u32,
    /// Its offset in new if it has the same shift as the match before it.
    pub expected: i64,
    pub id: usize,
}

/// Rolls a window of `len` bytes over every start in `stretches`, and returns the id and the start
/// of each block that is found. Among blocks with equal fingerprints, a window goes to the one
/// expected nearest to it. Among several windows, a block keeps the nearest.
pub fn rolling_search(
    hasher: &BlockHasher,
    new: &dyn ReadAt,
    prefixes: Option<&Prefixes>,
    mut blocks_wanted: Vec<WantedBlock>,
    stretches: &[Range<u64>],
    len: u64,
) -> io::Result<Vec<(usize, u64)>> {
    blocks_wanted.sort_unstable();
    // A bit filter with about one bit in 256 set rejects nearly every window in one lookup. It
    // takes at most 2 MiB.
    let bits = (blocks_wanted.len() * 256).next_power_of_two().clamp(64, 1 << 24);
    let mut filter = vec![0u64; bits / 64];
    let bit = move |lane: u32| ((lane as usize & (bits - 1)) / 64, 1 << (lane % 64));
    blocks_wanted.iter().map(|block| bit(block.lane)).for_each(|(word, mask)| filter[word] |= mask);

    let filter = &filter[..];
    let wanted = move |lane: u32| filter[bit(lane).0] & bit(lane).1 != 0;

    let hits = |job: &Vec<Range<u64>>| {
        let mut fingerprinter = Fingerprinter::new(hasher, new, prefixes);
        let mut seen: Vec<(usize, u64, u64)> = Vec::new();
        for starts in job {
            fingerprinter.roll(starts.clone(), len, wanted, |start, lane| {
                if let Some(block) = nearest(&blocks_wanted, lane, start as i64) {
                    let hit = (block.id, block.expected.abs_diff(start as i64), start);
                    match seen.last_mut() {
                        Some(last) if last.0 == block.id => *last = hit.min(*last),
                        _ => seen.push(hit),
                    }
                }
            })?;
        }
        keep_nearest(&mut seen);
        Ok(seen)
    };
    let jobs = jobs(stretches);
    let seen: io::Result<Vec<_>> = match jobs.len() {
        ..=1 => jobs.iter().map(hits).collect(),
        _ => jobs.par_iter().map(hits).collect(),
    };
    let mut seen = seen?.concat();
    keep_nearest(&mut seen);
    Ok(seen.into_iter().map(|(id, _, start)| (id, start)).collect())
}

fn keep_nearest(seen: &mut Vec<(usize, u64, u64)>) {
    seen.sort_unstable();
    seen.dedup_by_key(|hit| hit.0);
}

#[inline(never)]
fn nearest(blocks_wanted: &[WantedBlock], lane: u32, start: i64) -> Option<&WantedBlock> {
    let after = blocks_wanted.partition_point(|block| (block.lane, block.expected) < (lane, start));
    let around = &blocks_wanted[after.saturating_sub(1)..(after + 1).min(blocks_wanted.len())];
    around.iter().filter(|block| block.lane == lane).min_by_key(|q| q.expected.abs_diff(start))
}

/// Splits and groups the ranges into jobs of about [`JOB_BYTES`] each.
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
