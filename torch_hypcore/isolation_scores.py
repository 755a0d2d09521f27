"""`isolation`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ._interop import accepts_arrays
from ._progress import Progress
from .data.conversion import OnInvalid, Options
from .data.layouts import read_layout, split_rows
from .data.repairs import Repairs
from .data.source import InMemory
from .geometry.space import Coordinates, Curvature
from .objectives.outliers import isolations
from .ops.backend import Backend

if TYPE_CHECKING:
    from geoopt import Manifold


@accepts_arrays("x")
def isolation(
    x: Tensor,
    *,
    mask: Tensor | None = None,
    batch: Sequence[int] | Tensor | None = None,
    progress: bool = False,
    manifold: Manifold | None = None,
    c: Curvature | None = None,
    coordinates: Coordinates | None = None,
    on_invalid: OnInvalid = "raise",
    backend: Backend = "auto",
) -> Tensor:
    """How far each row lies from the others of its set. `outliers=z` sets aside the z highest.

    It is the mean distance to the 4th to 8th nearest of up to 2,048 other rows, which are sampled
    repeatably. It has about seven digits. `mask` and `batch` are as in the modules.

    Shapes: `x` [n, D] gives [n], and [B, n, D] gives [B, n].

    Returns:
        Distances in the manifold's own units, on the device of `x`. A row that is masked or not
        finite gets 0.

    Raises:
        ValueError: if a row is no point of the space, unless `on_invalid="clip"`.

    >>> x = torch.cat([torch.linspace(0, 0.3, 20), torch.tensor([-0.9])])[:, None]
    >>> isolation(x, c=1.0).argmax()
    tensor(20)
    """
    layout = read_layout(x, mask, batch)
    rows = layout.arrange(x, Options(manifold, c, coordinates, on_invalid, backend).converter(x))
    Repairs.of(rows).warn()
    parts = []
    with Progress("measuring", wanted=progress):
        for own in split_rows(layout, rows):
            valid, index = own.valid()
            parts.append(torch.zeros_like(own.w))
            for place, values in isolations(InMemory.of(valid)):
                parts[-1][index[place]] = values.to(own.w.dtype)
    return rows.space.unit * layout.column_in_x(layout.join(parts, rows.w))
