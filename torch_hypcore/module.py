"""`HyperbolicKCenterCoreset`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ._interop import accepts_arrays
from ._subset_module import Integers, Ratio, SubsetModule
from .data.conversion import OnInvalid, Options
from .geometry.space import Coordinates, Curvature
from .objectives.modes import Method, choose_mode
from .ops.backend import Backend
from .results import Coreset

if TYPE_CHECKING:
    from geoopt import Manifold


class HyperbolicKCenterCoreset(SubsetModule):
    """Chooses the rows of a hyperbolic embedding that decide its k-center radius.

    With `k` it is in *guarantee mode*, and keeps as few rows as this bound allows: any k centres,
    anywhere in the space, cover all rows within 1 + `eps` times the radius at which they cover the
    kept rows. With `size` or `ratio` it is in *budget mode*, and each pick is the row farthest from
    all earlier picks, the lowest index among equals. That is farthest point sampling.

    Args:
        k: the number of centres. In budget mode, it makes `select` also prove an ε.
        eps: above 0 and below 1; 0.1 by default.
        max_size: stops the guarantee mode early, with a warning and the larger ε that it proved.
        method: "adaptive", or "paper" for the published construction, which keeps far more.
        size: rows to pick from each set: one number, or one for each set or group id.
        ratio: in place of `size`, ceil(ratio · n) of a set's n unmasked rows: one number, or one
            for each set or group id.
        pool: picks from a random `pool` × size of the rows, so that outliers get few of the picks.
        outliers: how many rows of each set may be junk: a count, or a share below 1, rounded up.
            In guarantee mode, both radii of the bound leave out that many farthest rows. In budget
            mode, that many rows of highest `isolation` are neither picked nor covered.
        manifold: a hyperbolic manifold of geoopt or hypll. It is read on every call, and is no
            submodule.
        c: in place of `manifold`, minus the curvature: a float, a tensor, or a function.
        coordinates: "ball", "hyperboloid", "hyperboloid-space" or "polar".
        on_invalid: "raise", or "clip" to move outside rows in and pick non-finite rows last.
            A call then warns of them, unless it would have to wait for a device to do so.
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

    _make_objective = staticmethod(choose_mode)
    _result = Coreset

    def __init__(
        self,
        *,
        k: int | None = None,
        eps: float | None = None,
        max_size: int | None = None,
        method: Method = "adaptive",
        size: int | Integers | None = None,
        ratio: Ratio | None = None,
        pool: float | None = None,
        outliers: int | float | None = None,
        manifold: Manifold | None = None,
        c: Curvature | None = None,
        coordinates: Coordinates | None = None,
        on_invalid: OnInvalid = "raise",
        backend: Backend = "auto",
    ) -> None:
        options = Options(manifold, c, coordinates, on_invalid, backend)
        super().__init__(
            options,
            k=k,
            eps=eps,
            max_size=max_size,
            method=method,
            size=size,
            ratio=ratio,
            pool=pool,
            outliers=outliers,
        )

    @accepts_arrays("x")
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
        progress: bool = False,
    ) -> Tensor:
        """Distinct indices into `x`, on its device, in the order picked.

        Args:
            x: [n, D], or [B, n, D] for B sets.
            size: overrides the module's budget.
            start: the first pick. One number is a place within every set. A list names one row
                for each set, as the result would. By default it is the outermost row.
            generator: draws the first pick and the pool.
            initial: rows already chosen, [s] or [B, s] padded with −1. They count as picked, even
                if masked, and are neither returned nor counted in `size` or `max_size`.
            mask: bool, [n] or [B, n]. Rows where it is False are ignored and may hold anything.
            batch: [n] group ids from 0 up, or names. Each group is a set, and the result is flat,
                by ascending id or name.
            progress: draws a bar on standard error, once the call has taken a second.

        Returns:
            int64 [m], or [B, m] padded with −1.

        Raises:
            ValueError: for an invalid row, which it names, or an argument that does not fit `x`.
        """
        return self._select(
            x,
            detailed=False,
            size=size,
            start=start,
            generator=generator,
            initial=initial,
            mask=mask,
            batch=batch,
            progress=progress,
        ).indices

    @accepts_arrays("x")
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
        progress: bool = False,
    ) -> Coreset:
        """The indices of `forward`, with the radii and bounds that are known about them.

        Shapes: a value of a set is 0-dimensional for one set, [B] for a padded batch, and has one
        entry for each id up to the largest with `batch`.

        Returns:
            The indices, with `eps` and `lower_bound` if there is a `k`, and with `radii` and
            `cover_radius` in budget mode.

        Raises:
            ValueError: as `forward` does.

        >>> x = torch.tensor([[0.0], [0.5], [0.9], [-0.8]])
        >>> module = HyperbolicKCenterCoreset(size=1, c=1.0)
        >>> module.select(x, batch=[0, 0, 1, 1]).cover_radius.round(decimals=2).tolist()
        [1.1, 5.14]
        """
        found = self._select(
            x,
            detailed=True,
            size=size,
            start=start,
            generator=generator,
            initial=initial,
            mask=mask,
            batch=batch,
            progress=progress,
        )
        return Coreset(**found.fields())
