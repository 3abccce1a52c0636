//! One path, written as a change to another.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::RelPath;

/// After the first `kept` bytes, `removed` bytes give way to `inserted`. All files of a renamed
/// folder have the same, so a list of them compresses to almost nothing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RelativeName {
    kept: u32,
    removed: u32,
    inserted: ByteBuf,
}

impl RelativeName {
    pub fn of(path: &RelPath, origin: &RelPath) -> Self {
        let (path, origin) = (path.bytes(), origin.bytes());
        if path == origin {
            return Self { kept: 0, removed: 0, inserted: ByteBuf::new() };
        }
        let kept = path.iter().zip(origin).take_while(|(a, b)| a == b).count();
        let (path, origin) = (&path[kept..], &origin[kept..]);
        let tail = path.iter().rev().zip(origin.iter().rev()).take_while(|(a, b)| a == b).count();
        let inserted = path[..path.len() - tail].to_vec().into();
        Self { kept: kept as u32, removed: (origin.len() - tail) as u32, inserted }
    }

    /// `None` if the result is no valid path.
    pub fn resolve(&self, origin: &RelPath) -> Option<RelPath> {
        let (head, rest) = origin.bytes().split_at_checked(self.kept as usize)?;
        RelPath::new(&[head, &self.inserted, rest.get(self.removed as usize..)?].concat()).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_path_is_reached_from_any_other_and_none_leads_outside() {
        let paths = ["a", "aa", "a/a", "v1.9/x/y", "v1.10/x/y", "b/x/y"];
        let paths = paths.map(|path| RelPath::new(path.as_bytes()).unwrap());
        for (path, origin) in paths.iter().flat_map(|a| paths.iter().map(move |b| (a, b))) {
            assert_eq!(RelativeName::of(path, origin).resolve(origin).as_ref(), Some(path));
        }
        let name = |kept, removed, inserted: &[u8]| {
            RelativeName { kept, removed, inserted: inserted.to_vec().into() }.resolve(&paths[2])
        };
        assert_eq!(
            [name(0, 0, b"../"), name(0, 1, b""), name(4, 0, b""), name(1, 3, b"")],
            [const { None }; 4]
        );
    }
}
