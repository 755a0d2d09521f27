"""Farthest-first traversal of all ranks' rows, with several picks a round.

A row's *min-distance* is its s to the picks. Each rank offers its rows of largest min-distance, and
a *floor*: the largest min-distance that it left out. They only fall. So for as long as a traversal
of the offers stays above every floor, its picks are those of a traversal of all rows.
"""

from __future__ import annotations

import functools
import itertools
import math
import random
from typing import NamedTuple

import torch
from torch import Tensor

from ...rows.conversion import Converter
from ...rows.resolution import farthest_first, min_dists_to
from ...rows.sources import Shard
from ...rows.stored_rows import StoredRows, join

_OFFER_ROWS = 2048  # from each rank in each round
_TAKEN = -1.0  # as a min-distance


class Picks(NamedTuple):
    stored: StoredRows
    radii: Tensor  # s to the earlier picks


class _Offer(NamedTuple):
    stored: StoredRows
    min_dists: Tensor
    floor: float


def traverse(shard: Shard, size: int) -> tuple[Picks, Tensor]:
    """`size` picks, or all rows if there are fewer, and the min-distances left in this shard.

    All rows must be valid.
    """
    rows = shard.rows
    min_dists = torch.full_like(rows.depth, math.inf)
    rounds, left = [Picks(shard.stored.take(shard.stored.indices[:0]), min_dists[:0])], size
    while left:
        # The first pick is the outermost row.
        offer = _offer(
            shard, min_dists, *((rows.depth, 1) if left == size else (min_dists, _OFFER_ROWS))
        )
        picks = shard.ranks.decide(offer, functools.partial(_pick, shard.converter, left))
        if len(picks.stored) == 0:
            break
        rounds.append(picks)
        left -= len(picks.stored)
        min_dists = min_dists.minimum(min_dists_to(rows, picks.stored.restore(shard.converter)))
        min_dists[shard.find(picks.stored.indices)[1]] = _TAKEN
    parts, radii = zip(*rounds, strict=True)
    return Picks(join(parts), torch.cat(radii)), min_dists.clamp_min(0)


def _offer(shard: Shard, min_dists: Tensor, merit: Tensor, count: int) -> _Offer:
    """The `count` rows of highest merit, the lowest positions among equals, in ascending order."""
    cut = merit.topk(count + 1, sorted=False).values.min() if len(merit) > count else _TAKEN
    chosen = merit > cut
    floor = _TAKEN
    if cut > _TAKEN:
        tied, spare = (merit == cut).nonzero()[:, 0], count - int(chosen.sum())
        chosen[tied[:spare]] = True
        floor = float(min_dists[tied[spare]])
    index = chosen.nonzero()[:, 0]
    return _Offer(shard.stored.take(index), min_dists[index], floor)


def _pick(converter: Converter, wanted: int, offers: list[_Offer]) -> Picks:
    stored, min_dists = (
        join([offer.stored for offer in offers]),
        torch.cat([o.min_dists for o in offers]),
    )
    if len(stored) == 0:
        return Picks(stored, min_dists)
    rows, size = stored.restore(converter), min(wanted, len(stored), _OFFER_ROWS)
    picks, radii, _ = farthest_first(rows, min_dists, size)
    # If only copies are left, they go by position, and every rank has offered its lowest.
    if radii[0] > 0:
        size = max(1, int((radii > max(offer.floor for offer in offers)).sum()))
    return Picks(stored.take(picks[:size]), radii[:size])


def draw_pool(shard: Shard, count: int) -> Shard:
    """This rank's share of `count` random rows of all ranks."""

    def draw(lengths: list[int]) -> list[Tensor]:
        chance = random.Random(int(torch.randint(2**62, (), device="cpu")))
        starts = [0, *itertools.accumulate(lengths)]
        # Unlike a permutation, this takes no memory for the rows that are not drawn.
        drawn = sorted(chance.sample(range(starts[-1]), min(count, starts[-1])))
        rows = shard.stored.indices.new_tensor(drawn)
        return [rows[(rows >= a) & (rows < b)] - a for a, b in itertools.pairwise(starts)]

    return shard.take(shard.ranks.decide(len(shard.rows), draw)[shard.ranks.rank])
