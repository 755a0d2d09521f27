"""What each size of subset buys."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import torch
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator, StrMethodFormatter
from torch import Tensor

from .._util.checks import check_matrix, whole_number
from .._util.interop import accepts_arrays
from ..geometry.space import Coordinates, Curvature
from ..ops.backend import Backend
from ..rows.conversion import OnInvalid
from ..selection.guarantee.proofs import certify
from ..selection.modules import HyperbolicKCenterCoreset
from .canvas import COVER, PICKS, prepare

if TYPE_CHECKING:
    from geoopt import Manifold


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
    keywords: dict[str, Any] = {
        "manifold": manifold,
        "c": c,
        "coordinates": coordinates,
        "on_invalid": on_invalid,
        "backend": backend,
    }
    picks = HyperbolicKCenterCoreset(size=max_size, **keywords).select(x)
    assert picks.radii is not None
    assert picks.cover_radius is not None
    # A smaller budget gives a prefix of these picks, and the next pick is its worst-covered row.
    cover = torch.cat([picks.radii[1:], picks.cover_radius[None]]).cpu().numpy()

    ax = prepare(ax, title, (6.0, 3.8))
    ax.plot(range(1, len(cover) + 1), cover, color=COVER, marker="o" if len(cover) == 1 else "")
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    ax.xaxis.set_minor_locator(NullLocator())
    ax.set_xlabel("rows picked")
    ax.grid(alpha=0.25)
    _label_scale(ax, "cover radius (line)", COVER)
    if k is not None:
        sizes, right = _proof_sizes(int(k), len(cover)), ax.twinx()
        assert isinstance(right, Axes)
        eps = [float(certify(x, picks.indices[:size], k, **keywords)) for size in sizes]
        right.plot(sizes, eps, color=PICKS, marker="o", markersize=4, linestyle="--")
        _label_scale(right, f"ε proved for k = {int(k)} (dots)", PICKS)
    return ax


def _proof_sizes(k: int, largest: int) -> list[int]:
    powers = (2**exponent for exponent in range(math.ceil(math.log2(largest))))
    return sorted({min(k + 1, largest), largest, *(size for size in powers if size > k)})


def _label_scale(ax: Axes, text: str, color: str) -> None:
    ax.set_ylabel(text, color=color)
    ax.tick_params("y", labelcolor=color)
    ax.set_ylim(0, 1.08 * ax.dataLim.ymax if ax.dataLim.ymax > 0 else 1)
