"""Training an embedding on a subset that is chosen afresh from the embedding itself."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import count, islice, product

import torch
from torch import Tensor

from torch_hypcore import CoresetSampler

from . import junk
from .methods import Method, methods
from .model import Model
from .taxonomy import Taxonomy

_DIM = 10
_BATCH_SIZE = 64
_EPOCHS_PER_SUBSET = 2


def measure(
    taxonomy: Taxonomy, budget: int, steps: Sequence[int], seeds: int
) -> dict[tuple[str, str], list[list[float]]]:
    """By data and method: a learning curve for each seed."""
    return {
        (data, method): [learning_curve(taxonomy, share, select, steps, s) for s in range(seeds)]
        for (data, share), (method, select) in product(junk.SHARES.items(), methods(budget).items())
    }


def learning_curve(
    taxonomy: Taxonomy, junk_share: float, select: Method, steps: Sequence[int], seed: int
) -> list[float]:
    """The quality on the real nodes after each of `steps`, which must ascend."""
    generator = torch.Generator().manual_seed(seed)
    model = Model(junk.with_junk_nodes(taxonomy.ancestors, junk_share, generator), _DIM, seed)
    sampler = CoresetSampler(select, lambda: model.points, every=_EPOCHS_PER_SUBSET, seed=seed)
    scores = []
    for step, nodes in enumerate(islice(_batches(sampler), steps[-1]), 1):
        model.step(nodes)
        if step in steps:
            scores.append(model.quality(len(taxonomy)))
    return scores


def _batches(sampler: CoresetSampler) -> Iterator[Tensor]:
    for epoch in count():
        sampler.set_epoch(epoch)
        yield from torch.tensor(list(sampler)).split(_BATCH_SIZE)
