"""`HyperbolicRepresentatives` and `HyperbolicStratifiedSample`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ._interop import accepts_arrays
from ._subset_module import Integers, Ratio, SubsetModule
from .data.conversion import OnInvalid, Options
from .geometry.space import Coordinates, Curvature
from .objectives.representatives import Representatives
from .objectives.stratified import Stratified
from .ops.backend import Backend
from .results import WeightedSubset

if TYPE_CHECKING:
    from geoopt import Manifold

Scores = Sequence[float] | Tensor


class WeightedModule(SubsetModule):
    _result = WeightedSubset

    def __init__(
        self,
        *,
        size: int | Integers | None = None,
        ratio: Ratio | None = None,
        manifold: Manifold | None = None,
        c: Curvature | None = None,
        coordinates: Coordinates | None = None,
        on_invalid: OnInvalid = "raise",
        backend: Backend = "auto",
    ) -> None:
        super().__init__(
            Options(manifold, c, coordinates, on_invalid, backend), size=size, ratio=ratio
        )


class HyperbolicRepresentatives(WeightedModule):
    """Chooses a few typical rows: to label, to replay, or to look at.

    It is greedy facility location. Each pick most lowers the summed cost of serving all rows, where
    the cost is the distance, corrected so that inner rows have no advantage. It works on a sample
    of 16 rows a pick, and of 4,096 at least. Without a `generator` it is repeatable.

    Args:
        size: rows to pick from each set: one number, or one for each set or group id.
        ratio: in place of `size`, ceil(ratio · n) of a set's n unmasked rows: one number, or one
            for each set or group id.
        manifold: a hyperbolic manifold of geoopt or hypll. It is read on every call, and is no
            submodule.
        c: in place of `manifold`, minus the curvature: a float, a tensor, or a function.
        coordinates: "ball", "hyperboloid", "hyperboloid-space" or "polar".
        on_invalid: "raise", or "clip" to move outside rows in and pick non-finite rows last.
            A call then warns of them.
        backend: "auto", "native" or "torch".

    Shapes: `x` [n, D] gives int64 indices [m]. `x` [B, n, D] gives [B, m], padded with −1.

    >>> x = torch.tensor([[-0.6], [-0.5], [-0.4], [0.3], [0.4], [0.45], [0.5], [0.6]])
    >>> picks = HyperbolicRepresentatives(size=2, c=1.0).select(x)
    >>> picks.indices.tolist(), picks.weights.tolist()
    ([3, 1], [5.0, 3.0])
    """

    _make_objective = Representatives.read

    @accepts_arrays("x")
    def forward(
        self,
        x: Tensor,
        *,
        size: int | Integers | None = None,
        scores: Scores | None = None,
        initial: Integers | None = None,
        generator: torch.Generator | None = None,
        mask: Tensor | None = None,
        batch: Integers | None = None,
        progress: bool = False,
    ) -> Tensor:
        """Distinct indices into `x`, on its device, in the order picked.

        Args:
            x: [n, D], or [B, n, D] for B sets.
            size: overrides the module's budget.
            scores: [n] or [B, n], 0 or more: how much each row matters. Only ratios count, and
                equal scores, even zeros, mean none.
            initial: rows already chosen, [s] or [B, s] padded with −1. They count as picked, even
                if masked, and are neither returned nor counted in `size`.
            generator: draws the sample.
            mask: bool, [n] or [B, n]. Rows where it is False are ignored and may hold anything.
            batch: [n] group ids from 0 up, or names. Each group is a set, and the result is flat,
                by ascending id or name.
            progress: draws a bar on standard error, once the call has taken a second.

        Returns:
            int64 [m], or [B, m] padded with −1.

        Raises:
            ValueError: for an invalid row or score, which it names.
        """
        return self._select(
            x,
            detailed=False,
            size=size,
            scores=scores,
            initial=initial,
            generator=generator,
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
        scores: Scores | None = None,
        initial: Integers | None = None,
        generator: torch.Generator | None = None,
        mask: Tensor | None = None,
        batch: Integers | None = None,
        progress: bool = False,
    ) -> WeightedSubset:
        """The indices of `forward`, each with the number of rows that it serves, itself included.

        Rows that an initial row serves are left out. Counting takes n × m distances.

        Returns:
            The indices, and weights of their shape.

        Raises:
            ValueError: as `forward` does.
        """
        found = self._select(
            x,
            detailed=True,
            size=size,
            scores=scores,
            initial=initial,
            generator=generator,
            mask=mask,
            batch=batch,
            progress=progress,
        )
        return WeightedSubset(**found.fields())


class HyperbolicStratifiedSample(WeightedModule):
    """Draws part of the data without bias, evenly over the hierarchy: for one epoch, say.

    A row's chance is in proportion to its score plus a tenth of the mean score, and at most 1. Its
    weight is 1 / chance, so a weighted sum over the sample is unbiased for the sum over all rows.
    Every run of consecutive picks spans the hierarchy, so do not shuffle them. Without a
    `generator` it uses torch's global random state. A seed repeats only on one backend and one kind
    of processor.

    The keywords are those of `HyperbolicRepresentatives`.

    Shapes: `x` [n, D] gives int64 indices [m]. `x` [B, n, D] gives [B, m], padded with −1.

    >>> x = torch.linspace(-0.9, 0.9, 100)[:, None]
    >>> HyperbolicStratifiedSample(ratio=0.04, c=1.0).select(x).weights.tolist()
    [25.0, 25.0, 25.0, 25.0]
    """

    _make_objective = Stratified.read

    @accepts_arrays("x")
    def forward(
        self,
        x: Tensor,
        *,
        size: int | Integers | None = None,
        scores: Scores | None = None,
        generator: torch.Generator | None = None,
        mask: Tensor | None = None,
        batch: Integers | None = None,
        progress: bool = False,
    ) -> Tensor:
        """Distinct indices into `x`, on its device. With `scores`, use `select` and its weights.

        The arguments and errors are those of `HyperbolicRepresentatives.forward`.

        Returns:
            int64 [m], or [B, m] padded with −1.

        Raises:
            ValueError: for an invalid row or score, which it names.
        """
        return self._select(
            x,
            detailed=False,
            size=size,
            scores=scores,
            generator=generator,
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
        scores: Scores | None = None,
        generator: torch.Generator | None = None,
        mask: Tensor | None = None,
        batch: Integers | None = None,
        progress: bool = False,
    ) -> WeightedSubset:
        """The indices of `forward`, each with 1 / its chance of being drawn.

        Returns:
            The indices, and weights of their shape.

        Raises:
            ValueError: as `forward` does.
        """
        found = self._select(
            x,
            detailed=True,
            size=size,
            scores=scores,
            generator=generator,
            mask=mask,
            batch=batch,
            progress=progress,
        )
        return WeightedSubset(**found.fields())
