//! Rebuilding new from old and the edits.

use std::io::{self, Write};

use super::read_at::{ReadAt, for_each_chunk};
use super::script::Edit;

/// Applies `edits` to `old` and writes the result to `out`.
///
/// # Errors
///
/// [`io::ErrorKind::InvalidData`] if the edits are out of order or were not made from `old`, as
/// far as their positions and annotations show.
pub fn apply(old: &dyn ReadAt, edits: &[Edit], out: &mut dyn Write) -> io::Result<()> {
    let (mut read, mut written) = (0, 0);
    for (number, edit) in edits.iter().enumerate() {
        let mismatch = || {
            let message = format!("edit {} does not fit the old version", number + 1);
            io::Error::new(io::ErrorKind::InvalidData, message)
        };
        let (x, y) = edit.position();
        if x < read || x > old.size() || y != written + (x - read) {
            return Err(mismatch());
        }
        for_each_chunk(old, read..x, |chunk| out.write_all(chunk))?;
        (read, written) = (x, y);
        if let Some(expected) = edit.removed() {
            let mut found = [0];
            if x == old.size() {
                return Err(mismatch());
            }
            old.read_at(x, &mut found)?;
            if found != [expected] {
                return Err(mismatch());
            }
            read += 1;
        }
        if let Some(byte) = edit.added() {
            out.write_all(&[byte])?;
            written += 1;
        }
    }
    for_each_chunk(old, read..old.size(), |chunk| out.write_all(chunk))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn edits_of_another_file_are_refused() {
        let mismatches = [
            Edit::Del { x: 1, y: 1, old: b'x' },
            Edit::Del { x: 3, y: 3, old: b'c' },
            Edit::Ins { x: 9, y: 9, new: b'x' },
            Edit::Ins { x: 1, y: 2, new: b'x' },
        ];
        for edit in mismatches {
            let error = apply(&b"abc".to_vec(), &[edit], &mut Vec::new()).unwrap_err();
            assert_eq!(error.kind(), io::ErrorKind::InvalidData, "{edit:?}");
        }
    }
}
