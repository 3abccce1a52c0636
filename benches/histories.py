#!/usr/bin/env python3
"""Seeded histories of changes and kills through real daemons. Runs as root; exits 1 if one fails.

A hub and two peers, or three peers in a ring, keep a folder in step with two-way mirrors.

even seeds  One user writes. edsync must never change that user's folder, and all folders must
            end as that one is, so with no conflict.
odd seeds   All write. The folders must converge, and keep all that no user overwrote or deleted.

A seed fixes the random choices but not the daemons' timing, so a failure may take several tries.
"""

import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from network import isolate
from processes import Process
from scorecard import argument_parser
from servers import Home
from users import UNTOUCHED, Tree, User, read_tree

ACTIONS = 20
KILL_CHANCE, RESTART_CHANCE = 0.25, 0.6
# Ranges of seconds. A lone change goes after 60 ms, and those under 400 ms apart are gathered.
PAUSES = ((0, 0.005), (0.055, 0.09), (0.055, 0.09), (0.1, 0.2), (0.4, 0.6))
KILL_DELAYS = ((0, 0.005), (0.06, 0.075), (0.06, 0.075), (0, 0.4))
# Long enough for a change that is still on its way to show.
STABLE_SECONDS = 0.7
MAX_SETTLE_SECONDS = 45
# Three ports for each seed, all below those that the kernel hands out.
FIRST_PORT, PORT_SLOTS = 10_000, 7_000


class HistoryError(Exception):
    """edsync broke one of its promises."""


class Node(Home):
    """A machine with a folder, a daemon and a user."""

    def __init__(self, work: Path, name: str, port: int, rng: random.Random) -> None:
        super().__init__(work / name)
        self.address, self.root = f"127.0.0.1:{port}", work / f"{name}-folder"
        self.root.mkdir()
        (self.root / UNTOUCHED).write_text(UNTOUCHED)
        os.utime(self.root / UNTOUCHED, (1e9, 1e9))
        self.user = User(name, self.root, work / f"{name}-outside", rng)
        self.daemon: Process | None = None
        self.dials = False
        self.configure(f'listen = "{self.address}"\n')

    def share_with(self, *peers: "Node") -> None:
        """Offer the folder, and give each peer a two-way mirror with it."""
        names = [peer.name for peer in peers]
        self.configure(f'[share.data]\npath = "{self.root}"\nread = {names}\nwrite = {names}\n')
        for peer in peers:
            self.configure(f'[peer.{peer.name}]\nid = "{peer.id}"\n')
            # An idle peer learns only from a ping that the other side was killed.
            peer.configure(
                f'[peer.{self.name}]\nid = "{self.id}"\naddress = "{self.address}"\n'
                f'keep_alive = "1s"\n[[mirror]]\npath = "{peer.root}"\n'
                f'to = ["{self.name}:data"]\nmode = "two-way"\n'
            )
            peer.dials = True

    def start(self) -> None:
        with self.log.open("ab") as log:
            self.daemon = subprocess.Popen(
                ["edsyncd"], env=self.env, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    def kill(self) -> None:
        if daemon := self.daemon:
            self.daemon = None
            daemon.kill()
            if daemon.wait() != -signal.SIGKILL:
                raise HistoryError(f"{self.name}'s daemon exited with {daemon.returncode}")

    def snapshot(self) -> dict[str, object]:
        """The tree, with enough of each file's metadata to show that it was put back."""
        found: dict[str, object] = {}
        for path, contents in read_tree(self.root).items():
            try:
                stat = (self.root / path).stat()
            except OSError:
                continue
            mtime = None if contents is None else stat.st_mtime_ns
            found[path] = (contents, stat.st_ino, stat.st_mode, mtime)
        return found


class History:
    def __init__(self, work: Path, seed: int, ring: bool) -> None:
        self.rng, self.events, self.began = random.Random(seed), list[str](), time.monotonic()
        port = FIRST_PORT + 3 * (seed % PORT_SLOTS)
        names = ("one", "two", "three") if ring else ("hub", "one", "two")
        self.nodes = [Node(work, name, port + i, self.rng) for i, name in enumerate(names)]
        if ring:
            for i, node in enumerate(self.nodes):
                node.share_with(self.nodes[i - 1])
        else:
            self.nodes[0].share_with(*self.nodes[1:])
        self.writer = None if seed % 2 else self.rng.choice(self.nodes[:2])
        self.model = self.writer.snapshot() if self.writer else {}
        """The only writer's folder, as its last change left it."""

    def note(self, node: Node, event: str) -> None:
        self.events.append(f"{time.monotonic() - self.began:7.3f} {node.name}: {event}")

    def pause(self, ranges: tuple[tuple[float, float], ...]) -> None:
        time.sleep(self.rng.uniform(*self.rng.choice(ranges)))

    def restart(self, chance: float) -> None:
        for node in self.nodes:
            if self.rng.random() < chance and not node.daemon:
                node.start()
                self.note(node, "start")

    def step(self) -> None:
        node = self.writer or self.rng.choice(self.nodes)
        self.check_writer()
        # A write in place is lost if edsync replaces the file at that instant: a known limit.
        self.note(node, node.user.act(in_place=node is self.writer or not node.daemon))
        if self.writer:
            self.model = self.writer.snapshot()
        if self.rng.random() < KILL_CHANCE:
            victim = self.rng.choice(self.nodes)
            self.pause(KILL_DELAYS)
            if victim.daemon:
                victim.kill()
                self.note(victim, "kill")
        self.restart(RESTART_CHANCE)
        self.pause(PAUSES)

    def check_writer(self) -> None:
        if self.writer and (now := self.writer.snapshot()) != self.model:
            paths = sorted(p for p in {*now, *self.model} if now.get(p) != self.model.get(p))
            changes = ", ".join(f"{p} from {self.model.get(p)} to {now.get(p)}" for p in paths)
            raise HistoryError(f"the only writer's folder was changed: {changes}")

    def common_tree(self) -> Tree | None:
        self.check_writer()
        first, *others = (read_tree(node.root, temp_files=True) for node in self.nodes)
        return first if all(other == first for other in others) else None

    def settle(self, stable_seconds: float) -> Tree:
        """Wait until all folders are the same and stay so, and the mirrors say that they are."""
        deadline = time.monotonic() + MAX_SETTLE_SECONDS
        while time.monotonic() < deadline:
            time.sleep(0.2)
            if (tree := self.common_tree()) and all(n.in_sync() for n in self.nodes if n.dials):
                time.sleep(stable_seconds)
                if self.common_tree() == tree:
                    return tree
        if self.common_tree():
            raise HistoryError("the folders are the same, but a mirror is not in-sync")
        raise HistoryError("the folders did not converge")

    def check_nothing_is_lost(self, tree: Tree) -> None:
        users = [node.user for node in self.nodes]
        written = {contents for user in users for contents in user.written}
        removed = {contents for user in users for contents in user.removals()}
        if lost := written - removed - set(tree.values()):
            raise HistoryError(f"contents were lost: {sorted(lost)}")
        if foreign := set(tree.values()) - written - {None, UNTOUCHED}:
            raise HistoryError(f"contents appeared that nobody wrote: {foreign}")

    def play(self) -> list[str]:
        """Return what went wrong."""
        errors = []
        try:
            self.restart(1)
            self.settle(0)
            for _ in range(ACTIONS):
                self.step()
            self.restart(1)
            tree = self.settle(STABLE_SECONDS)
            # A change that came just after the user's own would have passed into the model.
            if self.writer and any(".conflict-" in path for path in tree):
                raise HistoryError("one writer made a conflict")
            self.check_nothing_is_lost(tree)
        except HistoryError as error:
            errors.append(str(error))
        finally:
            for node in self.nodes:
                try:
                    node.kill()
                except HistoryError as error:
                    errors.append(str(error))
        panicked = [n.name for n in self.nodes if b"panicked" in n.log.read_bytes()]
        return errors + [f"a daemon panicked: {name}" for name in panicked]

    def details(self) -> list[str]:
        lines = list(self.events)
        for node in self.nodes:
            lines.append(f"{node.name} holds {read_tree(node.root, temp_files=True)}")
            log = node.log.read_text(errors="replace").splitlines()
            lines += [f"{node.name}.log: {line}" for line in log[-8:]]
        return lines


def try_seed(ring: bool, seed: int) -> str | None:
    """Play one history. If it fails, print it and return the kind of failure."""
    memory = "/dev/shm" if os.path.isdir("/dev/shm") else None
    with tempfile.TemporaryDirectory(prefix="edsync-bench-", dir=memory) as work:
        history = History(Path(work), seed, ring)
        if not (errors := history.play()):
            return None
        writers = f"only {history.writer.name} writes" if history.writer else "all write"
        heading = f"seed {seed} ({writers}): {'; '.join(errors)}"
        print("\n    ".join([heading, *history.details()]) + "\n", end="", flush=True)
        return errors[0].partition(":")[0]


def main() -> int:
    parser = argument_parser(__doc__)
    parser.add_argument("count", nargs="?", type=int, default=500, help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=0, help="the first seed; default: %(default)s")
    parser.add_argument(
        "--jobs", type=int, default=8, help="how many at once; default: %(default)s"
    )
    parser.add_argument("--ring", action="store_true", help="a ring of three instead of a hub")
    args = parser.parse_args()
    isolate(args.bin)
    seeds, start = range(args.seed, args.seed + args.count), time.monotonic()
    with ThreadPoolExecutor(args.jobs) as pool:
        failures = Counter(filter(None, pool.map(partial(try_seed, args.ring), seeds)))
    print(f"{failures.total()} of {args.count} failed, in {time.monotonic() - start:.0f} s")
    for kind, times in failures.most_common():
        print(f"{times:5} {kind}")
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main())
