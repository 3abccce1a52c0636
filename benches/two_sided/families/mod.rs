//! The kinds of pairs that accuracy is measured on. Each pair is within edit distance k.

mod field_data;
mod moves;
mod strings;

use crate::inputs::{Dice, Input, Pattern};

pub type Pair = (Vec<u8>, Vec<u8>);

/// What a pair is made from.
pub struct Recipe<'a> {
    pub dice: Dice,
    pub k: usize,
    /// About how long the files are.
    pub len: usize,
    /// Real text to take pieces of.
    pub text: &'a [u8],
}

pub struct Family {
    pub name: String,
    pub make: Box<dyn Fn(&mut Recipe) -> Pair + Sync>,
}

impl Family {
    fn new(name: &str, make: impl Fn(&mut Recipe) -> Pair + Sync + 'static) -> Self {
        Self { name: name.into(), make: Box::new(make) }
    }
}

pub fn all() -> Vec<Family> {
    let mut families = Vec::new();
    for input in Input::ALL {
        for pattern in Pattern::ALL {
            let name = format!("{input:?}-{pattern:?}").to_lowercase();
            families.push(Family::new(&name, move |recipe| {
                let old = recipe.dice.file(input, recipe.len, recipe.text);
                recipe.edit(old, pattern)
            }));
        }
    }
    families.extend(field_data::all());
    families.extend(moves::all());
    families.extend(strings::all());
    families
}

impl Recipe<'_> {
    /// `old`, and `old` after k edits.
    fn edit(&mut self, old: Vec<u8>, pattern: Pattern) -> Pair {
        let new = self.dice.edited(&old, self.k, pattern);
        (old, new)
    }

    /// `old`, and `old` after k edits in any one pattern.
    fn edit_somehow(&mut self, old: Vec<u8>) -> Pair {
        let pattern = self.dice.pick(&Pattern::ALL);
        self.edit(old, pattern)
    }

    /// `old`, and `old` after k scattered edits that add only bytes from `alphabet`.
    fn scatter(&mut self, old: Vec<u8>, alphabet: &[u8]) -> Pair {
        let changes = (0..self.k).map(|_| {
            let (removed, added) = self.dice.pick(&[(0, 1), (1, 0), (1, 1)]);
            (self.dice.below(old.len()), removed, self.dice.word(alphabet, added))
        });
        let new = crate::inputs::changed(&old, changes.collect());
        (old, new)
    }
}
