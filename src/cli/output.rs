//! Writing to standard output.

use std::fmt::Display;
use std::io::Write;

use bytesize::ByteSize;

/// Prints a line. Errors are ignored, so that a closed pipe does not stop a transfer halfway.
pub fn say(line: impl Display) {
    let _ = writeln!(std::io::stdout(), "{line}");
}

pub fn size(bytes: u64) -> impl Display {
    ByteSize(bytes).display().si()
}
