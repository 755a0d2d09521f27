"""Selection from rows that are spread over the ranks of torch.distributed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, overload

import torch
import torch.distributed as dist
from torch import Tensor

from ._util.checks import check_generator, check_matrix, integer_vector
from ._util.interop import accepts_arrays
from ._util.progress import Progress
from ._util.ranks import Ranks
from .rows.conversion import read_scores
from .rows.sources import OnRanks
from .selection.modules import (
    Coreset,
    HyperbolicKCenterCoreset,
    Scores,
    SubsetModule,
    WeightedModule,
    WeightedSubset,
)
from .selection.objective import Request

__all__ = ["select"]

_IDS_EACH_ROUND = 2**22  # that the first rank holds to compare them


@overload
def select(
    module: HyperbolicKCenterCoreset,
    x: Tensor,
    *,
    ids: Tensor | Sequence[int] | None = None,
    group: dist.ProcessGroup | None = None,
    progress: bool = False,
) -> Coreset: ...


@overload
def select(
    module: WeightedModule,
    x: Tensor,
    *,
    ids: Tensor | Sequence[int] | None = None,
    scores: Scores | None = None,
    generator: torch.Generator | None = None,
    group: dist.ProcessGroup | None = None,
    progress: bool = False,
) -> WeightedSubset: ...


@accepts_arrays("x")
def select(
    module: HyperbolicKCenterCoreset | WeightedModule,
    x: Tensor,
    *,
    ids: Tensor | Sequence[int] | None = None,
    scores: Scores | None = None,
    generator: torch.Generator | None = None,
    group: dist.ProcessGroup | None = None,
    progress: bool = False,
) -> Coreset | WeightedSubset:
    """`module.select` for the rows of all ranks, which stay where they are.

    Every rank must call it, and gets the same result, or the same error if any rank's input is
    bad. The guarantee mode proves the module's ε, with a few more rows than one process keeps.
    All else makes the same picks as one process, up to rounding.

    Args:
        module: with the same settings and space on every rank. `method="paper"` is not offered.
        x: this rank's rows [n, D]. n may be 0.
        ids: [n] whole numbers from 0 up, distinct over all ranks, that name the rows in the
            result. By default, the ranks' rows are numbered end to end.
        scores: [n], for this rank's rows, if the module takes them.
        generator: for such a module. The first rank's is used.
        group: the process group; by default the world, or this process if there is none.
        progress: the first rank draws a bar on standard error, once the call has taken a second.

    Shapes: int64 indices [m] and 0-dimensional radii and bounds, on the device of `x`.

    Returns:
        What `module.select` gives, with `ids` for indices. An `assignment` is that of this rank's
        rows, and so the one part that differs between ranks.

    Raises:
        ValueError: on every rank, if any rank's rows or settings are bad, or differ from the
            others', or if an id is repeated.

    >>> x = torch.tensor([[0.0, 0.0], [0.5, 0.0], [0.9, 0.0], [-0.8, 0.0]])
    >>> select(HyperbolicKCenterCoreset(size=3, c=1.0), x, ids=[10, 11, 12, 13]).indices
    tensor([12, 13, 10])
    """
    ranks = Ranks(group, x.device if isinstance(x, Tensor) else torch.device("cpu"))
    with Progress("selecting", wanted=progress and ranks.rank == 0), ranks.failing_together():
        source = _open(module, ranks, x, ids, scores, generator)
        selection = source.finish(module.objective.select(source, Request(generator=generator)))
    return module.result(selection)


def _open(module: Any, ranks: Ranks, x: Tensor, ids: Any, scores: Any, generator: Any) -> OnRanks:
    if not isinstance(module, SubsetModule):
        raise TypeError(
            f"module is a {type(module).__name__}; pass a HyperbolicKCenterCoreset, "
            "HyperbolicRepresentatives or HyperbolicStratifiedSample"
        )
    check_matrix("x", x)
    check_generator(generator)
    if not module.takes_scores and (scores is not None or generator is not None):
        raise ValueError("this module takes no scores or generator on ranks; leave them out")
    columns = {} if ids is None else {"ids": (ids := _read_ids(ids, x))}
    if scores is not None:
        columns["scores"] = read_scores(scores, x.shape[:1], x.device)
    objective, options = module.objective, module.options
    settings = {"the objective": type(objective).__name__} if module.takes_scores else {}
    settings |= {**objective.keywords(), "on_invalid": options.on_invalid}
    source = OnRanks(ranks, options.converter(x), x.detach(), columns, settings)
    if "ids" in source.columns:
        _check_distinct(source, source.columns["ids"] if ids is None else ids)
    return source


def _read_ids(ids: Any, x: Tensor) -> Tensor:
    ids = integer_vector("ids", ids, x.device)
    if ids.shape != x.shape[:1]:
        raise ValueError(
            f"ids has shape {tuple(ids.shape)}; pass one id for each of the {len(x)} rows of x"
        )
    if len(ids) and ids.min() < 0:
        raise ValueError(f"ids holds {int(ids.min())}; pass ids from 0 up")
    return ids


def _check_distinct(source: OnRanks, ids: Tensor) -> None:
    rounds = -(-int(source.counts) // _IDS_EACH_ROUND)
    # By a large prime first, so that ids at even steps do not all fall into one round.
    turns = ids % 1_000_003 % max(1, rounds)
    for turn in range(rounds):
        source.ranks.decide(ids[turns == turn], _refuse_repeats)


def _refuse_repeats(offers: list[Tensor]) -> None:
    ids = torch.cat(offers).sort().values
    repeats = ids[1:][ids[1:] == ids[:-1]]
    if len(repeats):
        holders = [rank for rank, own in enumerate(offers) if (own == repeats[0]).any()]
        raise ValueError(
            f"ids holds {int(repeats[0])} more than once, on the ranks {holders}; pass ids that "
            "are distinct over all ranks, without the rows that a DistributedSampler repeats"
        )
