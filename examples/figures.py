"""Draws the pictures of the README and docs/plots.md into docs/images, from generated data."""

from __future__ import annotations

import io
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

from torch_hypcore import HyperbolicKCenterCoreset, datasets, geometry, kcenter, plot

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "images"


def shallow_hierarchy(rows: int) -> Tensor:
    """Drawn in toward the origin, so that its branches are seen in the disc."""
    return geometry.expmap0(
        0.42 * geometry.logmap0(datasets.hierarchy(rows, 2).points, c=1.0), c=1.0
    )


def both_modes() -> Figure:
    figure = Figure((10, 5.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    x = shallow_hierarchy(4000)
    picks = HyperbolicKCenterCoreset(size=48, c=1.0).select(x)
    title = "size=48: each pick is the farthest row"
    plot.coreset(x, picks.indices, picks.cover_radius, view="disc", title=title, ax=left, c=1.0)
    x = datasets.hierarchy(30_000, 2).points
    kept = HyperbolicKCenterCoreset(k=8, eps=0.1, c=1.0)(x)
    plot.coreset(x, kept, title="k=8, eps=0.1: the rows that decide the radius", ax=right, c=1.0)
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


def save(figure: Figure, name: str) -> None:
    """With a palette, which makes the file several times smaller."""
    full_color = io.BytesIO()
    figure.savefig(full_color, format="png", dpi=120)
    image = Image.open(full_color).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
    image.save(FOLDER / name, optimize=True)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    save(both_modes(), "coreset.png")
    save(views(), "views.png")
    save(curve(), "curve.png")
