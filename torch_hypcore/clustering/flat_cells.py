"""Euclidean k-means, for the cells whose means start the hyperbolic search.

With few centres, a turn costs little more than its calls. So many starts take their turns together.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..geometry.points import squared_norms

_MOST_STARTS = 64
_MOST_PAIRS = 2**18  # of a row and a centre, over all starts
_TURNS = 6
_ALIKE = 0.9  # the share of rows on which two clusterings agree


def flat_cells(
    z: Tensor, weights: Tensor, k: int, count: int, generator: torch.Generator
) -> Tensor:
    """Labels [count, n] of rows `z` [n, D], from the best of as many starts as are cheap."""
    starts = max(count, min(_MOST_STARTS, _MOST_PAIRS // (k * len(z))))
    labels = _seed(z, weights, k, starts, generator)
    if starts == count:
        return labels
    labels, costs = _take_turns(z, weights, k, labels)
    return _first_unlike(labels[costs.argsort(stable=True)], k, count)


def _first_unlike(labels: Tensor, k: int, count: int) -> Tensor:
    """The best starts often end alike, so those that repeat a chosen one go to the back."""
    chosen = []
    for _ in range(count):
        first, labels = labels[0], labels[1:]
        chosen.append(first)
        shared = labels.new_zeros(len(labels), k * k)
        shared.scatter_add_(1, labels * k + first, torch.ones_like(labels))
        is_alike = shared.view(-1, k, k).amax(2).sum(1) > _ALIKE * len(first)
        labels = torch.cat([labels[~is_alike], labels[is_alike]])
    return torch.stack(chosen)


def _seed(z: Tensor, weights: Tensor, k: int, starts: int, generator: torch.Generator) -> Tensor:
    """The cells of greedy k-means++, for each start."""
    shape = (k, starts, 2 + int(math.log(k)))
    draws = torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")
    norms, each = squared_norms(z), torch.arange(starts, device=z.device)
    squares = z.new_full((starts, len(z)), math.inf)
    labels = torch.zeros_like(squares, dtype=torch.int64)
    for step, own in enumerate(draws.to(z.device)):
        running = (weights * squares if step else weights.expand(starts, -1)).cumsum(1)
        marks = (own if step else own[:, :1]) * running[:, -1:]
        trials = torch.searchsorted(running, marks, right=True).clamp_max_(len(z) - 1)
        table = _product(-2 * z[trials], z.T).add_(norms).add_(norms[trials, None])
        table = table.clamp_min_(0).clamp_max_(squares[:, None])
        best = table[each, _product(table, weights).argmin(1)]
        squares, labels = best, labels.masked_fill_(best < squares, step)
    return labels


def _take_turns(z: Tensor, weights: Tensor, k: int, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Better cells for each start, and their cost less a constant."""
    members = z.new_zeros(len(labels), k, len(z)).scatter_(1, labels[:, None], 1)
    weighted, tiny = weights[:, None] * z, torch.finfo(z.dtype).tiny
    for _ in range(_TURNS):
        totals = _product(members, weights).clamp_min_(tiny)
        means = _product(members, weighted).div_(totals[..., None])
        table = _product(-2 * means, z.T).add_(means.square().sum(2, keepdim=True))
        least = table.amin(1, keepdim=True)
        members = table.eq_(least)  # far quicker than argmin, and a tie does no harm
    return members.max(1).indices, _product(least[:, 0], weights)


def _product(a: Tensor, b: Tensor) -> Tensor:
    """With `out`, which keeps autocast from narrowing it."""
    return torch.matmul(a, b, out=a.new_empty(*a.shape[:-1], *b.shape[1:]))
