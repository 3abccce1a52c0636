//! A client's socket that leaves out padded datagrams which the handshake can do without.
//!
//! QUIC pads every datagram in which a client sends an Initial packet to 1,200 bytes, and quinn
//! acknowledges the server's Initial in the datagram that ends the handshake. The server does not
//! need that acknowledgement: the first Handshake packet makes it forget its Initial (RFC 9001,
//! section 4.9.1). So quinn is shown the server's Initial alone, its answer is not sent, and only
//! then does it get the rest. If that was the wrong datagram, it counts as lost and is sent again.
//!
//! While the server is silent, quinn repeats its first datagram twice at each timeout, and pads its
//! close too. One copy each time is enough (RFC 9002, section 6.2.4), and a server that has never
//! answered needs no close.

use std::collections::VecDeque;
use std::io::{self, Cursor, IoSliceMut};
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use quinn::AsyncUdpSocket;
use quinn::udp::{RecvMeta, Transmit};
use quinn_proto::{DEFAULT_SUPPORTED_VERSIONS, FixedLengthConnectionIdParser, ProtectedHeader};

/// Datagrams this close together belong to one timeout. quinn's first timeout takes three seconds.
const SAME_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct SparingSocket {
    inner: Arc<dyn AsyncUdpSocket>,
    state: Mutex<FlightState>,
}

#[derive(Debug, Default)]
struct FlightState {
    has_received: bool,
    /// How many more datagrams may leave while nothing is received, and when the last one left.
    unanswered_left: u32,
    last_unanswered: Option<Instant>,
    /// The data that arrived with and after the server's Initial, held back from quinn.
    held: VecDeque<(RecvMeta, Vec<u8>)>,
    /// The reader's waker, set until quinn has answered the Initial.
    waiting: Option<Waker>,
    unsent: u64,
}

impl SparingSocket {
    /// Sends at most `max_unanswered` datagrams until one is received.
    pub fn new(inner: Arc<dyn AsyncUdpSocket>, max_unanswered: u32) -> Self {
        let state = FlightState { unanswered_left: max_unanswered, ..FlightState::default() };
        Self { inner, state: state.into() }
    }

    /// Once the result is dropped, nothing more is sent to a server that has never answered.
    pub fn mute_on_drop(&self) -> impl Sized {
        struct Mute<'a>(&'a SparingSocket);
        impl Drop for Mute<'_> {
            fn drop(&mut self) {
                self.0.state.lock().unanswered_left = 0;
            }
        }
        Mute(self)
    }

    fn send_unanswered(&self, state: &mut FlightState, transmit: &Transmit) -> io::Result<()> {
        let mut sent = 0;
        if state.unanswered_left > 0
            && state.last_unanswered.is_none_or(|last| last.elapsed() > SAME_TIMEOUT)
        {
            sent = transmit.segment_size.unwrap_or(transmit.contents.len());
            let contents = &transmit.contents[..sent];
            self.inner.try_send(&Transmit { contents, segment_size: None, ..*transmit })?;
            state.unanswered_left -= 1;
            state.last_unanswered = Some(Instant::now());
        }
        state.unsent += (transmit.contents.len() - sent) as u64;
        Ok(())
    }

    /// The bytes that quinn counts as sent, and that were not.
    pub fn unsent(&self) -> u64 {
        self.state.lock().unsent
    }
}

/// The length of the Initial packet that `datagram` begins with.
fn initial_len(datagram: &[u8]) -> Option<usize> {
    let (mut cursor, ids) = (Cursor::new(datagram.into()), FixedLengthConnectionIdParser::new(0));
    match ProtectedHeader::decode(&mut cursor, &ids, DEFAULT_SUPPORTED_VERSIONS, true).ok()? {
        ProtectedHeader::Initial(header) => (cursor.position() + header.len).try_into().ok(),
        _ => None,
    }
}

impl AsyncUdpSocket for SparingSocket {
    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        let answers = |_: &mut Waker| initial_len(transmit.contents).is_some();
        let mut state = self.state.lock();
        if !state.has_received {
            return self.send_unanswered(&mut state, transmit);
        }
        let Some(reader) = state.waiting.take_if(answers) else {
            drop(state);
            return self.inner.try_send(transmit);
        };
        state.unsent += transmit.contents.len() as u64;
        reader.wake();
        Ok(())
    }

    fn poll_recv(
        &self,
        cx: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        metas: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let mut state = self.state.lock();
        if let Some(reader) = &mut state.waiting {
            reader.clone_from(cx.waker());
            return Poll::Pending;
        }
        if let Some((meta, datagram)) = state.held.pop_front() {
            buffers[0][..datagram.len()].copy_from_slice(&datagram);
            metas[0] = RecvMeta { len: datagram.len(), stride: datagram.len(), ..meta };
            return Poll::Ready(Ok(1));
        }
        if state.has_received {
            drop(state);
            return self.inner.poll_recv(cx, buffers, metas);
        }
        let count = ready!(self.inner.poll_recv(cx, &mut buffers[..1], &mut metas[..1]))?;
        state.has_received = true;
        // The system may hand over several datagrams as one, each `stride` bytes long.
        let meta = metas[0];
        let mut datagrams = buffers[0][..meta.len].chunks(meta.stride.max(1));
        let first = datagrams.next().unwrap_or_default();
        if let Some(len) = initial_len(first).filter(|&len| len < first.len()) {
            let rest = [&first[len..]].into_iter().chain(datagrams);
            state.held = rest.map(|datagram| (meta, datagram.to_vec())).collect();
            state.waiting = Some(cx.waker().clone());
            metas[0] = RecvMeta { len, stride: len, ..meta };
        }
        Poll::Ready(Ok(count))
    }

    forward_to_inner_socket!();
}
