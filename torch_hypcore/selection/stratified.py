"""A sample along the tree order, whose weighted sums are unbiased."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._util.ranks import Ranks
from .sampling import (
    draw_systematically,
    new_generator,
    random_below,
    relative_scores,
    size_measures,
    tree_leaves,
)
from .weighted import Task, Weighted


class Stratified(Weighted):
    """Any strata give an unbiased sample, so the rounding of z cannot spoil it."""

    def pick(self, task: Task) -> tuple[Tensor, Tensor]:
        source, ranks = task.source, task.source.ranks
        generator = new_generator(task.generator, ranks, repeatable=False)
        scores = relative_scores(task.scores, ranks)
        measures = size_measures(scores, len(source.own), source.total, task.size, source.device)
        strata = tree_leaves(source, generator)
        draw = draw_systematically(measures, strata, task.size, generator, ranks, source.own.start)
        ordinals, weights, places = source.gather(draw.rows + source.own.start, *draw[1:])
        stride = spanning_order(task.size, generator).to(source.device)
        order = _along_tree(ordinals, places)[stride]
        return ordinals[order], weights[order]


def draw_from_strata(
    strata: Tensor, scores: Tensor | None, size: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """For rows whose leaves are known: `size` rows along the tree, and their weights. On the CPU.

    The rows of a stratum come in a random order, so from one stratum the draw is uniform.
    """
    ranks, count = Ranks.alone(), len(strata)
    shuffled = torch.randperm(count, generator=generator, device="cpu")
    scores = relative_scores(None if scores is None else scores[shuffled], ranks)
    measures = size_measures(scores, count, count, size, strata.device)
    draw = draw_systematically(measures, strata[shuffled], size, generator, ranks)
    order = _along_tree(draw.rows, draw.places)
    return shuffled[draw.rows[order]], draw.weights[order]


def _along_tree(rows: Tensor, places: Tensor) -> Tensor:
    # Rows that were taken outright have no length, and so share their places.
    by_row = rows.argsort()
    return by_row[places[by_row].argsort(stable=True)]


def spanning_order(count: int, generator: torch.Generator) -> Tensor:
    """A random permutation in which every run of consecutive entries is spread over [0, count).

    It steps round a circle by a share θ of it. If the continued fraction of θ has only small terms,
    any run of steps cuts the circle into arcs of like length (the three-distance theorem).
    """
    share = 0.0
    for term in random_below(2, generator, 24).tolist():
        share = 1 / (1 + term + share)
    stride = round(share * count)
    while math.gcd(stride, count) != 1:
        stride += 1
    return (random_below(count, generator) + stride * torch.arange(count, device="cpu")) % count
