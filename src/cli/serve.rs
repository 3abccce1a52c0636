//! `serve`: the far end of a transfer over ssh.

use super::App;
use crate::config::Config;
use crate::protocol::{Code, Result};
use crate::server::Access;
use crate::server::Server;

pub fn serve(app: &App) -> Result<u8> {
    let accepted =
        app.runtime.block_on(app.control.stop.run_until_cancelled(crate::net::ssh::accept()));
    let link = accepted.ok_or_else(|| Code::Signal.because("interrupted"))??;
    let (carrier, stop, signalled) =
        (link.carrier.clone(), link.stop.clone(), app.control.stop.clone());
    let ended = stop.clone();
    app.runtime.spawn(async move {
        signalled.run_until_cancelled(ended.cancelled()).await;
        crate::store::interrupt();
        ended.cancel();
    });
    // Only `state_cap` is needed, so an invalid configuration on an ssh host is not an error.
    let state_cap = Config::load(&app.dirs.config).ok().and_then(|config| config.state_cap);
    let client = std::env::var("SSH_CLIENT").unwrap_or_default();
    let peer = format!("ssh {}", client.split(' ').next().unwrap_or_default());
    // The client is told of a failure, and tells the user.
    let _ = Server {
        access: Access::Account,
        context: app.dirs.context(state_cap),
        peer,
        key: None,
        start_watching: Some(crate::watch::for_server),
    }
    .serve(link);
    app.runtime.block_on(stop.run_until_cancelled(carrier.closed()));
    Ok(0)
}
