//! When a sender that is alone on its path tries a higher rate.

/// A probe has found room if the rate rose by this factor. Chosen: about half of what it tries.
const SUCCESS: f64 = 1.1;
/// A probe lasts for at least one round and this many bytes. Chosen: two acknowledgements' worth,
/// since a shorter one is not measured apart from the packets around it.
const MIN_PROBE_BYTES: u64 = 16 * 1200;
/// The rounds of rest after a probe double up to this while probes find no room. Chosen: probes
/// that all overflow a queue then waste about 2%.
const MAX_REST: u32 = 16;
/// After this many successes in a row, the path has much more room. Chosen: noise rarely gives it.
const SUCCESSES_TO_START_OVER: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Advice {
    Drain,
    Hold,
    Probe,
    /// Double the rate each round, as at the start.
    StartOver,
}

#[derive(Clone, Copy, Default)]
pub struct Probes {
    /// The bytes that the running probe has yet to send.
    bytes_left: u64,
    /// The rounds without a queue since the last probe, and how many are wanted.
    rested: u32,
    rest: u32,
    /// The measured rate when the last probe began.
    rate_before: Option<f64>,
    successes: u32,
}

impl Probes {
    /// What to do after a round that delivered `bytes`, when `rate` is the best recent one.
    pub fn after_round(&mut self, bytes: u64, rate: f64, is_queueing: bool) -> Advice {
        let was_probing = self.bytes_left > 0;
        self.bytes_left = if is_queueing { 0 } else { self.bytes_left.saturating_sub(bytes) };
        if is_queueing {
            self.successes = 0;
            return Advice::Drain;
        } else if was_probing {
            // The result shows only in the round after the probe.
            return if self.bytes_left > 0 { Advice::Probe } else { Advice::Hold };
        }
        self.rested += 1;
        let has_succeeded = self.rate_before.is_some_and(|before| rate > SUCCESS * before);
        if !has_succeeded && self.rested < self.rest {
            return Advice::Hold;
        }
        let (successes, rest) = match has_succeeded {
            true => (self.successes + 1, 1),
            false => (0, (2 * self.rested).min(MAX_REST)),
        };
        if successes == SUCCESSES_TO_START_OVER {
            *self = Self::default();
            return Advice::StartOver;
        }
        let rate_before = Some(rate);
        *self = Self { bytes_left: MIN_PROBE_BYTES, rested: 0, rest, rate_before, successes };
        Advice::Probe
    }
}
