"""The search for k balls of a small radius that cover all rows, and for a lower bound on it.

It starts from farthest-first and from sweeps about two roots, and refines each start. The data
determines the roots, so nothing depends on where the origin is. Lengths are at curvature 1.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import ops
from .._util.devices import send
from .._util.progress import reach
from ..geometry.charts import step_toward
from ..geometry.points import Points, lower_s
from ..ops.centers import cell_argmax
from ..rows.groups import offsets_of
from ..rows.point_set import PointSet
from ..selection.guarantee.rules import Rounding
from .centers import BallRows, center_of_mass, nearest_centers, widened
from .enclosing_ball import Dual, least_ball

_TOLERANCE = 1e-3  # a smaller relative change of a radius is not worth a step
_ROOT_TOLERANCE = 1e-2  # a root only has to be roughly central
_ROOT_ROWS = 4096  # of which the second root is the centre of mass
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
            self._bound_by_packing(sweep.packing(k, self.lower_bound))

    def best_centers(self) -> PointSet:
        if self.k == 1:
            return self.rows.as_returned(self._middle)
        refiner = _Refiner(self.rows)
        for start in self._starts(discrete=False):
            refiner.refine(start)
        if refiner.radius > _CLOSE_ENOUGH * self.lower_bound:
            affordable = _RELOCATION_BUDGET // (self.k * self.rows.points.z.shape[1])
            refiner.relocate(min(_MOST_RELOCATIONS, 2 * self.k, affordable))
        return self.rows.as_returned(refiner.best.to(self.rows.original.device))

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

    def _bound_by_packing(self, index: Tensor) -> None:
        """Of k + 1 rows, two share a centre."""
        if len(index):
            bound = self._rounding.half_separation(self.rows.original.points.take(index))
            self.lower_bound = max(self.lower_bound, bound)

    def _bound_by_ball(self, dual: Dual) -> None:
        """Any α on the simplex gives sinh²R ≥ 2·αᵀSα."""
        rows, alpha = self.rows.original, torch.from_numpy(dual.alpha)
        points = rows.points.take(send(torch.from_numpy(dual.support), rows.device))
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
    """The rows in order of their distance from a root, for `ops.sweep`."""

    def __init__(self, rows: BallRows, root: Points) -> None:
        self.rows, self.root = rows, root
        self.depths, self.order = rows.nearest(root)[0].sort(descending=True, stable=True)

    def packing(self, k: int, low: float) -> Tensor:
        """k + 1 rows as far apart as the sweep can find, if that is more than 2·`low`, or none."""
        return self._search(ops.Place.AT_ROW, k, 2 * low)[0]

    def cover(self, k: int, low: float, *, discrete: bool) -> Points:
        """At most k centres with as small a radius as the sweep can find, searched from `low`."""
        place = ops.Place.INNERMOST if discrete else ops.Place.TOWARD_ROOT
        index, radius = self._search(place, k, low)
        if not len(index):
            return self.rows.take(self.order[-1:])
        own = self.rows.take(index)
        return own if discrete else step_toward(own, self.root, radius, self.rows.c)

    def _search(self, place: ops.Place, k: int, low: float) -> tuple[Tensor, Tensor]:
        rows, terms = self.rows, (place.value, k, low, _TOLERANCE)
        positions, radius = ops.sweep(
            rows.points, self.order, self.depths, self.root, rows.c, *terms, rows.backend
        )
        return self.order[positions[positions >= 0]], radius


class _Refiner:
    """Improves centres that may lie anywhere, and remembers the best that it has seen.

    In turn, it assigns rows to centres and moves each centre to the middle of its cell's least
    ball. That runs on the host, on a working set of the rows that lie farthest from their centres.
    Each pass over all rows, on their own device, adds rows that the centres missed.
    """

    def __init__(self, rows: BallRows) -> None:
        self.rows = rows
        self._index = torch.zeros(0, dtype=torch.int64, device="cpu")
        self._working = rows.points.cut(0, 0).to("cpu")
        self.best, self.radius = widened(self._working), math.inf
        # A working row keeps its dual weight while it keeps its cell.
        self._labels, self._alpha = self._index, torch.zeros_like(self._working.w)

    def refine(self, centers: Points) -> None:
        self._alpha.zero_()
        self._take_passes(centers.to("cpu"))

    def relocate(self, tries: int) -> None:
        """Tries each centre in turn, least needed first, at the row that is worst covered."""
        waiting: list[int] = []
        for _ in range(tries):
            points, best, before = self._working, self.best, self.radius
            table = ops.distance_table(points, best.cast(points.z.dtype), self.rows.backend)
            (closest, second), labels = (part.T for part in table.topk(2, largest=False))
            if not waiting:
                need = table.new_zeros(len(best)).scatter_reduce_(0, labels[0], second, "amax")
                waiting = need.argsort(descending=True).tolist()
            spare, worst = labels.new_tensor([waiting.pop()]), closest.argmax()[None]
            centers, working_radius = self._take_turns(best.put(spare, points.take(worst)))
            if working_radius < before * (1 - _TOLERANCE):
                self._take_passes(centers)
            if self.radius < before * (1 - 5 * _TOLERANCE):
                waiting = []

    def _take_passes(self, centers: Points) -> None:
        rows, device, working_radius = self.rows, self.rows.original.device, 0.0
        for _ in range(_MOST_TURNS):
            s, labels = rows.nearest(centers.to(device))
            if (radius := _radius_of(s)) < self.radius:
                self.best, self.radius = centers, radius
            if radius <= working_radius * (1 + _TOLERANCE):
                return
            # Each cell's rows are dealt into buckets, which spares a sort.
            buckets = torch.arange(len(s), device=device) % _ROWS_PER_CELL
            buckets.add_(labels, alpha=_ROWS_PER_CELL)
            far = cell_argmax(s, buckets, len(centers) * _ROWS_PER_CELL).cpu()
            far = far[(far < len(s)) & ~torch.isin(far, self._index)]
            self._index = torch.cat([self._index, far])
            self._working = self._working.join(rows.points.take(send(far, device)).to("cpu"))
            self._labels = pad(self._labels, (0, len(far)))
            self._alpha = pad(self._alpha, (0, len(far)))
            centers, working_radius = self._take_turns(centers)
            if working_radius > self.radius * (1 + _TOLERANCE):
                return  # more rows would only make it worse

    def _take_turns(self, centers: Points) -> tuple[Points, float]:
        """Better centres for the working set, and their radius on it."""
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
        return centers, _radius_of(s)


def _refine_rows(rows: BallRows, start: Points) -> tuple[Tensor, float]:
    """Distinct rows that are better centres than those nearest to `start`, and their radius."""
    chosen = ops.nearest(start.cast(rows.points.z.dtype), rows.points, 0.0, rows.backend)[1]
    for _ in range(_MOST_TURNS):
        s, labels = rows.nearest(rows.take(chosen))
        better = ops.medoids(rows.points, labels, s.square(), len(chosen), _TOLERANCE, rows.backend)
        before, chosen = chosen, better.where(better >= 0, chosen)
        if torch.equal(before, chosen):
            break
    chosen = chosen.unique()
    others = Points(rows.points.z, rows.points.w.index_fill(0, chosen, -1.0))
    chosen = torch.cat([chosen, _top_up(rows, others, rows.take(chosen), len(start))])
    return chosen, _radius_of(rows.nearest(rows.take(chosen))[0])
