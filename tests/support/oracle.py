"""Hyperbolic distance in mpmath, straight from the textbook formulas, on the given input values."""

import mpmath
import torch
from mpmath import mpf

mpmath.mp.dps = 120


def exact_distance(x, y, c=1.0, coordinates="ball"):
    return exact_distances(x[None], y[None], c, coordinates).item()


def exact_distances(x, y, c=1.0, coordinates="ball"):
    c = mpf(float(c))
    xs, ys = (
        [(row, _on_hyperboloid([mpf(v) for v in row], c, coordinates)) for row in rows.tolist()]
        for rows in (x, y)
    )

    def between(a, b):
        excess = max(a[0] * b[0] - mpmath.fdot(a[1:], b[1:]) - 1, 0)  # cosh d − 1
        with mpmath.workdps(25):  # nothing cancels from here on
            return float(2 * mpmath.asinh(mpmath.sqrt(excess / 2)) / mpmath.sqrt(c))

    table = [[0.0 if p == q else between(a, b) for q, b in ys] for p, a in xs]
    return torch.tensor(table, dtype=torch.float64)


def _on_hyperboloid(row, c, coordinates):
    root = mpmath.sqrt(c)
    if coordinates == "ball":
        gap = 1 - c * mpmath.fdot(row, row)
        space = [2 * root * v / gap for v in row]
    elif coordinates == "polar":
        heading = [mpmath.cos(row[1]), mpmath.sin(row[1])] if len(row) == 2 else row[1:]
        space = [mpmath.sinh(root * row[0]) * v / (mpmath.norm(heading) or 1) for v in heading]
    else:
        space = [root * v for v in (row[1:] if coordinates == "hyperboloid" else row)]
    return [mpmath.sqrt(1 + mpmath.fdot(space, space)), *space]


def distance_to_mean(x, weights, guess, c=1.0, coordinates="ball"):
    """An upper bound on the distance from `guess` to the weighted Fréchet mean of the rows.

    Half the mean of d² is 1-strongly convex, so the length of its gradient is one.
    """
    c = mpf(float(c))
    m, *rows = (
        _on_hyperboloid([mpf(v) for v in row.tolist()], c, coordinates) for row in (guess, *x)
    )
    pull = [mpf(0)] * len(m)
    for row, weight in zip(rows, weights.tolist(), strict=True):
        cosh = m[0] * row[0] - mpmath.fdot(m[1:], row[1:])
        if cosh > 1:
            share = weight * mpmath.acosh(cosh) / mpmath.sqrt(cosh**2 - 1)
            pull = [p + share * (r - cosh * v) for p, r, v in zip(pull, row, m, strict=True)]
    squared = mpmath.fdot(pull[1:], pull[1:]) - pull[0] ** 2
    return float(mpmath.sqrt(max(squared, 0) / c) / mpmath.fsum(weights.tolist()))


def distance_to_centroid(x, weights, guess, c=1.0, coordinates="ball"):
    """From `guess` to the weighted sum of the rows on the hyperboloid, scaled back onto it."""
    c = mpf(float(c))
    m, *rows = (
        _on_hyperboloid([mpf(v) for v in row.tolist()], c, coordinates) for row in (guess, *x)
    )
    time, *space = (mpmath.fdot(weights.tolist(), column) for column in zip(*rows, strict=True))
    cosh = (time * m[0] - mpmath.fdot(space, m[1:])) / mpmath.sqrt(
        time**2 - mpmath.norm(space) ** 2
    )
    return float(mpmath.acosh(max(cosh, 1)) / mpmath.sqrt(c))
