"""The ways to choose a subset: the library's, and those that people would use otherwise."""

from __future__ import annotations

import importlib.util
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_hypcore import (
    HyperbolicKCenterCoreset,
    HyperbolicRepresentatives,
    HyperbolicStratifiedSample,
)

# So little curvature that, in float64, the unit ball is flat.
_FLAT = 1e-30
# apricot holds an n × n matrix. This is as many rows as the representatives sample for 256 picks.
_APRICOT_ROWS = 4096


class Picks(NamedTuple):
    indices: Tensor
    weights: Tensor | None = None  # where the method has its own


class Cost(NamedTuple):
    wall_seconds: float
    cpu_seconds: float


Method = Callable[[Tensor, int, torch.Generator], Picks]


def random(x: Tensor, size: int, generator: torch.Generator) -> Picks:
    return Picks(torch.randperm(len(x), generator=generator)[:size])


def representatives(x: Tensor, size: int, generator: torch.Generator) -> Picks:
    found = HyperbolicRepresentatives(size=size, c=1.0).select(x, generator=generator)
    return Picks(found.indices, found.weights)


def stratified(x: Tensor, size: int, generator: torch.Generator) -> Picks:
    found = HyperbolicStratifiedSample(size=size, c=1.0).select(x, generator=generator)
    return Picks(found.indices, found.weights)


def farthest_first(c: float = 1.0, **options: Any) -> Method:
    def select(x: Tensor, size: int, generator: torch.Generator) -> Picks:
        module = HyperbolicKCenterCoreset(size=size, c=c, **options)
        return Picks(module(x.double() if c == _FLAT else x, generator=generator))

    return select


def apricot(x: Tensor, size: int, generator: torch.Generator) -> Picks:
    """Facility location with apricot's default, Euclidean, similarity, on a random sample."""
    threads = torch.get_num_threads()
    from apricot import FacilityLocationSelection

    sample = random(x, _APRICOT_ROWS, generator).indices
    found = FacilityLocationSelection(size, optimizer="lazy").fit(x[sample].double().numpy())
    torch.set_num_threads(threads)  # numba, as it starts, gives OpenMP every core
    return Picks(sample[found.ranking])


def kmeans(x: Tensor, size: int, generator: torch.Generator) -> Picks:
    """The row nearest each of scikit-learn's centres, which are fitted to all ball coordinates."""
    from sklearn.cluster import KMeans
    from sklearn.metrics import pairwise_distances_argmin

    rows, seed = x.float().numpy(), int(torch.randint(2**31, (), generator=generator))
    centers = KMeans(size, n_init=1, random_state=seed).fit(rows).cluster_centers_
    return Picks(torch.from_numpy(pairwise_distances_argmin(centers, rows)))


def cosine_kmeans(x: Tensor, size: int, generator: torch.Generator) -> Picks:
    """The same on rows of unit length, whose Euclidean order is that of cosine similarity."""
    return kmeans(normalize(x), size, generator)


_OPTIONAL = {"apricot": ("apricot", apricot), "k-means": ("sklearn", kmeans)}


def missing() -> list[str]:
    """The baselines whose package is not installed."""
    return [name for name, (module, _) in _OPTIONAL.items() if not importlib.util.find_spec(module)]


def available() -> dict[str, Method]:
    return {
        "random": random,
        "representatives": representatives,
        "stratified": stratified,
        "farthest-first": farthest_first(),
        "Euclidean farthest-first": farthest_first(_FLAT),
        **{name: method for name, (_, method) in _OPTIONAL.items() if name not in missing()},
    }


def per_class(method: Method, classes: Tensor) -> Method:
    """Shares the budget equally among the classes, and picks within each."""

    def select(x: Tensor, size: int, generator: torch.Generator) -> Picks:
        groups = [(classes == label).nonzero()[:, 0] for label in classes.unique()]
        sizes = map(len, torch.arange(size).tensor_split(len(groups)))
        parts = zip(groups, sizes, strict=True)
        return Picks(torch.cat([rows[method(x[rows], m, generator).indices] for rows, m in parts]))

    return select


def choose(
    method: Method, x: Tensor, budgets: Sequence[int], seed: int
) -> tuple[dict[int, Picks], Cost]:
    """The picks for each of the ascending budgets, and what the largest cost."""

    def pick(size: int) -> Picks:
        return method(x, size, torch.Generator().manual_seed(seed))

    wall, cpu = time.perf_counter(), time.process_time()
    most = pick(budgets[-1])
    cost = Cost(time.perf_counter() - wall, time.process_time() - cpu)
    # apricot compiles for seconds in every fit, and a greedy run holds all the shorter ones.
    fewer = {m: Picks(most.indices[:m]) if method is apricot else pick(m) for m in budgets[:-1]}
    return {**fewer, budgets[-1]: most}, cost
