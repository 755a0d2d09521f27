"""Between the caller's coordinates and the ball, with the margin 1 − c‖b‖² beside each point.

Far out, the margin cannot be recovered from rounded ball coordinates, but every formula here gets
it without cancellation.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .points import Points, differentiable_margin, norm, normalize, s_squared, safe_norm, space_part
from .space import Space


class BallPoint(NamedTuple):
    """Ball coordinates [..., D] and their margins [..., 1], in the working precision."""

    b: Tensor
    margin: Tensor


def to_ball(x: Tensor, space: Space, w: Tensor | None = None) -> BallPoint:
    """It is quicker for ball rows if their factors `w` are known."""
    if space.coordinates == "ball":
        b = x.to(space.c.dtype)
        return BallPoint(b, differentiable_margin(x if w is None else b, space.c, w)[..., None])
    v = space_part(x, space)
    margin = 2 / (1 + (1 + v.square().sum(-1, keepdim=True)).sqrt())
    return BallPoint(v * margin / (2 * space.c.sqrt()), margin)


def points_in_ball(points: Points, space: Space) -> BallPoint:
    """(z, w) in a ball: that of `space` for ball rows, and the unit ball for the hemisphere."""
    z, w = points.z.to(points.w.dtype), points.w[..., None]
    if space.coordinates == "ball":
        return BallPoint(z, space.c.sqrt() / w)
    return BallPoint(z[..., :-1] / (1 + z[..., -1:]), 2 / (1 + 2 * w))


def from_ball(point: BallPoint, space: Space, dtype: torch.dtype, *, angle: bool) -> Tensor:
    """The caller's coordinates in `dtype`. With `angle`, polar rows get one angle."""
    b, margin = point
    if space.coordinates == "ball":
        # A point that rounding could put on the boundary moves in by a few ulps.
        inset = 4 * torch.finfo(dtype).eps
        return torch.where(margin < 2 * inset, b * (1 - inset), b).to(dtype)
    v = 2 * b / margin
    if space.coordinates == "hyperboloid":
        v = torch.cat([(1 / space.c + v.square().sum(-1, keepdim=True)).sqrt(), v], -1)
    elif space.coordinates == "polar":
        length = norm(v)[..., None]
        first_axis = torch.arange(v.shape[-1], device=v.device) == 0
        u = normalize(torch.where(length > 0, v, first_axis))
        heading = torch.atan2(u[..., 1:], u[..., :1]) if angle else u
        v = torch.cat([space.unit * (space.c.sqrt() * length).asinh(), heading], -1)
    return v.to(dtype)


def uses_angle(x: Tensor, space: Space) -> bool:
    return space.coordinates == "polar" and x.shape[-1] == 2


def translate(
    shift: BallPoint, point: BallPoint, c: Tensor, total: Tensor | None = None
) -> BallPoint:
    """The Möbius sum shift ⊕ point. `total` is the sum of their coordinates, if better known.

    The usual denominator, 1 + 2c⟨a, x⟩ + c²‖a‖²‖x‖², cancels to nothing when x is close to −a and
    far out. This form of it is a sum of two positive terms.
    """
    total = shift.b + point.b if total is None else total
    sum_squared = c * total.square().sum(-1, keepdim=True)
    margins = shift.margin * point.margin
    denominator = sum_squared + margins
    return BallPoint(
        (shift.margin * total + sum_squared * shift.b) / denominator, margins / denominator
    )


def opposite(point: BallPoint) -> BallPoint:
    return BallPoint(-point.b, point.margin)


def exp_at(centers: BallPoint, tangents: Tensor) -> BallPoint:
    """In the unit ball, for `tangents` at the origin, to which each of `centers` is moved."""
    half = safe_norm(tangents) / 2
    offset = BallPoint(tangents / 2 * (half.tanh() / half), half.cosh() ** -2)
    return translate(centers, offset, tangents.new_ones(()))


def damping_at(s2: Tensor) -> Tensor:
    """d / sinh d, from s²."""
    s = s2.clamp_min(torch.finfo(s2.dtype).eps ** 2).sqrt()
    return s.asinh() / s / (1 + s2).sqrt()


def center_of(mean: Tensor, mass: Tensor, value: Tensor, c: float) -> Points:
    """The point of least Σα·s², for weights α that add up to 1.

    `mass` [k] is Σα·w, `mean` [k, D] is the mean of z by α·w, and `value` [k] is Σα·α′·s². The
    usual norm of the sum, from time² − space², would cancel far from the origin.
    """
    norm = (1 + 2 * value).sqrt()
    excess = 2 * value / (1 + norm)  # norm − 1
    lift = excess + 2 * mass / c**0.5  # the norm plus the time coordinate
    return Points(mean - mean * (excess / lift)[:, None], c**0.5 * lift / (2 * norm))


def step_toward(start: Points, goal: Points, length: Tensor | float, c: float) -> Points:
    """The points at a positive `length` from `start` on the way to `goal`, or `goal` if nearer."""
    s2 = s_squared(start.z, start.w, goal.z, goal.w)
    gone = (length + torch.zeros_like(s2)).sinh()
    left = (2 * s2.sqrt().asinh() - length).clamp_min(0).sinh()
    alpha, goal_alpha = left / (left + gone), gone / (left + gone)
    mass = alpha * start.w + goal_alpha * goal.w
    mean = torch.lerp(goal.z, start.z, (alpha * start.w / mass)[:, None])
    return center_of(mean, mass, 2 * alpha * goal_alpha * s2, c)
