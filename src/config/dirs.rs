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
/// Where the sockets are, within a temporary folder.
const SPARE_SOCKETS: &str = "run";
/// Stands for the home folder of an account without one. Nothing can be found or made in it.
const NO_HOME: &str = "/dev/null/no-home-folder";

#[derive(Clone, Debug)]
pub struct Dirs {
    pub config: PathBuf,
    pub key: PathBuf,
    pub state: PathBuf,
    pub sockets: PathBuf,
    /// These are a user's usual folders, which nobody chose, so temporary ones may stand in.
    is_default: bool,
}

fn variable(name: &str) -> Option<PathBuf> {
    std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

impl Dirs {
    /// `EDSYNC_HOME`, or else the system service's if `system`, or else the user's.
    pub fn find(system: bool) -> Result<Self> {
        if let Some(home) = variable("EDSYNC_HOME").filter(|_| !system) {
            return Ok(Self::in_home(&home));
        }
        if system {
            return Ok(Self::of_service(
                "/etc/edsync".into(),
                "/var/lib/edsync".into(),
                SYSTEM_SOCKETS.into(),
            ));
        }
        // After `su` or `setpriv`, HOME may still name another account's closed folder.
        let is_open = |home: &PathBuf| {
            matches!(access(home.join("."), Access::EXEC_OK), Ok(()) | Err(Errno::NOENT))
        };
        let home = std::env::home_dir().filter(is_open).unwrap_or(NO_HOME.into());
        let xdg = |name, usual| {
            variable(name).filter(|path| path.is_absolute()).unwrap_or_else(|| home.join(usual))
        };
        let config = xdg("XDG_CONFIG_HOME", ".config").join("edsync");
        let state = xdg("XDG_STATE_HOME", ".local/state").join("edsync");
        let sockets = variable("XDG_RUNTIME_DIR")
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
        match variable("STATE_DIRECTORY").filter(|_| variable("EDSYNC_HOME").is_none()) {
            Some(state) => {
                let config = variable("CONFIGURATION_DIRECTORY").unwrap_or("/etc/edsync".into());
                let sockets = variable("RUNTIME_DIRECTORY").unwrap_or_else(|| state.join("run"));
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

    /// With the sockets in a temporary folder, if their own cannot be written.
    pub fn or_temporary_sockets(mut self) -> Self {
        self.sockets = self.stand_in(&self.sockets, SPARE_SOCKETS).unwrap_or(self.sockets);
        self
    }

    /// The same for the index. Only for one-way transfers, to which its loss costs only bytes.
    pub fn or_temporary_state(mut self) -> Self {
        self.state = self.stand_in(&self.state, "state").unwrap_or(self.state);
        self
    }

    fn stand_in(&self, usual: &Path, name: &str) -> Option<PathBuf> {
        if !self.is_default || check_writable(usual).is_ok() {
            return None;
        }
        let folder = temporary_folder(&std::env::temp_dir());
        let _ = std::fs::DirBuilder::new().mode(0o700).create(&folder);
        is_private(&folder).then(|| folder.join(name))
    }

    /// Says why `what` cannot be kept in `folder`, where no temporary folder may stand in.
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

/// Whether files can be made in `folder`, once it is made itself.
fn check_writable(folder: &Path) -> io::Result<()> {
    let mut answers = folder.ancestors().map(|above| access(above.join("."), Access::WRITE_OK));
    Ok(answers.find(|answer| *answer != Err(Errno::NOENT)).unwrap_or(Ok(()))?)
}

fn temporary_folder(parent: &Path) -> PathBuf {
    parent.join(format!("edsync-{}", geteuid().as_raw()))
}

/// Anyone can make a name in `/tmp` first, as a symlink or as a folder of their own.
fn is_private(folder: &Path) -> bool {
    folder.symlink_metadata().is_ok_and(|found| {
        found.is_dir() && found.uid() == geteuid().as_raw() && found.mode() & 0o077 == 0
    })
}

/// Where this user's processes have their sockets if they could not write to `usual`. A supervisor
/// may have started them without the HOME and TMPDIR of the shell that now asks.
pub fn spare_socket_folders(usual: &Path) -> Vec<PathBuf> {
    if usual == Path::new(SYSTEM_SOCKETS) || variable("EDSYNC_HOME").is_some() {
        return Vec::new();
    }
    let mut folders = [&std::env::temp_dir(), Path::new("/tmp")].map(temporary_folder).to_vec();
    folders.dedup();
    folders.retain(|folder| is_private(folder));
    folders.into_iter().map(|folder| folder.join(SPARE_SOCKETS)).collect()
}
