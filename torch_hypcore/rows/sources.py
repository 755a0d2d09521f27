"""Where an objective gets its rows: from memory, from disk, or from all ranks.

A source shows only the valid rows, by ascending group, and numbers them from 0 across all ranks.
Those numbers are *ordinals*. It offers a pass over blocks, a sample, a gather and a reduction,
and turns the ordinals that were picked into the caller's indices.
"""

# Attributes that cost a pass or a wait are cached properties, which mypy sees as frozen.
# mypy: disable-error-code="override"
from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._util.devices import can_read, send, uncompiled
from .._util.errors import InvalidRowError, Keyword, Message, WordedError, warn
from .._util.progress import Progress, reach
from .._util.ranks import Ranks
from ..geometry.precision import working_dtype
from .conversion import Converter, Options, StoredRows, find_outside, join, warn_of_time
from .groups import Dice, Groups, Plain, Reduction, plain, skipping, tensor_of
from .layouts import Layout, Padded, Ragged, read_beginning
from .point_set import MASKED, NOT_FINITE, VALID, PointSet, Repairs, joined
from .resolution import is_rounded, reaches_far

_BLOCK_ROWS = 2**18
_VALUES_EACH_CHUNK = 2**23


@dataclass(frozen=True)
class Selection:
    """Picks, and what is known about each pick and each set, by the name of the result's field."""

    indices: Tensor
    per_pick: dict[str, Tensor] = field(default_factory=dict)
    per_set: dict[str, Tensor] = field(default_factory=dict)
    warning: Message | None = None
    repairs: Repairs | None = None
    per_row: dict[str, Tensor] = field(default_factory=dict)  # of this process's `x`

    def deliver(self) -> Selection:
        """A call's last step, so that a warning that is made an error interrupts nothing."""
        if self.repairs is not None:
            self.repairs.warn()
        if self.warning is not None:
            warn(self.warning)
        return self

    def fields(self) -> dict[str, Tensor]:
        picks = {"indices": self.indices, "valid": self.indices >= 0}
        return {**picks, **self.per_pick, **self.per_set, **self.per_row}


class Quota(NamedTuple):
    """How many picks are wanted."""

    sizes: Tensor  # of each group, on the host
    width: int = 0  # of a padded result


class Block(NamedTuple):
    """Consecutive rows of one process."""

    rows: PointSet
    place: slice  # among this process's rows, as in its columns
    groups: Groups  # what it holds of each


class Source(ABC):
    """Rows in groups. Only memory holds more than one group."""

    ranks = Ranks.alone()
    shape: tuple[int, ...] = ()  # of a result's values for each set
    device: torch.device
    backend: str
    groups: Groups  # of all ranks' ordinals
    counts: Tensor  # the rows of each group, with those that are not finite
    not_finite: Tensor  # the ascending positions of those
    is_far: bool  # whether z may be too coarse to tell close rows apart
    repairs: Repairs | None
    columns: dict[str, Tensor]  # such as scores: a value for each of this process's valid rows

    @abstractmethod
    def _chunks(self) -> Iterator[PointSet]:
        """This process's valid rows."""

    @abstractmethod
    def take(self, index: Tensor) -> PointSet:
        """This process's rows at an ascending `index`, which counts from its first."""

    def gather(self, ordinals: Tensor) -> PointSet:
        """The rows at ascending `ordinals`, on every rank."""
        return self.take(ordinals)

    def prefetch(self, *ordinals: Tensor) -> None:  # noqa: B027
        """Names what will be gathered or taken next, so that one pass over a file serves all."""

    @property
    def own(self) -> range:
        """The ordinals that this process holds."""
        return range(self.groups.total)

    @property
    def own_groups(self) -> Groups:
        if self.ranks.count == 1:
            return self.groups
        return self.groups.cut(self.own.start, self.own.stop)

    def local(self, ordinals: Tensor) -> Tensor:
        """Those of `ordinals` that are here, counted from this process's first."""
        if self.ranks.count == 1:
            return ordinals
        return ordinals[(ordinals >= self.own.start) & (ordinals < self.own.stop)] - self.own.start

    def initial(self) -> Tensor:
        """The ascending ordinals of the rows that count as picked already."""
        return self.groups.offsets[:0]

    def blocks(self, length: int = _BLOCK_ROWS) -> Iterator[Block]:
        """One pass over this process's rows."""
        done, groups = 0, self.own_groups
        for chunk in self._chunks():
            for start in range(0, len(chunk), length):
                rows = chunk if len(chunk) <= length else chunk.cut(start, start + length)
                place, done = slice(done, done + len(rows)), done + len(rows)
                yield Block(rows, place, groups.cut(place.start, place.stop))
                reach(done / groups.total)

    def sample(self, sizes: Plain | int, dice: Dice) -> tuple[Tensor, Groups]:
        """Ascending ordinals, evenly spread over each group, and their groups."""
        sampled = self.groups.at_most(sizes)
        return dice.draw_evenly(self.groups, sampled)[0], sampled

    def reduce(self, column: Plain, how: Reduction = "sum") -> Plain:
        """Over each group's rows on all ranks. Values must be 0 or more."""
        return self.combine(self.own_groups.reduce(column, how), how)

    def combine(self, own: Plain, how: Reduction = "sum") -> Plain:
        """Over the ranks, entry by entry."""
        if self.ranks.count == 1:
            return own
        found = self.ranks.decide(tensor_of(own), lambda parts: getattr(torch.stack(parts), how)(0))
        return found if isinstance(own, Tensor) else plain(found)

    def collect(self, *columns: Plain) -> Sequence[Plain]:
        """Each column of all ranks, end to end."""
        if self.ranks.count == 1:
            return columns
        found = self.ranks.decide(
            [*map(tensor_of, columns)], lambda parts: [*map(torch.cat, zip(*parts, strict=True))]
        )
        return found if isinstance(columns[0], Tensor) else [*map(plain, found)]

    def highest(self, measure: Callable[[Block], Tensor], sizes: Tensor) -> Tensor:
        """One pass: each group's rows of highest `measure`, best first, the lowest among equals."""

        def best(ordinals: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
            # This spares a long sort, which elsewhere costs less than the waits.
            if values.is_cpu and len(sizes) == 1 and 0 < (size := int(sizes)) < len(values):
                may_stay = values >= values.topk(size, sorted=False).values.min()
                ordinals, values = ordinals[may_stay], values[may_stay]
            groups = self.groups.among(ordinals)
            kept, order = groups.at_most(sizes), groups.order(values, descending=True)
            stays = order[kept.places() + kept.spread(groups.starts)]
            return ordinals[stays], values[stays]

        ordinals = self.groups.offsets[:0]
        values = ordinals.to(working_dtype(self.device))
        for block in self.blocks():
            fresh = torch.arange(len(block.rows), device=self.device)
            ordinals = torch.cat([ordinals, fresh + (self.own.start + block.place.start)])
            ordinals, values = best(ordinals, torch.cat([values, measure(block)]))
        return ordinals if self.ranks.count == 1 else best(*self.collect(ordinals, values))[0]

    def selection(self, picks: Tensor, quota: Quota | None = None, **values: Tensor) -> Selection:
        """From ordinals by ascending group, and `values` for each.

        Rows that are not finite fill up the `quota`, with values of 0.
        """
        positions = skipping(picks, self.not_finite)
        spare = self.not_finite[: 0 if quota is None else int(quota.sizes) - len(picks)]
        values = {name: pad(column, (0, len(spare))) for name, column in values.items()}
        return Selection(torch.cat([positions, spare]), values)

    def column_in_x(self, column: Tensor) -> Tensor:
        """A value for each row of this process's `x`, from the valid rows'. Others get 0."""
        raise NotImplementedError("memory may not hold a value for each row on disk")

    def finish(self, selection: Selection) -> Selection:
        """An objective's result, in the caller's terms."""
        return replace(selection, repairs=selection.repairs or self.repairs)


class InMemory(Source):
    """The sets of one call. Their valid rows are sorted out only if asked for, as that waits.

    Attributes:
        arranged: all rows, valid or not, as columns of the layout.
        start_picks, initial_picks: the call's `start` and `initial`.
        may_wait: whether the call waits for the device anyway, to check the rows.
        has_waited: whether the selection has, so that a count of the repairs costs no more.
    """

    def __init__(self, layout: Layout, arranged: PointSet, columns: dict[str, Tensor]) -> None:
        self.layout, self.arranged, self._columns = layout, arranged, columns
        self.device, self.backend = arranged.w.device, arranged.backend
        self.shape, self.has_waited, self.may_wait = layout.batch_shape, False, True
        self.start_picks: Tensor | None = None
        self.initial_picks: Tensor | None = None

    @staticmethod
    def open(
        x: Tensor,
        layout: Layout,
        options: Options,
        columns: dict[str, Tensor],
        start: Any = None,
        initial: Any = None,
    ) -> InMemory:
        """Checks the caller's rows and scores. `columns` have a value for every row of `x`."""
        converter = options.converter(x)
        is_free = can_read(converter.space.c)  # which lies where x does
        # A look at the indices would break a compiled graph, or the promise of "clip" not to wait.
        look = is_free or (options.on_invalid == "raise" and not torch.compiler.is_compiling())
        if start is not None or initial is not None:
            start, initial = read_beginning(layout, start, initial, look=look)
        source = InMemory(layout, layout.arrange(x, converter, "x", columns.get("scores")), columns)
        source.start_picks, source.initial_picks = start, initial
        source.may_wait, source.has_waited = look, is_free or isinstance(layout, Ragged)
        return source

    @staticmethod
    def of(rows: PointSet, groups: Groups | None = None) -> InMemory:
        """Valid rows [n], for work that ends in ordinals."""
        source = InMemory(Padded(rows.z, None), rows, {})
        if groups is not None:
            source.groups = groups
        return source

    @cached_property
    def _valid(self) -> tuple[PointSet, Tensor]:
        self.has_waited, rows = True, self.layout.flat_rows(self.arranged)
        return rows.valid(None if rows.status is None else self.groups.total)

    @property
    def rows(self) -> PointSet:
        return self._valid[0]

    @property
    def positions(self) -> Tensor:
        """Of each ordinal, in a flat column of the layout."""
        return self._valid[1]

    @cached_property
    def groups(self) -> Groups:
        layout, self.has_waited = self.layout, True
        if self.arranged.status is None:
            return layout.groups()
        return Groups.of(layout.groups().reduce(layout.flat(self.arranged.has(VALID))))

    @cached_property
    def counts(self) -> Tensor:
        if self.arranged.status is None:
            return self.layout.groups().lengths
        return self.layout.groups().reduce(self.layout.flat(~self.arranged.has(MASKED)))

    @cached_property
    def is_far(self) -> bool:
        return reaches_far(self.rows)

    @cached_property
    def columns(self) -> dict[str, Tensor]:
        return {name: self.column(own) for name, own in self._columns.items()}

    def column(self, in_x: Tensor) -> Tensor:
        """The valid rows' values, from one for each row of `x`."""
        return self.by_ordinal(self.layout.column_of(in_x))

    def by_ordinal(self, column: Tensor) -> Tensor:
        """From a column of the layout."""
        column = self.layout.flat(column)
        return column if len(column) == len(self.rows) else column[self.positions]

    def column_in_x(self, column: Tensor) -> Tensor:
        if len(column) < (count := self.arranged.w.numel()):
            column = column.new_zeros(count).index_copy_(0, self.positions, column)
        return self.layout.column_in_x(column.view_as(self.arranged.w))

    def ordinals(self, picks: Tensor) -> Tensor:
        """Of the valid rows among the layout's `picks`, in their order."""
        positions = self.layout.positions_of(picks)
        ordinals = torch.searchsorted(self.positions, positions)
        return ordinals[pad(self.positions, (0, 1), value=-1)[ordinals] == positions]

    def initial(self) -> Tensor:
        picks = self.initial_picks
        return super().initial() if picks is None else self.ordinals(picks).unique()

    def _chunks(self) -> Iterator[PointSet]:
        yield self.rows

    def take(self, index: Tensor) -> PointSet:
        return self.rows if len(index) == len(self.rows) else self.rows.take(index)

    def selection(self, picks: Tensor, quota: Quota | None = None, **values: Tensor) -> Selection:
        positions = picks if self.arranged.status is None else self.positions[picks]
        if quota and self.arranged.is_clipped is not None and len(picks) < quota.sizes.sum():
            spare = self._spare(quota.sizes - self.groups.among(picks).host.lengths)
            positions = torch.cat([positions, spare])
            order = self.layout.groups().collate(positions)
            positions = positions[order]
            values = {name: pad(own, (0, len(spare)))[order] for name, own in values.items()}
        return Selection(*self.layout.picks_of(positions, values, quota.width if quota else 0))

    def _spare(self, counts: Tensor) -> Tensor:
        """The positions of that many rows of each group that are neither finite nor initial."""
        layout, is_spare = self.layout, self.arranged.has(NOT_FINITE)
        if self.initial_picks is not None:
            is_spare = is_spare & ~layout.mark(self.initial_picks)
        spare = layout.flat(is_spare).nonzero()[:, 0]
        groups = layout.groups().among(spare)
        return spare[groups.places() < groups.spread(counts)]

    def finish(self, selection: Selection) -> Selection:
        indices, per_set, repairs = selection.indices, selection.per_set, None
        if isinstance(layout := self.layout, Ragged):
            indices = layout.order[indices]
            per_set = {name: layout.by_id(values) for name, values in per_set.items()}
        if self.arranged.is_clipped is not None and self.has_waited:
            repairs = uncompiled(Repairs.of)(self.arranged)
        found = indices, selection.per_pick, per_set, selection.warning
        return Selection(*found, repairs, selection.per_row)


class Storage(Protocol):
    def __len__(self) -> int: ...

    @property
    def width(self) -> int: ...

    def take(self, index: slice | Tensor) -> Tensor: ...


class Chunked:
    """Rows that are read a chunk at a time, since memory may not hold them."""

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
        self._has_warned = False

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
        def warn_once(error: InvalidRowError) -> None:
            if not self._has_warned:
                self._has_warned, row = True, part.start + error.index[0]
                warn_of_time(WordedError("row {} {}; {}", row, error.fault, error.cure))

        rows = self.read(part)
        try:
            return self.options.converter(rows).convert(rows, on_misfit=warn_once)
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


class _Findings(NamedTuple):
    not_finite: Tensor
    is_far: bool
    repairs: Repairs


class OnDisk(Source):
    """The first pass, whatever it is for, also checks every row.

    Attributes:
        watcher: sees each chunk of that pass, with its invalid rows, and its place in the file.
    """

    def __init__(self, chunked: Chunked, columns: dict[str, Tensor]) -> None:
        self.chunked, self._columns = chunked, columns
        self.device, self.backend = chunked.device, chunked.options.backend
        self.counts = torch.tensor([len(chunked)], device=self.device)
        self.watcher: Callable[[PointSet, slice], None] | None = None
        self._findings: _Findings | None = None
        self._fetched: list[tuple[Tensor, PointSet]] = []
        self._clips = chunked.options.on_invalid == "clip"

    def scan(self) -> _Findings:
        """Makes the first pass, unless it has been made."""
        if self._findings is None:
            deque(self._chunks(), maxlen=0)
        assert self._findings is not None
        return self._findings

    @property
    def repairs(self) -> Repairs:
        return self.scan().repairs

    @cached_property
    def not_finite(self) -> Tensor:
        return self.scan().not_finite if self._clips else self.counts[:0]

    @cached_property
    def is_far(self) -> bool:
        return is_rounded(self.chunked.convert(slice(0, 0))) and self.scan().is_far

    @cached_property
    def groups(self) -> Groups:
        return Groups.one(len(self.chunked) - len(self.not_finite), self.device)

    @cached_property
    def columns(self) -> dict[str, Tensor]:
        if len(self.not_finite) == 0:
            return self._columns
        is_valid = torch.ones(len(self.chunked), dtype=torch.bool, device=self.device)
        is_valid[self.not_finite] = False
        return {name: column[is_valid] for name, column in self._columns.items()}

    def _chunks(self) -> Iterator[PointSet]:
        chunked, not_finite, repairs, is_far = self.chunked, [self.counts[:0]], [], False
        if self._findings is not None:
            yield from (chunked.convert(part).valid()[0] for part in chunked.slices())
            return
        chunked.progress.begin("scanning")
        for part in chunked.slices():
            chunk = chunked.convert(part)
            if self._clips:
                not_finite.append(chunk.has(NOT_FINITE).nonzero()[:, 0] + part.start)
            repairs.append(Repairs.of(chunk))
            is_far |= reaches_far(chunk)
            if self.watcher is not None:
                self.watcher(chunk, part)
            yield chunk.valid()[0]
        self._findings = _Findings(torch.cat(not_finite), is_far, Repairs.total(repairs))
        self.watcher = None
        chunked.progress.begin("selecting")

    def prefetch(self, *ordinals: Tensor) -> None:
        # By chunks, since where a clipped row lies depends on the rest of its chunk.
        wanted, parts, done = [own.cpu() for own in ordinals], [], 0
        for chunk in self._chunks():
            ends = torch.tensor([done, done + len(chunk)], device="cpu")
            inside = (own[slice(*torch.searchsorted(own, ends).tolist())] - done for own in wanted)
            parts.append([chunk.take(send(own, self.device)) for own in inside])
            done += len(chunk)
        self._fetched += zip(wanted, map(joined, zip(*parts, strict=True)), strict=True)

    def take(self, index: Tensor) -> PointSet:
        index = index.cpu()
        for place, (ordinals, _) in enumerate(self._fetched):
            if torch.equal(ordinals, index):
                return self._fetched.pop(place)[1]
        if len(index) == 0 or (self._findings is not None and not self._clips):
            return self.chunked.options.convert(self.chunked.read(index)).valid()[0]
        self.prefetch(index)
        return self._fetched.pop()[1]


class _Introduction(NamedTuple):
    terms: dict[str, Any]  # must be the same on all ranks
    length: int
    columns: dict[str, Tensor]  # without their values
    repairs: Repairs
    rim: Tensor  # in the dtype of the rank's rows


class OnRanks(Source):
    """All ranks' rows, end to end. A column "ids" names them in the result.

    Attributes:
        rows: this rank's valid rows.
        stored: the same as they travel, with their ordinals for indices.
    """

    def __init__(
        self,
        ranks: Ranks,
        converter: Converter,
        x: Tensor,
        columns: dict[str, Tensor],
        settings: dict[str, Any],
    ) -> None:
        """Raises unless all ranks have the same `settings`, space, width and kinds of columns."""
        self.ranks, self.converter = ranks, converter
        self.device, self.backend = x.device, converter.backend
        outside, rim, repairs = find_outside(converter, x, "x")
        terms = {**settings, **converter.space.describe(), "the number of columns": x.shape[1]}
        kinds = {name: column[:0] for name, column in columns.items()}
        lengths, kinds, dtype, rim, self.repairs = ranks.decide(
            _Introduction(terms, len(x), kinds, repairs, rim), self._agree
        )
        self._first, self.counts = sum(lengths[: ranks.rank]), outside.new_tensor([sum(lengths)])
        self._names = torch.arange(self._first, self._first + len(x), device=x.device)
        stored = StoredRows(self._names, x.to(dtype))
        stored = stored if rim is None else stored.clipped(outside, rim)
        rows, self.not_finite = stored.restore(converter), outside[:0]
        self.rows, index = rows.valid()
        self.columns = {name: columns.get(name, kind) for name, kind in kinds.items()}
        self._names = self.columns.get("ids", self._names)
        if self.repairs.not_finite:
            (self.not_finite,) = self.collect(stored.indices[rows.has(NOT_FINITE)])
            stored = stored.take(index)
            self.columns = {name: column[index] for name, column in self.columns.items()}
        first = self._first - int((self.not_finite < self._first).sum())
        self._own, self._index = range(first, first + len(index)), index
        self.stored = replace(stored, indices=first + torch.arange(len(index), device=x.device))
        self.groups = Groups.one(sum(lengths) - len(self.not_finite), x.device)
        self.is_far = is_rounded(rows) and ranks.decide(reaches_far(self.rows), any)

    def _agree(self, everyone: list[_Introduction]) -> tuple[Any, ...]:
        for rank, other in enumerate(everyone):
            for name in {**everyone[0].terms, **other.terms}:
                expected, found = everyone[0].terms.get(name), other.terms.get(name)
                if found != expected:
                    raise ValueError(
                        f"{name} is {expected!r} on rank 0 and {found!r} on rank {rank}; pass the "
                        "same settings, space and width on every rank"
                    )
        with_rows = [one for one in everyone if one.length] or everyone[:1]
        for one in with_rows:
            if uneven := one.columns.keys() ^ with_rows[0].columns.keys():
                raise ValueError(
                    f"only some ranks have {min(uneven)}; pass them on every rank, or on none"
                )
        rims = torch.cat([one.rim for one in with_rows])
        repairs = Repairs.total(one.repairs for one in everyone)
        rim = (
            find_outside(self.converter, rims, "x", is_stored=True)[1] if repairs.clipped else None
        )
        dtype = functools.reduce(torch.promote_types, (one.rim.dtype for one in with_rows))
        return [one.length for one in everyone], with_rows[0].columns, dtype, rim, repairs

    @property
    def own(self) -> range:
        return self._own

    def _chunks(self) -> Iterator[PointSet]:
        yield self.rows

    def take(self, index: Tensor) -> PointSet:
        return self.rows.take(index)

    def gather(self, ordinals: Tensor) -> PointSet:
        stored = self.ranks.decide(self.stored.take(self.local(ordinals)), join)
        return stored.restore(self.converter).valid()[0]

    def column_in_x(self, column: Tensor) -> Tensor:
        return column.new_zeros(len(self._names)).index_copy_(0, self._index, column)

    def finish(self, selection: Selection) -> Selection:
        """The first rank's result counts, but for what is known about each row."""
        per_row, selection = selection.per_row, replace(selection, per_row={})

        def assemble(offers: list[tuple[Tensor, Tensor]]) -> Selection:
            places, names = (torch.cat(parts) for parts in zip(*offers, strict=True))
            return replace(selection, indices=names[places.argsort()], repairs=self.repairs)

        index = selection.indices - self._first
        places = ((index >= 0) & (index < len(self._names))).nonzero()[:, 0]
        agreed = self.ranks.decide((places, self._names[index[places]]), assemble)
        return replace(agreed, per_row=per_row)
