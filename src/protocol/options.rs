//! What the user asked for, as both ends need to know it.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::TaggedOptions;
use crate::tree::filter::FilterRules;

/// How the edits to a changed file are found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Sketching {
    /// Sketches grow over a few rounds, until they have found the edits or the parts that match.
    #[default]
    Rounds,
    /// One sketch for each file. A file with more edits than it covers is sent whole.
    OneSided {
        /// The most edits that the sketch can recover.
        k: u32,
    },
    /// The same with the larger sketch of Koucký and Saks.
    TwoSided {
        /// The most edits that the sketch can recover.
        k: u32,
    },
    /// Changed files are sent whole.
    Off,
}

impl Sketching {
    /// Fails if k is above the limit of its sketch.
    pub(crate) fn check(self) -> Result<(), String> {
        let (k, limit) = match self {
            Self::OneSided { k } => (k, crate::edit::MAX_K),
            Self::TwoSided { k } => (k, crate::sketch::two_sided::MAX_K),
            Self::Rounds | Self::Off => return Ok(()),
        };
        if k > limit { Err(format!("k = {k} is above the limit of {limit}")) } else { Ok(()) }
    }
}

/// How the delete guards treat the first pass of a connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Guard {
    #[default]
    Normal,
    /// The two folders never met: stop rather than delete most of the receiver's.
    FirstContact,
    /// The user has reviewed a guard's halt and confirmed the deletions.
    Confirmed,
    /// The user gave one local path, and may have forgotten the other: stop as at first contact.
    ImpliedSource,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Options {
    pub sketching: Sketching,
    pub remember: bool,
    pub rules: FilterRules,
    pub delete: bool,
    pub delete_excluded: bool,
    pub allow_empty: bool,
    pub max_delete: Option<u64>,
    pub guard: Guard,
    pub backup_dir: Option<ByteBuf>,
    pub dry_run: bool,
    pub checksum: bool,
    pub update: bool,
    pub owner: bool,
    pub group: bool,
    pub numeric_ids: bool,
    pub specials: bool,
    pub copy_links: bool,
    pub hard_links: bool,
    pub xattrs: bool,
    pub acls: bool,
    pub sparse: bool,
    pub one_file_system: bool,
    pub relative: bool,
    /// The sources come from a list, so one that is missing does not stop the others.
    pub listed: bool,
    pub mkpath: bool,
    /// Changes flow both ways, so a path is changed only while it is as it was last seen.
    pub two_way: bool,
    /// Bytes a second on the wire.
    pub bwlimit: Option<u64>,
    /// For how many seconds the user lets the link be silent.
    pub timeout: Option<u32>,
    /// The user wants each changed path named, which costs bytes.
    pub itemise: bool,
    /// Options added after 0.1.0, which travel in their own message. The fields above are encoded
    /// by position and must never change.
    #[serde(skip)]
    pub tagged: TaggedOptions,
}

impl Options {
    /// Names a setting as the user would write it: `key` in a configuration file, or else `flag`.
    pub fn spelled(&self, flag: &'static str, key: &'static str) -> &'static str {
        if self.tagged.from_config { key } else { flag }
    }

    /// The options that decide what a listing contains. State remembered under one shape is useless
    /// under another. Two-way ancestors describe each path separately, so their shape leaves out
    /// the options that only select paths.
    pub fn listing_shape(&self) -> impl Serialize {
        let attrs = [self.owner, self.group, self.numeric_ids, self.xattrs, self.acls, self.sparse];
        let kinds = [self.specials, self.copy_links, self.hard_links, self.one_file_system];
        (attrs, (!self.two_way).then_some((&self.rules, kinds, self.relative)))
    }
}
