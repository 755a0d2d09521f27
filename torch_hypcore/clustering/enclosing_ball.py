"""The least ball around all rows."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .._checks import check_matrix
from .._interop import accepts_arrays
from .._progress import Progress
from ..data.conversion import Converter, OnInvalid, Options
from ..data.point_set import PointSet
from ..data.repairs import Repairs
from ..data.resolution import is_rounded, unresolved
from ..geometry.close_rows import relative_tolerance
from ..geometry.functions import to_origin
from ..geometry.space import Coordinates, Curvature
from ..ops.backend import Backend
from .ball_rows import BallRows
from .one_center import Ball, enclose
from .resolution import error_of_radius

if TYPE_CHECKING:
    from geoopt import Manifold

_HOPELESS = 0.1  # a radius that may be off by this share is refused


class EnclosingBall(NamedTuple):
    """The result of `enclosing_ball`.

    Attributes:
        center: [D], in the coordinates of `x` and rounded to its dtype.
        radius: about the centre before that rounding.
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
    ball_rows = BallRows(rows)
    with Progress("enclosing", wanted=progress):
        center, ball = enclose(ball_rows)
    radius, support = _figures(ball, rows, index)
    if not is_rounded(rows):
        return EnclosingBall(ball_rows.in_coordinates(center)[0], radius, support)
    found = ball_rows.as_returned(center)
    if radius == 0:  # the row itself, which the way through the ball would round
        found = rows.cut(0, 1) if rows.is_clipped is None or not rows.is_clipped[0] else found
    error = error_of_radius(rows, found.w[0], radius)
    if error > _HOPELESS:
        raise unresolved("their centre")
    if error > 2 * relative_tolerance(rows.w.dtype):
        manifold = getattr(x, "manifold", None) if manifold is None and c is None else manifold
        space: dict[str, Any] = {"manifold": manifold, "c": c, "coordinates": coordinates}
        # About the origin, the same rows keep all their digits.
        moved = to_origin(found.given[0].to(rows.w), rows.given.to(rows.w), **space)
        _, ball = enclose(BallRows(Converter(rows.space, "raise", backend).convert(moved)))
        radius, support = _figures(ball, rows, index)
    return EnclosingBall(found.given[0].clone(), radius, support)


def _figures(ball: Ball, rows: PointSet, index: Tensor) -> tuple[Tensor, Tensor]:
    """The radius and the support, in the caller's units and indices."""
    radius = rows.space.unit * math.asinh(math.sqrt(2 * ball.value))
    return radius, index[torch.from_numpy(ball.support)].sort().values
