"""What every search for centres needs: its rows, their cells, and the way back to the caller.

A search runs in ball coordinates, whatever the caller's are. Every figure that is reported is then
measured on the caller's rows, from the centres as they are returned.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import ops
from .._util.checks import check_alike, check_matrix
from .._util.interop import to_array, to_tensor
from ..geometry.charts import BallPoint, from_ball, points_in_ball, to_ball, uses_angle
from ..geometry.points import Points
from ..geometry.precision import unit_roundoff, working_dtype
from ..ops.centers import cell_argmax
from ..rows import resolution
from ..rows.conversion import Converter, Options, read_scores
from ..rows.groups import Groups
from ..rows.layouts import Layout, Ragged, read_layout
from ..rows.point_set import NOT_FINITE, PointSet, Repairs
from ..rows.sources import InMemory

_FLOAT32_RANGE = (1e-12, 1e12)  # of c, within which squares of coordinates keep their digits
_NOTICEABLE = 0.01  # as a share of the largest distance

Sets = tuple[Any, Any, Any]  # rows, mask and batch, as the caller gave them


def valid_rows(x: Tensor, options: Options) -> tuple[PointSet, Tensor]:
    """The rows to cluster, and their indices in `x`. It warns of any that were repaired."""
    check_matrix("x", x)
    everything = options.convert(x)
    Repairs.of(everything).warn()
    return everything.valid()


def labels_in(x: Tensor, index: Tensor, labels: Tensor) -> Tensor:
    """For all rows of `x`, from those of its valid rows. The others get −1."""
    if len(index) == len(x):
        return labels
    return labels.new_full((len(x),), -1).index_copy_(0, index, labels)


def open_with_centers(
    converter: Converter, rows: Sets, centers: Sets, name: str = "centers"
) -> tuple[InMemory, InMemory]:
    """Both in the groups of the rows. Centres of any other group count as masked."""
    (x, mask, batch), (y, center_mask, center_batch) = rows, centers
    batch, center_batch = _numbered_alike(batch, center_batch)
    layout = read_layout(x, mask, batch)
    other = read_layout(y, center_mask, center_batch, (name, "center_mask", "center_batch"))
    check_alike(name, y, "x", x)
    if x.shape[:-2] != y.shape[:-2]:
        raise ValueError(
            f"{name} has shape {tuple(y.shape)} and x has {tuple(x.shape)}; pass both as [n, D], "
            "or both with as many sets"
        )
    if converter.on_invalid == "clip":
        points, anchors = _clipped_together(converter, x, layout, y, other)
        Repairs.of(points).warn()
        Repairs.of(anchors).warn("centres")
    else:
        points, anchors = layout.arrange(x, converter), other.arrange(y, converter, name)
    own, theirs = InMemory(layout, points, {}), InMemory(other, anchors, {})
    if isinstance(layout, Ragged) and isinstance(other, Ragged):
        ids = other.column_of(other.batch)
        theirs = InMemory(other, anchors.masked(~torch.isin(ids, layout.ids)), {})
        starts = torch.searchsorted(theirs.by_ordinal(ids).contiguous(), layout.ids)
        theirs.groups = Groups(pad(starts, (0, 1), value=len(theirs.rows)))
    if own.shape or anchors.status is not None or len(y) == 0:  # or else there is no need to wait
        is_unserved = (own.groups.host.lengths > 0) & (theirs.groups.host.lengths == 0)
        for group in is_unserved.nonzero()[:1]:
            where = f" for {layout.name_of(int(group))}" if own.shape else ""
            raise no_centers(anchors, name, where)
    return own, theirs


def no_centers(centers: PointSet, name: str = "centers", where: str = "") -> ValueError:
    finite = " finite" if centers.has(NOT_FINITE).any() else ""
    return ValueError(f"{name} has no{finite} rows{where}; pass at least one{finite} centre")


def _numbered_alike(batch: Any, center_batch: Any) -> tuple[Any, Any]:
    """One name gets one id, though only one side may have it."""
    if (batch is None) != (center_batch is None):
        raise ValueError("only one of batch and center_batch is given; pass both")
    pair = {"batch": batch, "center_batch": center_batch}
    arrays = [to_array(*one) for one in pair.items() if not isinstance(one[1], Tensor | None)]
    if not any(array.dtype.kind in "OSTU" for array in arrays):
        return batch, center_batch
    if len(arrays) < 2 or any(one.size and one.dtype.kind not in "OSTU" for one in arrays):
        raise TypeError("one of batch and center_batch has names; pass names in both, or ids")
    first, second = (one.astype(str if one.dtype.kind == "S" else object) for one in arrays)
    ids = to_tensor("batch and center_batch", np.append(first, second), holds="groups")
    return ids[: first.size].view(first.shape), ids[first.size :].view(second.shape)


def _clipped_together(
    converter: Converter, x: Tensor, layout: Layout, centers: Tensor, other: Layout
) -> tuple[PointSet, PointSet]:
    """So that a row and a centre of one set that are both clipped go to the same depth."""
    axis, groups = x.dim() - 2, None
    masks = [
        rows.new_ones(rows.shape[:-1], dtype=torch.bool) if own.mask is None else own.mask
        for rows, own in ((x, layout), (centers, other))
    ]
    if isinstance(layout, Ragged) and isinstance(other, Ragged):
        groups = torch.cat([layout.batch, other.batch]).unique(return_inverse=True)[1]
    both = converter.convert(
        torch.cat([x, centers], axis), mask=torch.cat(masks, -1), groups=groups
    )
    n, m = x.shape[axis], centers.shape[axis]
    return (
        both.map(lambda column: layout.column_of(column.narrow(axis, 0, n))),
        both.map(lambda column: other.column_of(column.narrow(axis, n, m))),
    )


def read_weights(sample_weight: Any, x: Tensor, mask: Tensor | None = None) -> Tensor:
    """One for each row of `x` [n], [n, D] or [B, n, D]."""
    shape = x.shape[:-1] or x.shape
    if sample_weight is None:
        return x.new_ones(shape, dtype=working_dtype(x.device))
    return read_scores(sample_weight, shape, x.device, mask, name="sample_weight")


def no_weight(group: str = "") -> ValueError:
    return ValueError(
        f"{group or 'x'} has no valid row of positive weight, as it is empty or every weight "
        "is zero; pass at least one"
    )


class BallRows:
    """Valid rows. Searches run on `points`, and results are measured on `original`."""

    def __init__(self, rows: PointSet) -> None:
        self.original, self.points = rows, rows.points
        self.c, self.backend = float(rows.space.c), rows.backend
        if rows.space.coordinates != "ball":
            b, margin = points_in_ball(rows.points, rows.space)
            self.points = Points(b.div_(self.c**0.5), self.c**0.5 / margin[:, 0])

    def __len__(self) -> int:
        return len(self.points)

    def narrow(self, tolerance: float) -> None:
        """Rounds `points` to float32, which is quicker, if none moves by more than `tolerance`."""
        shift = 2 * unit_roundoff(torch.float32) * float(self.points.w.max()) / self.c**0.5
        if shift <= tolerance and _FLOAT32_RANGE[0] < self.c < _FLOAT32_RANGE[1]:
            self.points = self.points.cast(torch.float32)

    def take(self, index: Tensor) -> Points:
        """In the working precision, as centres are."""
        return widened(self.points.take(index))

    def nearest(self, centers: Points) -> tuple[Tensor, Tensor]:
        return nearest_centers(self.points, centers, self.backend)

    def as_returned(self, centers: Points) -> PointSet:
        """`centers` once they are rounded to the caller's coordinates."""
        return self._converted(self._in_coordinates(centers))

    def with_rows(self, centers: PointSet, places: Tensor, index: Tensor) -> PointSet:
        """`centers` with the rows `index` at `places`, unrounded by the way through the ball."""
        own, is_clipped = self.original.given[index], self.original.is_clipped
        if is_clipped is not None:
            own = own.where(~is_clipped[index, None], self._in_coordinates(self.take(index)))
        return self._converted(centers.given.index_copy(0, places, own))

    def _in_coordinates(self, centers: Points) -> Tensor:
        space, given = self.original.space, self.original.given
        point = BallPoint(centers.z, (space.c.sqrt() / centers.w)[:, None])
        return from_ball(point, space, given.dtype, angle=uses_angle(given, space))

    def _converted(self, x: Tensor) -> PointSet:
        return Converter(self.original.space, "raise", self.backend).convert(x, name="centers")


def in_unit_ball(points: Points, c: float) -> BallPoint:
    return BallPoint(widened(points).z * c**0.5, (c**0.5 / points.w)[:, None])


def widened(points: Points) -> Points:
    return points.cast(points.w.dtype)


def center_of_mass(points: Points, weights: Tensor, c: float, backend: str) -> Points:
    labels = torch.zeros_like(weights, dtype=torch.int64)
    return ops.centroids(points, labels, weights, widened(points.cut(0, 1)), c, backend).centers


# A cell is the rows that have one label, such as those of one centre.


def nearest_centers(points: Points, centers: Points, backend: str) -> tuple[Tensor, Tensor]:
    """Each row's s to its nearest centre, and which that is. They meet in the rows' precision."""
    return ops.nearest(points, centers.cast(points.z.dtype), 0.0, backend)


def cell_sums(values: Tensor, cells: Tensor, cell_count: int, backend: str = "auto") -> Tensor:
    if values.requires_grad:
        return values.new_zeros(cell_count).index_add(0, cells, values)
    return ops.cell_sums(values, cells, cell_count, backend)


def cell_shares(weights: Tensor, cells: Tensor, cell_count: int, backend: str = "auto") -> Tensor:
    """`weights` scaled so that they sum to 1 in each cell that has any."""
    totals = cell_sums(weights, cells, cell_count, backend)
    return weights / totals.where(totals > 0, 1)[cells]


def sole_rows(given: Tensor, weights: Tensor, cells: Tensor, cell_count: int) -> Tensor:
    """For each cell whose weight is all on copies of one row, that row. For the others, −1."""
    heaviest = cell_argmax(weights, cells, cell_count).clamp_max(len(cells) - 1)
    is_other = (given != given[heaviest[cells]]).any(1)
    others = cell_sums(weights * is_other, cells, cell_count)
    return heaviest.where((cell_sums(weights, cells, cell_count) > 0) & (others == 0), -1)


# Far out, z is too coarse to place centres among hyperboloid or polar rows. A search then moves
# the rows in, solves about the origin, and writes the centres back.


def are_resolved(rows: PointSet, centers: PointSet, labels: Tensor, distances: Tensor) -> bool:
    """Not if the rounding of z could have hidden a change in the largest of `distances`."""
    if not resolution.is_rounded(rows) or not len(index := (distances > 0).nonzero()[:, 0]):
        return True
    s = (distances[index] / (2 * rows.space.unit)).sinh()
    highest = (s + resolution.rounding_of_s(rows, rows.w[index], centers.w[labels[index]])).max()
    return is_about(rows, rows.space.length(highest), distances.max())


def is_about(rows: PointSet, radius: Tensor, least: Tensor, share: float = _NOTICEABLE) -> bool:
    """Whether `radius` is over `least` by that share at most, or by a negligible length."""
    return bool(radius <= least * (1 + share) + 2 * resolution.negligible(rows) * rows.space.unit)


def written_back(anchor: Tensor, centers: PointSet, moved: PointSet, rows: PointSet) -> PointSet:
    """`centers` of the `moved` rows, as centres of the `rows` themselves."""
    space, near = rows.space, rows.own[resolution.nearest(centers, moved)[1]]
    x, _ = resolution.moved_out(anchor, to_ball(centers.given, space), near, space)
    converter = Converter(space, "raise", rows.backend)
    return converter.convert(x.to(rows.given.dtype), name="centers", is_stored=True)
