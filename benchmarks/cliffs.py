"""Calls that could be far slower than their neighbours: large k, wide rows, many groups.

A *full traversal* is the budget mode with `size=n` on the same rows.
"""

from __future__ import annotations

import itertools
import time
import warnings
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from torch_hypcore import CoresetStream, HyperbolicKCenterCoreset, datasets

from . import inputs
from .timing import Run, duration, race, ratio, table

_SWEPT_ROWS = 10_000
_ALLOWED_TRAVERSALS, _ALLOWED_SECONDS = 5, 0.05


def run() -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the guarantee mode kept")
        table(
            "Hard calls", ["call", "rows kept", "ours", "yardstick", "share of it"], _hard_calls()
        )
        header = ["outliers", "rows kept", "ours", "yardstick", "share of it"]
        table("Outliers, with k = 4 and ε = 0.1", header, _outliers())
        swept = list(_sweep())
    slow = [row for row in swept if row[-2] > _ALLOWED_TRAVERSALS * row[-1] + _ALLOWED_SECONDS]
    table(
        f"{len(slow)} of {len(swept)} calls on {_SWEPT_ROWS:,} rows take over 5 traversals + 50 ms",
        ["rows", "groups", "k", "ε", "ours", "full traversal"],
        ([*row[:-2], *map(duration, row[-2:])] for row in slow),
    )


def _hard_calls() -> Iterator[list[str]]:
    name, x = inputs.wordnet()
    full = "a full traversal", partial(HyperbolicKCenterCoreset(ratio=1), x)
    for k in (32, 64, 256):
        yield _row(f"{name}, k = {k}, ε = 0.1", partial(HyperbolicKCenterCoreset(k=k), x), *full)
    budget = HyperbolicKCenterCoreset(size=4096, k=256)
    yield _row(f"{name}, `select` with `size=4096, k=256`", lambda: budget.select(x).indices, *full)
    for rows in (20_000, 40_000):
        wide, module = inputs.cloud(rows, 300, 4), HyperbolicKCenterCoreset(k=16, eps=0.2)
        other = partial(HyperbolicKCenterCoreset(ratio=1), wide[:20_000])
        title = f"{rows:,} × 300 at one distance, k = 16, ε = 0.2"
        yield _row(title, partial(module, wide), "a full traversal of 20,000", other)

    small, groups = inputs.cloud(16_000, 8, 4, 0.6), torch.arange(16_000) // 8
    plain = partial(HyperbolicKCenterCoreset(size=4), small, batch=groups)
    proved = partial(HyperbolicKCenterCoreset(k=2, eps=0.25), small, batch=groups)
    yield _row("2,000 groups of 8 rows, k = 2, ε = 0.25", proved, "`size=4`", plain)
    warm = partial(plain, initial=torch.arange(0, 16_000, 8))
    yield _row("the same with `size=4` and `initial`", warm, "no `initial`", plain)
    shuffled = x[torch.randperm(len(x), generator=torch.Generator().manual_seed(0))]
    for eps in (0.25, 0.1):
        short, long = (partial(_stream, shuffled, eps, size) for size in (32, 4096))
        yield _row(f"{name} in chunks of 32, k = 16, ε = {eps}", short, "chunks of 4,096", long)


def _outliers() -> Iterator[list[str]]:
    name, x = inputs.wordnet()
    shuffled = x[torch.randperm(len(x), generator=torch.Generator().manual_seed(0))]
    calls = [(x, count) for count in (10, 30, 100)]
    calls += [(rows, 0.01) for rows in (shuffled[:8000], shuffled[:25_000], x)]
    for rows, outliers in calls:
        call = partial(HyperbolicKCenterCoreset(k=4, outliers=outliers), rows)
        full = "a full traversal", partial(HyperbolicKCenterCoreset(ratio=1), rows)
        yield _row(f"{outliers} of {len(rows):,} rows of {name}", call, *full)


def _stream(x: Tensor, eps: float, chunk_size: int) -> Tensor:
    stream = CoresetStream(k=16, eps=eps)
    for chunk in x.split(chunk_size):
        stream.update(chunk)
    return stream.result().indices


def _row(title: str, call: partial[Tensor] | Run, yardstick: str, other: Run) -> list[str]:
    kept: list[object] = []
    ours, theirs = race({"ours": lambda: kept.append(call()), "other": other}).values()
    count = len(torch.as_tensor(kept[0]))
    return [
        title,
        f"{count:,}",
        duration(ours),
        f"{yardstick}, {duration(theirs)}",
        ratio(ours / theirs),
    ]


def _sweep() -> Iterator[tuple[str, int, int, float, float, float]]:
    """Each call runs once, since there are many."""
    for dim, is_tree in itertools.product((2, 10, 128, 1024), (True, False)):
        x = (
            datasets.hierarchy(_SWEPT_ROWS, dim=dim).points
            if is_tree
            else inputs.cloud(_SWEPT_ROWS, dim, 4)
        )
        name = f"D = {dim:,}, {'a hierarchy' if is_tree else 'at one distance'}"
        for groups in (1, 16, 1000):
            batch = torch.arange(len(x)) % groups
            full = _seconds(partial(HyperbolicKCenterCoreset(ratio=1), x, batch=batch))
            for k, eps in itertools.product((1, 16, 128, 1024), (0.05, 0.5)):
                call = partial(HyperbolicKCenterCoreset(k=k, eps=eps), x, batch=batch)
                yield name, groups, k, eps, _seconds(call), full


def _seconds(call: Run) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start
