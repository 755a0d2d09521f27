"""The arguments of one call, checked and brought into the layout of its sets."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import integer_vector, is_one_number, row_indices, whole_number
from .layouts import Layout, Padded, Ragged, split_rows
from .point_set import PointSet


class Request(NamedTuple):
    layout: Layout
    rows: PointSet
    size: Any  # the call's own, which the objective checks
    start: Tensor | None  # picks
    initial: Tensor | None  # picks
    scores: Tensor | None  # a column
    generator: torch.Generator | None
    detailed: bool  # whether more than the indices is wanted
    may_wait: bool  # whether the call has waited for the device anyway

    def sets(self, *columns: Tensor | None) -> Iterator[tuple[PointSet, Tensor, list[Any]]]:
        """Each set's valid rows, their indices in it, and their share of each of `columns`."""
        split = [None if column is None else self.layout.split(column) for column in columns]
        for place, own in enumerate(split_rows(self.layout, self.rows)):
            rows, index = own.valid()
            keep = slice(None) if len(rows) == len(own) else index
            yield rows, index, [None if parts is None else parts[place][keep] for parts in split]


def read_beginning(
    layout: Layout, start: Any, initial: Any, *, look: bool
) -> tuple[Tensor | None, Tensor | None]:
    """`start` and `initial` as picks. In a padded batch, values are read only if `look`.

    The layout admits the initial rows, masked or not. So this comes before `layout.arrange`.
    """
    if start is not None and initial is not None:
        raise ValueError("start and initial both say how to begin; pass only one of them")
    if isinstance(layout, Ragged):
        start = None if start is None else _ragged_start(layout, start)
        return start, None if initial is None else _ragged_initial(layout, initial)
    start = None if start is None else _padded_start(layout, start, look)
    return start, None if initial is None else _padded_initial(layout, initial, look)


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
        _check_range(layout, "start", picks)
        if layout.mask is not None:
            _refuse_masked_start((layout.mark(picks) & ~layout.mask).nonzero())
    elif torch.compiler.is_compiling():
        _assert_range(layout, "start", picks)
        if layout.mask is not None:
            is_shown = (layout.mask | ~layout.mark(picks)).all()
            torch._assert_async(is_shown, "start names a row that mask hides")
    return picks


def _padded_initial(layout: Padded, initial: Any, look: bool) -> Tensor:
    picks, shape = integer_vector("initial", initial, layout.device), layout.batch_shape
    if picks.dim() == 0 or (picks.dim() > 1 and picks.shape[:-1] != shape):
        wanted = "a flat list of indices" if layout.is_plain else f"shape [{shape[0]}, s]"
        raise ValueError(f"initial has shape {tuple(picks.shape)}; pass {wanted}")
    picks = picks.expand(*shape, -1)
    if look:
        _check_range(layout, "initial", picks)
    elif torch.compiler.is_compiling():
        _assert_range(layout, "initial", picks)
    layout.admit(picks)
    return picks


def _check_range(layout: Padded, name: str, picks: Tensor) -> None:
    real = picks.flatten() if layout.is_plain else picks[picks != -1]
    row_indices(name, real, layout.length, layout.device)


def _assert_range(layout: Padded, name: str, picks: Tensor) -> None:
    """`_check_range` as a part of a compiled graph."""
    is_row = (picks >= (0 if layout.is_plain else -1)) & (picks < layout.length)
    torch._assert_async(is_row.all(), f"{name} names no row of x")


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
    rows = row_indices("start", start, len(layout.batch), layout.batch.device)
    _refuse_masked_start(rows[layout.position[rows] < 0, None])
    picks = layout.position[rows].unique()
    crowded = layout.ids[layout.count(picks) > 1]
    if len(crowded):
        raise ValueError(f"start has several rows of group {int(crowded[0])}; pass one at most")
    return picks


def _ragged_initial(layout: Ragged, initial: Any) -> Tensor:
    rows = row_indices("initial", initial, len(layout.batch), layout.batch.device)
    layout.admit(rows)
    return layout.position[rows].unique()


def _refuse_masked_start(places: Tensor) -> None:
    if len(places):
        place = places[0].squeeze().tolist()
        raise ValueError(f"start names row {place}, which mask hides; pass an unmasked row")
