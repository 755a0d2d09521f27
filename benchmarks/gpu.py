"""The public calls on a CUDA device: beside a peer there or the CPU, and what each costs."""

from __future__ import annotations

import importlib.util
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.profiler import ProfilerActivity, profile

import torch_hypcore as th
from torch_hypcore import HyperbolicKCenterCoreset as Coreset
from torch_hypcore import HyperbolicRepresentatives, HyperbolicStratifiedSample, ops
from torch_hypcore.geometry.points import Points

from . import inputs, peers
from .timing import Run, duration, race, table

_PATIENCE = 0.5  # seconds for each row of a table
_WIDE_BYTES = 12 * 2**30  # for the wide rows and the peers' tables
_QUERIES = 2**15  # a search costs the same for every query, so some are timed


class Work(NamedTuple):
    name: str
    x: Tensor
    call: Callable[[Tensor], object]
    peer: tuple[str, Run] | None = None  # without one, it is the same call on the CPU


def run() -> None:
    if not torch.cuda.is_available():
        return print("\nThe GPU benchmark needs a CUDA device.")
    header = ["call", "ours", "beside", "its time", "ours / its", "launches", "waits", "peak MB"]
    device, (name, tree) = torch.cuda.get_device_name(), inputs.wordnet()
    table(f"{device}: {name}", header, map(_row, on_a_hierarchy(tree.cuda())))
    table(f"{device}: rows at distance 4", header, map(_row, on_shells()))


def on_a_hierarchy(x: Tensor) -> Iterator[Work]:
    sample, groups = HyperbolicStratifiedSample(ratio=0.1), torch.arange(len(x)) % 32
    picks = Coreset(size=1024)(x).cpu()
    calls: dict[str, Callable[[Tensor], object]] = {
        "1,024 picks": Coreset(size=1024),
        "8,192 picks": Coreset(size=8192),
        "guarantee mode, k = 16": Coreset(k=16),
        "`certify`, 1,024 picks, k = 16": lambda x: th.certify(x, picks, 16),
        "the sample, a tenth": sample,
        "the same in 32 groups": partial(sample, batch=groups),
        "256 representatives": HyperbolicRepresentatives(size=256),
        "`isolation`": th.isolation,
        "`kmeans`, k = 26": partial(th.kmeans, k=26),
        "`kcenter`, k = 16": partial(th.kcenter, k=16),
        "`frechet_mean`": th.frechet_mean,
        "`knn`, k = 10": partial(th.knn, k=10),
        "`deduplicate`, radius 0.5": partial(th.deduplicate, radius=0.5),
    }
    return (Work(name, x, call) for name, call in calls.items())


def on_shells() -> Iterator[Work]:
    sets = inputs.cloud(32 * 2048, 3, 4).view(32, 2048, 3).cuda()
    peer = None
    if importlib.util.find_spec("torch_fps"):
        peer = "torch-fps", peers.euclidean_samplers(sets, 256)["torch-fps"]
    yield Work("32 × 2,048 × 3, 256 picks each", sets, Coreset(size=256), peer)
    if torch.cuda.mem_get_info()[0] < _WIDE_BYTES:
        return
    x = inputs.cloud(10**6, 128, 4).cuda()
    queries, centers = x[:_QUERIES].roll(1, 1), x[:256].roll(1, 1)
    copy, product = ("a copy of the rows", x.clone), ("its product", lambda: x @ centers.T)

    def neighbors_by_blocks() -> None:
        for block in queries.split(1024):
            (block @ x.T).topk(10)

    def loss_on_pairs(x: Tensor, distances: Callable[[Tensor, Tensor], Tensor]) -> None:
        x = x.detach().requires_grad_()
        distances(x[:4096], x[4096:]).sum().backward()

    yield Work("1,000,000 × 128, 1,024 picks", x, Coreset(size=1024), copy)
    yield Work("the sample, a tenth of those", x, HyperbolicStratifiedSample(ratio=0.1), copy)
    yield Work("`assign` to 256 centres", x, lambda x: th.assign(x, centers), product)
    yield Work("a round of `kmeans`, k = 256", x, _lloyd_round(x, 256), product)
    yield Work(
        f"`knn`, k = 10, of {_QUERIES:,} queries",
        x,
        lambda x: th.knn(x, queries, k=10),
        ("`mm` and `topk`", neighbors_by_blocks),
    )
    yield Work(
        "`pairwise_distance`, 4,096², and backward",
        x[:8192],
        partial(loss_on_pairs, distances=th.geometry.pairwise_distance),
        ("`torch.cdist`", partial(loss_on_pairs, x[:8192], torch.cdist)),
    )


def _lloyd_round(x: Tensor, k: int) -> Callable[[Tensor], object]:
    weights = torch.ones_like(x[:, 0], dtype=torch.float64)
    rows = Points(x, ops.conformal_factors(x, weights[0], "auto")[0])
    centers = rows.cut(0, k).cast(torch.float64)

    def once(x: Tensor) -> object:
        labels = ops.nearest(rows, centers.cast(x.dtype), 0.0, "auto")[1]
        return ops.centroids(rows, labels, weights, centers, 1.0, "auto", damped=True)

    return once


def _row(work: Work) -> list[str]:
    ours = partial(_to_completion, partial(work.call, work.x))
    name, peer = work.peer or ("the CPU", partial(work.call, work.x.cpu()))
    times = race({"ours": ours, "peer": partial(_to_completion, peer)}, _PATIENCE)
    beside = name, duration(times["peer"]), f"{times['ours'] / times['peer']:.2g}"
    return [work.name, duration(times["ours"]), *beside, *(f"{n:,}" for n in _costs(ours))]


def _to_completion(run: Run) -> None:
    run()
    torch.cuda.synchronize()


def _costs(run: Run) -> tuple[int, int, int]:
    """Kernels and copies, waits, and the most megabytes held beside the input."""
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    with profile(activities=[ProfilerActivity.CUDA]) as seen:
        run()
    events = seen.events()
    launches = sum(event.device_type == torch.autograd.DeviceType.CUDA for event in events)
    waits = sum(event.name == "cudaStreamSynchronize" for event in events)
    return launches, waits, round((torch.cuda.max_memory_allocated() - before) / 1e6)
