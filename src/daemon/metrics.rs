//! Prometheus metrics, read off the mirrors at each request.

use std::io;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use super::control::StatusHandles;
use super::listener::Listener;
use super::status::{State, Status};

/// How long one request may take. Chosen: trades tolerance of slow scrapers against the time that a
/// silent client holds a slot.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// Chosen: room for several scrapers, while bounding the descriptors that unauthenticated clients
/// can hold.
const MAX_CLIENTS: usize = 32;
/// The pause after a failed `accept` or a client too many. Chosen: trades lag against spinning.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
/// Chosen: bounds memory, with ample room for a scraper's headers.
const MAX_REQUEST_BYTES: u64 = 16 << 10;

pub async fn serve(socket: TcpListener, status_handles: StatusHandles, listener: Listener) {
    let mut clients = JoinSet::new();
    loop {
        while clients.try_join_next().is_some() {}
        match socket.accept().await {
            Ok((stream, _)) if clients.len() < MAX_CLIENTS => {
                clients.spawn(tokio::time::timeout(
                    REQUEST_TIMEOUT,
                    answer(stream, status_handles.clone(), listener.clone()),
                ));
            }
            _ => tokio::time::sleep(ACCEPT_RETRY).await,
        }
    }
}

async fn answer(
    mut stream: TcpStream,
    status_handles: StatusHandles,
    listener: Listener,
) -> io::Result<()> {
    let mut lines = BufReader::new((&mut stream).take(MAX_REQUEST_BYTES)).lines();
    let request = lines.next_line().await?.unwrap_or_default();
    while lines.next_line().await?.is_some_and(|header| !header.is_empty()) {}
    let (code, body) = match request.split([' ', '?']).collect::<Vec<_>>()[..] {
        ["GET", "/metrics", ..] => {
            let statuses: Vec<Status> =
                status_handles.lock().iter().map(|handle| handle.status()).collect();
            ("200 OK", render(&statuses, listener.link_count()).map_err(io::Error::other)?)
        }
        _ => ("404 Not Found", "The metrics are at /metrics.\n".into()),
    };
    let kind = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    let head = format!(
        "HTTP/1.1 {code}\r\nContent-Type: {kind}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    stream.write_all((head + &body).as_bytes()).await
}

fn render(statuses: &[Status], links: usize) -> Result<String, std::fmt::Error> {
    type Labelled<Metric> = Family<Vec<(&'static str, String)>, Metric>;
    let [state, saved, conflicts]: [Labelled<Gauge>; 3] = Default::default();
    let (lag, wire, serving): (Labelled<Gauge<f64, AtomicU64>>, Labelled<Counter>, Gauge) =
        Default::default();
    for status in statuses {
        let mirror = vec![("path", status.path.clone()), ("to", status.to.clone())];
        let with = |label, value: &str| [mirror.clone(), vec![(label, value.into())]].concat();
        for possible in State::ALL {
            state
                .get_or_create(&with("state", possible.name()))
                .set((possible == status.state).into());
        }
        lag.get_or_create(&mirror).set(status.lag_seconds);
        wire.get_or_create(&with("direction", "sent")).inc_by(status.wire_bytes.sent);
        wire.get_or_create(&with("direction", "received")).inc_by(status.wire_bytes.received);
        saved.get_or_create(&mirror).set(status.bytes_saved as i64);
        conflicts.get_or_create(&mirror).set(status.conflicts.len() as i64);
    }
    serving.set(links as i64);

    let mut registry = Registry::with_prefix("edsync");
    registry.register("mirror_state", "1 for the state that the mirror is in", state);
    registry.register(
        "mirror_lag_seconds",
        "The age of the oldest change that the mirror may lack",
        lag,
    );
    registry.register("mirror_wire_bytes", "UDP payload", wire);
    registry.register(
        "mirror_saved_bytes",
        "The size of the updated files less the bytes on the wire",
        saved,
    );
    registry.register("mirror_conflicts", "Files with conflict names", conflicts);
    registry.register(
        "served_links",
        "Transfers and mirrors that peers have open with this daemon",
        serving,
    );
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry).map(|()| text)
}
