"""Exhaustive answers for tiny inputs. They share no code with the package or the adversary."""

import functools
import itertools
import math
from typing import NamedTuple

import mpmath
import numpy as np

# Enough to invert a matrix of cosh d, whether d is 1e-12 or 60.
mp = mpmath.mp.clone()
mp.dps = 100
ROUNDING = mp.mpf(10) ** -60

PLANE_RESOLUTION = 1e-3


def partitions(items, most):
    """Every way to split `items` into at most `most` groups, each a tuple in the given order."""
    if not items:
        yield []
        return
    *earlier, last = items
    for groups in partitions(earlier, most):
        for i, group in enumerate(groups):
            yield [*groups[:i], (*group, last), *groups[i + 1 :]]
        if len(groups) < most:
            yield [*groups, (last,)]


def worst_ratio_on_line(x, kept, k, *, c=1.0) -> float:
    """The exact supremum of Φ_x(C) / Φ_kept(C) over at most k centres, for `x` of shape [n, 1].

    A centre within t of all of [low, high] can be t + max(p - high, low - p) from p and no more,
    so each partition of the kept rows is at its worst at the least t that it allows.
    """
    positions = [2 * mp.atanh(mp.sqrt(c) * value) for (value,) in x.tolist()]
    kept_positions = sorted({positions[i] for i in kept})
    dropped = set(positions) - set(kept_positions)
    if not dropped:
        return 1.0
    if len(kept_positions) <= k:
        return math.inf

    worst = 1
    for groups in partitions(kept_positions, k):
        radius = max(group[-1] - group[0] for group in groups) / 2
        excess = max(min(max(p - group[-1], group[0] - p) for group in groups) for p in dropped)
        worst = max(worst, 1 + excess / radius)
    return float(worst)


def worst_ratio_in_plane(x, kept, k, *, c=1.0) -> float:
    """The largest Φ_x(C) / Φ_kept(C) for `x` of shape [n, 2], within about 4 of the origin.

    It is exact for each partition of the kept rows and each radius on a grid that runs to twice
    the diameter, so over those radii it falls short by a factor of 1 + PLANE_RESOLUTION at most.
    """
    points = np.array([complex(*row) for row in x.tolist()]) * math.sqrt(c)
    kept_points = np.unique(points[[int(i) for i in kept]])
    dropped = np.setdiff1d(points, kept_points)
    if not len(dropped):
        return 1.0
    if len(kept_points) <= k:
        return math.inf

    distinct = np.unique(points)
    spans = 2 * np.arctanh(abs(_seen_from(distinct[:, None], distinct)))
    least, most = spans[spans > 0].min() / 2, 2 * spans.max()
    radii = np.exp(np.arange(math.log(least), math.log(most), math.log1p(PLANE_RESOLUTION)))
    return max(
        1.0, *(_worst_ratio_at_origin(_seen_from(p, kept_points), k, radii) for p in dropped)
    )


def _seen_from(origin, points):
    return (points - origin) / (1 - np.conj(origin) * points)


def _worst_ratio_at_origin(kept_points, k, radii):
    corners = list(_corners(kept_points, radii))

    @functools.cache
    def reach(group):
        """How far from the origin a centre can be and cover `group`, by radius; 0 if none can."""
        norms = np.zeros_like(radii)
        for circles, norm, is_covered in corners:
            if circles <= set(group):
                norms = np.maximum(norms, norm * is_covered[list(group)].all(axis=0))
        return 2 * np.arctanh(norms)

    return max(
        float((np.min([reach(group) for group in groups], axis=0) / radii).max())
        for groups in partitions(list(range(len(kept_points))), k)
    )


def _corners(points, radii):
    """Candidates for a centre: the circles it is on, and by radius its norm and what it covers.

    Hyperbolic discs are Euclidean discs, and the outermost point of their intersection is the
    outermost point of one of them or a crossing of two circles.
    """
    points, sizes = points[:, None], np.tanh(radii / 2)
    shrink = 1 - (sizes * abs(points)) ** 2
    middles, widths = points * (1 - sizes**2) / shrink, sizes * (1 - abs(points) ** 2) / shrink

    corners = [([i], middles[i] * (1 + widths[i] / abs(middles[i]))) for i in range(len(points))]
    for i, j in itertools.permutations(range(len(points)), 2):
        axis = middles[j] - middles[i]
        cosine = (widths[i] ** 2 + abs(axis) ** 2 - widths[j] ** 2) / (2 * widths[i] * abs(axis))
        turn = np.exp(1j * np.arccos(cosine.clip(-1, 1)))
        crossing = middles[i] + widths[i] * turn * axis / abs(axis)
        corners.append(([i, j], np.where(abs(cosine) <= 1, crossing, 0)))

    for circles, corner in corners:
        is_covered = abs(corner - middles) <= widths
        is_covered[circles] = True
        yield set(circles), abs(corner), is_covered


def optimal_centres(x, k, *, c=1.0) -> tuple[np.ndarray, float]:
    """At most k optimal centres for up to about 12 ball rows, and their radius.

    The radius is right to the last bit; the centres are then rounded to float64.
    """
    centres, radius = _optimal_centres(frozenset(map(tuple, x.tolist())), k, c)
    return np.array(centres), radius


@functools.cache
def _optimal_centres(rows, k, c):
    balls = _EnclosingBalls(sorted(rows), c)
    best_cosh, best_groups = mp.inf, []

    def place(row, groups):
        nonlocal best_cosh, best_groups
        cosh_radius = max((balls.around(group).cosh_radius for group in groups), default=1)
        if cosh_radius >= best_cosh:
            return
        if row == len(balls.points):
            best_cosh, best_groups = cosh_radius, groups
            return
        if len(groups) < k:
            place(row + 1, [*groups, (row,)])
        for i, group in enumerate(groups):
            place(row + 1, [*groups[:i], (*group, row), *groups[i + 1 :]])

    place(0, [])
    centres = [balls.centre(balls.around(group)) for group in best_groups]
    return centres, float(mp.acosh(best_cosh) / mp.sqrt(c))


class _Ball(NamedTuple):
    """Its centre is the sum of weight times row, on the hyperboloid."""

    weights: dict
    cosh_radius: mpmath.mpf


class _EnclosingBalls:
    """Smallest balls around groups of distinct rows.

    A ball is the smallest around a group if and only if it holds the group and its centre is a
    positive combination of rows on its boundary. Both are checked, so no iteration is trusted.
    """

    def __init__(self, rows, c):
        self.unit = mp.sqrt(c)
        self.points = [self._lift([self.unit * value for value in row]) for row in rows]
        self.cosh = [
            [p[0] * q[0] - mp.fdot(p[1:], q[1:]) for q in self.points] for p in self.points
        ]
        self.around = functools.cache(self._around)
        self.through = functools.cache(self._through)

    def centre(self, ball):
        axes = zip(*(self.points[i] for i in ball.weights), strict=True)
        time, *space = (mp.fdot(ball.weights.values(), axis) for axis in axes)
        return [float(value / (1 + time) / self.unit) for value in space]

    @staticmethod
    def _lift(row):
        stretch = 2 / (1 - mp.fdot(row, row))
        return [stretch - 1, *(stretch * value for value in row)]

    def _around(self, group):
        if len(group) == 1:
            return _Ball({group[0]: 1}, mp.mpf(1))
        ball = self.around(group[:-1])
        while outside := [row for row in group if not self._holds(ball, row)]:
            ball = self._grow(ball, outside[0])
        return ball

    def _grow(self, ball, newcomer):
        """The smallest ball around the support of `ball` and a row outside it."""
        for size in range(len(ball.weights), 0, -1):
            for stayers in itertools.combinations(ball.weights, size):
                grown = self.through(tuple(sorted((*stayers, newcomer))))
                if grown and all(self._holds(grown, row) for row in ball.weights):
                    return grown
        raise ArithmeticError("no support was found: raise the working precision")

    def _through(self, support):
        """The ball with `support` on its boundary and its centre in their hull, if there is one."""
        if len(support) > len(self.points[0]):
            return None
        gram = mp.matrix([[self.cosh[i][j] for j in support] for i in support])
        try:
            shares = list(mp.lu_solve(gram, mp.ones(len(support), 1)))
        except ZeroDivisionError:
            return None
        if min(shares) < 0:
            return None
        cosh_radius = 1 / mp.sqrt(sum(shares))
        weights = {row: share * cosh_radius for row, share in zip(support, shares, strict=True)}
        return _Ball(weights, cosh_radius)

    def _holds(self, ball, row):
        cosh_distance = mp.fdot((weight, self.cosh[row][i]) for i, weight in ball.weights.items())
        return cosh_distance <= ball.cosh_radius * (1 + ROUNDING)
