//! The model for new bytes: the last few bytes, the word, the field above in a table, and the last
//! place where the same bytes were seen.

use super::arithmetic::{BitCoder, Training};
use super::logistic::{Counter, Network};
use super::table::{ExtraInputs, Table, hash};

const HASHED: usize = 9;
/// A repeat is looked for by its last 24 bytes, and failing that by its last 12 or 6. Tuned values.
const MATCH_KEYS: [usize; 3] = [24, 12, 6];
/// Lengths of a repeat are told apart up to this, in steps that double.
const MAX_MATCH_CLASS: usize = 11;
/// A repeat is given up after this many wrong bytes in its last eight. A tuned value.
const MAX_MISSES: u32 = 5;
/// The bounds on the index of repeats, as powers of two. The upper one takes 8 MiB.
const INDEX_BITS: (u32, u32) = (12, 21);
/// Later fields of a line count as one. Chosen as more columns than most tables have.
const MAX_FIELDS: usize = 256;
/// A tuned value.
const RATE_SHIFT: u32 = 15;
/// The sets of weights: first those by the repeat, then those by the bits so far.
const MATCH_SETS: usize = 2 * (MAX_MATCH_CLASS + 1) * 7;

/// Predicts that the text goes on as it did after its last occurrence.
struct Repeats {
    /// For the hash of a key, the end of its last occurrence.
    index: Vec<u32>,
    /// Where the predicted byte is. Zero if there is no prediction.
    at: usize,
    len: usize,
    /// One bit for each of the last eight bytes, set if it was predicted wrongly.
    misses: u8,
}

impl Repeats {
    fn slot(&self, key: &[u8]) -> usize {
        xxhash_rust::xxh3::xxh3_64(key) as usize & (self.index.len() - 1)
    }

    /// Follows the last byte of `text`.
    fn advance(&mut self, text: &[u8]) {
        let end = text.len();
        if self.at > 0 {
            let is_miss = text[self.at] != text[end - 1];
            self.misses = self.misses << 1 | u8::from(is_miss);
            self.len = if is_miss { 0 } else { self.len + 1 };
            self.at = if self.misses.count_ones() < MAX_MISSES { self.at + 1 } else { 0 };
        }
        for key in MATCH_KEYS.into_iter().filter(|&key| key <= end) {
            let slot = self.slot(&text[end - key..]);
            let found = std::mem::replace(&mut self.index[slot], end as u32) as usize;
            if self.len < key && found < end && text[..found].ends_with(&text[end - key..]) {
                (self.at, self.len, self.misses) = (found, key, 0);
            }
        }
    }

    /// Zero for no prediction, and more for a longer repeat.
    fn class(&self) -> usize {
        match self.at {
            0 => 0,
            _ => (1 + (self.len + 1).ilog2() as usize).min(MAX_MATCH_CLASS),
        }
    }
}

/// Where the text is in a table of separated values, and in the line above.
#[derive(Default)]
struct Fields {
    /// The starts of the fields in this line and in the last one.
    starts: Vec<usize>,
    above: Vec<usize>,
    /// The hash of this field so far, and of the field before it.
    prefix: u32,
    left: u32,
    /// Whether the field so far is below, equal to or above the one in the last line.
    order: Option<std::cmp::Ordering>,
}

impl Fields {
    /// The byte `ahead` places on in the field above.
    fn above(&self, text: &[u8], ahead: usize) -> u32 {
        let field = self.starts.len().wrapping_sub(1);
        let starts = self.above.get(field).zip(self.starts.last());
        let at = starts.map(|(above, own)| above + (text.len() - own) + ahead);
        at.and_then(|at| text.get(at)).map_or(0, |&byte| byte.into())
    }

    /// Call this before `byte` is added to `text`.
    fn advance(&mut self, text: &[u8], byte: u8) {
        let order = u32::from(byte).cmp(&self.above(text, 0));
        self.order = self.order.or(order.is_ne().then_some(order));
        self.prefix = hash(self.prefix, byte.into());
        if byte == b'\n' {
            std::mem::swap(&mut self.above, &mut self.starts);
            self.starts.clear();
        }
        if matches!(byte, b'\n' | b',' | b';' | b'\t' | b'|') && self.starts.len() < MAX_FIELDS {
            self.starts.push(text.len() + 1);
            (self.left, self.prefix, self.order) = (self.prefix, 0, None);
        }
    }
}

/// The inputs that come from a repeat.
struct MatchInputs {
    /// By the class of the repeat and its misses, and by the predicted bit.
    counters: Vec<Counter>,
    /// The predicted byte after a leading one, the class and the misses.
    expected: u32,
    class: usize,
    misses: u8,
    used: usize,
}

impl ExtraInputs for MatchInputs {
    #[inline]
    fn load(&mut self, partial: u32, counters: &mut [Counter]) -> [usize; 2] {
        let left = 8 - partial.ilog2();
        let agrees = self.expected >> left == partial;
        let (class, bit) = (self.class * usize::from(agrees), self.expected >> (left - 1) & 1);
        self.used = (class << 8 | usize::from(self.misses)) << 1 | bit as usize;
        counters[HASHED] = if class > 0 { self.counters[self.used] } else { Counter::default() };
        // The first contexts are of rising order, so their number that are known is a length too.
        let order = counters[..6].iter().filter(|counter| counter.count() > 0).count();
        let by_match = (class * 7 + order) * 2 + usize::from(self.misses == 0);
        [by_match, MATCH_SETS + partial as usize]
    }

    #[inline]
    fn store(&mut self, counters: &[Counter]) {
        self.counters[self.used] = counters[0];
    }
}

pub struct Model {
    text: Vec<u8>,
    table: Table,
    network: Network<{ HASHED + 1 }>,
    repeats: Repeats,
    match_inputs: MatchInputs,
    fields: Fields,
    /// The last eight bytes, the latest lowest.
    recent: u64,
    /// The hashes of this word so far, and of the last one.
    words: [u32; 2],
}

impl Model {
    /// A model for `len` bytes that follow `context`. It finds repeats in all of the context, and
    /// learns from its last `primed` bytes.
    pub fn new(context: &[u8], primed: usize, len: usize) -> Self {
        let index = (4 * (context.len() + len)).clamp(1 << INDEX_BITS.0, 1 << INDEX_BITS.1);
        let index = vec![0; index.next_power_of_two()];
        let counters = vec![Counter::default(); (MAX_MATCH_CLASS + 1) << 9];
        let (indexed, primer) = context.split_at(context.len().saturating_sub(primed));
        let mut model = Self {
            text: Vec::with_capacity(context.len() + len),
            table: Table::new(2 * (primer.len() + len)),
            network: Network::new(MATCH_SETS + 256, RATE_SHIFT),
            repeats: Repeats { index, at: 0, len: 0, misses: 0 },
            match_inputs: MatchInputs { counters, expected: 0, class: 0, misses: 0, used: 0 },
            fields: Fields::default(),
            recent: 0,
            words: [0; 2],
        };
        for &byte in indexed {
            model.text.push(byte);
            model.repeats.advance(&model.text);
        }
        primer.iter().for_each(|&byte| _ = model.code(&mut Training, byte));
        model
    }

    fn contexts(&self, expected: u32) -> [u32; HASHED] {
        let (last, fields) = (self.recent as u32, &self.fields);
        let order = fields.order.map_or(0, |order| order as i32 + 2) as u32;
        let column = hash(fields.starts.len() as u32, order << 16);
        let above = fields.above(&self.text, 0) | fields.above(&self.text, 1) << 8;
        [
            last & 0xff,
            last & 0xffff,
            last & 0xff_ffff,
            last,
            hash(hash(0, last), (self.recent >> 32) as u32 & 0xffff),
            hash(hash(self.words[0], last & 0xff), self.words[1]),
            hash(column, above & 0xff | (last & 0xff) << 8 | (above >> 8) << 16),
            hash(hash(fields.starts.len() as u32, fields.prefix), fields.left),
            hash(expected, (above & 0xff) << 16 | order << 24),
        ]
    }

    pub fn code(&mut self, coder: &mut impl BitCoder, byte: u8) -> u8 {
        let Repeats { at, misses, .. } = self.repeats;
        let inputs = &mut self.match_inputs;
        inputs.expected = if at > 0 { 0x100 | u32::from(self.text[at]) } else { 0 };
        (inputs.class, inputs.misses) = (self.repeats.class(), misses);
        let contexts = self.contexts(self.match_inputs.expected);
        let byte =
            self.table.code_byte(coder, byte, &contexts, &mut self.network, &mut self.match_inputs);
        self.fields.advance(&self.text, byte);
        self.text.push(byte);
        self.repeats.advance(&self.text);
        self.recent = self.recent << 8 | u64::from(byte);
        self.words = match self.words {
            [word, last] if byte.is_ascii_alphanumeric() || !byte.is_ascii() => {
                [hash(word, byte.into()), last]
            }
            [0, last] => [0, last],
            [word, _] => [0, word],
        };
        byte
    }
}
