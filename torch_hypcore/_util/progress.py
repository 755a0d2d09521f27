"""The one progress bar, on standard error. Long work reports to it with `reach`."""

from __future__ import annotations

import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_DELAY = 1.0  # seconds before anything is drawn
_INTERVAL = 0.1  # seconds; ten times that outside a terminal, where a log may keep every line
_CELLS = 24
_SLIDER = "<=>"

# The bar that is shown, and the part of it that the work in hand fills.
_CURRENT: ContextVar[tuple[Progress, float, float] | None] = ContextVar("progress", default=None)


def reach(share: float) -> None:
    """Says that this share of the work in hand is done."""
    if current := _CURRENT.get():
        bar, start, length = current
        bar.reach(start + share * length)


@contextmanager
def share_of_work(start: float, stop: float, total: float) -> Iterator[None]:
    """Inside, the work in hand is this part of it."""
    bar, first, length = _CURRENT.get() or (None, 0.0, 0.0)
    unit = length / (total or 1)
    token = _CURRENT.set((bar, first + start * unit, (stop - start) * unit) if bar else None)
    try:
        reach(0)
        yield
    finally:
        _CURRENT.reset(token)


class Progress:
    """A thread draws it, so that the clock runs during one long call."""

    def __init__(self, stage: str = "", *, wanted: bool) -> None:
        self._shown = wanted
        self._stage = stage
        self._share: float | None = None
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._draw, daemon=True)

    @classmethod
    def in_terminal(cls, *, wanted: bool = True) -> Progress:
        """For a bar that nobody has asked for."""
        return cls(wanted=wanted and sys.stderr.isatty())

    def __enter__(self) -> Progress:
        if self._shown:
            self._token = _CURRENT.set((self, 0.0, 1.0))
            self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._shown:
            self._done.set()
            _CURRENT.reset(self._token)
            self._thread.join()

    def begin(self, stage: str) -> None:
        self._stage, self._share = stage, None

    def reach(self, share: float) -> None:
        self._share = share

    def _draw(self) -> None:
        start, width = time.monotonic(), 0
        interval = _INTERVAL if sys.stderr.isatty() else 10 * _INTERVAL
        while not self._done.wait(interval if width else _DELAY):
            line = self._line(time.monotonic() - start)[: shutil.get_terminal_size().columns - 1]
            width = max(width, len(line), 1)
            print("\r" + line.ljust(width), end="", file=sys.stderr, flush=True)
        if width:
            print("\r" + " " * width, end="\r", file=sys.stderr, flush=True)

    def _line(self, seconds: float) -> str:
        share = self._share
        if share is None:
            place = int(seconds / _INTERVAL) % (_CELLS - len(_SLIDER) + 1)
            bar, percent = " " * place + _SLIDER, ""
        else:
            bar, percent = "=" * int(share * _CELLS), f" {share:.0%}"
        return f"{self._stage} [{bar:<{_CELLS}}]{percent} {seconds:.0f} s"
