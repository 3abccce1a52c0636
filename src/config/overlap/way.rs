//! Resolving a path one name at a time, to learn which symlinks it depends on.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

/// Linux follows this many symlinks in one path (`MAXSYMLINKS`).
const MAX_SYMLINKS: usize = 40;

/// A source path as the kernel resolves it: the symlinks that it follows, and where it ends. No
/// folder above any of these paths is a symlink.
#[derive(Default)]
pub struct ResolvedPath {
    pub symlinks: Vec<PathBuf>,
    pub end: PathBuf,
    /// What is sent without `-L`: `end`, or the symlink itself if the source names one with no
    /// trailing slash.
    pub sent: PathBuf,
}

impl ResolvedPath {
    pub fn of(source: &[u8]) -> Self {
        let path = Path::new(OsStr::from_bytes(source));
        let mut resolved =
            Self { end: std::env::current_dir().unwrap_or_default(), ..Self::default() };
        let is_followed = source.ends_with(b"/") || source.ends_with(b"/.");
        match path.parent().zip(path.file_name()).filter(|_| !is_followed) {
            Some((folder, name)) => {
                resolved.walk(folder);
                resolved.sent = resolved.end.join(name);
                resolved.walk(name.as_ref());
            }
            None => {
                resolved.walk(path);
                resolved.sent = resolved.end.clone();
            }
        }
        resolved
    }

    fn walk(&mut self, path: &Path) {
        for component in path.components() {
            match component {
                Component::CurDir => {}
                Component::ParentDir => drop(self.end.pop()),
                name => {
                    self.end.push(name);
                    if let Ok(target) = self.end.read_link()
                        && self.symlinks.len() < MAX_SYMLINKS
                    {
                        self.symlinks.push(self.end.clone());
                        self.end.pop();
                        self.walk(&target);
                    }
                }
            }
        }
    }
}
