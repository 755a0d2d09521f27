"""Distances and Möbius maps, as differentiable torch ops.

Each works in float64 (float32 on a device without it), broadcasts over leading axes, and returns
the dtype of its input, or float32 for half precision. `dim` is the axis of the coordinates, among
the axes that the arguments broadcast to. By default it is a hypll tensor's own, or else the last,
as in the shapes given here.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._util.checks import check_alike, check_float_tensor, whole_number
from .._util.interop import accepts_arrays
from .charts import BallPoint, from_ball, opposite, to_ball, translate, uses_angle
from .close_rows import ball_step, exact_s, least_chord, refined, refined_table
from .points import Points, check_width, chords, norm, safe_norm, to_points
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
    given = _Arguments({"x": x, "y": y}, dim, manifold, c, coordinates)
    space, (x, y), (p, q) = given.space, given.rows, given.points
    _check_broadcast(x.shape[:-1], y.shape[:-1])
    chord = norm(p.z - q.z)
    s = chord * (p.w * q.w).sqrt()
    if (is_close := given.too_close(chord)) is not None:
        s = refined(s, is_close, x, y, partial(exact_s, space=space))
    length = space.length(s).to(given.dtype)
    return length.unsqueeze(given.axis) if keepdim else length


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
    given = _Arguments({"x": x} if y is None else {"x": x, "y": y}, dim, manifold, c, coordinates)
    space, x, y, p, q = (
        given.space,
        given.rows[0],
        given.rows[-1],
        given.points[0],
        given.points[-1],
    )
    if min(x.dim(), y.dim()) < 2:
        raise ValueError(
            f"x and y have shapes {tuple(x.shape)} and {tuple(y.shape)}; "
            "pass [..., n, D] and [..., m, D]"
        )
    _check_broadcast(x.shape[:-2], y.shape[:-2])
    table = _chord_table(p.z, q.z)
    s = table * (p.w.sqrt()[..., :, None] * q.w.sqrt()[..., None, :])
    if (is_close := given.too_close(table)) is not None:
        exact = refined_table(s, is_close, x, y, space)
        s = (exact + exact.mT) / 2 if x is y and exact is not s else exact
    return space.length(s).to(given.dtype)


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
    return _move(_Arguments({"x": x, "y": y}, dim, manifold, c, coordinates), inward=False)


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
    return _move(_Arguments({"anchor": anchor, "x": x}, dim, manifold, c, coordinates), inward=True)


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
    return _move(
        _Arguments({"anchor": anchor, "x": x}, dim, manifold, c, coordinates), inward=False
    )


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
    given = _Arguments({"u": u}, dim, manifold, c, coordinates, are_points=False)
    space, tangent = given.space, given.rows[0].to(given.space.c.dtype)
    if space.coordinates == "hyperboloid":
        tangent = tangent[..., 1:]
    half = tangent / (_tangent_unit(space) * space.scale)
    size = safe_norm(space.c.sqrt() * half)
    decay = (-2 * size).exp()  # sech² through it stays finite in value and gradient
    point = BallPoint(half * size.tanh() / size, 4 * decay / (1 + decay).square())
    return from_ball(point, space, given.dtype, angle=False).movedim(-1, given.axis)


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
    given = _Arguments({"x": x}, dim, manifold, c, coordinates)
    space, (b, margin) = given.space, to_ball(given.rows[0], given.space)
    v = b / margin.sqrt()
    sinh_half = safe_norm(space.c.sqrt() * v)
    tangent = _tangent_unit(space) * space.scale * v * sinh_half.asinh() / sinh_half
    if space.coordinates == "hyperboloid":
        tangent = torch.nn.functional.pad(tangent, (1, 0))
    return tangent.to(given.dtype).movedim(-1, given.axis)


class _Arguments:
    """One or two tensors, as checked `rows` with their coordinates last, and as `points`."""

    def __init__(
        self,
        named: dict[str, Tensor],
        dim: int | None,
        manifold: Manifold | None,
        c: Curvature | None,
        coordinates: Coordinates | None,
        *,
        are_points: bool = True,
    ) -> None:
        for name, x in named.items():
            check_float_tensor(name, x)
        names, tensors = list(named), list(named.values())
        first, last = tensors[0], tensors[-1]
        is_on_last = hasattr(last, "manifold") and not hasattr(first, "manifold")
        self.space = resolve_space(last if is_on_last else first, manifold, c, coordinates)
        self.axis = _point_axis(named, dim)
        self.dtype = torch.promote_types(
            torch.promote_types(first.dtype, last.dtype), torch.float32
        )
        self.rows = [x if self.axis == -1 else x.movedim(self.axis, -1) for x in tensors]
        for name, x in zip(names, self.rows, strict=True):
            check_width(name, x, self.space.coordinates)
            check_alike(name, x, names[0], self.rows[0])
        self.points = _checked_points(names, self.rows, self.space) if are_points else []

    def too_close(self, chord: Tensor) -> Tensor | None:
        """Marks the pairs whose `chord` the rounding of z may have spoilt, if any."""
        if self.space.coordinates == "ball" or chord.numel() == 0:
            return None
        z, chord = self.points[0].z, chord.detach()
        if torch.compiler.is_compiling():
            # Rounding to float32 has moved hyperboloid rows by far more than z does.
            is_narrow = self.space.coordinates != "polar" and self.dtype != torch.float64
            return None if is_narrow else chord < least_chord(z)
        diagonal = chord[..., 0].numel() if len(self.rows) == 1 else 0  # of rows against themselves
        if (chord < least_chord(z)).count_nonzero() <= diagonal:
            return None
        return chord < least_chord(z, max(float(points.w.detach().max()) for points in self.points))


def _checked_points(names: list[str], rows: list[Tensor], space: Space) -> list[Points]:
    """A compiled graph of plain torch ops cannot raise, so there an invalid row gives NaN."""
    found, has_time = [], space.coordinates == "hyperboloid"
    for name, x in zip(names, rows, strict=True):
        points = to_points(x, space)
        if torch.compiler.is_compiling():
            w = points.w.where(points.w > 0, torch.nan)
            if has_time:
                w = w.masked_fill(is_off_sheet(x, w, space.c, space.is_learned), torch.nan)
            points = Points(points.z, w)
        else:
            check_rows(name, x, points.w, space.c, space.coordinates, can_clip=False)
            if has_time:
                check_time(name, x, points.w, space.c, space.is_learned)
        found.append(points)
    if has_time and not torch.compiler.is_compiling() and [p.w.numel() for p in found] == [1, 1]:
        # Two rows can agree on another curvature where each alone might have drifted.
        pair = torch.stack([x.flatten() for x in rows])
        factors = torch.cat([points.w.flatten() for points in found])
        check_time(" and ".join(names), pair, factors, space.c, space.is_learned)
    return found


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


def _move(given: _Arguments, *, inward: bool) -> Tensor:
    """anchor ⊕ x for the two arguments, or (−anchor) ⊕ x if `inward`."""
    space, (anchor, x) = given.space, given.rows
    _check_broadcast(anchor.shape[:-1], x.shape[:-1])
    shift, point = to_ball(anchor, space), to_ball(x, space)
    shift = opposite(shift) if inward else shift
    total = shift.b + point.b
    if space.coordinates != "ball":
        root = space.c.sqrt()
        if (is_close := given.too_close(root * norm(total))) is not None:
            step = partial(ball_step, space=space, from_opposite=not inward)
            total = refined(total, is_close, anchor, x, lambda a, b: step(a, b) / root)
    moved = translate(shift, point, space.c, total)
    return from_ball(moved, space, given.dtype, angle=uses_angle(x, space)).movedim(-1, given.axis)


def _tangent_unit(space: Space) -> int:
    """The length of the tangent at the origin that leads to distance 2."""
    return 1 if space.coordinates == "ball" else 2


def _chord_table(z: Tensor, other: Tensor) -> Tensor:
    """[..., n, D] and [..., m, D] give [..., n, m]. Every derivative is 0 where rows coincide."""
    if torch.compiler.is_compiling():  # a compiled graph has no second derivatives
        return chords(z, other)
    leading = torch.broadcast_shapes(z.shape[:-2], other.shape[:-2])
    return _ChordTable.apply(z.expand(*leading, -1, -1), other.expand(*leading, -1, -1))


class _ChordTable(torch.autograd.Function):
    """All Euclidean distances between two sets, with the higher derivatives that `cdist` lacks.

    Values and gradients come from direct differences. Other derivatives come from matrix products,
    so that nothing of shape [n, m, D] is kept. They lose digits where |Δz| is far below |z|.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(z: Tensor, other: Tensor) -> Tensor:
        return chords(z, other)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs, output)
        ctx.save_for_forward(*inputs, output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (z, other, table), wanted = ctx.saved_tensors, ctx.needs_input_grad
        shares = _over(grad, table)
        return (
            _gradient(grad, shares, z, other, table) if wanted[0] else None,
            _gradient(grad.mT, shares.mT, other, z, table.mT) if wanted[1] else None,
        )

    @staticmethod
    def jvp(ctx: Any, step: Tensor, other_step: Tensor) -> Tensor:
        z, other, table = ctx.saved_tensors
        own = (z * step).sum(-1)[..., :, None] + (other * other_step).sum(-1)[..., None, :]
        return _over(own - z @ other_step.mT - step @ other.mT, table)


def _gradient(grad: Tensor, shares: Tensor, z: Tensor, other: Tensor, table: Tensor) -> Tensor:
    """Σ_j shares_ij · (z_i − other_j), with cdist's value and the derivatives of a product."""
    plain = z * shares.sum(-1, keepdim=True) - shares @ other
    return _ExactGradient.apply(plain, grad, z, other, table)


class _ExactGradient(torch.autograd.Function):
    """Replaces the value of `plain`, and passes its derivatives on."""

    generate_vmap_rule = True

    @staticmethod
    def forward(plain: Tensor, grad: Tensor, z: Tensor, other: Tensor, table: Tensor) -> Tensor:
        # Under vmap (so in jacrev), the op is wrong unless all operands are mapped, as zero is.
        zero = plain.new_zeros(())
        grad, z, other, table = ((part + zero).contiguous() for part in (grad, z, other, table))
        return torch.ops.aten._cdist_backward(grad, z, other, 2.0, table)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        """Nothing needs saving, but torch.func asks for this method."""

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return grad, None, None, None, None

    @staticmethod
    def jvp(ctx: Any, step: Tensor, *_: Tensor) -> Tensor:
        return step


def _over(values: Tensor, table: Tensor) -> Tensor:
    is_apart = table > 0
    return (values / table.where(is_apart, 1)).where(is_apart, 0)
