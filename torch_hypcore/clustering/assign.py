"""Each row's nearest centre."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .._util.checks import check_float_tensor
from .._util.interop import accepts_arrays
from .._util.progress import Progress
from ..geometry.space import Coordinates, Curvature, Space, resolve_space
from ..ops.backend import Backend
from ..rows.conversion import Converter, OnInvalid
from ..rows.groups import tally
from ..rows.point_set import VALID, PointSet
from ..rows.resolution import nearest, paired_s, tracked
from .centers import no_centers, open_with_centers

if TYPE_CHECKING:
    from geoopt import Manifold


class Assignment(NamedTuple):
    """The result of `assign`.

    Attributes:
        labels: int64 [n] or [B, n]. The nearest centre, the lowest among equals. It is an index
            into `centers`, or for a padded batch into the row's own set of them.
        distances: float64, to that centre.
        counts: int64 [m] or [B, m]. The rows of each centre, which may be none.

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
    mask: Tensor | None = None,
    batch: Sequence[int] | Tensor | None = None,
    center_mask: Tensor | None = None,
    center_batch: Sequence[int] | Tensor | None = None,
    progress: bool = False,
    manifold: Manifold | None = None,
    c: Curvature | None = None,
    coordinates: Coordinates | None = None,
    on_invalid: OnInvalid = "raise",
    backend: Backend = "auto",
) -> Assignment:
    """The nearest of `centers` for every row of `x`, without an n × m buffer.

    The distances carry gradients if the rows, the centres or the curvature do. A masked row gets
    label −1 and distance 0, and with `on_invalid="clip"` so does one that is not finite.

    Args:
        mask: bool, [n] or [B, n]. Rows where it is False are ignored and may hold anything.
        batch: [n] group ids from 0 up, or names. A row sees only the centres of its own group.
        center_mask: as `mask`, for `centers`.
        center_batch: as `batch`, for `centers`.

    Shapes: `x` [n, D] and `centers` [m, D] give `labels` [n], `distances` [n] and `counts` [m].
    `x` [B, n, D] and `centers` [B, m, D] give [B, n], [B, n] and [B, m].

    Returns:
        Each row's nearest centre and its distance, and each centre's number of rows.

    Raises:
        ValueError: for an invalid row or centre, which it names, or a set with rows but no centre.

    >>> x = torch.tensor([[-0.5, 0.0], [0.4, 0.0], [0.6, 0.0]])
    >>> assign(x, x[:2], c=1.0).labels
    tensor([0, 1, 1])
    >>> assign(x, x[:2], batch=["a", "b", "a"], center_batch=["a", "b"], c=1.0).labels
    tensor([0, 1, 0])
    """
    check_float_tensor("x", x)
    check_float_tensor("centers", centers)
    space = resolve_space(x, manifold, c, coordinates, centers)
    dtype = torch.promote_types(torch.promote_types(x.dtype, centers.dtype), torch.float32)
    x, centers = x.to(dtype), centers.to(dtype)
    own, theirs = open_with_centers(
        Converter(space.detach(), on_invalid, backend),
        (x, mask, batch),
        (centers, center_mask, center_batch),
    )
    # A compiled graph could hold neither the bar nor the sorting out of rows.
    if not (progress or own.shape) and own.arranged.status is theirs.arranged.status is None:
        return _with_gradients(own.arranged, x, theirs.arranged, centers, space)
    groups = (own.groups.host.offsets, theirs.groups.host.offsets) if own.shape else None
    with Progress("assigning", wanted=True) if progress else nullcontext():
        labels, distances, counts = _with_gradients(
            own.rows, own.column(x), theirs.rows, theirs.column(centers), space, groups
        )
    numbers = torch.arange(1, centers.shape[-2] + 1, device=x.device).expand(centers.shape[:-1])
    labels = own.column_in_x(theirs.column(numbers)[labels]) - 1
    return Assignment(labels, own.column_in_x(distances), theirs.column_in_x(counts))


def _with_gradients(
    rows: PointSet,
    x: Tensor,
    anchors: PointSet,
    centers: Tensor,
    space: Space,
    groups: tuple[Tensor, Tensor] | None = None,
) -> Assignment:
    """For valid `rows` and `anchors`, which the caller gave as `x` and `centers`."""
    found = assign_rows(rows, anchors, groups)
    if not (torch.is_grad_enabled() and any(v.requires_grad for v in (x, centers, space.unit))):
        return found
    rows, anchors = tracked(rows, x, space), tracked(anchors, centers, space)
    again = space.length(paired_s(rows, None, anchors, found.labels))
    return Assignment(found.labels, found.distances + (again - again.detach()), found.counts)


def assign_rows(
    rows: PointSet, centers: PointSet, groups: tuple[Tensor, Tensor] | None = None
) -> Assignment:
    """`groups` are the offsets of the rows and those of the valid centres."""
    real = rows.has(VALID)
    labels, s = torch.full_like(real, -1, dtype=torch.int64), torch.zeros_like(rows.w)
    anchors, anchor_index = centers.valid()
    if len(anchors):
        s, label = nearest(rows, anchors, groups)
        labels, s = anchor_index[label].where(real, -1), s.where(real, 0.0)
    elif real.any():
        raise no_centers(centers)
    counts = tally(labels + 1, len(centers) + 1)[1:]
    return Assignment(labels, rows.space.length(s), counts)
