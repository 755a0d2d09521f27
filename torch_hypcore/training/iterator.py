"""One pass over a rank's rows, singly or in batches. A `StatefulDataLoader` saves its position."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from torch.utils.data import BatchSampler, DistributedSampler

from .._util.checks import whole_number


class Pass(NamedTuple):
    rows: list[int]
    ranks: int
    first: int  # the position to begin at
    on_last_row: Callable[[], None]


class EpochIterator(Iterator[int]):
    """It begins with its first row, since loaders build iterators that they never use."""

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
    def __init__(self, rows: EpochIterator, size: int, drop_last: bool) -> None:
        self._rows, self._size, self._least = rows, size, size if drop_last else 1
        self.state_dict, self.load_state_dict = rows.state_dict, rows.load_state_dict

    def __next__(self) -> list[int]:
        batch = list(itertools.islice(self._rows, self._size))
        if len(batch) < self._least:
            raise StopIteration
        return batch
