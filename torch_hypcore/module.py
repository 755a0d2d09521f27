"""`HyperbolicKCenterCoreset`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor, nn

from .geometry.arguments import check_choice
from .geometry.space import Coordinates, Curvature, read_space, resolve_space
from .ops.backend import BACKENDS, Backend
from .ops.embedding import ON_INVALID, OnInvalid
from .selection import per_set
from .selection.budget import sample
from .selection.coreset import Coreset
from .selection.request import Request, read_layout, read_request
from .selection.settings import Budget, Guarantee, Method, choose_mode, with_size

if TYPE_CHECKING:
    from geoopt import Manifold

Integers = Sequence[int] | Tensor
Function = TypeVar("Function", bound=Callable[..., Any])

_UNPRINTED = ("adaptive", "raise", "auto")  # the defaults of method, on_invalid and backend


class HyperbolicKCenterCoreset(nn.Module):
    """Chooses the rows of a hyperbolic embedding that decide its k-center radius.

    With `k` it is in *guarantee mode*, and keeps as few rows as this promise allows: any k centres,
    anywhere in the space, cover all rows within 1 + `eps` times the radius at which they cover the
    kept rows. With `size` or `ratio` it is in *budget mode*, and each pick is the row farthest from
    all earlier picks, the lowest index among equals.

    Args:
        k: the number of centres. In budget mode, it makes `select` also prove an ε.
        eps: above 0 and below 1; 0.1 by default.
        max_size: stops the guarantee mode early, with a warning and the larger ε that it proved.
        method: "adaptive", or "paper" for the published construction, which keeps far more.
        size: rows to pick from each set: one number, or one for each set or group id.
        ratio: in place of `size`, ceil(ratio · n) of a set's n unmasked rows.
        pool: picks from a random `pool` × size of the rows, so that outliers get few of the picks.
        manifold: a hyperbolic geoopt manifold. It is read on every call, and is no submodule.
        c: in place of `manifold`, minus the curvature: a float, a tensor, or a function.
        coordinates: "ball", "hyperboloid", "hyperboloid-space" or "polar".
        on_invalid: "raise", or "clip" to move outside rows in and pick non-finite rows last.
        backend: "auto", "native" or "torch".

    Shapes: `x` [n, D] gives int64 indices [m]. `x` [B, n, D] gives [B, m], padded with −1.

    >>> x = torch.tensor([[0.0, 0.0], [0.5, 0.0], [0.9, 0.0], [-0.8, 0.0]])
    >>> HyperbolicKCenterCoreset(size=3, c=1.0)(x)
    tensor([2, 3, 0])
    >>> HyperbolicKCenterCoreset(k=1, eps=0.1, c=1.0)(x)
    tensor([2, 3])

    Source: the problem and `method="paper"` are from Eunku Park, "Coresets for Continuous k-Center
    in Hyperbolic Space" (2026).
    """

    def __init__(
        self,
        *,
        k: int | None = None,
        eps: float | None = None,
        max_size: int | None = None,
        method: Method = "adaptive",
        size: int | Integers | None = None,
        ratio: float | None = None,
        pool: float | None = None,
        manifold: Manifold | None = None,
        c: Curvature | None = None,
        coordinates: Coordinates | None = None,
        on_invalid: OnInvalid = "raise",
        backend: Backend = "auto",
    ) -> None:
        super().__init__()
        self._mode = choose_mode(
            k=k, eps=eps, max_size=max_size, method=method, size=size, ratio=ratio, pool=pool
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
        size: int | Integers | None = None,
        start: int | Integers | None = None,
        generator: torch.Generator | None = None,
        initial: Integers | None = None,
        mask: Tensor | None = None,
        batch: Integers | None = None,
    ) -> Tensor:
        """Distinct indices into `x`, on its device, in the order picked.

        Args:
            x: [n, D], or [B, n, D] for B sets.
            size: overrides the module's budget.
            start: the first pick. One number is a place within every set. A list names one row
                for each set, as the result would. By default it is the outermost row.
            generator: draws the first pick and the pool.
            initial: rows already chosen, [s] or [B, s] padded with −1. They count as picked, and
                are neither returned nor counted in `size` or `max_size`.
            mask: bool, [n] or [B, n]. Rows where it is False are ignored and may hold anything.
            batch: [n] group ids from 0 up. Each group is a set, and the result is flat, by
                ascending id.
        """
        return self._run(x, size, start, generator, initial, mask, batch, figures=False).indices

    def select(
        self,
        x: Tensor,
        *,
        size: int | Integers | None = None,
        start: int | Integers | None = None,
        generator: torch.Generator | None = None,
        initial: Integers | None = None,
        mask: Tensor | None = None,
        batch: Integers | None = None,
    ) -> Coreset:
        """The indices of `forward`, with the figures that are known about them.

        Shapes: a figure is 0-dimensional for one set, [B] for a padded batch, and has one entry for
        each id up to the largest with `batch`.

        >>> x = torch.tensor([[0.0], [0.5], [0.9], [-0.8]])
        >>> module = HyperbolicKCenterCoreset(size=1, c=1.0)
        >>> module.select(x, batch=[0, 0, 1, 1]).cover_radius.round(decimals=2).tolist()
        [1.1, 5.14]
        """
        return self._run(x, size, start, generator, initial, mask, batch, figures=True)

    def extra_repr(self) -> str:
        manifold, c, coordinates = self._space
        settings = {
            **self._mode.keywords(),
            "manifold": None if manifold is None else type(manifold).__name__,
            # By name, as a bound method would print its model, and so this module again.
            "c": getattr(c, "__name__", type(c).__name__) if callable(c) else c,
            "coordinates": coordinates,
            "on_invalid": self._on_invalid,
            "backend": self._backend,
        }
        if isinstance(c, Tensor):
            settings["c"] = "tensor"
        return ", ".join(
            f"{name}={value if name in ('manifold', 'c') else repr(value)}"
            for name, value in settings.items()
            if value is not None and value not in _UNPRINTED
        )

    # A pickle holds the public keywords, and names no internal class.
    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_mode": self._mode.keywords()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({**state, "_mode": choose_mode(**state["_mode"])})

    def _run(
        self,
        x: Tensor,
        size: Any,
        start: Any,
        generator: torch.Generator | None,
        initial: Any,
        mask: Any,
        batch: Any,
        *,
        figures: bool,
    ) -> Coreset:
        mode = self._mode if size is None else with_size(self._mode, size)
        layout, mask = read_layout(x, mask, batch)
        request = read_request(
            x,
            layout,
            mask,
            resolve_space(x, *self._space),
            self._on_invalid,
            self._backend,
            start=start,
            generator=generator,
            initial=initial,
            pooled=isinstance(mode, Budget) and mode.pool is not None,
        )
        if isinstance(mode, Guarantee):
            coreset = _uncompiled(_build)(request, mode, self._backend)
        else:
            coreset = sample(request, mode, self._backend, figures=figures)
            if figures and mode.k is not None:
                coreset = _uncompiled(per_set.certify_each)(request, coreset, mode.k, self._backend)
        return layout.export(coreset if figures else Coreset(coreset.indices, coreset.valid))


def _build(request: Request, mode: Guarantee, backend: str) -> Coreset:
    coreset, eps = per_set.build_each(request, mode, backend)
    mode.warn_if_missed(eps)
    return coreset


def _uncompiled(function: Function) -> Function:
    """Keeps a proof out of a compiled graph. As a decorator, it would import the compiler."""
    return torch.compiler.disable(function) if torch.compiler.is_compiling() else function
