"""Selection from rows in memory: one set, padded sets, or groups."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._util.checks import check_generator
from .._util.devices import can_read, uncompiled
from ..rows.conversion import Options, read_scores
from ..rows.layouts import Ragged, Request, read_beginning, read_layout
from ..rows.point_set import Repairs
from .objective import Objective, Selection


def select(
    objective: Objective,
    options: Options,
    x: Tensor,
    *,
    detailed: bool,
    size: Any = None,
    start: Any = None,
    generator: torch.Generator | None = None,
    initial: Any = None,
    scores: Any = None,
    mask: Any = None,
    batch: Any = None,
) -> Selection:
    """The keywords are those of a module's call. Unless `detailed`, only indices are wanted."""
    layout = read_layout(x, mask, batch)
    check_generator(generator)
    converter = options.converter(x)
    is_free = can_read(converter.space.c)  # which lies where x does
    # A look at the indices would break a compiled graph, or the promise of "clip" not to wait.
    look = is_free or (options.on_invalid == "raise" and not torch.compiler.is_compiling())
    start, initial = read_beginning(layout, start, initial, look=look)
    rows = layout.arrange(x, converter)
    if scores is not None:
        scores = layout.column_of(
            uncompiled(read_scores)(scores, x.shape[:-1], x.device, layout.mask)
        )
    found = objective.select(
        Request(layout, rows, size, start, initial, scores, generator, detailed, look)
    )
    per_set = {name: layout.by_id(values) for name, values in found.per_set.items() if detailed}
    repairs = None
    may_count = is_free or objective.may_wait or isinstance(layout, Ragged)
    if may_count and options.on_invalid == "clip":
        repairs = uncompiled(Repairs.of)(rows)
    indices = layout.in_x(found.indices)
    return Selection(indices, found.per_pick, per_set, found.warning, repairs).deliver()
