//! Runs through a real sshd, on a host that has the other build. Each logs in once.

use super::Builds;
use super::changes::{SIZE, assert_mirror_carries_changes, assert_runs_carry_changes, write_files};
use crate::compat::sshd::Sshd;
use crate::compat::tools::sh;
use crate::faults::flow::Flow;
use crate::support::EDSYNC;

/// A host with the server's build, in a lab with empty folders `src` and `share`.
fn start_host(builds: Builds) -> Option<Sshd> {
    let host = Sshd::start()?;
    builds.install(&host.lab);
    let program = host.lab.program("server", EDSYNC);
    sh(&host.lab, &format!("ln -sf {program:?} bin/edsync; mkdir src share"));
    Some(host)
}

/// The arguments of a run, with the share replaced by its folder on the host.
fn over_ssh(host: &Sshd, arguments: &str, via: &str) -> String {
    let folder = format!("host:{}", host.lab.path("share").display());
    format!("{} --via {via}", arguments.replace("server:data", &folder))
}

fn push_pull_and_sync(builds: Builds, via: &str) {
    for flow in [Flow::send(), Flow::receive(), Flow::two_way_out()] {
        let Some(host) = start_host(builds) else { return };
        assert_runs_carry_changes(&host.lab, flow, || {
            let logins = host.logins();
            let ran = host.run(&format!("{} --json", over_ssh(&host, flow.remote, via))).ok();
            assert_eq!(host.logins(), logins + 1, "{ran:#?}");
            if logins == 0 && flow.from == "src" {
                assert_eq!(host.bytes_sent_by_ssh() > SIZE as u64, via == "ssh");
            }
            ran.wire_bytes()
        });
    }
}

test_roles!(runs_over_quic_after_ssh);
fn runs_over_quic_after_ssh(builds: Builds) {
    push_pull_and_sync(builds, "quic");
}

test_roles!(runs_over_the_ssh_channel);
fn runs_over_the_ssh_channel(builds: Builds) {
    push_pull_and_sync(builds, "ssh");
}

test_roles!(watch);
fn watch(builds: Builds) {
    for via in ["quic", "ssh", "auto"] {
        let Some(host) = start_host(builds) else { return };
        write_files(&host.lab, Flow::send());
        let command = host.command(&over_ssh(&host, "watch --delete src/ server:data", via));
        let _watch = host.lab.spawn(command, "watch.log");
        assert_mirror_carries_changes(&host.lab, Flow::send());
        assert_eq!(host.logins(), 1);
    }
}
