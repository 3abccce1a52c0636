//! An input is everything that a client sends. The real server handles it, in a scratch folder.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;

use super::messages::{put_message, take_message};
use super::versions;
use crate::config::Config;
use crate::net::Link;
use crate::protocol::states::{Greeting, Start};
use crate::protocol::{Hello, Job, Message, Options, Result, Sketching, VERSION};
use crate::server::Access;
use crate::server::Server;
use crate::store::{Index, MirrorId};
use crate::sync::two_way::{Leader, Route};
use crate::sync::{Base, Context, Receiver, Sender, SenderState, Sources};

/// Too short to be compressed, so a leak would show in the server's output.
const SECRET: &[u8] = b"k3Zq8xWp";
const SEED: [u8; 32] = [1; 32];

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

/// A share, a secret beside it, and a link from the one to the other.
struct Fixture(tempfile::TempDir);

impl Fixture {
    fn new() -> Self {
        let fixture = Self(tempfile::tempdir().unwrap());
        fixture.fill("share", &versions(300).0, "before");
        fs::create_dir(fixture.path("outside")).unwrap();
        fs::write(fixture.path("outside/secret"), SECRET).unwrap();
        fixture
    }

    fn path(&self, path: &str) -> PathBuf {
        self.0.path().join(path)
    }

    /// Makes a tree that is the same to the nanosecond every time.
    fn fill(&self, top: &str, text: &[u8], folder: &str) {
        let top = self.path(top);
        fs::create_dir_all(top.join(folder)).unwrap();
        let small = (0..9).map(|n| (format!("{folder}/{n}"), &b"a small file"[n..]));
        let files = Vec::from_iter(small.chain([("text".into(), text)]));
        files.iter().for_each(|(path, bytes)| fs::write(top.join(path), bytes).unwrap());
        symlink("../outside", top.join("link")).unwrap();
        let time = rustix::fs::Timespec { tv_sec: 1 << 30, tv_nsec: 0 };
        let times = rustix::fs::Timestamps { last_access: time, last_modification: time };
        let link = rustix::fs::AtFlags::SYMLINK_NOFOLLOW;
        rustix::fs::utimensat(rustix::fs::CWD, top.join("link"), &times, link).unwrap();
        for path in files.iter().map(|file| &*file.0).chain([folder, ""]) {
            let file = File::open(top.join(path)).unwrap();
            let seconds = if path == "text" { text.len() as u64 + u64::from(text[0]) } else { 1 };
            file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)).unwrap();
            file.set_permissions(Permissions::from_mode(0o755)).unwrap();
        }
    }

    fn context(&self, state: &str) -> Context {
        Context::new(Index::in_folder(&self.path(state)), None)
    }

    fn serve(&self, link: Link) -> Result<()> {
        let config = format!(
            "peer.client.id = 'ed25519-{:064}'\n\
             share.data = {{ path = 'share', read = ['client'], write = ['client'] }}",
            0
        );
        let config = Config::parse(&self.path("config.toml"), &config)?;
        let access = Access::of_peer(&config, "client");
        Server {
            access,
            context: self.context("state"),
            peer: "client".into(),
            key: None,
            start_watching: None,
        }
        .serve(link)
    }

    /// Serves the client's bytes, `said`. Returns the result and the server's output.
    fn replay(&self, said: Vec<u8>) -> (Result<()>, Vec<u8>) {
        let (_within, (writes, reads)) = (RUNTIME.enter(), duplex(1 << 20));
        let (answers, said) = (tap(reads, duplex(1).0), Box::new(std::io::Cursor::new(said)));
        let served = self.serve(Link::over_pipe(said, Box::new(writes), SEED.into()));
        (served, RUNTIME.block_on(answers).unwrap())
    }
}

/// A client may have left folders that their owner cannot enter.
impl Drop for Fixture {
    fn drop(&mut self) {
        fn open_up(path: &Path) {
            if path.symlink_metadata().is_ok_and(|found| found.is_dir()) {
                let _ = fs::set_permissions(path, Permissions::from_mode(0o700));
                path.read_dir().into_iter().flatten().flatten().for_each(|e| open_up(&e.path()));
            }
        }
        open_up(self.0.path());
    }
}

/// Passes bytes on for as long as they are taken, and returns all of them.
fn tap(mut from: DuplexStream, mut to: DuplexStream) -> JoinHandle<Vec<u8>> {
    RUNTIME.spawn(async move {
        let (mut all, mut passed) = (Vec::new(), 0);
        while from.read_buf(&mut all).await.is_ok_and(|len| len > 0) {
            let _ = to.write_all(&all[std::mem::replace(&mut passed, all.len())..]).await;
        }
        all
    })
}

/// Records what a real client sends after it has edited the share's text and renamed its folder.
fn record(job: Job, options: Options) -> Vec<u8> {
    let (fixture, _within) = (Fixture::new(), RUNTIME.enter());
    let text = [&versions(300).1[..], &b"reading 7: a tail. ".repeat(5)].concat();
    fixture.fill("own", &text, "after");
    let [(says, tapped), (passed, hears), (answers, listens)] = [(); 3].map(|()| duplex(1 << 20));
    let said = tap(tapped, passed);
    let server = Link::over_pipe(Box::new(hears), Box::new(answers), SEED.into());
    let mut link = Link::over_pipe(Box::new(listens), Box::new(says), SEED.into());
    std::thread::scope(|scope| {
        scope.spawn(|| fixture.serve(server).unwrap());
        run_client(&fixture, &mut link, job, &options).unwrap();
        link.end(None);
    });
    RUNTIME.block_on(said).unwrap()
}

fn run_client(fixture: &Fixture, link: &mut Link, job: Job, options: &Options) -> Result<()> {
    let own = fixture.path("own/").into_os_string().into_encoded_bytes();
    let context = fixture.context("own-state");
    link.send_bytes(&[VERSION])?;
    link.send(Greeting::Hello(Box::new(Hello { job: job.clone(), options: options.clone() })))?;
    match job {
        Job::Push { .. } => {
            let sources = Sources::open(&Base::Account, &[own], options)?;
            link.send(Start::Begin(sources.begin.clone()))?;
            let (scan, mut sender_state) =
                (sources.scan(&context, &|| false), SenderState::new(options));
            Sender::new(&sources, options, &context, None, &mut sender_state)
                .send_tree(link, &scan)?;
        }
        Job::Pull { .. } => {
            let Start::Begin(begin) = link.expect()?;
            Receiver::new(Base::Account, &own, begin, options, &context)?.pass(link, None)?;
            link.receive()?;
        }
        Job::Sync { .. } => {
            let route = Route { id: MirrorId::of(&0), peer: String::new() };
            Leader::new(&own, route, options, &context, false)?.full_pass(link)?;
        }
        Job::Sketch { .. } | Job::SketchV2 { .. } => drop(link.receive()?),
    }
    Ok(())
}

/// Re-encodes `said` with uncompressed frames, and removes any rate limit, which would only slow
/// the fuzzer down.
fn plain(said: &[u8]) -> Vec<u8> {
    let (version, mut rest) = said.split_at(said.len().min(1));
    let mut plain = version.to_vec();
    loop {
        let mut after = rest;
        let Ok(mut message) = take_message(&mut after) else { return [&plain, rest].concat() };
        if let Message::Hello(hello) = &mut message {
            hello.options.bwlimit = None;
        }
        let unframed = match &message {
            Message::Buckets(lens) => lens.iter().map(|sketch| sketch.1 as usize).sum(),
            Message::Bundle(head) => head.packed_len as usize,
            _ => 0,
        };
        put_message(&message, &mut plain);
        plain.extend(&after[..unframed.min(after.len())]);
        rest = &after[unframed.min(after.len())..];
    }
}

fn push() -> Job {
    Job::Push { dest: b"data".to_vec().into() }
}

pub fn examples() -> Vec<Vec<u8>> {
    let path = |path: &str| path.as_bytes().to_vec().into();
    let usual = Options { delete: true, ..Options::default() };
    let backup_dir = Some(path("kept"));
    let many =
        Options { backup_dir, hard_links: true, sparse: true, xattrs: true, ..usual.clone() };
    let conversations = [
        (push(), usual.clone()),
        (push(), Options { sketching: Sketching::OneSided { k: 9 }, specials: true, ..many }),
        (Job::Pull { sources: vec![path("data/")], watch: None }, usual.clone()),
        (Job::Sync { folder: path("data"), watch: None }, Options { two_way: true, ..usual }),
        (Job::SketchV2 { path: path("data/text"), seed: SEED.into(), k: 2 }, Options::default()),
        (Job::Sketch { path: path("data/text"), seed: SEED.into(), k: 2 }, Options::default()),
    ];
    conversations.map(|(job, options)| plain(&record(job, options))).into()
}

pub fn run(input: &[u8]) -> bool {
    let fixture = Fixture::new();
    let (served, answers) = fixture.replay(plain(input));
    assert!(!answers.windows(SECRET.len()).any(|bytes| bytes == SECRET));
    assert_eq!(fs::read(fixture.path("outside/secret")).unwrap(), SECRET);
    assert_eq!(fixture.path("outside").read_dir().unwrap().count(), 1);
    for name in fixture.path("").read_dir().unwrap().map(|entry| entry.unwrap().file_name()) {
        assert!(["share", "outside", "state"].iter().any(|known| name == *known), "{name:?}");
    }
    served.is_ok()
}

/// The golden messages do not catch a change to a seed, a digest, a sketch or a tag. Replaying a
/// whole push does.
#[test]
fn a_push_by_a_client_of_version_1_still_arrives() {
    let golden = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden/push-1.bin");
    if !golden.exists() && std::env::var_os("EDSYNC_BLESS").is_some() {
        fs::write(&golden, record(push(), Options { delete: true, ..Options::default() })).unwrap();
    }
    let fixture = Fixture::new();
    fixture.replay(fs::read(golden).unwrap()).0.unwrap();
    assert!(fs::read(fixture.path("share/text")).unwrap().starts_with(&versions(300).1));
    assert_eq!(fs::read(fixture.path("share/after/2")).unwrap(), b"small file");
    assert!(!fixture.path("share/before").exists());
}
