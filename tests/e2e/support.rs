//! A scratch folder with a client and a server in it, and ways to compare trees.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

pub const EDSYNC: &str = env!("CARGO_BIN_EXE_edsync");
pub const EDSYNCD: &str = env!("CARGO_BIN_EXE_edsyncd");

/// Commands run in this folder. Each named machine has its `EDSYNC_HOME` in it.
pub struct Lab(tempfile::TempDir);

impl Lab {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(path)
    }

    /// Creates the folders above it too.
    pub fn write(&self, path: impl AsRef<Path>, contents: impl AsRef<[u8]>) {
        let path = self.path(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
    }

    pub fn read(&self, path: impl AsRef<Path>) -> Vec<u8> {
        fs::read(self.path(path)).unwrap()
    }

    pub fn command(&self, machine: &str, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(self.0.path())
            .env("EDSYNC_HOME", self.path(machine))
            .stdin(Stdio::null());
        command
    }

    /// From now on, `machine` runs the `edsync` and `edsyncd` in `folder`.
    pub fn install(&self, machine: &str, folder: &Path) {
        let link = self.path(format!("{machine}.bin"));
        let _ = fs::remove_file(&link);
        symlink(folder, link).unwrap();
    }

    /// [`EDSYNC`] or [`EDSYNCD`], or what was installed on `machine` in its place.
    pub fn program(&self, machine: &str, built: &str) -> PathBuf {
        match fs::read_link(self.path(format!("{machine}.bin"))) {
            Ok(folder) => folder.join(Path::new(built).file_name().unwrap()),
            Err(_) => built.into(),
        }
    }

    /// Runs `edsync` on `machine`, with arguments that are split as a shell would.
    pub fn run_on(&self, machine: &str, arguments: &str) -> Ran {
        let mut command = self.command(machine, self.program(machine, EDSYNC));
        Ran::of(command.args(shell_words::split(arguments).unwrap()))
    }

    pub fn run(&self, arguments: &str) -> Ran {
        self.run_on("client", arguments)
    }

    pub fn id(&self, machine: &str) -> String {
        self.run_on(machine, "id").ok().stdout.trim().into()
    }

    /// Starts a program with its output in `log`.
    pub fn spawn(&self, mut command: Command, log: &str) -> Process {
        let file = fs::File::create(self.path(log)).unwrap();
        let child = command.stdout(file.try_clone().unwrap()).stderr(file).spawn().unwrap();
        Process { child, log: self.path(log) }
    }

    /// Starts `edsyncd` on `machine` with the configuration that is there, and waits for it.
    pub fn start_daemon(&self, machine: &str) -> Process {
        let command = self.command(machine, self.program(machine, EDSYNCD));
        let daemon = self.spawn(command, &format!("{machine}.log"));
        wait_for("edsyncd to be ready", || daemon.log().contains("is ready"));
        daemon
    }

    /// Starts a server whose share `data`, the folder `share`, the client may read and write as
    /// `server:data`. Its configuration keeps the port, so that it can be restarted.
    pub fn serve(&self) -> Process {
        let (client, server, share) = (self.id("client"), self.id("server"), self.path("share"));
        fs::create_dir_all(&share).unwrap();
        let config = |address: &str| {
            format!(
                "listen = '{address}'\n[peer.client]\nid = '{client}'\n\
                 [share.data]\npath = {share:?}\nread = ['client']\nwrite = ['client']\n"
            )
        };
        self.write("server/config.toml", config("127.0.0.1:0"));
        let daemon = self.start_daemon("server");
        self.write("server/config.toml", config(&daemon.address()));
        self.run(&format!("peer add server {server} {}", daemon.address())).ok();
        daemon
    }

    pub fn assert_mirrored(&self, source: &str, mirror: &str) {
        assert_eq!(tree(&self.path(mirror)), tree(&self.path(source)));
    }
}

#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self {
            code: output.status.code().unwrap_or(-1),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.code, 0, "{self:#?}");
        self
    }

    #[track_caller]
    pub fn fails(self, code: i32, message: &str) -> Self {
        assert!(
            self.code == code && self.stderr.contains(message),
            "{code}, {message:?}: {self:#?}"
        );
        self
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:#?}"))
    }

    pub fn wire_bytes(&self) -> u64 {
        ["sent", "received"]
            .map(|way| self.json()["wire_bytes"][way].as_u64().unwrap())
            .iter()
            .sum()
    }
}

/// A process of ours, which is killed when it is dropped.
pub struct Process {
    pub child: Child,
    log: PathBuf,
}

impl Process {
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap()).into()
    }

    /// Where a daemon listens.
    pub fn address(&self) -> String {
        self.log().rsplit("listening on ").next().unwrap().lines().next().unwrap().into()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("{}:\n{}", self.log.display(), self.log());
        }
    }
}

/// The limit only keeps a broken test from hanging.
#[track_caller]
pub fn wait_for(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(90), "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Each path beneath `root` with its type, mode, time and contents. What vanishes is left out.
pub fn tree(root: &Path) -> BTreeMap<PathBuf, String> {
    let (mut found, mut pending) = (BTreeMap::new(), vec![PathBuf::new()]);
    while let Some(folder) = pending.pop() {
        for entry in fs::read_dir(root.join(&folder)).into_iter().flatten().flatten() {
            let (Ok(meta), path) = (entry.metadata(), folder.join(entry.file_name())) else {
                continue;
            };
            let contents = match meta.is_file() {
                true => {
                    blake3::hash(&fs::read(entry.path()).unwrap_or_default()).to_hex()[..16].into()
                }
                false => format!("{:?}", fs::read_link(entry.path()).ok()),
            };
            pending.extend(meta.is_dir().then(|| path.clone()));
            found.insert(
                path,
                format!("{:o} {}.{:09} {contents}", meta.mode(), meta.mtime(), meta.mtime_nsec()),
            );
        }
    }
    found
}

pub fn noise(len: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; len];
    ChaCha8Rng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

/// Says that a test cannot run here, where the test runner does not hide it. CI has all it needs.
pub fn skip(why: &str) {
    assert!(std::env::var_os("EDSYNC_SKIP_NOTHING").is_none(), "cannot skip: {why}");
    report_skipped(why);
}

/// [`skip`], for a test that needs something that cannot be installed.
#[allow(clippy::explicit_write)]
pub fn report_skipped(why: &str) {
    use std::io::Write;
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    writeln!(std::io::stderr(), "skipped {test}: {why}").unwrap();
}
