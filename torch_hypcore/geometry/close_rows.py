"""Differences between hyperboloid or polar rows that are too close for z to tell apart.

z is rounded, so |Δz| has an absolute error. Where that matters, the difference is formed from the
rows as they were given, and nothing in it cancels. Ball rows are their own z.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._util.devices import WAIT_TAGS
from .charts import to_ball, uses_angle
from .points import direction, norm, normalize
from .precision import determinant, hemisphere_error, scale_toward, two_sum
from .space import Space

_MOST_VALUES = 2**18  # in the pairs of one step
_WAITS: dict[str, Any] = {"tags": WAIT_TAGS} if WAIT_TAGS else {}  # older torch takes no `tags`


def relative_tolerance(dtype: torch.dtype) -> float:
    """How far a distance that is worked out in `dtype` may be off."""
    return 5e-10 if dtype == torch.float64 else 1e-3


def chord_error(z: Tensor, largest_factor: float = torch.inf) -> float:
    """How far |Δz| may be off, for rows with factors up to the given one."""
    # The error scales with tanh r ≤ sinh r, but for that of the last coordinate, which is near 1.
    sinh = max(min(2 * largest_factor, 2) ** 2 - 1, 1e-10) ** 0.5
    return hemisphere_error(z.dtype, z.shape[-1]) * min(1, sinh)


def least_chord(z: Tensor, largest_factor: float = torch.inf) -> float:
    """The |Δz| from which s is within the tolerance."""
    return chord_error(z, largest_factor) / relative_tolerance(z.dtype)


def refined(
    values: Tensor,
    is_close: Tensor,
    x: Tensor,
    y: Tensor,
    exact: Callable[[Tensor, Tensor], Tensor],
) -> Tensor:
    """`values` [...] or [..., k], with `exact` of the rows in their place where `is_close` [...].

    `x` and `y` broadcast to [..., D]. Outside a compiled graph, this waits for the device.
    """
    if torch.compiler.is_compiling():
        is_close = is_close if values.dim() == is_close.dim() else is_close[..., None]
        return exact(x, y).where(is_close, values)
    x, y = (rows.expand(1, *is_close.shape, -1) for rows in (x, y))
    places, parts = [], []
    for pairs in is_close[None].nonzero().split(max(1, _MOST_VALUES // x.shape[-1])):
        index = pairs.unbind(1)
        first, second = x[index], y[index]
        differ = (first != second).any(-1).nonzero()[:, 0]  # copies have equal z
        if len(differ):
            places.append(pairs[differ])
            parts.append(exact(first[differ], second[differ]))
    if not places:
        return values
    return values[None].index_put(torch.cat(places).unbind(1), torch.cat(parts))[0]


def refined_table(s: Tensor, is_close: Tensor, x: Tensor, y: Tensor, space: Space) -> Tensor:
    """`refined` for the table of s from rows [..., n, D] to rows [..., m, D]."""
    if uses_angle(x, space) or not torch.compiler.is_compiling():
        rows, columns = x[..., :, None, :], y[..., None, :, :]
        return refined(s, is_close, rows, columns, partial(exact_s, space=space))
    # A graph would refine every pair, in n × m × D memory. So only the values are refined, by an
    # operator, and the gradients stay those of z.
    arguments = (part.detach() for part in (s, is_close, x, y, space.c, space.scale_tensor))
    return _refined_values(*arguments, space.coordinates) + (s - s.detach())


@torch.library.custom_op("hypcore::refined_table", mutates_args=(), **_WAITS)
def _refined_values(
    s: Tensor, is_close: Tensor, x: Tensor, y: Tensor, c: Tensor, scale: Tensor, coordinates: str
) -> Tensor:
    exact = refined_table(s, is_close, x, y, Space(c, scale, coordinates))
    return torch.empty_like(s).copy_(exact)


_refined_values.register_fake(lambda s, *_: torch.empty_like(s))


def exact_s(x: Tensor, y: Tensor, space: Space) -> Tensor:
    """s between matching close rows."""
    step = ball_step(x, y, space)
    largest = step.detach().abs().amax(-1)
    largest = largest.where(largest > 0, 1)  # to scale by, so that no square underflows
    margins = (to_ball(x, space).margin * to_ball(y, space).margin)[..., 0]
    return norm(step / largest[..., None]) * (largest / margins.sqrt())


def ball_step(x: Tensor, y: Tensor, space: Space, *, from_opposite: bool = False) -> Tensor:
    """In the unit ball, the vector to `y` from `x`, or from −`x`, which must be close to `y`.

    A row lies at tanh(r / 2)·u, so that is Δtanh(r / 2)·u_y + tanh(r_x / 2)·Δu.
    """
    x, y = x.to(space.c.dtype), y.to(space.c.dtype)
    if space.coordinates != "polar":
        first = 1 if space.coordinates == "hyperboloid" else 0
        return _sheet_step(
            -x[..., first:] if from_opposite else x[..., first:], y[..., first:], space
        )
    if uses_angle(x, space):
        turn = _turn_between_angles(x[..., 1], y[..., 1], from_opposite)
    else:
        turn = _turn_between_vectors(-x[..., 1:] if from_opposite else x[..., 1:], y[..., 1:])
    r_x, r_y, unit = x[..., :1], y[..., :1], space.unit
    return _step(r_x / unit, r_y / unit, (r_y - r_x) / unit, direction(y, space), turn)


def _step(r_x: Tensor, r_y: Tensor, rise: Tensor, heading: Tensor, turn: Tensor) -> Tensor:
    outward = (rise / 2).sinh() / ((r_x / 2).cosh() * (r_y / 2).cosh())
    return outward * heading + (r_x / 2).tanh() * turn


def _sheet_step(x: Tensor, y: Tensor, space: Space) -> Tensor:
    """From the hyperboloid's space parts."""
    root = space.c.sqrt()
    v_x, v_y, change = root * x, root * y, root * (y - x)
    t_x, t_y = ((1 + v.square().sum(-1, keepdim=True)).sqrt() for v in (v_x, v_y))
    squares_apart = (change * (v_x + v_y)).sum(-1, keepdim=True)  # Δ(t²), which is Δ(‖v‖²)
    # A row lies at v / (1 + t). This difference cancels far out, but it is smooth at the origin.
    inner = (change - v_x / (1 + t_x) * squares_apart / (t_x + t_y)) / (1 + t_y)
    is_outer = t_x.minimum(t_y) > 2
    x, y = x.where(is_outer, 1), y.where(is_outer, 1)
    sinh_x, sinh_y = (norm(v.where(is_outer, 1))[..., None] for v in (v_x, v_y))
    rise = (squares_apart / (sinh_x * t_y + sinh_y * t_x)).asinh()
    outer = _step(sinh_x.asinh(), sinh_y.asinh(), rise, normalize(y), _turn_between_vectors(x, y))
    return outer.where(is_outer, inner)


def _turn_between_angles(first: Tensor, second: Tensor, from_opposite: bool) -> Tensor:
    """u_y − u_x, or u_y + u_x."""
    apart, lost = (part / 2 for part in two_sum(second, -first))
    middle = first + apart
    if from_opposite:
        length = 2 * (apart.cos() * lost.cos() - apart.sin() * lost.sin())
        return length[..., None] * torch.stack([middle.cos(), middle.sin()], -1)
    length = 2 * (apart.sin() * lost.cos() + apart.cos() * lost.sin())
    length = length.where(apart.abs() > 1e-30, second - first)  # whose half may underflow
    return length[..., None] * torch.stack([-middle.sin(), middle.cos()], -1)


def _turn_between_vectors(x: Tensor, y: Tensor) -> Tensor:
    """u_y − u_x, for vectors of any length."""
    x, y = torch.broadcast_tensors(
        *(v * scale_toward(v.detach().abs().amax(-1, keepdim=True), 0) for v in (x, y))
    )
    u_x, u_y = normalize(x), normalize(y)
    cos = (u_x * u_y).sum(-1, keepdim=True)
    is_acute = cos > 0.5
    # y, less the multiple of x that clears the largest coordinate of x. What is left is far from
    # parallel to x, so taking the rest of x out of it cancels little.
    pivot = x.detach().abs().argmax(-1, keepdim=True)
    x_pivot, y_pivot = x.gather(-1, pivot), y.gather(-1, pivot)
    rest = determinant(x_pivot, y, y_pivot, x) / (x_pivot * norm(y)[..., None]).where(is_acute, 1)
    across = rest - u_x * (rest * u_x).sum(-1, keepdim=True)  # of length sin θ
    versine = across.square().sum(-1, keepdim=True) / (1 + cos.clamp_min(0))
    return (across - versine * u_x).where(is_acute, u_y - u_x)
