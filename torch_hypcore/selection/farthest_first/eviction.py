"""A stream in budget mode: which rows give way, and how far that can leave the rows seen.

Every row seen belongs to the *cell* of one kept row. An evicted row hands its whole cell to the
nearest row that stays. docs/large-data.md has the bounds. Distances are at curvature 1.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ... import ops
from ...geometry.precision import upper_bounds
from ...rows import resolution
from ...rows.point_set import VALID, PointSet
from ..guarantee.rules import Rounding
from ..objective import Selection

# A new row must have this many times the s of the row that it evicts. Evictions loosen the bound,
# and with a margin they cease unless the kept rows spread out by a like factor.
_MARGIN = 1.5


class Cells(NamedTuple):
    """One entry for each kept row. The rows are in farthest-first order."""

    radii: Tensor  # its distance to the earlier kept rows
    reach: Tensor  # no row of its cell is farther from it
    extent: Tensor  # no row of its cell is farther from the origin


class Eviction(NamedTuple):
    size: int

    @property
    def least_chunk(self) -> int:
        return 1

    def empty_summary(self) -> Cells:
        return Cells(*torch.empty(3, 0, dtype=torch.float64, device="cpu"))

    def update(self, rows: PointSet, held: int, summary: Cells) -> tuple[Tensor, Cells]:
        cells = Cells(*(_beside(rows, column) for column in summary))
        if held == self.size and rows.has(VALID)[:held].all():
            chosen, radii = _replace_the_closest(rows, cells.radii)
        else:
            chosen, radii = _traverse(rows, self.size)
        return chosen, Cells(radii, *_merge_cells(rows, cells, chosen))

    def report(self, indices: Tensor, summary: Cells, unit: float, seen: int) -> Selection:
        cover = pad(summary.reach, (0, 1)).max()
        return Selection(indices, {"radii": unit * summary.radii}, {"cover_radius": unit * cover})


def _traverse(rows: PointSet, size: int) -> tuple[Tensor, Tensor]:
    picks, s, _ = resolution.farthest_first(rows, None, min(size, len(rows)))
    return picks, _distance(s)


def _replace_the_closest(rows: PointSet, radii: Tensor) -> tuple[Tensor, Tensor]:
    """The new rows, farthest first, challenge the kept rows, last first."""
    held = len(radii)
    chosen, new = torch.arange(held, device=radii.device), rows.cut(held, len(rows))
    min_dists = resolution.min_dists_to(new, rows.cut(0, held))
    to_beat = _MARGIN * (radii.flip(0) / 2).sinh()
    hopeful = ((min_dists > to_beat[0]) & rows.has(VALID)[held:]).nonzero()[:, 0]
    if len(hopeful) == 0:
        return chosen, radii
    min_dists, most = min_dists[hopeful], min(held, len(hopeful))
    challengers, s, _ = resolution.farthest_first(new.take(hopeful), min_dists, most)
    winners = held + hopeful[challengers[s > to_beat[:most]]]
    chosen = torch.cat([chosen[: held - len(winners)], winners])
    order, radii = _traverse(rows.take(chosen), held)
    return chosen[order], radii


def _merge_cells(rows: PointSet, cells: Cells, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """The reach and extent of `chosen`, once they have taken over the cells of all other rows."""
    is_valid, held = rows.has(VALID), len(cells.reach)
    rounding = Rounding.of(rows.valid()[0])
    up = 1 + rounding.relative
    # The addend is far above what a depth can lose to underflow.
    depth = rows.depth.clamp_min(0) + torch.finfo(rows.depth.dtype).eps
    height = _distance(depth.sqrt() * up)
    reach, extent = (
        pad(cells.reach, (0, len(rows) - held)),
        torch.cat([cells.extent, height[held:]]),
    )

    leaving = is_valid.index_fill(0, chosen, False).nonzero()[:, 0]
    if len(leaving):
        staying = chosen[is_valid[chosen]]
        s, label = ops.nearest(
            rows.points.take(leaving), rows.points.take(staying), rounding.slack, rows.backend
        )
        s, heir = s * up, staying[label]
        bound = _distance(s)
        # Take p in the cell of q, which goes to q′. A new row is alone in its cell.
        evicted = slice(int((leaving < held).sum()))
        q, successor = leaving[evicted], heir[evicted]
        triangle = reach[q] + bound[evicted]
        through_origin = extent[q] + height[successor]
        # With h = cosh(d(·, origin) / 2), s(x, y) / (h(x)·h(y)) is the chord in the unit ball, so
        # s(p, q′)·h(q) ≤ s(p, q)·h(q′) + s(q, q′)·h(p). Far apart, s adds up in place of d.
        chords = (reach[q] / 2).sinh() * (1 + depth[successor]).sqrt()
        chords += s[evicted] * (extent[q] / 2).cosh()
        by_chords = _distance(chords / (1 + depth[q]).sqrt() * up)
        bound[evicted] = triangle.minimum(through_origin).minimum(by_chords) * up
        reach = reach.scatter_reduce(0, heir, bound, "amax")
        extent = extent.scatter_reduce(0, heir, extent[leaving], "amax")
    return reach[chosen], extent[chosen]


def _distance(s: Tensor) -> Tensor:
    return 2 * s.asinh()


def _beside(rows: PointSet, column: Tensor) -> Tensor:
    """`column` on the device of `rows`, rounded up if it loses digits there."""
    if column.dtype == rows.depth.dtype:
        return column.to(rows.depth.device)
    return upper_bounds(column.tolist(), rows.device)
