//! The ways in which a change can travel between the client's `src` and the server's `share`.

use std::collections::BTreeMap;
use std::path::PathBuf;

use crate::service::site::{RECEIVE, SEND, Site, TWO_WAY};
use crate::support::{EDSYNC, Lab, Process, tree, wait_for};

/// A direction, as a mirror and as a single run. Both pass deletions on.
#[derive(Clone, Copy)]
pub struct Flow {
    /// The keys of the client's mirror entry.
    pub keys: &'static str,
    /// The arguments of a run against the server.
    pub remote: &'static str,
    /// The arguments of a run that needs no server.
    pub local: &'static str,
    pub from: &'static str,
    pub to: &'static str,
}

impl Flow {
    pub const fn send() -> Self {
        let (remote, local) = ("push --delete src/ server:data", "push --delete src/ share");
        Self { keys: SEND, remote, local, from: "src", to: "share" }
    }

    pub const fn receive() -> Self {
        let (remote, local) = ("pull --delete server:data/ src", "pull --delete share/ src");
        Self { keys: RECEIVE, remote, local, from: "share", to: "src" }
    }

    pub const fn two_way_out() -> Self {
        let (remote, local) = ("sync src server:data", "sync src share");
        Self { keys: TWO_WAY, remote, local, from: "src", to: "share" }
    }

    pub const fn two_way_in() -> Self {
        Self { from: "share", to: "src", ..Self::two_way_out() }
    }

    /// A lab in which the folder that changes go to exists, as `sync` needs of its own side.
    pub fn lab(self) -> Lab {
        let lab = Lab::new();
        std::fs::create_dir(lab.path(self.to)).unwrap();
        lab
    }

    pub fn is_two_way(self) -> bool {
        self.keys == TWO_WAY
    }

    /// A path in the folder that changes come from.
    pub fn source(self, path: &str) -> String {
        format!("{}/{path}", self.from)
    }

    /// A path in the folder that changes go to.
    pub fn copy(self, path: &str) -> String {
        format!("{}/{path}", self.to)
    }

    pub fn has_arrived(self, lab: &Lab, path: &str) -> bool {
        std::fs::read(lab.path(self.copy(path))).ok() == Some(lab.read(self.source(path)))
    }

    #[track_caller]
    pub fn wait_for_arrival(self, lab: &Lab, path: &str) {
        wait_for(&format!("{path} to arrive"), || self.has_arrived(lab, path));
    }

    /// Appends a line to `readings`, and waits until a running mirror has carried it.
    #[track_caller]
    pub fn send_reading(self, lab: &Lab) {
        lab.append(&self.source("readings"), "20.5\n");
        self.wait_for_arrival(lab, "readings");
    }
}

/// Makes tests of a function that takes a [`Flow`]: one for each flow, or for those named.
macro_rules! test_flows {
    ($test:ident) => {
        test_flows!($test: send, receive, two_way_out, two_way_in);
    };
    ($test:ident: $($flow:ident),+) => {
        mod $test {
            $(
                #[test]
                fn $flow() {
                    super::$test(super::Flow::$flow());
                }
            )+
        }
    };
}

/// The paths beneath a folder with their contents, but not their modes and times.
pub fn contents(lab: &Lab, folder: &str) -> BTreeMap<PathBuf, String> {
    let last_word = |text: String| text.rsplit(' ').next().unwrap().to_owned();
    tree(&lab.path(folder)).into_iter().map(|(path, text)| (path, last_word(text))).collect()
}

#[track_caller]
pub fn assert_same_contents(lab: &Lab) {
    assert_eq!(contents(lab, "src"), contents(lab, "share"));
}

/// Whether the status of the client's mirror has a problem with all of these words in it.
pub fn has_problem(lab: &Lab, words: &[&str]) -> bool {
    let mirror = lab.mirrors().remove(0);
    let mut problems = mirror["problems"].as_array().into_iter().flatten();
    problems.any(|problem| words.iter().all(|word| problem.as_str().unwrap().contains(word)))
}

/// Starts `edsync` on the client, with its output in `run.log`.
pub fn start_run(lab: &Lab, arguments: &str) -> Process {
    let mut command = lab.command("client", EDSYNC);
    command.args(arguments.split(' '));
    lab.spawn(command, "run.log")
}
