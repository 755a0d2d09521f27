"""The budget mode on ranks."""

from __future__ import annotations

import itertools
import math
import random
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..selection.guarantee import Proof, prove
from ..selection.settings import Budget
from .guarantee import spread
from .shard import Shard
from .traversal import gaps_to, traverse


class Sample(NamedTuple):
    positions: Tensor
    radii: Tensor  # s to the earlier picks
    cover: float  # s from the farthest row of any rank to the picks
    proof: Proof | None


def sample(shard: Shard, budget: Budget) -> Sample:
    if isinstance(budget.size, tuple):
        raise ValueError(
            f"size={budget.size} is for batches, and all ranks hold one set; pass one number"
        )
    size = budget.share_of(shard.total) if budget.size is None else min(budget.size, shard.total)
    finite, ranks = shard.finite(), shard.ranks
    pool = finite if budget.pool is None else _draw(finite, math.ceil(budget.pool * size))
    picks, gaps = traverse(pool, size)
    chosen, positions, proof = shard.embedder(picks.parcel), picks.parcel.indices, None
    if budget.pool is not None:
        gaps = gaps_to(finite.rows, chosen, shard.backend)
    cover = ranks.decide(float(pad(gaps, (0, 1)).max()), max)
    if budget.k is not None:
        eps = ranks.decide(prove(finite.rows, chosen, budget.k, shard.backend), max)
        proof = Proof(eps, spread(finite, budget.k)[1])
    if missing := size - len(positions):  # rows that are not finite come last
        spare = shard.parcel.indices[shard.rows.points.w == 0][:missing]
        positions = torch.cat([positions, ranks.decide(spare, lambda s: torch.cat(s)[:missing])])
    return Sample(positions, pad(picks.radii, (0, missing)), cover, proof)


def _draw(shard: Shard, count: int) -> Shard:
    """This rank's share of `count` random rows of all ranks."""

    def draw(lengths: list[int]) -> list[Tensor]:
        chance = random.Random(int(torch.randint(2**62, (), device="cpu")))
        starts = [0, *itertools.accumulate(lengths)]
        # Unlike a permutation, this takes no memory for the rows that are not drawn.
        drawn = sorted(chance.sample(range(starts[-1]), min(count, starts[-1])))
        rows = shard.parcel.indices.new_tensor(drawn)
        return [rows[(rows >= a) & (rows < b)] - a for a, b in itertools.pairwise(starts)]

    return shard.take(shard.ranks.decide(len(shard.rows), draw)[shard.ranks.rank])
