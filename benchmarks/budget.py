"""The budget mode against the fastest Euclidean sampler."""

from __future__ import annotations

from torch import Tensor

from torch_hypcore import HyperbolicKCenterCoreset

from . import inputs, peers
from .timing import duration, race, ratio, table


def run() -> None:
    name, wordnet = inputs.wordnet()
    header = ["rows", "picks", "ours", "fastest peer", "speed", "against a geoopt loop"]
    table("Budget mode", header, [_row(name, wordnet, 1024)])


def _row(name: str, x: Tensor, picks: int) -> list[str]:
    module = HyperbolicKCenterCoreset(size=picks, c=1.0)
    samplers = peers.euclidean_samplers(x[None], picks)
    times = race({"ours": lambda: module(x), "geoopt": peers.geoopt_loop(x), **samplers})
    ours, peer = times["ours"], min(samplers, key=times.__getitem__, default=None)
    return [
        name,
        f"{picks:,}",
        duration(ours),
        f"{peer}, {duration(times[peer])}" if peer else "none installed",
        ratio(times[peer] / ours) if peer else "",
        ratio(times["geoopt"] * picks / peers.GEOOPT_PICKS / ours),
    ]
