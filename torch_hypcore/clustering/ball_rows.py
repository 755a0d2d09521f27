"""The rows being clustered, in ball coordinates whatever the caller's are."""

from __future__ import annotations

import torch
from torch import Tensor

from .. import ops
from ..geometry.charts import BallPoint, from_ball, points_in_ball, uses_angle
from ..geometry.points import Points
from ..geometry.precision import unit_roundoff
from ..rows.conversion import Converter
from ..rows.point_set import PointSet
from .alternate import nearest

_MEAN_ROWS = 4096
_FLOAT32_RANGE = (1e-12, 1e12)  # of c, within which squares of coordinates keep their digits


class BallRows:
    """Valid rows. Searches run on `points`, and results are measured on `rows`."""

    def __init__(self, rows: PointSet) -> None:
        self.rows, self.backend, self.c = rows, rows.backend, float(rows.space.c)
        self.points = rows.points
        if rows.space.coordinates != "ball":
            b, margin = points_in_ball(rows.points, rows.space)
            self.points = Points(b.div_(self.c**0.5), self.c**0.5 / margin[:, 0])

    def __len__(self) -> int:
        return len(self.points)

    def narrow(self, tolerance: float) -> None:
        """Rounds `points` to float32, which is quicker, if none moves by more than `tolerance`."""
        z, w = self.points.z, self.points.w
        shift = 2 * unit_roundoff(torch.float32) * float(w.max()) / self.c**0.5
        if shift <= tolerance and _FLOAT32_RANGE[0] < self.c < _FLOAT32_RANGE[1]:
            self.points = Points(z.float(), w)

    def take(self, index: Tensor) -> Points:
        """In the working precision, as centres are."""
        return widened(self.points.take(index))

    def nearest(self, centers: Points) -> tuple[Tensor, Tensor]:
        return nearest(self.points, centers, self.backend)

    def in_coordinates(self, centers: Points) -> Tensor:
        """`centers` as the caller holds points."""
        space, given = self.rows.space, self.rows.given
        point = BallPoint(centers.z, (space.c.sqrt() / centers.w)[:, None])
        return from_ball(point, space, given.dtype, angle=uses_angle(given, space))

    def as_returned(self, centers: Points) -> PointSet:
        """`centers` once they are rounded to the caller's coordinates."""
        return self._converted(self.in_coordinates(centers))

    def with_rows(self, centers: PointSet, places: Tensor, index: Tensor) -> PointSet:
        """`centers` with the rows `index` at `places`, unrounded by the way through the ball."""
        own, is_clipped = self.rows.given[index], self.rows.is_clipped
        if is_clipped is not None:
            own = own.where(~is_clipped[index, None], self.in_coordinates(self.take(index)))
        return self._converted(centers.given.index_copy(0, places, own))

    def mean(self) -> Points:
        """The centre of mass of an even sample of the rows."""
        index = torch.arange(0, len(self), -(-len(self) // _MEAN_ROWS), device=self.rows.device)
        sample, labels = self.take(index), torch.zeros_like(index)
        weights = torch.ones_like(sample.w)
        return ops.centroids(sample, labels, weights, sample.cut(0, 1), self.c, self.backend)[0]

    def _converted(self, centers: Tensor) -> PointSet:
        return Converter(self.rows.space, "raise", self.backend).convert(centers, name="centers")


def in_unit_ball(points: Points, c: float) -> BallPoint:
    return BallPoint(points.z.to(points.w.dtype) * c**0.5, (c**0.5 / points.w)[:, None])


def widened(points: Points) -> Points:
    return Points(points.z.to(points.w.dtype), points.w)


def moved(points: Points, device: torch.device | str) -> Points:
    return Points(points.z.to(device), points.w.to(device))


def bucket_maxima(values: Tensor, cells: Tensor, cell_count: int, buckets: int) -> Tensor:
    """Up to `buckets` rows of high value from each cell, its highest among them, in one pass."""
    rows = torch.arange(len(values), device=values.device)
    highest = cell_argmax(values, cells * buckets + rows % buckets, cell_count * buckets)
    return highest[highest < len(values)]


def sole_rows(given: Tensor, weights: Tensor, cells: Tensor, cell_count: int) -> Tensor:
    """For each cell whose weight is all on copies of one row, that row. For the others, −1."""
    heaviest = cell_argmax(weights, cells, cell_count).clamp_max(len(cells) - 1)
    is_other = (given != given[heaviest[cells]]).any(1)
    totals = weights.new_zeros(cell_count).index_add_(0, cells, weights)
    others = torch.zeros_like(totals).index_add_(0, cells, weights * is_other)
    return heaviest.where((totals > 0) & (others == 0), -1)


def cell_argmax(values: Tensor, cells: Tensor, cell_count: int) -> Tensor:
    """The first row of highest value in each cell, or the number of rows if it is empty."""
    highest = values.new_full((cell_count,), -torch.inf).scatter_reduce_(0, cells, values, "amax")
    rows = (values == highest[cells]).nonzero()[:, 0]
    # By a sort, since MPS has no scatter_reduce for the least of whole numbers.
    owners, order = cells[rows].sort(stable=True)
    is_first = owners.diff(prepend=owners[:1] - 1) > 0
    found = rows.new_full((cell_count,), len(values))
    return found.index_copy_(0, owners[is_first], rows[order[is_first]])
