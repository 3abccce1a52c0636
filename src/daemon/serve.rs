//! Doing the job that a client asks for, within what it has a right to.

use std::ffi::{OsStr, OsString};
use std::future::pending;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use super::access::Access;
use super::dial::resolved;
use super::feed::{Feed, Watching};
use super::follow::Follow;
use crate::edit::MAX_K;
use crate::net::{Link, PeerId, quic};
use crate::protocol::listing::chunks;
use crate::protocol::report::{Report, Tally};
use crate::protocol::{
    Begin, Code, Failure, Hello, Job, Message, Options, Result, Sketching, VERSION,
};
use crate::sketch::{Seed, two_sided};
use crate::store::{MirrorId, Scan};
use crate::sync::two_way::{Follower, Route};
use crate::sync::{
    Base, Context, Coverage, Memory, Receiver, Sender, Sources, Standing, unexpected,
};
use crate::tree::escape;

/// How long a client may pause before it has said what it wants.
const HELLO_TIMEOUT: Duration = Duration::from_secs(20);
/// How long a daemon's client may hold a folder without sending anything, besides the time that
/// its files take to read.
const STALL_LIMIT: Duration = Duration::from_secs(600);

pub struct Server {
    pub access: Access,
    pub context: Context,
    /// The client's name.
    pub peer: String,
    /// The client's key, if it has a lasting one.
    pub key: Option<PeerId>,
}

impl Server {
    /// Serves one link to its end. The client is told of a failure too.
    pub fn serve(&self, mut link: Link) -> Result<()> {
        let served = self.greet(&mut link).and_then(|hello| self.work(&mut link, hello));
        // Ending a link waits only briefly, and a thin one may take long over the last report.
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
        let Message::Hello(mut hello) = link.receive()? else {
            return Err(Failure::peer("no greeting"));
        };
        let writes = matches!(hello.job, Job::Push { .. } | Job::Sync { .. })
            && self.access != Access::Account;
        // A client that waits out longer outages needs us to do so too.
        let wanted = Duration::from_secs(hello.options.timeout.unwrap_or(0).into());
        link.patience = link.patience.map(|usual| wanted.clamp(usual, quic::LONGEST_IDLE));
        link.stall_limit = writes.then_some(STALL_LIMIT);
        link.limit_rate(hello.options.bwlimit.map(|rate| rate.max(512)));
        hello.options.two_way = matches!(hello.job, Job::Sync { .. });
        match hello.options.sketching {
            Sketching::OneSided { k } if k > MAX_K => Err(above_limit(k, MAX_K)),
            Sketching::TwoSided { k } if k > two_sided::MAX_K => {
                Err(above_limit(k, two_sided::MAX_K))
            }
            _ => Ok(*hello),
        }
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
            // An address changes with the network, and a counterpart does not.
            Base::Account => (
                counterpart.is_none().then_some(&self.peer),
                paths.iter().map(|path| resolved(path).into()).collect(),
            ),
        };
        MirrorId::of(&(peer, paths, as_contents, counterpart, options.listing_shape()))
    }

    fn work(&self, link: &mut Link, Hello { job, options }: Hello) -> Result<()> {
        let watching =
            |seconds: u32| Watching::new(Some(Duration::from_secs(seconds.into())), None);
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
                        .map_err(|failure| blame_missing_share(base, failure)),
                    None => {
                        Err(Code::Usage.because("the sources of one pull must lie in one share"))
                    }
                }
            }
            Job::Sync { folder, watch } => {
                let (base, path) = self.access.resolve(&self.peer, folder, true, true)?;
                self.sync(link, &base, path, &options, watch.map(watching))
                    .map_err(|failure| blame_missing_share(&base, failure))
            }
            Job::Sketch { path, seed, k } => self.sketch(link, path, seed, *k),
        }
    }

    fn receive(&self, link: &mut Link, dest: &[u8], options: &Options) -> Result<()> {
        let (base, path) = self.access.resolve(&self.peer, dest, false, true)?;
        let mut receiver = match link.receive()? {
            Message::Begin(begin) => Receiver::new(base, path, begin, options, &self.context)?,
            other => return Err(unexpected(&other)),
        };
        loop {
            receiver.wait_for_pass(link, pending())?;
            let Some(first) = link.next_or_end()? else { return Ok(()) };
            self.log("wrote to", &escape(dest), &receiver.pass(link, first, None)?.tally);
        }
    }

    fn send(
        &self,
        link: &mut Link,
        base: &Base,
        paths: &[&[u8]],
        options: &Options,
        watching: Option<Watching>,
    ) -> Result<()> {
        let counterpart = watching.map(|_| hear_counterpart(link)).transpose()?;
        let sources = Sources::open(base, paths, options)?;
        let memory = options
            .remember
            .then(|| Memory::new(&self.context, self.mirror_id(base, paths, counterpart, options)));
        let done = |link: &mut Link, report: Report| {
            link.send_all(chunks(report.items, Message::Items).chain([Message::Done(report.tally)]))
        };
        let (Some(watching), [path], Some(memory)) = (watching, paths, &memory) else {
            let scan = sources.scan(&self.context);
            link.send(&Message::Begin(sources.begin.clone()))?;
            let mut standing = Standing::new(options);
            let report =
                Sender::new(&sources, options, &self.context, memory.as_ref(), &mut standing)
                    .send_tree(link, &scan)?
                    .report;
            self.log("read", &base.show(paths[0]), &report.tally);
            return done(link, report);
        };
        let (origin, begin) = (sources.origin(&self.context)?, sources.begin.clone());
        drop(sources);
        link.send(&Message::Begin(Begin { origin: Some(origin), ..begin }))?;
        let feed = Feed::start(base.clone(), path, options, watching, &self.context)?;
        let inbox = &feed.subscribe();
        Follow { inbox, origin, options, context: &self.context, memory }.run(
            link,
            pending(),
            |link, pass| {
                // The receiver sees how an ordinary pass went, so only the others are reported.
                let has_vanished =
                    pass.report.tally.problems.iter().any(|problem| problem.code == Code::Vanished);
                match pass.coverage == Coverage::WholeTree
                    || pass.has_other_problems
                    || has_vanished
                {
                    true => done(link, pass.report),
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
        watching: Option<Watching>,
    ) -> Result<()> {
        if options.hard_links || options.copy_links || options.relative {
            return Err(Code::Usage.because("a two-way mirror takes none of -H, -L and -R"));
        }
        let counterpart = hear_counterpart(link)?;
        let id = self.mirror_id(base, &[path], Some(counterpart), options);
        let route = Route { id, peer: self.key.map(|key| key.to_string()).unwrap_or_default() };
        let mut follower =
            Follower::new(base.clone(), path, route, counterpart, options, &self.context)?;
        // A running mirror's folder that has gone missing may come back, and needs its place.
        if watching.is_none() || !follower.has_history() {
            follower.make_folder(link)?;
        }
        let contents = if path.is_empty() { b"./".into() } else { [path, b"/"].concat() };
        let feed = watching
            .map(|watching| Feed::start(base.clone(), &contents, options, watching, &self.context))
            .transpose()?;
        let inbox = feed.as_ref().map(Feed::subscribe);
        if let Some(inbox) = &inbox {
            // The first full pass must come after the watches, or a change could slip between.
            inbox.wait_for_first_scan(link)?;
        }
        follower.run(link, &inbox)
    }

    fn sketch(&self, link: &mut Link, path: &[u8], seed: &Seed, k: u32) -> Result<()> {
        let (base, rest) = self.access.resolve(&self.peer, path, true, false)?;
        let sources = Sources::open(
            &base,
            &[rest],
            &Options { copy_links: base == Base::Account, ..Options::default() },
        )?;
        let unreadable =
            |error| Code::NoSource.of(format_args!("cannot read {}", escape(path)), &error);
        let scan = if sources.begin.lone { sources.scan(&self.context) } else { Scan::default() };
        let entry = scan
            .entries
            .iter()
            .find(|entry| entry.is_file())
            .ok_or_else(|| std::io::Error::other("not a regular file"));
        let file = entry
            .and_then(|entry| sources.open_file(entry, &self.context.index))
            .map_err(unreadable)?;
        let sketch =
            two_sided::ed_sketch(&file, seed, k).map_err(|error| Code::Usage.because(error))?;
        if !file.held_still(sketch.file_hash()) {
            return Err(unreadable(std::io::Error::other("it changed while it was sketched")));
        }
        let bytes = sketch.to_bytes();
        link.send(&Message::Buckets(vec![(0, bytes.len() as u32)]))?;
        link.send_bytes(&bytes)
    }

    fn log(&self, did: &str, path: &str, tally: &Tally) {
        if self.access != Access::Account {
            let peer = &self.peer;
            tally.problems.iter().for_each(|problem| tracing::warn!("{peer}: {problem}"));
            if tally.created + tally.updated + tally.deleted > 0 {
                tracing::info!("{peer} {did} {path}: {tally}");
            } else {
                tracing::debug!("{peer} {did} {path}: {tally}");
            }
        }
    }
}

/// The client of a two-way or a receiving mirror first says which folder is its own.
fn hear_counterpart(link: &mut Link) -> Result<[u8; 8]> {
    match link.receive()? {
        Message::Begin(begin) => Ok(begin.origin.unwrap_or_default()),
        other => Err(unexpected(&other)),
    }
}

/// To a client that reads it, a share whose folder has gone is a missing source.
fn blame_missing_share(base: &Base, failure: Failure) -> Failure {
    match base {
        Base::Share { folder, .. } if failure.code == Code::FileIo && !folder.is_dir() => {
            Code::NoSource.because(failure.message)
        }
        _ => failure,
    }
}

fn above_limit(k: u32, most: u32) -> Failure {
    Code::Refused.because(format_args!("k = {k} is above the limit of {most}"))
}
