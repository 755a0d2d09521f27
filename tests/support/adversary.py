"""Search for centres that cover a subset well and the whole input badly.

This knows the promise and nothing of its proof, and shares no code with the package. The search
uses plain float64 in the unit ball. Only the verdict needs to be accurate: whatever the search
returns is a set of points of the ball, and they are measured against the rows as given.
"""

import functools
import math
from fractions import Fraction

import numpy as np
from scipy.spatial.distance import cdist

TARGETS = 12
# Trials that enter a round, and its first and last step as shares of the cover radius.
ROUNDS = ((60, 0.2, 0.02), (16, 0.06, 0.005), (4, 0.02, 0.0003))
STEPS_PER_ROUND = 50
MOMENTUM = 0.7
# Beyond a few units the space is a tree, and a longer step only lands on a wrong branch.
LONGEST_STRIDE = 5.0
LARGEST_NORM = 1 - 2e-15
TINY = 1e-300


def worst_ratio(x, kept, k, *, seed=0, c=1.0) -> float:
    """The largest Φ_x(C) / Φ_kept(C) found over sets C of at most k centres.

    `x` is [n, D] in the ball of curvature `c`, and `kept` indexes it. The ratio is attained, to
    about 1e-14, so a value above 1 + ε refutes ε.
    """
    x = _as_float64(x)
    kept_rows = np.unique(x[_as_float64(kept).astype(int)], axis=0)
    gaps = distances(x, kept_rows, c=c).min(axis=1, initial=math.inf)
    if not gaps.any():
        return 1.0
    if len(kept_rows) <= k:
        return math.inf

    unit = math.sqrt(c)
    rng = np.random.default_rng(seed)
    finalists = _search(kept_rows * unit, x[gaps > 0] * unit, k, rng) / unit
    return max(
        cover_radius(x, centres, c=c) / cover_radius(kept_rows, centres, c=c)
        for centres in finalists
    )


def cover_radius(x, centres, *, c=1.0) -> float:
    """Φ_x(centres): the largest distance from a row to its nearest centre."""
    return float(distances(x, centres, c=c).min(axis=1).max())


def distances(x, y, *, c=1.0) -> np.ndarray:
    """The [n, m] distances between ball rows, to a few ulps however close to the boundary."""
    x, y = _as_float64(x), _as_float64(y)
    depths = np.outer(_exact_depths(x, c), _exact_depths(y, c))
    return 2 * np.arcsinh(cdist(x, y) * np.sqrt(c / depths)) / math.sqrt(c)


def _as_float64(values):
    if hasattr(values, "detach"):
        values = values.detach().cpu().double()
    return np.asarray(values, dtype=np.float64)


def _exact_depths(x, c):
    return _remembered_depths(x.tobytes(), x.shape, c)


@functools.lru_cache(64)
def _remembered_depths(data, shape, c):
    """1 - c‖x‖² without cancellation: halves of 26 bits multiply exactly, and fsum adds exactly."""
    x = np.frombuffer(data).reshape(shape)
    spread = x * (2**27 + 1)
    high = spread - (spread - x)
    low = x - high
    depths = []
    for terms in np.hstack([high * high, 2 * high * low, low * low]).tolist():
        head = math.fsum(terms)
        tail = math.fsum([*terms, -head])
        depths.append(float(1 - Fraction(c) * (Fraction(head) + Fraction(tail))))
    if min(depths, default=1) <= 0:
        raise ValueError("a point lies outside the ball")
    return depths


def _search(kept, dropped, k, rng):
    """Sets of centres [trials, k, D]: many rough trials, of which ever fewer are refined."""
    targets = _exposed_rows(kept, dropped, rng)
    tree_covers = _cover_toward(targets, kept, k)
    starts = [
        tree_covers,
        _retreat(tree_covers, targets, kept),
        _cover_toward(_random_interior_points(kept, len(targets), rng), kept, k),
        _cover_farthest_first(targets, kept, k),
        _cover_at_random(len(targets), kept, k, rng),
    ]
    centres, targets = np.concatenate(starts), np.tile(targets, (len(starts), 1))

    for trials, first_step, last_step in ROUNDS:
        steps = np.geomspace(first_step, last_step, STEPS_PER_ROUND)
        centres = _climb(centres[:trials], targets[:trials], kept, steps)
        misses = _rough_distances(centres, dropped).min(axis=1)
        radii = _rough_distances(centres, kept).min(axis=1).max(axis=1)
        ranking = np.argsort(-misses.max(axis=1) / (radii + TINY))
        centres, targets = centres[ranking], dropped[misses.argmax(axis=1)][ranking]
    return centres


def _exposed_rows(kept, dropped, rng):
    """Dropped rows far from the nearest kept row, far from all of them, or drawn at random."""
    to_kept = _rough_distances(dropped, kept)
    share = TARGETS // 3
    loneliest = np.argsort(-to_kept.min(axis=1))[: share + 1]
    outermost = np.argsort(-to_kept.mean(axis=1))[:share]
    drawn = rng.permutation(len(dropped))[: share - 1]
    return dropped[np.resize(np.concatenate([loneliest, outermost, drawn]), TARGETS)]


def _random_interior_points(kept, count, rng):
    ends = kept[rng.integers(len(kept), size=(2, count))]
    return _walk(*ends, _paired_distances(*ends) * rng.uniform(size=count))


def _cover_toward(roots, kept, k):
    """The cover that is optimal in a tree: from the deepest uncovered row, walk toward the root."""
    heights = _rough_distances(roots, kept)

    def cover(radii):
        uncovered = np.ones_like(heights, dtype=bool)
        centres = []
        for _ in range(k):
            deepest = kept[np.where(uncovered, heights, -1).argmax(axis=1)]
            centres.append(_walk(deepest, roots, radii))
            uncovered &= _rough_distances(centres[-1], kept) > 1.001 * radii[:, None]
        return np.stack(centres, axis=1), ~uncovered.any(axis=1)

    # Bisect the logarithm, since clusters may be any number of times smaller than their spacing.
    enough = heights.max(axis=1)
    too_small = enough * 1e-12
    for _ in range(11):
        radii = np.sqrt(too_small * enough)
        _, covered = cover(radii)
        too_small, enough = np.where(covered, too_small, radii), np.where(covered, radii, enough)
    return cover(enough)[0]


def _retreat(centres, targets, kept):
    """The centres one cover radius farther from the target: a looser cover can be a worse one."""
    radii = _rough_distances(centres, kept).min(axis=1).max(axis=1)[:, None, None]
    targets, depths = targets[:, None], _depths(centres)[..., None]
    chords = _norms(centres - targets)
    products = depths * _depths(targets)[..., None]
    away = _pull(centres, depths, chords, products, -1, lambda shares: shares * targets)
    return _move(centres, depths, np.minimum(radii, LONGEST_STRIDE) * away)


def _cover_farthest_first(targets, kept, k):
    """Centres on kept rows, each as far as it can be from the target and from those before."""
    nearest = _rough_distances(targets, kept)
    centres = []
    for _ in range(k):
        centres.append(kept[nearest.argmax(axis=1)])
        nearest = np.minimum(nearest, _rough_distances(centres[-1], kept))
    return np.stack(centres, axis=1)


def _cover_at_random(count, kept, k, rng):
    return np.stack([kept[rng.permutation(len(kept))[:k]] for _ in range(count)])


def _climb(centres, targets, kept, steps):
    """Ascend d(target, C) / Φ_kept(C) in each trial, and return the best centres on the way."""
    best_centres, best_ratios = centres.copy(), np.zeros((len(centres), 1, 1))
    velocity = np.zeros_like(centres)
    targets = targets[:, None]
    # A trial's target is one more column after the kept rows, so that one pass measures both.
    row_depths = np.hstack([np.tile(_depths(kept), (len(targets), 1)), _depths(targets)])[:, None]

    def sum_of_rows(shares):
        return shares[..., :-1] @ kept + shares[..., -1:] * targets

    for step in steps:
        depths = _depths(centres)[..., None]
        chords = np.concatenate([_chords(centres, kept), _norms(centres - targets)], axis=2)
        products = depths * row_depths
        lengths = 2 * np.arcsinh(chords / np.sqrt(products))
        nearest = lengths.min(axis=1, keepdims=True)
        radii = nearest[..., :-1].max(axis=2, keepdims=True)
        ratios = nearest[..., -1:] / (radii + TINY)
        np.copyto(best_centres, centres, where=ratios > best_ratios)
        best_ratios = np.fmax(best_ratios, ratios)

        # Softening max and min over one stride lets a centre slide along a ridge between rows.
        stride = step * np.minimum(radii + TINY, LONGEST_STRIDE)
        pulls = np.exp((nearest[..., :-1] - radii) / stride)
        pulls *= np.maximum(ratios, 1) / pulls.sum(axis=2, keepdims=True)
        pushes = np.exp((nearest[..., -1:] - lengths[..., -1:]) / stride)
        pushes /= -pushes.sum(axis=1, keepdims=True)
        strengths = np.concatenate([pulls * (lengths == nearest)[..., :-1], pushes], axis=2)
        force = _pull(centres, depths, chords, products, strengths, sum_of_rows)
        # Each centre moves at its own pace, or those that do not yet matter would never move.
        force /= abs(strengths).sum(axis=2, keepdims=True) + TINY
        velocity = MOMENTUM * velocity + force
        centres = _move(centres, depths, stride * velocity)
    return best_centres


def _pull(centres, depths, chords, products, strengths, sum_of_rows):
    """For each centre, the sum of its unit tangents toward some rows, weighted by `strengths`.

    `products` are those of its depth and theirs, and `sum_of_rows` takes a weight for each.
    """
    squares = chords * chords
    lengths = chords * np.sqrt(squares + products)
    shares = np.divide(strengths, lengths, out=np.zeros(lengths.shape), where=lengths > 0)
    straight = sum_of_rows(shares) - shares.sum(axis=2, keepdims=True) * centres
    return depths * straight - _dots(shares, squares)[..., None] * centres


def _move(points, depths, tangents):
    """The exponential map, as a Möbius sum written so that a short step loses no digits."""
    lengths = _norms(tangents)
    sizes = np.tanh(lengths / 2)
    offsets = tangents * (sizes / (lengths + TINY))
    scale = 1 + 2 * _dots(points, offsets)[..., None] + (1 - depths) * sizes**2
    return _inside(points + (offsets + sizes**2 * points) * (depths / scale))


def _walk(starts, ends, lengths):
    """The points `lengths` along each geodesic, or its end: a positive sum on the hyperboloid."""
    spans = _paired_distances(starts, ends) + TINY
    lengths = np.minimum(lengths, spans)
    shares = np.sinh([spans - lengths, lengths]) / np.sinh(spans)
    points = np.stack([starts, ends])
    weights = 2 * shares / _depths(points)
    times = (weights - shares).sum(axis=0)
    return _inside((weights[..., None] * points).sum(axis=0) / (1 + times[:, None]))


def _inside(points):
    norms = _norms(points)
    return points * (LARGEST_NORM / np.maximum(norms, LARGEST_NORM))


def _dots(x, y):
    return np.einsum("...d,...d->...", x, y)


def _norms(vectors):
    return np.sqrt(_dots(vectors, vectors))[..., None]


def _depths(points):
    return np.maximum(1 - _dots(points, points), 1 - LARGEST_NORM)


def _chords(points, rows):
    return cdist(points.reshape(-1, rows.shape[1]), rows).reshape(*points.shape[:-1], len(rows))


def _rough_distances(points, rows):
    depths = _depths(points)[..., None] * _depths(rows)
    return 2 * np.arcsinh(_chords(points, rows) / np.sqrt(depths))


def _paired_distances(x, y):
    return 2 * np.arcsinh(_norms(x - y)[..., 0] / np.sqrt(_depths(x) * _depths(y)))
