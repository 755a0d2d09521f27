"""Ten neighbours of every row, build included, against faiss on the hyperboloid."""

from __future__ import annotations

import importlib.util
import time
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

import torch_hypcore as th

from . import inputs
from .memory import extra_bytes
from .timing import duration, race, ratio, table

_K = 10
_SETS = (
    "wordnet_nouns_d10",
    "fashion_d16",
    "dblp_d10",
    "planaria_d2",
    "fashion_clipped_d128",
    "wordnet_text_d384",
)
_MOST_FLAT_PAIRS = 5 * 10**8  # past that, the flat index is timed on a share of the queries
_QUERY_BLOCK = 4096  # faiss's own, so that a share runs at the rate of all
_GROWTH = 10**5, 10**6

_knn = partial(th.knn, k=_K, c=1.0)


def run() -> None:
    header = ["data", "rows", "`knn`", "centred"]
    if importlib.util.find_spec("faiss"):
        header += ["faiss flat", "its recall", "our speed", "faiss HNSW", "its recall"]
    table("Ten neighbours of every row", header, (_compare(*each) for each in _sets()))
    if "faiss flat" in header:
        print("\nA time marked * is scaled from a share of the queries. HNSW has M = 32, and")
        print("faiss's defaults otherwise. Recall is the share of the exact neighbours found.")
    header = ["rows", "time", "growth", "extra memory", "4 × the input plus the result"]
    table("Growth of `knn` with the rows of `datasets.hierarchy`", header, _growth())


def _sets() -> Iterator[tuple[str, Tensor]]:
    found = [(name, x) for name in _SETS if (x := inputs.real(name)) is not None]
    yield from found or [inputs.wordnet(), ("generated cloud", inputs.cloud(10_000, 128, 3, 0.5))]


def _compare(name: str, x: Tensor) -> list[str]:
    cells = [name, f"{len(x):,} × {x.shape[1]}"]
    runs = {"plain": partial(_knn, x), "centred": partial(_knn, x, centered=True)}
    if not importlib.util.find_spec("faiss"):
        return cells + [duration(seconds) for seconds in race(runs).values()]
    import faiss

    faiss.omp_set_num_threads(torch.get_num_threads())
    rows, queries = _on_hyperboloid(x)
    count = min(len(x), _QUERY_BLOCK * max(1, _MOST_FLAT_PAIRS // len(x) // _QUERY_BLOCK))
    some = np.arange(count) * len(x) // count

    def search(index: faiss.Index, asking: np.ndarray) -> np.ndarray:
        index.add(rows)
        return index.search(queries[asking], _K + 1)[1]  # one of which may be the query

    def flat() -> np.ndarray:
        return search(faiss.IndexFlatIP(rows.shape[1]), some)

    ours, centred, theirs = race({**runs, "flat": flat}).values()
    theirs *= len(x) / count
    start = time.perf_counter()
    graph = faiss.IndexHNSWFlat(rows.shape[1], 32, faiss.METRIC_INNER_PRODUCT)
    by_graph, graph_seconds = search(graph, np.arange(len(x))), time.perf_counter() - start
    exact = _knn(x).indices.numpy()
    cells += duration(ours), duration(centred), duration(theirs) + " *" * (count < len(x))
    cells += _recall(flat(), exact[some]), ratio(theirs / ours)
    return [*cells, duration(graph_seconds), _recall(by_graph, exact)]


def _on_hyperboloid(x: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Float32 rows and queries, whose inner product is −cosh d."""
    squared = x.double().square().sum(1, keepdim=True)
    rows = (torch.cat([1 + squared, 2 * x.double()], 1) / (1 - squared)).float()
    return rows.numpy(), torch.cat([-rows[:, :1], rows[:, 1:]], 1).numpy()


def _recall(found: np.ndarray, exact: np.ndarray) -> str:
    return f"{(exact[:, :, None] == found[:, None]).any(2).mean():.3f}"


def _hierarchy(rows: int) -> Tensor:
    return th.datasets.hierarchy(rows).points


def _growth() -> Iterator[list[str]]:
    sets = [_hierarchy(count) for count in _GROWTH]
    small, large = race({str(len(x)): partial(_knn, x) for x in sets}).values()
    yield [f"{_GROWTH[0]:,}", duration(small), "", "", ""]
    allowed = 4 * sets[1][0].nbytes + 16 * _K  # an int64 and a float64 for each neighbour
    memory = extra_bytes(_knn, partial(_hierarchy, _GROWTH[1])), f"{allowed} bytes a row"
    yield [f"{_GROWTH[1]:,}", duration(large), ratio(large / small), *memory]
