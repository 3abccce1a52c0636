//! The messages between peers, their framing, and the steps of listing reconciliation.
//!
//! `docs/protocol.md` has the order of the messages. Postcard has no schema evolution, so enums
//! only ever grow at the end, and an addition is used only if the link has its [`Feature`].

mod failure;
mod features;
pub mod frame;
pub mod limits;
pub mod listing;
mod message;
mod options;
pub mod reconcile;
pub mod report;
pub mod states;
mod tagged;
mod wire_entry;

pub use failure::{Code, Failure, Result};
pub use features::{Feature, Revision};
pub use message::{Begin, Extent, Hello, Job, Message, Need, Offer, Outcome, Restate};
pub use options::{Guard, Options, Sketching};
pub use tagged::{Effort, OptionTag, TaggedOptions};

/// The first byte that a client sends.
pub const VERSION: u8 = 1;
