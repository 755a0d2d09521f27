"""The cells of the study's tables."""

from __future__ import annotations

import statistics
from collections.abc import Iterable

from .methods import Cost


def spread(values: Iterable[float], digits: int = 1) -> str:
    """The mean and the standard deviation over seeds."""
    seen = list(values)
    mean = round(statistics.mean(seen), digits) + 0.0  # which has no −0
    return f"{mean:.{digits}f} ± {statistics.stdev(seen):.{digits}f}"


def seconds(costs: Iterable[Cost], digits: int = 1) -> str:
    """The median wall time, and in brackets the median CPU time."""
    wall, cpu = map(statistics.median, zip(*costs, strict=True))
    return f"{wall:.{digits}f} ({cpu:.{digits}f})"
