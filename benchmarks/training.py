"""Calls as a training step makes them: many small sets, one tiny one, and weighted subsets."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import geoopt

from torch_hypcore import (
    HyperbolicKCenterCoreset,
    HyperbolicRepresentatives,
    HyperbolicStratifiedSample,
)

from . import inputs, peers
from .timing import duration, race, ratio, table


def run() -> None:
    rows = [_batch(), _tiny(), *_weighted()]
    table("In a training step", ["call", "ours", "peer", "speed"], rows)


def _batch() -> list[str]:
    x = inputs.cloud(32 * 1024, 32, 4, 0.6).view(32, 1024, 32)
    module, samplers = HyperbolicKCenterCoreset(size=128, c=1.0), peers.euclidean_samplers(x, 128)
    times = race({"ours": lambda: module(x), **samplers})
    others = "; ".join(f"{name}, {duration(times[name])}" for name in samplers)
    speed = ratio(min(times[name] for name in samplers) / times["ours"]) if samplers else ""
    return ["32 sets of 1,024 × 32, 128 picks each", duration(times["ours"]), others, speed]


def _tiny() -> list[str]:
    x, ball = inputs.cloud(64, 32, 4, 0.6), geoopt.PoincareBall(c=1.0)
    module = HyperbolicKCenterCoreset(size=16, manifold=ball)
    ours, peer = race({"ours": lambda: module(x), "dist": lambda: ball.dist(x, x[0])}).values()
    return [
        "64 × 32, 16 picks",
        duration(ours),
        f"one geoopt `dist`, {duration(peer)}",
        ratio(peer / ours),
    ]


def _weighted() -> Iterator[list[str]]:
    x = inputs.cloud(512, 16, 4, 0.6)
    scores = x[:, 0].abs()
    kinds = {"a sample": HyperbolicStratifiedSample, "representatives": HyperbolicRepresentatives}
    runs = {
        name: partial(kind(size=128, c=1.0).select, x, scores=scores)
        for name, kind in kinds.items()
    }
    *times, peer = race({**runs, "loop": peers.geoopt_loop(x, 16)}).values()
    for name, ours in zip(kinds, times, strict=True):
        title = f"{name}, 128 of 512 × 16, with scores"
        yield [title, duration(ours), f"geoopt, 16 picks, {duration(peer)}", ratio(peer / ours)]
