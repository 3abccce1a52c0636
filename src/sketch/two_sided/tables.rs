//! The tables of a sketch in either version. No other file of the scheme tells the two apart.

use std::io;

use super::error::Error;
use super::shape::{Shape, Version};
use super::{v1, v2};
use crate::edit::{Edit, ReadAt};

#[derive(Clone)]
pub enum Tables {
    V1(v1::Tables),
    V2(v2::Tables),
}

impl Tables {
    /// The number of bytes that [`Self::put`] writes.
    pub fn byte_len(shape: &Shape) -> usize {
        match shape.version {
            Version::V1 => v1::Tables::byte_len(shape),
            Version::V2 => v2::Tables::byte_len(shape),
        }
    }

    /// The paper's main-sketch, and the file's hash from the same pass.
    pub fn main_sketch(file: &dyn ReadAt, shape: &Shape) -> io::Result<(Self, blake3::Hash)> {
        match shape.version {
            Version::V1 => {
                v1::Tables::main_sketch(file, shape).map(|(v1, hash)| (Self::V1(v1), hash))
            }
            Version::V2 => {
                v2::Tables::main_sketch(file, shape).map(|(v2, hash)| (Self::V2(v2), hash))
            }
        }
    }

    /// A verified script of at most k edits between two files that differ, if one is found.
    pub fn recover(&self, new: &Self, shape: &Shape) -> Option<Vec<Edit>> {
        match (self, new) {
            (Self::V1(old), Self::V1(new)) => old.recover(new, shape),
            (Self::V2(old), Self::V2(new)) => old.recover(new, shape),
            _ => None,
        }
    }

    pub fn put(&self, out: &mut Vec<u8>) {
        match self {
            Self::V1(tables) => tables.put(out),
            Self::V2(tables) => tables.put(out),
        }
    }

    pub fn take(bytes: &mut &[u8], shape: &Shape) -> Result<Self, Error> {
        match shape.version {
            Version::V1 => v1::Tables::take(bytes, shape).map(Self::V1),
            Version::V2 => v2::Tables::take(bytes, shape).map(Self::V2),
        }
    }
}
