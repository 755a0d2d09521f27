"""Which epoch a pass over the sampler belongs to, whether or not anyone says so."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from .callers import Caller


@dataclass
class Clock:
    is_owned: bool = False  # `set_epoch` was called, and no loader has counted a pass since
    has_past: bool = False  # a pass was made, or a state was loaded
    awaited: int | None = None  # the epoch that was set, until its pass begins
    displaced: int | None = None  # was awaited when a state was loaded
    passes: int = 0  # begun so far; only the latest can finish the epoch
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
        self.has_past, self.finished = True, finished
        self.displaced, self.awaited = self.awaited, None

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
