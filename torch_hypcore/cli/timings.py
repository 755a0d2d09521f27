"""Five typical calls on each device, beside the CPU and a farthest-first loop in geoopt."""

from __future__ import annotations

import functools
import importlib.util
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .. import HyperbolicKCenterCoreset, HyperbolicRepresentatives, datasets
from ..io import limits

_PATIENCE, _MOST_RUNS = 0.5, 15  # seconds for one figure, unless a single run takes longer
_MOST_FOR_GEOOPT = 2**24  # coordinates on the CPU, where a pick of more takes seconds
_WIDE_BYTES = 6 * 2**30  # for the widest rows, and the geoopt loop's copies of them


class Timing(NamedTuple):
    work: str
    device: str
    seconds: float
    cpu_seconds: float
    geoopt_seconds: float | None


def time_all(devices: Sequence[torch.device]) -> Iterator[Timing]:
    """The CPU comes first in `devices`."""
    for work, module, rows in _works():
        picks, on_cpu = module(rows).shape[-1], 0.0
        for device in devices:
            if device.type == "cuda" and torch.cuda.mem_get_info(device)[0] < 12 * rows.nbytes:
                continue
            x = rows.to(device)
            seconds = _seconds(functools.partial(module, x), device)
            on_cpu, loop = on_cpu or seconds, None
            if importlib.util.find_spec("geoopt"):
                some = x[: _MOST_FOR_GEOOPT // x[0].numel()] if device.type == "cpu" else x
                loop = picks * len(x) / len(some) * _seconds(_geoopt_pick(some), device)
            yield Timing(work, str(device), seconds, on_cpu, loop)


def as_table(timings: Sequence[Timing]) -> list[str]:
    if not timings:
        return []
    line = "{:<46}{:<8}{:>11}{:>16}{:>16}".format
    lines = ["", line("work, float32", "device", "ours", "on the CPU", "geoopt loop")]
    for work, device, *seconds in timings:
        times = ("-" if own is None else f"{1000 * own:,.1f} ms" for own in seconds)
        lines.append(line(work, device, *times))
    return [*lines, "The geoopt loop is timed on part of the work, and scaled to all of it."]


def _works() -> Iterator[tuple[str, Callable[[Tensor], Tensor], Tensor]]:
    tree, kcenter = datasets.hierarchy(82_115).points, HyperbolicKCenterCoreset
    yield "82,115 x 10 hierarchy, 1,024 picks", kcenter(size=1024), tree
    if limits.memory() >= _WIDE_BYTES:
        yield "1,000,000 x 128 at one distance, 1,024 picks", kcenter(size=1024), _shell(10**6, 128)
    yield "32 sets of 2,048 x 8, 256 picks each", kcenter(size=256), _shell(32, 2048, 8)
    yield "the hierarchy, k = 16, eps = 0.1", kcenter(k=16, eps=0.1), tree
    yield "the hierarchy, 256 representatives", HyperbolicRepresentatives(size=256), tree


def _shell(*shape: int) -> Tensor:
    x = torch.rand(shape, generator=torch.Generator().manual_seed(0)).sub_(0.5)
    return x.mul_(0.964 / torch.linalg.vector_norm(x, dim=-1, keepdim=True))  # at distance 4


def _geoopt_pick(x: Tensor) -> Callable[[], Tensor]:
    import geoopt

    ball, least = geoopt.PoincareBall(c=1.0).to(x.device), x.new_full(x.shape[:-1], torch.inf)

    def pick() -> Tensor:
        farthest = x.take_along_dim(least.argmax(-1)[..., None, None], -2)
        return torch.minimum(least, ball.dist(x, farthest), out=least)

    return torch.no_grad()(pick)


def _seconds(run: Callable[[], object], device: torch.device) -> float:
    """The median. On an accelerator, the first run is left out."""
    samples: list[float] = []
    skipped = int(device.type != "cpu")
    while len(samples) <= skipped or (
        len(samples) < _MOST_RUNS and sum(samples[skipped:]) < _PATIENCE
    ):
        start = time.perf_counter()
        run()
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        samples.append(time.perf_counter() - start)
    return statistics.median(samples[skipped:])
