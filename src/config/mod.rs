//! The configuration, checked once. Every error gives the file, the line and the cause.

pub mod address;
mod check;
mod dirs;
mod file;
mod keys;
pub mod lint;
mod mirror;
mod mirror_spec;
pub mod overlap;
mod remote;
pub mod text;
pub mod tilde;
pub mod units;

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use check::Checker;
pub use check::no_peer;
pub use dirs::{Dirs, SYSTEM_SOCKETS, spare_socket_folders};
pub use mirror_spec::{MirrorSpec, Watching};
pub use remote::{Host, Remote};
use serde::{Deserialize, Serialize};

use crate::net::PeerId;
use crate::net::quic::Timing;
use crate::protocol::{Code, Result};

/// The log target for warnings that an input may not do what was meant. These are shown even with
/// `-q`.
pub const INPUT_WARNINGS: &str = "edsync::input";

pub fn warn_of_input(warning: impl std::fmt::Display) {
    tracing::warn!(target: INPUT_WARNINGS, "{warning}");
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Config {
    pub listen: Option<SocketAddr>,
    pub metrics: Option<SocketAddr>,
    pub state_cap: Option<u64>,
    pub peers: BTreeMap<String, Peer>,
    pub shares: BTreeMap<String, Share>,
    pub mirrors: Vec<MirrorSpec>,
    /// Warnings about values that are valid, but may not do what was meant.
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Peer {
    pub id: PeerId,
    pub address: Option<String>,
    pub keep_alive: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Share {
    pub path: PathBuf,
    pub read: Vec<String>,
    pub write: Vec<String>,
    pub privileged: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    #[default]
    Send,
    Receive,
    TwoWay,
}

impl Mode {
    pub fn arrow(self) -> &'static str {
        match self {
            Self::Send => "->",
            Self::Receive => "<-",
            Self::TwoWay => "<->",
        }
    }
}

/// Checks the name of a peer or a share, which must be usable in `PEER:SHARE`.
pub fn check_name(name: &str) -> Result<(), String> {
    let plain = |letter: char| letter.is_alphanumeric() || "-_.".contains(letter);
    match name.chars().all(plain) && !name.is_empty() && !name.starts_with(['-', '.']) {
        true => Ok(()),
        false => Err(format!(
            "`{}` cannot be a name: use letters, digits, `-`, `_` and `.`",
            name.escape_debug()
        )),
    }
}

impl Config {
    /// The text of a configuration file, which is empty if there is none.
    pub fn read(path: &Path) -> Result<String> {
        let bytes = match std::fs::read(path) {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                Vec::new()
            }
            read => read.map_err(|error| {
                Code::Usage.of(format_args!("cannot read {}", path.display()), &error)
            })?,
        };
        let text = text::decode(&bytes)
            .map_err(|why| Code::Usage.because(format_args!("{}: {why}", path.display())))?;
        String::from_utf8(text).map_err(|error| {
            let valid =
                String::from_utf8_lossy(&error.as_bytes()[..error.utf8_error().valid_up_to()]);
            Checker::new(path, &valid)
                .error(valid.len()..valid.len(), "this is not UTF-8; save the file as UTF-8")
        })
    }

    pub fn load(path: &Path) -> Result<Self> {
        Self::parse(path, &Self::read(path)?)
    }

    /// As [`Self::load`], and logs the warnings.
    pub fn load_and_warn(path: &Path) -> Result<Self> {
        Self::load(path).inspect(|config| config.warnings.iter().for_each(warn_of_input))
    }

    /// As [`Self::load_and_warn`], but a missing file is an error: the daemon has nothing to do
    /// without one.
    pub fn load_existing(path: &Path) -> Result<Self> {
        if !path.exists() {
            let hint = "`edsync peer add` and `edsync share add` create it";
            return Err(Code::Usage
                .because(format_args!("there is no configuration at {}; {hint}", path.display())));
        }
        Self::load_and_warn(path)
    }

    pub fn parse(path: &Path, text: &str) -> Result<Self> {
        Checker::new(path, text).config()
    }

    pub fn name_of(&self, id: PeerId) -> Option<&str> {
        self.peers.iter().find(|(_, peer)| peer.id == id).map(|(name, _)| name.as_str())
    }

    /// How to reach a configured peer. `None` if there is none of this name.
    pub fn host(&self, name: &str) -> Option<Result<Host, String>> {
        let peer = self.peers.get(name)?;
        let timing = Timing { keep_alive: peer.keep_alive, timeout: None };
        let host = peer.address.clone().map(|address| Host::Peer {
            name: name.into(),
            address,
            id: peer.id,
            timing,
        });
        Some(host.ok_or_else(|| {
            format!(
                "the peer {name} has no address; give it one: edsync peer add {name} {} HOST",
                peer.id
            )
        }))
    }
}
