//! Following and cancelling a transfer from another thread.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::sync;

/// What a transfer is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Phase {
    /// No transfer is running.
    #[default]
    Idle,
    /// It lists the local sources.
    Scanning,
    /// It waits for the other end. ssh may be asking for a password on the terminal.
    Connecting,
    /// It compares and sends.
    Transferring,
}

/// How far a transfer has come, in bytes of files and not in bytes on the wire.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// What the transfer is doing.
    pub phase: Phase,
    /// The bytes that are up to date.
    pub done: u64,
    /// The size of the changed files. It grows as they are found.
    pub total: u64,
}

/// A handle on a transfer. Its clones refer to the same one.
#[derive(Clone, Default)]
pub struct Control {
    pub(crate) stop: CancellationToken,
    current: Arc<Mutex<(Phase, Arc<sync::Progress>)>>,
}

impl Control {
    /// A handle that has not been cancelled.
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes the transfer, and any later one with this handle, end with
    /// [`ErrorKind::Cancelled`](super::ErrorKind::Cancelled). Each file stays whole, old or new.
    /// A file that is being hashed is read to its end first.
    pub fn cancel(&self) {
        self.stop.cancel();
    }

    /// Of the transfer that is running, or else of the last.
    pub fn progress(&self) -> Progress {
        let (phase, bytes) = &*self.current.lock();
        let (done, total) = bytes.get();
        Progress { phase: *phase, done: done.min(total), total }
    }

    /// Starts the count for a new transfer.
    pub(super) fn restart(&self) -> Arc<sync::Progress> {
        let mut current = self.current.lock();
        *current = Default::default();
        current.1.clone()
    }

    pub(super) fn enter(&self, phase: Phase) {
        self.current.lock().0 = phase;
    }
}
