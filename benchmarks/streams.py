"""What the order of the rows costs a stream, and how its time grows with them."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from torch_hypcore import CoresetStream, assign, datasets

from . import inputs
from .timing import duration, race, ratio, table

_SETTINGS = ((4, 0.1), (16, 0.25))
_CHUNKS, _SHUFFLES, _SIZE = 20, 30, 256


def run() -> None:
    name, x = inputs.wordnet()
    header = ["order", *(f"k = {k}, ε = {eps}" for k, eps in _SETTINGS)]
    table(f"Rows that a stream keeps of {name}, in {_CHUNKS} chunks", header, _counts(x))
    header = [
        "data",
        "all at once",
        "shuffled, 20 chunks",
        "shuffled, 2,000",
        "innermost first, 20",
    ]
    sets = {name: x, "DBLP": inputs.real("dblp_d10"), "Planaria": inputs.real("planaria_d2")}
    rows = ([title, *_radii(own)] for title, own in sets.items() if own is not None)
    table(f"True cover radius / reported bound, for a stream of {_SIZE} rows", header, rows)
    header = ["rows in a chunk", "50,000 rows", "500,000 rows", "growth"]
    table("A stream with k = 4 of a generated hierarchy, inner levels first", header, _growth())


def _growth() -> Iterator[list[str]]:
    def feed(x: Tensor, length: int) -> Tensor:
        return _feed(CoresetStream(k=4), x, len(x) // length).rows

    sets = {str(rows): datasets.hierarchy(rows).points for rows in (50_000, 500_000)}
    for length in (1000, 10_000, 50_000):
        few, many = race({name: partial(feed, x, length) for name, x in sets.items()}, 2).values()
        yield [f"{length:,}", duration(few), duration(many), ratio(many / few)]


def _counts(x: Tensor) -> Iterator[list[str]]:
    def kept(orders: list[Tensor], k: int, eps: float, chunks: int) -> str:
        counts = [len(_feed(CoresetStream(k=k, eps=eps), x[o], chunks).rows) for o in orders]
        return " to ".join(f"{count:,}" for count in sorted({min(counts), max(counts)}))

    outward = x.norm(dim=1).argsort()
    for title, orders, chunks in (
        ("all at once", [outward], 1),
        ("outermost first", [outward.flip(0)], _CHUNKS),
        (f"{_SHUFFLES} shuffles", [_shuffle(x, seed) for seed in range(_SHUFFLES)], _CHUNKS),
        ("innermost first", [outward], _CHUNKS),
    ):
        yield [title, *(kept(orders, k, eps, chunks) for k, eps in _SETTINGS)]


def _radii(x: Tensor) -> Iterator[str]:
    shuffled, outward = x[_shuffle(x, 0)], x[x.norm(dim=1).argsort()]
    for rows, chunks in ((x, 1), (shuffled, 20), (shuffled, 2000), (outward, 20)):
        stream = _feed(CoresetStream(size=_SIZE), rows, chunks)
        yield f"{assign(x, stream.rows).distances.max():.2f} / {stream.result().cover_radius:.2f}"


def _feed(stream: CoresetStream, x: Tensor, chunks: int) -> CoresetStream:
    for chunk in x.tensor_split(chunks):
        stream.update(chunk)
    return stream


def _shuffle(x: Tensor, seed: int) -> Tensor:
    return torch.randperm(len(x), generator=torch.Generator().manual_seed(seed))
