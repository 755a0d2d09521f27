"""How many rows to pick from each set."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._util.checks import fraction, integer_vector, is_one_number, real_number, whole_number
from .._util.errors import ArgumentError, Keyword
from ..rows.layouts import Padded, Ragged
from ..rows.sources import InMemory, Quota, Source

Count = TypeVar("Count", int, Tensor)

_LARGEST_DENOMINATOR = 2**31


@dataclass(frozen=True)
class Budget:
    """A tuple has one entry for each set, or for each group id."""

    size: int | tuple[int, ...] | None
    ratio: float | tuple[float, ...] | None = None
    shares: tuple[tuple[int, int], ...] = ()  # each ratio as a numerator and a denominator
    # Whether `ratio` is a tuple. A look at the float would make torch.compile start over.
    lists_ratios: bool = False

    @staticmethod
    def read(size: Any, ratio: Any) -> Budget:
        if size is not None and ratio is not None:
            raise ArgumentError(
                "{size} and {ratio} both set the budget; pass only one", size=size, ratio=ratio
            )
        if ratio is None:
            return Budget(_sizes(size))
        if is_one_number(ratio):
            ratio = _as_meant(ratio, fraction("ratio", ratio, one_allowed=True))
            return Budget(None, ratio, (_share(ratio),))
        ratios = tuple(_one_of_ratios(f"ratio[{i}]", entry) for i, entry in enumerate(ratio))
        return Budget(None, ratios, tuple(map(_share, ratios)), lists_ratios=True)

    def overridden(self, size: Any) -> Budget:
        """Under the `size` of one call."""
        return self if size is None else Budget(_sizes(size))

    def keywords(self) -> dict[str, Any]:
        return {"size": self.size, "ratio": self.ratio}

    def of_one_set(self, rows: int) -> int:
        if (listed := self._listed()) is not None:
            raise ArgumentError(
                "{} is for batches, and this is one set; pass one number", Keyword(*listed)
            )
        return min(self.size, rows) if isinstance(self.size, int) else _part(rows, *self.shares[0])

    def of(self, source: Source) -> Quota:
        if not isinstance(source, InMemory):
            return Quota(torch.tensor([self.of_one_set(int(source.counts))], device="cpu"))
        layout = source.layout
        if (
            source.arranged.is_clipped is None
            and source.initial_picks is None
            and not self._listed()
        ):
            width = 0 if isinstance(layout, Ragged) else self.of_one_set(layout.length)
            return Quota(self.of_counts(source.groups.host.lengths), width)  # all rows are valid
        if isinstance(layout, Ragged):
            return Quota(self.of_ragged(layout).cpu())
        width, sizes = self.of_padded(layout)
        if sizes is None:
            sizes = torch.full(layout.batch_shape, width, device="cpu")
        return Quota(sizes.flatten().cpu(), width)

    def of_counts(self, rows: Tensor) -> Tensor:
        """For groups of so many rows, under one size or ratio for all."""
        if isinstance(self.size, int):
            return rows.clamp_max(min(self.size, 2**62))
        return _part(rows, *self.shares[0])

    def of_padded(self, layout: Padded) -> tuple[int, Tensor | None]:
        """The most picks of any set, and each set's own number [..., 1] if they may differ."""
        if isinstance(self.size, int):
            return min(self.size, layout.length), None
        listed, shape = self._listed(), layout.batch_shape
        unmasked = None if layout.mask is None else layout.mask.sum(-1, keepdim=True)
        if listed is None:
            share = self.shares[0]
            return _part(layout.length, *share), None if unmasked is None else _part(
                unmasked, *share
            )
        if len(listed[1]) != shape.numel():
            raise ValueError(
                f"{listed[0]} has {len(listed[1])} entries for {shape.numel()} sets; "
                "pass one number, or one for each set"
            )
        if self.size is not None:
            sizes = [min(size, layout.length) for size in self.size]
        else:
            sizes = [_part(layout.length, *share) for share in self.shares]
        if self.size is not None or unmasked is None:
            quota = integer_vector("size", sizes, layout.device)
        else:
            quota = _part(unmasked.flatten(), *self._share_table(layout.device))
        return max(sizes, default=0), quota.view(*shape, 1)

    def of_ragged(self, layout: Ragged) -> Tensor:
        rows, ids, listed = len(layout.order), layout.ids, self._listed()
        if isinstance(self.size, int):
            return torch.full_like(ids, min(self.size, rows))
        if listed is None:
            return _part(layout.unmasked(), *self.shares[0])
        if rows and ids[-1] >= len(listed[1]):
            raise ValueError(
                f"{listed[0]} has {len(listed[1])} entries, but batch holds id {int(ids[-1])}; "
                "pass one number, or one for each id from 0 up"
            )
        if self.size is not None:
            return ids.new_tensor([min(size, rows) for size in self.size])[ids]
        return _part(layout.unmasked(), *self._share_table(ids.device)[:, ids])

    def _listed(self) -> tuple[str, Any] | None:
        """The keyword that differs from set to set, and its entries."""
        if isinstance(self.size, tuple):
            return "size", self.size
        return ("ratio", self.ratio) if self.lists_ratios else None

    def _share_table(self, device: torch.device) -> Tensor:
        """Numerators in the first row, and denominators in the second."""
        return integer_vector("ratio", self.shares, device).view(-1, 2).T


def _part(rows: Count, numerator: Count | int, denominator: Count | int) -> Count:
    """ceil(ratio · rows), in whole numbers, so that every device agrees."""
    return (rows * numerator + denominator - 1) // denominator


def _share(ratio: float) -> tuple[int, int]:
    # Less a few ulps, since the float 100 / 732 may lie above the fraction that it stands for.
    share = Fraction(ratio * (1 - 2.0**-50)).limit_denominator(_LARGEST_DENOMINATOR)
    return max(share, Fraction(ratio > 0, _LARGEST_DENOMINATOR)).as_integer_ratio()


def _one_of_ratios(name: str, entry: Any) -> float:
    ratio = real_number(name, entry)
    if not 0 <= ratio <= 1:
        raise ArgumentError("{} is out of range; pass a number from 0 to 1", Keyword(name, ratio))
    return _as_meant(entry, ratio)


def _as_meant(given: Any, ratio: float) -> float:
    """A simple fraction that float32 rounds to `given`. Its 0.1 of 100 rows would else be 11."""
    if not str(getattr(given, "dtype", "")).endswith("float32"):
        return ratio
    candidates = (float(Fraction(ratio).limit_denominator(10**digits)) for digits in range(1, 7))
    return next((simple for simple in candidates if float(np.float32(simple)) == ratio), ratio)


def _sizes(size: Any) -> int | tuple[int, ...]:
    if is_one_number(size):
        return whole_number("size", size, 0)
    entries = size.tolist() if isinstance(size, Tensor) else size
    return tuple(whole_number(f"size[{place}]", entry, 0) for place, entry in enumerate(entries))
