//! Expands `~` where no shell does: in `--flag=~/path` and in the configuration.

use std::path::{Path, PathBuf};

/// Whether the path is `~`, or begins with `~/`.
pub fn is_in_home(path: impl AsRef<Path>) -> bool {
    path.as_ref().starts_with("~")
}

pub fn expand(path: PathBuf) -> Result<PathBuf, String> {
    crate::store::expand_home(&path).map_err(|error| error.to_string())
}
