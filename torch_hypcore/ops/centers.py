"""The centres of clusters: of least Σ weight · s², of the least ball, and of a cover by balls."""

from __future__ import annotations

import enum
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from ctypes import c_double
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._util.devices import chunks, most_elements
from ..geometry.charts import BallPoint, center_of, damping_at, exp_at, step_toward
from ..geometry.points import Points, s_squared, squared_norms
from ..geometry.precision import working_dtype
from . import native
from .anchors import distance_table, nearest
from .backend import Kernel, choose_kernel
from .groups import check_offsets
from .operator import MOST_PICKS, check_counts, check_points, check_tensors, operator

_PLAIN_STEPS = 10  # before Newton's. In C++, they cost less than one of those
_MOST_NEWTON_STEPS = 100
_LEAST_DAMPING = 2.0**-12  # a cell whose step must be cut below this is at the limit of rounding
_ROUGH = 1e-3  # the relative residual that serves for a Newton step
_MOST_CUDA_TRIES = 8  # for a seed
_MOST_SHARED_STEPS = 8  # seeds from one pass over the rows
_WIDE = 128  # columns
_MOST_STEPS = 2000  # for the ball of one cell
_MOST_CACHED = 2**21  # entries of its S
_MOST_TRIES = 30  # for the medoid of one cell
_BLOCK, _DISCRETE_BLOCK = 256, 32  # open rows whose balls a sweep places at once, some in vain
_FIRST_BALLS, _FEW_PAIRS = 32, 2**18  # a sweep tests more pairs than those by runs of balls
_MANY_BALLS = 1024  # for a packing of so many, secants stand for bisection
_MOST_SECANTS = 8
_MOST_SORTED = 2**23  # values of which a sweep holds a copy
_MOST_CUDA_BLOCKS = 512  # of a sweep


class Centroids(NamedTuple):
    """One entry for each cluster, in the dtype of w."""

    centers: Points  # a cluster without weight keeps its centre
    weights: Tensor
    values: Tensor  # the weighted mean of s² between two of its rows
    costs: Tensor  # if damped, Σ weight · d² to the old centre, before the damping


def _cells_of(p: Points) -> tuple[Points, Tensor, Tensor, Points, float]:
    p = p.cut(0, 150)
    labels = torch.arange(len(p), device=p.z.device) % 4
    return p, labels, 1 / p.w, Points(p.z[:5].to(p.w.dtype), p.w[:5]), 1.0


@operator(lambda p: [(*_cells_of(p)[2:0:-1], 5)], cuda=True)
def cell_sums(values: Tensor, labels: Tensor, count: int, backend: str) -> Tensor:
    """The sum of `values` [n] for each of the `labels` below `count`. On CUDA, in a fixed order."""
    if (kernel := choose_kernel(backend, values.device)) != "fake":
        check_tensors((values.numel(),), working_dtype(values.device), values.device, values=values)
        check_tensors(values.shape, torch.int64, values.device, labels=labels)
        check_counts(1, MOST_PICKS, count=count)
    if kernel != "cuda":
        return values.new_zeros(count).index_add_(0, labels, values)
    totals = values.new_empty(count)
    _run_on_cells("cell_sums", labels, 0, count, values, len(values), count, totals)
    return totals


def _run_on_cells(name: str, labels: Tensor, dim: int, count: int, *arguments: Any) -> None:
    """A kernel of csrc/cuda/cells.cu."""
    words = native.scratch_size("cell_scratch", len(labels), dim, count)
    given = *labels.int().sort(stable=True), labels.new_empty(words, dtype=torch.float64)
    native.run("cuda", labels.device, name, *given, *arguments)


def _plan(points: Points, labels: Tensor, weights: Tensor, centers: Points, backend: str) -> Kernel:
    kernel, device = choose_kernel(backend, points.z.device), points.z.device
    if kernel != "fake":
        check_points(points, weights=weights)
        check_points(centers)
        check_tensors(weights.shape, torch.int64, device, labels=labels)
        check_tensors((len(centers), points.z.shape[1]), weights.dtype, device, centers=centers.z)
        check_counts(1, MOST_PICKS, centers=len(centers))
    return kernel


@operator(lambda p: [(*_cells_of(p), damped) for damped in (False, True)], cuda=True)
def centroids(
    points: Points,
    labels: Tensor,
    weights: Tensor,
    centers: Points,
    c: float,
    backend: str,
    *,
    damped: bool = False,
) -> Centroids:
    """For each cluster of ball rows [n], by `labels` below k, the point of least Σ weight · s².

    Sums are relative to `centers` [k], in the dtype of w. With `damped`, it is a step from them
    that lowers Σ weight · d² instead: d² is concave in s², so it lies below its tangent, whose
    slope is in proportion to d / sinh d.
    """
    kernel = _plan(points, labels, weights, centers, backend)
    if kernel == "torch":
        return _centroids(points, labels, weights, centers, c, damped)
    z, given = torch.empty_like(centers.z), (weights, centers, c_double(c), damped)
    if kernel == "cpu":
        totals = z.new_empty(len(z), 4)
        native.run(kernel, z.device, "centroids", points, labels, *given, z, totals)
        w, *rest = map(torch.clone, totals.unbind(1))  # results may not share memory
    else:
        w, *rest = (torch.empty_like(centers.w) for _ in range(4))
    if kernel == "cuda":
        _run_on_cells("centroids", labels, z.shape[1], len(z), points, *given, z, w, *rest)
    return Centroids(Points(z, w), *rest)


def _centroids(
    points: Points, labels: Tensor, weights: Tensor, centers: Points, c: float, damped: bool
) -> Centroids:
    z, w, mean = points.z, points.w, torch.zeros_like(centers.z)
    weight, mass, spread, cost = (torch.zeros_like(centers.w) for _ in range(4))
    masses, parts = torch.empty_like(w), list(chunks(len(w), z.shape[1], z.device))
    for part in parts:
        own, own_weights, center = labels[part], weights[part], centers.z[labels[part]]
        if damped:
            distance = 2 * s_squared(z[part], w[part], center, centers.w[own]).sqrt().asinh()
            cost.index_add_(0, own, own_weights * distance.square())
            own_weights = own_weights * (distance / distance.sinh()).where(distance > 0, 1)
        masses[part] = own_weights * w[part]
        mean.index_add_(0, own, (z[part] - center).mul_(masses[part, None]))
        weight.index_add_(0, own, own_weights)
        mass.index_add_(0, own, masses[part])
    mean.div_(mass.where(mass > 0, 1)[:, None]).add_(centers.z)
    for part in parts:  # a second pass, since the squares less the shift would cancel
        spread.index_add_(
            0, labels[part], masses[part] * squared_norms(z[part] - mean[labels[part]])
        )
    is_held = weight > 0
    value = (2 * mass / weight * (spread / weight)).where(is_held, 0)
    found = center_of(mean, mass / weight, value, c)
    moved = Points(found.z.where(is_held[:, None], centers.z), found.w.where(is_held, centers.w))
    return Centroids(moved, weight, value, cost)


@operator(lambda p: [_cells_of(p)], cuda=True, waits=True)
def frechet_means(
    points: Points, labels: Tensor, weights: Tensor, centers: Points, c: float, backend: str
) -> Points:
    """For each cell, the point of least Σ weight · d², by Newton's method from `centers`.

    The arguments are as for `centroids`, and a cell's weights sum to 1, or to 0. A step is cut for
    as long as it would not shorten the gradient. Only the torch kernel reads values back.
    """
    if (kernel := _plan(points, labels, weights, centers, backend)) in ("cuda", "fake"):
        return _newton_on_cuda(kernel, points, labels, weights, centers, c, None)
    for _ in range(_PLAIN_STEPS if kernel == "cpu" else 0):
        centers = centroids(points, labels, weights, centers, c, backend, damped=True).centers
    cells, noise = _Tangents(points, labels, weights, c), (8 * torch.finfo(weights.dtype).eps) ** 2
    s2, damping = cells.squares(centers), torch.ones_like(centers.w)
    pull = cells.pull(centers, s2)
    for _ in range(_MOST_NEWTON_STEPS):
        size, costs = squared_norms(pull), cells.sum(4 * s2.sqrt().asinh().square(), centers)
        if not (is_open := (size > noise * costs) & (damping >= _LEAST_DAMPING)).any():
            break
        step = _conjugate_gradients(cells.hessian(centers, s2), pull * is_open[:, None], _ROUGH)
        start = BallPoint(centers.z * c**0.5, (c**0.5 / centers.w)[:, None])
        b, margin = exp_at(start, damping[:, None] * step)
        trial = Points(b / c**0.5, c**0.5 / margin[:, 0])
        trial_pull = cells.pull(trial, trial_s2 := cells.squares(trial))
        is_better = is_open & (squared_norms(trial_pull) < (1 - damping / 4) * size)
        centers = Points(
            trial.z.where(is_better[:, None], centers.z), trial.w.where(is_better, centers.w)
        )
        s2, pull = trial_s2.where(is_better[labels], s2), trial_pull.where(is_better[:, None], pull)
        damping = torch.where(is_better, (2 * damping).clamp_max(1), damping / 8)
    return Points(centers.z.clone(), centers.w.clone())


@operator(lambda p: [(*_cells_of(p), p.z[5:10].to(p.w.dtype))], cuda=True, waits=True)
def solve_hessians(
    points: Points,
    labels: Tensor,
    weights: Tensor,
    centers: Points,
    c: float,
    targets: Tensor,
    backend: str,
) -> Tensor:
    """The vectors [k, D] that the Hessians of `frechet_means` at `centers` take to `targets`."""
    if (kernel := _plan(points, labels, weights, centers, backend)) != "fake":
        check_tensors(centers.z.shape, weights.dtype, weights.device, targets=targets)
    if kernel in ("cuda", "fake"):
        return _newton_on_cuda(kernel, points, labels, weights, centers, c, targets).z
    cells = _Tangents(points, labels, weights, c)
    hessian = cells.hessian(centers, cells.squares(centers))
    return _conjugate_gradients(hessian, targets, 16 * torch.finfo(targets.dtype).eps)


def _newton_on_cuda(
    kernel: Kernel,
    points: Points,
    labels: Tensor,
    weights: Tensor,
    centers: Points,
    c: float,
    targets: Tensor | None,
) -> Points:
    z, w = torch.empty_like(centers.z), torch.empty_like(centers.w)
    if kernel == "cuda":
        given = points, weights, centers, c_double(c), targets, z.new_empty(4, *z.shape)
        _run_on_cells("frechet_means", labels, z.shape[1], len(z), *given, z, w)
    return Points(z, w)


class _Tangents(NamedTuple):
    """Rows as they are seen once their cell's centre m is moved to the origin, at curvature 1.

    There a row lies in the direction u = 2·(w·(z − m) − √c·s²·m) / sinh d. Neither term is long
    beside u, so rows far out and tiny cells keep their digits. ½·d² has the gradient −d·u, and a
    Hessian that is 1 along u and d·coth d across it.
    """

    points: Points
    labels: Tensor
    weights: Tensor
    c: float

    def squares(self, centers: Points) -> Tensor:
        """s² from each row to its centre."""
        s2 = self.points.w * centers.w.index_select(0, self.labels)
        for part, steps in self._steps(centers):
            s2[part] *= steps.square_().sum(1)
        return s2

    def sum(self, values: Tensor, centers: Points) -> Tensor:
        return torch.zeros_like(centers.w).index_add_(0, self.labels, self.weights * values)

    def pull(self, centers: Points, s2: Tensor) -> Tensor:
        """Σ weight · d · u."""
        return self._along(centers, s2, damping_at(s2))

    def hessian(self, centers: Points, s2: Tensor) -> Callable[[Tensor], Tensor]:
        excess, sinh = damping_at(s2) * (1 + 2 * s2) - 1, 2 * s2.sqrt() * (1 + s2).sqrt()
        across, inverse = self.sum(1 + excess, centers), sinh.reciprocal().where(sinh > 0, 0)

        def turned(v: Tensor) -> Tensor:
            along = -(self.c**0.5) * s2 * (centers.z * v).sum(1).index_select(0, self.labels)
            for part, steps in self._steps(centers):
                dots = steps.mul_(v.index_select(0, self.labels[part])).sum(1)
                along[part].addcmul_(dots, self.points.w[part])
            scales = (excess * inverse) * (2 * along * inverse)
            return across[:, None] * v - self._along(centers, s2, scales)

        return turned

    def _along(self, centers: Points, s2: Tensor, scales: Tensor) -> Tensor:
        """Σ weight · scale · sinh d · u."""
        total = centers.z * self.sum(-2 * self.c**0.5 * scales * s2, centers)[:, None]
        masses = 2 * scales * self.weights * self.points.w
        for part, steps in self._steps(centers):
            total.index_add_(0, self.labels[part], steps.mul_(masses[part, None]))
        return total

    def _steps(self, centers: Points) -> Iterator[tuple[slice, Tensor]]:
        z = self.points.z
        for part in chunks(len(z), 4 * z.shape[1], z.device):
            own = centers.z.index_select(0, self.labels[part])
            yield part, torch.sub(z[part], own, out=own)


def _conjugate_gradients(
    hessian: Callable[[Tensor], Tensor], target: Tensor, tolerance: float
) -> Tensor:
    """For each row of `target`. The eigenvalues lie between 1 and the largest distance."""
    solution, residual, direction = torch.zeros_like(target), target, target
    size = squared_norms(residual)[:, None]
    enough = tolerance**2 * size
    for _ in range(2 * _MOST_NEWTON_STEPS):
        if not (is_open := size > enough).any():
            break
        turned = hessian(direction)
        bend = (direction * turned).sum(1, keepdim=True)
        enough = enough.where(bend > 0, torch.inf)  # a cell without weight has none
        step = (size / bend).where(is_open & (bend > 0), 0)
        solution, residual = solution + step * direction, residual - step * turned
        before, size = size, squared_norms(residual)[:, None]
        direction = residual + (size / before).where(is_open, 0) * direction
    return solution


def _seed_examples(p: Points) -> list[tuple[Any, ...]]:
    p, draws = p.cut(0, 300), p.z[:6, :3].float().mul(99).remainder(1).view(3, 2, 3)
    grid = Points(p.z.mul(16).round(), p.w)  # whose products are exact in any precision
    return [(p, p.w.float(), 3, draws, False), (grid, p.w.float().round(), 3, draws, True)]


@operator(_seed_examples, cuda=True)
def greedy_seeds(
    points: Points, weights: Tensor, k: int, draws: Tensor, is_flat: bool, backend: str
) -> tuple[Tensor, Tensor]:
    """Greedy k-means++: of a few rows drawn by their cost, the one that lowers the sum most.

    `weights` [n] and `draws` [k, starts, tries], from 0 up to 1, are float32. It gives the seeds
    [starts, k]. If `is_flat`, distances are |Δz|, and it also gives each row's nearest seed
    [starts, n]. The CUDA kernel makes at most 8 tries.

    On the CPU, a pass over many wide rows waits for memory. So there a few steps draw their rows
    together, by the costs before the first, and each takes the best of them all.
    """
    kernel, z = choose_kernel(backend, weights.device), points.z
    (_, starts, tries), rows = draws.shape, z.shape[0]
    seeds = z.new_empty(starts, k, dtype=torch.int64)
    labels = seeds.new_zeros(starts, rows if is_flat else 0)
    if kernel == "fake":
        return seeds, labels
    check_points(points)
    check_tensors((rows,), torch.float32, z.device, weights=weights)
    check_tensors((k, starts, tries), torch.float32, z.device, draws=draws)
    check_counts(1, MOST_PICKS, rows=rows, k=k, starts=starts, tries=tries)
    if kernel == "cuda":
        draws, each = draws[..., :_MOST_CUDA_TRIES].contiguous(), (starts, _MOST_CUDA_TRIES + 1)
        squares, costs = weights.new_empty(*each, rows), points.w.new_empty(*each, rows // 256 + 1)
        given = points, weights, draws, *draws.shape, is_flat, squares, costs, seeds.new_empty(each)
        native.run(kernel, z.device, "greedy_seeds", *given, seeds, labels)
        return seeds, labels
    norms = squared_norms(z) if is_flat else z
    is_large = z.is_cpu and z.shape[1] >= _WIDE and z.numel() >= most_elements(z.device)

    def squares_to(trials: Tensor) -> Tensor:
        if not is_flat and is_large:  # it is the anchors that are repacked
            return distance_table(points, points.take(trials), backend).T.contiguous().square_()
        if not is_flat:
            return distance_table(points.take(trials), points, backend).square_()
        table = product(-2 * z[trials], z.T).add_(norms).add_(norms[trials, None])
        return table.clamp_min_(0).float()

    def drawn(costs: Tensor, shares: Tensor) -> Tensor:
        running = costs.cumsum(1)
        found = torch.searchsorted(running, shares * running[:, -1:], right=True)
        return found.clamp_max_(rows - 1).view(-1)

    found = [drawn(weights.expand(starts, -1), draws[0, :, :1])]
    squares = squares_to(found[0])
    while (step := len(found)) < k:
        steps = min(1 + step // 8, _MOST_SHARED_STEPS, k - step) if is_large else 1
        shares = draws[step : step + steps].transpose(0, 1).flatten(1)
        table = squares_to(trials := drawn(weights * squares, shares))
        firsts = torch.arange(0, len(trials), steps * tries, device=z.device)
        for _ in range(steps):
            table.view(starts, -1, rows).clamp_max_(squares.unsqueeze(1))
            winners = product(table, weights).view(starts, -1).argmin(1).add_(firsts)
            before, squares = squares, table.index_select(0, winners)
            if is_flat:
                labels.masked_fill_(squares < before, len(found))
            found.append(trials.index_select(0, winners))
    return torch.stack(found, 1), labels


def product(a: Tensor, b: Tensor) -> Tensor:
    """With `out`, which keeps autocast from narrowing it."""
    return torch.matmul(a, b, out=a.new_empty(*a.shape[:-1], *b.shape[1:]))


def _ball_examples(p: Points) -> list[tuple[Any, ...]]:
    offsets = torch.tensor([0, 1, 1, 7], device=p.z.device)
    return [(Points(p.z[:7].to(p.w.dtype), p.w[:7]), offsets, 0 * p.w[:7], 1e-6)]


@operator(_ball_examples, waits=True)
def ball_duals(
    points: Points, offsets: Tensor, start: Tensor, tolerance: float, backend: str
) -> Tensor:
    """Nearly the least ball around each cell of rows, as its dual weights α [n].

    With S the matrix of s² between a cell's rows, the least ball has sinh²R = 2·max αᵀSα over the
    simplex, and (Sα)_j, the *pull* of row j, grows with its distance from the centre. Each step
    moves weight to the row of greatest pull, from the row and by the amount that gain most: moving
    t from j to i gains 2t·(pull_i − pull_j − t·S_ij). This is sequential minimal optimisation.

    A cell stops once no pull is over 1 + `tolerance` times αᵀSα, or after 2,000 steps. z is in the
    dtype of w. `start` [n] is not negative, and may be all 0. The torch kernel works on the host.
    """
    kernel, alpha, z = choose_kernel(backend, start.device), start.clone(), points.z
    if kernel == "fake":
        return alpha
    check_points(points, start=start)
    check_tensors(z.shape, start.dtype, z.device, z=z)
    check_offsets(z.device, (offsets, len(points)))
    if kernel == "cpu":
        given = points, len(offsets) - 1, offsets, c_double(tolerance), _MOST_STEPS
        native.run(kernel, z.device, "ball_duals", *given, alpha)
        return alpha
    rows, w, weights = (column.numpy(force=True) for column in (z, points.w, alpha))
    with np.errstate(all="ignore"):
        for begin, end in itertools.pairwise(offsets.tolist()):
            if begin < end:
                _solve_ball(rows[begin:end], w[begin:end], weights[begin:end], tolerance)
    return torch.from_numpy(weights).to(z.device)


def _solve_ball(z: np.ndarray, w: np.ndarray, alpha: np.ndarray, tolerance: float) -> None:
    """In NumPy, whose calls on such short arrays cost a fraction of torch's."""
    if not alpha.any():
        alpha[0] = 1
    alpha /= alpha.sum()
    masses = alpha * w
    local = z - z[masses.argmax()]
    chords2 = squared_norms(local - masses @ local / masses.sum())
    pull = w * (masses.sum() * chords2 + masses @ chords2)

    @functools.lru_cache(max(2, _MOST_CACHED // len(w)))
    def column(row: int) -> tuple[np.ndarray, np.ndarray]:
        """Of S, and the best amount to move for each unit of lead. Copies exchange none."""
        squares = s_squared(z, w, z[row], w[row])
        return squares, np.where(squares > 0, 0.5 / squares, 0)

    for _ in range(_MOST_STEPS):
        greatest = pull.item(far := pull.argmax())
        if not greatest > alpha.dot(pull) * (1 + tolerance):
            return
        (to_far, rates), leads = column(far), greatest - pull
        amounts = np.minimum(alpha, leads * rates)
        amount = amounts.item(giver := (amounts * (leads - amounts * to_far)).argmax())
        alpha[far] += amount
        alpha[giver] -= amount
        pull += amount * (to_far - column(giver)[0])


def cell_argmax(values: Tensor, cells: Tensor, cell_count: int) -> Tensor:
    """The first row of highest value in each cell, or the number of rows if it is empty."""
    highest = values.new_full((cell_count,), -torch.inf).scatter_reduce_(0, cells, values, "amax")
    is_highest, found = values == highest[cells], cells.new_full((cell_count,), len(values))
    if values.is_cuda:  # without a wait
        rows = torch.arange(len(values), device=values.device).where(is_highest, len(values))
        return found.scatter_reduce_(0, cells, rows, "amin")
    rows = is_highest.nonzero()[:, 0]
    # By a sort, since MPS has no scatter_reduce for the least of whole numbers.
    owners, order = cells[rows].sort(stable=True)
    is_first = owners.diff(prepend=owners[:1] - 1) > 0
    return found.index_copy_(0, owners[is_first], rows[order[is_first]])


def _medoid_examples(p: Points) -> list[tuple[Any, ...]]:
    p, labels = p.cut(0, 300), torch.arange(300, device=p.z.device) % 3
    return [(p, labels, s_squared(p.z, p.w, p.z[labels].to(p.w), p.w[labels]), 4, 1e-3)]


@operator(_medoid_examples, cuda=True, waits=True)
def medoids(
    points: Points, labels: Tensor, squares: Tensor, k: int, tolerance: float, backend: str
) -> Tensor:
    """For each of k cells, a row of it whose farthest cellmate is closer than the centre's, or −1.

    `squares` [n] is each row's s² to its centre. A row's *bound* is its s² to the farthest of the
    cellmates tried so far. The row with the least bound is tried as centre, and its own farthest
    cellmate then tightens all bounds. A gain of a share below `tolerance` does not count. Only the
    torch kernel reads values back.
    """
    z, w = points.z, points.w
    kernel, chosen = choose_kernel(backend, z.device), labels.new_full((k,), -1)
    if kernel == "fake":
        return chosen
    check_points(points, squares=squares)
    check_tensors(w.shape, torch.int64, z.device, labels=labels)
    check_counts(1, MOST_PICKS, rows=len(w), k=k)
    bound = torch.zeros_like(w)
    if kernel == "cuda":
        given = points, labels, squares, k, c_double(tolerance), _MOST_TRIES
        keys = chosen.new_zeros(2 * _MOST_TRIES + 1, k)
        native.run(kernel, z.device, "medoids", *given, keys, bound, chosen)
        return chosen

    def to_own(index: Tensor) -> Tensor:
        own, found = points.take(index).cast(w.dtype), torch.empty_like(w)
        for part in chunks(len(w), z.shape[1], z.device):
            found[part] = s_squared(z[part], w[part], own.z[labels[part]], own.w[labels[part]])
        return found

    def top(values: Tensor) -> Tensor:
        return cell_argmax(values, labels, k).clamp_max(len(values) - 1)

    occupied = torch.zeros_like(chosen, dtype=torch.bool).index_fill_(0, labels, True)
    farthest = top(squares)
    radius = squares[farthest].where(occupied, 0.0)
    for _ in range(_MOST_TRIES):
        bound = torch.maximum(bound, to_own(farthest))
        trial = top(-bound)
        if not (bound[trial] < radius * (1 - tolerance)).any():
            break
        squares = to_own(trial)
        farthest = top(squares)
        better = squares[farthest] < radius * (1 - tolerance)
        chosen, radius = trial.where(better, chosen), squares[farthest].where(better, radius)
    return chosen


class Place(enum.IntEnum):
    """Where a sweep puts the ball of an open row. csrc/cuda/sweep.cu mirrors it."""

    AT_ROW = 0
    TOWARD_ROOT = 1  # by the radius, or at the root
    INNERMOST = 2  # at the last row that is within the radius


def _sweep_examples(p: Points) -> list[tuple[Any, ...]]:
    p, root = p.cut(0, 300), p.cut(300, 301).cast(p.w.dtype)
    depths, order = s_squared(p.z, p.w, root.z, root.w).sqrt().sort(descending=True)
    return [(p, order, depths, root, 1.0, place.value, 3, 1.0, 0.05) for place in Place]


@operator(_sweep_examples, cuda=True, waits=True)
def sweep(
    points: Points,
    order: Tensor,
    depths: Tensor,
    root: Points,
    c: float,
    place: int,
    k: int,
    low: float,
    tolerance: float,
    backend: str,
) -> tuple[Tensor, Tensor]:
    """Gives the open row farthest from `root` a ball, closes all rows in it, and repeats.

    This is exact on trees, and nearly so on tree-like data. `order` [n] sorts the ball rows by
    their s to the root, falling, which is `depths`. A row's *position* is its place in that order.

    It bisects on the radius from `low` up, to within `tolerance`: for the least at which k balls
    close all rows, or with `Place.AT_ROW` for the greatest at which they do not. It returns that
    radius, after the positions [k + 1] of the rows that got its balls, or with `Place.INNERMOST` of
    their centres. The rest are −1. Only the torch kernel reads values back.
    """
    kernel, device = choose_kernel(backend, order.device), order.device
    best, radius = order.new_full((k + 1,), -1), depths.new_zeros(())
    if kernel == "fake":
        return best, radius
    check_points(points, depths=depths)
    check_points(root)
    check_tensors(depths.shape, torch.int64, depths.device, order=order)
    check_tensors((1, points.z.shape[1]), depths.dtype, device, root=root.z)
    check_counts(1, MOST_PICKS, rows=len(points), k=k)
    if kernel == "cuda":
        points = points.take(order)
        if not (low > 1e-6 and 1e-12 < c < 1e12):  # or else float32 holds the squares that decide
            points = points.cast(torch.float64)
        given = points, depths, root, c_double(c), place, k, c_double(low)
        centers = points.z.new_empty(k + 1, points.z.shape[1]), depths.new_empty(k + 1)
        scratch = torch.empty_like(best), _MOST_CUDA_BLOCKS, best.new_empty(2, _MOST_CUDA_BLOCKS)
        native.run(
            kernel, device, "sweep", *given, c_double(tolerance), *centers, *scratch, best, radius
        )
        return best, radius
    head = points.take(order[: _MOST_SORTED // points.z.shape[1]])
    runs, packs = _Sweep(points, order, head, depths, root, c, backend), place == Place.AT_ROW
    high = (2 if place == Place.TOWARD_ROOT else 4) * math.asinh(float(depths[0]))
    # One ball always reaches that far, so the first trial of a cover succeeds.
    high = high if packs else high * (1 + tolerance)
    trial = math.sqrt(low * high) if packs else high
    # So many balls grow steadily fewer with the radius, so their counts show where to try next.
    is_steady, counts = packs and k >= _MANY_BALLS, list[tuple[float, int]]()
    trial, limit = (low * (1 + tolerance / 2), 3 * k // 2) if is_steady else (trial, k + 1)
    while high > low * (1 + tolerance):
        positions = runs.run(place, trial, limit)
        low, high = (trial, high) if len(positions) > k else (low, trial)
        if packs == (len(positions) > k):
            best.fill_(-1)[: len(positions)] = positions[: k + 1]
            radius.fill_(trial)
        counts.append((trial, len(positions)))
        trial = math.sqrt(low * high)
        if is_steady and 2 <= len(counts) <= _MOST_SECANTS:
            trial = _secant(counts[-2], counts[-1], k + 1, low, high, 0.9 * math.log1p(tolerance))
    return best, radius


def _secant(
    a: tuple[float, int], b: tuple[float, int], count: int, low: float, high: float, margin: float
) -> float:
    """The radius of that `count`, if counts follow a power of the radius through a and b.

    It stays that share away from `low` and `high`. If the power does not fall, it lies midway.
    """
    run, rise = math.log(b[0] / a[0]), math.log(b[1] / a[1])
    if run * rise >= 0:
        return math.sqrt(low * high)
    guess = math.log(b[0]) + math.log(count / b[1]) * run / rise
    return math.exp(min(max(guess, math.log(low) + margin), math.log(high) - margin))


class _Sweep(NamedTuple):
    points: Points
    order: Tensor
    head: Points  # the first rows of that order, which spares each trial their gather
    depths: Tensor
    root: Points
    c: float
    backend: str

    def run(self, place: int, radius: float, limit: int) -> Tensor:
        """Places balls until no row is open or there are `limit` of them."""
        s, dtype = math.sinh(radius / 2), self.points.z.dtype
        block = _DISCRETE_BLOCK if place == Place.INNERMOST else _BLOCK
        positions, centers, start = self.order[:0], self.points.cut(0, 0), 0
        while start < len(self.order) and len(centers) < limit:
            stop = min(len(self.order), start + min(max(_BLOCK, start), self._longest))
            waiting = torch.arange(start, stop, device=self.order.device)
            points, fresh, start = self._between(start, stop), centers, stop
            while len(waiting) and (missing := limit - len(centers)):
                # The latest balls lie farthest in, and close most rows, so they are tried first.
                end, length = len(fresh), _FIRST_BALLS
                while end > 0 and len(waiting):
                    length = end if len(waiting) * end <= _FEW_PAIRS else length
                    balls = fresh.cut(max(0, end - length), end)
                    left = (nearest(points, balls, 0.0, self.backend)[0] > s).nonzero()[:, 0]
                    waiting, points = waiting[left], points.take(left)
                    end, length = end - length, 2 * length
                if len(waiting):
                    size = min(block, 32 + 2 * missing)
                    sites, offers = waiting[:size], points.cut(0, size)
                    if place == Place.INNERMOST:
                        sites = self._innermost(sites, offers, radius)
                        offers = self.points.take(self.order[sites])
                    elif place == Place.TOWARD_ROOT:
                        offers = offers.cast(offers.w.dtype)
                        offers = step_toward(offers, self.root, radius, self.c).cast(dtype)
                    is_near = distance_table(offers, points.cut(0, size), self.backend) <= radius
                    chosen = waiting.new_tensor(_greedy(is_near.cpu().numpy(), missing))
                    fresh, positions = offers.take(chosen), torch.cat([positions, sites[chosen]])
                    centers = centers.join(fresh)
                    waiting, points = waiting[size:], points.cut(size, stop)
        return positions

    def _between(self, start: int, stop: int) -> Points:
        is_sorted = stop <= len(self.head)
        return self.head.cut(start, stop) if is_sorted else self.points.take(self.order[start:stop])

    @property
    def _longest(self) -> int:
        return max(_BLOCK, most_elements(self.order.device) // self.points.z.shape[1])

    def _innermost(self, positions: Tensor, own: Points, radius: float) -> Tensor:
        """For each of these rows, the row nearest the root among those within `radius` of it."""
        # By the triangle inequality, rows inside this depth are out of reach.
        least_depth = (self.depths[positions[-1:]].asinh() - radius / 2).sinh()
        stop, length = int((self.depths >= least_depth).sum()), _BLOCK
        found, left = positions.clone(), torch.arange(len(own), device=positions.device)
        while len(left) and stop > 0:
            start = max(0, stop - length)
            inner = self.points.take(self.order[start:stop].flip(0))
            has_one, first = (distance_table(own.take(left), inner, self.backend) <= radius).max(1)
            found[left] = (stop - 1 - first).where(has_one, found[left])
            left, stop, length = left[~has_one], start, min(2 * length, self._longest)
        return found


def _greedy(is_near: np.ndarray, most: int) -> list[int]:
    """The rows that no ball of an earlier one of them closes. `is_near` is by ball and row."""
    chosen: list[int] = []
    is_closed = np.zeros(len(is_near), dtype=bool)
    for row in range(len(is_near)):
        if not is_closed[row] and len(chosen) < most:
            chosen.append(row)
            is_closed |= is_near[row]
    return chosen
