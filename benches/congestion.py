#!/usr/bin/env python3
"""How edsync paces itself. Runs as root, and exits 1 if a target is missed.

lossy       two corpus cases on links that lose packets at random, against rsync's daemon
waste       the bytes of a push at 64 kbit/s, behind a long queue and a short one
fairness    the share of a full link that a push takes beside a TCP upload
recovery    what the loss of its one packet adds to a small change under a watcher
failover    a watcher whose round trip rises from 30 to 600 ms, against a fresh connection
"""

import json
import socket
import sys
import time
from dataclasses import replace
from itertools import product
from pathlib import Path
from statistics import median

import corpus
from network import RelayedLink, relayed_link
from processes import background, check_mirror, run, wait_for
from relay import Shape
from results import PLAIN
from scorecard import Scorecard, run_parts
from servers import SHARE, pair
from tcp_flow import tcp_upload
from tools import race_over_seeds
from trees import random_files

LOSSY_CASES = ("django", "first-copy")
LOSSY_LINKS = {
    "radio": Shape(rate=2e6, round_trip=0.1, loss=0.05),
    "satellite": Shape(rate=20e6, round_trip=0.6, loss=0.005),
}
WASTE_BYTES = 200_000
SHARED_LINK = Shape(rate=4e6, round_trip=0.05)
# A queue of two round trips, and one as long as in many cellular modems.
SHARED_QUEUES = (0.1, 1.0)
RIVALS = ("cubic", "bbr")
# TCP runs alone, then both settle, and then their bytes are counted.
ALONE_SECONDS, SETTLE_SECONDS, COUNTED_SECONDS = 5, 10, 40
# More than a handshake and a listing.
STARTED_BYTES = 20_000
RECOVERY_CHANGES = 5
FAILOVER_BYTES = 1_000_000


def lossy(card: Scorecard, _: Path) -> None:
    for (link, shape), case in product(LOSSY_LINKS.items(), LOSSY_CASES):
        folder = corpus.DEFAULT_DIR / case
        theirs, ours = (race_over_seeds(folder, tool, shape) for tool in (PLAIN, "edsync"))
        seconds = f"{link}, {case}: {ours.seconds:.1f} s over {theirs.seconds:.1f} s"
        card.figure(seconds, ours.seconds / theirs.seconds, "x", at_most=1.1)
        size = f"{link}, {case}: {ours.bytes:,} B over {theirs.bytes:,} B"
        card.figure(size, ours.bytes / theirs.bytes, "x", at_most=1)


def waste(card: Scorecard, work: Path) -> None:
    for queue in (2, 0.5):
        folder = work / f"queue-{queue}"
        folder.mkdir()
        src, dst = random_files(folder, 1, WASTE_BYTES)
        shape = Shape(rate=64_000, round_trip=0.6, queue=queue)
        with relayed_link(shape) as link:
            client, server = pair(folder, link, dst)
            with server.running():
                start = time.monotonic()
                run("edsync", "push", f"{src}/", SHARE, env=client.env)
                seconds = time.monotonic() - start
            check_mirror(src, dst)
            # Headers, acknowledgements and the handshake alone make 1.08.
            label, overhead = f"a queue of {queue} s", link.wire_bytes() / WASTE_BYTES
            card.figure(f"{label}: wire bytes over the file's size", overhead, "x", at_most=1.15)
            least = 8 * WASTE_BYTES / shape.rate
            card.figure(f"{label}: time over the file's at the link's rate", seconds / least, "x")


def udp_share(link: RelayedLink) -> float:
    before = link.relay.carried.copy()
    time.sleep(COUNTED_SECONDS)
    carried = link.relay.carried - before
    return carried[socket.IPPROTO_UDP] / carried.total()


def fairness(card: Scorecard, work: Path) -> None:
    for rival, queue in product(RIVALS, SHARED_QUEUES):
        folder = work / f"{rival}-{queue}"
        folder.mkdir()
        # More than the whole link carries in the time.
        size = int(SHARED_LINK.rate / 8 * (SETTLE_SECONDS + COUNTED_SECONDS + 1))
        src, dst = random_files(folder, 1, size)
        with relayed_link(replace(SHARED_LINK, queue=queue)) as link:
            client, server = pair(folder, link, dst)
            command = ("edsync", "push", f"{src}/", SHARE)
            with server.running(), tcp_upload(folder, link, rival):
                time.sleep(ALONE_SECONDS)
                with background(*command, log=client.log, env=client.env) as push:
                    wait_for(lambda: link.relay.carried[socket.IPPROTO_UDP] > STARTED_BYTES, "data")
                    time.sleep(SETTLE_SECONDS)
                    share = udp_share(link)
                    if push.poll() is not None:
                        raise RuntimeError(f"edsync exited {push.returncode}")
        label = f"beside {rival}, with a queue of {queue} s: edsync's share"
        card.figure(label, share, at_least=0.3, at_most=0.7)


def recovery(card: Scorecard, work: Path) -> None:
    src, dst = random_files(work, 1, 100)
    with relayed_link(Shape(rate=1e6, round_trip=0.6)) as link:

        def seconds_for_change(is_lost: bool) -> float:
            link.wait_for_silence(2)
            before, link.relay.cut = link.wire_bytes(), is_lost
            text = str(time.time())
            (src / "file-0").write_text(text)
            wait_for(lambda: link.wire_bytes() > before, "a packet", every=0.001)
            link.relay.cut = False
            return wait_for(
                lambda: (dst / "file-0").read_bytes() == text.encode(), "it", every=0.005
            )

        client, server = pair(work, link, dst)
        with server.running(), client.watching(src):
            usual = median(seconds_for_change(False) for _ in range(RECOVERY_CHANGES))
            lossy = [seconds_for_change(True) for _ in range(RECOVERY_CHANGES)]
        added = [(seconds - usual) / link.relay.shape.round_trip for seconds in lossy]
    card.figure("round trips added by the first loss", added[0])
    card.figure("round trips added by a loss, at the median", median(added), at_most=1.5)


def failover(card: Scorecard, work: Path) -> None:
    new, dst = random_files(work, 1, FAILOVER_BYTES)
    watched, shape = work / "watched", Shape(rate=4e6, round_trip=0.03, queue=0.5)
    watched.mkdir()
    (watched / "first").write_bytes(corpus.noise(1, 2))
    with relayed_link(shape) as link:
        client, server = pair(work, link, dst)
        with server.running(), client.watching(watched, f"{SHARE}/watched"):
            link.relay.shape = replace(shape, round_trip=0.6)
            start = time.monotonic()
            run("edsync", "push", f"{new}/", f"{SHARE}/pushed", env=client.env)
            fresh = time.monotonic() - start
            (new / "file-0").rename(watched / "second")
            kept = wait_for((dst / "watched" / "second").exists, "the mirror", 300)
            status = json.loads(run("edsync", "status", "--json", env=client.env))
            if error := status["mirrors"][0]["last_error"]:
                raise RuntimeError(f"the watcher lost its connection: {error}")
    label = f"the watcher's {kept:.1f} s over a fresh connection's {fresh:.1f} s"
    card.figure(label, kept / fresh, "x", at_most=2)


PARTS = {part.__name__: part for part in (lossy, waste, fairness, recovery, failover)}

if __name__ == "__main__":
    sys.exit(run_parts(__doc__, PARTS, LOSSY_CASES))
