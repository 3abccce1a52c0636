//! What a peer may ask of us. Each is far above real use, and is checked before allocating.
//! The limits of sketches, bundles, symbols, paths and rules stand beside their formats.

/// One message, before or after compression.
pub const FRAME_BYTES: usize = 4 << 20;
/// Lists are cut into messages of about this size.
pub const CHUNK_BYTES: usize = 256 << 10;
/// The entries of one listing.
pub const ENTRIES: usize = 20_000_000;
/// The memory that a peer's lists may take in one pass, on a machine with three times as much.
pub const LIST_BYTES: usize = 3 << 30;
/// The extended attributes of one entry.
pub const XATTR_BYTES: usize = 1 << 20;
/// One sketch, or one answer to a request for buckets.
pub const SKETCH_BYTES: u64 = 64 << 20;
/// The round trips that a push aims for, after the handshake.
pub const ROUND_TRIPS: u32 = 8;
/// The turns of a survey, or of one attempt at the contents, before a peer is cut off.
pub const MAX_TURNS: u32 = 12;
/// The passes of a run that does not watch.
pub const PASSES: u32 = 8;
/// How often a file is tried in one pass.
pub const MAX_ATTEMPTS: u8 = 4;
/// The troubles that are named one by one. The rest are counted.
pub const PROBLEMS: usize = 1000;
