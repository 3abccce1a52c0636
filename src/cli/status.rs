//! `status` and `confirm`.

use std::path::Path;
use std::time::{Duration, Instant};

use super::args;
use super::output::{say, size};
use crate::config::{Dirs, SYSTEM_SOCKETS};
use crate::daemon::control::{ControlRequest, ask};
use crate::daemon::status::{State, Status};
use crate::protocol::{Code, Result};
use crate::store::resolved_argument;

/// How often `--wait` asks for the status. Chosen: trades a prompt exit against load on the daemon.
const POLL: Duration = Duration::from_millis(50);
/// How long `--wait` tolerates getting no answer. Chosen: trades time for a daemon to start against
/// a late error when none is running.
const STARTUP_GRACE: Duration = Duration::from_secs(2);
/// Chosen: with the lines around them, these fit a terminal's 24 lines.
const MAX_PROBLEMS_SHOWN: usize = 20;

fn request(dirs: &Dirs, request: &ControlRequest) -> Result<Vec<Status>> {
    let answer = ask(&dirs.sockets, request).map_err(|error| {
        Code::Network.of(format_args!("cannot ask in {}", dirs.sockets.display()), &error)
    })?;
    answer.ok_or_else(|| {
        Code::Network.because(match dirs.sockets == Path::new(SYSTEM_SOCKETS) {
            true => "the system's edsyncd is not running; see `systemctl status edsyncd`",
            false => {
                "no edsyncd or `edsync watch` is running for this user; \
                 for the system service, add --system"
            }
        })
    })
}

pub fn status(dirs: &Dirs, args: &args::Status) -> Result<u8> {
    let start = Instant::now();
    let (mirrors, code) = loop {
        let Some(limit) = args.wait else { break (request(dirs, &ControlRequest::Status)?, 0) };
        // Sleep first, so that the daemon can notice a change that was just made.
        std::thread::sleep(POLL);
        let timed_out = !limit.is_zero() && start.elapsed() > limit;
        match request(dirs, &ControlRequest::Status) {
            Ok(mirrors) if mirrors.iter().all(|mirror| mirror.state == State::InSync) => {
                break (mirrors, 0);
            }
            Ok(mirrors) if mirrors.iter().any(|mirror| mirror.state == State::Halted) => {
                break (mirrors, Code::Guard as u8);
            }
            Ok(mirrors) if timed_out => break (mirrors, Code::Timeout as u8),
            // The daemon may still be starting, so early failures are retried.
            Err(failure) if start.elapsed() > STARTUP_GRACE => return Err(failure),
            _ => {}
        }
    };
    match args.json {
        true => say(serde_json::json!({ "mirrors": mirrors })),
        false if mirrors.is_empty() => say("edsyncd is running, and has no mirrors of its own"),
        false => mirrors.iter().for_each(describe),
    }
    Ok(code)
}

fn title(mirror: &Status) -> String {
    format!("{} {} {}", mirror.path, mirror.mode.arrow(), mirror.to)
}

fn describe(mirror: &Status) {
    let lag =
        (mirror.state != State::InSync).then(|| format!(", {:.1} s behind", mirror.lag_seconds));
    let (wire, saved) = (size(mirror.wire_bytes.total()), size(mirror.bytes_saved));
    say(format_args!(
        "{}\n  {}{}; {wire} on the wire, {saved} saved",
        title(mirror),
        mirror.state.name(),
        lag.unwrap_or_default()
    ));
    match mirror.next_attempt_seconds {
        Some(0.0) => say("  next attempt: now"),
        Some(seconds) => say(format_args!("  next attempt: in {} s", seconds.ceil())),
        None => {}
    }
    if let Some((error, seconds)) = mirror.last_error.as_ref().zip(mirror.last_error_time) {
        let time =
            humantime::format_rfc3339_seconds(std::time::UNIX_EPOCH + Duration::from_secs(seconds));
        let over = if mirror.state == State::InSync { " and over now" } else { "" };
        say(format_args!("  last error, at {time}{over}: {error}"));
    }
    let others =
        mirror.problems.iter().filter(|problem| mirror.last_error.as_ref() != Some(problem));
    others
        .clone()
        .take(MAX_PROBLEMS_SHOWN)
        .for_each(|problem| say(format_args!("  also: {problem}")));
    if let more @ 1.. = others.count().saturating_sub(MAX_PROBLEMS_SHOWN) {
        say(format_args!("  and {more} more, which --json lists"));
    }
    mirror.conflicts.iter().for_each(|path| say(format_args!("  conflict: {path}")));
}

pub fn confirm(dirs: &Dirs, names: &[String]) -> Result<()> {
    let mut halted = request(dirs, &ControlRequest::Status)?;
    let is_named = |mirror: &Status, name: &String| {
        mirror.to == *name || resolved_argument(name.as_bytes()).as_os_str() == mirror.path.as_str()
    };
    halted.retain(|mirror| {
        mirror.state == State::Halted
            && (names.is_empty() || names.iter().any(|name| is_named(mirror, name)))
    });
    match halted.len() {
        0 => {
            return Err(Code::Usage.because(format_args!(
                "no {}mirror is halted",
                if names.is_empty() { "" } else { "such " }
            )));
        }
        2.. if names.is_empty() => {
            let all = Vec::from_iter(halted.iter().map(title)).join("\n  ");
            return Err(Code::Usage.because(format_args!(
                "several mirrors are halted; name the folder or destination of one:\n  {all}"
            )));
        }
        _ => {}
    }
    let confirmed = request(
        dirs,
        &ControlRequest::Confirm(
            halted.into_iter().map(|mirror| (mirror.path, mirror.to)).collect(),
        ),
    )?;
    confirmed.iter().for_each(|mirror| say(format_args!("{} goes on", title(mirror))));
    Ok(())
}
