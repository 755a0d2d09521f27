"""Groups of rows that lie end to end, with arithmetic and random numbers for all of them at once.

Nothing here lets one group's result depend on another group, so a batch gives what a loop gives.
What is known for each group is best kept on the host, where a look at it costs no wait. Columns,
which hold something for each position, lie on the groups' device.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence, Sized
from functools import cached_property
from itertools import pairwise
from operator import itemgetter
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._util.devices import send
from .._util.ranks import Ranks

Reduction = Literal["sum", "amax"]

# SplitMix64 (Steele, Lea and Flood, 2014): its step, and two rounds' shifts and factors.
_STEP = 0x9E3779B97F4A7C15 - 2**64
_ROUNDS = ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64))


class Groups:
    """Group g has the positions from `offsets`[g] up to `offsets`[g + 1]. It may have none."""

    def __init__(self, offsets: Tensor, host: Groups | None = None) -> None:
        self.offsets, self._count, self._host = offsets, offsets.shape[0] - 1, host
        self.device = offsets.device

    @staticmethod
    def of(lengths: Tensor) -> Groups:
        groups = Groups(offsets_of(lengths))
        groups.lengths = lengths
        return groups

    @staticmethod
    def one(length: int, device: torch.device) -> Groups:
        return Groups(torch.tensor([0, length], device="cpu")).to(device)

    @staticmethod
    def even(count: int, length: int, device: torch.device) -> Groups:
        """Of one length. Nothing is copied to the device, so a CUDA graph can hold them."""
        host = None if device.type == "cpu" else Groups.even(count, length, torch.device("cpu"))
        return Groups(torch.arange(count + 1, device=device) * length, host)

    def to(self, device: torch.device) -> Groups:
        return self if device == self.device else Groups(send(self.offsets, device), self.host)

    @property
    def host(self) -> Groups:
        """The same on the CPU. That costs one wait, unless they came from there."""
        if self._host is None and self.device.type != "cpu":
            self._host = Groups(self.offsets.cpu())
        return self if self._host is None else self._host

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
        return int(self.host.offsets[-1])

    @cached_property
    def owners(self) -> Tensor:
        """The group of each position."""
        return torch.repeat_interleave(self.lengths, output_size=self.total)

    def places(self) -> Tensor:
        """Each position, counted from the start of its group."""
        positions = torch.arange(self.total, device=self.device)
        return positions if self._count == 1 else positions - self.spread(self.starts)

    def spread(self, values: Tensor) -> Tensor:
        """A column, from one value for each group, here or on the host."""
        if values.device != self.device:
            values = send(values, self.device)
        if self._count == 1:
            return values.expand(*values.shape[:-1], self.total)
        return values.index_select(-1, self.owners)

    def spread_each(self, *values: Tensor) -> Sequence[Tensor]:
        """Several of one dtype and device, for the launches of one."""
        if self.device.type == "cpu":
            return [self.spread(own) for own in values]
        return self.spread(torch.stack(values)).unbind()

    def reduce(self, column: Tensor, how: Reduction = "sum") -> Tensor:
        """One value for each group. An empty one gets 0, and bools are counted."""
        if self._count == 1 and len(column):
            return getattr(column, how)(0, keepdim=True)
        if how == "sum" and not column.is_floating_point():
            return offsets_of(column).index_select(0, self.offsets).diff()
        if column.is_cuda and column.is_floating_point() and len(column):
            # Atomics would queue at each group's total, and add in another order each time.
            if how == "sum":
                return torch.segment_reduce(column, "sum", offsets=self.offsets, initial=0)
            tops = torch.segment_reduce(column, "max", offsets=self.offsets, initial=-math.inf)
            return tops.nan_to_num(math.nan, math.inf, 0)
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
        if self._count == 1:
            return Groups.one(len(positions), self.device)
        if len(positions) == 0:
            return Groups.even(self._count, 0, self.device)
        groups = Groups(torch.searchsorted(positions, self.offsets))
        groups.total = len(positions)
        return groups

    def at_most(self, sizes: Tensor | int) -> Groups:
        sizes = sizes.cpu() if isinstance(sizes, Tensor) else sizes
        return Groups.of(self.host.lengths.clamp_max(sizes)).to(self.device)

    def cut(self, start: int, stop: int) -> Groups:
        """What those positions hold of each group."""
        if (start, stop) == (0, self.total):
            return self
        return Groups((self.host.offsets - start).clamp_(0, stop - start)).to(self.device)

    def runs(self, length: int) -> Iterator[tuple[slice, Groups]]:
        for start in range(0, self.total, length):
            stop = min(start + length, self.total)
            yield slice(start, stop), self.cut(start, stop)

    def spans(self) -> Iterator[tuple[int, int]]:
        """For work that must go group by group."""
        return pairwise(self.host.offsets.tolist())


class Dice:
    """A stream of random numbers for each group, the same on every device and every rank."""

    def __init__(self, groups: Sized) -> None:
        """Until it is seeded, each group gets the numbers of torch's seed 0."""
        self._seeds: Tensor | None = None
        self._used = torch.zeros(len(groups), dtype=torch.int64, device="cpu")

    @staticmethod
    def seeded(
        sizes: Tensor, generator: torch.Generator | None, ranks: Ranks, *, repeatable: bool = False
    ) -> Dice:
        """By the first rank's `generator`. Without one, by its global state unless `repeatable`.

        Each group of a positive size takes one number from that.
        """
        dice, seeds = Dice(sizes), None
        if generator is not None or not repeatable:
            device, takes = "cpu" if generator is None else generator.device, sizes.cpu() > 0
            drawn = torch.randint(2**62, (int(takes.sum()),), generator=generator, device=device)
            seeds = dice._used.masked_scatter(takes, drawn.cpu())
        seeds = ranks.decide(seeds, itemgetter(0))
        dice._seeds = None if seeds is None else seeds.cpu()
        return dice

    def fork(self, groups: slice = slice(None)) -> Dice:
        """The streams of those groups, from where they are. These do not move on with them."""
        dice = copy.copy(self)
        dice._used = self._used[groups]
        dice._seeds = None if self._seeds is None else self._seeds[groups]
        return dice

    def roll(self, wanted: Groups) -> Tensor:
        """A column of whole numbers below 2⁶²."""
        host, positions = wanted.host, torch.arange(wanted.total, device=wanted.device)
        shifts, self._used = self._used - host.starts, self._used + host.lengths
        if self._seeds is None:
            return self._unseeded(positions.add_(wanted.spread(shifts)))
        return _mixed(positions.mul_(_STEP).add_(wanted.spread(shifts * _STEP + self._seeds)))

    def roll_each(self, count: int) -> Tensor:
        """[count, groups], on the host: as many numbers for every group."""
        turns = self._used + torch.arange(count, device="cpu")[:, None]
        self._used = self._used + count
        if self._seeds is None:
            return self._unseeded(turns)
        return _mixed(turns.mul_(_STEP).add_(self._seeds))

    def draw_evenly(self, groups: Groups, sizes: Groups | Tensor | int) -> tuple[Tensor, Tensor]:
        """One position from each of `sizes` equal runs of each group, and the runs' lengths."""
        runs = sizes if isinstance(sizes, Groups) else groups.at_most(sizes)
        positions, own, host = torch.arange(runs.total, device=runs.device), runs.host, groups.host
        if runs.total == groups.total:  # nothing is left to chance
            self._used = self._used + own.lengths
            return positions, torch.ones_like(positions)
        shifts = host.starts * own.lengths - own.starts * host.lengths
        shifts, count, rows = runs.spread_each(shifts, own.lengths, host.lengths)
        scaled = shifts.addcmul(positions, rows)  # where a run begins, times the count of runs
        firsts = scaled // count
        lengths = scaled.add_(rows).floor_divide_(count).sub_(firsts)
        return self.roll(runs).remainder_(lengths).add_(firsts), lengths

    def _unseeded(self, turns: Tensor) -> Tensor:
        count, generator = int(pad(self._used, (0, 1)).max()), torch.Generator().manual_seed(0)
        numbers = torch.randint(2**62, (count,), generator=generator, device="cpu")
        return send(numbers, turns.device)[turns]


def _mixed(states: Tensor) -> Tensor:
    """In place. NumPy is several times quicker at a few numbers."""
    bits: Any = states.numpy() if states.is_cpu else states
    for shift, factor in _ROUNDS:
        bits ^= bits >> shift & 2 ** (64 - shift) - 1
        bits *= factor
    bits ^= bits >> 31 & 2**33 - 1
    bits &= 2**62 - 1
    return states


def marked(marks: Tensor, count: int | None) -> Tensor:
    """Where a column is True. If the `count` of those is known, this does not wait."""
    if count is None or marks.is_cpu:
        return marks.nonzero()[:, 0]
    return torch.searchsorted(marks.cumsum(0), torch.arange(count, device=marks.device), right=True)


def tally(labels: Tensor, count: int) -> Tensor:
    """How often each whole number below `count` occurs. `bincount` would wait for the largest."""
    return labels.new_zeros(count).scatter_add_(0, labels, labels.new_ones(()).expand_as(labels))


def offsets_of(lengths: Tensor) -> Tensor:
    return pad(lengths.cumsum(0), (1, 0))


def skipping(places: Tensor, skipped: Tensor) -> Tensor:
    """The whole numbers at `places` among those that are not in the ascending `skipped`.

    >>> skipping(torch.arange(4), torch.tensor([0, 2]))
    tensor([1, 3, 4, 5])
    """
    others_before = skipped - torch.arange(len(skipped), device=skipped.device)
    return places + torch.searchsorted(others_before, places, right=True)
