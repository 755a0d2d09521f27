"""The search for k centres with a small sum of d²."""

from __future__ import annotations

import torch
from torch import Tensor

from .._util.progress import reach
from ..geometry.points import Points
from ..rows.point_set import first_copies
from .ball_rows import BallRows
from .lloyd import Fit, Lloyd

_LEAST_SAMPLE = 1024  # rows, for the starts
_ROWS_EACH_CENTER = (64, 512)  # between these, the sample is an eighth of the rows
_WIDE = 128  # up to here, a centre also gets a row for each of its coordinates
_LEAST_JURY = 8192  # rows
_ROUGH = 1e-3  # the least relative gain of a turn on the sample
_FINE = (1e-5, 1e-4)  # on all rows, it lies between these
_MOST_BREATHS = 8
_FEW = 4096  # rows whose turns are cheap enough to go on until no row changes its cell


def best_means(
    rows: BallRows, weights: Tensor, k: int, starts: int, generator: torch.Generator
) -> Points:
    """k centres. Some repeat if too few distinct rows have weight."""
    points, is_small = rows.points, len(rows) <= _FEW
    if is_small:
        points, weights = _merged(rows, weights)
    on_all = Lloyd(points, weights, rows.c, rows.backend)
    centers, tolerance = _explore(on_all, k, starts, generator)
    fit = _move_lone_centers(on_all, centers, _FINE[1] / 100 if is_small else tolerance)
    if is_small or on_all.is_stable:
        return on_all.settle(fit.centers, 4 * torch.finfo(rows.rows.given.dtype).eps)
    return fit.centers


def _merged(rows: BallRows, weights: Tensor) -> tuple[Points, Tensor]:
    """The distinct rows that have weight, in an order of their own. Weights then equal copies."""
    totals = torch.zeros_like(weights).index_add_(0, first_copies(rows.rows.given), weights)
    index = totals.nonzero()[:, 0]
    line = torch.arange(1, rows.points.z.shape[1] + 1, device=index.device).to(weights).sin()
    index = index[(rows.points.z[index] * line).sum(1).argsort(stable=True)]
    return rows.points.take(index), totals[index] / totals.max()


def _explore(
    on_all: Lloyd, k: int, starts: int, generator: torch.Generator
) -> tuple[Points, float]:
    """The best centres that a sample suggests, and the tolerance to which to refine them.

    A sample flatters centres that follow its noise, so a larger one, the jury, compares them.
    """
    width = min(on_all.points.z.shape[1], _WIDE)
    least, most = (k * max(count, width) for count in _ROWS_EACH_CENTER)
    size = max(_LEAST_SAMPLE, least, min(most, len(on_all.points) // 8))
    sample = jury = on_all.sample(size, on_all.weights, generator)
    if sample is not on_all:  # a small group far from all the rest would be in no even sample
        scores = on_all.sensitivities(sample.seed(k, generator))
        sample = on_all.sample(size, scores, generator)
        jury = on_all.sample(max(_LEAST_JURY, 2 * size), scores, generator)

    def judged(fit: Fit) -> Fit:
        return fit if jury is sample else jury.run(fit.centers, 0, turns=2)

    on_rows = max(1, starts // 3)
    queue = [sample.seed(k, generator) for _ in range(on_rows)]
    queue += sample.seed_means(k, max(1, starts - on_rows), generator)
    steps, fits = len(queue) + _MOST_BREATHS + 1, []
    for step, centers in enumerate(queue):
        reach(step / steps)
        fits.append(judged(sample.run(centers, _ROUGH)))
    best = min(fits, key=lambda fit: fit.cost)

    count = min(max(k // 4, int(k > 2)), len(sample.points) - k)
    for step in range(len(queue), steps - 1):
        if count <= 0 or best.cost == 0:
            break
        reach(step / steps)
        trial = judged(sample.breathe(best.centers, count, _ROUGH))
        count = count if trial.cost < best.cost * (1 - _ROUGH) else count // 2
        best = min(best, trial, key=lambda fit: fit.cost)

    reach(1 - 1 / steps)
    # Far from the origin, most of the cost is the rows' depth, which no centre can save.
    alone = jury.run(sample.middle(), 0, turns=1).cost
    saved = 1 - best.cost / alone if alone > 0 else 1
    return best.centers, min(max(_FINE[0], _ROUGH / 3 * saved), _FINE[1])


def _move_lone_centers(on_all: Lloyd, centers: Points, tolerance: float) -> Fit:
    """Refines `centers`. One with a single row is as stuck as an empty one, so it may move."""
    best = on_all.finish(centers, tolerance)
    count = min(on_all.count_lone(), len(on_all.points) - len(centers))
    for _ in range(_MOST_BREATHS):
        if count <= 0 or best.cost == 0:
            break
        trial = on_all.breathe(best.centers, count, _FINE[1])
        if trial.cost < best.cost * (1 - tolerance):
            best = on_all.finish(trial.centers, tolerance)
            count = min(count, on_all.count_lone())
        else:
            count //= 2
    return best
