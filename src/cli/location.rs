//! Telling a peer's share from an ssh host's path from a local one.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::flags::SshFlags;
use crate::daemon::config::{Config, tilde};
use crate::daemon::dial::{Host, Remote};
use crate::net::quic::Timing;
use crate::net::ssh::{Ssh, Via};
use crate::protocol::{Code, Result};
use crate::tree::escape;

/// The host and the path, if there is a colon before any slash.
pub fn split(argument: &OsStr) -> Option<(&[u8], &[u8])> {
    let bytes = argument.as_bytes();
    let first = &bytes[..bytes.iter().position(|&byte| byte == b'/').unwrap_or(bytes.len())];
    let bracketed = first.starts_with(b"[") || first.windows(2).any(|two| two == b"@[");
    let colon = match first.windows(2).position(|two| two == b"]:").filter(|_| bracketed) {
        Some(bracket) => bracket + 1,
        None => first.iter().position(|&byte| byte == b':')?,
    };
    (colon > 0).then(|| (&bytes[..colon], &bytes[colon + 1..]))
}

pub fn ssh(host: &str, rsh: &str, remote_edsync: &str, via: Via) -> Result<Ssh> {
    let mut command = shell_words::split(rsh)
        .map_err(|error| Code::Usage.because(format_args!("the command for -e: {error}")))?;
    if let Some(program) = command.first_mut().filter(|program| tilde::is_in_home(program)) {
        let path = tilde::expand(program.as_str().into());
        let path = path.map_err(|why| Code::Usage.because(format_args!("-e: {why}")))?;
        *program = path.to_string_lossy().into();
    }
    let (user, host) =
        host.rsplit_once('@').map_or((None, host), |(user, host)| (Some(user.into()), host));
    Ok(Ssh {
        command,
        remote_edsync: remote_edsync.into(),
        via,
        user,
        host: host.trim_matches(['[', ']']).into(),
    })
}

pub fn locate(argument: &OsStr, config: &Config, flags: &SshFlags) -> Result<Remote> {
    let shown = escape(argument.as_bytes());
    let Some((host, path)) = split(argument) else {
        return match argument.is_empty() {
            true => Err(Code::Usage.because("a path is empty")),
            false => Ok(Remote { host: Host::Local, path: argument.as_bytes().into() }),
        };
    };
    if path.starts_with(b":") || (host == b"rsync" && path.starts_with(b"//")) {
        return Err(Code::Usage.because(format_args!(
            "{shown} names an rsync daemon; use HOST:PATH, or PEER:SHARE with edsyncd"
        )));
    }
    let (name, timeout) =
        (String::from_utf8_lossy(host), flags.timeout.filter(|timeout| !timeout.is_zero()));
    match config.host(&name).transpose().map_err(|why| Code::Usage.because(why))? {
        Some(_) if path.starts_with(b"/") || path.is_empty() || flags.via == Via::Ssh => {
            Err(Code::Refused.because(format_args!(
                "{name} is a configured peer, so it is reached over QUIC and {shown} must name \
                 one of its shares, as in {name}:SHARE/SUB; to use ssh, write USER@{name}:PATH"
            )))
        }
        Some(mut host) => {
            host.timing().into_iter().for_each(|timing| timing.timeout = timeout);
            Ok(Remote { host, path: path.into() })
        }
        None => {
            // ssh starts in the home folder, and no shell is there to expand the tilde.
            let path = if path == b"~" { b"" } else { path.strip_prefix(b"~/").unwrap_or(path) };
            let ssh = ssh(&name, &flags.rsh, &flags.remote_edsync, flags.via)?;
            Ok(Remote {
                host: Host::Ssh(ssh, Timing { timeout, ..Timing::default() }),
                path: path.into(),
            })
        }
    }
}

/// The folders that the names of these sources start from, as far as this side can tell.
pub fn roots(sources: &[OsString]) -> Vec<PathBuf> {
    let root = |source: &OsString| {
        let path = match split(source) {
            Some((_, path)) => Some(path).filter(|path| path.starts_with(b"/"))?,
            None => source.as_bytes(),
        };
        let name = path.rsplit(|&byte| byte == b'/').next()?;
        let folder = if name == b"." { path } else { &path[..path.len() - name.len()] };
        std::path::absolute(Path::new(".").join(OsStr::from_bytes(folder))).ok()
    };
    let mut roots = Vec::from_iter(sources.iter().filter_map(root));
    roots.dedup();
    roots
}
