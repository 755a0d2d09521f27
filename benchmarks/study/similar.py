"""Whether the rows that a search finds have the class that is looked for."""

from __future__ import annotations

import statistics

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_hypcore import knn

from .embeddings import Embedding

_NEIGHBORS, _TARGETS, _FOUND = 10, 20, 200


def report(every: list[Embedding]) -> None:
    print("\n## Similar rows\n")
    orders = "distance", "angle", "centred"
    titles = [f"{task}, {order}" for task in ("neighbours", "targets") for order in orders]
    print("| data |", " | ".join(titles), "| targets, mean of 5 centred |\n|" + "---|" * 8)
    for embedding in every:
        task, classes = next(iter(embedding.classes.items()))
        shares = *_of_neighbors(embedding.x, classes), *_like_targets(embedding.x, classes)
        print(f"| {task} |", " | ".join(f"{100 * share:.1f}" for share in shares), "|", flush=True)


def _of_neighbors(x: Tensor, classes: Tensor) -> list[float]:
    """At one distance from the origin, the order of distances is that of angles."""
    orders = (x, False), (normalize(x) / 2, False), (x, True)
    found = (knn(rows, k=_NEIGHBORS, centered=centered).indices for rows, centered in orders)
    return [float((classes[near] == classes[:, None]).double().mean()) for near in found]


def _like_targets(x: Tensor, classes: Tensor) -> list[float]:
    generator, shares = torch.Generator().manual_seed(0), []
    for kind in (classes.bincount() >= _TARGETS + _FOUND).nonzero()[:, 0]:
        own = (classes == kind).nonzero()[:, 0]
        targets = own[torch.randperm(len(own), generator=generator)[:_TARGETS]]
        centered = knn(x[targets], x, k=5, centered=True).centered_distances
        costs = torch.stack(
            [
                knn(x[targets], x, k=1).distances[:, 0],
                -(normalize(x) @ normalize(x[targets]).T).amax(1),
                centered[:, 0],
                centered.mean(1),
            ]
        )
        found = costs.index_fill(1, targets, torch.inf).topk(_FOUND, largest=False).indices
        shares.append((classes[found] == kind).double().mean(1).tolist())
    return [statistics.mean(column) for column in zip(*shares, strict=True)]
