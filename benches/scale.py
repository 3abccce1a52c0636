#!/usr/bin/env python3
"""How time, bytes and memory grow. Runs as root, and exits 1 if a target is missed.

Needs GNU time, and 16 GiB and two million inodes in the temporary folder.

    huge     ten edits in 5 GiB
    size     100 edits in 256 MiB, and in ten times that
    zeros    1,000 edits in 1 GiB of zeros, and of random bytes
    files    100,000 files and a million: a first copy, then ten edits, also in one flat folder
"""

import json
import os
import random
import shutil
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import corpus
import trees
from corpus import MIB
from network import Link
from processes import check_mirror, cpu_seconds, peak_mib, run
from scorecard import Scorecard, run_parts
from servers import SHARE, pair

FILE_MEMORY_MIB, TREE_MEMORY_MIB = 128, 512
MOST_ROUND_TRIPS = 8


@dataclass(frozen=True)
class Cost:
    bytes: int
    round_trips: int
    seconds: float
    cpu: float
    sender_mib: float
    receiver_mib: float

    def show(self, card: Scorecard, label: str, memory: int) -> None:
        card.figure(f"{label}: wire bytes", self.bytes, "B")
        card.figure(f"{label}: round trips", self.round_trips, at_most=MOST_ROUND_TRIPS)
        card.figure(f"{label}: time", self.seconds, "s")
        card.figure(f"{label}: CPU of both ends", self.cpu, "s")
        card.figure(f"{label}: sender's peak memory", self.sender_mib, "MiB", at_most=memory)
        card.figure(f"{label}: receiver's peak memory", self.receiver_mib, "MiB", at_most=memory)


def push(work: Path) -> Cost:
    """Push work/src to work/dst, between two ends that have no state yet."""
    link, homes = Link(), Path(tempfile.mkdtemp(dir=work))
    client, server = pair(homes, link, work / "dst")
    # A direct child would count this program's memory in its peak.
    timed = ("/usr/bin/time", "-f", "%M %U %S", "-o", homes / "usage")
    os.sync()
    with server.running() as daemon:
        before, start = link.wire_bytes(), time.monotonic()
        report = run(*timed, "edsync", "push", "--json", f"{work}/src/", SHARE, env=client.env)
        seconds = time.monotonic() - start
        link.wait_for_silence(0.2)
        kib, user, system = map(float, (homes / "usage").read_text().split())
        cost = Cost(
            link.wire_bytes() - before,
            json.loads(report)["round_trips"],
            seconds,
            user + system + cpu_seconds(daemon),
            kib / 1024,
            peak_mib(daemon),
        )
    shutil.rmtree(homes)
    return cost


def compare(card: Scorecard, label: str, small: Cost, large: Cost) -> None:
    card.figure(f"{label}: time grows", large.seconds / small.seconds, "x", at_most=12)
    card.figure(f"{label}: CPU grows", large.cpu / small.cpu, "x")
    card.figure(f"{label}: wire bytes grow", large.bytes / small.bytes, "x", at_most=1.5)


def clear(work: Path) -> None:
    """rm goes in the order of the inodes, which suits a huge folder better than Python's."""
    for side in (work / "src", work / "dst"):
        run("rm", "-rf", side)
        side.mkdir()


def push_edited_file(work: Path, mib: int, edits: int, fill: Callable[[int], bytes]) -> Cost:
    """The edits fall at the same fractions of the file, whatever its size."""
    clear(work)
    rng = random.Random(1)
    edits_in_block = Counter(int(rng.random() * mib) for _ in range(edits))
    with (work / "dst/data").open("wb") as old, (work / "src/data").open("wb") as new:
        for i in range(mib):
            block = fill(MIB)
            old.write(block)
            new.write(corpus.scatter(block, edits_in_block[i], i))
    os.utime(work / "dst/data", (corpus.OLD_TIME, corpus.OLD_TIME))
    cost = push(work)
    check_mirror(work / "src", work / "dst")
    return cost


def huge(card: Scorecard, work: Path) -> None:
    cost = push_edited_file(work, 5 * 1024, 10, random.Random(1).randbytes)
    cost.show(card, "5 GiB", FILE_MEMORY_MIB)


def size(card: Scorecard, work: Path) -> None:
    costs = []
    for mib in (256, 2560):
        costs.append(push_edited_file(work, mib, 100, random.Random(1).randbytes))
        costs[-1].show(card, f"{mib:,} MiB", FILE_MEMORY_MIB)
    compare(card, "ten times the size", *costs)


def zeros(card: Scorecard, work: Path) -> None:
    usual = push_edited_file(work, 1024, 1000, random.Random(1).randbytes)
    usual.show(card, "random bytes", FILE_MEMORY_MIB)
    hard = push_edited_file(work, 1024, 1000, bytes)
    hard.show(card, "zeros", FILE_MEMORY_MIB)
    card.figure("zeros over random bytes: time", hard.seconds / usual.seconds, "x", at_most=3)
    card.figure("zeros over random bytes: CPU", hard.cpu / usual.cpu, "x")


def push_edited_tree(work: Path, name: Callable[[int], str]) -> Cost:
    """The median of five pushes. The same ten files are edited, whatever the size of the tree."""
    costs = []
    for turn in range(5):
        for i in range(77, 100_000, 10_000):
            file = work / "src" / name(i)
            file.write_bytes(corpus.scatter(file.read_bytes(), 1, i + turn))
        costs.append(push(work))
    check_mirror(work / "src", work / "dst")
    print("seconds of each push:", *(f"{cost.seconds:.2f}" for cost in costs), flush=True)
    return sorted(costs, key=lambda cost: cost.seconds)[len(costs) // 2]


def files(card: Scorecard, work: Path) -> None:
    first, nested, flat = [], [], []
    for count in (100_000, 1_000_000):
        clear(work)
        trees.make(work / "src", count)
        first.append(push(work))
        first[-1].show(card, f"{count:,} files, first copy", TREE_MEMORY_MIB)
        nested.append(push_edited_tree(work, trees.nested_name))
        nested[-1].show(card, f"{count:,} files in folders", TREE_MEMORY_MIB)
        for side in ("src", "dst"):
            trees.flatten(work / side)
        flat.append(push_edited_tree(work, trees.flat_name))
        flat[-1].show(card, f"{count:,} files, flat", TREE_MEMORY_MIB)
    growth = first[1].seconds / first[0].seconds
    card.figure("ten times the files, first copy: time", growth, "x", at_most=11)
    compare(card, "ten times the files, in folders", *nested)
    compare(card, "ten times the files, flat", *flat)
    clear(work)


PARTS = {part.__name__: part for part in (huge, size, zeros, files)}

if __name__ == "__main__":
    sys.exit(run_parts(__doc__, PARTS))
