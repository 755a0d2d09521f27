"""Typical rows, by greedy facility location on a sample.

Row y serves row x at the cost d(x, y) − discount(y). On tree-like data an inner row is nearly
everyone's nearest, and tells them nothing. The discount grows with y's *remoteness*, its mean
distance to random rows, and so takes that advantage away.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from .._util.devices import chunks
from .._util.progress import reach
from ..geometry.points import Points
from ..geometry.precision import working_dtype
from ..rows.point_set import first_copies
from ..rows.sources import InMemory, pieces
from .outliers import isolations
from .sampling import draw_by_score, draw_evenly, new_generator, tree_leaves
from .weighted import Task, Weighted

# Remoteness counts up to this multiple of the median. From a few rows far beyond the rest, d less
# the full discount is a tilted plane over the data, and each would take half of it for its own.
_CAP = 1.15
_REFERENCES = 256  # rows that remoteness is measured to
_ROWS_EACH_PICK, _LEAST_SAMPLE = 16, 4096
_BLOCK = 2048  # rows in one table, roughly, once the sample is larger than the least
# Without scores a row hardly counts toward its own gain, which keeps junk out. This share only
# ranks the rows that would serve no other, and puts copies of picks last.
_OWN_SHARE = 1e-4
_HEAVY = 0.9  # of a pick's share of the scores. A row with that much is wanted, wherever it lies
_FEWEST_WITH_JUNK = 20  # rows. Among fewer, the quartiles of isolation are noise
_MOST_TO_EXCHANGE = 256  # rows. Each exchange takes a pass over their table
_PIECE = 2**18


class _Problem(NamedTuple):
    """The sample, with the float32 columns of `ops.facility_location`."""

    points: Points
    discounts: Tensor
    masses: Tensor
    own_masses: Tensor
    costs: Tensor

    def take(self, index: Tensor) -> _Problem:
        return _Problem(self.points.take(index), *(column[index] for column in self[1:]))


class Representatives(Weighted):
    def compared_rows(self, size: int) -> int:
        return max(_LEAST_SAMPLE, _ROWS_EACH_PICK * size)

    def pick(self, task: Task) -> tuple[Tensor, Tensor]:
        source, backend = task.source, task.source.backend
        generator = new_generator(task.generator, source.ranks, repeatable=True)
        references = source.fetch(
            draw_evenly(source.total, _REFERENCES, generator)[0].to(source.device)
        )
        sample_size = self.compared_rows(task.size)
        ordinals, counts, shares = draw_by_score(
            source, task.scores, sample_size, generator, picks=task.size, without=task.initial
        )
        points = source.fetch(ordinals)

        typical = _remoteness(references, references, backend)
        remoteness, initial = _remoteness(points, references, backend), source.fetch(task.initial)
        discounts = _discounts(remoteness, typical)
        initial_discounts = _discounts(_remoteness(initial, references, backend), typical)
        if len(initial):
            costs = ops.cheapest(points, initial, initial_discounts, backend)[0]
        else:  # by the triangle inequality no cost is higher, so the first pick is the medoid
            costs = remoteness + remoteness.max()
        masses = counts if shares is None else counts * shares
        problem = _Problem(points, discounts, masses, _OWN_SHARE * masses, costs)

        def solve(_: object) -> Tensor:
            if shares is None:
                return _solve(problem, task.size, generator, backend)
            return _solve_scored(problem, shares, task.size, generator, backend)

        picks = source.ranks.decide(None, solve)

        weights = torch.ones_like(picks)
        if task.weighted:
            servers = torch.cat([task.initial, ordinals[picks]])
            anchors, discounts = (
                initial.join(points.take(picks)),
                torch.cat([initial_discounts, discounts[picks]]),
            )
            weights = _count_served(task, servers, anchors, discounts)[len(initial) :]
        return ordinals[picks], weights.to(working_dtype(source.device))


def _remoteness(points: Points, references: Points, backend: str) -> Tensor:
    means = points.w.new_empty(len(points), dtype=torch.float32)
    for part in chunks(len(points), len(references), means.device):
        means[part] = ops.distance_table(
            points.cut(part.start, part.stop), references, backend
        ).mean(1)
    return means


def _discounts(remoteness: Tensor, typical: Tensor) -> Tensor:
    """α · remoteness, with α = h / (h + 1) for the median h of `typical`.

    So α is near 1 where the rows lie many radii of curvature apart, as in a tree, and near 0 where
    the space is flat and this is plain k-medoids.
    """
    median = typical.sort().values[len(typical) // 2]
    return median / (median + 1) * remoteness.minimum(_CAP * median)


def _solve_scored(
    problem: _Problem, shares: Tensor, size: int, generator: torch.Generator, backend: str
) -> Tensor:
    """A row's own score counts toward its gain, or its neighbours would be picked in its place."""
    shares, order = shares.sort(descending=True, stable=True)  # ties go to the higher score
    problem, is_heavy = problem.take(order), shares >= _HEAVY
    is_junk = _is_isolated(problem.points, problem.masses / shares, backend) & ~is_heavy
    # Greedy would spend its first picks between the heavy rows, and have too few left for them.
    # With this factor, no row gains more from them all than the best of them does from itself.
    own_masses = shares * torch.where(is_heavy, is_heavy.sum(), ~is_junk)
    problem = problem._replace(own_masses=problem.own_masses.maximum(own_masses))
    picks = _solve(problem, size, generator, backend)
    if len(shares) <= _MOST_TO_EXCHANGE:
        points, discounts, masses, _, costs = problem
        offsets = picks.new_tensor([[0, len(points)], [0, len(picks)]])
        picks = ops.exchange(
            points, discounts, masses, costs, is_junk, picks, offsets[0], offsets[1], backend
        )
    return order[picks]


def _is_isolated(points: Points, counts: Tensor, backend: str) -> Tensor:
    """Rows whose isolation is over the upper quartile by more than half the quartiles' gap.

    They are a tenth at most, since more make a sparse part of the data. Quantiles are of the
    `counts` rows that each stands for, since junk with high scores may fill much of the sample.
    """
    if len(points) < _FEWEST_WITH_JUNK:
        return torch.zeros_like(counts, dtype=torch.bool)
    values = torch.cat([part for _, part in isolations(InMemory(points, backend))])
    ascending, order = values.sort(stable=True)
    rows_up_to = counts[order].cumsum(0)
    lower, upper, top = (
        ascending[(rows_up_to < share * rows_up_to[-1]).sum()] for share in (0.25, 0.75, 0.9)
    )
    return values > top.maximum(upper + (upper - lower) / 2)


def _solve(problem: _Problem, size: int, generator: torch.Generator, backend: str) -> Tensor:
    """`size` rows of the sample, by falling gain."""
    if len(problem.points) <= _LEAST_SAMPLE:
        return _solve_in_blocks(problem, size, generator, backend)
    # Copies of a row may fill several blocks, and each block would pick one of them.
    originals = first_copies(problem.points.z)
    is_copy = originals != torch.arange(len(originals), device=originals.device)
    distinct, copies = (~is_copy).nonzero()[:, 0], is_copy.nonzero()[:, 0]
    theirs = torch.zeros_like(problem.masses).index_add_(
        0, originals[copies], problem.masses[copies]
    )
    merged = problem._replace(
        masses=problem.masses + theirs, own_masses=problem.own_masses + theirs
    )
    picks = _solve_in_blocks(merged.take(distinct), min(size, len(distinct)), generator, backend)
    return torch.cat([distinct[picks], copies])[:size]


def _solve_in_blocks(
    problem: _Problem, size: int, generator: torch.Generator, backend: str
) -> Tensor:
    """A pick serves only the rows of its own block."""
    blocks = _blocks(problem.points, generator, backend)

    def greedy(block: Tensor, count: int) -> tuple[Tensor, Tensor]:
        points, discounts, masses, own_masses, costs = problem.take(block)
        count = min(count, len(block))
        offsets = block.new_tensor([[0, len(block)], [0, count]])
        picks, gains = ops.facility_location(
            points, discounts, masses, own_masses, costs, offsets[0], offsets[1], backend
        )
        return block[picks], gains

    # Gains fall within a block, so the best `size` of all are what one heap would give, unless
    # they hold all of a block's offer. Such a block offers more.
    offers = [greedy(block, min(size, 2 * size // len(blocks))) for block in blocks]
    while True:
        picks, gains = map(torch.cat, zip(*offers, strict=True))
        best = gains.argsort(descending=True, stable=True)[:size]
        if len(blocks) == 1:
            return picks[best]
        last_gains = torch.stack([offer[1][-1] for offer in offers])
        has_more = (last_gains > gains[best[-1]]).tolist()
        short = [
            b for b, more in enumerate(has_more) if more and len(offers[b][0]) < len(blocks[b])
        ]
        if not short:
            return picks[best]
        for b in short:
            offers[b] = greedy(blocks[b], 4 * len(offers[b][0]))


def _blocks(points: Points, generator: torch.Generator, backend: str) -> tuple[Tensor, ...]:
    """Equal runs along the tree order. There are a power of two, so that they follow its splits."""
    if len(points) <= _LEAST_SAMPLE:
        return (torch.arange(len(points), device=points.w.device),)
    leaves = tree_leaves(InMemory(points, backend), generator)
    return leaves.argsort(stable=True).tensor_split(2 ** round(math.log2(len(points) / _BLOCK)))


def _count_served(task: Task, servers: Tensor, anchors: Points, discounts: Tensor) -> Tensor:
    """How many rows each of the ordinals `servers` is the cheapest for. Each serves itself."""
    source, counts = task.source, torch.zeros_like(servers)
    own_servers = source.local(servers)
    for place, points in pieces(source, _PIECE):
        reach(place.start / len(source.own))
        labels = ops.cheapest(points, anchors, discounts, source.backend)[1]
        here = own_servers[(own_servers >= place.start) & (own_servers < place.stop)] - place.start
        counts.index_add_(0, labels, torch.ones_like(labels).index_fill_(0, here, 0))
    return 1 + source.ranks.decide(counts, lambda parts: torch.stack(parts).sum(0))
