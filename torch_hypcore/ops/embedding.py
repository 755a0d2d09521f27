"""The edge of the package: the caller's rows become (z, w) here, once."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal, get_args

import torch
from torch import Tensor

from .. import ops
from ..geometry.arguments import check_choice
from ..geometry.invalid import all_positive
from ..geometry.points import OUTSIDE, Points, check_width, direction, hemisphere
from ..geometry.precision import unit_roundoff
from ..geometry.space import Space

OnInvalid = Literal["raise", "clip"]
ON_INVALID: tuple[str, ...] = get_args(OnInvalid)

# Where a clipped row goes if no row of its set is valid, at curvature 1. geoopt clips float64
# rows here.
_DEFAULT_CLIP_RADIUS = 12.2


@dataclass(frozen=True)
class Embedding:
    """The caller's rows, with all that selection needs to know about them."""

    rows: Tensor  # as given, except that half precision is widened
    points: Points  # the weight is 0 for a row that is not finite, and negative if it is masked
    depth: Tensor  # s² to the origin
    space: Space

    def __len__(self) -> int:
        return len(self.points)

    def take(self, index: Tensor) -> Embedding:
        points = self.points.take(index)
        rows = points.z if self.rows is self.points.z else self.rows[index]
        return Embedding(rows, points, self.depth[index], self.space)

    def cut(self, start: int, stop: int) -> Embedding:
        rows, depth = self.rows[start:stop], self.depth[start:stop]
        return Embedding(rows, self.points.cut(start, stop), depth, self.space)

    def real(self) -> tuple[Embedding, Tensor]:
        """The rows of positive weight, and their indices."""
        if all_positive(self.points.w):
            return self, torch.arange(len(self), device=self.depth.device)
        index = (self.points.w > 0).nonzero()[:, 0]
        return self.take(index), index

    def figure(self, value: float | list[float]) -> Tensor:
        """Upper bounds as a tensor, rounded up where the device has no float64."""
        figure = self.depth.new_tensor(value)
        return figure if figure.dtype == torch.float64 else figure * (1 + 2.0**-22)

    def slack(self) -> float:
        """δ: the most by which any computed |Δz| is off, beyond its relative error."""
        z, dtype = self.points.z, self.points.w.dtype
        is_ball = self.space.coordinates == "ball"
        radius = float(self.space.c) ** -0.5 if is_ball else 1.0
        # What squares lose to underflow, many times over.
        slack = (2.0**-480 if dtype == torch.float64 else 2.0**-50) * max(1.0, radius)
        if not is_ball or self._has_clipped_rows():
            rounding = (z.shape[-1] + 24) * unit_roundoff(dtype) + 2 * unit_roundoff(z.dtype)
            slack += rounding * radius
        return slack

    def _has_clipped_rows(self) -> bool:
        z, w = self.points.z, self.points.w
        if z is self.rows or len(self) == 0:
            return False
        if not torch.equal(z, self.rows):
            return True
        # A clipped row may round back onto itself. It is then among the heaviest, and outside.
        weights, _ = ops.ball_weights(z[w > w.max() / 2], self.space.c, "torch")
        return not (weights > 0).all()


def embed(
    x: Tensor,
    space: Space,
    on_invalid: str,
    backend: str,
    *,
    mask: Tensor | None = None,
    groups: Tensor | None = None,
    name: str = "x",
) -> Embedding:
    """`x` [..., n, D] as points. Rows where `mask` is False may hold anything.

    `groups` [n], numbers below n, says which rows of a flat `x` are clipped as one set.
    """
    check_choice("on_invalid", on_invalid, ON_INVALID)
    check_width(name, x, space.coordinates)
    space, given = space.detach(), x.detach()
    x = given.float() if given.element_size() < 4 else given
    if space.coordinates == "ball":
        x = x.contiguous()
        w, depth = ops.ball_weights(x, space.c, backend)
        points = Points(x, w)
    else:
        points, depth = hemisphere(x, space)
    if mask is not None:
        points = Points(points.z, points.w.where(mask, 1.0))
        depth = depth.where(mask, -1.0)
    if on_invalid == "raise":
        points = Points(
            points.z, ops.checked_weights(points.w, given, space.c, space.coordinates, name)
        )
    elif x.shape[-2] > 0:
        points, depth = _clip(x, points, depth, space, groups)
    if mask is not None:
        points = Points(points.z, points.w.where(mask, -1.0))
    return Embedding(x, points, depth, space)


def _clip(
    x: Tensor, points: Points, depth: Tensor, space: Space, groups: Tensor | None
) -> tuple[Points, Tensor]:
    """Moves each outside row in to the depth of its set's outermost valid row."""
    valid, outside = points.w > 0, points.w == OUTSIDE
    depth = depth.where(valid, -1.0)
    if groups is None:
        rim = depth.amax(-1, keepdim=True)
    else:
        rim = torch.full_like(depth, -1.0).scatter_reduce(0, groups, depth, "amax")[groups]
    rim = rim.where(rim >= 0, math.sinh(_DEFAULT_CLIP_RADIUS / 2) ** 2)
    if space.coordinates == "ball":
        rim_w = space.c.sqrt() * (1 + rim)
        rim_z = direction(x, space) * (rim / (1 + rim) / space.c).sqrt()[..., None]
    else:
        rim_w = rim + 0.5
        tanh, sech = (rim * (1 + rim)).sqrt() / rim_w, (0.5 / rim_w).expand_as(depth)
        rim_z = torch.cat([direction(x, space) * tanh[..., None], sech[..., None]], -1)
    z = torch.where(outside[..., None], rim_z.to(points.z.dtype), points.z)
    w = torch.where(outside, rim_w, points.w.where(valid, 0.0))
    return Points(z, w), torch.where(outside, rim, depth)
