#!/usr/bin/env python3
"""Whether daemons stay the same size. Runs as root, and exits 1 if a target is missed.

churn       an hour of edits, renames and deletions under all three kinds of mirror, with
            pushes, reloads and refused clients in between; EDSYNC_CHURN_SECONDS sets the time
"""

import os
import random
import shutil
import signal
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import suppress
from itertools import count
from pathlib import Path
from statistics import median

import corpus
from network import Link
from processes import Process, background, run, same_contents, wait_for
from scorecard import Scorecard, run_parts
from servers import EDSYNC_PORT, Home

SECONDS = int(os.environ.get("EDSYNC_CHURN_SECONDS", "3600"))
CHANGES_A_SECOND = 10
FOLDERS, FILES_PER_FOLDER = 30, 15
MODES = ("send", "receive", "two-way")
MEASURES = ("memory, MiB", "descriptors", "threads", "inotify watches")
# The most that each may grow from the second sixth of the time to the last.
GROWTH = 1.15

fresh_names = (f"n{number}" for number in count())


def change(root: Path, rng: random.Random) -> None:
    """One thing that a user might do. No name is used twice, and the tree keeps its size."""
    folders = sorted(path for path in root.iterdir() if path.is_dir())
    if len(folders) < FOLDERS:
        (root / next(fresh_names)).mkdir()
        return
    folder, draw = rng.choice(folders), rng.random()
    files = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    if draw < 0.002:
        shutil.rmtree(folder)
    elif draw < 0.02:
        folder.rename(root / next(fresh_names))
    elif len(files) < FILES_PER_FOLDER:
        lines = corpus.log_lines(rng.randrange(1000), rng.choice([5, 100, 2000]))
        (folder / next(fresh_names)).write_bytes(lines)
    elif draw < 0.2:
        rng.choice(files).unlink()
    elif draw < 0.3:
        rng.choice(files).rename(rng.choice(folders) / next(fresh_names))
    else:
        file = rng.choice(files)
        file.write_bytes(corpus.scatter(file.read_bytes(), 3, rng.randrange(1000)) + b"more\n")


def sample(process: Process) -> dict[str, float]:
    proc = Path(f"/proc/{process.pid}")
    status = dict(line.split(":", 1) for line in (proc / "status").read_text().splitlines())
    descriptors, watches = list((proc / "fdinfo").iterdir()), 0
    for descriptor in descriptors:
        with suppress(OSError):
            watches += descriptor.read_text().count("inotify wd:")
    memory = int(status["VmRSS"].split()[0]) / 1024
    values = (memory, len(descriptors), int(status["Threads"]), watches)
    return dict(zip(MEASURES, values, strict=True))


def introduce(work: Path) -> tuple[Home, Home, Home]:
    """A client with a mirror in each mode, its server, and a stranger."""
    client, server, stranger = (Home(work / name) for name in ("client", "server", "stranger"))
    address = f"{Link.address}:{EDSYNC_PORT}"
    server.configure(
        f'listen = "{address}"\n[peer.client]\nid = "{client.id}"\n'
        f'[share.data]\npath = "{work}/far"\nread = ["client"]\nwrite = ["client"]\n'
    )
    for home in (client, stranger):
        home.configure(f'[peer.server]\nid = "{server.id}"\naddress = "{address}"\n')
    for mode in MODES:
        for side in ("near", "far"):
            (work / side / mode).mkdir(parents=True)
            (work / side / mode / "kept").write_text("so that the folder is never empty")
        client.configure(
            f'[[mirror]]\npath = "{work}/near/{mode}"\nto = ["server:data/{mode}"]\n'
            f'mode = "{mode}"\ndelete = true\n'
        )
    return client, server, stranger


def churn(card: Scorecard, work: Path) -> None:
    client, server, stranger = introduce(work)
    roots = [work / path for path in ("near/send", "far/receive", "near/two-way", "far/two-way")]
    push = ("edsync", "push", "--delete", f"{roots[0]}/", "server:data/pushed")
    samples: dict[tuple[str, str], list[float]] = defaultdict(list)
    rng, changes, pushes = random.Random(1), 0, 0
    with (
        background("edsyncd", log=server.log, env=server.env) as far,
        background("edsyncd", log=client.log, env=client.env) as near,
    ):
        client.wait_until_in_sync()
        start = time.monotonic()
        for second in range(SECONDS):
            for _ in range(CHANGES_A_SECOND):
                # The two-way mirror may have moved the path away meanwhile.
                with suppress(OSError):
                    change(rng.choice(roots), rng)
                    changes += 1
            time.sleep(max(0.0, start + second + 1 - time.monotonic()))
            for name, daemon in (("client", near), ("server", far)):
                for what, value in sample(daemon).items():
                    samples[name, what].append(value)
                if second % 60 == 59:
                    daemon.send_signal(signal.SIGHUP)
            if second % 10 == 9:
                run(*push, env=client.env)
                subprocess.run(push, env=stranger.env, capture_output=True, check=False)
                pushes += 1
        pairs = [(work / "near" / mode, work / "far" / mode) for mode in MODES]
        wait_for(lambda: all(same_contents(*pair) for pair in pairs), "equal mirrors", every=1)
        client.wait_until_in_sync()
    card.figure("changes", changes)
    card.figure("pushes, and as many by an unknown key", pushes)
    sixth = SECONDS // 6
    for (name, what), values in samples.items():
        early, late = median(values[sixth : 2 * sixth]), median(values[-sixth:])
        card.figure(f"{name}: {what}, in the second sixth", early)
        card.figure(f"{name}: {what}, in the last", late, at_most=GROWTH * early)


if __name__ == "__main__":
    sys.exit(run_parts(__doc__, {"churn": churn}))
