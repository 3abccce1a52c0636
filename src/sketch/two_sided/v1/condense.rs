//! The paper's grammar-condense, location-condense and main-sketch: one repetition's tables.

use super::basic_decomp::Node;
use super::leaf::RoutedRule;
use super::main_decomp::MainDecomp;
use super::parameters::Parameters;
use super::threshold::threshold_fingerprint;
use crate::sketch::seed::mix;
use crate::sketch::two_sided::field;
use crate::sketch::two_sided::grammar::ParseRoot;
use crate::sketch::two_sided::hmr::{AncestorPath, HmrTable, VectorEntry};
use crate::sketch::two_sided::randomness::Randomness;

/// The output of the paper's main-sketch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MainSketch {
    pub root: ParseRoot,
    /// One for each level, from the top down.
    pub grammars: Vec<HmrTable>,
    pub locations: HmrTable,
}

impl MainSketch {
    /// The sketch of the empty string.
    pub fn new(parameters: &Parameters) -> Self {
        let levels = 0..parameters.levels.len();
        Self {
            root: ParseRoot::default(),
            grammars: levels.map(|level| HmrTable::new(parameters.capacities(level))).collect(),
            locations: HmrTable::new(vec![parameters.locations]),
        }
    }

    pub fn tables(&self) -> impl Iterator<Item = &HmrTable> {
        self.grammars.iter().chain([&self.locations])
    }
}

/// Runs main-sketch on a string that arrives in pieces.
pub struct Sketcher<'a> {
    decomp: MainDecomp<'a>,
    condenser: Condenser<'a>,
}

impl<'a> Sketcher<'a> {
    pub fn new(parameters: &'a Parameters, randomness: &'a Randomness) -> Self {
        Self {
            decomp: MainDecomp::new(parameters, randomness),
            condenser: Condenser {
                parameters,
                randomness,
                sketch: MainSketch::new(parameters),
                entries: vec![Vec::new(); parameters.levels.len()],
            },
        }
    }

    pub fn feed(&mut self, bytes: &[u8]) {
        self.decomp.feed(bytes, &mut |node| self.condenser.visit(node));
    }

    pub fn finish(mut self) -> MainSketch {
        let root = self.decomp.finish(&mut |node| self.condenser.visit(node));
        MainSketch { root, ..self.condenser.sketch }
    }
}

struct Condenser<'a> {
    parameters: &'a Parameters,
    randomness: &'a Randomness,
    sketch: MainSketch,
    /// For each level, the entries of the current top-level fragment.
    entries: Vec<Vec<VectorEntry<RoutedRule>>>,
}

impl Condenser<'_> {
    fn visit(&mut self, node: &Node) {
        let (height, top) = (node.run.symbol.height, self.parameters.levels[0].height);
        if height == top {
            self.grammar_condense(node, 1, 0, AncestorPath::default());
            for (table, entries) in self.sketch.grammars.iter_mut().zip(&mut self.entries) {
                table.hmr_sketch(entries, &self.randomness.items);
                entries.clear();
            }
        } else if height > top {
            self.location_condense(node);
        }
    }

    /// Adds the grammars of the fragments at and below `node`, starting with the table of `level`.
    ///
    /// A rule's value is its fragment's watermark times the number of its `copies`. If a fragment
    /// has the same watermark in both versions, only the rules that differ are mismatches.
    /// Otherwise all of its rules are.
    fn grammar_condense(
        &mut self,
        node: &Node,
        copies: u64,
        mut level: usize,
        mut path: AncestorPath,
    ) {
        let levels = &self.parameters.levels;
        if node.run.symbol.height == levels[level].height {
            let children = levels.get(level + 1).map(|next| next.height);
            let watermark = field::non_zero(threshold_fingerprint(node, children));
            self.add_rules(node, level, path, field::mul(watermark, copies));
            if children.is_none() {
                return;
            }
            path[level] = node.left.name as u16;
            level += 1;
        }
        for member in &node.members {
            self.grammar_condense(member, copies * member.run.count, level, path);
        }
    }

    fn add_rules(&mut self, node: &Node, level: usize, path: AncestorPath, value: u64) {
        self.entries[level].push(VectorEntry { leaf: RoutedRule { path, rule: node.rule }, value });
        for member in &node.members {
            self.add_rules(member, level, path, field::mul(value, member.run.count));
        }
    }

    /// Adds a node above the fragments: its members' lengths, watermarked by Karp-Rabin.
    fn location_condense(&mut self, node: &Node) {
        let watermark = field::non_zero(mix(node.fingerprint.word()));
        let leaf = RoutedRule { path: AncestorPath::default(), rule: node.rule };
        let entry = VectorEntry { leaf, value: watermark };
        self.sketch.locations.hmr_sketch(&[entry], &self.randomness.items);
    }
}
