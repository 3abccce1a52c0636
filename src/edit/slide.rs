//! Measures how far two strings agree from a pair of positions, which is called a slide. The
//! aligner reads bytes only through this module.
//!
//! If two diagonals within k of each other both slide through some text, that text has a period of
//! at most 2k. So each time a slide's length doubles, it checks whether the text it has passed is
//! periodic. If so, it jumps to where the period breaks, which is found once and remembered. Few
//! diagonals pass any other byte, so the alignment stays linear in the length of the strings.

use std::collections::{BTreeMap, HashMap};
use std::io;

use super::matches::Match;
use super::pages::{Pages, common_suffix};
use super::read_at::ReadAt;

/// The bytes that a slide compares before its first check for a period. A tuned value: most slides
/// end sooner, and never pay for the check.
const FIRST_WINDOW: u64 = 16;
/// Each diagonal reads at one offset, and neighbouring diagonals mostly share a page. So the cache of
/// each string is large: about 8 MiB.
const CACHED_GROUPS: u64 = 127;
/// The largest read of a streamed comparison. It is small enough to stay in the L2 cache.
const MAX_READ: u64 = 256 << 10;

pub(super) struct Slider<'a> {
    old: Text<'a>,
    new: Text<'a>,
    matches: &'a [Match],
    /// Beyond this window a slide stops looking for periods. It is 8k, so a period of up to 2k has
    /// repeated by then.
    max_window: u64,
    /// The results of streamed slides, kept because the aligner recomputes its rows during the
    /// walk.
    streamed: HashMap<(u64, u64), u64>,
    window: Vec<u8>,
    /// The Knuth-Morris-Pratt failure function of `window`.
    borders: Vec<u32>,
}

impl<'a> Slider<'a> {
    /// `matches` are ranges known to be equal, sorted by their offset in old.
    pub fn new(old: &'a dyn ReadAt, new: &'a dyn ReadAt, matches: &'a [Match], k: u32) -> Self {
        Self {
            old: Text::new(old),
            new: Text::new(new),
            matches,
            max_window: 8 * u64::from(k),
            streamed: HashMap::new(),
            window: Vec::new(),
            borders: Vec::new(),
        }
    }

    pub fn old_byte(&mut self, x: u64) -> io::Result<u8> {
        Ok(self.old.pages.from(x)?[0])
    }

    pub fn new_byte(&mut self, y: u64) -> io::Result<u8> {
        Ok(self.new.pages.from(y)?[0])
    }

    /// The length of the common prefix of `old[x..]` and `new[y..]`, up to `limit`.
    pub fn forward(&mut self, x: u64, y: u64, limit: u64) -> io::Result<u64> {
        self.old.pages.common_prefix_len(x, &mut self.new.pages, y, limit)
    }

    /// The length of the common suffix of `old[..x]` and `new[..y]`.
    #[inline]
    pub fn backward(&mut self, x: u64, y: u64) -> io::Result<u64> {
        // Most slides end at once.
        if x == 0 || y == 0 || self.old.pages.last_before(x)? != self.new.pages.last_before(y)? {
            return Ok(0);
        }
        self.slide_back(x, y)
    }

    fn slide_back(&mut self, x: u64, y: u64) -> io::Result<u64> {
        let mut agreed = 0;
        let mut window = FIRST_WINDOW;
        loop {
            let step = self.old.pages.common_suffix_len(
                x - agreed,
                &mut self.new.pages,
                y - agreed,
                window,
            )?;
            agreed += step;
            if step < window {
                return Ok(agreed);
            }
            let (at_x, at_y) = (x - agreed, y - agreed);
            if window > self.max_window {
                return Ok(agreed + self.compare_streamed(at_x, at_y)?);
            }
            let known = self.known_before(at_x, at_y);
            if known > 0 {
                agreed += known;
                continue;
            }
            if let Some(period) = self.period_at(at_y, window as usize)? {
                agreed +=
                    self.old.run_before(at_x, period)?.min(self.new.run_before(at_y, period)?);
            }
            window *= 2;
        }
    }

    /// How many bytes before `x` and `y` one of the matches shows to be equal.
    fn known_before(&self, x: u64, y: u64) -> u64 {
        let before = self.matches.partition_point(|known| known.old < x);
        self.matches[..before]
            .last()
            .filter(|known| known.old_end() >= x && known.shift() == y as i64 - x as i64)
            .map_or(0, |known| x - known.old)
    }

    fn compare_streamed(&mut self, x: u64, y: u64) -> io::Result<u64> {
        if let Some(&agreed) = self.streamed.get(&(x, y)) {
            return Ok(agreed);
        }
        let known = self.known_before(x, y);
        let (old, new) = (self.old.pages.source, self.new.pages.source);
        let agreed = known + stream_suffix(old, x - known, new, y - known, x.min(y) - known)?;
        self.streamed.insert((x, y), agreed);
        Ok(agreed)
    }

    /// The shortest period of `new[y..y + len]`, if it repeats at least twice.
    fn period_at(&mut self, y: u64, len: usize) -> io::Result<Option<u64>> {
        self.new.pages.copy(y, len, &mut self.window)?;
        let (text, borders) = (&self.window, &mut self.borders);
        if text[1..] == text[..len - 1] {
            return Ok(Some(1));
        }
        borders.clear();
        borders.push(0);
        let mut border = 0;
        for &byte in &text[1..] {
            while border > 0 && text[border] != byte {
                border = borders[border - 1] as usize;
            }
            border += usize::from(text[border] == byte);
            borders.push(border as u32);
        }
        Ok((2 * border >= len).then_some((len - border) as u64))
    }
}

/// One of the two strings, with the periodic runs found in it so far.
struct Text<'a> {
    pages: Pages<'a, CACHED_GROUPS>,
    /// Maps a run's period and start to the end of its known part.
    runs: BTreeMap<(u64, u64), u64>,
}

impl<'a> Text<'a> {
    fn new(source: &'a dyn ReadAt) -> Self {
        Self { pages: Pages::new(source), runs: BTreeMap::new() }
    }

    /// The number of bytes directly before `at` that each equal the byte `period` positions later.
    fn run_before(&mut self, at: u64, period: u64) -> io::Result<u64> {
        let (earlier_start, earlier_end) = match self.runs.range(..=(period, at)).next_back() {
            Some((&(its_period, start), &end)) if its_period == period => (start, end),
            _ => (0, 0),
        };
        if earlier_end >= at {
            return Ok(at - earlier_start);
        }
        let source = self.pages.source;
        let reached = at - stream_suffix(source, at, source, at + period, at - earlier_end)?;
        let start = if reached == earlier_end { earlier_start } else { reached };
        self.runs.insert((period, start), at);
        Ok(at - start)
    }
}

/// The common suffix of `a[..a_end]` and `b[..b_end]`, up to `limit`, in reads of growing size.
fn stream_suffix(
    a: &dyn ReadAt,
    a_end: u64,
    b: &dyn ReadAt,
    b_end: u64,
    limit: u64,
) -> io::Result<u64> {
    let (mut a_bytes, mut b_bytes) = (Vec::new(), Vec::new());
    let mut agreed = 0;
    while agreed < limit {
        let len = agreed.clamp(256, MAX_READ).min(limit - agreed);
        a_bytes.resize(len as usize, 0);
        b_bytes.resize(len as usize, 0);
        a.read_at(a_end - agreed - len, &mut a_bytes)?;
        b.read_at(b_end - agreed - len, &mut b_bytes)?;
        let same = common_suffix(&a_bytes, &b_bytes) as u64;
        agreed += same;
        if same < len {
            break;
        }
    }
    Ok(agreed)
}
