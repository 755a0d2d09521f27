"""One selection, and the order in which an epoch visits it."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..selection.stratified import spanning_order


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

    @cached_property
    def _table(self) -> Tensor:
        """Each row's weight, or NaN."""
        assert self.weights is not None
        rows = int(self.indices.max()) + 1 if len(self) else 0
        return self.weights.new_full((rows,), math.nan).index_copy_(0, self.indices, self.weights)
