//! Reaching a peer. Whether over QUIC, an ssh channel or a pipe within the process, the result is
//! a [`Link`], on which ordinary threads send and receive messages.

/// The methods of `AsyncUdpSocket` that a wrapper leaves to its field `inner`.
macro_rules! forward_to_inner_socket {
    () => {
        fn create_io_poller(self: Arc<Self>) -> std::pin::Pin<Box<dyn quinn::UdpPoller>> {
            self.inner.clone().create_io_poller()
        }

        fn local_addr(&self) -> io::Result<SocketAddr> {
            self.inner.local_addr()
        }

        fn max_transmit_segments(&self) -> usize {
            self.inner.max_transmit_segments()
        }

        fn max_receive_segments(&self) -> usize {
            self.inner.max_receive_segments()
        }

        fn may_fragment(&self) -> bool {
            self.inner.may_fragment()
        }
    };
}

mod absence;
mod carrier;
mod congestion;
mod connect;
mod first_flight;
mod identity;
mod knock;
mod link;
mod mtu;
mod pace;
pub mod quic;
pub mod ssh;
mod tail_loss;
mod tap;
mod tls;

pub use absence::{Absence, with_jitter};
pub use carrier::{Carrier, Cost, WireBytes};
pub use connect::{Approach, connect, connect_to};
pub use identity::{Identity, PeerId};
pub use link::{Link, Woken};

/// Random bytes from the operating system. Panics if it has none, which should never happen.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the system has a source of randomness");
    bytes
}

/// The threads that drive QUIC, ssh and timers.
pub fn runtime(threads: usize) -> crate::protocol::Result<tokio::runtime::Runtime> {
    let built =
        tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build();
    built.map_err(|error| crate::protocol::Code::FileIo.of("cannot start", &error))
}
