"""Improves centres that must be rows, for the radius."""

from __future__ import annotations

import torch
from torch import Tensor

from .. import ops
from .._util.devices import chunks
from ..geometry.points import Points, s_squared
from .alternate import alternate
from .ball_rows import BallRows, cell_argmax
from .refine import radius_of

_TOLERANCE = 1e-3  # the least relative gain in s² for which a centre moves
_MOST_TURNS = 30


def refine_rows(rows: BallRows, chosen: Tensor) -> tuple[Tensor, float]:
    """Better centres among the rows, all distinct, and their radius at curvature 1."""
    moves = 0

    def move(centers: Points, s: Tensor, labels: Tensor) -> tuple[Points, float]:
        nonlocal chosen, moves
        before, chosen = chosen, _medoids(rows, labels, s.square(), chosen)
        moves += not torch.equal(before, chosen)
        return rows.take(chosen), 1 / (1 + moves)  # which falls for as long as a centre moves

    alternate(rows.points, rows.take(chosen), move, rows.backend, turns=_MOST_TURNS, tolerance=0)
    chosen = _made_distinct(rows, chosen)
    return chosen, radius_of(rows.nearest(rows.take(chosen))[0])


def _made_distinct(rows: BallRows, chosen: Tensor) -> Tensor:
    """Replaces repeats by the rows that are worst covered."""
    distinct = chosen.unique()
    min_dists, _ = rows.nearest(rows.take(distinct))
    others = Points(rows.points.z, rows.points.w.index_fill(0, distinct, -1.0))
    picks = ops.farthest_first(
        others, min_dists, min_dists, len(chosen) - len(distinct), rows.backend
    )
    return torch.cat([distinct, picks.indices])


def _medoids(rows: BallRows, labels: Tensor, reach: Tensor, chosen: Tensor) -> Tensor:
    """For each cell, a row of it whose farthest cellmate is closer than the centre's, if any.

    `bound` is each row's s² to the farthest of the cellmates tried so far. The row with the least
    bound is tried as centre, and its own farthest cellmate then tightens all bounds.
    """
    z, w = rows.points.z, rows.points.w

    def to_own(index: Tensor) -> Tensor:
        own, found = rows.take(index), torch.empty_like(w)
        for part in chunks(len(w), z.shape[1], z.device):
            found[part] = s_squared(z[part], w[part], own.z[labels[part]], own.w[labels[part]])
        return found

    def top(values: Tensor) -> Tensor:
        return cell_argmax(values, labels, len(chosen)).clamp_max(len(values) - 1)

    occupied = torch.bincount(labels, minlength=len(chosen)) > 0
    farthest = top(reach)
    radius, bound = reach[farthest].where(occupied, 0.0), torch.zeros_like(reach)
    for _ in range(_MOST_TURNS):
        bound = torch.maximum(bound, to_own(farthest))
        trial = top(-bound)
        if not (bound[trial] < radius * (1 - _TOLERANCE)).any():
            break
        reach = to_own(trial)
        farthest = top(reach)
        better = reach[farthest] < radius * (1 - _TOLERANCE)
        chosen, radius = trial.where(better, chosen), reach[farthest].where(better, radius)
    return chosen
