//! Finds the old file that is most like a new one, by reading a few likely ones. Both ends do this:
//! the sender among the files that it has too, and the receiver among those that only it has.

use std::collections::HashMap;

use parking_lot::Mutex;

use crate::delta::basis::{Signature, Similarity};
use crate::tree::shortlist::Shortlist;
use crate::tree::{Entry, RelPath};

pub struct SimilarFiles<'a> {
    pub shortlist: Shortlist<'a>,
    /// `None` for a file that cannot be read.
    signatures: Mutex<HashMap<RelPath, Option<Signature>>>,
}

impl<'a> SimilarFiles<'a> {
    pub fn new(shortlist: Shortlist<'a>) -> Self {
        Self { shortlist, signatures: Mutex::default() }
    }

    /// The best of `candidates`, if any resembles the file with this `signature`. Among those that
    /// are about equal, the first wins. `read` is called at most once for each old file.
    pub fn best_of(
        &self,
        candidates: Vec<&'a Entry>,
        signature: &Signature,
        read: impl Fn(&Entry) -> Option<Signature>,
    ) -> Option<(&'a Entry, Similarity)> {
        let mut rated = Vec::new();
        for old in candidates {
            let known = self.signatures.lock().get(&old.path).copied();
            let own = known.unwrap_or_else(|| read(old));
            self.signatures.lock().insert(old.path.clone(), own);
            let similarity = own.map(|own| own.similarity(signature)).unwrap_or_default();
            rated.extend((similarity >= Similarity::SOME).then_some((old, similarity)));
            if similarity == Similarity::FULL {
                break;
            }
        }
        let best = rated.iter().map(|rated| rated.1).max()?;
        rated.into_iter().find(|rated| !best.clearly_exceeds(rated.1))
    }
}
