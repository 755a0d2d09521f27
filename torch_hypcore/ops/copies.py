"""Finds equal rows by a hash of their bits, with no copy of the rows and one wait."""

from __future__ import annotations

import torch
from torch import Tensor

from .._util.devices import chunks, send
from ..geometry.points import Points


def grouped_copies(points: Points, column: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """An order that puts copies together, by index, and for each place, where its copies begin.

    Copies are equal in z, w and any `column`. Equal hashes of unequal rows can part copies, but
    never join those rows.
    """
    tables = [points.z, *(each[:, None] for each in (points.w, column) if each is not None)]
    keys, device = torch.zeros_like(points.w, dtype=torch.int64), points.w.device
    generator = torch.Generator().manual_seed(0)
    for table in tables:
        words = table.flatten().contiguous().view(torch.int32).view(len(table), -1)
        mix = send(torch.randint(2**62, words.shape[1:], generator=generator, device="cpu"), device)
        for part in chunks(len(keys), 8 * len(mix), device):
            keys[part] += words[part].long().mul_(mix).sum(1)
    keys, order = keys.sort(stable=True)
    first, suspects = places(order), (keys[1:] == keys[:-1]).nonzero()[:, 0] + 1
    for part in chunks(len(suspects), points.z.shape[1], device):
        row, before = order[suspects[part]], order[suspects[part] - 1]
        differs = torch.cat([table[row] != table[before] for table in tables], 1).any(1)
        first[suspects[part]] *= differs
    return order, first.cummax(0).values


def leading_copies(points: Points, column: Tensor | None, count: int) -> Tensor:
    """The indices, ascending, of the first `count` copies of each row."""
    order, first = grouped_copies(points, column)
    return order[places(first) - first < count].sort().values


def originals(points: Points) -> Tensor:
    """For each row, the first of its copies."""
    order, first = grouped_copies(points)
    return torch.empty_like(order).scatter_(0, order, order[first])


def places(values: Tensor) -> Tensor:
    return torch.arange(len(values), device=values.device)
