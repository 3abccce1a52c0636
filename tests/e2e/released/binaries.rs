//! Builds release 0.1.0 from its commit, once for each target folder.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use crate::support::{EDSYNC, Ran, report_skipped};

const COMMIT: &str = "941d9f33e9615ea09b02c7e2a4d42fa041c9ed15";
const REPOSITORY: &str = env!("CARGO_MANIFEST_DIR");

/// The folder with `edsync` and `edsyncd` of 0.1.0. If there is none, the test is reported as
/// skipped, in CI too: a shallow clone or a source archive is not at fault.
pub fn released() -> Option<&'static Path> {
    static FOLDER: LazyLock<Option<PathBuf>> = LazyLock::new(find_or_build);
    if FOLDER.is_none() {
        report_skipped(&format!("needs release 0.1.0, commit {COMMIT:.7}, in the git history"));
    }
    FOLDER.as_deref()
}

fn find_or_build() -> Option<PathBuf> {
    if let Some(folder) = std::env::var_os("EDSYNC_RELEASED") {
        return Some(fs::canonicalize(folder).expect("EDSYNC_RELEASED must name a folder"));
    }
    let home = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("released-{COMMIT:.7}"));
    fs::create_dir_all(&home).unwrap();
    // Some tests run in a process of their own.
    let lock = File::create(home.join("lock")).unwrap();
    lock.lock().unwrap();
    let binaries = home.join("bin");
    if !binaries.exists() {
        let found = git().args(["cat-file", "-e", COMMIT]).output();
        found.ok().filter(|output| output.status.success())?;
        build(&home.join("build"), &binaries);
    }
    Some(binaries)
}

fn git() -> Command {
    let mut git = Command::new("git");
    // The tests may run as root in a user's clone.
    git.args(["-c", "safe.directory=*", "-C", REPOSITORY]);
    git
}

/// The folder `binaries` appears only when it is complete.
fn build(scratch: &Path, binaries: &Path) {
    let _ = fs::remove_dir_all(scratch);
    let [archive, source, target, ready] =
        ["source.tar", "source", "target", "ready"].map(|name| scratch.join(name));
    [&source, &ready].into_iter().for_each(|folder| fs::create_dir_all(folder).unwrap());
    Ran::of(git().args(["archive", COMMIT, "--output"]).arg(&archive)).ok();
    Ran::of(Command::new("tar").arg("-xf").arg(&archive).current_dir(&source)).ok();
    copy_dependencies(&target.join("debug"));
    let mut pending = Command::new(env!("CARGO"));
    pending.args(["build", "--locked", "--bins"]).current_dir(&source);
    pending.env("CARGO_TARGET_DIR", &target).env("CARGO_BUILD_BUILD_DIR", &target);
    Ran::of(pending.env("CARGO_INCREMENTAL", "0").env_remove("CARGO_BUILD_TARGET")).ok();
    for name in ["edsync", "edsyncd"] {
        fs::copy(target.join("debug").join(name), ready.join(name)).unwrap();
    }
    fs::rename(ready, binaries).unwrap();
    fs::remove_dir_all(scratch).unwrap();
}

/// Copies the dependencies that this build has compiled, which saves minutes. Cargo compiles what
/// is missing or does not fit. The target folder itself cannot be shared: both builds are the same
/// package to cargo, so one would be taken for the other, or overwrite it.
fn copy_dependencies(to: &Path) {
    let from = Path::new(EDSYNC).parent().unwrap();
    for folder in [".fingerprint", "build", "deps"] {
        let Ok(entries) = fs::read_dir(from.join(folder)) else { continue };
        let dependencies = entries.flatten().map(|entry| entry.file_name()).filter(|name| {
            !["edsync", "libedsync", "e2e"]
                .iter()
                .any(|own| name.to_string_lossy().starts_with(own))
        });
        fs::create_dir_all(to.join(folder)).unwrap();
        // Cargo goes by the files' times, which `-a` keeps.
        let mut copy = Command::new("cp");
        copy.current_dir(from.join(folder)).arg("-a").args(dependencies).arg(to.join(folder));
        Ran::of(&mut copy);
    }
}
