"""Passes over the sampler: which epoch each belongs to, and how it gives its rows or batches."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch.utils.data import BatchSampler, DistributedSampler

from .._util.checks import whole_number
from .callers import Caller


@dataclass
class Clock:
    """Tells the epoch, whether or not anyone says it."""

    is_owned: bool = False  # `set_epoch` was called, and no loader has counted a pass since
    has_past: bool = False  # a pass was made, or a state was loaded
    awaited: int | None = None  # the epoch that was set, until its pass begins
    displaced: int | None = None  # was awaited when a state was loaded
    passes: int = 0  # begun so far; only the latest can finish the epoch
    missing_state: str | None = None  # the cure, if the run has resumed without the sampler
    # The passes of the current epoch.
    begun: bool = False
    finished: bool = False
    cut_short: bool = False  # the pass before the last was not finished
    steps: int = 0  # for which weights were asked in the last
    is_open: Callable[[], bool] = bool  # whether its loader has batches left to train on

    @property
    def is_new(self) -> bool:
        return not (self.has_past or self.is_owned or self.awaited is not None)

    @property
    def is_due(self) -> bool:
        """Whether a run that resumes from here, and sets no epoch, goes on with the next."""
        return self.finished and not (self.is_owned or self.is_open())

    def next_epoch(self, epoch: int, caller: Caller) -> int:
        """That of the pass that `caller` is about to make, with the sampler at `epoch`."""
        if self.awaited is not None:
            return epoch
        if caller.epoch is not None:
            return caller.epoch
        if caller.count is not None and self.is_new:
            return max(epoch, caller.count)
        if caller.continues or (self.is_owned and caller.count is None):
            return epoch
        # An unfinished pass is a look at a batch, unless it trained or the one before was one too.
        is_left = self.begun and (self.steps > 1 or self.cut_short)
        return epoch + (self.finished or is_left)

    def rewind(self) -> None:
        """The next pass is the first of the current epoch."""
        if self.begun:
            self.cut_short = not self.finished
        self.begun, self.finished, self.steps, self.is_open = False, False, 0, bool

    def set_by_caller(self, epoch: int) -> None:
        self.rewind()
        self.is_owned, self.awaited, self.displaced = True, epoch, None

    def loaded(self, *, finished: bool) -> None:
        self.rewind()
        self.has_past, self.finished, self.missing_state = True, finished, None
        self.displaced, self.awaited = self.awaited, None

    def note_resume(self, caller: Caller) -> None:
        if not self.has_past:
            self.missing_state = self.missing_state or caller.resumed

    def check_state_was_kept(self, what: str) -> None:
        if self.missing_state is not None:
            raise ValueError(
                f"the run has resumed without the sampler's state, and so without {what}; "
                f"{self.missing_state}"
            )

    def pass_begins(self, caller: Caller) -> Callable[[], None]:
        """Returns what the pass calls on its last row."""
        self.rewind()
        self.begun, self.is_open = not caller.is_early, caller.is_open
        self.awaited = self.displaced = None
        self.has_past |= self.begun
        self.is_owned &= caller.count is None
        self.passes = number = self.passes + 1

        def finish() -> None:
            self.finished |= self.begun and number == self.passes

        return finish


class Pass(NamedTuple):
    rows: list[int]
    ranks: int
    first: int  # the position to begin at
    on_last_row: Callable[[], None]


class EpochIterator(Iterator[int]):
    """It begins with its first row, since loaders build iterators that they never use.

    A `StatefulDataLoader` saves its position.
    """

    def __init__(self, begin: Callable[[bool], Pass], is_outdated: Callable[[], bool]) -> None:
        """`begin(True)` goes on in the current epoch. A loaded position may be outdated."""
        self._begin, self._is_outdated = begin, is_outdated
        self._pass: Pass | None = None
        self._position = 0

    def __next__(self) -> int:
        if self._pass is None:
            self._pass = self._begin(False)
            self._move_to(self._pass, self._pass.first)
        if self._position >= len(self._pass.rows):
            raise StopIteration
        self._move_to(self._pass, self._position + 1)
        return self._pass.rows[self._position - 1]

    def _move_to(self, current: Pass, position: int) -> None:
        self._position = position
        if position >= len(current.rows):  # a loop that knows the length never asks for more
            current.on_last_row()

    def state_dict(self) -> dict[str, int]:
        rows, ranks = ((), 0) if self._pass is None else self._pass[:2]
        return {"position": self._position, "length": len(rows), "ranks": ranks}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        position = whole_number("state['position']", state["position"], 0)
        self._pass, self._position = None, 0
        if self._is_outdated() or not position:
            return
        current = self._begin(True)
        if position == state["length"]:
            position = len(current.rows)
        elif (state["ranks"], state["length"]) != (current.ranks, len(current.rows)):
            raise ValueError(
                f"the loader was saved in mid-epoch, with {state['length']} rows on each of "
                f"{state['ranks']} ranks, and now has {len(current.rows)} on each of "
                f"{current.ranks}; load only the sampler's own state, which starts the epoch again"
            )
        self._pass = current
        self._move_to(current, position)


# As a DistributedSampler, it is not shared out again by Lightning.
class Batches(BatchSampler, DistributedSampler[list[int]]):
    """A BatchSampler that passes on the epoch and the state."""

    sampler: Any

    def __iter__(self) -> Iterator[list[int]]:
        return _BatchIterator(iter(self.sampler), self.batch_size, self.drop_last)

    def set_epoch(self, epoch: int) -> None:
        self.sampler.set_epoch(epoch)

    def state_dict(self) -> dict[str, Any]:
        return self.sampler.state_dict()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.sampler.load_state_dict(state)

    def __reduce__(self) -> tuple[Any, ...]:
        return batches_of, (self.sampler, self.batch_size, self.drop_last)


def batches_of(source: Any, batch_size: int, drop_last: bool) -> Batches:
    # On several ranks, Lightning makes a `batch_sampler` anew from its class, around a sampler of
    # its own over all rows. So the class must know the source.
    class CoresetBatches(Batches):
        def __init__(self, sampler: Any, batch_size: int, drop_last: bool) -> None:
            super().__init__(source, batch_size, drop_last)

    return CoresetBatches(source, batch_size, drop_last)


class _BatchIterator(Iterator[list[int]]):
    def __init__(self, rows: Iterator[int], size: int, drop_last: bool) -> None:
        self._rows, self._size, self._least = rows, size, size if drop_last else 1
        if isinstance(rows, EpochIterator):  # a subclass of the sampler may give its own
            self.state_dict, self.load_state_dict = rows.state_dict, rows.load_state_dict

    def __next__(self) -> list[int]:
        batch = list(itertools.islice(self._rows, self._size))
        if len(batch) < self._least:
            raise StopIteration
        return batch
