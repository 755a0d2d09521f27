"""Generated point sets, for examples, tests and benchmarks."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .geometry.arguments import whole_number
from .geometry.points import normalize

__all__ = ["Hierarchy", "hierarchy"]

_BRANCHING = 6
_EDGE_LENGTH = 1.6
_LEAF_RADIUS = 11.0  # float32 ball coordinates still resolve rows this far out


class Hierarchy(NamedTuple):
    """A tree in the Poincaré ball of curvature c = 1."""

    points: Tensor  # float32 [n, dim]; row 0 is the root, at the origin
    parents: Tensor  # int64 [n]; −1 for the root, and otherwise an earlier row
    labels: Tensor  # int64 [n]: the root's child that a row descends from, from 1; 0 for the root


def hierarchy(rows: int = 100_000, dim: int = 10, *, seed: int = 0) -> Hierarchy:
    """A random tree with uneven branches, laid out much as a trained embedding of one is.

    Each child lies farther from the origin than its parent, in nearly the same direction.

    >>> tree = hierarchy(1000, dim=2)
    >>> tuple(tree.points.shape), tree.parents[0].item()
    ((1000, 2), -1)
    """
    rows, dim = whole_number("rows", rows, 1), whole_number("dim", dim, 1)
    generator = torch.Generator().manual_seed(whole_number("seed", seed, 0))
    radius, heading = torch.zeros(rows), torch.zeros(rows, dim)
    parents, labels = torch.full((rows,), -1), torch.zeros(rows, dtype=torch.int64)

    level, width = slice(0, 1), 2 * _BRANCHING
    while level.stop < rows:
        children = slice(level.stop, min(rows, level.stop + width))
        count = children.stop - children.start
        # Squaring a uniform draw gives a few parents most of the children.
        draw = torch.rand(count, generator=generator).square()
        parent = level.start + (draw * (level.stop - level.start)).long()
        step = _EDGE_LENGTH * (1 + 0.25 * torch.randn(count, generator=generator)).abs()
        turn = normalize(torch.randn(count, dim, generator=generator))
        radius[children] = radius[parent] + step * (1 - (radius[parent] / _LEAF_RADIUS) ** 4)
        heading[children] = normalize(heading[parent] + turn * (-0.4 * radius[parent, None]).exp())
        parents[children] = parent
        labels[children] = labels[parent] if level.start else torch.arange(1, count + 1)
        level, width = children, width * _BRANCHING
    return Hierarchy(((radius / 2).tanh()[:, None] * heading).float(), parents, labels)
