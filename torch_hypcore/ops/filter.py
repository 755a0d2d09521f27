"""Exact search by matrix products, in torch ops on any device.

A product bounds s² for a whole tile of pairs, as docs/proofs.md shows, and only the pairs that the
bounds leave open are computed directly. The searches serve one group of valid rows, and are
described in `search.py`. With `is_native`, the CUDA kernel reads the tiles, and torch ops do not.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from ctypes import c_double
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._util.devices import chunks, most_elements, send
from .._util.progress import reach
from ..geometry.points import Points
from ..geometry.precision import SNAP, scale_toward, snapped, unit_roundoff
from . import native
from .copies import first_copies, grouped_copies, is_repeat, places, ranks

DEVICES_WITH_STEADY_SUMS = {"cpu"}  # elsewhere, a sum's order hangs on its address and its batch
_GOLDEN_STEP = 0x9E3779B9  # its multiples spread evenly over 32 bits
_RUN = 8  # rows that one minimum stands for
_PAIRS_PER_DIRECT = 256  # a direct s costs about as much as so many pairs of a product


class Filter:
    """Rows, prepared for products with any of `queries`. Tables are [rows, queries].

    With `weights` [n], from 0 to 1, the bounds are on weight · s².
    """

    def __init__(self, points: Points, queries: Points, weights: Tensor | None = None) -> None:
        self.points = points
        self._weighted = points if weights is None else Points(points.z, points.w * weights)
        extent = torch.stack([*points.z.aminmax(), *queries.z.aminmax()]).abs().max()
        self._scale = scale_toward(extent.to(points.w.dtype), -1)
        largest = torch.maximum(points.w.max(), queries.w.max()) / self._scale
        fits = points.z.shape[1] <= 2**16 and bool(largest < 2.0**50)
        self.center_on(queries, torch.float32 if fits else points.w.dtype)

    def center_on(self, queries: Points, dtype: torch.dtype) -> None:
        """Products will be in `dtype`, and their bounds tightest near the median of `queries`."""
        z, sample = self.points.z, queries.spaced(32).z.sort(0).values
        self.dtype, self._center = dtype, sample[len(sample) // 2].to(self._scale) * self._scale
        self._table = self._rows = z.new_empty(0, dtype=dtype)  # frees the old ones first
        # An accelerator's fast products take a multiple of 8 terms. Queries have zeros in the rest.
        dim, multiple = z.shape[1], 1 if z.is_cpu else 8
        self._rows = rows = z.new_ones((len(z), (dim + 2 + multiple) & -multiple), dtype=dtype)
        for part in chunks(len(z), 8 * z.shape[1], z.device):
            some = self._weighted.cut(part.start, part.stop)
            rows[part, :dim], rows[part, dim], rows[part, dim + 1] = self._columns(some)

    def lower(self, queries: Points, pairs: int, start: int = 0) -> Iterator[tuple[slice, Tensor]]:
        """Lower bounds on s², in tiles of so many pairs from row `start` on. They share memory."""
        terms, step = self._terms(queries, -1), max(1, pairs // len(queries))
        for first in range(start, len(self.points), step):
            rows = self._rows[first : first + step]
            # `out` also keeps autocast from narrowing the product.
            table = torch.mm(rows, terms, out=self._table.resize_(len(rows), len(queries)))
            yield slice(first, first + len(rows)), table

    def lower_to(self, ids: Tensor, queries: Points, pairs: int) -> Iterator[tuple[int, Tensor]]:
        """The same as tables [queries, rows], for the rows at `ids`, and where each begins."""
        terms = self._terms(queries, -1).T
        step = max(8, (pairs // max(terms.shape)) & -8)
        for first in range(0, len(ids), step):
            rows = self._rows.index_select(0, ids[first : first + step])
            yield first, torch.mm(terms, rows.T, out=self._table.resize_(len(queries), len(rows)))

    def upper(self, queries: Points, rows: slice | Tensor) -> Tensor:
        """Upper bounds on s²."""
        return torch.mm(self._rows[rows], self._terms(queries, 1), out=self._rows.new_empty(0))

    def direct(self, row: Tensor, queries: Points, query: Tensor) -> Tensor:
        """s from each `query` [p] to its `row` [p] or [p, c], by differences in the dtype of w."""
        z, w, table = self.points.z, self.points.w, row if row.dim() == 2 else row[:, None]
        # Division by a power of two near 1 / w is exact, and keeps squares in range at any c.
        unit, s = scale_toward(queries.w, 0)[:, None], w.new_empty(table.shape)
        anchors, stretch = queries.z / -unit, unit.reciprocal()[query, None]
        for part in chunks(len(row), 8 * table.shape[1] * z.shape[1], z.device):
            gaps, anchor = torch.embedding(z, table[part]).to(w.dtype), anchors[query[part], None]
            s[part] = _norms(torch.addcmul(anchor, gaps, stretch[part], out=gaps))
        s *= w[table].sqrt() * (queries.w[:, None].sqrt() * unit)[query]
        return snapped(s).view_as(row)

    def _columns(self, points: Points) -> tuple[Tensor, Tensor, Tensor]:
        """ω·a, ω and ω·|a|², for centred rows a with s² = |a − b|² · ω_a · ω_b."""
        a = points.z.to(points.w.dtype).mul(self._scale).sub_(self._center)
        factor = points.w / self._scale
        weighted = a * factor[:, None]
        return weighted, factor, a.mul_(weighted).sum(1)

    def _terms(self, queries: Points, side: int) -> Tensor:
        weighted, factor, norm = self._columns(queries)
        relative, absolute = product_error(queries, self.dtype)
        ends = torch.stack([norm, factor]) * (1 + side * relative)
        terms = weighted.mul_(-2).T, ends, torch.full_like(ends[:1], side * absolute)
        zeros = ends.new_zeros(self._rows.shape[1] - queries.z.shape[1] - 3, len(queries))
        return torch.cat([part.to(self.dtype) for part in (*terms, zeros)])


class Scan:
    """Runs a task of csrc/cuda/search.cu, which writes each query's answer to its `terms`."""

    def __init__(
        self, points: Points, queries: Points, own: Tensor | None, task: str, *terms: Any
    ) -> None:
        self.points, self.queries, self.own = points, queries, own
        self._task, self._terms, self._device = f"scan_{task}", terms, points.z.device

    def in_groups(self, ids: Tensor, asking: Tensor, spans: Tensor) -> None:
        """With no products, and no wait. `Scan` in the kernel's file describes the arguments."""
        columns = self.points.z.T.index_select(1, ids).contiguous()
        spans = send(spans, self._device)
        bounds = {"columns": columns.data_ptr(), "spans": spans.data_ptr()}
        self._run(ids, asking, ids.new_zeros(2), groups=spans.shape[1], **bounds)

    def blocks(self, asking: Tensor) -> Iterator[Tensor]:
        """Of so many queries that tiles are square."""
        load = max(math.isqrt(most_elements(self._device)) // 2, self.queries.z.shape[1])
        for part in chunks(len(asking), load, self._device):
            yield asking[part]
            reach(min(1, part.stop / len(asking)))

    def by_products(self, rows: Filter, ids: Tensor, block: Tensor, start: int = 0) -> None:
        """For one block of queries, with one wait at most. `rows` begin at the row `start`."""
        queries, tally = self.queries.take(block), ids.new_zeros(2)
        for first, table in rows.lower_to(ids - start, queries, 4 * most_elements(self._device)):
            tile = {"begin": first, "end": first + table.shape[1], "table": table.data_ptr()}
            self._run(ids, block, tally, is_table_double=rows.dtype == torch.float64, **tile)
        del table
        affordable = len(ids) * len(block) // _PAIRS_PER_DIRECT
        if rows.dtype != queries.w.dtype and int(tally[0]) > affordable:
            rows.center_on(queries, queries.w.dtype)  # these products decide too little

    def _run(self, ids: Tensor, asking: Tensor, tally: Tensor, **bounds: int) -> None:
        sides = native.c_rows(self.points), native.c_rows(self.queries)
        pointers = (None if each is None else each.data_ptr() for each in (ids, asking, self.own))
        sizes = {"slots": len(ids), "turns": len(asking)}
        scan = native.CScan(*sides, *pointers, tally=tally.data_ptr(), **sizes, **bounds)
        native.run("cuda", self._device, self._task, scan, *self._terms)


def _norms(v: Tensor) -> Tensor:
    """Along the last axis, which is overwritten. Equal rows get equal bits in every call."""
    if v.device.type in DEVICES_WITH_STEADY_SUMS:
        return torch.linalg.vector_norm(v, dim=-1)
    v = v.square_()
    while half := v.shape[-1] // 2:
        v[..., :half].add_(v[..., -half:])
        v = v[..., :-half]
    return v[..., 0].sqrt()


def product_error(points: Points, dtype: torch.dtype) -> tuple[float, float]:
    """ε and η of the proof, for products in `dtype` under torch's present settings."""
    dim, narrowing = points.z.shape[1], mm_narrowing(points.z.device, dtype)
    summing = unit_roundoff(dtype) * (2 if narrowing else 1)  # tensor cores may truncate
    relative = 5 * narrowing + (dim + 16) * (3 * summing + 4 * unit_roundoff(points.w.dtype))
    if relative > 1 / 8:
        raise ValueError(f"rows of {dim} columns are too wide to search without float64")
    return relative, 8 * (dim + 3) * math.sqrt(torch.finfo(dtype).tiny)


def mm_narrowing(device: torch.device, dtype: torch.dtype) -> float:
    """The most that `mm` may now change an operand, as a share of it."""
    if dtype == torch.float64:
        return 0.0
    library = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    # The older getter raises once the newer settings are in use.
    setting = getattr(getattr(library, "matmul", None), "fp32_precision", None)
    setting = setting or torch.get_float32_matmul_precision()
    forced = os.getenv("ONEDNN_DEFAULT_FPMATH_MODE") or os.getenv("DNNL_DEFAULT_FPMATH_MODE")
    if forced or device.type not in ("cpu", "cuda", "mps"):
        return 2.0**-7
    if setting in ("none", "ieee", "highest"):
        return 0.0
    return 2.0**-10 if setting in ("tf32", "high") else 2.0**-7


def k_nearest(
    points: Points,
    discounts: Tensor | None,
    queries: Points,
    own: Tensor | None,
    k: int,
    is_native: bool = False,
) -> tuple[Tensor, Tensor]:
    """Indices and s [m, k], by s or by d − discount. Padding is −1 and infinity."""
    width = k + (own is not None)
    s = queries.w.new_full((len(queries), width), math.inf)
    indices = torch.full_like(s, -1, dtype=torch.int64)
    if len(points) and len(queries) and k:
        columns = points.z, points.w, *([] if discounts is None else [discounts])
        rows = (~is_repeat(*columns, copies=width)).nonzero()[:, 0]  # later copies cannot win
        original = first_copies(queries.z, queries.w)
        asking = (original == places(original)).nonzero()[:, 0]
        if is_native:
            # Mixed, or sorted rows would each be nearer than the one before.
            rows = rows[(rows * _GOLDEN_STEP).int().argsort()]
            growths = None if discounts is None else discounts[rows].exp_()
            scan = Scan(points, queries, None, "nearest", discounts, growths, width, indices, s)
            prepared = Filter(points, queries)
            for block in scan.blocks(asking):
                scan.by_products(prepared, rows, block)
        else:
            search = _Search(points, discounts, rows, queries, width)
            for block, found in search.run(asking):
                indices[block, : search.k], s[block, : search.k] = found
        for part in chunks(len(s), width, s.device):
            indices[part], s[part] = indices[original[part]], s[original[part]]
    if own is not None:
        for part in chunks(len(s), width, s.device):
            is_past = (indices[part, :k] == own[part, None]).cumsum(1) > 0
            for table in indices[part], s[part]:
                table[:, :k] = table[:, 1:].where(is_past, table[:, :k])
    return indices[:, :k], s[:, :k]


class _Search:
    """For the k best of the rows at ascending `indices`. A *cost* is s, or d − discount."""

    def __init__(
        self, points: Points, discounts: Tensor | None, indices: Tensor, queries: Points, k: int
    ) -> None:
        self.weights = None
        if discounts is not None:
            discounts, order = discounts[indices].to(points.w.dtype).sort()
            indices, self.weights = indices[order], (discounts[0] - discounts).exp()
        if discounts is not None or len(indices) < len(points):
            points = points.take(indices)
        self.indices, self.discounts, self.queries = indices, discounts, queries
        self.rows = Filter(points, queries, self.weights)
        self.k, self.listed = min(k, len(indices)), k + max(2, k // 8)

    def run(self, chosen: Tensor) -> Iterator[tuple[Tensor, tuple[Tensor, Tensor]]]:
        """Blocks of the chosen queries, with their answers. A later answer replaces an earlier."""
        left, tried, done = [], 0, 0
        for block in _blocks(chosen, self.queries, self.listed):
            if 2 * done < tried:  # these products decide too little
                left.append(block)
                continue
            indices, s, _, is_open = self.shortlist(self.queries.take(block))
            yield block, (indices, s)
            left.append(block[is_open])
            tried, done = tried + len(block), done + len(block) - len(left[-1])
            reach(done / len(chosen))
        rest = torch.cat(left)
        # Once sorted, the queries of a tight cluster share a block, and so a centre.
        for block in _blocks(rest[self.queries.z[rest, 0].argsort()], self.queries, self.listed):
            some = self.queries.take(block)
            if len(rest) * _PAIRS_PER_DIRECT > len(chosen):
                self.rows.center_on(some, some.w.dtype)
            indices, s, worst, is_open = self.shortlist(some)
            if len(tied := is_open.nonzero()[:, 0]):
                indices[tied], s[tied] = self.sweep(some.take(tied), worst[tied])
            yield block, (indices, s)
            reach((done := done + len(block)) / len(chosen))

    def shortlist(self, queries: Points) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The k best of the rows with the least bounds, the cost of the last, and whether another
        row might match that. It reads nothing back.
        """
        floor = torch.full_like(queries.w, math.inf)  # no unlisted row has a lesser bound
        bounds, row = floor.new_empty(0, len(floor)), self.indices.new_empty(0, len(floor))
        # Each tile costs a selection, so they are large.
        for tile, table in self.rows.lower(queries, min(8 * most_elements(floor.device), 2**26)):
            weights = None if self.weights is None else self.weights[tile].to(table.dtype)
            least, at = _least(table, weights, self.listed, floor)
            bounds, best = _least(torch.cat([bounds, least]), None, self.listed, floor)
            row = torch.cat([row, at + tile.start]).gather(0, best)
        indices, by_index = self.indices[row.T].sort(1)
        row = row.T.gather(1, by_index)
        s = self.rows.direct(row, queries, places(row))
        costs, best = self.costs(row, s).sort(dim=1, stable=True)
        best, worst = best[:, : self.k], costs[:, self.k - 1]
        return indices.gather(1, best), s.gather(1, best), worst, floor <= self.bar(worst)

    def sweep(self, queries: Points, worst: Tensor) -> tuple[Tensor, Tensor]:
        """The k best of all rows that might cost no more than `worst`."""
        kept = self.indices[:0], self.indices[:0], worst[:0]
        for tile, table in self.rows.lower(queries, most_elements(worst.device)):
            if self.weights is not None:
                _lower_costs(table, self.weights[tile].to(table.dtype))
            at, query = (table <= self.bar(worst)).nonzero(as_tuple=True)
            s = self.rows.direct(row := at + tile.start, queries, query)
            good = (self.costs(row, s) <= worst[query]).nonzero()[:, 0]
            row, query, s = map(
                torch.cat, zip(kept, (row[good], query[good], s[good]), strict=True)
            )
            costs = self.costs(row, s)
            order = sorted_by(query, costs, self.indices[row])
            rank = ranks(query[order])
            last, best = order[rank == self.k - 1], order[rank < self.k]
            worst[query[last]], kept = costs[last], (row[best], query[best], s[best])
        return self.indices[kept[0]].view(-1, self.k), kept[2].view(-1, self.k)

    def costs(self, row: Tensor, s: Tensor) -> Tensor:
        return s if self.discounts is None else 2 * s.asinh() - self.discounts[row]

    def bar(self, costs: Tensor) -> Tensor:
        """No row of at most this cost has a greater bound."""
        if self.discounts is None:
            return costs.square() * (1 + 2 * SNAP)
        slack = SNAP + 32 * unit_roundoff(costs.dtype) * (costs.abs() + self.discounts.abs().max())
        exact, rough = ((costs + self.discounts[0]) / 2 + slack).exp(), torch.finfo(self.rows.dtype)
        return exact * (1 + 16 * rough.eps) + 8 * math.sqrt(rough.tiny)


def _least(
    table: Tensor, weights: Tensor | None, count: int, floor: Tensor
) -> tuple[Tensor, Tensor]:
    """The `count` least bounds of each column, and where they are. `floor` falls to bound the
    others. With `weights`, which descend, the bounds go through `_lower_costs`.
    """
    at, whole = places(table)[:, None].expand_as(table), len(table) // _RUN * _RUN
    if whole > 2 * count * _RUN:
        # `topk` is slow, and the least entries lie in the runs with the least minima.
        minima = table[:whole].unflatten(0, (-1, _RUN)).amin(1)
        if weights is not None:
            _lower_costs(minima, weights[_RUN - 1 :: _RUN])
        runs = _least(minima, None, count, floor)[1]
        at = torch.cat([(runs[:, None] * _RUN + at[:_RUN]).flatten(0, 1), at[whole:]])
        table = table.gather(0, at)
    if weights is not None:
        _lower_costs(table, weights.take(at))
    if count >= len(table):
        return table, at
    least, best = table.topk(count, 0, largest=False, sorted=False)
    floor.clamp_(max=least.amax(0))
    return least, at.gather(0, best)


def _lower_costs(bounds: Tensor, weights: Tensor) -> None:
    """Makes lower bounds on g·s² those on √g · exp(d / 2) = √(g·s²) + √(g·s² + g)."""
    second = bounds.clamp_min_(0) + weights.view(len(bounds), -1)
    bounds.sqrt_().add_(second.sqrt_())


def count_within(
    points: Points,
    queries: Points,
    own: Tensor | None,
    s: float,
    most: int,
    is_native: bool = False,
) -> Tensor:
    """How many rows [m] are at most `s` away. It may stop once their total is over `most`."""
    counts, total = torch.zeros_like(queries.w, dtype=torch.int64), 0
    if not (len(points) and len(queries)):
        return counts
    rows, copies = first_copies(points.z, points.w).unique(return_counts=True)
    originals = first_copies(queries.z, queries.w)
    asking, repeats = originals.unique(return_counts=True)
    prepared, done = Filter(distinct := points.take(rows), queries), 0
    scan = Scan(distinct, queries, None, "within", c_double(s), copies, counts, None, None, None)
    for block in scan.blocks(asking) if is_native else _blocks(asking, queries):
        counts.index_fill_(0, block, -(own is not None))
        if is_native:
            scan.by_products(prepared, places(rows), block)
        else:
            for near, is_within in _within(prepared, queries.take(block), s):
                counts[block] += (is_within * copies[near, None]).sum(0)
        part = slice(done, done := done + len(block))
        if (total := total + int((counts[block] * repeats[part]).sum())) > most:
            break
        reach(done / len(asking))
    return counts[originals]


def rows_within(
    points: Points, queries: Points, own: Tensor | None, s: float, counts: Tensor
) -> tuple[Tensor, Tensor]:
    """The rows [E] that `count_within` counted, and their s: by query, then s, then index."""
    total, done = int(counts.sum()), 0
    indices, found = counts.new_empty(total), queries.w.new_empty(total)
    if not total:
        return indices, found
    order, first = grouped_copies(points.z, points.w)
    starts, copies = first.unique_consecutive(return_counts=True)
    prepared, asking = Filter(points.take(order[starts]), queries), counts.nonzero()[:, 0]
    # A block has no more than the usual number of queries, nor many more pairs than a temporary.
    loads = counts[asking].clamp_min(_least_load(queries)).cumsum(0) // most_elements(counts.device)
    for block in asking.split(loads.unique_consecutive(return_counts=True)[1].tolist()):
        pairs = _pairs_within(prepared, queries.take(block), s)
        row, query, near = map(torch.cat, zip(*pairs, strict=True))
        pair = torch.repeat_interleave(copies[row])  # once for each copy of its row
        index, query, near = order[starts[row[pair]] + ranks(pair)], query[pair], near[pair]
        best = sorted_by(query, near, index)
        if own is not None:
            best = best[(index != own[block[query]])[best]]
        if len(best) != counts[block].sum():
            raise ValueError("counts must be those of count_within")
        part = slice(done, done := done + len(best))
        indices[part], found[part] = index[best], near[best]
        reach(done / total)
    return indices, found


def net(points: Points, order: Tensor, s: float) -> tuple[Tensor, Tensor]:
    """Each row's representative [n], and s to it. Rows are kept in `order`, over `s` apart."""
    chosen, nearest = torch.full_like(order, len(order)), torch.full_like(points.w, math.inf)
    if not len(order):
        return chosen, nearest
    rows = points.take(order)
    prepared, is_free = Filter(rows, rows), first_copies(rows.z, rows.w) == places(order)
    while len(free := is_free.nonzero()[:, 0]):
        block = next(_blocks(free, rows))
        kept, start = block[_apart(rows.take(block), s)], int(block[0])
        is_free[block] = False
        for row, query, near in _pairs_within(prepared, rows.take(kept), s, start):
            near, before = near.where(row >= kept[query], math.inf), nearest[row]
            nearest.scatter_reduce_(0, row, near, "amin")
            chosen[row] = chosen[row].where(nearest[row] == before, len(order))
            offers = order[kept[query]].where(near == nearest[row], len(order))
            chosen.scatter_reduce_(0, row, offers, "amin")
            is_free[row] = False
        reach(start / len(order))
    back = order.argsort()
    return chosen[back], nearest[back]


def _apart(rows: Points, s: float) -> Tensor:
    """Which rows of one block are kept."""
    clashes = rows.w.new_zeros((len(rows), len(rows)), dtype=torch.bool)
    for near, is_within in _within(Filter(rows, rows), rows, s):
        clashes[near] = is_within
    table = clashes.triu_(1).cpu().numpy()  # each step hangs on the last, so the host takes them
    is_dropped = table[:, 0].copy()
    for row in np.flatnonzero(table.any(1)):
        if not is_dropped[row]:
            is_dropped |= table[row]
    return send(torch.from_numpy(np.flatnonzero(~is_dropped)), rows.w.device)


def _screen(
    rows: Filter, queries: Points, s: float, start: int = 0, *, is_sharp: bool = False
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """By tiles: some rows [r], their pairs [r, m] that may be within `s`, and some that must be."""
    outer, inner = s * s * (1 + 2 * SNAP), s * s * (1 - 2 * SNAP)
    for tile, table in rows.lower(queries, most_elements(queries.w.device), start):
        near = (table.amin(1) <= outer).nonzero()[:, 0]
        may, near = table.index_select(0, near) <= outer, near + tile.start
        must, few = torch.zeros_like(may), table.numel() / _PAIRS_PER_DIRECT
        if may.count_nonzero() > few:
            must = rows.upper(queries, near) <= inner
            if not is_sharp and (may ^ must).count_nonzero() > few:
                rows.center_on(queries, queries.w.dtype)
                yield from _screen(rows, queries, s, tile.start, is_sharp=True)
                return
        yield near, may, must


def _within(rows: Filter, queries: Points, s: float) -> Iterator[tuple[Tensor, Tensor]]:
    """By tiles: some rows [r], and which of their pairs [r, m] are within `s`. No others are."""
    for near, may, must in _screen(rows, queries, s):
        at, query = (may ^ must).nonzero(as_tuple=True)
        yield near, must.index_put_((at, query), rows.direct(near[at], queries, query) <= s)


def _pairs_within(
    rows: Filter, queries: Points, s: float, start: int = 0
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """By tiles: the rows, queries and s of the pairs that are within `s`."""
    for near, may, _ in _screen(rows, queries, s, start):
        at, query = may.nonzero(as_tuple=True)
        found = rows.direct(near[at], queries, query)
        good = (found <= s).nonzero()[:, 0]
        yield near[at[good]], query[good], found[good]


def _least_load(queries: Points) -> int:
    """The elements of a temporary that one query stands for: 512 make a block on the CPU."""
    return max(2 * math.isqrt(most_elements(queries.z.device)), queries.z.shape[1])


def _blocks(chosen: Tensor, queries: Points, listed: int = 0) -> Iterator[Tensor]:
    load = max(_least_load(queries), _RUN * listed)
    return (chosen[part] for part in chunks(len(chosen), load, chosen.device))


def sorted_by(*keys: Tensor) -> Tensor:
    """The order by the first key, then the second, and so on."""
    order = places(keys[0])
    for key in reversed(keys):
        order = order[key[order].argsort(stable=True)]
    return order
