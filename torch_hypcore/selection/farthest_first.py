"""The budget mode of `HyperbolicKCenterCoreset`: a given number of rows, farthest first."""

from __future__ import annotations

import math
import random
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import ops
from .._util.devices import marked, send
from ..geometry.precision import upper_bounds
from ..rows import resolution
from ..rows.groups import skipping
from ..rows.point_set import VALID, PointSet
from ..rows.sources import InMemory, OnDisk, OnRanks, Quota, Selection, Source
from .budget import Budget
from .guarantee.on_ranks import certify_on_ranks
from .guarantee.proofs import certify_sets
from .guarantee.rules import Rounding
from .objective import NeedsAllRowsError, Objective, Request
from .one_pass import select_in_a_stream
from .outliers import Outliers
from .traversal import priorities, traverse_ranks, traverse_sets

# A new row must have this many times the s of the row that it evicts. Evictions loosen the bound,
# and with a margin they cease unless the kept rows spread out by a like factor.
_MARGIN = 1.5


@dataclass(frozen=True)
class FarthestFirst(Objective):
    """With `k`, the picks are also certified."""

    budget: Budget
    pool: float | None
    k: int | None
    outliers: Outliers | None

    def keywords(self) -> dict[str, Any]:
        junk = {} if self.outliers is None else {"outliers": self.outliers.keyword}
        return {"k": self.k, **self.budget.keywords(), "pool": self.pool, **junk}

    def is_one_graph(self, request: Request) -> bool:
        return self.outliers is None and (self.k is None or not request.detailed)

    def select(self, source: Source, request: Request) -> Selection:
        # Each pick depends on all rows. So ranks offer many at a time, and a file is streamed.
        if isinstance(source, OnRanks):
            return self._in_rounds(source)
        if isinstance(source, OnDisk):
            return self._in_a_stream(source, request)
        assert isinstance(source, InMemory)
        budget = self.budget if request.size is None else self.budget.overridden(request.size)
        priority, keys = priorities(source, request.generator, pooled=self.pool is not None)
        pool = None if self.pool is None or keys is None else (self.pool, keys)
        hidden = None if self.outliers is None else _mark(source, self.outliers)
        selection = traverse_sets(source, request, budget, priority, pool, hidden)
        source.has_waited |= self.k is not None
        if request.detailed and self.k is not None:
            return certify_sets(source, priority, selection, self.k)
        return selection

    def _in_a_stream(self, source: OnDisk, request: Request) -> Selection:
        if self.k is not None:
            raise NeedsAllRowsError(
                "{k} with a budget needs all rows at once; pass {k} and {eps}, with {max_size} in "
                "place of the budget"
            )
        if self.pool is not None:
            raise NeedsAllRowsError("{pool} needs all rows at once; leave it out")
        if (size := self.budget.of_one_set(len(source.chunked))) == 0:
            cover = upper_bounds(math.inf, source.device)
            return Selection(source.initial(), {"radii": cover[None][:0]}, {"cover_radius": cover})
        return select_in_a_stream(Eviction(size), source, request, self.outliers)

    def _in_rounds(self, source: OnRanks) -> Selection:
        size, hidden = self.budget.of_one_set(int(source.counts)), source.initial()
        if self.outliers is not None:
            hidden = self.outliers.find(source)
            size = min(size, int(source.counts) - len(hidden))
        count, index = source.groups.total - len(hidden), None
        if self.pool is not None:
            most = math.ceil(self.pool * size)
            drawn = source.ranks.decide(None, lambda _: _draw(count, most)).to(source.device)
            index = source.local(skipping(drawn, hidden))
        elif len(hidden):
            own = source.local(hidden)
            index = skipping(torch.arange(len(source.own) - len(own), device=own.device), own)
        picks, min_dists = traverse_ranks(source, size, index)
        chosen = picks.stored.restore(source.converter)
        if self.pool is not None:
            min_dists = resolution.min_dists_to(source.rows, chosen)
            min_dists[source.local(hidden)] = 0
        length, quota = source.rows.space.length, Quota(torch.tensor([size], device="cpu"))
        cover = source.combine(pad(min_dists, (0, 1)).max(), "amax")
        selection = source.selection(picks.stored.indices, quota, radii=length(picks.radii))
        selection = replace(selection, per_set={"cover_radius": length(cover)})
        return selection if self.k is None else certify_on_ranks(source, chosen, selection, self.k)


def _mark(source: InMemory, outliers: Outliers) -> Tensor:
    """A column that is True at each set's outliers, unless the set starts from one."""
    layout, marks = source.layout, torch.zeros_like(source.arranged.w, dtype=torch.bool)
    layout.flat(marks)[source.positions[outliers.find(source)]] = True
    return marks if source.start_picks is None else marks & ~layout.mark(source.start_picks)


def _draw(rows: int, count: int) -> Tensor:
    """Ascending. Unlike a permutation, this takes no memory for the rows that are not drawn."""
    chance = random.Random(int(torch.randint(2**62, (), device="cpu")))
    drawn = sorted(chance.sample(range(rows), min(count, rows)))
    return torch.tensor(drawn, dtype=torch.int64, device="cpu")


class Cells(NamedTuple):
    """One entry for each kept row. The rows are in farthest-first order."""

    radii: Tensor  # its distance to the earlier kept rows
    reach: Tensor  # no row of its cell is farther from it
    extent: Tensor  # no row of its cell is farther from the origin


class _Heirs(NamedTuple):
    """One entry for each valid row that is not kept, by ascending index."""

    leaving: Tensor
    heir: Tensor  # the nearest row that stays
    s: Tensor  # an upper bound on its s to that row


class Eviction(NamedTuple):
    """A stream in budget mode: which rows give way, and how far that can leave the rows seen.

    Every row seen belongs to the *cell* of one kept row. An evicted row hands its whole cell to the
    nearest row that stays. docs/methods.md has the bounds. Distances are at curvature 1.
    """

    size: int

    @property
    def least_chunk(self) -> int:
        return 1

    def empty_summary(self) -> Cells:
        return Cells(*torch.empty(3, 0, dtype=torch.float64, device="cpu"))

    def update(self, rows: PointSet, held: int, summary: Cells) -> tuple[Tensor, Cells]:
        cells = Cells(*(_beside(rows, column) for column in summary))
        rounding = Rounding.of(rows.valid()[0])
        if held == self.size and (rows.status is None or rows.has(VALID)[:held].all()):
            heirs = _heirs(rows, torch.arange(held, device=rows.device), rounding)
            chosen, radii = _replace_the_closest(rows, cells.radii, heirs)
            heirs = heirs if radii is cells.radii else _heirs(rows, chosen, rounding)
        else:
            chosen, radii = _traverse(rows, self.size)
            heirs = _heirs(rows, chosen, rounding)
        return chosen, Cells(radii, *_merge_cells(rows, cells, chosen, heirs, rounding))

    def report(self, indices: Tensor, summary: Cells, unit: float, seen: int) -> Selection:
        cover = pad(summary.reach, (0, 1)).max()
        return Selection(indices, {"radii": unit * summary.radii}, {"cover_radius": unit * cover})


def _traverse(rows: PointSet, size: int) -> tuple[Tensor, Tensor]:
    picks, s, _ = resolution.farthest_first(rows, None, min(size, len(rows)))
    return picks, _distance(s)


def _heirs(rows: PointSet, chosen: Tensor, rounding: Rounding) -> _Heirs:
    is_valid, count = rows.has(VALID), len(rows) - len(chosen) if rows.status is None else None
    leaving = marked(is_valid.index_fill(0, chosen, False), count)
    if len(leaving) == 0:
        return _Heirs(leaving, leaving, rows.w[:0])
    points, staying = rows.points, chosen if rows.status is None else chosen[is_valid[chosen]]
    s, labels = ops.nearest(
        points.take(leaving), points.take(staying), rounding.slack, rows.backend
    )
    return _Heirs(leaving, staying[labels], s * (1 + rounding.relative))


def _replace_the_closest(rows: PointSet, radii: Tensor, heirs: _Heirs) -> tuple[Tensor, Tensor]:
    """The new rows, farthest first, challenge the kept rows, last first.

    `heirs` are those of the new rows. If none has hope, the `radii` themselves come back.
    """
    held = len(radii)
    chosen, to_beat = torch.arange(held, device=radii.device), _MARGIN * (radii.flip(0) / 2).sinh()
    hopeful = heirs.leaving[heirs.s > to_beat[0]]
    if len(hopeful):
        min_dists = resolution.min_dists_to(rows.take(hopeful), rows.cut(0, held))
        stays = (min_dists > to_beat[0]).nonzero()[:, 0]
        hopeful, min_dists = hopeful[stays], min_dists[stays]
    if len(hopeful) == 0:
        return chosen, radii
    most = min(held, len(hopeful))
    challengers, s, _ = resolution.farthest_first(rows.take(hopeful), min_dists, most)
    winners = hopeful[challengers[s > to_beat[:most]]]
    chosen = torch.cat([chosen[: held - len(winners)], winners])
    order, radii = _traverse(rows.take(chosen), held)
    return chosen[order], radii


def _merge_cells(
    rows: PointSet, cells: Cells, chosen: Tensor, heirs: _Heirs, rounding: Rounding
) -> tuple[Tensor, Tensor]:
    """The reach and extent of `chosen`, once they have taken over the cells of all other rows."""
    (leaving, heir, s), held, up = heirs, len(cells.reach), 1 + rounding.relative
    # The addend is far above what a depth can lose to underflow.
    depth = rows.depth.clamp_min(0) + torch.finfo(rows.depth.dtype).eps
    height = _distance(depth.sqrt() * up)
    reach, extent = (
        pad(cells.reach, (0, len(rows) - held)),
        torch.cat([cells.extent, height[held:]]),
    )

    if len(leaving):
        bound = _distance(s)
        # Take p in the cell of q, which goes to q′. A new row is alone in its cell.
        evicted = slice(held)  # they come first, and to count them would cost a wait
        q, successor = leaving[evicted], heir[evicted]
        triangle = reach[q] + bound[evicted]
        through_origin = extent[q] + height[successor]
        # With h = cosh(d(·, origin) / 2), s(x, y) / (h(x)·h(y)) is the chord in the unit ball, so
        # s(p, q′)·h(q) ≤ s(p, q)·h(q′) + s(q, q′)·h(p). Far apart, s adds up in place of d.
        chords = (reach[q] / 2).sinh() * (1 + depth[successor]).sqrt()
        chords += s[evicted] * (extent[q] / 2).cosh()
        by_chords = _distance(chords / (1 + depth[q]).sqrt() * up)
        least = triangle.minimum(through_origin).minimum(by_chords) * up
        bound[evicted] = least.where(q < held, bound[evicted])
        reach = reach.scatter_reduce(0, heir, bound, "amax")
        extent = extent.scatter_reduce(0, heir, extent[leaving], "amax")
    return reach[chosen], extent[chosen]


def _distance(s: Tensor) -> Tensor:
    return 2 * s.asinh()


def _beside(rows: PointSet, column: Tensor) -> Tensor:
    """`column` on the device of `rows`, rounded up if it loses digits there."""
    if column.dtype == rows.depth.dtype:
        return send(column, rows.device)
    return upper_bounds(column.tolist(), rows.device)
