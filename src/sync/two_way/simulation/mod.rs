//! Seeded histories through the real two-way code, with real folders and real indexes.
//!
//! Passes overlap, links break, and ends are killed between any two writes to the index, while
//! users go on working. `EDSYNC_HISTORIES` sets the seeds, as a count or as a range such as `5..9`.

mod connection;
mod machine;
mod scheduler;
mod users;

use std::collections::BTreeSet;
use std::fs;

use connection::Connection;
use machine::{Machine, Tree};
use users::Users;

use crate::edit::testing::Dice;
use crate::protocol::Revision;

/// Who dials whom: one pair, a hub with two peers, a ring of three, and a pair that dials both ways.
const LAYOUTS: [&[[usize; 2]]; 5] =
    [&[[1, 0]], &[[1, 0], [2, 0]], &[[1, 0], [2, 0]], &[[0, 1], [1, 2], [2, 0]], &[[0, 1], [1, 0]]];
/// The events of a history before it is left to settle. They make room for about ten changes.
const EVENTS: usize = 120;
/// No history needs a tenth of this many turns to settle, so one that takes more never will.
const MAX_TURNS: usize = 20_000;

struct World {
    dice: Dice,
    machines: Vec<Machine>,
    layout: &'static [[usize; 2]],
    /// One for each pair of the layout.
    connections: Vec<Option<Connection>>,
    users: Users,
    /// With one writer: its machine, and the tree as it has left it.
    writer: Option<(usize, Tree)>,
    log: Vec<String>,
    _scratch: tempfile::TempDir,
}

impl World {
    fn new(seed: u64) -> Self {
        let mut dice = Dice::new(seed);
        // In memory if possible, where syncing takes no time.
        let scratch = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let layout = LAYOUTS[dice.below(LAYOUTS.len())];
        let count = 1 + layout.iter().flatten().max().unwrap();
        let homes = (0..count).map(|number| scratch.path().join(number.to_string()));
        let machines = Vec::from_iter(homes.map(|home| Machine::create(&home)));
        // The folders start as equal copies. The first file stays, so that none is ever empty.
        for machine in &machines {
            for name in ["stays", "a"] {
                fs::write(machine.folder.join(name), name).unwrap();
                let file = fs::File::open(machine.folder.join(name)).unwrap();
                file.set_modified(std::time::UNIX_EPOCH).unwrap();
            }
        }
        let writer = (dice.below(2) == 0).then(|| (dice.below(count), machines[0].tree()));
        Self {
            log: vec![format!("{layout:?}, writer {:?}", writer.as_ref().map(|writer| writer.0))],
            connections: layout.iter().map(|_| None).collect(),
            users: Users::new(scratch.path().join("trash")),
            dice,
            machines,
            layout,
            writer,
            _scratch: scratch,
        }
    }

    fn ends(&self) -> impl Iterator<Item = &connection::Endpoint> {
        self.connections.iter().flatten().flat_map(|connection| &connection.0)
    }

    fn connect(&mut self, at: usize, lasting: bool) {
        if self.connections[at].is_none() {
            let pair = self.layout[at];
            self.log.push(format!("connect {pair:?}, lasting: {lasting}"));
            self.connections[at] =
                Some(Connection::open(&self.machines, pair, Revision::LATEST, lasting));
        }
    }

    /// Gives one end a turn. Returns whether any could take one.
    fn turn(&mut self, in_small_steps: bool) -> Result<bool, String> {
        let runnable = self.ends().filter(|end| end.actor.can_run());
        let runnable = Vec::from_iter(runnable.map(|end| (end.actor.clone(), end.machine)));
        if runnable.is_empty() {
            return Ok(false);
        }
        let (readable, writes) = match in_small_steps {
            true => ([40, usize::MAX, usize::MAX][self.dice.below(3)], self.dice.below(8)),
            false => (usize::MAX, usize::MAX),
        };
        let (actor, machine) = &runnable[self.dice.below(runnable.len())];
        actor.take_turn(readable, writes);
        if actor.state().has_written {
            self.watch(*machine);
        }
        self.reap().map(|()| true)
    }

    fn reap(&mut self) -> Result<(), String> {
        let ended = self.connections.iter_mut().filter_map(|slot| slot.take_if(|c| c.has_ended()));
        ended.map(Connection::join).try_for_each(|result| result.map_err(|why| why.message))
    }

    /// Notes what has changed on `machine`, as its watchers would.
    fn watch(&mut self, machine: usize) {
        let changes = self.machines[machine].changes();
        let ends = self.connections.iter_mut().flatten().flat_map(|connection| &mut connection.0);
        ends.filter(|end| end.machine == machine)
            .for_each(|end| end.unannounced.extend(changes.clone()));
    }

    /// Tells each end what its watcher has noted. Returns whether there was anything.
    fn announce(&mut self) -> bool {
        (0..self.machines.len()).for_each(|machine| self.watch(machine));
        let mut any = false;
        for end in self.connections.iter_mut().flatten().flat_map(|connection| &mut connection.0) {
            if !end.unannounced.is_empty() {
                let mut state = end.actor.state();
                state.news.get_or_insert_default().paths.append(&mut end.unannounced);
                (state.too_busy_for_news, any) = (false, true);
            }
        }
        any
    }

    fn kill(&mut self, machine: usize) -> Result<(), String> {
        self.log.push(format!("kill {machine}"));
        for end in self.ends().filter(|end| end.machine == machine) {
            end.actor.state().killed = true;
            end.actor.take_turn(0, 0);
        }
        self.machines[machine].restart();
        self.reap()
    }

    /// Nothing but its user may ever change the folder of the only writer.
    fn check_writer(&self) -> Result<(), String> {
        match &self.writer {
            Some((at, left)) if self.machines[*at].tree() != *left => {
                Err(format!("the writer's {left:?} became {:?}", self.machines[*at].tree()))
            }
            _ => Ok(()),
        }
    }

    fn user_acts(&mut self) -> Result<(), String> {
        self.check_writer()?;
        let anywhere = self.dice.below(self.machines.len());
        let at = self.writer.as_ref().map_or(anywhere, |writer| writer.0);
        let machine = &self.machines[at];
        let done = self.users.act(&mut self.dice, machine, &machine.tree());
        self.log.push(format!("on {at}: {done}"));
        self.writer.iter_mut().for_each(|writer| writer.1 = machine.tree());
        self.watch(at);
        Ok(())
    }

    fn event(&mut self) -> Result<(), String> {
        let (link, machine) =
            (self.dice.below(self.layout.len()), self.dice.below(self.machines.len()));
        match self.dice.below(100) {
            0..10 => self.user_acts()?,
            10..25 => {
                let lasting = self.dice.below(4) > 0;
                self.connect(link, lasting);
            }
            25..35 => _ = self.announce(),
            35..37 => self.kill(machine)?,
            37 => {
                self.log.push(format!("break {:?}", self.layout[link]));
                let ends = self.connections[link].iter().flat_map(|connection| &connection.0);
                ends.for_each(|end| end.actor.state().lose_link());
            }
            // Without its index a machine merges, which may bring back what a writer deleted.
            38 if self.writer.is_none() && self.dice.below(4) == 0 => {
                self.kill(machine)?;
                self.log.push(format!("lose the index of {machine}"));
                self.machines[machine].lose_index();
            }
            _ => (0..3).try_for_each(|_| self.turn(true).map(drop))?,
        }
        Ok(())
    }

    /// Runs all mirrors until none has anything left to do.
    fn settle(&mut self) -> Result<(), String> {
        self.log.push("settle".into());
        for _ in 0..MAX_TURNS {
            (0..self.layout.len()).for_each(|link| self.connect(link, true));
            if !self.turn(false)? && !self.announce() {
                return Ok(());
            }
        }
        let phases = Vec::from_iter(self.ends().map(|end| end.actor.state().phase));
        Err(format!("the mirrors never settle, and their ends are {phases:?}"))
    }

    fn run(&mut self) -> Result<(), String> {
        self.settle()?;
        (0..EVENTS).try_for_each(|_| self.event())?;
        self.settle()?;
        self.check_writer()?;
        let trees = Vec::from_iter(self.machines.iter().map(Machine::tree));
        if trees.iter().any(|tree| *tree != trees[0]) {
            return Err(format!("the folders differ: {trees:?}"));
        }
        let kept = BTreeSet::from_iter(trees[0].values().flat_map(|found| found.1.clone()));
        match self.users.precious.difference(&kept).next() {
            Some(lost) => Err(format!("the contents {lost} are lost from {:?}", trees[0])),
            None => Ok(()),
        }
    }
}

/// What went wrong in the history with this seed, and how it got there.
fn fault_in(seed: u64) -> Option<String> {
    let mut world = World::new(seed);
    let (result, log) = (world.run(), world.log.join("\n  "));
    let ended = (0..world.machines.len()).try_for_each(|machine| world.kill(machine));
    result.and(ended).err().map(|fault| format!("history {seed}: {fault}\n  {log}"))
}

#[test]
fn histories_converge_and_lose_and_undo_nothing() {
    let wanted = std::env::var("EDSYNC_HISTORIES").unwrap_or("200".into());
    let (first, end) = wanted.split_once("..").unwrap_or(("0", &wanted));
    let seeds = first.parse().unwrap()..end.parse().unwrap();
    if seeds.clone().count() == 1 {
        // One history is run to find out why it fails, so its decisions are shown.
        tracing_subscriber::fmt().with_max_level(tracing::Level::DEBUG).without_time().init();
    }
    let faults = Vec::from_iter(seeds.filter_map(fault_in).inspect(|fault| eprintln!("{fault}")));
    assert_eq!(faults.len(), 0);
}

/// Each of these has shown a fault that hardly any other history does.
#[test]
fn rare_histories_converge_and_lose_and_undo_nothing() {
    let faults = Vec::from_iter(
        [
            152, 1672, 1961, 7125, 7385, 11268, 11735, 36077, 41596, 47241, 49307, 51581, 63305,
            63695, 68718, 70712, 91736,
        ]
        .into_iter()
        .filter_map(fault_in),
    );
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}
