//! A real leader and a real follower on a simulated link.

use std::collections::BTreeSet;
use std::future::pending;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, LazyLock};
use std::thread::JoinHandle;

use tokio::runtime::Runtime;

use super::machine::Machine;
use super::scheduler::{Actor, Killed, Phase};
use crate::net::Link;
use crate::protocol::states::Start;
use crate::protocol::{Code, Options, Result, Revision};
use crate::store::{MirrorId, pause};
use crate::sync::two_way::{Follower, Leader, Route};
use crate::sync::{Base, Context};
use crate::tree::RelPath;

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_time().build().unwrap()
});

pub struct Endpoint {
    pub machine: usize,
    pub actor: Actor,
    /// Paths that have changed, and that this end has not been told of yet.
    pub unannounced: BTreeSet<RelPath>,
    thread: JoinHandle<Result<()>>,
}

/// The leader's end, and the follower's.
pub struct Connection(pub [Endpoint; 2]);

impl Connection {
    /// With `lasting` it is a running mirror, and otherwise one `edsync sync`.
    pub fn open(machines: &[Machine], pair: [usize; 2], revision: Revision, lasting: bool) -> Self {
        let actors = [Actor::default(), Actor::default()];
        let route = |side: usize| Route { id: MirrorId::of(&(pair, side)), peer: String::new() };
        Self([0, 1].map(|side| {
            let (machine, own) = (&machines[pair[side]], actors[side].clone());
            let (other, folder) = (actors[1 - side].clone(), machine.folder_bytes());
            let mut link = {
                let _within = RUNTIME.enter();
                Link::over_pipe(Box::new(own.clone()), Box::new(other.clone()), [7; 32].into())
            };
            link.revision = revision;
            let route = route(side);
            let waiter = own.clone();
            let context = Context {
                on_contention: Arc::new(move |_, _| waiter.wait_as(Phase::Paused)),
                ..Context::new(machine.index.clone(), None)
            };
            let run = move || {
                let hooked = own.clone();
                pause::set_hook(move || hooked.pause_at_write());
                let result = catch_unwind(AssertUnwindSafe(|| {
                    own.await_turn();
                    match side {
                        0 => lead(&mut link, &folder, route, &context, lasting.then_some(&own)),
                        _ => follow(&mut link, &folder, route, &context, &own),
                    }
                }));
                other.state().cut_off = true;
                own.set_phase(Phase::Ended);
                result.unwrap_or_else(|panic| match panic.is::<Killed>() {
                    true => Ok(()),
                    false => resume_unwind(panic),
                })
            };
            Endpoint {
                machine: pair[side],
                actor: actors[side].clone(),
                unannounced: BTreeSet::new(),
                thread: std::thread::spawn(run),
            }
        }))
    }

    pub fn has_ended(&self) -> bool {
        self.0.iter().all(|end| end.actor.state().phase == Phase::Ended)
    }

    /// Any failure but a lost link is a fault.
    pub fn join(self) -> Result<()> {
        let results = self.0.map(|end| end.thread.join().unwrap());
        let mut failures = results.into_iter().filter_map(Result::err);
        failures.find(|failure| failure.code != Code::Network).map_or(Ok(()), Err)
    }
}

fn options() -> Options {
    Options { two_way: true, remember: true, delete: true, ..Options::default() }
}

fn lead(
    link: &mut Link,
    folder: &[u8],
    route: Route,
    context: &Context,
    news: Option<&Actor>,
) -> Result<()> {
    let options = options();
    let mut leader = Leader::new(folder, route, &options, context, true)?;
    let mut passed = Some(leader.full_pass(link)?);
    while let Some(report) = passed {
        // Users who keep working can keep a pass from finishing, but nothing else may go wrong.
        // The mirror would try again after a wait, and here it dials again instead.
        match report.stats.code() {
            Some(Code::Partial) => break,
            None | Some(Code::Vanished) => {}
            Some(_) => return Err(report.stats.problems[0].clone()),
        }
        let Some(news) = news else { break };
        passed = leader.next_pass(link, news, pending())?;
    }
    Ok(())
}

fn follow(
    link: &mut Link,
    folder: &[u8],
    route: Route,
    context: &Context,
    news: &Actor,
) -> Result<()> {
    let options = options();
    let Start::Begin(begin) = link.expect()?;
    Follower::new(Base::Account, folder, route, begin.root_id.unwrap(), &options, context)?
        .run(link, news)
}
