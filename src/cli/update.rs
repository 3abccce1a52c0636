//! `sketch` of a folder, or with `--for`: a sketch that only `patch` can use.

use std::io::{self, Write};
use std::path::Path;

use super::args;
use super::files::{check_output, open, show, write};
use super::flags::check_k;
use super::output::size;
use crate::edit::{self, ReadAt};
use crate::protocol::{Code, Failure, Result};
use crate::update::format::MAGIC;
use crate::update::{Error, Sketch, Sketcher};

pub fn is_wanted(args: &args::Sketch) -> bool {
    is_folder(&args.file) || !args.copies.is_empty()
}

pub fn is_folder(path: &Path) -> bool {
    path != "-" && path.is_dir()
}

pub fn sketch(args: &args::Sketch) -> Result<()> {
    check_arguments(args)?;
    let mut sketcher = Sketcher::new();
    sketcher.seed = args.seed.unwrap_or(sketcher.seed);
    sketcher.skip = Some(args.output.clone()).filter(|output| output.as_path() != "-");
    let sketch = match args.k {
        Some(k) => sketcher.within(&args.file, check_k(k, false)?),
        None if is_folder(&args.file) => sketcher.covering(&args.file, &args.copies),
        None => {
            let copies = args.copies.iter().map(|copy| open(copy)).collect::<Result<Vec<_>>>()?;
            sketcher.covering_files(&open(&args.file)?, &args.file, &copies)
        }
    };
    let (sketch, mut len) = (sketch.map_err(failure)?, 0);
    write(&args.output, |out| {
        let written = sketch.write(out).map_err(failure);
        len = written.map_err(|Failure { code, message }| {
            code.because(format_args!("cannot write the sketch: {message}"))
        })?;
        Ok(())
    })?;
    // Standard output may be the sketch.
    let _ = writeln!(io::stderr(), "{}; {}", coverage(&sketch), size(len));
    Ok(())
}

fn check_arguments(args: &args::Sketch) -> Result<()> {
    let inputs = || [&args.file].into_iter().chain(&args.copies);
    if args.two_sided || args.like.is_some() {
        return Err(Code::Usage.because(format_args!(
            "{} is a folder, and --two-sided and --like are only for a file",
            show(&args.file)
        )));
    }
    if inputs().filter(|path| *path == "-").count() > 1 {
        return Err(Code::Usage.because("only one path can be standard input"));
    }
    for path in inputs().filter(|path| *path != "-") {
        path.metadata().map_err(|error| {
            Code::NoSource.of(format_args!("cannot read {}", show(path)), &error)
        })?;
        check_output(&args.output, path)?;
    }
    match args.copies.iter().find(|copy| is_folder(copy) != is_folder(&args.file)) {
        Some(copy) => Err(Code::Usage.because(format_args!(
            "{} and {} must both be files, or both be folders",
            show(&args.file),
            show(copy)
        ))),
        None => Ok(()),
    }
}

fn coverage(sketch: &Sketch) -> String {
    match sketch.k() {
        Some(k) if sketch.is_general() => format!("k = {k}, for every copy within that many edits"),
        Some(k) => format!("k = {k}, fitted to the given copies"),
        None => format!("k is above {}, fitted to the given copies", edit::MAX_K),
    }
}

/// Fails if `file` is such a sketch, for the commands that cannot use one.
pub fn refuse_update_sketch(file: &dyn ReadAt, path: &Path) -> Result<()> {
    if edit::read_range(file, 0..MAGIC.len() as u64).is_ok_and(|magic| magic == MAGIC) {
        return Err(Code::Usage.because(format_args!(
            "{} is a sketch of a folder or was made with --for, so only `edsync patch` can use it",
            show(path)
        )));
    }
    Ok(())
}

pub fn failure(error: Error) -> Failure {
    let code = match &error {
        Error::Large { .. }
        | Error::TooManyRemovals { .. }
        | Error::OtherFolder(_)
        | Error::WrongKind { .. } => Code::Refused,
        Error::NotASketch | Error::Version(_) | Error::Damaged(_) | Error::Mismatch => {
            Code::Protocol
        }
        Error::Threshold(_) | Error::TooLarge(_) => Code::Usage,
        Error::Incomplete(_) => Code::Partial,
        Error::Changed(_) | Error::Io(_) => Code::FileIo,
    };
    code.because(error)
}
