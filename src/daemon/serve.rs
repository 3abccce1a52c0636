//! Doing the job that a client asks for, within what it has a right to.

use std::collections::BTreeMap;
use std::future::pending;
use std::path::PathBuf;
use std::time::Duration;

use super::config::Config;
use super::dial::resolved;
use super::feed::{Feed, Watching};
use super::follow::follow;
use crate::edit::MAX_K;
use crate::net::{Link, Woken};
use crate::protocol::listing::chunks;
use crate::protocol::report::{Report, Tally};
use crate::protocol::{
    Begin, Code, Failure, Hello, Job, Message, Options, Result, Sketching, VERSION,
};
use crate::sketch::{Seed, two_sided};
use crate::store::{MirrorId, Scan};
use crate::sync::two_way::Follower;
use crate::sync::{Base, Context, Memory, Receiver, Sender, Sources, Standing, unexpected};
use crate::tree::escape;

/// How long a client has to say what it wants.
const HELLO_TIMEOUT: Duration = Duration::from_secs(20);
/// How long a daemon's client may hold a folder without sending anything, besides the time that
/// its files take to read.
const STALL_LIMIT: Duration = Duration::from_secs(600);

/// What a peer may do with a share.
#[derive(Clone, Debug, PartialEq)]
pub struct Grant {
    folder: PathBuf,
    read: bool,
    write: bool,
    privileged: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Access {
    /// All that this process may do, for a client that logged in by ssh or is the process itself.
    Account,
    Shares(BTreeMap<String, Grant>),
}

impl Access {
    pub fn of_peer(config: &Config, peer: &str) -> Self {
        let grants = config.shares.iter().map(|(name, share)| {
            let [read, write] =
                [&share.read, &share.write].map(|peers| peers.iter().any(|name| name == peer));
            (
                name.clone(),
                Grant { folder: share.path.clone(), read, write, privileged: share.privileged },
            )
        });
        Self::Shares(grants.filter(|(_, grant)| grant.read || grant.write).collect())
    }

    /// Whether all that `earlier` allowed is still allowed in the same way.
    pub fn includes(&self, earlier: &Self) -> bool {
        let (Self::Shares(now), Self::Shares(earlier)) = (self, earlier) else {
            return self == earlier;
        };
        earlier.iter().all(|(name, old)| {
            now.get(name).is_some_and(|new| {
                new.read >= old.read
                    && new.write >= old.write
                    && (&new.folder, new.privileged) == (&old.folder, old.privileged)
            })
        })
    }
}

pub struct Server {
    pub access: Access,
    pub context: Context,
    /// The client's name.
    pub peer: String,
}

impl Server {
    /// Serves one link to its end. The client is told of a failure too.
    pub fn serve(&self, mut link: Link) -> Result<()> {
        let served = self.greet(&mut link).and_then(|hello| self.work(&mut link, hello));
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

    /// What `path` starts from, and the rest of it.
    fn resolve<'p>(&self, path: &'p [u8], read: bool, write: bool) -> Result<(Base, &'p [u8])> {
        let Access::Shares(grants) = &self.access else { return Ok((Base::Account, path)) };
        let (name, rest) =
            path.split_at(path.iter().position(|&byte| byte == b'/').unwrap_or(path.len()));
        let (name, peer) = (escape(name), &self.peer);
        match grants.get(&name) {
            Some(grant) if (grant.read || !read) && (grant.write || !write) => {
                let base = Base::Share {
                    name,
                    folder: grant.folder.clone(),
                    privileged: grant.privileged,
                };
                Ok((base, rest.strip_prefix(b"/").unwrap_or(rest)))
            }
            grant => {
                let right =
                    if read && grant.is_none_or(|grant| !grant.read) { "read" } else { "write" };
                let own = match grants.is_empty() {
                    true => "none".into(),
                    false => Vec::from_iter(grants.keys().cloned()).join(", "),
                };
                Err(Code::Refused.because(format_args!(
                    "the peer has no share `{name}` that {peer} may {right} (shares open to it: {own}); \
                     to allow it, run there: edsync share add {name} PATH --{right} {peer}"
                )))
            }
        }
    }

    fn mirror_id(&self, base: &Base, paths: &[&[u8]], options: &Options) -> MirrorId {
        let folder =
            if let Base::Share { folder, .. } = base { folder.clone() } else { resolved(b".") };
        MirrorId::of(&(&self.peer, folder.as_os_str(), paths, options.listing_shape()))
    }

    fn work(&self, link: &mut Link, Hello { job, options }: Hello) -> Result<()> {
        let watching =
            |seconds: u32| Watching::new(Some(Duration::from_secs(seconds.into())), None);
        match &job {
            Job::Push { dest } => self.receive(link, dest, &options),
            Job::Pull { sources, watch } => {
                let resolved = sources
                    .iter()
                    .map(|source| self.resolve(source, true, false))
                    .collect::<Result<Vec<_>>>()?;
                let (bases, paths): (Vec<Base>, Vec<&[u8]>) = resolved.into_iter().unzip();
                match bases.first().filter(|first| bases.iter().all(|base| base == *first)) {
                    Some(base) => self.send(link, base, &paths, &options, watch.map(watching)),
                    None => {
                        Err(Code::Usage.because("the sources of one pull must lie in one share"))
                    }
                }
            }
            Job::Sync { folder, watch } => self.sync(link, folder, &options, watch.map(watching)),
            Job::Sketch { path, seed, k } => self.sketch(link, path, seed, *k),
        }
    }

    fn receive(&self, link: &mut Link, dest: &[u8], options: &Options) -> Result<()> {
        let (base, path) = self.resolve(dest, false, true)?;
        let mut receiver = match link.receive()? {
            Message::Begin(begin) => Receiver::new(base, path, begin, options, &self.context)?,
            other => return Err(unexpected(&other)),
        };
        while let Some(first) = link.next_or_end()? {
            self.log("wrote to", dest, &receiver.pass(link, first, None)?.tally);
        }
        Ok(())
    }

    fn send(
        &self,
        link: &mut Link,
        base: &Base,
        paths: &[&[u8]],
        options: &Options,
        watching: Option<Watching>,
    ) -> Result<()> {
        let sources = Sources::open(base, paths, options)?;
        let memory = options
            .remember
            .then(|| Memory::new(&self.context, self.mirror_id(base, paths, options)));
        let done = |link: &mut Link, report: Report| {
            link.send_all(chunks(report.items, Message::Items).chain([Message::Done(report.tally)]))
        };
        let (Some(watching), [path], Some(memory)) = (watching, paths, &memory) else {
            let scan = sources.scan(&self.context);
            link.send(&Message::Begin(sources.begin.clone()))?;
            let mut standing = Standing::new(options);
            let report =
                Sender::new(&sources, options, &self.context, memory.as_ref(), &mut standing)
                    .send_tree(link, &scan)?;
            self.log("read", paths[0], &report.tally);
            return done(link, report);
        };
        let (origin, begin) = (sources.origin()?, sources.begin.clone());
        drop(sources);
        link.send(&Message::Begin(Begin { origin: Some(origin), ..begin }))?;
        let feed = Feed::start(base.clone(), path, options, watching, &self.context)?;
        follow(
            link,
            &feed.subscribe(),
            origin,
            options,
            &self.context,
            memory,
            pending(),
            |link, report, whole| {
                // The receiver sees how an ordinary pass went, so only the others are reported.
                if whole || report.tally.troubled > 0 { done(link, report) } else { Ok(()) }
            },
        )
    }

    fn sync(
        &self,
        link: &mut Link,
        folder: &[u8],
        options: &Options,
        watching: Option<Watching>,
    ) -> Result<()> {
        let (base, path) = self.resolve(folder, true, true)?;
        if options.hard_links || options.copy_links || options.relative {
            return Err(Code::Usage.because("a two-way mirror takes none of -H, -L and -R"));
        }
        let mut follower = Follower::new(
            base.clone(),
            path,
            self.mirror_id(&base, &[path], options),
            options,
            &self.context,
        )?;
        follower.make_folder(link)?;
        let contents = if path.is_empty() { b"./".into() } else { [path, b"/"].concat() };
        let feed = watching
            .map(|watching| Feed::start(base, &contents, options, watching, &self.context))
            .transpose()?;
        let inbox = feed.as_ref().map(Feed::subscribe);
        let news = || async {
            if let Some(inbox) = &inbox { inbox.news().await } else { pending().await }
        };
        if let Some(inbox) = &inbox {
            // The first full pass must come after the watches, or a change could slip between.
            inbox.wait_for_first_scan(link)?;
        }
        loop {
            match (link.wait(news())?, &inbox) {
                (Woken::Local(()), Some(inbox)) => follower.notice(link, inbox.take().paths)?,
                _ => match link.next_or_end()? {
                    Some(message) => follower.obey(link, message)?,
                    None => return Ok(()),
                },
            }
        }
    }

    fn sketch(&self, link: &mut Link, path: &[u8], seed: &Seed, k: u32) -> Result<()> {
        let (base, rest) = self.resolve(path, true, false)?;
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
        let file = entry.and_then(|entry| sources.open_file(entry)).map_err(unreadable)?;
        let sketch =
            two_sided::ed_sketch(&file, seed, k).map_err(|error| Code::Usage.because(error))?;
        if !file.held_still(sketch.file_hash()) {
            return Err(unreadable(std::io::Error::other("it changed while it was sketched")));
        }
        let bytes = sketch.to_bytes();
        link.send(&Message::Buckets { file: 0, len: bytes.len() as u32 })?;
        link.send_bytes(&bytes)
    }

    fn log(&self, did: &str, path: &[u8], tally: &Tally) {
        if self.access != Access::Account {
            let (peer, path) = (&self.peer, escape(path));
            tally.problems.iter().for_each(|problem| tracing::warn!("{peer}: {problem}"));
            if tally.created + tally.updated + tally.deleted > 0 {
                tracing::info!("{peer} {did} {path}: {tally}");
            }
        }
    }
}

fn above_limit(k: u32, most: u32) -> Failure {
    Code::Refused.because(format_args!("k = {k} is above the limit of {most}"))
}
