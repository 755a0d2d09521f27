"""The operators that take groups, served one group at a time.

*Offsets* are int64 [G + 1], rising from 0, on the device of the rows. A group may be empty.
`groups` is the offsets of the rows and those of the anchors, and None is one group.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry.points import Points
from .cheapest import cheapest as _cheapest
from .descend_tree import descend_tree as _descend_tree
from .distance_table import distance_table as _distance_table
from .facility_location import exchange as _exchange
from .facility_location import facility_location as _facility_location
from .nearest import nearest as _nearest
from .neighbor_distances import neighbor_distances as _neighbor_distances
from .split_tree import LANDMARKS, Tree
from .split_tree import split_tree as _split_tree

Groups = tuple[Tensor, Tensor]


class Forest(NamedTuple):
    directions: Tensor
    thresholds: Tensor
    leaf_offsets: Tensor


def _spans(first: Tensor, second: Tensor) -> Iterator[tuple[slice, slice]]:
    pairs = zip(*(itertools.pairwise(own.tolist()) for own in (first, second)), strict=True)
    return ((slice(*a), slice(*b)) for a, b in pairs if a[0] < a[1] and b[0] < b[1])


def _cut(points: Points, span: slice) -> Points:
    return points.cut(span.start, span.stop)


def nearest(
    points: Points, anchors: Points, slack: float, backend: str, groups: Groups | None = None
) -> tuple[Tensor, Tensor]:
    if groups is None:
        return _nearest(points, anchors, slack, backend)
    s, labels = torch.full_like(points.w, math.inf), groups[0].new_full((len(points),), -1)
    for rows, own in _spans(*groups):
        s[rows], found = _nearest(_cut(points, rows), _cut(anchors, own), slack, backend)
        labels[rows] = found + own.start
    return s, labels


def cheapest(
    points: Points, anchors: Points, discounts: Tensor, backend: str, groups: Groups | None = None
) -> tuple[Tensor, Tensor]:
    if groups is None:
        return _cheapest(points, anchors, discounts, backend)
    costs = discounts.new_full((len(points),), math.inf)
    labels = groups[0].new_full((len(points),), -1)
    for rows, own in _spans(*groups):
        given = _cut(points, rows), _cut(anchors, own), discounts[own]
        costs[rows], found = _cheapest(*given, backend)
        labels[rows] = found + own.start
    return costs, labels


def neighbor_distances(
    points: Points, anchors: Points, count: int, backend: str, groups: Groups | None = None
) -> Tensor:
    if groups is None:
        return _neighbor_distances(points, anchors, count, backend)
    found = points.w.new_full((len(points), count), math.inf, dtype=torch.float32)
    for rows, own in _spans(*groups):
        width = min(count, own.stop - own.start)
        given = _cut(points, rows), _cut(anchors, own)
        found[rows, :width] = _neighbor_distances(*given, width, backend)
    return found


def distance_table(
    points: Points, anchors: Points, backend: str, groups: Groups | None = None
) -> Tensor:
    if groups is None:
        return _distance_table(points, anchors, backend)
    width = max(groups[1].diff().tolist(), default=0)
    table = points.w.new_zeros((len(points), width), dtype=torch.float32)
    for rows, own in _spans(*groups):
        given = _cut(points, rows), _cut(anchors, own)
        table[rows, : own.stop - own.start] = _distance_table(*given, backend)
    return table


def facility_location(
    points: Points,
    discounts: Tensor,
    masses: Tensor,
    own_masses: Tensor,
    costs: Tensor,
    offsets: Tensor,
    pick_offsets: Tensor,
    backend: str,
) -> tuple[Tensor, Tensor]:
    picks = offsets.new_empty(int(pick_offsets[-1]))
    gains = costs.new_empty(len(picks))
    for rows, own in _spans(offsets, pick_offsets):
        table = _distance_table(_cut(points, rows), _cut(points, rows), backend)
        columns = discounts[rows], masses[rows], own_masses[rows], costs[rows]
        found, gains[own] = _facility_location(table, *columns, own.stop - own.start, backend)
        picks[own] = found + rows.start
    return picks, gains


def exchange(
    points: Points,
    discounts: Tensor,
    masses: Tensor,
    costs: Tensor,
    is_barred: Tensor,
    picks: Tensor,
    offsets: Tensor,
    pick_offsets: Tensor,
    backend: str,
) -> Tensor:
    picks = picks.clone()
    for rows, own in _spans(offsets, pick_offsets):
        table = _distance_table(_cut(points, rows), _cut(points, rows), backend)
        found = picks[own] - rows.start
        _exchange(table - discounts[rows, None], masses[rows], costs[rows], is_barred[rows], found)
        picks[own] = found + rows.start
    return picks


def split_tree(profiles: Tensor, offsets: Tensor, leaf_offsets: Tensor, backend: str) -> Forest:
    leaves = int(leaf_offsets[-1])
    directions, thresholds = profiles.new_zeros(leaves, LANDMARKS), profiles.new_zeros(leaves)
    for rows, own in _spans(offsets, leaf_offsets):
        tree = _split_tree(profiles[rows], own.stop - own.start, backend)
        directions[own], thresholds[own] = tree
    return Forest(directions, thresholds, leaf_offsets)


def descend_tree(profiles: Tensor, forest: Forest, offsets: Tensor, backend: str) -> Tensor:
    leaves = offsets.new_empty(len(profiles))
    for rows, own in _spans(offsets, forest.leaf_offsets):
        tree = Tree(forest.directions[own], forest.thresholds[own])
        leaves[rows] = own.start + _descend_tree(profiles[rows], tree, backend)
    return leaves
