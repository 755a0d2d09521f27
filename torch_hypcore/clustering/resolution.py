"""Whether centres could be placed finely enough for the figures that are reported about them."""

from __future__ import annotations

import torch
from torch import Tensor

from ..geometry.charts import to_ball
from ..rows.conversion import Converter
from ..rows.point_set import PointSet
from ..rows.resolution import is_rounded, moved_out, nearest, negligible, rounding_of_s

_NOTICEABLE = 0.01  # as a share of the largest distance


def are_resolved(rows: PointSet, centers: PointSet, labels: Tensor, distances: Tensor) -> bool:
    """Not if the rounding of z could have hidden a change in the largest of `distances`."""
    if not is_rounded(rows) or not len(index := (distances > 0).nonzero()[:, 0]):
        return True
    s = (distances[index] / (2 * rows.space.unit)).sinh()
    highest = (s + rounding_of_s(rows, rows.w[index], centers.w[labels[index]])).max()
    return is_about(rows, rows.space.length(highest), distances.max())


def is_about(rows: PointSet, radius: Tensor, least: Tensor, share: float = _NOTICEABLE) -> bool:
    """Whether `radius` is over `least` by that share at most, or by a negligible length."""
    return bool(radius <= least * (1 + share) + 2 * negligible(rows) * rows.space.unit)


def written_back(anchor: Tensor, centers: PointSet, moved: PointSet, rows: PointSet) -> PointSet:
    """`centers` of the `moved` rows, as centres of the `rows` themselves."""
    space, near = rows.space, rows.own[nearest(centers, moved)[1]]
    x, _ = moved_out(anchor, to_ball(centers.given, space), near, space)
    converter = Converter(space, "raise", rows.backend)
    return converter.convert(x.to(rows.given.dtype), name="centers", is_stored=True)


def error_of_radius(rows: PointSet, center_factor: Tensor, radius: Tensor) -> float:
    """How far the radius of a ball around valid, rounded `rows` may be off, relative to it."""
    if (rows.own == rows.own[:1]).all():
        return 0.0
    s = (radius / (2 * rows.space.unit)).sinh()
    lowest = rows.space.length(s - rounding_of_s(rows, rows.w.max(), center_factor))
    return float(radius / lowest - 1) if lowest > 0 else torch.inf
