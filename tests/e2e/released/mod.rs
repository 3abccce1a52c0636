//! The real release 0.1.0 works with this build in both roles, and can be upgraded to it.
//!
//! The first test to run builds 0.1.0 from its commit. To use binaries that you have, name their
//! folder in `EDSYNC_RELEASED`.

/// Makes two tests of a function that takes [`Builds`], one for each role of 0.1.0.
macro_rules! test_roles {
    ($test:ident) => {
        mod $test {
            use crate::released::Builds;

            #[test]
            fn old_client() {
                let Some(builds) = Builds::old_client() else { return };
                super::$test(builds);
            }

            #[test]
            fn old_server() {
                let Some(builds) = Builds::old_server() else { return };
                super::$test(builds);
            }
        }
    };
}

mod bases;
mod binaries;
mod changes;
mod daemon;
mod faults;
mod sketches;
mod ssh;
mod upgrades;

use std::path::Path;

use crate::faults::flow::Flow;
use crate::support::{EDSYNC, Lab};

const FLOWS: [Flow; 4] = [Flow::send(), Flow::receive(), Flow::two_way_out(), Flow::two_way_in()];

/// The folder of the binaries that each machine runs.
#[derive(Clone, Copy)]
struct Builds {
    client: &'static Path,
    server: &'static Path,
}

impl Builds {
    /// `None`, with the test reported as skipped, where 0.1.0 is not to be had.
    fn old() -> Option<Self> {
        binaries::released().map(|old| Self { client: old, server: old })
    }

    fn current() -> Self {
        let current = Path::new(EDSYNC).parent().unwrap();
        Self { client: current, server: current }
    }

    fn old_client() -> Option<Self> {
        Some(Self { client: Self::old()?.client, ..Self::current() })
    }

    fn old_server() -> Option<Self> {
        Some(Self { server: Self::old()?.server, ..Self::current() })
    }

    fn install(self, lab: &Lab) {
        lab.install("client", self.client);
        lab.install("server", self.server);
    }

    /// A lab with these builds, and with empty folders `src` and `share`.
    fn lab(self) -> Lab {
        let lab = Lab::new();
        self.install(&lab);
        for folder in ["src", "share"] {
            std::fs::create_dir(lab.path(folder)).unwrap();
        }
        lab
    }

    fn receiver_is_current(self, flow: Flow) -> bool {
        (if flow.to == "src" { self.client } else { self.server }) == Self::current().client
    }
}
