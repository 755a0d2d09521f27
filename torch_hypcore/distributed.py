"""Selection from rows that are spread over the ranks of torch.distributed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import overload

import torch
import torch.distributed as dist
from torch import Tensor

from ._util.interop import accepts_arrays
from ._util.progress import Progress
from ._util.ranks import Ranks
from .selection.modules import (
    Coreset,
    HyperbolicKCenterCoreset,
    Scores,
    WeightedModule,
    WeightedSubset,
    result_of,
    unpack,
)
from .selection.together import select_together

__all__ = ["select"]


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
        What `module.select` gives, with `ids` for indices.

    Raises:
        ValueError: on every rank, if any rank's rows or settings are bad, or differ from the
            others', or if an id is repeated.

    >>> x = torch.tensor([[0.0, 0.0], [0.5, 0.0], [0.9, 0.0], [-0.8, 0.0]])
    >>> select(HyperbolicKCenterCoreset(size=3, c=1.0), x, ids=[10, 11, 12, 13]).indices
    tensor([12, 13, 10])
    """
    ranks = Ranks(group, x.device if isinstance(x, Tensor) else torch.device("cpu"))
    with Progress("selecting", wanted=progress and ranks.rank == 0), ranks.failing_together():
        selection = select_together(*unpack(module), ranks, x, ids, scores, generator)
    return result_of(module, selection.deliver())
