//! The ids under which the index remembers a transfer.
//!
//! They are stored, so the bytes that they are made from must never change.

use std::os::unix::ffi::OsStrExt;

use crate::config::{Host, Remote};
use crate::protocol::Options;
use crate::store::{MirrorId, resolved_argument};
use crate::sync::two_way::Route;

pub fn mirror_id(local: &[impl AsRef<[u8]>], remote: &Remote, options: &Options) -> MirrorId {
    let local = Vec::from_iter(local.iter().map(AsRef::as_ref).map(|path| {
        (resolved_argument(path).into_os_string(), path.ends_with(b"/") && !options.two_way)
    }));
    let path = remote.path.clone();
    let remote: (String, Vec<u8>) = match &remote.host {
        Host::Local => (String::new(), resolved_argument(&path).as_os_str().as_bytes().into()),
        // A peer may be renamed, and keeps its key.
        Host::Peer { id, .. } => (id.to_string(), path),
        Host::Ssh(ssh, _) => (format!("{:?} {:?} {}", ssh.command, ssh.user, ssh.host), path),
    };
    MirrorId::of(&(local, remote, options.listing_shape()))
}

pub fn route(local: &[u8], remote: &Remote, options: &Options) -> Route {
    let peer = match &remote.host {
        Host::Local => String::new(),
        Host::Peer { id, .. } => id.to_string(),
        Host::Ssh(ssh, _) => ssh.host.clone(),
    };
    Route { id: mirror_id(&[local], remote, options), peer }
}
