"""Between the library's keywords and the command's flags, and text that is safe to print."""

from __future__ import annotations

import decimal
import inspect
import re
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, SupportsFloat

from .._util.errors import Keyword, Message

# Control characters, line separators, changes of writing direction, and surrogates.
_UNSAFE = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_UNDECODED = re.compile("[\udc80-\udcff]")
# The library's keyword for a flag, less any "_from", where the two differ.
_KEYWORDS = {"seed": "generator", "groups": "batch", "rarity": "scores"}


class UsageError(ValueError):
    """The flags are wrong, whatever the file holds."""


def printable(text: str) -> str:
    r"""One line that a terminal shows and does not obey.

    >>> print(printable("café\n\x1b[31m"))
    café\n\x1b[31m
    """
    return _UNSAFE.sub(lambda match: ascii(match[0])[1:-1], show_undecoded(text))


def as_line(label: str) -> str:
    r"""`printable`, and with a backslash doubled, so that no two labels look alike.

    >>> print(as_line("a\\n"), as_line("a\n"))
    a\\n a\n
    """
    return printable(label.replace("\\", "\\\\"))


def show_undecoded(text: str) -> str:
    return _UNDECODED.sub(lambda match: f"\\x{ord(match[0]) - 0xDC00:02x}", text)


def say(line: str) -> None:
    print(printable(line), file=sys.stderr, flush=True)


def rounded_up(bound: SupportsFloat) -> str:
    """An upper bound that is still one when it is shown.

    >>> rounded_up(0.1), rounded_up(0.123411), rounded_down(0.123499)
    ('0.1', '0.12342', '0.12349')
    """
    return _rounded(bound, decimal.ROUND_CEILING)


def rounded_down(bound: SupportsFloat) -> str:
    return _rounded(bound, decimal.ROUND_FLOOR)


def _rounded(bound: SupportsFloat, direction: str) -> str:
    return f"{float(decimal.Context(5, direction).create_decimal(repr(float(bound)))):g}"


def with_flags(problem: object) -> str:
    """A message of the library, for someone who passes flags.

    >>> with_flags(Message("{max_size} is too small; raise it or {eps}", max_size=3))
    '--max-size 3 is too small; raise it or --eps'
    """
    message = getattr(problem, "message", problem)
    return message.worded(_spelled) if isinstance(message, Message) else str(message)


def as_flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _spelled(keyword: Keyword) -> str:
    flag = as_flag(keyword.name)
    return f"{flag} {keyword.value}" if keyword.has_value else flag


@contextmanager
def checking_flags() -> Iterator[None]:
    """For calls in which the library checks settings."""
    try:
        yield
    except ValueError as error:
        raise UsageError(with_flags(error)) from error


def keywords_of(*calls: Callable[..., Any]) -> set[str]:
    return {name for call in calls for name in inspect.signature(call).parameters}


def given_for(call: Callable[..., Any], args: Namespace) -> dict[str, Any]:
    """The flags that were given, and that `call` takes under the same name."""
    return {flag: getattr(args, flag) for flag in keywords_of(call).intersection(args.given)}


def refuse_foreign_flags(args: Namespace, takes: Mapping[str, set[str]]) -> None:
    """Raises for a flag whose keyword other objectives take, and the chosen one does not."""
    for flag in args.given:
        stem = flag.removesuffix("_from")
        owners = [name for name, keywords in takes.items() if _KEYWORDS.get(stem, stem) in keywords]
        if owners and args.objective not in owners:
            raise UsageError(
                f"{as_flag(flag)} does not apply to --objective {args.objective}; leave it out, "
                f"or pass --objective {' or '.join(owners)}"
            )
