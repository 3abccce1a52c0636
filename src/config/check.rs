//! Validates the parsed file, and turns it into a [`Config`].

use std::cell::RefCell;
use std::fmt::Display;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use toml::Spanned;

use super::units::{self, Quantity};
use super::{Config, Peer, Share, address, check_name, file, keys, tilde};
use crate::net::quic::DEFAULT_KEEP_ALIVE;
use crate::protocol::{Code, Failure, Result};

pub struct Checker<'a> {
    path: &'a Path,
    text: &'a str,
    warnings: RefCell<Vec<String>>,
}

impl<'a> Checker<'a> {
    pub fn new(path: &'a Path, text: &'a str) -> Self {
        Self { path, text, warnings: RefCell::default() }
    }

    pub fn config(&self) -> Result<Config> {
        let file: file::File = toml::from_str(self.text).map_err(|error| {
            let span = error.span().unwrap_or_default();
            let advice = keys::advice(self.text, span.clone()).map(|advice| format!("; {advice}"));
            self.error(
                span,
                format_args!("{}{}", error.message().trim(), advice.unwrap_or_default()),
            )
        })?;
        let mut config = Config {
            listen: self.quantity(&file.listen, address::listen)?,
            metrics: self.quantity(&file.metrics, address::metrics)?,
            state_cap: self.quantity(&file.state_cap, units::size)?,
            ..Config::default()
        };
        for (name, peer) in &file.peer {
            let peer = self.peer(peer, &config)?;
            config
                .peers
                .insert(self.check(name, |name| check_name(name).map(|()| name.clone()))?, peer);
        }
        for (name, share) in &file.share {
            let share = self.share(share, &config)?;
            config
                .shares
                .insert(self.check(name, |name| check_name(name).map(|()| name.clone()))?, share);
        }
        for mirror in &file.mirror {
            config.mirrors.push(self.mirror(mirror, &config)?);
        }
        Ok(Config { warnings: self.warnings.take(), ..config })
    }

    /// Prefixes `cause` with the file, the line and the key.
    fn located(&self, span: Range<usize>, cause: impl Display) -> String {
        let before = &self.text.as_bytes()[..span.start.min(self.text.len())];
        let line = 1 + before.iter().filter(|&&byte| byte == b'\n').count();
        let key = keys::key_at(self.text, span.start).map(|key| format!("`{key}`: "));
        format!("{}, line {line}: {}{cause}", self.path.display(), key.unwrap_or_default())
    }

    pub fn error(&self, span: Range<usize>, cause: impl Display) -> Failure {
        Code::Usage.because(self.located(span, cause))
    }

    pub(super) fn warn<T>(&self, value: &Spanned<T>, warnings: impl IntoIterator<Item = String>) {
        let located = warnings.into_iter().map(|warning| self.located(value.span(), warning));
        self.warnings.borrow_mut().extend(located);
    }

    pub(super) fn check<T, U>(
        &self,
        value: &Spanned<T>,
        check: impl FnOnce(&T) -> Result<U, String>,
    ) -> Result<U> {
        check(value.get_ref()).map_err(|cause| self.error(value.span(), cause))
    }

    fn quantity<T>(
        &self,
        value: &Option<Spanned<Quantity>>,
        parse: fn(&str) -> Result<T, String>,
    ) -> Result<Option<T>> {
        value
            .as_ref()
            .map(|value| self.check(value, |quantity| parse(&quantity.text())))
            .transpose()
    }

    pub(super) fn time(&self, value: &Option<Spanned<Quantity>>) -> Result<Option<Duration>> {
        value.iter().for_each(|time| self.warn(time, units::time_warning(&time.get_ref().text())));
        self.quantity(value, units::time)
    }

    pub(super) fn rate(&self, value: &Option<Spanned<Quantity>>) -> Result<Option<u64>> {
        value.iter().for_each(|rate| self.warn(rate, units::rate_warning(&rate.get_ref().text())));
        self.quantity(value, units::rate)
    }

    /// Expands `~`, and resolves a relative path from the configuration file's folder.
    pub(super) fn path(&self, path: &Spanned<String>) -> Result<PathBuf> {
        self.check(path, |path| {
            if path.is_empty() {
                return Err("the path is empty; give one such as \"/srv/data\"".into());
            }
            std::path::absolute(self.path.with_file_name(tilde::expand(path.into())?))
                .map_err(|error| error.to_string())
        })
    }

    fn peer(&self, peer: &file::Peer, config: &Config) -> Result<Peer> {
        let id = self.check(&peer.id, |id| {
            let id = id.parse()?;
            config
                .name_of(id)
                .map_or(Ok(id), |other| Err(format!("the peer {other} has the same id")))
        })?;
        let address = peer.address.as_ref().map(|text| {
            self.warn(text, address::reachable_peer(text.get_ref()).err());
            self.check(text, |text| address::peer(text))
        });
        let keep_alive = self.time(&peer.keep_alive)?.unwrap_or(DEFAULT_KEEP_ALIVE);
        Ok(Peer {
            id,
            address: address.transpose()?,
            keep_alive: Some(keep_alive).filter(|every| !every.is_zero()),
        })
    }

    fn share(&self, share: &file::Share, config: &Config) -> Result<Share> {
        let known = |name: &String| {
            config.peers.contains_key(name).then(|| name.clone()).ok_or_else(|| no_peer(name))
        };
        let peers = |names: &[Spanned<String>]| {
            names.iter().map(|name| self.check(name, known)).collect::<Result<_>>()
        };
        Ok(Share {
            path: self.path(&share.path)?,
            read: peers(&share.read)?,
            write: peers(&share.write)?,
            privileged: share.privileged,
        })
    }
}

pub fn no_peer(name: &str) -> String {
    if check_name(name).is_err() {
        return format!("`{name}` is no peer's name; edsyncd reaches peers, and no hosts by ssh");
    }
    format!("there is no peer named `{name}`; add it first: edsync peer add {name} ID")
}
