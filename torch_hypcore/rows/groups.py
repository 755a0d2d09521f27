"""Groups of rows that lie end to end, with arithmetic and random numbers for all of them at once.

Nothing here lets one group's result depend on another group, so a batch gives what a loop gives.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from operator import itemgetter
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._util.ranks import Ranks

Reduction = Literal["sum", "amax"]

# SplitMix64 (Steele, Lea and Flood, 2014): its step, and the shift and factor of each round.
_STEP = 0x9E3779B97F4A7C15 - 2**64
_ROUNDS = ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64), (31, 1))


class Groups:
    """Group g has the positions from `offsets`[g] up to `offsets`[g + 1]. It may have none."""

    def __init__(self, offsets: Tensor) -> None:
        self.offsets, self._count = offsets, offsets.shape[0] - 1

    @staticmethod
    def of(lengths: Tensor) -> Groups:
        groups = Groups(offsets_of(lengths))
        groups.lengths = lengths
        return groups

    @staticmethod
    def one(length: int, device: torch.device) -> Groups:
        return Groups(torch.tensor([0, length], device=device))

    def __len__(self) -> int:
        return self._count

    @property  # compiled graphs read it, and cannot hold the lock that a cache takes in Python 3.11
    def starts(self) -> Tensor:
        return self.offsets[:-1]

    @cached_property
    def lengths(self) -> Tensor:
        return self.offsets.diff()

    @cached_property
    def total(self) -> int:
        return int(self.offsets[-1])

    @cached_property
    def owners(self) -> Tensor:
        """The group of each position."""
        return torch.repeat_interleave(self.lengths, output_size=self.total)

    def places(self) -> Tensor:
        """Each position, counted from the start of its group."""
        positions = torch.arange(self.total, device=self.offsets.device)
        return positions if self._count == 1 else positions - self.spread(self.starts)

    def spread(self, values: Tensor) -> Tensor:
        """A column, from one value for each group."""
        return (
            values.expand(self.total) if self._count == 1 else values.index_select(0, self.owners)
        )

    def reduce(self, column: Tensor, how: Reduction = "sum") -> Tensor:
        """One value for each group. An empty one gets 0, and bools are counted."""
        if self._count == 1 and self.total:
            return getattr(column, how)(0, keepdim=True)
        column = column.long() if column.dtype == torch.bool else column
        totals = column.new_zeros(self._count)
        return totals.scatter_reduce_(0, self.owners, column, how, include_self=False)

    def order(self, column: Tensor, *, descending: bool = False) -> Tensor:
        """The positions that sort each group, stably."""
        order = column.argsort(descending=descending, stable=True)
        return order if self._count == 1 else order[self.owners[order].argsort(stable=True)]

    def collate(self, positions: Tensor) -> Tensor:
        """The order that brings `positions` together by ascending group, stably."""
        return torch.bucketize(positions, self.offsets, right=True).argsort(stable=True)

    def among(self, positions: Tensor) -> Groups:
        """The groups of `positions`, which must come by ascending group."""
        return Groups(torch.searchsorted(positions, self.offsets))

    def cut(self, start: int, stop: int) -> Groups:
        """What those positions hold of each group."""
        if (start, stop) == (0, self.total):
            return self
        return Groups((self.offsets - start).clamp_(0, stop - start))

    def runs(self, length: int) -> Iterator[tuple[slice, Groups]]:
        for start in range(0, self.total, length):
            stop = min(start + length, self.total)
            yield slice(start, stop), self.cut(start, stop)

    def spans(self) -> Iterator[tuple[int, int]]:
        """For work that must go group by group."""
        return pairwise(self.offsets.tolist())


class Dice:
    """A stream of random numbers for each group, the same on every device and every rank."""

    def __init__(self, groups: Groups) -> None:
        """Until it is seeded, each group gets the numbers of torch's seed 0."""
        self._seeds: Tensor | None = None
        self._used = torch.zeros_like(groups.lengths)

    @staticmethod
    def seeded(
        sizes: Tensor, generator: torch.Generator | None, ranks: Ranks, *, repeatable: bool = False
    ) -> Dice:
        """By the first rank's `generator`. Without one, by its global state unless `repeatable`.

        Each group of a positive size takes one number from that.
        """
        dice, seeds = Dice(Groups.of(sizes)), None
        if generator is not None or not repeatable:
            device, count = "cpu" if generator is None else generator.device, sizes.count_nonzero()
            drawn = torch.randint(2**62, (int(count),), generator=generator, device=device)
            seeds = torch.zeros_like(sizes).masked_scatter_(sizes > 0, drawn.to(sizes.device))
        dice._seeds = ranks.decide(seeds, itemgetter(0))
        return dice

    def fork(self, groups: slice = slice(None)) -> Dice:
        """The streams of those groups, from where they are. These do not move on with them."""
        dice = copy.copy(self)
        dice._used = self._used[groups]
        dice._seeds = None if self._seeds is None else self._seeds[groups]
        return dice

    def roll(self, wanted: Groups) -> Tensor:
        """A column of whole numbers below 2⁶²."""
        turns = wanted.places() + wanted.spread(self._used)
        self._used = self._used + wanted.lengths
        return self._numbers(turns, None if self._seeds is None else wanted.spread(self._seeds))

    def roll_each(self, count: int) -> Tensor:
        """[count, groups]: as many numbers for every group."""
        turns = self._used + torch.arange(count, device=self._used.device)[:, None]
        self._used = self._used + count
        return self._numbers(turns, self._seeds)

    def draw_evenly(self, groups: Groups, sizes: Tensor | int) -> tuple[Tensor, Tensor]:
        """One position from each of `sizes` equal runs of each group, and the runs' lengths."""
        runs = Groups.of(groups.lengths.clamp_max(sizes))
        if runs.total == groups.total:  # nothing is left to chance
            self._used = self._used + runs.lengths
            positions = torch.arange(runs.total, device=runs.offsets.device)
            return positions, torch.ones_like(positions)
        places, rows, count = runs.places(), runs.spread(groups.lengths), runs.spread(runs.lengths)
        firsts = places * rows // count
        lengths = (places + 1) * rows // count - firsts
        return runs.spread(groups.starts) + firsts + self.roll(runs) % lengths, lengths

    def _numbers(self, turns: Tensor, seeds: Tensor | None) -> Tensor:
        if seeds is None:
            count, generator = int(pad(self._used, (0, 1)).max()), torch.Generator().manual_seed(0)
            numbers = torch.randint(2**62, (count,), generator=generator, device="cpu")
            return numbers.to(turns.device)[turns]
        bits = turns.mul_(_STEP).add_(seeds)
        for shift, factor in _ROUNDS:
            bits = (bits ^ (bits >> shift & 2 ** (64 - shift) - 1)).mul_(factor)
        return bits & 2**62 - 1


def offsets_of(lengths: Tensor) -> Tensor:
    return pad(lengths.cumsum(0), (1, 0))


def skipping(places: Tensor, skipped: Tensor) -> Tensor:
    """The whole numbers at `places` among those that are not in the ascending `skipped`.

    >>> skipping(torch.arange(4), torch.tensor([0, 2]))
    tensor([1, 3, 4, 5])
    """
    others_before = skipped - torch.arange(len(skipped), device=skipped.device)
    return places + torch.searchsorted(others_before, places, right=True)
