//! Limits on what a peer may ask of us. Each is chosen to be far above real use while bounding
//! memory or time, and is checked before allocating. The limits of sketches, bundles, symbols,
//! paths and rules are defined beside their formats.

/// One message, before or after compression.
pub const FRAME_BYTES: usize = 4 << 20;
/// Lists are cut into messages of about this size.
pub const CHUNK_BYTES: usize = 256 << 10;
/// The entries of one listing.
pub const ENTRIES: usize = 20_000_000;
/// The memory that a peer's lists may use in one pass. A process that has less than three times
/// this much lowers the limit.
pub const LIST_BYTES: usize = 3 << 30;
/// The extended attributes of one entry.
pub const XATTR_BYTES: usize = 1 << 20;
/// One sketch, or one answer to a request for buckets.
pub const SKETCH_BYTES: u64 = 64 << 20;
/// The round trips that a push aims for, after the handshake.
pub const ROUND_TRIPS: u32 = 8;
/// The turns of one reconciliation, or of one attempt at the contents, before a peer is cut off.
pub const MAX_TURNS: u32 = 12;
/// The passes of a run that does not watch.
pub const PASSES: u32 = 8;
/// How often a file is tried in one pass.
pub const MAX_ATTEMPTS: u8 = 4;
/// The problems that are reported one by one. The rest are only counted.
pub const PROBLEMS: usize = 1000;
