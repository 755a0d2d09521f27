"""One set of rows, for objectives that take a few samples of it and make a few passes over it.

They see only the valid rows, numbered from 0 across all ranks. Those numbers are *ordinals*.
"""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TypeVar

import torch
from torch import Tensor

from .._ranks import Ranks
from ..geometry.points import Points
from .point_set import PointSet
from .resolution import is_rounded, reaches_far

Rows = TypeVar("Rows", Points, PointSet)


class Source(ABC):
    """This process holds the ordinals in `own`, out of `total`."""

    is_far = False  # whether z may be too coarse, so that `row_chunks` must settle close rows

    def __init__(self, count: int, ranks: Ranks, device: torch.device, backend: str) -> None:
        self.ranks, self.device, self.backend = ranks, device, backend
        counts = ranks.decide(count, list)
        first = sum(counts[: ranks.rank])
        self.own, self.total = range(first, first + count), sum(counts)

    @abstractmethod
    def chunks(self) -> Iterator[Points]:
        """One pass over this process's rows."""

    @abstractmethod
    def take(self, index: Tensor) -> Points:
        """This process's rows at an ascending `index`, which counts from its first."""

    @abstractmethod
    def row_chunks(self) -> Iterator[PointSet]:
        """`chunks` with the caller's coordinates. There is at least one."""

    def fetch_rows(self, ordinals: Tensor) -> PointSet:
        """`fetch` with the caller's coordinates. It takes a pass."""
        index, parts = self.local(ordinals), []
        for rows in self.row_chunks():
            parts.append(rows.take(index[(index >= 0) & (index < len(rows))]))
            index = index - len(rows)
        return self.ranks.decide(_joined(parts), _joined)

    def local(self, ordinals: Tensor) -> Tensor:
        """Those of `ordinals` that are here, counted from this process's first."""
        if self.ranks.count == 1:
            return ordinals
        return ordinals[(ordinals >= self.own.start) & (ordinals < self.own.stop)] - self.own.start

    def fetch(self, ordinals: Tensor) -> Points:
        """The rows at ascending `ordinals`, on every rank."""
        own = self.take(self.local(ordinals))
        return Points(*self.gather(own.z, own.w))

    def gather(self, *columns: Tensor) -> tuple[Tensor, ...]:
        """Each column of all ranks, end to end."""
        return self.ranks.decide(
            columns, lambda all_: tuple(map(torch.cat, zip(*all_, strict=True)))
        )


class InMemory(Source):
    def __init__(self, points: Points, backend: str, ranks: Ranks | None = None) -> None:
        """Without `ranks`, `points` is the whole set."""
        super().__init__(len(points), ranks or Ranks.alone(), points.w.device, backend)
        self._points = points
        self._rows: list[PointSet] = []

    @staticmethod
    def of(rows: PointSet, ranks: Ranks | None = None) -> InMemory:
        """Valid rows. Only such a source has `row_chunks`."""
        source = InMemory(rows.points, rows.backend, ranks)
        source._rows = [rows]
        source.is_far = is_rounded(rows) and source.ranks.decide(reaches_far(rows), any)
        return source

    def row_chunks(self) -> Iterator[PointSet]:
        return iter(self._rows)

    def chunks(self) -> Iterator[Points]:
        yield self._points

    def take(self, index: Tensor) -> Points:
        return self._points.take(index)


def pieces(source: Source, length: int) -> Iterator[tuple[slice, Points]]:
    """One pass in runs of at most `length` rows, each with its place among this process's rows."""
    return runs(source.chunks(), length)


def runs(chunks: Iterator[Rows], length: int) -> Iterator[tuple[slice, Rows]]:
    done = 0
    for chunk in chunks:
        for start in range(0, len(chunk), length):
            piece = chunk.cut(start, start + length)
            yield slice(done, done + len(piece)), piece
            done += len(piece)


def _joined(parts: list[PointSet]) -> PointSet:
    return functools.reduce(PointSet.join, parts)


def skipping(places: Tensor, skipped: Tensor) -> Tensor:
    """The whole numbers at `places` among those that are not in the ascending `skipped`.

    >>> skipping(torch.arange(4), torch.tensor([0, 2]))
    tensor([1, 3, 4, 5])
    """
    others_before = skipped - torch.arange(len(skipped), device=skipped.device)
    return places + torch.searchsorted(others_before, places, right=True)
