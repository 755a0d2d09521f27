"""Rows that outlive the call that brought them: a stream stores them, and ranks exchange them.

They stay in the caller's coordinates, and become (z, w) again wherever they are needed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..geometry.points import OUTSIDE, to_points
from .conversion import Converter
from .point_set import PointSet, Repairs


@dataclass(frozen=True)
class StoredRows:
    """Rows [m, D] as they were given, and their `indices` [m] in the whole input.

    Where a clipped row lies depends on the set that it came in. So if any row was clipped, `rims`
    [m, D] holds the outermost valid row of that set. For other rows, and where the set had no
    valid row, it holds the row itself.
    """

    indices: Tensor
    rows: Tensor
    rims: Tensor | None = None

    def __len__(self) -> int:
        return len(self.indices)

    def take(self, index: Tensor) -> StoredRows:
        rims = None if self.rims is None else self.rims[index]
        return StoredRows(self.indices[index], self.rows[index], rims)

    def to(self, device: torch.device | str, *, copy: bool = False) -> StoredRows:
        rims = None if self.rims is None else self.rims.to(device, copy=copy)
        return StoredRows(self.indices.to(device, copy=copy), self.rows.to(device, copy=copy), rims)

    def clipped(self, outside: Tensor, rim: Tensor) -> StoredRows:
        """With the rows at `outside` as far out as `rim`, which is one row or none."""
        rims = self.rows.index_put((outside,), rim.to(self.rows)) if len(rim) else self.rows
        return StoredRows(self.indices, self.rows, rims)

    def restore(self, converter: Converter) -> PointSet:
        """As points, each row at the same place every time."""
        if self.rims is None:
            return converter.convert(self.rows, is_stored=True)
        # Each row forms a set with its rim. Two rows are copies only if both parts are equal.
        pairs = converter._replace(on_invalid="clip").convert(
            torch.stack([self.rows, self.rims], 1), is_stored=True
        )
        rows = pairs.map(lambda both: both[:, 0].contiguous())
        return replace(rows, given=pairs.given.flatten(1), width=self.rows.shape[1])


def join(parts: Sequence[StoredRows]) -> StoredRows:
    """End to end, in a dtype that holds all their rows exactly."""
    indices, rows = torch.cat([p.indices for p in parts]), torch.cat([p.rows for p in parts])
    if all(p.rims is None for p in parts):
        return StoredRows(indices, rows)
    return StoredRows(
        indices, rows, torch.cat([p.rows if p.rims is None else p.rims for p in parts])
    )


def find_outside(
    converter: Converter, x: Tensor, name: str, *, is_stored: bool = False
) -> tuple[Tensor, Tensor, Repairs]:
    """Checks `x` [n, D]. Gives the indices of the rows to clip, its rim, and the counts."""
    rows = converter.convert(x, name=name, is_stored=is_stored)
    depth, repairs = rows.depth, Repairs.of(rows)
    if converter.on_invalid == "raise" or len(x) == 0:
        return torch.empty(0, dtype=torch.int64, device=x.device), x[:0].clone(), repairs
    on_rim = (depth == depth.max()).nonzero()[:, 0]
    w = to_points(x[on_rim], converter.space).w
    return on_rim[w == OUTSIDE], x[on_rim[w > 0][:1]], repairs
