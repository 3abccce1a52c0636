#!/usr/bin/env python3
"""What a watcher spends on a peer that is down. Runs as root, and exits 1 if a target is missed.

silent      the peer stops and its packets are dropped, for five minutes and then an hour;
            EDSYNC_ABSENCE_SECONDS sets another time than that hour
closed      the same, but its machine answers that the port is closed
vanished    the link goes down without notice for five minutes, while a change waits
"""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from network import RelayedLink, relayed_link
from processes import Process, cpu_seconds, same_contents, wait_for
from relay import Shape
from scorecard import Part, Scorecard, run_parts
from servers import pair
from trees import random_files

FIRST_SECONDS = 300
LATER_SECONDS = int(os.environ.get("EDSYNC_ABSENCE_SECONDS", "3600"))


@contextmanager
def watched_link(work: Path) -> Iterator[tuple[RelayedLink, Process, Process]]:
    """Yield a quiet link between a watcher of `src` and a daemon, and those two."""
    src, dst = random_files(work, 1, 100)
    with relayed_link(Shape(rate=1e6, round_trip=0.1)) as link:
        client, server = pair(work, link, dst)
        with server.running() as daemon, client.watching(src) as watcher:
            link.wait_for_silence(1)
            yield link, watcher, daemon


def bytes_in(link: RelayedLink, seconds: int) -> int:
    before = link.wire_bytes()
    time.sleep(seconds)
    return link.wire_bytes() - before


def stopped(card: Scorecard, work: Path, is_silent: bool) -> None:
    with watched_link(work) as (link, watcher, daemon):
        daemon.terminate()
        daemon.wait()
        link.relay.cut = is_silent
        card.figure("the first five minutes", bytes_in(link, FIRST_SECONDS), "B", at_most=15_000)
        hourly = bytes_in(link, LATER_SECONDS) * 3600 / LATER_SECONDS
        card.figure("an hour after that", hourly, "B", at_most=20_000)
        percent = 100 * cpu_seconds(watcher) / (FIRST_SECONDS + LATER_SECONDS)
        card.figure("the watcher's share of a core", percent, "%", at_most=1)


def vanished(card: Scorecard, work: Path) -> None:
    with watched_link(work) as (link, *_):
        link.relay.cut = True
        (work / "src" / "change").write_text("made during the outage\n")
        card.figure("the five minutes", bytes_in(link, FIRST_SECONDS), "B", at_most=15_000)
        link.relay.cut = False
        arrived = partial(same_contents, work / "src", work / "dst")
        seconds = wait_for(arrived, "the change", 300, every=0.2)
        card.figure("the change arrives, after the link's return, in", seconds, "s", at_most=60)


PARTS: dict[str, Part] = {
    "silent": partial(stopped, is_silent=True),
    "closed": partial(stopped, is_silent=False),
    "vanished": vanished,
}

if __name__ == "__main__":
    sys.exit(run_parts(__doc__, PARTS))
