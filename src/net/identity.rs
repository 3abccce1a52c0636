//! Ed25519 keys: our own, and the public ones that name peers.

use std::fmt;
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;
use std::str::FromStr;

use ring::signature::{Ed25519KeyPair, KeyPair};

use crate::protocol::{Code, Result};

const ID_PREFIX: &str = "ed25519-";
const KEY_PREFIX: &str = "edsync-private-key-1 ";

/// A public key, written as `edsync id` prints it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PeerId(pub [u8; 32]);

impl fmt::Display for PeerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{ID_PREFIX}{}", hex::encode(self.0))
    }
}

impl FromStr for PeerId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        parse_hex(text, ID_PREFIX).map(Self).ok_or_else(|| {
            format!(
                "an id is `{ID_PREFIX}` and 64 hex digits, as `edsync id` prints it on that peer"
            )
        })
    }
}

fn parse_hex(text: &str, prefix: &str) -> Option<[u8; 32]> {
    let mut bytes = [0; 32];
    hex::decode_to_slice(text.trim().strip_prefix(prefix)?, &mut bytes).ok().map(|()| bytes)
}

/// A private key.
#[derive(Clone)]
pub struct Identity(pub(super) [u8; 32]);

impl Identity {
    pub fn generate() -> Self {
        Self(super::random())
    }

    pub fn load_or_create(path: &Path) -> Result<Self> {
        let failed = |error| Code::FileIo.of(format_args!("the key {}", path.display()), &error);
        if !path.try_exists().map_err(failed)? {
            Self::generate().store(path).map_err(failed)?;
        }
        if path.metadata().map_err(failed)?.mode() & 0o077 != 0 {
            let path = path.display();
            return Err(Code::Usage
                .because(format_args!("others can read the key {path}; run: chmod 600 {path}")));
        }
        let text = String::from_utf8_lossy(&std::fs::read(path).map_err(failed)?).into_owned();
        parse_hex(&text, KEY_PREFIX).map(Self).ok_or_else(|| {
            Code::Usage.because(format_args!(
                "the key {} is damaged; restore it, or remove it to get a new identity",
                path.display()
            ))
        })
    }

    /// Never replaces a key, also when two programs start at once.
    fn store(&self, path: &Path) -> io::Result<()> {
        let folder = path.parent().unwrap_or(Path::new("."));
        std::fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        writeln!(file, "{KEY_PREFIX}{}", hex::encode(self.0))?;
        // When root makes the service's key, the service must be able to read it.
        let owner = folder.metadata()?;
        let _ = std::os::unix::fs::fchown(&file, Some(owner.uid()), Some(owner.gid()));
        file.as_file().sync_all()?;
        match file.persist_noclobber(path) {
            Err(failed) if failed.error.kind() != io::ErrorKind::AlreadyExists => Err(failed.error),
            _ => std::fs::File::open(folder)?.sync_all(),
        }
    }

    pub fn id(&self) -> PeerId {
        let pair = Ed25519KeyPair::from_seed_unchecked(&self.0).expect("any 32 bytes are a key");
        PeerId(std::array::from_fn(|at| pair.public_key().as_ref()[at]))
    }
}
