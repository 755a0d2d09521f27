"""The numbers in the proofs, with rounding counted against us. All are at curvature 1."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from ..geometry.points import Points, lower_s
from ..geometry.precision import relative_error
from ..ops.chunks import chunks
from ..ops.embedding import Embedding

_LARGEST_EXPONENT = 700.0  # sinh overflows soon after
_LARGEST_LAMBDA = 1e18  # a smaller λ is always safe, and λ² must fit float32


@dataclass(frozen=True)
class Rounding:
    """A true s lies within a factor 1 ± `relative` of the computed (|Δz| ± `slack`)·√(w·w′)."""

    relative: float
    slack: float

    @classmethod
    def of(cls, embedding: Embedding) -> Rounding:
        points = embedding.points
        return cls(relative_error(points.w.dtype, points.z.shape[-1]), embedding.slack())

    def half_separation(self, points: Points) -> float:
        """A lower bound on half the least distance between two of `points`.

        For k + 1 points this is L: two of them share a centre, so no k centres do better.
        """
        least = points.w.new_full((), math.inf)
        for part in chunks(len(points), len(points), points.w.device):
            s = lower_s(points.cut(part.start, part.stop), points, self.slack)
            s.diagonal(part.start).fill_(math.inf)
            least = torch.minimum(least, s.min())
        return math.asinh(float(least) * (1 - self.relative))

    def near_s(self, eps: float, lower_bound: float) -> float:
        """A computed upper s at or below this proves a distance of at most ε·L."""
        return math.sinh(min(eps * lower_bound / 2, _LARGEST_EXPONENT)) * (1 - self.relative)

    def eps_for_near(self, s: float, lower_bound: float) -> float:
        """An ε whose `near_s` is at least `s`."""
        return 2 * math.asinh(s * (1 + 2 * self.relative)) / lower_bound * (1 + 1e-12)

    def lambda_squared(self, eps: float, lower_bound: float) -> float:
        """λ² = sinh²((1 + ε)·L/2) / sinh²(L/2), less the error in the squares of the rule."""
        half = lower_bound / 2
        ratio = math.sinh(min((1 + eps) * half, _LARGEST_EXPONENT)) / math.sinh(half)
        return min(ratio, _LARGEST_LAMBDA) ** 2 * (1 - 5 * self.relative)
