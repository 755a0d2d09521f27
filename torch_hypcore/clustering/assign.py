"""Each row's nearest centre."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .._util.checks import check_alike, check_matrix
from .._util.interop import accepts_arrays
from .._util.progress import Progress
from ..geometry.space import Coordinates, Curvature
from ..ops.backend import Backend
from ..rows.conversion import OnInvalid, Options
from ..rows.point_set import VALID, PointSet, Repairs
from ..rows.resolution import nearest

if TYPE_CHECKING:
    from geoopt import Manifold


class Assignment(NamedTuple):
    """The result of `assign`.

    Attributes:
        labels: int64 [n]. The nearest centre, the lowest among equals.
        distances: [n], to that centre.
        counts: int64 [m]. The rows of each centre.

    >>> x = torch.tensor([[-0.5], [0.4], [0.6]])
    >>> assign(x, x[:2], c=1.0).counts
    tensor([1, 2])
    """

    labels: Tensor
    distances: Tensor
    counts: Tensor


@accepts_arrays("x", "centers")
def assign(
    x: Tensor,
    centers: Tensor,
    *,
    progress: bool = False,
    manifold: Manifold | None = None,
    c: Curvature | None = None,
    coordinates: Coordinates | None = None,
    on_invalid: OnInvalid = "raise",
    backend: Backend = "auto",
) -> Assignment:
    """The nearest of `centers` for every row of `x`, without an n × m buffer.

    With `on_invalid="clip"`, a row that is not finite gets label −1 and distance 0.

    Shapes: `x` [n, D] and `centers` [m, D] give `labels` [n], `distances` [n] and `counts` [m].

    Returns:
        Each row's nearest centre and its distance, and each centre's number of rows.

    Raises:
        ValueError: for an invalid row or centre, which it names, or if there is no centre.

    >>> x = torch.tensor([[-0.5, 0.0], [0.4, 0.0], [0.6, 0.0]])
    >>> assign(x, x[:2], c=1.0).labels
    tensor([0, 1, 1])
    """
    check_matrix("x", x)
    check_matrix("centers", centers)
    check_alike("centers", centers, "x", x)
    if len(centers) == 0 and len(x) > 0:
        raise ValueError("centers has no rows; pass at least one centre")
    options = Options(manifold, c, coordinates, on_invalid, backend)
    converter = options.converter(x if hasattr(x, "manifold") else centers)
    dtype = torch.promote_types(torch.promote_types(x.dtype, centers.dtype), torch.float32)
    x, centers = x.to(dtype), centers.to(dtype)
    if on_invalid == "clip":
        # Together, so that a row and a centre that are both clipped go to the same depth.
        both = converter.convert(torch.cat([x, centers]))
        rows, anchors = both.cut(0, len(x)), both.cut(len(x), len(both))
        Repairs.of(rows).warn()
        Repairs.of(anchors).warn("centres")
    else:
        rows = converter.convert(x)
        anchors = converter.convert(centers, name="centers")
    if not progress:  # a compiled graph could not hold the bar
        return assign_rows(rows, anchors)
    with Progress("assigning", wanted=True):
        return assign_rows(rows, anchors)


def assign_rows(rows: PointSet, centers: PointSet) -> Assignment:
    real = rows.has(VALID)
    labels, s = torch.full_like(real, -1, dtype=torch.int64), torch.zeros_like(rows.w)
    anchors, anchor_index = centers.valid()
    if len(anchors):
        s, label = nearest(rows, anchors)
        labels, s = anchor_index[label].where(real, -1), s.where(real, 0.0)
    elif real.any():
        raise ValueError("no row of centers is finite; pass at least one finite centre")
    counts = torch.bincount(labels + 1, minlength=len(centers) + 1)[1:]
    return Assignment(labels, rows.space.length(s), counts)
