"""The check of rows, as an operator, so that a compiled graph can raise."""

from __future__ import annotations

import torch
from torch import Tensor

from ..geometry.space import Space
from ..geometry.validation import check_rows, check_time
from .operator import define


def checked_factors(w: Tensor, x: Tensor, space: Space, name: str, *, has_time: bool) -> Tensor:
    """`w` again, or a ValueError about the first row of `x` that is no point of the space."""
    arguments = w, x, space.c, space.coordinates, name, has_time, space.is_learned
    if torch.compiler.is_compiling():
        return torch.ops.hypcore.checked_factors.default(*arguments)
    return _checked(*arguments)


def _checked(
    w: Tensor,
    x: Tensor,
    c: Tensor,
    coordinates: str,
    name: str,
    has_time: bool = False,
    is_learned: bool = False,
) -> Tensor:
    check_rows(name, x, w, c, coordinates)
    if has_time:
        check_time(name, x, w, c, is_learned)
    return w


define(
    "checked_factors(Tensor w, Tensor x, Tensor c, str coordinates, str name, bool has_time=False, "
    "bool is_learned=False) -> Tensor",
    # A result that is used keeps the operator in the graph.
    lambda *arguments: _checked(*arguments).clone(),
    lambda w, *_: torch.empty_like(w),
    waits=True,
)
