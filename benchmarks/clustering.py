"""`kcenter`: its radius beside farthest-first's and its own lower bound, and its time."""

from __future__ import annotations

from collections.abc import Iterator

from torch_hypcore import HyperbolicKCenterCoreset, kcenter

from . import inputs, peers
from .timing import duration, race, table

_SETS = ("wordnet_nouns_d10", "dblp_d10", "planaria_d2", "moments_actions_d300", "drosophila_polar")


def run() -> None:
    header = ["data", "k", "farthest-first", "`kcenter`", "`discrete=True`", "lower bound"]
    table("Clustering radius", header, _radii())
    name, x = inputs.wordnet()
    times = race({"ours": lambda: kcenter(x, 16, c=1.0), "geoopt": peers.geoopt_loop(x, 100)})
    header = [f"`kcenter`, k = 16, on {name}", "geoopt loop, 100 picks"]
    table("Clustering time", header, [[duration(took) for took in times.values()]])


def _radii() -> Iterator[list[object]]:
    for name in _SETS:
        if (x := inputs.real(name)) is None:
            continue
        space = inputs.space_of(name)
        for k in (4, 16, 256) if len(x) > 10_000 else (4, 16):
            greedy = HyperbolicKCenterCoreset(size=k, **space).select(x).cover_radius
            free, rows = (kcenter(x, k, discrete, **space) for discrete in (False, True))
            figures = (greedy, free.radius, rows.radius, free.lower_bound)
            yield [name, k, *(f"{value:.3f}" for value in figures)]
