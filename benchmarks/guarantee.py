"""The guarantee mode: rows kept, and time against a geoopt loop that picks as many."""

from __future__ import annotations

from collections.abc import Iterator

from torch import Tensor

from torch_hypcore import HyperbolicKCenterCoreset

from . import inputs, peers
from .timing import duration, race, ratio, table

_SETTINGS = ((4, 0.1), (16, 0.25), (16, 0.1))
_REAL_SETS = (
    "wordnet_nouns_d10",
    "wordnet_mammals_d10",
    "dblp_d10",
    "planaria_d2",
    "moments_actions_d300",
    "drosophila_polar",
    "internet_polar",
)


def run() -> None:
    table("Rows kept", ["data", "rows", *(f"k = {k}, ε = {e}" for k, e in _SETTINGS)], _sizes())
    name, x = inputs.wordnet()
    table(
        f"Guarantee mode on {name}",
        ["setting", "rows kept", "ours", "geoopt loop", "speed"],
        (_speed(x, k, eps) for k, eps in ((16, 0.25), (16, 0.1), (64, 0.2))),
    )


def _sizes() -> Iterator[list[str]]:
    for name in _REAL_SETS:
        if (x := inputs.real(name)) is not None:
            modules = (
                HyperbolicKCenterCoreset(k=k, eps=eps, **inputs.space_of(name))
                for k, eps in _SETTINGS
            )
            yield [name, f"{len(x):,}", *(f"{len(module(x)):,}" for module in modules)]


def _speed(x: Tensor, k: int, eps: float) -> list[str]:
    module = HyperbolicKCenterCoreset(k=k, eps=eps, c=1.0)
    kept = len(module(x))
    times = race({"ours": lambda: module(x), "geoopt": peers.geoopt_loop(x)})
    loop = times["geoopt"] * kept / peers.GEOOPT_PICKS
    setting = f"k = {k}, ε = {eps}"
    return [
        setting,
        f"{kept:,}",
        duration(times["ours"]),
        duration(loop),
        ratio(loop / times["ours"]),
    ]
