"""The study's tables. A cell is the mean and the standard deviation over seeds."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence

from torch import Tensor

from ..timing import table
from . import junk, subsets, training
from .subsets import Trial, Trials
from .taxonomy import Taxonomy

# How to read each figure off a trial, and its decimals.
Columns = Mapping[str, tuple[Callable[[Trial], float], int]]

_RADII: Columns = {
    "cover": (lambda trial: trial.cover_radius, 2),
    "fitted": (lambda trial: trial.fitted_radius, 2),
    "junk %": (lambda trial: trial.junk_percent, 0),
}


def on_subsets(
    name: str, x: Tensor, taxonomy: Taxonomy | None, budgets: Sequence[int], seeds: int
) -> None:
    trials = subsets.measure(x, None if taxonomy is None else taxonomy.categories, budgets, seeds)
    _by_budget(f"Radii on {name}", trials, _RADII, budgets)
    rows = ([how, f"{size:,}", f"{radius:.2f}"] for how, size, radius in subsets.references(x))
    table(f"Without a budget, on clean {name}", ["subset", "rows", "fitted"], rows)
    if taxonomy is not None:
        for meaning in ("direction", "distance"):
            _by_budget(f"Accuracy on {name} by {meaning}, %", trials, _accuracy(meaning), budgets)
        _by_category(name, taxonomy, trials, budgets[-1])


def on_training(taxonomy: Taxonomy, budget: int, steps: Sequence[int], seeds: int) -> None:
    table(
        f"Training on {budget:,} of the {len(taxonomy):,} nodes of {taxonomy.title}: MAP",
        ["data", "method", *(f"step {step:,}" for step in steps)],
        (
            [*case, *(_spread(scores, 3) for scores in zip(*curves, strict=True))]
            for case, curves in training.measure(taxonomy, budget, steps, seeds).items()
        ),
    )


def _accuracy(meaning: str) -> Columns:
    return {
        "overall": (lambda trial: trial.accuracy[meaning].overall, 1),
        "category mean": (lambda trial: trial.accuracy[meaning].by_category.nanmean().item(), 1),
    }


def _by_budget(title: str, trials: Trials, columns: Columns, budgets: Sequence[int]) -> None:
    def cells(case: tuple[str, str]) -> Iterable[str]:
        for read, digits in columns.values():
            yield from (_spread(map(read, trials[case][size]), digits) for size in budgets)

    header = ["data", "method", *(f"{name}, {size:,}" for name in columns for size in budgets)]
    table(title, header, ([*case, *cells(case)] for case in trials))


def _by_category(name: str, taxonomy: Taxonomy, trials: Trials, budget: int) -> None:
    clean = {
        method: [trial.accuracy["direction"].by_category for trial in by_budget[budget]]
        for (data, method), by_budget in trials.items()
        if not junk.SHARES[data]
    }
    counts = taxonomy.categories.bincount()
    rows = (
        [
            taxonomy.category_names[category],
            f"{counts[category]:,}",
            *(_spread((seed[category].item() for seed in seeds), 0) for seeds in clean.values()),
        ]
        for category in counts.argsort(descending=True, stable=True).tolist()
    )
    title = f"Accuracy by category on clean {name}, by direction from {budget:,} rows, %"
    table(title, ["category", "rows", *clean], rows)


def _spread(values: Iterable[float], digits: int) -> str:
    seen = [value for value in values if not math.isnan(value)]
    if len(seen) < 2:
        return "n/a"
    return f"{statistics.mean(seen):.{digits}f} ± {statistics.stdev(seen):.{digits}f}"
