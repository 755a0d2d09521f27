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
from ...rows.groups import Dice, offsets_of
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


def shortcut(rows: Points, min_dist: Tensor, kept: Kept, eps: float, backend: str) -> Tensor | None:
    """Which of `rows` must join `kept`, or None if rounds should go on. `min_dist` is s to it."""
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
    if vouched + crowded < _FEW:
        return torch.arange(left, device=device)
    # The near rule loses at the borders of regions, so only long searches make up for that.
    survival = max(_FEW, (1 - vouched) * (1 - crowded))
    work_each_pair = 3 * kept.k * (vouched > 0) + dim * (crowded < _FEW)
    is_long = left * (len(kept) + survival * left / 2) * work_each_pair >= _LONG_WORK
    # While few rows are kept, a round's offers settle most others, and rounds keep fewer.
    is_long &= survival >= _MANY or len(kept) >= _KEPT_IN_REGION[1]
    if not is_long or choose_kernel(backend, device) != "cpu":
        return None
    least, most = _KEPT_IN_REGION
    size = min(most, max(least, _WORK_EACH_ROW / (dim + 3 * kept.k))) / survival
    return _keep_by_region(rows, min_dist, kept, eps, int(size), backend)


def _keep_by_region(
    rows: Points, min_dist: Tensor, kept: Kept, eps: float, size: int, backend: str
) -> Tensor:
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
        members, fixed = [], []
        for region in some:
            own, waiting = region[region < held], region[region >= held] - held
            reach = min_dist[waiting]
            # The first few by a traversal, which would be slow for all, and then the far ones.
            first = min(len(waiting), _KEPT_IN_REGION[0])
            picks = ops.farthest_first(rows.take(waiting), reach, reach, first, backend).indices
            rest = reach.index_fill(0, picks, -1).argsort(descending=True, stable=True)
            in_turn = waiting[torch.cat([picks, rest])[: len(waiting)]]
            members.append(torch.cat([shared, own, held + in_turn]))
            fixed.append(len(shared) + len(own))
        index, lengths = torch.cat(members), shared.new_tensor(list(map(len, members)))
        limits = min_dist.new_tensor([kept.limits(eps)]).expand(len(some), 2)
        terms = kept.rounding.slack, kept.k, kept.z + 1, backend
        stays = ops.thin_sets(
            everything.take(index), offsets_of(lengths), shared.new_tensor(fixed), limits, *terms
        )
        return index[stays & (index >= held)] - held

    step = max(torch.get_num_threads(), _VALUES_AT_ONCE // ((size + count) * rows.z.shape[1]))
    return torch.cat(
        [thin(regions[first : first + step]) for first in range(0, len(regions), step)]
    )
