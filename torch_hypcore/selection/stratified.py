"""A sample along the tree order, whose weighted sums are unbiased.

A row's *profile* is its distances to a few random landmarks. Less its mean, that says which way the
row lies and not how far out, wherever the origin is. A tree halves the profiles again and again,
and rows that are neighbours in the order of its leaves are close in the hierarchy.
"""

from __future__ import annotations

from itertools import pairwise, starmap

import numpy as np
import torch
from torch import Tensor

from .. import ops
from .._util import devices
from ..geometry.points import Points
from ..ops.trees import LANDMARKS
from ..rows.conversion import Options
from ..rows.groups import Dice, Groups, Plain, counting, end_to_end, plain, tensor_of
from ..rows.layouts import Layout
from ..rows.point_set import PointSet
from ..rows.sources import InMemory, Selection, Source
from .objective import Request, Weighted
from .sampling import Strata, draw_systematically, scores_of, size_measures

MOST_LEAVES = 2**12
_LEAF_ROWS = 16  # of the sample that a tree is built on
_TERMS = 24  # of the continued fraction of a stride


class Stratified(Weighted):
    """Any strata give an unbiased sample, so the rounding of z cannot spoil it."""

    has_strata = True

    def pick(self, source: Source, sizes: Tensor, request: Request) -> tuple[Tensor, Tensor]:
        wanted = plain(sizes)
        dice = Dice.seeded(wanted, request.generator, source.ranks)
        measures = size_measures(source, scores_of(source), wanted)
        strata, rolls = tree_leaves(source, dice), dice.roll_each(5)
        draw = draw_systematically(source, measures, strata, wanted, rolls[:3])
        order = _spanning_orders(draw.groups, rolls[3], rolls[4])
        return tensor_of(draw.ordinals[order]), tensor_of(draw.weights[order])

    def strata(self, rows: PointSet, generator: torch.Generator) -> Tensor:
        """The leaves of valid `rows`, below `MOST_LEAVES`. They serve any number of draws."""
        source = InMemory.of(rows)
        dice = Dice.seeded(source.groups.sizes, generator, source.ranks)
        return tree_leaves(source, dice).labels

    def draw(self, layout: Layout, columns: dict[str, Tensor], request: Request) -> Selection:
        """Along the tree, from the column "strata". No embeddings are needed.

        A column "factors" multiplies the chances that any "scores" give.
        """
        origins = columns["strata"].new_zeros(len(columns["strata"]), 1, dtype=torch.float32)
        source = InMemory.open(origins, layout, Options(), columns)
        return source.finish(_FromStrata(self.budget).select(source, request))


class _FromStrata(Weighted):
    """The rows of a stratum come in a random order, so from one stratum the draw is uniform."""

    def pick(self, source: Source, sizes: Tensor, request: Request) -> tuple[Tensor, Tensor]:
        groups, wanted = source.groups, plain(sizes)
        rolls = Dice.seeded(wanted, request.generator, source.ranks).roll_each(3)
        leaves = source.columns["strata"]
        if len(groups) > 1:
            leaves = groups.owners * (leaves.max() + 1) + leaves
        order = torch.randperm(groups.total, generator=request.generator, device="cpu")
        leaves, by_leaf = leaves[order].sort(stable=True)
        order, (leaves, labels) = order[by_leaf], leaves.unique_consecutive(return_inverse=True)
        measures = size_measures(source, scores_of(source), wanted)
        if "factors" in source.columns:
            factors = plain(source.columns["factors"])
            measures = size_measures(source, measures * factors, wanted, floor=0)
        strata, rows = Strata(labels.int(), len(leaves)), plain(order)
        draw = draw_systematically(source, measures[rows], strata, wanted, rolls)
        return tensor_of(rows[draw.ordinals]), tensor_of(draw.weights)


def tree_leaves(source: Source, dice: Dice) -> Strata:
    """Each row's leaf in its group's tree, from left to right. A small group is one leaf."""
    lengths, backend = source.groups.sizes, source.backend
    has_tree = lengths >= LANDMARKS
    least_rows = _LEAF_ROWS << np.arange(MOST_LEAVES.bit_length() - 1)  # for 2, 4, 8 … leaves
    leaves = 1 << least_rows.searchsorted(lengths, "right") * has_tree
    leaf_groups = Groups.of(leaves)
    if not has_tree.any():
        return Strata(source.own_groups.owners.int(), leaf_groups.total)

    marks, landmark_groups = source.sample(LANDMARKS * has_tree, dice)
    sizes = leaves * np.minimum(lengths // leaves, _LEAF_ROWS) * has_tree
    chosen, sampled = source.sample(sizes, dice)
    source.prefetch(marks, chosen)
    landmarks = source.gather(marks).points

    def profiles(points: Points, groups: Groups) -> Tensor:
        offsets = groups.host.offsets, landmark_groups.host.offsets
        return ops.distance_table(points, landmarks, backend, offsets)

    # If one block holds all rows, its profiles serve the sample too.
    length = max(1, devices.most_elements(source.device) // LANDMARKS)
    tables = (
        (place, groups, profiles(rows.points, groups))
        for rows, place, groups in source.blocks(length)
    )
    held = [*tables] if isinstance(source, InMemory) and len(source.own) <= length else []

    def grow(first: int, last: int) -> ops.Forest:
        """The trees of those groups."""
        own, nodes = (Groups.of(each.sizes[first:last]) for each in (sampled, leaf_groups))
        start, stop = int(sampled.ends[first]), int(sampled.ends[last])
        index = source.local(chosen[start:stop])
        if held:
            table = held[0][2].index_select(0, index)
        else:
            table = profiles(source.take(index).points, sampled.host.cut(start, start + len(index)))
        return source.ranks.decide(
            table,
            lambda parts: ops.split_tree(end_to_end(parts), own.offsets, nodes.offsets, backend),
        )

    # The sample of a small group is most of its rows, whose profiles may be far larger than they.
    turns = sampled.ends[:-1] * LANDMARKS // devices.ACCELERATOR_ELEMENTS
    firsts = 0, *1 + (turns[1:] > turns[:-1]).nonzero()[0], len(turns)
    directions, thresholds, _ = zip(*starmap(grow, pairwise(firsts)), strict=True)
    forest = ops.Forest(end_to_end(directions), end_to_end(thresholds), leaf_groups.offsets)
    labels = torch.empty(len(source.own), dtype=torch.int32, device=source.device)
    for place, groups, table in held or tables:
        labels[place] = ops.descend_tree(table, forest, groups.host.offsets, backend)
    return Strata(labels, leaf_groups.total)


def spanning_order(count: int, generator: torch.Generator) -> Tensor:
    """On the CPU: a random permutation whose every run of entries is spread over [0, count).

    What it draws from `generator` must stay as it is: a checkpoint from mid-epoch holds only a
    position in this order.
    """
    with torch.device("cpu"):
        terms = torch.randint(2, (_TERMS,), generator=generator) << torch.arange(_TERMS)
        first = torch.randint(count, (1,), generator=generator)
    rolls = plain(terms.sum(0, keepdim=True)), plain(first)
    return tensor_of(_spanning_orders(Groups.one(count, first.device), *rolls))


def _spanning_orders(groups: Groups, terms: np.ndarray, firsts: np.ndarray) -> Plain:
    """Steps round each group, as round a circle, by a share θ of it.

    If the continued fraction of θ has only small terms, any run of steps cuts the circle into arcs
    of like length (the three-distance theorem). They are 1 or 2, by the bits of `terms`.
    """
    counts, starts, shares = np.maximum(groups.sizes, 1), groups.ends[:-1], 0.0
    for term in (1.0 + (terms >> np.arange(_TERMS)[:, None] & 1)).squeeze():
        shares = 1 / (term + shares)
    strides = np.rint(shares * counts).astype(np.int64)
    while np.count_nonzero(repeats := np.gcd(strides, counts) != 1):
        strides += repeats
    first, stride, count, start = groups.spread_each(
        firsts % counts - starts * strides, strides, counts, starts
    )
    return (first + counting(0, groups.total, groups.device) * stride) % count + start
