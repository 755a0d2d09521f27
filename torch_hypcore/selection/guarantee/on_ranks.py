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

from ...ops.copies import is_repeat
from ...rows.conversion import Converter, StoredRows, join
from ...rows.point_set import PointSet
from ...rows.sources import OnRanks, Selection
from ..traversal import traverse_ranks
from .proofs import Proof, Target, prove, with_advice, with_proofs
from .rules import Rounding

# Proposals that add at most this share to the kept set are all accepted, which ends the rounds.
_LAST_ROUND = 1 / 16


class _Proposal(NamedTuple):
    stored: StoredRows
    eps: float  # for the rank's other rows, if these are kept


class _Verdict(NamedTuple):
    accepted: StoredRows
    eps: float
    is_done: list[bool]  # for each rank


class _Terms(NamedTuple):
    """What every rank knows at the start of a round."""

    converter: Converter
    target: Target
    kept: StoredRows
    proof: Proof  # its ε is for the rows settled so far


def select_on_ranks(target: Target, source: OnRanks) -> Selection:
    target = target.for_rows(total := int(source.counts))
    kept, lower_bound = _anchors(source, target.k + target.z)
    if lower_bound == 0:
        is_spare = is_repeat(kept.restore(source.converter).given, copies=target.z + 1)
        kept = kept.take((~is_spare).nonzero()[:, 0])
    terms = _Terms(source.converter, target, kept, Proof(0.0, lower_bound))
    is_open = torch.ones_like(source.stored.indices, dtype=torch.bool)
    is_open[source.local(kept.indices)] = False
    while True:
        index = is_open.nonzero()[:, 0]
        added, eps = _settle(terms, source.rows.take(index))
        is_open[index[added]] = False
        proposal = _Proposal(source.stored.take(index[added]), eps)
        verdict = source.ranks.decide(proposal, functools.partial(_judge, terms))
        kept, proof = join([kept, verdict.accepted]), Proof(verdict.eps, lower_bound)
        if all(verdict.is_done) or proof.eps == math.inf:
            selection = with_proofs(
                source.selection(kept.indices), [proof], source.rows.space.unit, (), target
            )
            return with_advice(selection, len(kept), total, target)
        terms = terms._replace(kept=kept, proof=proof)
        if verdict.is_done[source.ranks.rank]:
            is_open.zero_()


def certify_on_ranks(source: OnRanks, chosen: PointSet, selection: Selection, k: int) -> Selection:
    """`selection` with what its rows, `chosen`, prove."""
    eps = source.ranks.decide(prove(source.rows, chosen, k), max)
    return with_proofs(selection, [Proof(eps, _anchors(source, k)[1])], source.rows.space.unit)


def _anchors(source: OnRanks, k: int) -> tuple[StoredRows, float]:
    """k + 1 rows of all ranks by farthest-first, and L."""
    anchors = traverse_ranks(source, k + 1)[0].stored
    if len(anchors) <= k:
        return anchors, 0.0
    rows = anchors.restore(source.converter)
    return anchors, source.ranks.decide(
        None, lambda _: Rounding.of(rows).half_separation(rows.points)
    )


def _settle(terms: _Terms, rows: PointSet) -> tuple[Tensor, float]:
    """Which of `rows` must join the kept set, and the ε that the others then have."""
    if len(rows) == 0:
        return terms.kept.indices[:0], 0.0
    kept = terms.kept.restore(terms.converter)
    added, proof = terms.target.extend(
        kept, rows, terms.proof, Rounding.of(rows), terms.kept.indices[:0]
    )
    return added, proof.eps


def _judge(terms: _Terms, proposals: list[_Proposal]) -> _Verdict:
    stored, lengths = join([p.stored for p in proposals]), [len(p.stored) for p in proposals]
    is_settled_already = len(stored) == max(lengths)  # by the only rank that proposes
    few = min(_LAST_ROUND * len(terms.kept), terms.target.capacity(len(terms.kept)))
    if is_settled_already or len(stored) <= few:
        added, eps = torch.arange(len(stored), device=stored.indices.device), 0.0
    else:
        added, eps = _settle(terms, stored.restore(terms.converter))
    is_accepted = torch.zeros_like(stored.indices, dtype=torch.bool).index_fill(0, added, True)
    is_done = [bool(part.all()) for part in is_accepted.split(lengths)]
    finished = [p.eps for p, done in zip(proposals, is_done, strict=True) if done]
    return _Verdict(stored.take(added), max(terms.proof.eps, eps, *finished), is_done)
