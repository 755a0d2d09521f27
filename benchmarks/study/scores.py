"""Labelling when some rows matter far more than others, and junk has the highest score of all."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import product

import torch
from torch import Tensor

from torch_hypcore import HyperbolicRepresentatives

from ..timing import table
from . import measures, methods
from .embeddings import Embedding
from .report import spread

_SKEW = 8  # a score is a uniform number to this power

# From the rows, their scores and a count, to the picks.
Method = Callable[[Tensor, Tensor, int, torch.Generator], Tensor]


def _scored(x: Tensor, scores: Tensor, size: int, generator: torch.Generator) -> Tensor:
    return HyperbolicRepresentatives(size=size, c=1.0)(x, scores=scores, generator=generator)


def _ignoring_scores(method: methods.Method) -> Method:
    return lambda x, _, size, generator: method(x, size, generator).indices


METHODS: dict[str, Method] = {
    "random": _ignoring_scores(methods.random),
    "random, by score": lambda _, scores, size, own: scores.multinomial(size, generator=own),
    "representatives, without scores": _ignoring_scores(methods.representatives),
    "representatives": _scored,
}


def _part(embedding: Embedding, rows: int, generator: torch.Generator) -> Embedding:
    index = methods.random(embedding.x, rows, generator).indices
    classes = {task: own[index] for task, own in embedding.classes.items()}
    return Embedding(embedding.name, embedding.x[index], classes)


def trial(embedding: Embedding, scores: Tensor, picks: Tensor) -> tuple[float, float, int]:
    """The accuracy with each real row weighted by its score, the picks' mean score, their junk."""
    x, real, classes = embedding.x, embedding.real_rows, next(iter(embedding.classes.values()))
    is_right = classes[picks][measures.nearest_picks(x[:real], x[picks])] == classes[:real]
    accuracy = (is_right * scores[:real]).sum(1).max() / scores[:real].sum()
    return 100 * accuracy.item(), scores[picks].mean().item(), int((picks >= real).sum())


def report(embeddings: Sequence[Embedding], rows: int, size: int, seeds: int) -> None:
    trials = defaultdict(list)
    for whole, seed in product(embeddings, range(seeds)):
        generator = torch.Generator().manual_seed(seed)
        embedding = _part(whole, rows, generator).with_junk(seed)
        scores = torch.rand(len(embedding.x), generator=generator) ** _SKEW
        scores[embedding.real_rows :] = 1
        for name, method in METHODS.items():
            picks = method(embedding.x, scores, size, generator)
            trials[name, whole.name].append(trial(embedding, scores, picks))

    def cell(name: str, embedding: Embedding) -> str:
        accuracies, means, junk = zip(*trials[name, embedding.name], strict=True)
        return f"{max(junk)}; {sum(means) / seeds:.2f}; {spread(accuracies)}"

    table(
        f"{size} picks of {rows:,} scored rows: the most junk; mean score; weighted accuracy, %",
        ["method", *(embedding.name for embedding in embeddings)],
        ([name, *(cell(name, embedding) for embedding in embeddings)] for name in METHODS),
    )
