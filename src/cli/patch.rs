//! `patch`: applies a patch or a sketch to a file, or a sketch to a folder.

use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::args;
use super::files::{check_output, one_stdin, open, show, write};
use super::output::say;
use super::progress::ProgressSource;
use super::update::{failure, is_folder};
use crate::delta;
use crate::protocol::{Code, Failure, Result};
use crate::store::LiveFile;
use crate::tree::escape;
use crate::update::format::MAGIC;
use crate::update::{Error, Report, Sketch};

/// Roughly how often applying a patch, or a sketch, reads the old file. They only scale the
/// progress bar.
const PATCH_PASSES: u64 = 2;
const SKETCH_PASSES: u64 = 6;

enum Input {
    Sketch(Sketch),
    /// Anything else is taken to be a patch.
    Patch(Box<dyn Read>),
}

impl Input {
    fn open(path: &Path) -> Result<Self> {
        let unreadable =
            |error| Code::NoSource.of(format_args!("cannot read {}", show(path)), &error);
        let mut stream: Box<dyn Read> = match path == "-" {
            true => Box::new(io::stdin()),
            false => Box::new(File::open(path).map_err(unreadable)?),
        };
        let mut magic = Vec::new();
        stream.by_ref().take(MAGIC.len() as u64).read_to_end(&mut magic).map_err(unreadable)?;
        let is_sketch = Sketch::has_magic(&magic);
        let mut stream = io::Cursor::new(magic).chain(stream);
        let sketch = match is_sketch {
            false => return Ok(Self::Patch(Box::new(stream))),
            true if path != "-" && path.is_file() => Sketch::open(path),
            true => Sketch::read(&mut stream),
        };
        sketch.map(Self::Sketch).map_err(|error| about(path, failure(error)))
    }
}

fn about(path: &Path, Failure { code, message }: Failure) -> Failure {
    code.because(format_args!("{}: {message}", show(path)))
}

pub fn patch(args: &args::Patch) -> Result<()> {
    one_stdin(&args.old, &args.patch)?;
    if is_folder(&args.old) { patch_folder(args) } else { patch_file(args) }
}

fn patch_file(args: &args::Patch) -> Result<()> {
    let old = open(&args.old)?;
    if args.verbose {
        return Err(Code::Usage.because("-v lists the paths of a folder, and is not for a file"));
    }
    let mut input = Input::open(&args.patch)?;
    match &args.output {
        _ if matches!(&input, Input::Sketch(sketch) if sketch.is_of_folder()) => {
            Err(refusal(args, Error::WrongKind { is_of_folder: true }))
        }
        _ if args.dry_run => {
            rebuild(args, &old, &mut input, &mut io::sink())?;
            say(format_args!("{} can be brought up to date (dry run)", show(&args.old)));
            Ok(())
        }
        Some(output) => {
            // A sketch, unlike a patch, is meant to be used again.
            if matches!(input, Input::Sketch(_)) {
                check_output(output, &args.patch)?;
            }
            write(output, |out| rebuild(args, &old, &mut input, out))
        }
        None => Err(Code::Usage.because(
            "a file needs -o (--output) OUT for its new version, which may be the old file itself",
        )),
    }
}

fn rebuild(
    args: &args::Patch,
    old: &LiveFile,
    input: &mut Input,
    out: &mut dyn Write,
) -> Result<()> {
    let cannot_apply = |error| Code::FileIo.of("cannot apply the patch", &error);
    match input {
        Input::Sketch(sketch) => {
            let patched = sketch.patch_file(&ProgressSource::new(old, SKETCH_PASSES), out);
            patched.map(drop).map_err(|error| match error {
                Error::Io(error) => cannot_apply(error),
                error => refusal(args, error),
            })
        }
        Input::Patch(patch) => {
            let patched = delta::apply_patch(&ProgressSource::new(old, PATCH_PASSES), patch, out);
            patched.map_err(|error| match error {
                delta::Error::WrongOld => Code::Refused
                    .because(format_args!("{} is the wrong old file: {error}", show(&args.old))),
                delta::Error::Io(error) => cannot_apply(error),
                error => about(&args.patch, Code::Protocol.because(error)),
            })
        }
    }
}

fn patch_folder(args: &args::Patch) -> Result<()> {
    if args.output.is_some() {
        return Err(Code::Usage.because(format_args!(
            "{} is a folder, which is patched in place; leave out -o",
            show(&args.old)
        )));
    }
    let Input::Sketch(sketch) = Input::open(&args.patch)? else {
        let why = "this is not the sketch of a folder, or is damaged";
        return Err(about(&args.patch, Code::Protocol.because(why)));
    };
    let report = match args.dry_run {
        true => sketch.preview_folder(&args.old),
        false => sketch.patch_folder(&args.old),
    };
    print(&report.map_err(|error| refusal(args, error))?, args);
    Ok(())
}

/// Names the file that `error` is about, and says what to do.
fn refusal(args: &args::Patch, error: Error) -> Failure {
    let is_far = matches!(
        error,
        Error::Large { .. } | Error::TooManyRemovals { .. } | Error::OtherFolder(_)
    );
    match failure(error) {
        Failure { code, message } if is_far => code.because(format_args!(
            "{message}. Nothing was changed. If {} is the right copy, it needs a sketch that was \
             made with --for it, or with a larger -k",
            show(&args.old)
        )),
        failure if matches!(failure.code, Code::Protocol | Code::Refused) => {
            about(&args.patch, failure)
        }
        failure => failure,
    }
}

fn print(report: &Report, args: &args::Patch) {
    let name = |path: &PathBuf| escape(path.as_os_str().as_bytes());
    let lists = [
        (&report.created, "creating", "created", args.verbose || args.dry_run),
        (&report.updated, "updating", "updated", args.verbose || args.dry_run),
        (&report.deleted, "deleting", "deleted", true),
    ];
    let (mut out, mut counts) = (BufWriter::new(io::stdout().lock()), Vec::new());
    for (paths, doing, done, is_listed) in lists.into_iter().filter(|list| !list.0.is_empty()) {
        for path in paths.iter().filter(|_| is_listed) {
            let _ = writeln!(out, "{doing} {}", name(path));
        }
        counts.push(format!("{} {done}", paths.len()));
    }
    drop(out);
    let summary = if counts.is_empty() { "up to date".into() } else { counts.join(", ") };
    let distance = report.distance.filter(|&edits| edits > 0);
    let distance = distance.map(|edits| format!("; distance {edits}")).unwrap_or_default();
    say(format_args!("{summary}{distance}{}", if args.dry_run { " (dry run)" } else { "" }));
    if report.lacks_times {
        tracing::warn!(
            "the times here are too far from the sender's for this sketch to set them; one that \
             was made with --for this copy would"
        );
    }
    if let Some(path) = report.rolled_back.first() {
        tracing::warn!(
            "the sketch is older than {} of the files that it replaces, such as {}",
            report.rolled_back.len(),
            name(path)
        );
    }
}
