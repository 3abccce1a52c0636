#!/usr/bin/env python3
"""Build the benchmark corpus: one folder per case, holding old/ and new/.

    corpus.py [--dir DIR] [CASE ...]

Real cases are neighbouring releases of public packages, fetched with pip and npm.
The others are made from those with a fixed seed. A file that did not change keeps
its modification time, as it would in a folder that is edited in place.
"""

import argparse
import csv
import filecmp
import os
import random
import shutil
import sqlite3
import subprocess
import tarfile
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path

DEFAULT_DIR = Path(tempfile.gettempdir()) / "edsync-corpus"
OLD_TIME, NEW_TIME = 1_700_000_000, 1_700_086_400
MIB = 1 << 20

Builder = Callable[[Path, Path], None]


def package(spec: str) -> Path:
    """Unpack `name==version` (PyPI) or `name@version` (npm), once."""
    home = DEFAULT_DIR / ".packages" / spec.replace("/", "+")
    if home.exists():
        return home
    home.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        tree = Path(scratch) / "tree"
        if "==" in spec:
            fetch = ["pip", "download", "-q", "--no-deps", "--only-binary", ":all:", spec]
            subprocess.run(fetch, cwd=scratch, check=True, capture_output=True)
            zipfile.ZipFile(next(Path(scratch).glob("*.whl"))).extractall(tree)
        else:
            subprocess.run(["npm", "pack", spec], cwd=scratch, check=True, capture_output=True)
            with tarfile.open(next(Path(scratch).glob("*.tgz"))) as archive:
                archive.extractall(tree, filter="data")
        shutil.move(tree, home)
    return home


def releases(before: str, after: str, part: str) -> Builder:
    """The file or folder matching `part`, in two releases."""

    def build(old: Path, new: Path) -> None:
        for spec, side in ((before, old), (after, new)):
            source = next(package(spec).glob(part))
            if source.is_dir():
                shutil.copytree(source, side, dirs_exist_ok=True)
            else:
                shutil.copy(source, side)

    return build


def scatter(data: bytes, edits: int, seed: int) -> bytes:
    """Insert, delete or replace single bytes at `edits` random places."""
    rng = random.Random(seed)
    parts, done = [], 0
    for at in sorted(rng.sample(range(len(data)), edits)):
        kind = rng.choice(("insert", "delete", "replace"))
        parts.append(data[done:at])
        if kind != "delete":
            parts.append(bytes([(data[at] + rng.randrange(1, 256)) % 256]))
        done = at if kind == "insert" else at + 1
    return b"".join([*parts, data[done:]])


def one_file(make: Callable[[], bytes], change: Callable[[bytes], bytes]) -> Builder:
    def build(old: Path, new: Path) -> None:
        data = make()
        (old / "data").write_bytes(data)
        (new / "data").write_bytes(change(data))

    return build


def text() -> bytes:
    """About 32 MiB of real source code, JSON and translations."""
    files = [
        package("typescript@5.6.2") / "package/lib/typescript.js",
        package("@mdn/browser-compat-data@5.6.10") / "package/data.json",
        *sorted(package("django==5.1.1").rglob("*.po")),
    ]
    return b"".join(f.read_bytes() for f in files)[: 32 * MIB]


def noise(mib: int, seed: int) -> bytes:
    rng = random.Random(seed)
    return b"".join(rng.randbytes(MIB) for _ in range(mib))


def log_lines(first: int, count: int) -> bytes:
    rng = random.Random(first)
    return "".join(
        f"{OLD_TIME + i} sensor={rng.randrange(40):02} temp={rng.gauss(12, 4):.2f} ok\n"
        for i in range(first, first + count)
    ).encode()


def rewrite_and_scatter(data: bytes) -> bytes:
    """One rewritten 64 KiB region among 100 scattered edits."""
    at = len(data) // 3
    return scatter(data[:at] + log_lines(7, 2000)[:65536] + data[at + 65536 :], 100, 5)


def move_block(data: bytes) -> bytes:
    return data[: 2 * MIB] + data[3 * MIB : 20 * MIB] + data[2 * MIB : 3 * MIB] + data[20 * MIB :]


def database(old: Path, new: Path) -> None:
    """An indexed SQLite table of airports, then 50 rows updated."""
    source = package("airportsdata==20260803") / "airportsdata/airports.csv"
    header, *rows = csv.reader(source.read_text(encoding="utf-8").splitlines())
    with sqlite3.connect(old / "airports.db") as db:
        db.execute(f"create table airport({', '.join(header)})")
        db.executemany(f"insert into airport values({', '.join('?' * len(header))})", rows)
        db.execute("create index by_name on airport(name)")
    db.close()
    shutil.copy(old / "airports.db", new)
    with sqlite3.connect(new / "airports.db") as db:
        for row in random.Random(1).sample(range(1, len(rows)), 50):
            db.execute("update airport set elevation = ? where rowid = ?", (str(row % 900), row))
    db.close()


django_twice = releases("django==5.1.1", "django==5.1.1", "django")


def renamed(old: Path, new: Path) -> None:
    django_twice(old, new)
    (new / "contrib/admin").rename(new / "contrib/backoffice")


def first_copy(old: Path, new: Path) -> None:
    shutil.copytree(package("django==5.1.1") / "django", new, dirs_exist_ok=True)


def many_files(old: Path, new: Path) -> None:
    """100,000 small files, 10 of them edited."""
    for i in range(100_000):
        data = log_lines(i * 8, 8)
        for side in (old, new):
            folder = side / f"{i // 250:03}"
            folder.mkdir(exist_ok=True)
            changed = side is new and i % 10_000 == 77
            (folder / f"reading-{i}.txt").write_bytes(scatter(data, 1, i) if changed else data)


CASES: dict[str, Builder] = {
    "suffix-list": releases(
        "publicsuffixlist==1.0.2.20261002", "publicsuffixlist==1.0.2.20261003", "*/*.dat"
    ),
    "airports-csv": releases("airportsdata==20260803", "airportsdata==20260902", "*/airports.csv"),
    "compat-json": releases(
        "@mdn/browser-compat-data@5.6.10", "@mdn/browser-compat-data@5.6.11", "package/data.json"
    ),
    "typescript": releases("typescript@5.6.2", "typescript@5.6.3", "package/lib"),
    "django": releases("django==5.1.1", "django==5.1.2", "django"),
    "sqlite": database,
    "log-append": one_file(lambda: log_lines(0, 500_000), lambda d: d + log_lines(500_000, 20)),
    "text-10": one_file(text, lambda d: scatter(d, 10, 1)),
    "text-1000": one_file(text, lambda d: scatter(d, 1000, 2)),
    "noise-100": one_file(lambda: noise(256, 1), lambda d: scatter(d, 100, 3)),
    "flood": one_file(text, rewrite_and_scatter),
    "move": one_file(text, move_block),
    "tree-same": django_twice,
    "tree-touched": django_twice,
    "tree-renamed": renamed,
    "tree-100k": many_files,
    "binary": releases("ruff==0.6.8", "ruff==0.6.9", "*/scripts/ruff"),
    "unrelated": one_file(lambda: noise(16, 1), lambda _: noise(16, 2)),
    "first-copy": first_copy,
}


def stamp(old: Path, new: Path, touch_all: bool) -> None:
    for path in [old, *old.rglob("*")]:
        os.utime(path, (OLD_TIME, OLD_TIME))
    for path in [new, *new.rglob("*")]:
        twin = old / path.relative_to(new)
        same = path.is_dir() or (twin.is_file() and filecmp.cmp(path, twin, shallow=False))
        when = OLD_TIME if same and not touch_all else NEW_TIME
        os.utime(path, (when, when))


def build(name: str, builder: Builder, root: Path = DEFAULT_DIR) -> Path:
    """Return the folder of a case, building it if it is not there yet."""
    case = root / name
    if not case.exists():
        draft = root / f".{name}"
        shutil.rmtree(draft, ignore_errors=True)
        old, new = draft / "old", draft / "new"
        old.mkdir(parents=True)
        new.mkdir()
        builder(old, new)
        stamp(old, new, touch_all=name == "tree-touched")
        draft.rename(case)
    return case


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dir", type=Path, default=DEFAULT_DIR)
    parser.add_argument("cases", nargs="*")
    args = parser.parse_args()
    for name in args.cases or CASES:
        print(build(name, CASES[name], args.dir))
