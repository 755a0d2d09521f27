"""Farthest-first traversal of all ranks' rows, with several picks a round.

A row's *gap* is its s to the picks. Each rank offers its rows of largest gap, and a *floor*: the
largest gap that it left out. Gaps only fall. So for as long as a traversal of the offers stays
above every floor, its picks are those of a traversal of all rows.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..ops.embedding import Embedding
from ..selection.parcel import Embedder, Parcel, join
from .shard import Shard

_OFFER_ROWS = 2048  # from each rank in each round
_TAKEN = -1.0  # as a gap


class Picks(NamedTuple):
    parcel: Parcel
    radii: Tensor  # s to the earlier picks


class _Offer(NamedTuple):
    parcel: Parcel
    gaps: Tensor
    floor: float


def traverse(shard: Shard, size: int) -> tuple[Picks, Tensor]:
    """`size` picks, or all rows if there are fewer, and the gaps that they leave in this shard.

    All weights must be positive.
    """
    rows = shard.rows
    gaps = torch.full_like(rows.depth, math.inf)
    rounds, left = [Picks(shard.parcel.take(shard.parcel.indices[:0]), gaps[:0])], size
    while left:
        # The first pick is the outermost row.
        offer = _offer(shard, gaps, *((rows.depth, 1) if left == size else (gaps, _OFFER_ROWS)))
        picks = shard.ranks.decide(offer, functools.partial(_pick, shard.embedder, left))
        if len(picks.parcel) == 0:
            break
        rounds.append(picks)
        left -= len(picks.parcel)
        gaps = gaps.minimum(gaps_to(rows, shard.embedder(picks.parcel), shard.backend))
        gaps[shard.find(picks.parcel.indices)[1]] = _TAKEN
    parcels, radii = zip(*rounds, strict=True)
    return Picks(join(parcels), torch.cat(radii)), gaps.clamp_min(0)


def gaps_to(rows: Embedding, picks: Embedding, backend: str) -> Tensor:
    if len(picks) == 0:
        return torch.full_like(rows.depth, math.inf)
    return ops.nearest(rows.points, picks.points, 0.0, backend)[0]


def _offer(shard: Shard, gaps: Tensor, merit: Tensor, count: int) -> _Offer:
    """The `count` rows of highest merit, the lowest positions among equals, in ascending order."""
    cut = merit.topk(count + 1, sorted=False).values.min() if len(merit) > count else _TAKEN
    chosen = merit > cut
    floor = _TAKEN
    if cut > _TAKEN:
        tied, spare = (merit == cut).nonzero()[:, 0], count - int(chosen.sum())
        chosen[tied[:spare]] = True
        floor = float(gaps[tied[spare]])
    index = chosen.nonzero()[:, 0]
    return _Offer(shard.parcel.take(index), gaps[index], floor)


def _pick(embedder: Embedder, wanted: int, offers: list[_Offer]) -> Picks:
    parcel, gaps = join([offer.parcel for offer in offers]), torch.cat([o.gaps for o in offers])
    if len(parcel) == 0:
        return Picks(parcel, gaps)
    rows, size = embedder(parcel), min(wanted, len(parcel), _OFFER_ROWS)
    picks, radii, _ = ops.farthest_first(rows.points, rows.depth, gaps, size, embedder.backend)
    # If only copies are left, they go by position, and every rank has offered its lowest.
    if radii[0] > 0:
        size = max(1, int((radii > max(offer.floor for offer in offers)).sum()))
    return Picks(parcel.take(picks[:size]), radii[:size])
