"""How the sets of one call lie in `x`: side by side with padding, or mixed under group ids.

A *column* holds something for every row, in the layout's own order. *Picks* name some rows of each
set. Both layouts turn these into flat groups, and back.

`mask` is the caller's. The rows that are `present` are those that it shows, and any initial ones.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._util.checks import (
    check_column,
    check_float_tensor,
    integer_vector,
    is_one_number,
    row_indices,
    whole_number,
)
from .._util.devices import can_read, outside_graphs, send
from .._util.interop import to_tensor
from .conversion import Converter
from .groups import Groups
from .point_set import PointSet

MOST_IDS_WITH_VALUES = 2**24


class Padded:
    """Sets of one length. Columns are [B, n] and picks [B, m], or [n] and [m] for a plain `x`."""

    def __init__(self, x: Tensor, mask: Tensor | None) -> None:
        self.batch_shape, self.length = x.shape[:-2], x.shape[-2]
        self.is_plain, self.mask, self.device = x.dim() == 2, mask, x.device
        self.present = mask

    def arrange(
        self, x: Tensor, converter: Converter, name: str = "x", scores: Tensor | None = None
    ) -> PointSet:
        return converter.convert(x, mask=self.present, scores=scores, name=name)

    def admit(self, picks: Tensor) -> None:
        """Makes those rows present."""
        if self.present is not None:
            self.present = self.present | self.mark(picks)

    def flat(self, column: Tensor) -> Tensor:
        """With the sets laid end to end. An index into that is a *position*."""
        return column if self.is_plain else column.flatten(0, 1)

    def flat_rows(self, rows: PointSet) -> PointSet:
        return rows if self.is_plain else rows.map(self.flat)

    def groups(self) -> Groups:
        """Of the positions."""
        return Groups.even(self.batch_shape.numel(), self.length, self.device)

    def positions_of(self, picks: Tensor) -> Tensor:
        return (picks + self.groups().starts.view(*self.batch_shape, 1))[picks >= 0]

    def picks_of(
        self, positions: Tensor, values: dict[str, Tensor], width: int
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """From positions by ascending set, and `values` for each. It pads to any `width` but 0."""
        if self.is_plain:
            return positions, values
        groups = self.groups().among(positions)
        width, places = width or int(pad(groups.lengths, (0, 1)).max()), groups.places()

        def padded(column: Tensor, padding: int) -> Tensor:
            table = column.new_full((len(groups), width), padding)
            return table.index_put_((groups.owners, places), column)

        picks = padded(positions % self.length, -1)
        return picks, {name: padded(column, 0) for name, column in values.items()}

    def mark(self, picks: Tensor) -> Tensor:
        """A column that is True at `picks`."""
        marks = picks.new_zeros((*self.batch_shape, self.length + 1), dtype=torch.bool)
        return marks.scatter(-1, picks + 1, True)[..., 1:]

    def name_of(self, group: int) -> str:
        return "" if self.is_plain else f"set {group}"

    def column_of(self, in_x: Tensor) -> Tensor:
        return in_x

    def column_in_x(self, column: Tensor) -> Tensor:
        return column


class Ragged:
    """Groups laid end to end by ascending id, without absent rows. Picks are flat positions."""

    def __init__(self, batch: Tensor, mask: Tensor | None, names: tuple[str, str]) -> None:
        self.batch, self.mask, self._names = batch, mask, names
        self._lay_out(mask)

    @outside_graphs
    def _lay_out(self, present: Tensor | None) -> None:
        """In one wait, which reads a byte for each row: the number of groups is not known yet."""
        self.present, keys, shown = present, self.batch, self.batch
        if present is not None:  # the absent rows come first, as one group
            keys, shown = keys.where(present, -1), keys.where(present, 0)
        is_in_order = (keys[1:] >= keys[:-1]).all()
        if can_read(keys) and is_in_order:
            ids, order = keys, torch.arange(len(keys), device=keys.device)
        else:
            ids, order = keys.sort(stable=True)
        facts = (shown < 0).any()[None], is_in_order[None], ids[:1] >= 0, ids[1:] != ids[:-1]
        known = torch.cat(facts).cpu().numpy()
        if known[0]:
            mask_name, name = self._names
            raise ValueError(
                f"{name} holds {int(shown.min())} at row {int(shown.argmin())}; pass group ids "
                f"from 0 up, or hide such rows with {mask_name}={name} >= 0"
            )
        ends = np.append(np.flatnonzero(known[2:]), len(keys))
        absent = int(ends[0])
        self._groups = groups = Groups(torch.from_numpy(ends - absent)).to(keys.device)
        self._is_in_order = bool(known[1]) and not absent
        self.order = order[absent:]  # the row of `x` at each position
        self.ids, self.offsets = ids[absent:].index_select(0, groups.starts), groups.offsets
        self.batch_shape = self.ids.shape

    @property
    def lengths(self) -> Tensor:
        return self._groups.lengths

    @property
    def group(self) -> Tensor:
        """Of each position."""
        return self._groups.owners

    def positions(self, rows: Tensor) -> Tensor:
        """Of those rows of `x`, or −1 for one that is absent."""
        return self.column_in_x(torch.arange(1, len(self.order) + 1, device=rows.device))[rows] - 1

    def admit(self, rows: Tensor) -> None:
        """Makes those rows of `x` present, which changes the positions."""
        if self.present is None or self.present[rows].all():
            return
        homeless = rows[self.batch[rows] < 0]
        if len(homeless):
            raise ValueError(
                f"initial names row {int(homeless[0])}, whose id in batch is negative; give it a "
                "group, or leave it out of initial"
            )
        self._lay_out(self.present.index_fill(0, rows, True))

    def unmasked(self) -> Tensor:
        """For each group, how many rows `mask` shows."""
        if self.mask is None or self.mask is self.present:
            return self.lengths
        return self.count(self.mask[self.order])

    @outside_graphs
    def arrange(
        self, x: Tensor, converter: Converter, name: str = "x", scores: Tensor | None = None
    ) -> PointSet:
        """Rows are put in order before they widen. A fault is found again in `x`, to name it."""

        def explain(_: ValueError) -> None:
            converter.convert(x, mask=self.present, scores=scores, name=name)

        rows, own = self.column_of(x.detach()), None if scores is None else self.column_of(scores)
        groups = self.group if converter.on_invalid == "clip" else None
        try:
            return converter.convert(rows, groups=groups, scores=own, on_misfit=explain)
        except ValueError as error:
            fault = error
        explain(fault)
        raise fault

    def flat(self, column: Tensor) -> Tensor:
        return column

    def flat_rows(self, rows: PointSet) -> PointSet:
        return rows

    def groups(self) -> Groups:
        return self._groups

    def positions_of(self, picks: Tensor) -> Tensor:
        return picks

    def picks_of(
        self, positions: Tensor, values: dict[str, Tensor], width: int
    ) -> tuple[Tensor, dict[str, Tensor]]:
        return positions, values

    def mark(self, picks: Tensor) -> Tensor:
        return torch.zeros_like(self.order, dtype=torch.bool).index_fill(0, picks, True)

    def count(self, rows: Tensor) -> Tensor:
        """For each group, how many of `rows` it has. They are distinct picks, or marks."""
        return self._groups.reduce(rows if rows.dtype == torch.bool else self.mark(rows))

    def name_of(self, group: int) -> str:
        return f"group {int(self.ids[group])}"

    def column_of(self, in_x: Tensor) -> Tensor:
        """From one value for each row of `x`."""
        return in_x if self._is_in_order else in_x.index_select(0, self.order)

    def column_in_x(self, column: Tensor) -> Tensor:
        """One value for each row of `x`, which is 0 if the row is masked."""
        if self._is_in_order:
            return column
        return column.new_zeros(len(self.batch)).index_copy(0, self.order, column)

    def by_id(self, values: Tensor) -> Tensor:
        """One value for each group, at the group's id."""
        if len(values) == 0:
            return values
        largest = int(self.ids[-1])
        if largest >= MOST_IDS_WITH_VALUES:
            raise ValueError(
                f"batch holds {largest}, and select gives a value for every id below "
                f"{MOST_IDS_WITH_VALUES}; pass "
                "torch.as_tensor(batch).unique(return_inverse=True)[1]"
            )
        return values.new_zeros(largest + 1).index_copy(0, self.ids, values)


Layout = Padded | Ragged


def read_layout(
    x: Tensor, mask: Any, batch: Any, names: tuple[str, str, str] = ("x", "mask", "batch")
) -> Layout:
    """`names` are those of the three arguments."""
    name, mask_name, batch_name = names
    check_float_tensor(name, x)
    if x.dim() not in (2, 3):
        raise ValueError(
            f"{name} has shape {tuple(x.shape)}; pass one point a row, in shape [n, D] or [B, n, D]"
        )
    if mask is not None:
        if (mask := to_tensor(mask_name, mask)).dtype != torch.bool:
            raise TypeError(f"{mask_name} has dtype {mask.dtype}; pass bools, True for real rows")
        check_column(mask_name, mask, x.shape[:-1], name)
        mask = send(mask, x.device)
    if batch is None:
        return Padded(x, mask)
    if x.dim() == 3:
        raise ValueError(
            f"{batch_name} needs a flat {name}, not shape {tuple(x.shape)}; pass [n, D], or "
            f"{mask_name}"
        )
    batch = integer_vector(batch_name, batch, x.device, named=True)
    check_column(batch_name, batch, x.shape[:-1], name)
    return Ragged(batch, mask, names[1:])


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
    _refuse_masked_start(rows[layout.positions(rows) < 0, None])
    picks = layout.positions(rows).unique()
    crowded = layout.ids[layout.count(picks) > 1]
    if len(crowded):
        raise ValueError(f"start has several rows of group {int(crowded[0])}; pass one at most")
    return picks


def _ragged_initial(layout: Ragged, initial: Any) -> Tensor:
    rows = row_indices("initial", initial, len(layout.batch), layout.batch.device)
    layout.admit(rows)
    return layout.positions(rows).unique()


def _refuse_masked_start(places: Tensor) -> None:
    if len(places):
        place = places[0].squeeze().tolist()
        raise ValueError(f"start names row {place}, which mask hides; pass an unmasked row")
