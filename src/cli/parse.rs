//! Parsing the command line, and telling an rsync user what to type where it differs.

use std::ffi::OsString;

use clap::error::{ContextKind, ErrorKind};
use clap::{ArgMatches, CommandFactory, FromArgMatches};

use crate::client::split_host;

/// Flags of rsync that are refused, and what takes their place.
const RSYNC_ALTERNATIVES: &[(&str, &str)] = &[
    ("--rsync-path", "use --remote-edsync PATH"),
    ("--port", "for ssh, use -e 'ssh -p PORT'"),
    ("-b --backup --suffix", "use --backup-dir DIR alone"),
    ("-f -F --filter -C --cvs-exclude", "use --exclude, --include or --exclude-from"),
    (
        "--del --delete-after --delete-before --delete-delay --delete-during --force",
        "use --delete, which removes paths once all else has arrived",
    ),
    ("--info --out-format", "use -P, -i, --stats or --json"),
    ("--devices --specials", "use -D"),
    ("-I --ignore-times", "use -c, which compares contents"),
    ("--append --append-verify", "leave it out, since a file that grew costs only its new bytes"),
    ("--inplace -T --temp-dir", "each file is built beside its target, then renamed"),
    ("--partial-dir", "leave it out, since a large file goes on from where it was interrupted"),
    ("-y --fuzzy", "leave it out, since renamed files are found anyway"),
    ("-s --protect-args --secluded-args", "leave it out, since no shell sees a path"),
    ("--no-perms --no-times --no-links --chmod", "modes, times and symlinks are always kept"),
];

/// Parses the arguments. If they give no command to run, prints the help or the error, and returns
/// the exit code as `Err`.
pub fn parse<T: CommandFactory + FromArgMatches>(
    mut arguments: Vec<OsString>,
    usage_code: u8,
) -> Result<(T, ArgMatches), u8> {
    // With other arguments, `-h` is rsync's `--human-readable`.
    if let [_, _, only] = &mut arguments[..]
        && only == "-h"
    {
        *only = "--help".into();
    }
    let command = T::command();
    let parsed = (command.clone().try_get_matches_from(&arguments))
        .and_then(|matches| Ok((T::from_arg_matches(&matches)?, matches)));
    parsed.map_err(|error| {
        let arguments = arguments.get(1..).unwrap_or_default();
        match missing_subcommand_hint(&command, arguments, &error)
            .or_else(|| unsupported_flag_hint(&error))
        {
            Some(message) => eprintln!("{}: {message}", command.get_name()),
            None => drop(error.print()),
        }
        if error.use_stderr() { usage_code } else { 0 }
    })
}

/// Suggests `push` or `pull` for an rsync command line in which only the name of the program was
/// changed.
fn missing_subcommand_hint(
    command: &clap::Command,
    arguments: &[OsString],
    error: &clap::Error,
) -> Option<String> {
    let [.., source, _] = arguments else { return None };
    let is_meant = command.has_subcommands()
        && matches!(error.kind(), ErrorKind::UnknownArgument | ErrorKind::InvalidSubcommand)
        && (error.get(ContextKind::SuggestedSubcommand).is_none()
            || arguments[0].as_encoded_bytes().contains(&b'/'))
        && arguments.iter().all(|word| command.find_subcommand(word).is_none());
    let verb = if split_host(source).is_some() { "pull" } else { "push" };
    let words = shell_words::join(arguments.iter().map(|word| word.to_string_lossy()));
    is_meant.then(|| format!("a command comes first, as in: edsync {verb} {words}"))
}

fn unsupported_flag_hint(error: &clap::Error) -> Option<String> {
    let flag = error.get(ContextKind::InvalidArg)?.to_string();
    match error.kind() {
        ErrorKind::UnknownArgument if flag.starts_with('-') => {
            let known = RSYNC_ALTERNATIVES
                .iter()
                .find(|(flags, _)| flags.split(' ').any(|one| one == flag));
            // clap also suggests our flags for unrelated ones of rsync. Keep only suggestions that
            // are close enough for a typo.
            let similar =
                (error.get(ContextKind::SuggestedArg).map(ToString::to_string)).filter(|similar| {
                    similar.len().abs_diff(flag.len()) <= 1 || similar.starts_with(&flag)
                });
            let advice = match (known, similar) {
                (Some((_, instead)), _) => (*instead).into(),
                (None, Some(similar)) => format!("did you mean {similar}?"),
                (None, None) => "--help lists those that are".to_owned(),
            };
            Some(format!("the option {flag} is not supported here; {advice}"))
        }
        ErrorKind::ValueValidation if flag.starts_with("-k ") => Some(format!(
            "the option -k is not rsync's --copy-dirlinks: it takes a number of edits such as 100, \
             not `{}`",
            error.get(ContextKind::InvalidValue)?
        )),
        _ => None,
    }
}
