//! Telling a peer's share from an ssh host's path from a local one.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use super::Options;
use crate::config::{Config, Host, Remote, tilde};
use crate::net::quic::Timing;
use crate::net::ssh::{Ssh, Via};
use crate::protocol::{Code, Result};
use crate::tree::escape;

/// A path on this machine or on another. As in rsync, a source that ends in a slash stands for the
/// contents of its folder.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Location {
    /// A path on this machine.
    Local(PathBuf),
    /// A path in a share of a configured peer, which is reached over QUIC.
    Peer {
        /// The peer's name in the configuration.
        name: String,
        /// `SHARE` or `SHARE/SUB`.
        path: OsString,
    },
    /// A path on a machine that is reached by ssh.
    Ssh {
        /// `HOST` or `USER@HOST`.
        host: String,
        /// A relative path starts in the home folder.
        path: OsString,
    },
}

/// The host and the path, if there is a colon before any slash.
pub fn split_host(argument: &OsStr) -> Option<(&[u8], &[u8])> {
    let bytes = argument.as_bytes();
    let first = &bytes[..bytes.iter().position(|&byte| byte == b'/').unwrap_or(bytes.len())];
    let bracketed = first.starts_with(b"[") || first.windows(2).any(|two| two == b"@[");
    let colon = match first.windows(2).position(|two| two == b"]:").filter(|_| bracketed) {
        Some(bracket) => bracket + 1,
        None => first.iter().position(|&byte| byte == b':')?,
    };
    (colon > 0).then(|| (&bytes[..colon], &bytes[colon + 1..]))
}

/// `command` is the ssh program with its options, quoted as in a shell.
pub fn ssh_host(host: &str, command: &str, remote_edsync: &str, via: Via) -> Result<Ssh> {
    let mut command = shell_words::split(command)
        .map_err(|error| Code::Usage.because(format_args!("the command for -e: {error}")))?;
    if let Some(program) = command.first_mut().filter(|program| tilde::is_in_home(program)) {
        let path = tilde::expand(program.as_str().into());
        let path = path.map_err(|why| Code::Usage.because(format_args!("-e: {why}")))?;
        *program = path.to_string_lossy().into();
    }
    let (user, host) =
        host.rsplit_once('@').map_or((None, host), |(user, host)| (Some(user.into()), host));
    let host = host.trim_matches(['[', ']']).into();
    Ok(Ssh { command, remote_edsync: remote_edsync.into(), via, user, host })
}

impl Location {
    pub(super) fn parse(argument: &OsStr, config: &Config) -> Result<Self> {
        let Some((host, path)) = split_host(argument) else {
            return match argument.is_empty() {
                true => Err(Code::Usage.because("a path is empty")),
                false => Ok(Self::Local(argument.into())),
            };
        };
        if path.starts_with(b":") || (host == b"rsync" && path.starts_with(b"//")) {
            return Err(Code::Usage.because(format_args!(
                "{} names an rsync daemon; use HOST:PATH, or PEER:SHARE with edsyncd",
                escape(argument.as_bytes())
            )));
        }
        let (name, path) = (String::from_utf8_lossy(host).into(), OsStr::from_bytes(path).into());
        Ok(match config.peers.contains_key(&name) {
            true => Self::Peer { name, path },
            false => Self::Ssh { host: name, path },
        })
    }

    /// How to reach it.
    pub(crate) fn resolve(&self, config: &Config, options: &Options) -> Result<Remote> {
        let timeout = options.timeout.filter(|timeout| !timeout.is_zero());
        match self {
            Self::Local(path) => {
                Ok(Remote { host: Host::Local, path: path.clone().into_os_string().into_vec() })
            }
            Self::Peer { name, path } => {
                let host = config.host(name).unwrap_or_else(|| Err(crate::config::no_peer(name)));
                let (mut host, path) =
                    (host.map_err(|why| Code::Usage.because(why))?, path.as_bytes());
                if path.starts_with(b"/") || path.is_empty() || options.via == Via::Ssh {
                    return Err(Code::Refused.because(format_args!(
                        "{name} is a configured peer, so it is reached over QUIC and {name}:{} must \
                         name one of its shares, as in {name}:SHARE/SUB; to use ssh, write \
                         USER@{name}:PATH",
                        escape(path)
                    )));
                }
                host.timing().into_iter().for_each(|timing| timing.timeout = timeout);
                Ok(Remote { host, path: path.into() })
            }
            Self::Ssh { host, path } => {
                // ssh starts in the home folder, and no shell is there to expand the tilde.
                let path = if path == "~" { b"" } else { path.as_bytes() };
                let path = path.strip_prefix(b"~/").unwrap_or(path).into();
                let command = options.ssh_command.as_deref().unwrap_or("ssh");
                let program = options.remote_edsync.as_deref().unwrap_or("edsync");
                let ssh = ssh_host(host, command, program, options.via)?;
                Ok(Remote { host: Host::Ssh(ssh, Timing { timeout, ..Timing::default() }), path })
            }
        }
    }
}
