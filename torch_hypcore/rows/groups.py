"""Groups of rows that lie end to end, with arithmetic and random numbers for all of them at once.

Nothing here lets one group's result depend on another group, so a batch gives what a loop gives.
What is known for each group is best kept on the host, where a look at it costs no wait. Columns,
which hold something for each position, lie on the groups' device.

A small call is bound by its number of ops, and those of NumPy are several times quicker than
torch's. So the bookkeeping is done on *plain* values: NumPy's arrays on the CPU, and tensors on any
other device. It is written once, in the operators that both have and the few functions here.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence, Sized
from functools import cached_property
from itertools import pairwise
from operator import itemgetter
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._util.devices import send
from .._util.ranks import Ranks

Reduction = Literal["sum", "amax"]
Plain = Any  # an array or a tensor

# SplitMix64 (Steele, Lea and Flood, 2014): its step, and two rounds' shifts and factors.
_STEP = 0x9E3779B97F4A7C15 - 2**64
_ROUNDS = ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64))


class Groups:
    """Group g has the positions from `offsets`[g] up to `offsets`[g + 1]. It may have none."""

    def __init__(self, offsets: Tensor, host: Groups | None = None) -> None:
        self.offsets, self._count, self._host = offsets, offsets.shape[0] - 1, host
        self.device = offsets.device

    @staticmethod
    def of(lengths: Plain) -> Groups:
        if isinstance(lengths, Tensor):
            groups = Groups(offsets_of(lengths))
            groups.lengths = lengths
            return groups
        ends = offsets_of(lengths)
        groups = Groups(torch.from_numpy(ends))
        groups.ends, groups.sizes, groups.total = ends, lengths, int(ends[-1])
        return groups

    @staticmethod
    def one(length: int, device: torch.device) -> Groups:
        return Groups.of(np.array([length], np.int64)).to(device)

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
    def ends(self) -> np.ndarray:
        """The offsets, on the host."""
        return plain(self.offsets) if self.offsets.is_cpu else self.host.ends

    @cached_property
    def sizes(self) -> np.ndarray:
        """The lengths, on the host."""
        return self.ends[1:] - self.ends[:-1]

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

    def spread(self, values: Plain) -> Plain:
        """A column, from one value for each group, here or on the host.

        An array gives a plain column, which may be one value that broadcasts.
        """
        if isinstance(values, np.ndarray):
            if self.offsets.is_cpu:
                return values if self._count == 1 else values.repeat(self.sizes)
            values = torch.from_numpy(values)
        if values.device != self.device:
            values = send(values, self.device)
        if self._count == 1:
            return values.expand(*values.shape[:-1], self.total)
        return values.index_select(-1, self.owners)

    def spread_each(self, *values: Plain) -> Sequence[Plain]:
        """Several of one dtype and device, for the launches of one."""
        if self.offsets.is_cpu:
            return [*map(self.spread, values)]
        return self.spread(torch.stack([*map(tensor_of, values)])).unbind()

    def reduce(self, column: Plain, how: Reduction = "sum") -> Plain:
        """One value for each group. An empty one gets 0, and bools are counted."""
        if isinstance(column, np.ndarray):
            combine = np.add if how == "sum" else np.maximum
            if self._count == 1 and len(column):
                return combine.reduce(column, keepdims=True)
            filled = self.sizes.nonzero()
            found = combine.reduceat(column, self.ends[filled])
            all_found = np.zeros(self._count, found.dtype)
            all_found[filled] = found
            return all_found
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

    def at_most(self, sizes: Plain | int) -> Groups:
        sizes = plain(sizes.cpu()) if isinstance(sizes, Tensor) else sizes
        return Groups.of(np.minimum(self.sizes, sizes)).to(self.device)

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
        self._seeds: np.ndarray | None = None
        self._used = np.zeros(len(groups), np.int64)

    @staticmethod
    def seeded(
        sizes: np.ndarray,
        generator: torch.Generator | None,
        ranks: Ranks,
        *,
        repeatable: bool = False,
    ) -> Dice:
        """By the first rank's `generator`. Without one, by its global state unless `repeatable`.

        Each group of a positive size takes one number from that.
        """
        dice, seeds = Dice(sizes), None
        if generator is not None or not repeatable:
            device, (takers,) = "cpu" if generator is None else generator.device, sizes.nonzero()
            drawn = torch.randint(2**62, takers.shape, generator=generator, device=device)
            seeds = dice._used.copy()
            seeds[takers] = plain(drawn.cpu())
        dice._seeds = ranks.decide(seeds, itemgetter(0))
        return dice

    def fork(self, groups: slice = slice(None)) -> Dice:
        """The streams of those groups, from where they are. These do not move on with them."""
        dice = copy.copy(self)
        dice._used = self._used[groups]
        dice._seeds = None if self._seeds is None else self._seeds[groups]
        return dice

    def roll(self, wanted: Groups) -> Plain:
        """A column of whole numbers below 2⁶²."""
        positions = counting(0, wanted.total, wanted.device)
        shifts, self._used = self._used - wanted.ends[:-1], self._used + wanted.sizes
        if self._seeds is None:
            return placed(self._unseeded(), wanted.device)[positions + wanted.spread(shifts)]
        return _mixed(positions * _STEP + wanted.spread(shifts * _STEP + self._seeds))

    def roll_each(self, count: int) -> np.ndarray:
        """[count, groups]: as many numbers for every group."""
        turns, self._used = self._used + np.arange(count)[:, None], self._used + count
        if self._seeds is None:
            return self._unseeded()[turns]
        return _mixed(turns * _STEP + self._seeds)

    def draw_evenly(self, groups: Groups, sizes: Groups | Plain | int) -> tuple[Tensor, Plain]:
        """One position from each of `sizes` equal runs of each group, and the runs' lengths."""
        runs = sizes if isinstance(sizes, Groups) else groups.at_most(sizes)
        positions = counting(0, runs.total, runs.device)
        if runs.total == groups.total:  # nothing is left to chance
            self._used = self._used + runs.sizes
            return tensor_of(positions), positions**0  # runs of 1
        shifts = groups.ends[:-1] * runs.sizes - runs.ends[:-1] * groups.sizes
        shifts, count, rows = runs.spread_each(shifts, runs.sizes, groups.sizes)
        scaled = positions * rows + shifts  # where a run begins, times the count of runs
        firsts = scaled // count
        lengths = (scaled + rows) // count - firsts
        return tensor_of(self.roll(runs) % lengths + firsts), lengths

    def _unseeded(self) -> np.ndarray:
        count, generator = int(self._used.max(initial=0)), torch.Generator().manual_seed(0)
        return plain(torch.randint(2**62, (count,), generator=generator, device="cpu"))


def _mixed(bits: Plain) -> Plain:
    """In place."""
    for shift, factor in _ROUNDS:
        bits ^= bits >> shift & 2 ** (64 - shift) - 1
        bits *= factor
    bits ^= bits >> 31 & 2**33 - 1
    bits &= 2**62 - 1
    return bits


def plain(values: Plain) -> Plain:
    """It must not be written to."""
    if not (isinstance(values, Tensor) and values.is_cpu):
        return values
    if torch._C._are_functorch_transforms_active():  # whose tensors have no memory to share
        return np.array(values.tolist(), str(values.dtype).removeprefix("torch."))
    return values.numpy()


def tensor_of(values: Plain) -> Tensor:
    return torch.from_numpy(values) if isinstance(values, np.ndarray) else values


def placed(values: np.ndarray, device: torch.device) -> Plain:
    return values if device.type == "cpu" else send(torch.from_numpy(values), device)


def counting(start: int, stop: int, device: torch.device) -> Plain:
    if device.type == "cpu":
        return np.arange(start, stop, dtype=np.int64)
    return torch.arange(start, stop, device=device)


def cast(values: Plain, dtype: str) -> Plain:
    is_array = isinstance(values, np.ndarray)
    return values.astype(dtype, copy=False) if is_array else values.to(getattr(torch, dtype))


def at_least(values: Plain, floor: Plain | float) -> Plain:
    return np.maximum(values, floor) if isinstance(values, np.ndarray) else values.clamp_min(floor)


def where(marks: Plain, values: Plain, others: Plain) -> Plain:
    return (np if isinstance(marks, np.ndarray) else torch).where(marks, values, others)


def end_to_end(parts: Sequence[Plain]) -> Plain:
    if len(parts) == 1:
        return parts[0]
    return np.concatenate(parts) if isinstance(parts[0], np.ndarray) else torch.cat(list(parts))


def ascending(values: Plain) -> Plain:
    """The order that sorts them, stably."""
    is_array = isinstance(values, np.ndarray)
    return values.argsort(kind="stable") if is_array else values.argsort(stable=True)


def tally(labels: Tensor, count: int) -> Tensor:
    """How often each whole number below `count` occurs. `bincount` would wait for the largest."""
    return labels.new_zeros(count).scatter_add_(0, labels, labels.new_ones(()).expand_as(labels))


def offsets_of(lengths: Plain) -> Plain:
    if isinstance(lengths, np.ndarray):
        ends = np.zeros(len(lengths) + 1, np.int64)
        np.add.accumulate(lengths, out=ends[1:])
        return ends
    return pad(lengths.cumsum(0), (1, 0))


def skipping(places: Tensor, skipped: Tensor) -> Tensor:
    """The whole numbers at `places` among those that are not in the ascending `skipped`.

    >>> skipping(torch.arange(4), torch.tensor([0, 2]))
    tensor([1, 3, 4, 5])
    """
    if len(skipped) == 0:
        return places
    others_before = skipped - torch.arange(len(skipped), device=skipped.device)
    return places + torch.searchsorted(others_before, places, right=True)
