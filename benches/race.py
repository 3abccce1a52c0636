#!/usr/bin/env python3
"""Race edsync against rsync: bytes on the wire and seconds, in one run.

Runs as root in a network namespace of its own, with a 1500-byte MTU, and counts every IP
byte in both directions, handshakes and acknowledgements included. Every result is compared
with the source, and with its budget in budgets.toml if it has one. A summary gives the
ratios to each rsync, with their targets if a whole set ran on an unshaped link. The exit
status is 1 if anything falls short. Needs iproute2, rsync and openssh-server.

    rsync-ssh     rsync -az --delete over ssh: what people run today
    rsync-plain   the same to an rsync daemon, unencrypted: rsync at its leanest
    edsync        edsync push, first contact: nothing is remembered
    edsync-warm   edsync push --remember, after an earlier push of the old version
    edsync-live   edsync watch, already connected when the change is made
"""

import argparse
import re
import sys
import tomllib
from contextlib import redirect_stdout
from itertools import product
from pathlib import Path

import corpus
import field
import packages
from network import isolate
from relay import Shape
from results import PLAIN, RSYNCS, SSH, Results, ratios, to_json
from scorecard import Scorecard, argument_parser
from tools import TOOLS, race_over_seeds

BUDGETS = tomllib.loads(Path(__file__).with_name("budgets.toml").read_text())
SETS = {"corpus": corpus.CASES, "packages": packages.CASES, "field": field.FIELD}
CASES = corpus.CASES | packages.CASES | field.FIELD
# The most that edsync may take of an rsync's figure: in the geometric mean, and in any case.
TARGETS = {
    ("corpus", SSH, "seconds"): (0.5, 1.5),
    ("corpus", PLAIN, "seconds"): (0.5, 1.2),
    ("packages", SSH, "bytes"): (1 / 3, 1.0),
}


def bit_rate(text: str) -> float:
    match = re.fullmatch(r"([\d.]+)([kmg]?)bit", text.lower())
    if not match:
        raise ValueError(text)
    return float(match[1]) * {"": 1, "k": 1e3, "m": 1e6, "g": 1e9}[match[2]]


def arguments() -> argparse.Namespace:
    parser = argument_parser(__doc__)
    add = parser.add_argument
    add("--tools", default="rsync-ssh,rsync-plain,edsync", help="default: %(default)s")
    add("--rate", type=bit_rate, default=0, help="such as 256kbit; both directions share it")
    add("--delay", type=float, default=0, metavar="MS", help="the round trip")
    add("--loss", type=float, default=0, metavar="PERCENT", help="of the packets each way")
    add("--repeat", type=int, default=1, metavar="N", help="give the median of N runs")
    add("--flags", type=str.split, default=[], help="for edsync, such as --flags=--effort=max")
    add("--json", action="store_true", help="one object a line; the summary goes to stderr")
    add(
        "cases",
        nargs="*",
        metavar="CASE",
        help="a case, or a set: corpus (default), packages, field",
    )
    args = parser.parse_args()
    args.tools = args.tools.split(",")
    args.cases = [case for name in args.cases or ["corpus"] for case in SETS.get(name, [name])]
    for kind, given, known in (("tool", args.tools, TOOLS), ("case", args.cases, CASES)):
        if unknown := [name for name in given if name not in known]:
            parser.error(f"no {kind} {unknown[0]}; there are {', '.join(known)}")
    if args.repeat < 1 or args.delay < 0 or not 0 <= args.loss < 100:
        parser.error("--repeat is at least 1, --delay at least 0, and --loss from 0 to under 100")
    return args


def summarise(card: Scorecard, results: Results, with_targets: bool) -> None:
    rivals = [tool for tool in TOOLS if tool not in RSYNCS]
    comparisons = product(SETS.items(), rivals, RSYNCS, ("bytes", "seconds"))
    for (name, cases), tool, rsync, figure in comparisons:
        found = ratios(results, cases, tool, rsync, figure)
        if not found:
            continue
        judged = with_targets and tool == "edsync" and found.cases == len(cases)
        mean, worst = TARGETS.get((name, rsync, figure), (None, None)) if judged else (None, None)
        label = f"{name}, {figure}, {tool} / {rsync}"
        card.figure(f"{label}: geometric mean of {found.cases}", found.mean, at_most=mean)
        card.figure(f"{label}: worst, {found.worst_case}", found.worst, at_most=worst)


def main() -> int:
    args = arguments()
    folders = {name: corpus.build(name, CASES[name]) for name in args.cases}
    isolate(args.bin)
    shape = Shape(args.rate, args.delay / 1000, args.loss / 100)
    card = Scorecard()
    results: Results = {}
    for (name, folder), tool in product(folders.items(), args.tools):
        label = f"{name:14} {tool:12}"
        try:
            result = race_over_seeds(folder, tool, shape, args.repeat, args.flags)
        except (RuntimeError, OSError) as error:
            card.fail(f"{label} FAILED: {error}")
            continue
        results[name, tool] = result
        print(to_json(name, tool, result) if args.json else f"{label} {result}", flush=True)
        # The budgets leave no room for packets that are sent again.
        budget = (
            None if shape.needs_relay else BUDGETS.get(" ".join([tool, *args.flags]), {}).get(name)
        )
        if budget and result.bytes > budget:
            card.fail(f"{label} {result.bytes:>12,} B is over its budget of {budget:,}")
    with redirect_stdout(sys.stderr if args.json else sys.stdout):
        summarise(card, results, with_targets=shape == Shape() and not args.flags)
    return int(card.missed)


if __name__ == "__main__":
    sys.exit(main())
