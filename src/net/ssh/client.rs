//! The end that runs ssh.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::process::Stdio;
use std::time::{Duration, Instant};

use tokio::io::{AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStdin, Command};
use tokio::time::timeout;

use super::{SshGreeting, USE_CHANNEL, seed};
use crate::net::quic::{self, Timing};
use crate::net::{Identity, Link, connect_to};
use crate::protocol::{Code, Failure, Result, VERSION};

/// An ssh login takes at least this many round trips, so its duration bounds the round-trip time.
const LOGIN_ROUND_TRIPS: u32 = 8;
/// The waits for ssh to exit after a run, and after a failed greeting. Both are chosen: they trade
/// a clean end or a known exit status against delay.
const CLEANUP_TIMEOUT: Duration = Duration::from_secs(2);
const EXIT_STATUS_TIMEOUT: Duration = Duration::from_secs(5);
/// Bounds on the wait for QUIC before falling back to the ssh channel. Chosen: they trade giving up
/// on a slow link against delay where UDP is blocked.
const MIN_QUIC_WAIT: Duration = Duration::from_millis(400);
const MAX_QUIC_WAIT: Duration = Duration::from_secs(5);

/// What carries the protocol to a host reached by ssh.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Via {
    /// QUIC if UDP gets through, and otherwise the ssh channel
    #[default]
    Auto,
    /// QUIC, or fail
    Quic,
    /// The ssh channel
    Ssh,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Ssh {
    /// The program and its first arguments.
    pub command: Vec<String>,
    pub remote_edsync: String,
    pub via: Via,
    pub user: Option<String>,
    pub host: String,
}

/// The ssh process, which lives as long as the link is needed.
pub struct SshProcess {
    child: Child,
    _input: Option<ChildStdin>,
}

impl SshProcess {
    /// Closes the remote end's input, which makes it clean up, and waits briefly for ssh to exit.
    pub async fn end(self) {
        let Self { mut child, _input } = self;
        drop(_input);
        let _ = timeout(CLEANUP_TIMEOUT, child.wait()).await;
    }
}

impl Ssh {
    fn ssh(&self, option: Option<&str>) -> Result<Command> {
        let Some((program, arguments)) = self.command.split_first() else {
            return Err(Code::Usage.because("the command for -e is empty"));
        };
        if self.host.starts_with('-') {
            return Err(Code::Usage
                .because(format_args!("a host's name cannot start with a dash: {}", self.host)));
        }
        let mut command = Command::new(program);
        command
            .args(arguments)
            .args(option)
            .args(self.user.iter().flat_map(|user| ["-l", user]))
            .arg(&self.host);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true);
        Ok(command)
    }

    /// Starts edsync on the host. Its shell sees only the program's name and `arguments`.
    pub fn spawn(&self, arguments: &[&str]) -> Result<Child> {
        // A value that does not start like a path may be a command such as `sudo edsync`.
        let program = match self.remote_edsync.starts_with(['/', '~', '.']) {
            true => vec![self.remote_edsync.as_str()],
            false => self.remote_edsync.split_whitespace().collect(),
        };
        let quoted = |word: &&str| match word.strip_prefix("~/") {
            Some(in_home) => format!("~/{}", shell_words::quote(in_home)),
            None => shell_words::quote(word).into(),
        };
        let spawned = self.ssh(None)?.args(program.iter().chain(arguments).map(quoted)).spawn();
        spawned.map_err(|error| {
            Code::Network.of(format_args!("cannot run {}", self.command[0]), &error)
        })
    }

    /// Why the command on the host did not do its job.
    pub fn explain(&self, status: Option<i32>) -> Failure {
        let Self { host, remote_edsync, .. } = self;
        match status {
            Some(126 | 127) => Code::Refused.because(format_args!(
                "{remote_edsync} was not found on {host}; install edsync there, or say where it \
                 is with --remote-edsync PATH"
            )),
            Some(255) => Code::Network.because(format_args!("ssh could not log in to {host}")),
            _ => Code::Protocol
                .because(format_args!("{remote_edsync} on {host} did not answer as edsync does")),
        }
    }

    pub async fn connect(&self, timing: Timing) -> Result<(Link, SshProcess)> {
        let (identity, start) = (Identity::generate(), Instant::now());
        let own = SshGreeting::of_client(identity.id(), self.via != Via::Ssh);
        let mut child = self.spawn(&["serve"])?;
        let (Some(mut input), Some(output)) = (child.stdin.take(), child.stdout.take()) else {
            return Err(self.explain(None));
        };
        let mut output = BufReader::new(output);
        let _ = input.write_all(&own.to_bytes()).await;
        let greeted =
            timeout(timing.timeout.unwrap_or(Duration::MAX), SshGreeting::read(&mut output));
        let (greeted, host_name) = tokio::join!(greeted, self.host_name());
        let silent =
            |_| Code::Timeout.because(format_args!("no answer from {} over ssh", self.host));
        let Ok(server) = greeted.map_err(silent)? else {
            drop(input);
            let status = timeout(EXIT_STATUS_TIMEOUT, child.wait()).await;
            return Err(self.explain(status.ok().and_then(|status| status.ok()?.code())));
        };
        let revision =
            server.chosen_revision().ok_or_else(|| Failure::version(VERSION, server.version))?;
        let round_trip = start.elapsed() / LOGIN_ROUND_TRIPS;

        let wait = match self.via {
            Via::Quic => quic::HANDSHAKE_TIMEOUT,
            _ => (4 * round_trip).clamp(MIN_QUIC_WAIT, MAX_QUIC_WAIT),
        };
        let over_quic = async {
            let address = udp_address(host_name, &server).await.filter(|_| server.port != 0)?;
            Link::over_quic(connect_to(address, &identity, server.id, timing).await.ok()?)
                .await
                .ok()
        };
        let (mut link, input) = match timeout(wait, over_quic).await {
            Ok(Some(link)) => (link, Some(input)),
            _ if self.via == Via::Quic => {
                return Err(Code::Network.because(format_args!(
                    "UDP does not get through to {}; open its ports, or use --via ssh",
                    self.host
                )));
            }
            _ => {
                input.write_all(&[USE_CHANNEL]).await.map_err(|_| self.explain(None))?;
                (Link::over_pipe(Box::new(output), Box::new(input), seed(&own, &server)), None)
            }
        };
        (link.round_trip_guess, link.revision) = (round_trip, revision);
        link.carrier.count_piped(own.to_bytes().len(), server.to_bytes().len());
        Ok((link, SshProcess { child, _input: input }))
    }

    /// The name that ssh's configuration gives the host. Empty if ssh goes through a proxy, where
    /// the name means nothing on this network. `None` if the command cannot be asked.
    pub async fn host_name(&self) -> Option<String> {
        self.command
            .first()
            .filter(|program| self.via != Via::Ssh && program.rsplit('/').next() == Some("ssh"))?;
        let output = self.ssh(Some("-G")).ok()?.stderr(Stdio::null()).output().await.ok()?;
        let settings = String::from_utf8_lossy(&output.stdout);
        let setting = |name: &str| settings.lines().find_map(|line| line.strip_prefix(name));
        let proxied =
            self.via == Via::Auto && setting("proxyjump ").or(setting("proxycommand ")).is_some();
        Some(if proxied { "" } else { setting("hostname ")? }.to_owned())
    }
}

/// Where to send UDP. The address that the server reports is wrong behind NAT, so it is used only
/// to choose among the host name's addresses, or when there is no name.
async fn udp_address(host_name: Option<String>, server: &SshGreeting) -> Option<SocketAddr> {
    let reported: IpAddr = Ipv6Addr::from(server.address).to_canonical();
    let Some(name) = host_name else {
        return (!reported.is_unspecified()).then_some((reported, server.port).into());
    };
    let all = Vec::from_iter(
        tokio::net::lookup_host((Some(name).filter(|name| !name.is_empty())?, server.port))
            .await
            .ok()?,
    );
    all.into_iter()
        .min_by_key(|address| (address.ip() != reported, address.is_ipv4() != reported.is_ipv4()))
}
