//! Runs the job that a client asks for, within its rights.

use std::ffi::{OsStr, OsString};
use std::future::pending;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use super::access::Access;
use crate::net::{Link, PeerId, quic};
use crate::protocol::report::Stats;
use crate::protocol::states::Start;
use crate::protocol::states::{Greeting, SketchAnswer};
use crate::protocol::{Begin, Code, Failure, Hello, Job, Options, Result, TaggedOptions, VERSION};
use crate::sketch::Seed;
use crate::sketch::two_sided::{Version, ed_sketch_as};
use crate::store::{MirrorId, Scan, resolved_argument};
use crate::sync::two_way::{Follower, Route};
use crate::sync::{
    Base, Context, Coverage, Follow, Memory, NoNews, Receiver, Sender, SenderState, Sources,
    StartWatching, Visibility, WatchedSource, send_report,
};
use crate::tree::escape;

/// How long a client may pause before its `Hello` is complete. Chosen: trades tolerance of slow
/// links against the time that a silent client holds a thread.
const HELLO_TIMEOUT: Duration = Duration::from_secs(20);
/// How long a daemon's client may hold a folder without sending anything, on top of the time that
/// its files take to read. Chosen: trades tolerance of slow clients against blocking other writers.
const STALL_LIMIT: Duration = Duration::from_secs(600);
/// The lowest rate limit that a client can ask for, in bytes a second. rsync has the same floor.
const MIN_BWLIMIT: u64 = 512;

#[derive(Clone)]
pub struct Server {
    pub access: Access,
    pub context: Context,
    /// The client's name.
    pub peer: String,
    /// The client's key, if it has a permanent one.
    pub key: Option<PeerId>,
    /// `None` if only single passes are served.
    pub start_watching: Option<StartWatching>,
}

impl Server {
    /// Serves one link until it ends. A failure is also sent to the client.
    pub fn serve(&self, mut link: Link) -> Result<()> {
        let served = self.greet(&mut link).and_then(|hello| {
            let context = self.context.for_run(hello.options.dry_run);
            Self { context, ..self.clone() }.run_job(&mut link, hello)
        });
        // Flush first: `end` waits only briefly, and the last report may take long on a slow link.
        let served = served.and_then(|()| link.flush());
        let shutdown = Code::Network.because("the other end is shutting down");
        link.end(
            served
                .as_ref()
                .err()
                .map(|failure| if failure.code == Code::Signal { &shutdown } else { failure }),
        );
        served
    }

    fn greet(&self, link: &mut Link) -> Result<Hello> {
        link.stall_limit = Some(HELLO_TIMEOUT);
        let mut version = [0];
        link.receive_bytes(&mut version)?;
        if version != [VERSION] {
            // A client of any version understands a closed connection with its reason.
            let mismatch = Failure::version(version[0], VERSION);
            link.carrier.hang_up(&mismatch);
            return Err(mismatch);
        }
        let mut greeting = link.take_if()?;
        let mut tagged = TaggedOptions::default();
        if let Some(Greeting::Tags(tags)) = &greeting {
            tagged = TaggedOptions::from_tags(tags)?;
            greeting = link.take_if()?;
        }
        let Some(Greeting::Hello(mut hello)) = greeting else {
            return Err(Failure::peer("no greeting"));
        };
        hello.options.tagged = tagged;
        let writes = matches!(hello.job, Job::Push { .. } | Job::Sync { .. })
            && self.access != Access::Account;
        // If the client tolerates longer outages than usual, the server must too.
        let wanted = Duration::from_secs(hello.options.timeout.unwrap_or(0).into());
        link.idle_timeout = link.idle_timeout.map(|usual| wanted.clamp(usual, quic::MAX_IDLE));
        link.stall_limit = writes.then_some(STALL_LIMIT);
        link.limit_rate(hello.options.bwlimit.map(|rate| rate.max(MIN_BWLIMIT)));
        link.set_effort(hello.options.tagged.effort);
        hello.options.two_way = matches!(hello.job, Job::Sync { .. });
        hello.options.sketching.check().map_err(|why| Code::Refused.because(why))?;
        Ok(*hello)
    }

    /// `counterpart` tells apart the client's folders that are mirrored with the same one here.
    fn mirror_id(
        &self,
        base: &Base,
        paths: &[&[u8]],
        counterpart: Option<[u8; 8]>,
        options: &Options,
    ) -> MirrorId {
        let as_contents =
            Vec::from_iter(paths.iter().map(|path| path.ends_with(b"/") && !options.two_way));
        let (peer, paths): (_, Vec<OsString>) = match base {
            Base::Share { folder, .. } => {
                let within = |path: &&[u8]| folder.join(OsStr::from_bytes(path));
                let plain = |path: PathBuf| PathBuf::from_iter(path.components()).into();
                (Some(&self.peer), paths.iter().map(within).map(plain).collect())
            }
            // The client's address changes with its network, so `counterpart` identifies it where
            // there is one.
            Base::Account => (
                counterpart.is_none().then_some(&self.peer),
                paths.iter().map(|path| resolved_argument(path).into()).collect(),
            ),
        };
        MirrorId::of(&(peer, paths, as_contents, counterpart, options.listing_shape()))
    }

    fn run_job(&self, link: &mut Link, Hello { job, options }: Hello) -> Result<()> {
        let watching = |seconds: u32| Duration::from_secs(seconds.into());
        tracing::debug!("{} asks to {job}", self.peer);
        match &job {
            Job::Push { dest } => self.receive(link, dest, &options),
            Job::Pull { sources, watch } => {
                let resolved = sources
                    .iter()
                    .map(|source| self.access.resolve(&self.peer, source, true, false))
                    .collect::<Result<Vec<_>>>()?;
                let (bases, paths): (Vec<Base>, Vec<&[u8]>) = resolved.into_iter().unzip();
                match bases.first().filter(|first| bases.iter().all(|base| base == *first)) {
                    Some(base) => self
                        .send(link, base, &paths, &options, watch.map(watching))
                        .map_err(|failure| missing_share_as_no_source(base, failure)),
                    None => {
                        Err(Code::Usage.because("the sources of one pull must lie in one share"))
                    }
                }
            }
            Job::Sync { folder, watch } => {
                let (base, path) = self.access.resolve(&self.peer, folder, true, true)?;
                self.sync(link, &base, path, &options, watch.map(watching))
                    .map_err(|failure| missing_share_as_no_source(&base, failure))
            }
            Job::Sketch { path, seed, k } => self.sketch(link, path, Version::V1, seed, *k),
            Job::SketchV2 { path, seed, k } => self.sketch(link, path, Version::V2, seed, *k),
        }
    }

    fn receive(&self, link: &mut Link, dest: &[u8], options: &Options) -> Result<()> {
        let (base, path) = self.access.resolve(&self.peer, dest, false, true)?;
        let Start::Begin(begin) = link.expect()?;
        let mut receiver = Receiver::new(base, path, begin, options, &self.context)?;
        let may_read = self.access.resolve(&self.peer, dest, true, true).is_ok();
        receiver.visibility = if may_read { Visibility::Destination } else { Visibility::Offered };
        loop {
            receiver.wait_for_pass(link, pending())?;
            if !link.wait_for_message()? {
                return Ok(());
            }
            self.log("wrote to", &escape(dest), &receiver.pass(link, None)?.stats);
        }
    }

    fn send(
        &self,
        link: &mut Link,
        base: &Base,
        paths: &[&[u8]],
        options: &Options,
        watching: Option<Duration>,
    ) -> Result<()> {
        let counterpart = watching.map(|_| receive_counterpart(link)).transpose()?;
        let sources = Sources::open(base, paths, options)?;
        let memory = options
            .remember
            .then(|| Memory::new(&self.context, self.mirror_id(base, paths, counterpart, options)));
        let (Some(watching), [path], Some(memory)) = (watching, paths, &memory) else {
            let scan = sources.scan(&self.context, &|| link.stop.is_cancelled());
            link.send(Start::Begin(sources.begin.clone()))?;
            let mut sender_state = SenderState::new(options);
            let report =
                Sender::new(&sources, options, &self.context, memory.as_ref(), &mut sender_state)
                    .send_tree(link, &scan)?
                    .report;
            self.log("read", &base.show(paths[0]), &report.stats);
            return send_report(link, report);
        };
        let (root_id, begin) = (sources.root_id(&self.context)?, sources.begin.clone());
        drop(sources);
        link.send(Start::Begin(Begin { root_id: Some(root_id), ..begin }))?;
        let subscription = &*self.watch(base, path, options, watching)?;
        Follow { subscription, root_id, options, context: &self.context, memory }.run(
            link,
            pending(),
            |link, pass| {
                // The receiver already knows how an ordinary pass went. Report only passes over the
                // whole tree, and those with problems.
                let has_vanished =
                    pass.report.stats.problems.iter().any(|problem| problem.code == Code::Vanished);
                match pass.coverage == Coverage::WholeTree
                    || pass.has_other_problems
                    || has_vanished
                {
                    true => send_report(link, pass.report),
                    false => Ok(()),
                }
            },
        )
    }

    fn sync(
        &self,
        link: &mut Link,
        base: &Base,
        path: &[u8],
        options: &Options,
        watching: Option<Duration>,
    ) -> Result<()> {
        if options.hard_links || options.copy_links || options.relative {
            return Err(Code::Usage.because("a two-way mirror takes none of -H, -L and -R"));
        }
        let counterpart = receive_counterpart(link)?;
        let id = self.mirror_id(base, &[path], Some(counterpart), options);
        let route = Route { id, peer: self.key.map(|key| key.to_string()).unwrap_or_default() };
        let mut follower =
            Follower::new(base.clone(), path, route, counterpart, options, &self.context)?;
        // Do not recreate the missing folder of a running mirror: the real one may come back, and
        // needs that path.
        if watching.is_none() || !follower.has_history() {
            follower.make_folder(link)?;
        }
        let contents = if path.is_empty() { b"./".into() } else { [path, b"/"].concat() };
        let Some(rescan) = watching else { return follower.run(link, &NoNews) };
        let watched = self.watch(base, &contents, options, rescan)?;
        // Set up the watches before the first full pass, or a change between the two would be
        // missed.
        watched.wait_for_first_scan(link)?;
        follower.run(link, &*watched)
    }

    fn watch(
        &self,
        base: &Base,
        path: &[u8],
        options: &Options,
        rescan: Duration,
    ) -> Result<Box<dyn WatchedSource>> {
        let start = self
            .start_watching
            .ok_or_else(|| Code::Refused.because("this end serves no mirrors"))?;
        start(base.clone(), path, options, rescan, &self.context)
    }

    fn sketch(
        &self,
        link: &mut Link,
        path: &[u8],
        version: Version,
        seed: &Seed,
        k: u32,
    ) -> Result<()> {
        let (base, rest) = self.access.resolve(&self.peer, path, true, false)?;
        let sources = Sources::open(
            &base,
            &[rest],
            &Options { copy_links: base == Base::Account, ..Options::default() },
        )?;
        let unreadable =
            |error| Code::NoSource.of(format_args!("cannot read {}", escape(path)), &error);
        let scan = if sources.begin.lone {
            sources.scan(&self.context, &|| link.stop.is_cancelled())
        } else {
            Scan::default()
        };
        let entry = scan
            .entries
            .iter()
            .find(|entry| entry.is_file())
            .ok_or_else(|| std::io::Error::other("not a regular file"));
        let file = entry
            .and_then(|entry| sources.open_file(entry, &self.context.index))
            .map_err(unreadable)?;
        let sketch =
            ed_sketch_as(version, &file, seed, k).map_err(|error| Code::Usage.because(error))?;
        if !file.held_still(sketch.file_hash()) {
            return Err(unreadable(std::io::Error::other("it changed while it was sketched")));
        }
        let bytes = sketch.to_bytes();
        link.send(SketchAnswer::Sketch(vec![(0, bytes.len() as u32)]))?;
        link.send_bytes(&bytes)
    }

    fn log(&self, verb: &str, path: &str, stats: &Stats) {
        if self.access != Access::Account {
            let peer = &self.peer;
            stats.problems.iter().for_each(|problem| tracing::warn!("{peer}: {problem}"));
            if stats.created + stats.updated + stats.deleted > 0 {
                tracing::info!("{peer} {verb} {path}: {stats}");
            } else {
                tracing::debug!("{peer} {verb} {path}: {stats}");
            }
        }
    }
}

/// The client of a two-way or a receiving mirror first says which folder is its own.
fn receive_counterpart(link: &mut Link) -> Result<[u8; 8]> {
    link.expect().map(|Start::Begin(begin)| begin.root_id.unwrap_or_default())
}

/// Reports a share whose folder is gone as a missing source, which is what it is to a client that
/// reads it.
fn missing_share_as_no_source(base: &Base, failure: Failure) -> Failure {
    match base {
        Base::Share { folder, .. } if failure.code == Code::FileIo && !folder.is_dir() => {
            Code::NoSource.because(failure.message)
        }
        _ => failure,
    }
}
