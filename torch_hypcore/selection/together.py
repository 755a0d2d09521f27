"""Selection from the rows of all ranks, which stay where they are."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._util.checks import check_generator, check_matrix, integer_vector
from .._util.ranks import Ranks
from ..rows.conversion import Options, read_scores
from ..rows.sources import Shard, open_shard
from .objective import Objective, Selection

_IDS_EACH_ROUND = 2**22  # that the first rank holds to compare them


def select_together(
    objective: Objective,
    options: Options,
    ranks: Ranks,
    x: Tensor,
    ids: Any,
    scores: Any,
    generator: torch.Generator | None,
) -> Selection:
    """To be run inside `ranks.failing_together`, and delivered after it."""
    select = objective.sharded()
    check_matrix("x", x)
    check_generator(generator)
    if not objective.takes_scores and (scores is not None or generator is not None):
        raise ValueError("this module takes no scores or generator on ranks; leave them out")
    ids = None if ids is None else _read_ids(ids, x)
    scores = None if scores is None else read_scores(scores, x.shape[:1], x.device)
    settings = {"the objective": type(objective).__name__} if objective.takes_scores else {}
    settings |= {**objective.keywords(), "on_invalid": options.on_invalid}
    shard = open_shard(ranks, options.converter(x), x.detach(), settings, has_ids=ids is not None)
    if shard.has_ids:
        _check_distinct(shard, shard.stored.indices if ids is None else ids)
    if objective.takes_scores:
        shard = replace(shard, scores=_agreed_scores(shard, scores), generator=generator)
    return _name_rows(shard, select(shard), ids)


def _agreed_scores(shard: Shard, scores: Tensor | None) -> Tensor | None:
    """A rank without rows need not pass any."""
    offers = shard.ranks.decide(scores is not None if len(shard.rows) else None, list)
    if True in offers and False in offers:
        raise ValueError("only some ranks have scores; pass them on every rank, or on none")
    if True not in offers:
        return None
    return shard.rows.w[:0] if scores is None else scores


def _read_ids(ids: Any, x: Tensor) -> Tensor:
    ids = integer_vector("ids", ids, x.device)
    if ids.shape != x.shape[:1]:
        raise ValueError(
            f"ids has shape {tuple(ids.shape)}; pass one id for each of the {len(x)} rows of x"
        )
    if len(ids) and ids.min() < 0:
        raise ValueError(f"ids holds {int(ids.min())}; pass ids from 0 up")
    return ids


def _check_distinct(shard: Shard, ids: Tensor) -> None:
    rounds = -(-shard.total // _IDS_EACH_ROUND)
    # By a large prime first, so that ids at even steps do not all fall into one round.
    turns = ids % 1_000_003 % max(1, rounds)
    for turn in range(rounds):
        shard.ranks.decide(ids[turns == turn], _refuse_repeats)


def _refuse_repeats(offers: list[Tensor]) -> None:
    ids = torch.cat(offers).sort().values
    repeats = ids[1:][ids[1:] == ids[:-1]]
    if len(repeats):
        holders = [rank for rank, own in enumerate(offers) if (own == repeats[0]).any()]
        raise ValueError(
            f"ids holds {int(repeats[0])} more than once, on the ranks {holders}; pass ids that "
            "are distinct over all ranks, without the rows that a DistributedSampler repeats"
        )


def _name_rows(shard: Shard, selection: Selection, ids: Tensor | None) -> Selection:
    """The first rank's `selection`, with ids in place of positions."""
    is_here, index = shard.find(selection.indices)
    names = (shard.stored.indices if ids is None else ids)[index]

    def assemble(offers: list[tuple[Tensor, Tensor]]) -> Selection:
        places, all_names = (torch.cat(parts) for parts in zip(*offers, strict=True))
        return replace(selection, indices=all_names[places.argsort()], repairs=shard.repairs)

    return shard.ranks.decide((is_here.nonzero()[:, 0], names), assemble)
