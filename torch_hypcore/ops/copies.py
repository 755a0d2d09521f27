"""Finds equal rows by a hash of their bits, with one wait.

A row is one entry of each of several columns, [n] or [n, D]. Equal hashes of unequal rows can part
copies, but never join those rows. To find copies among the caller's rows, pass their own
coordinates: equal z proves nothing, as z may be rounded.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._util.devices import chunks, send


def grouped_copies(*columns: Tensor) -> tuple[Tensor, Tensor]:
    """An order that puts copies together, by index, and for each place, where its copies begin."""
    tables = [column if column.dim() == 2 else column[:, None] for column in columns]
    keys, device = tables[0].new_zeros(len(tables[0]), dtype=torch.int64), tables[0].device
    generator = torch.Generator().manual_seed(0)
    for table in tables:
        width = table.shape[1] * table.element_size() // 4
        mix = send(torch.randint(2**62, (width,), generator=generator, device="cpu"), device)
        for part in chunks(len(keys), 8 * width, device):
            words = (table[part] + 0).flatten().view(torch.int32)  # adding 0 turns −0 into 0
            keys[part] += words.view(-1, width).long().mul_(mix).sum(1)
    keys, order = keys.sort(stable=True)
    first, suspects = places(order), (keys[1:] == keys[:-1]).nonzero()[:, 0] + 1
    for part in chunks(len(suspects), tables[0].shape[1], device):
        row, before = order[suspects[part]], order[suspects[part] - 1]
        differs = torch.cat([table[row] != table[before] for table in tables], 1).any(1)
        first[suspects[part]] *= differs
    return order, _run_starts(first)


def is_repeat(*columns: Tensor, copies: int = 1) -> Tensor:
    """Marks the rows that equal `copies` earlier rows, or more."""
    order, first = grouped_copies(*columns)
    marks = places(first) - first >= copies
    return torch.empty_like(marks).scatter_(0, order, marks)


def first_copies(*columns: Tensor) -> Tensor:
    """For each row, the first row that equals it."""
    order, first = grouped_copies(*columns)
    return torch.empty_like(order).scatter_(0, order, order[first])


def ranks(ascending: Tensor) -> Tensor:
    """How many equal values come before each."""
    return places(ascending) - _run_starts(places(ascending) * (ascending != ascending.roll(1)))


def _run_starts(first: Tensor) -> Tensor:
    """`first` is a place where a run begins, and 0 inside one. CUDA's `cummax` takes one block."""
    runs = (first > 0).cumsum(0)
    return torch.zeros_like(first).scatter_add_(0, runs, first).index_select(0, runs)


def places(values: Tensor) -> Tensor:
    return torch.arange(len(values), device=values.device)
