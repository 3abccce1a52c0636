//! The options of a transfer, most of them rsync's.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgAction, ArgMatches, Args};

use super::lists::read_rules;
use super::values::local_path;
use crate::client::{Effort, Options, Rule, Sketching};
use crate::config::{lint, units, warn_of_input};
use crate::edit::MAX_K;
use crate::net::ssh::Via;
use crate::protocol::{Code, Result};
use crate::sketch::two_sided;
use crate::tree::filter;

/// The most edits that a two-sided sketch can recover if `-k` is not given. Chosen: trades the size
/// of the sketch against how often a file has more edits than that.
pub const DEFAULT_TWO_SIDED_K: u32 = 16;

#[derive(Args)]
#[command(args_override_self = true, disable_help_flag = true)]
pub struct Flags {
    /// Use one sketch (a small summary that reveals edits) for each changed file: send the edits if
    /// there are at most N, or else report LARGE and send the whole file
    #[arg(
        short,
        value_name = "N",
        allow_negative_numbers = true,
        value_parser = units::count::<u32>,
        help_heading = "Sketches"
    )]
    pub k: Option<u32>,
    /// Use two-sided sketches: larger file summaries, two of which reveal the edits without either
    /// file
    #[arg(long, help_heading = "Sketches")]
    pub two_sided: bool,
    /// `auto` saves every byte that costs no noticeable time; `max` spends what processor time it
    /// takes, for a link that is paid by the byte [default: auto]
    #[arg(long, value_name = "auto|max", value_parser = units::effort, help_heading = "Sketches")]
    pub effort: Option<Effort>,
    /// Keep a sketch (a small summary) or a copy of each file, so that the next run can send a patch at
    /// once
    #[arg(long, help_heading = "Sketches")]
    pub remember: bool,
    /// The most disk space for kept sketches and copies [default: 64M, or 2% of the tree if that is more]
    #[arg(
        long,
        value_name = "SIZE",
        allow_negative_numbers = true,
        value_parser = units::size,
        help_heading = "Sketches"
    )]
    pub state_cap: Option<u64>,
    /// Send changed files whole
    #[arg(short = 'W', long, conflicts_with_all = ["k", "two_sided"], help_heading = "Sketches")]
    pub whole_file: bool,

    /// Remove what the source lacks
    #[arg(long, help_heading = "Deleting")]
    pub delete: bool,
    /// Also remove what is excluded; implies --delete
    #[arg(long, help_heading = "Deleting")]
    pub delete_excluded: bool,
    /// Remove nothing if more than N paths would go
    #[arg(
        long,
        value_name = "N",
        allow_negative_numbers = true,
        value_parser = units::count::<u64>,
        help_heading = "Deleting"
    )]
    pub max_delete: Option<u64>,
    /// Let an empty source empty the destination
    #[arg(long, help_heading = "Deleting")]
    pub allow_empty: bool,
    /// Keep what is replaced or removed in DIR, which is relative to the destination
    #[arg(long, value_name = "DIR", help_heading = "Deleting")]
    pub backup_dir: Option<OsString>,

    /// Leave out paths that match; the first rule that matches wins
    #[arg(
        long,
        value_name = "PATTERN",
        allow_hyphen_values = true,
        help_heading = "Choosing files"
    )]
    exclude: Vec<OsString>,
    /// Keep paths that match, whatever later rules say
    #[arg(
        long,
        value_name = "PATTERN",
        allow_hyphen_values = true,
        help_heading = "Choosing files"
    )]
    include: Vec<OsString>,
    /// Read exclude patterns from FILE
    #[arg(long, value_name = "FILE", value_parser = local_path(), help_heading = "Choosing files")]
    exclude_from: Vec<PathBuf>,
    /// Read include patterns from FILE
    #[arg(long, value_name = "FILE", value_parser = local_path(), help_heading = "Choosing files")]
    include_from: Vec<PathBuf>,
    /// Compare contents, not sizes and times
    #[arg(short, long, help_heading = "Choosing files")]
    pub checksum: bool,
    /// Leave files that are newer at the destination
    #[arg(short, long, help_heading = "Choosing files")]
    pub update: bool,
    /// Stay on one file system
    #[arg(short = 'x', long, help_heading = "Choosing files")]
    pub one_file_system: bool,
    /// Keep the whole path of each source, from /./ on if it has that
    #[arg(short = 'R', long, help_heading = "Choosing files")]
    pub relative: bool,
    /// Create the folders above the destination
    #[arg(long, help_heading = "Choosing files")]
    pub mkpath: bool,

    /// The same as -o -g -D. Folders, symlinks, modes and times are always kept
    #[arg(short, long, help_heading = "What is kept")]
    pub archive: bool,
    /// Owners, where the receiver may set them
    #[arg(short, long, help_heading = "What is kept")]
    pub owner: bool,
    /// Groups, where the receiver may set them
    #[arg(short, long, help_heading = "What is kept")]
    pub group: bool,
    /// Owners and groups by number, not by name
    #[arg(long, help_heading = "What is kept")]
    pub numeric_ids: bool,
    /// Devices, FIFOs and sockets
    #[arg(short = 'D', help_heading = "What is kept")]
    pub specials: bool,
    /// What symlinks point to, in their place
    #[arg(short = 'L', long, help_heading = "What is kept")]
    pub copy_links: bool,
    /// Hard links
    #[arg(short = 'H', long, help_heading = "What is kept")]
    pub hard_links: bool,
    /// Extended attributes
    #[arg(short = 'X', long, help_heading = "What is kept")]
    pub xattrs: bool,
    /// ACLs
    #[arg(short = 'A', long, help_heading = "What is kept")]
    pub acls: bool,
    /// Holes, which are then neither read nor sent
    #[arg(short = 'S', long, help_heading = "What is kept")]
    pub sparse: bool,

    /// Limit the wire rate, in KiB a second or with a unit, as in 1.5M, 100KB/s or 64kbit
    #[arg(
        long,
        value_name = "RATE",
        allow_negative_numbers = true,
        value_parser = units::rate,
        help_heading = "The link"
    )]
    pub bwlimit: Option<u64>,
    #[command(flatten)]
    pub ssh: SshFlags,

    #[command(flatten)]
    pub output: OutputFlags,
    /// Show what would change, and change nothing
    #[arg(short = 'n', long, help_heading = "Output")]
    pub dry_run: bool,

    #[command(flatten)]
    _always: AlreadyTheCase,
    /// Print help
    #[arg(long, action = ArgAction::Help)]
    help: Option<bool>,
}

#[derive(Args, Clone, Copy)]
#[command(next_help_heading = "Output")]
pub struct OutputFlags {
    /// List each changed path
    #[arg(short, long)]
    pub verbose: bool,
    /// List each changed path with what changed, as rsync does
    #[arg(short, long = "itemize-changes")]
    pub itemize: bool,
    /// Print nothing but errors
    #[arg(short, long)]
    pub quiet: bool,
    /// Show the progress bar from the start on a terminal, and list each changed path
    #[arg(short = 'P', long)]
    pub progress: bool,
    /// End with a summary for people
    #[arg(long)]
    pub stats: bool,
    /// Print one JSON object and nothing else
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
#[command(next_help_heading = "The link")]
pub struct SshFlags {
    /// Give up when the peer has been silent for this long
    #[arg(long, value_name = "SECONDS", allow_negative_numbers = true, value_parser = units::time)]
    pub timeout: Option<Duration>,
    /// What carries the transfer to a host that is reached by ssh
    #[arg(long, value_enum, default_value_t)]
    pub via: Via,
    /// The ssh command, with its options
    #[arg(short = 'e', long, value_name = "CMD", default_value = "ssh")]
    pub rsh: String,
    /// Where edsync is on the host, or a command such as `sudo edsync`
    #[arg(long, value_name = "PATH", default_value = "edsync")]
    pub remote_edsync: String,
}

/// rsync's flags for what edsync always does.
#[derive(Args)]
#[command(next_help_heading = "Accepted, and already the case")]
struct AlreadyTheCase {
    /// Folders are recursed
    #[arg(short, long)]
    recursive: bool,
    /// Symlinks are kept
    #[arg(short, long)]
    links: bool,
    /// Modes are kept
    #[arg(short, long)]
    perms: bool,
    /// Times are kept
    #[arg(short, long)]
    times: bool,
    /// New bytes are compressed
    #[arg(short = 'z', long)]
    compress: bool,
    /// Sizes have units
    #[arg(short, long)]
    human_readable: bool,
    /// A large file goes on from where it was interrupted
    #[arg(long)]
    partial: bool,
}

impl SshFlags {
    /// The default options, with those of the link.
    pub fn options(&self) -> Options {
        Options {
            timeout: self.timeout,
            via: self.via,
            ssh_command: Some(self.rsh.clone()),
            remote_edsync: Some(self.remote_edsync.clone()),
            ..Options::default()
        }
    }
}

impl Flags {
    /// `roots` are the folders that a rule with a leading slash starts from.
    pub fn options(&self, matches: &ArgMatches, roots: &[PathBuf]) -> Result<Options> {
        let sketching = match (self.k, self.two_sided) {
            (k, true) => {
                Sketching::TwoSided { k: check_k(k.unwrap_or(DEFAULT_TWO_SIDED_K), true)? }
            }
            (Some(k), false) => Sketching::OneSided { k: check_k(k, false)? },
            (None, false) if self.whole_file => Sketching::Off,
            (None, false) => Sketching::Rounds,
        };
        let OutputFlags { verbose, itemize, quiet, progress, stats, json } = self.output;
        Ok(Options {
            sketching,
            effort: self.effort.unwrap_or_default(),
            remember: self.remember,
            rules: self.rules(matches, roots)?,
            state_cap: self.state_cap,
            delete: self.delete,
            delete_excluded: self.delete_excluded,
            allow_empty: self.allow_empty,
            max_delete: self.max_delete,
            backup_dir: self.backup_dir.as_ref().map(PathBuf::from),
            dry_run: self.dry_run,
            checksum: self.checksum,
            update: self.update,
            owner: self.owner || self.archive,
            group: self.group || self.archive,
            numeric_ids: self.numeric_ids,
            specials: self.specials || self.archive,
            copy_links: self.copy_links,
            hard_links: self.hard_links,
            xattrs: self.xattrs,
            acls: self.acls,
            sparse: self.sparse,
            one_file_system: self.one_file_system,
            relative: self.relative,
            mkpath: self.mkpath,
            bwlimit: self.bwlimit,
            list_changes: json
                || (!quiet && (verbose || itemize || progress || stats || self.dry_run)),
            ..self.ssh.options()
        })
    }

    /// The filter rules in command-line order, whichever option gave them.
    fn rules(&self, matches: &ArgMatches, roots: &[PathBuf]) -> Result<Vec<Rule>> {
        let mut given: Vec<(usize, bool, Result<&OsString, &PathBuf>)> = Vec::new();
        let places = |option| matches.indices_of(option).into_iter().flatten();
        for (option, include, patterns) in
            [("exclude", false, &self.exclude), ("include", true, &self.include)]
        {
            given.extend(
                places(option).zip(patterns).map(|(place, pattern)| (place, include, Ok(pattern))),
            );
        }
        for (option, include, files) in [
            ("exclude_from", false, &self.exclude_from),
            ("include_from", true, &self.include_from),
        ] {
            given
                .extend(places(option).zip(files).map(|(place, file)| (place, include, Err(file))));
        }
        given.sort_by_key(|rule| rule.0);
        let mut rules = Vec::new();
        for (_, include, rule) in given {
            let new_rule = if include { Rule::Include } else { Rule::Exclude };
            match rule {
                Ok(pattern) => {
                    if let Some(warning) = lint::rule(pattern.as_bytes(), roots) {
                        let flag = if include { "--include" } else { "--exclude" };
                        warn_of_input(format_args!("{flag}: {warning}"));
                    }
                    rules.push(new_rule(pattern.clone()));
                }
                Err(file) => {
                    let text = read_rules(file, roots)?;
                    rules.extend(
                        filter::lines(&text).map(|line| new_rule(OsStr::from_bytes(line).into())),
                    );
                }
            }
        }
        Ok(rules)
    }
}

pub fn check_k(k: u32, two_sided: bool) -> Result<u32> {
    match if two_sided { (two_sided::MAX_K, " for a two-sided sketch") } else { (MAX_K, "") } {
        (most, kind) if k > most => {
            Err(Code::Usage.because(format_args!("-k {k} is above the limit of {most}{kind}")))
        }
        _ => Ok(k),
    }
}
