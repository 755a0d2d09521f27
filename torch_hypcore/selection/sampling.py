"""Random draws of distinct rows from every group of a `Source`, in proportion to their scores.

Columns and the values of groups are plain, as `rows/groups.py` says. `sizes` are on the host.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._util.devices import marked, most_elements
from ..geometry.precision import working_dtype
from ..rows.groups import (
    Groups,
    Plain,
    ascending,
    at_least,
    cast,
    counting,
    end_to_end,
    offsets_of,
    placed,
    plain,
    tensor_of,
    where,
)
from ..rows.sources import Source

# Added to each score, as a share of the mean score, so that every row can be drawn.
SCORE_FLOOR = 0.1
MOST_ROWS_TIMES_PICKS = 2**57
_PART_BITS = 3
_TEMPORARIES = 4
_MOST_IN_ARRAYS = 2**16  # rows. A draw from more is worth the threads that only torch has


class Strata(NamedTuple):
    """Kinds of rows within each group, numbered across all groups."""

    labels: Tensor  # of this process's rows
    total: int  # of those numbers


class Draw(NamedTuple):
    """Rows along the line that they were drawn from, the same on every rank."""

    ordinals: Plain
    weights: Plain  # 1 / the chance of being drawn
    groups: Groups


def scores_of(source: Source) -> Plain | None:
    return plain(source.columns["scores"]) if "scores" in source.columns else None


def relative_scores(source: Source, scores: Plain) -> Plain:
    """With a mean of 1 in each group, unless they are all 0."""
    groups, largest = source.own_groups, source.reduce(scores, "amax")
    scores = scores / groups.spread(largest + (largest == 0))  # or the sum could overflow
    scores *= groups.spread(plain(source.groups.lengths) / at_least(source.reduce(scores), 1))
    return scores


def size_measures(
    source: Source, scores: Plain | None, sizes: np.ndarray, floor: float = SCORE_FLOOR
) -> Plain:
    """Whole numbers above 0, in proportion to the relative score + `floor`.

    A group's sum times its size fits int64. Weights follow from these and not from the scores, so
    the rounding biases nothing.
    """
    lengths = source.groups.sizes
    products = lengths * sizes
    if products[worst := products.argmax()] > MOST_ROWS_TIMES_PICKS:
        raise ValueError(
            f"{int(sizes[worst]):,} picks of {int(lengths[worst]):,} rows pass the "
            "limit of 2⁵⁷ for their product; pass fewer"
        )
    if scores is None:
        return plain(source.groups.offsets.new_ones(()).expand(len(source.own)))
    scores = relative_scores(source, scores)
    units = placed(2**62 // np.maximum(products, 2**38), source.device)
    units = source.own_groups.spread(units * (source.reduce(scores) > 0))
    scores += floor
    scores *= units
    scores = at_least(scores, 1)
    scores = scores.round()  # one at a time, so that only two columns are held
    return cast(scores, "int64")


def fill_level(source: Source, values: Plain, sizes: np.ndarray) -> tuple[Plain, Plain, Plain]:
    """Shares `sizes` picks among each group's rows by their `values`, with at most one for a row.

    Gives the least value that gets a whole pick, the picks that are left for the other rows, and
    the sum of those. Taking a row out raises the others' shares, so this repeats until no more
    reach 1. Whole numbers are exact.
    """
    is_whole = values.dtype in (np.int64, torch.int64)
    wanted = _like(values, placed(sizes, source.device))
    if is_whole and source.device.type != "cpu" and _is_one_run(source):
        return _level_by_sorting(source.groups, values, wanted)
    level, left, rest = 2**63 - 1 if is_whole else math.inf, wanted, source.reduce(values)
    while True:
        share = -(-rest // at_least(left, 1)) if is_whole else rest / at_least(left, 1)
        level = where((left > 0) & (share > 0) & (share < level), share, level)
        taken, rest = 0 * left, 0 * rest
        for place, groups in _runs(source):
            is_taken = values[place] >= groups.spread(level)
            taken += groups.reduce(is_taken)
            rest += groups.reduce(where(is_taken, 0, values[place]))
        before, left, rest = left, wanted - source.combine(taken), source.combine(rest)
        if (left == before).all():
            return level, left, rest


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
    source: Source, measures: Plain, strata: Strata | None, sizes: np.ndarray, rolls: np.ndarray
) -> Draw:
    """Exactly `sizes` rows of each group, each with the chance min(1, λ · its measure).

    Rows whose chance is 1 are taken outright. The others lie along a line by stratum, each as long
    as its measure, and the draw takes equal steps along it from a random start. It is all in whole
    numbers, so the chances are exact. A group must have as many positive measures as picks.
    `rolls` are three random numbers for each group.
    """
    if len(measures) > _MOST_IN_ARRAYS:
        measures = tensor_of(measures)
    certain_from, steps, line = fill_level(source, measures, sizes)
    circle = at_least(line, 1)
    count = (len(sizes) if strata is None else strata.total) << _PART_BITS
    # Ends count along the lines of all groups, so this takes off those before. Wrapping cancels.
    starts = _like(line, placed(rolls[0], source.device)) % circle + (line - line.cumsum(0)) * steps
    shifts = rolls[2] + (source.own.start - source.groups.ends[:-1]) * rolls[1]

    def runs() -> Iterator[tuple[slice, Groups, Plain, Plain, Plain]]:
        for place, groups in _runs(source):
            keys = _keys(place, groups, strata, _like(line, rolls[1]), _like(line, shifts))
            keys = cast(keys, "int16" if count <= 2**15 else "int32")  # which sort sooner
            is_certain = measures[place] >= groups.spread(certain_from)
            yield place, groups, keys, where(is_certain, 0, measures[place]), is_certain

    drawn_groups, is_one_run = Groups.of(sizes).to(source.device), _is_one_run(source)
    if not is_one_run:
        totals = source.groups.offsets.new_zeros(count)
        for _, _, keys, lengths, _ in runs():
            totals.index_add_(0, tensor_of(keys).int(), tensor_of(lengths))
        everyone = source.ranks.decide(totals, torch.stack)
        # Where on the line of all groups this process's next row of each key begins.
        cursor = everyone.sum(0).cumsum(0) - everyone[source.ranks.rank :].sum(0)
    found = [] if is_one_run else [(line[:0],) * 3]
    for place, groups, keys, lengths, is_certain in runs():
        order = ascending(keys)
        lengths = lengths[order]
        ends = lengths.cumsum(0)
        if not is_one_run:
            keys = tensor_of(keys[order])
            own, keys = cursor[int(keys[0]) : int(keys[-1]) + 1], (keys - keys[0]).int()
            sums = torch.zeros_like(own).index_add_(0, keys, tensor_of(lengths))
            ends += _like(ends, plain((own.add_(sums) - sums.cumsum(0)).index_select(0, keys)))
        # A row is hit if a multiple of the line lies in its span, once that is scaled by the steps.
        step, start, whole = groups.spread_each(steps, starts, circle)
        is_hit = ((start + ends * step) % whole < lengths * step) | is_certain[order]
        drawn = marked(is_hit, drawn_groups.total if is_one_run else None)
        found.append((order[drawn] + (source.own.start + place.start), lengths[drawn], ends[drawn]))
    ordinals, lengths, ends = source.collect(*map(end_to_end, zip(*found, strict=True)))

    # Rows that were taken outright have no length, and so share their ends.
    order = ordinals.argsort()
    order = order[ascending(ends[order])]
    lengths, (step, whole) = lengths[order], drawn_groups.spread_each(steps, circle)
    dtype = str(working_dtype(source.device)).removeprefix("torch.")
    weights = cast(whole, dtype) / where(lengths == 0, whole, lengths * step)
    return Draw(plain(ordinals[order]), plain(weights), drawn_groups)


def _like(column: Plain, values: Plain) -> Plain:
    return tensor_of(values) if isinstance(column, Tensor) else values


def _runs(source: Source) -> Iterator[tuple[slice, Groups]]:
    """Of this process's rows, so that several temporaries fit the room of one."""
    return source.own_groups.runs(most_elements(source.device) // _TEMPORARIES)


def _is_one_run(source: Source) -> bool:
    longest = most_elements(source.device) // _TEMPORARIES
    return source.ranks.count == 1 and 0 < source.groups.total <= longest


def _keys(place: slice, groups: Groups, strata: Strata | None, *rolls: Plain) -> Plain:
    """Each row's stratum and a random part of it, or rows that alternate could match the step.

    The parts are the top bits of (factor · place + shift)², which wraps round.
    """
    factor, shift = groups.spread_each(*rolls)
    bits = _like(shift, counting(place.start, place.stop, groups.device)) * factor + shift
    labels = _like(shift, plain(groups.owners if strata is None else strata.labels[place]))
    return (labels << _PART_BITS) + (bits * bits >> 64 - _PART_BITS & 2**_PART_BITS - 1)
