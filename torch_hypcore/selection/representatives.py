"""Typical rows, by greedy facility location on a sample.

Row y serves row x at the cost d(x, y) − discount(y). On tree-like data an inner row is nearly
everyone's nearest, and tells them nothing. The discount grows with y's *remoteness*, its mean
distance to random rows, and so takes that advantage away.
"""

from __future__ import annotations

import math
from itertools import compress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from .. import ops
from .._util.devices import marked, most_elements, send, waits_are_free
from ..geometry.points import Points
from ..geometry.precision import scale_toward
from ..ops.centers import product
from ..ops.copies import first_copies
from ..ops.filter import mm_narrowing
from ..rows.groups import (
    Dice,
    Groups,
    Plain,
    at_least,
    cast,
    end_to_end,
    offsets_of,
    plain,
    skipping,
    tally,
    tensor_of,
    where,
)
from ..rows.point_set import PointSet, joined
from ..rows.resolution import is_crowded, middle_row, moved_in, unresolved
from ..rows.sources import InMemory, OnDisk, Source
from .objective import Request, Weighted
from .outliers import isolation_in
from .sampling import draw_systematically, fill_level, relative_scores, scores_of, size_measures
from .stratified import tree_leaves

# Remoteness counts up to this multiple of the median. From a few rows far beyond the rest, d less
# the full discount is a tilted plane over the data, and each would take half of it for its own.
_CAP = 1.15
REFERENCES = 256  # rows that remoteness is measured to
_ROWS_EACH_PICK, _LEAST_SAMPLE = 16, 4096
_BLOCK = 2048  # rows in one table, roughly, once the sample is larger than the least
# Rows of twice this width or more are compared in so many principal directions. A sample is too
# small to tell typical rows in the rest, which are mostly each row's own noise.
_DIRECTIONS, _POWER_STEPS = 64, 2
_LEAST_HELD = 0.5  # of the rows' squared length, for those directions to serve
_FAR_LOSS = 8  # a remote row's factor grows by this times the share that it loses
# Without scores a row hardly counts toward its own gain, which keeps junk out. This share only
# ranks the rows that would serve no other, and puts copies of picks last.
_OWN_SHARE = 1e-4
_HEAVY = 0.9  # of a pick's share of the scores. A row with that much is wanted, wherever it lies
_FEWEST_WITH_JUNK = 20  # rows. Among fewer, the quartiles of isolation are noise
_MOST_TO_EXCHANGE = 256  # rows. Each exchange takes a pass over their table
# Scores stay within this factor of a pick's share. So they fit float32, and rows of score 0 still
# rank among themselves.
_SHARE_RANGE = 1e12


class _Sample(NamedTuple):
    """Rows that stand for all, the same on every rank."""

    ordinals: Tensor  # ascending
    counts: Tensor  # float32: the rows that each stands for, itself included
    shares: Tensor  # float32: its score, where 1 is a pick's share
    groups: Groups
    is_scored: np.ndarray  # for each group: whether its scores differ


class _Problem(NamedTuple):
    """The sample, with the float32 columns of `ops.facility_location`."""

    rows: PointSet
    discounts: Tensor
    masses: Tensor
    own_masses: Tensor
    costs: Tensor
    narrowed: Points | None  # what greedy sees in place of wide rows

    def take(self, index: Tensor) -> _Problem:
        narrowed = None if self.narrowed is None else self.narrowed.take(index)
        masses = self.masses[index], self.own_masses[index]
        return _Problem(
            self.rows.take(index), self.discounts[index], *masses, self.costs[index], narrowed
        )

    def greedy(self, groups: Groups, sizes: Plain) -> tuple[Tensor, Tensor]:
        offsets = groups.host.offsets, tensor_of(offsets_of(sizes))
        points = self.rows.points if self.narrowed is None else self.narrowed
        return ops.facility_location(points, *self[1:-1], *offsets, self.rows.backend)


class References:
    """The rows of each group that remoteness is measured to."""

    def __init__(self, rows: PointSet, groups: Groups) -> None:
        self.rows, self.groups = rows, groups
        own = self._remoteness(rows, groups)
        self.medians = pad(own[groups.order(own)], (0, 1))[groups.starts + groups.lengths // 2]

    def measure(self, rows: PointSet, groups: Groups) -> tuple[Tensor, Tensor]:
        """Each row's remoteness, and its discount: α times that, for α = tanh²(H / 2).

        H is the median remoteness, and α the share of cosh²(d / 2) = 1 + |Δz|²·w·w′ that a row's w
        scales, at d = H: 1 in a tree, and 0 where the space is flat and plain distances serve.
        Wide rows differ so little in angle that even α = 0.93 would leave the picks far in.
        """
        remoteness, median = self._remoteness(rows, groups), groups.spread(self.medians)
        return remoteness, (median / 2).tanh() ** 2 * remoteness.minimum(_CAP * median)

    def _remoteness(self, rows: PointSet, groups: Groups) -> Tensor:
        sums, anchors = rows.w.new_empty(len(rows), dtype=torch.float32), self.rows.points
        width = int(self.groups.sizes.max(initial=1))
        for place, own in groups.runs(max(1, most_elements(rows.device) // width)):
            points = rows.points.cut(place.start, place.stop)
            offsets = own.host.offsets, self.groups.host.offsets
            sums[place] = ops.distance_table(points, anchors, rows.backend, offsets).sum(1)
        return sums / groups.spread(self.groups.lengths)


class Representatives(Weighted):
    assigns = True

    def pick(self, source: Source, sizes: Tensor, request: Request) -> tuple[Tensor, ...]:
        groups, initial, wanted = source.groups, source.initial(), plain(sizes)
        dice = Dice.seeded(wanted, request.generator, source.ranks, repeatable=True)
        sample_sizes = np.maximum(_ROWS_EACH_PICK * wanted, _LEAST_SAMPLE) * (wanted > 0)
        chosen, reference_groups = source.sample(REFERENCES, dice)
        sample = _draw_sample(source, scores_of(source), initial, sample_sizes, wanted, dice)
        source.prefetch(chosen, sample.ordinals)
        source = _resolved(source, sample_sizes)
        references = References(source.gather(chosen), reference_groups)
        rows, sampled = source.gather(sample.ordinals), sample.groups
        remote, discounts = references.measure(rows, sampled)
        # By the triangle inequality no cost is higher, so the first pick is the medoid.
        costs = remote + sampled.spread(sampled.reduce(remote, "amax"))
        held, held_groups, held_discounts = rows.points.cut(0, 0), groups.among(initial), costs[:0]
        if len(initial):
            held = (initial_rows := source.gather(initial)).points
            _, held_discounts = references.measure(initial_rows, held_groups)
        narrowed = _narrowed(rows.points, held, remote, sampled, held_groups)
        if len(initial):
            offsets = sampled.host.offsets, held_groups.host.offsets
            seen = narrowed or (rows.points, held)
            served, labels = ops.cheapest(*seen, held_discounts, source.backend, offsets)
            costs = served.where(labels >= 0, costs)
        masses = sample.counts * sample.shares
        problem = _Problem(
            rows, discounts, masses, _OWN_SHARE * masses, costs, narrowed[0] if narrowed else None
        )

        def solve(_: object) -> Tensor:
            if sample.is_scored.any():
                return _solve_scored(problem, sample, wanted, dice)
            return _solve(problem, sampled, wanted, dice)

        picks = source.ranks.decide(None, solve)
        ordinals = sample.ordinals[picks]
        if not request.detailed or len(picks) == 0:
            return ordinals, ordinals
        servers = torch.cat([initial, ordinals]), held.join(rows.points.take(picks))
        counts, labels = _serve(source, *servers, torch.cat([held_discounts, discounts[picks]]))
        return ordinals, counts[len(initial) :], labels.sub_(len(initial)).clamp_min_(-1)


def _resolved(source: Source, sample_sizes: np.ndarray) -> Source:
    """With no group whose rows are too close for z. Those in memory are moved to the origin."""
    if not source.is_far:
        return source
    if not isinstance(source, InMemory):
        rows = source.gather(source.sample(sample_sizes, Dice(source.groups))[0])
        if source.ranks.decide(None, lambda _: is_crowded(rows)):
            raise unresolved("the picks")
        return source
    parts = [source.rows.cut(*span) for span in source.groups.spans()]
    for group, rows in enumerate(parts):
        if sample_sizes[group] and is_crowded(rows):
            moved = moved_in(middle_row(rows), rows)
            if moved is None or is_crowded(moved):
                raise unresolved("the picks", source.layout.name_of(group))
            parts[group] = moved
    return InMemory.of(joined(parts), source.groups)


def _draw_sample(
    source: Source,
    scores: Plain | None,
    initial: Tensor,
    sizes: np.ndarray,
    picks: np.ndarray,
    dice: Dice,
) -> _Sample:
    """At most `sizes` rows of each group, to make `picks` picks from. None is an `initial` one."""
    groups, own = source.groups, source.own_groups
    eligible = Groups.of(groups.sizes - groups.among(initial).sizes)
    sizes, is_scored = np.minimum(sizes, eligible.sizes), np.zeros(len(sizes), bool)
    if scores is not None:
        is_eligible = torch.ones(len(scores), dtype=torch.bool, device=source.device)
        is_eligible = plain(is_eligible.index_fill_(0, source.local(initial), False))
        scores = scores * is_eligible
        is_less = (scores < own.spread(source.reduce(scores, "amax"))) & is_eligible
        is_scored = plain(tensor_of(source.reduce(is_less)).cpu()) > 0
    sampled, is_drawn = Groups.of(sizes).to(source.device), is_scored & (sizes < eligible.sizes)
    places, counts = dice.draw_evenly(eligible.to(source.device), sizes * ~is_drawn)
    ordinals, counts = skipping(places, initial), tensor_of(cast(counts, "float32"))
    if not is_scored.any():
        return _Sample(ordinals, counts, torch.ones_like(counts), sampled, is_scored)

    # A row takes one pick at most, so the other picks share only what the largest scores leave.
    shares = relative_scores(source, scores)
    shares /= own.spread(fill_level(source, shares, picks)[0])
    shares = shares.clip(1 / _SHARE_RANGE, _SHARE_RANGE)
    if is_drawn.any():
        # Capped, or a few huge scores would raise the floor over all the others.
        measures = size_measures(source, shares.clip(max=1), sizes) * is_eligible
        rolls = dice.fork().roll_each(3)
        draw = draw_systematically(source, measures, None, sizes * is_drawn, rolls)
        ordinals, order = torch.cat([ordinals, tensor_of(draw.ordinals)]).sort()
        counts = torch.cat([counts, tensor_of(draw.weights).float()])[order]
    (shares,) = source.collect(shares[plain(source.local(ordinals))])
    shares = cast(where(sampled.spread(is_scored), shares, 1), "float32")
    return _Sample(ordinals, counts, tensor_of(shares), sampled, is_scored)


def _narrowed(
    rows: Points, initial: Points, remote: Tensor, groups: Groups, initial_groups: Groups
) -> tuple[Points, Points] | None:
    """Both in the principal directions of their group, if its sample is full. None if none is."""
    is_full = groups.sizes >= _LEAST_SAMPLE
    if rows.z.shape[1] < 2 * _DIRECTIONS or not is_full.any():
        return None
    both, count = rows.join(initial), len(rows)
    spans = zip(groups.spans(), initial_groups.spans(), strict=True)
    for (start, stop), (first, last) in compress(spans, is_full.tolist()):
        ends = (start, stop), (count + first, count + last)
        own = torch.cat([torch.arange(*span, device=remote.device) for span in ends])
        seen = _in_principal_directions(both.take(own), remote[start:stop])
        both.z.index_copy_(0, own, seen.z)
        both.w.index_copy_(0, own, seen.w)
    if waits_are_free(remote.device) and not both.z[:, _DIRECTIONS:].count_nonzero():
        both = Points(both.z[:, :_DIRECTIONS].contiguous(), both.w)
    return both.cut(0, count), both.cut(count, len(both))


def _in_principal_directions(points: Points, remote: Tensor) -> Points:
    """Each row keeps its depth, and its direction from the rows' centre is projected.

    The stereographic map δ ↦ (2ρδ, |δ|² − ρ²) / (|δ|² + ρ²) gives those directions, and with its
    factor in w it changes no distance. δ is z less its mean, and ρ² the mean of |δ|². With masses
    w·exp(−remoteness) the origin plays no part, and far rows count no more than near ones.
    The first rows have a `remote`, and they alone set the centre.
    """
    count, z, w = len(remote), points.z, points.w
    dtype = w.dtype if mm_narrowing(z.device, z.dtype) else z.dtype
    masses, lifted = (w[:count].log() - remote).softmax(0).to(dtype), pad(z, (0, 1)).to(dtype)
    lifted -= product(masses[None], lifted[:count])
    least, most = lifted.aminmax()
    scale = scale_toward(most.maximum(-least), 0)  # so that squares stay within float32
    squares = torch.linalg.vector_norm(lifted.mul_(scale), dim=1).square()
    spread = (masses * squares[:count]).sum().clamp_min(torch.finfo(torch.float32).tiny)
    sums = squares + spread
    factors = sums / (2 * spread.sqrt())
    lifted.div_(factors[:, None])[:, -1] = (squares - spread) / sums
    # Subspace iteration, from some of the rows, so that it turns as they do.
    seen = product(lifted, lifted[:: len(lifted) // _DIRECTIONS][:_DIRECTIONS].T)
    # If most is lost, there are more kinds of row than directions, and they would run together.
    # By Cauchy–Schwarz, k directions hold at most the root of k times the mean squared cosine,
    # which this first product estimates.
    holds = seen.square().mean() > _LEAST_HELD**2 / _DIRECTIONS
    if waits_are_free(z.device) and not holds:
        return points
    for _ in range(_POWER_STEPS):
        basis = product(seen.T, lifted).T
        seen = product(lifted, torch.linalg.qr(basis.cpu() if z.is_mps else basis).Q.to(z.device))
    shares = seen.square().sum(1)
    deviation, usual = torch.std_mean(shares)
    holds &= usual > _LEAST_HELD
    # Junk would seem a crowd. It loses far more than other rows do, or, if those fill only a cone,
    # it lies far from them all and loses just what tells it from other junk.
    factors *= 1 + (shares < usual - (2 * deviation).clamp_min(0.01))
    factors[:count] *= 1 + _FAR_LOSS * (1 - shares[:count]) * (remote > _CAP * remote.median())
    seen = pad(normalize(seen).to(z.dtype), (0, z.shape[1] - _DIRECTIONS))
    return Points(seen.where(holds, z), (w * factors / scale).where(holds, w))


def _solve_scored(problem: _Problem, sample: _Sample, sizes: np.ndarray, dice: Dice) -> Tensor:
    """A row's own score counts toward its gain, or its neighbours would be picked in its place."""
    groups = sample.groups
    order = groups.order(sample.shares, descending=True)  # ties go to the higher score
    problem, shares = problem.take(order), plain(sample.shares[order])
    is_heavy = shares >= _HEAVY
    is_junk = _is_isolated(problem.rows, groups, sample.counts[order]) & ~is_heavy
    # Greedy would spend its first picks between the heavy rows, and have too few left for them.
    # With this factor, no row gains more from them all than the best of them does from itself.
    factors = where(is_heavy, groups.spread(groups.reduce(is_heavy)), ~is_junk)
    own_masses = shares * cast(factors * groups.spread(sample.is_scored), "float32")
    problem = problem._replace(own_masses=problem.own_masses.maximum(tensor_of(own_masses)))
    picks = _solve(problem, groups, sizes, dice)

    is_small = sample.is_scored & (groups.sizes <= _MOST_TO_EXCHANGE)
    if is_small.any():
        index, small = _only(groups, is_small)
        slots, theirs = _only(Groups.of(sizes).to(groups.device), is_small)
        rows, discounts, masses, _, costs, _ = problem.take(index)
        given = tensor_of(is_junk)[index], torch.searchsorted(index, picks[slots])
        offsets = small.offsets, theirs.offsets
        better = ops.exchange(rows.points, discounts, masses, costs, *given, *offsets, rows.backend)
        picks[slots] = index[better]
    return order[picks]


def _only(groups: Groups, is_wanted: np.ndarray) -> tuple[Tensor, Groups]:
    """The positions in those groups, and on the host, the groups of these."""
    wanted = Groups.of(groups.sizes * is_wanted)
    return marked(groups.spread(tensor_of(is_wanted)), wanted.total), wanted


def _is_isolated(rows: PointSet, groups: Groups, counts: Tensor) -> Plain:
    """Rows whose isolation is over the upper quartile by more than half the quartiles' gap.

    They are a tenth at most, since more make a sparse part of the data. Quantiles are of the
    `counts` rows that each stands for, since junk with high scores may fill much of the sample.
    """
    has_enough = groups.sizes >= _FEWEST_WITH_JUNK
    may_be = groups.spread(has_enough)
    if not has_enough.any():
        return may_be
    source = InMemory.of(rows, groups)
    values = end_to_end([*map(isolation_in(source), source.blocks())])
    order, offsets = groups.order(values), plain(groups.offsets)
    # Counts are 1 or more, so this is exact. CUDA has no repeatable running sum of floats.
    sums = plain(offsets_of((counts[order] * 2**23).long()).to(rows.w.dtype))
    starts, ends, ordered = offsets[:-1], sums[offsets], plain(pad(values[order], (0, 1)))
    before, totals = groups.spread_each(ends[:-1], ends[1:] - ends[:-1])
    rows_up_to = sums[1:] - before
    lower, upper, top = (
        ordered[starts + groups.reduce(rows_up_to < share * totals)] for share in (0.25, 0.75, 0.9)
    )
    return may_be & (plain(values) > groups.spread(at_least(top, upper + (upper - lower) / 2)))


def _solve(problem: _Problem, groups: Groups, sizes: np.ndarray, dice: Dice) -> Tensor:
    """`sizes` rows of each group, by falling gain. A group too large for one table goes alone."""
    is_large = groups.sizes > _LEAST_SAMPLE
    if not is_large.any():
        return problem.greedy(groups, sizes)[0]
    (index, small), slots = _only(groups, ~is_large), Groups.of(sizes).to(groups.device)
    picks = index.new_empty(slots.total)
    found, _ = problem.take(index).greedy(small, sizes * ~is_large)
    picks[_only(slots, ~is_large)[0]] = index[found]
    spans = zip(groups.spans(), slots.spans(), strict=True)
    for group, ((start, stop), (first, last)) in enumerate(spans):
        if stop - start > _LEAST_SAMPLE:
            own = problem.take(torch.arange(start, stop, device=picks.device))
            picks[first:last] = start + _solve_large(
                own, last - first, dice.fork(slice(group, group + 1))
            )
    return picks


def _solve_large(problem: _Problem, size: int, dice: Dice) -> Tensor:
    """Copies of a row may fill several blocks, and each block would pick one. So they merge."""
    originals = first_copies(problem.rows.z)
    is_copy = originals != torch.arange(len(originals), device=originals.device)
    copies = is_copy.nonzero()[:, 0]
    distinct = marked(~is_copy, len(is_copy) - len(copies))
    masses = problem.masses
    theirs = torch.zeros_like(masses).index_add_(0, originals[copies], masses[copies])
    merged = problem._replace(masses=masses + theirs, own_masses=problem.own_masses + theirs)
    picks = _solve_in_blocks(merged.take(distinct), min(size, len(distinct)), dice)
    return torch.cat([distinct[picks], copies])[:size]


def _solve_in_blocks(problem: _Problem, size: int, dice: Dice) -> Tensor:
    """A pick serves only the rows of its own block.

    Blocks are equal runs along the tree order, and a power of two, so that they follow its splits.
    """
    rows = len(problem.rows)
    order, count = torch.arange(rows, device=problem.rows.device), 1
    if rows > _LEAST_SAMPLE:
        order = tree_leaves(InMemory.of(problem.rows), dice).labels.argsort(stable=True)
        count = 2 ** round(math.log2(rows / _BLOCK))
    blocks = Groups.of(
        torch.tensor([len(part) for part in order.tensor_split(count)], device="cpu")
    )
    problem, counts = problem.take(order), blocks.lengths.clamp_max(min(size, 2 * size // count))

    def offer(counts: Tensor) -> tuple[Tensor, Tensor]:
        picks, gains = problem.greedy(blocks, counts)
        return picks.cpu(), gains.cpu()

    # Gains fall within a block, so the best `size` of all are what one heap would give, unless
    # they hold all of a block's offer. Such a block offers more.
    picks, gains = offer(counts)
    while True:
        best, offers = gains.argsort(descending=True, stable=True)[:size], Groups.of(counts)
        is_short = (gains[offers.offsets[1:] - 1] > gains[best[-1]]) & (counts < blocks.lengths)
        if not is_short.any():
            return order[send(picks[best], order.device)]
        counts = (4 * counts).minimum(blocks.lengths).where(is_short, counts)
        is_new, stays = Groups.of(counts).spread(is_short), offers.spread(~is_short)
        kept = picks[stays], gains[stays]
        picks, gains = picks.new_empty(len(is_new)), gains.new_empty(len(is_new))
        picks[~is_new], gains[~is_new] = kept
        picks[is_new], gains[is_new] = offer(counts * is_short)


def _serve(
    source: Source, servers: Tensor, points: Points, discounts: Tensor
) -> tuple[Tensor, Tensor]:
    """How many rows each of the ordinals `servers` is the cheapest for. Each serves itself.

    It also gives each local row's place in `servers`, or −1, unless the rows are on disk.
    """
    order = source.groups.collate(servers)
    anchors, discounts = points.take(order), discounts[order]
    theirs, places = source.groups.among(servers[order]), pad(order, (0, 1), value=-1)
    counts, numbers = (
        servers.new_zeros(1 + len(servers)),
        torch.arange(len(order), device=order.device),
    )
    kept = servers.new_empty(0 if isinstance(source, OnDisk) else len(source.own))
    for block, place, groups in source.blocks():
        offsets = groups.host.offsets, theirs.host.offsets
        labels = places[ops.cheapest(block.points, anchors, discounts, source.backend, offsets)[1]]
        # The servers of other blocks fall on the padding.
        own = (servers - (source.own.start + place.start - 1)).clamp_(0, len(block) + 1)
        labels = pad(labels, (1, 1)).scatter_(0, own, numbers)[1:-1]
        if len(kept):
            kept[place] = labels
        counts += tally(labels.add_(1), len(counts))
    return source.combine(counts[1:]), kept
