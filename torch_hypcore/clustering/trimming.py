"""Which z rows to leave out of a k-center problem."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .. import ops
from ..rows.point_set import PointSet
from ..rows.sources import InMemory
from ..selection.budget import Budget
from ..selection.outliers import Outliers

_MOST_RETRIES = 2  # searches without the rows that were farthest after the best one so far


def best_trimmed(
    rows: PointSet, anchors: Tensor, z: int, solve: Callable[[PointSet], tuple[PointSet, Tensor]]
) -> tuple[PointSet, Tensor]:
    """The best that `solve` gives for `rows` less z: centres, and their indices if it has any.

    `anchors` are k + z rows by farthest-first.
    """
    tried: list[Tensor] = []
    found: list[tuple[float, PointSet, Tensor, Tensor]] = []

    def attempt(left_out: Tensor) -> None:
        left_out = left_out.sort().values
        if any(torch.equal(left_out, other) for other in tried):
            return
        tried.append(left_out)
        is_out = torch.zeros_like(rows.w, dtype=torch.bool).index_fill_(0, left_out, True)
        rest, index = rows.masked(is_out).valid()
        centers, chosen = solve(rest)
        top = ops.nearest(rows.points, centers.points, 0.0, rows.backend)[0].topk(z + 1)
        found.append((float(top.values[z]), centers, index[chosen], top.indices[:z]))
        found.sort(key=lambda entry: entry[0])

    attempt(Outliers(Budget(z)).find(InMemory.of(rows), len(rows)))
    attempt(_far_from_the_crowds(rows, anchors, z))
    for _ in range(_MOST_RETRIES):
        attempt(found[0][3])
    return found[0][1:3]


def _far_from_the_crowds(rows: PointSet, anchors: Tensor, z: int) -> Tensor:
    """Far from the k anchors with most rows. That finds junk in a group, which is not isolated."""
    points, k = rows.points, len(anchors) - z
    labels = ops.nearest(points, points.take(anchors), 0.0, rows.backend)[1]
    busiest = anchors[labels.bincount(minlength=len(anchors)).topk(k).indices]
    return ops.nearest(points, points.take(busiest), 0.0, rows.backend)[0].topk(z).indices
