"""The terms of the rules that drop a row, at curvature 1, with rounding counted against us."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import accumulate
from typing import TypeVar

import torch
from torch import Tensor

from ... import ops
from ...geometry.points import Points
from ...geometry.precision import relative_error, unit_roundoff
from ...ops.witnesses import Witnesses, in_teams, reaches
from ...rows.point_set import PointSet

_LARGEST_EXPONENT = 700.0  # sinh overflows soon after
_LARGEST_LAMBDA = 1e18  # a smaller λ is always safe, and λ² must fit float32
_STORED_DISTANCES = 2**21  # of one search, such that those of a call fit the kernels' cache

Number = TypeVar("Number", float, Tensor)


@dataclass(frozen=True)
class Rounding:
    """A true s lies within a factor 1 ± `relative` of the computed (|Δz| ± `slack`)·√(w·w′)."""

    relative: float
    slack: float
    backend: str

    @classmethod
    def of(cls, rows: PointSet) -> Rounding:
        """All rows must be valid."""
        dim, dtype = rows.z.shape[-1], rows.w.dtype
        is_ball = rows.space.coordinates == "ball"
        radius = float(rows.space.c) ** -0.5 if is_ball else 1.0
        # What squares lose to underflow, many times over.
        slack = (2.0**-480 if dtype == torch.float64 else 2.0**-50) * max(1.0, radius)
        if not is_ball or _has_clipped_rows(rows):
            slack += ((dim + 24) * unit_roundoff(dtype) + 2 * unit_roundoff(rows.z.dtype)) * radius
        return cls(relative_error(dtype, dim), slack, rows.backend)

    def half_separation(self, points: Points) -> float:
        """A lower bound on half the least distance between two of `points`.

        For k + 1 points this is L: two of them share a centre, so no k centres do better.
        """
        one = Points(points.z[None], points.w[None])
        return self.half_distance(float(ops.separations(one, self.slack, self.backend)))

    def half_distance(self, s: float) -> float:
        """A lower bound on d / 2, from a computed lower bound on s."""
        return math.asinh(s * (1 - self.relative))

    def near_s(self, eps: float, lower_bound: float) -> float:
        """A computed upper s at or below this proves a distance of at most ε·L."""
        return math.sinh(min(eps * lower_bound / 2, _LARGEST_EXPONENT)) * (1 - self.relative)

    def eps_for_near(self, s: Number, lower_bound: float) -> Number:
        """An ε whose `near_s` is at least `s`."""
        stretched = s * (1 + 2 * self.relative)
        half = stretched.asinh() if isinstance(stretched, Tensor) else math.asinh(stretched)
        return 2 * half / lower_bound * (1 + 1e-12)

    def lambda_squared(self, eps: float, lower_bound: float) -> float:
        """λ² = sinh²((1 + ε)·L/2) / sinh²(L/2), less the error in the squares of the rule."""
        return _lambda(eps, lower_bound) ** 2 * (1 - 5 * self.relative)

    def limits(self, eps: float, lower_bound: float) -> tuple[float, float]:
        return self.lambda_squared(eps, lower_bound), self.near_s(eps, lower_bound)


def _lambda(eps: float, lower_bound: float) -> float:
    half = lower_bound / 2
    ratio = math.sinh(min((1 + eps) * half, _LARGEST_EXPONENT)) / math.sinh(half)
    return min(ratio, _LARGEST_LAMBDA)


def _has_clipped_rows(rows: PointSet) -> bool:
    if rows.z is rows.given or len(rows) == 0:
        return False
    if not torch.equal(rows.z, rows.given):
        return True
    # A clipped row may round back onto itself. Its factor is then among the largest.
    factors, _ = ops.conformal_factors(rows.z[rows.w > rows.w.max() / 2], rows.space.c, "torch")
    return not (factors > 0).all()


@dataclass
class Allowance:
    """The steps that searches may still take, as `Kept.search_steps` counts them."""

    steps: float = math.inf
    is_trial: bool = False  # then all open rows are kept once a search is refused
    has_refused: bool = False
    has_served: bool = False  # whether any search has found witnesses

    def covers(self, steps: float) -> bool:
        self.has_refused |= steps > self.steps
        return steps <= self.steps


class Kept:
    """Rows that stay for good, so that every proof made against them stays valid."""

    def __init__(
        self, rows: PointSet, k: int, lower_bound: float, rounding: Rounding, z: int
    ) -> None:
        self.k, self.z = k, z  # centres, and rows that they may leave out
        self.lower_bound = lower_bound  # L, from k + z + 1 of the rows
        self.rounding = rounding
        self.points = rows.points
        self.given, self.space = rows.given, rows.space  # of the rows that it began with

    def __len__(self) -> int:
        return len(self.points)

    def needed(self, g: int) -> int:
        """How many witnesses the rule asks for, if they are one team."""
        return g * self.k + self.z + 1

    @property
    def in_teams(self) -> bool:
        return in_teams(self.k, self.z + 1)

    @property
    def search_length(self) -> int:
        """How many witnesses a search with g = 1 may take."""
        return (self.k + 1) * (self.z + 1) if self.in_teams else self.needed(1)

    def search_steps(self, pool: float) -> float:
        """What a search among so many kept rows costs: a *step* for each of them and each witness.

        The witnesses' distances to them are worked out once for all searches of a call, which is
        like D searches more. Where they are too many to store, each search pays for them.
        """
        steps = pool * min(pool, self.search_length)
        return steps if steps < _STORED_DISTANCES else steps * (1 + self.points.z.shape[1] / 4)

    def near_s(self, eps: float) -> float:
        return self.rounding.near_s(eps, self.lower_bound)

    def thin(
        self, points: Points, lengths: list[int], fixed: list[int], eps: float, backend: str
    ) -> Tensor:
        """`ops.thin_sets` on these terms, for sets of those `lengths`."""
        offsets = torch.tensor([0, *accumulate(lengths)], device="cpu")
        limits = [self.rounding.limits(eps, self.lower_bound)] * len(lengths)
        sets = offsets, offsets.new_tensor(fixed), offsets.new_tensor(limits, dtype=points.w.dtype)
        return ops.thin_sets(points, *sets, self.rounding.slack, self.k, self.z + 1, backend)

    def witnesses(self, eps: float) -> ops.Witnesses:
        lambda_squared = self.rounding.lambda_squared(eps, self.lower_bound)
        return ops.Witnesses(self.points, lambda_squared, self.rounding.slack)

    def handicaps(self, eps: Tensor, most: float) -> Tensor:
        """A row whose w is multiplied by one of these, and that then has witnesses at ε = `most`,
        has them at that `eps`. For the rule's left side is proportional to w, and its right to λ².
        """
        half = self.lower_bound / 2
        top = _lambda(most, self.lower_bound) * math.sinh(half)
        return (eps + 1).mul_(half).sinh_().div_(top).clamp_max_(1).pow_(-2)


def reach_of(points: Points, kept: Witnesses, count: int) -> Tensor:
    """For each of `points`, an s that certainly takes in `count` of `kept`, which has as many."""
    found = torch.empty_like(points.w)
    for part, reach in reaches(points, kept):
        found[part] = reach.topk(count, largest=False, sorted=False).values.amax(1)
    return found
