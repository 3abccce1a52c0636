//! Where the key, the configuration, the index and the control sockets live.

use std::path::PathBuf;

use crate::net::Identity;
use crate::protocol::{Code, Result};
use crate::store::Index;
use crate::sync::Context;

pub const SYSTEM_SOCKETS: &str = "/run/edsync";

#[derive(Clone, Debug)]
pub struct Dirs {
    pub config: PathBuf,
    pub key: PathBuf,
    pub state: PathBuf,
    pub sockets: PathBuf,
}

fn variable(name: &str) -> Option<PathBuf> {
    std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

impl Dirs {
    /// `EDSYNC_HOME`, or else the system service's if `system`, or else the user's.
    pub fn find(system: bool) -> Result<Self> {
        if let Some(home) = variable("EDSYNC_HOME").filter(|_| !system) {
            let home = std::path::absolute(&home).unwrap_or(home);
            return Ok(Self {
                config: home.join("config.toml"),
                key: home.join("key"),
                state: home.join("state"),
                sockets: home.join("run"),
            });
        }
        if system {
            return Ok(Self::of_service(
                "/etc/edsync".into(),
                "/var/lib/edsync".into(),
                SYSTEM_SOCKETS.into(),
            ));
        }
        let no_home = || Code::Usage.because("there is no home folder; set EDSYNC_HOME");
        let xdg = |name, usual| {
            variable(name)
                .filter(|path| path.is_absolute())
                .or_else(|| Some(std::env::home_dir()?.join(usual)))
        };
        let config = xdg("XDG_CONFIG_HOME", ".config").ok_or_else(no_home)?.join("edsync");
        let state = xdg("XDG_STATE_HOME", ".local/state").ok_or_else(no_home)?.join("edsync");
        let sockets = variable("XDG_RUNTIME_DIR")
            .map_or_else(|| state.join("run"), |runtime| runtime.join("edsync"));
        Ok(Self { config: config.join("config.toml"), key: config.join("key"), state, sockets })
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
        Self { config: config.join("config.toml"), key: state.join("key"), state, sockets }
    }

    pub fn identity(&self) -> Result<Identity> {
        Identity::load_or_create(&self.key)
    }

    pub fn context(&self, state_cap: Option<u64>) -> Context {
        let private =
            [&self.config, &self.key, &self.state, &self.sockets].map(PathBuf::clone).into();
        Context { private, ..Context::new(Index::in_folder(&self.state), state_cap) }
    }
}
