"""Pictures of a selection. They need matplotlib, so `import torch_hypcore` leaves them out."""

from __future__ import annotations

import math
from collections.abc import Iterable
from importlib.util import find_spec
from typing import TYPE_CHECKING, Literal

if find_spec("matplotlib") is None:
    raise ModuleNotFoundError(
        "plots need matplotlib, which is not installed; run pip install 'matplotlib>=3.7', or "
        "install torch_hypcore with its plot extra",
        name="matplotlib",
    )

import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator, StrMethodFormatter
from torch import Tensor

from .._util.checks import check_choice, check_matrix, whole_number
from .._util.interop import accepts_arrays
from .._util.progress import Progress, share_of_work
from ..clustering.kcenter import kcenter
from ..clustering.kmeans import kmeans
from ..geometry.space import Coordinates, Curvature
from ..ops.backend import Backend
from ..rows.conversion import OnInvalid, Options
from ..selection.guarantee.proofs import certify
from ..selection.modules import HyperbolicKCenterCoreset
from .picks import COVER, PICKS, clusters, coreset, prepare

if TYPE_CHECKING:
    from geoopt import Manifold

__all__ = ["clusters", "coreset", "curve", "elbow"]

_INCHES = (6.0, 3.8)


@accepts_arrays("x")
def curve(
    x: Tensor,
    *,
    k: int | None = None,
    max_size: int = 1024,
    title: str | None = None,
    ax: Axes | None = None,
    manifold: Manifold | None = None,
    c: Curvature | None = None,
    coordinates: Coordinates | None = None,
    on_invalid: OnInvalid = "raise",
    backend: Backend = "auto",
) -> Axes:
    """Draws the budget mode's cover radius at every size up to `max_size`, and returns the axes.

    With `k`, a second scale shows the ε that is proved for k centres, at k + 1 rows, at each power
    of two above that, and at the largest size. `title` and `ax` are as in `coreset`.

    Shapes: `x` [n, D].

    Returns:
        The axes.

    Raises:
        ValueError: for an invalid row, which it names.

    >>> x = torch.tensor([[0.0, 0.0], [0.5, 0.0], [0.9, 0.0], [-0.8, 0.0]])
    >>> curve(x, k=1, c=1.0).lines[0].get_ydata().round(2).tolist()
    [5.14, 2.2, 1.1, 0.0]
    """
    check_matrix("x", x)
    max_size = whole_number("max_size", max_size, 1)
    if k is not None and whole_number("k", k, 1) >= max_size:
        raise ValueError(f"max_size={max_size} rows prove no ε for k={k}; pass a max_size above k")
    if len(x) == 0:
        raise ValueError("x has no rows; pass at least one")
    keywords = Options(manifold, c, coordinates, on_invalid, backend)._asdict()
    picks = HyperbolicKCenterCoreset(size=max_size, **keywords).select(x)
    assert picks.radii is not None
    assert picks.cover_radius is not None
    # A smaller budget gives a prefix of these picks, and the next pick is its worst-covered row.
    cover = torch.cat([picks.radii[1:], picks.cover_radius[None]]).cpu().numpy()

    ax = prepare(ax, title, _INCHES)
    ax.plot(range(1, len(cover) + 1), cover, color=COVER, marker="o" if len(cover) == 1 else "")
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    ax.xaxis.set_minor_locator(NullLocator())
    ax.set_xlabel("rows picked")
    ax.grid(alpha=0.25)
    _label_scale(ax, "cover radius (line)", COVER)
    if k is not None:
        powers = (2**exponent for exponent in range(math.ceil(math.log2(len(cover)))))
        sizes = sorted({min(int(k) + 1, len(cover)), len(cover), *(m for m in powers if m > k)})
        right = ax.twinx()
        assert isinstance(right, Axes)
        eps = [float(certify(x, picks.indices[:size], k, **keywords)) for size in sizes]
        right.plot(sizes, eps, color=PICKS, marker="o", markersize=4, linestyle="--")
        _label_scale(right, f"ε proved for k = {int(k)} (dots)", PICKS)
    return ax


def _label_scale(ax: Axes, text: str, color: str) -> None:
    ax.set_ylabel(text, color=color)
    ax.tick_params("y", labelcolor=color)
    ax.set_ylim(0, 1.08 * ax.dataLim.ymax if ax.dataLim.ymax > 0 else 1)


@accepts_arrays("x")
def elbow(
    x: Tensor,
    ks: Iterable[int] = range(1, 13),
    *,
    objective: Literal["kmeans", "kcenter"] = "kmeans",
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
    check_choice("objective", objective, ("kmeans", "kcenter"))
    counts = sorted({whole_number("k", k, 1) for k in ks})
    if not counts:
        raise ValueError("ks is empty; pass the numbers of centres to try")
    if outliers and objective == "kmeans":
        raise ValueError("k-means leaves no row out; pass objective='kcenter' with outliers")
    keywords = Options(manifold, c, coordinates, on_invalid, backend)._asdict()
    costs, bounds = [], []
    with Progress("clustering", wanted=progress):
        for done, k in enumerate(counts):
            with share_of_work(done, done + 1, len(counts)):
                if objective == "kmeans":
                    means = kmeans(x, k, **keywords)
                    costs.append(float(means.inertia / (means.labels >= 0).sum()))
                else:
                    cover = kcenter(x, k, outliers=outliers, **keywords)
                    costs.append(float(cover.radius))
                    bounds.append(float(cover.lower_bound))

    ax = prepare(ax, title, _INCHES)
    ax.plot(counts, costs, color=COVER, marker="o", markersize=4, label="found")
    if bounds:
        ax.plot(counts, bounds, "--", color=PICKS, marker=".", label="proved lower bound")
        ax.fill_between(counts, bounds, costs, color=COVER, alpha=0.1, lw=0)
        ax.legend(frameon=False)
    ax.set(xlabel="centres, k", ylabel="radius" if bounds else "mean squared distance")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.25)
    return ax
