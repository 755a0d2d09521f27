"""What a selection was asked to do, checked once."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal, get_args

from ..geometry.arguments import check_choice, fraction, whole_number

Method = Literal["adaptive", "paper"]
DEFAULT_EPS = 0.1


@dataclass(frozen=True)
class Guarantee:
    """As few rows as the promise allows."""

    k: int
    eps: float
    max_size: int | None
    method: str


@dataclass(frozen=True)
class Budget:
    """A given number or share of rows, farthest first. With `k`, they are also certified."""

    size: int | None
    ratio: float | None
    k: int | None

    def size_for(self, rows: int) -> int:
        if self.size is not None:
            return min(self.size, rows)
        assert self.ratio is not None
        # The product may round up past a whole number, as 100 / 732 · 732 does.
        return math.ceil(self.ratio * (1 - 2.0**-50) * rows)


def choose_mode(
    *,
    k: int | None,
    eps: float | None,
    max_size: int | None,
    method: str,
    size: int | None,
    ratio: float | None,
) -> Guarantee | Budget:
    check_choice("method", method, get_args(Method))
    k = None if k is None else whole_number("k", k, 1)
    if size is None and ratio is None:
        if k is None:
            raise ValueError(
                "no mode is chosen; pass k (with eps) for a proved coreset, or size or ratio for "
                "a given number of rows"
            )
        return _guarantee(k, eps, max_size, method)
    if size is not None and ratio is not None:
        raise ValueError(f"size={size!r} and ratio={ratio!r} both set the budget; pass only one")
    other_method = None if method == "adaptive" else method
    for name, value in (("eps", eps), ("max_size", max_size), ("method", other_method)):
        if value is not None:
            raise ValueError(
                f"{name}={value!r} belongs to the guarantee mode, but size or ratio chooses the "
                f"budget mode; leave out {name}, or pass k, eps and max_size in place of a budget"
            )
    return Budget(
        None if size is None else whole_number("size", size, 0),
        None if ratio is None else fraction("ratio", ratio, one_allowed=True),
        k,
    )


def _guarantee(k: int, eps: float | None, max_size: int | None, method: str) -> Guarantee:
    eps = DEFAULT_EPS if eps is None else fraction("eps", eps, one_allowed=False)
    if max_size is not None:
        max_size = whole_number("max_size", max_size, k + 1)
    return Guarantee(k, eps, max_size, method)
