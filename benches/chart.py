#!/usr/bin/env python3
"""Print an SVG chart of what `race.py --json` found on the corpus: bytes and seconds."""

import argparse
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import corpus
from results import PLAIN, SSH, Results, load

WIDTH, TOP, ROW = 900, 92, 22
INK, FAINT, GRID = "#1f2328", "#59636e", "#e4e7eb"
# The legend and the colour of each tool. The colours stay apart for colour-blind readers.
SERIES = {
    SSH: ("rsync -az over ssh", "#e69f00"),
    PLAIN: ("rsync -az to its daemon", "#cc79a7"),
    "edsync": ("edsync push", "#0b5cad"),
    "edsync-live": ("edsync watch, connected", "#6cc3f0"),
}


def text(x: float, y: float, words: str, anchor: str = "start", fill: str = INK) -> str:
    return f'<text x="{x:.1f}" y="{y + 4}" text-anchor="{anchor}" fill="{fill}">{words}</text>'


def line(x1: float, y1: float, x2: float, y2: float, stroke: str) -> str:
    return f'<line x1="{x1:.1f}" y1="{y1}" x2="{x2:.1f}" y2="{y2}" stroke="{stroke}"/>'


def dot(x: float, y: float, tool: str) -> str:
    # The baseline's dot is larger, so that it shows behind another at the same place.
    radius = 6 if tool == SSH else 4.5
    return f'<circle cx="{x:.1f}" cy="{y}" r="{radius}" fill="{SERIES[tool][1]}"/>'


def row_y(row: int) -> int:
    return TOP + ROW * row


def bytes_label(power: int) -> str:
    return f"{10 ** (power % 3)} {('B', 'kB', 'MB', 'GB')[power // 3]}"


def seconds_label(power: int) -> str:
    return f"{10**power:g} s"


@dataclass(frozen=True)
class Panel:
    """One figure of every case, on a logarithmic axis."""

    title: str
    figure: str
    tools: tuple[str, ...]
    left: int
    right: int
    label: Callable[[int], str]

    def draw(self, results: Results, cases: list[str]) -> Iterator[str]:
        rows = [
            {t: getattr(results[case, t], self.figure) for t in self.tools if (case, t) in results}
            for case in cases
        ]
        powers = [math.log10(value) for row in rows for value in row.values()]
        low, high = math.floor(min(powers)), math.floor(max(powers)) + 1

        def x(value: float) -> float:
            return self.left + (self.right - self.left) * (math.log10(value) - low) / (high - low)

        yield f'<g font-weight="bold">{text(self.left, TOP - 30, self.title)}</g>'
        yield text(self.right + 52, TOP - 30, "ssh / push", "end", FAINT)
        for power in range(low, high + 1):
            at = x(10**power)
            yield line(at, TOP - 12, at, row_y(len(rows)) - 10, GRID)
            yield text(at, row_y(len(rows)), self.label(power), "middle", FAINT)
        for i, row in enumerate(rows):
            y, gain = row_y(i), row[SSH] / row["edsync"]
            yield line(x(min(row.values())), y, x(max(row.values())), y, "#b6bdc6")
            yield from (dot(x(value), y, tool) for tool, value in row.items())
            yield text(self.right + 52, y, f"{gain:.{0 if gain >= 10 else 1}f}&#215;", "end")


PANELS = (
    Panel("Bytes on the wire (log scale)", "bytes", tuple(SERIES), 120, 490, bytes_label),
    Panel("Time (log scale)", "seconds", (SSH, PLAIN, "edsync"), 590, 830, seconds_label),
)


def chart(results: Results, cases: list[str]) -> Iterator[str]:
    height = row_y(len(cases)) + 22
    yield (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" '
        f'width="{WIDTH}" height="{height}" font-family="sans-serif" font-size="12">'
    )
    yield "<title>Bytes and seconds of edsync and rsync on each case of the corpus</title>"
    yield f'<rect width="{WIDTH}" height="{height}" fill="white"/>'
    for i, tool in enumerate(t for t in SERIES if any((case, t) in results for case in cases)):
        yield dot(126 + 170 * i, 24, tool)
        yield text(138 + 170 * i, 24, SERIES[tool][0])
    yield from (text(106, row_y(i), case, "end") for i, case in enumerate(cases))
    for panel in PANELS:
        yield from panel.draw(results, cases)
    yield "</svg>"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, metavar="JSON")
    results = load(parser.parse_args().files)
    cases = [c for c in corpus.CASES if (c, SSH) in results and (c, "edsync") in results]
    if not cases:
        parser.error(f"no corpus case has figures for both {SSH} and edsync")
    cases.sort(key=lambda case: results[case, "edsync"].bytes / results[case, SSH].bytes)
    print(*chart(results, cases), sep="\n")


if __name__ == "__main__":
    main()
