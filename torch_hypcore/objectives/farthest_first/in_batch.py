"""One farthest-first traversal for all the sets of a call."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ... import ops
from ...data.layouts import Layout, Padded, Ragged, offsets_of, split_rows
from ...data.point_set import MASKED, VALID, PointSet
from ...data.request import Request
from ...data.resolution import is_rounded
from ..budget import Budget
from ..interface import Selection
from .measuring import can_correct, corrected_batch

# A multiple of each set's budget, and a column of random keys. The highest keys are in the pool.
Pool = tuple[float, Tensor]
_VALUES_EACH_CALL = 20_000  # that torch ops pass over in the time that a call for one set takes


def traverse_batch(
    request: Request, budget: Budget, priority: Tensor, pool: Pool | None, hidden: Tensor | None
) -> Selection:
    """No row that the column `hidden` marks is picked or covered."""
    layout, rows, initial, min_dists = request.layout, request.rows, request.initial, None
    if initial is not None:
        rows, min_dists = rows.masked(layout.mark(initial)), _min_dists(layout, rows, initial)
    if hidden is not None:
        rows = rows.masked(hidden)
    if pool is not None and rows.status is not None:
        # Rows that are not finite enter a pool last, and those that cannot be picked after them.
        pool = pool[0], pool[1].where(rows.has(VALID), rows.status - 1)
    if isinstance(layout, Padded):
        (picks, radii, cover), members = _traverse_padded(
            layout, rows, priority, min_dists, budget, pool, request.may_wait
        )
    else:
        found, members = _traverse_ragged(layout, rows, priority, min_dists, budget, pool)
        picks, radii, cover = found
    if pool is not None and request.detailed:
        left = _min_dists(layout, request.rows, picks)
        left = (left if min_dists is None else left.minimum(min_dists)).where(rows.has(VALID), 0)
        covers = [pad(part, (0, 1)).max() for part in layout.split(left)]
        cover = torch.stack(covers).view_as(cover) if covers else cover
    if is_rounded(rows) and can_correct(request):
        found = ops.Traversal(picks, radii, cover)
        picks, radii, cover = corrected_batch(request, rows.has(VALID), members, found)
    if isinstance(layout, Padded) and layout.is_plain:
        taken = 0 if initial is None else initial.shape[-1]
        if layout.mask is not None or hidden is not None or len(picks) + taken > layout.length:
            real = picks >= 0
            picks, radii = picks[real], radii[real]
    if not request.detailed:
        return Selection(picks)
    length = rows.space.length
    return Selection(picks, {"radii": length(radii)}, {"cover_radius": length(cover)})


def _traverse_padded(
    layout: Padded,
    rows: PointSet,
    priority: Tensor,
    min_dists: Tensor | None,
    budget: Budget,
    pool: Pool | None,
    may_wait: bool,
) -> tuple[ops.Traversal, Tensor | None]:
    """Also gives the members of the pool, as picks."""
    (width, quota), members = budget.of_padded(layout), None
    if pool is not None:
        multiple, keys = pool
        drawn, rank = keys.topk(min(layout.length, math.ceil(multiple * width)))[1].sort()
        members = drawn

        def pooled(column: Tensor) -> Tensor:
            index = drawn if column.dim() == drawn.dim() else drawn[..., None]
            return column.take_along_dim(index, drawn.dim() - 1)

        rows, priority = rows.map(pooled), pooled(priority)
        min_dists = None if min_dists is None else pooled(min_dists)
        if quota is not None:
            is_spare = rank >= multiple * quota.to(keys.dtype)
            rows, members = rows.masked(is_spare), members.where(~is_spare, -1)
    picks, radii, cover = ops.farthest_first(
        rows.points, priority, min_dists, width, rows.backend, may_wait=may_wait
    )
    if members is not None:
        picks = pad(members, (1, 0), value=-1).gather(-1, picks + 1)
    if quota is not None:
        # The first pick past a set's quota is its farthest remaining row.
        cover = torch.cat([radii, cover[..., None]], -1).gather(-1, quota)[..., 0]
        wanted = torch.arange(width, device=layout.device) < quota
        picks, radii = picks.where(wanted, -1), radii.where(wanted, 0)
    return ops.Traversal(picks, radii, cover), members


def _traverse_ragged(
    layout: Ragged,
    rows: PointSet,
    priority: Tensor,
    min_dists: Tensor | None,
    budget: Budget,
    pool: Pool | None,
) -> tuple[ops.Traversal, Tensor | None]:
    quota = torch.minimum(budget.of_ragged(layout), layout.count(~rows.has(MASKED)))
    offsets, members = layout.offsets, None
    if pool is not None:
        multiple, keys = pool
        drawn = keys.argsort(descending=True)
        drawn = drawn[layout.group[drawn].argsort(stable=True)]
        rank = torch.arange(len(drawn), device=drawn.device) - offsets[layout.group]
        members = drawn[rank < multiple * quota.to(keys.dtype)[layout.group]].sort().values
        rows, priority = rows.take(members), priority[members]
        offsets = offsets_of(layout.count(members))
        min_dists = None if min_dists is None else min_dists[members]
    firsts = offsets[:-1].repeat_interleave(quota)
    picks, radii, cover = ops.farthest_first_ragged(
        rows.points, priority, min_dists, offsets, offsets_of(quota), len(firsts), rows.backend
    )
    picks = picks + firsts if members is None else members[picks + firsts]
    return ops.Traversal(picks, radii, cover), members


def _min_dists(layout: Layout, rows: PointSet, picks: Tensor) -> Tensor:
    """A column: s from each row to the nearest of its set's `picks`."""
    sets = layout.batch_shape.numel()
    if sets > 1 and rows.w.numel() > 0:
        table = _side_by_side(layout, picks, sets)
        if 0 < table.shape[1] * rows.z.numel() < sets * _VALUES_EACH_CALL:
            return _min_dists_by_slot(layout, rows, table)
    each = zip(split_rows(layout, rows), layout.split_picks(picks), strict=True)
    return layout.join([_min_dists_in_set(own, chosen) for own, chosen in each], rows.depth)


def _side_by_side(layout: Layout, picks: Tensor, sets: int) -> Tensor:
    """Picks [sets, most] as positions in a flat column, padded with −1."""
    if isinstance(layout, Padded):
        firsts = layout.length * torch.arange(sets, device=picks.device)[:, None]
        return (picks + firsts).where(picks >= 0, -1)
    counts, owners = layout.count(picks), layout.group[picks]
    slots = torch.arange(len(picks), device=picks.device) - offsets_of(counts)[owners]
    return picks.new_full((sets, int(counts.max())), -1).index_put_((owners, slots), picks)


def _min_dists_by_slot(layout: Layout, rows: PointSet, table: Tensor) -> Tensor:
    """One pick of every set at a time, which suits many small sets."""
    z, w = layout.flat(rows.z).to(rows.w.dtype), layout.flat(rows.points.w)
    least = torch.full_like(w, math.inf)
    for slot in table.unbind(1):
        anchors = layout.flat(layout.spread(slot))
        anchor_w = w.index_select(0, anchors.clamp_min(0))
        chord = torch.linalg.vector_norm(z.index_select(0, anchors.clamp_min(0)).sub_(z), dim=1)
        s = chord.mul_((w * anchor_w).sqrt_())
        least = least.minimum(s.where((anchors >= 0) & (anchor_w > 0) & (w > 0), math.inf))
    return least.view_as(rows.w)


def _min_dists_in_set(rows: PointSet, chosen: Tensor) -> Tensor:
    if len(chosen) == 0 or len(rows) == 0:
        return torch.full_like(rows.w, math.inf)
    # Padding and rows that are not finite give way to a real pick, so the shape stays as it is.
    real, points = (chosen >= 0) & rows.has(VALID)[chosen], rows.points
    stand_in = chosen.gather(0, real.int().argmax(0, keepdim=True))
    anchors = points.take(chosen.where(real, stand_in).clamp_min(0))
    return ops.nearest(points, anchors, 0.0, rows.backend)[0].where(real.any(), math.inf)
