#!/usr/bin/env python3
"""One sketch that brings four earlier versions of a 700 kB source tree up to date.

Each version made five edits in another file. The tree is edsync's own source, cut into files.
Every copy is patched and compared with the newest version, with its modes and times.
Exits 1 if a sketch with a target takes more than 6 kB.
"""

import argparse
import random
import shutil
import sys
import tempfile
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from processes import check_mirror, run

REPOSITORY = Path(__file__).resolve().parent.parent
TREE_BYTES = 700_000
TARGET_BYTES = 6_000
EARLIER_VERSIONS, EDITS_PER_VERSION = 4, 5
FILE_COUNTS = (20, 100, 500)
FILES_PER_FOLDER = 15
EDIT_BYTES = {"byte": 1, "word": 8, "line": 60}


@dataclass(frozen=True)
class Case:
    edit: str
    k: int | None
    """Without it, the sketch is made with --for."""
    has_target: bool = True


CASES = (
    Case("byte", None),
    Case("byte", 20),
    Case("byte", 32),
    Case("byte", 48, has_target=False),
    Case("byte", 64, has_target=False),
    Case("word", None),
    Case("word", 160, has_target=False),
    Case("line", None),
    Case("line", 1200, has_target=False),
)


def source_text() -> bytes:
    text = b"".join(path.read_bytes() for path in sorted(REPOSITORY.glob("src/**/*.rs")))
    return text[:TREE_BYTES]


def write_tree(root: Path, text: bytes, files: int, rng: random.Random) -> None:
    cuts = [0, *sorted(rng.sample(range(1, len(text)), files - 1)), len(text)]
    pieces = list(enumerate(pairwise(cuts)))
    rng.shuffle(pieces)
    for number, (start, end) in pieces:
        path = root / f"part_{number // FILES_PER_FOLDER}" / f"module_{rng.getrandbits(24):x}.rs"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text[start:end])


def edit(path: Path, length: int, rng: random.Random) -> None:
    """Insert, delete or replace `length` bytes, in each of a few places."""
    contents = bytearray(path.read_bytes())
    for _ in range(EDITS_PER_VERSION):
        at = rng.randrange(len(contents) - length)
        new = bytes(rng.choices(b"etaoinshr _(),", k=length))
        removed, added = rng.choice([(0, new), (length, b""), (length, new)])
        contents[at : at + removed] = added
    path.write_bytes(contents)


def write_versions(work: Path, files: int, length: int, copy_flag: str, seed: int) -> list[Path]:
    """The oldest comes first."""
    rng = random.Random(seed)
    versions = [work / f"v{number}" for number in range(EARLIER_VERSIONS + 1)]
    write_tree(versions[0], source_text(), files, rng)
    large = [path for path in sorted(versions[0].glob("*/*")) if path.stat().st_size > 1000]
    chosen = rng.sample(large, EARLIER_VERSIONS)
    for (before, after), path in zip(pairwise(versions), chosen, strict=True):
        run("cp", copy_flag, before, after)
        edit(after / path.relative_to(versions[0]), length, rng)
    return versions


def attributes(root: Path) -> dict[Path, tuple[int, int]]:
    stats = {path.relative_to(root): path.stat() for path in root.rglob("*")}
    return {path: (stat.st_mode, stat.st_mtime_ns) for path, stat in stats.items()}


def measure(edsync: Path, case: Case, files: int, copy_flag: str, seed: int) -> int:
    """The size of the sketch, once it has updated a copy of each earlier version."""
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        *earlier, newest = write_versions(work, files, EDIT_BYTES[case.edit], copy_flag, seed)
        sketch, mirror = work / "new.sk", work / "mirror"
        coverage = ["--for", *earlier] if case.k is None else ["-k", case.k]
        env = {"EDSYNC_HOME": str(work / "home")}
        run(edsync, "sketch", newest, *coverage, "-o", sketch, env=env)
        for version in earlier:
            run("cp", copy_flag, version, mirror)
            run(edsync, "patch", mirror, sketch, env=env)
            check_mirror(newest, mirror)
            if attributes(mirror) != attributes(newest):
                raise RuntimeError("the mirror has other modes or times than the source")
            shutil.rmtree(mirror)
        return sketch.stat().st_size


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bin", type=Path, default=REPOSITORY / "target/release", metavar="DIR")
    parser.add_argument("--seeds", type=int, default=3, help="trees for each figure (3)")
    args = parser.parse_args()
    edsync, missed = args.bin.resolve() / "edsync", False
    print("The largest sketch in bytes, of copies made by `cp -a` and by `cp -r`\n")
    print("| Each edit is a | Option |", " | ".join(f"{n} files" for n in FILE_COUNTS), "|")
    print("|---|---|" + "--:|" * len(FILE_COUNTS))
    for case in CASES:
        sizes = [
            max(
                measure(edsync, case, files, copy_flag, seed)
                for copy_flag in ("-a", "-r")
                for seed in range(args.seeds)
            )
            for files in FILE_COUNTS
        ]
        missed |= case.has_target and max(sizes) > TARGET_BYTES
        option = "--for" if case.k is None else f"-k {case.k}"
        print(f"| {case.edit} | `{option}` |", " | ".join(f"{n:,}" for n in sizes), "|", flush=True)
    print(f"\nTarget: {TARGET_BYTES:,} with --for and up to -k 32:", "MISSED" if missed else "met")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
