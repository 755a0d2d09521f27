"""Exact search by matrix products, in torch ops on any device.

A product bounds s² for a whole tile of pairs, as docs/proofs.md shows, and only the pairs that the
bounds leave open are computed directly. The searches here serve one group, of valid rows.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterator

import torch
from torch import Tensor

from .._util.devices import chunks, most_elements, send
from .._util.progress import reach
from ..geometry.points import Points
from ..geometry.precision import scale_toward, unit_roundoff

EXTRA=2;TILE=8;BL=2
_RUN = 8  # rows that one minimum stands for
_PAIRS_PER_DIRECT = 64  # a direct s costs about as much as so many pairs of a product
_MOST_FLOAT32_COLUMNS = 2**16


class Filter:
    """Rows, prepared for products with any of `queries`. Tables are [rows, queries].

    With `weights` [n], from 0 to 1, the bounds are on weight · s².
    """

    def __init__(self, points: Points, queries: Points, weights: Tensor | None = None) -> None:
        self.points = points
        self._weighted = points if weights is None else Points(points.z, points.w * weights)
        extent = torch.stack([*points.z.aminmax(), *queries.z.aminmax()]).abs().max()
        self._scale = scale_toward(extent.to(points.w.dtype), -1)
        fits = torch.maximum(points.w.max(), queries.w.max()) / self._scale < 2.0**50
        rough = points.z.shape[1] <= _MOST_FLOAT32_COLUMNS and bool(fits)
        self.center_on(queries, torch.float32 if rough else points.w.dtype)

    def center_on(self, queries: Points, dtype: torch.dtype) -> None:
        """The bounds are tightest near the median of `queries`. Products will be in `dtype`."""
        sample = queries.spaced(32).z.sort(0).values
        self._center = sample[len(sample) // 2].to(queries.w.dtype) * self._scale
        z = self.points.z
        self._table = self._rows = z.new_empty(0, dtype=dtype)  # frees the old ones first
        self._rows = z.new_ones((len(z), z.shape[1] + 3), dtype=dtype)
        for part in chunks(len(z), 8 * z.shape[1], z.device):
            columns = self._columns(self._weighted.cut(part.start, part.stop))
            self._rows[part, :-3], self._rows[part, -3], self._rows[part, -2] = columns

    def lower(self, queries: Points, start: int = 0) -> Iterator[tuple[slice, Tensor]]:
        """Lower bounds on s², by tiles of the rows from `start` on. Each overwrites the last."""
        terms, size = self._terms(queries, -1), len(queries)
        step = max(_RUN, TILE * most_elements(terms.device) // size // _RUN * _RUN)
        for first in range(start, len(self.points), step):
            rows = self._rows[first : first + step]
            # `out` also keeps autocast from narrowing the product.
            table = torch.mm(rows, terms, out=self._table.resize_(len(rows), size))
            yield slice(first, first + len(rows)), table

    def upper(self, queries: Points, rows: slice) -> Tensor:
        """Upper bounds on s²."""
        terms = self._terms(queries, 1)
        return torch.mm(self._rows[rows], terms, out=terms.new_empty(0))

    def direct(self, row: Tensor, queries: Points, query: Tensor) -> Tensor:
        """s from each `query` [p] to its `row` [p] or [p, c], by differences in the dtype of w."""
        z, w, table = self.points.z, self.points.w, row if row.dim() == 2 else row[:, None]
        chords = w.new_empty(table.shape)
        # A power of two near 1 / w is exact, and keeps the squares in range at any curvature.
        unit = scale_toward(queries.w, 0)[:, None]
        anchors, stretch = queries.z / -unit, unit.reciprocal()
        for part in chunks(len(row), 8 * table.shape[1] * z.shape[1], z.device):
            gaps = torch.embedding(z, table[part]).to(w.dtype)
            torch.addcmul(anchors[query[part], None], gaps, stretch[query[part], None], out=gaps)
            torch.linalg.vector_norm(gaps, dim=2, out=chords[part])
        return (chords * (w[table].sqrt() * queries.w[query, None].sqrt() * unit[query])).view_as(row)

    def _columns(self, points: Points) -> tuple[Tensor, Tensor, Tensor]:
        """ω·a, ω and ω·|a|², for centred rows a with s² = |a − b|² · ω_a · ω_b."""
        a = points.z.to(points.w.dtype).mul(self._scale).sub_(self._center)
        factor = points.w / self._scale
        weighted = a * factor[:, None]
        return weighted, factor, a.mul_(weighted).sum(1)

    def _terms(self, queries: Points, side: int) -> Tensor:
        weighted, factor, norm = self._columns(queries)
        relative, absolute = _error(self._rows, factor.dtype)
        ends = torch.stack([norm, factor]) * (1 + side * relative)
        slack = torch.full_like(ends[:1], side * absolute)
        return torch.cat([weighted.mul_(-2).to(self._rows.dtype).T, ends, slack]).to(self._rows.dtype)


def _error(rows: Tensor, working: torch.dtype) -> tuple[float, float]:
    """ε and η of the proof, for products with these prepared rows under torch's settings."""
    dim, u = rows.shape[1] - 3, unit_roundoff(rows.dtype)
    narrowing = _narrowing(rows.device) if rows.dtype == torch.float32 else 0.0
    if narrowing:
        u *= 2  # tensor cores may truncate their sums
    relative = 5 * narrowing + (dim + 16) * (3 * u + 4 * unit_roundoff(working))
    if relative > 1 / 8:
        raise ValueError(f"rows of {dim} columns are too wide to search without float64")
    return relative, 8 * (dim + 3) * math.sqrt(torch.finfo(rows.dtype).tiny)


def _narrowing(device: torch.device) -> float:
    """The most that `mm` may now change a float32 operand, as a share of it."""
    library = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    # The older getter raises once the newer settings, of torch 2.9, are in use.
    setting = getattr(getattr(library, "matmul", None), "fp32_precision", None)
    setting = setting or torch.get_float32_matmul_precision()
    forced = os.getenv("ONEDNN_DEFAULT_FPMATH_MODE") or os.getenv("DNNL_DEFAULT_FPMATH_MODE")
    if forced or device.type not in ("cpu", "cuda", "mps") or setting in ("bf16", "medium"):
        return 2.0**-7
    return 0.0 if setting in ("none", "ieee", "highest") else 2.0**-10


def k_nearest(
    points: Points, discounts: Tensor | None, queries: Points, own: Tensor | None, k: int
) -> tuple[Tensor, Tensor]:
    """Indices and s [m, k], by s or by d − discount, the lower index first among equals.

    `own` [m] is the row that each query is, which is left out. Padding is −1 and inf.
    """
    shape = len(queries), k + (own is not None)
    indices = queries.w.new_full(shape, -1, dtype=torch.int64)
    s = queries.w.new_full(shape, math.inf)
    if len(points) and len(queries) and k:
        order, first = _copies(points, discounts)
        rows = order[_places(first) - first < shape[1]].sort().values  # later copies cannot win
        if discounts is not None:
            rows = rows[discounts[rows].argsort()]
            discounts = discounts[rows].to(s.dtype)
        original = _originals(queries)
        distinct = (original == _places(original)).nonzero()[:, 0]
        count = min(shape[1], len(rows))
        search = _Search(points.take(rows), rows, discounts, queries, count)
        for block, found in search.run(distinct):
            indices[block, :count], s[block, :count] = found
        indices, s = indices[original], s[original]
    if own is None:
        return indices, s
    past = (indices == own[:, None]).cumsum(1)[:, :k] > 0
    return indices[:, 1:].where(past, indices[:, :k]), s[:, 1:].where(past, s[:, :k])


class _Search:
    """For the k best rows, which have these `indices`, and are sorted by any `discounts`."""

    def __init__(
        self, points: Points, indices: Tensor, discounts: Tensor | None, queries: Points, k: int
    ) -> None:
        self.indices, self.discounts, self.queries = indices, discounts, queries
        self.weights = None if discounts is None else (discounts[0] - discounts).exp()
        self.rows = Filter(points, queries, self.weights)
        self.k, self.listed = k, k + EXTRA + k // 8

    def run(self, chosen: Tensor) -> Iterator[tuple[Tensor, tuple[Tensor, Tensor]]]:
        """Blocks of the chosen queries, with their answers. A later answer replaces an earlier."""
        queries = self.queries
        left, done, seen = [], 0, 0
        for block in _blocks(chosen, queries, self.listed):
            if 2 * done >= seen:  # or else these products decide too little
                indices, s, _, is_open = self.shortlist(queries.take(block))
                yield block, (indices, s)
                seen, done, block = seen + len(block), done + len(block), block[is_open]
                done -= len(block)
                reach(done / len(chosen))
            left.append(block)
        rest = torch.cat(left)
        # Sorted, the queries of a tight cluster share a block, and so a centre.
        for block in _blocks(rest[queries.z[rest, 0].argsort()], queries, self.listed):
            some = queries.take(block)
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
        floor = torch.full_like(queries.w, math.inf)  # no unlisted row costs less
        bounds, row = floor.new_empty(0, len(floor)), self.indices.new_empty(0, len(floor))
        for tile, table in self.rows.lower(queries):
            weights = None if self.weights is None else self.weights[tile]
            least, places = _least(table, weights, self.listed, floor)
            bounds, best = _least(torch.cat([bounds, least]), None, self.listed, floor)
            row = torch.cat([row, places + tile.start]).gather(0, best)
        indices, by_index = self.indices[row.T].sort(1)
        row = row.T.gather(1, by_index)
        s = self.rows.direct(row, queries, _places(row))
        costs, best = self.costs(row, s).sort(dim=1, stable=True)
        best, worst = best[:, : self.k], costs[:, self.k - 1]
        return indices.gather(1, best), s.gather(1, best), worst, floor <= self.bar(worst)

    def sweep(self, queries: Points, worst: Tensor) -> tuple[Tensor, Tensor]:
        """The k best of all rows that might cost no more than `worst`."""
        kept = self.indices[:0], self.indices[:0], worst[:0]
        for tile, table in self.rows.lower(queries):
            if self.weights is not None:
                table = _lower_costs(table, self.weights[tile])
            for row, query in _pairs(table <= self.bar(worst), tile):
                s = self.rows.direct(row, queries, query)
                good = (self.costs(row, s) <= worst[query]).nonzero()[:, 0]
                row, query, s = map(
                    torch.cat, zip(kept, (row[good], query[good], s[good]), strict=True)
                )
                costs = self.costs(row, s)
                order = _sorted_by(query, costs, self.indices[row])
                rank = _places(order) - torch.searchsorted(query[order], query[order])
                last, best = order[rank == self.k - 1], order[rank < self.k]
                worst[query[last]] = costs[last]
                kept = row[best], query[best], s[best]
        return self.indices[kept[0]].view(-1, self.k), kept[2].view(-1, self.k)

    def costs(self, row: Tensor, s: Tensor) -> Tensor:
        return s if self.discounts is None else 2 * s.asinh() - self.discounts[row]

    def bar(self, costs: Tensor) -> Tensor:
        """No row of at most this cost has a greater bound."""
        if self.discounts is None:
            return costs.square()
        slack = 32 * unit_roundoff(costs.dtype) * (costs.abs() + self.discounts.abs().max())
        return ((costs + self.discounts[0]) / 2 + slack).exp() * (1 + 2.0**-19) + 2.0**-60


def _least(table: Tensor, weights: Tensor | None, count: int, floor: Tensor) -> tuple[Tensor, Tensor]:
    """The `count` least bounds of each column, and their places. `floor` is lowered to bound the
    others. With `weights`, which descend, the bounds go through `_lower_costs`.
    """
    places, whole = None, len(table) // _RUN * _RUN
    if whole > 2 * count * _RUN:
        # `topk` is slow, and the least entries lie in the runs with the least minima.
        minima = table[:whole].unflatten(0, (-1, _RUN)).amin(1)
        if weights is not None:
            minima = _lower_costs(minima, weights[_RUN - 1 :: _RUN])
        runs, steps = _least(minima, None, count, floor)[1], _places(table)[:, None]
        places = (runs[:, None] * _RUN + steps[:_RUN]).flatten(0, 1)
        places = torch.cat([places, steps[whole:].expand(-1, len(floor))])
        table = table.gather(0, places)
    if weights is not None:
        table = _lower_costs(table, weights if places is None else weights.to(table.dtype).take(places))
    least, best = table.topk(min(count, len(table)), 0, largest=False, sorted=False)
    if count < len(table):
        floor.clamp_(max=least.amax(0))
    return least, best if places is None else places.gather(0, best)


def _lower_costs(bounds: Tensor, weights: Tensor) -> Tensor:
    """In place, from lower bounds on g·s², those on √g · exp(d / 2) = √(g·s²) + √(g·s² + g)."""
    second = bounds.clamp_min_(0) + weights.to(bounds.dtype).view(len(bounds), -1)
    return bounds.sqrt_().add_(second.sqrt_())


def count_within(
    points: Points, queries: Points, own: Tensor | None, s: float, most: int
) -> Tensor:
    """How many rows are at most `s` from each query. It may stop once the total is over `most`."""
    counts = torch.zeros_like(queries.w, dtype=torch.int64)
    if not (len(points) and len(queries)):
        return counts
    rows, copies = _originals(points).unique(return_counts=True)
    original, total = _originals(queries), 0
    distinct, repeats = original.unique(return_counts=True)
    prepared = Filter(points.take(rows), queries)
    for part in _blocks(_places(distinct), queries):
        some, found = queries.take(distinct[part]), torch.full_like(part, -(own is not None))
        for tile, is_open, is_sure in _screen(prepared, some, s):
            if is_sure is not None:
                for piece in chunks(len(is_sure), len(some), found.device):
                    found += (is_sure[piece] * copies[tile][piece, None]).sum(0)
                is_open ^= is_sure
            for row, query in _pairs(is_open, tile):
                found.index_add_(0, query, copies[row] * (prepared.direct(row, some, query) <= s))
        counts[distinct[part]] = found
        if (total := total + int((found * repeats[part]).sum())) > most:
            break
        reach(int(part[-1]) / len(distinct))
    return counts[original]


def rows_within(
    points: Points, queries: Points, own: Tensor | None, s: float, counts: Tensor
) -> tuple[Tensor, Tensor]:
    """The rows that `count_within` counted, and their s: by query, then s, then index."""
    total, done = int(counts.sum()), 0
    indices, found = counts.new_empty(total), queries.w.new_empty(total)
    if not total:
        return indices, found
    order, first = _copies(points)
    starts, copies = first.unique_consecutive(return_counts=True)
    prepared = Filter(points.take(order[starts]), queries)
    for block in _blocks(counts.nonzero()[:, 0], queries, int(counts.max())):
        pairs = _pairs_within(prepared, queries.take(block), s)
        row, query, near = map(torch.cat, zip(*pairs, strict=True))
        pair = torch.repeat_interleave(copies[row])  # once for each copy of its row
        index = order[starts[row[pair]] + _places(pair) - torch.searchsorted(pair, pair)]
        best = _sorted_by(query[pair], near[pair], index)
        if own is not None:
            best = best[(index != own[block][query[pair]])[best]]
        part = slice(done, done := done + len(best))
        indices[part], found[part] = index[best], near[pair[best]]
        reach(done / total)
    return indices, found


def net(points: Points, order: Tensor, s: float) -> tuple[Tensor, Tensor]:
    """Each row's representative, and s to it. In `order`, a row is kept if it is over `s` from all
    kept so far, and otherwise goes to the nearest of those, the lower index among equals.
    """
    chosen, nearest = torch.full_like(order, len(order)), torch.full_like(points.w, math.inf)
    if not len(order):
        return chosen, nearest
    rows = points.take(order)
    prepared, is_free = Filter(rows, rows), _originals(rows) == _places(order)
    while len(free := is_free.nonzero()[:, 0]):
        block = next(_blocks(free, rows))
        kept = block[_apart(rows.take(block), s)]
        is_free[block] = False
        for row, query, near in _pairs_within(prepared, rows.take(kept), s, start := int(kept[0])):
            near = near.where(row >= kept[query], math.inf)
            before = nearest[row]
            nearest.scatter_reduce_(0, row, near, "amin")
            chosen[row] = chosen[row].where(nearest[row] == before, len(order))
            offers = order[kept[query]].where(near == nearest[row], len(order))
            chosen.scatter_reduce_(0, row, offers, "amin")
            is_free[row] = False
        reach(start / len(order))
    back = order.argsort()
    return chosen[back], nearest[back]


def _apart(rows: Points, s: float) -> Tensor:
    """The places of the rows that are kept, of one block."""
    prepared = Filter(rows, rows)
    clashes = rows.w.new_zeros((len(rows), len(rows)), dtype=torch.bool)
    for tile, is_open, is_sure in _screen(prepared, rows, s):
        if is_sure is not None:
            clashes[tile] = is_sure
        for row, query in _pairs(is_open ^ clashes[tile], tile):
            clashes[row, query] = prepared.direct(row, rows, query) <= s
    table = clashes.triu_(1).cpu().numpy()
    is_kept = ~table[:, 0]
    for row in table.any(1).nonzero()[0]:  # each step hangs on the last, so the host takes them
        if is_kept[row]:
            is_kept &= ~table[row]
    return send(torch.from_numpy(is_kept.nonzero()[0]), rows.w.device)


def _screen(
    rows: Filter, queries: Points, s: float, start: int = 0
) -> Iterator[tuple[slice, Tensor, Tensor | None]]:
    """By tiles, the pairs that may be within `s`, and if those are many, the ones that must be."""
    bar, may_sharpen = min(s, 2.0**500) ** 2, True
    while start < len(rows.points):
        tile, table = next(rows.lower(queries, start))
        is_open, is_sure = table <= bar, None
        if (count := int(is_open.count_nonzero())) * _PAIRS_PER_DIRECT > table.numel():
            is_sure = rows.upper(queries, tile) <= bar
            count -= int(is_sure.count_nonzero())
        if may_sharpen and count * _PAIRS_PER_DIRECT > table.numel():
            rows.center_on(queries, queries.w.dtype)
            may_sharpen = False
        else:
            yield tile, is_open, is_sure
            start = tile.stop


def _pairs_within(
    rows: Filter, queries: Points, s: float, start: int = 0
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    for tile, is_open, _ in _screen(rows, queries, s, start):
        for row, query in _pairs(is_open, tile):
            near = rows.direct(row, queries, query)
            good = (near <= s).nonzero()[:, 0]
            yield row[good], query[good], near[good]


def _pairs(is_open: Tensor, tile: slice) -> Iterator[tuple[Tensor, Tensor]]:
    """The rows and queries of a tile's open pairs, in lists of bounded length."""
    for part in chunks(*is_open.shape, is_open.device):
        row, query = is_open[part].nonzero(as_tuple=True)
        yield row + (tile.start + part.start), query


def _blocks(chosen: Tensor, queries: Points, results_each: int = 1) -> Iterator[Tensor]:
    each = max(BL * math.isqrt(most_elements(chosen.device)), queries.z.shape[1], 2 * results_each)
    return (chosen[part] for part in chunks(len(chosen), each, chosen.device))


def _copies(points: Points, discounts: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """An order that puts copies together, by index, and for each place, where its copies begin."""
    z = points.z
    columns = [z, points.w[:, None], *([] if discounts is None else [discounts[:, None]])]
    generator, keys = torch.Generator().manual_seed(0), torch.zeros_like(z[:, 0], dtype=torch.int64)
    for column in columns:
        words = column.flatten().contiguous().view(torch.int32).view(len(z), -1)
        mix = send(
            torch.randint(2**62, words.shape[1:], generator=generator, device="cpu"), z.device
        )
        for part in chunks(len(z), 8 * len(mix), z.device):
            keys[part] += words[part].long().mul_(mix).sum(1)
    keys, order = keys.sort(stable=True)
    first, suspects = _places(order), (keys[1:] == keys[:-1]).nonzero()[:, 0] + 1
    for part in chunks(len(suspects), z.shape[1], z.device):
        place = suspects[part]
        same = torch.cat(
            [column[order[place]] == column[order[place - 1]] for column in columns], 1
        )
        first[place] *= ~same.all(1)
    return order, first.cummax(0).values


def _originals(points: Points) -> Tensor:
    """For each row, the first of its copies."""
    order, first = _copies(points)
    return torch.empty_like(order).scatter_(0, order, order[first])


def _sorted_by(*keys: Tensor) -> Tensor:
    """The order by the first key, then the second, and so on."""
    order = _places(keys[0])
    for key in reversed(keys):
        order = order[key[order].argsort(stable=True)]
    return order


def _places(values: Tensor) -> Tensor:
    return torch.arange(len(values), device=values.device)
