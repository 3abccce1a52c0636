"""A user who changes a mirrored folder at random, and knows exactly what each change removed."""

import ctypes
import os
import random
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path

# From linux/fcntl.h and linux/fs.h.
AT_FDCWD, RENAME_NOREPLACE, RENAME_EXCHANGE = -100, 1, 2
LIBC = ctypes.CDLL(None, use_errno=True)

NAMES = ("a", "b", "c", "d")
UNTOUCHED = "keep"
"""A file that stays, so that no folder is ever empty and halts its mirror."""
TEMP_PREFIX = ".edsync-"

Tree = dict[str, str | None]
"""The contents at each path. A folder has none."""


def rename(old: Path, new: Path, flags: int = RENAME_NOREPLACE) -> None:
    if LIBC.renameat2(AT_FDCWD, bytes(old), AT_FDCWD, bytes(new), flags):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def read_tree(root: Path, *, temp_files: bool = False) -> Tree:
    """What vanishes meanwhile is left out."""
    tree: Tree = {}
    for folder, folders, files in os.walk(root):
        for name in (*folders, *files):
            path = Path(folder, name)
            if temp_files or not name.startswith(TEMP_PREFIX):
                with suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
                    contents = None if name in folders else path.read_text()
                    tree[str(path.relative_to(root))] = contents
    return dict(sorted(tree.items()))


def contents_of(path: Path) -> set[str]:
    """Of a file, or of all files in a folder."""
    found = read_tree(path).values() if path.is_dir() else [path.read_text()]
    return {contents for contents in found if contents is not None}


@dataclass
class Removed:
    """A file or folder that was at `path`, and now lies outside the tree at `kept`."""

    path: str
    kept: Path
    contents: set[str]


class User:
    """Whatever leaves the tree does so by one rename, and is read afterwards. So the user's
    record is exact even if edsync replaces the same path at that instant."""

    def __init__(self, name: str, root: Path, outside: Path, rng: random.Random) -> None:
        self.name, self.root, self.outside, self.rng = name, root, outside, rng
        self.written: set[str] = set()
        self._removed: list[Removed] = []
        self._overwritten: list[str] = []
        self._serial = count()
        outside.mkdir()

    def removals(self) -> Counter[str]:
        """How often each of the contents was overwritten or deleted, and not restored."""
        removals = Counter(self._overwritten)
        for item in self._removed:
            # edsync may have had the folder open, and put a file there as it was being removed.
            removals.update(item.contents | contents_of(item.kept))
        return removals

    def act(self, *, in_place: bool) -> str:
        """Make one change, and describe it. `in_place` allows writes to existing files."""
        actions: list[Callable[[Tree], str]] = [
            *(self._create, self._create, self._replace, self._replace),
            *(self._delete, self._rename, self._restore, self._change_kind),
            *([self._edit] * 3 if in_place else []),
        ]
        while True:
            tree = read_tree(self.root)
            tree.pop(UNTOUCHED, None)
            # There may be nothing to choose from, or edsync may have changed the chosen path.
            with suppress(IndexError, OSError):
                return self.rng.choice(actions)(tree)

    def _new_contents(self) -> str:
        return f"{self.name}-{next(self._serial)}" + "." * self.rng.randrange(4)

    def _stage(self, *, folder: bool = False) -> tuple[Path, str]:
        """A new file outside the tree, or a new folder with one in it; and its contents."""
        contents = self._new_contents()
        staged = self.outside / contents
        if folder:
            staged.mkdir()
        (staged / self.rng.choice(NAMES) if folder else staged).write_text(contents)
        return staged, contents

    def _some_file(self, tree: Tree) -> str:
        return self.rng.choice([path for path, contents in tree.items() if contents is not None])

    def _free_path(self, tree: Tree) -> str:
        def paths() -> Iterator[str]:
            yield from NAMES
            for path, contents in tree.items():
                if contents is None and path.count("/") < 2:
                    yield from (f"{path}/{name}" for name in NAMES)

        return self.rng.choice([path for path in paths() if path not in tree])

    def _note_removal(self, path: str, kept: Path) -> list[str]:
        self._removed.append(Removed(path, kept, contents_of(kept)))
        return sorted(self._removed[-1].contents)

    def _swap_in(self, path: str, *, folder: bool) -> str:
        staged, contents = self._stage(folder=folder)
        rename(staged, self.root / path, RENAME_EXCHANGE)
        self.written.add(contents)
        old = self._note_removal(path, staged)
        return f"replace {path} {old} by a {'folder' if folder else 'file'} with {contents}"

    def _create(self, tree: Tree) -> str:
        path, folder = self._free_path(tree), self.rng.random() < 0.3
        staged, contents = self._stage(folder=folder)
        rename(staged, self.root / path)
        self.written.add(contents)
        return f"create {path}, a {'folder' if folder else 'file'} with {contents}"

    def _edit(self, tree: Tree) -> str:
        path, contents = self._some_file(tree), self._new_contents()
        file = self.root / path
        old = file.read_text()
        file.write_text(contents)
        self._overwritten.append(old)
        self.written.add(contents)
        return f"edit {path} in place from {old} to {contents}"

    def _replace(self, tree: Tree) -> str:
        return self._swap_in(self._some_file(tree), folder=False)

    def _change_kind(self, tree: Tree) -> str:
        path = self.rng.choice(list(tree))
        return self._swap_in(path, folder=tree[path] is not None)

    def _delete(self, tree: Tree) -> str:
        path, kept = self.rng.choice(list(tree)), self.outside / f"deleted-{next(self._serial)}"
        rename(self.root / path, kept)
        return f"delete {path} {self._note_removal(path, kept)}"

    def _rename(self, tree: Tree) -> str:
        old, new = self.rng.choice(list(tree)), self._free_path(tree)
        rename(self.root / old, self.root / new)
        return f"rename {old} to {new}"

    def _restore(self, tree: Tree) -> str:
        """Bring an earlier version back, with its time."""
        item = self.rng.choice([item for item in self._removed if item.kept.is_file()][-3:])
        occupied = item.path in tree
        rename(item.kept, self.root / item.path, RENAME_EXCHANGE if occupied else RENAME_NOREPLACE)
        self._removed.remove(item)
        old = self._note_removal(item.path, item.kept) if occupied else []
        return f"restore {item.path} {sorted(item.contents)} over {old}"
