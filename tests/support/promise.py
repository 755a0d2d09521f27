"""The promise, as an assertion."""

import functools
import math

import numpy as np
import torch

from tests.support.adversary import cover_radius, distances, worst_ratio

# The error of the judges' own arithmetic. The package gets no allowance.
JUDGE_ROUNDING = 1e-13


def assert_promise(x, kept, k, eps, *, c=1.0, judge=worst_ratio):
    if judge is worst_ratio and _ceiling(x, kept, k, c) * (1 + JUDGE_ROUNDING) <= 1 + float(eps):
        return  # no centres can break it, so a search would be wasted
    assert verdict(x, kept, k, c=c, judge=judge) <= (1 + float(eps)) * (1 + JUDGE_ROUNDING)


def verdict(x, kept, k, *, c=1.0, judge=worst_ratio):
    """What `judge` finds. It is remembered, since the backends mostly keep the same rows."""
    rows = x.detach().cpu().double().numpy()
    return _verdict(rows.tobytes(), rows.shape, frozenset(map(int, kept)), k, c, judge)


@functools.lru_cache(256)
def _verdict(data, shape, kept, k, c, judge):
    return judge(torch.tensor(np.frombuffer(data).reshape(shape)), sorted(kept), k, c=c)


def _ceiling(x, kept, k, c):
    """An upper bound on the worst ratio, by the triangle inequality alone.

    Of any k + 1 kept rows two share a centre, and no row is more than the gap beyond a kept one.
    """
    rows = x[list(map(int, kept))]
    if len(rows) <= k:
        return math.inf
    nearest = distances(rows, rows[:1], c=c)[:, 0]
    for _ in range(k - 1):
        nearest = np.minimum(nearest, distances(rows, rows[int(nearest.argmax()), None], c=c)[:, 0])
    separation = nearest.max()
    return 1 + 2 * cover_radius(x, rows, c=c) / separation if separation else math.inf
