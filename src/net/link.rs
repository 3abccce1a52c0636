//! Messages over one byte stream, for a thread that may block.

use std::future::pending;
use std::time::{Duration, Instant};

use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, BufReader};
use tokio::runtime::Handle;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::pace::{LOCAL_ROUND_TRIP, Pace};
use super::{Carrier, quic, tls};
use crate::protocol::states::ExchangeState;
use crate::protocol::{Code, Effort, Failure, Feature, Message, Result, Revision, frame};
use crate::sketch::Seed;

/// Messages are buffered until the end of the turn, so that they share packets, or until there are
/// this many bytes. Chosen: trades fewer writes against memory and delay.
const BUFFER_SIZE: usize = 64 << 10;
/// The buffer of an in-process pipe. Chosen: trades memory against thread switches.
const LOCAL_PIPE_SIZE: usize = 1 << 20;
/// The waits to read a peer's reason for aborting, and to send our last bytes. Both are chosen:
/// they trade a useful error message against a prompt exit.
const ABORT_READ_TIMEOUT: Duration = Duration::from_secs(5);
const FINAL_FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

type PipeReader = Box<dyn AsyncRead + Send + Unpin>;
type PipeWriter = Box<dyn AsyncWrite + Send + Unpin>;

/// What ended a wait.
#[derive(Debug, PartialEq, Eq)]
pub enum Woken<T> {
    /// The peer has sent something, or has hung up.
    Peer,
    Local(T),
}

pub struct Link {
    runtime: Handle,
    reader: BufReader<PipeReader>,
    writer: PipeWriter,
    pub carrier: Carrier,
    /// The protocol revision that both ends agreed on.
    pub revision: Revision,
    unsent: Vec<u8>,
    /// Messages are worth the mixer's time, and the peer can read the result.
    mixes: bool,
    /// A message that was looked at and not yet taken.
    peeked: Option<Message>,
    pace: Pace,
    seed: Seed,
    passes: u64,
    /// How often we have waited for an answer.
    pub round_trips: u32,
    awaits_answer: bool,
    /// The stream may have stopped partway through a message or the raw bytes that follow one.
    mid_message: bool,
    /// The peer sent `Wake` during an exchange. It is delivered once the link is idle.
    has_pending_wake: bool,
    /// How long the peer may be silent while we wait for it.
    pub idle_timeout: Option<Duration>,
    /// The longest that one wait may last, even if the peer answers pings.
    pub stall_limit: Option<Duration>,
    /// The round-trip time of a pipe, estimated from how long its connection took to set up.
    pub(super) round_trip_guess: Duration,
    pub stop: CancellationToken,
}

impl Link {
    /// Must be called within the runtime.
    pub fn over_pipe(reader: PipeReader, writer: PipeWriter, seed: Seed) -> Self {
        Self {
            runtime: Handle::current(),
            reader: BufReader::with_capacity(BUFFER_SIZE, reader),
            writer,
            carrier: Carrier::default(),
            revision: Revision::LATEST,
            unsent: Vec::new(),
            mixes: false,
            peeked: None,
            pace: Pace::default(),
            seed,
            passes: 0,
            round_trips: 0,
            awaits_answer: false,
            mid_message: false,
            has_pending_wake: false,
            idle_timeout: None,
            stall_limit: None,
            round_trip_guess: Duration::ZERO,
            stop: CancellationToken::new(),
        }
    }

    /// Two ends within this process.
    pub fn pair() -> (Self, Self) {
        let ((a_reads, b_writes), (b_reads, a_writes)) =
            (tokio::io::duplex(LOCAL_PIPE_SIZE), tokio::io::duplex(LOCAL_PIPE_SIZE));
        let seed = Seed::from(super::random());
        (
            Self::over_pipe(Box::new(a_reads), Box::new(a_writes), seed),
            Self::over_pipe(Box::new(b_reads), Box::new(b_writes), seed),
        )
    }

    /// The next stream of a connection, which the client opens. Both ends contributed to its seed.
    pub async fn over_quic(carrier: Carrier) -> Result<Self> {
        let Some(connection) = &carrier.quic else { return Err(carrier.explain()) };
        let streams = match connection.side() {
            quinn::Side::Client => {
                let opened = timeout(quic::Timing::default().idle_timeout(), connection.open_bi());
                opened.await.map_err(|_| {
                    Code::Timeout.because("the peer takes no further link on this connection")
                })?
            }
            quinn::Side::Server => connection.accept_bi().await,
        };
        let (writer, reader) = streams.map_err(|_| carrier.explain())?;
        let mut seed = [0; 32];
        connection
            .export_keying_material(
                &mut seed,
                b"EXPORTER-edsync-seed",
                &writer.id().index().to_le_bytes(),
            )
            .map_err(|_| Code::Network.because("TLS gave no seed"))?;
        let link = Self::over_pipe(Box::new(reader), Box::new(writer), seed.into());
        let (revision, idle_timeout) =
            (tls::revision_of(connection), quic::Timing::default().idle_timeout());
        Ok(Self { carrier, revision, idle_timeout: Some(idle_timeout), ..link })
    }

    /// Fails if the link was stopped or its connection has closed.
    pub fn check_open(&self) -> Result<()> {
        match &self.carrier.quic {
            _ if self.stop.is_cancelled() => Err(stopped()),
            Some(quic) if quic.close_reason().is_some() => Err(self.carrier.explain()),
            _ => Ok(()),
        }
    }

    /// The seed of the next pass. Both ends call this in step.
    pub fn next_seed(&mut self) -> Seed {
        self.passes += 1;
        self.seed.derive("pass", self.passes)
    }

    pub fn limit_rate(&mut self, bytes_a_second: Option<u64>) {
        self.pace.limit = bytes_a_second;
    }

    pub fn set_effort(&mut self, effort: Effort) {
        self.mixes = effort == Effort::Max && self.revision.has(Feature::Coders);
    }

    /// The bytes a second that the link is thought to carry.
    pub fn rate(&self) -> u64 {
        self.pace.rate(self.round_trip(), self.carrier.path_rate())
    }

    /// Whether [`Self::rate`] may be far off, and sending more would correct it.
    pub fn is_rate_a_guess(&self) -> bool {
        self.pace.is_guessing(self.round_trip(), self.carrier.path_rate())
    }

    /// Whether the peer is on this machine or its local network.
    pub fn is_local(&self) -> bool {
        self.round_trip() < LOCAL_ROUND_TRIP
    }

    /// Whether the link may be far slower than its short round trip suggests. A link within this
    /// process is not.
    pub fn needs_timing(&self) -> bool {
        !self.round_trip().is_zero() && self.pace.needs_timing(self.round_trip())
    }

    /// Notes that `len` bytes took so long to arrive at the peer.
    pub fn note_timing(&mut self, len: usize, took: Duration) {
        self.pace.note_timing(len, took);
    }

    pub fn round_trip(&self) -> Duration {
        self.carrier.base_rtt().unwrap_or(self.round_trip_guess)
    }

    pub fn send(&mut self, message: impl Into<Message>) -> Result<()> {
        frame::encode_with(&message.into(), self.mixes, &mut self.unsent)?;
        self.send_bytes(&[])
    }

    pub fn send_all(&mut self, messages: impl IntoIterator<Item: Into<Message>>) -> Result<()> {
        messages.into_iter().try_for_each(|message| self.send(message))
    }

    /// Sends raw bytes outside any frame. The previous message must have given their length.
    pub fn send_bytes(&mut self, bytes: &[u8]) -> Result<()> {
        for piece in bytes.chunks(4 * BUFFER_SIZE).chain([&[][..]]) {
            self.unsent.extend(piece);
            if self.unsent.len() >= BUFFER_SIZE.min(16 * self.pace.slice()) {
                self.flush()?;
            }
        }
        Ok(())
    }

    pub fn flush(&mut self) -> Result<()> {
        let unsent = std::mem::take(&mut self.unsent);
        self.mid_message = true;
        let mut rest = &unsent[..];
        while !rest.is_empty() {
            self.awaits_answer = true;
            let (len, start) = (self.pace.slice().min(rest.len()), Instant::now());
            let delay = self.pace.delay();
            let written = self.block(async |_, writer, carrier| {
                if !delay.is_zero() {
                    sleep(delay).await;
                }
                carrier.write(writer, rest, len).await
            })?;
            let Ok(len) = written else { return Err(self.explain_closed_stream()) };
            self.pace.note(len, start.elapsed());
            rest = &rest[len..];
        }
        self.mid_message = false;
        Ok(())
    }

    /// Finds out why a write failed. A peer that stopped reading has usually sent its reason.
    fn explain_closed_stream(&mut self) -> Failure {
        self.stall_limit = Some(ABORT_READ_TIMEOUT);
        match self.receive() {
            Err(failure) if failure.code != Code::Timeout => failure,
            _ => self.carrier.explain(),
        }
    }

    /// Waits for the next message, which must belong to the state `T`.
    pub fn expect<T: ExchangeState>(&mut self) -> Result<T> {
        T::from_message(self.receive()?)
    }

    /// Waits for the next message, and leaves it to be taken.
    pub fn next_is<T: ExchangeState>(&mut self) -> Result<bool> {
        let message = self.receive()?;
        Ok(T::accepts(self.peeked.insert(message)))
    }

    /// Waits for the next message, and takes it if it belongs to the state `T`.
    pub fn take_if<T: ExchangeState>(&mut self) -> Result<Option<T>> {
        self.next_is::<T>()?.then(|| self.expect()).transpose()
    }

    /// Ends our turn, and waits for the next frame. An abort comes back as its failure.
    pub fn receive(&mut self) -> Result<Message> {
        if let Some(message) = self.peeked.take() {
            return Ok(message);
        }
        match self.receive_any()? {
            Message::Wake if !std::mem::replace(&mut self.has_pending_wake, true) => self.receive(),
            message => Ok(message),
        }
    }

    fn receive_any(&mut self) -> Result<Message> {
        match frame::decode(|buffer| self.receive_bytes(buffer))? {
            Message::Abort(failure) => Err(failure.sanitised()),
            message => Ok(message),
        }
    }

    pub fn receive_bytes(&mut self, mut buffer: &mut [u8]) -> Result<()> {
        while !buffer.is_empty() {
            let len = self.receive_some(buffer)?;
            buffer = &mut buffer[len..];
        }
        Ok(())
    }

    /// Reads at least one byte, and returns how many.
    pub fn receive_some(&mut self, buffer: &mut [u8]) -> Result<usize> {
        if !self.unsent.is_empty() {
            self.flush()?;
        }
        self.round_trips += u32::from(std::mem::take(&mut self.awaits_answer));
        match self.block(async |reader, _, _| reader.read(buffer).await)? {
            Ok(len @ 1..) => {
                self.carrier.count_piped(0, if self.carrier.quic.is_none() { len } else { 0 });
                Ok(len)
            }
            _ => Err(self.carrier.explain()),
        }
    }

    /// Idles for as long as it takes, until the peer sends something or `local` is ready.
    pub fn wait<T>(&mut self, local: impl Future<Output = T>) -> Result<Woken<T>> {
        self.flush()?;
        self.awaits_answer = false;
        if self.has_pending_wake || self.peeked.is_some() {
            return Ok(Woken::Peer);
        }
        self.runtime.block_on(async {
            tokio::select! {
                biased;
                () = self.stop.cancelled() => Err(stopped()),
                _ = self.reader.fill_buf() => Ok(Woken::Peer),
                value = local => Ok(Woken::Local(value)),
            }
        })
    }

    /// Idles until the next message, and leaves it to be taken. False if the peer hung up instead.
    pub fn wait_for_message(&mut self) -> Result<bool> {
        self.wait(pending::<()>())?;
        if self.peeked.is_none() {
            self.peeked = match std::mem::take(&mut self.has_pending_wake) {
                true => Some(Message::Wake),
                false if self.reader.buffer().is_empty() => None,
                false => Some(self.receive_any()?),
            };
        }
        Ok(self.peeked.is_some())
    }

    /// Takes the message that woke an idle link. A hang-up comes back as its failure.
    pub fn expect_after_idle<T: ExchangeState>(&mut self) -> Result<T> {
        self.wait_for_message()?;
        self.expect()
    }

    fn block<T>(
        &mut self,
        io: impl AsyncFnOnce(&mut BufReader<PipeReader>, &mut PipeWriter, &Carrier) -> T,
    ) -> Result<T> {
        let Self { runtime, reader, writer, carrier, idle_timeout, stall_limit, stop, .. } = self;
        let silence = async {
            match *idle_timeout {
                Some(idle_timeout) => carrier.silence(idle_timeout).await,
                None => pending().await,
            }
        };
        let stall = async {
            let Some(limit) = *stall_limit else { return pending().await };
            sleep(limit).await;
            Code::Timeout.because(format_args!("the peer stalled for {} s", limit.as_secs()))
        };
        runtime.block_on(async {
            tokio::select! {
                biased;
                () = stop.cancelled() => Err(stopped()),
                value = io(reader, writer, carrier) => Ok(value),
                failure = silence => Err(failure),
                failure = stall => Err(failure),
            }
        })
    }

    /// Ends the link, and tells the peer of a failure. The connection beneath stays open.
    pub fn end(mut self, failure: Option<&Failure>) -> Carrier {
        (self.stop, self.stall_limit) = (CancellationToken::new(), Some(FINAL_FLUSH_TIMEOUT));
        // Dropping the reader makes the peer's writes fail, so that it reads our last message.
        self.reader = BufReader::new(Box::new(tokio::io::empty()));
        if let Some(failure) = failure.filter(|_| !self.mid_message) {
            let _ = self.send(Message::Abort(failure.clone()));
        }
        let _ = self.flush();
        self.carrier
    }
}

fn stopped() -> Failure {
    Code::Signal.because("interrupted")
}
