//! The values of flags, where they need more than clap does for them.

use std::path::PathBuf;
use std::time::Duration;

use clap::ArgMatches;
use clap::builder::{PathBufValueParser, TypedValueParser};

use crate::config::{tilde, units, warn_of_input};

/// A local path. No shell expands the tilde in `--flag=~/path`.
pub fn local_path() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(tilde::expand)
}

/// Warns of ambiguous times and rates. Their parsers cannot, since they run before logging is set
/// up.
pub fn warn_of_doubtful(matches: &ArgMatches) {
    for id in matches.ids().map(clap::Id::as_str) {
        let warning = match id {
            "bwlimit" => units::rate_warning,
            _ if matches!(matches.try_get_one::<Duration>(id), Ok(Some(_))) => units::time_warning,
            _ => continue,
        };
        let values = matches.get_raw(id).into_iter().flatten();
        for warning in values.filter_map(|value| warning(value.to_str()?)) {
            warn_of_input(format_args!("--{}: {warning}", id.replace('_', "-")));
        }
    }
}
