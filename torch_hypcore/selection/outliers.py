"""Which rows lie farthest from all others, and so may be junk."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .. import ops
from .._util.checks import real_number, whole_number
from .._util.errors import ArgumentError
from .._util.interop import accepts_arrays
from .._util.progress import Progress
from ..geometry.space import Coordinates, Curvature
from ..ops.backend import Backend
from ..rows.conversion import OnInvalid, Options
from ..rows.groups import Dice, cast, counting, plain, tensor_of
from ..rows.layouts import read_layout
from ..rows.point_set import Repairs
from ..rows.resolution import correct_neighbors
from ..rows.sources import Block, InMemory, Source
from .budget import Budget

if TYPE_CHECKING:
    from geoopt import Manifold


_REFERENCES = 2048
# The nearest three are passed over, since a few junk rows may lie together.
_FIRST_NEIGHBOR, _LAST_NEIGHBOR = 4, 8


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

    def find(self, source: Source) -> Tensor:
        """Ascending ordinals: the most isolated of each group, the lowest among equals."""
        sizes = self.budget.of_counts(source.counts.cpu())
        return source.highest(isolation_in(source), sizes).sort().values


def isolation_in(source: Source) -> Callable[[Block], Tensor]:
    """Each row's mean distance to its 4th to 8th nearest among a repeatable sample of its group.

    In float32, at curvature 1. With fewer rows than that, the farthest that there are serve.
    """
    chosen, sampled = source.sample(_REFERENCES, Dice(source.groups))
    references = source.gather(chosen)
    lasts = np.minimum(np.maximum(sampled.sizes - 1, 0), _LAST_NEIGHBOR).astype(np.int8)
    firsts, count = np.minimum(lasts, _FIRST_NEIGHBOR), int(lasts.max(initial=0)) + 1
    # A row of the sample is its own nearest. For the others, the ranks begin one earlier.
    shifts = torch.ones(len(source.own), dtype=torch.int8, device=source.device)
    shifts.index_fill_(0, source.local(chosen), 0)

    def measure(block: Block) -> Tensor:
        rows, place, groups = block
        offsets = groups.host.offsets, sampled.host.offsets
        distances = ops.neighbor_distances(
            rows.points, references.points, count, source.backend, offsets
        )
        if source.is_far:
            spans = zip(groups.spans(), sampled.spans(), firsts.tolist(), strict=True)
            for (start, stop), others, first in spans:
                own, anchors = rows.cut(start, stop), references.cut(*others)
                correct_neighbors(distances[start:stop], own, anchors, max(0, first - 1))
        ranks = cast(counting(0, count, source.device), "int8") + plain(shifts)[place, None]
        first, last = groups.spread_each(firsts, lasts)
        counts = (ranks >= first[:, None]) & (ranks <= last[:, None])
        return distances.where(tensor_of(counts), 0).sum(1) / tensor_of(last - first + 1)

    return measure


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
    source = InMemory.open(x, layout, Options(manifold, c, coordinates, on_invalid, backend), {})
    Repairs.of(source.arranged).warn()
    with Progress("measuring", wanted=progress):
        measure, values = isolation_in(source), torch.empty_like(source.rows.w)
        for block in source.blocks():
            values[block.place] = measure(block)
    return source.arranged.space.unit * source.column_in_x(values)
