"""The one progress bar, on standard error. Long work reports to it with `reach`."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

_DELAY = 1.0  # seconds before anything is drawn
_INTERVAL = 0.1  # seconds; ten times that outside a terminal, where a log may keep every line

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


class _Bar(tqdm):
    monitor_interval = 0  # tqdm's own thread would outlive the bar
    _lock = threading.RLock()  # tqdm's own would fix the start method of multiprocessing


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
        interval = _INTERVAL if sys.stderr.isatty() else 10 * _INTERVAL
        with _Bar(total=100, delay=_DELAY, leave=False, miniters=0, dynamic_ncols=True) as bar:
            while not self._done.wait(interval):
                share, bar.desc = self._share, self._stage
                bar.bar_format = ("{desc}" if share is None else "{l_bar}{bar}|") + " {elapsed}"
                bar.update(int(100 * (share or 0)) - bar.n)
