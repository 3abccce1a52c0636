#!/usr/bin/env python3
"""What a lasting failure costs on the wire. Runs as root, and exits 1 if a target is missed.

A 2 MB file cannot be written, while a sensor appends a line to another file every 5 seconds.
Each such run is compared with a healthy one, which has the same sensor and file system but not
that file. At the end the cause is removed, and the file must arrive.
"""

import argparse
import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from itertools import product
from pathlib import Path

from network import Link, isolate
from processes import background, run, wait_for
from scorecard import argument_parser
from servers import SHARE, pair

FILE_BYTES = 2_000_000
SENSOR_SECONDS = 5
MAX_EXCESS_BYTES = 50_000
MAX_ARRIVAL_SECONDS = 60
NOBODY = 65534


@dataclass(frozen=True)
class Flow:
    mode: str
    fails_on_server: bool


FLOWS = {
    "send": Flow("send", fails_on_server=True),
    "receive": Flow("receive", fails_on_server=False),
    "two-way, dialled side": Flow("two-way", fails_on_server=True),
    "two-way, dialling side": Flow("two-way", fails_on_server=False),
}


class Failure:
    """A reason why `file` cannot be copied from `source` to `mirror`, which lies on `disk`."""

    file = "scans/scan.bin"
    run_as: tuple[str, ...] = ()
    """What goes before a daemon's command."""

    def __init__(self, work: Path) -> None:
        self.work, self.source, self.disk = work, work / "source", work / "disk"
        self.mirror = self.disk / "mirror"

    def mount(self) -> None:
        run("mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", self.disk)

    def begin(self) -> None:
        """Bring the cause about."""

    def end(self) -> None:
        """Remove the cause."""


class FullDisk(Failure):
    def begin(self) -> None:
        (self.disk / "ballast").write_bytes(bytes(3_000_000))

    def end(self) -> None:
        (self.disk / "ballast").unlink()


class NoPermission(Failure):
    run_as = ("setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups")

    def begin(self) -> None:
        os.chown(self.mirror / "scans", 0, 0)

    def end(self) -> None:
        os.chown(self.mirror / "scans", NOBODY, NOBODY)


class IllegalName(Failure):
    file = "scans/scan 12:30.bin"

    def mount(self) -> None:
        image = self.work / "image"
        run("truncate", "-s", "16M", image)
        run("mkfs.exfat", image)
        run("mount", "-t", "exfat-fuse", "-o", "loop", image, self.disk)

    def end(self) -> None:
        (self.source / self.file).rename(self.source / Failure.file)


FAILURES = {"full disk": FullDisk, "no permission": NoPermission, "illegal name": IllegalName}


@dataclass(frozen=True)
class Outcome:
    wire_bytes: int = 0
    recovery_seconds: float | None = None
    errors: tuple[str, ...] = ()


def sense(file: Path, seconds: int) -> None:
    """Append at fixed times, so that no run merges two lines into one pass where another won't."""
    start = time.monotonic()
    for at in range(SENSOR_SECONDS, seconds, SENSOR_SECONDS):
        time.sleep(max(0, start + at - time.monotonic()))
        with file.open("a") as readings:
            readings.write(f"{at},20.5\n")
    time.sleep(max(0, start + seconds - time.monotonic()))


def arrival_seconds(failure: Failure, name: str) -> float | None:
    data, copy = (failure.source / name).read_bytes(), failure.mirror / name
    try:
        return wait_for(
            lambda: copy.exists() and copy.read_bytes() == data, name, MAX_ARRIVAL_SECONDS
        )
    except RuntimeError:
        return None


def start_mirror(stack: ExitStack, failure: Failure, flow: Flow) -> None:
    """Mount the disk, start both daemons, and wait until they are in sync."""
    work, link = failure.work, Link()
    link.far = failure.run_as
    failure.disk.mkdir()
    failure.mount()
    stack.callback(run, "umount", "--lazy", failure.disk)
    failure.mirror.mkdir()
    (failure.source / "scans").mkdir(parents=True)
    (failure.source / "readings.csv").write_text("time,value\n")
    local, share = failure.source, failure.mirror
    if not flow.fails_on_server:
        local, share = share, local
    client, server = pair(work, link, share)
    server.configure('read = ["client"]\n')
    client.configure(f'[[mirror]]\npath = "{local}"\nto = ["{SHARE}"]\nmode = "{flow.mode}"\n')
    if failure.run_as:
        run("chown", "-R", f"{NOBODY}:{NOBODY}", work)
    stack.enter_context(server.running())
    stack.enter_context(background(*failure.run_as, "edsyncd", log=client.log, env=client.env))
    if arrival_seconds(failure, "readings.csv") is None:
        raise RuntimeError("the first pass did not end")
    wait_for(client.in_sync, "the state in-sync", every=0.5)
    link.wait_for_silence(2)


def measure(failure: Failure, flow: Flow, healthy: bool, seconds: int) -> Outcome:
    with ExitStack() as stack:
        start_mirror(stack, failure, flow)
        before = Link().wire_bytes()
        if not healthy:
            failure.begin()
            scratch = failure.work / "scratch"
            scratch.write_bytes(random.Random(1).randbytes(FILE_BYTES))
            owner = failure.source.stat()
            os.chown(scratch, owner.st_uid, owner.st_gid)
            scratch.rename(failure.source / failure.file)
        sense(failure.source / "readings.csv", seconds)
        wire_bytes, recovery, errors = Link().wire_bytes() - before, None, []
        if arrival_seconds(failure, "readings.csv") is None:
            errors.append("the sensor's file did not arrive")
        if not healthy:
            if any(path.name.startswith("scan") for path in failure.mirror.glob("scans/*")):
                errors.append("the file was written in spite of the failure")
            failure.end()
            recovery = arrival_seconds(failure, Failure.file)
            if recovery is None:
                errors.append(f"the file did not arrive within {MAX_ARRIVAL_SECONDS} s of the fix")
        return Outcome(wire_bytes, recovery, tuple(errors))


def measure_apart(binaries: Path, seconds: int, failure: str, flow: str, health: str) -> Outcome:
    """Call `measure` in a process with a network and mounts of its own."""
    command = ["unshare", "--net", "--mount", sys.executable, __file__, f"--bin={binaries}"]
    command += [f"--seconds={seconds}", "--scenario", failure, flow, health]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        return Outcome(errors=(f"the {health} run broke off: {done.stderr[-300:].strip()}",))
    return Outcome(**json.loads(done.stdout))


def report(failure: str, flow: str, healthy: Outcome, failing: Outcome) -> bool:
    """Print a row of the table; return whether it meets the targets."""
    excess, errors = failing.wire_bytes - healthy.wire_bytes, [*healthy.errors, *failing.errors]
    if excess > MAX_EXCESS_BYTES:
        errors.append(f"the excess is over {MAX_EXCESS_BYTES:,} B")
    recovery = "never" if failing.recovery_seconds is None else f"{failing.recovery_seconds:.1f}"
    print(
        f"| {failure} | {flow} | {healthy.wire_bytes:,} | {failing.wire_bytes:,} | {excess:,} "
        f"| {recovery} | {'; '.join(errors) or 'ok'} |"
    )
    return not errors


def compare_all(binaries: Path, seconds: int) -> bool:
    scenarios = list(product(FAILURES, FLOWS, ("healthy", "failing")))
    with (
        tempfile.TemporaryDirectory(prefix="edsync-bench-") as copies,
        ThreadPoolExecutor(len(scenarios)) as pool,
    ):
        # The build folder may be closed to the user that some daemons run as.
        os.chmod(copies, 0o755)
        for program in ("edsync", "edsyncd"):
            shutil.copy(binaries / program, copies)
        runs = {key: pool.submit(measure_apart, Path(copies), seconds, *key) for key in scenarios}
        outcomes = {key: future.result() for key, future in runs.items()}
    print("| Failure | Mirror | Healthy, B | Failing, B | Excess, B | Arrival, s | Verdict |")
    print("|---|---|--:|--:|--:|--:|---|")
    verdicts = [
        report(failure, flow, *(outcomes[failure, flow, h] for h in ("healthy", "failing")))
        for failure, flow in product(FAILURES, FLOWS)
    ]
    return all(verdicts)


def main() -> int:
    parser = argument_parser(__doc__)
    parser.add_argument(
        "--seconds", type=int, default=3600, help="how long a failure lasts; default: %(default)s"
    )
    parser.add_argument("--scenario", nargs=3, help=argparse.SUPPRESS)
    args = parser.parse_args()
    isolate(args.bin)
    if not args.scenario:
        return int(not compare_all(args.bin, args.seconds))
    failure, flow, health = args.scenario
    with tempfile.TemporaryDirectory(prefix="edsync-bench-") as work:
        healthy = health == "healthy"
        outcome = measure(FAILURES[failure](Path(work)), FLOWS[flow], healthy, args.seconds)
    print(json.dumps(asdict(outcome)))
    return 0


if __name__ == "__main__":
    sys.exit(main())
