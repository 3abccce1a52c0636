//! zstd for a bundle's new bytes, at an effort that follows the link's speed.

use std::io::{self, BufRead, Read};

use zstd::zstd_safe::{self, CCtx, CParameter, FrameFormat};

use super::bundle::{Head, MAX_CONTEXT, MAX_LITERALS, Part};
use super::pack::{Bundle, REACHES};

/// Holds a full bundle with its context.
const WINDOW_LOG: u32 = (MAX_LITERALS + MAX_CONTEXT).next_power_of_two().ilog2();
/// With a shallow search, this level gains half of what 19 does over 12, in a third of its time.
const HASTY: i32 = 18;
/// Levels, and the bytes a second that one core of a modest machine takes in at each.
const LEVELS: [(i32, u64); 6] =
    [(19, 4 << 20), (HASTY, 9 << 20), (12, 25 << 20), (9, 50 << 20), (6, 80 << 20), (3, 200 << 20)];
/// Time that no user misses, so it is spent on any link: on a bundle, and on each in a bulk.
const FREE_MILLIS: (u64, u64) = (250, 135);
/// A receiver can use nothing of a zstd block until it has all of it, so on a link that takes
/// seconds for a full one, blocks are cut to lose less when the link drops.
const SLOW_RATE: u64 = 64 << 10;
const SHORT_BLOCK: u32 = 16 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Effort {
    /// The bytes a second that the link is thought to carry.
    pub link_rate: u64,
    /// Full bundles went before. A short one after them gets their level, and no slower one.
    pub in_bulk: bool,
}

impl Effort {
    /// How many new bytes to put in a bundle: about a minute of a slow link.
    pub fn capacity(self) -> usize {
        self.link_rate.saturating_mul(128).clamp(1 << 20, MAX_LITERALS as u64) as usize
    }

    /// The highest level that takes about half as long as sending a third of the bytes.
    fn level(self, literals: u64, context: u64) -> i32 {
        let capacity = self.capacity() as u64;
        let (literals, free) = match self.in_bulk || literals >= capacity {
            true => (capacity, FREE_MILLIS.1),
            false => (literals, FREE_MILLIS.0.min(10 + literals / 32)),
        };
        let millis = free.max(literals * 1000 / 6 / self.link_rate.max(1));
        let affordable =
            LEVELS.iter().find(|(_, speed)| (literals + context) * 1000 / speed <= millis);
        affordable.map_or(3, |level| level.0)
    }
}

impl Bundle {
    /// Gives up distant context where that affords a higher level, which gains more.
    pub fn fit(&mut self, effort: Effort) {
        let level = |reach| effort.level(self.literals.len() as u64, self.context_len_at(reach));
        let best = level(*REACHES.start());
        if let Some(reach) = REACHES.rev().find(|&reach| level(reach) == best) {
            self.narrow(reach);
        }
    }

    /// The new bytes as they are sent.
    pub fn compress(&self, effort: Effort) -> io::Result<Vec<u8>> {
        if self.literals.len() < 12 {
            return Ok(self.literals.clone());
        }
        let failed = |code| io::Error::other(zstd_safe::get_error_name(code));
        let level = effort.level(self.literals.len() as u64, self.context.len() as u64);
        let span = (self.literals.len() + self.context.len()).next_power_of_two().ilog2();
        let mut parameters = vec![
            CParameter::CompressionLevel(level),
            CParameter::Format(FrameFormat::Magicless),
            CParameter::ContentSizeFlag(false),
            CParameter::WindowLog(span.max(10)),
            CParameter::EnableLongDistanceMatching(span > 20),
        ];
        if level > 9 && span > 20 {
            // The defaults would take 80 MiB.
            parameters.extend([CParameter::HashLog(21), CParameter::ChainLog(22)]);
        }
        if level == HASTY {
            parameters.extend([CParameter::SearchLog(2), CParameter::TargetLength(64)]);
        }
        if effort.link_rate <= SLOW_RATE {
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

/// About what one of `bytes` will cost in a bundle, from a quick try without context.
pub fn byte_cost(bytes: &[u8]) -> io::Result<f64> {
    /// A high level and a context take off this much more.
    const GAIN: f64 = 0.75;
    let mut compressor = zstd::bulk::Compressor::new(1)?;
    compressor.set_parameter(CParameter::WindowLog(WINDOW_LOG))?;
    compressor.set_parameter(CParameter::EnableLongDistanceMatching(true))?;
    Ok(GAIN * compressor.compress(bytes)?.len() as f64 / bytes.len().max(1) as f64)
}

/// The new bytes of `parts`, from the [`Head::packed_len`] bytes that `packed` yields.
pub fn decompress<'a>(
    head: &Head,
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
