"""The exact 1-center: an active-set method on a working set, which passes over all rows grow.

With S the matrix of s² between the rows, the least enclosing ball has sinh²R = 2·max αᵀSα over
the simplex, and its centre is the α-weighted sum of the rows on the hyperboloid, rescaled. The
form is not concave, but √(1 + 2αᵀSα) is, so a local maximum is the global one. (Sα)_j, the *pull*
of row j, grows with its distance from the centre.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch

from .._util.devices import chunks
from ..geometry.charts import center_of
from ..geometry.points import Array, Points, chords, squared_norms
from ..rows.point_set import is_repeat
from .ball_rows import BallRows, bucket_maxima, in_unit_ball, moved
from .interior_point import likely_support
from .support import Floats, Indices, Support

EXACT = 1e-12  # a row counts as outside when its pull exceeds αᵀSα by this share
_BUCKETS = 256  # rows that one pass adds to the working set, unless the support is large
_MANY = 32  # rows in the support, and outside the ball, from which guessing pays
_LEAST_PIVOT = 1e-10  # relative; below it, the rows of a guess may not be independent


class Ball(NamedTuple):
    support: Indices
    alpha: Floats
    value: float  # αᵀSα


def enclose(rows: BallRows, tolerance: float = EXACT) -> tuple[Points, Ball]:
    """The centre of the least ball around all rows, and that ball with their indices."""
    z, w = rows.points.z, rows.points.w
    working, pull = w.argmax()[None], torch.empty_like(w)
    ball = Ball(np.zeros(1, dtype=np.int64), np.ones(1), 0.0)
    while True:
        support = rows.take(working[torch.from_numpy(ball.support)])
        sphere = _Sphere.of(support.z, support.w, w.new_tensor(ball.alpha))
        mean, value = (sphere.origin + sphere.mean)[None], w.new_tensor([ball.value])
        center = center_of(mean, sphere.mass[None], value, rows.c)
        for part in chunks(len(w), z.shape[1], z.device):
            pull[part] = sphere.pull(z[part], w[part])
        is_hard = tolerance == EXACT and len(ball.support) > _MANY
        buckets = max(_BUCKETS, 16 * z.shape[1] * is_hard)
        far = bucket_maxima(pull, torch.zeros_like(w, dtype=torch.int64), 1, buckets)
        far = far[~torch.isin(far, working)]
        outside = far[pull[far] > ball.value]
        working = torch.cat([working, far if is_hard else outside])
        some, before = moved(rows.take(working), "cpu"), ball
        some = Points(some.z.double(), some.w.double())
        if is_hard and int((pull > ball.value * (1 + tolerance)).sum()) > _MANY:
            guess = _guess(some, moved(center, "cpu"), rows.c)
            ball = guess if guess is not None and guess.value > ball.value else ball
        # A support that outgrows this may be better guessed, in the next pass.
        most = _MANY if tolerance == EXACT and not is_hard else len(working)
        ball = _solve(some.z.numpy(), some.w.numpy(), ball, tolerance, most)
        if ball is before:
            return center, ball._replace(support=working.cpu().numpy()[ball.support])


def _guess(rows: Points, center: Points, c: float) -> Ball | None:
    """The least ball around some of `rows`, which is usually that around all."""
    distinct = (~is_repeat(rows.z)).nonzero()[:, 0]
    center = Points(center.z.double(), center.w.double())
    support = distinct[
        likely_support(in_unit_ball(rows.take(distinct), c), in_unit_ball(center, c))
    ]
    points = rows.take(support)
    table = chords(points.z, points.z).square_() * torch.outer(points.w, points.w)
    while len(support) > 1:
        # For α = (1 − Σβ, β), αᵀSα is 2·β·first − βᵀ·gram·β.
        first = table[0, 1:]
        gram = first[:, None] + first - table[1:, 1:]
        factor, fault = torch.linalg.cholesky_ex(gram)
        if fault or factor.diagonal().square().min() < _LEAST_PIVOT * gram.max():
            break
        beta = torch.cholesky_solve(first[:, None], factor)[:, 0]
        alpha = torch.cat([1 - beta.sum(0, keepdim=True), beta])
        if (stays := alpha > 0).all():
            return Ball(support.numpy(), alpha.numpy(), float(alpha @ table @ alpha))
        support, table = support[stays], table[stays][:, stays]
    return None


class _Sphere(NamedTuple):
    """Σ γ_i·|z − z_i|² is |z − mean|² plus the variance, for weights γ that sum to 1.

    The differences are taken from a support row, so that a tiny ball keeps its digits.
    """

    origin: Any
    mean: Any
    variance: Any
    mass: Any

    @staticmethod
    def of(z: Array, w: Array, alpha: Array) -> _Sphere:
        mass = alpha * w
        gamma, local = mass / mass.sum(), z - z[0]
        mean = (gamma[:, None] * local).sum(0)  # no matrix product, which autocast would narrow
        return _Sphere(z[0], mean, (gamma * squared_norms(local - mean)).sum(), mass.sum())

    def pull(self, z: Array, w: Array) -> Array:
        return (squared_norms(z - self.origin - self.mean) + self.variance) * w * self.mass


def _solve(z: Floats, w: Floats, ball: Ball, tolerance: float, most: int) -> Ball:
    """The least ball around rows (z, w), from `ball`, the least around some of them.

    It stops early with a support of over `most` rows.
    """
    while True:
        sphere = _Sphere.of(z[ball.support], w[ball.support], ball.alpha)
        pull = sphere.pull(z, w)
        if pull.max() <= ball.value * (1 + tolerance):
            return ball
        # A matrix product finds the later rows to admit. It may cancel, so this loop has the say.
        local = z - sphere.origin - sphere.mean
        norms, support, before = squared_norms(local), Support(z, w, ball.support, ball.alpha), ball
        while pull[entering := int(pull.argmax())] > ball.value * (1 + tolerance):
            if not support.admit(entering) or not (value := support.value()) > ball.value:
                break
            ball = Ball(support.rows.copy(), support.alpha.copy(), value)
            if len(ball.support) > most:
                return ball
            mass = ball.alpha * w[ball.support]
            pull = w * (
                mass.sum() * norms
                - local @ (2 * mass @ local[ball.support])
                + mass @ norms[ball.support]
            )
            pull[ball.support] = 0
        if ball is before:  # what is left is rounding
            return ball
