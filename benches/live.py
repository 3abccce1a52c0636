#!/usr/bin/env python3
"""Mirrors that are kept in step. Runs as root, and exits 1 if a target is missed.

latency     from saving an edit to seeing it on the mirror, among 100,000 files
idle        ten idle minutes with 10,000 files, then 20 reconnections
fanout      the sender's CPU for 50 mirrors, against one
"""

import json
import os
import random
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import median

import corpus
import trees
from network import Link
from processes import Process, background, check_mirror, cpu_seconds, peak_mib, run, wait_for
from scorecard import Scorecard, run_parts
from servers import EDSYNC_PORT, Home, Server, pair

SAVES = 31
IDLE_SECONDS = 600
RECONNECTIONS = 20
FANOUT_CASE, FANOUT_CHANGES = "text-10", 5
# Long enough for the sender to have stored its sketch of a file that it has sent.
SETTLE_SECONDS = 6


def twin_trees(work: Path, count: int) -> tuple[Path, Path]:
    src, dst = work / "src", work / "dst"
    for side in (src, dst):
        trees.make(side, count)
    return src, dst


def save(file: Path, data: bytes, scratch: Path) -> None:
    """As an editor does it: under another name, which then replaces the file."""
    scratch.write_bytes(data)
    scratch.rename(file)


def holds(file: Path, data: bytes) -> bool:
    return file.read_bytes() == data


def latency(card: Scorecard, work: Path) -> None:
    count, rng = 100_000, random.Random(1)
    src, dst = twin_trees(work, count)
    client, server = pair(work, Link(), dst)
    os.sync()
    delays = []
    with server.running() as daemon, client.watching(src) as watcher:
        before = cpu_seconds(watcher) + cpu_seconds(daemon)
        for i in rng.sample(range(count), SAVES):
            time.sleep(rng.uniform(0.5, 1.5))
            name = trees.nested_name(i)
            data = corpus.scatter((src / name).read_bytes(), 1, i)
            save(src / name, data, src / f"{name}~")
            delays.append(wait_for(partial(holds, dst / name, data), "the edit", every=0.002))
        cpu = cpu_seconds(watcher) + cpu_seconds(daemon) - before
        card.figure(f"delay, median of {SAVES} saves", median(delays), "s", at_most=0.5)
        card.figure("delay, longest", max(delays), "s")
        card.figure("CPU of both ends for a save", cpu / SAVES, "s")
        card.figure("watcher's peak memory", peak_mib(watcher), "MiB")
        client.wait_until_in_sync()
    check_mirror(src, dst)


def rest(card: Scorecard, watcher: Process, daemon: Process) -> None:
    link = Link()
    link.wait_for_silence(1)
    ends = {"sender": watcher, "receiver": daemon}
    before, cpu = link.wire_bytes(), {name: cpu_seconds(end) for name, end in ends.items()}
    time.sleep(IDLE_SECONDS)
    hourly = (link.wire_bytes() - before) * 3600 / IDLE_SECONDS
    card.figure("idle: wire bytes an hour", hourly, "B", at_most=20_000)
    for name, end in ends.items():
        percent = 100 * (cpu_seconds(end) - cpu[name]) / IDLE_SECONDS
        card.figure(f"idle: {name}'s share of a core", percent, "%", at_most=1)


def reconnection_bytes(work: Path, count: int, first: Callable[[Process, Process], None]) -> float:
    """Hand a watcher and its daemon to `first`; then the median cost of restarting the daemon."""
    link, costs = Link(), []
    src, dst = twin_trees(work, count)
    client, server = pair(work, link, dst)
    with ExitStack() as stack:
        daemon = stack.enter_context(server.running())
        first(stack.enter_context(client.watching(src)), daemon)
        for _ in range(RECONNECTIONS):
            link.wait_for_silence(1)
            before = link.wire_bytes()
            daemon.terminate()
            daemon.wait()
            wait_for(lambda: not client.in_sync(), "the watcher to miss its peer")
            daemon = stack.enter_context(server.running())
            client.wait_until_in_sync()
            link.wait_for_silence(0.3)
            costs.append(link.wire_bytes() - before)
    check_mirror(src, dst)
    return median(costs)


def idle(card: Scorecard, work: Path) -> None:
    large = reconnection_bytes(work, 10_000, partial(rest, card))
    card.figure("a reconnection with 10,000 files", large, "B")
    small = reconnection_bytes(work / "small", 10, lambda *_: None)
    card.figure("a reconnection with 10 files", small, "B")
    card.figure("the one over the other", large / small, "x", at_most=1.1)


def same_time(file: Path, copies: list[Path]) -> bool:
    return {copy.stat().st_mtime_ns for copy in copies} == {file.stat().st_mtime_ns}


def feed(card: Scorecard, work: Path, count: int) -> float:
    """The sender's CPU seconds for ten edits that go to `count` daemons, at the median."""
    link, src = Link(), work / "src"
    mirrors = [work / f"dst-{i}" for i in range(count)]
    work.mkdir()
    for folder in (src, *mirrors):
        run("cp", "-a", corpus.DEFAULT_DIR / FANOUT_CASE / "old", folder)
    client = Home(work / "client")
    client.configure(f'listen = "{link.address}:{EDSYNC_PORT}"\n')
    servers = [
        Server(work / f"server-{i}", link, mirror, client, EDSYNC_PORT + 1 + i)
        for i, mirror in enumerate(mirrors)
    ]
    to = json.dumps([f"{server.name}:data" for server in servers])
    client.configure(f'[[mirror]]\npath = "{src}"\nto = {to}\n')
    file, copies = src / "data", [mirror / "data" for mirror in mirrors]
    cpu, sent = [], []
    with ExitStack() as stack:
        for server in servers:
            stack.enter_context(server.running())
        sender = stack.enter_context(background("edsyncd", log=client.log, env=client.env))
        client.wait_until_in_sync()
        time.sleep(SETTLE_SECONDS)
        for seed in range(FANOUT_CHANGES):
            cpu_before, before = cpu_seconds(sender), link.wire_bytes()
            save(file, corpus.scatter(file.read_bytes(), 10, seed), work / "scratch")
            # Asking the sender for its status would add to its CPU time.
            wait_for(partial(same_time, file, copies), "the mirrors", 300)
            time.sleep(SETTLE_SECONDS)
            cpu.append(cpu_seconds(sender) - cpu_before)
            sent.append(link.wire_bytes() - before)
        card.figure(f"to {count}: sender's CPU for a change", median(cpu), "s")
        card.figure(f"to {count}: wire bytes for each mirror", median(sent) / count, "B")
        card.figure(f"to {count}: sender's peak memory", peak_mib(sender), "MiB")
    for mirror in mirrors:
        check_mirror(src, mirror)
    return median(cpu)


def fanout(card: Scorecard, work: Path) -> None:
    one, fifty = (feed(card, work / str(count), count) for count in (1, 50))
    card.figure("sender's CPU for 50 mirrors over that for one", fifty / one, "x", at_most=3)


PARTS = {part.__name__: part for part in (latency, idle, fanout)}

if __name__ == "__main__":
    sys.exit(run_parts(__doc__, PARTS, [FANOUT_CASE]))
