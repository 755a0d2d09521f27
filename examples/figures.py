"""Draws the pictures of the README and the manual into docs/images, from generated data."""

from __future__ import annotations

import io
from functools import partial
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from PIL import Image
from torch import Tensor

from torch_hypcore import (
    HyperbolicKCenterCoreset,
    HyperbolicRepresentatives,
    HyperbolicStratifiedSample,
    datasets,
    geometry,
    kcenter,
    label_agreement,
    plot,
    rarity,
)

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "images"


def shallow_hierarchy(rows: int) -> Tensor:
    """Drawn in toward the origin, so that its branches are seen in the disc."""
    return geometry.expmap0(
        0.42 * geometry.logmap0(datasets.hierarchy(rows, 2).points, c=1.0), c=1.0
    )


def subsets() -> Figure:
    figure = Figure((12, 4.6), layout="constrained")
    axes, x = figure.subplots(1, 3), shallow_hierarchy(4000)
    draw = partial(plot.coreset, x, view="disc", c=1.0)
    typical = HyperbolicRepresentatives(size=40, c=1.0).select(x)
    draw(
        typical.indices, weights=typical.weights, title="Representatives: typical rows", ax=axes[0]
    )
    sample = HyperbolicStratifiedSample(size=40, c=1.0)(
        x, generator=torch.Generator().manual_seed(0)
    )
    draw(sample, title="Stratified sample: every branch in proportion", ax=axes[1])
    picks = HyperbolicKCenterCoreset(size=40, c=1.0).select(x)
    draw(picks.indices, picks.cover_radius, title="k-center coreset: the extremes", ax=axes[2])
    return figure


def views() -> Figure:
    figure = Figure((12, 4.8), layout="constrained")
    disc, polar, projection = figure.subplots(1, 3)
    x = datasets.hierarchy(5000, 2).points
    centers = kcenter(x, 8, discrete=True, c=1.0)
    assert centers.indices is not None
    draw = partial(plot.coreset, x, centers.indices, centers.radius, c=1.0)
    draw(view="disc", title='view="disc"', ax=disc)
    draw(view="polar", title='view="polar"', ax=polar)
    tree = datasets.hierarchy(5000, 10)
    picks = HyperbolicKCenterCoreset(size=64, c=1.0)(tree.points)
    title = "D = 10, with labels"
    plot.coreset(tree.points, picks, labels=tree.labels, title=title, ax=projection, c=1.0)
    return figure


def curve() -> Figure:
    figure = Figure((6, 3.6), layout="constrained")
    plot.curve(datasets.hierarchy(20_000).points, k=16, ax=figure.add_subplot(), c=1.0)
    return figure


def clusters(sizes: list[int], generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Classes on a ring of six places, so that a seventh lies inside the first."""
    classes = torch.repeat_interleave(torch.tensor(sizes))
    angles = classes * torch.pi / 3
    noise = torch.randn(len(classes), 2, generator=generator)
    tangents = 0.75 * torch.stack([angles.cos(), angles.sin()], 1) + 0.11 * noise
    return geometry.expmap0(tangents, c=1.0), classes


def scatter(ax: Axes, x: Tensor, classes: Tensor, title: str, area: float = 7) -> None:
    ax.add_patch(Circle((0, 0), 1, fill=False, color="0.6"))
    ax.scatter(*x.T, s=area, c=classes, cmap="tab10", vmin=0, vmax=9, linewidths=0)
    ax.set(title=title, aspect="equal", xlim=(-1.02, 1.02), ylim=(-1.02, 1.02))
    ax.set_axis_off()


def wrong_labels() -> Figure:
    figure, generator = Figure((12, 4.4), layout="constrained"), torch.Generator().manual_seed(0)
    given, doubted, kept = figure.subplots(1, 3)
    x, classes = clusters([500] * 6 + [60], generator)
    is_wrong = torch.rand(len(x), generator=generator) < 0.2
    labels = (classes + is_wrong * torch.randint(1, 7, classes.shape, generator=generator)) % 7
    stays = label_agreement(x, labels, c=1.0) >= 0.4
    scatter(given, x, labels, "A fifth of the labels are wrong")
    caught = (~stays)[is_wrong].float().mean()
    scatter(doubted, x[~stays], labels[~stays], f"Under 0.4: {caught:.0%} of the wrong labels")
    scatter(kept, x[stays], labels[stays], "The rest keep the rare pink class")
    return figure


def long_tail() -> Figure:
    figure, generator = Figure((12, 4.4), layout="constrained"), torch.Generator().manual_seed(0)
    whole, *axes = figure.subplots(1, 3)
    x, classes = clusters([6000, 2400, 960, 380, 150, 60], generator)
    scatter(whole, x, classes, "Six classes, of 6,000 down to 60 rows", 3)
    for ax, name, scores in zip(axes, ("Plain", "By rarity"), (None, rarity(x)), strict=True):
        picks = HyperbolicStratifiedSample(size=200)(x, scores=scores, generator=generator)
        counts = ", ".join(map(str, classes[picks].bincount(minlength=6).tolist()))
        scatter(ax, x[picks], classes[picks], f"{name}, 200 picks: {counts}", 14)
    return figure


def save(figure: Figure, name: str) -> None:
    """With a palette, which makes the file several times smaller."""
    full_color = io.BytesIO()
    figure.savefig(full_color, format="png", dpi=120)
    image = Image.open(full_color).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
    image.save(FOLDER / name, optimize=True)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    save(subsets(), "subsets.png")
    save(views(), "views.png")
    save(curve(), "curve.png")
    save(wrong_labels(), "wrong-labels.png")
    save(long_tail(), "long-tail.png")
