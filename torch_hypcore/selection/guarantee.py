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
    rows: Embedding, priority: Tensor, given: Tensor | None, settings: Guarantee, backend: str
) -> tuple[Tensor, Proof]:
    """A subset of `rows`, which must all have positive weight, and what it proves.

    Rows marked in `given` count as kept, but are not returned.
    """
    rounding, room = Rounding.of(rows), settings.max_size or math.inf
    anchors, lower_bound = spread(rows.points, priority, settings.k, rounding, backend)
    if lower_bound == 0:
        anchors = anchors[~is_repeat(rows.rows[anchors])]
    initial = anchors[:0] if given is None else given.nonzero()[:, 0]
    fresh = _without(anchors, given)
    if len(initial) + len(fresh) == len(rows):
        return fresh, Proof(0.0, lower_bound)
    if settings.method == "paper":
        chosen, eps = construct(rows, anchors, lower_bound, settings.eps, backend)
        chosen = _without(chosen, given)
        if len(chosen) > room:
            head, tail = torch.cat([initial, fresh]), chosen[len(fresh) :]
            chosen = torch.cat([fresh, _thin(rows.points, head, tail, room - len(fresh), backend)])
            eps = prove(rows, rows.take(torch.cat([chosen, initial])), settings.k, backend)
        return chosen, Proof(eps, lower_bound)
    kept = Kept(rows.take(torch.cat([fresh, initial])), settings.k, lower_bound, rounding)
    added, eps = settle(rows, kept, settings.eps, room - len(fresh), backend)
    return torch.cat([fresh, added]), Proof(0.0 if len(kept) == len(rows) else eps, lower_bound)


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


def _without(index: Tensor, marks: Tensor | None) -> Tensor:
    return index if marks is None else index[~marks[index]]


def _thin(points: Points, kept: Tensor, others: Tensor, size: float, backend: str) -> Tensor:
    """`size` of `others`, farthest first from `kept`."""
    candidates = points.take(others)
    gaps, _ = ops.nearest(candidates, points.take(kept), 0.0, backend)
    return others[ops.farthest_first(candidates, gaps, gaps, int(size), backend).indices]
