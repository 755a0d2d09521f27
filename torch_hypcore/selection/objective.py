"""All that a runner knows about an objective."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor

from .._util.devices import send
from .._util.errors import ArgumentError, Message, warn
from ..rows.layouts import Request
from ..rows.point_set import PointSet, Repairs
from ..rows.sources import Chunked, OnDisk, Shard


@dataclass(frozen=True)
class Selection:
    """Picks, and what is known about each pick and each set, by the name of the result's field."""

    indices: Tensor
    per_pick: dict[str, Tensor] = field(default_factory=dict)
    per_set: dict[str, Tensor] = field(default_factory=dict)
    warning: Message | None = None
    repairs: Repairs | None = None  # a runner's to fill in

    def deliver(self) -> Selection:
        """A runner's last step, so that a warning that is made an error interrupts nothing."""
        if self.repairs is not None:
            self.repairs.warn()
        if self.warning is not None:
            warn(self.warning)
        return self

    def fields(self) -> dict[str, Tensor]:
        return {
            "indices": self.indices,
            "valid": self.indices >= 0,
            **self.per_pick,
            **self.per_set,
        }


class Streaming(Protocol):
    """An objective in one pass. Its *summary* is a named tuple of floats and of columns [m]."""

    @property
    def least_chunk(self) -> int:
        """Much smaller chunks may wait until they come to so many rows."""

    def empty_summary(self) -> Any: ...

    def update(self, rows: PointSet, held: int, summary: Any) -> tuple[Tensor, Any]:
        """Which of `rows` to keep, and their summary. `summary` is about the first `held`."""

    def report(self, indices: Tensor, summary: Any, unit: float, seen: int) -> Selection:
        """`unit` is what a length of 1 at curvature 1 measures, and `seen` counts all rows."""


class Objective(ABC):
    """Checked settings, and the ways to select under them. Only `select` is required."""

    takes_scores: ClassVar[bool] = False  # and a generator, on ranks and on disk

    @property
    def may_wait(self) -> bool:
        """Whether `select` on padded sets may wait for a device, or break a compiled graph."""
        return True

    def keywords(self) -> dict[str, Any]:
        """The public keywords that make this objective again."""
        return dict(vars(self))

    @abstractmethod
    def select(self, request: Request) -> Selection:
        """From all sets of one call, in the order of its layout. `set_by_set` helps."""

    def streamed(self, rows: int) -> Streaming:
        """For a stream that will bring that many rows."""
        raise ArgumentError("{} needs all rows at once", type(self).__name__)

    def set_aside(self, rows: Chunked) -> Tensor:
        """The ascending numbers of the rows that a stream should not be given, on the CPU."""
        return torch.empty(0, dtype=torch.int64, device="cpu")

    def in_passes(self) -> Callable[[OnDisk, Tensor | None, torch.Generator | None], Selection]:
        """For rows on disk, their scores and a generator, in place of a stream."""
        raise ArgumentError("{} makes no passes of its own", type(self).__name__)

    def sharded(self) -> Callable[[Shard], Selection]:
        """What every rank runs. The first rank's result counts, and names rows by position."""
        raise ArgumentError("{} needs all rows in one process", type(self).__name__)


def set_by_set(
    request: Request, select: Callable[..., Selection], *columns: Tensor | None
) -> Selection:
    """Joins what `select` picks from each set, given its valid rows and its share of `columns`."""
    layout, picks, parts = request.layout, [], []
    for rows, index, shares in request.sets(*columns):
        parts.append(select(rows, *shares))
        picks.append(index[parts[-1].indices])
    if not parts:
        return Selection(layout.join_picks(picks))
    first, shape = parts[0], layout.batch_shape
    return Selection(
        layout.join_picks(picks),
        {name: layout.join_values([p.per_pick[name] for p in parts]) for name in first.per_pick},
        {name: torch.stack([p.per_set[name] for p in parts]).view(shape) for name in first.per_set},
    )


def priorities(request: Request, *, pooled: bool = False) -> tuple[Tensor, Tensor | None]:
    """Two columns. A set starts from the highest of one, and pools the highest of the other."""
    depth, generator, keys = request.rows.depth, request.generator, None
    if generator is not None:
        draws = torch.rand(
            depth.shape, generator=generator, device=generator.device, dtype=depth.dtype
        )
        keys = send(draws, depth.device)
    elif pooled:
        keys = torch.rand_like(depth)
    priority = depth if keys is None or generator is None else keys
    if request.start is not None:
        first = request.layout.mark(request.start)
        priority = priority.masked_fill(first, math.inf)
        keys = None if keys is None else keys.masked_fill(first, math.inf)
    return priority, keys if pooled else None
