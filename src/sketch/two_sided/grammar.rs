//! Run-length grammars: their rules as bytes, and the paper's basic-decode.
//!
//! A rule of height 0 is a literal. A rule of height h lists runs of symbols of height h − 1, so no
//! set of rules has a cycle. A symbol's name is a hash of its rule. So rules need no labels, and
//! rules from both versions and from all tables can be pooled.

use std::collections::HashMap;

/// Each round at least halves the number of symbols, so a string of up to [`MAX_LEN`] bytes stays
/// below this height.
pub const MAX_HEIGHT: u8 = 63;
/// Keeps sums and differences of positions within 63 bits.
pub const MAX_LEN: u64 = 1 << 60;

/// 40 bits are enough, because a name only has to be unique among the recovered symbols of one
/// height and length.
const NAME_BYTES: usize = 5;
/// A rule's first byte is a literal's length if it is below this value, and otherwise this value
/// plus the height.
const GROUP: u8 = 64;

/// A string of `len` bytes, whether or not its rule is known.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Symbol {
    pub height: u8,
    pub name: u64,
    pub len: u64,
}

impl Symbol {
    /// `hash` is the seeded hash of its rule.
    pub fn new(height: u8, hash: u64, len: u64) -> Self {
        Self { height, name: hash >> (64 - 8 * NAME_BYTES), len }
    }
}

/// The root of a finished decomposition.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ParseRoot {
    /// Its length is 0 for the empty string.
    pub symbol: Symbol,
    /// The sum of the hashes of all literals.
    pub literal_sum: u64,
}

/// `count` copies of a symbol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SymbolRun {
    pub symbol: Symbol,
    pub count: u64,
}

impl SymbolRun {
    pub fn len(&self) -> u64 {
        self.symbol.len * self.count
    }

    /// The numbers that encode the run: the symbol's length with a low bit that says whether a
    /// count follows, and then that count.
    fn numbers(&self) -> impl Iterator<Item = u64> {
        let repeated = self.count > 1;
        [self.symbol.len << 1 | u64::from(repeated)]
            .into_iter()
            .chain(repeated.then_some(self.count))
    }

    /// The bytes that the run takes in a rule. That is at most 15, so any two runs fit.
    pub fn encoded_len(&self) -> usize {
        NAME_BYTES + self.numbers().map(|number| number.ilog2() as usize / 7 + 1).sum::<usize>()
    }
}

/// The height of the rule that starts with this byte.
pub fn height_of(first_byte: u8) -> u8 {
    first_byte.saturating_sub(GROUP)
}

/// An encoded rule, padded with zeros to `N` bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rule<const N: usize>(pub [u8; N]);

impl<const N: usize> Rule<N> {
    pub fn literal(bytes: &[u8]) -> Self {
        let mut rule = [0; N];
        rule[0] = bytes.len() as u8;
        rule[1..=bytes.len()].copy_from_slice(bytes);
        Self(rule)
    }

    /// The runs must fit in `N - 1` bytes.
    pub fn group(height: u8, runs: impl IntoIterator<Item = SymbolRun>) -> Self {
        let (mut rule, mut at) = ([0; N], 1);
        rule[0] = GROUP + height;
        for run in runs {
            for mut number in run.numbers() {
                while number >= 128 {
                    rule[at] = number as u8 | 128;
                    (number, at) = (number >> 7, at + 1);
                }
                rule[at] = number as u8;
                at += 1;
            }
            rule[at..at + NAME_BYTES].copy_from_slice(&run.symbol.name.to_le_bytes()[..NAME_BYTES]);
            at += NAME_BYTES;
        }
        Self(rule)
    }

    /// The symbol that this rule defines, given its hash and the length of its string.
    pub fn symbol(&self, hash: u64, len: u64) -> Symbol {
        Symbol::new(height_of(self.0[0]), hash, len)
    }

    /// The rule's right-hand side and the length of its string. `None` if the bytes are not a valid
    /// rule.
    fn parse(&self) -> Option<(RuleBody, u64)> {
        let (first, mut rest) = (self.0[0], &self.0[1..]);
        if (1..N).contains(&usize::from(first)) {
            return Some((RuleBody::Literal(rest[..first.into()].to_vec()), first.into()));
        }
        let height = first.checked_sub(GROUP + 1).filter(|&below| below < MAX_HEIGHT)?;
        let (mut runs, mut total) = (Vec::new(), 0);
        while rest.first().is_some_and(|&byte| byte != 0) {
            let flagged = take_number(&mut rest)?;
            let count = if flagged & 1 == 1 { take_number(&mut rest)? } else { 1 };
            let name = rest.split_off(..NAME_BYTES)?;
            let name = name.iter().rev().fold(0, |name, &byte| name << 8 | u64::from(byte));
            let len = flagged >> 1;
            total += len.checked_mul(count).filter(|len| (1..=MAX_LEN).contains(len))?;
            runs.push(SymbolRun { symbol: Symbol { height, name, len }, count });
        }
        (1..=MAX_LEN).contains(&total).then_some((RuleBody::Group(runs), total))
    }
}

fn take_number(bytes: &mut &[u8]) -> Option<u64> {
    let len = bytes.iter().take(9).position(|&byte| byte < 128)? + 1;
    let digits = bytes.split_off(..len)?;
    Some(digits.iter().rev().fold(0, |number, &byte| number << 7 | u64::from(byte & 127)))
}

enum RuleBody {
    Literal(Vec<u8>),
    Group(Vec<SymbolRun>),
}

/// Facts about a symbol for which every rule below it is known.
#[derive(Clone, Copy)]
pub struct CompleteSymbol {
    /// The rules that decoding visits. A run is decoded once and then copied.
    pub steps: u64,
    /// The sum of the hashes of its literals.
    pub literal_sum: u64,
}

/// The rules that recovery found. Any symbol may lack its rule.
pub struct Grammar(HashMap<Symbol, (RuleBody, Option<CompleteSymbol>)>);

impl Grammar {
    /// Skips invalid rules. Returns `None` if two rules define the same symbol. `hash` hashes a rule
    /// to name its symbol, and `literal_hash` hashes a literal for the sum that verifies a recovery.
    pub fn new<const N: usize>(
        mut rules: Vec<Rule<N>>,
        hash: impl Fn(&Rule<N>) -> u64,
        literal_hash: impl Fn(&[u8]) -> u64,
    ) -> Option<Self> {
        // The first byte orders rules by height, so each comes after those that it refers to.
        rules.sort_unstable();
        rules.dedup();
        let mut grammar = Self(HashMap::with_capacity(rules.len()));
        for rule in rules {
            let Some((body, len)) = rule.parse() else { continue };
            let complete = match &body {
                RuleBody::Literal(bytes) => {
                    Some(CompleteSymbol { steps: 1, literal_sum: literal_hash(bytes) })
                }
                RuleBody::Group(runs) => grammar.join(runs),
            };
            if grammar.0.insert(rule.symbol(hash(&rule), len), (body, complete)).is_some() {
                return None;
            }
        }
        Some(grammar)
    }

    fn join(&self, runs: &[SymbolRun]) -> Option<CompleteSymbol> {
        runs.iter().try_fold(CompleteSymbol { steps: 1, literal_sum: 0 }, |sum, run| {
            let part = self.complete(run.symbol)?;
            Some(CompleteSymbol {
                steps: sum.steps.saturating_add(part.steps),
                literal_sum: sum.literal_sum.wrapping_add(part.literal_sum.wrapping_mul(run.count)),
            })
        })
    }

    pub fn complete(&self, symbol: Symbol) -> Option<CompleteSymbol> {
        self.0.get(&symbol)?.1
    }

    /// The runs that a group consists of, if its own rule is known.
    pub fn members(&self, symbol: Symbol) -> Option<&[SymbolRun]> {
        match &self.0.get(&symbol)?.0 {
            RuleBody::Group(runs) => Some(runs),
            RuleBody::Literal(_) => None,
        }
    }

    /// The paper's basic-decode: appends the symbol's string. Returns `None` if a rule is missing.
    ///
    /// The caller bounds the symbol's length and steps.
    pub fn basic_decode(&self, symbol: Symbol, out: &mut Vec<u8>) -> Option<()> {
        match &self.0.get(&symbol)?.0 {
            RuleBody::Literal(bytes) => out.extend(bytes),
            RuleBody::Group(runs) => {
                for run in runs {
                    let start = out.len();
                    self.basic_decode(run.symbol, out)?;
                    repeat_tail(out, start, run.len() as usize);
                }
            }
        }
        Some(())
    }
}

/// Repeats or truncates `out[start..]` until it has `len` bytes.
pub fn repeat_tail(out: &mut Vec<u8>, start: usize, len: usize) {
    while out.len() < start + len {
        let have = out.len() - start;
        out.extend_from_within(start..start + have.min(len - have));
    }
    out.truncate(start + len);
}
