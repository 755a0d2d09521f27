"""The rows, their picks or centres, and the circles that cover the rest."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.patches import Circle
from torch import Tensor

from .._util.checks import (
    check_alike,
    check_choice,
    check_matrix,
    integer_vector,
    real_number,
    row_indices,
)
from .._util.interop import accepts_arrays, to_tensor
from ..geometry.space import Coordinates, Curvature
from ..rows.conversion import OnInvalid, Options
from ..rows.point_set import PointSet
from .canvas import COVER, PICKS, ROWS, prepare
from .plane import distances, flatten, headings, outlines, viewing_plane
from .views import VIEWS, View, choose_view, draw_frame, on_page

if TYPE_CHECKING:
    from geoopt import Manifold

# More than these only darken the picture, and slow it down.
_MOST_ROWS = 30_000
_MOST_CIRCLES = 1_024
_INCHES = (6.0, 6.4)
_AREA_RANGE = (0.1, 25)  # as multiples of the mean weight's, so that every pick shows


@accepts_arrays("x")
def coreset(
    x: Tensor,
    indices: Tensor | Sequence[int],
    radius: Tensor | float | None = None,
    *,
    labels: Tensor | Sequence[int] | None = None,
    weights: Tensor | Sequence[float] | None = None,
    view: View = "auto",
    title: str | None = None,
    ax: Axes | None = None,
    manifold: Manifold | None = None,
    c: Curvature | None = None,
    coordinates: Coordinates | None = None,
    on_invalid: OnInvalid = "raise",
) -> Axes:
    """Draws the rows of `x`, marks those in `indices`, and returns the axes.

    Above two dimensions, each row keeps its distance from the origin, its direction is projected
    onto a plane, and no circles are drawn. The caption names all that is left out.

    Args:
        radius: draws the hyperbolic circle of this radius around each pick.
        labels: colours the rows, with ten colours in turn. A negative label is grey.
        weights: gives each pick an area in proportion to its weight, within limits.
        view: "disc" is the Poincaré disc, and "polar" has distance from the origin to scale.
            "auto" takes the disc unless the rows would crowd at its rim or its middle.
        title: shown as it is, never as mathematics.
        ax: by default, those of a new pyplot figure. No display is needed.

    Shapes: `x` [n, D], `indices` and `weights` [m], `labels` [n].

    Returns:
        The axes.

    Raises:
        ValueError: for an invalid row or index, or for labels or weights of another length.

    >>> from torch_hypcore import HyperbolicKCenterCoreset, datasets
    >>> x = datasets.hierarchy(50, dim=2).points
    >>> picks = HyperbolicKCenterCoreset(size=8, c=1.0).select(x)
    >>> ax = coreset(x, picks.indices, picks.cover_radius, c=1.0)
    >>> ax.get_xlabel().splitlines()[0]
    'Poincaré disc: 8 of 50 rows picked'
    """
    check_matrix("x", x)
    check_choice("view", view, VIEWS)
    indices, reach = row_indices("indices", indices, len(x), x.device), _read_radius(radius)
    labels = None if labels is None else _read_labels(labels, x)
    areas = None if weights is None else _relative_areas(weights, indices)
    everything = Options(manifold, c, coordinates, on_invalid, "auto").convert(x)
    summary = f"{len(indices):,} of {len(x):,} rows picked"
    marks = _Marks(everything.take(indices), areas, reach, summary)
    return _draw(prepare(ax, title, _INCHES), everything, labels, marks, view)


@accepts_arrays("x", "centers")
def clusters(
    x: Tensor,
    centers: Tensor,
    labels: Tensor | Sequence[int],
    radius: Tensor | float | None = None,
    *,
    view: View = "auto",
    title: str | None = None,
    ax: Axes | None = None,
    manifold: Manifold | None = None,
    c: Curvature | None = None,
    coordinates: Coordinates | None = None,
    on_invalid: OnInvalid = "raise",
) -> Axes:
    """Draws the rows of `x` in the colours of their clusters, and the centres in black.

    Outliers, whose label is −1, are grey. The other arguments are as in `coreset`.

    Shapes: `x` [n, D], `centers` [k, D], `labels` [n].

    Returns:
        The axes.

    Raises:
        ValueError: for an invalid row or centre, or for labels of another length.

    >>> from torch_hypcore import datasets, kmeans
    >>> x = datasets.hierarchy(50, dim=2).points
    >>> found = kmeans(x, 3, c=1.0)
    >>> clusters(x, found.centers, found.labels, c=1.0).get_xlabel()
    'Poincaré disc: 50 rows and 3 centres'
    """
    check_matrix("x", x)
    check_matrix("centers", centers)
    check_alike("centers", centers, "x", x)
    check_choice("view", view, VIEWS)
    labels, reach = _read_labels(labels, x), _read_radius(radius)
    converter = Options(manifold, c, coordinates, on_invalid, "auto").converter(x)
    rows, middles = converter.convert(x), converter.convert(centers, name="centers")
    marks = _Marks(middles, None, reach, f"{len(x):,} rows and {len(centers):,} centres")
    return _draw(prepare(ax, title, _INCHES), rows, labels, marks, view)


class _Marks(NamedTuple):
    """Picks or centres."""

    points: PointSet
    areas: np.ndarray | None
    radius: float | None
    summary: str


def _draw(ax: Axes, everything: PointSet, labels: Tensor | None, marks: _Marks, view: str) -> Axes:
    real, unit = everything.valid()[1], float(everything.space.unit)
    shown, (picks, drawn), reach = _thin(real), marks.points.valid(), marks.radius
    rows = everything.take(shown)
    depths = torch.cat([distances(rows), distances(picks)])
    page = choose_view(view, depths, float(everything.space.c), unit)
    plane = viewing_plane(headings(rows))
    centers, edge = flatten(picks, plane), draw_frame(ax, page)

    _draw_rows(ax, on_page(flatten(rows, plane), page), None if labels is None else labels[shown])
    scales = 1.0 if marks.areas is None else marks.areas[drawn.cpu().numpy()]
    _draw_picks(ax, on_page(centers, page), PICKS if labels is None else "black", scales)
    caption = [f"{page.name}: {marks.summary}"]
    if marks.areas is not None:
        caption.append("the area of a pick shows its weight")
    if len(plane) > 2:
        caption.append(f"projected from {len(plane)} dimensions, at true radii")
    if len(shown) < len(real):
        caption.append(f"a random {len(shown):,} of the rows are drawn")
    if len(real) < len(everything):
        caption.append(f"rows that are not finite, and not drawn: {len(everything) - len(real):,}")
    if reach is not None:
        if obstacle := _why_no_circles(reach, len(plane), len(picks)):
            caption.append(f"no circles of radius {reach:.3g}: {obstacle}")
        else:
            _draw_circles(ax, on_page(outlines(centers, reach / unit), page), edge)
            caption.append(f"circles of hyperbolic radius {reach:.3g}")
    ax.set_xlabel("\n".join(caption), size=9)
    return ax


def _read_radius(radius: Any) -> float | None:
    if radius is None:
        return None
    value = real_number("radius", radius.detach() if isinstance(radius, Tensor) else radius)
    if not value >= 0:
        raise ValueError(f"radius={value} is no distance; pass 0 or more, or None for no circles")
    return value


def _read_labels(labels: Any, x: Tensor) -> Tensor:
    vector = integer_vector("labels", labels, x.device, named=True)
    if vector.shape != x.shape[:1]:
        raise ValueError(
            f"labels has shape {tuple(vector.shape)}, but x has {len(x)} rows; pass one for each"
        )
    return vector


def _relative_areas(weights: Any, indices: Tensor) -> np.ndarray:
    values = to_tensor("weights", weights).detach().cpu().double().numpy()
    if values.shape != tuple(indices.shape):
        raise ValueError(
            f"weights has shape {values.shape}, for {len(indices)} picks; pass one for each"
        )
    if len(bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))):
        raise ValueError(f"weights[{bad[0]}] is {values[bad[0]]}; pass finite weights, 0 or more")
    return (values / (values.mean() if values.any() else 1)).clip(*_AREA_RANGE)


def _thin(index: Tensor) -> Tensor:
    """In random order, so that no label is painted over all others."""
    order = np.random.default_rng(0).choice(len(index), min(len(index), _MOST_ROWS), replace=False)
    return index[torch.from_numpy(order).to(index.device)]


def _why_no_circles(radius: float, dim: int, picks: int) -> str | None:
    if dim > 2:
        return "they would be false"
    if picks > _MOST_CIRCLES:
        return f"over {_MOST_CIRCLES:,} would hide the rows"
    return None if 0 < radius < math.inf else "they have no outline"


def _dot_area(count: int, ink: float, least: float, most: float) -> float:
    """In square points: the more dots, the smaller."""
    return min(most, max(least, ink / math.sqrt(count + 1)))


def _draw_rows(ax: Axes, xy: np.ndarray, labels: Tensor | None) -> None:
    colors: Any = ROWS
    if labels is not None:
        label = labels.cpu().numpy()
        colors = colormaps["tab10"](label % 10)
        colors[label < 0] = to_rgba("lightgrey")
    area = _dot_area(len(xy), 250, 1.5, 14)
    # Rasterized, so that a PDF or SVG does not hold a path for every row.
    ax.scatter(
        xy[:, 0], xy[:, 1], area, colors, alpha=0.6, lw=0, zorder=3, rasterized=True, label="rows"
    )


def _draw_picks(ax: Axes, xy: np.ndarray, color: str, scales: np.ndarray | float) -> None:
    area = _dot_area(len(xy), 300, 2, 40)
    ax.scatter(
        xy[:, 0],
        xy[:, 1],
        area * scales,
        color,
        edgecolors="white",
        linewidths=area / 50,
        zorder=5,
        rasterized=len(xy) > _MOST_CIRCLES,
        label="picks",
    )


def _draw_circles(ax: Axes, vertices: np.ndarray, edge: Circle) -> None:
    shapes = list(vertices)
    # The fill is opaque and lies under all outlines, so that it shows the union evenly.
    union = PolyCollection(shapes, facecolors="#e7f2fc", edgecolors="none", zorder=0.5)
    lines = PolyCollection(
        shapes, facecolors="none", edgecolors=COVER, linewidths=0.6, alpha=0.6, label="circles"
    )
    for collection in (union, lines):
        ax.add_collection(collection, autolim=False)
        collection.set_clip_path(edge)
