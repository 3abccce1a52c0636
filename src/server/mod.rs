//! Serving one link: what its client may do, and doing the job that it asks for.
//!
//! `edsyncd`, `edsync serve` behind ssh, and the far end of a local transfer all use this.

mod access;
mod serve;

pub use access::Access;
pub use serve::Server;
