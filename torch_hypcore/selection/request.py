"""The arguments of one call, checked and brought into the layout of its sets."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..geometry.arguments import (
    check_float_tensor,
    integer_vector,
    is_one_number,
    row_indices,
    send,
    whole_number,
)
from ..geometry.space import Space, can_read
from ..ops.embedding import Embedding, embed
from .layouts import Layout, Padded, Ragged


class Request(NamedTuple):
    layout: Layout
    rows: Embedding
    priority: Tensor  # a column; each set starts from its highest
    lots: Tensor | None  # a column; a pool holds the highest of each set
    initial: Tensor | None  # picks


def read_layout(x: Tensor, mask: Any, batch: Any) -> tuple[Layout, Tensor | None]:
    """The layout of `x`, and `mask` as a tensor beside it."""
    check_float_tensor("x", x)
    if x.dim() not in (2, 3):
        raise ValueError(
            f"x has shape {tuple(x.shape)}; pass one point a row, in shape [n, D] or [B, n, D]"
        )
    if mask is not None:
        if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
            kind = mask.dtype if isinstance(mask, Tensor) else type(mask).__name__
            raise TypeError(f"mask is of type {kind}; pass a bool tensor, True for real rows")
        _check_one_for_each_row("mask", mask, x)
        mask = send(mask, x.device)
    if batch is None:
        return Padded(x, mask), mask
    if x.dim() == 3:
        raise ValueError(f"batch needs a flat x, not shape {tuple(x.shape)}; pass [n, D], or mask")
    batch = integer_vector("batch", batch, x.device)
    _check_one_for_each_row("batch", batch, x)
    return Ragged(batch, mask), mask


def read_request(
    x: Tensor,
    layout: Layout,
    mask: Tensor | None,
    space: Space,
    on_invalid: str,
    backend: str,
    *,
    start: Any,
    generator: torch.Generator | None,
    initial: Any,
    pooled: bool,
) -> Request:
    if start is not None and initial is not None:
        raise ValueError("start and initial both say how to begin; pass only one of them")
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(
            f"generator={generator!r} is not a generator; pass torch.Generator().manual_seed(…)"
        )
    if isinstance(layout, Ragged):
        groups = torch.zeros_like(layout.position).index_copy(0, layout.order, layout.group)
        rows = embed(x, space, on_invalid, backend, mask=mask, groups=groups).take(layout.order)
        start = None if start is None else _ragged_start(layout, start)
        initial = None if initial is None else _positions(layout, "initial", initial)
    else:
        rows = embed(x, space, on_invalid, backend, mask=mask)
        # A look at the indices would break a compiled graph, or the promise of "clip" not to wait.
        look = can_read(rows.depth) or (on_invalid == "raise" and not torch.compiler.is_compiling())
        start = None if start is None else _padded_start(layout, start, look)
        initial = None if initial is None else _padded_initial(layout, initial, look)

    lots = _draw(rows.depth, generator) if pooled or generator is not None else None
    priority = rows.depth if lots is None or generator is None else lots
    if start is not None:
        first = layout.mark(start)
        priority = priority.masked_fill(first, math.inf)
        lots = None if lots is None else lots.masked_fill(first, math.inf)
    return Request(layout, rows, priority, lots if pooled else None, initial)


def _draw(like: Tensor, generator: torch.Generator | None) -> Tensor:
    if generator is None:
        return torch.rand_like(like)
    draws = torch.rand(like.shape, generator=generator, device=generator.device, dtype=like.dtype)
    return send(draws, like.device)


def _check_one_for_each_row(name: str, column: Tensor, x: Tensor) -> None:
    if column.shape != x.shape[:-1]:
        raise ValueError(
            f"{name} has shape {tuple(column.shape)}; pass one value for each row of x, in shape "
            f"{tuple(x.shape[:-1])}"
        )


def _padded_start(layout: Padded, start: Any, look: bool) -> Tensor:
    shape = layout.batch_shape
    if is_one_number(start) and not isinstance(start, Tensor):
        start = whole_number("start", start, 0)
        if start >= layout.length:
            raise ValueError(f"start={start} is past the {layout.length} rows of x; pass a row")
        picks = torch.full((*shape, 1), start, dtype=torch.int64, device=layout.device)
        look = look and layout.mask is not None
    else:
        start = integer_vector("start", start, layout.device)
        if start.numel() != 1 and start.shape != shape:
            raise ValueError(
                f"start has shape {tuple(start.shape)}; pass one row, or one for each set"
            )
        picks = start.reshape(-1, 1).expand(shape.numel(), 1).reshape(*shape, 1)
    if layout.mask is not None and not layout.is_plain:
        picks = picks.where(layout.mask.any(-1, keepdim=True), -1)  # an empty set has no start
    if look:
        _check_picks(layout, "start", picks)
    return picks


def _padded_initial(layout: Padded, initial: Any, look: bool) -> Tensor:
    picks, shape = integer_vector("initial", initial, layout.device), layout.batch_shape
    if picks.dim() == 0 or (picks.dim() > 1 and picks.shape[:-1] != shape):
        wanted = "a flat list of indices" if layout.is_plain else f"shape [{shape[0]}, s]"
        raise ValueError(f"initial has shape {tuple(picks.shape)}; pass {wanted}")
    picks = picks.expand(*shape, -1)
    if look:
        _check_picks(layout, "initial", picks)
    return picks


def _check_picks(layout: Padded, name: str, picks: Tensor) -> None:
    real = picks.flatten() if layout.is_plain else picks[picks != -1]
    row_indices(name, real, layout.length, layout.device)
    if layout.mask is not None:
        _refuse_masked(name, (layout.mark(picks) & ~layout.mask).nonzero())


def _ragged_start(layout: Ragged, start: Any) -> Tensor:
    if is_one_number(start):
        start = whole_number("start", start, 0)
        short = layout.ids[layout.lengths <= start]
        if len(short):
            raise ValueError(
                f"start={start} is past the rows of group {int(short[0])}; pass a place that every "
                "group has, or a list with one row of x for each group"
            )
        return layout.offsets[:-1] + start
    picks = _positions(layout, "start", start)
    crowded = layout.ids[layout.count(picks) > 1]
    if len(crowded):
        raise ValueError(f"start has several rows of group {int(crowded[0])}; pass one at most")
    return picks


def _positions(layout: Ragged, name: str, value: Any) -> Tensor:
    rows = row_indices(name, value, len(layout.position), layout.position.device)
    _refuse_masked(name, rows[layout.position[rows] < 0, None])
    return layout.position[rows].unique()


def _refuse_masked(name: str, places: Tensor) -> None:
    if len(places):
        place = places[0].squeeze().tolist()
        raise ValueError(f"{name} names row {place}, which mask hides; pass unmasked rows")
