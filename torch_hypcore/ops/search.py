"""Exact search among the rows of an index, by queries [m] that see only their own group.

Indices are positions among all rows, and ties go to the lower one. `own` is None, or int64 [m]:
the row that each query is, which is left out. All rows and queries must be valid.

| route  | serves                                                             |
|--------|--------------------------------------------------------------------|
| tree   | the native backend on the CPU                                      |
| filter | large groups elsewhere, and those where a tree prunes too little   |
| scan   | small groups on CUDA, all in one launch                            |
| tables | small groups in torch ops, many at once                            |

All rank by s from direct differences. They add its terms in other orders, so it is `snapped`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from ctypes import c_double
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._util.devices import chunks, send
from .._util.progress import reach, share_of_work
from ..geometry.points import Points, chords
from ..geometry.precision import snapped
from . import filter, native
from .backend import Kernel, choose_kernel
from .copies import places
from .filter import Filter, Scan
from .groups import Slots, check_offsets, largest, like_sized, like_sized_tables
from .operator import check_counts, check_points, check_tensors, operator
from .search_tree import Index, Walk, check_tree, with_tree, without_tree

MOST_ROWS = 2**30  # the tree counts its boxes, up to two a row, in 32 bits
_MOST_PRODUCT_COLUMNS = 2**16  # as in csrc/cpu/products.h
_MOST_TABLED_ROWS = 256
_MOST_SCANNED = 2**32  # terms in a group's pairs, which take as long as the filter takes to start
_BUSY_QUERIES = 2048  # fewer leave warps idle, and take no less time
_MOST_LISTED = 512  # the kernel moves its whole list for each row that enters
_ALL = 2**62
_MISCOUNTED = "counts must be those of count_within"


def build_index(points: Points, discounts: Tensor | None, offsets: Tensor, backend: str) -> Index:
    """An index that serves either backend. `discounts` are finite, and at curvature 1."""
    points = Points(points.z.detach().contiguous(), points.w.detach().contiguous())
    discounts = None if discounts is None else discounts.detach().to(points.w.dtype).contiguous()
    offsets = offsets.cpu().contiguous()
    _check_rows(points, offsets, discounts=discounts)
    build = with_tree if choose_kernel(backend, points.z.device) == "cpu" else without_tree
    return build(points, discounts, offsets)


def _examples(p: Points, *rest: Any, centered: bool = False) -> list[tuple[Any, ...]]:
    rows, ends = p.cut(0, 300), torch.tensor([0, 9, 9, 30, 300], device=p.z.device)
    backend = "auto" if p.z.is_cpu else "torch"  # on CUDA, "auto" would ask for these examples
    index = build_index(rows, rows.w.log() if centered else None, ends, backend)
    return [(index, p.cut(0, 50), ends.clamp_max(50), places(p.w[:50]), *rest)]


def _counted_examples(p: Points) -> list[tuple[Any, ...]]:
    index, rows, ends, own = _examples(p)[0]
    return [(index, rows, ends, own, 2.0, count_within(index, rows, ends, own, 2.0, _ALL, "torch"))]


@operator(lambda p: _examples(p, 10) + _examples(p, 3, centered=True), cuda=True, waits=True)
def k_nearest(
    index: Index, queries: Points, query_offsets: Tensor, own: Tensor | None, k: int, backend: str
) -> tuple[Tensor, Tensor]:
    """Each query's best rows [m, k], best first, and their s. Padding is −1 and infinity."""
    walk, kernel = _plan(Walk(index, queries, query_offsets, own), backend, k=k)
    s = queries.w.new_full((queries.w.shape[0], k), math.inf)
    indices = torch.full_like(s, -1, dtype=torch.int64)
    if kernel == "fake" or k == 0:
        return indices, s
    is_filtered = _route(walk, kernel, "k_nearest", k, indices, s)
    if kernel == "cpu":
        walk.run_all("k_nearest", is_filtered, k, indices, s)
        if queries.z.shape[1] <= _MOST_PRODUCT_COLUMNS and queries.z.dtype == index.points.z.dtype:
            walk.run_by_products("k_nearest", is_filtered, k, indices, s)
            return indices, s
    elif kernel == "cuda":
        growths = None if index.discounts is None else index.discounts.exp()
        _scan(walk, is_filtered, "nearest", index.discounts, growths, k, indices, s)
    for asking, rows, table in _tables(walk, kernel):
        costs = table if index.discounts is None else 2 * table.asinh() - index.discounts[rows]
        best = costs.argsort(dim=1, stable=True)[:, :k]
        least = table.gather(1, best)
        indices[asking, : best.shape[1]] = rows.gather(1, best).masked_fill_(least.isnan(), -1)
        s[asking, : best.shape[1]] = least.nan_to_num_(math.inf, math.inf)
    for one in _one_by_one(walk, is_filtered):
        discounts = None if index.discounts is None else index.discounts[one.rows]
        found, s[one.asking] = filter.k_nearest(
            one.points, discounts, one.queries, one.own, k, kernel == "cuda"
        )
        indices[one.asking] = found.add_(found >= 0, alpha=one.rows.start)
    return indices, s


@operator(lambda p: _examples(p, 2.0, 2**40), cuda=True, waits=True)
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
    walk, kernel = _plan(Walk(index, queries, query_offsets, own), backend, s=s)
    counts = torch.zeros_like(queries.w, dtype=torch.int64)
    if kernel == "fake":
        return counts
    is_filtered, most = _route_within(walk, kernel, s), min(most, _ALL)

    def is_over(done: Tensor | slice) -> bool:
        nonlocal most
        return (most := most - int(counts[done].sum())) < 0

    if kernel == "cpu":
        walk.run_all("count_within", is_filtered, c_double(s), _ALL, most, counts, stop=is_over)
    elif kernel == "cuda":
        _scan(walk, is_filtered, "within", c_double(s), None, counts, None, None, None)
    for asking, _, table in _tables(walk, kernel):
        counts[asking] = (table <= s).sum(1)
        if is_over(asking):
            break
    for one in _one_by_one(walk, is_filtered):
        if most >= 0:
            counts[one.asking] = filter.count_within(
                one.points, one.queries, one.own, s, most, kernel == "cuda"
            )
            is_over(one.asking)
    return counts


@operator(_counted_examples, cuda=True, waits=True)
def rows_within(
    index: Index,
    queries: Points,
    query_offsets: Tensor,
    own: Tensor | None,
    s: float,
    counts: Tensor,
    backend: str,
) -> tuple[Tensor, Tensor]:
    """The rows [E] at most `s` away and their s, by query and nearest first.

    `counts` are all those of `count_within` for the same arguments, which took the same routes.
    """
    walk, kernel = _plan(Walk(index, queries, query_offsets, own), backend, s=s)
    if kernel != "fake":
        check_tensors(queries.w.shape, torch.int64, queries.w.device, counts=counts)
        if ((counts < 0) | (counts > len(index.points))).any():
            raise ValueError(_MISCOUNTED)
    total = largest(counts.sum(), kernel)
    indices, found = counts.new_empty(total), queries.w.new_empty(total)
    if kernel == "fake":
        return indices, found
    starts = torch.cat([counts.new_zeros(1), counts.cumsum(0)])
    is_filtered = _route_within(walk, kernel, s)
    if kernel == "cuda":
        return _rows_by_scan(walk, is_filtered, s, starts, indices, found)
    if kernel == "cpu":
        needed = counts.clone()
        walk.run_all("rows_within", is_filtered, c_double(s), starts, needed, indices, found)
        if not torch.equal(needed, counts):
            raise ValueError(_MISCOUNTED)
    for asking, rows, table in _tables(walk, kernel):
        table, best = table.sort(dim=1, stable=True)
        query, rank = (table <= s).nonzero(as_tuple=True)
        at = starts[asking[query]] + rank
        indices[at], found[at] = rows[query, best[query, rank]], table[query, rank]
    for one in _one_by_one(walk, is_filtered):
        part = slice(int(starts[one.asking.start]), int(starts[one.asking.stop]))
        rows, found[part] = filter.rows_within(
            one.points, one.queries, one.own, s, counts[one.asking]
        )
        indices[part] = rows.add_(one.rows.start)
    return indices, found


def _rows_by_scan(
    walk: Walk, is_filtered: Tensor, s: float, starts: Tensor, indices: Tensor, found: Tensor
) -> tuple[Tensor, Tensor]:
    reached, ends, counts = starts[:-1].clone(), starts[1:], starts.diff()
    scan = _scan(walk, is_filtered, "within", c_double(s), None, reached, ends, indices, found)
    for one in _one_by_one(walk, is_filtered):
        rows, start = Filter(one.points, one.queries), one.rows.start
        ids, asking = places(one.points.w) + start, counts[one.asking].nonzero()[:, 0]
        for block in scan.blocks(asking + one.asking.start):
            scan.by_products(rows, ids, block, start)
    if not torch.equal(reached, ends):
        raise ValueError(_MISCOUNTED)
    order = filter.sorted_by(
        torch.repeat_interleave(counts, output_size=len(found)), found, indices
    )
    return indices[order], found[order]


@operator(
    lambda p: [(each[0], places(p.w[:300]), 2.0) for each in _examples(p)], cuda=True, waits=True
)
def net(index: Index, order: Tensor, s: float, backend: str) -> tuple[Tensor, Tensor]:
    """Each row's representative [n], and s to it.

    `order` [n] lists the rows of each group in turn. A row represents itself if it is over `s`
    from all that did so before it. Otherwise the nearest of those represents it.
    """
    points = index.points
    walk, kernel = _plan(Walk(index, points, index.offsets, None), backend, s=s)
    chosen, found = torch.full_like(points.w, -1, dtype=torch.int64), torch.zeros_like(points.w)
    if kernel == "fake":
        return chosen, found
    check_tensors(points.w.shape, torch.int64, points.w.device, order=order)
    if ((order < 0) | (order >= len(order))).any():
        raise ValueError("order must list the rows")
    is_filtered = _route_within(walk, kernel, s)
    if kernel == "cuda":
        _net_by_scan(walk, is_filtered, order, chosen, found.fill_(s))
        return chosen, found
    if kernel == "cpu":
        _net_by_tree(walk, is_filtered, order, s, chosen, found)
    else:
        offsets = send(walk.offsets, order.device)
        sizes = send(walk.offsets.diff().masked_fill_(is_filtered, 0), order.device)
        for batch in like_sized_tables(sizes, longest=_MOST_TABLED_ROWS):
            _net_by_table(points, Slots.of(offsets, batch), order, s, chosen, found)
    for one in _one_by_one(walk, is_filtered):
        rows, found[one.rows] = filter.net(one.points, order[one.rows] - one.rows.start, s)
        chosen[one.rows] = rows.add_(one.rows.start)
    return chosen, found


def _net_by_tree(
    walk: Walk, skipped: Tensor, order: Tensor, s: float, chosen: Tensor, found: Tensor
) -> None:
    """The turns of a group cannot share threads. Finding the rows that are alone can."""
    counts, is_done = torch.zeros_like(order), torch.zeros_like(order, dtype=torch.bool)
    with share_of_work(0, 1, 2):
        walk.run_all("count_within", skipped, c_double(s), 2, _ALL, counts)
    firsts, sizes = walk.offsets[:-1], walk.offsets.diff().masked_fill_(skipped, 0)
    steps = min(32, 1 + len(order) // 2**15)
    for step in range(steps):
        begins, ends = (firsts + sizes * part // steps for part in (step, step + 1))
        terms = order, begins, ends, c_double(s), counts, is_done
        native.run("cpu", order.device, "net", walk.within.as_structure(), *terms, chosen, found)
        reach((steps + step + 1) / (2 * steps))


def _net_by_scan(
    walk: Walk, is_filtered: Tensor, order: Tensor, chosen: Tensor, found: Tensor
) -> None:
    fates = torch.zeros_like(order, dtype=torch.int32)
    scan = _scan(walk, is_filtered, "net", fates, chosen, found, order=order)
    for one in _one_by_one(walk, is_filtered):
        rows, kept, start = Filter(one.points, one.points), order[:0], one.rows.start
        for block in scan.blocks(order[one.rows]):
            scan.by_products(rows, torch.cat([kept, block]), block, start)
            kept = torch.cat([kept, block[chosen[block] == block]])


def _net_by_table(
    points: Points, rows: Slots, order: Tensor, s: float, chosen: Tensor, found: Tensor
) -> None:
    turns = order[rows.places]
    z, root = points.z[turns].to(found.dtype), points.w[turns].sqrt()
    table = snapped(chords(z, z).mul_(root[:, None] * root[..., None]))
    is_near, is_kept = (table <= s).triu_(1), rows.is_real.clone()
    for turn in range(turns.shape[1]):
        is_kept &= ~(is_near[:, turn] & is_kept[:, turn, None])
    table.masked_fill_(~(is_near & is_kept[..., None]), math.inf).diagonal(0, 1, 2)[is_kept] = 0
    least = table.amin(1)
    lowest = turns[..., None].where(table == least[:, None], len(order)).amin(1)
    real = turns[rows.is_real]
    chosen[real], found[real] = lowest[rows.is_real], least[rows.is_real]


def _check_rows(points: Points, offsets: Tensor, **columns: Tensor | None) -> None:
    check_points(points, **columns)
    check_counts(0, MOST_ROWS, rows=len(points))
    check_offsets(points.z.device, (offsets, len(points)))


def _plan(walk: Walk, backend: str, *, k: int = 0, s: float = 0) -> tuple[Walk, Kernel]:
    """The checked arguments, with their offsets on the host, and the kernel for them."""
    index, queries, offsets, own = walk
    z = index.points.z
    kernel = choose_kernel(backend, z.device)
    if kernel == "fake":
        return walk, kernel
    index, offsets = index._replace(offsets=index.offsets.cpu()), offsets.cpu()
    _check_rows(index.points, index.offsets, discounts=index.discounts)
    check_tree(index)
    _check_rows(queries, offsets)
    check_tensors((len(queries), z.shape[1]), queries.z.dtype, z.device, queries=queries.z)
    check_tensors(index.offsets.shape, torch.int64, offsets.device, query_offsets=offsets)
    if own is not None:
        check_tensors(queries.w.shape, torch.int64, z.device, own=own)
    check_counts(0, MOST_ROWS, k=k)
    if not s >= 0:
        raise ValueError(f"s is {s}; pass 0 or more")
    is_native = (
        index.has_tree if kernel == "cpu" else k <= _MOST_LISTED and z.dtype == queries.z.dtype
    )
    return Walk(index, queries, offsets, own), kernel if is_native else "torch"


def _route(walk: Walk, kernel: Kernel, name: str, *rest: Any) -> Tensor:
    """Which groups [G] go to the filter. The rest is the native call that would serve them."""
    if kernel == "cpu":
        return walk.prunes_too_little(name, *rest)
    rows, asking = walk.within.offsets.diff(), walk.offsets.diff()
    if kernel == "torch":
        return rows > _MOST_TABLED_ROWS
    most_pairs = _MOST_SCANNED // (walk.queries.z.shape[1] + 8)
    is_long = (asking > 0) & (rows * asking.clamp_min(_BUSY_QUERIES) > most_pairs)
    least = _BUSY_QUERIES // max(1, int(is_long.sum()))  # a scan takes them side by side
    return is_long & (rows * asking.clamp_min(least) > most_pairs)


def _route_within(walk: Walk, kernel: Kernel, s: float) -> Tensor:
    counts = torch.empty_like(walk.queries.w, dtype=torch.int64)
    return _route(walk, kernel, "count_within", c_double(s), _ALL, _ALL, counts)


class _Group(NamedTuple):
    rows: slice
    asking: slice
    points: Points
    queries: Points
    own: Tensor | None  # within the group


def _one_by_one(walk: Walk, is_wanted: Tensor) -> Iterator[_Group]:
    index, queries, offsets, own = walk
    ends = torch.stack([index.offsets[:-1], index.offsets[1:], offsets[:-1], offsets[1:]], 1)
    for first, end, start, stop in ends[is_wanted].tolist():
        parts = index.points.cut(first, end), queries.cut(start, stop)
        within = None if own is None else own[start:stop] - first
        with share_of_work(start, stop, len(queries)):
            yield _Group(slice(first, end), slice(start, stop), *parts, within)


def _scan(walk: Walk, skipped: Tensor, task: str, *terms: Any, order: Tensor | None = None) -> Scan:
    """Serves the groups that are not `skipped` [G]. Rows and queries go in `order`."""
    index, queries, offsets, own = walk
    scan, begins = Scan(index.points, queries, own, task, *terms), index.offsets[:-1]
    if not skipped.all():
        spans = torch.stack([offsets[:-1], begins, begins.where(skipped, index.offsets[1:])])
        ids = (places(index.points.w), places(queries.w)) if order is None else (order, order)
        scan.in_groups(*ids, spans)
    return scan


def _tables(walk: Walk, kernel: Kernel) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Queries of small groups [r], the rows of each [r, n], and s to those, or NaN for none."""
    if kernel != "torch":
        return
    index, queries, offsets, own = walk
    points, ends, offsets = (
        index.points,
        *(send(each, queries.z.device) for each in (index.offsets, offsets)),
    )
    sizes = ends.diff()
    for batch in like_sized(sizes.where(sizes <= _MOST_TABLED_ROWS, 0), offsets.diff()):
        rows, asking = Slots.of(ends, batch), Slots.of(offsets, batch)
        z, root = points.z[rows.places].to(points.w.dtype), points.w[rows.places].sqrt()
        root.masked_fill_(~rows.is_real, math.nan)
        for part in chunks(asking.places.shape[1], root.numel() + z[:, 0].numel(), z.device):
            at = asking.places[:, part]
            table = chords(queries.z[at].to(z.dtype), z)
            table *= root[:, None] * queries.w[at, None].sqrt()
            group, _ = real = asking.is_real[:, part].nonzero(as_tuple=True)
            at, seen, table = at[real], rows.places[group], snapped(table[real])
            if own is not None:
                table.masked_fill_(seen == own[at, None], math.nan)
            yield at, seen, table
