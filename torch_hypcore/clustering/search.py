"""The search for k centres with a small radius, and for a lower bound on it."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .. import ops
from .._util.progress import reach
from ..geometry.points import Points, lower_s
from ..selection.guarantee.rules import Rounding
from .ball_rows import BallRows
from .medoids import refine_rows
from .one_center import enclose
from .refine import Refiner, top_up
from .sweeps import Sweep

_ROOT_TOLERANCE = 1e-2  # a root only has to be roughly central
_NEGLIGIBLE = 1e-3  # as a share of the radius
_CLOSE_ENOUGH = 1.04  # within this factor of the lower bound, no centre is relocated
_MOST_RELOCATIONS = 24
_RELOCATION_BUDGET = 4000  # a try costs about k · D


class Search:
    """Starts from farthest-first and from sweeps about two roots, and refines each."""

    def __init__(self, rows: BallRows, k: int, lower_bound: float) -> None:
        self.rows, self.k, self.lower_bound = rows, k, lower_bound
        self.rounding = Rounding.of(rows.rows)
        if k == 1:
            self.middle, ball = enclose(rows)
            self._bound_by_ball(torch.from_numpy(ball.support), torch.from_numpy(ball.alpha))
        else:
            rows.narrow(_NEGLIGIBLE * lower_bound)
            self.middle, _ = enclose(rows, _ROOT_TOLERANCE)
        self.sweeps = [Sweep(rows, root) for root in (self.middle, rows.mean())]
        depth, _ = rows.nearest(self.middle)
        self.anchors = ops.farthest_first(rows.points, depth, None, k + 1, rows.backend).indices
        self._bound_by_packing(self.anchors)
        for sweep in self.sweeps:
            self._bound_by_packing(sweep.packing(k + 1, self.lower_bound))

    def best_centers(self) -> Points:
        if self.k == 1:
            return self.middle
        refiner = Refiner(self.rows)
        for start in self._starts(discrete=False):
            refiner.refine(start)
        if refiner.radius > _CLOSE_ENOUGH * self.lower_bound:
            affordable = _RELOCATION_BUDGET // (self.k * self.rows.points.z.shape[1])
            refiner.relocate(min(_MOST_RELOCATIONS, 2 * self.k, affordable))
        return refiner.best

    def best_rows(self) -> Tensor:
        rows, found = self.rows, []
        for start in self._starts(discrete=True):
            narrow = Points(start.z.to(rows.points.z.dtype), start.w)
            found.append(refine_rows(rows, ops.nearest(narrow, rows.points, 0.0, rows.backend)[1]))
        return min(found, key=lambda pair: pair[1])[0]

    def _starts(self, *, discrete: bool) -> Iterator[Points]:
        for done, sweep in enumerate([None, *self.sweeps], 1):
            reach(done / (len(self.sweeps) + 2))
            if sweep is None:
                yield self.rows.take(self.anchors[: self.k])
            else:
                yield top_up(
                    self.rows, sweep.cover(self.k, self.lower_bound, discrete=discrete), self.k
                )

    def _bound_by_packing(self, rows: Tensor | None) -> None:
        if rows is not None:
            bound = self.rounding.half_separation(self.rows.rows.points.take(rows))
            self.lower_bound = max(self.lower_bound, bound)

    def _bound_by_ball(self, support: Tensor, alpha: Tensor) -> None:
        """Any α on the simplex gives sinh²R ≥ 2·αᵀSα."""
        points = self.rows.rows.points.take(support.to(self.middle.w.device))
        table = lower_s(points, points, self.rounding.slack).cpu().double().square()
        sinh = math.sqrt(2 * float(alpha @ table @ alpha)) * (1 - 2 * self.rounding.relative)
        self.lower_bound = max(self.lower_bound, math.asinh(sinh))
