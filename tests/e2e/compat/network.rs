//! A network that only one test sees.

use super::tools::{has, unshare};
use crate::support::Ran;

/// Runs the present test once more, with a loopback device and mounts of its own, after the shell
/// script `setup`.
pub fn in_own_network(setup: &str, test: impl FnOnce()) {
    const INSIDE: &str = "EDSYNC_TEST_HAS_OWN_NETWORK";
    if std::env::var_os(INSIDE).is_some() {
        return test();
    }
    let Some(mut command) = has(&["ip", "nft"]).then(|| unshare("-nm")).flatten() else { return };
    let script = format!("ip link set lo up gso_max_segs 1\n{setup}\nexec \"$0\" --exact \"$1\"");
    command.args(["sh", "-ec", &script]).arg(std::env::current_exe().unwrap());
    let ran = Ran::of(command.arg(std::thread::current().name().unwrap()).env(INSIDE, "1"));
    assert!(ran.stdout.contains("ok. 1 passed"), "{}{}", ran.stdout, ran.stderr);
}

/// A command that makes the firewall silently drop the packets that match an nftables expression.
pub fn dropping(packets: &str) -> String {
    let chain = format!("type filter hook input priority 0; {packets} counter drop;");
    format!("nft 'table inet wall {{ chain in {{ {chain} }}; }}'")
}
