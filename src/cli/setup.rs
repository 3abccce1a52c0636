//! `peer` and `share`: edits to `config.toml` that keep its comments.

use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::Path;

use toml_edit::{Array, DocumentMut, value};

use super::args::{PeerCommand, ShareCommand};
use super::output::say;
use super::sections::{remove, section};
use crate::config::Dirs;
use crate::config::Host;
use crate::config::{Config, check_name, no_peer};
use crate::net::PeerId;
use crate::protocol::{Code, Failure, Result};

pub fn usage(why: impl std::fmt::Display) -> Failure {
    Code::Usage.because(why)
}

/// Writes the changed configuration only if it is valid.
fn edit(dirs: &Dirs, change: impl FnOnce(&mut DocumentMut, &Config) -> Result<()>) -> Result<()> {
    let path = dirs.config.canonicalize().unwrap_or_else(|_| dirs.config.clone());
    dirs.check_lasting(path.parent().unwrap_or(&path), "the configuration")?;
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
            "the running edsyncd goes on as before until it is reloaded: \
             `systemctl reload edsyncd`, or `pkill -HUP edsyncd`"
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

pub fn add_peer(dirs: &Dirs, name: &str, id: PeerId, address: Option<&str>) -> Result<()> {
    check_name(name).map_err(usage)?;
    edit(dirs, |document, config| {
        if config.peers.get(name).is_some_and(|peer| peer.id != id) {
            return Err(usage(format_args!(
                "the peer {name} has another id; to replace it, first run: \
                 edsync peer remove {name}"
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
                let address = peer.address.unwrap_or_default();
                say(format!("{name}  {}  {address}", peer.id).trim_end());
            }
            Ok(())
        }
        PeerCommand::Remove { name } => edit(dirs, |document, config| {
            let mut remotes = config.mirrors.iter().flat_map(|spec| &spec.remotes);
            let is_to = |host: &Host| matches!(host, Host::Peer { name: to, .. } if *to == name);
            if let Some(remote) = remotes.find(|remote| is_to(&remote.host)) {
                let path = dirs.config.display();
                return Err(usage(format_args!(
                    "first remove the mirror with {remote} from {path}"
                )));
            }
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

/// `more` holds the peers to add as readers, then those to add as writers.
fn add_share(
    dirs: &Dirs,
    name: &str,
    path: &Path,
    more: [Vec<String>; 2],
    privileged: bool,
) -> Result<()> {
    check_name(name).map_err(usage)?;
    let folder = path.canonicalize().ok().filter(|folder| folder.is_dir()).ok_or_else(|| {
        Code::NoSource.because(format_args!("{} is not a folder; create it first", path.display()))
    })?;
    edit(dirs, |document, config| {
        let earlier = config.shares.get(name);
        if earlier.is_some_and(|share| share.path.canonicalize().ok().as_ref() != Some(&folder)) {
            return Err(usage(format_args!(
                "the share {name} is another folder; to move it, first run: \
                 edsync share remove {name}"
            )));
        }
        if let Some(unknown) = more.iter().flatten().find(|&peer| !config.peers.contains_key(peer))
        {
            return Err(usage(no_peer(unknown)));
        }
        let share = section(document, "share", name);
        share["path"] =
            value(folder.to_str().ok_or_else(|| usage("a share's path must be UTF-8"))?);
        let had =
            earlier.map(|share| [share.read.clone(), share.write.clone()]).unwrap_or_default();
        for ((right, more), mut peers) in ["read", "write"].into_iter().zip(more).zip(had) {
            peers.extend(Vec::from_iter(more.into_iter().filter(|peer| !peers.contains(peer))));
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

pub fn share(dirs: &Dirs, command: ShareCommand) -> Result<()> {
    match command {
        ShareCommand::Add { name, path, read, write, privileged } => {
            add_share(dirs, &name, &path, [read, write], privileged)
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
