//! A real sshd on loopback, which lets the present user in as `host`.

use std::net::{TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::process::{Child, Command};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

use super::network::{dropping, in_own_network};
use super::tools::{find, has, is_root, sh};
use crate::support::{EDSYNC, Lab, Ran};

/// A lab whose folder `host` is the home folder there. The port is ours, and each connection gets
/// an sshd as it would from inetd, so no other test can take the port meanwhile.
pub struct Sshd {
    pub lab: Lab,
    port: u16,
    closing: Arc<AtomicBool>,
    acceptor: Option<JoinHandle<Vec<Child>>>,
}

impl Sshd {
    pub fn start() -> Option<Self> {
        has(&["ssh", "ssh-keygen", "sshd"]).then_some(())?;
        if is_root() {
            // Debian's sshd confines itself to this folder, which only its service creates.
            std::fs::create_dir_all("/run/sshd").unwrap();
        }
        let (lab, listener) = (Lab::new(), TcpListener::bind("127.0.0.1:0").unwrap());
        let (port, root) = (listener.local_addr().unwrap().port(), lab.path("."));
        let root = root.display();
        sh(
            &lab,
            r#"for key in host_key user_key; do ssh-keygen -qt ed25519 -N '' -f $key; done
                    mkdir host bin; ln -s "$EDSYNC" bin/edsync
                    echo "host $(cat host_key.pub)" > known_hosts"#,
        );
        lab.write(
            "sshd_config",
            format!(
                "HostKey {root}/host_key\nAuthorizedKeysFile {root}/user_key.pub\nStrictModes no\n\
             PermitUserRC no\nSetEnv HOME={root}/host EDSYNC_HOME={root}/server PATH={root}/bin\n\
             ForceCommand cd; eval \"$SSH_ORIGINAL_COMMAND\"\n"
            ),
        );
        lab.write(
            "ssh_config",
            format!(
                "HostName 127.0.0.1\nPort {port}\nHostKeyAlias host\nIdentityFile {root}/user_key\n\
             IdentitiesOnly yes\nIdentityAgent none\nUserKnownHostsFile {root}/known_hosts\n\
             BatchMode yes\nKexAlgorithms curve25519-sha256\nLogLevel VERBOSE\n"
            ),
        );
        let closing = Arc::new(AtomicBool::new(false));
        let (closed, config, log) =
            (closing.clone(), lab.path("sshd_config"), lab.path("sshd.log"));
        let serve = move |stream: TcpStream| {
            let socket = OwnedFd::from(stream);
            let mut sshd = Command::new(find("sshd").unwrap());
            sshd.arg("-if").arg(&config).arg("-E").arg(&log);
            sshd.stdin(socket.try_clone().unwrap()).stdout(socket).spawn().unwrap()
        };
        let acceptor = std::thread::spawn(move || {
            let streams = listener.incoming().flatten();
            streams.take_while(|_| !closed.load(Ordering::SeqCst)).map(serve).collect()
        });
        Some(Self { lab, port, closing, acceptor: Some(acceptor) })
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = self.lab.command("client", self.lab.program("client", EDSYNC));
        command.args(shell_words::split(arguments).unwrap());
        command.args(["-e", "ssh -F ssh_config -E ssh.log"]);
        command
    }

    pub fn run(&self, arguments: &str) -> Ran {
        Ran::of(&mut self.command(arguments))
    }

    pub fn logins(&self) -> usize {
        let log = std::fs::read_to_string(self.lab.path("sshd.log")).unwrap_or_default();
        log.matches("Accepted publickey").count()
    }

    /// What the last ssh says that it sent.
    pub fn bytes_sent_by_ssh(&self) -> u64 {
        let log = String::from_utf8(self.lab.read("ssh.log")).unwrap();
        log.rsplit_once("Transferred: sent ").unwrap().1.split(',').next().unwrap().parse().unwrap()
    }
}

impl Drop for Sshd {
    fn drop(&mut self) {
        self.closing.store(true, Ordering::SeqCst);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
        for mut sshd in self.acceptor.take().unwrap().join().unwrap() {
            let _ = sshd.kill();
            let _ = sshd.wait();
        }
    }
}

/// Runs the present test once more, in a network of its own whose firewall silently drops UDP.
pub fn with_udp_blocked(test: impl FnOnce()) {
    if has(&["sshd"]) {
        in_own_network(&dropping("meta l4proto udp"), test);
    }
}
