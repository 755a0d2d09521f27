"""The promise for each set of a call. Proofs branch on values, so the sets go one by one."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from ..ops.embedding import Embedding
from . import guarantee
from .bounds import Rounding
from .coreset import Coreset
from .guarantee import Proof
from .layouts import split_rows
from .request import Request
from .settings import Guarantee


def build_each(request: Request, settings: Guarantee, backend: str) -> tuple[Coreset, float]:
    """The guarantee mode's result, and the largest ε in it."""
    layout, picks, proofs = request.layout, [], []
    given = None if request.initial is None else layout.mark(request.initial)
    for rows, index, priority, marks in _real_sets(request, given):
        chosen, proof = guarantee.build(rows, priority, marks, settings, backend)
        picks.append(index[chosen])
        proofs.append(proof)
    indices = layout.join_picks(picks)
    coreset = _with_proofs(Coreset(indices, indices >= 0), proofs, request)
    return coreset, max((proof.eps for proof in proofs), default=0.0)


def certify_each(request: Request, coreset: Coreset, k: int, backend: str) -> Coreset:
    """`coreset` with what its picks prove, together with the initial rows."""
    layout, proofs = request.layout, []
    picks = [layout.split_picks(p) for p in (request.initial, coreset.indices) if p is not None]
    columns = zip(split_rows(layout, request.rows), layout.split(request.priority), strict=True)
    for (own, priority), *parts in zip(columns, *picks, strict=True):
        (rows, index), chosen = own.real(), torch.cat(parts)
        _, bound = guarantee.spread(rows.points, priority[index], k, Rounding.of(rows), backend)
        subset, _ = own.take(chosen[chosen >= 0]).real()
        proofs.append(Proof(guarantee.prove(rows, subset, k, backend), bound))
    return _with_proofs(coreset, proofs, request)


def _real_sets(
    request: Request, marks: Tensor | None
) -> Iterator[tuple[Embedding, Tensor, Tensor, Tensor | None]]:
    """Each set's rows of positive weight, their indices, and their share of two columns."""
    layout = request.layout
    priorities = layout.split(request.priority)
    marked = None if marks is None else layout.split(marks)
    for place, own in enumerate(split_rows(layout, request.rows)):
        rows, index = own.real()
        priority = priorities[place] if rows is own else priorities[place][index]
        yield rows, index, priority, None if marked is None else marked[place][index]


def _with_proofs(coreset: Coreset, proofs: list[Proof], request: Request) -> Coreset:
    rows, shape = request.rows, request.layout.batch_shape
    bounds = rows.depth.new_tensor([proof.lower_bound for proof in proofs]).view(shape)
    eps = rows.figure([proof.eps for proof in proofs]).view(shape)
    return coreset._replace(eps=eps, lower_bound=rows.space.unit * bounds)
