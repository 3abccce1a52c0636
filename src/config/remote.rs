//! The other end of a transfer: how its machine is reached, and a path there.

use super::Mode;
use super::overlap::check_sources_survive;
use crate::net::PeerId;
use crate::net::quic::Timing;
use crate::net::ssh::Ssh;
use crate::protocol::Options;
use crate::store::resolved_argument;
use crate::tree::escape;

#[derive(Clone, Debug, PartialEq)]
pub enum Host {
    Local,
    Peer { name: String, address: String, id: PeerId, timing: Timing },
    Ssh(Ssh, Timing),
}

impl Host {
    pub fn timing(&mut self) -> Option<&mut Timing> {
        match self {
            Self::Local => None,
            Self::Peer { timing, .. } | Self::Ssh(_, timing) => Some(timing),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Remote {
    pub host: Host,
    pub path: Vec<u8>,
}

impl std::fmt::Display for Remote {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.host {
            Host::Local => Ok(()),
            Host::Peer { name, .. } => write!(f, "{name}:"),
            Host::Ssh(Ssh { user: Some(user), host, .. }, _) => write!(f, "{user}@{host}:"),
            Host::Ssh(ssh, _) => write!(f, "{}:", ssh.host),
        }?;
        f.write_str(&escape(&self.path))
    }
}

impl Remote {
    /// Refuses a continuous mirror that would copy its own output, or delete a folder that it
    /// sends. `setting` is the flag or the key that asked for deleting.
    pub fn check_mirror(
        &self,
        local: &[u8],
        mode: Mode,
        options: &Options,
        setting: &str,
    ) -> Result<(), String> {
        self.check_not_nested(local)?;
        if self.host == Host::Local && mode != Mode::Receive {
            check_sources_survive(&[local], &self.path, options, setting)?;
        }
        if self.host == Host::Local && mode != Mode::Send {
            check_sources_survive(&[[&self.path[..], b"/"].concat()], local, options, setting)?;
        }
        Ok(())
    }

    /// A mirror within its own source would grow for ever.
    fn check_not_nested(&self, local: &[u8]) -> Result<(), String> {
        let (here, there) = (resolved_argument(local), resolved_argument(&self.path));
        let arrives_beside =
            !local.ends_with(b"/") && here.parent() != Some(&there) && here.starts_with(&there);
        match self.host == Host::Local
            && (here.starts_with(&there) || there.starts_with(&here))
            && !arrives_beside
        {
            true => Err(format!("{} and {self} lie one within the other", escape(local))),
            false => Ok(()),
        }
    }
}
