//! Compares two inputs by two-sided sketches, in a version that both can give.

use super::{DiffInput, needs_local_file};
use crate::cli::App;
use crate::cli::offline::{self, Kind, file_failure};
use crate::cli::progress::Bar;
use crate::client::{Client, Options};
use crate::config::Remote;
use crate::edit::Recovery;
use crate::protocol::limits::SKETCH_BYTES;
use crate::protocol::states::SketchAnswer;
use crate::protocol::{Failure, Feature, Job, Result, Revision};
use crate::sketch::Seed;
use crate::sketch::two_sided::{Sketch, Version, ed_recover};

/// The sketch that is wanted of an input.
#[derive(Clone, Copy)]
struct Wanted {
    seed: Seed,
    k: u32,
    version: Version,
    /// The other input is a stored sketch, so an earlier version will not do.
    is_fixed: bool,
}

/// `k` counts unless one of the inputs is a sketch.
pub fn recover(app: &App, inputs: [&DiffInput; 2], k: u32) -> Result<Recovery> {
    let stored = inputs.iter().find_map(|input| input.sketch()).map(offline::Sketch::parameters);
    let mut wanted = match stored {
        Some((seed, k, Kind::TwoSided(version))) => Wanted { seed, k, version, is_fixed: true },
        Some((.., Kind::OneSided)) => return Err(needs_local_file()),
        None => {
            let seed = crate::net::random().into();
            Wanted { seed, k, version: Version::default(), is_fixed: false }
        }
    };
    // A remote file goes before a local one, since its server may only have an earlier version.
    let is_swapped = inputs[0].file().is_some();
    let [first, second] = if is_swapped { [inputs[1], inputs[0]] } else { inputs };
    let mut of_first = wanted.sketch(app, first)?;
    if !wanted.is_fixed {
        wanted.version = of_first.version();
    }
    let of_second = wanted.sketch(app, second)?;
    if !wanted.is_fixed && of_second.version() != wanted.version {
        wanted.version = of_second.version();
        of_first = wanted.sketch(app, first)?;
    }
    let [old, new] = if is_swapped { [of_second, of_first] } else { [of_first, of_second] };
    ed_recover(&old, &new).map_err(file_failure)
}

impl Wanted {
    fn sketch(&self, app: &App, input: &DiffInput) -> Result<Sketch> {
        let sketch = match input {
            DiffInput::Remote(client, remote) => return self.fetch(app, client, remote),
            DiffInput::File(file) => {
                &offline::Sketch::new(file, &self.seed, self.k, Kind::TwoSided(self.version))?
            }
            DiffInput::Sketch(sketch) => sketch,
        };
        match sketch {
            offline::Sketch::TwoSided(sketch) => Ok(sketch.clone()),
            offline::Sketch::OneSided(_) => Err(needs_local_file()),
        }
    }

    fn job(&self, remote: &Remote, revision: Revision) -> Result<Job> {
        let (path, seed, k) = (remote.path.clone().into(), self.seed, self.k);
        if self.is_fixed && self.version == Version::V2 {
            revision.require(Feature::TwoSidedV2, "a two-sided sketch of version 2")?;
        }
        Ok(match (self.version, revision.two_sided_version()) {
            (Version::V2, Version::V2) => Job::SketchV2 { path, seed, k },
            _ => Job::Sketch { path, seed, k },
        })
    }

    fn fetch(&self, app: &App, client: &Client, remote: &Remote) -> Result<Sketch> {
        let dialler = client.dialler(client.dirs.clone(), &Options::default());
        let job = |revision| self.job(remote, revision);
        let mut session =
            dialler.start_with(&remote.host, job, &Default::default(), &app.control.stop)?;
        let (link, _bar) = (&mut session.link, Bar::show(|| Some((0, 0)), false));
        let bytes = link.expect().and_then(|SketchAnswer::Sketch(lens)| match lens[..] {
            [(_, len)] if u64::from(len) <= SKETCH_BYTES => {
                let mut bytes = vec![0; len as usize];
                link.receive_bytes(&mut bytes).map(|()| bytes)
            }
            _ => Err(Failure::peer("more than one sketch, or one above the limit")),
        });
        session.end(None);
        let bytes =
            bytes.map_err(|failure| failure.code.because(format_args!("{remote}: {failure}")))?;
        Sketch::from_bytes(&bytes)
            .map_err(|error| Failure::peer(format_args!("a bad sketch: {error}")))
    }
}
