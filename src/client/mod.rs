//! Push, pull and sync from a Rust program. The `edsync` command does the same through this module.
//!
//! ```
//! use edsync::client::{Client, Control, Location, Options};
//!
//! # let scratch = tempfile::tempdir()?;
//! # let [home, site, copy] = ["home", "site/", "copy"].map(|name| scratch.path().join(name));
//! # std::fs::create_dir(&site)?;
//! # std::fs::write(site.join("index.html"), "hello")?;
//! let client = Client::with_home(&home)?;
//! let mut options = Options::default();
//! options.delete = true;
//! let report = client.push(&[&site], &Location::Local(copy), &options, &Control::new())?;
//! assert_eq!(report.created(), 1);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Each call blocks until its transfer ends. Another thread can follow or cancel it through the
//! [`Control`]. Warnings are logged with `tracing`.

mod control;
mod dial;
mod error;
mod ids;
mod location;
mod options;
mod report;
mod session;
mod transfers;

pub use control::{Control, Phase, Progress};
pub(crate) use dial::Dialler;
pub use error::{Error, ErrorKind};
pub(crate) use ids::{mirror_id, route};
pub use location::Location;
pub(crate) use location::{split_host, ssh_host};
pub use options::{Options, Rule};
pub use report::{Change, FileKind, Method, Report};
pub(crate) use session::{Pull, Pulled};
pub use transfers::Client;

pub use crate::net::ssh::Via;
pub use crate::protocol::{Effort, Sketching};
