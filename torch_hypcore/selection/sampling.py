"""Random draws of distinct rows from every group of a `Source`, in proportion to their scores.

The `sizes` of a draw are best given on the host.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._util.devices import most_elements, send
from ..geometry.precision import working_dtype
from ..rows.groups import Dice, Groups, marked, offsets_of
from ..rows.sources import Source

# Added to each score, as a share of the mean score, so that every row can be drawn.
SCORE_FLOOR = 0.1
MOST_ROWS_TIMES_PICKS = 2**57
_PART_BITS = 3
_TEMPORARIES = 4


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


def size_measures(
    source: Source, scores: Tensor | None, sizes: Tensor, floor: float = SCORE_FLOOR
) -> Tensor:
    """Whole numbers above 0, in proportion to the relative score + `floor`.

    A group's sum times its size fits int64. Weights follow from these and not from the scores, so
    the rounding biases nothing.
    """
    lengths = source.groups.host.lengths
    products = lengths * sizes.cpu()
    if products[worst := products.argmax()] > MOST_ROWS_TIMES_PICKS:
        raise ValueError(
            f"{int(sizes[worst]):,} picks of {int(lengths[worst]):,} rows pass the "
            "limit of 2⁵⁷ for their product; pass fewer"
        )
    if scores is None:
        return source.groups.offsets.new_ones(()).expand(len(source.own))
    scores = relative_scores(source, scores)
    units = (2**62 // products.clamp_min(1)).clamp_max(2**24)
    units = send(units, source.device, scores.dtype) * (source.reduce(scores) > 0)
    scores.add_(floor).mul_(source.own_groups.spread(units))
    return scores.round_().long().clamp_min_(1)


def fill_level(source: Source, values: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Shares `sizes` picks among each group's rows by their `values`, with at most one for a row.

    Gives the least value that gets a whole pick, the picks that are left for the other rows, and
    the sum of those. Taking a row out raises the others' shares, so this repeats until no more
    reach 1. Whole numbers are exact.
    """
    is_whole, sizes = not values.is_floating_point(), send(sizes, source.device)
    if is_whole and not values.is_cpu and _is_one_run(source):
        return _level_by_sorting(source.groups, values, sizes)
    level = torch.full_like(sizes, 2**63 - 1 if is_whole else torch.inf, dtype=values.dtype)
    while True:
        taken, rest = torch.zeros_like(sizes), torch.zeros_like(level)
        for place, groups in _runs(source):
            is_taken = values[place] >= groups.spread(level)
            taken += groups.reduce(is_taken)
            rest += groups.reduce(values[place].masked_fill(is_taken, 0))
        left, rest = sizes - source.combine(taken), source.combine(rest)
        share = -(-rest // left.clamp_min(1)) if is_whole else rest / left
        falls = (left > 0) & (share > 0) & (share < level)
        if not falls.any():
            return level, left, rest
        level = share.where(falls, level)


def _level_by_sorting(
    groups: Groups, values: Tensor, sizes: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Without a wait. A row is taken if its share reaches 1 once all larger rows are taken out."""
    values = values[groups.order(values, descending=True)]
    before = offsets_of(values)
    ends = before[groups.offsets[1:]]
    left = groups.spread(groups.starts + sizes) - torch.arange(len(values), device=values.device)
    taken = groups.reduce(left.mul_(values) >= (groups.spread(ends) - before[:-1]).clamp_min_(1))
    edges = groups.starts + taken
    level = values[edges - 1].masked_fill_(taken == 0, 2**63 - 1)
    return level, sizes - taken, ends - before[edges]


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
    circle = line.clamp_min(1)
    count = (len(sizes) if strata is None else strata.total) << _PART_BITS
    starts = send(starts, source.device) % circle
    # Ends count along the lines of all groups, so this takes off those before. Wrapping cancels.
    starts.addcmul_(line - line.cumsum(0), steps)
    all_keys = _keys(
        source, strata, factors, shifts, torch.int16 if count <= 2**15 else torch.int32
    )

    def runs() -> Iterator[tuple[slice, Groups, Tensor, Tensor]]:
        for place, groups in _runs(source):
            is_certain = measures[place] >= groups.spread(certain_from)
            yield place, groups, measures[place].masked_fill(is_certain, 0), is_certain

    drawn_groups, is_one_run = Groups.of(sizes).to(source.device), _is_one_run(source)
    if not is_one_run:
        totals = line.new_zeros(count)
        for place, _, lengths, _ in runs():
            totals.index_add_(0, all_keys[place].int(), lengths)
        everyone = source.ranks.decide(totals, torch.stack)
        # Where on the line of all groups this process's next row of each key begins.
        cursor = everyone.sum(0).cumsum(0) - everyone[source.ranks.rank :].sum(0)
    found = []
    for place, groups, lengths, is_certain in runs():
        keys, order = all_keys[place].sort(stable=True)
        lengths = lengths.index_select(0, order)
        ends = lengths.cumsum(0)
        if not is_one_run:
            own, keys = cursor[int(keys[0]) : int(keys[-1]) + 1], (keys - keys[0]).int()
            sums = torch.zeros_like(own).index_add_(0, keys, lengths)
            ends.add_((own.add_(sums) - sums.cumsum(0)).index_select(0, keys))
        # A row is hit if a multiple of the line lies in its span, once that is scaled by the steps.
        step, start, whole = groups.spread_each(steps, starts, circle)
        is_hit = start.addcmul(ends, step).remainder_(whole) < lengths * step
        is_hit |= is_certain.index_select(0, order)
        drawn = marked(is_hit, drawn_groups.total if is_one_run else None)
        found.append((order[drawn] + (source.own.start + place.start), lengths[drawn], ends[drawn]))
    columns = found[0] if is_one_run else map(torch.cat, zip([line[:0]] * 3, *found, strict=True))
    ordinals, lengths, ends = source.collect(*columns)

    # Rows that were taken outright have no length, and so share their ends.
    order = ordinals.argsort()
    order = order[ends[order].argsort(stable=True)]
    lengths, dtype = lengths[order], working_dtype(source.device)
    step, whole = drawn_groups.spread_each(steps, line)
    weights = whole.to(dtype) / (lengths * step)
    return Draw(ordinals[order], weights.masked_fill_(lengths == 0, 1))


def _runs(source: Source) -> Iterator[tuple[slice, Groups]]:
    """Of this process's rows, so that several temporaries fit the room of one."""
    return source.own_groups.runs(most_elements(source.device) // _TEMPORARIES)


def _is_one_run(source: Source) -> bool:
    longest = most_elements(source.device) // _TEMPORARIES
    return source.ranks.count == 1 and 0 < source.groups.total <= longest


def _keys(
    source: Source, strata: Strata | None, factors: Tensor, shifts: Tensor, dtype: torch.dtype
) -> Tensor:
    """Each row's stratum and a random part of it, or rows that alternate could match the step.

    The parts are the top bits of (factor · place + shift)², which wraps round.
    """
    keys = torch.empty(len(source.own), dtype=dtype, device=source.device)
    shifts = shifts + (source.own.start - source.groups.host.starts) * factors
    for place, groups in _runs(source):
        shift, factor = groups.spread_each(shifts, factors)
        bits = shift.addcmul(factor, torch.arange(place.start, place.stop, device=source.device))
        keys[place] = bits.mul_(bits).bitwise_right_shift_(64 - _PART_BITS)
        labels = groups.owners if strata is None else strata.labels[place]
        keys[place].bitwise_and_(2**_PART_BITS - 1).add_(labels.to(dtype), alpha=2**_PART_BITS)
    return keys
