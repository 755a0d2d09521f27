"""Registers the operators as `torch.ops.hypcore.*`, so that compiled graphs can hold them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..geometry.invalid import check_rows
from . import contracts, outputs
from .backend import implementation

_LIBRARY = torch.library.Library("hypcore", "DEF")

_TRAVERSAL = "Tensor z, Tensor w, Tensor priority, Tensor? gaps"
_WITNESSES = "Tensor z, Tensor w, Tensor kept_z, Tensor kept_w, float lambda_squared, float slack"


def _define(schema: str, kernel: Callable[..., Any], fake: Callable[..., Any]) -> None:
    name = schema.partition("(")[0]
    _LIBRARY.define(schema, tags=(torch.Tag.pt2_compliant_tag,))
    _LIBRARY.impl(name, kernel, "CompositeExplicitAutograd")
    torch.library.register_fake(f"hypcore::{name}", fake, lib=_LIBRARY)


def _define_on_backends(
    name: str, parameters: str, results: str, contract: Callable[..., None]
) -> None:
    """An operator that each backend module implements under the same name."""

    def kernel(*arguments: Any) -> Any:
        *arguments, backend = arguments  # type: ignore[assignment]
        contract(*arguments)
        run = getattr(implementation(backend, arguments[0].device), name)
        return run(*[a.contiguous() if isinstance(a, Tensor) else a for a in arguments])

    def fake(*arguments: Any) -> Any:
        return getattr(outputs, name)(*arguments[:-1])

    _define(f"{name}({parameters}, str backend) -> {results}", kernel, fake)


def _checked_weights(w: Tensor, x: Tensor, c: Tensor, coordinates: str, name: str) -> Tensor:
    check_rows(name, x, w, c, coordinates)
    return w.clone()


_define_on_backends(
    "ball_weights", "Tensor x, Tensor c", "(Tensor, Tensor)", contracts.ball_weights
)
_define_on_backends(
    "farthest_first",
    f"{_TRAVERSAL}, SymInt size",
    "(Tensor, Tensor, Tensor)",
    contracts.farthest_first,
)
_define_on_backends(
    "farthest_first_ragged",
    f"{_TRAVERSAL}, Tensor row_offsets, Tensor pick_offsets, SymInt picks",
    "(Tensor, Tensor, Tensor)",
    contracts.farthest_first_ragged,
)
_define_on_backends(
    "nearest",
    "Tensor z, Tensor w, Tensor anchor_z, Tensor anchor_w, float slack",
    "(Tensor, Tensor)",
    contracts.nearest,
)
_define_on_backends(
    "find_witnesses",
    f"{_WITNESSES}, int k, int largest_group",
    "(Tensor, Tensor)",
    contracts.witnesses,
)
_define_on_backends("test_witnesses", f"{_WITNESSES}, int g", "Tensor", contracts.witnesses)
# An operator, so that a compiled graph can raise. Returning the weights keeps it in the graph.
_define(
    "checked_weights(Tensor w, Tensor x, Tensor c, str coordinates, str name) -> Tensor",
    _checked_weights,
    lambda w, *_: torch.empty_like(w),
)
