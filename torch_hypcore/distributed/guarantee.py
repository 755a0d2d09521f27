"""The guarantee mode on ranks that share one kept set.

In a round, each rank settles its rows as if it were alone, and proposes the rows that it had to
keep. The first rank settles the proposals in turn, and all ranks keep what it had to keep. A
rank's proofs may rest on its proposals, so they count only if all of those were accepted.
Otherwise it starts again, without the proposals, which are settled either way.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops.embedding import Embedding
from ..selection.adaptive import settle
from ..selection.bounds import Rounding
from ..selection.duplicates import is_repeat
from ..selection.guarantee import Proof
from ..selection.kept import Kept
from ..selection.parcel import Embedder, Parcel, join
from ..selection.settings import Guarantee
from .shard import Shard
from .traversal import traverse

# Proposals that add at most this share to the kept set are all accepted, which ends the rounds.
_LAST_ROUND = 1 / 16


class _Proposal(NamedTuple):
    parcel: Parcel
    eps: float  # for the rank's other rows, if the parcel is kept


class _Verdict(NamedTuple):
    accepted: Parcel
    eps: float
    is_done: list[bool]  # for each rank


class _Terms(NamedTuple):
    """What every rank knows at the start of a round."""

    embedder: Embedder
    mode: Guarantee
    kept: Parcel
    proof: Proof  # its ε is for the rows settled so far

    @property
    def room(self) -> float:
        return (self.mode.max_size or math.inf) - len(self.kept)


def build(shard: Shard, mode: Guarantee) -> tuple[Tensor, Proof]:
    """The positions of the kept rows, and what they prove."""
    shard = shard.finite()
    kept, lower_bound = spread(shard, mode.k)
    if lower_bound == 0:
        kept = kept.take((~is_repeat(shard.embedder(kept).rows)).nonzero()[:, 0])
    terms = _Terms(shard.embedder, mode, kept, Proof(0.0, lower_bound))
    is_open = torch.ones_like(shard.parcel.indices, dtype=torch.bool)
    is_open[shard.find(kept.indices)[1]] = False
    while True:
        index = is_open.nonzero()[:, 0]
        added, eps = _settle(terms, shard.rows.take(index))
        is_open[index[added]] = False
        proposal = _Proposal(shard.parcel.take(index[added]), eps)
        verdict = shard.ranks.decide(proposal, functools.partial(_judge, terms))
        kept, proof = join([kept, verdict.accepted]), Proof(verdict.eps, lower_bound)
        if all(verdict.is_done) or proof.eps == math.inf:
            return kept.indices, proof
        terms = terms._replace(kept=kept, proof=proof)
        if verdict.is_done[shard.ranks.rank]:
            is_open.zero_()


def spread(shard: Shard, k: int) -> tuple[Parcel, float]:
    """k + 1 rows of all ranks by farthest-first, and L. All weights must be positive."""
    anchors = traverse(shard, k + 1)[0].parcel
    if len(anchors) <= k:
        return anchors, 0.0
    rows = shard.embedder(anchors)
    return anchors, shard.ranks.decide(
        None, lambda _: Rounding.of(rows).half_separation(rows.points)
    )


def _settle(terms: _Terms, rows: Embedding) -> tuple[Tensor, float]:
    """Which of `rows` must join the kept set, and the ε that the others then have."""
    if len(rows) == 0:
        return terms.kept.indices[:0], 0.0
    embedder, mode, parcel, proof = terms
    kept = Kept(embedder(parcel), mode.k, proof.lower_bound, Rounding.of(rows))
    added, eps = settle(rows, kept, max(mode.eps, proof.eps), terms.room, embedder.backend)
    return added, 0.0 if len(added) == len(rows) else eps


def _judge(terms: _Terms, proposals: list[_Proposal]) -> _Verdict:
    parcel, lengths = join([p.parcel for p in proposals]), [len(p.parcel) for p in proposals]
    is_settled_already = len(parcel) == max(lengths)  # by the only rank that proposes
    if is_settled_already or len(parcel) <= min(_LAST_ROUND * len(terms.kept), terms.room):
        added, eps = torch.arange(len(parcel), device=parcel.indices.device), 0.0
    else:
        added, eps = _settle(terms, terms.embedder(parcel))
    is_accepted = torch.zeros_like(parcel.indices, dtype=torch.bool).index_fill(0, added, True)
    is_done = [bool(part.all()) for part in is_accepted.split(lengths)]
    finished = [p.eps for p, done in zip(proposals, is_done, strict=True) if done]
    return _Verdict(parcel.take(added), max(terms.proof.eps, eps, *finished), is_done)
