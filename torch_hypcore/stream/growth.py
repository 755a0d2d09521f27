"""A stream in guarantee mode. No kept row is ever removed, so every proof stays valid."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..ops.embedding import Embedding
from ..selection.adaptive import settle
from ..selection.bounds import Rounding
from ..selection.duplicates import is_repeat
from ..selection.guarantee import Proof, spread
from ..selection.kept import Kept
from ..selection.settings import Guarantee

# Rows are kept for the sake of L alone only if they raise it by this factor, as that may cost
# k + 1 rows each time.
_WORTHWHILE_GAIN = 1 + 1 / 32


def grow(
    rows: Embedding, held: int, proof: Proof, mode: Guarantee, backend: str
) -> tuple[Tensor, Proof]:
    """Which of `rows` to keep, and what they prove. The first `held` are kept already."""
    rows, index = rows.real()
    chosen = torch.arange(held, device=index.device)
    if len(rows) == held or proof.eps == math.inf:
        return chosen, proof
    rounding = Rounding.of(rows)
    anchors, attainable = spread(rows.points, rows.depth, mode.k, rounding, backend)
    if attainable >= _WORTHWHILE_GAIN * proof.lower_bound:
        fresh = anchors[anchors >= held]
        fresh = fresh[~is_repeat(rows.rows[torch.cat([chosen, fresh])])[held:]]
        chosen = torch.cat([chosen, fresh])[: mode.max_size]

    # L must bound the radius on the kept rows, so no other row may count toward it.
    own = rows.take(chosen)
    lower_bound = max(
        proof.lower_bound, spread(own.points, own.depth, mode.k, rounding, backend)[1]
    )
    kept = Kept(own, mode.k, lower_bound, rounding)
    room = (mode.max_size or math.inf) - len(kept)
    added, eps = settle(rows.cut(held, len(rows)), kept, max(mode.eps, proof.eps), room, backend)
    eps = proof.eps if len(kept) == len(rows) else max(proof.eps, eps)
    return index[torch.cat([chosen, held + added])], Proof(eps, lower_bound)
