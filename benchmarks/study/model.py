"""A Poincaré embedding of a taxonomy, trained with geoopt, for the notebooks and the study."""

from __future__ import annotations

import math

import geoopt
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, embedding, normalize, pad
from torch.nn.utils.rnn import pad_sequence

from torch_hypcore import geometry

_NEGATIVES = 16
_LEARNING_RATE = 0.2
_TURN_DECAY = 0.6
_FIRST_EDGE_LENGTH = 0.6
_MOST_SCORED = 600  # nodes, evenly spaced; each is ranked against all


class Model:
    """Draws each node toward its ancestors and away from other nodes.

    The loss is that of Nickel and Kiela, "Poincaré Embeddings for Learning Hierarchical
    Representations" (2017).
    """

    def __init__(self, ancestors: list[list[int]], dim: int, seed: int = 0) -> None:
        # In float64, since geoopt holds float32 rows within 6.2 of the origin.
        self.ball = geoopt.PoincareBall(c=1.0).double()
        self._generator = torch.Generator().manual_seed(seed)
        start = 1e-3 * torch.randn(len(ancestors), dim, generator=self._generator).double()
        self._points = geoopt.ManifoldParameter(start, manifold=self.ball)
        self._optimizer = geoopt.optim.SparseRiemannianAdam([self._points], lr=_LEARNING_RATE)
        self._counts = torch.tensor([len(ups) for ups in ancestors])
        # A lineage is the node, its ancestors, and the node again as padding.
        lineages = [torch.tensor([node, *ups]) for node, ups in enumerate(ancestors)]
        padded = pad_sequence(lineages, batch_first=True, padding_value=-1)
        self._lineages = padded.where(padded >= 0, padded[:, :1])

    @property
    def points(self) -> Tensor:
        """[n, dim], in `ball`."""
        return self._points.detach()

    def set_rate(self, share: float) -> None:
        """Of the first learning rate."""
        self._optimizer.param_groups[0]["lr"] = share * _LEARNING_RATE

    def step(self, nodes: Tensor, weights: Tensor | float = 1.0) -> Tensor:
        """One optimiser step, in which each of `nodes` meets an ancestor. Gives their losses."""
        has_ancestor = self._counts[nodes] > 0
        nodes, losses = nodes[has_ancestor], self.points.new_zeros(len(nodes))
        lineages, generator = self._lineages[nodes], self._generator
        which = (torch.rand(len(nodes), generator=generator) * self._counts[nodes]).long()
        others = torch.randint(len(self._counts), (len(nodes), _NEGATIVES), generator=generator)
        candidates = torch.cat([lineages.gather(1, 1 + which[:, None]), others], 1)
        rows = embedding(torch.cat([nodes[:, None], candidates], 1), self._points, sparse=True)
        distances = geometry.distance(rows[:, :1], rows[:, 1:], manifold=self.ball)
        is_related = pad((others[..., None] == lineages[:, None]).any(-1), (1, 0))
        logits = -distances.masked_fill(is_related, math.inf)
        losses[has_ancestor] = cross_entropy(logits, torch.zeros_like(nodes), reduction="none")
        self._optimizer.zero_grad()
        ((weights * losses).sum() / len(nodes)).backward()
        self._optimizer.step()
        return losses.detach()

    def fit(self, steps: int, batch_size: int) -> Tensor:
        """Lays the tree out roughly, so that few steps are needed, and trains on random nodes."""
        # A node leaves the origin in nearly the direction of its ancestors, the root aside.
        depth = self._counts[:, None]
        turns = torch.randn(self.points.shape, generator=self._generator).double()
        turns *= _TURN_DECAY**depth * (depth > 0)
        is_ancestor = self._lineages != self._lineages[:, :1]
        heading = normalize(turns + (turns[self._lineages] * is_ancestor[..., None]).sum(1))
        self.points.copy_(self.ball.expmap0(_FIRST_EDGE_LENGTH / 2 * depth * heading))
        for _ in range(steps):
            self.step(torch.randint(len(self._counts), (batch_size,), generator=self._generator))
        return self.points

    def quality(self) -> float:
        """Mean average precision in finding ancestors by distance.

        It is 1 if each node is nearer to all its ancestors than to any other. A tie counts against.
        """
        x, scored = self.points, self._counts.nonzero()[:, 0]
        scored = scored[:: math.ceil(len(scored) / _MOST_SCORED)]
        lineages = self._lineages[scored]
        distances = geometry.pairwise_distance(x[scored], x, manifold=self.ball)
        wanted = distances.gather(1, lineages).where(lineages != scored[:, None], math.inf)
        wanted, unwanted = wanted.sort()[0], distances.scatter(1, lineages, math.inf).sort()[0]
        found = torch.arange(1, wanted.shape[1] + 1)
        precision = found / (found + torch.searchsorted(unwanted, wanted, right=True))
        return (precision.where(wanted.isfinite(), 0).sum(1) / self._counts[scored]).mean().item()
