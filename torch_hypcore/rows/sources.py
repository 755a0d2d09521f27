"""One set of rows, for objectives that take a few samples of it and make a few passes over it.

They see only the valid rows, numbered from 0 across all ranks. Those numbers are *ordinals*.
"""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from .._util.errors import InvalidRowError, Keyword, WordedError
from .._util.progress import Progress
from .._util.ranks import Ranks
from ..geometry.points import Points
from ..geometry.precision import working_dtype
from .conversion import Converter, Options
from .point_set import NOT_FINITE, PointSet, Repairs
from .resolution import is_rounded, reaches_far
from .stored_rows import StoredRows, find_outside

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


_VALUES_EACH_CHUNK = 2**23


class Storage(Protocol):
    def __len__(self) -> int: ...

    @property
    def width(self) -> int: ...

    def take(self, index: slice | Tensor) -> Tensor: ...


class Chunked:
    def __init__(
        self,
        storage: Storage,
        options: Options,
        device: torch.device,
        chunk_size: int | None,
        progress: Progress,
        dtype: torch.dtype | None = None,
    ) -> None:
        self.dtype = dtype  # to widen the rows to
        self.storage, self.options, self.device, self.progress = storage, options, device, progress
        self.chunk_size = chunk_size or max(1, _VALUES_EACH_CHUNK // storage.width)

    def __len__(self) -> int:
        return len(self.storage)

    def slices(self, within: slice = slice(None)) -> Iterator[slice]:
        """One pass, which moves the progress bar."""
        rows = range(len(self))[within]
        for start in rows[:: self.chunk_size]:
            self.progress.reach((start - rows.start) / len(rows))
            yield slice(start, min(start + self.chunk_size, rows.stop))

    def read(self, index: slice | Tensor) -> Tensor:
        return read_rows(self.storage, index, self.device).to(self.dtype)

    def convert(self, part: slice) -> PointSet:
        try:
            return self.options.convert(self.read(part))
        except InvalidRowError as error:
            error.offset = part.start
            raise


def read_rows(storage: Storage, index: slice | Tensor, device: torch.device) -> Tensor:
    rows = storage.take(index)
    if rows.dtype == torch.float64 != working_dtype(device):
        narrow = rows.float()
        # Near the rim, the last digits of a row decide how far out it lies.
        if not ((narrow == rows) | rows.isnan()).all():
            raise WordedError(
                "{device} has no float64, and float32 would move the rows; pass {}, or save them "
                "as float32",
                Keyword("device", "cpu"),
                device=str(device),
            )
        rows = narrow
    return rows.to(device)


class OnDisk(Source):
    def __init__(self, rows: Chunked) -> None:
        """Makes one pass, which checks every row."""
        rows.progress.begin("scanning")
        found, repairs = [], []
        for part in rows.slices():
            chunk = rows.convert(part)
            found.append(chunk.has(NOT_FINITE).nonzero()[:, 0] + part.start)
            repairs.append(Repairs.of(chunk))
            self.is_far |= reaches_far(chunk)
        self.rows, self.not_finite, self.repairs = rows, torch.cat(found), Repairs.total(repairs)
        count = len(rows) - len(self.not_finite)
        super().__init__(count, Ranks.alone(), rows.device, rows.options.backend)
        rows.progress.begin("selecting")

    def in_file(self, ordinals: Tensor) -> Tensor:
        return skipping(ordinals, self.not_finite)

    def chunks(self) -> Iterator[Points]:
        return (rows.points for rows in self.row_chunks())

    def row_chunks(self) -> Iterator[PointSet]:
        return (self.rows.convert(part).valid()[0] for part in self.rows.slices())

    def take(self, index: Tensor) -> Points:
        if self.rows.options.on_invalid == "raise" or len(index) == 0:
            return self.rows.options.convert(self.rows.read(index.cpu())).points
        # Where a clipped row lies depends on the rest of its chunk.
        parts = [
            points.take(index[(index >= place.start) & (index < place.stop)] - place.start)
            for place, points in pieces(self, self.total)
        ]
        return Points(torch.cat([p.z for p in parts]), torch.cat([p.w for p in parts]))


@dataclass(frozen=True)
class Shard:
    """Rows are known by their *position* in all ranks' rows, laid end to end."""

    ranks: Ranks
    converter: Converter
    stored: StoredRows  # with positions for indices
    rows: PointSet
    total: int  # rows of all ranks
    repairs: Repairs  # of all ranks
    has_ids: bool  # whether the ranks that have rows named them
    scores: Tensor | None = None
    generator: torch.Generator | None = None

    def take(self, index: Tensor) -> Shard:
        """The shard without its other rows. `index` must ascend."""
        stored, scores = (
            self.stored.take(index),
            None if self.scores is None else self.scores[index],
        )
        return replace(self, stored=stored, rows=self.rows.take(index), scores=scores)

    def valid(self) -> Shard:
        rows, index = self.rows.valid()
        return replace(self if len(rows) == len(self.rows) else self.take(index), rows=rows)

    def find(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Which of `positions` are here, and their indices in this shard."""
        own = self.stored.indices
        if len(own) == 0:
            return torch.zeros_like(positions, dtype=torch.bool), own
        index = torch.searchsorted(own, positions).clamp_max(len(own) - 1)
        is_here = own[index] == positions
        return is_here, index[is_here]


class _Introduction(NamedTuple):
    terms: dict[str, Any]  # must be the same on all ranks
    length: int
    has_ids: bool
    repairs: Repairs
    rim: Tensor  # in the dtype of the rank's rows


class _Agreement(NamedTuple):
    lengths: list[int]
    dtype: torch.dtype
    rim: Tensor | None  # None if no rank has a row to clip
    repairs: Repairs
    has_ids: bool


def open_shard(
    ranks: Ranks, converter: Converter, x: Tensor, settings: dict[str, Any], *, has_ids: bool
) -> Shard:
    outside, rim, repairs = find_outside(converter, x, "x")
    terms = {**settings, **converter.space.describe(), "the number of columns": x.shape[1]}
    introduction = _Introduction(terms, len(x), has_ids, repairs, rim)
    agreement = ranks.decide(introduction, functools.partial(_agree, converter))
    first = sum(agreement.lengths[: ranks.rank])
    stored = StoredRows(torch.arange(first, first + len(x), device=x.device), x.to(agreement.dtype))
    if agreement.rim is not None:
        stored = stored.clipped(outside, agreement.rim)
    rows, total = stored.restore(converter), sum(agreement.lengths)
    return Shard(ranks, converter, stored, rows, total, agreement.repairs, agreement.has_ids)


def _agree(converter: Converter, everyone: list[_Introduction]) -> _Agreement:
    for rank, other in enumerate(everyone):
        for name in {**everyone[0].terms, **other.terms}:
            expected, found = everyone[0].terms.get(name), other.terms.get(name)
            if found != expected:
                raise ValueError(
                    f"{name} is {expected!r} on rank 0 and {found!r} on rank {rank}; pass the "
                    "same settings, space and width on every rank"
                )
    with_rows = [one for one in everyone if one.length] or everyone[:1]
    if len({one.has_ids for one in with_rows}) > 1:
        raise ValueError("only some ranks have ids; pass them on every rank, or on none")
    rims = torch.cat([one.rim for one in with_rows])
    repairs = Repairs.total(one.repairs for one in everyone)
    rim = find_outside(converter, rims, "x")[1] if repairs.clipped else None
    dtype = functools.reduce(torch.promote_types, (one.rim.dtype for one in with_rows))
    return _Agreement([one.length for one in everyone], dtype, rim, repairs, with_rows[0].has_ids)
