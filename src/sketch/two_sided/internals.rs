//! Internals that the benchmark measures. They may change in any release.

use super::sketch::{Sketch, SketchBody};
use super::tables::Tables;
use super::v2;

/// The mismatches that peeling recovers for each bucket, with four routes and many buckets. It is
/// the threshold for a 2-core in a random 4-uniform hypergraph.
const PEELABLE: f64 = 0.772;

/// The number of rules that differ, as a share of what the table can recover. It is infinite if
/// they are too many to count. `None` unless both sketches have version 2 tables of the same shape.
pub fn load(old: &Sketch, new: &Sketch) -> Option<f64> {
    let (SketchBody::Tables(Tables::V2(x)), SketchBody::Tables(Tables::V2(y))) =
        (&old.content, &new.content)
    else {
        return None;
    };
    if x.parameters != y.parameters {
        return None;
    }
    let hash = v2::tables::randomness(&old.shape).items;
    let (rules, left) = x.rules.peel::<v2::leaf::Rule>(&y.rules, &hash);
    let is_peeled = left.iter().all(|bucket| bucket.weight() == 0);
    Some(if is_peeled {
        rules.len() as f64 / (PEELABLE * left.len() as f64)
    } else {
        f64::INFINITY
    })
}
