"""The search for k balls of a small radius that cover all rows, and for a lower bound on it.

It starts from farthest-first and from sweeps about two roots, and refines each start. The data
determines the roots, so nothing depends on where the origin is. Lengths are at curvature 1.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import ops
from .._util.devices import chunks, most_elements
from .._util.progress import reach
from ..geometry.charts import step_toward
from ..geometry.points import Points, lower_s, s_squared
from ..rows.groups import offsets_of
from ..rows.point_set import PointSet
from ..selection.guarantee.rules import Rounding
from .centers import BallRows, bucket_maxima, cell_argmax, center_of_mass, nearest_centers, widened
from .enclosing_ball import Dual, least_ball

_TOLERANCE = 1e-3  # a smaller relative change of a radius is not worth a step
_ROOT_TOLERANCE = 1e-2  # a root only has to be roughly central
_ROOT_ROWS = 4096  # of which the second root is the centre of mass
_BLOCK, _DISCRETE_BLOCK = 256, 32  # open rows whose balls a sweep places at once, some in vain
_ROWS_PER_CELL = 32  # that one pass adds to the working set, at most
_MOST_TURNS = 30
_CLOSE_ENOUGH = 1.04  # within this factor of the lower bound, no centre is relocated
_MOST_RELOCATIONS = 24
_RELOCATION_BUDGET = 4000  # a try costs about k · D


class CoverSearch:
    """It raises `lower_bound`, which must be positive, as it is made."""

    def __init__(self, original: PointSet, k: int, lower_bound: float) -> None:
        rows = self.rows = BallRows(original)
        self.k, self.lower_bound, self._rounding = k, lower_bound, Rounding.of(original)
        if k == 1:
            self._middle, dual = least_ball(rows)
            self._bound_by_ball(dual)
        else:
            rows.narrow(_TOLERANCE * lower_bound)
            self._middle, _ = least_ball(rows, _ROOT_TOLERANCE)
        step = math.ceil(len(rows) / _ROOT_ROWS)
        sample = rows.take(torch.arange(0, len(rows), step, device=original.device))
        mean = center_of_mass(sample, torch.ones_like(sample.w), rows.c, rows.backend)
        self._sweeps = [_Sweep(rows, self._middle), _Sweep(rows, mean)]
        depth, _ = rows.nearest(self._middle)
        self._anchors = ops.farthest_first(rows.points, depth, None, k + 1, rows.backend).indices
        self._bound_by_packing(self._anchors)
        for sweep in self._sweeps:
            self._bound_by_packing(sweep.packing(k + 1, self.lower_bound))

    def best_centers(self) -> PointSet:
        if self.k == 1:
            return self.rows.as_returned(self._middle)
        refiner = _Refiner(self.rows)
        for start in self._starts(discrete=False):
            refiner.refine(start)
        if refiner.radius > _CLOSE_ENOUGH * self.lower_bound:
            affordable = _RELOCATION_BUDGET // (self.k * self.rows.points.z.shape[1])
            refiner.relocate(min(_MOST_RELOCATIONS, 2 * self.k, affordable))
        return self.rows.as_returned(refiner.best)

    def best_rows(self) -> Tensor:
        found = [_refine_rows(self.rows, start) for start in self._starts(discrete=True)]
        return min(found, key=lambda pair: pair[1])[0]

    def _starts(self, *, discrete: bool) -> Iterator[Points]:
        rows, steps = self.rows, len(self._sweeps) + 2
        reach(1 / steps)
        yield rows.take(self._anchors[: self.k])
        for done, sweep in enumerate(self._sweeps, 2):
            reach(done / steps)
            centers = sweep.cover(self.k, self.lower_bound, discrete=discrete)
            yield centers.join(rows.take(_top_up(rows, rows.points, centers, self.k)))

    def _bound_by_packing(self, index: Tensor | None) -> None:
        """Of k + 1 rows, two share a centre."""
        if index is not None:
            bound = self._rounding.half_separation(self.rows.original.points.take(index))
            self.lower_bound = max(self.lower_bound, bound)

    def _bound_by_ball(self, dual: Dual) -> None:
        """Any α on the simplex gives sinh²R ≥ 2·αᵀSα."""
        rows, alpha = self.rows.original, torch.from_numpy(dual.alpha)
        points = rows.points.take(torch.from_numpy(dual.support).to(rows.device))
        table = lower_s(points, points, self._rounding.slack).cpu().double().square()
        sinh = math.sqrt(2 * float(alpha @ table @ alpha)) * (1 - 2 * self._rounding.relative)
        self.lower_bound = max(self.lower_bound, math.asinh(sinh))


def _top_up(rows: BallRows, candidates: Points, centers: Points, k: int) -> Tensor:
    """The rows, farthest first, with which `centers` would be k."""
    if len(centers) == k:
        return centers.w.new_zeros(0, dtype=torch.int64)
    s, _ = rows.nearest(centers)
    return ops.farthest_first(candidates, s, s, k - len(centers), rows.backend).indices


def _radius_of(s: Tensor) -> float:
    return 2 * math.asinh(float(s.max()))


class _Sweep:
    """Take the open row farthest from the root, close all rows near it, and repeat.

    This is exact on trees, and nearly so on tree-like data. A row's *position* is its place in
    that order.
    """

    def __init__(self, rows: BallRows, root: Points) -> None:
        self.rows, self.root = rows, root
        self.depth, self.order = rows.nearest(root)[0].sort(descending=True, stable=True)
        self.radius = _radius_of(self.depth[0])
        self._longest = max(_BLOCK, most_elements(root.w.device) // root.z.shape[1])

    def packing(self, count: int, low: float) -> Tensor | None:
        """`count` rows as far apart as the sweep can find, if that is more than 2·`low`."""
        best, high = None, self.radius
        while high > low * (1 + _TOLERANCE):
            trial = math.sqrt(low * high)
            positions, _ = self._run(2 * trial, count, self._own, _BLOCK)
            if len(positions) == count:
                best, low = positions, trial
            else:
                high = trial
        return None if best is None else self.order[best]

    def cover(self, k: int, low: float, *, discrete: bool) -> Points:
        """At most k centres with as small a radius as the sweep can find, searched from `low`."""
        place = self._innermost if discrete else self._toward_root
        block = _DISCRETE_BLOCK if discrete else _BLOCK
        # One centre always reaches that far, so the first trial succeeds.
        high = trial = (2 if discrete else 1) * self.radius * (1 + _TOLERANCE)
        best = self.rows.take(self.order[-1:])
        while high > low * (1 + _TOLERANCE):
            _, centers = self._run(trial, k + 1, functools.partial(place, radius=trial), block)
            if len(centers) <= k:
                best, high = centers, trial
            else:
                low = trial
            trial = math.sqrt(low * high)
        return best

    def _run(
        self, radius: float, limit: int, place: Callable[[Tensor], Points], block: int
    ) -> tuple[Tensor, Points]:
        """Places balls until no row is open or there are `limit` of them.

        `place` gives a centre for each position. The result is the positions that got a ball, and
        their centres.
        """
        rows, s = self.rows, math.sinh(radius / 2)
        positions, centers, start = self.order[:0], self.root.cut(0, 0), 0
        while start < len(rows) and len(centers) < limit:
            stop = min(len(rows), start + min(max(_BLOCK, start), self._longest))
            waiting = torch.arange(start, stop, device=self.order.device)
            points, fresh, start = rows.points.take(self.order[start:stop]), centers, stop
            while len(waiting) and (missing := limit - len(centers)):
                if len(fresh):
                    left = (nearest_centers(points, fresh, rows.backend)[0] > s).nonzero()[:, 0]
                    waiting, points = waiting[left], points.take(left)
                if len(waiting):
                    size = min(block, 32 + 2 * missing)
                    offers = place(waiting[:size])
                    is_near = self._distances(offers, points.cut(0, size)) <= radius
                    chosen = waiting.new_tensor(_greedy(is_near.cpu().numpy(), missing))
                    fresh, positions = offers.take(chosen), torch.cat([positions, waiting[chosen]])
                    centers = centers.join(fresh)
                    waiting, points = waiting[size:], points.cut(size, stop)
        return positions, centers

    def _distances(self, centers: Points, points: Points) -> Tensor:
        return ops.distance_table(centers.cast(points.z.dtype), points, self.rows.backend)

    def _own(self, positions: Tensor) -> Points:
        return self.rows.take(self.order[positions])

    def _toward_root(self, positions: Tensor, radius: float) -> Points:
        """The points at `radius` from the rows on their way to the root, or the root."""
        return step_toward(self._own(positions), self.root, radius, self.rows.c)

    def _innermost(self, positions: Tensor, radius: float) -> Points:
        """For each row, the row nearest the root among those within `radius` of it."""
        own, found = self._own(positions), positions.clone()
        # By the triangle inequality, rows inside this depth are out of reach.
        least_depth = (self.depth[positions[-1:]].asinh() - radius / 2).sinh()
        stop, length = int((self.depth >= least_depth).sum()), _BLOCK
        left = torch.arange(len(found), device=found.device)
        while len(left) and stop > 0:
            start = max(0, stop - length)
            inner = self.rows.points.take(self.order[start:stop].flip(0))
            has_one, first = (self._distances(own.take(left), inner) <= radius).max(1)
            found[left] = (stop - 1 - first).where(has_one, found[left])
            left, stop, length = left[~has_one], start, min(2 * length, self._longest)
        return self._own(found)


def _greedy(is_near: np.ndarray, most: int) -> list[int]:
    """The rows that no ball of an earlier one of them closes. `is_near` is by ball and row."""
    chosen: list[int] = []
    is_closed = np.zeros(len(is_near), dtype=bool)
    for row in range(len(is_near)):
        if not is_closed[row] and len(chosen) < most:
            chosen.append(row)
            is_closed |= is_near[row]
    return chosen


class _Refiner:
    """Improves centres that may lie anywhere, and remembers the best that it has seen.

    In turn, it assigns rows to centres and moves each centre to the middle of its cell's least
    ball. That runs on the host, on a working set of the rows that lie farthest from their centres.
    Each pass over all rows, on their own device, adds rows that the centres missed.
    """

    def __init__(self, rows: BallRows) -> None:
        self.rows = rows
        self._index = torch.zeros(0, dtype=torch.int64, device=rows.original.device)
        self.best, self.radius = rows.take(self._index), math.inf
        self._working = rows.points.take(self._index).to("cpu")
        # A working row keeps its dual weight while it keeps its cell.
        self._labels, self._alpha = self._index.cpu(), torch.zeros_like(self._working.w)

    def refine(self, centers: Points) -> None:
        self._alpha.zero_()
        self._take_passes(centers)

    def relocate(self, tries: int) -> None:
        """Tries each centre in turn, least needed first, at the row that is worst covered."""
        waiting: list[int] = []
        for _ in range(tries):
            points, best, before = self._working, self.best.to("cpu"), self.radius
            table = ops.distance_table(points, best.cast(points.z.dtype), self.rows.backend)
            (closest, second), labels = (part.T for part in table.topk(2, largest=False))
            if not waiting:
                need = table.new_zeros(len(best)).scatter_reduce_(0, labels[0], second, "amax")
                waiting = need.argsort(descending=True).tolist()
            spare, worst = labels.new_tensor([waiting.pop()]), closest.argmax()[None]
            self._alpha.zero_()
            centers, working_radius = self._take_turns(best.put(spare, points.take(worst)))
            if working_radius < before * (1 - _TOLERANCE):
                self._take_passes(centers)
            if self.radius < before * (1 - 5 * _TOLERANCE):
                waiting = []

    def _take_passes(self, centers: Points) -> None:
        working_radius = 0.0
        for _ in range(_MOST_TURNS):
            s, labels = self.rows.nearest(centers)
            if (radius := _radius_of(s)) < self.radius:
                self.best, self.radius = centers, radius
            if radius <= working_radius * (1 + _TOLERANCE):
                return
            far = bucket_maxima(s, labels, len(centers), _ROWS_PER_CELL)
            far = far[~torch.isin(far, self._index)]
            self._index = torch.cat([self._index, far])
            self._working = self._working.join(self.rows.points.take(far).to("cpu"))
            self._labels = pad(self._labels, (0, len(far)))
            self._alpha = pad(self._alpha, (0, len(far)))
            centers, working_radius = self._take_turns(centers.to("cpu"))
            if working_radius > self.radius * (1 + _TOLERANCE):
                return  # more rows would only make it worse

    def _take_turns(self, centers: Points) -> tuple[Points, float]:
        """Better centres for the working set, on the device of the rows, and their radius on it."""
        points, backend, before = self._working, self.rows.backend, math.inf
        s, labels = nearest_centers(points, centers, backend)
        for _ in range(_MOST_TURNS):
            order, lengths = labels.argsort(stable=True), labels.bincount(minlength=len(centers))
            start, self._labels = self._alpha.where(labels == self._labels, 0)[order], labels
            self._alpha[order] = ops.ball_duals(
                widened(points.take(order)), offsets_of(lengths), start, _TOLERANCE / 2, backend
            )
            found = ops.centroids(points, labels, self._alpha, centers, self.rows.c, backend)
            # The sum of the cells' radii goes on falling while the largest waits.
            centers, total = found.centers, float((2 * found.values).sqrt().asinh().sum())
            s, labels = nearest_centers(points, centers, backend)
            if not total < before * (1 - _TOLERANCE / 10):
                break
            before = total
        return centers.to(self._index.device), _radius_of(s)


def _refine_rows(rows: BallRows, start: Points) -> tuple[Tensor, float]:
    """Distinct rows that are better centres than those nearest to `start`, and their radius."""
    chosen = ops.nearest(start.cast(rows.points.z.dtype), rows.points, 0.0, rows.backend)[1]
    for _ in range(_MOST_TURNS):
        s, labels = rows.nearest(rows.take(chosen))
        before, chosen = chosen, _medoids(rows, labels, s.square(), chosen)
        if torch.equal(before, chosen):
            break
    chosen = chosen.unique()
    others = Points(rows.points.z, rows.points.w.index_fill(0, chosen, -1.0))
    chosen = torch.cat([chosen, _top_up(rows, others, rows.take(chosen), len(start))])
    return chosen, _radius_of(rows.nearest(rows.take(chosen))[0])


def _medoids(rows: BallRows, labels: Tensor, squares: Tensor, chosen: Tensor) -> Tensor:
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
    farthest = top(squares)
    radius, bound = squares[farthest].where(occupied, 0.0), torch.zeros_like(squares)
    for _ in range(_MOST_TURNS):
        bound = torch.maximum(bound, to_own(farthest))
        trial = top(-bound)
        if not (bound[trial] < radius * (1 - _TOLERANCE)).any():
            break
        squares = to_own(trial)
        farthest = top(squares)
        better = squares[farthest] < radius * (1 - _TOLERANCE)
        chosen, radius = trial.where(better, chosen), squares[farthest].where(better, radius)
    return chosen
