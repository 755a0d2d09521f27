"""The form in which rows flow from the edge of the package down to the operators."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._util.devices import marked
from .._util.errors import Keyword, Message, warn
from ..geometry.points import Points
from ..geometry.space import Space

VALID, NOT_FINITE, MASKED = 1, 0, -1


@dataclass(frozen=True)
class PointSet:
    """Rows [..., n]. The columns mean nothing where a row is not valid."""

    given: Tensor  # the caller's coordinates, with half precision widened; may be `z` itself
    z: Tensor
    w: Tensor  # the conformal factor
    depth: Tensor  # s² to the origin
    status: Tensor | None  # int8; None if all rows are valid
    space: Space
    backend: str
    is_clipped: Tensor | None = None  # marks the rows that were moved in; None unless "clip"
    width: int | None = None  # of the caller's rows, if `given` holds more beside each

    def __len__(self) -> int:
        return self.w.shape[-1]

    @property
    def device(self) -> torch.device:
        return self.w.device

    @property
    def own(self) -> Tensor:
        """The caller's coordinates alone."""
        return self.given[..., : self.width]

    @property
    def points(self) -> Points:
        """For the operators, which read a status other than `VALID` in place of the factor."""
        w = self.w if self.status is None else self.w.where(self.status == VALID, self.status)
        return Points(self.z, w)

    def has(self, status: int) -> Tensor:
        """Marks the rows of that status."""
        if self.status is None:
            return torch.full_like(self.w, status == VALID, dtype=torch.bool)
        return self.status == status

    def masked(self, hidden: Tensor) -> PointSet:
        if (status := self.status) is None:
            status = torch.full_like(self.w, VALID, dtype=torch.int8)
        return self._with_status(status.masked_fill(hidden, MASKED))

    def valid(self, count: int | None = None) -> tuple[PointSet, Tensor]:
        """The valid rows of a flat set, and their indices. Their `count` spares a wait."""
        if self.status is None:
            return self, torch.arange(len(self), device=self.device)
        index, rows = marked(self.has(VALID), count), self._with_status(None)
        return rows if len(index) == len(self) else rows.take(index), index

    def take(self, index: Tensor) -> PointSet:
        return self.map(lambda column: column.index_select(0, index))

    def cut(self, start: int, stop: int) -> PointSet:
        return self.map(lambda column: column[start:stop])

    def map(self, function: Callable[[Tensor], Tensor]) -> PointSet:
        """With `function` applied to every column."""
        z, status = function(self.z), None if self.status is None else function(self.status)
        given = z if self.given is self.z else function(self.given)
        w, depth = function(self.w), function(self.depth)
        is_clipped = None if self.is_clipped is None else function(self.is_clipped)
        rest = self.space, self.backend, is_clipped, self.width
        return PointSet(given, z, w, depth, status, *rest)

    def _with_status(self, status: Tensor | None) -> PointSet:
        columns = self.given, self.z, self.w, self.depth
        return PointSet(*columns, status, self.space, self.backend, self.is_clipped, self.width)


def joined(parts: Sequence[PointSet]) -> PointSet:
    """Flat sets of valid rows, end to end. They must lie in one space."""
    columns = [[part.z, part.w, part.depth] for part in parts]
    z, w, depth = map(torch.cat, zip(*columns, strict=True))
    is_shared = all(part.given is part.z for part in parts)
    given = z if is_shared else torch.cat([part.given for part in parts])
    marks = [
        torch.zeros_like(part.w, dtype=torch.bool) if part.is_clipped is None else part.is_clipped
        for part in parts
    ]
    return replace(parts[0], given=given, z=z, w=w, depth=depth, is_clipped=torch.cat(marks))


class Repairs(NamedTuple):
    """What `on_invalid="clip"` did to the rows."""

    clipped: int = 0
    not_finite: int = 0
    rows: int = 0

    @staticmethod
    def of(rows: PointSet) -> Repairs:
        """Under "clip", this waits for the device."""
        if rows.is_clipped is None:
            return Repairs(rows=rows.w.numel())
        marks = (rows.is_clipped, rows.has(NOT_FINITE), ~rows.has(MASKED))
        return Repairs(*torch.stack([column.sum() for column in marks]).tolist())

    @staticmethod
    def total(parts: Iterable[Repairs]) -> Repairs:
        return Repairs(*map(sum, zip(*parts, strict=True)))

    def warn(self, noun: str = "rows") -> None:
        if self.clipped or self.not_finite:
            # The counts come after the first words, by which a filter can know the warning.
            warn(
                Message(
                    "{} met invalid {}: of {:,}, it moved in {:,} that lay outside the space, and "
                    "left out of all figures {:,} that are not finite or not well formed; pass {} "
                    "to see the first",
                    *(Keyword("on_invalid", "clip"), noun),
                    *(self.rows, self.clipped, self.not_finite, Keyword("on_invalid", "raise")),
                )
            )
