//! Resolving a path one name at a time, to learn which symlinks it depends on.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

/// Linux follows this many symlinks in one path (`MAXSYMLINKS`).
const MAX_SYMLINKS: usize = 40;

/// How the kernel gets to a source. No folder above any of these paths is a symlink.
#[derive(Default)]
pub struct Way {
    pub symlinks: Vec<PathBuf>,
    pub end: PathBuf,
    /// `end`, or the last symlink of the source if no slash follows it.
    pub sent: PathBuf,
}

impl Way {
    pub fn to(source: &[u8]) -> Self {
        let path = Path::new(OsStr::from_bytes(source));
        let mut way = Self { end: std::env::current_dir().unwrap_or_default(), ..Self::default() };
        let is_followed = source.ends_with(b"/") || source.ends_with(b"/.");
        match path.parent().zip(path.file_name()).filter(|_| !is_followed) {
            Some((folder, name)) => {
                way.walk(folder);
                way.sent = way.end.join(name);
                way.walk(name.as_ref());
            }
            None => {
                way.walk(path);
                way.sent = way.end.clone();
            }
        }
        way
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
