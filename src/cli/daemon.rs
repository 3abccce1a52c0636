//! `edsyncd`, up to where the service takes over.

use std::io;
use std::net::UdpSocket;
use std::process::ExitCode;

use super::args::Edsyncd;
use super::output::say;
use super::{allocator, logging, parse, runtime};
use crate::config::Dirs;
use crate::config::{Config, Mode};
use crate::daemon::service;
use crate::protocol::{Code, Result};
use crate::store::resolved_argument;

/// Chosen: these threads only drive connections, since each link and mirror has its own thread.
const RUNTIME_THREADS: usize = 2;

pub fn edsyncd() -> ExitCode {
    // This changes the environment, so it must run before any thread starts.
    let inherited = listenfd::ListenFd::from_env().take_udp_socket(0);
    let args: Edsyncd = match parse(std::env::args_os().collect(), Code::Usage as u8) {
        Ok((args, _)) => args,
        Err(code) => return code.into(),
    };
    allocator::return_freed_memory();
    logging::to_journal(args.verbose);
    run(args, inherited)
        .inspect_err(|failure| tracing::error!("{failure}"))
        .map_or_else(|failure| (failure.code as u8).into(), |()| ExitCode::SUCCESS)
}

fn run(args: Edsyncd, inherited: io::Result<Option<UdpSocket>>) -> Result<()> {
    let mut dirs = Dirs::find_for_daemon()?;
    dirs.config = args.config.unwrap_or(dirs.config);
    let config = Config::load_existing(&dirs.config)?;
    warn_of_missing_folders(&config);
    if args.check {
        let Config { peers, shares, mirrors, .. } = &config;
        let (peers, shares, mirrors) = (peers.len(), shares.len(), mirrors.len());
        let path = dirs.config.display();
        say(format_args!("{path} is valid (peers: {peers}, shares: {shares}, mirrors: {mirrors})"));
        return Ok(());
    }
    let inherited = inherited
        .map_err(|error| Code::Network.of("the socket from systemd is not a UDP socket", &error))?;
    let runtime = runtime(RUNTIME_THREADS)?;
    let result = runtime.block_on(service::run(dirs.or_temporary_sockets(), config, inherited));
    runtime.shutdown_background();
    result
}

/// A missing folder is only a warning, since its disk may be mounted later.
fn warn_of_missing_folders(config: &Config) {
    let shares = config.shares.iter();
    let shares = shares.map(|(name, share)| (format!("the share {name}"), share.path.clone()));
    let sources = config.mirrors.iter().filter(|spec| spec.mode != Mode::Receive);
    let sources = sources.map(|spec| ("a mirror's source".into(), resolved_argument(&spec.local)));
    for (what, path) in shares.chain(sources).filter(|(_, path)| !path.is_dir()) {
        tracing::warn!("{what} is at {}, which is not a folder now", path.display());
    }
}
