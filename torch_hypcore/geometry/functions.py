"""Distances and Möbius maps, as differentiable torch ops.

Each works in float64 (float32 on a device without it), broadcasts over leading axes, and returns
the dtype of its input, or float32 for half precision. `dim` is the axis of the coordinates, among
the axes that the arguments broadcast to. By default it is a hypll tensor's own, or else the last,
as in the shapes given here.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._util.checks import check_alike, check_float_tensor, whole_number
from .._util.devices import waits_are_free
from .._util.interop import accepts_arrays
from .charts import BallPoint, from_ball, opposite, to_ball, translate, uses_angle
from .close_rows import (
    ChordTable,
    Lengths,
    Pairs,
    ball_step,
    compiled_lengths,
    exact_length,
    least_chord,
    read_counts,
    refined,
    refined_table,
)
from .points import (
    Points,
    aligned,
    check_width,
    crossed,
    cut,
    factor_of,
    norm,
    safe_norm,
    table_shape,
    tiles,
    to_points,
)
from .space import Coordinates, Curvature, Space, resolve_space
from .validation import check_rows, check_time, is_off_sheet, may_misfit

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
    z, other = aligned(p.z, q.z)
    if torch.compiler.is_compiling() or len(parts := tiles(z, other, z.shape[-1])) == 1:
        chord = norm(z - other)
        length = space.length(chord * (p.w * q.w).sqrt()).to(given.dtype)
    else:  # autograd would keep every difference
        chord = z.new_empty(table_shape(z, other))
        for tile in parts:
            chord[tile] = (cut(z.detach(), tile) - cut(other.detach(), tile)).norm(dim=-1)
        length = Lengths.apply(*Pairs.of(z, other, p, q, space), given.dtype, chord)[0]
    if (is_close := given.settle(chord)[0]) is not None:
        length = refined(
            length, is_close, x, y, partial(exact_length, space=space, dtype=given.dtype)
        )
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
    named = {"x": x} if y is None or y is x else {"x": x, "y": y}
    given = _Arguments(named, dim, manifold, c, coordinates)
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
    pairs = Pairs.of(*crossed(p.z, q.z), p, q, space)
    if torch.compiler.is_compiling():
        if torch._C._are_functorch_transforms_active():  # which cannot pass through the operator
            chord = norm(pairs.z - pairs.other)
            lengths = space.length(chord * (pairs.root * pairs.other_root)).to(given.dtype)
        else:
            lengths, chord = compiled_lengths(*pairs, given.dtype, x is y)
        is_close = given.settle(chord)[0]
    else:
        table = ChordTable(pairs.z.detach(), pairs.other.detach(), given.dtype)
        is_close, counts = given.settle(table.values, *table.counts)
        close = table.finish(counts, is_symmetric=x is y)
        lengths = Lengths.apply(*pairs, given.dtype, table.values, *close)[0]
    exact = lengths if is_close is None else refined_table(lengths, is_close, x, y, space)
    return (exact + exact.mT) / 2 if x is y and exact is not lengths else exact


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
    given.settle()
    space, (b, margin) = given.space, given.in_ball()[0]
    v = b / margin.sqrt()
    sinh_half = safe_norm(space.c.sqrt() * v)
    tangent = _tangent_unit(space) * space.scale * v * sinh_half.asinh() / sinh_half
    if space.coordinates == "hyperboloid":
        tangent = torch.nn.functional.pad(tangent, (1, 0))
    return tangent.to(given.dtype).movedim(-1, given.axis)


class _Arguments:
    """One or two tensors, as `rows` with their coordinates last, and as `points`.

    On an accelerator, the points are checked only by `settle`, so that a call waits once.
    """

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
        self.space = resolve_space(first, manifold, c, coordinates, last)
        self.axis = _point_axis(named, dim)
        self.dtype = torch.promote_types(
            torch.promote_types(first.dtype, last.dtype), torch.float32
        )
        self.rows = [x if self.axis == -1 else x.movedim(self.axis, -1) for x in tensors]
        for name, x in zip(names, self.rows, strict=True):
            check_width(name, x, self.space.coordinates)
            check_alike(name, x, names[0], self.rows[0])
        self._names = names
        self._balls: list[BallPoint] = []
        self.points = [self._to_points(x) for x in self.rows] if are_points else []
        self._is_checked = torch.compiler.is_compiling() or not are_points
        if not self._is_checked and waits_are_free(first.device):
            self._check()

    def in_ball(self) -> list[BallPoint]:
        return self._balls or [to_ball(x, self.space) for x in self.rows]

    def settle(
        self, chord: Tensor | None = None, *counts: Tensor
    ) -> tuple[Tensor | None, list[int]]:
        """Marks the pairs whose `chord` the rounding of z may have spoilt, and reads `counts`."""
        z = self.points[0].z
        if chord is not None and (self.space.coordinates == "ball" or chord.numel() == 0):
            chord = None
        if torch.compiler.is_compiling():
            # Rounding to float32 has moved hyperboloid rows by far more than z does.
            is_narrow = self.space.coordinates != "polar" and self.dtype != torch.float64
            return None if chord is None or is_narrow else chord < least_chord(z), []
        crowding = [] if chord is None else [(chord < least_chord(z)).count_nonzero()]
        doubts = [] if self._is_checked else list(self._doubts())
        found = read_counts([*counts, *doubts, *crowding])
        if any(found[len(counts) :][: len(doubts)]):
            self._check()
        is_close = None
        # Rows that are measured against themselves fill the diagonal.
        if chord is not None and found[-1] > (chord[..., 0].numel() if len(self.rows) == 1 else 0):
            largest = max(float(points.w.detach().max()) for points in self.points)
            is_close = chord < least_chord(z, largest)
        return is_close, found[: len(counts)]

    def _to_points(self, x: Tensor) -> Points:
        """A compiled graph of plain torch ops cannot raise, so there an invalid row gives NaN."""
        space = self.space
        if space.coordinates == "ball":
            self._balls.append(ball := to_ball(x, space))
            points = Points(ball.b, factor_of(ball.margin[..., 0], x, space.c))
        else:
            points = to_points(x, space)
        if not torch.compiler.is_compiling():
            return points
        w = points.w.where(points.w > 0, torch.nan)
        if space.coordinates == "hyperboloid":
            w = w.masked_fill(is_off_sheet(x, w, space.c, space.is_learned), torch.nan)
        return Points(points.z, w)

    def _doubts(self) -> Iterator[Tensor]:
        """Flags that are all false only if `_check` would pass."""
        c, has_time = self.space.c.detach(), self.space.coordinates == "hyperboloid"
        for x, points in zip(self.rows, self.points, strict=True):
            yield ~(points.w > 0).all()
            if has_time and points.w.numel():
                yield may_misfit(x.detach(), points.w.detach(), c, self.space.is_learned)

    def _check(self) -> None:
        space, has_time = self.space, self.space.coordinates == "hyperboloid"
        for name, x, points in zip(self._names, self.rows, self.points, strict=True):
            check_rows(name, x, points.w, space.c, space.coordinates, can_clip=False)
            if has_time:
                check_time(name, x, points.w, space.c, space.is_learned)
        if has_time and [points.w.numel() for points in self.points] == [1, 1]:
            # Two rows can agree on another curvature where each alone might have drifted.
            pair = torch.stack([x.flatten() for x in self.rows])
            factors = torch.cat([points.w.flatten() for points in self.points])
            check_time(" and ".join(self._names), pair, factors, space.c, space.is_learned)
        self._is_checked = True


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
    if any(a != b and 1 not in (a, b) for a, b in zip(first[::-1], second[::-1])):  # noqa: B905
        raise ValueError(
            f"the leading shapes {tuple(first)} and {tuple(second)} do not broadcast; "
            "make them equal, or give one of them axes of size 1"
        )


def _move(given: _Arguments, *, inward: bool) -> Tensor:
    """anchor ⊕ x for the two arguments, or (−anchor) ⊕ x if `inward`."""
    space, (anchor, x) = given.space, given.rows
    _check_broadcast(anchor.shape[:-1], x.shape[:-1])
    shift, point = given.in_ball()
    shift = opposite(shift) if inward else shift
    total, root = shift.b + point.b, space.c.sqrt()
    chord = None if space.coordinates == "ball" else root * total.detach().norm(dim=-1)
    if (is_close := given.settle(chord)[0]) is not None:
        step = partial(ball_step, space=space, from_opposite=not inward)
        total = refined(total, is_close, anchor, x, lambda a, b: step(a, b) / root)
    moved = translate(shift, point, space.c, total)
    return from_ball(moved, space, given.dtype, angle=uses_angle(x, space)).movedim(-1, given.axis)


def _tangent_unit(space: Space) -> int:
    """The length of the tangent at the origin that leads to distance 2."""
    return 1 if space.coordinates == "ball" else 2
