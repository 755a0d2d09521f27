"""Between the caller's coordinates and the ball, with the gap 1 − c‖b‖² carried beside each point.

Far out, the gap cannot be recovered from rounded ball coordinates, but every formula here gets
it without cancellation.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .points import differentiable_gap, normalize, space_part
from .space import Space


class BallPoint(NamedTuple):
    """Ball coordinates [..., D] and their gaps [..., 1], in the working precision."""

    b: Tensor
    gap: Tensor


def to_ball(x: Tensor, space: Space) -> BallPoint:
    if space.coordinates == "ball":
        return BallPoint(x.to(space.c.dtype), differentiable_gap(x, space.c)[..., None])
    v = space_part(x, space)
    gap = 2 / (1 + (1 + v.square().sum(-1, keepdim=True)).sqrt())
    return BallPoint(v * gap / (2 * space.c.sqrt()), gap)


def from_ball(point: BallPoint, space: Space, dtype: torch.dtype, *, angle: bool) -> Tensor:
    """The caller's coordinates in `dtype`. With `angle`, polar rows get one angle."""
    b, gap = point
    if space.coordinates == "ball":
        # A point that rounding could put on the boundary moves in by a few ulps.
        margin = 4 * torch.finfo(dtype).eps
        return torch.where(gap < 2 * margin, b * (1 - margin), b).to(dtype)
    v = 2 * b / gap
    if space.coordinates == "hyperboloid":
        v = torch.cat([(1 / space.c + v.square().sum(-1, keepdim=True)).sqrt(), v], -1)
    elif space.coordinates == "polar":
        length = torch.linalg.vector_norm(v, dim=-1, keepdim=True)
        first_axis = torch.arange(v.shape[-1], device=v.device) == 0
        u = normalize(torch.where(length > 0, v, first_axis))
        heading = torch.atan2(u[..., 1:], u[..., :1]) if angle else u
        v = torch.cat([space.unit * (space.c.sqrt() * length).asinh(), heading], -1)
    return v.to(dtype)


def uses_angle(x: Tensor, space: Space) -> bool:
    return space.coordinates == "polar" and x.shape[-1] == 2


def translate(shift: BallPoint, point: BallPoint, c: Tensor) -> BallPoint:
    """The Möbius sum shift ⊕ point.

    The usual denominator, 1 + 2c⟨a, x⟩ + c²‖a‖²‖x‖², cancels to nothing when x is close to −a and
    far out. This form of it is a sum of two positive terms.
    """
    total = shift.b + point.b
    spread = c * total.square().sum(-1, keepdim=True)
    gaps = shift.gap * point.gap
    denominator = spread + gaps
    return BallPoint((shift.gap * total + spread * shift.b) / denominator, gaps / denominator)


def opposite(point: BallPoint) -> BallPoint:
    return BallPoint(-point.b, point.gap)
