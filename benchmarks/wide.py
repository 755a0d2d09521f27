"""Rows of 128 to 768 columns, each call beside the matrix product that bounds it, or a peer."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from torch_hypcore import assign, frechet_mean, kmeans
from torch_hypcore.geometry import pairwise_distance

from . import inputs
from .memory import extra_bytes
from .timing import duration, race, ratio, table

_PATIENCE = 1.0  # seconds for each row


def run() -> None:
    header = ["call", "rows", "time", "beside", "ratio"]
    table("Wide rows", header, (*_assignments(), *_means(), *_tables()))
    make = partial(inputs.cloud, 20_000, 768, 4, 0.6)
    for name, call in ("`frechet_mean`", frechet_mean), ("`kmeans`, k = 16", partial(kmeans, k=16)):
        print(f"\n{name}, beyond an input of 3,072 bytes a row: {extra_bytes(call, make)}")


def _row(
    title: str, x: Tensor, ours: Callable[[], object], beside: str, peer: Callable[[], object]
) -> list[str]:
    took, theirs = race({"ours": ours, "peer": peer}, _PATIENCE).values()
    return [title, f"{len(x):,} × {x.shape[1]}", duration(took), beside, ratio(took / theirs)]


def _product(x: Tensor, count: int) -> Callable[[], Tensor]:
    """In float32, into memory that is already there."""
    x = x.float()
    return partial(torch.mm, x, x[:count].T, out=x.new_zeros(len(x), count))


def _assignments() -> Iterator[list[str]]:
    wide = inputs.cloud(100_000, 768, 4, 0.6)
    some = wide[:20_000]
    cases = [
        ("", wide, 1024),
        ("", wide, 16),
        ("", inputs.cloud(50_000, 384, 4, 0.6), 256),
        ("", inputs.cloud(50_000, 128, 4, 0.6), 1024),
        (", float64", some.double(), 1024),
        (", two tight clusters", some[torch.arange(len(some)) % 2] + 1e-4 * some, 1024),
    ]
    for note, x, count in cases:
        title, ours = f"`assign` to {count:,}{note}", partial(assign, x, x[-count:])
        yield _row(title, x, ours, "the float32 product", _product(x, count))


def _means() -> Iterator[list[str]]:
    x = inputs.cloud(20_000, 768, 4, 0.6)
    yield _row("`frechet_mean`", x, partial(frechet_mean, x), "`x.mean(0)`", partial(x.mean, 0))
    for rows, k in (x, 16), (inputs.cloud(10_000, 384, 4, 0.6), 256):
        ours, beside = partial(kmeans, rows, k), "one turn's product"
        yield _row(f"`kmeans`, k = {k}", rows, ours, beside, _product(rows, k))


def _tables() -> Iterator[list[str]]:
    x, y = (rows.requires_grad_() for rows in inputs.cloud(2048, 384, 4, 0.6).chunk(2))

    def both_ways(call: Callable[[Tensor, Tensor], Tensor]) -> Callable[[], object]:
        return lambda: torch.autograd.grad(call(x, y).sum(), (x, y))

    ours, peer = both_ways(pairwise_distance), both_ways(torch.cdist)
    yield _row("`pairwise_distance`, and backward", x, ours, "`torch.cdist`", peer)
