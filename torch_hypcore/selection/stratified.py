"""A sample along the tree order, whose weighted sums are unbiased.

A row's *profile* is its distances to a few random landmarks. Less its mean, that says which way the
row lies and not how far out, wherever the origin is. A tree halves the profiles again and again,
and rows that are neighbours in the order of its leaves are close in the hierarchy.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import starmap

import numpy as np
import torch
from torch import Tensor

from .. import ops
from .._util import devices
from ..geometry.points import Points
from ..ops.trees import LANDMARKS
from ..rows.conversion import Options
from ..rows.groups import Dice, Groups
from ..rows.layouts import Layout
from ..rows.point_set import PointSet
from ..rows.sources import InMemory, Selection, Source
from .objective import Request, Weighted
from .sampling import Strata, draw_systematically, size_measures

MOST_LEAVES = 2**12
_LEAF_ROWS = 16  # of the sample that a tree is built on
_TERMS = 24  # of the continued fraction of a stride


class Stratified(Weighted):
    """Any strata give an unbiased sample, so the rounding of z cannot spoil it."""

    has_strata = True

    def pick(self, source: Source, sizes: Tensor, request: Request) -> tuple[Tensor, Tensor]:
        dice = Dice.seeded(sizes, request.generator, source.ranks)
        measures = size_measures(source, source.columns.get("scores"), sizes)
        draw = draw_systematically(source, measures, tree_leaves(source, dice), sizes, dice)
        order = _spanning_orders(Groups.of(sizes).to(source.device), *dice.roll_each(2))
        return draw.ordinals[order], draw.weights[order]

    def strata(self, rows: PointSet, generator: torch.Generator) -> Tensor:
        """The leaves of valid `rows`, below `MOST_LEAVES`. They serve any number of draws."""
        source = InMemory.of(rows)
        dice = Dice.seeded(source.groups.host.lengths, generator, source.ranks)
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
        groups = source.groups
        dice = Dice.seeded(sizes, request.generator, source.ranks)
        leaves = source.columns["strata"]
        if len(groups) > 1:
            leaves = groups.owners * MOST_LEAVES + leaves
        order = torch.randperm(groups.total, generator=request.generator, device="cpu")
        leaves, by_leaf = leaves[order].sort(stable=True)
        order, (leaves, labels) = order[by_leaf], leaves.unique_consecutive(return_inverse=True)
        measures = size_measures(source, source.columns.get("scores"), sizes)
        if "factors" in source.columns:
            measures = size_measures(source, measures * source.columns["factors"], sizes, floor=0)
        strata = Strata(labels.int(), len(leaves))
        draw = draw_systematically(source, measures[order], strata, sizes, dice)
        return order[draw.ordinals], draw.weights


def tree_leaves(source: Source, dice: Dice) -> Strata:
    """Each row's leaf in its group's tree, from left to right. A small group is one leaf."""
    lengths, backend = source.groups.host.lengths, source.backend
    has_tree = lengths >= LANDMARKS
    powers = 2 ** torch.arange(MOST_LEAVES.bit_length(), device="cpu")
    leaves = powers[torch.bucketize(2 * lengths // _LEAF_ROWS, powers[1:], right=True) * has_tree]
    leaf_groups = Groups.of(leaves)
    if not has_tree.any():
        return Strata(source.own_groups.owners.int(), leaf_groups.total)

    marks, landmark_groups = source.sample(LANDMARKS * has_tree, dice)
    sizes = leaves * (lengths // leaves).clamp_max(_LEAF_ROWS) * has_tree
    chosen, sampled = source.sample(sizes, dice)
    source.prefetch(marks, chosen)
    landmarks = source.gather(marks).points

    def profiles(points: Points, groups: Groups) -> Tensor:
        offsets = groups.host.offsets, landmark_groups.host.offsets
        return ops.distance_table(points, landmarks, backend, offsets)

    def grow(first: int, last: int) -> ops.Forest:
        """The trees of those groups."""
        ends = [own.host.offsets[first : last + 1] for own in (sampled, leaf_groups)]
        start, stop = int(ends[0][0]), int(ends[0][-1])
        points = source.take(source.local(chosen[start:stop])).points
        offsets, leaf_offsets = (own - own[0] for own in ends)
        return source.ranks.decide(
            profiles(points, sampled.host.cut(start, start + len(points))),
            lambda parts: ops.split_tree(_joined(parts), offsets, leaf_offsets, backend),
        )

    # The sample of a small group is most of its rows, whose profiles may be far larger than they.
    turns = sampled.host.starts * LANDMARKS // devices.ACCELERATOR_ELEMENTS
    _, counts = turns.unique_consecutive(return_counts=True)
    directions, thresholds, _ = zip(*starmap(grow, Groups.of(counts).spans()), strict=True)
    forest = ops.Forest(_joined(directions), _joined(thresholds), leaf_groups.offsets)
    labels = torch.empty(len(source.own), dtype=torch.int32, device=source.device)
    length = max(1, devices.most_elements(source.device) // LANDMARKS)
    for rows, place, groups in source.blocks(length):
        labels[place] = ops.descend_tree(
            profiles(rows.points, groups), forest, groups.host.offsets, backend
        )
    return Strata(labels, leaf_groups.total)


def _joined(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts))


def spanning_order(count: int, generator: torch.Generator) -> Tensor:
    """On the CPU: a random permutation whose every run of entries is spread over [0, count).

    What it draws from `generator` must stay as it is: a checkpoint from mid-epoch holds only a
    position in this order.
    """
    with torch.device("cpu"):
        terms = torch.randint(2, (_TERMS,), generator=generator) << torch.arange(_TERMS)
        first = torch.randint(count, (1,), generator=generator)
    return _spanning_orders(Groups.one(count, first.device), terms.sum(0, keepdim=True), first)


def _spanning_orders(groups: Groups, terms: Tensor, firsts: Tensor) -> Tensor:
    """Steps round each group, as round a circle, by a share θ of it.

    If the continued fraction of θ has only small terms, any run of steps cuts the circle into arcs
    of like length (the three-distance theorem). They are 1 or 2, by the bits of `terms`.
    """
    counts, shares = groups.host.lengths.clamp_min(1), np.zeros(len(groups))
    for term in 1 + (terms.numpy() >> np.arange(_TERMS)[:, None] & 1):
        shares = 1 / (term + shares)
    strides = (shares * counts.numpy()).round().astype(np.int64)
    while (repeats := np.gcd(strides, counts.numpy()) != 1).any():
        strides += repeats
    starts, steps = groups.host.starts, torch.from_numpy(strides)
    first, step, count, start = groups.spread_each(
        firsts % counts - starts * steps, steps, counts, starts
    )
    positions = torch.arange(groups.total, device=groups.device)
    return first.addcmul(positions, step).remainder_(count).add_(start)
