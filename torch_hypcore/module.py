"""`HyperbolicKCenterCoreset`."""

from __future__ import annotations

import dataclasses
import math
import warnings
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from . import ops
from .geometry.arguments import check_choice, check_matrix, whole_number
from .geometry.space import Coordinates, Curvature, read_space, resolve_space
from .ops.backend import BACKENDS, Backend
from .ops.embedding import ON_INVALID, OnInvalid, embed
from .selection import guarantee
from .selection.bounds import Rounding
from .selection.coreset import Coreset
from .selection.settings import Budget, Guarantee, Method, choose_mode

if TYPE_CHECKING:
    from geoopt import Manifold


class HyperbolicKCenterCoreset(nn.Module):
    """Chooses the rows of a hyperbolic embedding that decide its k-center radius."""

    def __init__(
        self,
        *,
        k: int | None = None,
        eps: float | None = None,
        max_size: int | None = None,
        method: Method = "adaptive",
        size: int | None = None,
        ratio: float | None = None,
        manifold: Manifold | None = None,
        c: Curvature | None = None,
        coordinates: Coordinates | None = None,
        on_invalid: OnInvalid = "raise",
        backend: Backend = "auto",
    ) -> None:
        super().__init__()
        self._mode = choose_mode(
            k=k, eps=eps, max_size=max_size, method=method, size=size, ratio=ratio
        )
        read_space(manifold, c, coordinates)
        check_choice("on_invalid", on_invalid, ON_INVALID)
        check_choice("backend", backend, BACKENDS)
        # In a tuple, so that the manifold is no submodule and adds no key to a state_dict.
        self._space = (manifold, c, coordinates)
        self._on_invalid, self._backend = on_invalid, backend

    def forward(
        self,
        x: Tensor,
        *,
        size: int | None = None,
        start: int | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        return self._run(x, size, start, generator, figures=False).indices

    def select(
        self,
        x: Tensor,
        *,
        size: int | None = None,
        start: int | None = None,
        generator: torch.Generator | None = None,
    ) -> Coreset:
        return self._run(x, size, start, generator, figures=True)

    def _run(
        self,
        x: Tensor,
        size: int | None,
        start: int | None,
        generator: torch.Generator | None,
        *,
        figures: bool,
    ) -> Coreset:
        check_matrix("x", x)
        mode, backend = self._mode, self._backend
        if size is not None:
            if not isinstance(mode, Budget):
                raise ValueError(f"size={size!r} needs the budget mode; pass size to the module")
            mode = dataclasses.replace(mode, size=whole_number("size", size, 0), ratio=None)
        rows = embed(x, resolve_space(x, *self._space), self._on_invalid, backend)
        priority = rows.depth
        if start is not None:
            start = whole_number("start", start, 0)
            if start >= len(x):
                raise ValueError(f"start={start} is past the {len(x)} rows of x; pass a row index")
            priority = priority.clone()
            priority[start] = math.inf
        elif generator is not None:
            draws = torch.rand(
                len(x), generator=generator, device=generator.device, dtype=priority.dtype
            )
            priority = draws.to(x.device)
        unit = rows.space.unit

        if isinstance(mode, Guarantee):
            real, index = rows.real()
            chosen, proof = guarantee.build(real, priority[index], mode, backend)
            if proof.eps > mode.eps:
                warnings.warn(
                    f"max_size={mode.max_size} rows prove eps={proof.eps:.4g}, not the "
                    f"{mode.eps} asked for; raise max_size or eps",
                    stacklevel=3,
                )
            eps, lower_bound = rows.figure(proof.eps), unit * proof.lower_bound
            return Coreset(index[chosen], chosen >= 0, eps, lower_bound)

        picks = ops.farthest_first(rows.points, priority, None, mode.size_for(len(x)), backend)
        coreset = Coreset(picks.indices, picks.indices >= 0)
        if not figures:
            return coreset
        if mode.k is not None:
            real, index = rows.real()
            bound = guarantee.spread(
                real.points, priority[index], mode.k, Rounding.of(real), backend
            )
            eps = rows.figure(
                guarantee.prove(real, rows.take(picks.indices).real()[0], mode.k, backend)
            )
            coreset = coreset._replace(eps=eps, lower_bound=unit * bound[1])
        return coreset._replace(
            radii=rows.space.length(picks.radii), cover_radius=rows.space.length(picks.cover)
        )
