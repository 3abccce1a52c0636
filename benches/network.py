"""Private networks that count every IP byte. Clients run here, and servers at the far end."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from processes import run, wait_for
from relay import MTU, Relay, Shape


def isolate(binaries: Path) -> None:
    """Restart this program in a fresh network namespace, with `binaries` first in PATH."""
    if "RACE_ISOLATED" not in os.environ:
        if not (binaries / "edsync").exists():
            sys.exit(f"no edsync in {binaries}: run `cargo build --release`, or give --bin")
        if os.geteuid():
            sys.exit("the benchmarks make network namespaces, so they need root")
        os.environ["RACE_ISOLATED"] = "1"
        os.execvp("unshare", ["unshare", "--net", sys.executable, *sys.argv])
    os.environ["PATH"] = f"{binaries.resolve()}{os.pathsep}{os.environ['PATH']}"
    run("ip", "link", "set", "lo", "up", "mtu", MTU, "gso_max_segs", 1)


class Link:
    """The loopback device, with both ends in this namespace."""

    address = "127.0.0.1"
    """Where servers listen."""
    far: tuple[str, ...] = ()
    """What goes before a command to run it at the far end."""

    def wire_bytes(self) -> int:
        row = next(r for r in Path("/proc/net/dev").read_text().splitlines() if "lo:" in r)
        return int(row.split(":")[1].split()[0])

    def is_empty(self) -> bool:
        return True

    def wait_for_silence(self, seconds: float) -> None:
        def silent() -> bool:
            before, was_empty = self.wire_bytes(), self.is_empty()
            time.sleep(seconds)
            return was_empty and self.wire_bytes() == before

        wait_for(silent, "a quiet link")

    def wait_for_port(self, port: int) -> None:
        wait_for(lambda: f":{port} " in run(*self.far, "ss", "-Hlntu"), f"port {port}", 30)


class RelayedLink(Link):
    """A relay to a second namespace."""

    address = "10.78.73.2"

    def __init__(self, relay: Relay, far_pid: int) -> None:
        self.relay = relay
        self.far = ("nsenter", f"--net=/proc/{far_pid}/ns/net")
        run("ip", "link", "set", "far", "netns", far_pid)
        for enter, device, address in (((), "near", "10.78.73.1"), (self.far, "far", self.address)):
            # Without an IPv6 address the kernel sends no packets of its own.
            run(*enter, "ip", "link", "set", device, "addrgenmode", "none", "txqueuelen", 10_000)
            run(*enter, "ip", "address", "add", f"{address}/30", "dev", device)
            run(*enter, "ip", "link", "set", device, "up", "mtu", MTU)
        relay.start()

    def wire_bytes(self) -> int:
        return self.relay.offered

    def is_empty(self) -> bool:
        return not self.relay.in_flight


@contextmanager
def relayed_link(shape: Shape) -> Iterator[RelayedLink]:
    # The far namespace lasts until `cat` sees the end of its input.
    hold = ["unshare", "--net", "sh", "-c", "echo; exec cat"]
    with (
        subprocess.Popen(hold, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder,
        closing(Relay("near", "far", shape)) as relay,
    ):
        if not (holder.stdout and holder.stdout.readline()):
            raise RuntimeError("cannot make a second network namespace")
        yield RelayedLink(relay, holder.pid)


@contextmanager
def shaped_link(shape: Shape) -> Iterator[Link]:
    """Loopback where that can have the shape, because the relay is slower."""
    if shape.needs_relay:
        with relayed_link(shape) as link:
            yield link
    elif shape.rate:
        limit = f"rate {shape.rate:.0f}bit burst 4k latency {shape.queue}s"
        run(*f"tc qdisc add dev lo root tbf {limit}".split())
        try:
            yield Link()
        finally:
            run("tc", "qdisc", "del", "dev", "lo", "root")
    else:
        yield Link()
