"""The rows, their picks or centres, and the circles that cover the rest."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, get_args

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator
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
from ..geometry.points import direction
from ..geometry.space import Coordinates, Curvature, Space
from ..rows.conversion import OnInvalid, Options
from ..rows.point_set import PointSet

if TYPE_CHECKING:
    from geoopt import Manifold

View = Literal["auto", "disc", "polar"]

ROWS, PICKS, COVER, GUIDES = "#4a5568", "#d9480f", "#1c7ed6", "#868e96"
# More than these only darken the picture, and slow it down.
_MOST_ROWS = 30_000
_MOST_CIRCLES = 1_024
_INCHES = (6.0, 6.4)
_AREA_RANGE = (0.1, 25)  # as multiples of the mean weight's, so that every pick shows
_HALF_OUTLINE = 256  # vertices on each side of a circle
# At curvature 1. Past the first, a row is in the outer 6% of the disc's radius. Within the second,
# it is in the inner quarter.
_RIM, _MIDDLE = 3.5, 0.5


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
    check_choice("view", view, get_args(View))
    indices, reach = row_indices("indices", indices, len(x), x.device), _read_radius(radius)
    labels = None if labels is None else _read_labels(labels, x)
    areas = None if weights is None else _relative_areas(weights, indices)
    rows = Options(manifold, c, coordinates, on_invalid).convert(x)
    ax, summary = prepare(ax, title, _INCHES), f"{len(indices):,} of {len(x):,} rows picked"
    return _draw(ax, view, summary, rows, labels, rows.take(indices), reach, areas)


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
    check_choice("view", view, get_args(View))
    labels, reach = _read_labels(labels, x), _read_radius(radius)
    converter = Options(manifold, c, coordinates, on_invalid).converter(x, centers)
    rows, marks = converter.convert(x), converter.convert(centers, name="centers")
    ax, summary = prepare(ax, title, _INCHES), f"{len(x):,} rows and {len(centers):,} centres"
    return _draw(ax, view, summary, rows, labels, marks, reach)


def prepare(ax: Axes | None, title: str | None, inches: tuple[float, float]) -> Axes:
    """`ax`, or the axes of a new figure, with its title."""
    if title is not None and not isinstance(title, str):
        raise TypeError(f"title={title!r} is a {type(title).__name__}; pass a str")
    if ax is None:
        # Here, so that a caller who brings axes never starts pyplot or its backend.
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=inches, layout="constrained")[1]
    elif not isinstance(ax, Axes) or ax.name != "rectilinear":
        raise TypeError(f"ax is a {type(ax).__name__}; pass one plain matplotlib Axes")
    if title is not None:
        # A file's name may hold $ or _, which are no mathematics.
        ax.set_title(title, parse_math=False, usetex=False)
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


def _draw(
    ax: Axes,
    view: str,
    summary: str,
    everything: PointSet,
    labels: Tensor | None,
    marks: PointSet,
    radius: float | None,
    areas: np.ndarray | None = None,
) -> Axes:
    """`marks` are the picks or the centres."""
    real, (marks, marked) = everything.valid()[1], marks.valid()
    # In random order, so that no label is painted over all others.
    order = np.random.default_rng(0).choice(len(real), min(len(real), _MOST_ROWS), replace=False)
    shown = real[torch.from_numpy(order).to(real.device)]
    dim, dots, centers = _flatten(everything.take(shown), marks)
    page = _Page(ax, view, torch.cat([dots.distance, centers.distance]), everything.space)

    colors: Any = ROWS
    if labels is not None:
        label = labels[shown].cpu().numpy()
        colors = colormaps["tab10"](label % 10)
        colors[label < 0] = to_rgba("lightgrey")
    # In square points: the more dots, the smaller.
    small = np.clip(250 / math.sqrt(len(shown) + 1), 1.5, 14)
    large = np.clip(300 / math.sqrt(len(marks) + 1), 2, 40)
    # Rasterized, so that a PDF or SVG does not hold a path for every row.
    page.scatter(dots, small, colors, "rows", alpha=0.6, lw=0, zorder=3, rasterized=True)
    sizes = large if areas is None else large * areas[marked.cpu().numpy()]
    style = {"edgecolors": "white", "lw": large / 50, "rasterized": len(marks) > _MOST_CIRCLES}
    page.scatter(centers, sizes, PICKS if labels is None else "black", "picks", zorder=5, **style)

    caption = [f"{'Poincaré disc' if page.is_disc else 'Distance and angle'}: {summary}"]
    if areas is not None:
        caption.append("the area of a pick shows its weight")
    if dim > 2:
        caption.append(f"projected from {dim} dimensions, at true radii")
    if len(shown) < len(real):
        caption.append(f"a random {len(shown):,} of the rows are drawn")
    if len(real) < len(everything):
        caption.append(f"rows that are not finite, and not drawn: {len(everything) - len(real):,}")
    if radius is not None:
        if obstacle := _why_no_circles(radius, dim, len(marks)):
            caption.append(f"no circles of radius {radius:.3g}: {obstacle}")
        else:
            page.circles(centers, radius)
            caption.append(f"circles of hyperbolic radius {radius:.3g}")
    ax.set_xlabel("\n".join(caption), size=9)
    return ax


def _why_no_circles(radius: float, dim: int, picks: int) -> str | None:
    if dim > 2:
        return "they would be false"
    if picks > _MOST_CIRCLES:
        return f"over {_MOST_CIRCLES:,} would hide the rows"
    return None if 0 < radius < math.inf else "they have no outline"


class _Polar(NamedTuple):
    """Distances from the origin at curvature 1, and angles: float64 on the CPU, of one shape."""

    distance: Tensor
    angle: Tensor


def _flatten(rows: PointSet, marks: PointSet) -> tuple[int, _Polar, _Polar]:
    """The dimension, and each point at its true distance and at the angle of its shadow.

    The shadow is on the rows' own plane, or else on the one that their directions lie closest to.
    """

    def headings(points: PointSet) -> Tensor:
        return direction(points.given, points.space).cpu().double()

    def flat(points: PointSet) -> _Polar:
        across, up = (headings(points) @ plane).unbind(1)
        return _Polar(2 * points.depth.cpu().double().sqrt().asinh(), up.atan2(across))

    heading = headings(rows)
    plane = torch.eye(heading.shape[1], 2, dtype=heading.dtype, device="cpu")
    if len(plane) > 2:
        plane = torch.linalg.eigh(heading.T @ heading).eigenvectors[:, [-1, -2]]
        # An eigenvector's sign is arbitrary, and would mirror the picture from machine to machine.
        plane = plane * plane.gather(0, plane.abs().argmax(0, keepdim=True)).sign()
    return len(plane), flat(rows), flat(marks)


class _Page:
    """Axes that show the disc in ball coordinates, or distance from the origin to scale."""

    def __init__(self, ax: Axes, view: str, distance: Tensor, space: Space) -> None:
        """Chooses the view for points at these distances, and draws its frame."""
        outermost = float(distance.max()) if len(distance) else 0.0
        is_lost = outermost > 0 and (outermost < _MIDDLE or float(distance.median()) > _RIM)
        self.is_disc = not is_lost if view == "auto" else view == "disc"
        self._ax, self._unit = ax, float(space.unit)
        edge = float(space.c) ** -0.5 if self.is_disc else 1.05 * self._unit * (outermost or 1.0)
        span = (-1.02 * edge, 1.02 * edge)
        ax.set(xlim=span, ylim=span, aspect="equal", xticks=[], yticks=[])
        ax.spines[:].set_visible(False)
        self._edge = Circle((0, 0), edge, fill=False, color=GUIDES, lw=1, zorder=4)
        ax.add_patch(self._edge)
        backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
        for ring in MaxNLocator(5, steps=[1, 2, 5]).tick_values(0, edge):
            if 0 < ring < edge and not self.is_disc:
                ax.add_patch(Circle((0, 0), ring, fill=False, color=GUIDES, ls=":", lw=0.6))
                text = ax.text(0, ring, f"{ring:g}", ha="center", va="center", bbox=backing)
                text.set(size=8, color="black", zorder=6)

    def _place(self, points: _Polar) -> np.ndarray:
        """[..., 2] in the axes' data coordinates."""
        distance, angle = points
        r = self._edge.radius * (distance / 2).tanh() if self.is_disc else self._unit * distance
        return torch.stack([r * angle.cos(), r * angle.sin()], -1).numpy()

    def scatter(self, points: _Polar, areas: Any, colors: Any, label: str, **style: Any) -> None:
        across, up = self._place(points).T
        self._ax.scatter(across, up, areas, colors, label=label, **style)

    def circles(self, centers: _Polar, radius: float) -> None:
        shapes = list(self._place(_outlines(centers, radius / self._unit)))
        # The fill is opaque and lies under all outlines, so that it shows the union evenly.
        union = PolyCollection(shapes, fc="#e7f2fc", ec="none", zorder=0.5)
        lines = PolyCollection(shapes, fc="none", ec=COVER, lw=0.6, alpha=0.6, label="circles")
        for collection in (union, lines):
            self._ax.add_collection(collection, autolim=False)
            collection.set_clip_path(self._edge)


def _outlines(centers: _Polar, radius: float) -> _Polar:
    """[m, vertices] on the circles of a positive `radius` around m centres.

    The origin, a centre at distance a and a vertex at distance r form a triangle with sides a, r
    and R. With h its half perimeter, the angle φ at the origin has

        tan²(φ / 2) = sinh(h − r) · sinh(h − a) / (sinh h · sinh(h − R)).

    Each difference is formed directly, and each sinh without its factor eˣ / 2, so that nothing
    cancels or overflows.
    """
    # At the origin itself the triangle is flat, and leaves φ open.
    a = centers.distance[:, None].clamp_min(radius * 2.0**-60)
    shorter, longer = a.clamp_max(radius), a.clamp_min(radius)
    # Densest at the nearest and farthest vertices, where φ turns fastest.
    turn = torch.linspace(0, math.pi / 2, _HALF_OUTLINE, dtype=a.dtype, device="cpu")
    gone, past_r = shorter * turn.sin().square(), shorter * turn.cos().square()
    r = longer - shorter + 2 * gone
    past_a, past_radius = longer - a + gone, longer - radius + gone  # h − a and h − R
    above = _root_sinh(past_r) * _root_sinh(past_a) * (-past_radius).exp()
    below = _root_sinh(longer + gone) * _root_sinh(past_radius)
    phi = 2 * above.atan2(below)
    return _Polar(
        torch.cat([r, r.flip(1)], 1), centers.angle[:, None] + torch.cat([phi, -phi.flip(1)], 1)
    )


def _root_sinh(x: Tensor) -> Tensor:
    """√(sinh x · 2 / eˣ)."""
    return (-(-2 * x).expm1()).sqrt()
