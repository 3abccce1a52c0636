//! The words for one changed path, in text and in JSON.

use std::os::unix::ffi::OsStrExt;

use crate::client::{Change, FileKind, Method};
use crate::tree::escape;

pub fn path(change: Change) -> String {
    let bytes = change.path().as_os_str().as_bytes();
    escape(if bytes.is_empty() { b"." } else { bytes })
}

pub fn basis(change: Change) -> Option<String> {
    change.basis().map(|basis| escape(basis.as_os_str().as_bytes()))
}

pub fn method(change: Change) -> &'static str {
    match change.method() {
        Method::Edits { .. } => "edits",
        Method::Blocks => "blocks",
        Method::Whole => "whole",
        Method::Renamed => "renamed",
        Method::Metadata => "metadata",
        Method::Deleted => "deleted",
    }
}

pub fn distance(change: Change) -> Option<u32> {
    if let Method::Edits { distance } = change.method() { Some(distance) } else { None }
}

pub fn is_folder(change: Change) -> bool {
    change.kind() == FileKind::Folder
}

/// rsync's letter for the type of file.
pub fn type_letter(change: Change) -> char {
    match change.kind() {
        FileKind::File => 'f',
        FileKind::Folder => 'd',
        FileKind::Symlink => 'L',
        FileKind::Device => 'D',
        FileKind::Special => 'S',
    }
}
