"""One subset, and how one process makes it with the user's module."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._util.errors import InvalidRowError
from .._util.interop import to_tensor
from ..geometry.space import may_change
from ..rows.conversion import read_scores
from ..rows.layouts import read_layout
from ..selection.modules import Coreset, SubsetModule, WeightedSubset
from ..selection.objective import Request, population_of
from ..selection.stratified import MOST_LEAVES, spanning_order

UNSEEN = MOST_LEAVES - 1  # the stratum of rows without an embedding

_STRATIFIED_KEYWORDS = {"size", "scores", "generator", "mask", "batch"}


@dataclass(frozen=True)
class Subset:
    """Its tensors are on the CPU and never change, so states can share them."""

    indices: Tensor
    weights: Tensor | None = None  # for the loss: already scaled by size / n
    tree_order: Tensor | None = None  # of a stratified sample: sorts `indices` along the tree

    def __len__(self) -> int:
        return len(self.indices)

    def share(self, rank: int, steps: int, ranks: int, shuffle: torch.Generator | None) -> Tensor:
        """The `steps` rows of one rank. The order wraps round, so that all ranks take as many."""
        rows, step = self.indices, torch.arange(steps, device="cpu")
        if not len(rows):
            return rows
        if self.tree_order is None:
            if shuffle is not None:
                rows = rows[torch.randperm(len(rows), generator=shuffle, device="cpu")]
            return rows[(rank + step * ranks) % len(rows)]
        # Only consecutive picks span the tree. So a shuffle is another stride round it, and a rank
        # takes one stretch of the stride.
        if shuffle is not None:
            rows = rows[self.tree_order[spanning_order(len(rows), shuffle)]]
        return rows[(rank * steps + step) % len(rows)]

    def weights_of(self, indices: Tensor) -> Tensor:
        """In the shape of `indices`, which are on the CPU. Every training step calls it."""
        with suppress(IndexError, RuntimeError):  # for an index outside the table
            weights = self._table.index_select(0, indices.reshape(-1))
            if not math.isnan(weights.sum()):
                return weights.view_as(indices)
        stray = indices[~torch.isin(indices, self.indices)]
        raise ValueError(
            f"row {int(stray[0])} is not in this epoch's subset; pass the indices of a batch that "
            "the sampler gave since the last set_epoch, as training.Indexed hands them on"
        )

    @functools.cached_property
    def _table(self) -> Tensor:
        """Each row's weight, or NaN."""
        assert self.weights is not None
        rows = int(self.indices.max()) + 1 if len(self) else 0
        return self.weights.new_full((rows,), math.nan).index_copy_(0, self.indices, self.weights)


class Selector:
    """Sees through `functools.partial` and bound methods. Other functions are only called."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._keywords: dict[str, Any] = {}
        inner: Any = function
        while isinstance(inner, functools.partial) and not inner.args:
            inner, self._keywords = inner.func, {**inner.keywords, **self._keywords}
        if getattr(inner, "__name__", None) in ("select", "forward"):
            inner = getattr(inner, "__self__", inner)
        self._module = inner
        self.name = getattr(inner, "__name__", type(inner).__name__)
        self.is_ours = isinstance(inner, SubsetModule)
        self.is_weighted = self.is_ours and inner.takes_scores
        self.bound_scores = self._keywords.get("scores")

    @property
    def is_stratified(self) -> bool:
        # Not in __init__: a pickle that holds a cycle may restore the module after the sampler.
        return self.is_ours and self._module.objective.has_strata

    def check_keywords(self) -> None:
        """`draw` does not call the module, which would refuse them."""
        if self.is_stratified and (unknown := self._keywords.keys() - _STRATIFIED_KEYWORDS):
            raise TypeError(f"{self.name} takes no {min(unknown)}; leave it out of the partial")

    def select(self, x: Tensor, scores: Any, generator: torch.Generator) -> Subset:
        keywords = {"generator": generator, **({} if scores is None else {"scores": scores})}
        if self.is_weighted:
            found = self._module.select(x, **{**self._keywords, **keywords})
        else:
            found = self._function(x, **keywords)
        if isinstance(found, WeightedSubset):
            weights = _scaled(found.weights.cpu(), population_of(found.weights))
            return Subset(found.indices.cpu(), weights)
        return Subset((found.indices if isinstance(found, Coreset) else found).cpu())

    def learned_curvature(self, like: Tensor) -> Tensor | None:
        """Its present value, on the device of `like`, unless it is fixed."""
        options = self._module.options
        return options.converter(like).space.c if may_change(options.manifold, options.c) else None

    def check_records(self, indices: Tensor, x: Tensor, least_c: Tensor | None) -> None:
        """Raises for an embedding that is invalid, and was so at the least curvature too."""
        options = self._module.options
        converter, counts, mask = options.converter(x), x.isfinite().all(1), self._mask()
        if mask is not None:
            counts &= mask.cpu()[indices.clamp(0, len(mask) - 1)]
        space, has_moved = converter.space, False
        if least_c is not None and may_change(options.manifold, options.c):
            has_moved = bool(least_c.cpu() != space.c)
            if has_moved and space.coordinates == "ball":
                x = x * (least_c.cpu() / space.c).sqrt().clamp_max(1).double().view(1, 1)
        try:
            converter.convert(x, mask=counts, name="embeddings", is_stored=has_moved)
        except InvalidRowError as error:
            raise ValueError(
                f"the embedding recorded for row {int(indices[error.index])} {error.fault} "
                f"({error.count} of {len(x)} records are invalid); record points on the manifold, "
                f"such as manifold.expmap0(features), or {error.cure}"
            ) from None

    def strata(self, x: Tensor, seen: Tensor | None, generator: torch.Generator) -> Tensor:
        """Int16 [n] on the CPU: each row's leaf in a tree over the valid rows that were `seen`."""
        mask = read_layout(x, self._mask(), None).mask
        if seen is not None:
            mask = seen if mask is None else mask & seen
        converter = self._module.options.converter(x)
        if seen is not None:  # records passed `check_records`, but the curvature may have moved
            converter = converter._replace(on_invalid="clip")
        converted = converter.convert(x, mask=mask, name="embeddings", is_stored=seen is not None)
        rows, index = converted.valid()
        leaves = self._module.objective.strata(rows, generator).short()
        return unseen_strata(len(x)).index_copy_(0, index.cpu(), leaves.cpu().clamp_max(UNSEEN - 1))

    def draw(self, strata: Tensor, scores: Any, generator: torch.Generator) -> Subset:
        """A stratified sample under the module's budget, which needs no embeddings."""
        layout = read_layout(strata[:, None].float(), self._mask(), self._keywords.get("batch"))
        columns, request = {"strata": strata}, Request(self._keywords.get("size"), generator)
        if scores is not None:
            columns["scores"] = read_scores(
                scores, strata.shape, strata.device, layout.mask, checked=False
            )
        found = self._module.objective.draw(layout, columns, request)
        indices, weights = found.indices, found.per_pick["weights"]
        # One stride over all groups, so that each minibatch holds each in proportion.
        stride = spanning_order(len(indices), generator) if len(indices) else indices
        tree_order = torch.empty_like(stride).index_copy_(
            0, stride, torch.arange(len(stride), device="cpu")
        )
        return Subset(indices[stride], _scaled(weights[stride], population_of(weights)), tree_order)

    def _mask(self) -> Tensor | None:
        mask = self._keywords.get("mask")
        return None if mask is None else to_tensor("mask", mask)


def _scaled(weights: Tensor, population: float) -> Tensor:
    # By one constant: dividing by each batch's own sum would bring a bias back.
    return weights * (len(weights) / (population or 1))


def unseen_strata(n: int) -> Tensor:
    return torch.full((n,), UNSEEN, dtype=torch.int16, device="cpu")
