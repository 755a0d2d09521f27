"""The two ways to put a distance from the origin on the page."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from .canvas import GUIDES
from .plane import Polar

View = Literal["auto", "disc", "polar"]
VIEWS: tuple[str, ...] = get_args(View)

# At curvature 1. Past the first, a row is in the outer 6% of the disc's radius. Within the second,
# it is in the inner quarter.
_RIM, _MIDDLE = 3.5, 0.5
_MARGIN = 1.05


@dataclass(frozen=True)
class Disc:
    """The Poincaré disc, in ball coordinates."""

    edge: float
    name = "Poincaré disc"

    def length(self, distance: Tensor) -> Tensor:
        return self.edge * (distance / 2).tanh()


@dataclass(frozen=True)
class Rings:
    """Distance from the origin to scale, in the manifold's own units."""

    edge: float
    unit: float
    name = "Distance and angle"

    def length(self, distance: Tensor) -> Tensor:
        return self.unit * distance


def choose_view(view: str, distance: Tensor, c: float, unit: float) -> Disc | Rings:
    outermost = float(distance.max()) if len(distance) else 0.0
    if view == "auto":
        is_lost = outermost > 0 and (outermost < _MIDDLE or float(distance.median()) > _RIM)
        view = "polar" if is_lost else "disc"
    return Disc(c**-0.5) if view == "disc" else Rings(_MARGIN * unit * (outermost or 1.0), unit)


def on_page(points: Polar, view: Disc | Rings) -> np.ndarray:
    """[..., 2] in the axes' data coordinates."""
    heading = torch.stack([points.angle.cos(), points.angle.sin()], -1)
    return (view.length(points.distance)[..., None] * heading).numpy()


def draw_frame(ax: Axes, view: Disc | Rings) -> Circle:
    """Draws the view's outer circle, which it returns, and its rings."""
    reach = 1.02 * view.edge
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", xticks=[], yticks=[])
    ax.spines[:].set_visible(False)
    edge = Circle((0, 0), view.edge, fill=False, color=GUIDES, linewidth=1, zorder=4)
    ax.add_patch(edge)
    if isinstance(view, Rings):
        backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
        for ring in MaxNLocator(5, steps=[1, 2, 5]).tick_values(0, view.edge):
            if 0 < ring < view.edge:
                ax.add_patch(
                    Circle((0, 0), ring, fill=False, color=GUIDES, linestyle=":", linewidth=0.6)
                )
                ax.text(
                    0, ring, f"{ring:g}", size=8, c="black", ha="center", va="center", bbox=backing
                ).set_zorder(6)
    return edge
