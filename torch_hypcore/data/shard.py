"""One rank's rows, once all ranks have agreed on what they are doing."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._ranks import Ranks
from .conversion import Converter
from .point_set import PointSet
from .repairs import Repairs
from .stored_rows import StoredRows, find_outside


@dataclass(frozen=True)
class Shard:
    """Rows are known by their *position* in all ranks' rows, laid end to end."""

    ranks: Ranks
    converter: Converter
    stored: StoredRows  # with positions for indices
    rows: PointSet
    total: int  # rows of all ranks
    repairs: Repairs  # of all ranks
    has_ids: bool  # whether the ranks that have rows named them
    scores: Tensor | None = None
    generator: torch.Generator | None = None

    def take(self, index: Tensor) -> Shard:
        """The shard without its other rows. `index` must ascend."""
        stored, scores = (
            self.stored.take(index),
            None if self.scores is None else self.scores[index],
        )
        return replace(self, stored=stored, rows=self.rows.take(index), scores=scores)

    def valid(self) -> Shard:
        rows, index = self.rows.valid()
        return replace(self if len(rows) == len(self.rows) else self.take(index), rows=rows)

    def find(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Which of `positions` are here, and their indices in this shard."""
        own = self.stored.indices
        if len(own) == 0:
            return torch.zeros_like(positions, dtype=torch.bool), own
        index = torch.searchsorted(own, positions).clamp_max(len(own) - 1)
        is_here = own[index] == positions
        return is_here, index[is_here]


class _Introduction(NamedTuple):
    terms: dict[str, Any]  # must be the same on all ranks
    length: int
    has_ids: bool
    repairs: Repairs
    rim: Tensor  # in the dtype of the rank's rows


class _Agreement(NamedTuple):
    lengths: list[int]
    dtype: torch.dtype
    rim: Tensor | None  # None if no rank has a row to clip
    repairs: Repairs
    has_ids: bool


def open_shard(
    ranks: Ranks, converter: Converter, x: Tensor, settings: dict[str, Any], *, has_ids: bool
) -> Shard:
    outside, rim, repairs = find_outside(converter, x, "x")
    terms = {**settings, **converter.space.describe(), "the number of columns": x.shape[1]}
    introduction = _Introduction(terms, len(x), has_ids, repairs, rim)
    agreement = ranks.decide(introduction, functools.partial(_agree, converter))
    first = sum(agreement.lengths[: ranks.rank])
    stored = StoredRows(torch.arange(first, first + len(x), device=x.device), x.to(agreement.dtype))
    if agreement.rim is not None:
        stored = stored.clipped(outside, agreement.rim)
    rows, total = stored.restore(converter), sum(agreement.lengths)
    return Shard(ranks, converter, stored, rows, total, agreement.repairs, agreement.has_ids)


def _agree(converter: Converter, everyone: list[_Introduction]) -> _Agreement:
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
    repairs = Repairs.total(one.repairs for one in everyone)
    rim = find_outside(converter, rims, "x")[1] if repairs.clipped else None
    dtype = functools.reduce(torch.promote_types, (one.rim.dtype for one in with_rows))
    return _Agreement([one.length for one in everyone], dtype, rim, repairs, with_rows[0].has_ids)
