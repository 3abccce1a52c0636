//! `peer`, `share` and `pair`: edits to `config.toml` that keep its comments.

use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::Path;

use toml_edit::{Array, DocumentMut, Item, Table, value};

use super::args::{Pair, PeerCommand, ShareCommand};
use super::output::say;
use super::{App, location};
use crate::daemon::Dirs;
use crate::daemon::config::{Config, check_name};
use crate::net::ssh::Via;
use crate::net::{PeerId, quic};
use crate::protocol::{Code, Failure, Result};

fn usage(why: impl std::fmt::Display) -> Failure {
    Code::Usage.because(why)
}

/// Writes the changed configuration only if it is valid.
fn edit(dirs: &Dirs, change: impl FnOnce(&mut DocumentMut, &Config) -> Result<()>) -> Result<()> {
    let path = dirs.config.canonicalize().unwrap_or_else(|_| dirs.config.clone());
    let text = Config::read(&path)?;
    let config = Config::parse(&path, &text)?;
    let mut document: DocumentMut = text.parse().map_err(usage)?;
    change(&mut document, &config)?;
    let text = document.to_string();
    Config::parse(&path, &text).map_err(|failure| {
        usage(format_args!("nothing was changed, since this would be wrong: {failure}"))
    })?;
    replace(&path, &text).map_err(|error| {
        Code::FileIo.of(format_args!("cannot write {}", path.display()), &error)
    })?;
    if dirs.sockets.join("edsyncd.sock").exists() {
        tracing::warn!(
            "edsyncd is running, and takes this up when it is reloaded (systemctl reload, or SIGHUP)"
        );
    }
    Ok(())
}

fn replace(path: &Path, text: &str) -> std::io::Result<()> {
    let folder = path.parent().unwrap_or(Path::new("."));
    // The service's user must be able to read the system's folder, which holds no key.
    let mode = if folder.starts_with("/etc") { 0o755 } else { 0o700 };
    std::fs::DirBuilder::new().recursive(true).mode(mode).create(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    let earlier = path.metadata().ok();
    let _ = earlier
        .as_ref()
        .map(|earlier| std::os::unix::fs::fchown(&file, Some(earlier.uid()), Some(earlier.gid())));
    file.as_file().set_permissions(
        earlier.map_or(PermissionsExt::from_mode(0o644), |earlier| earlier.permissions()),
    )?;
    file.write_all(text.as_bytes())?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    std::fs::File::open(folder)?.sync_all()
}

/// `[kind.name]`, made if need be.
fn section<'a>(document: &'a mut DocumentMut, kind: &str, name: &str) -> &'a mut Item {
    let mut all = Table::new();
    all.set_implicit(true);
    let all = document.entry(kind).or_insert(all.into());
    if all.get(name).is_none() {
        all[name] = Table::new().into();
    }
    &mut all[name]
}

fn remove(document: &mut DocumentMut, kind: &str, name: &str) -> Result<()> {
    let removed =
        document.get_mut(kind).and_then(Item::as_table_like_mut).and_then(|all| all.remove(name));
    removed.map(drop).ok_or_else(|| usage(format_args!("there is no {kind} named `{name}`")))
}

fn add_peer(dirs: &Dirs, name: &str, id: PeerId, address: Option<&str>) -> Result<()> {
    check_name(name).map_err(usage)?;
    edit(dirs, |document, config| {
        if config.peers.get(name).is_some_and(|peer| peer.id != id) {
            return Err(usage(format_args!(
                "the peer {name} has another id; to replace it, first run: edsync peer remove {name}"
            )));
        }
        let peer = section(document, "peer", name);
        peer["id"] = value(id.to_string());
        address.into_iter().for_each(|address| peer["address"] = value(address));
        Ok(())
    })
}

pub fn peer(dirs: &Dirs, command: PeerCommand) -> Result<()> {
    match command {
        PeerCommand::Add { name, id, address } => add_peer(dirs, &name, id, address.as_deref()),
        PeerCommand::List => {
            for (name, peer) in Config::load(&dirs.config)?.peers {
                say(format!("{name}  {}  {}", peer.id, peer.address.unwrap_or_default()).trim_end());
            }
            Ok(())
        }
        PeerCommand::Remove { name } => edit(dirs, |document, config| {
            for (share, right) in
                config.shares.keys().flat_map(|share| [(share, "read"), (share, "write")])
            {
                let peers = section(document, "share", share)
                    .as_table_like_mut()
                    .and_then(|share| share.get_mut(right)?.as_array_mut());
                peers
                    .into_iter()
                    .for_each(|peers| peers.retain(|peer| peer.as_str() != Some(&name)));
            }
            remove(document, "peer", &name)
        }),
    }
}

pub fn share(dirs: &Dirs, command: ShareCommand) -> Result<()> {
    match command {
        ShareCommand::Add { name, path, read, write, privileged } => {
            edit(dirs, |document, config| {
                check_name(&name).map_err(usage)?;
                let folder = path.canonicalize().ok().filter(|folder| folder.is_dir());
                let folder = folder.ok_or_else(|| {
                    Code::NoSource.because(format_args!(
                        "{} is not a folder; create it first",
                        path.display()
                    ))
                })?;
                let earlier = config.shares.get(&name);
                if earlier.is_some_and(|earlier| {
                    earlier.path.canonicalize().ok().as_ref() != Some(&folder)
                }) {
                    return Err(usage(format_args!(
                        "the share {name} is another folder; to move it, first run: edsync share remove {name}"
                    )));
                }
                let share = section(document, "share", &name);
                share["path"] =
                    value(folder.to_str().ok_or_else(|| usage("a share's path must be UTF-8"))?);
                let had = earlier
                    .map(|earlier| [earlier.read.clone(), earlier.write.clone()])
                    .unwrap_or_default();
                for ((right, more), mut peers) in
                    [("read", read), ("write", write)].into_iter().zip(had)
                {
                    if let Some(unknown) =
                        more.iter().find(|peer| !config.peers.contains_key(*peer))
                    {
                        return Err(usage(format_args!(
                            "there is no peer named `{unknown}`; add it first: edsync peer add {unknown} ID"
                        )));
                    }
                    peers.extend(Vec::from_iter(
                        more.into_iter().filter(|peer| !peers.contains(peer)),
                    ));
                    if !peers.is_empty() {
                        share[right] = value(Array::from_iter(peers));
                    }
                }
                if privileged {
                    share["privileged"] = value(true);
                }
                Ok(())
            })
        }
        ShareCommand::List => {
            for (name, share) in Config::load(&dirs.config)?.shares {
                let peers = |peers: &[String]| {
                    if peers.is_empty() { "nobody".into() } else { peers.join(",") }
                };
                say(format_args!(
                    "{name}  {}  read: {}  write: {}",
                    share.path.display(),
                    peers(&share.read),
                    peers(&share.write)
                ));
            }
            Ok(())
        }
        ShareCommand::Remove { name } => edit(dirs, |document, _| remove(document, "share", &name)),
    }
}

pub fn pair(app: &App, args: &Pair) -> Result<()> {
    let ssh = location::ssh(&args.host, &args.rsh, &args.remote_edsync, Via::Quic)?;
    let host_name =
        || nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned();
    let (name, own_name) = (
        args.name.clone().unwrap_or(ssh.host.clone()),
        args.own_name.clone().unwrap_or_else(host_name),
    );
    check_name(&name).map_err(|why| usage(format_args!("{why}; choose one with --name")))?;
    check_name(&own_name).map_err(|why| usage(format_args!("{why}; choose one with --as")))?;
    let own_id = app.dirs.identity()?.id().to_string();
    let system = if args.remote_system { " --system" } else { "" };
    let arguments = Vec::from_iter(
        ["accept-pair", &own_name, &own_id].into_iter().chain(system.split_whitespace()),
    );
    let asked = app.runtime.block_on(app.stop.run_until_cancelled(async {
        let output = ssh
            .spawn(&arguments)?
            .wait_with_output()
            .await
            .map_err(|error| Code::Network.of("ssh failed", &error))?;
        Ok::<_, Failure>((output, ssh.host_name().await))
    }));
    let (output, host) = asked.ok_or_else(|| Code::Signal.because("interrupted"))??;
    let answer = String::from_utf8_lossy(&output.stdout);
    let parse = |line: &str| {
        line.split_once(' ')
            .and_then(|(id, port)| Some((id.parse().ok()?, port.parse::<u16>().ok()?)))
    };
    let (id, port) = answer.lines().find_map(parse).ok_or_else(|| match output.status.code() {
        Some(1 | 11) => {
            usage(format_args!("{} did not take this machine as its peer {own_name}", ssh.host))
        }
        status => ssh.explain(status),
    })?;
    let host = host.unwrap_or(ssh.host.clone());
    add_peer(
        &app.dirs,
        &name,
        id,
        Some(&if host.contains(':') {
            format!("[{host}]:{port}")
        } else {
            format!("{host}:{port}")
        }),
    )?;
    say(format_args!(
        "Paired: {name} is a peer here, and this machine is {own_name} there.\n\
         There, offer a folder and start edsyncd:  edsync{system} share add data PATH --write {own_name}\n\
         Then, here:                               edsync push FOLDER/ {name}:data\n\
         {name}:PATH now means a share. For ssh, write USER@{name}:PATH."
    ));
    Ok(())
}

/// The far end of `pair`: prints this identity and the daemon's port.
pub fn accept_pair(dirs: &Dirs, name: &str, id: PeerId) -> Result<()> {
    let own = dirs.identity()?.id();
    let config = Config::load(&dirs.config)?;
    if config.name_of(id).is_none() {
        add_peer(dirs, name, id, None)?;
    }
    say(format_args!("{own} {}", config.listen.map_or(quic::DEFAULT_PORT, |listen| listen.port())));
    Ok(())
}
