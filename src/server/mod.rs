//! The server side of one link: checks the rights of the client, and runs its job.
//!
//! `edsyncd`, `edsync serve` behind ssh, and the far end of a local transfer all use this.

mod access;
mod serve;

pub use access::Access;
pub use serve::Server;
