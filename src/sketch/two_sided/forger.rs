//! For tests and fuzzing: builds sketches of arbitrary grammars, as a hostile peer could.

use super::grammar::{MAX_LEN, ParseRoot, Symbol, SymbolRun};
use super::hmr::{HmrTable, VectorEntry};
use super::randomness::Randomness;
use super::scheme::ed_recover;
use super::shape::{Shape, Version};
use super::sketch::{Sketch, SketchBody};
use super::superposition::INDEX_BYTES;
use super::tables::Tables;
use super::v2;
use super::v2::leaf::Rule;
use super::v2::parameters::Parameters;
use crate::edit::Recovery;

pub const K: u32 = 16;

fn shape(file_size: u64) -> Shape {
    Shape::new(Version::V2, &[9; 32].into(), K, file_size)
}

/// Collects hand-made rules and turns them into a sketch.
pub struct Forger {
    pub(super) randomness: Randomness,
    rules: Vec<Rule>,
}

impl Forger {
    pub fn new() -> Self {
        Self { randomness: v2::tables::randomness(&shape(0)), rules: Vec::new() }
    }

    pub(super) fn literal(&mut self, text: &[u8]) -> ParseRoot {
        let rule = Rule::literal(text);
        ParseRoot {
            symbol: self.add(rule, text.len() as u64),
            literal_sum: rule.hash(&self.randomness),
        }
    }

    pub(super) fn group(&mut self, members: &[(ParseRoot, u64)]) -> ParseRoot {
        let runs = members.iter().map(|&(root, count)| SymbolRun { symbol: root.symbol, count });
        let rule = Rule::group(members[0].0.symbol.height + 1, runs.clone());
        let sums = members.iter().map(|(root, count)| root.literal_sum.wrapping_mul(*count));
        let literal_sum = sums.fold(0, u64::wrapping_add);
        ParseRoot { symbol: self.add(rule, runs.map(|run| run.len()).sum()), literal_sum }
    }

    pub(super) fn add(&mut self, rule: Rule, len: u64) -> Symbol {
        self.rules.push(rule);
        Symbol::new(rule.height(), rule.hash(&self.randomness), len)
    }

    /// Recovers from two sketches with these roots, which differ in all the rules.
    pub(super) fn recover(&self, old: ParseRoot, new: ParseRoot) -> Recovery {
        let [old, new] = [(old, 1), (new, 2)].map(|(root, value)| {
            let shape = shape(root.symbol.len);
            let parameters = Parameters::new(&shape);
            let mut rules = HmrTable::new(parameters.capacities());
            let entries: Vec<_> =
                self.rules.iter().map(|&leaf| VectorEntry { leaf, value }).collect();
            rules.hmr_sketch(&entries, &self.randomness.items);
            let content = SketchBody::Tables(Tables::V2(v2::Tables { parameters, root, rules }));
            let sketch = Sketch { shape, file_hash: [value as u8; 32], content };
            // A short file would be stored as itself.
            let is_long = shape.file_size > Tables::byte_len(&shape) as u64;
            if is_long { Sketch::from_bytes(&sketch.to_bytes()).unwrap() } else { sketch }
        });
        ed_recover(&old, &new).unwrap()
    }

    /// Interprets arbitrary bytes as a recipe for a grammar, and recovers the edits between its
    /// last two symbols. A byte below 64 starts a literal. Any other starts a group of up to three
    /// earlier symbols.
    pub fn follow(mut self, mut recipe: &[u8]) -> Option<Forged> {
        let mut made: Vec<(ParseRoot, Option<Vec<u8>>)> = Vec::new();
        while let Some(&first) = recipe.split_off_first().filter(|_| made.len() < 100) {
            if first < 64 {
                let text = recipe.split_off(..1 + usize::from(first) % (INDEX_BYTES - 1))?;
                made.push((self.literal(text), Some(text.into())));
                continue;
            }
            let (mut members, mut text) = (Vec::new(), Some(Vec::new()));
            for member in recipe.split_off(..2 + usize::from(first) % 3 * 2)?.chunks(2) {
                let (root, own) = made.get(usize::from(member[0]))?;
                let count =
                    if member[1] < 200 { 1 + u64::from(member[1]) } else { 1 << (member[1] - 200) };
                let len = root.symbol.len.checked_mul(count).filter(|&len| len <= MAX_LEN / 4)?;
                let short =
                    text.zip(own.as_ref()).filter(|(text, _)| text.len() as u64 + len < 5000);
                text = short.map(|(text, own)| [text, own.repeat(count as usize)].concat());
                members.push((*root, count));
            }
            let runs =
                || members.iter().map(|&(root, count)| SymbolRun { symbol: root.symbol, count });
            let fits = runs().map(|run| run.encoded_len()).sum::<usize>() < INDEX_BYTES;
            let level = runs().all(|run| run.symbol.height == members[0].0.symbol.height);
            made.push(((fits && level).then(|| self.group(&members))?, text));
        }
        let (new, old) = (made.pop()?, made.pop()?);
        Some(Forged { recovery: self.recover(old.0, new.0), versions: old.1.zip(new.1) })
    }
}

pub struct Forged {
    pub recovery: Recovery,
    /// Old and new, if they are short enough to write out.
    pub versions: Option<(Vec<u8>, Vec<u8>)>,
}
