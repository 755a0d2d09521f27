"""One farthest-first traversal for all the sets of a call."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ... import ops
from ...geometry.space import Space
from ...ops.operator import define
from ...rows.layouts import Layout, Padded, Ragged, Request, offsets_of, split_rows
from ...rows.point_set import MASKED, VALID, PointSet
from ...rows.resolution import corrected, is_rounded, least_resolved_s, min_dists_to
from ..budget import Budget
from ..objective import Selection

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


def can_correct(request: Request) -> bool:
    """Not if that would break the promise of "clip" never to wait for a device."""
    rows = request.rows
    is_free = rows.is_clipped is None or rows.device.type == "cpu"
    return request.may_wait or (torch.compiler.is_compiling() and is_free)


def corrected_batch(
    request: Request, is_open: Tensor, pool: Tensor | None, found: ops.Traversal
) -> ops.Traversal:
    """`found` covers the rows that the column `is_open` marks, with picks from those in `pool`."""
    layout, rows = request.layout, request.rows.map(request.layout.flat)
    offsets = offsets_of(layout.flat_lengths())
    may_pick = is_open if pool is None else is_open & layout.mark(pool)
    is_initial = torch.zeros_like(is_open)
    if request.initial is not None:
        is_initial = layout.mark(request.initial) & request.rows.has(VALID)
    picks, firsts = found.indices, torch.zeros_like(found.indices)
    if isinstance(layout, Padded):
        firsts = offsets[:-1].view(*layout.batch_shape, 1) * (picks >= 0)
    found = found._replace(indices=picks + firsts)
    marks = torch.stack([layout.flat(column) for column in (is_open, may_pick, is_initial)])
    if torch.compiler.is_compiling():
        space = rows.space
        positions, radii, cover = torch.ops.hypcore.corrected_traversal.default(
            *(*found, offsets, marks),
            *(rows.given, rows.z, rows.points.w, rows.depth, rows.is_clipped),
            *(space.c, space.scale_tensor, space.coordinates, rows.backend),
        )
    else:
        positions, radii, cover = _corrected(rows, found, offsets, marks)
    return ops.Traversal(positions - firsts, radii, cover)


def _corrected(
    rows: PointSet, found: ops.Traversal, offsets: Tensor, marks: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The picks are positions in flat `rows`, or −1.

    `marks` [3, n] says which rows are to be covered, may be picked, and are initial.
    """
    results, is_open = (_copy(found.indices), _copy(found.radii), _copy(found.cover)), marks[0]
    picks, radii, cover = (result.view(-1) for result in results)
    least = least_resolved_s(rows)
    if len(cover) == 0 or float(torch.cat([radii, cover]).min()) >= least:
        return results

    slots = pad(is_open, (0, 1))[picks].nonzero()[:, 0]
    owners = torch.searchsorted(offsets, picks[slots], right=True) - 1
    # The cover radius of a set whose rows were all picked is 0, whatever the rounding.
    open_counts = offsets_of(is_open.long())[offsets].diff()
    is_due = (cover < least) & (open_counts > owners.bincount(minlength=len(cover)))
    is_due[owners[radii[slots] < least]] = True
    for place in is_due.nonzero()[:, 0].tolist():
        start, stop = offsets[place : place + 2].tolist()
        covered, index, initial = (mark[start:stop].nonzero()[:, 0] + start for mark in marks)
        own, candidates = slots[owners == place], rows.take(index)
        found = ops.Traversal(torch.searchsorted(index, picks[own]), radii[own], cover[place])
        min_dists = min_dists_to(candidates, rows.take(initial))
        places, radii[own], cover[place] = corrected(candidates, min_dists, found, least)
        picks[own] = index[places]
        if len(index) < len(covered):
            anchors = rows.take(torch.cat([initial, picks[own]]))
            cover[place] = min_dists_to(rows.take(covered), anchors).max()
    return results


def _in_graph(*parts: Any) -> tuple[Tensor, Tensor, Tensor]:
    """`_corrected` as an operator, whose schema below cannot hold the objects themselves."""
    *found, offsets, marks, given, z, w, depth, is_clipped, c, scale, coordinates, backend = parts
    rows = PointSet(given, z, w, depth, None, Space(c, scale, coordinates), backend, is_clipped)
    return _corrected(rows, ops.Traversal(*found), offsets, marks)


def _copy(tensor: Tensor) -> Tensor:
    return tensor.clone(memory_format=torch.contiguous_format)


define(
    "corrected_traversal(Tensor picks, Tensor radii, Tensor cover, Tensor offsets, "
    "Tensor marks, Tensor given, Tensor z, Tensor w, Tensor depth, "
    "Tensor? is_clipped, Tensor c, Tensor scale, str coordinates, str backend) "
    "-> (Tensor, Tensor, Tensor)",
    _in_graph,
    lambda *arguments: tuple(map(_copy, arguments[:3])),
    waits=True,
)
