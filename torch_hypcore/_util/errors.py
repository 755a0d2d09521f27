"""Errors and warnings that carry their facts, so that the command can word them with its flags."""

from __future__ import annotations

import inspect
import string
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

_UNSET: Any = ...
_INSIDE = ("torch_hypcore", "torch")


class Keyword(NamedTuple):
    """An argument that a message names, with its value if that matters."""

    name: str
    value: Any = _UNSET

    @property
    def has_value(self) -> bool:
        return self.value is not _UNSET

    def __str__(self) -> str:
        return f"{self.name}={self.value!r}" if self.has_value else self.name


class Message:
    """A sentence whose `{}` fields are `facts`, and whose named fields are keywords.

    >>> message = Message("{size} is over {} rows; pass {ratio}", 8, size=9)
    >>> str(message), message.worded(lambda keyword: f"--{keyword.name}")
    ('size=9 is over 8 rows; pass ratio', '--size is over 8 rows; pass --ratio')
    """

    def __init__(self, template: str, /, *facts: Any, **values: Any) -> None:
        self.template, self.facts, self.values = template, facts, values

    def worded(self, spell: Callable[[Keyword], str]) -> str:
        def word(fact: Any) -> Any:
            if isinstance(fact, Message):
                return fact.worded(spell)
            return spell(fact) if isinstance(fact, Keyword) else fact

        names = (name for _, name, _, _ in string.Formatter().parse(self.template) if name)
        keywords = {name: spell(Keyword(name, self.values.get(name, _UNSET))) for name in names}
        return self.template.format(*map(word, self.facts), **keywords)

    def __str__(self) -> str:
        return self.worded(str)


class WordedError(ValueError):
    """A ValueError that keeps its `Message`."""

    def __init__(self, template: str, /, *facts: Any, **values: Any) -> None:
        self.message = Message(template, *facts, **values)
        super().__init__(str(self.message))

    def __reduce__(self) -> tuple[Any, ...]:
        # Without __init__, which would take the finished sentence for a template.
        return type(self).__new__, (type(self), *self.args), vars(self)


class ArgumentError(WordedError):
    """An argument is wrong, whatever the rows hold."""


class InvalidRowError(WordedError):
    """`count` of the `checked` rows of the argument `name` are bad, and `index` is the first."""

    def __init__(
        self,
        name: str,
        index: tuple[int, ...],
        fault: Message,
        cure: Message,
        count: int,
        checked: int,
    ) -> None:
        self.name, self.index, self.fault, self.cure = name, index, fault, cure
        self.count, self.checked = count, checked
        self.offset = 0  # of the checked rows, where they are a part of a larger input
        place = f"row {index[0] if len(index) == 1 else list(index)} of {name}" if index else name
        super().__init__(
            "{} {} ({} of {} rows are invalid); {}", place, fault, count, checked, cure
        )


def warn(message: Message) -> None:
    """A UserWarning that keeps `message`, from the first caller outside this package and torch."""
    warning = UserWarning(str(message))
    vars(warning)["message"] = message
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _INSIDE:
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
