"""The centres of clusters: of least Σ weight · s², and of the least ball."""

from __future__ import annotations

import itertools
from ctypes import c_double
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._util.devices import chunks
from ..geometry.charts import center_of
from ..geometry.points import Points, s_squared, squared_norms
from . import native
from .backend import choose_kernel
from .groups import check_offsets
from .operator import MOST_PICKS, check_counts, check_points, check_tensors, operator

_MOST_STEPS = 2000  # for the ball of one cell


class Centroids(NamedTuple):
    """One entry for each cluster, in the dtype of w."""

    centers: Points  # a cluster without weight keeps its centre
    weights: Tensor
    values: Tensor  # the weighted mean of s² between two of its rows
    costs: Tensor  # if damped, Σ weight · d² to the old centre, before the damping


def _centroid_examples(p: Points) -> list[tuple[Any, ...]]:
    labels = torch.arange(len(p), device=p.z.device) % 4
    centers = Points(p.z[:5].to(p.w.dtype), p.w[:5])
    return [(p, labels, 1 / p.w, centers, 1.0, damped) for damped in (False, True)]


@operator(_centroid_examples)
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
    kernel, device = choose_kernel(backend, points.z.device), points.z.device
    if kernel != "fake":
        check_points(points, weights=weights)
        check_points(centers)
        check_tensors(weights.shape, torch.int64, device, labels=labels)
        check_tensors((len(centers), points.z.shape[1]), weights.dtype, device, centers=centers.z)
        check_counts(1, MOST_PICKS, centers=len(centers))
    if kernel in ("torch", "cuda"):
        return _centroids(points, labels, weights, centers, c, damped)
    z, totals = torch.empty_like(centers.z), centers.z.new_empty(centers.z.shape[0], 4)
    if kernel == "cpu":
        given = points, labels, weights, centers, c_double(c), damped
        native.run(kernel, device, "centroids", *given, z, totals)
    w, *rest = map(torch.clone, totals.unbind(1))  # results may not share memory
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
    dtype of w. `start` [n] is not negative, and may be all 0. The torch kernel reads values back at
    every step.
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
    for begin, end in itertools.pairwise(offsets.tolist()):
        if begin < end:
            _solve_ball(z[begin:end], points.w[begin:end], alpha[begin:end], tolerance)
    return alpha


def _solve_ball(z: Tensor, w: Tensor, alpha: Tensor, tolerance: float) -> None:
    if not alpha.any():
        alpha[0] = 1
    masses = alpha.div_(alpha.sum()) * w
    origin = z[int(masses.argmax())]
    chords2 = squared_norms(z - origin - ((z - origin) * masses[:, None]).sum(0) / masses.sum())
    pull = w * (masses.sum() * chords2 + (masses * chords2).sum())
    for _ in range(_MOST_STEPS):
        far = int(pull.argmax())
        if not pull[far] > (alpha * pull).sum() * (1 + tolerance):
            return
        to_far, leads = s_squared(z, w, z[far], w[far]), pull[far] - pull
        amounts = alpha.minimum(leads / (2 * to_far)).where(leads > 0, 0)
        giver = int((amounts * (leads - amounts * to_far)).argmax())
        alpha[far] += amounts[giver]
        alpha[giver] -= amounts[giver]
        pull += amounts[giver] * (to_far - s_squared(z, w, z[giver], w[giver]))
