"""The least ball around all rows."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .._util.checks import check_matrix
from .._util.interop import accepts_arrays
from .._util.progress import Progress
from ..geometry.close_rows import relative_tolerance
from ..geometry.space import Coordinates, Curvature
from ..ops.backend import Backend
from ..rows.conversion import OnInvalid, Options
from ..rows.point_set import PointSet, Repairs
from ..rows.resolution import is_rounded, middle_row, moved_in, unresolved
from .assign import assign_rows
from .ball_rows import BallRows
from .one_center import enclose
from .resolution import are_resolved, error_of_radius, is_about, written_back

if TYPE_CHECKING:
    from geoopt import Manifold

_HOPELESS = 0.1  # a radius that may be off by this share is refused
_UNSEEN = 1e-6  # the share of a radius that rounding its centre may add without being counted


class EnclosingBall(NamedTuple):
    """The result of `enclosing_ball`.

    Attributes:
        center: [D], in the coordinates of `x` and rounded to its dtype.
        radius: the largest distance from that centre to a row. For ball rows, it leaves out the
            rounding of the centre if that adds under a millionth.
        support: int64. At most D + 1 rows that have the same least ball.

    >>> enclosing_ball(torch.tensor([[0.0], [0.5], [0.8]]), c=1.0).center
    tensor([0.5000])
    """

    center: Tensor
    radius: Tensor
    support: Tensor


@accepts_arrays("x")
def enclosing_ball(
    x: Tensor,
    *,
    progress: bool = False,
    manifold: Manifold | None = None,
    c: Curvature | None = None,
    coordinates: Coordinates | None = None,
    on_invalid: OnInvalid = "raise",
    backend: Backend = "auto",
) -> EnclosingBall:
    """The exact 1-center of `x`. Its support is an exact coreset for one centre.

    Shapes: `x` [n, D], with n ≥ 1, gives `center` [D] and `support` [at most D + 1].

    Returns:
        The centre, the radius, and the rows that decide them.

    Raises:
        ValueError: for an invalid row, for no rows, or for hyperboloid or polar rows that are too
            close for their distance from the origin.

    >>> ball = enclosing_ball(torch.tensor([[-0.5, 0.0], [0.0, 0.1], [0.5, 0.0]]), c=1.0)
    >>> round(ball.radius.item(), 4), ball.support.tolist()
    (1.0986, [0, 2])
    """
    check_matrix("x", x)
    everything = Options(manifold, c, coordinates, on_invalid, backend).convert(x)
    rows, index = everything.valid()
    if len(rows) == 0:
        raise ValueError("x has no finite rows, and so no enclosing ball; pass at least one")
    Repairs.of(everything).warn()
    with Progress("enclosing", wanted=progress):
        center, support, least = _enclose(rows)
        radius = _radius(rows, center)
        if is_rounded(rows):
            center, radius, support = _refined(rows, center, radius, support)
        elif radius <= least * (1 + _UNSEEN):
            radius = least
    return EnclosingBall(center.given[0].clone(), radius, index[support].sort().values)


def _enclose(rows: PointSet) -> tuple[PointSet, Tensor, Tensor]:
    """The centre as it is returned, the support, and the radius before the centre was rounded."""
    ball_rows = BallRows(rows)
    center, ball = enclose(ball_rows)
    support = torch.from_numpy(ball.support)
    least = rows.space.unit * math.asinh(math.sqrt(2 * ball.value))
    if least == 0 and (rows.is_clipped is None or not rows.is_clipped[0]):
        return rows.cut(0, 1), support, least  # the way through the ball would round this row
    return ball_rows.as_returned(center), support, least


def _radius(rows: PointSet, center: PointSet) -> Tensor:
    return assign_rows(rows, center).distances.max()


def _refined(
    rows: PointSet, center: PointSet, radius: Tensor, support: Tensor
) -> tuple[PointSet, Tensor, Tensor]:
    """Solves again about the origin, where the same rows keep all their digits, if that matters."""
    error = error_of_radius(rows, center.w[0], radius)
    if error <= 2 * relative_tolerance(rows.w.dtype):
        return center, radius, support
    anchor = middle_row(rows) if error > _HOPELESS else center.given
    if (moved := moved_in(anchor, rows)) is not None:
        inner, support, _ = _enclose(moved)
        labels, distances, _ = assign_rows(moved, inner)
        other = written_back(anchor, inner, moved, rows)
        if (other_radius := _radius(rows, other)) < radius:
            center, radius = other, other_radius
        is_least = is_about(rows, radius, distances.max(), _HOPELESS)
        if error > _HOPELESS and is_least and are_resolved(moved, inner, labels, distances):
            return center, radius, support
    if error > _HOPELESS:
        raise unresolved("their centre")
    return center, radius, support
