"""Rows that outlive the call that brought them: a stream stores them, and ranks exchange them.

They stay in the caller's coordinates, and become (z, w) again wherever they are needed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..geometry.points import OUTSIDE, Points, to_points
from ..geometry.space import Space
from ..ops.embedding import Embedding, embed


@dataclass(frozen=True)
class Parcel:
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

    def take(self, index: Tensor) -> Parcel:
        rims = None if self.rims is None else self.rims[index]
        return Parcel(self.indices[index], self.rows[index], rims)

    def to(self, device: torch.device | str, *, copy: bool = False) -> Parcel:
        rims = None if self.rims is None else self.rims.to(device, copy=copy)
        return Parcel(self.indices.to(device, copy=copy), self.rows.to(device, copy=copy), rims)

    def clipped(self, outside: Tensor, rim: Tensor) -> Parcel:
        """With the rows at `outside` as far out as `rim`, which is one row or none."""
        rims = self.rows.index_put((outside,), rim.to(self.rows)) if len(rim) else self.rows
        return Parcel(self.indices, self.rows, rims)


def join(parcels: Sequence[Parcel]) -> Parcel:
    """Parcels end to end, in a dtype that holds all their rows exactly."""
    indices, rows = torch.cat([p.indices for p in parcels]), torch.cat([p.rows for p in parcels])
    if all(p.rims is None for p in parcels):
        return Parcel(indices, rows)
    return Parcel(indices, rows, torch.cat([p.rows if p.rims is None else p.rims for p in parcels]))


@dataclass(frozen=True)
class Embedder:
    """Turns parcels into points, each row at the same place every time."""

    space: Space
    on_invalid: str
    backend: str

    def __call__(self, parcel: Parcel) -> Embedding:
        if parcel.rims is None:
            return embed(parcel.rows, self.space, self.on_invalid, self.backend)
        # Each row forms a set with its rim. Two rows are copies only if both parts are equal.
        pairs = embed(torch.stack([parcel.rows, parcel.rims], 1), self.space, "clip", self.backend)
        z, w, depth = (t[:, 0].contiguous() for t in (pairs.points.z, pairs.points.w, pairs.depth))
        return Embedding(pairs.rows.flatten(1), Points(z, w), depth, self.space)

    def inspect(self, x: Tensor, name: str) -> tuple[Tensor, Tensor]:
        """Checks `x` [n, D]. Gives the indices of the rows to clip, and the rim that it offers."""
        depth = embed(x, self.space, self.on_invalid, self.backend, name=name).depth
        if self.on_invalid == "raise" or len(x) == 0:
            return torch.empty(0, dtype=torch.int64, device=x.device), x[:0].clone()
        on_rim = (depth == depth.max()).nonzero()[:, 0]
        w = to_points(x[on_rim], self.space).w
        return on_rim[w == OUTSIDE], x[on_rim[w > 0][:1]]


def describe(space: Space) -> dict[str, Any]:
    """The space in plain values, to store or to compare."""
    space = space.detach()
    return {"c": float(space.c), "scale": float(space.scale), "coordinates": space.coordinates}
