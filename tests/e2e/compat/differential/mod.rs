//! The same random trees, rules and flags go to edsync and to the installed rsync, and the two
//! must leave the same trees.
//!
//! `EDSYNC_RSYNC_CASES` is the number of cases, and `EDSYNC_RSYNC_SEED` the seed of the first.

mod case;
mod dice;
mod trees;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use case::Case;

use super::tools::has;
use crate::support::{EDSYNC, Lab, Ran, tree};

type Listing = BTreeMap<PathBuf, Seen>;

#[derive(Clone, Debug, PartialEq)]
struct Seen {
    is_folder: bool,
    contents: String,
    attributes: String,
    /// `None` for the time of the run itself.
    time: Option<(i64, i64)>,
    /// The first name of the same inode.
    first_name: PathBuf,
}

/// What was not asked for is left out: rsync resets it when it rewrites a file with the same bytes.
fn look(root: &Path, case: &Case) -> Listing {
    let mut first_names = HashMap::new();
    let see = |path: PathBuf| {
        let full = root.join(&path);
        let meta = full.symlink_metadata().unwrap();
        let xattr = |name| {
            let mut value = [0; 128];
            rustix::fs::lgetxattr(&full, name, &mut value)
                .ok()
                .map(|len| hex::encode(&value[..len]))
        };
        // With -L, rsync takes the extended attributes of the symlink and not of its target.
        let is_asked = |flag| case.has(flag) && !(flag == "-X" && case.has("-L"));
        let xattrs = [("-X", "user.colour"), ("-A", "system.posix_acl_access")]
            .map(|(flag, name)| xattr(name).filter(|_| is_asked(flag)));
        let owners = [("-o", meta.uid()), ("-g", meta.gid())]
            .map(|(flag, id)| (case.has(flag) || case.has("-a")).then_some(id));
        // An ordinary user's rsync makes a file writable before it moves it out of the way.
        let mode = meta.mode() | if path.starts_with("backup") { 0o200 } else { 0 };
        let seen = Seen {
            is_folder: meta.is_dir(),
            contents: match meta.is_file() {
                true => blake3::hash(&fs::read(&full).unwrap()).to_hex()[..8].into(),
                false => format!("{:?}", fs::read_link(&full).ok()),
            },
            attributes: format!("{mode:o} {owners:?} {xattrs:?}"),
            time: (meta.mtime() < trees::LATEST).then(|| (meta.mtime(), meta.mtime_nsec())),
            first_name: first_names.entry(meta.ino()).or_insert(path.clone()).clone(),
        };
        (path, seen)
    };
    tree(root).into_keys().map(see).collect()
}

/// Whether the two agree on `path`, or differ only as docs/coming-from-rsync.md says.
fn agree(case: &Case, path: &Path, ours: &Listing, theirs: &Listing) -> bool {
    let backed_up = path.strip_prefix("backup").ok().map(|rest| Path::new("dest").join(rest));
    match (ours.get(path), theirs.get(path), backed_up) {
        // edsync keeps no backup of a file whose contents stay, nor a folder for it.
        (None, Some(backup), Some(original)) => {
            backup.is_folder || ours.get(&original).is_some_and(|f| f.contents == backup.contents)
        }
        // rsync keeps none of a file that a hard link replaces.
        (Some(_), None, Some(_)) => case.has("-H"),
        // Nor does it create a destination for nothing.
        (Some(dest), None, _) if theirs.is_empty() => dest.is_folder && ours.len() == 1,
        (Some(ours), Some(theirs), Some(_)) if ours.is_folder => theirs.is_folder,
        // A folder that is written in but not sent keeps its time under edsync.
        (Some(ours), Some(theirs), _) if theirs.is_folder && theirs.time.is_none() => {
            Seen { time: None, ..ours.clone() } == *theirs
        }
        // A file that does not keep its owner does not stay setuid.
        (Some(ours), Some(theirs), _) if ours != theirs && !case.has("-o") && !case.has("-a") => {
            let plain = theirs.attributes.strip_prefix("104").map(|rest| format!("100{rest}"));
            plain.is_some_and(|attributes| *ours == Seen { attributes, ..theirs.clone() })
        }
        (ours, theirs, _) => ours == theirs,
    }
}

/// What differs, if anything does.
fn run(seed: u64) -> Option<String> {
    let (lab, case) = (Lab::new(), Case::new(seed));
    case.sources.write(&lab.path(""));
    case.files.iter().for_each(|(name, text)| lab.write(name, text));
    let prepare = |folder: &str| {
        fs::create_dir(lab.path(folder)).unwrap();
        case.dest.write(&lab.path(folder));
        lab.path(folder)
    };
    let run = |folder: &str, program: &str, own: &[&str]| {
        let (mut command, folder) = (lab.command("client", program), prepare(folder));
        (
            Ran::of(command.current_dir(&folder).args(own).args(&case.arguments)),
            look(&folder, &case),
        )
    };
    let verb = if seed.is_multiple_of(2) { "push" } else { "pull" };
    // What edsync always does: these four, and the whole scan before any change.
    let mut always = vec!["-rlpt", "--no-inc-recursive"];
    always.extend(case.has("--backup-dir").then_some("--backup"));
    let (mut rsync, mut theirs) = run("theirs", "rsync", &always);
    let (edsync, ours) = run("ours", EDSYNC, &[verb, "--allow-empty"]);

    if rsync.code == 23 && rsync.stderr.contains(" link_stat") && !case.has("--files-from") {
        // A missing source stops edsync before any change.
        (rsync.code, theirs) = (3, look(&prepare("untouched"), &case));
    } else if rsync.stdout.contains("skipping file deletion") {
        // Even then rsync deletes a folder that is in the way of a file.
        let is_folder =
            |listing: &Listing, path: &Path| listing.get(path).map(|seen| seen.is_folder);
        let stands = |path: &Path| {
            is_folder(&ours, path) == Some(true) && is_folder(&theirs, path) == Some(false)
        };
        if ours.keys().any(|path| stands(path)) && edsync.stderr.contains("in the way") {
            theirs.clone_from(&ours);
        }
    }
    let differing = BTreeSet::from_iter(ours.keys().chain(theirs.keys()))
        .into_iter()
        .filter(|path| !agree(&case, path, &ours, &theirs))
        .map(|path| {
            format!("{path:?}\n  edsync {:?}\n  rsync  {:?}\n", ours.get(path), theirs.get(path))
        });
    let differing: String = differing.take(2).collect();
    (!differing.is_empty() || edsync.code != rsync.code).then(|| {
        let (arguments, files) = (shell_words::join(&case.arguments), &case.files);
        format!("seed {seed}: {verb} {arguments} {files:?}\nedsync {edsync:?}\nrsync {rsync:?}\n{differing}")
    })
}

#[test]
fn edsync_and_rsync_leave_the_same_trees() {
    if !has(&["rsync"]) {
        return;
    }
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let (first, cases) = (setting("EDSYNC_RSYNC_SEED", 0), setting("EDSYNC_RSYNC_CASES", 150));
    let failures = Vec::from_iter((first..first + cases).filter_map(run));
    assert!(failures.is_empty(), "{} of {cases} differ:\n{}", failures.len(), failures.join("\n"));
}
