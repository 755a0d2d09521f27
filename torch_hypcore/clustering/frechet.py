"""Means of rows: the centroid in closed form, and the Fréchet mean by Newton's method."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .. import ops
from .._util.checks import check_column, integer_vector, whole_number
from .._util.devices import chunks
from .._util.interop import accepts_arrays
from ..geometry.charts import (
    BallPoint,
    center_of,
    damping_at,
    exp_at,
    from_ball,
    to_ball,
    uses_angle,
)
from ..geometry.points import Points, SquaredNorms, s_squared
from ..geometry.space import Coordinates, Curvature, Space, resolve_space
from ..ops.centers import cell_argmax
from ..rows.conversion import Converter
from ..rows.layouts import MOST_IDS_WITH_VALUES, read_layout
from ..rows.point_set import PointSet
from ..rows.resolution import is_rounded, moved_out, rounding_of_s, seen_from, unresolved
from .centers import (
    cell_shares,
    in_unit_ball,
    no_weight,
    read_weights,
    sole_rows,
)

if TYPE_CHECKING:
    from geoopt import Manifold

_NOTICEABLE_SHIFT = 1e-3  # of a mean, at curvature 1

# Of some rows: their place, they themselves, and the space, to the ball of that space.
Chart = Callable[[slice, Tensor, Space], BallPoint]
# Of some rows: their place, they in the ball, their weights, and c, to what each adds to a sum.
Terms = Callable[[slice, BallPoint, Tensor, Tensor], Tensor]
Solver = Callable[["_Cells"], BallPoint]


@accepts_arrays("x")
def frechet_mean(
    x: Tensor,
    *,
    sample_weight: Sequence[float] | Tensor | None = None,
    mask: Tensor | None = None,
    batch: Sequence[int] | Tensor | None = None,
    n_groups: int | None = None,
    manifold: Manifold | None = None,
    c: Curvature | None = None,
    coordinates: Coordinates | None = None,
) -> Tensor:
    """The point with the least weighted sum of squared distances to the rows of `x`.

    It is differentiable once, in the rows, the weights and the curvature. In a batch, a set or
    group without a row of positive weight gets the origin.

    Args:
        sample_weight: [n] or [B, n], 0 or more. Only ratios count.
        mask: bool, [n] or [B, n]. Rows where it is False are ignored and may hold anything.
        batch: [n] or [B, n] group ids from 0 up, such as classes or the labels of `assign`. Each id
            up to the largest gets a mean. Names count in sorted order.
        n_groups: with `batch`, the number of ids, in case the last ones have no rows.

    Shapes: `x` [n, D] gives [D], or [groups, D] with `batch`. `x` [B, n, D] gives [B, D], or
    [B, groups, D] with `batch`.

    Returns:
        The mean, in the coordinates and dtype of `x` (float32 for half precision).

    Raises:
        ValueError: for an invalid row or weight, which it names, if nothing has weight, or for
            hyperboloid or polar rows that are too close for their distance from the origin.

    >>> frechet_mean(torch.tensor([[0.0, 0.0], [0.8, 0.0]]), c=1.0)
    tensor([0.5000, 0.0000])
    """
    space = manifold, c, coordinates
    return _pooled(_frechet_means, x, sample_weight, mask, batch, n_groups, *space)


@accepts_arrays("x")
def centroid(
    x: Tensor,
    *,
    sample_weight: Sequence[float] | Tensor | None = None,
    mask: Tensor | None = None,
    batch: Sequence[int] | Tensor | None = None,
    n_groups: int | None = None,
    manifold: Manifold | None = None,
    c: Curvature | None = None,
    coordinates: Coordinates | None = None,
) -> Tensor:
    """The weighted sum of the rows on the hyperboloid, scaled back onto it: a mean in closed form.

    It has the least weighted sum of cosh d. So it is near the Fréchet mean of close rows, and a
    distant row pulls it much harder. It is differentiable in the rows, the weights and the
    curvature, and takes the arguments of `frechet_mean`.

    Shapes: `x` [n, D] gives [D], or [groups, D] with `batch`. `x` [B, n, D] gives [B, D], or
    [B, groups, D] with `batch`.

    Returns:
        The centroid, in the coordinates and dtype of `x` (float32 for half precision).

    Raises:
        ValueError: as `frechet_mean` does.

    >>> x = torch.tensor([[0.0, 0.0], [0.8, 0.0], [0.0, 0.3]])
    >>> centroid(x, batch=[0, 0, 1], n_groups=3, c=1.0)
    tensor([[0.5000, 0.0000],
            [0.0000, 0.3000],
            [0.0000, 0.0000]])
    """
    space = manifold, c, coordinates
    return _pooled(_centroids, x, sample_weight, mask, batch, n_groups, *space)


def _pooled(
    solver: Solver, x: Tensor, sample_weight: Any, mask: Any, batch: Any, n_groups: Any, *space: Any
) -> Tensor:
    mask, resolved = read_layout(x, mask, None).mask, resolve_space(x, *space)
    rows = Converter(resolved.detach(), "raise", "auto").convert(x, mask=mask)
    labels, shape = _read_groups(x, mask, batch, n_groups)
    weights, axis = read_weights(sample_weight, x, mask), x.dim() - 2
    if isinstance(sample_weight, Tensor) and sample_weight.requires_grad:
        weights = sample_weight.to(weights)

    index = None if mask is None else mask.flatten().nonzero()[:, 0]

    def shown(column: Tensor) -> Tensor:
        flat = column.flatten(0, axis)
        return flat if index is None else flat.index_select(0, index)

    x, rows, labels, weights = shown(x), rows.map(shown), shown(labels), shown(weights)
    if not shape and not weights.any():
        raise no_weight()
    if (count := math.prod(shape)) == 0:
        return x.to(rows.given.dtype).view(*shape, x.shape[1])
    if sample_weight is not None:  # each group is scaled by its largest, so that no sum overflows
        largest = weights.new_zeros(count).scatter_reduce_(0, labels, weights.detach(), "amax")
        weights = weights / largest.where(largest > 0, 1)[labels]
    weights = cell_shares(weights, labels, count)
    return _means(solver, x, rows, labels, weights, shape, resolved).view(*shape, -1)


def _means(
    solver: Solver,
    x: Tensor,
    rows: PointSet,
    labels: Tensor,
    weights: Tensor,
    shape: tuple[int, ...],
    space: Space,
) -> Tensor:
    """For valid `rows`, which the caller gave as `x`. Their `labels` count through `shape`."""
    count, dtype = math.prod(shape), rows.given.dtype
    cells = _Cells(
        lambda part, x, space: to_ball(x, space, rows.w[part]),
        *(x, space, labels, weights, count),
        points=None if is_rounded(rows) else rows.points,
    )
    point = solver(cells)
    means = from_ball(point, space, dtype, angle=uses_angle(x, space))
    if is_rounded(rows) and (is_blurred := _is_blurred(rows, point)).any():
        # However far out they lie, copies have their row as mean, and move it by their weights.
        x, fixed = x.to(dtype), x.detach().to(dtype)
        sole = sole_rows(fixed, weights.detach(), labels, count)
        copies = fixed[sole].index_add(0, labels, weights.detach().to(dtype)[:, None] * (x - fixed))
        means = copies.where(is_blurred[:, None], means)
        # Any other group is moved in, to have the row that is nearest to its mean at the origin.
        if len(ids := (is_blurred & (sole < 0)).nonzero()[:, 0]):
            anchors = fixed[_nearest_rows(cells, point)[ids]]
            index = torch.isin(labels, ids).nonzero()[:, 0]
            own = torch.searchsorted(ids, labels[index])
            moved = _Cells(
                lambda part, x, space: seen_from(anchors[own[part]], x, space),
                *(x[index], space, own, weights[index], len(ids)),
            )
            inner = solver(moved)
            found, shifts = moved_out(anchors, inner, anchors, space)
            is_right = (shifts <= _NOTICEABLE_SHIFT) & ~_is_blurred(rows, inner)
            if not is_right.all():
                place = torch.stack(torch.unravel_index(ids[~is_right][0], shape or (1,)))
                raise unresolved("their mean", f"group {place.squeeze().tolist()}" if shape else "")
            means = means.index_copy(0, ids, found.to(dtype))
    return means


def _read_groups(
    x: Tensor, mask: Tensor | None, batch: Any, n_groups: Any
) -> tuple[Tensor, tuple[int, ...]]:
    """Each row's place among all means, and the shape that those have."""
    sets = torch.arange(x.shape[:-2].numel(), device=x.device).view(*x.shape[:-2], 1)
    if batch is None:
        if n_groups is not None:
            raise ValueError("n_groups counts the ids of batch; pass batch, or leave it out")
        return sets.expand(x.shape[:-1]), x.shape[:-2]
    labels = integer_vector("batch", batch, x.device, named=True)
    check_column("batch", labels, x.shape[:-1])
    ids = labels if mask is None else labels[mask]
    least, largest = torch.stack(ids.aminmax()).tolist() if ids.numel() else (0, -1)
    if least < 0 or largest >= MOST_IDS_WITH_VALUES:
        stray = ids[(ids < 0) | (ids >= MOST_IDS_WITH_VALUES)]
        raise ValueError(
            f"batch holds {int(stray[0])}, and ids run from 0 to below {MOST_IDS_WITH_VALUES}; "
            "pass batch.unique(return_inverse=True)[1], or mask=batch >= 0"
        )
    count = largest + 1 if n_groups is None else whole_number("n_groups", n_groups, largest + 1)
    return labels + count * sets, (*x.shape[:-2], count)


def _frechet_means(cells: _Cells) -> BallPoint:
    """By the implicit function theorem, one more Newton step has the derivative of the means."""
    given = cells.points, cells.labels, cells.weights.detach()
    found = ops.frechet_means(*given, cells.centroids(), cells.c, "auto")
    means = in_unit_ball(found, cells.c)

    def tangents(part: slice, rows: BallPoint, weights: Tensor, c: Tensor) -> Tensor:
        b, margin = (column.index_select(0, cells.labels[part]) for column in means)
        steps = torch.addcmul(-b, rows.b, c.sqrt())
        s2 = SquaredNorms.apply(steps)[:, None] / (rows.margin * margin)
        scales = 2 * weights[:, None] * damping_at(s2)
        return torch.addcmul(steps * (scales / rows.margin), b, scales * s2, value=-1)

    if not cells.is_tracked:
        return BallPoint(found.z, means.margin)
    pull = cells.tracked(torch.zeros_like(found.z), tangents)
    b, margin = exp_at(means, _NewtonStep.apply(pull, (*given, found, cells.c)))
    return BallPoint(b / cells.space.c.sqrt(), margin)


def _centroids(cells: _Cells) -> BallPoint:
    """Sums are about a fixed point of each group, so that nothing cancels among close rows."""
    base = cells.centroids()
    if not cells.is_tracked:
        found = cells.centroids(base)
        return BallPoint(found.z, (cells.c**0.5 / found.w)[:, None])

    def moments(part: slice, rows: BallPoint, weights: Tensor, c: Tensor) -> Tensor:
        steps = base.z.index_select(0, cells.labels[part]).neg_().add_(rows.b)
        masses = weights[:, None] / rows.margin
        return torch.cat([masses, masses * SquaredNorms.apply(steps)[:, None], masses * steps], 1)

    mass, squares, pull = cells.sums(moments, 2 + base.z.shape[1]).tensor_split([1, 2], 1)
    mass = mass.where(mass > 0, 1)  # which leaves a group without weight at the origin
    # A centroid is within the rows' standard deviation of their mean, so at most half cancels.
    value = 2 * cells.space.c * (mass * squares - SquaredNorms.apply(pull)[:, None])
    # It scales with the mean, so the ball's radius does not matter.
    found = center_of(base.z.addcdiv(pull, mass), mass[:, 0], value[:, 0], 1.0)
    return BallPoint(found.z, 1 / found.w[:, None])


def _is_blurred(rows: PointSet, means: BallPoint) -> Tensor:
    factors = 1 / means.margin.detach()[:, 0]
    return rounding_of_s(rows, factors, factors) > _NOTICEABLE_SHIFT


@torch.no_grad()
def _nearest_rows(cells: _Cells, means: BallPoint) -> Tensor:
    """In each group, the row of positive weight that is nearest to its mean."""
    (z, w), labels = (cells.points.z, cells.points.w), cells.labels
    s = torch.cat([s_squared(z[part], w[part], means.b[labels[part]], 1.0) for part in cells.parts])
    return cell_argmax(-s.where(cells.weights > 0, torch.inf), labels, cells.count)


class _Cells:
    """Rows `x` in `count` groups, with weights that sum to 1 in each, or to 0.

    They come into the ball part by part, in the backward pass too, since a formula makes many
    copies of its rows in the working precision. `points` has them there, without gradients.
    """

    def __init__(
        self,
        chart: Chart,
        x: Tensor,
        space: Space,
        labels: Tensor,
        weights: Tensor,
        count: int,
        points: Points | None = None,
    ) -> None:
        self.chart, self.x, self.space, self.c = chart, x, space, float(space.c.detach())
        self.labels, self.weights, self.count = labels, weights, count
        self.parts = list(chunks(max(1, len(x)), 4 * x.shape[1], x.device))
        self.is_tracked = torch.is_grad_enabled() and any(
            v.requires_grad for v in (x, weights, space.unit)
        )
        self.points = self._in_ball() if points is None else points

    def centroids(self, about: Points | None = None) -> Points:
        """A group without weight gets `about`, or the origin."""
        weights = self.weights.detach()
        if about is None:
            z = weights.new_zeros(self.count, self.points.z.shape[1])
            about = Points(z, weights.new_full((self.count,), self.c**0.5))
        return ops.centroids(self.points, self.labels, weights, about, self.c, "auto").centers

    def sums(self, terms: Terms, width: int) -> Tensor:
        """[count, width]. Few rows keep their graph, which is quicker than to make it again."""
        sums, is_whole = self.weights.new_zeros(self.count, width), len(self.parts) <= 2
        with torch.set_grad_enabled(is_whole):
            for part in [slice(None)] if is_whole else self.parts:
                rows = self.chart(part, self.x if is_whole else self.x[part], self.space)
                own = terms(part, rows, self.weights[part], self.space.c)
                sums.index_add_(0, self.labels[part], own)
        return sums if is_whole else self.tracked(sums, terms)

    def tracked(self, sums: Tensor, terms: Terms) -> Tensor:
        """`sums`, with the derivatives of each group's sum of `terms`."""
        constants = torch.stack([self.space.c, self.space.scale_tensor])
        return _Sums.apply(self, terms, sums, self.x, self.weights, constants)

    @torch.no_grad()
    def _in_ball(self) -> Points:
        z, w = None, torch.empty_like(self.weights)
        for part in self.parts:
            b, margin = self.chart(part, self.x[part], self.space)
            z = b.new_empty(len(w), b.shape[1]) if z is None else z
            z[part], w[part] = b, self.c**0.5 / margin[:, 0]
        assert z is not None
        return Points(z, w)


class _Sums(torch.autograd.Function):
    """Its backward pass computes the terms again, part by part."""

    @staticmethod
    def forward(cells: _Cells, terms: Terms, sums: Tensor, *inputs: Tensor) -> Tensor:
        return sums.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.cells, ctx.terms = inputs[:2]
        ctx.save_for_backward(*inputs[3:])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        cells, inputs, is_tracked = ctx.cells, ctx.saved_tensors, torch.is_grad_enabled()
        totals = {i: torch.zeros_like(v) for i, v in enumerate(inputs) if v.requires_grad}
        for part in cells.parts:
            places = part, part, slice(2)
            with torch.enable_grad():
                x, weights, (c, scale) = own = [v[at] for v, at in zip(inputs, places, strict=True)]
                rows = cells.chart(part, x, replace(cells.space, c=c, scale=scale))
                terms = ctx.terms(part, rows, weights, c)
                total = (terms * gradient.index_select(0, cells.labels[part])).sum()
            found = torch.autograd.grad(total, [own[i] for i in totals], create_graph=is_tracked)
            for i, values in zip(totals, found, strict=True):
                totals[i][places[i]] += values
        return None, None, None, *map(totals.get, range(len(inputs)))


class _NewtonStep(torch.autograd.Function):
    """For a pull of 0, and a constant, symmetric Hessian."""

    @staticmethod
    def forward(
        ctx: Any, pull: Tensor, problem: tuple[Points, Tensor, Tensor, Points, float]
    ) -> Tensor:
        ctx.problem = problem
        return torch.zeros_like(pull)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        points, labels, weights, means, c = ctx.problem
        return ops.solve_hessians(points, labels, weights, means, c, gradient, "auto"), None
