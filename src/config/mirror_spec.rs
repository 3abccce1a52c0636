//! What a mirror is to do.

use std::time::Duration;

use super::{Mode, Remote};
use crate::protocol::Options;

/// Chosen: trades the lag of a missed change against idle traffic. A check of equal trees costs
/// about 300 bytes, so this comes to under 4 kB an hour.
const DEFAULT_RESCAN: Duration = Duration::from_secs(300);
/// The floor for `rescan` and `poll`. Chosen: a shorter interval would keep a core busy scanning.
const MIN_INTERVAL: Duration = Duration::from_millis(200);

/// A `[[mirror]]` entry, or the arguments of `edsync watch`.
#[derive(Clone, Debug, PartialEq)]
pub struct MirrorSpec {
    /// The source, in rsync's notation, or the folder that receives.
    pub local: Vec<u8>,
    pub remotes: Vec<Remote>,
    pub mode: Mode,
    pub options: Options,
    pub watching: Watching,
    /// The first pass runs unattended, so it halts instead of deleting many files.
    pub cautious: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Watching {
    /// How often the source is scanned and the mirror checked, whatever the events said.
    pub rescan: Duration,
    /// How often to scan in place of using inotify.
    pub poll: Option<Duration>,
}

impl Watching {
    pub fn new(rescan: Option<Duration>, poll: Option<Duration>) -> Self {
        let rescan =
            rescan.filter(|every| !every.is_zero()).unwrap_or(DEFAULT_RESCAN).max(MIN_INTERVAL);
        Self {
            rescan,
            poll: poll.filter(|every| !every.is_zero()).map(|every| every.max(MIN_INTERVAL)),
        }
    }
}
