//! Hosts reached by ssh. The user's own ssh starts `edsync serve` there, and the two ends swap
//! greetings with keys for this one run. Then QUIC takes over or, if UDP does not get through,
//! the ssh channel carries the same protocol.

mod client;
mod server;

pub use client::{Ssh, SshProcess, Via};
pub use server::accept;
use tokio::io::{AsyncRead, AsyncReadExt};

use super::PeerId;
use crate::protocol::{Revision, VERSION};
use crate::sketch::Seed;

const MAGIC: &[u8] = b"\0edsync\0";
/// A login script may print this much before the greeting. Chosen: far more than a usual banner.
const MAX_NOISE: usize = 64 << 10;
/// The byte that the client sends after the greetings to choose the ssh channel over QUIC.
const USE_CHANNEL: u8 = b'c';

struct SshGreeting {
    /// A client always says 1. A server answers with the revision that both will use.
    version: u8,
    id: PeerId,
    nonce: [u8; 16],
    /// From a server, its UDP port. From a client, 1 to ask for QUIC. Zero means no QUIC.
    port: u16,
    /// The address at which ssh reached the server, as the server sees it. A client, which has
    /// no use for the field, offers its latest revision in the first byte.
    address: [u8; 16],
}

impl SshGreeting {
    fn new(id: PeerId, port: u16, address: [u8; 16]) -> Self {
        Self { version: VERSION, id, nonce: super::random(), port, address }
    }

    fn of_client(id: PeerId, wants_quic: bool) -> Self {
        let mut greeting = Self::new(id, wants_quic.into(), [0; 16]);
        greeting.address[0] = Revision::LATEST.number();
        greeting
    }

    /// The revision to use with the client that sent this.
    fn offered_revision(&self) -> Revision {
        Revision::agreed_with(self.address[0])
    }

    /// The revision that the server that sent this has chosen. `None` if we do not speak it.
    fn chosen_revision(&self) -> Option<Revision> {
        Revision::all().find(|revision| revision.number() == self.version)
    }

    fn to_bytes(&self) -> Vec<u8> {
        [MAGIC, &[self.version], &self.id.0, &self.nonce, &self.port.to_le_bytes(), &self.address]
            .concat()
    }

    /// Reads a greeting. If its version is unknown, the other fields are left unread.
    async fn read(from: &mut (impl AsyncRead + Unpin)) -> std::io::Result<Self> {
        let mut seen = Vec::new();
        while !seen.ends_with(MAGIC) {
            if seen.len() > MAX_NOISE {
                return Err(std::io::ErrorKind::InvalidData.into());
            }
            seen.push(from.read_u8().await?);
        }
        let mut greeting =
            Self { version: from.read_u8().await?, ..Self::new(PeerId([0; 32]), 0, [0; 16]) };
        if greeting.chosen_revision().is_some() {
            from.read_exact(&mut greeting.id.0).await?;
            from.read_exact(&mut greeting.nonce).await?;
            greeting.port = from.read_u16_le().await?;
            from.read_exact(&mut greeting.address).await?;
        }
        Ok(greeting)
    }
}

/// The seed of a bare channel, to which both ends contributed.
fn seed(client: &SshGreeting, server: &SshGreeting) -> Seed {
    blake3::derive_key("edsync seed over ssh", &[client.nonce, server.nonce].concat()).into()
}
