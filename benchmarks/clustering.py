"""`kmeans` beside scikit-learn, `kcenter` beside its own lower bound, and both on wide rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import torch

from torch_hypcore import (
    HyperbolicKCenterCoreset,
    assign,
    centroid,
    datasets,
    enclosing_ball,
    frechet_mean,
    geometry,
    kcenter,
    kmeans,
)

from . import inputs
from .memory import extra_bytes
from .study.report import spread
from .timing import duration, race, ratio, table

_SETS = ("wordnet_nouns_d10", "dblp_d10", "planaria_d2", "moments_actions_d300", "drosophila_polar")
# Each with its classes, and as many centres as there are of those.
_LABELLED = {
    "wordnet_nouns_d10": "wordnet_nouns.categories",
    "dblp_d10": "dblp.classes",
    "fashion_d16": "fashion.classes",
    "fashion_clipped_d128": "fashion_clipped.classes",
}
_OTHERS = ("wordnet_mammals_d10", "internet_polar", "wordnet_text_d384")
_SEEDS, _COUNTS = 5, (2, 6, 26, 100)


def run() -> None:
    header = ["data", "k", "mean d²", "NMI", "scikit-learn's", "`kcenter`'s", "time"]
    table("k-means", [*header, "scikit-learn's", "speed"], _means())
    header = ["data", *(f"k = {k}" for k in _COUNTS)]
    table("k-means: cost over that of scikit-learn's labels", header, _costs())
    header = ["data", "k", "farthest-first", "`kcenter`", "`discrete=True`", "lower bound"]
    table("k-center: radius", header, _radii())
    table("k-center: time", ["call", "rows", "time", "in float64 `x @ x.T`s"], _times())
    header = ["call", "rows", "time", "beside", "its time", "ratio"]
    table("k-center with outliers: time", header, _trimmed())
    header = ["32 graphs × 1,024 nodes × 16, to 256 nodes each", "time"]
    table("Pooling", header, _pooling())
    make = partial(inputs.cloud, 800_000, 128, 4, 0.6)
    print(f"\n`kcenter` on 512 bytes a row: {extra_bytes(partial(kcenter, k=16), make)} more")


def _means() -> Iterator[list[object]]:
    from sklearn.cluster import KMeans
    from sklearn.metrics import normalized_mutual_info_score as nmi

    for name, labels in _LABELLED.items():
        if (x := inputs.real(name)) is None or (classes := inputs.real(labels)) is None:
            continue
        k, seeds = len(classes.unique()), range(_SEEDS)
        ours = [kmeans(x, k, generator=torch.Generator().manual_seed(seed)) for seed in seeds]
        theirs = [KMeans(k, n_init=3, random_state=seed).fit(x.numpy()) for seed in seeds]
        own, other = race(
            {"ours": partial(kmeans, x, k), "other": partial(theirs[0].fit, x.numpy())}
        ).values()
        yield [
            *(name, k, spread((found.inertia.item() / len(x) for found in ours), 3)),
            spread((nmi(classes, found.labels) for found in ours), 2),
            spread((nmi(classes, model.labels_) for model in theirs), 2),
            f"{nmi(classes, kcenter(x, k).labels):.2f}",
            *(duration(own), duration(other), ratio(other / own)),
        ]


def _costs() -> Iterator[list[str]]:
    from sklearn.cluster import KMeans

    for name in sorted({*_SETS, *_LABELLED, *_OTHERS}):
        if (x := inputs.real(name)) is None:
            continue
        space, ratios = inputs.space_of(name), []
        ball = (x[:, :1] / 2).tanh() * x[:, 1:] if name.endswith("polar") else x
        for k in _COUNTS:
            labels = torch.from_numpy(KMeans(k, n_init=3, random_state=0).fit_predict(ball.numpy()))
            means = frechet_mean(x, batch=labels, **space)[labels]
            theirs = geometry.distance(x.double(), means.double(), **space).square().sum()
            ratios.append(kmeans(x, k, **space).inertia / theirs)
        yield [name, *(f"{value:.4f}" for value in ratios)]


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


def _times() -> Iterator[list[str]]:
    balls = [("`enclosing_ball`", enclosing_ball, 2000, dim) for dim in (128, 200, 512)]
    shapes = (5000, 128), (5000, 512), (50_000, 128)
    covers = [("`kcenter`, k = 16", partial(kcenter, k=16), *shape) for shape in shapes]
    for title, call, rows, dim in balls + covers:
        x = inputs.cloud(rows, dim, 4)
        runs = {"ours": partial(call, x)}
        if rows <= 5000:
            runs["product"] = partial(torch.mm, wide := x.double(), wide.T)
        ours, *product = race(runs).values()
        shape = f"{rows:,} × {dim} at one distance"
        yield [title, shape, duration(ours), ratio(ours / product[0]) if product else ""]
    name, x = inputs.wordnet()
    for k in (16, 256, 1000):
        yield [f"`kcenter`, k = {k:,}", name, duration(race({"": partial(kcenter, x, k)})[""]), ""]


def _trimmed() -> Iterator[list[str]]:
    small, large = (datasets.hierarchy(rows).points for rows in (50_000, 500_000))
    half = inputs.cloud(1000, 8, 4).half()
    by_share, by_count = (
        partial(kcenter, k=16, outliers=0.01),
        partial(kcenter, half, 8, outliers=3),
    )
    pairs = {
        ("k = 16, `outliers=0.01`", "a hierarchy of 500,000", "one of 50,000"): (
            partial(by_share, large),
            partial(by_share, small),
        ),
        ('k = 8, `outliers=3`, `backend="torch"`', "1,000 × 8 in half, at one distance", "C++"): (
            partial(by_count, backend="torch"),
            by_count,
        ),
    }
    for (call, rows, beside), (first, second) in pairs.items():
        own, other = race({"own": first, "other": second}).values()
        yield [call, rows, duration(own), beside, duration(other), ratio(own / other)]


def _pooling() -> Iterator[list[str]]:
    x, graph = inputs.cloud(32 * 1024, 16, 4).requires_grad_(), torch.arange(32 * 1024) // 1024
    sample = HyperbolicKCenterCoreset(ratio=0.25)

    def layer(mean: Callable[..., torch.Tensor], *, distances: bool = False) -> None:
        picks = sample(x, batch=graph)
        cells = assign(x, x[picks], batch=graph, center_batch=graph[picks])
        pooled = mean(x, batch=cells.labels, n_groups=len(picks))
        (pooled.sum() + (cells.distances.mean() if distances else 0)).backward()

    picks = sample(x, batch=graph)
    start = {"init": x[picks], "center_batch": graph[picks]}
    runs = {
        "farthest-first, `assign`, `centroid`, and backward": partial(layer, centroid),
        "the same with a loss on the distances too": partial(layer, centroid, distances=True),
        "the same with `frechet_mean`": partial(layer, frechet_mean),
        "`kmeans` from those picks": partial(kmeans, x, batch=graph, **start),
        "`kmeans`, k = 8": partial(kmeans, x, 8, batch=graph),
        "`kmeans`, k = 4, on 100 sets of 32 rows": partial(kmeans, x[:3200].view(100, 32, 16), 4),
    }
    yield from ([name, duration(took)] for name, took in race(runs).items())
