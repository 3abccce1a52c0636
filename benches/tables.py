#!/usr/bin/env python3
"""Print what `race.py --json` found as Markdown tables, one for each set of cases."""

import argparse
from collections.abc import Collection
from pathlib import Path

from race import SETS
from results import BASELINE, Results, load, ratios
from tools import TOOLS

FORMATS = {"bytes": ",", "seconds": ".2f"}
TIMED = ("rsync-ssh", "rsync-plain", "edsync")


def column(results: Results, cases: list[str], tool: str, figure: str) -> list[str]:
    """A heading, a cell for each case, and the geometric mean and the worst of the ratios."""
    cells = [
        format(getattr(results[case, tool], figure), FORMATS[figure])
        if (case, tool) in results
        else ""
        for case in cases
    ]
    found = None if tool == BASELINE else ratios(results, cases, tool, figure)
    summary = [f"**{found.mean:#.2g}**", f"{found.worst:.2f}"] if found else ["", ""]
    return [f"{tool}, {figure}", *cells, *summary]


def table(results: Results, wanted: Collection[str]) -> str:
    cases = [case for case in wanted if any((case, tool) in results for tool in TOOLS)]
    tools = [tool for tool in TOOLS if any((case, tool) in results for case in cases)]
    columns = [
        ["Case", *cases, f"Over {BASELINE}: geometric mean", f"Over {BASELINE}: worst"],
        *(column(results, cases, tool, "bytes") for tool in tools),
        # Only first contacts are timed: edsync-live's seconds include making the change.
        *(column(results, cases, tool, "seconds") for tool in tools if tool in TIMED),
    ]
    head, *rows = (f"| {' | '.join(row)} |" for row in zip(*columns, strict=True))
    return "\n".join([head, "|---|" + "--:|" * (len(columns) - 1), *rows])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, metavar="JSON")
    everything = load(parser.parse_args().files)
    for name, members in SETS.items():
        if any(case in members for case, _ in everything):
            print(f"### {name.capitalize()}\n\n{table(everything, members)}\n")
