//! The commands and their arguments.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Arg, Args, Parser, Subcommand};

use super::flags::{Flags, SshFlags};
use super::values::local_path;
use crate::config::{address, units};
use crate::net::PeerId;
use crate::sketch::Seed;

/// Mirror slowly changing files over thin links, paying only for the edits
#[derive(Parser)]
#[command(
    name = "edsync",
    version,
    after_help = "\
Examples:
  edsync push -a --delete site/ me@host:www    as rsync would, over ssh
  edsync push readings/ office:data            to a share of a configured peer
  edsync watch readings/ office:data           and keep pushing
  edsync diff old.csv new.csv                  the exact edits between two files

Exit codes: 0 done, 1 usage, 2 protocol mismatch, 3 no such source, 5 refused, 10 network,
11 file I/O, 20 signal, 23 some files failed, 24 some vanished, 25 a delete guard, 30 timeout."
)]
pub struct Edsync {
    /// Use the key, configuration and state of the system service, not your own
    #[arg(long, global = true, display_order = 900)]
    pub system: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Send files and folders to a peer, an ssh host or a local path
    #[command(
        override_usage = "edsync push [OPTIONS] [SRC...] DEST",
        after_help = "\
DEST is PEER:SHARE[/SUB], [USER@]HOST:PATH or a local path. `src` arrives as DEST/src, and
`src/` as the contents of DEST. Without SRC, the contents of the current folder are sent.

Examples:
  edsync push -avz --delete --exclude '*.tmp' site/ me@host:www
  edsync push --remember db.sqlite office:backups/
  edsync push -n -i --delete photos/ /mnt/disk/photos"
    )]
    Push(Transfer),
    /// Fetch files and folders from a peer or an ssh host
    #[command(
        override_usage = "edsync pull [OPTIONS] HOST:PATH... [DEST]",
        after_help = "\
Without DEST, they arrive in the current folder.

Examples:
  edsync pull buoy:data/logs/ logs
  edsync pull -a me@host:/etc/nginx"
    )]
    Pull(Transfer),
    /// Push, then keep pushing as the source changes
    #[command(after_help = "Example:\n  edsync watch --delete readings/ office:data")]
    Watch(Watch),
    /// Make one two-way pass, keeping both versions of what was changed on both sides
    #[command(after_help = "\
The first pass merges the two folders. Later ones also carry deletions across.

Example:
  edsync sync notes me@host:notes")]
    Sync(Sync),
    /// Show the mirrors of a running edsyncd or watch
    #[command(after_help = "Example:\n  edsync status --wait 60 && echo all in sync")]
    Status(Status),
    /// Let halted mirrors go on, deletions included
    Confirm {
        /// The folders or destinations of the mirrors, as `edsync status` shows them; needed if several are halted
        mirrors: Vec<String>,
    },
    /// Write a sketch: a small summary of a file or a folder, from which edits can be recovered
    #[command(after_help = "\
Example, with no network between the two machines:
  edsync sketch old.db -k 100 -o old.sk        where the old version is
  edsync delta old.sk new.db -o update.patch   where the new one is
  edsync patch old.db update.patch -o old.db   back at the first

With no return channel, one sketch of the new version updates every copy that is near it:
  edsync sketch site -k 32 -o site.sk          for any copy within 32 edits
  edsync sketch site --for v1 v2 -o site.sk    or for these, however far they are
  edsync patch mirror site.sk                  wherever a copy is")]
    Sketch(Sketch),
    /// Write a patch from the new file and a sketch (`edsync sketch`) of the old one
    Delta(Delta),
    /// Bring an old file or folder up to date, with a patch or a sketch of the new version
    #[command(after_help = "\
A folder is changed in place, and what the sketched one lacks is deleted. If OLD is further away
than the sketch covers, the answer is LARGE: nothing is changed, and the exit code is 5.

Examples:
  edsync patch old.db update.patch -o old.db
  edsync patch old.db new.sk -o new.db
  edsync patch -n mirror site.sk               show what would change
  edsync patch mirror site.sk")]
    Patch(Patch),
    /// Show the exact edits between two files, remote files or sketches (`edsync sketch`)
    #[command(after_help = "\
Exits with 0 for equal, 1 for different and 2 for trouble.

Examples:
  edsync diff old.csv new.csv
  edsync diff monday.sk tuesday.sk
  edsync diff -k 16 buoy:data/table.db me@host:backup/table.db")]
    Diff(Diff),
    /// Print this machine's identity, creating it if need be
    Id,
    /// List, add and remove the peers that this machine knows
    #[command(subcommand)]
    Peer(PeerCommand),
    /// List, add and remove the folders that edsyncd offers
    #[command(subcommand)]
    Share(ShareCommand),
    /// Swap identities with a host over ssh, so that each is the other's peer
    Pair(Pair),
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a folder
    Manuals { folder: PathBuf },
    #[command(hide = true)]
    Serve,
    #[command(hide = true)]
    AcceptPair { name: String, id: PeerId },
}

#[derive(Args)]
pub struct Transfer {
    /// The sources, then the destination
    #[arg(required = true, value_name = "PATH", value_hint = clap::ValueHint::AnyPath)]
    pub paths: Vec<OsString>,
    /// Send only the paths in FILE, which are relative to the one source; implies -R
    #[arg(long, value_name = "FILE", value_parser = local_path(), help_heading = "Choosing files")]
    pub files_from: Option<PathBuf>,
    #[command(flatten)]
    pub flags: Flags,
}

#[derive(Args)]
pub struct Watch {
    /// The folder or file to watch
    #[arg(value_hint = clap::ValueHint::AnyPath)]
    pub src: OsString,
    /// PEER:SHARE[/SUB], [USER@]HOST:PATH or a local path
    #[allow(rustdoc::broken_intra_doc_links)]
    pub dest: OsString,
    /// Scan the source and check the mirror this often, whatever the events said [default: 5m]
    #[arg(long, value_name = "TIME", allow_negative_numbers = true, value_parser = units::time)]
    pub rescan: Option<Duration>,
    /// Scan for changes this often instead of using inotify
    #[arg(long, value_name = "TIME", allow_negative_numbers = true, value_parser = units::time)]
    pub poll: Option<Duration>,
    /// Ping an idle link this often, or with 0 never [default: 29s]
    #[arg(long, value_name = "TIME", allow_negative_numbers = true, value_parser = units::time)]
    pub keep_alive: Option<Duration>,
    #[command(flatten)]
    pub flags: Flags,
}

/// The options of a transfer that `sync` refuses, by their ids and as they are typed.
pub const ONE_WAY_ONLY: [(&str, &str); 8] = [
    ("hard_links", "-H"),
    ("copy_links", "-L"),
    ("relative", "-R"),
    ("update", "-u"),
    ("owner", "-o"),
    ("group", "-g"),
    ("numeric_ids", "--numeric-ids"),
    ("delete_excluded", "--delete-excluded"),
];

fn hide_one_way_only(option: Arg) -> Arg {
    let is_refused = ONE_WAY_ONLY.iter().any(|(id, _)| option.get_id() == id);
    if is_refused { option.hide(true) } else { option }
}

#[derive(Args)]
#[command(mut_args(hide_one_way_only))]
pub struct Sync {
    /// The folder on this side
    #[arg(value_hint = clap::ValueHint::DirPath)]
    pub dir: OsString,
    /// The folder on the other side
    pub dest: OsString,
    /// Bring back what was deleted on one side, instead of deleting it on the other
    #[arg(long, conflicts_with = "delete", help_heading = "Deleting")]
    pub no_delete: bool,
    #[command(flatten)]
    pub flags: Flags,
}

#[derive(Args)]
pub struct Status {
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
    /// Wait until every mirror is in sync; exit with 25 if one halts, and with 30 after TIME
    #[arg(
        long,
        value_name = "TIME",
        num_args = 0..=1,
        default_missing_value = "0",
        allow_negative_numbers = true,
        value_parser = units::time
    )]
    pub wait: Option<Duration>,
}

#[derive(Args)]
pub struct Sketch {
    /// The file or folder, or - for standard input
    #[arg(value_name = "PATH")]
    pub file: PathBuf,
    /// The most edits that the sketch can recover; needed unless --for or --like gives it
    #[arg(
        short,
        value_name = "N",
        allow_negative_numbers = true,
        value_parser = units::count::<u32>,
        required_unless_present_any = ["like", "copies"]
    )]
    pub k: Option<u32>,
    /// Make a sketch for `edsync patch` with the least k that covers each of these old versions
    #[arg(
        long = "for",
        value_name = "OLD",
        num_args = 1..,
        value_parser = local_path(),
        conflicts_with_all = ["k", "two_sided", "like"]
    )]
    pub copies: Vec<PathBuf>,
    /// Make a larger sketch that can be compared with another sketch, without either file
    #[arg(long)]
    pub two_sided: bool,
    /// 64 hex digits; without it a random seed is drawn
    #[arg(long, value_name = "HEX")]
    pub seed: Option<Seed>,
    /// Take the seed, k and kind from another sketch
    #[arg(long, value_name = "SKETCH", value_parser = local_path(), conflicts_with = "seed")]
    pub like: Option<PathBuf>,
    /// Where to write it, or - for standard output
    #[arg(short, long, value_name = "SKETCH", value_parser = local_path())]
    pub output: PathBuf,
}

#[derive(Args)]
pub struct Delta {
    /// A sketch of the old file, as `edsync sketch` wrote it
    pub sketch: PathBuf,
    /// The new file
    pub new: PathBuf,
    /// Where to write it, or - for standard output
    #[arg(short, long, value_name = "PATCH", value_parser = local_path())]
    pub output: PathBuf,
}

#[derive(Args)]
pub struct Patch {
    /// The old file or folder, or - for standard input
    pub old: PathBuf,
    /// What `edsync delta` wrote, or a sketch of the new version, or - for standard input
    pub patch: PathBuf,
    /// Where to write the new file, which may be OLD, or - for standard output; not for a folder
    #[arg(short, long, value_name = "OUT", value_parser = local_path())]
    pub output: Option<PathBuf>,
    /// Check that it applies, show what would change, and change nothing
    #[arg(short = 'n', long)]
    pub dry_run: bool,
    /// List each changed path of a folder, and not only the deleted ones
    #[arg(short, long)]
    pub verbose: bool,
}

#[derive(Args)]
pub struct Diff {
    /// A file, a sketch written by `edsync sketch`, HOST:PATH, or - for standard input
    #[arg(value_hint = clap::ValueHint::FilePath)]
    pub a: OsString,
    /// The same for the other side
    #[arg(value_hint = clap::ValueHint::FilePath)]
    pub b: OsString,
    /// Find up to N edits; if there are more, print only LARGE [default: a sketch's own k, 4096 for two files, 16 for remote ones]
    #[arg(
        short,
        value_name = "N",
        allow_negative_numbers = true,
        value_parser = units::count::<u32>
    )]
    pub k: Option<u32>,
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub ssh: SshFlags,
}

#[derive(Subcommand)]
pub enum PeerCommand {
    /// Add a peer, or change its address
    Add {
        /// What to call it here
        name: String,
        /// What `edsync id` prints there
        id: PeerId,
        /// HOST or HOST:PORT, if this side dials
        #[arg(value_parser = address::reachable_peer)]
        address: Option<String>,
    },
    /// List the peers
    List,
    /// Remove a peer and its rights
    Remove { name: String },
}

#[derive(Subcommand)]
pub enum ShareCommand {
    /// Offer a folder, or give more peers rights to it
    Add {
        /// What peers call it
        name: String,
        /// The folder
        path: PathBuf,
        /// Let this peer pull from it
        #[arg(long, value_name = "PEER", value_delimiter = ',')]
        read: Vec<String>,
        /// Let this peer push to it, which also reveals what the files there hold
        #[arg(long, value_name = "PEER", value_delimiter = ',')]
        write: Vec<String>,
        /// Let writers set owners, devices and setuid bits
        #[arg(long)]
        privileged: bool,
    },
    /// List the shares
    List,
    /// Stop offering a folder; its files stay
    Remove { name: String },
}

#[derive(Args)]
pub struct Pair {
    /// The host, with USER@ before it if need be
    pub host: String,
    /// What to call it here [default: HOST]
    #[arg(long)]
    pub name: Option<String>,
    /// What to call this machine there [default: its host name]
    #[arg(long = "as", value_name = "NAME")]
    pub own_name: Option<String>,
    /// Pair with the system service there, which takes root
    #[arg(long)]
    pub remote_system: bool,
    /// The ssh command, with its options
    #[arg(short = 'e', long, value_name = "CMD", default_value = "ssh")]
    pub rsh: String,
    /// Where edsync is on the host, or a command such as `sudo edsync`
    #[arg(long, value_name = "PATH", default_value = "edsync")]
    pub remote_edsync: String,
}

/// Offer shares to peers, and keep mirrors in step
#[derive(Parser)]
#[command(
    name = "edsyncd",
    version,
    after_help = "\
SIGHUP reloads the configuration, and SIGTERM stops the daemon.

Example:
  edsync peer add laptop ID                     with what `edsync id` prints on the laptop
  edsync share add data /srv/data --write laptop
  edsyncd"
)]
pub struct Edsyncd {
    /// The configuration [default: config.toml in $EDSYNC_HOME or ~/.config/edsync]
    #[arg(long, value_name = "FILE", value_parser = local_path())]
    pub config: Option<PathBuf>,
    /// Validate the configuration and exit
    #[arg(long)]
    pub check: bool,
    /// Also log each connection, request and pass
    #[arg(short, long)]
    pub verbose: bool,
}
