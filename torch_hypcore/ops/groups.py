"""Groups of rows that lie end to end, and how the torch kernels serve many at once.

*Offsets* are int64 [G + 1]. They rise from 0, and say where each group begins. A group may be
empty. Operators read them, so offsets on the CPU cost no wait, and those on the rows' device do.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._util.devices import most_elements, send
from .operator import check_tensors

OffsetPair = tuple[Tensor, Tensor]  # of the rows, and of their anchors, picks or leaves


def check_offsets(device: torch.device, *pairs: tuple[Tensor, int]) -> list[np.ndarray]:
    """Each pair is offsets, and where they must end. All are for the same number of groups.

    It gives the groups' lengths under each.
    """
    shape, lengths = (max(1, pairs[0][0].numel()),), []
    for offsets, end in pairs:
        if not offsets.is_cpu or offsets.shape != shape or offsets.dtype != torch.int64:
            place = offsets.device if offsets.is_cpu else device
            check_tensors(shape, torch.int64, place, offsets=offsets)
        ends = offsets.numpy(force=True)  # a list would be slow, for each block of many groups
        if ends[0] != 0 or ends[-1] != end or (len(ends) > 2 and (ends[1:] < ends[:-1]).any()):
            raise ValueError(f"offsets must rise from 0 to {end}")
        lengths.append(ends[1:] - ends[:-1])
    return lengths


def sent(groups: OffsetPair, device: torch.device) -> OffsetPair:
    """From the CPU, in one copy."""
    if device.type == "cpu":
        return groups
    rows, others = send(torch.stack(groups), device)
    return rows, others


def largest(counts: Tensor, kernel: str) -> int:
    """The largest of `counts`, or 0, as a size of results. On fake tensors it is a symbol."""
    if kernel == "fake":
        return torch.library.get_ctx().new_dynamic_size()  # type: ignore[return-value]
    return int(counts.max()) if counts.numel() else 0


def like_sized(*lengths: Tensor, exactly: bool = False) -> Iterator[Tensor]:
    """Batches of the groups that have none of their `lengths` [G] at 0.

    In a batch, each length is the same or within a factor of two, so padding at most doubles it.
    """
    batches: dict[tuple[int, ...], list[int]] = {}
    for group, own in enumerate(zip(*(each.tolist() for each in lengths), strict=True)):
        if all(own):
            batches.setdefault(own if exactly else tuple(map(int.bit_length, own)), []).append(
                group
            )
    return (lengths[0].new_tensor(groups) for groups in batches.values())


def like_sized_tables(lengths: Tensor, *others: Tensor, longest: int) -> Iterator[Tensor]:
    """The same, in batches whose square tables fit a temporary. Groups over `longest` go alone."""
    for batch in like_sized(lengths, *others):
        length = int(lengths[batch].max())
        fitting = most_elements(batch.device) // length**2 if length <= longest else 1
        yield from batch.split(max(1, fitting))


class Slots(NamedTuple):
    """Some groups, padded to one length: [groups, length]."""

    places: Tensor  # among all. Padding repeats the first of its group
    is_real: Tensor

    @classmethod
    def of(cls, offsets: Tensor, groups: Tensor) -> Slots:
        firsts, ends = offsets[groups, None], offsets[groups + 1, None]
        places = firsts + torch.arange(int((ends - firsts).max()), device=offsets.device)
        return cls(places.where(places < ends, firsts), places < ends)

    def put(self, target: Tensor, values: Tensor) -> None:
        """Writes the real ones of `values` [groups, length] to their places in `target`."""
        target[self.places[self.is_real]] = values[self.is_real]
