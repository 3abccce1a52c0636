//! What a client is allowed to read and write.

use std::collections::BTreeMap;
use std::path::PathBuf;

use crate::config::Config;
use crate::protocol::{Code, Result};
use crate::sync::Base;
use crate::tree::escape;

/// What a peer may do with a share.
#[derive(Clone, Debug, PartialEq)]
pub struct Grant {
    folder: PathBuf,
    read: bool,
    write: bool,
    privileged: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Access {
    /// Everything that this process may do. For a client that logged in by ssh, or that is this
    /// process itself.
    Account,
    Shares(BTreeMap<String, Grant>),
}

impl Access {
    pub fn of_peer(config: &Config, peer: &str) -> Self {
        let grants = config.shares.iter().map(|(name, share)| {
            let [read, write] =
                [&share.read, &share.write].map(|peers| peers.iter().any(|name| name == peer));
            (
                name.clone(),
                Grant { folder: share.path.clone(), read, write, privileged: share.privileged },
            )
        });
        Self::Shares(grants.filter(|(_, grant)| grant.read || grant.write).collect())
    }

    /// Whether all that `earlier` allowed is still allowed in the same way.
    pub fn includes(&self, earlier: &Self) -> bool {
        let (Self::Shares(now), Self::Shares(earlier)) = (self, earlier) else {
            return self == earlier;
        };
        earlier.iter().all(|(name, old)| {
            now.get(name).is_some_and(|new| {
                new.read >= old.read
                    && new.write >= old.write
                    && (&new.folder, new.privileged) == (&old.folder, old.privileged)
            })
        })
    }

    /// Splits `path` into its base and the path within that base. Fails if the peer lacks the
    /// `read` or `write` right that is asked for.
    pub(super) fn resolve<'p>(
        &self,
        peer: &str,
        path: &'p [u8],
        read: bool,
        write: bool,
    ) -> Result<(Base, &'p [u8])> {
        let Self::Shares(grants) = self else { return Ok((Base::Account, path)) };
        let (name, rest) =
            path.split_at(path.iter().position(|&byte| byte == b'/').unwrap_or(path.len()));
        let name = escape(name);
        match grants.get(&name) {
            Some(grant) if (grant.read || !read) && (grant.write || !write) => {
                let base = Base::Share {
                    name,
                    folder: grant.folder.clone(),
                    privileged: grant.privileged,
                };
                Ok((base, rest.strip_prefix(b"/").unwrap_or(rest)))
            }
            grant => {
                let right =
                    if read && grant.is_none_or(|grant| !grant.read) { "read" } else { "write" };
                let allows = |grant: &Grant| if right == "read" { grant.read } else { grant.write };
                let others = grants.iter().filter(|(_, grant)| allows(grant));
                let others = Vec::from_iter(others.map(|(name, _)| name.as_str())).join(", ");
                let others = if others.is_empty() { "none" } else { &others };
                Err(Code::Refused.because(format_args!(
                    "the peer has no share `{name}` that {peer} may {right} (those that it may: \
                     {others}); to allow it, run this there and reload edsyncd: \
                     edsync share add {name} PATH --{right} {peer}"
                )))
            }
        }
    }
}
