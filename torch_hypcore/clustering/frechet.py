"""Means of rows: the centroid in closed form, and the Fréchet mean by Newton's method."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .. import ops
from .._util.checks import check_column, integer_vector, whole_number
from .._util.interop import accepts_arrays
from ..geometry.charts import (
    BallPoint,
    center_of,
    from_ball,
    opposite,
    to_ball,
    translate,
    uses_angle,
)
from ..geometry.points import Points, SquaredNorms, s_squared, safe_norm, squared_norms
from ..geometry.space import Coordinates, Curvature, Space, resolve_space
from ..rows.conversion import Converter
from ..rows.layouts import MOST_IDS_WITH_VALUES, read_layout
from ..rows.point_set import PointSet
from ..rows.resolution import is_rounded, moved_out, rounding_of_s, seen_from, unresolved
from .centers import (
    cell_argmax,
    cell_shares,
    cell_sums,
    check_some_weight,
    in_unit_ball,
    read_weights,
    sole_rows,
)

if TYPE_CHECKING:
    from geoopt import Manifold

_NOTICEABLE_SHIFT = 1e-3  # of a mean, at curvature 1
_MOST_STEPS = 100
_LEAST_DAMPING = 2.0**-12  # a group whose step must be cut below this is at the limit of rounding
_ROUGH = 1e-3  # the relative residual that serves for a step

Product = Callable[[Tensor], Tensor]
# From rows in the ball of curvature c, their labels and shares, the number of groups, and c.
Solver = Callable[[BallPoint, Tensor, Tensor, int, Tensor], BallPoint]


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

    def shown(column: Tensor) -> Tensor:
        return column.flatten(0, axis) if mask is None else column[mask]

    x, rows, labels, weights = shown(x), rows.map(shown), shown(labels), shown(weights)
    if not shape:
        check_some_weight(weights)
    if (count := math.prod(shape)) == 0:
        return x.to(rows.given.dtype).view(*shape, x.shape[1])
    # Each group is scaled by its largest weight, so that no sum overflows.
    largest = weights.new_zeros(count).scatter_reduce_(0, labels, weights.detach(), "amax")
    weights = cell_shares(weights / largest.where(largest > 0, 1)[labels], labels, count)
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
    in_ball = to_ball(x, space, rows.w)
    point = solver(in_ball, labels, weights, count, space.c)
    means = from_ball(point, space, dtype, angle=uses_angle(x, space))
    if is_rounded(rows) and (is_blurred := _is_blurred(rows, point)).any():
        # However far out they lie, copies have their row as mean, and move it by their weights.
        x, fixed = x.to(dtype), x.detach().to(dtype)
        sole = sole_rows(fixed, weights.detach(), labels, count)
        copies = fixed[sole].index_add(0, labels, weights.detach().to(dtype)[:, None] * (x - fixed))
        means = copies.where(is_blurred[:, None], means)
        # Any other group is moved in, to have the row that is nearest to its mean at the origin.
        if len(ids := (is_blurred & (sole < 0)).nonzero()[:, 0]):
            anchors = fixed[_nearest_rows(in_ball, labels, weights, point)[ids]]
            index = torch.isin(labels, ids).nonzero()[:, 0]
            own = torch.searchsorted(ids, labels[index])
            moved = seen_from(anchors[own], x[index], space)
            inner = solver(moved, own, weights[index], len(ids), space.c)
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
    if len(stray := ids[(ids < 0) | (ids >= MOST_IDS_WITH_VALUES)]):
        raise ValueError(
            f"batch holds {int(stray[0])}, and ids run from 0 to below {MOST_IDS_WITH_VALUES}; "
            "pass batch.unique(return_inverse=True)[1], or mask=batch >= 0"
        )
    count = int(ids.max()) + 1 if ids.numel() else 0
    count = count if n_groups is None else whole_number("n_groups", n_groups, count)
    return labels + count * sets, (*x.shape[:-2], count)


def _frechet_means(
    rows: BallPoint, labels: Tensor, weights: Tensor, count: int, c: Tensor
) -> BallPoint:
    problem = MeanProblem(BallPoint(rows.b * c.sqrt(), rows.margin), labels, weights, count)
    start = _rough_centroids(problem.rows, labels, weights, count, 1.0)
    b, margin = problem.differentiable(problem.solve(in_unit_ball(start, 1.0)))
    return BallPoint(b / c.sqrt(), margin)


def _centroids(
    rows: BallPoint, labels: Tensor, weights: Tensor, count: int, c: Tensor
) -> BallPoint:
    """Sums are about a fixed point of each group, so that nothing cancels among close rows."""
    base = _rough_centroids(rows, labels, weights, count, float(c.detach())).z
    steps, masses = (-base).index_select(0, labels).add_(rows.b), weights / rows.margin[:, 0]
    mass, pull, squares = (
        cell_sums(values, labels, count)
        for values in (masses, masses[:, None] * steps, masses * SquaredNorms.apply(steps))
    )
    mass = mass.where(mass > 0, 1)  # which leaves a group without weight at the origin
    # A centroid is within the rows' standard deviation of their mean, so at most half cancels.
    value = 2 * c * (mass * squares - SquaredNorms.apply(pull))
    # It scales with the mean, so the ball's radius does not matter.
    found = center_of(base.addcdiv(pull, mass[:, None]), mass, value, 1.0)
    return BallPoint(found.z, 1 / found.w[:, None])


@torch.no_grad()
def _rough_centroids(
    rows: BallPoint, labels: Tensor, weights: Tensor, count: int, c: float
) -> Points:
    origins = Points(weights.new_zeros(count, rows.b.shape[1]), weights.new_full((count,), c**0.5))
    points = Points(rows.b, c**0.5 / rows.margin[:, 0])
    return ops.centroids(points, labels, weights, origins, c, "auto").centers


def _is_blurred(rows: PointSet, means: BallPoint) -> Tensor:
    factors = 1 / means.margin.detach()[:, 0]
    return rounding_of_s(rows, factors, factors) > _NOTICEABLE_SHIFT


@torch.no_grad()
def _nearest_rows(rows: BallPoint, labels: Tensor, weights: Tensor, means: BallPoint) -> Tensor:
    """In each group, the row of positive weight that is nearest to its mean."""
    s = s_squared(rows.b, 1 / rows.margin[:, 0], means.b[labels], 1.0)
    return cell_argmax(-s.where(weights > 0, torch.inf), labels, len(means.b))


class MeanProblem(NamedTuple):
    """The Fréchet means of groups of rows, in the ball of curvature 1.

    Each step moves a group's centre to the origin, so that rows far out and tiny groups keep their
    digits. There, with t a row's tangent vector and d its length, ½·Σ weight·d² has the gradient
    −Σ weight·t, and a Hessian that is 1 along t and d·coth d across it.
    """

    rows: BallPoint
    labels: Tensor
    weights: Tensor  # they sum to 1 in each group, or to 0
    groups: int

    @torch.no_grad()
    def solve(self, centers: BallPoint) -> BallPoint:
        """A step is cut for as long as it would not shorten the gradient."""
        tangents, noise = self._tangents(centers), (8 * torch.finfo(centers.b.dtype).eps) ** 2
        pull, damping = self._sum(tangents), torch.ones_like(centers.margin)
        for _ in range(_MOST_STEPS):
            size = _squares(pull)
            is_open = (size > noise * self._sum(_squares(tangents))) & (damping >= _LEAST_DAMPING)
            if not is_open.any():
                break
            step = _conjugate_gradients(self._hessian(tangents), pull, _ROUGH)
            trial = _exp(centers, damping * step)
            trial_tangents = self._tangents(trial)
            trial_pull = self._sum(trial_tangents)
            is_better = is_open & (_squares(trial_pull) < (1 - damping / 4) * size)
            centers = BallPoint(
                trial.b.where(is_better, centers.b), trial.margin.where(is_better, centers.margin)
            )
            tangents = trial_tangents.where(is_better[self.labels], tangents)
            pull = trial_pull.where(is_better, pull)
            damping = torch.where(is_better, (2 * damping).clamp_max(1), damping / 8)
        return centers

    def differentiable(self, means: BallPoint) -> BallPoint:
        """By the implicit function theorem, one more step has the derivative of the means."""
        if not (self.rows.b.requires_grad or self.weights.requires_grad):
            return means
        tangents = self._tangents(means)
        pull = self._sum(tangents)
        hessian = self._replace(weights=self.weights.detach())._hessian(tangents.detach())
        return _exp(means, _Inverse.apply(pull - pull.detach(), hessian))

    def _tangents(self, centers: BallPoint) -> Tensor:
        own = BallPoint(*(part[self.labels] for part in centers))
        b, margin = translate(opposite(own), self.rows, centers.b.new_ones(()))
        v = b / margin.sqrt()  # of length sinh(d / 2)
        length = safe_norm(v)
        return 2 * v * (length.asinh() / length)

    def _sum(self, values: Tensor) -> Tensor:
        return cell_sums(self.weights[:, None] * values, self.labels, self.groups)

    def _hessian(self, tangents: Tensor) -> Product:
        distance = safe_norm(tangents)
        excess, units = distance / distance.tanh() - 1, tangents / distance
        across = 1 + self._sum(excess)

        def product(v: Tensor) -> Tensor:
            along = (units * v[self.labels]).sum(1, keepdim=True)
            return across * v - self._sum(excess * along * units)

        return product


class _Inverse(torch.autograd.Function):
    """The inverse of a constant, symmetric Hessian."""

    @staticmethod
    def forward(context: Any, vectors: Tensor, hessian: Product) -> Tensor:
        context.hessian = hessian
        return _conjugate_gradients(hessian, vectors, 16 * torch.finfo(vectors.dtype).eps)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _Inverse.apply(gradient, context.hessian), None


def _conjugate_gradients(product: Product, target: Tensor, tolerance: float) -> Tensor:
    """For each row of `target`. The eigenvalues lie between 1 and the largest distance."""
    solution, residual, direction = torch.zeros_like(target), target, target
    size = _squares(residual)
    enough = tolerance**2 * size
    for _ in range(2 * _MOST_STEPS):
        if not (is_open := size > enough).any():
            break
        turned = product(direction)
        step = (size / (direction * turned).sum(1, keepdim=True)).where(is_open, 0)
        solution, residual = solution + step * direction, residual - step * turned
        before, size = size, _squares(residual)
        direction = residual + (size / before).where(is_open, 0) * direction
    return solution


def _exp(centers: BallPoint, tangents: Tensor) -> BallPoint:
    half = safe_norm(tangents) / 2
    offset = BallPoint(tangents / 2 * (half.tanh() / half), half.cosh() ** -2)
    return translate(centers, offset, tangents.new_ones(()))


def _squares(v: Tensor) -> Tensor:
    return squared_norms(v)[:, None]
