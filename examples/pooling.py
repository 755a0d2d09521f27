"""A graph network with a pooling layer in the Poincaré ball, beside two baselines.

Each graph has two large parts of common kinds, and a motif of three nodes of a rare kind, which is
its class. A mean over all nodes dilutes the motif, and random picks often miss it. Farthest-first
gives it a node of its own, so the network learns sooner. By 100 steps the baselines catch up.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

import torch_hypcore as th
from torch_hypcore.geometry import expmap0, logmap0

PARTS, KINDS, WIDTH, KEPT, STEPS = torch.tensor([45, 16, 3]), 8, 16, 6, 40
NODES, CLASSES = int(PARTS.sum()), KINDS // 2

Pick = Callable[..., Tensor]


def make_graphs(count: int) -> tuple[Tensor, Tensor, Tensor]:
    """The nodes' features, each node's graph, and each graph's class."""
    kinds = torch.randint(CLASSES, (count, len(PARTS))) + torch.tensor([CLASSES, CLASSES, 0])
    features = torch.eye(KINDS)[kinds.repeat_interleave(PARTS, 1).flatten()]
    graph = torch.arange(count).repeat_interleave(NODES)
    return features + 0.1 * torch.randn_like(features), graph, kinds[:, -1]


def pool(x: Tensor, graph: Tensor, pick: Pick) -> tuple[Tensor, Tensor, Tensor]:
    """Fewer nodes: the centroid of each pick's cell, its graph, and how many nodes it merges."""
    picks = pick(x, batch=graph)
    cells = th.assign(x, x[picks], batch=graph, center_batch=graph[picks])
    return th.centroid(x, batch=cells.labels, n_groups=len(picks)), graph[picks], cells.counts


def random_picks(x: Tensor, batch: Tensor) -> Tensor:
    order = torch.rand(len(x) // NODES, NODES).argsort(1)
    return (order[:, :KEPT] + NODES * batch.unique()[:, None]).flatten()


class Network(nn.Module):
    """Embeds the nodes, pools them, and lets each vote from itself and its two nearest."""

    def __init__(self, pick: Pick | None) -> None:
        super().__init__()
        self.pick, self.encoder = pick, nn.Linear(KINDS, WIDTH)
        self.vote = nn.Sequential(nn.Linear(2 * WIDTH + 1, 64), nn.ReLU(), nn.Linear(64, CLASSES))

    def forward(self, features: Tensor, graph: Tensor) -> Tensor:
        x, counts = expmap0(self.encoder(features)), torch.ones_like(graph)
        if self.pick is not None:
            x, graph, counts = pool(x, graph, self.pick)
        own, neighbors = logmap0(x), th.knn(x.detach(), k=2, batch=graph).indices
        votes = self.vote(torch.cat([own, own[neighbors].mean(1), counts.log()[:, None]], 1))
        return votes.view(int(graph[-1]) + 1, -1, CLASSES).mean(1)


def accuracy(pick: Pick | None) -> Tensor:
    torch.manual_seed(0)
    network = Network(pick)
    optimizer = torch.optim.Adam(network.parameters(), lr=0.01)
    for _ in range(STEPS):
        features, graph, classes = make_graphs(24)
        optimizer.zero_grad()
        cross_entropy(network(features, graph), classes).backward()
        optimizer.step()
    features, graph, classes = make_graphs(300)
    return (network(features, graph).argmax(1) == classes).float().mean()


if __name__ == "__main__":
    print(f"test accuracy after {STEPS} steps")
    print(f"farthest-first pooling: {accuracy(th.HyperbolicKCenterCoreset(size=KEPT)):.1%}")
    print(f"pooling at random picks: {accuracy(random_picks):.1%}")
    print(f"no pooling: {accuracy(None):.1%}")
