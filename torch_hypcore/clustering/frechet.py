"""The Fréchet mean: the point of least weighted d² to some rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .. import ops
from .._util.checks import check_column, check_matrix, integer_vector
from .._util.interop import accepts_arrays
from ..geometry.charts import BallPoint, from_ball, to_ball, uses_angle
from ..geometry.points import Points, s_squared
from ..geometry.space import Coordinates, Curvature, Space, resolve_space
from ..rows.conversion import Converter, read_scores
from ..rows.layouts import MOST_IDS_WITH_VALUES
from ..rows.point_set import PointSet
from ..rows.resolution import is_rounded, moved_out, rounding_of_s, seen_from, unresolved
from .ball_rows import BallRows, cell_argmax, in_unit_ball, sole_rows
from .newton import Problem

if TYPE_CHECKING:
    from geoopt import Manifold

_NOTICEABLE_SHIFT = 1e-3  # of a mean, at curvature 1


@accepts_arrays("x")
def frechet_mean(
    x: Tensor,
    *,
    sample_weight: Sequence[float] | Tensor | None = None,
    batch: Sequence[int] | Tensor | None = None,
    manifold: Manifold | None = None,
    c: Curvature | None = None,
    coordinates: Coordinates | None = None,
) -> Tensor:
    """The point with the least weighted sum of squared distances to the rows of `x`.

    It is differentiable once, in the rows, the weights and the curvature.

    Args:
        sample_weight: [n], 0 or more. Only ratios count.
        batch: [n] group ids from 0 up, such as classes. Each id up to the largest gets a mean,
            which is the origin if it has no row of positive weight. Names count in sorted order.

    Shapes: `x` [n, D] gives [D], or [groups, D] with `batch`.

    Returns:
        The mean, in the coordinates and dtype of `x` (float32 for half precision).

    Raises:
        ValueError: for an invalid row or weight, which it names, if nothing has weight, or for
            hyperboloid or polar rows that are too close for their distance from the origin.

    >>> frechet_mean(torch.tensor([[0.0, 0.0], [0.8, 0.0]]), c=1.0)
    tensor([0.5000, 0.0000])
    """
    check_matrix("x", x)
    space = resolve_space(x, manifold, c, coordinates)
    rows = BallRows(Converter(space.detach(), "raise", "auto").convert(x))
    labels, groups = _read_groups(batch, x)
    weights = read_weights(sample_weight, rows.points.w, is_needed=batch is None)
    if isinstance(sample_weight, Tensor) and sample_weight.requires_grad:
        weights = sample_weight.to(weights) / sample_weight.detach().max().to(weights)
    if groups == 0:
        return x.to(rows.rows.given.dtype)
    totals = weights.new_zeros(groups).index_add(0, labels, weights)
    weights = weights / totals.where(totals > 0, 1)[labels]

    problem = _problem(to_ball(x, space), labels, weights, space)
    point = _solved(problem, rows.points, groups, space)
    means = from_ball(point, space, rows.rows.given.dtype, angle=uses_angle(x, space))
    if is_rounded(rows.rows) and (is_blurred := _is_blurred(rows.rows, point)).any():
        x = x.to(means.dtype)
        copies, are_copies = _means_of_copies(x, labels, weights, groups)
        means = copies.where(is_blurred[:, None], means)
        if len(ids := (is_blurred & ~are_copies).nonzero()[:, 0]):
            anchors = x.detach()[_nearest_rows(problem, point, space)[ids]]
            found, is_right = _means_moved_in(x, rows.rows, problem, ids, anchors, space)
            if not is_right.all():
                group = "" if batch is None else f"group {int(ids[~is_right][0])}"
                raise unresolved("their mean", group)
            means = means.index_copy(0, ids, found.to(means.dtype))
    return means[0] if batch is None else means


def _problem(rows: BallPoint, labels: Tensor, weights: Tensor, space: Space) -> Problem:
    return Problem(BallPoint(rows.b * space.c.sqrt(), rows.margin), labels, weights)


def _solved(problem: Problem, points: Points, groups: int, space: Space) -> BallPoint:
    """The means in the ball of `space`, where the problem's rows are `points`."""
    c, (_, labels, weights) = float(space.c.detach()), problem
    origins = Points(
        weights.new_zeros(groups, points.z.shape[1]), weights.new_full((groups,), c**0.5)
    )
    with torch.no_grad():
        start = ops.centroids(points, labels, weights, origins, c, "auto").centers
    b, margin = problem.differentiable(problem.solve(in_unit_ball(start, c)))
    return BallPoint(b / space.c.sqrt(), margin)


def _is_blurred(rows: PointSet, means: BallPoint) -> Tensor:
    factors = 1 / means.margin.detach()[:, 0]
    return rounding_of_s(rows, factors, factors) > _NOTICEABLE_SHIFT


def _means_of_copies(
    x: Tensor, labels: Tensor, weights: Tensor, groups: int
) -> tuple[Tensor, Tensor]:
    """However far out they lie, copies have their row as mean, and move it by their weights.

    Also marks the groups that are copies.
    """
    fixed, weights = x.detach(), weights.detach()
    sole = sole_rows(fixed, weights, labels, groups)
    return fixed[sole].index_add(0, labels, weights.to(x.dtype)[:, None] * (x - fixed)), sole >= 0


@torch.no_grad()
def _nearest_rows(problem: Problem, means: BallPoint, space: Space) -> Tensor:
    """In each group, the row of positive weight that is nearest to its mean."""
    (b, margin), labels, weights = problem
    s = s_squared(b, 1 / margin[:, 0], space.c.sqrt() * means.b[labels], 1.0)
    return cell_argmax(-s.where(weights > 0, torch.inf), labels, len(means.b))


def _means_moved_in(
    x: Tensor, rows: PointSet, problem: Problem, ids: Tensor, anchors: Tensor, space: Space
) -> tuple[Tensor, Tensor]:
    """The means of the groups `ids`, found with anchors at the origin, and which are right."""
    index = torch.isin(problem.labels, ids).nonzero()[:, 0]
    labels = torch.searchsorted(ids, problem.labels[index])
    moved = seen_from(anchors[labels], x[index], space)
    points = Points(moved.b.detach(), (space.c.sqrt() / moved.margin[:, 0]).detach())
    means = _solved(_problem(moved, labels, problem.weights[index], space), points, len(ids), space)
    found, shifts = moved_out(anchors, means, anchors, space)
    return found, (shifts <= _NOTICEABLE_SHIFT) & ~_is_blurred(rows, means)


def read_weights(sample_weight: Any, like: Tensor, *, is_needed: bool = True) -> Tensor:
    """A column like `like`, scaled to a largest of 1. If `is_needed`, some must be positive."""
    weights = torch.ones_like(like)
    if sample_weight is not None:
        weights = read_scores(sample_weight, like.shape, like.device, name="sample_weight")
    if weights.any():
        return weights / weights.max()
    if is_needed:
        raise ValueError(
            "x has no valid row of positive weight, as it is empty or every weight is zero; "
            "pass at least one"
        )
    return weights


def _read_groups(batch: Any, x: Tensor) -> tuple[Tensor, int]:
    if batch is None:
        return torch.zeros(len(x), dtype=torch.int64, device=x.device), 1
    labels = integer_vector("batch", batch, x.device, named=True)
    check_column("batch", labels, x.shape[:1])
    stray = labels[(labels < 0) | (labels >= MOST_IDS_WITH_VALUES)]
    if len(stray):
        raise ValueError(
            f"batch holds {int(stray[0])}, and ids run from 0 to below {MOST_IDS_WITH_VALUES}; "
            "pass batch.unique(return_inverse=True)[1]"
        )
    return labels, int(labels.max()) + 1 if len(labels) else 0
