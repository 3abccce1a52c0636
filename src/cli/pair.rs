//! `pair`, at both ends of the ssh connection.

use super::App;
use super::args::Pair;
use super::output::say;
use super::setup::{add_peer, usage};
use crate::client::ssh_host;
use crate::config::Dirs;
use crate::config::{Config, check_name};
use crate::net::ssh::Via;
use crate::net::{PeerId, quic};
use crate::protocol::{Code, Failure, Result};

/// The exit codes with which the remote `accept-pair` fails to add a peer.
const EXIT_USAGE: i32 = Code::Usage as i32;
const EXIT_FILE_IO: i32 = Code::FileIo as i32;

pub fn pair(app: &App, args: &Pair) -> Result<()> {
    let ssh = ssh_host(&args.host, &args.rsh, &args.remote_edsync, Via::Quic)?;
    let host_name =
        || nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned();
    let (name, own_name) = (
        args.name.clone().unwrap_or(ssh.host.clone()),
        args.own_name.clone().unwrap_or_else(host_name),
    );
    check_name(&name).map_err(|why| usage(format_args!("{why}; choose one with --name")))?;
    check_name(&own_name).map_err(|why| usage(format_args!("{why}; choose one with --as")))?;
    let own_id = app.dirs.identity()?.id().to_string();
    let system = if args.remote_system { " --system" } else { "" };
    let arguments = Vec::from_iter(
        ["accept-pair", &own_name, &own_id].into_iter().chain(system.split_whitespace()),
    );
    let asked = app.runtime.block_on(app.control.stop.run_until_cancelled(async {
        let output = ssh
            .spawn(&arguments)?
            .wait_with_output()
            .await
            .map_err(|error| Code::Network.of("ssh failed", &error))?;
        Ok::<_, Failure>((output, ssh.host_name().await))
    }));
    let (output, host) = asked.ok_or_else(|| Code::Signal.because("interrupted"))??;
    let answer = String::from_utf8_lossy(&output.stdout);
    let (id, port) =
        answer.lines().rev().find_map(parse_answer).ok_or_else(|| match output.status.code() {
            Some(EXIT_USAGE | EXIT_FILE_IO) => {
                usage(format_args!("{} did not take this machine as its peer {own_name}", ssh.host))
            }
            status => ssh.explain(status),
        })?;
    let host = host.unwrap_or(ssh.host.clone());
    add_peer(
        &app.dirs,
        &name,
        id,
        Some(&if host.contains(':') {
            format!("[{host}]:{port}")
        } else {
            format!("{host}:{port}")
        }),
    )?;
    say(format_args!(
        "Paired: {name} is a peer here, and this machine is {own_name} there.\n\
         There, offer a folder and start edsyncd:\n  \
         edsync{system} share add data PATH --write {own_name}\n\
         Then, here:\n  edsync push FOLDER/ {name}:data\n\
         {name}:PATH now means a share. For ssh, write USER@{name}:PATH."
    ));
    Ok(())
}

/// Reads `ID PORT` at the end of a line. A login script may have printed before it.
fn parse_answer(line: &str) -> Option<(PeerId, u16)> {
    let (before, port) = line.trim_end().rsplit_once(' ')?;
    let id = before.char_indices().find_map(|(at, _)| before[at..].parse().ok())?;
    Some((id, port.parse().ok()?))
}

/// The far end of `pair`: prints this identity and the daemon's port.
pub fn accept(dirs: &Dirs, name: &str, id: PeerId) -> Result<()> {
    let own = dirs.identity()?.id();
    let config = Config::load(&dirs.config)?;
    if config.name_of(id).is_none() {
        add_peer(dirs, name, id, None)?;
    }
    // A client of release 0.1.0 finds the answer only at the start of a line.
    say(format_args!(
        "\n{own} {}",
        config.listen.map_or(quic::DEFAULT_PORT, |listen| listen.port())
    ));
    Ok(())
}
