"""For each cluster of ball rows, the point of least Σ weight · s²."""

from __future__ import annotations

from ctypes import c_double, c_int64
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._util.devices import chunks
from ..geometry.charts import center_of
from ..geometry.points import Points, s_squared, squared_norms
from .contracts import check_count, check_points, check_tensor
from .native.abi import ROWS, Array, rows
from .native.functions import CpuKernel
from .operator import Operator

Out = tuple[Tensor, Tensor]

_CPU = CpuKernel("centroids", ROWS, Array, Array, ROWS, c_double, c_int64, Array, Array)


class Centroids(NamedTuple):
    """One entry for each cluster, in the dtype of w."""

    centers: Points  # a cluster without weight keeps its centre
    weights: Tensor
    values: Tensor  # the weighted mean of s² between two of its rows
    costs: Tensor  # if damped, Σ weight · d² to the old centre, before the damping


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
    """Of `points` [n], by `labels` below k. Sums are relative to `centers` [k], in the dtype of w.

    With `damped`, it is a step from `centers` that lowers Σ weight · d² instead: d² is concave in
    s², so it lies below its tangent, whose slope is in proportion to d / sinh d.
    """
    z, totals = _OPERATOR(
        points.z, points.w, labels, weights, centers.z, centers.w, c, damped, backend
    )
    w, *rest = totals.unbind(1)
    return Centroids(Points(z, w), *rest)


def _check(z: Tensor, w: Tensor, labels: Tensor, weights: Tensor, *rest: Any) -> None:
    center_z, center_w = rest[:2]
    check_points(z, w)
    check_tensor("labels", labels, w.shape, torch.int64, z.device)
    check_tensor("weights", weights, w.shape, w.dtype, z.device)
    check_tensor("center_z", center_z, (center_w.numel(), z.shape[1]), w.dtype, z.device)
    check_points(center_z, center_w)
    check_count("the number of centres", len(center_w), 1)


def _allocate(*arguments: Any) -> Out:
    center_z = arguments[4]
    return center_z.new_empty(center_z.shape), center_z.new_empty(center_z.shape[0], 4)


def _torch(out: Out, z: Tensor, w: Tensor, labels: Tensor, weights: Tensor, *rest: Any) -> None:
    center_z, center_w, c, damped = rest
    mean, (weight, mass, spread, cost) = torch.zeros_like(center_z), w.new_zeros(4, len(center_w))
    masses, parts = torch.empty_like(w), list(chunks(len(w), z.shape[1], z.device))
    for part in parts:
        own, own_weights, center = labels[part], weights[part], center_z[labels[part]]
        if damped:
            distance = 2 * s_squared(z[part], w[part], center, center_w[own]).sqrt().asinh()
            cost.index_add_(0, own, own_weights * distance.square())
            own_weights = own_weights * (distance / distance.sinh()).where(distance > 0, 1)
        masses[part] = own_weights * w[part]
        mean.index_add_(0, own, (z[part] - center).mul_(masses[part, None]))
        weight.index_add_(0, own, own_weights)
        mass.index_add_(0, own, masses[part])
    mean.div_(mass.where(mass > 0, 1)[:, None]).add_(center_z)
    for part in parts:  # a second pass, since the squares less the shift would cancel
        spread.index_add_(
            0, labels[part], masses[part] * squared_norms(z[part] - mean[labels[part]])
        )
    is_held = weight > 0
    value = (2 * mass / weight * (spread / weight)).where(is_held, 0)
    found = center_of(mean, mass / weight, value, c)
    out[0].copy_(found.z.where(is_held[:, None], center_z))
    out[1].copy_(torch.stack([found.w.where(is_held, center_w), weight, value, cost], 1))


def _cpu(out: Out, z: Tensor, w: Tensor, labels: Tensor, weights: Tensor, *rest: Any) -> None:
    _CPU.run(rows(z, w), labels, weights, rows(*rest[:2]), *rest[2:], *out)


def _examples(p: Points) -> list[tuple[Any, ...]]:
    labels, centers = torch.arange(len(p), device=p.z.device) % 4, (p.z[:5].to(p.w.dtype), p.w[:5])
    return [(p.z, p.w, labels, 1 / p.w, *centers, 1.0, damped) for damped in (False, True)]


_OPERATOR = Operator(
    "centroids",
    "Tensor z, Tensor w, Tensor labels, Tensor weights, Tensor center_z, Tensor center_w, "
    "float c, bool damped",
    "(Tensor, Tensor)",
    _check,
    _allocate,
    kernels={"torch": _torch, "cpu": _cpu},
    examples=_examples,
)
