"""`FarthestFirst`."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._util.devices import uncompiled
from ..._util.errors import ArgumentError
from ...rows.layouts import Request
from ...rows.point_set import NOT_FINITE
from ...rows.resolution import min_dists_to
from ...rows.sources import Chunked, InMemory, OnDisk, Shard, skipping
from ..budget import Budget
from ..guarantee.on_ranks import certify_on_ranks
from ..guarantee.proofs import certify_each
from ..objective import Objective, Selection, Streaming, priorities
from ..outliers import Outliers
from .eviction import Eviction
from .in_memory import traverse_batch
from .on_ranks import draw_pool, traverse


@dataclass(frozen=True)
class FarthestFirst(Objective):
    """A given number or share of rows, farthest first. With `k`, they are also certified."""

    budget: Budget
    pool: float | None
    k: int | None
    outliers: Outliers | None

    @property
    def may_wait(self) -> bool:
        return self.k is not None or self.outliers is not None

    def keywords(self) -> dict[str, Any]:
        keywords = {"k": self.k, **self.budget.keywords(), "pool": self.pool}
        return (
            keywords if self.outliers is None else {**keywords, "outliers": self.outliers.keyword}
        )

    def select(self, request: Request) -> Selection:
        budget = self.budget.overridden(request.size)
        priority, keys = priorities(request, pooled=self.pool is not None)
        pool = None if self.pool is None or keys is None else (self.pool, keys)
        hidden = None
        if self.outliers is not None:
            hidden = uncompiled(self.outliers.mark)(request.layout, request.rows)
            if request.start is not None:
                hidden = hidden & ~request.layout.mark(request.start)
        selection = traverse_batch(request, budget, priority, pool, hidden)
        if request.detailed and self.k is not None:
            return uncompiled(certify_each)(request, priority, selection, self.k)
        return selection

    def streamed(self, rows: int) -> Streaming:
        if self.k is not None:
            raise ArgumentError(
                "{k} with a budget needs all rows at once; pass {k} and {eps}, with {max_size} in "
                "place of the budget"
            )
        return Eviction(self.budget.of_one_set(rows))

    def set_aside(self, rows: Chunked) -> Tensor:
        if self.outliers is None:
            return super().set_aside(rows)
        source = OnDisk(rows)
        return source.in_file(self.outliers.find(source, len(rows))).cpu()

    def sharded(self) -> Callable[[Shard], Selection]:
        return self._select_on_ranks

    def _select_on_ranks(self, shard: Shard) -> Selection:
        size, valid, ranks = self.budget.of_one_set(shard.total), shard.valid(), shard.ranks
        if self.outliers is not None:
            source = InMemory.of(valid.rows, ranks)
            hidden = self.outliers.find(source, shard.total)
            size, own = min(size, shard.total - len(hidden)), source.local(hidden)
            valid = valid.take(
                skipping(torch.arange(len(valid.rows) - len(own), device=own.device), own)
            )
        pool = valid if self.pool is None else draw_pool(valid, math.ceil(self.pool * size))
        picks, min_dists = traverse(pool, size)
        chosen, positions = picks.stored.restore(shard.converter), picks.stored.indices
        if self.pool is not None:
            min_dists = min_dists_to(valid.rows, chosen)
        cover = ranks.decide(pad(min_dists, (0, 1)).max(), max)
        if missing := size - len(positions):  # rows that are not finite come last
            spare = shard.stored.indices[shard.rows.has(NOT_FINITE)][:missing]
            positions = torch.cat(
                [positions, ranks.decide(spare, lambda s: torch.cat(s)[:missing])]
            )
        length = shard.rows.space.length
        selection = Selection(
            positions,
            {"radii": length(pad(picks.radii, (0, missing)))},
            {"cover_radius": length(cover)},
        )
        return selection if self.k is None else certify_on_ranks(valid, chosen, selection, self.k)
