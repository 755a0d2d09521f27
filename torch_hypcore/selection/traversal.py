"""Farthest-first traversal: of all the sets of a call at once, or of all ranks' rows in rounds.

A row's *min-distance* is its s to the picks so far, and the row of the largest is picked next.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import ops
from .._util.devices import chunks, send, waits_are_free
from ..geometry.points import chords
from ..geometry.space import Space
from ..ops.operator import define
from ..rows.conversion import Converter, StoredRows, join
from ..rows.groups import Groups, offsets_of
from ..rows.layouts import Padded, Ragged
from ..rows.point_set import MASKED, VALID, PointSet
from ..rows.resolution import corrected, farthest_first, least_resolved_s, min_dists_to
from ..rows.sources import InMemory, OnRanks, Selection
from .budget import Budget
from .objective import Request

# A multiple of each set's budget, and a column of random keys. The highest keys are in the pool.
Pool = tuple[float, Tensor]

_OFFER_ROWS = 2048  # from each rank in each round
_TAKEN = -1.0  # as a min-distance


def priorities(
    source: InMemory, generator: torch.Generator | None, *, pooled: bool = False
) -> tuple[Tensor, Tensor | None]:
    """Two columns. A set starts from the highest of one, and pools the highest of the other."""
    depth, keys = source.arranged.depth, None
    if generator is not None:
        device = generator.device
        draws = torch.rand(depth.shape, generator=generator, device=device, dtype=depth.dtype)
        keys = send(draws, depth.device)
    elif pooled:
        keys = torch.rand_like(depth)
    priority = depth if keys is None or generator is None else keys
    if source.start_picks is not None:
        first = source.layout.mark(source.start_picks)
        priority = priority.masked_fill(first, math.inf)
        keys = None if keys is None else keys.masked_fill(first, math.inf)
    return priority, keys if pooled else None


def traverse_sets(
    source: InMemory,
    request: Request,
    budget: Budget,
    priority: Tensor,
    pool: Pool | None,
    hidden: Tensor | None,
) -> Selection:
    """No row that the column `hidden` marks is picked or covered.

    Padded sets keep their shape throughout, so that a compiled graph can hold the whole call.
    """
    layout, rows, initial, min_dists = source.layout, source.arranged, source.initial_picks, None
    if initial is not None:
        rows, min_dists = rows.masked(layout.mark(initial)), _min_dists(source, initial)
    if hidden is not None:
        rows = rows.masked(hidden)
    if pool is not None and rows.status is not None:
        # Rows that are not finite enter a pool last, and those that cannot be picked after them.
        pool = pool[0], pool[1].where(rows.has(VALID), rows.status - 1)
    if isinstance(layout, Padded):
        found, members = _traverse_padded(
            layout, rows, priority, min_dists, budget, pool, source.may_wait
        )
    else:
        found, members = _traverse_ragged(source, rows, priority, min_dists, budget, pool)
    if pool is not None and request.detailed:
        left = _min_dists(source, found.indices)
        left = (left if min_dists is None else left.minimum(min_dists)).where(rows.has(VALID), 0)
        if isinstance(layout, Padded):
            cover = pad(left, (0, 1)).amax(-1)
        else:
            cover = layout.groups().reduce(left, "amax")
        found = ops.Traversal(found.indices, found.radii, cover)
    if rows.space.coordinates != "ball" and _can_correct(source):
        found = _corrected_batch(source, rows.has(VALID), members, found)
    picks, radii, cover = found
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
    source: InMemory,
    rows: PointSet,
    priority: Tensor,
    min_dists: Tensor | None,
    budget: Budget,
    pool: Pool | None,
) -> tuple[ops.Traversal, Tensor | None]:
    groups, members = source.layout.groups(), None
    eligible = groups.host.lengths if rows.status is None else groups.reduce(~rows.has(MASKED))
    quota = budget.of(source).sizes.minimum(eligible.cpu())
    if pool is not None:
        multiple, keys = pool
        sizes = (multiple * quota.to(keys.dtype)).ceil().clamp_max(len(keys)).long()
        drawn = groups.at_most(sizes)
        places = drawn.places() + drawn.spread(groups.starts)
        members, groups = groups.order(keys, descending=True)[places].sort().values, drawn
        rows, priority = rows.take(members), priority[members]
        min_dists = None if min_dists is None else min_dists[members]
    slots = Groups.of(quota)
    offsets = groups.host.offsets, slots.offsets
    picks, radii, cover = ops.farthest_first_ragged(
        rows.points, priority, min_dists, *offsets, slots.total, rows.backend
    )
    picks = picks + slots.to(groups.device).spread(groups.starts)
    picks = picks if members is None else members[picks]
    return ops.Traversal(picks, radii, cover), members


def _min_dists(source: InMemory, picks: Tensor) -> Tensor:
    """A column: s from each row to the nearest valid row among its set's `picks`."""
    layout, rows = source.layout, source.arranged
    if picks.numel() == 0 or rows.w.numel() == 0:
        return torch.full_like(rows.w, math.inf)
    points, groups = layout.flat_rows(rows).points, layout.groups()
    if isinstance(layout, Ragged):
        picks = picks if rows.status is None else picks[rows.has(VALID)[picks]]
        offsets = groups.host.offsets, groups.among(picks).host.offsets
        return ops.nearest(points, points.take(picks), 0.0, rows.backend, offsets)[0]
    # Padding and rows that are not finite give way to a real pick, so the shape stays as it is.
    real = (picks >= 0) & rows.has(VALID).gather(-1, picks.clamp_min(0))
    picks = picks.where(real, picks.gather(-1, real.int().argmax(-1, keepdim=True))).clamp_min(0)
    anchors = points.take((picks + groups.starts.view(*layout.batch_shape, 1)).flatten())
    if layout.is_plain:
        s = ops.nearest(points, anchors, 0.0, rows.backend)[0]
    elif source.may_wait or waits_are_free(rows.device):
        offsets = groups.host.offsets, groups.host.offsets // layout.length * picks.shape[-1]
        s = ops.nearest(points, anchors, 0.0, rows.backend, offsets)[0].view_as(rows.w)
    else:  # a CUDA graph could not hold the copy of the offsets
        z, root_w = rows.z.to(rows.w.dtype), anchors.w.sqrt().view(len(picks), 1, -1)
        others, s = anchors.z.to(z.dtype).view(*picks.shape, -1), torch.full_like(rows.w, math.inf)
        for part in chunks(picks.shape[-1], rows.w.numel(), rows.device):
            s = s.minimum((chords(z, others[:, part]) * root_w[..., part]).amin(-1))
        s = s * rows.w.sqrt()
    return s.where(real.any(-1, keepdim=True), math.inf)


def _can_correct(source: InMemory) -> bool:
    """Not if that would break the promise of "clip" never to wait for a device."""
    is_free = source.arranged.is_clipped is None or source.device.type == "cpu"
    return source.may_wait or (torch.compiler.is_compiling() and is_free)


def _corrected_batch(
    source: InMemory, is_open: Tensor, pool: Tensor | None, found: ops.Traversal
) -> ops.Traversal:
    """`found`, done again for the sets in which the rounding of z decided it.

    It covers the rows that the column `is_open` marks, with picks from those in `pool`.
    """
    layout, initial = source.layout, source.initial_picks
    rows, offsets = layout.flat_rows(source.arranged), layout.groups().offsets
    may_pick = is_open if pool is None else is_open & layout.mark(pool)
    is_initial = torch.zeros_like(is_open)
    if initial is not None:
        is_initial = layout.mark(initial) & source.arranged.has(VALID)
    picks, firsts = found.indices, torch.zeros_like(found.indices)
    if isinstance(layout, Padded):
        firsts = offsets[:-1].view(*layout.batch_shape, 1) * (picks >= 0)
    found = ops.Traversal(picks + firsts, found.radii, found.cover)  # torch 2.6 traces no _replace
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


class Picks(NamedTuple):
    stored: StoredRows
    radii: Tensor  # s to the earlier picks


class _Offer(NamedTuple):
    stored: StoredRows
    min_dists: Tensor
    floor: float  # the largest min-distance that it left out


def traverse_ranks(source: OnRanks, size: int, index: Tensor | None = None) -> tuple[Picks, Tensor]:
    """`size` picks from the rows at each rank's ascending `index`, and the min-distances of those.

    In a round, each rank offers its rows of largest min-distance. They only fall. So for as long as
    a traversal of the offers stays above every floor, its picks are those of all rows.
    """
    rows, stored = source.rows, source.stored
    if index is not None:
        rows, stored = rows.take(index), stored.take(index)
    min_dists = torch.full_like(rows.depth, math.inf)
    rounds, left = [Picks(stored.take(stored.indices[:0]), min_dists[:0])], size
    while left:
        # The first pick is the outermost row.
        merit, count = (rows.depth, 1) if left == size else (min_dists, _OFFER_ROWS)
        offer = _offer(stored, min_dists, merit, count)
        picks = source.ranks.decide(offer, functools.partial(_pick, source.converter, left))
        if len(picks.stored) == 0:
            break
        rounds.append(picks)
        left -= len(picks.stored)
        min_dists = min_dists.minimum(min_dists_to(rows, picks.stored.restore(source.converter)))
        own = source.local(picks.stored.indices)
        min_dists[own if index is None else torch.searchsorted(index, own)] = _TAKEN
    parts, radii = zip(*rounds, strict=True)
    return Picks(join(parts), torch.cat(radii)), min_dists.clamp_min(0)


def _offer(stored: StoredRows, min_dists: Tensor, merit: Tensor, count: int) -> _Offer:
    """The `count` rows of highest merit, the lowest positions among equals, in ascending order."""
    cut = merit.topk(count + 1, sorted=False).values.min() if len(merit) > count else _TAKEN
    chosen = merit > cut
    floor = _TAKEN
    if cut > _TAKEN:
        tied, spare = (merit == cut).nonzero()[:, 0], count - int(chosen.sum())
        chosen[tied[:spare]] = True
        floor = float(min_dists[tied[spare]])
    index = chosen.nonzero()[:, 0]
    return _Offer(stored.take(index), min_dists[index], floor)


def _pick(converter: Converter, wanted: int, offers: list[_Offer]) -> Picks:
    stored, min_dists = (
        join([offer.stored for offer in offers]),
        torch.cat([o.min_dists for o in offers]),
    )
    if len(stored) == 0:
        return Picks(stored, min_dists)
    rows, size = stored.restore(converter), min(wanted, len(stored), _OFFER_ROWS)
    picks, radii, _ = farthest_first(rows, min_dists, size)
    # If only copies are left, they go by position, and every rank has offered its lowest.
    if radii[0] > 0:
        size = max(1, int((radii > max(offer.floor for offer in offers)).sum()))
    return Picks(stored.take(picks[:size]), radii[:size])
