#!/usr/bin/env python3
"""edsync on slow, lossy and broken links. Runs as root, and exits 1 if a target is missed.

satellite   three corpus cases at 64 kbit/s with a 600 ms round trip, against rsync
restarts    1 MiB at 64 kbit/s with a 2 s round trip, both ends killed every 30 s
bwlimit     --bwlimit 100 across 1,000 files
loss        two corpus cases with 10% of the packets lost and 10% reordered, against rsync
outage      the link is cut for 60 s: during a push, and under a watcher
"""

import subprocess
import sys
import time
from pathlib import Path

import corpus
from corpus import MIB
from network import Link, relayed_link
from processes import background, check_mirror, run, same_contents, wait_for
from relay import Shape
from results import SSH
from scorecard import Scorecard, run_parts
from servers import SHARE, pair
from tools import race, race_over_seeds
from trees import random_files

SATELLITE_CASES = ("typescript", "sqlite", "text-10")
LOSS_CASES = ("django", "text-1000")
LIFE_SECONDS, MOST_LIVES = 30, 20
OUTAGE_SECONDS = 60


def satellite(card: Scorecard, _: Path) -> None:
    shape = Shape(rate=64_000, round_trip=0.6)
    for case in SATELLITE_CASES:
        limit = None
        for tool in (SSH, "edsync"):
            result = race(corpus.DEFAULT_DIR / case, tool, shape)
            card.figure(f"{case}, {tool} ({result.bytes:,} B)", result.seconds, "s", at_most=limit)
            limit = result.seconds


def restarts(card: Scorecard, work: Path) -> None:
    src, dst = random_files(work, 1, MIB)
    with relayed_link(Shape(rate=64_000, round_trip=2)) as link:
        client, server = pair(work, link, dst)

        def one_life() -> bool:
            command = ("edsync", "push", f"{src}/", SHARE)
            with server.running(), background(*command, log=client.log, env=client.env) as push:
                try:
                    if code := push.wait(LIFE_SECONDS):
                        raise RuntimeError(f"edsync exited {code}")
                except subprocess.TimeoutExpired:
                    return False
                return True

        start = time.monotonic()
        kills = next((life for life in range(MOST_LIVES) if one_life()), None)
        if kills is None:
            raise RuntimeError(f"not done after {MOST_LIVES} starts and {link.wire_bytes():,} B")
        card.figure(f"time, with both ends killed {kills} times", time.monotonic() - start, "s")
        link.wait_for_silence(0.2)
        check_mirror(src, dst)
        total = link.wire_bytes()
        card.figure(f"wire bytes ({total:,}) over the file's size", total / MIB, at_most=1.3)


def bwlimit(card: Scorecard, work: Path) -> None:
    src, dst = random_files(work, 1000, 3000)
    link = Link()
    client, server = pair(work, link, dst)
    with server.running():
        before, start = link.wire_bytes(), time.monotonic()
        run("edsync", "push", "--bwlimit", 100, f"{src}/", SHARE, env=client.env)
        rate = (link.wire_bytes() - before) / (time.monotonic() - start) / 1024
    check_mirror(src, dst)
    card.figure("wire rate", rate, "KiB/s", at_least=90, at_most=110)


def loss(card: Scorecard, _: Path) -> None:
    """The mirror must be exact, which `race` checks, and take no longer than with rsync."""
    shape = Shape(rate=2e6, round_trip=0.1, loss=0.1, reorder=0.1)
    for case in LOSS_CASES:
        limit = None
        for tool in (SSH, "edsync"):
            result = race_over_seeds(corpus.DEFAULT_DIR / case, tool, shape)
            card.figure(f"{case}, {tool} ({result.bytes:,} B)", result.seconds, "s", at_most=limit)
            limit = result.seconds


def outage(card: Scorecard, work: Path) -> None:
    """The target is an exact mirror, with nothing restarted."""
    src, dst = random_files(work, 1, MIB)
    with relayed_link(Shape(rate=1e6, round_trip=0.1)) as link:

        def cut() -> None:
            link.relay.cut = True
            time.sleep(OUTAGE_SECONDS)
            link.relay.cut = False

        client, server = pair(work, link, dst)
        command = ("edsync", "push", f"{src}/", SHARE)
        with server.running():
            with background(*command, log=client.log, env=client.env) as push:
                wait_for(lambda: link.wire_bytes() > MIB // 2, "half of the file")
                cut()
                seconds = wait_for(lambda: push.poll() is not None, "the push", 300)
                if push.returncode:
                    raise RuntimeError(f"edsync exited {push.returncode}")
            check_mirror(src, dst)
            card.figure("push cut halfway: exact, after the link's return, in", seconds, "s")
            card.figure("its wire bytes over the file's size", link.wire_bytes() / MIB)
            with client.watching(src):
                link.wait_for_silence(1)
                link.relay.cut = True
                file = src / "file-0"
                file.write_bytes(corpus.scatter(file.read_bytes(), 10, 1))
                cut()
                seconds = wait_for(lambda: same_contents(src, dst), "the mirror", 300, every=0.2)
            card.figure("edit during the cut: mirrored, after the link's return, in", seconds, "s")


PARTS = {part.__name__: part for part in (satellite, restarts, bwlimit, loss, outage)}

if __name__ == "__main__":
    sys.exit(run_parts(__doc__, PARTS, SATELLITE_CASES + LOSS_CASES))
