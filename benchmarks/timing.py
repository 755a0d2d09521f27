"""Interleaved timing, and Markdown tables of the results."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Iterable, Sequence

Run = Callable[[], object]

_FEWEST_ROUNDS, _MOST_ROUNDS = 5, 25
_PATIENCE = 6.0  # seconds; there are as many rounds as fit
_SLOW = 2.0  # seconds; a slower run gets fewer rounds
_BURST = 0.05  # seconds; a faster run is repeated within a round


def race(runs: dict[str, Run], patience: float = _PATIENCE) -> dict[str, float]:
    """Median seconds of each run. They take turns, so that a noisy machine slows all alike."""
    first = {name: _seconds(run) for name, run in runs.items()}
    samples = {name: [took] if took > _SLOW else [] for name, took in first.items()}
    one_round = sum(max(took, _BURST) for took in first.values())
    for turn in range(max(_FEWEST_ROUNDS, min(_MOST_ROUNDS, int(patience / one_round)))):
        for name, run in runs.items():
            if first[name] <= _SLOW or turn in (1, 3):
                repeats = max(1, min(200, int(_BURST / first[name])))
                samples[name].append(statistics.median(_seconds(run) for _ in range(repeats)))
    return {name: statistics.median(values) for name, values in samples.items()}


def duration(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size or unit == "µs":
            break
    return f"{figure(seconds / size)} {unit}"


def ratio(value: float) -> str:
    return f"{figure(value)} ×"


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 20 else f"{value:.1f}"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n")
    for cells in (header, ["---"] * len(header)):
        print("|", " | ".join(cells), "|")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)


def _seconds(run: Run) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start
