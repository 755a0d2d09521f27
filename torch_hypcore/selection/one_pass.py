"""Selection in one pass, with only the kept rows held between chunks."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._util.checks import check_matrix
from .._util.devices import send
from .._util.progress import share_of_work
from ..geometry.space import Space
from ..rows.conversion import Converter, Options, StoredRows, find_outside, join
from ..rows.groups import skipping
from ..rows.point_set import PointSet, Repairs
from ..rows.sources import Chunked, OnDisk, Selection
from .objective import NeedsAllRowsError, Request
from .outliers import Outliers

_SHORT = 1024  # rows; shorter chunks may wait, once the stream is longer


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


class StreamState(NamedTuple):
    """Never changed in place: an update that fails has touched nothing."""

    space: dict[str, Any] | None  # that of the first rows
    seen: int
    kept: StoredRows
    summary: Any  # the objective's
    waiting: tuple[StoredRows, ...] = ()  # the latest chunks, which are checked but not settled
    waited: int = 0  # their rows


def initial_state(objective: Streaming) -> StreamState:
    indices, rows = torch.empty(0, dtype=torch.int64, device="cpu"), torch.empty(0, 0, device="cpu")
    return StreamState(None, 0, StoredRows(indices, rows), objective.empty_summary())


def update(
    objective: Streaming,
    options: Options,
    state: StreamState,
    chunk: Tensor,
    *,
    is_stored: bool = False,
) -> tuple[StreamState, Repairs]:
    """A chunk that `is_stored` was checked before."""
    check_matrix("chunk", chunk)
    converter, chunk = options.converter(chunk), chunk.detach()
    space = converter.space.describe()
    check_space(state, space)
    if state.seen and chunk.shape[1] != state.kept.rows.shape[1]:
        raise ValueError(
            f"chunk has {chunk.shape[1]} columns and the earlier rows have "
            f"{state.kept.rows.shape[1]}; pass all chunks in the same coordinates"
        )
    outside, rim, repairs = chunk[:0], chunk[:0], Repairs()
    if not is_stored or options.on_invalid == "clip":
        outside, rim, repairs = find_outside(converter, chunk, "chunk", is_stored=is_stored)
    if len(chunk) == 0:
        return state, repairs
    seen = state.seen + len(chunk)
    waited, short = state.waited + len(chunk), min(_SHORT, objective.least_chunk)
    may_wait = len(chunk) < short <= state.seen and waited < min(
        objective.least_chunk, state.seen // 2
    )
    indices = torch.arange(state.seen, seen, device=chunk.device)
    stored = StoredRows(indices, chunk.clone() if may_wait else chunk)
    if len(outside):
        stored = stored.clipped(outside, rim)
    state = StreamState(space, seen, state.kept, state.summary, (*state.waiting, stored), waited)
    return state if may_wait else settle(objective, options, state), repairs


def settle(objective: Streaming, options: Options, state: StreamState) -> StreamState:
    """With no chunk waiting."""
    if not state.waiting or state.space is None:
        return state
    device = state.waiting[-1].rows.device
    parts = [state.kept] * (state.kept.rows.shape[1] > 0) + list(state.waiting)
    stored = join([part.to(device) for part in parts]) if len(parts) > 1 else parts[0]
    converter = Converter(Space.described(state.space, device), options.on_invalid, options.backend)
    chosen, summary = objective.update(stored.restore(converter), len(state.kept), state.summary)
    return StreamState(state.space, state.seen, stored.take(chosen), summary)


def result(objective: Streaming, state: StreamState) -> Selection:
    """Of a settled state. It is not yet delivered."""
    space = state.space
    unit = 1.0 if space is None else space["scale"] / math.sqrt(space["c"])
    return objective.report(state.kept.indices.clone(), state.summary, unit, state.seen)


def check_space(state: StreamState, space: dict[str, Any]) -> None:
    for name, value in space.items():
        if state.space is not None and value != state.space[name]:
            raise ValueError(
                f"{name} is {value!r}, but the earlier rows had {name}={state.space[name]!r}; a "
                "stream needs one curvature and space throughout, so fix them or start a new stream"
            )


def select_in_a_stream(
    objective: Streaming, source: OnDisk, request: Request, outliers: Outliers | None = None
) -> Selection:
    """From rows on disk in two passes, with a few chunks in memory at a time.

    A stream never removes a row. Given inner rows first, it keeps many that outer rows would have
    made redundant. So the first pass finds the outermost rows, and the second feeds those first.
    The `outliers` are not fed at all.
    """
    if request.generator is not None:
        raise NeedsAllRowsError("{seed} needs all rows at once; leave it out")
    rows, hidden = source.chunked, torch.empty(0, dtype=torch.int64, device="cpu")
    candidates = _Leaders(rows)
    source.watcher = candidates.see
    if outliers is not None:
        hidden = source.selection(outliers.find(source)).indices.cpu()
    source.scan()
    leaders = candidates.settle(hidden)
    skipped = torch.cat([leaders, hidden]).sort().values

    state = initial_state(objective)
    for chunk in _leaders_first(rows, candidates, skipped):
        with share_of_work(state.seen, state.seen + len(chunk), len(rows)):
            state, _ = update(objective, rows.options, state, chunk, is_stored=True)
    selection = result(objective, settle(objective, rows.options, state))
    arrival = selection.indices.cpu()  # in the order: the leaders, then all rows not skipped
    indices, is_leader = skipping(arrival - len(leaders), skipped), arrival < len(leaders)
    indices[is_leader] = leaders[arrival[is_leader]]
    return replace(selection, indices=indices)


def _leaders_first(rows: Chunked, leaders: _Leaders, skipped: Tensor) -> Iterator[Tensor]:
    yield leaders.hand_over()
    for part in rows.slices():
        first, last = torch.searchsorted(skipped, torch.tensor([part.start, part.stop])).tolist()
        waiting = torch.ones(part.stop - part.start, dtype=torch.bool)
        waiting[skipped[first:last] - part.start] = False
        yield rows.read(part).index_select(0, send(waiting.nonzero()[:, 0], rows.device))


class _Leaders:
    """At most a chunk of rows, which are copied as a pass goes by.

    Half of them are the outermost rows. Those may all lie in one branch, so the other half is
    spread evenly over the file.
    """

    def __init__(self, rows: Chunked) -> None:
        half = min(max(1, rows.chunk_size // 2), len(rows))
        self._even = torch.arange(0, len(rows), -(-len(rows) // half))
        self._outer, self._depths = torch.full((half,), -1), torch.full((half,), -math.inf).double()
        none = rows.convert(slice(0, 0)).given
        self._rows = none.new_empty(half + len(self._even), none.shape[1])  # the outer ones first

    def see(self, chunk: PointSet, part: slice) -> None:
        half, depth = len(self._outer), chunk.depth.cpu().double()
        deeper = (depth > self._depths.min()).nonzero()[:, 0]
        best = torch.cat([self._depths, depth[deeper]]).topk(half, sorted=False).indices
        is_best = torch.zeros(half + len(deeper), dtype=torch.bool).index_fill_(0, best, True)
        places, entering = (~is_best[:half]).nonzero()[:, 0], deeper[is_best[half:]]
        self._outer[places], self._depths[places] = part.start + entering, depth[entering]

        first, last = torch.searchsorted(self._even, torch.tensor([part.start, part.stop])).tolist()
        places = torch.cat([places, half + torch.arange(first, last)])
        index = torch.cat([entering, self._even[first:last] - part.start])
        copies = chunk.given.index_select(0, send(index, chunk.device))
        self._rows.index_copy_(0, send(places, chunk.device), copies)

    def settle(self, hidden: Tensor) -> Tensor:
        """Their ascending row numbers, without the `hidden` ones."""
        numbers, places = torch.cat([self._outer, self._even]).sort()
        stays = (numbers.diff(prepend=numbers[:1] - 1) > 0) & ~torch.isin(numbers, hidden)
        self._rows = self._rows.index_select(0, send(places[stays], self._rows.device))
        return numbers[stays]

    def hand_over(self) -> Tensor:
        """The settled rows, which are then held no longer."""
        rows = self._rows
        del self._rows
        return rows
