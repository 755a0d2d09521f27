"""Distances and Möbius maps, as differentiable torch ops.

Each works in float64 (float32 on a device without it), broadcasts over leading axes, and returns
the dtype of its input, or float32 for half precision. `dim` is the axis of the coordinates, among
the axes that the arguments broadcast to. By default it is a hypll tensor's own, or else the last,
as in the shapes given here.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._util.checks import check_alike, check_float_tensor, whole_number
from .._util.interop import accepts_arrays
from .charts import BallPoint, from_ball, opposite, to_ball, translate, uses_angle
from .chord_table import chord_table
from .close_rows import ball_step, exact_s, least_chord, refined, refined_table
from .points import Points, check_width, norm, to_points
from .space import Coordinates, Curvature, Space, resolve_space
from .validation import check_rows, check_time, is_off_sheet

if TYPE_CHECKING:
    from geoopt import Manifold


@accepts_arrays("x", "y")
def distance(
    x: Tensor,
    y: Tensor,
    *,
    dim: int | None = None,
    keepdim: bool = False,
    manifold: Manifold | None = None,
    c: Curvature | None = None,
    coordinates: Coordinates | None = None,
) -> Tensor:
    """The distance between matching rows. It does not saturate, and its gradient at x = y is 0.

    Shapes: `x` [..., D] and `y` [..., D] give [...], or [..., 1] with `keepdim`.

    Returns:
        The distances, in the manifold's own units.

    Raises:
        ValueError: for a row that is no point of the space, or shapes that do not fit.

    >>> distance(torch.tensor([0.0, 0.0]), torch.tensor([0.5, 0.0]), c=1.0)
    tensor(1.0986)
    """
    space, axis, (x, y), (p, q) = _admit({"x": x, "y": y}, dim, manifold, c, coordinates)
    _check_broadcast(x.shape[:-1], y.shape[:-1])
    chord = norm(p.z - q.z)
    s = chord * (p.w * q.w).sqrt()
    if (is_close := _too_close(chord, x, y, (p, q), space)) is not None:
        s = refined(s, is_close, x, y, partial(exact_s, space=space))
    length = space.length(s).to(_result_dtype(x, y))
    return length.unsqueeze(axis) if keepdim else length


@accepts_arrays("x", "y")
def pairwise_distance(
    x: Tensor,
    y: Tensor | None = None,
    *,
    dim: int | None = None,
    manifold: Manifold | None = None,
    c: Curvature | None = None,
    coordinates: Coordinates | None = None,
) -> Tensor:
    """The distance from every row of `x` to every row of `y`, or of `x` itself.

    Shapes: `x` [..., n, D] and `y` [..., m, D] give [..., n, m].

    Returns:
        The table of distances, in the manifold's own units.

    Raises:
        ValueError: for a row that is no point of the space, or shapes that do not fit.

    >>> pairwise_distance(torch.tensor([[0.0, 0.0], [0.5, 0.0]]), c=1.0)
    tensor([[0.0000, 1.0986],
            [1.0986, 0.0000]])
    """
    named = {"x": x} if y is None else {"x": x, "y": y}
    space, _, moved, admitted = _admit(named, dim, manifold, c, coordinates)
    x, y, p, q = moved[0], moved[-1], admitted[0], admitted[-1]
    if min(x.dim(), y.dim()) < 2:
        raise ValueError(
            f"x and y have shapes {tuple(x.shape)} and {tuple(y.shape)}; "
            "pass [..., n, D] and [..., m, D]"
        )
    _check_broadcast(x.shape[:-2], y.shape[:-2])
    table = chord_table(p.z, q.z)
    s = table * (p.w.sqrt()[..., :, None] * q.w.sqrt()[..., None, :])
    if (is_close := _too_close(table, x, y, admitted, space)) is not None:
        exact = refined_table(s, is_close, x, y, space)
        s = (exact + exact.mT) / 2 if x is y and exact is not s else exact
    return space.length(s).to(_result_dtype(x, y))


@accepts_arrays("x", "y")
def mobius_add(
    x: Tensor,
    y: Tensor,
    *,
    dim: int | None = None,
    manifold: Manifold | None = None,
    c: Curvature | None = None,
    coordinates: Coordinates | None = None,
) -> Tensor:
    """The Möbius sum x ⊕ y: where `y` goes under the translation that takes the origin to `x`.

    Shapes: `x` [..., D] and `y` [..., D] give [..., D].

    Returns:
        The moved points, in the same coordinates.

    Raises:
        ValueError: for a row that is no point of the space, or shapes that do not fit.

    >>> mobius_add(torch.tensor([0.5, 0.0]), torch.tensor([0.5, 0.0]), c=1.0)
    tensor([0.8000, 0.0000])
    """
    return _move({"x": x, "y": y}, dim, manifold, c, coordinates, inward=False)


@accepts_arrays("anchor", "x")
def to_origin(
    anchor: Tensor,
    x: Tensor,
    *,
    dim: int | None = None,
    manifold: Manifold | None = None,
    c: Curvature | None = None,
    coordinates: Coordinates | None = None,
) -> Tensor:
    """Move `x` by the translation that takes `anchor` to the origin: (−anchor) ⊕ x.

    Shapes: `anchor` [..., D] and `x` [..., D] give [..., D].

    Returns:
        The moved points, in the same coordinates.

    Raises:
        ValueError: for a row that is no point of the space, or shapes that do not fit.

    >>> to_origin(torch.tensor([0.5, 0.0]), torch.tensor([0.8, 0.0]), c=1.0)
    tensor([0.5000, 0.0000])
    """
    return _move({"anchor": anchor, "x": x}, dim, manifold, c, coordinates, inward=True)


@accepts_arrays("anchor", "x")
def from_origin(
    anchor: Tensor,
    x: Tensor,
    *,
    dim: int | None = None,
    manifold: Manifold | None = None,
    c: Curvature | None = None,
    coordinates: Coordinates | None = None,
) -> Tensor:
    """The inverse of `to_origin`: anchor ⊕ x.

    Shapes: `anchor` [..., D] and `x` [..., D] give [..., D].

    Returns:
        The moved points, in the same coordinates.

    Raises:
        ValueError: for a row that is no point of the space, or shapes that do not fit.

    >>> from_origin(torch.tensor([0.5, 0.0]), torch.zeros(2), c=1.0)
    tensor([0.5000, 0.0000])
    """
    return _move({"anchor": anchor, "x": x}, dim, manifold, c, coordinates, inward=False)


@accepts_arrays("u", tangents=True)
def expmap0(
    u: Tensor,
    *,
    dim: int | None = None,
    manifold: Manifold | None = None,
    c: Curvature | None = None,
    coordinates: Coordinates | None = None,
) -> Tensor:
    """The point that the tangent vector `u` at the origin leads to.

    As in geoopt, it lies at distance 2‖u‖ in the ball and ‖u‖ in the other coordinates, and a
    "hyperboloid" tangent has a time column, which is ignored.

    Shapes: `u` [..., D] gives [..., D], or [..., D + 1] in polar coordinates.

    Returns:
        The points, in the coordinates of the space.

    Raises:
        ValueError: if the space is not hyperbolic, or `u` has too few columns.

    >>> expmap0(torch.tensor([0.5, 0.0]), c=1.0)
    tensor([0.4621, 0.0000])
    """
    space, axis, (u,) = _read({"u": u}, dim, manifold, c, coordinates)
    tangent = u.to(space.c.dtype)
    if space.coordinates == "hyperboloid":
        tangent = tangent[..., 1:]
    half = tangent / (_tangent_unit(space) * space.scale)
    size = _safe_norm(space.c.sqrt() * half)
    decay = (-2 * size).exp()  # sech² through it stays finite in value and gradient
    point = BallPoint(half * size.tanh() / size, 4 * decay / (1 + decay).square())
    return from_ball(point, space, _result_dtype(u, u), angle=False).movedim(-1, axis)


@accepts_arrays("x")
def logmap0(
    x: Tensor,
    *,
    dim: int | None = None,
    manifold: Manifold | None = None,
    c: Curvature | None = None,
    coordinates: Coordinates | None = None,
) -> Tensor:
    """The inverse of `expmap0`.

    Shapes: `x` [..., D] gives [..., D]. Polar rows give one column for each dimension.

    Returns:
        The tangent vectors at the origin.

    Raises:
        ValueError: for a row that is no point of the space.

    >>> logmap0(torch.tensor([0.5, 0.0]), c=1.0)
    tensor([0.5493, 0.0000])
    """
    space, axis, (x,), _ = _admit({"x": x}, dim, manifold, c, coordinates)
    b, margin = to_ball(x, space)
    v = b / margin.sqrt()
    sinh_half = _safe_norm(space.c.sqrt() * v)
    tangent = _tangent_unit(space) * space.scale * v * sinh_half.asinh() / sinh_half
    if space.coordinates == "hyperboloid":
        tangent = torch.nn.functional.pad(tangent, (1, 0))
    return tangent.to(_result_dtype(x, x)).movedim(-1, axis)


def _read(
    named: dict[str, Tensor],
    dim: int | None,
    manifold: Manifold | None,
    c: Curvature | None,
    coordinates: Coordinates | None,
) -> tuple[Space, int, list[Tensor]]:
    """The arguments' space, the axis of their coordinates, and them with that axis last."""
    for name, x in named.items():
        check_float_tensor(name, x)
    first_name, first = next(iter(named.items()))
    carriers = [x for x in named.values() if hasattr(x, "manifold")]
    carrier = carriers[0] if carriers else first
    space, axis = resolve_space(carrier, manifold, c, coordinates), _point_axis(named, dim)
    moved = [x if axis == -1 else x.movedim(axis, -1) for x in named.values()]
    for name, x in zip(named, moved, strict=True):
        check_width(name, x, space.coordinates)
        check_alike(name, x, first_name, moved[0])
    return space, axis, moved


def _admit(
    named: dict[str, Tensor],
    dim: int | None,
    manifold: Manifold | None,
    c: Curvature | None,
    coordinates: Coordinates | None,
) -> tuple[Space, int, list[Tensor], list[Points]]:
    """What `_read` gives, and the arguments as checked points."""
    space, axis, moved = _read(named, dim, manifold, c, coordinates)
    admitted = [to_points(x, space) for x in moved]
    if torch.compiler.is_compiling():
        return space, axis, moved, list(map(partial(_spoiled_if_invalid, space), moved, admitted))
    for name, x, points in zip(named, moved, admitted, strict=True):
        check_rows(name, x, points.w, space.c, space.coordinates, can_clip=False)
        if space.coordinates == "hyperboloid":
            check_time(name, x, points.w, space.c, space.is_learned)
    if space.coordinates == "hyperboloid" and [points.w.numel() for points in admitted] == [1, 1]:
        # Two rows can agree on another curvature where each alone might have drifted.
        pair = torch.stack([x.flatten() for x in moved])
        factors = torch.cat([points.w.flatten() for points in admitted])
        check_time(" and ".join(named), pair, factors, space.c, space.is_learned)
    return space, axis, moved, admitted


def _spoiled_if_invalid(space: Space, x: Tensor, points: Points) -> Points:
    """In place of an error, which a compiled graph of plain torch ops cannot raise."""
    is_valid = points.w > 0
    if space.coordinates == "hyperboloid":
        is_valid = is_valid & ~is_off_sheet(x, points.w, space.c, space.is_learned)
    return Points(points.z, points.w.where(is_valid, torch.nan))


def _point_axis(named: dict[str, Tensor], dim: int | None) -> int:
    """Counted from the end, as broadcasting aligns axes."""
    axes = {name: x.point_axis for name, x in named.items() if hasattr(x, "point_axis")}
    if dim is not None:
        rank = max(1, *(x.dim() for x in named.values()))
        dim = whole_number("dim", dim, -rank)
        if dim >= rank:
            raise ValueError(f"dim={dim} is past the last axis; pass {rank - 1} or less")
        axes["dim"] = dim % rank - rank
    axis = next(iter(axes.values())) if axes else -1
    if any(other != axis for other in axes.values()):
        raise ValueError(
            f"the arguments put the coordinates on different axes, {axes}; transpose them to "
            "agree, and leave dim out beside a hypll tensor"
        )
    for name, x in named.items():
        if axis != -1 and x.dim() < -axis:
            raise ValueError(
                f"{name} has shape {tuple(x.shape)}, and so no axis {axis}; give it axes of size "
                "1, so that its coordinates lie on that one"
            )
    return axis


def _check_broadcast(first: torch.Size, second: torch.Size) -> None:
    if any(a != b and 1 not in (a, b) for a, b in zip(first[::-1], second[::-1], strict=False)):
        raise ValueError(
            f"the leading shapes {tuple(first)} and {tuple(second)} do not broadcast; "
            "make them equal, or give one of them axes of size 1"
        )


def _too_close(
    chord: Tensor, x: Tensor, y: Tensor, admitted: Sequence[Points], space: Space
) -> Tensor | None:
    """Marks the pairs whose `chord` the rounding of z may have spoilt. None if there are none."""
    if space.coordinates == "ball" or chord.numel() == 0:
        return None
    z, chord = admitted[0].z, chord.detach()
    if torch.compiler.is_compiling():
        # Rounding to float32 has moved hyperboloid rows by far more than z does.
        is_narrow = space.coordinates != "polar" and _result_dtype(x, y) != torch.float64
        return None if is_narrow else chord < least_chord(z)
    diagonal = chord[..., 0].numel() if len(admitted) == 1 else 0  # of rows against themselves
    if (chord < least_chord(z)).count_nonzero() <= diagonal:
        return None
    return chord < least_chord(z, max(float(points.w.detach().max()) for points in admitted))


def _move(
    named: dict[str, Tensor],
    dim: int | None,
    manifold: Manifold | None,
    c: Curvature | None,
    coordinates: Coordinates | None,
    *,
    inward: bool,
) -> Tensor:
    """anchor ⊕ x for the two arguments, or (−anchor) ⊕ x if `inward`."""
    space, axis, (anchor, x), admitted = _admit(named, dim, manifold, c, coordinates)
    _check_broadcast(anchor.shape[:-1], x.shape[:-1])
    shift, point = to_ball(anchor, space), to_ball(x, space)
    shift = opposite(shift) if inward else shift
    total = shift.b + point.b
    if space.coordinates != "ball":
        root = space.c.sqrt()
        is_close = _too_close(root * norm(total), anchor, x, admitted, space)
        if is_close is not None:
            step = partial(ball_step, space=space, from_opposite=not inward)
            total = refined(total, is_close, anchor, x, lambda a, b: step(a, b) / root)
    moved, dtype = translate(shift, point, space.c, total), _result_dtype(anchor, x)
    return from_ball(moved, space, dtype, angle=uses_angle(x, space)).movedim(-1, axis)


def _tangent_unit(space: Space) -> int:
    """The length of the tangent at the origin that leads to distance 2."""
    return 1 if space.coordinates == "ball" else 2


def _safe_norm(v: Tensor) -> Tensor:
    """‖v‖, held off zero at a size where tanh(t) / t and asinh(t) / t round to 1."""
    return v.square().sum(-1, keepdim=True).clamp_min(torch.finfo(v.dtype).eps ** 2).sqrt()


def _result_dtype(x: Tensor, y: Tensor) -> torch.dtype:
    return torch.promote_types(torch.promote_types(x.dtype, y.dtype), torch.float32)
