"""k centres with a measured radius and a proved lower bound."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from .. import ops
from .._util.checks import check_matrix, whole_number
from .._util.interop import accepts_arrays
from .._util.progress import Progress
from ..geometry.space import Coordinates, Curvature
from ..ops.backend import Backend
from ..rows.conversion import OnInvalid, Options
from ..rows.point_set import PointSet, Repairs
from ..rows.resolution import middle_row, moved_in, rounding_of_s, unresolved
from ..selection.guarantee.proofs import farthest_anchors
from ..selection.guarantee.rules import Rounding
from ..selection.outliers import Outliers
from .assign import assign_rows
from .ball_rows import BallRows
from .resolution import are_resolved, is_about, written_back
from .search import Search
from .trimmed_bound import trimmed_bound
from .trimming import best_trimmed

if TYPE_CHECKING:
    from geoopt import Manifold


class Clustering(NamedTuple):
    """The result of `kcenter`.

    Attributes:
        centers: [min(k, n), D], in the coordinates of `x`.
        labels: int64 [n]. Each row's nearest centre.
        radius: the largest distance from a row to its centre.
        lower_bound: no k centres have a smaller radius.
        indices: with `discrete`, int64 [min(k, n)]: the rows that are the centres. Else None.

    >>> import torch
    >>> result = kcenter(torch.tensor([[-0.5], [0.0], [0.5]]), 1, discrete=True, c=1.0)
    >>> result.indices, bool(result.lower_bound <= result.radius)
    (tensor([1]), True)
    """

    centers: Tensor
    labels: Tensor
    radius: Tensor
    lower_bound: Tensor
    indices: Tensor | None


@accepts_arrays("x")
def kcenter(
    x: Tensor,
    k: int,
    discrete: bool = False,
    *,
    outliers: int | float | None = None,
    progress: bool = False,
    manifold: Manifold | None = None,
    c: Curvature | None = None,
    coordinates: Coordinates | None = None,
    on_invalid: OnInvalid = "raise",
    backend: Backend = "auto",
) -> Clustering:
    """k centres that cover `x` with a small radius: anywhere in the space, or rows if `discrete`.

    The problem is NP-hard, so this is a search. `radius / lower_bound` bounds how far the result
    is from the best possible. The search is repeatable, and does not depend on the origin.

    Args:
        outliers: how many rows may be junk: a count, or a share below 1, rounded up. The radius and
            its bound leave out that many farthest rows, which get the label −1.
        progress: draws a bar on standard error, once the call has taken a second.

    Shapes: `x` [n, D] gives `centers` [min(k, n), D] and `labels` [n].

    Returns:
        The centres, the labels, the radius and its lower bound.

    Raises:
        ValueError: for an invalid row, which it names, for a `k` below 1, or for hyperboloid or
            polar rows that are too close for their distance from the origin.

    >>> import torch
    >>> x = torch.tensor([[-0.6, 0.0], [-0.4, 0.0], [0.3, 0.0], [0.5, 0.0], [0.7, 0.0]])
    >>> round(kcenter(x, 2, c=1.0).radius.item(), 3), kcenter(x, 2, True, c=1.0).indices.numel()
    (0.558, 2)
    """
    check_matrix("x", x)
    k = whole_number("k", k, 1)
    if not isinstance(discrete, bool):
        raise TypeError(f"discrete={discrete!r} is not a bool; pass the space by keyword")
    everything = Options(manifold, c, coordinates, on_invalid, backend).convert(x)
    Repairs.of(everything).warn()
    rows, index = everything.valid()
    junk = Outliers.read(outliers)
    z = 0 if junk is None else min(junk.count(len(x)), max(0, len(rows) - k))
    with Progress("k-center", wanted=progress):
        centers, chosen, lower_bound = _solve_trimmed(rows, k, z, discrete)
        labels, distances = _measure(everything, centers, z)
        if not are_resolved(everything, centers, labels, distances):
            centers, chosen, moved_bound = _solve_moved(rows, k, z, discrete)
            labels, distances = _measure(everything, centers, z)
            lower_bound = max(lower_bound, moved_bound)
    radius = distances.max() if len(x) else distances.new_zeros(())
    indices = index[chosen] if discrete else None
    return Clustering(centers.given, labels, radius, rows.space.unit * lower_bound, indices)


def _measure(rows: PointSet, centers: PointSet, z: int) -> tuple[Tensor, Tensor]:
    """Labels and distances, with −1 and 0 for the z farthest valid rows."""
    labels, distances, _ = assign_rows(rows, centers)
    if z:
        index = (labels >= 0).nonzero()[:, 0]
        farthest = index[distances[index].topk(z).indices]
        labels[farthest], distances[farthest] = -1, 0
    return labels, distances


def _solve(rows: PointSet, k: int, discrete: bool) -> tuple[PointSet, Tensor, float]:
    """The centres, their indices if `discrete`, and a lower bound at curvature 1."""
    anchors, lower_bound = farthest_anchors(rows, rows.depth, k, Rounding.of(rows))
    if lower_bound == 0:  # these rows are then the best centres that there are
        return rows.take(anchors[:k]), anchors[:k], 0.0
    search = Search(BallRows(rows), k, lower_bound)
    if discrete:
        return rows.take(chosen := search.best_rows()), chosen, search.lower_bound
    return search.rows.as_returned(search.best_centers()), anchors[:0], search.lower_bound


def _solve_trimmed(
    rows: PointSet, k: int, z: int, discrete: bool
) -> tuple[PointSet, Tensor, float]:
    """The same without z rows."""
    if z == 0:
        return _solve(rows, k, discrete)
    size = min(k + z + 1, len(rows))
    spread = ops.farthest_first(rows.points, rows.depth, None, size, rows.backend)
    found = best_trimmed(
        rows, spread.indices[: k + z], z, lambda rest: _solve(rest, k, discrete)[:2]
    )
    return *found, trimmed_bound(rows, k, z, spread)


def _solve_moved(rows: PointSet, k: int, z: int, discrete: bool) -> tuple[PointSet, Tensor, float]:
    """The same about the origin, for rows that are too far out to search among."""
    anchor = middle_row(rows)
    if (moved := moved_in(anchor, rows)) is not None:
        inner, chosen, lower_bound = _solve_trimmed(moved, k, z, discrete)
        labels, distances = _measure(moved, inner, z)
        if are_resolved(moved, inner, labels, distances):
            centers = rows.take(chosen) if discrete else written_back(anchor, inner, moved, rows)
            if is_about(rows, _measure(rows, centers, z)[1].max(), distances.max()):
                # The move rounds each row about as much as z does.
                shift = 2 * rounding_of_s(moved, moved.w.max(), moved.w.max())
                return centers, chosen, lower_bound - float(shift)
    raise unresolved("their centres")
