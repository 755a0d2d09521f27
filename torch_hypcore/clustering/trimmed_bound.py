"""A radius that no k centres can beat, whichever z rows they leave out.

Take some rows, of which at most j can be lost. With a further centre on each lost one, k + j
centres cover them all, so a bound for that many holds. Of all rows, j = z can be lost. Of rows that
each stand for a group, fewer can, as one is lost only with its whole group. Until then, it is
covered by the radius plus the group's reach, which is taken off the bound.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..rows.point_set import PointSet, first_copies
from ..selection.guarantee.proofs import farthest_anchors
from ..selection.guarantee.rules import Rounding
from .ball_rows import BallRows
from .search import Search

_GAP = 4  # a fall by this factor in farthest-first's distances shows that the rows lie in clumps


class _Groups(NamedTuple):
    heads: Tensor  # a row of each
    sizes: Tensor
    reach: float  # no row is further from its head


def trimmed_bound(rows: PointSet, k: int, z: int, spread: ops.Traversal) -> float:
    """At curvature 1. `spread` is farthest-first's k + z + 1 picks, or as many as there are."""
    anchors = rows.points.take(spread.indices)
    bound = Rounding.of(rows).half_separation(anchors) if len(anchors) > k + z else 0.0
    if bound > 0:
        bound = Search(BallRows(rows), k + z, bound).lower_bound
    for groups in (_copies(rows), *_clumps(rows, spread, k)):
        for heads, lost in _large_groups(groups, z):
            if len(heads) > k + lost:
                bound = _improved(bound, rows.take(heads), k + lost, groups.reach)
    return bound


def _improved(bound: float, heads: PointSet, centers: int, reach: float) -> float:
    rounding = Rounding.of(heads)
    _, own = farthest_anchors(heads, heads.depth, centers, rounding)
    if 2 * own <= bound + reach:  # farthest-first is within a factor 2 of any bound
        return bound
    own = Search(BallRows(heads), centers, own).lower_bound
    return max(bound, (own - reach) * (1 - rounding.relative))


def _large_groups(groups: _Groups, z: int) -> Iterator[tuple[Tensor, int]]:
    """Heads of ever larger groups, with how many of those z rows could remove, while that falls."""
    sizes, order = groups.sizes.sort(stable=True)
    least, before = 1, z
    while before > 0 and least < 2 * (z + 1):
        is_large = sizes >= min(least, z + 1)
        lost = int((sizes[is_large].cumsum(0) <= z).sum())
        if lost < before:
            yield groups.heads[order[is_large]], lost
        least, before = 2 * least, lost


def _copies(rows: PointSet) -> _Groups:
    heads, sizes = first_copies(rows.given).unique(return_counts=True)
    return _Groups(heads, sizes, 0.0)


def _clumps(rows: PointSet, spread: ops.Traversal, k: int) -> Iterator[_Groups]:
    """The cells of the first picks, wherever the later ones only split those."""
    rounding, lengths = Rounding.of(rows), torch.cat([spread.radii, spread.cover[None]]).asinh()
    for count in (k + 1 + torch.nonzero(lengths[k:-1] > _GAP * lengths[k + 1 :])[:, 0]).tolist():
        heads = spread.indices[:count]
        s, labels = ops.nearest(rows.points, rows.points.take(heads), rounding.slack, rows.backend)
        reach = 2 * math.asinh(float(s.max()) * (1 + 2 * rounding.relative))
        yield _Groups(heads, labels.bincount(minlength=count), reach)
