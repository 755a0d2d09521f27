"""The promise for one set of rows: a subset that keeps it, or the ε that a given subset earns."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..geometry.points import Points
from ..ops.embedding import Embedding
from .adaptive import settle
from .bounds import Rounding
from .duplicates import is_repeat
from .kept import Kept
from .paper.construction import construct
from .settings import Guarantee


class Proof(NamedTuple):
    eps: float
    lower_bound: float  # at curvature 1


def build(
    rows: Embedding, priority: Tensor, settings: Guarantee, backend: str
) -> tuple[Tensor, Proof]:
    """A subset of `rows`, which must all have positive weight, and what it proves."""
    rounding = Rounding.of(rows)
    anchors, lower_bound = spread(rows.points, priority, settings.k, rounding, backend)
    if lower_bound == 0:
        anchors = anchors[~is_repeat(rows.rows[anchors])]
    if len(anchors) == len(rows):
        return anchors, Proof(0.0, lower_bound)
    if settings.method == "paper":
        chosen, eps = construct(rows, anchors, lower_bound, settings.eps, backend)
        if settings.max_size is not None and len(chosen) > settings.max_size:
            chosen = _thin(rows.points, chosen, len(anchors), settings.max_size, backend)
            eps = prove(rows, rows.take(chosen), settings.k, backend)
        return chosen, Proof(eps, lower_bound)
    kept = Kept(rows.take(anchors), settings.k, lower_bound, rounding)
    room = (settings.max_size or math.inf) - len(kept)
    added, eps = settle(rows, kept, settings.eps, room, backend)
    return torch.cat([anchors, added]), Proof(0.0 if len(kept) == len(rows) else eps, lower_bound)


def prove(rows: Embedding, subset: Embedding, k: int, backend: str) -> float:
    """An ε for which `subset` keeps the promise about `rows`. All weights must be positive."""
    if len(rows) == 0 or len(subset) == 0:
        return math.inf if len(rows) else 0.0
    rounding = Rounding.of(rows)
    # From the first row listed, this finds the same k + 1 rows that a selection began with.
    starts = (torch.zeros_like(subset.depth), subset.depth)
    lower_bound = max(spread(subset.points, start, k, rounding, backend)[1] for start in starts)
    return settle(rows, Kept(subset, k, lower_bound, rounding), 0.0, 0, backend)[1]


def spread(
    points: Points, priority: Tensor, k: int, rounding: Rounding, backend: str
) -> tuple[Tensor, float]:
    """k + 1 rows by farthest-first, and L: the radius that k centres need for them at least."""
    anchors = ops.farthest_first(points, priority, None, min(k + 1, len(points)), backend).indices
    return anchors, rounding.half_separation(points.take(anchors)) if len(anchors) > k else 0.0


def _thin(points: Points, chosen: Tensor, fixed: int, size: int, backend: str) -> Tensor:
    """`size` of `chosen`: the first `fixed`, and then the farthest first."""
    head, tail = chosen[:fixed], chosen[fixed:]
    if size == fixed:
        return head
    candidates = points.take(tail)
    gaps, _ = ops.nearest(candidates, points.take(head), 0.0, backend)
    picks = ops.farthest_first(candidates, gaps, gaps, size - fixed, backend).indices
    return torch.cat([head, tail[picks]])
