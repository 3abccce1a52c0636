//! The bounds on a literal's length. They are part of the format.

/// A literal and its length byte must fit in a rule, which has 38 bytes.
pub const MAX_LITERAL_LEN: usize = 36;
/// A third of the maximum. A narrower range leaves fewer places to choose a cut from, and two
/// versions then stay out of step for longer after an edit.
pub const MIN_LITERAL_LEN: usize = 12;
