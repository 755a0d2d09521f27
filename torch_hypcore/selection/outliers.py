"""Which rows lie farthest from all others, and so may be junk."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .. import ops
from .._util.checks import real_number, whole_number
from .._util.errors import ArgumentError
from .._util.interop import accepts_arrays
from .._util.progress import Progress, reach
from ..geometry.space import Coordinates, Curvature
from ..ops.backend import Backend
from ..rows.conversion import OnInvalid, Options
from ..rows.layouts import Layout, read_layout, split_rows
from ..rows.point_set import MASKED, PointSet, Repairs
from ..rows.resolution import neighbor_distances
from ..rows.sources import InMemory, Source, pieces, runs
from .budget import Budget
from .sampling import draw_evenly

if TYPE_CHECKING:
    from geoopt import Manifold


_REFERENCES = 2048
# The nearest three are passed over, since a few junk rows may lie together.
_FIRST_NEIGHBOR, _LAST_NEIGHBOR = 4, 8
_PIECE = 2**18


@dataclass(frozen=True)
class Outliers:
    """How many rows may be junk."""

    budget: Budget

    @staticmethod
    def read(outliers: Any) -> Outliers | None:
        """None for none."""
        if outliers is None:
            return None
        value = outliers.item() if getattr(outliers, "ndim", None) == 0 else outliers
        if isinstance(value, Integral):
            count = whole_number("outliers", value, 0)
            return Outliers(Budget(count)) if count else None
        share = real_number("outliers", value)
        if not 0 <= share < 1:
            raise ArgumentError(
                "{outliers} is out of range; pass a whole number of rows, or a share below 1",
                outliers=outliers,
            )
        return Outliers(Budget.read(None, share)) if share else None

    @property
    def keyword(self) -> Any:
        return self.budget.size or self.budget.ratio

    def count(self, rows: int) -> int:
        return self.budget.of_one_set(rows)

    def find(self, source: Source, rows: int) -> Tensor:
        """Ascending ordinals: the most isolated of `rows` passed, the lowest among equals."""
        count = self.count(rows)
        ordinals = torch.empty(0, dtype=torch.int64, device=source.device)
        values = ordinals.float()
        for place, own in isolations(source):
            index = torch.arange(place.start, place.stop, device=source.device) + source.own.start
            ordinals, values = _highest(
                torch.cat([ordinals, index]), torch.cat([values, own]), count
            )
        ordinals, values = source.gather(ordinals, values)
        return _highest(ordinals, values, count)[0]

    def mark(self, layout: Layout, rows: PointSet) -> Tensor:
        """A column that is True at each set's outliers."""
        parts = []
        for own in split_rows(layout, rows):
            valid, index = own.valid()
            found = self.find(InMemory.of(valid), int((~own.has(MASKED)).sum()))
            parts.append(
                torch.zeros_like(own.w, dtype=torch.bool).index_fill_(0, index[found], True)
            )
        return layout.join(parts, torch.zeros_like(rows.w, dtype=torch.bool))


def isolations(source: Source) -> Iterator[tuple[slice, Tensor]]:
    """One pass: each row's mean distance to its 4th to 8th nearest among a repeatable sample.

    In float32, at curvature 1. With fewer rows than that, the farthest that there are serve.
    """
    if source.total == 0:
        return
    chosen = draw_evenly(source.total, _REFERENCES, torch.Generator().manual_seed(0))[0].to(
        source.device
    )
    last = min(_LAST_NEIGHBOR, len(chosen) - 1)
    first = min(_FIRST_NEIGHBOR, last)
    is_chosen = torch.zeros(len(source.own), dtype=torch.bool, device=source.device)
    is_chosen.index_fill_(0, source.local(chosen), True)
    for place, distances in _to_neighbors(source, chosen, last + 1, max(0, first - 1)):
        reach(place.start / len(source.own))
        # A row of the sample is its own nearest.
        without_self = distances[:, first:].mean(1)
        yield place, without_self.where(is_chosen[place], distances[:, first - 1 : last].mean(1))


def _to_neighbors(
    source: Source, chosen: Tensor, count: int, first: int
) -> Iterator[tuple[slice, Tensor]]:
    """Distances to the `count` nearest of the ordinals `chosen`, for use from column `first` on."""
    if source.is_far:
        exact = source.fetch_rows(chosen)
        for place, rows in runs(source.row_chunks(), _PIECE):
            yield place, neighbor_distances(rows, exact, count, first)
    else:
        references = source.fetch(chosen)
        for place, points in pieces(source, _PIECE):
            yield place, ops.neighbor_distances(points, references, count, source.backend)


def _highest(ordinals: Tensor, values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The entries of the `count` highest values, the earliest among equals, in their order."""
    if len(values) <= count:
        return ordinals, values
    cut = values.topk(count, sorted=False).values.min()
    is_above, is_tied = values > cut, values == cut
    keep = (is_above | (is_tied & (is_tied.cumsum(0) <= count - is_above.sum()))).nonzero()[:, 0]
    return ordinals[keep], values[keep]


@accepts_arrays("x")
def isolation(
    x: Tensor,
    *,
    mask: Tensor | None = None,
    batch: Sequence[int] | Tensor | None = None,
    progress: bool = False,
    manifold: Manifold | None = None,
    c: Curvature | None = None,
    coordinates: Coordinates | None = None,
    on_invalid: OnInvalid = "raise",
    backend: Backend = "auto",
) -> Tensor:
    """How far each row lies from the others of its set. `outliers=z` sets aside the z highest.

    It is the mean distance to the 4th to 8th nearest of up to 2,048 other rows, which are sampled
    repeatably. It has about seven digits. `mask` and `batch` are as in the modules.

    Shapes: `x` [n, D] gives [n], and [B, n, D] gives [B, n].

    Returns:
        Distances in the manifold's own units, on the device of `x`. A row that is masked or not
        finite gets 0.

    Raises:
        ValueError: if a row is no point of the space, unless `on_invalid="clip"`.

    >>> x = torch.cat([torch.linspace(0, 0.3, 20), torch.tensor([-0.9])])[:, None]
    >>> isolation(x, c=1.0).argmax()
    tensor(20)
    """
    layout = read_layout(x, mask, batch)
    rows = layout.arrange(x, Options(manifold, c, coordinates, on_invalid, backend).converter(x))
    Repairs.of(rows).warn()
    parts = []
    with Progress("measuring", wanted=progress):
        for own in split_rows(layout, rows):
            valid, index = own.valid()
            parts.append(torch.zeros_like(own.w))
            for place, values in isolations(InMemory.of(valid)):
                parts[-1][index[place]] = values.to(own.w.dtype)
    return rows.space.unit * layout.column_in_x(layout.join(parts, rows.w))
