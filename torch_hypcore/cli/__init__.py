"""The `hypcore` command. docs/command.md is its manual.

`main` runs a subcommand, and turns whatever goes wrong into one line and an exit status.
"""

from __future__ import annotations

import os
import signal
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from .._util.ranks import FailedElsewhereError
from .arguments import parse
from .messages import UsageError, say, with_flags

__all__ = ["main"]

_FAILED, _MISUSED = 1, 2
_INTERRUPTED, _BROKEN_PIPE = 130, 141  # as a shell reports SIGINT and SIGPIPE


class _Stopped(BaseException):
    """Carries the number of the signal."""


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """A request to stop raises, as Ctrl-C does, so that drafts and temporary files are removed."""

    def stop(number: int, _frame: object) -> None:
        signal.signal(number, signal.SIG_IGN)  # a second one must not cut the clean-up short
        raise _Stopped(number)

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [one for one in numbers if is_main and signal.getsignal(one) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def main(argv: Sequence[str] | None = None) -> int:
    try:
        with _stopping_cleanly(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("default", UserWarning)
            args = parse(argv)
            args.run(args)
        for warning in caught:
            say(f"hypcore: warning: {with_flags(warning.message)}")
        return 0
    except KeyboardInterrupt:
        return _INTERRUPTED
    except _Stopped as stop:
        return 128 + stop.args[0]
    except FailedElsewhereError:
        return _FAILED
    except BrokenPipeError:
        return _BROKEN_PIPE
    except Exception as error:
        if os.environ.get("HYPCORE_TRACEBACK"):
            raise
        say(f"hypcore: error: {_explain(error)}")
        return _MISUSED if isinstance(error, UsageError) else _FAILED


def _explain(error: Exception) -> str:
    if isinstance(error, ValueError):
        return with_flags(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return f"{type(error).__name__}: {error} (set HYPCORE_TRACEBACK=1 to see where)"
