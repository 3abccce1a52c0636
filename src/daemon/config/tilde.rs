//! The `~` that no shell has expanded, in `--flag=~/path` and in the configuration.

use std::path::{Path, PathBuf};

/// Whether the path is `~`, or begins with `~/`.
pub fn is_in_home(path: impl AsRef<Path>) -> bool {
    path.as_ref().starts_with("~")
}

pub fn expand(path: PathBuf) -> Result<PathBuf, String> {
    let Ok(rest) = path.strip_prefix("~") else { return Ok(path) };
    match std::env::home_dir() {
        Some(home) if rest.as_os_str().is_empty() => Ok(home),
        Some(home) => Ok(home.join(rest)),
        None => Err("there is no home folder for `~`; set HOME, or write a whole path such as \
                     /srv/data"
            .into()),
    }
}
