"""Greedy sweeps from the rim inward, which are exact on trees and nearly so on tree-like data.

Take the outermost row that is still open, close all rows near it, and repeat. "Outermost" is
seen from a root that the data determines, so that nothing depends on where the origin is.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .. import ops
from .._util.devices import most_elements
from ..geometry.charts import step_toward
from ..geometry.points import Points
from .alternate import nearest
from .ball_rows import BallRows

_TOLERANCE = 1e-3  # relative, of a bisection
_BLOCK, _DISCRETE_BLOCK = 256, 32  # open rows whose balls are placed at once, some in vain

# From the positions of open rows, in order from the rim, to the points whose balls close them.
Placement = Callable[[Tensor], Points]


class Sweep:
    def __init__(self, rows: BallRows, root: Points) -> None:
        self.rows, self.root = rows, root
        self.depth, self.order = rows.nearest(root)[0].sort(descending=True, stable=True)
        self.radius = 2 * math.asinh(float(self.depth[0]))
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
        place, block = (
            (self._innermost, _DISCRETE_BLOCK) if discrete else (self._toward_root, _BLOCK)
        )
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

    def _run(self, reach: float, limit: int, place: Placement, block: int) -> tuple[Tensor, Points]:
        """Places balls of radius `reach` until no row is open or there are `limit` of them."""
        rows, s = self.rows, math.sinh(reach / 2)
        positions, centers, start = self.order[:0], self.root.cut(0, 0), 0
        while start < len(rows) and len(centers) < limit:
            stop = min(len(rows), start + min(max(_BLOCK, start), self._longest))
            waiting = torch.arange(start, stop, device=self.order.device)
            points, fresh, start = rows.points.take(self.order[start:stop]), centers, stop
            while len(waiting) and len(centers) < limit:
                if len(fresh):
                    left = (nearest(points, fresh, rows.backend)[0] > s).nonzero()[:, 0]
                    waiting, points = waiting[left], points.take(left)
                if len(waiting):
                    size = min(block, 32 + 2 * (limit - len(centers)))
                    offers = place(waiting[:size])
                    is_near = self._distances(offers, points.cut(0, size)) <= reach
                    chosen = waiting.new_tensor(
                        _greedy(is_near.cpu().numpy(), limit - len(centers))
                    )
                    fresh, positions = offers.take(chosen), torch.cat([positions, waiting[chosen]])
                    centers, waiting, points = (
                        centers.join(fresh),
                        waiting[size:],
                        points.cut(size, stop),
                    )
        return positions, centers

    def _distances(self, centers: Points, points: Points) -> Tensor:
        narrow = Points(centers.z.to(points.z.dtype), centers.w)
        return ops.distance_table(narrow, points, self.rows.backend)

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
            is_near = (
                self._distances(
                    own.take(left), self.rows.points.take(self.order[start:stop].flip(0))
                )
                <= radius
            )
            has_one, first = is_near.max(1)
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
