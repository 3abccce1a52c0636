//! `sketch`, `delta` and `patch`.

use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use super::args;
use super::flags::check_k;
use super::progress::Watched;
use crate::delta;
use crate::edit::{self, ReadAt, Recovery};
use crate::protocol::limits::SKETCH_BYTES;
use crate::protocol::{Code, Failure, Result};
use crate::sketch::{Seed, one_sided, two_sided};
use crate::store::LiveFile;
use crate::tree::escape;

pub fn show(path: &Path) -> String {
    if path == "-" { "standard input".into() } else { escape(path.as_os_str().as_encoded_bytes()) }
}

/// A file to read. A pipe is first copied to a temporary file.
pub fn open(path: &Path) -> Result<LiveFile> {
    let open = || {
        let mut source: Box<dyn Read> = if path == "-" {
            Box::new(io::stdin())
        } else {
            let file = File::open(path)?;
            if file.metadata()?.is_file() {
                return LiveFile::new(file, false);
            }
            Box::new(file)
        };
        let mut copy = tempfile::tempfile()?;
        io::copy(&mut source, &mut copy)?;
        LiveFile::new(copy, false)
    };
    open().map_err(|error| Code::NoSource.of(format_args!("cannot read {}", show(path)), &error))
}

pub fn one_stdin(a: &Path, b: &Path) -> Result<()> {
    if a == "-" && b == "-" {
        Err(Code::Usage.because("only one of the two can be standard input"))
    } else {
        Ok(())
    }
}

/// Gives `path` what `fill` writes, or leaves it as it was. It takes the mode of what it replaces.
fn write(path: &Path, fill: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
    let failed = |error| {
        Code::FileIo.of(
            format_args!(
                "cannot write {}",
                if path == "-" { "the output".into() } else { show(path) }
            ),
            &error,
        )
    };
    let target = path.canonicalize().unwrap_or_else(|_| path.into());
    let earlier = target.metadata().ok();
    let is_stream = path == "-" || earlier.as_ref().is_some_and(|earlier| !earlier.is_file());
    let folder = match target.parent().filter(|folder| !folder.as_os_str().is_empty()) {
        _ if is_stream => std::env::temp_dir(),
        folder => folder.unwrap_or(Path::new(".")).into(),
    };
    // Named, so that the umask applies; private, if it is only passing through.
    let mode =
        PermissionsExt::from_mode(if is_stream || earlier.is_some() { 0o600 } else { 0o666 });
    let mut draft = tempfile::Builder::new()
        .prefix(".edsync-")
        .permissions(mode)
        .tempfile_in(&folder)
        .map_err(|error| failed(error.kind().into()))?;
    let mut buffered = BufWriter::new(draft.as_file_mut());
    fill(&mut buffered)?;
    buffered.flush().map_err(failed)?;
    drop(buffered);
    let finish = || {
        if is_stream {
            let mut out: Box<dyn Write> =
                if path == "-" { Box::new(io::stdout()) } else { Box::new(File::create(path)?) };
            return draft
                .rewind()
                .and_then(|()| io::copy(&mut draft, &mut out))
                .and_then(|_| out.flush());
        }
        earlier.map_or(Ok(()), |earlier| draft.as_file().set_permissions(earlier.permissions()))?;
        draft.as_file().sync_all()?;
        draft.persist(&target)?;
        File::open(&folder)?.sync_all()
    };
    finish().map_err(failed)
}

pub enum Sketch {
    OneSided(one_sided::Sketch),
    TwoSided(two_sided::Sketch),
}

impl Sketch {
    /// `None` if the file does not begin as a sketch does.
    pub fn in_file(file: &LiveFile, path: &Path) -> Result<Option<Self>> {
        let damaged = |why: &dyn std::fmt::Display| {
            Code::Protocol.because(format_args!("{}: {why}", show(path)))
        };
        let magic = edit::read_range(file, 0..8).unwrap_or_default();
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
        Self::in_file(&open(path)?, path)?.ok_or_else(|| {
            Code::Protocol
                .because(format_args!("{} is not an edsync sketch, or is damaged", show(path)))
        })
    }

    pub fn new(file: &LiveFile, seed: &Seed, k: u32, two_sided: bool) -> Result<Self> {
        let sketch = match two_sided {
            true => Self::TwoSided(
                two_sided::ed_sketch(&Watched::new(file, 1), seed, k).map_err(unusable)?,
            ),
            false => Self::OneSided(
                one_sided::Sketch::new(&Watched::new(file, 2), seed, k).map_err(unusable)?,
            ),
        };
        if file.held_still(sketch.file_hash()) { Ok(sketch) } else { Err(changed()) }
    }

    /// The seed, k, and whether it is two-sided.
    pub fn parameters(&self) -> (Seed, u32, bool) {
        match self {
            Self::OneSided(sketch) => (*sketch.seed(), sketch.k(), false),
            Self::TwoSided(sketch) => (*sketch.seed(), sketch.k(), true),
        }
    }

    fn file_hash(&self) -> &[u8; 32] {
        match self {
            Self::OneSided(sketch) => sketch.file_hash(),
            Self::TwoSided(sketch) => sketch.file_hash(),
        }
    }
}

pub fn unusable(error: impl std::fmt::Display) -> Failure {
    Code::FileIo.because(error)
}

fn changed() -> Failure {
    Code::FileIo.because("the file changed while it was read; try again")
}

pub fn sketch(args: &args::Sketch) -> Result<()> {
    let (seed, k, two_sided) = match &args.like {
        Some(like) => one_stdin(like, &args.file).and_then(|()| Sketch::read(like))?.parameters(),
        None => (
            args.seed.unwrap_or_else(|| crate::net::random().into()),
            args.k.unwrap_or_default(),
            args.two_sided,
        ),
    };
    if args.k.is_some_and(|given| given != k) || (args.two_sided && !two_sided) {
        let kind = if two_sided { "two-sided" } else { "one-sided" };
        return Err(Code::Usage.because(format_args!(
            "the sketch given to --like is {kind} with k = {k}, which the other options contradict"
        )));
    }
    let (k, file) = (check_k(k, two_sided)?, open(&args.file)?);
    check_output(&args.output, &args.file)?;
    let bytes = match Sketch::new(&file, &seed, k, two_sided)? {
        Sketch::OneSided(sketch) => sketch.to_bytes(),
        Sketch::TwoSided(sketch) => sketch.to_bytes(),
    };
    write(&args.output, |out| {
        out.write_all(&bytes).map_err(|error| Code::FileIo.of("cannot write the sketch", &error))
    })
}

/// A slip of the keyboard must not replace a file by its sketch or its patch.
fn check_output(output: &Path, input: &Path) -> Result<()> {
    match output != "-"
        && output.canonicalize().is_ok_and(|output| {
            output.is_file() && input.canonicalize().is_ok_and(|input| input == output)
        }) {
        true => Err(Code::Usage.because(format_args!("the output would replace {}", show(input)))),
        false => Ok(()),
    }
}

pub fn delta(args: &args::Delta) -> Result<()> {
    one_stdin(&args.sketch, &args.new)?;
    let (sketch, new) = (Sketch::read(&args.sketch)?, open(&args.new)?);
    check_output(&args.output, &args.new)?;
    let hash = new.hash().map_err(unusable)?;
    let (seed, k, _) = sketch.parameters();
    let recovery = match &sketch {
        Sketch::OneSided(sketch) => match sketch.recover(&Watched::new(&new, 3)) {
            Err(one_sided::Error::Collision) => Recovery::Large,
            recovered => recovered.map_err(unusable)?,
        },
        Sketch::TwoSided(old) => two_sided::ed_sketch(&Watched::new(&new, 1), &seed, k)
            .and_then(|new| two_sided::ed_recover(old, &new))
            .map_err(unusable)?,
    };
    if recovery == Recovery::Large {
        tracing::warn!("LARGE: more than k = {k} edits, so the patch holds the whole file");
    }
    write(&args.output, |out| {
        delta::write_patch(sketch.file_hash(), &recovery, &Watched::new(&new, 1), out)
            .map_err(unusable)?;
        if new.held_still(&hash) { Ok(()) } else { Err(changed()) }
    })
}

pub fn patch(args: &args::Patch) -> Result<()> {
    one_stdin(&args.old, &args.patch)?;
    let old = open(&args.old)?;
    let mut patch: Box<dyn Read> = match args.patch == Path::new("-") {
        true => Box::new(io::stdin()),
        false => Box::new(File::open(&args.patch).map_err(|error| {
            Code::NoSource.of(format_args!("cannot read {}", show(&args.patch)), &error)
        })?),
    };
    write(&args.output, |out| {
        delta::apply_patch(&Watched::new(&old, 2), &mut patch, out).map_err(|error| match error {
            delta::Error::WrongOld => Code::Refused
                .because(format_args!("{} is the wrong old file: {error}", show(&args.old))),
            delta::Error::Io(error) => Code::FileIo.of("cannot apply the patch", &error),
            error => Code::Protocol.because(format_args!("{}: {error}", show(&args.patch))),
        })
    })
}
