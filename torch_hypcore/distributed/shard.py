"""One rank's rows, once all ranks have agreed on what they are doing."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..geometry.arguments import integer_vector
from ..ops.embedding import Embedding
from ..selection.parcel import Embedder, Parcel, describe
from .ranks import Ranks


@dataclass(frozen=True)
class Shard:
    """Rows are known by their *position* in all ranks' rows, laid end to end."""

    ranks: Ranks
    embedder: Embedder
    parcel: Parcel  # with positions for indices
    rows: Embedding
    total: int  # rows of all ranks

    @property
    def backend(self) -> str:
        return self.embedder.backend

    def take(self, index: Tensor) -> Shard:
        """The shard without its other rows. `index` must ascend."""
        if len(index) == len(self.rows):
            return self
        return replace(self, parcel=self.parcel.take(index), rows=self.rows.take(index))

    def finite(self) -> Shard:
        return self.take((self.rows.points.w > 0).nonzero()[:, 0])

    def find(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Which of `positions` are here, and their indices in this shard."""
        own = self.parcel.indices
        if len(own) == 0:
            return torch.zeros_like(positions, dtype=torch.bool), own
        index = torch.searchsorted(own, positions).clamp_max(len(own) - 1)
        is_here = own[index] == positions
        return is_here, index[is_here]


class _Introduction(NamedTuple):
    terms: dict[str, Any]  # must be the same on all ranks
    length: int
    has_ids: bool
    has_outside_rows: bool
    rim: Tensor  # in the dtype of the rank's rows


class _Agreement(NamedTuple):
    lengths: list[int]
    dtype: torch.dtype
    rim: Tensor | None  # None if no rank has a row to clip


def open_shard(
    ranks: Ranks, embedder: Embedder, x: Tensor, settings: dict[str, Any], *, has_ids: bool
) -> Shard:
    outside, rim = embedder.inspect(x, "x")
    terms = {**settings, **describe(embedder.space), "the number of columns": x.shape[1]}
    introduction = _Introduction(terms, len(x), has_ids, len(outside) > 0, rim)
    agreement = ranks.decide(introduction, functools.partial(_agree, embedder))
    first = sum(agreement.lengths[: ranks.rank])
    parcel = Parcel(torch.arange(first, first + len(x), device=x.device), x.to(agreement.dtype))
    if agreement.rim is not None:
        parcel = parcel.clipped(outside, agreement.rim)
    return Shard(ranks, embedder, parcel, embedder(parcel), sum(agreement.lengths))


def read_ids(ids: Any, x: Tensor) -> Tensor:
    ids = integer_vector("ids", ids, x.device)
    if ids.shape != x.shape[:1]:
        raise ValueError(
            f"ids has shape {tuple(ids.shape)}; pass one id for each of the {len(x)} rows of x"
        )
    if len(ids) and ids.min() < 0:
        raise ValueError(f"ids holds {int(ids.min())}; pass ids from 0 up")
    return ids


def _agree(embedder: Embedder, everyone: list[_Introduction]) -> _Agreement:
    for rank, other in enumerate(everyone):
        for name in {**everyone[0].terms, **other.terms}:
            expected, found = everyone[0].terms.get(name), other.terms.get(name)
            if found != expected:
                raise ValueError(
                    f"{name} is {expected!r} on rank 0 and {found!r} on rank {rank}; pass the "
                    "same settings, space and width on every rank"
                )
    with_rows = [one for one in everyone if one.length] or everyone[:1]
    if len({one.has_ids for one in with_rows}) > 1:
        raise ValueError("only some ranks have ids; pass them on every rank, or on none")
    rims = torch.cat([one.rim for one in with_rows])
    is_clipped = any(one.has_outside_rows for one in everyone)
    rim = embedder.inspect(rims, "x")[1] if is_clipped else None
    dtype = functools.reduce(torch.promote_types, (one.rim.dtype for one in with_rows))
    return _Agreement([one.length for one in everyone], dtype, rim)
