"""What the benchmark programs share: figures beside their targets, and the command line."""

import argparse
import os
import sys
import tempfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import corpus
from network import isolate


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


class Scorecard:
    def __init__(self) -> None:
        self.missed = False

    def figure(
        self,
        label: str,
        value: float,
        unit: str = "",
        *,
        at_most: float | None = None,
        at_least: float | None = None,
    ) -> None:
        row = f"{label:66} {number(value):>11} {unit:5}"
        bounds = (("at least", at_least), ("at most", at_most))
        if target := [f"{word} {number(bound)}" for word, bound in bounds if bound is not None]:
            over = at_most is not None and value > at_most
            under = at_least is not None and value < at_least
            self.missed |= over or under
            row += f" {'MISSED' if over or under else 'ok':6} {', '.join(target)}"
        print(row.rstrip(), flush=True)

    def fail(self, message: str) -> None:
        self.missed = True
        print(message, file=sys.stderr, flush=True)


Part = Callable[[Scorecard, Path], None]
"""One benchmark. It is given a scratch folder, and raises RuntimeError if a transfer fails."""


def argument_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--bin",
        type=Path,
        default=Path("target/release"),
        metavar="DIR",
        help="where edsync and edsyncd are; default: %(default)s",
    )
    return parser


def run_parts(description: str | None, parts: Mapping[str, Part], cases: Iterable[str] = ()) -> int:
    """Run the parts that the command line names, with the corpus `cases` built beforehand."""
    parser = argument_parser(description)
    parser.add_argument("parts", nargs="*", metavar="PART", help="default: all")
    args = parser.parse_args()
    if unknown := [name for name in args.parts if name not in parts]:
        parser.error(f"no part {unknown[0]}; there are {', '.join(parts)}")
    for case in cases:
        corpus.build(case, corpus.CASES[case])
    isolate(args.bin)
    card = Scorecard()
    for name in args.parts or parts:
        print(f"== {name}", flush=True)
        with tempfile.TemporaryDirectory(prefix="edsync-bench-") as work:
            try:
                parts[name](card, Path(work))
            except (RuntimeError, OSError) as error:
                card.fail(f"{name} FAILED: {error}")
                for log in sorted([*Path(work).glob("*.log"), *Path(work).glob("*/*.log")]):
                    for line in log.read_text(errors="replace").splitlines()[-5:]:
                        card.fail(f"  {log.stem}: {line}")
            card.figure("load average over the last minute", os.getloadavg()[0])
    return int(card.missed)
