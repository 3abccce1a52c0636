//! The end that ssh started.

use std::future::pending;
use std::net::{IpAddr, Ipv6Addr};

use quinn::Incoming;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{SshGreeting, USE_CHANNEL, seed};
use crate::net::{Carrier, Identity, Link, PeerId, quic};
use crate::protocol::{Code, Failure, Result, VERSION};

/// QUIC handshakes in progress at once. Chosen: bounds the work that strangers can cause.
const MAX_ATTEMPTS: usize = 16;

/// Greets the client on standard input and output, and returns a link over the transport that the
/// client chooses.
pub async fn accept() -> Result<Link> {
    let (mut input, mut output) = (tokio::io::stdin(), tokio::io::stdout());
    let broken = |error| Code::Network.of("`edsync serve` is for edsync to run over ssh", &error);
    let client = SshGreeting::read(&mut input).await.map_err(broken)?;
    let identity = Identity::generate();
    // "client address, client port, server address, server port"
    let reached = std::env::var("SSH_CONNECTION")
        .ok()
        .and_then(|all| all.split(' ').nth(2)?.parse::<IpAddr>().ok());
    let listen = || {
        quic::listen(
            quic::bind((reached.unwrap_or(Ipv6Addr::UNSPECIFIED.into()), 0).into())?,
            &identity,
        )
    };
    let listening = (client.port != 0).then(listen).and_then(Result::ok);
    let port = listening
        .as_ref()
        .and_then(|listening| listening.endpoint.local_addr().ok())
        .map_or(0, |local| local.port());
    let address = reached.map_or([0; 16], |address| match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    });
    let revision = client.offered_revision();
    let greeting = SshGreeting {
        version: revision.number(),
        ..SshGreeting::new(identity.id(), port, address)
    };
    output.write_all(&greeting.to_bytes()).await.and(output.flush().await).map_err(broken)?;
    if client.version != VERSION {
        return Err(Failure::version(client.version, VERSION));
    }

    let link = tokio::select! {
        link = over_quic(listening, client.id) => link,
        choice = input.read_u8() => {
            if choice.map_err(broken)? != USE_CHANNEL {
                return Err(Failure::peer("an unknown choice of transport"));
            }
            let mut link =
                Link::over_pipe(Box::new(input), Box::new(output), seed(&client, &greeting));
            link.revision = revision;
            return Ok(link);
        }
    };
    // The end of ssh is the quickest sign that the client has died.
    let stop = link.stop.clone();
    tokio::spawn(async move {
        let _ = input.read_u8().await;
        stop.cancel();
    });
    Ok(link)
}

/// Returns the first link that `client` opens. Connections from anyone else are dropped.
async fn over_quic(listening: Option<quic::Listening>, client: PeerId) -> Link {
    let Some(listening) = listening else { return pending().await };
    let attempt = async move |incoming: Incoming, listening: quic::Listening| {
        let connection =
            tokio::time::timeout(quic::HANDSHAKE_TIMEOUT, incoming).await.ok()?.ok()?;
        (quic::peer_of(&connection)? == client).then_some(())?;
        Link::over_quic(Carrier::accepted(connection, &listening)).await.ok()
    };
    let mut attempts = tokio::task::JoinSet::new();
    loop {
        tokio::select! {
            Some(incoming) = listening.endpoint.accept(), if attempts.len() < MAX_ATTEMPTS => {
                let listening = listening.clone();
                attempts.spawn(async move { attempt(incoming, listening).await });
            }
            Some(attempt) = attempts.join_next() => if let Ok(Some(link)) = attempt {
                return link;
            },
        }
    }
}
