"""What each number of centres buys."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal, get_args

import torch  # noqa: F401
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from .._util.checks import check_choice, check_matrix, whole_number
from .._util.interop import accepts_arrays
from .._util.progress import Progress, share_of_work
from ..clustering.kcenter import kcenter
from ..clustering.kmeans import kmeans
from ..geometry.space import Coordinates, Curvature
from ..ops.backend import Backend
from ..rows.conversion import OnInvalid
from .canvas import COVER, PICKS, prepare

if TYPE_CHECKING:
    from geoopt import Manifold

Objective = Literal["kmeans", "kcenter"]


@accepts_arrays("x")
def elbow(
    x: Tensor,
    ks: Iterable[int] = range(1, 13),
    *,
    objective: Objective = "kmeans",
    outliers: int | float | None = None,
    progress: bool = False,
    title: str | None = None,
    ax: Axes | None = None,
    manifold: Manifold | None = None,
    c: Curvature | None = None,
    coordinates: Coordinates | None = None,
    on_invalid: OnInvalid = "raise",
    backend: Backend = "auto",
) -> Axes:
    """Draws the cost of clustering `x` [n, D] against each number of centres in `ks`.

    For `kmeans` that is the mean squared distance. For `kcenter` it is the radius without
    `outliers`, above its proved lower bound. `title` and `ax` are as in `coreset`.

    Returns:
        The axes. Their `lines` hold the figures.

    Raises:
        ValueError: for an invalid row, for no k, or for `outliers` with `kmeans`.

    >>> x = torch.tensor([[-0.5, 0.0], [0.0, 0.0], [0.5, 0.0]])
    >>> elbow(x, [1, 2, 3], objective="kcenter", c=1.0).lines[0].get_ydata().round(2).tolist()
    [1.1, 0.55, 0.0]
    """
    check_matrix("x", x)
    check_choice("objective", objective, get_args(Objective))
    counts = sorted({whole_number("k", k, 1) for k in ks})
    if not counts:
        raise ValueError("ks is empty; pass the numbers of centres to try")
    if outliers and objective == "kmeans":
        raise ValueError("k-means leaves no row out; pass objective='kcenter' with outliers")
    keywords: dict[str, Any] = {"manifold": manifold, "c": c, "coordinates": coordinates}
    keywords |= {"on_invalid": on_invalid, "backend": backend}
    costs, bounds = [], []
    with Progress("clustering", wanted=progress):
        for done, k in enumerate(counts):
            if objective == "kmeans":
                with share_of_work(done, done + 1, len(counts)):
                    means = kmeans(x, k, **keywords)
                costs.append(float(means.inertia / (means.labels >= 0).sum()))
            else:
                with share_of_work(done, done + 1, len(counts)):
                    cover = kcenter(x, k, outliers=outliers, **keywords)
                costs.append(float(cover.radius))
                bounds.append(float(cover.lower_bound))

    ax = prepare(ax, title, (6.0, 3.8))
    ax.plot(counts, costs, color=COVER, marker="o", markersize=4, label="found")
    if bounds:
        ax.plot(counts, bounds, "--", color=PICKS, marker=".", label="proved lower bound")
        ax.fill_between(counts, bounds, costs, color=COVER, alpha=0.1, lw=0)
        ax.legend(frameon=False)
    ax.set(xlabel="centres, k", ylabel="radius" if bounds else "mean squared distance")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.25)
    return ax
