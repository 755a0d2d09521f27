"""Ball weights, a chunk of rows at a time."""

from __future__ import annotations

from torch import Tensor

from ...geometry import points
from .. import outputs
from ..chunks import chunks


def ball_weights(x: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
    w, depth = outputs.ball_weights(x, c)
    rows = x.view(-1, x.shape[-1])
    for part in chunks(len(rows), 4 * x.shape[-1], x.device):
        w.view(-1)[part], depth.view(-1)[part] = points.ball_weights(rows[part], c)
    return w, depth
