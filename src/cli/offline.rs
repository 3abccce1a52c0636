//! `sketch` of one file, and `delta`.

use std::path::Path;

use super::args;
use super::files::{check_output, one_stdin, open, show, write};
use super::flags::check_k;
use super::progress::ProgressSource;
use crate::delta;
use crate::edit::{self, ReadAt, Recovery};
use crate::protocol::limits::SKETCH_BYTES;
use crate::protocol::{Code, Failure, Result};
use crate::sketch::{Seed, one_sided, two_sided};
use crate::store::LiveFile;

/// Roughly how often making a one-sided sketch reads the file. Like the other estimates of
/// passes, it only scales the progress bar.
const SKETCH_PASSES: u64 = 2;
/// Roughly how often recovering edits from a one-sided sketch reads the new file.
pub const RECOVER_PASSES: u64 = 3;
/// Both kinds of sketch begin with a magic number of this length.
const MAGIC_LEN: u64 = one_sided::Sketch::MAGIC.len() as u64;

pub enum Sketch {
    OneSided(one_sided::Sketch),
    TwoSided(two_sided::Sketch),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    OneSided,
    TwoSided(two_sided::Version),
}

impl Sketch {
    /// `None` if the file does not begin as a sketch does.
    pub fn in_file(file: &LiveFile, path: &Path) -> Result<Option<Self>> {
        let damaged = |why: &dyn std::fmt::Display| {
            Code::Protocol.because(format_args!("{}: {why}", show(path)))
        };
        let magic = edit::read_range(file, 0..MAGIC_LEN).unwrap_or_default();
        let bytes = || match file.size() {
            ..=SKETCH_BYTES => {
                edit::read_range(file, 0..file.size()).map_err(|error| damaged(&error))
            }
            _ => Err(damaged(&format_args!("a sketch has {SKETCH_BYTES} bytes at most"))),
        };
        Ok(match magic {
            _ if magic == one_sided::Sketch::MAGIC => Some(Self::OneSided(
                one_sided::Sketch::from_bytes(&bytes()?).map_err(|error| damaged(&error))?,
            )),
            _ if magic == two_sided::Sketch::MAGIC => Some(Self::TwoSided(
                two_sided::Sketch::from_bytes(&bytes()?).map_err(|error| damaged(&error))?,
            )),
            _ => None,
        })
    }

    fn read(path: &Path) -> Result<Self> {
        let file = open(path)?;
        super::update::refuse_update_sketch(&file, path)?;
        Self::in_file(&file, path)?.ok_or_else(|| {
            Code::Protocol
                .because(format_args!("{} is not an edsync sketch, or is damaged", show(path)))
        })
    }

    pub fn new(file: &LiveFile, seed: &Seed, k: u32, kind: Kind) -> Result<Self> {
        let sketch = match kind {
            Kind::TwoSided(version) => Self::TwoSided(
                two_sided::ed_sketch_as(version, &ProgressSource::new(file, 1), seed, k)
                    .map_err(file_failure)?,
            ),
            Kind::OneSided => Self::OneSided(
                one_sided::Sketch::new(&ProgressSource::new(file, SKETCH_PASSES), seed, k)
                    .map_err(file_failure)?,
            ),
        };
        if file.held_still(sketch.file_hash()) { Ok(sketch) } else { Err(changed_while_read()) }
    }

    /// The seed, k and the kind.
    pub fn parameters(&self) -> (Seed, u32, Kind) {
        match self {
            Self::OneSided(sketch) => (*sketch.seed(), sketch.k(), Kind::OneSided),
            Self::TwoSided(sketch) => {
                (*sketch.seed(), sketch.k(), Kind::TwoSided(sketch.version()))
            }
        }
    }

    fn file_hash(&self) -> &[u8; 32] {
        match self {
            Self::OneSided(sketch) => sketch.file_hash(),
            Self::TwoSided(sketch) => sketch.file_hash(),
        }
    }
}

pub fn file_failure(error: impl std::fmt::Display) -> Failure {
    Code::FileIo.because(error)
}

fn changed_while_read() -> Failure {
    Code::FileIo.because("the file changed while it was read; try again")
}

pub fn sketch(args: &args::Sketch) -> Result<()> {
    let (seed, k, kind) = match &args.like {
        Some(like) => one_stdin(like, &args.file).and_then(|()| Sketch::read(like))?.parameters(),
        None => (
            args.seed.unwrap_or_else(|| crate::net::random().into()),
            args.k.unwrap_or_default(),
            if args.two_sided { Kind::TwoSided(Default::default()) } else { Kind::OneSided },
        ),
    };
    let two_sided = kind != Kind::OneSided;
    if args.k.is_some_and(|given| given != k) || (args.two_sided && !two_sided) {
        let kind = if two_sided { "two-sided" } else { "one-sided" };
        return Err(Code::Usage.because(format_args!(
            "the sketch given to --like is {kind} with k = {k}, which the other options contradict"
        )));
    }
    let (k, file) = (check_k(k, two_sided)?, open(&args.file)?);
    check_output(&args.output, &args.file)?;
    let bytes = match Sketch::new(&file, &seed, k, kind)? {
        Sketch::OneSided(sketch) => sketch.to_bytes(),
        Sketch::TwoSided(sketch) => sketch.to_bytes(),
    };
    write(&args.output, |out| {
        out.write_all(&bytes).map_err(|error| Code::FileIo.of("cannot write the sketch", &error))
    })
}

pub fn delta(args: &args::Delta) -> Result<()> {
    one_stdin(&args.sketch, &args.new)?;
    let (sketch, new) = (Sketch::read(&args.sketch)?, open(&args.new)?);
    check_output(&args.output, &args.new)?;
    let hash = new.hash().map_err(file_failure)?;
    let (seed, k, _) = sketch.parameters();
    let recovery = match &sketch {
        Sketch::OneSided(sketch) => {
            match sketch.recover(&ProgressSource::new(&new, RECOVER_PASSES)) {
                Err(one_sided::Error::Collision) => Recovery::Large,
                recovered => recovered.map_err(file_failure)?,
            }
        }
        Sketch::TwoSided(old) => {
            two_sided::ed_sketch_as(old.version(), &ProgressSource::new(&new, 1), &seed, k)
                .and_then(|new| two_sided::ed_recover(old, &new))
                .map_err(file_failure)?
        }
    };
    if recovery == Recovery::Large {
        tracing::warn!("LARGE: more than k = {k} edits, so the patch holds the whole file");
    }
    write(&args.output, |out| {
        delta::write_patch(sketch.file_hash(), &recovery, &ProgressSource::new(&new, 1), out)
            .map_err(file_failure)?;
        if new.held_still(&hash) { Ok(()) } else { Err(changed_while_read()) }
    })
}
