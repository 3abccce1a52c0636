//! When and how to look for a peer that is down.
//!
//! A short outage must be noticed soon, and a long one must cost almost nothing. So the wait grows
//! with the outage, and most attempts are a single knock.

use std::time::{Duration, Instant};

use super::connect::{Approach, Cause, Unreached};

/// The first wait. Each wait is as long as the outage so far, up to `SHORT_OUTAGE_WAIT`. Chosen:
/// trades quick recovery from a restart against wasted knocks.
const MIN_WAIT: Duration = Duration::from_millis(250);
/// Chosen: with the attempts themselves and jitter, a return is noticed within a minute even if one
/// knock is lost.
const SHORT_OUTAGE_WAIT: Duration = Duration::from_secs(15);
/// Later the wait is the outage divided by this, up to `MAX_WAIT`. Both are chosen: an outage of a
/// quarter of an hour still ends within a minute, and an hour has from 20 to 60 knocks.
const OUTAGE_PER_WAIT: u32 = 24;
const MAX_WAIT: Duration = Duration::from_secs(180);
/// Knocks may be filtered, so a silent peer gets a handshake now and then: this often during the
/// first `SHORT_OUTAGE`, and at `RARE_HANDSHAKES` after it. Chosen: each costs 1.3 kB.
const FREQUENT_HANDSHAKES: Duration = Duration::from_secs(50);
const SHORT_OUTAGE: Duration = Duration::from_secs(300);
const RARE_HANDSHAKES: Duration = Duration::from_secs(900);
/// The longest wait on a path that drops handshakes. Chosen: each attempt there costs 9 kB.
const MAX_SMALL_MTU_WAIT: Duration = Duration::from_secs(1800);

#[derive(Clone, Debug)]
pub struct Absence {
    since: Instant,
    /// The outcome of the last attempt.
    pub unreached: Unreached,
    pub next_attempt: Instant,
    last_handshake: Instant,
    handshakes: usize,
}

/// Adds up to a quarter, so that clients do not all come back at once.
pub fn with_jitter(wait: Duration) -> Duration {
    wait + wait * u32::from(super::random::<1>()[0]) / (4 * 256)
}

impl Absence {
    /// The state after an attempt that ran from `start` to `now`. `None` if the peer is there.
    pub fn after(
        earlier: Option<&Self>,
        unreached: &Unreached,
        start: Instant,
        now: Instant,
    ) -> Option<Self> {
        let unreached = Some(unreached.clone()).filter(|it| it.cause != Cause::Handshake)?;
        let first = Self {
            since: start,
            unreached,
            next_attempt: now,
            last_handshake: start,
            handshakes: 1,
        };
        let mut absence = match earlier {
            Some(earlier) => Self { unreached: first.unreached, ..earlier.clone() },
            None => first,
        };
        if earlier.is_some_and(|earlier| earlier.approach(start) != Approach::Knock) {
            (absence.last_handshake, absence.handshakes) = (start, absence.handshakes + 1);
        }
        absence.next_attempt = now + with_jitter(absence.wait(now - absence.since));
        Some(absence)
    }

    fn wait(&self, outage: Duration) -> Duration {
        let longest = match self.unreached.cause {
            Cause::SmallMtu => MAX_SMALL_MTU_WAIT,
            _ => (outage / OUTAGE_PER_WAIT).clamp(SHORT_OUTAGE_WAIT, MAX_WAIT),
        };
        outage.clamp(MIN_WAIT, longest)
    }

    pub fn approach(&self, now: Instant) -> Approach {
        let is_short = now - self.since < SHORT_OUTAGE;
        let every = if is_short { FREQUENT_HANDSHAKES } else { RARE_HANDSHAKES };
        // Where a knock meets an ICMP error, a handshake would too.
        match self.unreached.cause == Cause::Silent && now - self.last_handshake >= every {
            true => Approach::Patient { address: self.handshakes },
            false => Approach::Knock,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Code;

    /// The start and the approach of each attempt after the first, when all fail at once.
    fn attempts(cause: Cause, seconds: u64) -> Vec<(Duration, Approach)> {
        let (unreached, start) =
            (Unreached { cause, failure: Code::Network.because("") }, Instant::now());
        let (mut absence, mut attempts) =
            (Absence::after(None, &unreached, start, start), Vec::new());
        while let Some(last) =
            absence.filter(|last| (last.next_attempt - start).as_secs() < seconds)
        {
            let now = last.next_attempt;
            attempts.push((now - start, last.approach(now)));
            absence = Absence::after(Some(&last), &unreached, now, now);
        }
        attempts
    }

    #[test]
    fn a_day_of_absence_keeps_to_its_byte_budgets() {
        // IP bytes for a name with an IPv4 and an IPv6 address. A closed port sends ICMP errors.
        for (cause, first, knock) in [(Cause::Silent, 5600, 120), (Cause::Closed, 3400, 316)] {
            let attempts = attempts(cause, 24 * 3600);
            let cost = |from: u64, to: u64| -> u64 {
                let within = attempts.iter().filter(|(at, _)| (from..to).contains(&at.as_secs()));
                within.map(|&(_, how)| knock + if how == Approach::Knock { 0 } else { 1248 }).sum()
            };
            assert!(first + cost(0, 300) < 15_000, "{cause:?}: {}", first + cost(0, 300));
            for from in (0..23).map(|hour| 300 + hour * 3600) {
                assert!((1..20_000).contains(&cost(from, from + 3600)), "{cause:?} at {from}");
            }
        }
    }

    #[test]
    fn a_short_outage_is_checked_three_times_a_minute_or_nearly() {
        let times = Vec::from_iter(attempts(Cause::Silent, 200).iter().map(|(at, _)| *at));
        assert!(
            times.len() > 10 && times.windows(2).all(|pair| (pair[1] - pair[0]).as_secs() < 21)
        );
    }

    #[test]
    fn a_silent_peer_gets_a_handshake_at_each_address_in_turn() {
        let handshakes =
            attempts(Cause::Silent, 3600).into_iter().filter_map(|(_, how)| match how {
                Approach::Patient { address } => Some(address),
                _ => None,
            });
        assert!(handshakes.take(5).eq(1..=5));
    }
}
