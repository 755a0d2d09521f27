"""Random draws of distinct rows from every group of a `Source`, in proportion to their scores."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry.precision import working_dtype
from ..rows.groups import Dice, Groups
from ..rows.sources import Source

# Added to each score, as a share of the mean score, so that every row can be drawn.
SCORE_FLOOR = 0.1
MOST_ROWS_TIMES_PICKS = 2**57
_RUN = 2**18  # rows whose temporaries fit a cache
_PART_BITS = 3


class Strata(NamedTuple):
    """Kinds of rows within each group, numbered across all groups."""

    labels: Tensor  # of this process's rows
    total: int  # of those numbers


class Draw(NamedTuple):
    """Rows along the line that they were drawn from, the same on every rank."""

    ordinals: Tensor
    weights: Tensor  # 1 / the chance of being drawn


def relative_scores(source: Source, scores: Tensor) -> Tensor:
    """With a mean of 1 in each group, unless they are all 0."""
    groups, largest = source.own_groups, source.reduce(scores, "amax")
    scores = scores / groups.spread(largest.where(largest > 0, 1))  # or the sum could overflow
    return scores.mul_(groups.spread(source.groups.lengths / source.reduce(scores).clamp_min(1)))


def size_measures(source: Source, scores: Tensor | None, sizes: Tensor) -> Tensor:
    """Whole numbers in proportion to the relative score + `SCORE_FLOOR`.

    A group's sum times its size fits int64. Weights follow from these and not from the scores, so
    the rounding biases nothing.
    """
    products = source.groups.lengths * sizes
    if products[worst := products.argmax()] > MOST_ROWS_TIMES_PICKS:
        raise ValueError(
            f"{int(sizes[worst]):,} picks of {int(source.groups.lengths[worst]):,} rows pass the "
            "limit of 2⁵⁷ for their product; pass fewer"
        )
    if scores is None:
        return sizes.new_ones(()).expand(len(source.own))
    scores = relative_scores(source, scores)
    units = (2**62 // products.clamp_min(1)).clamp_max(2**24) * (source.reduce(scores) > 0)
    scores.add_(SCORE_FLOOR).mul_(source.own_groups.spread(units.to(scores.dtype)))
    return scores.round_().long().clamp_min_(1)


def fill_level(source: Source, values: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Shares `sizes` picks among each group's rows by their `values`, with at most one for a row.

    Gives the least value that gets a whole pick, the picks that are left for the other rows, and
    the sum of those. Taking a row out raises the others' shares, so this repeats until no more
    reach 1. Whole numbers are exact.
    """
    is_whole = not values.is_floating_point()
    level = torch.full_like(sizes, 2**63 - 1 if is_whole else torch.inf, dtype=values.dtype)
    while True:
        taken, rest = torch.zeros_like(sizes), torch.zeros_like(level)
        for place, groups in source.own_groups.runs(_RUN):
            is_taken = values[place] >= groups.spread(level)
            taken += groups.reduce(is_taken)
            rest += groups.reduce(values[place].masked_fill(is_taken, 0))
        left, rest = sizes - source.combine(taken), source.combine(rest)
        share = -(-rest // left.clamp_min(1)) if is_whole else rest / left
        falls = (left > 0) & (share > 0) & (share < level)
        if not falls.any():
            return level, left, rest
        level = share.where(falls, level)


def draw_systematically(
    source: Source, measures: Tensor, strata: Strata | None, sizes: Tensor, dice: Dice
) -> Draw:
    """Exactly `sizes` rows of each group, each with the chance min(1, λ · its measure).

    Rows whose chance is 1 are taken outright. The others lie along a line by stratum, each as long
    as its measure, and the draw takes equal steps along it from a random start. It is all in whole
    numbers, so the chances are exact. A group must have as many positive measures as picks.
    """
    certain_from, steps, line = fill_level(source, measures, sizes)
    starts, factors, shifts = dice.roll_each(3)
    circle, origins = line.clamp_min(1), line.cumsum(0) - line
    starts, count = starts % circle, (len(sizes) if strata is None else strata.total) << _PART_BITS
    all_keys = _keys(
        source, strata, factors, shifts, torch.int16 if count <= 2**15 else torch.int32
    )

    def runs() -> Iterator[tuple[slice, Groups, Tensor, Tensor]]:
        for place, groups in source.own_groups.runs(_RUN):
            is_certain = measures[place] >= groups.spread(certain_from)
            yield place, groups, measures[place].masked_fill(is_certain, 0), is_certain

    totals = line.new_zeros(count)
    for place, _, lengths, _ in runs():
        totals.index_add_(0, all_keys[place].int(), lengths)
    everyone = source.ranks.decide(totals, torch.stack)
    # Where on the line of all groups this process's next row of each key begins.
    cursor = everyone.sum(0).cumsum(0) - everyone[source.ranks.rank :].sum(0)
    found = [(line[:0], line[:0], line[:0])]
    for place, groups, lengths, is_certain in runs():
        keys, order = all_keys[place].sort(stable=True)
        own = cursor[int(keys[0]) : int(keys[-1]) + 1]
        keys, lengths = (keys - keys[0]).int(), lengths.index_select(0, order)
        sums = torch.zeros_like(own).index_add_(0, keys, lengths)
        ends = lengths.cumsum(0).add_((own.add_(sums) - sums.cumsum(0)).index_select(0, keys))
        # A row is hit if a multiple of the line lies in its span, once that is scaled by the steps.
        step, on_line = groups.spread(steps), ends - groups.spread(origins)
        past = on_line.mul_(step).add_(groups.spread(starts)).remainder_(groups.spread(circle))
        drawn = ((past < lengths * step) | is_certain.index_select(0, order)).nonzero()[:, 0]
        found.append((order[drawn] + (source.own.start + place.start), lengths[drawn], ends[drawn]))
    ordinals, lengths, ends = source.collect(*map(torch.cat, zip(*found, strict=True)))

    # Rows that were taken outright have no length, and so share their ends.
    order = ordinals.argsort()
    order = order[ends[order].argsort(stable=True)]
    ordinals, lengths = ordinals[order], lengths[order]
    drawn_groups, dtype = Groups.of(sizes), working_dtype(source.device)
    chances = (lengths * drawn_groups.spread(steps)).to(dtype)
    return Draw(ordinals, (drawn_groups.spread(line).to(dtype) / chances).where(lengths > 0, 1))


def _keys(
    source: Source, strata: Strata | None, factors: Tensor, shifts: Tensor, dtype: torch.dtype
) -> Tensor:
    """Each row's stratum and a random part of it, or rows that alternate could match the step.

    The parts are the top bits of (factor · place + shift)², which wraps round.
    """
    keys = torch.empty(len(source.own), dtype=dtype, device=source.device)
    shifts = shifts + (source.own.start - source.groups.starts) * factors
    for place, groups in source.own_groups.runs(_RUN):
        bits = torch.arange(place.start, place.stop, device=source.device)
        bits.mul_(groups.spread(factors)).add_(groups.spread(shifts))
        keys[place] = bits.mul_(bits).bitwise_right_shift_(64 - _PART_BITS)
        labels = groups.owners if strata is None else strata.labels[place]
        keys[place].bitwise_and_(2**_PART_BITS - 1).add_(labels.to(dtype), alpha=2**_PART_BITS)
    return keys
