//! `edsyncd` itself: start, reload, stop, and tell systemd.

use std::net::{Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::Endpoint;
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::control::{self, StatusHandles};
use super::listener::Listener;
use super::metrics;
use super::mirror::Mirrors;
use crate::client::Dialler;
use crate::config::{Config, Dirs};
use crate::net::{Identity, quic};
use crate::protocol::{Code, Result};

/// How long transfers get to clean up when the daemon stops. Chosen: well below the 90 s after
/// which systemd kills a service by default.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(20);
/// How often to check whether they have finished. Chosen: too short for a user to notice.
const SHUTDOWN_POLL: Duration = Duration::from_millis(20);
/// sd_watchdog_enabled(3) recommends two pings per timeout. The third is margin.
const PINGS_PER_WATCHDOG_TIMEOUT: u32 = 3;

struct Service {
    identity: Identity,
    dialler: Dialler,
    config: watch::Sender<Arc<Config>>,
    listener: Listener,
    port: Option<Port>,
    metrics: Option<(SocketAddr, JoinHandle<()>)>,
    mirrors: Vec<Mirrors>,
    status_handles: StatusHandles,
    stop: CancellationToken,
}

struct Port {
    /// The address from the configuration, or its default. `None` for a socket from systemd.
    configured: Option<SocketAddr>,
    endpoint: Endpoint,
    /// The accept loop, which ends by itself only if the socket fails.
    accepting: JoinHandle<()>,
}

fn notify(states: &[NotifyState]) {
    let _ = sd_notify::notify(states);
}

/// Runs until it is told to stop. `inherited` is a socket from systemd.
pub async fn run(dirs: Dirs, config: Config, inherited: Option<UdpSocket>) -> Result<()> {
    let signals =
        [SignalKind::hangup(), SignalKind::terminate(), SignalKind::interrupt()].map(signal);
    let [Ok(mut hangup), Ok(mut terminate), Ok(mut interrupt)] = signals else {
        return Err(Code::FileIo.because("cannot listen for signals"));
    };
    let (stop, status_handles) = (CancellationToken::new(), StatusHandles::default());
    let dialler = Dialler::new(dirs.clone(), tokio::runtime::Handle::current(), config.state_cap);
    let (sender, receiver) = watch::channel(Arc::new(config.clone()));
    let listener = Listener::new(receiver, dialler.context.clone(), stop.clone());
    let (identity, port, metrics, mirrors) = (dirs.identity()?, None, None, Vec::new());
    let mut service = Service {
        identity,
        dialler,
        config: sender,
        listener,
        port,
        metrics,
        mirrors,
        status_handles,
        stop,
    };
    if let Some(socket) = inherited {
        service.listen_on(socket, None)?;
    }
    service.open_sockets(&config).await?;
    let _socket = control::listen(&dirs.sockets, "edsyncd.sock", service.status_handles.clone())?;
    service.apply(config)?;
    tracing::info!("edsyncd is ready, as {}", service.identity.id());
    notify(&[NotifyState::Ready]);

    // The watchdog is fed by the same threads that drive every connection.
    let mut watchdog = sd_notify::watchdog_enabled().map(|limit| {
        tokio::time::interval((limit / PINGS_PER_WATCHDOG_TIMEOUT).max(Duration::from_millis(1)))
    });
    let ended = loop {
        let tick = async { Some(watchdog.as_mut()?.tick().await) };
        let socket_failed = async { Some((&mut service.port.as_mut()?.accepting).await) };
        tokio::select! {
            Some(_) = tick => notify(&[NotifyState::Watchdog]),
            Some(_) = socket_failed => break Err(Code::Network.because("the UDP socket has failed")),
            _ = hangup.recv() => service.reload().await,
            _ = terminate.recv() => break Ok(()),
            _ = interrupt.recv() => break Ok(()),
        }
    };
    notify(&[NotifyState::Stopping]);
    service.shut_down().await;
    ended
}

impl Service {
    async fn reload(&mut self) {
        notify(&Vec::from_iter(
            [NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now()),
        ));
        let path = self.dialler.dirs.config.clone();
        let reloaded = async {
            let config = Config::load_existing(&path)?;
            // Apply the rest even if a port is taken, so that a revoked peer still loses access.
            if let Err(failure) = self.open_sockets(&config).await {
                tracing::error!("{failure}; keeping the sockets as they were");
            }
            self.apply(config)
        };
        match reloaded.await {
            Ok(()) => tracing::info!("reloaded {}", path.display()),
            Err(failure) => tracing::error!("{failure}; keeping the configuration as it was"),
        }
        notify(&[NotifyState::Ready]);
    }

    fn listen_on(&mut self, socket: UdpSocket, configured: Option<SocketAddr>) -> Result<()> {
        let address = socket
            .local_addr()
            .map_err(|error| Code::Network.of("the socket is not usable", &error))?;
        let listening = quic::listen(socket, &self.identity).map_err(|error| {
            Code::Network.of(format_args!("cannot listen on {address}"), &error)
        })?;
        tracing::info!("listening on {address}");
        self.stop_listening("the peer has moved to another address");
        let accepting = tokio::spawn(self.listener.clone().run(listening.clone()));
        self.port = Some(Port { configured, endpoint: listening.endpoint, accepting });
        Ok(())
    }

    fn stop_listening(&mut self, why: &str) {
        if let Some(port) = self.port.take() {
            self.listener.hang_up(why);
            port.endpoint.close(0u32.into(), why.as_bytes());
        }
    }

    /// Binds all new sockets before it gives up any old one, so that a failure changes nothing.
    async fn open_sockets(&mut self, config: &Config) -> Result<()> {
        let failed =
            |address, error| Code::Network.of(format_args!("cannot listen on {address}"), &error);
        // A daemon that only dials needs no open port.
        let only_dials = config.shares.is_empty() && !config.mirrors.is_empty();
        let listen = config
            .listen
            .or((!only_dials).then_some((Ipv6Addr::UNSPECIFIED, quic::DEFAULT_PORT).into()));
        let moved = |address: &SocketAddr| {
            self.port.as_ref().is_none_or(|Port { configured, endpoint, .. }| {
                configured.is_some_and(|configured| configured != *address)
                    && endpoint.local_addr().ok() != Some(*address)
            })
        };
        let socket = listen
            .filter(moved)
            .map(|address| quic::bind(address).map_err(|error| failed(address, error)))
            .transpose()?;
        if config.metrics != self.metrics.as_ref().map(|metrics| metrics.0) {
            let mut serving = None;
            if let Some(address) = config.metrics {
                let socket = tokio::net::TcpListener::bind(address)
                    .await
                    .map_err(|error| failed(address, error))?;
                tracing::info!(
                    "metrics at http://{}/metrics",
                    socket.local_addr().unwrap_or(address)
                );
                serving = Some((
                    address,
                    tokio::spawn(metrics::serve(
                        socket,
                        self.status_handles.clone(),
                        self.listener.clone(),
                    )),
                ));
            }
            std::mem::replace(&mut self.metrics, serving)
                .into_iter()
                .for_each(|(_, task)| task.abort());
        }
        if listen.is_none() && self.port.as_ref().is_some_and(|port| port.configured.is_some()) {
            self.stop_listening("the peer has stopped listening");
        }
        socket.map_or(Ok(()), |socket| self.listen_on(socket, listen))
    }

    /// Mirrors whose entries are unchanged run on undisturbed.
    fn apply(&mut self, config: Config) -> Result<()> {
        let same_cap = std::mem::replace(&mut self.dialler.context.state_cap, config.state_cap)
            == config.state_cap;
        self.mirrors
            .extract_if(.., |running| !same_cap || !config.mirrors.contains(&running.spec))
            .for_each(|gone| gone.stop());
        let specs = config.mirrors.clone();
        self.config.send_replace(Arc::new(config));
        for spec in specs {
            if !self.mirrors.iter().any(|running| running.spec == spec) {
                self.mirrors.push(Mirrors::start(
                    spec,
                    &self.dialler,
                    &self.stop,
                    Arc::new(|_| true),
                )?);
            }
        }
        *self.status_handles.lock() =
            self.mirrors.iter().flat_map(|mirrors| mirrors.status_handles.clone()).collect();
        Ok(())
    }

    async fn shut_down(mut self) {
        crate::store::interrupt();
        self.stop.cancel();
        self.stop_listening("the other end is shutting down");
        let start = Instant::now();
        loop {
            tokio::time::sleep(SHUTDOWN_POLL).await;
            if (self.listener.link_count() == 0 && self.mirrors.iter().all(Mirrors::have_ended))
                || start.elapsed() > SHUTDOWN_GRACE
            {
                break;
            }
        }
        tracing::info!("stopped");
    }
}
