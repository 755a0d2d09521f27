"""The budget mode against the fastest Euclidean sampler, and how much arithmetic it does."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_hypcore import HyperbolicKCenterCoreset, backends, ops
from torch_hypcore.geometry.points import Points
from torch_hypcore.ops import native
from torch_hypcore.ops.traversal import c_job

from . import inputs, peers
from .timing import duration, figure, race, ratio, table

_MM_SIDE = 1024


def run() -> None:
    header = ["rows", "picks", "ours", "fastest Euclidean", "speed", "against geoopt"]
    header += ["distances computed", "GFLOP/s, ours / `torch.mm`"]
    table("Budget mode", header, _rows())
    header = ["rows", "picks", "ours", "float32 product, rows × picks", "ours / product"]
    table("Budget mode on wide rows", header, (_wide_row(*case) for case in _wide_cases()))


def cases() -> Iterator[tuple[str, Tensor, int]]:
    name, wordnet = inputs.wordnet()
    yield name, wordnet, 1024
    yield name, wordnet, 8192
    yield "100,000 × 128, distance 5 ± 0.6", inputs.cloud(100_000, 128, 5, 0.6, 6.2), 1024
    yield "100,000 × 128, distance 4", inputs.cloud(100_000, 128, 4), 1024
    yield "2,048 × 512, distance 4", inputs.cloud(2048, 512, 4), 256
    yield "4,096 × 32, distance 4 ± 0.6", inputs.cloud(4096, 32, 4, 0.6), 256
    yield "100,000 × 2, disc of radius 10", inputs.disc(100_000, 10), 1024
    yield "100,000 × 2, disc of radius 10", inputs.disc(100_000, 10), 50_000
    yield "100,000 × 5, distance 4", inputs.cloud(100_000, 5, 4), 25_000


def _rows() -> Iterator[list[str]]:
    yield from (_row(*case) for case in cases())
    for name, x, picks in cases():
        if len(x) < 100_000:  # the quicker ones again, from the row where the peers start
            yield _row(f"{name}, `start=0`", x, picks, start=0)


def _row(name: str, x: Tensor, picks: int, start: int | None = None) -> list[str]:
    module, square = HyperbolicKCenterCoreset(size=picks, c=1.0), torch.rand(_MM_SIDE, _MM_SIDE)
    samplers = peers.euclidean_samplers(x[None], picks)
    others = {"geoopt": peers.geoopt_loop(x), "mm": lambda: square @ square}
    times = race({"ours": lambda: module(x, start=start), **others, **samplers})
    ours, peer = times["ours"], min(samplers, key=times.__getitem__, default=None)
    distances = _distances_computed(x, picks, start)
    # A difference, a product and a sum for each coordinate.
    rates = (3 * x.shape[1] * distances / ours, 2 * _MM_SIDE**3 / times["mm"])
    return [
        name,
        f"{picks:,}",
        duration(ours),
        f"{peer}, {duration(times[peer])}" if peer else "none installed",
        ratio(times[peer] / ours) if peer else "",
        ratio(times["geoopt"] * picks / peers.GEOOPT_PICKS / ours),
        f"{distances / (len(x) * picks):.1%}",
        " / ".join(figure(rate / 1e9) for rate in rates),
    ]


def _wide_cases() -> Iterator[tuple[str, Tensor, int]]:
    yield "20,000 × 768, distance 4", inputs.cloud(20_000, 768, 4), 256
    yield "50,000 × 128, distance 4", inputs.cloud(50_000, 128, 4), 4096
    if (text := inputs.real("wordnet_text_d384")) is not None:
        yield "wordnet_text_d384", text, 1024
        yield "wordnet_text_d384", text, len(text)


def _wide_row(name: str, x: Tensor, picks: int) -> list[str]:
    module, block = HyperbolicKCenterCoreset(size=picks, c=1.0), torch.empty(_MM_SIDE, picks)

    def product() -> None:  # by blocks, so that no time goes to fresh memory
        for rows in x.split(_MM_SIDE):
            torch.mm(rows, x[:picks].T, out=block[: len(rows)])

    times = race({"ours": lambda: module(x), "product": product}, patience=2)
    share = times["ours"] / times["product"]
    return [name, f"{picks:,}", *map(duration, times.values()), f"{share:.2f} ×"]


def _distances_computed(x: Tensor, picks: int, start: int | None) -> int:
    if not backends()["native"].available:
        return len(x) * picks
    w, priority = ops.conformal_factors(x, torch.ones((), dtype=torch.float64), "native")
    if start is not None:
        priority[start] = torch.inf
    count = torch.zeros(1, dtype=torch.int64)
    found = ops.Traversal(count.new_empty(picks), w.new_empty(picks), w.new_empty(1))
    job = c_job(Points(x, w), priority, None, found)
    job.evaluations = count.data_ptr()
    native.run("cpu", x.device, "farthest_first", job)
    return int(count)
