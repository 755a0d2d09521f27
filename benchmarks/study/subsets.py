"""What a subset of a finished embedding is good for: covering, fitting centres, and labelling."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_hypcore import HyperbolicKCenterCoreset, assign, kcenter

from . import junk
from .methods import methods

_CENTERS = 16
_ROWS_AT_ONCE = 4096


class Accuracy(NamedTuple):
    """In percent, over the real rows that were not picked."""

    overall: float
    by_category: Tensor  # NaN for a category with no such row


class Trial(NamedTuple):
    """One subset's figures, on the real rows."""

    cover_radius: float
    fitted_radius: float
    junk_percent: float  # of the picks
    accuracy: dict[str, Accuracy]  # by the meaning of "nearest"; empty without labels


# By data and method, then by budget: one for each seed.
Trials = dict[tuple[str, str], dict[int, list[Trial]]]


def measure(x: Tensor, labels: Tensor | None, budgets: Sequence[int], seeds: int) -> Trials:
    trials: Trials = defaultdict(lambda: defaultdict(list))
    for (data, share), seed in product(junk.SHARES.items(), range(seeds)):
        generator = torch.Generator().manual_seed(seed)
        rows = junk.with_junk_rows(x, share, generator)
        noisy = None if labels is None else junk.with_junk_labels(labels, len(rows), generator)
        for budget in budgets:
            for method, select in methods(budget).items():
                picks = select(rows, generator=generator)
                trials[data, method][budget].append(score(rows, len(x), picks, noisy))
    return trials


def score(rows: Tensor, real: int, picks: Tensor, labels: Tensor | None) -> Trial:
    """The first `real` rows are no junk."""
    x, subset = rows[:real], rows[picks]
    cover, accuracy = assign(x, subset, c=1.0), {}
    if labels is not None:
        # A row's length does not change which direction is nearest to it.
        headings = normalize(subset).T
        aligned = torch.cat([(part @ headings).argmax(1) for part in x.split(_ROWS_AT_ONCE)])
        for meaning, nearest in {"distance": cover.labels, "direction": aligned}.items():
            accuracy[meaning] = _accuracy(labels[picks][nearest], labels[:real], picks)
    return Trial(
        cover.distances.max().item(),
        _fitted_radius(x, subset),
        100 * (picks >= real).double().mean().item(),
        accuracy,
    )


def references(x: Tensor) -> Iterator[tuple[str, int, float]]:
    """The size and fitted radius of subsets that have no budget."""
    yield "all rows", len(x), _fitted_radius(x, x)
    for eps in (0.25, 0.1):
        kept = HyperbolicKCenterCoreset(k=_CENTERS, eps=eps, c=1.0)(x)
        yield f"`k={_CENTERS}, eps={eps}`", len(kept), _fitted_radius(x, x[kept])


def _fitted_radius(x: Tensor, subset: Tensor) -> float:
    return assign(x, kcenter(subset, _CENTERS, c=1.0).centers, c=1.0).distances.max().item()


def _accuracy(guess: Tensor, truth: Tensor, picks: Tensor) -> Accuracy:
    is_asked = ~torch.isin(torch.arange(len(truth)), picks)
    right, asked = (
        truth.bincount(weights.double()) for weights in (is_asked & (guess == truth), is_asked)
    )
    return Accuracy(100 * float(right.sum() / asked.sum()), 100 * right / asked)
