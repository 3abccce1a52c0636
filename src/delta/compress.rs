//! Compresses a bundle's literals with zstd. The slower the link, the higher the level.

use std::io::{self, BufRead, Read};

use zstd::zstd_safe::{self, CCtx, CParameter, FrameFormat};

use super::bundle::{BundleHeader, MAX_CONTEXT, MAX_LITERALS, Part};
use super::pack::{Bundle, REACHES};

/// The smallest zstd window that holds a full bundle and its context.
pub(super) const WINDOW_LOG: u32 = (MAX_LITERALS + MAX_CONTEXT).next_power_of_two().ilog2();
/// This level is run with a shallow search. It then gains half of what level 19 gains over level
/// 12, in a third of the time.
const SHALLOW_SEARCH_LEVEL: i32 = 18;
/// zstd levels, each with its approximate input speed in bytes per second on one core of a modest
/// machine.
const LEVELS: [(i32, u64); 6] = [
    (19, 4 << 20),
    (SHALLOW_SEARCH_LEVEL, 9 << 20),
    (12, 25 << 20),
    (9, 50 << 20),
    (6, 80 << 20),
    (3, 200 << 20),
];
/// A receiver cannot use any of a zstd block until all of it has arrived. At or below this rate, in
/// bytes per second, a full block of 128 KiB takes two seconds or more. So blocks are then limited
/// to [`SHORT_BLOCK`], and less is lost when the link drops.
const SLOW_RATE: u64 = 64 << 10;
/// A tuned value: shorter blocks lose less, but compress worse.
const SHORT_BLOCK: u32 = 16 << 10;
/// The compression time that one short bundle may take on any link, because a user does not notice
/// it. A tuned value.
const FREE_MILLIS: u64 = 250;
/// A small bundle gets less: this long, and one more millisecond for so many literals. The second
/// number is for a link of at least `FAST_RATE` bytes a second, where the whole run takes a blink. All
/// are tuned: on such a link they cost 1% more bytes, and save a third of the time.
const MIN_FREE_MILLIS: u64 = 12;
const LITERALS_PER_FREE_MILLI: [u64; 2] = [32, 4000];
const FAST_RATE: u64 = 16 << 20;
/// The same for each bundle in a series of full ones, where the time adds up. A tuned value: it
/// affords level 6 for 8 MiB, but not level 9.
const FREE_MILLIS_IN_BULK: u64 = 135;
/// Fewer literals than this are sent as they are, since a zstd frame's headers would use up any
/// gain. A tuned value.
const MIN_COMPRESSED_LEN: usize = 12;
/// What compression usually divides the literals by. A tuned value.
pub(crate) const ASSUMED_RATIO: u64 = 3;
/// The slowest levels take as long on random bytes as on any. So from this many literals on, they
/// run only if `TRIAL_LEVEL` gains anything at all. Chosen: fewer take under a tenth of a second.
const MIN_TRIED_LEN: usize = 256 << 10;
/// Chosen: it takes a fiftieth of the time of level 19.
const TRIAL_LEVEL: i32 = 3;

/// What decides the compression level.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CompressionBudget {
    /// The estimated speed of the link, in bytes per second.
    pub link_rate: u64,
    /// The literals of all bundles that are sent together. They share the time that is free.
    pub total: u64,
    /// Only bytes count, so the highest level is used on any link.
    pub is_unlimited: bool,
}

impl CompressionBudget {
    /// The literal bytes to put in one bundle: 128 seconds of the link's rate, which take about a
    /// minute to send once they are compressed.
    pub fn capacity(self) -> usize {
        self.link_rate.saturating_mul(128).clamp(1 << 20, MAX_LITERALS as u64) as usize
    }

    /// Whether the link is so slow that the time for compressing hardly counts.
    pub(crate) fn is_slow(self) -> bool {
        self.link_rate <= SLOW_RATE
    }

    /// The highest level at which compressing takes at most half as long as sending the result,
    /// which is assumed to be smaller by [`ASSUMED_RATIO`].
    fn level(self, literals: u64, context: u64) -> i32 {
        if self.is_unlimited {
            return LEVELS[0].0;
        }
        let (capacity, total) = (self.capacity() as u64, self.total.max(literals));
        let per_milli = LITERALS_PER_FREE_MILLI[usize::from(self.link_rate >= FAST_RATE)];
        let (literals, free) = match total >= capacity {
            true => (capacity, FREE_MILLIS_IN_BULK),
            false => (total, FREE_MILLIS.min(MIN_FREE_MILLIS + total / per_milli)),
        };
        let millis = free.max(literals * 1000 / (2 * ASSUMED_RATIO) / self.link_rate.max(1));
        let affordable =
            LEVELS.iter().find(|(_, speed)| (literals + context) * 1000 / speed <= millis);
        affordable.map_or(3, |level| level.0)
    }
}

impl Bundle {
    /// Drops distant context if that makes a higher level affordable, since the level gains more.
    pub(super) fn fit(&mut self, budget: CompressionBudget) {
        let level = |reach| budget.level(self.literals.len() as u64, self.context_len_at(reach));
        let best = level(*REACHES.start());
        if let Some(reach) = REACHES.rev().find(|&reach| level(reach) == best) {
            self.narrow(reach);
        }
    }

    /// The literals as they are sent: compressed, unless that would not make them shorter.
    pub(super) fn compress(&self, budget: CompressionBudget) -> io::Result<Vec<u8>> {
        if self.literals.len() < MIN_COMPRESSED_LEN {
            return Ok(self.literals.clone());
        }
        let level = budget.level(self.literals.len() as u64, self.context.len() as u64);
        if level >= SHALLOW_SEARCH_LEVEL && self.literals.len() >= MIN_TRIED_LEN {
            let tried = self.compress_at(TRIAL_LEVEL, budget)?;
            if tried.len() == self.literals.len() {
                return Ok(tried);
            }
        }
        self.compress_at(level, budget)
    }

    fn compress_at(&self, level: i32, budget: CompressionBudget) -> io::Result<Vec<u8>> {
        let failed = |code| io::Error::other(zstd_safe::get_error_name(code));
        let span = (self.literals.len() + self.context.len()).next_power_of_two().ilog2();
        // 10 is zstd's smallest window. Long-distance matching starts above 1 MiB, a tuned size.
        let mut parameters = vec![
            CParameter::CompressionLevel(level),
            CParameter::Format(FrameFormat::Magicless),
            CParameter::ContentSizeFlag(false),
            CParameter::WindowLog(span.max(10)),
            CParameter::EnableLongDistanceMatching(span > 20),
        ];
        if level > 9 && span > 20 {
            // zstd's default tables for these levels would take 80 MiB.
            parameters.extend([CParameter::HashLog(21), CParameter::ChainLog(22)]);
        }
        if level == SHALLOW_SEARCH_LEVEL {
            parameters.extend([CParameter::SearchLog(2), CParameter::TargetLength(64)]);
        }
        if budget.is_slow() {
            parameters.push(CParameter::MaxBlockSize(SHORT_BLOCK));
        }
        let mut context = CCtx::create();
        for parameter in parameters {
            context.set_parameter(parameter).map_err(failed)?;
        }
        context.ref_prefix(&self.context).map_err(failed)?;
        let mut packed = Vec::with_capacity(zstd_safe::compress_bound(self.literals.len()) + 4096);
        context.compress2(&mut packed, &self.literals).map_err(failed)?;
        if packed.len() >= self.literals.len() {
            packed.clone_from(&self.literals);
        }
        Ok(packed)
    }
}

/// Estimates the compressed size per byte of `bytes` in a bundle, by a quick trial without context.
pub fn byte_cost(bytes: &[u8]) -> io::Result<f64> {
    /// A bundle's higher level and context shrink the trial's result by about this factor. A tuned
    /// value.
    const GAIN: f64 = 0.75;
    let mut compressor = zstd::bulk::Compressor::new(1)?;
    compressor.set_parameter(CParameter::WindowLog(WINDOW_LOG))?;
    compressor.set_parameter(CParameter::EnableLongDistanceMatching(true))?;
    Ok(GAIN * compressor.compress(bytes)?.len() as f64 / bytes.len().max(1) as f64)
}

/// Decompresses the literals of `parts`. `packed` must yield [`BundleHeader::packed_len`] bytes.
pub(super) fn decompress<'a>(
    head: &BundleHeader,
    parts: &[Part],
    context: &'a [u8],
    packed: impl BufRead + 'a,
) -> io::Result<Box<dyn Read + 'a>> {
    if parts.iter().map(Part::literal_len).sum::<u64>() == u64::from(head.packed_len) {
        return Ok(Box::new(packed));
    }
    let mut decoder = zstd::stream::read::Decoder::with_ref_prefix(packed, context)?.single_frame();
    decoder.include_magicbytes(false)?;
    decoder.window_log_max(WINDOW_LOG)?;
    Ok(Box::new(decoder))
}
