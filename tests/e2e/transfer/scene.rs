//! A daemon under a cap on its memory, with a secret beside its share, and a peer to play by hand.

use edsync::net::Link;
use edsync::protocol::{Job, Message, Options};
use rustix::process::{Pid, Resource, Rlimit, prlimit};

use super::peer::Peer;
use crate::support::{Lab, Process, noise, tree};

/// Past this the daemon would abort. Each thread's stack counts with 2 MiB.
const MEMORY_CAP: u64 = 768 << 20;

pub struct Scene {
    /// First, so that it ends before its folder goes.
    pub server: Process,
    pub lab: Lab,
    pub peer: Peer,
}

impl Scene {
    pub fn new() -> Self {
        let lab = Lab::new();
        let server = lab.serve();
        let cap = Rlimit { current: Some(MEMORY_CAP), maximum: Some(MEMORY_CAP) };
        prlimit(Some(Pid::from_child(&server.child)), Resource::Data, cap).unwrap();
        lab.write("outside/secret", noise(5000, 1));
        lab.write("share/kept", noise(5000, 2));
        lab.write("share/inbox/old", noise(5000, 3));
        Self { peer: Peer::of(&lab, "client"), lab, server }
    }

    pub fn ask(&self, job: Job, options: Options) -> Link {
        self.peer.ask(&self.lab, &self.server, job, options)
    }

    pub fn push(&self, messages: impl IntoIterator<Item = Message>) -> Link {
        let options =
            Options { delete: true, hard_links: true, specials: true, ..Options::default() };
        let mut link = self.ask(Job::Push { dest: b"data".to_vec().into() }, options);
        link.send_all(messages).unwrap();
        link
    }

    /// The daemon has touched nothing outside, and still serves others.
    pub fn assert_unharmed(&self) {
        assert_eq!(tree(&self.lab.path("outside")).len(), 1);
        assert_eq!(
            (self.lab.read("outside/secret"), self.lab.read("share/kept")),
            (noise(5000, 1), noise(5000, 2))
        );
        self.lab.run("push outside/secret server:data/inbox/copy").ok();
        assert!(!self.server.log().contains("panic"));
    }
}
