"""The far end of a link: sshd, an rsync daemon or edsyncd, each set up in a scratch folder."""

import json
import os
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from network import Link
from processes import Process, background, run, wait_for

EDSYNC_PORT, SSH_PORT, RSYNC_PORT = 7873, 2222, 8873
SHARE = "server:data"
"""The destination that `pair` sets up."""


@contextmanager
def ssh_server(work: Path, link: Link) -> Iterator[tuple[Process, str]]:
    """Start sshd; yield it and the client command that logs in to it."""
    for key in ("host", "user"):
        run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", work / key)
    Path("/run/sshd").mkdir(exist_ok=True)
    conf = work / "sshd.conf"
    conf.write_text(
        f"ListenAddress {link.address}:{SSH_PORT}\nHostKey {work}/host\nPidFile none\n"
        f"AuthorizedKeysFile {work}/user.pub\nStrictModes no\nUsePAM no\n"
    )
    (work / "known").write_text(f"[{link.address}]:{SSH_PORT} {(work / 'host.pub').read_text()}")
    with background(*link.far, "/usr/sbin/sshd", "-D", "-f", conf, log=work / "sshd.log") as sshd:
        link.wait_for_port(SSH_PORT)
        yield sshd, f"ssh -F none -p {SSH_PORT} -i {work}/user -o UserKnownHostsFile={work}/known"


@contextmanager
def rsync_server(work: Path, link: Link, share: Path) -> Iterator[tuple[Process, str]]:
    """Start an rsync daemon; yield it and the address of `share`."""
    conf = work / "rsyncd.conf"
    conf.write_text(f"[data]\npath = {share}\nread only = no\nuid = 0\ngid = 0\n")
    flags = (f"--config={conf}", f"--address={link.address}", f"--port={RSYNC_PORT}")
    command = (*link.far, "rsync", "--daemon", "--no-detach", *flags)
    with background(*command, log=work / "rsyncd.log") as daemon:
        link.wait_for_port(RSYNC_PORT)
        yield daemon, f"rsync://{link.address}:{RSYNC_PORT}/data"


class Home:
    """One edsync identity, with its configuration and state."""

    def __init__(self, folder: Path) -> None:
        self.name, self.log = folder.name, folder.with_suffix(".log")
        self.env = {**os.environ, "EDSYNC_HOME": str(folder)}
        self.id = run("edsync", "id", env=self.env).strip()
        self._config = folder / "config.toml"

    def configure(self, lines: str) -> None:
        with self._config.open("a") as config:
            config.write(lines)

    def in_sync(self) -> bool:
        """Whether a daemon or a watcher runs here, and all its mirrors are in sync."""
        ask = ["edsync", "status", "--json"]
        answer = subprocess.run(ask, env=self.env, capture_output=True, check=False)
        if answer.returncode:
            return False
        return {mirror["state"] for mirror in json.loads(answer.stdout)["mirrors"]} == {"in-sync"}

    def wait_until_in_sync(self) -> None:
        wait_for(self.in_sync, "the state in-sync", 600, every=0.2)

    @contextmanager
    def watching(
        self, source: Path, to: str = SHARE, flags: Sequence[str] = ()
    ) -> Iterator[Process]:
        """Run `edsync watch`, and yield it after its first pass."""
        command = ("edsync", "watch", "-a", "--delete", *flags, f"{source}/", to)
        with background(*command, log=self.log, env=self.env) as watcher:
            self.wait_until_in_sync()
            yield watcher


class Server(Home):
    """A peer of `client` at the far end, which lets it write to the share `data`."""

    def __init__(
        self, folder: Path, link: Link, share: Path, client: Home, port: int = EDSYNC_PORT
    ) -> None:
        super().__init__(folder)
        self._link, self._port = link, port
        address = f"{link.address}:{port}"
        self.configure(
            f'listen = "{address}"\n[peer.client]\nid = "{client.id}"\n'
            f'[share.data]\npath = "{share}"\nwrite = ["client"]\n'
        )
        client.configure(f'[peer.{self.name}]\nid = "{self.id}"\naddress = "{address}"\n')

    @contextmanager
    def running(self) -> Iterator[Process]:
        with background(*self._link.far, "edsyncd", log=self.log, env=self.env) as daemon:
            self._link.wait_for_port(self._port)
            yield daemon


def pair(work: Path, link: Link, share: Path) -> tuple[Home, Server]:
    """A client and a server that know each other. The client reaches `share` as `SHARE`."""
    client = Home(work / "client")
    return client, Server(work / "server", link, share, client)
