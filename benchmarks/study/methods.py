"""The five ways to choose a subset. Each is called as `CoresetSampler` calls a module."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torch_hypcore import HyperbolicKCenterCoreset, kcenter

Method = Callable[..., Tensor]

# So little curvature that, in float64, the unit ball is flat.
_FLAT = 1e-30


def methods(size: int) -> dict[str, Method]:
    def random(x: Tensor, *, generator: torch.Generator) -> Tensor:
        return torch.randperm(len(x), generator=generator)[:size]

    def representatives(x: Tensor, *, generator: torch.Generator) -> Tensor:
        indices = kcenter(x, size, discrete=True, c=1.0).indices
        assert indices is not None
        return indices

    return {
        "random": random,
        "Euclidean": HyperbolicKCenterCoreset(size=size, c=_FLAT),
        "ours": HyperbolicKCenterCoreset(size=size, c=1.0),
        "`pool=4`": HyperbolicKCenterCoreset(size=size, pool=4, c=1.0),
        "`kcenter`": representatives,
    }
