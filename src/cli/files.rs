//! The files that offline commands read and write, where `-` is standard input or output.

use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use crate::protocol::{Code, Result};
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

/// Replaces `path` with what `fill` writes, or leaves it unchanged on failure. The new file keeps
/// the mode of the old one, and its owner and group where that is permitted.
pub fn write(path: &Path, fill: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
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
    // A new file gets 0666 less the umask. In every other case the temporary file stays private
    // while it is written.
    let mode =
        PermissionsExt::from_mode(if is_stream || earlier.is_some() { 0o600 } else { 0o666 });
    let mut temp_file = tempfile::Builder::new()
        .prefix(".edsync-")
        .permissions(mode)
        .tempfile_in(&folder)
        // tempfile's errors name the temporary file, which would confuse the user.
        .map_err(|error| failed(File::open(&folder).err().unwrap_or(error.kind().into())))?;
    let mut buffered = BufWriter::new(temp_file.as_file_mut());
    fill(&mut buffered)?;
    buffered.flush().map_err(failed)?;
    drop(buffered);
    let finish = || {
        if is_stream {
            let mut out: Box<dyn Write> =
                if path == "-" { Box::new(io::stdout()) } else { Box::new(File::create(path)?) };
            return temp_file
                .rewind()
                .and_then(|()| io::copy(&mut temp_file, &mut out))
                .and_then(|_| out.flush());
        }
        if let Some(earlier) = earlier {
            let _ = fchown(&temp_file, None, Some(earlier.gid()));
            let _ = fchown(&temp_file, Some(earlier.uid()), None);
            temp_file.as_file().set_permissions(earlier.permissions())?;
        }
        temp_file.as_file().sync_all()?;
        temp_file.persist(&target)?;
        File::open(&folder)?.sync_all()
    };
    finish().map_err(failed)
}

/// Refuses an output that is the input file, so that a typo cannot replace a file by its sketch or
/// its patch.
pub fn check_output(output: &Path, input: &Path) -> Result<()> {
    match output != "-"
        && output.canonicalize().is_ok_and(|output| {
            output.is_file() && input.canonicalize().is_ok_and(|input| input == output)
        }) {
        true => Err(Code::Usage.because(format_args!("the output would replace {}", show(input)))),
        false => Ok(()),
    }
}
