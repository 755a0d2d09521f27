"""The one representation: in every model, sinh²(d(x, y) / 2) = |z_x − z_y|² · w_x · w_y.

| input               | z                    | w               |
|---------------------|----------------------|-----------------|
| ball, curvature c   | x                    | √c / (1 − c‖x‖²)|
| hyperboloid (t, v)  | (v / t, 1 / t)       | t / 2           |

The second is the hemisphere model at curvature 1, and polar rows reach it through v = sinh r · u.
A row that is no point of the space gets a factor that is not positive: NaN if it is not finite or
not well formed, and `OUTSIDE` if it lies too far out.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._util.devices import fetch, most_elements, send
from .precision import ball_margin, largest_radius, smallest_margin
from .space import Space

OUTSIDE = -1.0
# CUDA's cdist takes a block of threads for each pair, so narrower rows are faster as differences.
# Up to this width, CUDA also adds their squares in one order for every shape, and copies tie.
_CDIST_WIDTH = 64

Tile = tuple[slice, ...]
Array = TypeVar("Array", np.ndarray, Tensor)


@dataclass(frozen=True)
class Points:
    """Coordinates `z` [..., n, D] and conformal factors `w` [..., n]."""

    z: Tensor
    w: Tensor

    def __len__(self) -> int:
        return self.w.shape[-1]

    def take(self, index: Tensor) -> Points:
        return Points(self.z.index_select(0, index), self.w.index_select(0, index))

    def cut(self, start: int, stop: int) -> Points:
        return Points(self.z[start:stop], self.w[start:stop])

    def spaced(self, rows: int) -> Points:
        """About so many, at even steps."""
        stride = max(1, len(self) // rows)
        return Points(self.z[::stride], self.w[::stride])

    def join(self, other: Points) -> Points:
        return Points(torch.cat([self.z, other.z]), torch.cat([self.w, other.w]))

    def put(self, index: Tensor, other: Points) -> Points:
        """With the rows of `other` at `index`."""
        z = self.z.index_copy(0, index, other.z.to(self.z.dtype))
        return Points(z, self.w.index_copy(0, index, other.w))

    def cast(self, dtype: torch.dtype) -> Points:
        """With z in `dtype`. The factors keep the working precision."""
        return Points(self.z.to(dtype), self.w)

    def to(self, device: torch.device | str) -> Points:
        """It waits once on the way to the CPU, and never on the way from it."""
        if (device := torch.device(device)).type == "cpu":
            return Points(*fetch(self.z, self.w))
        return Points(send(self.z, device), send(self.w, device))


def chords(z: Tensor, other: Tensor) -> Tensor:
    """All |z_i − other_j|, from direct differences: a matrix product cancels for close rows."""
    dim, z, other = z.shape[-1], *crossed(z, other)
    expands = not z.is_cpu and (dim < _CDIST_WIDTH or not z.is_cuda)  # as cdist does on MPS

    def direct(a: Tensor, b: Tensor) -> Tensor:
        if expands:
            return torch.linalg.vector_norm(a.contiguous() - b.contiguous(), dim=-1)
        return torch.cdist(
            a.squeeze(-2), b.squeeze(-3), compute_mode="donot_use_mm_for_euclid_dist"
        )

    parts = tiles(z, other, dim if expands else 1)
    if len(parts) == 1:
        return direct(z, other)
    table = z.new_empty(table_shape(z, other))
    for tile in parts:
        table[tile] = direct(cut(z, tile), cut(other, tile))
    return table


def crossed(z: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
    """[..., n, D] and [..., m, D] as [..., n, 1, D] and [..., 1, m, D], `aligned`."""
    return aligned(z.unsqueeze(-2), other.unsqueeze(-3))


def aligned(z: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
    """With equally many axes."""
    extra = z.dim() - other.dim()
    return z[(None,) * -extra] if extra < 0 else z, other[(None,) * extra] if extra > 0 else other


def table_shape(z: Tensor, other: Tensor) -> list[int]:
    """Of the pairs that `aligned` rows broadcast to."""
    return [b if a == 1 else a for a, b in zip(z.shape[:-1], other.shape[:-1], strict=True)]


def tiles(z: Tensor, other: Tensor, each: int = 1) -> list[Tile]:
    """Parts of the table of `aligned` rows. Their rows fit a temporary, as do `each` to a pair."""
    shape, dim, most = table_shape(z, other), z.shape[-1], most_elements(z.device)
    if math.prod(steps := list(shape)) <= 1:
        return [()]
    while max(steps) > 1:
        sets, sides = math.prod(steps[:-2]), steps[-2:]
        if sets * max(math.prod(sides) * each, max(sides) * dim) <= most:
            break
        steps[steps.index(max(steps))] = (max(steps) + 1) // 2
    cuts = (
        [slice(start, min(start + step, size)) for start in range(0, size, step)]
        for size, step in zip(shape, steps, strict=True)
    )
    return list(itertools.product(*cuts))


def cut(values: Tensor, tile: Tile) -> Tensor:
    """The view of `values` that broadcasts to the tile."""
    for axis, part in enumerate(tile):
        if values.shape[axis] > part.stop - part.start:
            values = values.narrow(axis, part.start, part.stop - part.start)
    return values


def lower_s(a: Points, b: Points, slack: float) -> Tensor:
    """All s between two sets, with `slack` taken off |Δz|. One that overflows counts as 0."""
    chord = chords(a.z.to(a.w.dtype), b.z.to(a.w.dtype)).sub_(slack).clamp_min_(0)
    return (
        chord.mul_(a.w.sqrt()[..., None])
        .mul_(b.w.sqrt()[..., None, :])
        .nan_to_num_(nan=0.0, posinf=0.0)
    )


def s_squared(z: Array, w: Array, other_z: Array, other_w: Array | float) -> Array:
    """s² between matching rows [n, D], which broadcast. They are tensors or NumPy arrays."""
    return squared_norms(z - other_z) * w * other_w


def squared_norms(v: Array) -> Array:
    return (v * v).sum(1) if isinstance(v, Tensor) else np.einsum("ij,ij->i", v, v)


class SquaredNorms(torch.autograd.Function):
    """‖v‖², with one temporary of the size of `v` for value and gradient. Autograd makes four."""

    @staticmethod
    def forward(v: Tensor) -> Tensor:
        return torch.linalg.vector_norm(v, dim=-1).square()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return ctx.saved_tensors[0] * (2 * grad[..., None])


def check_width(name: str, x: Tensor, coordinates: str) -> None:
    least = 2 if coordinates in ("hyperboloid", "polar") else 1
    if x.dim() == 0 or x.shape[-1] < least:
        raise ValueError(
            f"{name} has shape {tuple(x.shape)}; pass {coordinates!r} points along the last axis, "
            f"with {least} or more columns"
        )


def to_points(x: Tensor, space: Space) -> Points:
    """Rows in any coordinates as (z, w), differentiably and in the working precision."""
    if space.coordinates != "ball":
        return hemisphere(x, space)[0]
    return Points(x.to(space.c.dtype), factor_of(differentiable_margin(x, space.c), x, space.c))


def conformal_factors(x: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's factor, and its depth: s² to the origin."""
    margin, inner = ball_margin(x, c)
    # Close to the origin, 1 − margin has lost the digits that tell rows apart.
    return factor_of(margin, x, c), torch.where(inner < 1e-3, inner, 1 - margin) / margin


def differentiable_margin(x: Tensor, c: Tensor, w: Tensor | None = None) -> Tensor:
    """1 − c‖x‖², with the value of the error-free sum and the gradient of the plain one.

    The rows' factors `w`, if they are known, spare that sum.
    """
    if w is None:
        exact, plain = (
            ball_margin(x.detach(), c.detach())[0],
            1 - c * x.to(c.dtype).square().sum(-1),
        )
    else:
        exact, plain = c.detach().sqrt() / w, 1 - c * SquaredNorms.apply(x.to(c.dtype))
    return exact + (plain - plain.detach())


def hemisphere(x: Tensor, space: Space) -> tuple[Points, Tensor]:
    """Hyperboloid or polar rows as (z, w), and their depths."""
    v = space_part(x, space)
    sinh_squared = v.square().sum(-1)
    t = (1 + sinh_squared).sqrt()
    z = torch.cat([v, torch.ones_like(t)[..., None]], -1) / t[..., None]
    w = torch.where(t <= math.cosh(largest_radius(t.dtype)), t / 2, OUTSIDE)
    well_formed = x.isfinite().all(-1)
    if space.coordinates == "polar":
        well_formed &= (x[..., 0] == 0) | ((x[..., 0] > 0) & direction(x, space).any(-1))
    elif space.coordinates == "hyperboloid":
        well_formed &= x[..., 0] > 0
    w = torch.where(well_formed & (space.c > 0), w, math.nan)
    return Points(z, w), sinh_squared / (2 * (1 + t))


def space_part(x: Tensor, space: Space) -> Tensor:
    """The hyperboloid's space coordinates at curvature 1, from any model but the ball.

    A time coordinate is ignored: rounding makes it disagree with the rest.
    """
    x = x.to(space.c.dtype)
    if space.coordinates == "polar":
        # torch.sinh rounds the last few values of an array differently, so copies would not tie.
        radius = x[..., :1] / space.unit
        return (radius.expm1() - (-radius).expm1()) / 2 * direction(x, space)
    return space.c.sqrt() * (x[..., 1:] if space.coordinates == "hyperboloid" else x)


def direction(x: Tensor, space: Space) -> Tensor:
    """The unit vector from the origin to each row, or zeros where there is none."""
    x = x.to(space.c.dtype)
    if space.coordinates == "polar" and x.shape[-1] == 2:
        return torch.stack([x[..., 1].cos(), x[..., 1].sin()], -1)
    return normalize(x[..., 1:] if space.coordinates in ("polar", "hyperboloid") else x)


def norm(v: Tensor) -> Tensor:
    """‖v‖ along the last axis. At 0 all its derivatives are 0, where torch's second is NaN."""
    squared = v.square().sum(-1)
    return squared.where(squared != 0, 1).sqrt().where(squared != 0, 0)


def safe_norm(v: Tensor) -> Tensor:
    """‖v‖ [..., 1], held off zero at a size where tanh(t) / t and asinh(t) / t round to 1."""
    return v.square().sum(-1, keepdim=True).clamp_min(torch.finfo(v.dtype).eps ** 2).sqrt()


def normalize(v: Tensor) -> Tensor:
    """Unit vectors along the last axis, without overflow or underflow. Zero stays zero."""
    largest = v.detach().abs().amax(-1, keepdim=True)
    v = v / torch.where(largest > 0, largest, 1)
    return v / v.square().sum(-1, keepdim=True).clamp_min(0.5).sqrt()


def factor_of(margin: Tensor, x: Tensor, c: Tensor) -> Tensor:
    w = torch.where(margin >= smallest_margin(c.dtype, x.shape[-1]), c.sqrt() / margin, OUTSIDE)
    return torch.where((x.detach().abs().amax(-1) < math.inf) & (c > 0), w, math.nan)
