//! Validates a `[[mirror]]` entry, and turns it into a [`MirrorSpec`].

use std::os::unix::ffi::OsStringExt;

use super::check::{Checker, no_peer};
use super::{Config, Host, MirrorSpec, Mode, Remote, Watching, file, lint, text, tilde, units};
use crate::net::quic::MAX_MIRRORS;
use crate::protocol::{Options, Result, TaggedOptions};
use crate::tree::filter::{self, FilterRules};

impl Checker<'_> {
    pub(super) fn mirror(&self, mirror: &file::Mirror, config: &Config) -> Result<MirrorSpec> {
        let (mode, folder) = (mirror.mode, self.path(&mirror.path)?);
        self.check(&mirror.to, |to| match to.len() {
            0 => Err("`to` is empty; write a list such as [\"office:data\"]".into()),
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
        let mut spec = MirrorSpec {
            local: folder.join("").into_os_string().into_vec(),
            remotes: Vec::new(),
            mode,
            options: self.options(mirror)?,
            watching: Watching::new(self.time(&mirror.rescan)?, self.time(&mirror.poll)?),
            cautious: true,
        };
        for to in mirror.to.get_ref() {
            let remote = self.check(to, |to| {
                let remote = match to.split_once(':') {
                    _ if to.starts_with('/') => {
                        Remote { host: Host::Local, path: to.clone().into() }
                    }
                    _ if tilde::is_in_home(to) => {
                        let path = tilde::expand(to.into())?.into_os_string().into_vec();
                        Remote { host: Host::Local, path }
                    }
                    Some((name, path)) => Remote {
                        host: config.host(name).ok_or_else(|| no_peer(name))??,
                        path: path.into(),
                    },
                    None => {
                        return Err(format!(
                            "`{to}` is neither PEER:SHARE nor an absolute path, such as \
                             office:data or /mnt/copy"
                        ));
                    }
                };
                remote.check_mirror(&spec.local, mode, &spec.options, "`delete`")?;
                let absolute = mirror
                    .backup_dir
                    .as_ref()
                    .is_some_and(|dir| dir.starts_with('/') || tilde::is_in_home(dir));
                if absolute && remote.host != Host::Local && mode != Mode::Receive {
                    return Err(format!(
                        "{to} takes only a relative `backup_dir` in its share, such as \".backup\""
                    ));
                }
                let all = || config.mirrors.iter().chain([&spec]);
                if all().any(|other| other.local == spec.local && other.remotes.contains(&remote)) {
                    return Err(format!("this folder is mirrored with {to} already"));
                }
                match all()
                    .flat_map(|spec| &spec.remotes)
                    .filter(|other| other.host == remote.host)
                    .count() as u32
                {
                    MAX_MIRRORS.. if remote.host != Host::Local => {
                        Err(format!("a peer can take {MAX_MIRRORS} mirrors at most"))
                    }
                    _ => Ok(remote),
                }
            })?;
            spec.remotes.push(remote);
        }
        Ok(spec)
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
        let effort =
            mirror.effort.as_ref().map(|word| self.check(word, |word| units::effort(word)));
        Ok(Options {
            rules: self.rules(mirror)?,
            remember: true,
            two_way,
            delete: mirror.delete.unwrap_or(two_way),
            max_delete: mirror.max_delete,
            allow_empty: mirror.allow_empty,
            backup_dir: mirror.backup_dir.clone().map(|folder| folder.into_bytes().into()),
            bwlimit: self.rate(&mirror.bwlimit)?.filter(|&rate| rate > 0),
            owner: mirror.archive && !two_way,
            group: mirror.archive && !two_way,
            specials: mirror.archive,
            hard_links: hard_links.transpose()?.unwrap_or(false),
            xattrs: mirror.xattrs,
            acls: mirror.acls,
            sparse: mirror.sparse,
            one_file_system: mirror.one_file_system,
            tagged: TaggedOptions {
                from_config: true,
                effort: effort.transpose()?.unwrap_or_default(),
            },
            ..Options::default()
        })
    }

    fn rules(&self, mirror: &file::Mirror) -> Result<FilterRules> {
        let (mut rules, roots) = (FilterRules::default(), [self.path(&mirror.path)?]);
        for (include, patterns) in [(true, &mirror.include), (false, &mirror.exclude)] {
            for pattern in patterns {
                self.warn(pattern, lint::rule(pattern.get_ref().as_bytes(), &roots));
                rules.push(include, pattern.get_ref().as_bytes());
            }
        }
        if let Some(file) = &mirror.exclude_from {
            let path = self.path(file)?;
            let read = || {
                text::decode(&std::fs::read(&path).map_err(|error| error.to_string())?)
                    .map_err(String::from)
            };
            let text =
                self.check(file, |_| read().map_err(|why| format!("{}: {why}", path.display())))?;
            let warnings = filter::lines(&text).filter_map(|line| lint::rule(line, &roots));
            self.warn(file, lint::capped(warnings));
            rules.push_lines(false, &text);
            self.check(file, |_| rules.compile())?;
        }
        Ok(rules)
    }
}
