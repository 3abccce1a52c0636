//! The options of a transfer.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use super::{Effort, Sketching, Via};
use crate::protocol::{self, Code, Result, TaggedOptions};
use crate::tree::filter::FilterRules;

/// A filter rule with a pattern as rsync has them. The first rule that matches a path wins.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rule {
    /// Keep what matches, whatever later rules say.
    Include(OsString),
    /// Leave out what matches.
    Exclude(OsString),
}

/// What a transfer is to do. Start from the default, and set fields.
///
/// Folders are always recursed, and symlinks, modes and times are always kept. A field that has the
/// name of a flag of `edsync push` has that flag's meaning.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// How the edits to a changed file are found.
    pub sketching: Sketching,
    /// How much processor time is spent to save bytes.
    pub effort: Effort,
    /// Keep a sketch or a copy of each file, so that the next run needs no sketch from the peer.
    pub remember: bool,
    /// The most bytes that may be remembered, in place of the configuration's cap.
    pub state_cap: Option<u64>,

    /// Remove what the source lacks. For a sync: carry deletions across.
    pub delete: bool,
    /// Also remove what is excluded. It implies `delete`.
    pub delete_excluded: bool,
    /// Remove nothing if more paths than this would go.
    pub max_delete: Option<u64>,
    /// Let an empty source empty the destination.
    pub allow_empty: bool,
    /// Change nothing if more than half of the destination would be removed. This is for a source
    /// that the user did not name, and may not have meant.
    pub source_is_implied: bool,
    /// Keep what is replaced or removed in this folder, which is relative to the destination.
    pub backup_dir: Option<PathBuf>,

    /// Which paths are left out.
    pub rules: Vec<Rule>,
    /// Send only these paths, which are relative to the one source. It implies `relative`, and a
    /// path that is missing does not stop the others.
    pub files_from: Option<Vec<PathBuf>>,
    /// Compare contents, not sizes and times.
    pub checksum: bool,
    /// Leave files that are newer at the destination.
    pub update: bool,
    /// Stay on one file system.
    pub one_file_system: bool,
    /// Keep the whole path of each source, from `/./` on if it has that.
    pub relative: bool,
    /// Create the folders above the destination.
    pub mkpath: bool,

    /// Keep owners, where the receiver may set them.
    pub owner: bool,
    /// Keep groups, where the receiver may set them.
    pub group: bool,
    /// Match owners and groups by number, not by name.
    pub numeric_ids: bool,
    /// Send devices, FIFOs and sockets.
    pub specials: bool,
    /// Send what symlinks point to, in their place.
    pub copy_links: bool,
    /// Keep hard links.
    pub hard_links: bool,
    /// Keep extended attributes.
    pub xattrs: bool,
    /// Keep ACLs.
    pub acls: bool,
    /// Keep holes, which are then neither read nor sent.
    pub sparse: bool,

    /// The most bytes a second on the wire.
    pub bwlimit: Option<u64>,
    /// Give up when the other end has been silent for this long.
    pub timeout: Option<Duration>,
    /// What carries a transfer to a host that is reached by ssh.
    pub via: Via,
    /// The ssh program with its options, quoted as in a shell. The default is `ssh`.
    pub ssh_command: Option<String>,
    /// Where edsync is on an ssh host, or a command such as `sudo edsync`.
    pub remote_edsync: Option<String>,

    /// Report what would change, and change nothing.
    pub dry_run: bool,
    /// Fill in [`Report::changes`](super::Report::changes), which costs a few bytes for each path.
    pub list_changes: bool,
}

impl Options {
    /// The options as both ends need to know them.
    pub(crate) fn to_wire(&self) -> Result<protocol::Options> {
        let mut rules = FilterRules::default();
        for rule in &self.rules {
            match rule {
                Rule::Include(pattern) => rules.push(true, pattern.as_bytes()),
                Rule::Exclude(pattern) => rules.push(false, pattern.as_bytes()),
            }
        }
        let options = protocol::Options {
            sketching: self.sketching,
            remember: self.remember,
            rules,
            delete: self.delete || self.delete_excluded,
            delete_excluded: self.delete_excluded,
            allow_empty: self.allow_empty,
            max_delete: self.max_delete,
            backup_dir: self
                .backup_dir
                .as_ref()
                .map(|path| path.as_os_str().as_bytes().to_vec().into()),
            dry_run: self.dry_run,
            checksum: self.checksum,
            update: self.update,
            owner: self.owner,
            group: self.group,
            numeric_ids: self.numeric_ids,
            specials: self.specials,
            copy_links: self.copy_links,
            hard_links: self.hard_links,
            xattrs: self.xattrs,
            acls: self.acls,
            sparse: self.sparse,
            one_file_system: self.one_file_system,
            relative: self.relative || self.files_from.is_some(),
            listed: self.files_from.is_some(),
            mkpath: self.mkpath,
            bwlimit: self.bwlimit.filter(|&rate| rate > 0),
            itemise: self.list_changes,
            tagged: TaggedOptions { effort: self.effort, ..TaggedOptions::default() },
            ..protocol::Options::default()
        };
        options.sketching.check().map_err(|why| Code::Usage.because(why)).map(|()| options)
    }

    /// The same for a two-way pass, which keeps no owners.
    pub(super) fn to_two_way_wire(&self) -> Result<protocol::Options> {
        let one_way_only = [
            (self.hard_links, "hard_links"),
            (self.copy_links, "copy_links"),
            (self.relative, "relative"),
            (self.update, "update"),
            (self.owner, "owner"),
            (self.group, "group"),
            (self.numeric_ids, "numeric_ids"),
            (self.delete_excluded, "delete_excluded"),
            (self.source_is_implied, "source_is_implied"),
            (self.files_from.is_some(), "files_from"),
        ];
        match one_way_only.iter().find(|(is_set, _)| *is_set) {
            Some((_, name)) => {
                Err(Code::Usage.because(format_args!("a sync does not take `{name}`")))
            }
            None => Ok(protocol::Options { two_way: true, remember: true, ..self.to_wire()? }),
        }
    }

    /// The flag that asks for deleting, for messages.
    pub(crate) fn delete_flag(&self) -> &'static str {
        if self.delete_excluded { "--delete-excluded" } else { "--delete" }
    }

    /// The paths to send: the `sources`, or those of `files_from` beneath the one source.
    pub(super) fn expand(&self, sources: Vec<Vec<u8>>) -> Result<Vec<Vec<u8>>> {
        let Some(listed) = &self.files_from else { return Ok(sources) };
        let [folder] = &sources[..] else {
            return Err(Code::Usage.because("--files-from takes one source, a folder"));
        };
        let folder = if folder.is_empty() { b"." } else { &folder[..] };
        let beneath = |path: &[u8]| match path.windows(3).any(|three| three == b"/./") {
            true => [folder, b"/", path].concat(),
            false => [folder, b"/./", path].concat(),
        };
        Ok(listed.iter().map(|path| beneath(path.as_os_str().as_bytes())).collect())
    }
}
