#!/usr/bin/env python3
"""Print what `race.py --json` found as Markdown tables, one for each set of cases."""

import argparse
from collections.abc import Collection
from itertools import product
from pathlib import Path

from race import SETS
from results import RSYNCS, Results, load, ratios
from tools import TOOLS

FORMATS = {"bytes": ",", "seconds": ".2f"}
TIMED = (*RSYNCS, "edsync")


def rsyncs_in(results: Results, cases: list[str]) -> list[str]:
    return [rsync for rsync in RSYNCS if any((case, rsync) in results for case in cases)]


def column(results: Results, cases: list[str], tool: str, figure: str) -> list[str]:
    """A heading, a cell for each case, and the geometric mean and the worst of the ratios."""
    cells = [
        format(getattr(results[case, tool], figure), FORMATS[figure])
        if (case, tool) in results
        else ""
        for case in cases
    ]
    for rsync in rsyncs_in(results, cases):
        found = None if tool in RSYNCS else ratios(results, cases, tool, rsync, figure)
        cells += [f"**{found.mean:#.2g}**", f"{found.worst:.2f}"] if found else ["", ""]
    return [f"{tool}, {figure}", *cells]


def table(results: Results, wanted: Collection[str]) -> str:
    cases = [case for case in wanted if any((case, tool) in results for tool in TOOLS)]
    tools = [tool for tool in TOOLS if any((case, tool) in results for case in cases)]
    summaries = product(rsyncs_in(results, cases), ("geometric mean", "worst"))
    columns = [
        ["Case", *cases, *(f"Over {rsync}: {summary}" for rsync, summary in summaries)],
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
