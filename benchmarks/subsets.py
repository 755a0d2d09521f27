"""The speed of representatives, the stratified sample and isolation, and how it scales."""

from __future__ import annotations

import importlib.util
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from torch_hypcore import (
    CoresetSampler,
    HyperbolicRepresentatives,
    HyperbolicStratifiedSample,
    geometry,
    isolation,
)

from . import inputs, peers
from .memory import extra_bytes
from .timing import Run, duration, race, ratio, table

_REPRESENTATIVES = HyperbolicRepresentatives(size=256, c=1.0)
_SAMPLE = HyperbolicStratifiedSample(ratio=0.1, c=1.0)


def run() -> None:
    table("Weighted subsets", ["call", "ours", "yardstick", "speed"], _against_peers())
    table("Many groups", ["call, with scores", "one group", "in groups", "time"], _in_groups())
    header = ["call, D = 10", "1,000,000 rows", "10,000,000 rows", "growth", "extra memory"]
    table("Their growth with the rows", header, _growth())


def _against_peers() -> Iterator[list[str]]:
    if importlib.util.find_spec("apricot"):
        fashion = inputs.real("fashion_d16")
        name, x = "fashion_d16", None if fashion is None else fashion[:4096]
        if x is None:
            name, x = "a cloud", inputs.cloud(4096, 16, 8)
        title = f"256 representatives of 4,096 rows of {name}"
        yield _row(title, partial(_REPRESENTATIVES.select, x), "apricot", _apricot(x))
    wide, eighth = inputs.cloud(4096, 512, 4, 0.6), HyperbolicRepresentatives(ratio=1 / 8, c=1.0)
    title = "512 representatives of 4,096 × 512"
    yield _row(title, partial(eighth.select, wide), "`x @ x.T`", lambda: wide @ wide.T)
    if importlib.util.find_spec("faiss") and (text := inputs.real("wordnet_text_d384")) is not None:
        title, call = "256 representatives of wordnet_text_d384", _REPRESENTATIVES.select
        yield _row(title, partial(call, text), "faiss's k-means", _faiss_kmeans(text))
    name, x = inputs.wordnet()
    for title, call in (
        (f"a 10% sample of {name}", _SAMPLE.select),
        (f"256 representatives of {name}", _REPRESENTATIVES.select),
        (f"`isolation` of {name}", isolation),
    ):
        yield _row(title, partial(call, x), "geoopt, 16 picks", peers.geoopt_loop(x, 16))


def _apricot(x: Tensor) -> Run:
    """Its lazy facility location, on a table that is made beforehand."""
    from apricot import FacilityLocationSelection

    distances = geometry.pairwise_distance(x.double(), c=1.0).numpy()
    similarities = distances.max() - distances
    return lambda: FacilityLocationSelection(256, "precomputed", optimizer="lazy").fit(similarities)


def _faiss_kmeans(x: Tensor) -> Run:
    """With as many centres, and its defaults."""
    import faiss

    faiss.omp_set_num_threads(torch.get_num_threads())
    rows = x.float().numpy()
    return lambda: faiss.Kmeans(x.shape[1], 256).train(rows)


def _row(title: str, call: Run, yardstick: str, other: Run) -> list[str]:
    ours, theirs = race({"ours": call, "other": other}).values()
    return [title, duration(ours), f"{yardstick}, {duration(theirs)}", ratio(theirs / ours)]


def _in_groups() -> Iterator[list[str]]:
    x = inputs.cloud(200_000, 16, 8)
    scores, rows = x[:, 0].abs(), torch.arange(len(x))
    for kind in (HyperbolicRepresentatives, HyperbolicStratifiedSample):
        one = partial(kind(ratio=0.25).select, x[:4096], scores=scores[:4096])
        many = partial(one, batch=rows[:4096] % 1024)
        yield _grouped(f"`{kind.__name__}`, 4,096 rows in 1,024 groups", one, many)

    def epoch(**batch: Tensor) -> Run:
        return lambda: list(CoresetSampler(partial(_SAMPLE, **batch), x, scores=scores))

    title = "an epoch of the sampler, 200,000 rows in 10,000 classes"
    yield _grouped(title, epoch(), epoch(batch=rows % 10_000))


def _grouped(title: str, one: Run, many: Run) -> list[str]:
    alone, grouped = race({"one": one, "many": many}).values()
    return [title, duration(alone), duration(grouped), ratio(grouped / alone)]


def _growth() -> Iterator[list[str]]:
    make = partial(inputs.cloud, dim=10, mean=5, deviation=0.6, clip=6.2)
    small, large = make(10**6), make(10**7)
    for title, module in (("256 representatives", _REPRESENTATIVES), ("a 10% sample", _SAMPLE)):
        runs = {"small": partial(module.select, small), "large": partial(module.select, large)}
        quick, slow = race(runs).values()
        memory = extra_bytes(module.select, partial(make, 10**7))
        yield [title, duration(quick), duration(slow), ratio(slow / quick), memory]
