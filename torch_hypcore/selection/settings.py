"""What a selection was asked to do, checked once."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Literal, TypeVar, get_args

from torch import Tensor

from ..geometry.arguments import check_choice, fraction, is_one_number, real_number, whole_number

Method = Literal["adaptive", "paper"]
Count = TypeVar("Count", int, Tensor)

DEFAULT_EPS = 0.1
_LARGEST_DENOMINATOR = 2**31


@dataclass(frozen=True)
class Guarantee:
    """As few rows as the promise allows."""

    k: int
    eps: float
    max_size: int | None
    method: str

    def keywords(self) -> dict[str, Any]:
        return dict(vars(self))

    def warn_if_missed(self, proved: float) -> None:
        if proved > self.eps:
            warnings.warn(
                f"max_size={self.max_size} rows prove eps={proved:.4g}, not the {self.eps} asked "
                "for; raise max_size or eps",
                stacklevel=4,
            )


@dataclass(frozen=True)
class Budget:
    """A given number or share of rows, farthest first. With `k`, they are also certified."""

    size: int | tuple[int, ...] | None
    ratio: float | None
    pool: float | None
    k: int | None
    share: tuple[int, int] = (1, 1)  # `ratio` as a numerator and a denominator

    def keywords(self) -> dict[str, Any]:
        return {"k": self.k, "size": self.size, "ratio": self.ratio, "pool": self.pool}

    def share_of(self, rows: Count) -> Count:
        """ceil(ratio · rows), in whole numbers, so that every device agrees."""
        numerator, denominator = self.share
        return (rows * numerator + denominator - 1) // denominator


def choose_mode(
    *,
    k: int | None = None,
    eps: float | None = None,
    max_size: int | None = None,
    method: str = "adaptive",
    size: Any = None,
    ratio: float | None = None,
    pool: float | None = None,
) -> Guarantee | Budget:
    check_choice("method", method, get_args(Method))
    k = None if k is None else whole_number("k", k, 1)
    if size is None and ratio is None:
        if k is None:
            raise ValueError(
                "no mode is chosen; pass k (with eps) for a proved coreset, or size or ratio for "
                "a given number of rows"
            )
        if pool is not None:
            raise ValueError(f"pool={pool!r} belongs to the budget mode; pass size or ratio too")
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
    if pool is not None and not 1 <= real_number("pool", pool) < math.inf:
        raise ValueError(f"pool={pool!r} is out of range; pass a multiple of size, 1 or more")
    pool = None if pool is None else float(pool)
    if ratio is None:
        return Budget(_sizes(size), None, pool, k)
    ratio = fraction("ratio", ratio, one_allowed=True)
    # Less a few ulps, since the float 100 / 732 may lie above the fraction that it stands for.
    share = Fraction(ratio * (1 - 2.0**-50)).limit_denominator(_LARGEST_DENOMINATOR)
    share = max(share, Fraction(1, _LARGEST_DENOMINATOR))
    return Budget(None, ratio, pool, k, share.as_integer_ratio())


def with_size(mode: Guarantee | Budget, size: Any) -> Budget:
    """`mode` under the `size` of one call."""
    if not isinstance(mode, Budget):
        raise ValueError(f"size={size!r} needs the budget mode; pass size to the module")
    return Budget(_sizes(size), None, mode.pool, mode.k)


def _sizes(size: Any) -> int | tuple[int, ...]:
    if is_one_number(size):
        return whole_number("size", size, 0)
    entries = size.tolist() if isinstance(size, Tensor) else size
    return tuple(whole_number(f"size[{place}]", entry, 0) for place, entry in enumerate(entries))


def _guarantee(k: int, eps: float | None, max_size: int | None, method: str) -> Guarantee:
    eps = DEFAULT_EPS if eps is None else fraction("eps", eps, one_allowed=False)
    if max_size is not None:
        max_size = whole_number("max_size", max_size, k + 1)
    return Guarantee(k, eps, max_size, method)
