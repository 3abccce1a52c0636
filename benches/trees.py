"""Trees for the benchmarks to send, made quickly."""

import os
import random
from pathlib import Path

import corpus

FILES_PER_FOLDER = 250


def nested_name(i: int) -> str:
    return f"{i // FILES_PER_FOLDER:04}/{flat_name(i)}"


def flat_name(i: int) -> str:
    return f"reading-{i}.txt"


def make(root: Path, count: int) -> None:
    """Write `count` files of about 300 bytes, no two the same."""
    lines = corpus.log_lines(0, 8)
    for i in range(count):
        path = f"{root}/{nested_name(i)}"
        if i % FILES_PER_FOLDER == 0:
            os.makedirs(os.path.dirname(path))
        with open(path, "wb", buffering=0) as file:
            file.write(b"station %d\n%b" % (i, lines))
            os.utime(file.fileno(), (corpus.OLD_TIME, corpus.OLD_TIME))


def flatten(root: Path) -> None:
    """Move the files of each folder up into `root`."""
    for folder in list(root.iterdir()):
        for name in os.listdir(folder):
            os.rename(f"{folder}/{name}", f"{root}/{name}")
        folder.rmdir()


def random_files(work: Path, count: int, size: int) -> tuple[Path, Path]:
    """A source of files that do not compress, and an empty mirror."""
    src, dst, rng = work / "src", work / "dst", random.Random(1)
    src.mkdir()
    dst.mkdir()
    for i in range(count):
        (src / f"file-{i}").write_bytes(rng.randbytes(size))
    return src, dst
