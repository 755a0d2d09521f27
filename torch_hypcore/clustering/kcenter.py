"""k centres with a measured radius and a proved lower bound, with or without outliers."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .. import ops
from .._util.checks import whole_number
from .._util.devices import send
from .._util.interop import accepts_arrays
from .._util.progress import Progress
from ..geometry.space import Coordinates, Curvature
from ..ops.backend import Backend
from ..ops.copies import first_copies
from ..rows.conversion import OnInvalid, Options
from ..rows.groups import offsets_of
from ..rows.point_set import PointSet
from ..rows.resolution import middle_row, moved_in, rounding_of_s, unresolved
from ..rows.sources import InMemory
from ..selection.budget import Budget
from ..selection.guarantee.proofs import farthest_anchors
from ..selection.guarantee.rules import Rounding
from ..selection.outliers import Outliers
from .assign import assign_rows
from .centers import are_resolved, is_about, labels_in, valid_rows, written_back
from .covering import CoverSearch

if TYPE_CHECKING:
    from geoopt import Manifold

_MOST_RETRIES = 2  # searches without the rows that were farthest after the best one so far
_VOTERS = 2**15  # rows, about, that tell which anchors have most
_GAP = 4  # a fall by this factor in farthest-first's distances shows that the rows lie in clumps


class Clustering(NamedTuple):
    """The result of `kcenter`.

    Attributes:
        centers: [min(k, n), D], in the coordinates of `x`.
        labels: int64 [n]. Each row's nearest centre.
        radius: the largest distance from a row to its centre.
        lower_bound: no k centres have a smaller radius.
        indices: with `discrete`, int64 [min(k, n)]: the rows that are the centres. Else None.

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

    >>> x = torch.tensor([[-0.6, 0.0], [-0.4, 0.0], [0.3, 0.0], [0.5, 0.0], [0.7, 0.0]])
    >>> round(kcenter(x, 2, c=1.0).radius.item(), 3), kcenter(x, 2, True, c=1.0).indices.numel()
    (0.558, 2)
    """
    k = whole_number("k", k, 1)
    if not isinstance(discrete, bool):
        raise TypeError(f"discrete={discrete!r} is not a bool; pass the space by keyword")
    rows, index = valid_rows(x, Options(manifold, c, coordinates, on_invalid, backend))
    junk = Outliers.read(outliers)
    z = 0 if junk is None else min(junk.count(len(x)), max(0, len(rows) - k))
    with Progress("k-center", wanted=progress):
        centers, chosen, lower_bound = _solve(rows, k, z, discrete)
        labels, distances = _measure(rows, centers, z)
        if not are_resolved(rows, centers, labels, distances):
            centers, chosen, moved_bound = _solve_moved(rows, k, z, discrete)
            labels, distances = _measure(rows, centers, z)
            lower_bound = max(lower_bound, moved_bound)
    radius = distances.max() if len(rows) else distances.new_zeros(())
    labels, indices = labels_in(x, index, labels), index[chosen] if discrete else None
    return Clustering(centers.given, labels, radius, rows.space.unit * lower_bound, indices)


def _measure(rows: PointSet, centers: PointSet, z: int) -> tuple[Tensor, Tensor]:
    """Labels and distances, with −1 and 0 for the z farthest rows."""
    labels, distances, _ = assign_rows(rows, centers)
    if z:
        farthest = distances.topk(z).indices
        labels.index_fill_(0, farthest, -1), distances.index_fill_(0, farthest, 0)
    return labels, distances


def _solve(rows: PointSet, k: int, z: int, discrete: bool) -> tuple[PointSet, Tensor, float]:
    """Centres for all rows but z, their indices if `discrete`, and a lower bound at curvature 1."""
    if z:
        size = min(k + z + 1, len(rows))
        spread = ops.farthest_first(rows.points, rows.depth, None, size, rows.backend)
        centers, chosen = _best_trimmed(rows, spread.indices[: k + z], z, discrete)
        return centers, chosen, _trimmed_bound(rows, k, z, spread)
    anchors, lower_bound = farthest_anchors(rows, rows.depth, k, Rounding.of(rows))
    if lower_bound == 0:  # these rows are then the best centres that there are
        return rows.take(anchors[:k]), anchors[:k], 0.0
    search = CoverSearch(rows, k, lower_bound)
    if discrete:
        return rows.take(chosen := search.best_rows()), chosen, search.lower_bound
    return search.best_centers(), anchors[:0], search.lower_bound


def _solve_moved(rows: PointSet, k: int, z: int, discrete: bool) -> tuple[PointSet, Tensor, float]:
    """The same about the origin, for rows that are too far out to search among."""
    anchor = middle_row(rows)
    if (moved := moved_in(anchor, rows)) is not None:
        inner, chosen, lower_bound = _solve(moved, k, z, discrete)
        labels, distances = _measure(moved, inner, z)
        if are_resolved(moved, inner, labels, distances):
            centers = rows.take(chosen) if discrete else written_back(anchor, inner, moved, rows)
            if is_about(rows, _measure(rows, centers, z)[1].max(), distances.max()):
                # The move rounds each row about as much as z does.
                shift = 2 * rounding_of_s(moved, moved.w.max(), moved.w.max())
                return centers, chosen, lower_bound - float(shift)
    raise unresolved("their centres")


def _best_trimmed(
    rows: PointSet, anchors: Tensor, z: int, discrete: bool
) -> tuple[PointSet, Tensor]:
    """The best of a few choices of z rows to leave out. `anchors` are k + z by farthest-first."""
    points, k = rows.points, len(anchors) - z
    isolated = Outliers(Budget(z)).find(InMemory.of(rows))
    # Junk in a group is not isolated, but it is far from the k anchors with most rows.
    labels = ops.nearest(points.spaced(_VOTERS), points.take(anchors), 0.0, rows.backend)[1]
    busiest = anchors[labels.bincount(minlength=len(anchors)).topk(k).indices]
    remote = ops.nearest(points, points.take(busiest), 0.0, rows.backend)[0].topk(z).indices

    choices, least, tried = [isolated, remote], math.inf, set()
    for _ in range(len(choices) + _MOST_RETRIES):
        if (key := frozenset((left_out := choices.pop(0)).tolist())) not in tried:
            tried.add(key)
            centers, chosen = _solve_without(rows, left_out, k, discrete)
            top = ops.nearest(points, centers.points, 0.0, rows.backend)[0].topk(z + 1)
            if (s := float(top.values[z])) < least or len(tried) == 1:
                best, least, farthest = (centers, chosen), s, top.indices
        choices = choices or [farthest[:z]]
    return best


def _solve_without(
    rows: PointSet, left_out: Tensor, k: int, discrete: bool
) -> tuple[PointSet, Tensor]:
    is_in = torch.ones_like(rows.w, dtype=torch.bool).index_fill_(0, left_out, False)
    index = is_in.nonzero()[:, 0]
    centers, chosen, _ = _solve(rows.take(index), k, 0, discrete)
    return centers, index[chosen]


def _trimmed_bound(rows: PointSet, k: int, z: int, spread: ops.Traversal) -> float:
    """A radius that no k centres can beat, whichever z rows they leave out.

    Take some rows, of which at most j can be lost. With a further centre on each lost one, k + j
    centres cover them all, so a bound for that many holds. Of all rows, j = z can be lost. Of rows
    that each head a group, fewer can, as one is lost only with its whole group. Until then, it is
    covered by the radius plus the group's reach, which is taken off the bound.

    `spread` is farthest-first's k + z + 1 picks, or as many as there are.
    """
    anchors, rounding = rows.points.take(spread.indices), Rounding.of(rows)
    bound = rounding.half_separation(anchors) if len(anchors) > k + z else 0.0
    if bound > 0:
        bound = CoverSearch(rows, k + z, bound).lower_bound
    for heads, sizes, reach in _groupings(rows, spread, k, rounding):
        for large, lost in _large_groups(sizes, z):
            if len(large) > k + lost:
                bound = _improved(bound, rows.take(heads[large]), k + lost, reach)
    return bound


def _groupings(
    rows: PointSet, spread: ops.Traversal, k: int, rounding: Rounding
) -> Iterator[tuple[Tensor, Tensor, float]]:
    """The groups' heads, their sizes, and how far a row may be from its head.

    First come copies, and then the cells of the first picks, wherever later ones only split those.
    """
    heads, sizes = first_copies(rows.given).unique(return_counts=True)
    yield heads, sizes, 0.0
    lengths = torch.cat([spread.radii, spread.cover[None]]).asinh()
    for count in (k + 1 + torch.nonzero(lengths[k:-1] > _GAP * lengths[k + 1 :])[:, 0]).tolist():
        heads = spread.indices[:count]
        s, labels = ops.nearest(rows.points, rows.points.take(heads), rounding.slack, rows.backend)
        reach = 2 * math.asinh(float(s.max()) * (1 + 2 * rounding.relative))
        yield heads, labels.bincount(minlength=count), reach


def _large_groups(sizes: Tensor, z: int) -> Iterator[tuple[Tensor, int]]:
    """Ever larger groups, with how many of those z rows could remove, for as long as that falls."""
    sizes, order = sizes.sort(stable=True)
    doubling = [min(2**power, z + 1) for power in range((2 * z + 1).bit_length())]
    starts = torch.searchsorted(sizes, send(torch.tensor(doubling, device="cpu"), sizes.device))
    offsets, before = offsets_of(sizes), z
    ends = torch.searchsorted(offsets, offsets[starts] + z, right=True) - 1
    for start, lost in torch.stack([starts, ends - starts], 1).tolist():
        if lost < before:
            yield order[start:], lost
        before = lost


def _improved(bound: float, heads: PointSet, centers: int, reach: float) -> float:
    rounding = Rounding.of(heads)
    _, own = farthest_anchors(heads, heads.depth, centers, rounding)
    if 2 * own <= bound + reach:  # farthest-first is within a factor 2 of any bound
        return bound
    own = CoverSearch(heads, centers, own).lower_bound
    return max(bound, (own - reach) * (1 - rounding.relative))
