"""Hyperboloid or polar rows, moved to the origin, where z keeps the digits that tell them apart."""

from __future__ import annotations

import torch
from torch import Tensor

from ..geometry.charts import BallPoint, from_ball, opposite, to_ball, translate, uses_angle
from ..geometry.close_rows import ball_step
from ..geometry.points import to_points
from ..geometry.space import Space
from .conversion import Converter
from .point_set import PointSet
from .resolution import min_dists_to


def middle_row(rows: PointSet) -> Tensor:
    """[1, D]: of valid `rows`, the one nearest to halfway between two that lie far apart."""
    from_one = min_dists_to(rows, rows.take(rows.depth.argmax()[None]))
    from_other = min_dists_to(rows, rows.take(from_one.argmax()[None]))
    return rows.own[from_one.maximum(from_other).argmin()[None]]


def moved_in(anchor: Tensor, rows: PointSet) -> PointSet | None:
    """Valid `rows` with `anchor` at the origin. None if one is clipped or would lie too far."""
    if rows.is_clipped is not None and rows.is_clipped.any():
        return None
    space = rows.space
    point = seen_from(anchor, rows.own, space)
    x = from_ball(point, space, space.c.dtype, angle=uses_angle(anchor, space))
    if not (to_points(x, space).w > 0).all():
        return None
    return Converter(space, "raise", rows.backend).convert(x, is_stored=True)


def seen_from(anchors: Tensor, x: Tensor, space: Space) -> BallPoint:
    """(−anchors) ⊕ x, with an error of a few ulps of the result however far out the rows lie."""
    total = ball_step(anchors, x, space) / space.c.sqrt()
    return translate(opposite(to_ball(anchors, space)), to_ball(x, space), space.c, total)


def moved_out(
    anchors: Tensor, points: BallPoint, near: Tensor, space: Space
) -> tuple[Tensor, Tensor]:
    """anchors ⊕ points as rows [m, D], and how far rounding has moved each, at curvature 1.

    Far out, one ulp of a direction is a long way. So a polar row takes the very direction of its
    row in `near` [m, D], if that puts it closer.
    """
    point = translate(to_ball(anchors, space), points, space.c)
    x = from_ball(point, space, space.c.dtype, angle=uses_angle(anchors, space))

    @torch.no_grad()
    def shifts(rows: Tensor) -> Tensor:
        b, margin = seen_from(anchors, rows, space)
        chord = space.c.sqrt() * torch.linalg.vector_norm(b - points.b, dim=1)
        return 2 * (chord / (margin * points.margin)[:, 0].sqrt()).asinh()

    shift = shifts(x)
    if space.coordinates != "polar":
        return x, shift
    on_ray = torch.cat([x.detach()[:, :1], near[:, 1:].to(x.dtype)], 1)
    ray_shift, change = shifts(on_ray), x - x.detach()
    if not uses_angle(x, space):  # the direction of `x` has length 1, and that of `near` any
        length = torch.linalg.vector_norm(on_ray[:, 1:], dim=1, keepdim=True)
        change = torch.cat([change[:, :1], change[:, 1:] * length], 1)
    return (on_ray + change).where((ray_shift < shift)[:, None], x), shift.fmin(ray_shift)
