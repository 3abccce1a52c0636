//! Shell scripts, an ordinary user, and file systems that only one test sees.

use std::io::{BufRead, BufReader};
use std::os::unix::fs::symlink;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use crate::support::{EDSYNC, Lab, Ran, skip};

/// Owns no files, and is in no other group.
pub const NOBODY: u32 = 65534;

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// An ordinary user's `PATH` lacks the folders of `sshd`, `ip` and `mkfs`.
pub fn search_path() -> String {
    format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default())
}

pub fn find(program: &str) -> Option<std::path::PathBuf> {
    std::env::split_paths(&search_path()).map(|folder| folder.join(program)).find(|p| p.is_file())
}

/// Whether the test can go on. If not, it is reported as skipped.
pub fn has(programs: &[&str]) -> bool {
    let missing = programs.iter().find(|program| find(program).is_none());
    missing.inspect(|program| skip(&format!("needs {program}"))).is_none()
}

pub fn has_root() -> bool {
    if !is_root() {
        skip("needs root");
    }
    is_root()
}

/// `unshare`, with the rights to use the new namespace. `None` where that is forbidden.
pub fn unshare(namespace: &str) -> Option<Command> {
    let command = || {
        let mut command = Command::new("unshare");
        command.arg(namespace).env("PATH", search_path());
        command.args(["--map-current-user", "--keep-caps"].iter().filter(|_| !is_root()));
        command
    };
    let allowed = command().arg("true").output().is_ok_and(|output| output.status.success());
    if !allowed {
        skip(&format!("needs unshare {namespace}"));
    }
    allowed.then(command)
}

fn shell(lab: &Lab, script: &str) -> Command {
    let mut command = lab.command("client", "bash");
    command.args(["-ec", script]).env("EDSYNC", EDSYNC).env("PATH", search_path());
    command
}

/// Runs a script that must succeed, and returns what it printed.
#[track_caller]
pub fn sh(lab: &Lab, script: &str) -> String {
    Ran::of(&mut shell(lab, script)).ok().stdout
}

/// A lab in which modes are enforced: under root, its commands run as [`NOBODY`].
pub struct User(pub Lab);

impl User {
    pub fn new() -> Self {
        let lab = Lab::new();
        // The build folder may be closed to others.
        sh(&lab, r#"ln "$EDSYNC" edsync 2>/dev/null || cp "$EDSYNC" edsync; chmod 777 ."#);
        Self(lab)
    }

    fn ran(&self, mut command: Command) -> Ran {
        if is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        Ran::of(&mut command)
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.ran(shell(&self.0, script)).ok().stdout
    }

    pub fn run(&self, arguments: &str) -> Ran {
        let mut command = self.0.command("client", self.0.path("edsync"));
        command.args(shell_words::split(arguments).unwrap());
        self.ran(command)
    }
}

impl Drop for User {
    fn drop(&mut self) {
        let _ = shell(&self.0, "find . -type d -exec chmod u+rwx {} \\;").output();
    }
}

/// A file system at `disk` in a lab. It is mounted in a namespace of its own, so nothing is left
/// behind however the test ends, and `disk` is a symlink into that namespace.
pub struct Disk(Child);

impl Disk {
    /// `script` mounts something on `mounted`.
    pub fn mount(lab: &Lab, script: &str) -> Option<Self> {
        let script = format!(
            "mkdir mounted; {script}; cd mounted; echo ready; read -r || cd ..; umount -l mounted"
        );
        let mut holder = unshare("--mount")?
            .args(["bash", "-ec", &script])
            .current_dir(lab.path(""))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let lines = BufReader::new(holder.stdout.take().unwrap()).lines();
        let disk = Self(holder);
        if !lines.map_while(Result::ok).any(|line| line == "ready") {
            skip("needs to mount a file system");
            return None;
        }
        symlink(format!("/proc/{}/cwd", disk.0.id()), lab.path("disk")).unwrap();
        Some(disk)
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        drop(self.0.stdin.take());
        let _ = self.0.wait();
    }
}

/// The names in a folder, in order.
pub fn names_in(lab: &Lab, folder: &str) -> Vec<String> {
    let entries = std::fs::read_dir(lab.path(folder)).into_iter().flatten().flatten();
    let mut names = Vec::from_iter(entries.map(|e| e.file_name().to_string_lossy().into_owned()));
    names.sort();
    names
}

/// A lab with a small tree in `src`.
pub fn site() -> Lab {
    let lab = Lab::new();
    sh(&lab, "mkdir -p src/sub; echo one > src/one; echo two > src/sub/two");
    lab
}
