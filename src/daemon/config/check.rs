//! From the file as it is written to a [`Config`] that cannot be wrong.

use std::fmt::Display;
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use toml::Spanned;

use super::units::{self, Quantity};
use super::{Config, Mode, Peer, Share, check_name, file, text};
use crate::daemon::dial::{Host, Remote};
use crate::daemon::mirror::{Plan, Watching};
use crate::net::quic::{DEFAULT_KEEP_ALIVE, MAX_MIRRORS};
use crate::protocol::{Code, Failure, Options, Result};

pub struct Checker<'a> {
    pub path: &'a Path,
    pub text: &'a str,
}

impl Checker<'_> {
    pub fn config(&self) -> Result<Config> {
        let file: file::File = toml::from_str(self.text).map_err(|error| {
            self.error(error.span().unwrap_or_default(), explained(error.message()))
        })?;
        let state_cap = self.quantity(&file.state_cap, units::size)?;
        let mut config =
            Config { listen: file.listen, metrics: file.metrics, state_cap, ..Config::default() };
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
        Ok(config)
    }

    pub fn error(&self, span: Range<usize>, cause: impl Display) -> Failure {
        let line = 1 + self.text.as_bytes()[..span.start.min(self.text.len())]
            .iter()
            .filter(|&&byte| byte == b'\n')
            .count();
        Code::Usage.because(format_args!(
            "{}, line {line}: {}",
            self.path.display(),
            cause.to_string().trim()
        ))
    }

    fn check<T, U>(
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
        value.as_ref().map(|value| self.check(value, |quantity| quantity.read(parse))).transpose()
    }

    /// `~/` is the home folder, and a relative path starts where the file is.
    fn path(&self, path: &Spanned<String>) -> Result<PathBuf> {
        self.check(path, |path| match path.strip_prefix("~/").zip(std::env::home_dir()) {
            Some((rest, home)) => Ok(home.join(rest)),
            None if path.is_empty() => Err("the path is empty".into()),
            None => std::path::absolute(self.path.with_file_name(path))
                .map_err(|error| error.to_string()),
        })
    }

    fn peer(&self, peer: &file::Peer, config: &Config) -> Result<Peer> {
        let id = self.check(&peer.id, |id| {
            let id = id.parse()?;
            config
                .name_of(id)
                .map_or(Ok(id), |other| Err(format!("the peer {other} has the same id")))
        })?;
        let address = peer
            .address
            .as_ref()
            .map(|address| self.check(address, |text| check_address(text).map(|()| text.clone())));
        let keep_alive =
            self.quantity(&peer.keep_alive, units::time)?.unwrap_or(DEFAULT_KEEP_ALIVE);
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

    fn mirror(&self, mirror: &file::Mirror, config: &Config) -> Result<Plan> {
        let (mode, folder) = (mirror.mode, self.path(&mirror.path)?);
        self.check(&mirror.to, |to| match to.len() {
            0 => Err("`to` is empty".into()),
            2.. if mode != Mode::Send => {
                Err("only a mirror with mode = \"send\" can have several entries in `to`".into())
            }
            _ => Ok(()),
        })?;
        if let Some(poll) = mirror.poll.as_ref().filter(|_| mode == Mode::Receive) {
            return Err(self.error(
                poll.span(),
                "in mode \"receive\" the peer watches, so `poll` has no effect; set `rescan`",
            ));
        }
        let mut plan = Plan {
            local: folder.join("").into_os_string().into_vec(),
            remotes: Vec::new(),
            mode,
            options: self.options(mirror)?,
            watching: Watching::new(
                self.quantity(&mirror.rescan, units::time)?,
                self.quantity(&mirror.poll, units::time)?,
            ),
            cautious: true,
        };
        for to in mirror.to.get_ref() {
            let remote = self.check(to, |to| {
                let remote = match to.split_once(':') {
                    _ if to.starts_with('/') => {
                        Remote { host: Host::Local, path: to.clone().into() }
                    }
                    Some((name, path)) => Remote {
                        host: config.host(name).ok_or_else(|| no_peer(name))??,
                        path: path.into(),
                    },
                    None => {
                        return Err(format!("`{to}` is neither PEER:SHARE nor an absolute path"));
                    }
                };
                remote.check_apart(&plan.local)?;
                let absolute = mirror.backup_dir.as_ref().is_some_and(|dir| dir.starts_with('/'));
                if absolute && remote.host != Host::Local && mode != Mode::Receive {
                    return Err(format!("{to} takes only a relative `backup_dir`, in its share"));
                }
                let all = || config.mirrors.iter().chain([&plan]);
                if all().any(|other| other.local == plan.local && other.remotes.contains(&remote)) {
                    return Err(format!("this folder is mirrored with {to} already"));
                }
                match all()
                    .flat_map(|plan| &plan.remotes)
                    .filter(|other| other.host == remote.host)
                    .count() as u32
                {
                    MAX_MIRRORS.. if remote.host != Host::Local => {
                        Err(format!("a peer can take {MAX_MIRRORS} mirrors at most"))
                    }
                    _ => Ok(remote),
                }
            })?;
            plan.remotes.push(remote);
        }
        Ok(plan)
    }

    fn options(&self, mirror: &file::Mirror) -> Result<Options> {
        let two_way = mirror.mode == Mode::TwoWay;
        let hard_links = mirror.hard_links.as_ref().map(|wanted| {
            self.check(wanted, |&wanted| {
                if wanted && two_way {
                    Err("a two-way mirror cannot keep hard links".into())
                } else {
                    Ok(wanted)
                }
            })
        });
        let mut options = Options {
            remember: true,
            two_way,
            delete: mirror.delete.unwrap_or(two_way),
            max_delete: mirror.max_delete,
            allow_empty: mirror.allow_empty,
            backup_dir: mirror.backup_dir.clone().map(|folder| folder.into_bytes().into()),
            bwlimit: self.quantity(&mirror.bwlimit, units::rate)?.filter(|&rate| rate > 0),
            owner: mirror.archive && !two_way,
            group: mirror.archive && !two_way,
            specials: mirror.archive,
            hard_links: hard_links.transpose()?.unwrap_or(false),
            xattrs: mirror.xattrs,
            acls: mirror.acls,
            sparse: mirror.sparse,
            one_file_system: mirror.one_file_system,
            ..Options::default()
        };
        mirror.include.iter().for_each(|pattern| options.rules.push(true, pattern.as_bytes()));
        mirror.exclude.iter().for_each(|pattern| options.rules.push(false, pattern.as_bytes()));
        if let Some(file) = &mirror.exclude_from {
            let path = self.path(file)?;
            let read = || {
                text::decode(&std::fs::read(&path).map_err(|error| error.to_string())?)
                    .map_err(String::from)
            };
            options.rules.push_lines(
                false,
                &self
                    .check(file, |_| read().map_err(|why| format!("{}: {why}", path.display())))?,
            );
            self.check(file, |_| options.rules.compile())?;
        }
        Ok(options)
    }
}

/// What the parser says, with the likely slip.
fn explained(message: &str) -> String {
    let at_top = ["listen", "metrics", "state_cap"].map(|key| format!("unknown field `{key}`"));
    let hint = match message.trim() {
        "invalid type: map, expected a sequence" => "; write [[mirror]] with double brackets",
        other if other.ends_with("expected a sequence") => "; write a list, in [brackets]",
        other if at_top.iter().any(|key| other.starts_with(key)) => {
            "; this key belongs at the top of the file, before any [section]"
        }
        _ => "",
    };
    format!("{}{hint}", message.trim())
}

pub fn no_peer(name: &str) -> String {
    if check_name(name).is_err() {
        return format!("`{name}` is no peer's name; edsyncd reaches peers, and no hosts by ssh");
    }
    format!("there is no peer named `{name}`; add it first: edsync peer add {name} ID")
}

fn check_address(address: &str) -> Result<(), String> {
    let port = address
        .rsplit_once(':')
        .filter(|(host, _)| !host.contains(':') || host.ends_with(']'))
        .map(|split| split.1);
    match address.is_empty()
        || address.contains([' ', '/'])
        || port.is_some_and(|port| port.parse::<u16>().is_err())
    {
        true => Err(format!("`{address}` is not an address such as host, host:7873 or [::1]:7873")),
        false => Ok(()),
    }
}
