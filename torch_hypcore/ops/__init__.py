"""The operators on (z, w). Everything above this layer is written once, for all backends.

All distances here are s = sinh(d / 2) at curvature 1, in the dtype of the weights.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry.invalid import check_rows
from ..geometry.points import Points
from . import registry  # noqa: F401  (defines torch.ops.hypcore)

_OPS = torch.ops.hypcore


class Traversal(NamedTuple):
    indices: Tensor  # within each set, and −1 past its eligible rows
    radii: Tensor  # from each pick to the earlier ones; 0 where there is no distance
    cover: Tensor  # from the farthest remaining row to the picks, one for each set


class Witnesses(NamedTuple):
    """Kept rows, and the terms on which they may vouch for another row."""

    points: Points
    lambda_squared: float  # lessened by the relative error of both sides of the rule
    slack: float

    def take(self, index: Tensor) -> Witnesses:
        return self._replace(points=self.points.take(index))

    def unpack(self) -> tuple[Tensor, Tensor, float, float]:
        return self.points.z, self.points.w, self.lambda_squared, self.slack


def ball_weights(x: Tensor, c: Tensor, backend: str) -> tuple[Tensor, Tensor]:
    """Weights [...] of ball rows [..., D], and their s² to the origin."""
    return _OPS.ball_weights.default(x, c, backend)


def checked_weights(w: Tensor, x: Tensor, c: Tensor, coordinates: str, name: str) -> Tensor:
    """`w` again, or a ValueError about the first row of `x` whose weight is not positive."""
    if torch.compiler.is_compiling():
        return _OPS.checked_weights.default(w, x, c, coordinates, name)
    check_rows(name, x, w, c, coordinates)
    return w


def farthest_first(
    points: Points, priority: Tensor, gaps: Tensor | None, size: int, backend: str
) -> Traversal:
    """`size` picks from each set of `points` [..., n], ties going to the lowest index.

    `gaps` [..., n] holds each row's s to rows chosen earlier. Where there are none, the first
    pick is the row of highest `priority` [..., n]. A row of weight 0 is picked last and counts
    toward no figure. A row of negative weight is never picked.
    """
    return Traversal(
        *_OPS.farthest_first.default(points.z, points.w, priority, gaps, size, backend)
    )


def farthest_first_ragged(
    points: Points,
    priority: Tensor,
    gaps: Tensor | None,
    row_offsets: Tensor,
    pick_offsets: Tensor,
    picks: int,
    backend: str,
) -> Traversal:
    """The same for sets laid end to end, whose `picks` picks are laid end to end too."""
    return Traversal(
        *_OPS.farthest_first_ragged.default(
            points.z, points.w, priority, gaps, row_offsets, pick_offsets, picks, backend
        )
    )


def nearest(points: Points, anchors: Points, slack: float, backend: str) -> tuple[Tensor, Tensor]:
    """For each of `points` [n], s to the nearest of `anchors` [m], and which that is.

    The anchor is chosen in the precision of z, the lowest among equals. Its s is then computed
    in the precision of w, with `slack` added to |Δz|.
    """
    return _OPS.nearest.default(points.z, points.w, anchors.z, anchors.w, slack, backend)


def find_witnesses(
    points: Points, kept: Witnesses, k: int, largest_group: int, backend: str
) -> tuple[Tensor, Tensor]:
    """For each of `points` [n], a greedy search for g·k + 1 witnesses among `kept` [m].

    It tries g = 1, 2, 4, … up to `largest_group`. Returns the g that served [n], or 0, and the
    witnesses [n, min(largest_group·k + 1, m)], padded with −1.
    """
    return _OPS.find_witnesses.default(
        points.z, points.w, *kept.unpack(), k, largest_group, backend
    )


def test_witnesses(points: Points, members: Witnesses, g: int, backend: str) -> Tensor:
    """For each of `points` [n], whether every two of `members` satisfy the witness rule."""
    return _OPS.test_witnesses.default(points.z, points.w, *members.unpack(), g, backend)
