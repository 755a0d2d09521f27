"""The least ball around all rows: an active-set method, on a working set that passes grow.

With S the matrix of s² between the rows, the least enclosing ball has sinh²R = 2·max αᵀSα over
the simplex, and its centre is the α-weighted sum of the rows on the hyperboloid, rescaled. The
form is not concave, but √(1 + 2αᵀSα) is, so a local maximum is the global one. (Sα)_j, the *pull*
of row j, grows with its distance from the centre.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from .._util.devices import chunks, fetch, send
from .._util.interop import accepts_arrays
from .._util.progress import Progress
from ..geometry.charts import center_of, opposite, translate
from ..geometry.close_rows import relative_tolerance
from ..geometry.points import Array, Points, chords, s_squared, squared_norms
from ..geometry.space import Coordinates, Curvature
from ..ops.backend import Backend
from ..ops.copies import is_repeat
from ..rows.conversion import OnInvalid, Options
from ..rows.point_set import PointSet
from ..rows.resolution import is_rounded, middle_row, moved_in, rounding_of_s, unresolved
from .assign import assign_rows
from .centers import (
    BallRows,
    are_resolved,
    in_unit_ball,
    is_about,
    valid_rows,
    written_back,
)

if TYPE_CHECKING:
    from geoopt import Manifold

Floats = NDArray[np.float64]

_HOPELESS = 0.1  # a radius that may be off by this share is refused
_UNSEEN = 1e-6  # the share of a radius that rounding its centre may add without being counted
_EXACT = 1e-12  # a row counts as outside when its pull exceeds αᵀSα by this share
_BUCKETS = 256  # rows that one pass adds to the working set, unless the support is large
_LARGE = 32  # rows; for a larger support it pays to guess it, and to update an inverse in D² steps
_DRIFT = 1e-6  # a correction of this share shows that the inverse must be made again
_LEAST_PIVOT = 1e-10  # relative; below it, the rows of a guess may not be independent
_LEAST_WEIGHT = 1e-6  # of a row of a guess, as a share of the largest
_GAP = 1e-13  # between the primal and the dual value, as a share of them, at which a guess stops
_MOST_STEPS = 50  # of a guess


class EnclosingBall(NamedTuple):
    """The result of `enclosing_ball`.

    Attributes:
        center: [D], in the coordinates of `x` and rounded to its dtype.
        radius: the largest distance from that centre to a row. For ball rows, it leaves out the
            rounding of the centre if that adds under a millionth.
        support: int64. At most D + 1 rows that have the same least ball.

    >>> enclosing_ball(torch.tensor([[0.0], [0.5], [0.8]]), c=1.0).center
    tensor([0.5000])
    """

    center: Tensor
    radius: Tensor
    support: Tensor


@accepts_arrays("x")
def enclosing_ball(
    x: Tensor,
    *,
    progress: bool = False,
    manifold: Manifold | None = None,
    c: Curvature | None = None,
    coordinates: Coordinates | None = None,
    on_invalid: OnInvalid = "raise",
    backend: Backend = "auto",
) -> EnclosingBall:
    """The exact 1-center of `x`. Its support is an exact coreset for one centre.

    Shapes: `x` [n, D], with n ≥ 1, gives `center` [D] and `support` [at most D + 1].

    Returns:
        The centre, the radius, and the rows that decide them.

    Raises:
        ValueError: for an invalid row, for no rows, or for hyperboloid or polar rows that are too
            close for their distance from the origin.

    >>> ball = enclosing_ball(torch.tensor([[-0.5, 0.0], [0.0, 0.1], [0.5, 0.0]]), c=1.0)
    >>> round(ball.radius.item(), 4), ball.support.tolist()
    (1.0986, [0, 2])
    """
    rows, index = valid_rows(x, Options(manifold, c, coordinates, on_invalid, backend))
    if len(rows) == 0:
        raise ValueError("x has no finite rows, and so no enclosing ball; pass at least one")
    with Progress("enclosing", wanted=progress):
        center, support, least = _enclose(rows)
        radius = assign_rows(rows, center).distances.max()
        if is_rounded(rows):
            center, radius, support = _refined(rows, center, radius, support)
        elif radius <= least * (1 + _UNSEEN):
            radius = least
    return EnclosingBall(center.given[0].clone(), radius, index[support].sort().values)


def _enclose(rows: PointSet) -> tuple[PointSet, Tensor, Tensor]:
    """The centre as it is returned, the support, and the radius before the centre was rounded."""
    ball_rows = BallRows(rows)
    center, dual = least_ball(ball_rows)
    support = send(torch.from_numpy(dual.support), rows.device)
    least = rows.space.unit * math.asinh(math.sqrt(2 * dual.value))
    if least == 0 and (rows.is_clipped is None or not rows.is_clipped[0]):
        return rows.cut(0, 1), support, least  # the way through the ball would round this row
    return ball_rows.as_returned(center), support, least


def _refined(
    rows: PointSet, center: PointSet, radius: Tensor, support: Tensor
) -> tuple[PointSet, Tensor, Tensor]:
    """Solves again about the origin, where the same rows keep all their digits, if that matters."""
    s = (radius / (2 * rows.space.unit)).sinh()
    lowest = rows.space.length(s - rounding_of_s(rows, rows.w.max(), center.w[0]))
    error = float(radius / lowest - 1) if lowest > 0 else math.inf
    if error <= 2 * relative_tolerance(rows.w.dtype) or (rows.own == rows.own[:1]).all():
        return center, radius, support
    anchor = middle_row(rows) if error > _HOPELESS else center.given
    if (moved := moved_in(anchor, rows)) is not None:
        inner, support, _ = _enclose(moved)
        labels, distances, _ = assign_rows(moved, inner)
        other = written_back(anchor, inner, moved, rows)
        if (other_radius := assign_rows(rows, other).distances.max()) < radius:
            center, radius = other, other_radius
        is_least = is_about(rows, radius, distances.max(), _HOPELESS)
        if error > _HOPELESS and is_least and are_resolved(moved, inner, labels, distances):
            return center, radius, support
    if error > _HOPELESS:
        raise unresolved("their centre")
    return center, radius, support


class Dual(NamedTuple):
    """The least ball around the rows `support`, which all lie on its sphere."""

    support: NDArray[np.int64]
    alpha: Floats
    value: float  # αᵀSα


def least_ball(rows: BallRows, tolerance: float = _EXACT) -> tuple[Points, Dual]:
    """Its centre and its dual. No row's pull is over 1 + `tolerance` times the value."""
    first = rows.points.w.argmax()[None]
    working, some = _on_host(rows, first)
    dual = Dual(np.zeros(1, dtype=np.int64), np.ones(1), 0.0)
    while True:
        support = some.take(torch.from_numpy(dual.support))
        sphere = _Sphere.of(support.z, support.w, torch.from_numpy(dual.alpha))
        mean, value = (sphere.origin + sphere.mean)[None], some.w.new_tensor([dual.value])
        center = center_of(mean, sphere.mass[None], value, rows.c)
        is_hard = tolerance == _EXACT and len(dual.support) > _LARGE
        buckets = min(len(rows), max(_BUCKETS, 16 * some.z.shape[1] * is_hard))
        table = _pulls(rows.points, sphere, buckets)
        pull, lines = table.max(0)
        far = torch.arange(buckets, device=first.device).add_(lines, alpha=buckets)
        outside = (table > dual.value * (1 + tolerance)).sum()
        far, found, pull, outside = _on_host(rows, far, pull, outside)
        new = (~torch.isin(far, working) & ((pull > dual.value) | is_hard)).nonzero()[:, 0]
        working, some, before = torch.cat([working, far[new]]), some.join(found.take(new)), dual
        if is_hard and outside > _LARGE:
            guess = _guess(some, center, rows.c)
            dual = guess if guess is not None and guess.value > dual.value else dual
        # A support that outgrows this may be better guessed, in the next pass.
        most = _LARGE if tolerance == _EXACT and not is_hard else len(working)
        dual = _grow(some.z.numpy(), some.w.numpy(), dual, tolerance, most)
        if dual is before:
            z, w = (send(part.to(pull.dtype), first.device) for part in (center.z, center.w))
            return Points(z, w), dual._replace(support=working.numpy()[dual.support])


def _on_host(rows: BallRows, index: Tensor, *others: Tensor) -> tuple[Any, ...]:
    """`index`, those rows in float64, and the `others`, for one wait."""
    found = rows.points.take(index)
    index, z, w, *rest = fetch(index, found.z, found.w, *others)
    return index, Points(z.double(), w.double()), *rest


def _pulls(points: Points, sphere: _Sphere, width: int) -> Tensor:
    """Those of all rows, in lines of `width`. The last line is filled up with −∞."""
    z, w = points.z, points.w
    vectors = send(torch.stack([sphere.origin, sphere.mean]).to(w.dtype), w.device)
    sphere = _Sphere(vectors[0], vectors[1], float(sphere.variance), float(sphere.mass))
    pulls = w.new_full((len(w) + -len(w) % width,), -math.inf)
    for part in chunks(len(w), z.shape[1], z.device):
        pulls[: len(w)][part] = sphere.pull(z[part], w[part])
    return pulls.view(-1, width)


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


def _grow(z: Floats, w: Floats, dual: Dual, tolerance: float, most: int) -> Dual:
    """The least ball around rows (z, w), from the least around some of them.

    It stops early with a support of over `most` rows.
    """
    while True:
        sphere = _Sphere.of(z[dual.support], w[dual.support], dual.alpha)
        pull = sphere.pull(z, w)
        if pull.max() <= dual.value * (1 + tolerance):
            return dual
        # A matrix product finds the later rows to admit. It may cancel, so this loop has the say.
        local = z - sphere.origin - sphere.mean
        norms, active, before = squared_norms(local), _ActiveSet(z, w, dual), dual
        while pull[entering := int(pull.argmax())] > dual.value * (1 + tolerance):
            if (grown := active.admit(entering)) is None or not grown.value > dual.value:
                break
            dual = grown
            if len(own := dual.support) > most:
                return dual
            mass = dual.alpha * w[own]
            pull = w * (mass.sum() * norms - local @ (2 * mass @ local[own]) + mass @ norms[own])
            pull[own] = 0
        if dual is before:  # what is left is rounding
            return dual


class _ActiveSet:
    """Rows of (z, w) that are equally far from the centre, with their weights α.

    It holds the matrix S of their s², with a constant border in row and column 0 for Σα = 1.
    """

    def __init__(self, z: Floats, w: Floats, dual: Dual) -> None:
        self._z, self._w, self._size = z, w, len(own := dual.support)
        most = min(len(w), z.shape[1] + 1) + 1
        self._rows, self._alpha = np.resize(own, most), np.resize(dual.alpha, most)
        self._bordered, self._inverse = np.zeros((2, most + 1, most + 1))
        self._has_inverse = False
        self._table[:] = _s_squared_table(Points(*map(torch.from_numpy, (z[own], w[own])))).numpy()

    @property
    def _table(self) -> Floats:
        return self._bordered[1 : self._size + 1, 1 : self._size + 1]

    def admit(self, entering: int) -> Dual | None:
        """Shifts weight to `entering` until it is on the sphere too, or fails and is spoiled.

        The support stays equidistant from the centre all the way, and a row whose weight runs out
        leaves it. This is an active-set step that keeps S negative definite on the support's face.
        """
        z, w, rows, own = self._z, self._w, self._rows[: self._size], 0.0
        column = s_squared(z[rows], w[rows], z[entering], w[entering])
        while self._size:
            try:
                target, solution = self._solve(column)
            except np.linalg.LinAlgError:
                return None
            giving, closing = solution[1:], float(target @ solution)
            alpha = self._alpha[: self._size]
            lead = column @ alpha - self._table[0] @ alpha - column[0] * own
            # D + 1 rows fix a sphere, so with that many, one has to leave.
            step = max(lead, 0) / closing if closing > 0 and self._size <= z.shape[1] else np.inf
            shrinking = np.flatnonzero(giving > 0)
            if len(shrinking) == 0:
                return None
            limits = alpha[shrinking] / giving[shrinking]
            own += (length := min(step, limits.min()))
            np.maximum(alpha - length * giving, 0, out=alpha)
            if step < limits.min():
                if self._has_inverse:  # the Schur complement of the row to come is −closing
                    end = len(solution)
                    self._inverse[end, : end + 1] = self._inverse[: end + 1, end] = 0
                    self._subtract(np.append(solution, -1.0), closing)
                break
            leaving = shrinking[limits.argmin()]
            column[leaving] = column[-1]
            column = column[:-1]
            self._remove(leaving)
        return self._append(entering, own, column)

    def _solve(self, column: Floats) -> tuple[Floats, Floats]:
        """The bordered `column`, and the inverse of the bordered matrix times that."""
        end = self._size + 1
        system, inverse = self._bordered[:end, :end], self._inverse[:end, :end]
        self._has_inverse &= self._size > _LARGE
        if self._has_inverse:
            target = np.append(system[0, 1], column)
            solution = inverse @ target
            correction = inverse @ (target - system @ solution)
            if np.abs(correction).max() <= _DRIFT * np.abs(solution).max():
                return target, solution + correction
        system[0, 1:] = system[1:, 0] = border = self._table.max() or 1.0
        target = np.append(border, column)
        if self._size > _LARGE:
            inverse[:], self._has_inverse = np.linalg.inv(system), True
        return target, np.linalg.solve(system / border, target / border)

    def _subtract(self, vector: Floats, divisor: float) -> None:
        """From the inverse, in place, the outer product of `vector` over `divisor`."""
        end, own = len(vector), torch.from_numpy(vector)
        torch.from_numpy(self._inverse)[:end, :end].addr_(own / divisor, own, alpha=-1)

    def _append(self, row: int, weight: float, column: Floats) -> Dual:
        self._rows[self._size], self._alpha[self._size] = row, weight
        end = self._size = self._size + 1
        edge = np.concatenate([self._bordered[0, 1:2], column, [0.0]])
        self._bordered[end, : end + 1] = self._bordered[: end + 1, end] = edge
        self._alpha[:end] = alpha = self._alpha[:end] / self._alpha[:end].sum()
        return Dual(self._rows[:end].copy(), alpha, float(alpha @ (self._table @ alpha)))

    def _remove(self, place: int) -> None:
        """The last row takes its place."""
        last, gone = self._size, place + 1
        if self._has_inverse:
            self._subtract(self._inverse[gone, : last + 1].copy(), self._inverse[gone, gone])
        for matrix in (self._bordered, self._inverse):
            matrix[gone, : last + 1] = matrix[last, : last + 1]
            matrix[: last + 1, gone] = matrix[: last + 1, last]
        self._rows[place], self._alpha[place] = self._rows[last - 1], self._alpha[last - 1]
        self._size -= 1


def _s_squared_table(points: Points) -> Tensor:
    return chords(points.z, points.z).square_() * torch.outer(points.w, points.w)


def _guess(rows: Points, center: Points, c: float) -> Dual | None:
    """The least ball around some of `rows`, which is usually that around all.

    When many wide rows lie at nearly one distance, the active-set method exchanges rows many times
    D times. This takes a few dozen matrix products instead, and that method only has to finish.
    """
    distinct = (~is_repeat(rows.z)).nonzero()[:, 0]
    shift, one = opposite(in_unit_ball(center, c)), center.w.new_ones(())
    b, margin = translate(shift, in_unit_ball(rows.take(distinct), c), one)
    v = 2 * b / margin
    weights, order = _interior_point(squared_norms(v) / (2 / margin[:, 0]), v).sort(descending=True)
    support = distinct[order[weights > _LEAST_WEIGHT * weights[0]][: v.shape[1] + 1]]
    table = _s_squared_table(rows.take(support))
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
            return Dual(support.numpy(), alpha.numpy(), float(alpha @ table @ alpha))
        support, table = support[stays], table[stays][:, stays]
    return None


def _interior_point(u: Tensor, v: Tensor) -> Tensor:
    """Nearly the dual weights of rows at (1 + u, v) on the hyperboloid.

    With the centre at (√(1 + |y|²), y), the largest cosh d − 1 is convex in y. This minimises a
    bound on it, by Mehrotra's predictor and corrector.
    """
    y, bound = torch.zeros_like(v[0]), 1.5 * u.max()
    weights, slacks = torch.full_like(u, 1 / len(u)), bound - u

    def newton_step(change: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The moves for that `change` in weights · slacks, and the share that is feasible."""
        target = -(weights + (change + weights * excess) / slacks) @ jacobian
        target[-1] -= 1
        move = torch.cholesky_solve(target[:, None], factor)[:, 0]  # of y and the bound
        d_slacks = -excess - jacobian @ move
        d_weights = (change - weights * d_slacks) / slacks
        steepest = torch.maximum(-d_weights / weights, -d_slacks / slacks).max()
        return move, d_weights, d_slacks, 1 / steepest.clamp_min(1)

    for _ in range(_MOST_STEPS):
        if not (gap := weights @ slacks) > _GAP * bound:
            break
        time = (1 + y @ y).sqrt()
        excess = u * time + (y @ y) / (1 + time) - v @ y + slacks - bound
        jacobian = pad(torch.addr(v, 1 + u, y / time, beta=-1), (0, 1), value=-1.0)
        normal = jacobian.T @ (jacobian * (weights / slacks)[:, None])
        normal.diagonal()[:-1] += weights @ (1 + u) / time  # stands for the Hessian in y
        factor, fault = torch.linalg.cholesky_ex(normal)
        if fault:
            break
        _, d_weights, d_slacks, length = newton_step(-weights * slacks)
        reached = (weights + length * d_weights) @ (slacks + length * d_slacks)
        change = (reached / gap) ** 3 * gap / len(u) - weights * slacks - d_weights * d_slacks
        move, d_weights, d_slacks, length = newton_step(change)
        length = 0.99 * length
        y, bound = y + length * move[:-1], bound + length * move[-1]
        weights, slacks = weights + length * d_weights, slacks + length * d_slacks
    return weights
