"""One number for each row: whether its neighbours share its label, and how rare its kind is."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._util.checks import check_column, integer_vector, whole_number
from .._util.devices import outside_graphs
from .._util.interop import accepts_arrays
from .._util.progress import Progress
from ..geometry.space import Coordinates, Curvature
from ..ops.backend import Backend
from ..rows.conversion import OnInvalid, Options
from .search import Search, Side, open_space

if TYPE_CHECKING:
    from geoopt import Manifold

    from ..selection.modules import Integers


def read_labels(labels: Any, device: torch.device) -> Tensor:
    """int64 classes, which are negative for a row without a label. Names go in sorted order."""
    return integer_vector("labels", labels, device, named=True)


@outside_graphs
@accepts_arrays("x")
def label_agreement(
    x: Tensor,
    labels: Any,
    *,
    k: int = 16,
    mask: Tensor | None = None,
    batch: Integers | None = None,
    progress: bool = False,
    manifold: Manifold | None = None,
    c: Curvature | None = None,
    coordinates: Coordinates | None = None,
    on_invalid: OnInvalid = "raise",
    backend: Backend = "auto",
) -> Tensor:
    """How far each row's `k` nearest bear out its label, from 0 to 1. Under 0.4, doubt it.

    A row without a label gets 1, and one that is masked or not finite gets 0.

    >>> x = torch.linspace(0, 0.5, 20)[:, None]
    >>> (label_agreement(x, [0] * 20) < 0.4).any()
    tensor(False)
    """
    converter = open_space(Options(manifold, c, coordinates, on_invalid, backend), x, None)[1]
    valid, k = Side.read(x, converter, mask, batch), whole_number("k", k, 1)
    classes = read_labels(labels, x.device)
    check_column("labels", classes, x.shape[:-1], "x")
    classes = classes.flatten()
    side = valid.take((classes[valid.places] >= 0).nonzero()[:, 0])
    with Progress("searching", wanted=progress):
        search, asked = Search(side).meet(None)
        near = search.centered(asked)[0].nearest(asked, k)[0][side.places]
    own = classes[side.places]
    votes = torch.cat([own[:, None], pad(own, (0, 1), value=-1)[near]], 1)
    counts = (votes[:, :, None] == votes[:, None]).sum(2) * (votes >= 0)
    result = valid.in_x(torch.ones_like(valid.rows.w), 0)
    result.view(-1)[side.places] = counts[:, 0].to(result) / counts.amax(1)
    return result
