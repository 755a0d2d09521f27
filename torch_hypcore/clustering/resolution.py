"""Whether centres could be placed finely enough for the figures that are reported about them."""

from __future__ import annotations

import torch
from torch import Tensor

from ..data.point_set import PointSet
from ..data.resolution import is_rounded, rounding_of_s, unresolved

_NOTICEABLE = 0.01  # as a share of the largest distance
_NEGLIGIBLE = 1e-12  # at curvature 1: the last digits of a row near the origin


def check_centers(rows: PointSet, centers: PointSet, labels: Tensor, distances: Tensor) -> None:
    """Raises if the rounding of z could have hidden a change in the largest of `distances`."""
    if not is_rounded(rows):
        return
    index = (distances > 0).nonzero()[:, 0]
    if len(index):
        s = (distances[index] / (2 * rows.space.unit)).sinh()
        highest = (s + rounding_of_s(rows, rows.w[index], centers.w[labels[index]])).max()
        allowed = distances.max() * (1 + _NOTICEABLE) + _NEGLIGIBLE * rows.space.unit
        if rows.space.length(highest) > allowed:
            raise unresolved("their centres")


def error_of_radius(rows: PointSet, center_factor: Tensor, radius: Tensor) -> float:
    """How far the radius of a ball around valid, rounded `rows` may be off, relative to it."""
    if (rows.own == rows.own[:1]).all():
        return 0.0
    s = (radius / (2 * rows.space.unit)).sinh()
    lowest = rows.space.length(s - rounding_of_s(rows, rows.w.max(), center_factor))
    return float(radius / lowest - 1) if lowest > 0 else torch.inf
