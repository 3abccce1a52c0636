"""The race's figures: their JSON form, and their ratios to rsync's."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import geometric_mean, median, median_high

SSH, PLAIN = RSYNCS = ("rsync-ssh", "rsync-plain")


@dataclass(frozen=True)
class Result:
    bytes: int
    seconds: float
    cpu: float
    """CPU seconds, of both ends together."""

    def __str__(self) -> str:
        return f"{self.bytes:>12,} B {self.seconds:>8.2f} s {self.cpu:>7.2f} s CPU"


Results = dict[tuple[str, str], Result]
"""By case and tool."""


@dataclass(frozen=True)
class Ratios:
    """A tool's figures over a baseline's."""

    cases: int
    mean: float
    worst: float
    worst_case: str


def median_of(runs: Sequence[Result]) -> Result:
    return Result(
        median_high(run.bytes for run in runs),
        median(run.seconds for run in runs),
        median(run.cpu for run in runs),
    )


def to_json(case: str, tool: str, result: Result) -> str:
    return json.dumps({"case": case, "tool": tool, **asdict(result)})


def load(files: Iterable[Path]) -> Results:
    """Read what `race.py --json` printed. A later row replaces an earlier one."""
    rows = [json.loads(line) for file in files for line in file.read_text().splitlines()]
    return {(r["case"], r["tool"]): Result(r["bytes"], r["seconds"], r["cpu"]) for r in rows}


def ratios(
    results: Results, cases: Iterable[str], tool: str, baseline: str, figure: str
) -> Ratios | None:
    """Over those of `cases` that both `tool` and `baseline` ran, if there are any."""
    by_case: dict[str, float] = {
        case: getattr(results[case, tool], figure) / getattr(results[case, baseline], figure)
        for case in cases
        if (case, tool) in results and (case, baseline) in results
    }
    if not by_case:
        return None
    worst = max(by_case, key=by_case.__getitem__)
    return Ratios(len(by_case), geometric_mean(by_case.values()), by_case[worst], worst)
