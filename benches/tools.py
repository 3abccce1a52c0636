"""The runners in the race: each brings a copy of a case from its old version to its new one."""

import os
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from network import Link, shaped_link
from processes import Process, check_mirror, cpu_seconds, run, run_for_cpu, same_contents, wait_for
from relay import Shape
from results import Result, median_of
from servers import SHARE, pair, rsync_server, ssh_server


class Track:
    """One tool on one case: `src` starts as the old version, and so does `dst`."""

    def __init__(self, case: Path, work: Path, link: Link, flags: Sequence[str]) -> None:
        """`flags` go to edsync."""
        self.case, self.work, self.link, self.flags = case, work, link, flags
        self.src, self.dst = work / "src", work / "dst"
        for side in (self.src, self.dst):
            run("cp", "-a", case / "old", side)

    def change_source(self) -> None:
        run("rsync", "-a", "--delete", f"--temp-dir={self.work}", f"{self.case}/new/", self.src)

    def measure(self, action: Callable[[], float], *daemons: Process) -> Result:
        """`action` returns the CPU seconds of its own client, to which the daemons' are added."""
        os.sync()
        idle_cpu = sum(map(cpu_seconds, daemons))
        before, start = self.link.wire_bytes(), time.monotonic()
        cpu = action()
        seconds = time.monotonic() - start
        self.link.wait_for_silence(0.2)
        cpu += sum(map(cpu_seconds, daemons)) - idle_cpu
        check_mirror(self.src, self.dst)
        return Result(self.link.wire_bytes() - before, round(seconds, 3), round(cpu, 3))


def rsync_ssh(track: Track) -> Result:
    track.change_source()
    with ssh_server(track.work, track.link) as (sshd, ssh):
        paths = (f"{track.src}/", f"{track.link.address}:{track.dst}")
        push = partial(run_for_cpu, "rsync", "-az", "--delete", "-e", ssh, *paths)
        return track.measure(push, sshd)


def rsync_plain(track: Track) -> Result:
    track.change_source()
    with rsync_server(track.work, track.link, track.dst) as (daemon, target):
        push = partial(run_for_cpu, "rsync", "-az", "--delete", f"{track.src}/", target)
        return track.measure(push, daemon)


def edsync_push(track: Track, remember: bool) -> Result:
    flags = ["-a", "--delete", *track.flags, *(["--remember"] if remember else [])]
    client, server = pair(track.work, track.link, track.dst)
    push = partial(run_for_cpu, "edsync", "push", *flags, f"{track.src}/", SHARE, env=client.env)
    if not remember:
        track.change_source()
    with server.running() as daemon:
        if remember:
            push()
            track.change_source()
            track.link.wait_for_silence(0.2)
        return track.measure(push, daemon)


def edsync_live(track: Track) -> Result:
    def change() -> float:
        track.change_source()
        wait_for(lambda: same_contents(track.src, track.dst), "the mirror")
        return 0

    client, server = pair(track.work, track.link, track.dst)
    with server.running() as daemon, client.watching(track.src, flags=track.flags) as watcher:
        track.link.wait_for_silence(1)
        return track.measure(change, daemon, watcher)


TOOLS: dict[str, Callable[[Track], Result]] = {
    "rsync-ssh": rsync_ssh,
    "rsync-plain": rsync_plain,
    "edsync": partial(edsync_push, remember=False),
    "edsync-warm": partial(edsync_push, remember=True),
    "edsync-live": edsync_live,
}


def race(case: Path, tool: str, shape: Shape, flags: Sequence[str] = ()) -> Result:
    with tempfile.TemporaryDirectory() as work, shaped_link(shape) as link:
        return TOOLS[tool](Track(case, Path(work), link, flags))


def race_over_seeds(
    case: Path, tool: str, shape: Shape, runs: int = 3, flags: Sequence[str] = ()
) -> Result:
    """The median of runs that each lose other packets."""
    return median_of(
        [race(case, tool, replace(shape, seed=seed + 1), flags) for seed in range(runs)]
    )
