"""Improves centres that may lie anywhere in the space, for the radius."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import ops
from ..geometry.points import Points
from ..rows.layouts import offsets_of
from .alternate import alternate, nearest
from .ball_rows import BallRows, bucket_maxima, moved, widened

_TOLERANCE = 1e-3  # a smaller relative gain in the radius ends a refinement
_MOST_PASSES = 30
_MOST_TURNS = 30
_ROWS_PER_CELL = 32  # that one pass adds to the working set, at most


def top_up(rows: BallRows, centers: Points, k: int) -> Points:
    """`centers` and then rows, farthest first, to make k."""
    if len(centers) == k:
        return centers
    min_dists, _ = rows.nearest(centers)
    picks = ops.farthest_first(rows.points, min_dists, min_dists, k - len(centers), rows.backend)
    return centers.join(rows.take(picks.indices))


def radius_of(s: Tensor) -> float:
    return 2 * math.asinh(float(s.max()))


class Refiner:
    """Remembers the best centres that it has seen.

    The turns run on the host, on a working set of the rows that lie farthest from their centres.
    Each pass over all rows, on their own device, adds rows that the centres missed.
    """

    def __init__(self, rows: BallRows) -> None:
        self.rows = rows
        self._index = torch.zeros(0, dtype=torch.int64, device=rows.rows.device)
        self.best, self.radius = rows.take(self._index), math.inf  # at curvature 1
        self._working = moved(rows.points.take(self._index), "cpu")

    def refine(self, centers: Points, balls: _Balls | None = None) -> None:
        working_radius, balls = 0.0, balls or _Balls(self.rows)
        for _ in range(_MOST_PASSES):
            s, labels = self.rows.nearest(centers)
            radius = radius_of(s)
            if radius < self.radius:
                self.best, self.radius = centers, radius
            if radius <= working_radius * (1 + _TOLERANCE):
                return
            far = bucket_maxima(s, labels, len(centers), _ROWS_PER_CELL)
            far = far[~torch.isin(far, self._index)]
            self._index = torch.cat([self._index, far])
            self._working = self._working.join(moved(self.rows.points.take(far), "cpu"))
            centers, working_radius = self._take_turns(centers, balls)
            if working_radius > self.radius * (1 + _TOLERANCE):
                return  # more rows would only make it worse

    def relocate(self, tries: int) -> None:
        """Tries each centre in turn, least needed first, at the row that is worst covered."""
        waiting: list[int] = []
        for _ in range(tries):
            points, best = self._working, moved(self.best, "cpu")
            table = ops.distance_table(
                points, Points(best.z.to(points.z.dtype), best.w), self.rows.backend
            )
            (closest, second), labels = (part.T for part in table.topk(2, largest=False))
            if not waiting:
                need = table.new_zeros(len(best)).scatter_reduce_(0, labels[0], second, "amax")
                waiting = need.argsort(descending=True).tolist()
            spare, worst = waiting.pop(), closest.argmax()
            z, w = best.z.clone(), best.w.clone()
            z[spare], w[spare] = points.z[worst], points.w[worst]
            before, balls = self.radius, _Balls(self.rows)
            centers, working_radius = self._take_turns(Points(z, w), balls)
            if working_radius < before * (1 - _TOLERANCE):
                self.refine(centers, balls)
            if self.radius < before * (1 - 5 * _TOLERANCE):
                waiting = []

    def _take_turns(self, centers: Points, balls: _Balls) -> tuple[Points, float]:
        points, backend = self._working, self.rows.backend
        balls.cover(points)
        centers = alternate(
            points,
            moved(centers, "cpu"),
            balls.move,
            backend,
            turns=_MOST_TURNS,
            tolerance=_TOLERANCE / 10,
        )
        return moved(centers, self._index.device), radius_of(nearest(points, centers, backend)[0])


class _Balls:
    """The move to each cell's least ball. A row keeps its dual weight while it keeps its cell."""

    def __init__(self, rows: BallRows) -> None:
        self._c, self._backend = rows.c, rows.backend
        self._labels = torch.zeros(0, dtype=torch.int64, device="cpu")
        self._alpha = self._labels.to(rows.points.w.dtype)

    def cover(self, points: Points) -> None:
        """The earlier rows come first in `points`."""
        padding, self._points = (0, len(points) - len(self._labels)), points
        self._labels, self._alpha = pad(self._labels, padding), pad(self._alpha, padding)

    def move(self, centers: Points, s: Tensor, labels: Tensor) -> tuple[Points, float]:
        """The cost is the sum of the cells' radii, which goes on falling if the largest waits."""
        order, lengths = labels.argsort(stable=True), labels.bincount(minlength=len(centers))
        cells, start = self._points.take(order), self._alpha.where(labels == self._labels, 0)[order]
        cells = widened(cells)
        self._alpha[order] = ops.ball_duals(
            cells, offsets_of(lengths), start, _TOLERANCE / 2, self._backend
        )
        self._labels = labels
        found = ops.centroids(self._points, labels, self._alpha, centers, self._c, self._backend)
        return found.centers, float((2 * found.values).sqrt().asinh().sum())
