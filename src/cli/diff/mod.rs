//! `diff`: each side is a file, a sketch, or a remote file that is sketched where it is.

mod show;
mod two_sided;

use std::ffi::OsStr;
use std::path::Path;

use serde_json::json;

use super::flags::{DEFAULT_TWO_SIDED_K, check_k};
use super::offline::{RECOVER_PASSES, Sketch, file_failure};
use super::output::say;
use super::progress::ProgressSource;
use super::{App, args, files};
use crate::client::{Client, split_host};
use crate::config::Remote;
use crate::edit::{self, ReadAt, Recovery};
use crate::protocol::{Code, Failure, Result};
use crate::store::LiveFile;

/// The most edits to look for between two local files. Chosen: generous, since there k costs time
/// but no bytes on the wire.
const DEFAULT_K: u32 = 4096;
/// Roughly how often `recover_from` reads the file. It only scales the progress bar.
const RECOVER_FROM_PASSES: u64 = 5;

enum DiffInput {
    File(LiveFile),
    Sketch(Box<Sketch>),
    Remote(Box<Client>, Remote),
}

impl DiffInput {
    fn new(app: &App, argument: &OsStr, args: &args::Diff) -> Result<Self> {
        let path = Path::new(argument);
        if split_host(argument).is_some() {
            let client = app.client()?;
            let remote = client.locate(argument)?.resolve(&client.config, &args.ssh.options())?;
            return Ok(Self::Remote(client.into(), remote));
        }
        let file = files::open(path)?;
        Ok(Sketch::in_file(&file, path)?
            .map_or(Self::File(file), |sketch| Self::Sketch(Box::new(sketch))))
    }

    fn file(&self) -> Option<&dyn ReadAt> {
        if let Self::File(file) = self { Some(file) } else { None }
    }

    fn sketch(&self) -> Option<&Sketch> {
        if let Self::Sketch(sketch) = self { Some(sketch) } else { None }
    }
}

fn needs_local_file() -> Failure {
    Code::Usage.because(
        "a one-sided sketch can only be compared with a local file; make both with --two-sided",
    )
}

pub fn diff(app: &App, args: &args::Diff) -> Result<u8> {
    files::one_stdin(args.a.as_ref(), args.b.as_ref())?;
    let (a, b) = (DiffInput::new(app, &args.a, args)?, DiffInput::new(app, &args.b, args)?);
    let given = a.sketch().or(b.sketch()).map(Sketch::parameters);
    let both_files = a.file().and(b.file()).is_some();
    let k = match (args.k, given) {
        (Some(k), Some((_, own, _))) if k > own => {
            return Err(Code::Usage.because(format_args!(
                "the sketch was made for k = {own}, so it cannot answer for k = {k}"
            )));
        }
        (k, Some((_, own, _))) => k.unwrap_or(own),
        (k, None) => check_k(
            k.unwrap_or(if both_files { DEFAULT_K } else { DEFAULT_TWO_SIDED_K }),
            !both_files,
        )?,
    };
    let recovery = match (a.file(), a.sketch(), b.file(), b.sketch()) {
        (Some(a), _, Some(b), _) => {
            edit::align(&ProgressSource::new(a, 1), b, k).map_err(file_failure)?
        }
        (_, Some(Sketch::OneSided(a)), Some(b), _) => {
            a.recover(&ProgressSource::new(b, RECOVER_PASSES)).map_err(file_failure)?
        }
        (Some(a), _, _, Some(Sketch::OneSided(b))) => {
            b.recover_from(&ProgressSource::new(a, RECOVER_FROM_PASSES)).map_err(file_failure)?
        }
        (_, Some(Sketch::OneSided(_)), ..) | (.., Some(Sketch::OneSided(_))) => {
            return Err(needs_local_file());
        }
        _ => two_sided::recover(app, [&a, &b], k)?,
    };
    let edits = match recovery {
        Recovery::Edits(edits) if edits.len() <= k as usize => Some(edits),
        _ => None,
    };
    match (&edits, args.json) {
        (Some(edits), true) => {
            say(json!({"result": "edits", "distance": edits.len(), "edits": edits}))
        }
        (None, true) => say(json!({"result": "large"})),
        (Some(edits), false) => show::edits(edits, a.file(), b.file()).map_err(file_failure)?,
        (None, false) => say(format_args!("LARGE: more than {k} edits apart")),
    }
    Ok(edits.is_none_or(|edits| !edits.is_empty()).into())
}
