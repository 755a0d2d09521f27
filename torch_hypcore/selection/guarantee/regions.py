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
from .rules import Allowance, Kept

_LONG_WORK = 1e10  # terms of distances, or their like
_PROBE_ROWS = 96
_FEW = 1 / 32  # a share of the rows that is not worth looking for
_SOME = 1 / 4  # the same, where searches cannot go on to the end
_MANY, _MANY_IN_PLANE = 1 / 2, 1 / 3
_WORK_EACH_ROW = 800_000  # which decides how many rows a region may keep, within these limits:
_KEPT_IN_REGION = (2048, 8192)
# In the plane, little of a region lies at its border. So smaller regions serve, and sooner.
_LEAST_SCALE, _ROWS_OF_SMALL_REGIONS = 1 / 8, 2**16
_VALUES_AT_ONCE = 2**24


def shared_rows(kept: Kept) -> int:
    return max(512 if kept.points.z.shape[1] > 2 else 128, 2 * kept.search_length)


def shortcut(
    rows: Points,
    min_dist: Tensor,
    kept: Kept,
    eps: float,
    swept: float,
    allowance: Allowance,
    backend: str,
) -> Tensor | None:
    """Which of `rows` must join `kept`, or None if rounds should go on. `min_dist` is s to it.

    `swept` is the share that a search of all rows has just dropped, and that a probe cannot see.
    """
    left, dim = rows.z.shape
    scale = 1 if dim > 2 else min(1, max(_LEAST_SCALE, left / _ROWS_OF_SMALL_REGIONS))
    long_work, work_each_pair = _LONG_WORK * scale**2, dim + 3 * kept.k
    if left * (len(kept) + left / 2) * work_each_pair < long_work:
        return None
    crowded, (least, most) = _crowded(rows, kept, eps, backend), _KEPT_IN_REGION
    # While few rows are kept, a round settles most others, and rounds keep fewer than regions.
    many = 0 if len(kept) >= most else _MANY if scale == 1 else _MANY_IN_PLANE
    if 1 - crowded < many:
        return None
    vouched = max(swept, _vouched(rows, kept, eps, allowance, backend))
    staying = min(most, max(least, _WORK_EACH_ROW / work_each_pair)) * scale**2
    # A search sees half of a region's kept rows on average, and one that fails ends early.
    steps = left * kept.search_steps(shared_rows(kept) + staying / 2) / 2
    if vouched + crowded < _FEW or (vouched + crowded < _SOME and not allowance.covers(steps)):
        return torch.arange(left, device=min_dist.device)
    survival = max(_FEW, (1 - vouched) * (1 - crowded))
    if scale == 1:  # the near rule loses at the borders, so only long searches make up for that
        work_each_pair = 3 * kept.k * (vouched > 0) + dim * (crowded < _FEW)
    is_long = left * (len(kept) + survival * left / 2) * work_each_pair >= long_work
    if not is_long or survival < many or steps > allowance.steps:
        return None
    return _keep_by_region(rows, min_dist, kept, eps, max(1, int(staying / survival)), backend)


def _crowded(rows: Points, kept: Kept, eps: float, backend: str) -> float:
    """The share of a sample that has z + 1 others of `rows` near."""
    others = rows.spaced(max(1, len(rows) // (stride := kept.z // 8 + 1)))
    rank = min(kept.z // stride + 2, len(others))  # past the row itself
    neighbor = ops.neighbor_distances(rows.spaced(_PROBE_ROWS), others, rank, backend)[:, -1]
    return float((neighbor <= eps * kept.lower_bound).float().mean())


def _vouched(rows: Points, kept: Kept, eps: float, allowance: Allowance, backend: str) -> float:
    """The share of a sample that has witnesses."""
    sample, terms = rows.spaced(_PROBE_ROWS), (kept.k, LARGEST_GROUP, backend)
    if not allowance.covers((len(sample) + rows.z.shape[1]) * kept.search_steps(len(kept))):
        return 0.0
    groups, _ = ops.find_witnesses(sample, kept.witnesses(eps), *terms, extra=kept.z + 1)
    return float((groups > 0).float().mean())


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
