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

use super::config::Config;
use super::control::{self, Boards};
use super::dial::Dialler;
use super::listener::Listener;
use super::mirror::Mirrors;
use super::{Dirs, metrics};
use crate::net::{Identity, quic};
use crate::protocol::{Code, Result};

/// How long transfers get to put their files in order when the daemon stops.
const GRACE: Duration = Duration::from_secs(20);

struct Service {
    identity: Identity,
    dialler: Dialler,
    config: watch::Sender<Arc<Config>>,
    listener: Listener,
    /// With the address that it was asked for, which is `None` for a socket from systemd.
    endpoint: Option<(Option<SocketAddr>, Endpoint)>,
    metrics: Option<(SocketAddr, JoinHandle<()>)>,
    mirrors: Vec<Mirrors>,
    boards: Boards,
    stop: CancellationToken,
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
    let (stop, boards) = (CancellationToken::new(), Boards::default());
    let dialler = Dialler::new(dirs.clone(), tokio::runtime::Handle::current(), config.state_cap);
    let (sender, receiver) = watch::channel(Arc::new(config.clone()));
    let listener = Listener::new(receiver, dialler.context.clone(), stop.clone());
    let (identity, endpoint, metrics, mirrors) = (dirs.identity()?, None, None, Vec::new());
    let mut service = Service {
        identity,
        dialler,
        config: sender,
        listener,
        endpoint,
        metrics,
        mirrors,
        boards,
        stop,
    };
    if let Some(socket) = inherited {
        service.listen_on(socket, None)?;
    }
    service.open_sockets(&config).await?;
    let _socket = control::listen(&dirs.sockets, "edsyncd.sock", service.boards.clone())?;
    service.apply(config)?;
    tracing::info!("edsyncd is ready, as {}", service.identity.id());
    notify(&[NotifyState::Ready]);

    // The watchdog is fed by the same threads that drive every connection.
    let mut watchdog = sd_notify::watchdog_enabled()
        .map(|limit| tokio::time::interval((limit / 3).max(Duration::from_millis(1))));
    loop {
        tokio::select! {
            Some(_) = async { Some(watchdog.as_mut()?.tick().await) } => notify(&[NotifyState::Watchdog]),
            _ = hangup.recv() => service.reload().await,
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
        }
    }
    notify(&[NotifyState::Stopping]);
    service.shut_down().await;
    Ok(())
}

impl Service {
    async fn reload(&mut self) {
        notify(&Vec::from_iter(
            [NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now()),
        ));
        let path = self.dialler.dirs.config.clone();
        let reloaded = async {
            let config = Config::load_existing(&path)?;
            self.open_sockets(&config).await?;
            self.apply(config)
        };
        match reloaded.await {
            Ok(()) => tracing::info!("reloaded {}", path.display()),
            Err(failure) => tracing::error!("{failure}; keeping the configuration as it was"),
        }
        notify(&[NotifyState::Ready]);
    }

    fn listen_on(&mut self, socket: UdpSocket, asked: Option<SocketAddr>) -> Result<()> {
        let address = socket
            .local_addr()
            .map_err(|error| Code::Network.of("the socket is not usable", &error))?;
        let endpoint = quic::listen(socket, &self.identity).map_err(|error| {
            Code::Network.of(format_args!("cannot listen on {address}"), &error)
        })?;
        tracing::info!("listening on {address}");
        tokio::spawn(self.listener.clone().run(endpoint.clone()));
        if let Some((_, earlier)) = self.endpoint.replace((asked, endpoint)) {
            earlier.close(0u32.into(), b"the peer has moved to another address");
        }
        Ok(())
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
            self.endpoint.as_ref().is_none_or(|(asked, endpoint)| {
                asked.is_some_and(|asked| asked != *address)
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
                        self.boards.clone(),
                        self.listener.clone(),
                    )),
                ));
            }
            std::mem::replace(&mut self.metrics, serving)
                .into_iter()
                .for_each(|(_, task)| task.abort());
        }
        if let Some((_, unwanted)) =
            self.endpoint.take_if(|now| now.0.is_some() && listen.is_none())
        {
            unwanted.close(0u32.into(), b"the peer has stopped listening");
        }
        socket.map_or(Ok(()), |socket| self.listen_on(socket, listen))
    }

    /// Mirrors whose entries are unchanged run on undisturbed.
    fn apply(&mut self, config: Config) -> Result<()> {
        let same_cap = std::mem::replace(&mut self.dialler.context.state_cap, config.state_cap)
            == config.state_cap;
        self.mirrors
            .extract_if(.., |running| !same_cap || !config.mirrors.contains(&running.plan))
            .for_each(|gone| gone.stop());
        let plans = config.mirrors.clone();
        self.config.send_replace(Arc::new(config));
        for plan in plans {
            if !self.mirrors.iter().any(|running| running.plan == plan) {
                self.mirrors.push(Mirrors::start(
                    plan,
                    &self.dialler,
                    &self.stop,
                    Arc::new(|_| true),
                )?);
            }
        }
        *self.boards.lock() =
            self.mirrors.iter().flat_map(|mirrors| mirrors.boards.clone()).collect();
        Ok(())
    }

    async fn shut_down(self) {
        crate::store::interrupt();
        self.stop.cancel();
        self.endpoint.iter().for_each(|(_, endpoint)| {
            endpoint.close(0u32.into(), b"the other end is shutting down")
        });
        let start = Instant::now();
        loop {
            tokio::time::sleep(Duration::from_millis(20)).await;
            if (self.listener.link_count() == 0 && self.mirrors.iter().all(Mirrors::have_ended))
                || start.elapsed() > GRACE
            {
                break;
            }
        }
        tracing::info!("stopped");
    }
}
