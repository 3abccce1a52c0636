//! Reaching a server by its name, for few bytes even if some or all of its addresses are silent.
//!
//! A handshake's first datagram has 1,200 bytes, so we do not race handshakes to all addresses as
//! RFC 8305 does. One goes to the first address. If that takes long, we knock at all of them, and
//! an answer starts a handshake there. An answer that overtakes a handshake shows that the
//! handshake was lost, so it is started anew without waiting for a timeout.

use std::future::pending;
use std::io;
use std::net::{Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use quinn::{ClientConfig, EndpointConfig};
use tokio::net::lookup_host;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::first_flight::SparingSocket;
use super::knock::{Knocker, headers_for, wildcard_for};
use super::mtu::{MAX_DATAGRAM, MIN_DATAGRAM};
use super::quic::{self, DEFAULT_PORT, HANDSHAKE_TIMEOUT, Timing};
use super::{Carrier, Identity, PeerId, tls};
use crate::protocol::{Code, Failure};

/// The wait before the first knock, which doubles for each further one. Chosen: knocking sooner
/// would cost every connection over a satellite link two more packets.
const FIRST_KNOCK_AFTER: Duration = Duration::from_millis(700);
/// How long a handshake may still take once a later knock is answered. Chosen: time for a busy
/// server to sign.
const HANDSHAKE_GRACE: Duration = Duration::from_millis(100);
/// Knocks may be filtered, so each further address gets a handshake anyway, this long after the one
/// before. Chosen: longer than a knock and a handshake take over a satellite link.
const NEXT_ADDRESS_AFTER: Duration = Duration::from_secs(3);
/// How often a handshake's first datagram is sent while nothing answers. quinn's timeouts allow
/// three within `HANDSHAKE_TIMEOUT`.
const FIRST_DATAGRAMS: u32 = 3;
/// Handshakes that knocks may overtake at one address, before the last one is left to run its
/// course. Chosen: trades quick recovery on a very lossy link against bytes where none can pass.
const MAX_OVERTAKEN: u32 = 3;
/// The wait for an answer from a peer that was absent. Chosen: longer than any round trip but those
/// of the slowest links, whose peers the patient approach finds.
const ABSENT_TIMEOUT: Duration = Duration::from_secs(5);

/// The way out where QUIC cannot pass.
const USE_SSH: &str = "go through ssh: give USER@HOST:PATH in place of the peer, with --via ssh";

/// What to spend on an address that does not answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Approach {
    /// The peer is expected to be there.
    Direct,
    /// The peer was absent, so send one knock.
    Knock,
    /// As `Knock`, but wait longer, and send one handshake to this address, counted round the list.
    Patient { address: usize },
}

/// Why there is no connection.
#[derive(Clone, Debug)]
pub struct Unreached {
    pub cause: Cause,
    pub failure: Failure,
}

/// From the least to the most telling.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    /// This machine has no address or no route for the peer.
    NoRoute,
    /// An ICMP error came back.
    Closed,
    Silent,
    /// Knocks get through, and handshakes do not.
    SmallMtu,
    /// Something answered the handshake, and it failed.
    Handshake,
}

impl Cause {
    fn with(self, failure: Failure) -> Unreached {
        Unreached { cause: self, failure }
    }
}

impl From<Unreached> for Failure {
    fn from(unreached: Unreached) -> Self {
        unreached.failure
    }
}

/// `host` may end in a port. Its name is resolved anew on every call.
pub async fn connect(
    host: &str,
    identity: &Identity,
    server: PeerId,
    timing: Timing,
    approach: Approach,
) -> Result<Carrier, Unreached> {
    let unresolved = |error| Code::Network.of(format_args!("cannot resolve {host}"), &error);
    let addresses = resolve(host).await.map_err(|error| Cause::NoRoute.with(unresolved(error)))?;
    let mut failures = Vec::new();
    let mut dials = Vec::new();
    for address in addresses {
        match Dial::new(address, identity, server, timing).await {
            Ok(dial) => dials.push(dial),
            Err(unreached) => failures.push(unreached),
        }
    }
    let (mut running, count) = (JoinSet::new(), dials.len());
    for (index, dial) in dials.into_iter().enumerate() {
        running.spawn(dial.run(Schedule::of(approach, index, count)));
    }
    while let Some(ended) = running.join_next().await {
        match ended.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic())) {
            Err(unreached) if unreached.failure.code != Code::Refused => failures.push(unreached),
            settled => return settled,
        }
    }
    let most_telling = failures.into_iter().max_by_key(|unreached| unreached.cause);
    Err(most_telling.unwrap_or_else(|| {
        Cause::NoRoute.with(Code::Network.because(format_args!("{host} has no address")))
    }))
}

pub async fn connect_to(
    address: SocketAddr,
    identity: &Identity,
    server: PeerId,
    timing: Timing,
) -> Result<Carrier, Unreached> {
    let dial = Dial::new(address, identity, server, timing).await?;
    dial.run(Schedule::DIRECT).await
}

async fn resolve(host: &str) -> io::Result<Vec<SocketAddr>> {
    match lookup_host(host).await {
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
            lookup_host((host.trim_matches(['[', ']']), DEFAULT_PORT)).await.map(Vec::from_iter)
        }
        _ if host.parse::<Ipv6Addr>().is_ok() => {
            lookup_host((host, DEFAULT_PORT)).await.map(Vec::from_iter)
        }
        resolved => resolved.map(Vec::from_iter),
    }
}

/// What is sent to one address as long as it is silent.
#[derive(Clone, Copy)]
struct Schedule {
    /// When to start a handshake, and how often to send its first datagram.
    handshake: Option<(Duration, u32)>,
    /// Whether to knock again and again, rather than once and at once.
    keeps_knocking: bool,
    /// When to give up, if that is sooner than usual.
    timeout: Option<Duration>,
}

impl Schedule {
    const DIRECT: Self = Self {
        handshake: Some((Duration::ZERO, FIRST_DATAGRAMS)),
        keeps_knocking: true,
        timeout: None,
    };

    fn of(approach: Approach, index: usize, count: usize) -> Self {
        let handshake = match approach {
            Approach::Direct if index == 0 => return Self::DIRECT,
            Approach::Direct => Some((NEXT_ADDRESS_AFTER * index as u32, 1)),
            Approach::Patient { address } if address % count == index => Some((Duration::ZERO, 1)),
            Approach::Patient { .. } | Approach::Knock => None,
        };
        let timeout = (approach == Approach::Knock).then_some(ABSENT_TIMEOUT);
        Self { handshake, keeps_knocking: approach == Approach::Direct, timeout }
    }
}

/// The attempt to reach one address.
struct Dial {
    address: SocketAddr,
    config: ClientConfig,
    route_mtu: Option<u32>,
    users_timeout: Option<Duration>,
}

impl Dial {
    async fn new(
        address: SocketAddr,
        identity: &Identity,
        server: PeerId,
        timing: Timing,
    ) -> Result<Self, Unreached> {
        let route_mtu = knocker(address).await?.route_mtu();
        let fitting = route_mtu.map_or(u32::MAX, |mtu| mtu.saturating_sub(headers_for(address)));
        let tls = tls::client(identity, server).map_err(|error| cannot_reach(address, &error))?;
        let mut config = ClientConfig::new(Arc::new(tls));
        let largest = fitting.min(MAX_DATAGRAM.into()) as u16;
        config.transport_config(quic::client_transport(timing, largest));
        Ok(Self { address, config, route_mtu, users_timeout: timing.timeout })
    }

    async fn run(self, schedule: Schedule) -> Result<Carrier, Unreached> {
        let (start, limit) = (Instant::now(), self.users_timeout.unwrap_or(HANDSHAKE_TIMEOUT));
        let silent_limit = schedule.timeout.map_or(limit, |timeout| timeout.min(limit));
        match timeout(silent_limit, self.race(schedule)).await.map_err(|_| self.silent())?? {
            Some(carrier) => Ok(carrier),
            None => {
                let left = limit.saturating_sub(start.elapsed());
                timeout(left, self.run_answered()).await.map_err(|_| self.small_mtu())?
            }
        }
    }

    /// Goes on once a knock has been answered.
    async fn run_answered(&self) -> Result<Carrier, Unreached> {
        for _ in 0..MAX_OVERTAKEN {
            match self.race(Schedule::DIRECT).await? {
                Some(carrier) => return Ok(carrier),
                None if self.has_small_route() => return Err(self.small_mtu()),
                None => {}
            }
        }
        self.handshake(FIRST_DATAGRAMS).await
    }

    /// Runs a handshake, if any, against knocks. Returns `None` if a knock wins.
    async fn race(&self, schedule: Schedule) -> Result<Option<Carrier>, Unreached> {
        let Schedule { handshake, keeps_knocking, .. } = schedule;
        let is_under_way = handshake.is_some_and(|(delay, _)| delay.is_zero());
        let handshake = async {
            let Some((delay, datagrams)) = handshake else { return pending().await };
            if !delay.is_zero() {
                sleep(delay).await;
            }
            self.handshake(datagrams).await
        };
        let knocks = async {
            let at_once = !keeps_knocking && !is_under_way;
            self.knock_until_answered(at_once, keeps_knocking).await?;
            sleep(if is_under_way { HANDSHAKE_GRACE } else { Duration::ZERO }).await;
            Ok(None)
        };
        tokio::select! {
            biased;
            ended = handshake => ended.map(Some),
            answered = knocks => answered,
        }
    }

    async fn knock_until_answered(&self, at_once: bool, again: bool) -> Result<(), Unreached> {
        let (start, address) = (Instant::now(), self.address);
        sleep(if at_once { Duration::ZERO } else { FIRST_KNOCK_AFTER }).await;
        // A new socket does not hear late answers to the knocks of an earlier race.
        let knocker = knocker(address).await?;
        let knocking = async {
            knocker.knock().await?;
            for doublings in (1..).take_while(|_| again) {
                sleep_until(start + FIRST_KNOCK_AFTER * 2u32.saturating_pow(doublings)).await;
                knocker.knock().await?;
            }
            pending().await
        };
        let answered = tokio::select! {
            answered = knocker.answer() => answered,
            failed = knocking => failed,
        };
        answered.map_err(|error| {
            let subject = format_args!("no edsyncd answers at {address}");
            Cause::Closed.with(Code::Network.of(subject, &error))
        })
    }

    /// Sends the first datagram at most `datagrams` times.
    async fn handshake(&self, datagrams: u32) -> Result<Carrier, Unreached> {
        let address = self.address;
        let failed = |error: &dyn std::fmt::Display| cannot_reach(address, error);
        let socket = quic::bind(wildcard_for(address)).and_then(quic::wrap);
        let socket = socket.map_err(|error| failed(&error))?;
        let sparing = Arc::new(SparingSocket::new(socket.clone(), datagrams));
        let endpoint = quic::endpoint(sparing.clone(), EndpointConfig::default(), None);
        let mut connecting = endpoint
            .map_err(|error| failed(&error))?
            .connect_with(self.config.clone(), address, "edsync")
            .map_err(|error| failed(&error))?;
        // This is dropped before `connecting`, which would send a padded close.
        let _mute = sparing.mute_on_drop();
        let connection = (&mut connecting).await;
        let connection =
            connection.map_err(|error| Cause::Handshake.with(quic::explain(&error, address)))?;
        Ok(Carrier::over(connection, socket, sparing.unsent()))
    }

    fn needed_mtu(&self) -> u32 {
        u32::from(MIN_DATAGRAM) + headers_for(self.address)
    }

    fn has_small_route(&self) -> bool {
        self.route_mtu.is_some_and(|mtu| mtu < self.needed_mtu())
    }

    fn silent(&self) -> Unreached {
        let code = if self.users_timeout.is_some() { Code::Timeout } else { Code::Network };
        Cause::Silent.with(code.because(format_args!(
            "no answer from {}; is edsyncd running there, and its UDP port open? If UDP is \
             blocked on the way, {USE_SSH}",
            self.address
        )))
    }

    fn small_mtu(&self) -> Unreached {
        let evidence = match self.route_mtu.filter(|_| self.has_small_route()) {
            Some(mtu) => format!("the route to {} has an MTU of {mtu}", self.address),
            None => format!("{} answers small packets, but no large ones", self.address),
        };
        Cause::SmallMtu.with(Code::Network.because(format_args!(
            "{evidence}, and QUIC needs an MTU of {}; raise it, or {USE_SSH}",
            self.needed_mtu()
        )))
    }
}

async fn knocker(address: SocketAddr) -> Result<Knocker, Unreached> {
    Knocker::at(address).await.map_err(|error| {
        Cause::NoRoute.with(Code::Network.of(format_args!("cannot reach {address}"), &error))
    })
}

fn cannot_reach(address: SocketAddr, error: &dyn std::fmt::Display) -> Unreached {
    Cause::NoRoute.with(Code::Network.because(format_args!("cannot reach {address}: {error}")))
}
