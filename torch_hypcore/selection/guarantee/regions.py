"""Settles many rows in time that is linear in them, where rounds would take long.

A row's witnesses are a few rows from all over the space, and then ever closer ones. So a region of
the space needs only its own kept rows and a few hundred that all regions share.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ... import ops
from ...geometry.points import Points
from ...ops.backend import choose_kernel
from ...ops.witnesses import LARGEST_GROUP
from ...rows.groups import Dice, Groups
from ...rows.point_set import PointSet
from ...rows.sources import InMemory
from ..stratified import tree_leaves
from .rules import Kept

_LONG_WORK = 1e10  # terms of distances, or their like
_PROBE_ROWS = 96
_FEW = 1 / 32  # a share of the rows that is not worth looking for
_MANY = 1 / 2
_WORK_EACH_ROW = 800_000  # which decides how many rows a region may keep, within these limits:
_KEPT_IN_REGION = (2048, 8192)
_VALUES_AT_ONCE = 2**24


def shared_rows(kept: Kept) -> int:
    return max(512, 2 * kept.needed(1))


def shortcut(
    rows: Points, min_dist: Tensor, kept: Kept, eps: float, swept: float, backend: str
) -> Tensor | None:
    """Which of `rows` must join `kept`, or None if rounds should go on. `min_dist` is s to it.

    `swept` is the share that a search of all rows has just dropped, and that a probe cannot see.
    """
    left, dim, device = len(rows), rows.z.shape[1], min_dist.device
    if left * (len(kept) + left / 2) * (dim + 3 * kept.k) < _LONG_WORK:
        return None
    sample = rows.spaced(_PROBE_ROWS)
    groups, _ = ops.find_witnesses(
        sample, kept.witnesses(eps), kept.k, LARGEST_GROUP, backend, extra=kept.z + 1
    )
    neighbor = ops.neighbor_distances(sample, rows, min(2, left), backend)[:, -1]  # past itself
    shares = torch.stack([groups > 0, neighbor <= eps * kept.lower_bound]).float().mean(1)
    vouched, crowded = shares.tolist()
    vouched = max(vouched, swept)
    if vouched + crowded < _FEW:
        return torch.arange(left, device=device)
    # The near rule loses at the borders of regions, so only long searches make up for that.
    survival = max(_FEW, (1 - vouched) * (1 - crowded))
    work_each_pair = 3 * kept.k * (vouched > 0) + dim * (crowded < _FEW)
    is_long = left * (len(kept) + survival * left / 2) * work_each_pair >= _LONG_WORK
    # While few rows are kept, a round's offers settle most others, and rounds keep fewer.
    is_long &= survival >= _MANY or len(kept) >= _KEPT_IN_REGION[1]
    if not is_long:
        return None
    least, most = _KEPT_IN_REGION
    size = min(most, max(least, _WORK_EACH_ROW / (dim + 3 * kept.k))) / survival
    return _keep_by_region(rows, min_dist, kept, eps, int(size), backend)


def _keep_by_region(
    rows: Points, min_dist: Tensor, kept: Kept, eps: float, size: int, backend: str
) -> Tensor:
    # The first few go in the order of a traversal, which would be slow for all, and then the far
    # ones. But the rows of a wave must lie apart, so without the C++ all are traversed.
    traversed = _KEPT_IN_REGION[0]
    if choose_kernel(backend, min_dist.device) != "cpu":
        size, traversed = min(size, 2 * _KEPT_IN_REGION[1]), len(rows)
    everything, held = kept.points.join(rows), len(kept)
    count = min(held, shared_rows(kept))
    shared = ops.farthest_first(kept.points, kept.points.w, None, count, backend).indices
    z, w = everything.z, everything.w  # all that a tree looks at
    source = InMemory.of(PointSet(z, z, w, w, None, kept.space, backend))
    leaves = tree_leaves(source, Dice(source.groups)).labels
    is_local = torch.ones_like(leaves, dtype=torch.bool).index_fill_(0, shared, False)
    order = leaves.argsort(stable=True)
    regions = order[is_local[order]].tensor_split(2 ** max(0, round(math.log2(len(order) / size))))

    def thin(some: tuple[Tensor, ...]) -> Tensor:
        lengths = torch.tensor([count + len(region) for region in some], device="cpu")
        index = torch.cat([part for region in some for part in (shared, region)])
        sets, is_fixed = Groups.of(lengths).to(w.device), index < held
        reach, first = min_dist[(index - held).clamp_min_(0)], sets.at_most(traversed)
        waiting = Points(z[index], w[index].masked_fill_(is_fixed, -1))
        offsets = sets.offsets, first.offsets
        picks = ops.farthest_first_ragged(waiting, reach, reach, *offsets, first.total, backend)[0]
        turns = reach.argsort(descending=True, stable=True).argsort()
        picks = picks.clamp_min_(0).add_(first.spread(sets.starts))  # padding goes to a fixed row
        turns[picks] = torch.arange(-len(picks), 0, device=w.device)
        index = index[sets.order(turns.masked_fill_(is_fixed, -len(picks) - 1))]
        fixed = sets.reduce(is_fixed).tolist()
        stays = kept.thin(everything.take(index), lengths.tolist(), fixed, eps, backend)
        return index[stays & (index >= held)] - held

    step = max(torch.get_num_threads(), _VALUES_AT_ONCE // ((size + count) * rows.z.shape[1]))
    return torch.cat(
        [thin(regions[first : first + step]) for first in range(0, len(regions), step)]
    )
