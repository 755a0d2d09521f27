"""Generated point sets, for examples, tests and benchmarks."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ._util.checks import fraction, whole_number
from .geometry.charts import BallPoint, translate
from .geometry.points import normalize
from .geometry.precision import unit_roundoff

__all__ = ["Hierarchy", "LowerBoundInstance", "hierarchy", "lower_bound_instance"]

_BRANCHING = 6
_EDGE_LENGTH = 1.6
_LEAF_RADIUS = 11.0  # float32 ball coordinates still resolve rows this far out

# Λ: witnesses at an angle of 2·√(Λ·ε) or more cannot stand in for each other.
_ANGLE_FACTOR = 2 * math.sinh(1.5) / math.sinh(0.5) ** 2
_BASE_DISTANCE = 20.01  # still 20 after rounding
_MOST_COORDINATES = 2**26


class Hierarchy(NamedTuple):
    """A tree in the Poincaré ball of curvature c = 1.

    Attributes:
        points: float32 [n, dim]. Row 0 is the root, at the origin.
        parents: int64 [n]. −1 for the root, and otherwise an earlier row.
        labels: int64 [n]. The root's child that a row descends from, from 1; 0 for the root.

    >>> hierarchy(4).parents
    tensor([-1,  0,  0,  0])
    """

    points: Tensor
    parents: Tensor
    labels: Tensor


def hierarchy(rows: int = 100_000, dim: int = 10, *, seed: int = 0) -> Hierarchy:
    """A random tree with uneven branches, laid out much as a trained embedding of one is.

    Each child lies farther from the origin than its parent, in nearly the same direction.

    Shapes: `points` is [rows, dim].

    Returns:
        The points, each row's parent, and its top branch as a label.

    Raises:
        ValueError: if `rows` or `dim` is below 1.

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


class LowerBoundInstance(NamedTuple):
    """Float64 points in the Poincaré ball of curvature c = 1, whose best k-center radius is 1.

    Attributes:
        points: [n, dim]. A pair of rows 2 apart, then k − 1 families of witnesses.
        labels: int64 [n]. 0 for the pair, and otherwise the family.
        centers: [k, dim]. Optimal centres, one for each label.
        queries: [n − 2, dim]. Query i is 1 + 2ε from row i + 2, and within 1 of the rest of its
            family.

    >>> tuple(lower_bound_instance(k=3, eps=0.01, dim=2).centers.shape)
    (3, 2)
    """

    points: Tensor
    labels: Tensor
    centers: Tensor
    queries: Tensor


def lower_bound_instance(k: int, eps: float, dim: int) -> LowerBoundInstance:
    """Points of which an ε-coreset for k centres must keep every one.

    Leave out a witness, and its query may replace its family's centre: that is still optimal for
    the other rows, and 1 + 2ε from the witness. There are about k·ε^(−(dim − 1) / 2) rows, up to a
    factor that depends on `dim`. It needs k ≥ 2 and `eps` ≤ 0.0159, and raises a ValueError if
    float64 cannot hold the points, as for k ≥ 5 in one dimension.

    Shapes: `points` is [n, dim].

    Returns:
        The points, with the queries that show why each is needed.

    Raises:
        ValueError: if `eps` is over 0.0159, or the instance is too large or too far out to
            represent.

    >>> instance = lower_bound_instance(k=3, eps=0.01, dim=2)
    >>> instance.labels.bincount().tolist()
    [2, 7, 7]

    Source: Eunku Park, "Coresets for Continuous k-Center in Hyperbolic Space" (2026).
    """
    k, dim = whole_number("k", k, 2), whole_number("dim", dim, 1)
    eps = fraction("eps", eps, one_allowed=False)
    if 4 * _ANGLE_FACTOR * eps > 1:
        raise ValueError(f"eps={eps} is too large for this instance; pass 0.0159 or less")
    # Neighbouring floats at distance r from the origin are u·e^r / 2 apart: hold that to ε / 8.
    reach = _base_radius(k, dim) + 0.5 + 2 * eps
    if reach > math.log(eps / (4 * unit_roundoff(torch.float64))):
        raise ValueError(
            f"k={k} in dim={dim} puts rows {reach:.1f} from the origin, where float64 cannot "
            f"resolve eps={eps}; pass a smaller k, a larger eps, or a dim of 2 or more"
        )
    directions = _separated_directions(2 * math.sqrt(_ANGLE_FACTOR * eps), dim, copies=k - 1)
    bases = _bases(k, dim)

    def around(which: slice, distance: float, headings: Tensor) -> Tensor:
        shift = BallPoint(bases.b[which, None], bases.margin[which, None])
        offset = _along(headings.new_full((len(headings), 1), distance), headings)
        return translate(shift, offset, headings.new_ones(())).b.flatten(0, 1)

    axis = torch.eye(1, dim, dtype=torch.float64)
    pair = around(slice(1), 1.0, torch.cat([-axis, axis]))
    return LowerBoundInstance(
        torch.cat([pair, around(slice(1, k), 0.5, directions)]),
        torch.repeat_interleave(torch.tensor([2] + [len(directions)] * (k - 1))),
        bases.b,
        around(slice(1, k), 0.5 + 2 * eps, -directions),
    )


def _along(distance: Tensor, heading: Tensor) -> BallPoint:
    return BallPoint((distance / 2).tanh() * heading, (distance / 2).cosh() ** -2)


def _base_radius(k: int, dim: int) -> float:
    """How far out k points must go to be `_BASE_DISTANCE` apart, on a line or a polygon."""
    if dim == 1:
        return _BASE_DISTANCE * (k - 1) / 2
    return math.asinh(math.sinh(_BASE_DISTANCE / 2) / math.sin(math.pi / k))


def _bases(k: int, dim: int) -> BallPoint:
    radius, place = _base_radius(k, dim), torch.arange(k, dtype=torch.float64)[:, None]
    if dim == 1:
        # The pair decides the optimum, so it goes in the middle, where rounding is least.
        return _along(_BASE_DISTANCE * place.roll(-(k // 2)) - radius, torch.ones_like(place))
    angle = 2 * math.pi * place / k
    heading = torch.cat([angle.cos(), angle.sin(), angle.new_zeros(k, dim - 2)], 1)
    return _along(torch.full_like(place, radius), heading)


def _separated_directions(angle: float, dim: int, *, copies: int) -> Tensor:
    """Unit vectors at least `angle` apart: parallels of the sphere, each divided in the same way.

    A row holds its first coordinates, and `radius` is that of the sphere left for the others.
    """
    if dim == 1:
        return torch.tensor([[-1.0], [1.0]], dtype=torch.float64)
    rows, radius = torch.zeros(1, 0, dtype=torch.float64), torch.ones(1, dtype=torch.float64)
    for left in range(dim, 1, -1):
        span = 2 * math.pi if left == 2 else math.pi
        least_turn = 2 * (math.sin(angle / 2) / radius).asin()  # NaN where only one row fits
        steps = (span / least_turn).floor().nan_to_num(nan=0.0)
        counts = (steps.clamp_min(1) if left == 2 else steps + 1).long()
        if int(counts.sum()) * copies * dim > _MOST_COORDINATES:
            raise ValueError(
                f"the instance would have over {_MOST_COORDINATES} coordinates; pass a larger "
                "eps, or a smaller k or dim"
            )
        parent = torch.repeat_interleave(counts)
        place = torch.arange(len(parent)) - (counts.cumsum(0) - counts)[parent]
        turn = span / steps.clamp_min(1)[parent] * place
        rows = torch.cat([rows[parent], (radius[parent] * turn.cos())[:, None]], 1)
        radius = radius[parent] * turn.sin()
    return torch.cat([rows, radius[:, None]], 1)
