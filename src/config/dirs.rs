//! Where the key, the configuration, the index and the control sockets live.

use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Access, access};
use rustix::io::Errno;
use rustix::process::geteuid;

use crate::net::Identity;
use crate::protocol::{Code, Result};
use crate::store::Index;
use crate::sync::Context;

pub const SYSTEM_SOCKETS: &str = "/run/edsync";
/// The name of the socket folder inside the temporary fallback folder.
const SPARE_SOCKETS: &str = "run";
/// A placeholder for the home folder of an account without one. Nothing can be found or created
/// beneath `/dev/null`.
const NO_HOME: &str = "/dev/null/no-home-folder";

#[derive(Clone, Debug)]
pub struct Dirs {
    pub config: PathBuf,
    pub key: PathBuf,
    pub state: PathBuf,
    pub sockets: PathBuf,
    /// These are the user's default folders, not ones set explicitly, so temporary folders may
    /// replace them.
    is_default: bool,
}

fn env_path(name: &str) -> Option<PathBuf> {
    std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

impl Dirs {
    /// The system service's folders if `system`. Otherwise `EDSYNC_HOME` if it is set, or else the
    /// user's XDG folders.
    pub fn find(system: bool) -> Result<Self> {
        if let Some(home) = env_path("EDSYNC_HOME").filter(|_| !system) {
            return Ok(Self::in_home(&home));
        }
        if system {
            return Ok(Self::of_service(
                "/etc/edsync".into(),
                "/var/lib/edsync".into(),
                SYSTEM_SOCKETS.into(),
            ));
        }
        // After `su` or `setpriv`, HOME may still name another account's inaccessible folder.
        let is_accessible = |home: &PathBuf| {
            matches!(access(home.join("."), Access::EXEC_OK), Ok(()) | Err(Errno::NOENT))
        };
        let home = std::env::home_dir().filter(is_accessible).unwrap_or(NO_HOME.into());
        let xdg = |name, usual| {
            env_path(name).filter(|path| path.is_absolute()).unwrap_or_else(|| home.join(usual))
        };
        let config = xdg("XDG_CONFIG_HOME", ".config").join("edsync");
        let state = xdg("XDG_STATE_HOME", ".local/state").join("edsync");
        let sockets = env_path("XDG_RUNTIME_DIR")
            .map_or_else(|| state.join("run"), |runtime| runtime.join("edsync"));
        let (config, key) = (config.join("config.toml"), config.join("key"));
        Ok(Self { config, key, state, sockets, is_default: true })
    }

    /// Everything in one folder.
    pub fn in_home(home: &Path) -> Self {
        let home = std::path::absolute(home).unwrap_or_else(|_| home.into());
        let [config, key, state, sockets] =
            ["config.toml", "key", "state", "run"].map(|name| home.join(name));
        Self { config, key, state, sockets, is_default: false }
    }

    /// As [`Self::find`], but under systemd the folders that the unit names.
    pub fn find_for_daemon() -> Result<Self> {
        match env_path("STATE_DIRECTORY").filter(|_| env_path("EDSYNC_HOME").is_none()) {
            Some(state) => {
                let config = env_path("CONFIGURATION_DIRECTORY").unwrap_or("/etc/edsync".into());
                let sockets = env_path("RUNTIME_DIRECTORY").unwrap_or_else(|| state.join("run"));
                Ok(Self::of_service(config, state, sockets))
            }
            None => Self::find(false),
        }
    }

    /// A service cannot write to its configuration folder, so its key is with its state.
    fn of_service(config: PathBuf, state: PathBuf, sockets: PathBuf) -> Self {
        let (config, key) = (config.join("config.toml"), state.join("key"));
        Self { config, key, state, sockets, is_default: false }
    }

    /// Moves the sockets to a temporary folder if their usual folder is not writable.
    pub fn or_temporary_sockets(mut self) -> Self {
        self.sockets =
            self.temporary_fallback(&self.sockets, SPARE_SOCKETS).unwrap_or(self.sockets);
        self
    }

    /// Moves the index to a temporary folder if its usual folder is not writable. Use this only for
    /// one-way transfers, where losing the index costs nothing but bytes on the wire.
    pub fn or_temporary_state(mut self) -> Self {
        self.state = self.temporary_fallback(&self.state, "state").unwrap_or(self.state);
        self
    }

    fn temporary_fallback(&self, usual: &Path, name: &str) -> Option<PathBuf> {
        if !self.is_default || check_writable(usual).is_ok() {
            return None;
        }
        let folder = temporary_folder(&std::env::temp_dir());
        let _ = std::fs::DirBuilder::new().mode(0o700).create(&folder);
        is_private(&folder).then(|| folder.join(name))
    }

    /// Fails with advice if `what`, which must not go to a temporary folder, cannot be kept in
    /// `folder`.
    pub fn check_lasting(&self, folder: &Path, what: &str) -> Result<()> {
        const ADVICE: &str = "set EDSYNC_HOME to a folder that lasts";
        match check_writable(folder) {
            Err(_) if folder.starts_with(NO_HOME) => Err(Code::Usage.because(format_args!(
                "there is no home folder to keep {what} in, or it cannot be entered; {ADVICE}"
            ))),
            Err(error) if self.is_default => {
                let cause = Code::FileIo.of(folder.display(), &error);
                Err(cause.code.because(format_args!("cannot keep {what} in {cause}; {ADVICE}")))
            }
            _ => Ok(()),
        }
    }

    pub fn identity(&self) -> Result<Identity> {
        if let Some(folder) = self.key.parent().filter(|_| !self.key.exists()) {
            self.check_lasting(folder, "the key")?;
        }
        Identity::load_or_create(&self.key)
    }

    pub fn context(&self, state_cap: Option<u64>) -> Context {
        let private =
            [&self.config, &self.key, &self.state, &self.sockets].map(PathBuf::clone).into();
        Context { private, ..Context::new(Index::in_folder(&self.state), state_cap) }
    }
}

/// Checks that `folder`, or its nearest existing ancestor, is writable.
fn check_writable(folder: &Path) -> io::Result<()> {
    let mut answers = folder.ancestors().map(|above| access(above.join("."), Access::WRITE_OK));
    Ok(answers.find(|answer| *answer != Err(Errno::NOENT)).unwrap_or(Ok(()))?)
}

fn temporary_folder(parent: &Path) -> PathBuf {
    parent.join(format!("edsync-{}", geteuid().as_raw()))
}

/// Whether `folder` is a real folder that only this user can access. Another user could have
/// created that name in `/tmp` first, as a symlink or as a folder of their own.
fn is_private(folder: &Path) -> bool {
    folder.symlink_metadata().is_ok_and(|found| {
        found.is_dir() && found.uid() == geteuid().as_raw() && found.mode() & 0o077 == 0
    })
}

/// Where this user's processes have their sockets if they could not write to `usual`. A supervisor
/// may have started them without the HOME and TMPDIR of the shell that now asks.
pub fn spare_socket_folders(usual: &Path) -> Vec<PathBuf> {
    if usual == Path::new(SYSTEM_SOCKETS) || env_path("EDSYNC_HOME").is_some() {
        return Vec::new();
    }
    let mut folders = [&std::env::temp_dir(), Path::new("/tmp")].map(temporary_folder).to_vec();
    folders.dedup();
    folders.retain(|folder| is_private(folder));
    folders.into_iter().map(|folder| folder.join(SPARE_SOCKETS)).collect()
}
