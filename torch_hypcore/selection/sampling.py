"""Random draws of distinct rows from a `Source`. All ranks must hold generators of one state."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from .._util.devices import most_elements
from .._util.ranks import Ranks
from ..geometry.precision import working_dtype
from ..ops.split_tree import LANDMARKS
from ..rows.sources import Source, pieces, skipping

# Added to each score, as a share of the mean score, so that every row can be drawn.
SCORE_FLOOR = 0.1
MOST_ROWS_TIMES_PICKS = 2**57
# Scores stay within this factor of a pick's share. So they fit float32, and rows of score 0 still
# rank among themselves.
_SHARE_RANGE = 1e12
_RUN = 2**18  # rows whose temporaries fit a cache
_SHUFFLE_BITS, _SHUFFLE_PERIOD = 3, 65_521  # a prime, which no layout of the rows shares


class Draw(NamedTuple):
    """This process's share of a draw."""

    rows: Tensor  # counted from its first row
    weights: Tensor  # 1 / the chance of being drawn
    places: Tensor  # ascending along the order of the strata


class Sample(NamedTuple):
    """Rows that stand for all, the same on every rank."""

    ordinals: Tensor  # ascending
    counts: Tensor  # float32: the rows that each stands for, itself included
    shares: Tensor | None  # float32: its score, where 1 is a pick's share. None for equal scores


def new_generator(
    given: torch.Generator | None, ranks: Ranks, *, repeatable: bool
) -> torch.Generator:
    """On the CPU, so that a seed draws the same numbers on every device and every rank."""
    seed = 0
    if given is not None or not repeatable:
        device = "cpu" if given is None else given.device
        seed = int(torch.randint(2**62, (), generator=given, device=device))
    return torch.Generator().manual_seed(ranks.decide(seed, lambda seeds: seeds[0]))


def random_below(limit: int, generator: torch.Generator, count: int = 1) -> Tensor:
    return torch.randint(limit, (count,), generator=generator, device="cpu")


def draw_evenly(total: int, size: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """One number from each of `size` runs that make up [0, total), and the lengths of the runs."""
    size = min(size, total)
    bounds = torch.arange(size + 1, device="cpu") * total // max(size, 1)
    return bounds[:-1] + random_below(2**62, generator, size) % bounds.diff(), bounds.diff()


def draw_by_score(
    source: Source,
    scores: Tensor | None,
    size: int,
    generator: torch.Generator,
    *,
    picks: int,
    without: Tensor,
) -> Sample:
    """At most `size` rows to make `picks` picks from, none of the ascending ordinals `without`."""
    ranks, own_without = source.ranks, source.local(without)
    eligible = source.total - len(without)
    size = min(size, eligible)
    if scores is None or _are_equal(scores, own_without, ranks):
        places, lengths = (
            part.to(source.device) for part in draw_evenly(eligible, size, generator)
        )
        return Sample(skipping(places, without), lengths.float(), None)
    shares = _shares(scores.index_fill(0, own_without, 0), picks, ranks)
    # Capped, or a few huge scores would raise the floor over all the others.
    capped = relative_scores(shares.clamp_max(1), ranks)
    measures = size_measures(capped, len(shares), source.total, size, source.device)
    measures.index_fill_(0, own_without, 0)
    draw = draw_systematically(measures, None, size, generator, ranks, source.own.start)
    index, order = draw.rows.sort()
    counts, shares = draw.weights[order].float(), shares[index].float()
    return Sample(*source.gather(index + source.own.start, counts, shares))


def _are_equal(scores: Tensor, without: Tensor, ranks: Ranks) -> bool:
    others = scores[torch.ones_like(scores, dtype=torch.bool).index_fill_(0, without, False)]
    ends = {float(end) for end in others.aminmax()} if len(others) else set()
    return len(ranks.decide(ends, lambda each: set().union(*each))) == 1


def _shares(scores: Tensor, picks: int, ranks: Ranks) -> Tensor:
    """Each score over one pick's share of the total, which must be positive.

    A row takes one pick at most, so the other picks share only what the largest scores leave. If no
    more rows have a score than there are picks, each of those has a whole share.
    """
    relative = relative_scores(scores, ranks)
    assert relative is not None
    highest, rows = relative.topk(min(picks, len(scores)))
    offer = highest, relative.index_fill(0, rows, 0).sum(0, keepdim=True)

    def one_share(offers: list[tuple[Tensor, Tensor]]) -> Tensor:
        highest, rest = map(torch.cat, zip(*offers, strict=True))
        left = (rest.sum() + highest.sort().values.cumsum(0))[-picks:]  # for 1, 2, … picks
        each = left / torch.arange(1, picks + 1, device=left.device)
        return each.where(each > 0, torch.inf).amin(0, keepdim=True)

    return relative.div_(ranks.decide(offer, one_share)).clamp_(1 / _SHARE_RANGE, _SHARE_RANGE)


def relative_scores(scores: Tensor | None, ranks: Ranks) -> Tensor | None:
    """With a mean of 1 over all ranks, or None if they are all 0."""
    if scores is None:
        return None
    largest = ranks.decide(float(scores.max()) if len(scores) else 0.0, max)
    if largest == 0:
        return None
    # First by the largest, so that the sum cannot overflow. As a tensor, since torch would
    # multiply by the inverse of a float, which overflows for a subnormal one.
    scores = scores / scores.new_tensor([largest])
    sums = ranks.decide((float(scores.sum()), len(scores)), list)
    return scores.mul_(sum(count for _, count in sums) / sum(total for total, _ in sums))


def size_measures(
    scores: Tensor | None, count: int, total: int, size: int, device: torch.device
) -> Tensor:
    """Whole numbers [count] in proportion to score + `SCORE_FLOOR`, for `draw_systematically`.

    Their sum times `size` fits int64. Weights follow from these and not from the scores, so the
    rounding biases nothing.
    """
    if total * size > MOST_ROWS_TIMES_PICKS:
        raise ValueError(
            f"{size:,} picks of {total:,} rows pass the limit of 2⁵⁷ for their product; pass fewer"
        )
    if scores is None:
        return torch.ones((), dtype=torch.int64, device=device).expand(count)
    unit = min(2**24, 2**62 // (total * max(size, 1)))
    return (scores + SCORE_FLOOR).mul_(unit).round_().long()


def draw_systematically(
    measures: Tensor,
    strata: Tensor | None,
    size: int,
    generator: torch.Generator,
    ranks: Ranks,
    first: int = 0,
) -> Draw:
    """Exactly `size` rows of all ranks, each with the chance min(1, λ · its measure).

    Rows whose chance is 1 are taken outright. The others lie along a line by stratum, each as long
    as its measure, and the draw takes equal steps along it from a random start. It is all in whole
    numbers, so the chances are exact. At least `size` measures must be positive.

    `strata` [count] holds numbers below 2¹², and `first` is the ordinal of this process's first
    row.
    """
    certain_from, steps, length = _take_out_certain(measures, size, ranks)
    start = int(random_below(max(length, 1), generator))
    shuffle = random_below(2**_SHUFFLE_BITS, generator, _SHUFFLE_PERIOD).to(
        measures.device, torch.int16
    )

    def runs() -> Iterator[tuple[int, Tensor, Tensor, Tensor]]:
        for begin in range(0, len(measures), _RUN):
            own = measures[begin : begin + _RUN]
            # Each stratum falls into random parts, or rows that alternate could match the step.
            keys = shuffle.roll(-(first + begin)).repeat(-(-len(own) // _SHUFFLE_PERIOD))[
                : len(own)
            ]
            if strata is not None:
                keys = keys + (strata[begin : begin + _RUN] << _SHUFFLE_BITS)
            is_certain = own >= certain_from
            yield begin, keys, own.masked_fill(is_certain, 0), is_certain

    def by_key(keys: Tensor, lengths: Tensor) -> Tensor:
        return lengths.new_zeros(2**15).index_add_(0, keys.int(), lengths)

    own_totals = sum((by_key(*run[1:3]) for run in runs()), measures.new_zeros(2**15))
    totals = ranks.decide(own_totals, torch.stack)
    # Where on the line this process's next row of each key begins.
    cursor = totals.sum(0).cumsum(0) - totals[ranks.rank :].sum(0)
    found = [Draw(measures[:0], measures[:0], measures[:0])]
    for begin, keys, lengths, is_certain in runs():
        run_totals, (keys, order) = by_key(keys, lengths), keys.sort(stable=True)
        lengths, is_certain = lengths[order], is_certain[order]
        ends = lengths.cumsum(0) + (cursor - run_totals.cumsum(0) + run_totals)[keys.int()]
        # A row is hit if a multiple of `length` lies in its span, once that is scaled by `steps`.
        is_hit = (ends * steps + start) % max(length, 1) < lengths * steps
        drawn = (is_hit | is_certain).nonzero()[:, 0]
        found.append(Draw(begin + order[drawn], lengths[drawn], ends[drawn]))
        cursor += run_totals
    index, lengths, places = map(torch.cat, zip(*found, strict=True))
    chances = (lengths * steps).to(working_dtype(index.device))
    return Draw(index, torch.where(lengths > 0, chances.new_tensor(length) / chances, 1), places)


def _take_out_certain(measures: Tensor, size: int, ranks: Ranks) -> tuple[int, int, int]:
    """The least measure whose chance is 1, the picks that are left, and the sum of the rest.

    Taking a row out raises the chances of the others, so this repeats until no more reach 1.
    """
    certain_from = 2**63 - 1
    while True:
        certain = length = 0
        for part in measures.split(_RUN):
            is_certain = part >= certain_from
            certain += int(is_certain.sum())
            length += int(part.masked_fill(is_certain, 0).sum())
        sums = ranks.decide((certain, length), list)
        steps, length = size - sum(pair[0] for pair in sums), sum(pair[1] for pair in sums)
        if steps == 0 or -(-length // steps) >= certain_from:
            return certain_from, steps, length
        certain_from = -(-length // steps)


# An order of the rows in which neighbours are close in the hierarchy.
#
# A row's *profile* is its distances to a few random landmarks. Less its mean, that says which way
# the row lies and not how far out, wherever the origin is. A tree halves the profiles repeatedly.


MOST_LEAVES = 2**12
_LEAF_ROWS = 16  # of the sample that the tree is built on


def tree_leaves(source: Source, generator: torch.Generator) -> Tensor:
    """Int16, for each of this process's rows: its leaf, from left to right."""
    found = torch.zeros(len(source.own), dtype=torch.int16, device=source.device)
    if source.total < LANDMARKS:
        return found
    backend, device = source.backend, source.device
    leaves = min(MOST_LEAVES, 1 << (2 * source.total // _LEAF_ROWS).bit_length() - 1)
    sample_size = leaves * min(_LEAF_ROWS, source.total // leaves)
    landmarks = source.fetch(draw_evenly(source.total, LANDMARKS, generator)[0].to(device))
    sample = source.take(
        source.local(draw_evenly(source.total, sample_size, generator)[0].to(device))
    )
    offsets = torch.tensor([[0, sample_size], [0, leaves]], device=device)
    tree = source.ranks.decide(
        ops.distance_table(sample, landmarks, backend),
        lambda profiles: ops.split_tree(torch.cat(profiles), offsets[0], offsets[1], backend),
    )
    for place, points in pieces(source, max(1, most_elements(device) // LANDMARKS)):
        found[place] = ops.descend_tree(
            ops.distance_table(points, landmarks, backend),
            tree,
            offsets.new_tensor([0, len(points)]),
            backend,
        )
    return found
