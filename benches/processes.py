"""Running programs, waiting for them, and reading what they used."""

import os
import resource
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

Env = dict[str, str]
Process = subprocess.Popen[bytes]


def run(*command: object, env: Env | None = None) -> str:
    argv = [str(word) for word in command]
    done = subprocess.run(argv, env=env, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{argv[0]} exited {done.returncode}: {done.stderr[-300:].strip()}")
    return done.stdout


def run_for_cpu(*command: object, env: Env | None = None) -> float:
    """Run a command; return the CPU seconds that it and its children used."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    run(*command, env=env)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


@contextmanager
def background(*command: object, log: Path, env: Env | None = None) -> Iterator[Process]:
    """Run a command until the block ends, then kill it."""
    argv = [str(word) for word in command]
    with log.open("ab") as out:
        process = subprocess.Popen(argv, env=env, stdin=subprocess.DEVNULL, stdout=out, stderr=out)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def wait_for(
    condition: Callable[[], bool], what: str, seconds: float = 120, every: float = 0.05
) -> float:
    """Return the seconds that passed until `condition` held."""
    start = time.monotonic()
    while not condition():
        if time.monotonic() - start > seconds:
            raise RuntimeError(f"timed out waiting for {what}")
        time.sleep(every)
    return time.monotonic() - start


def cpu_seconds(process: Process) -> float:
    """The CPU time so far of a running process, and of the children that it has waited for."""
    # What clock_getcpuclockid(3) gives on Linux. /proc counts only in ticks of 10 ms.
    own = time.clock_gettime((~process.pid << 3) | 2)
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return own + (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")


def peak_mib(process: Process) -> float:
    """The most memory that a running process has had resident."""
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def same_contents(a: Path, b: Path) -> bool:
    return not subprocess.run(["diff", "-rq", a, b], capture_output=True, check=False).returncode


def check_mirror(source: Path, mirror: Path) -> None:
    if not same_contents(source, mirror):
        raise RuntimeError("the mirror differs from the source")
