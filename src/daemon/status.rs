//! How each mirror is doing, as `edsync status` and the metrics show it.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use crate::config::Mode;
use crate::net::{Carrier, WireBytes};
use crate::protocol::report::Stats;
use crate::protocol::{Code, Failure};
use crate::watch::Subscription;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    Connecting,
    Syncing,
    InSync,
    Halted,
    Offline,
}

impl State {
    pub const ALL: [Self; 5] =
        [Self::Connecting, Self::Syncing, Self::InSync, Self::Halted, Self::Offline];

    pub fn name(self) -> &'static str {
        ["connecting", "syncing", "in-sync", "halted", "offline"][self as usize]
    }
}

/// One mirror in `edsync status --json`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub path: String,
    pub to: String,
    pub mode: Mode,
    pub state: State,
    /// How long the oldest change that the mirror may lack has waited.
    pub lag_seconds: f64,
    /// The most recent error, which is kept after the mirror has recovered.
    pub last_error: Option<String>,
    /// Seconds since 1970.
    pub last_error_time: Option<u64>,
    pub wire_bytes: WireBytes,
    /// The size of the files that were brought up to date, less the bytes on the wire.
    pub bytes_saved: u64,
    pub conflicts: Vec<String>,
    /// What keeps the mirror from being in sync now. Each names a path and its cause.
    #[serde(default)]
    pub problems: Vec<String>,
    /// How long until the next attempt, while the mirror is offline. It is 0 during an attempt.
    #[serde(default)]
    pub next_attempt_seconds: Option<f64>,
}

struct LiveStatus {
    status: Status,
    file_bytes: u64,
    wire_at_last_pass: WireBytes,
    carrier: Option<Carrier>,
    /// When the mirror fell out of sync.
    behind_since: Option<Instant>,
    last_in_sync: Option<Instant>,
    /// When the mirror will dial again, while it waits for that.
    next_attempt: Option<Instant>,
}

/// Shared with a mirror's thread, which posts its status here and receives `edsync confirm`.
pub struct StatusHandle {
    live: Mutex<LiveStatus>,
    pub(super) subscription: Option<Subscription>,
    pub(super) confirmation: Notify,
    confirmed: Mutex<bool>,
}

impl StatusHandle {
    pub(super) fn new(
        path: String,
        to: String,
        mode: Mode,
        subscription: Option<Subscription>,
    ) -> Self {
        let (last_error, last_error_time, wire_bytes, conflicts, problems) = Default::default();
        let status = Status {
            path,
            to,
            mode,
            state: State::Connecting,
            lag_seconds: 0.0,
            last_error,
            last_error_time,
            wire_bytes,
            bytes_saved: 0,
            conflicts,
            problems,
            next_attempt_seconds: None,
        };
        let live = LiveStatus {
            status,
            file_bytes: 0,
            wire_at_last_pass: wire_bytes,
            carrier: None,
            behind_since: Some(Instant::now()),
            last_in_sync: None,
            next_attempt: None,
        }
        .into();
        Self { live, subscription, confirmation: Notify::new(), confirmed: false.into() }
    }

    pub fn status(&self) -> Status {
        let unsent = self.subscription.as_ref().and_then(Subscription::behind_since);
        let live = &mut *self.live.lock();
        live.collect_wire_bytes();
        let state = match live.status.state {
            State::InSync if unsent.is_some() => State::Syncing,
            // A pass that began before the confirmation has halted once more.
            State::Halted if self.is_confirmed() => State::Connecting,
            state => state,
        };
        let lag = unsent
            .into_iter()
            .chain(live.behind_since)
            .min()
            .map(|since| since.elapsed())
            .unwrap_or_default();
        let bytes_saved = live.file_bytes.saturating_sub(live.status.wire_bytes.total());
        let wait = live.next_attempt.map(|due| due.saturating_duration_since(Instant::now()));
        let seconds = |time: Duration| time.as_millis() as f64 / 1000.0;
        Status {
            state,
            lag_seconds: seconds(lag),
            next_attempt_seconds: (state == State::Offline).then(|| wait.map_or(0.0, seconds)),
            bytes_saved,
            ..live.status.clone()
        }
    }

    /// Lets a halted mirror go on. Returns whether it was halted.
    pub fn confirm(&self) -> bool {
        let halted = self.live.lock().status.state == State::Halted;
        if halted {
            *self.confirmed.lock() = true;
            self.set_state(State::Connecting);
            self.confirmation.notify_one();
        }
        halted
    }

    pub(super) fn is_confirmed(&self) -> bool {
        *self.confirmed.lock()
    }

    pub(super) fn spend_confirmation(&self) {
        *self.confirmed.lock() = false;
    }

    pub(super) fn has_been_in_sync_since(&self, start: Instant) -> bool {
        self.live.lock().last_in_sync >= Some(start)
    }

    pub(super) fn set_state(&self, state: State) {
        let mut live = self.live.lock();
        live.status.state = state;
        live.last_in_sync = (state == State::InSync).then(Instant::now).or(live.last_in_sync);
        live.behind_since =
            (state != State::InSync).then(|| live.behind_since.unwrap_or_else(Instant::now));
    }

    /// Sets the state at the start of an attempt. Halted is kept until the attempt has a result,
    /// and Offline until it has connected.
    pub(super) fn begin(&self, state: State) {
        let now = self.live.lock().status.state;
        if now != State::Halted && (now, state) != (State::Offline, State::Connecting) {
            self.set_state(state);
        }
    }

    pub(super) fn set_carrier(&self, carrier: Option<Carrier>, spent: WireBytes) {
        let mut live = self.live.lock();
        (live.carrier, live.status.wire_bytes) = (carrier, live.status.wire_bytes + spent);
    }

    pub(super) fn set_next_attempt(&self, due: Option<Instant>) {
        self.live.lock().next_attempt = due;
    }

    pub(super) fn set_conflicts(&self, conflicts: Vec<String>) {
        self.live.lock().status.conflicts = conflicts;
    }

    /// Records a finished pass. Returns the bytes on the wire since the previous one.
    pub(super) fn passed(&self, stats: &Stats) -> WireBytes {
        let (name, cost) = {
            let live = &mut *self.live.lock();
            live.file_bytes = live.file_bytes.saturating_add(stats.file_bytes);
            let problems = stats.problems.iter().filter(|problem| problem.code != Code::Vanished);
            let problems = Vec::from_iter(problems.map(ToString::to_string));
            // Skip the first problem, which is logged as the mirror's last error.
            for new in problems.iter().skip(1).filter(|new| !live.status.problems.contains(new)) {
                tracing::warn!("{}: {new}", live.name());
            }
            live.status.problems = problems;
            live.collect_wire_bytes();
            let wire = live.status.wire_bytes;
            (live.name(), wire - std::mem::replace(&mut live.wire_at_last_pass, wire))
        };
        if stats.created + stats.updated + stats.deleted > 0 {
            tracing::info!("{name}: {stats}");
        }
        tracing::debug!("{name}: a pass took {} bytes on the wire", cost.total());
        match stats.halt().or(stats.problems.iter().find(|problem| problem.code != Code::Vanished))
        {
            Some(problem) => self.failed(problem, State::Syncing),
            None => self.set_state(State::InSync),
        }
        if stats.halt().is_none() {
            self.spend_confirmation();
        }
        cost
    }

    /// Records a failure, and logs it unless it repeats the last one. A failure from a guard halts
    /// the mirror.
    pub(super) fn failed(&self, failure: &Failure, state: State) {
        let (state, message) = match failure.code {
            Code::Guard => (
                State::Halted,
                format!("halted: {failure}. If that is as it should be, run: edsync confirm"),
            ),
            _ if state == State::Halted => (
                state,
                format!(
                    "halted: {failure}. Nothing was changed, and the mirror goes on once it is back"
                ),
            ),
            _ => (state, failure.to_string()),
        };
        let mut live = self.live.lock();
        if live.status.last_error.as_ref() != Some(&message) || live.behind_since.is_none() {
            tracing::warn!("{}: {message}", live.name());
        }
        live.status.last_error = Some(message);
        live.status.last_error_time =
            SystemTime::now().duration_since(UNIX_EPOCH).ok().map(|since| since.as_secs());
        drop(live);
        self.set_state(state);
    }
}

impl LiveStatus {
    fn collect_wire_bytes(&mut self) {
        self.status.wire_bytes =
            self.status.wire_bytes + self.carrier.as_ref().map(Carrier::claim).unwrap_or_default();
    }

    fn name(&self) -> String {
        format!("{} {} {}", self.status.path, self.status.mode.arrow(), self.status.to)
    }
}
