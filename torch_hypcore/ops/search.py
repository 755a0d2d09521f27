"""Exact search among the rows of an index, by queries [m] that see only their own group.

Indices are positions among all rows, and ties go to the lower one. `own` is None, or int64 [m]:
the row that each query is, which is left out. All rows and queries must be valid.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._util.devices import chunks
from ..geometry.points import Points, chords
from .backend import Kernel, choose_kernel
from .groups import Slots, check_offsets, largest, like_sized, like_sized_tables
from .operator import MOST_PICKS, check_counts, check_points, check_tensors, operator


class Index(NamedTuple):
    """Rows in groups, ready to be searched."""

    points: Points
    discounts: Tensor | None  # [n]. With them, `k_nearest` ranks by d − discount
    offsets: Tensor


def build_index(points: Points, discounts: Tensor | None, offsets: Tensor, backend: str) -> Index:
    """An index that serves either backend. `discounts` are at curvature 1."""
    points = Points(points.z.detach().contiguous(), points.w.detach().contiguous())
    discounts = None if discounts is None else discounts.detach().to(points.w.dtype).contiguous()
    index = Index(points, discounts, offsets.contiguous())
    _plan(index, points, index.offsets, None, backend)
    return index


def _examples(p: Points, *rest: Any, centered: bool = False) -> list[tuple[Any, ...]]:
    rows, ends = p.cut(0, 300), torch.tensor([0, 9, 9, 30, 300], device=p.z.device)
    index = build_index(rows, rows.w.log() if centered else None, ends, "auto")
    return [(index, rows, ends, torch.arange(300, device=ends.device), *rest)]


def _counted_examples(p: Points) -> list[tuple[Any, ...]]:
    return [(*each, count_within(*each, 2**40, "torch")) for each in _examples(p, 2.0)]


@operator(lambda p: _examples(p, 10) + _examples(p, 3, centered=True), waits=True)
def k_nearest(
    index: Index, queries: Points, query_offsets: Tensor, own: Tensor | None, k: int, backend: str
) -> tuple[Tensor, Tensor]:
    """Each query's best rows [m, k], best first, and their s. Padding is −1 and infinity."""
    kernel = _plan(index, queries, query_offsets, own, backend)
    if kernel != "fake":
        check_counts(0, MOST_PICKS, k=k)
    s = queries.w.new_full((queries.w.shape[0], k), math.inf)
    indices = torch.full_like(s, -1, dtype=torch.int64)
    if kernel == "fake":
        return indices, s
    for asking, rows, table in _tables(index, queries, query_offsets, own):
        costs = table if index.discounts is None else 2 * table.asinh() - index.discounts[rows]
        best = costs.argsort(dim=1, stable=True)[:, :k]
        least = table.gather(1, best)
        indices[asking, : best.shape[1]] = rows.gather(1, best).masked_fill_(least.isnan(), -1)
        s[asking, : best.shape[1]] = least.nan_to_num_(math.inf, math.inf)
    return indices, s


@operator(lambda p: _examples(p, 2.0, 2**40), waits=True)
def count_within(
    index: Index,
    queries: Points,
    query_offsets: Tensor,
    own: Tensor | None,
    s: float,
    most: int,
    backend: str,
) -> Tensor:
    """How many rows [m] are at most `s` away. It may stop once their total is over `most`."""
    kernel = _plan(index, queries, query_offsets, own, backend)
    counts = torch.zeros_like(queries.w, dtype=torch.int64)
    if kernel == "fake":
        return counts
    for asking, _, table in _tables(index, queries, query_offsets, own):
        counts[asking] = found = (table <= s).sum(1)
        if (most := most - int(found.sum())) < 0:
            break
    return counts


@operator(_counted_examples, waits=True)
def rows_within(
    index: Index,
    queries: Points,
    query_offsets: Tensor,
    own: Tensor | None,
    s: float,
    counts: Tensor,
    backend: str,
) -> tuple[Tensor, Tensor]:
    """The rows [E] that `count_within` has counted and their s, by query and nearest first."""
    kernel = _plan(index, queries, query_offsets, own, backend)
    if kernel != "fake":
        check_tensors(queries.w.shape, torch.int64, queries.w.device, counts=counts)
    total = largest(counts.sum(), kernel)
    indices, found = counts.new_empty(total), queries.w.new_empty(total)
    if kernel == "fake":
        return indices, found
    starts = counts.cumsum(0) - counts
    for asking, rows, table in _tables(index, queries, query_offsets, own):
        table, best = table.sort(dim=1, stable=True)
        query, rank = (table <= s).nonzero(as_tuple=True)
        places = starts[asking[query]] + rank
        indices[places], found[places] = rows[query, best[query, rank]], table[query, rank]
    return indices, found


@operator(lambda p: [(each[0], each[3], 2.0) for each in _examples(p)], waits=True)
def net(index: Index, order: Tensor, s: float, backend: str) -> tuple[Tensor, Tensor]:
    """Each row's representative [n], and s to it.

    `order` [n] lists the rows of each group in turn. A row represents itself if it is over `s`
    from all that did so before it. Otherwise the nearest of those represents it.
    """
    points, offsets = index.points, index.offsets
    kernel = _plan(index, points, offsets, None, backend)
    representatives = torch.empty_like(points.w, dtype=torch.int64)
    found = torch.empty_like(points.w)
    if kernel == "fake":
        return representatives, found
    check_tensors(points.w.shape, torch.int64, points.w.device, order=order)
    for batch in like_sized_tables(offsets.diff(), longest=256):
        rows = Slots.of(offsets, batch)
        z, root = points.z[rows.places].to(points.w.dtype), points.w[rows.places].sqrt()
        turns, each = order[rows.places] - rows.places[:, :1], torch.arange(len(batch))
        is_kept = torch.zeros_like(rows.is_real)
        chosen, least = torch.zeros_like(turns), torch.zeros_like(root)
        for row, is_real in zip(turns.T, rows.is_real.T, strict=True):
            at = each, row
            table = chords(z[at][:, None], z)[:, 0] * root * root[at][:, None]
            nearest, which = table.masked_fill_(~is_kept, math.inf).min(1)
            keep = ~is_kept.any(1) | (nearest > s)
            chosen[at] = row.where(keep, which).where(is_real, chosen[at])
            least[at] = nearest.masked_fill(keep, 0).where(is_real, least[at])
            is_kept[at] |= keep & is_real
        rows.put(representatives, chosen + rows.places[:, :1]), rows.put(found, least)
    return representatives, found


def _plan(
    index: Index, queries: Points, query_offsets: Tensor, own: Tensor | None, backend: str
) -> Kernel:
    """The kernel for these checked arguments."""
    z = index.points.z
    kernel = choose_kernel(backend, z.device)
    if kernel == "fake":
        return kernel
    check_points(index.points, discounts=index.discounts)
    check_points(queries)
    check_counts(0, MOST_PICKS, rows=len(z), queries=len(queries))
    check_tensors((len(queries), z.shape[1]), queries.z.dtype, z.device, queries=queries.z)
    check_offsets(z.device, (index.offsets, len(z)), (query_offsets, len(queries)))
    if own is not None:
        check_tensors(queries.w.shape, torch.int64, z.device, own=own)
    return kernel


def _tables(
    index: Index, queries: Points, query_offsets: Tensor, own: Tensor | None
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Some queries [r], the rows of each [r, n], and s to those: NaN where there is none."""
    points = index.points
    for batch in like_sized(index.offsets.diff(), query_offsets.diff()):
        rows, asking = Slots.of(index.offsets, batch), Slots.of(query_offsets, batch)
        z, root = points.z[rows.places].to(points.w.dtype), points.w[rows.places].sqrt()
        root.masked_fill_(~rows.is_real, math.nan)
        for part in chunks(asking.places.shape[1], root.numel(), z.device):
            places = asking.places[:, part]
            table = chords(queries.z[places].to(z.dtype), z).mul_(root[:, None])
            group, _ = real = asking.is_real[:, part].nonzero(as_tuple=True)
            places, seen = places[real], rows.places[group]
            table = table[real].mul_(queries.w[places, None].sqrt())
            if own is not None:
                table.masked_fill_(seen == own[places, None], math.nan)
            yield places, seen, table
