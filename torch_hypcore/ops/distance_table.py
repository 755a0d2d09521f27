"""The distance from every row to every anchor."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from .._util.devices import chunks
from ..geometry.points import Points, chords
from ..geometry.precision import scale_toward
from .contracts import check_anchored
from .native.abi import ROWS, Array, rows
from .native.functions import CpuKernel, CudaKernel
from .operator import Operator

PARAMETERS = "Tensor z, Tensor w, Tensor anchor_z, Tensor anchor_w"

_CPU = CpuKernel("distance_table", ROWS, ROWS, Array)
_CUDA = CudaKernel("distance_table", ROWS, ROWS, Array)


def distance_table(points: Points, anchors: Points, backend: str) -> Tensor:
    """Float32 [n, m]: d at curvature 1, from `points` [n] to `anchors` [m]. It proves nothing."""
    return _OPERATOR(points.z, points.w, anchors.z, anchors.w, backend)


def s_by_chunks(
    z: Tensor, w: Tensor, anchor_z: Tensor, anchor_w: Tensor
) -> Iterator[tuple[slice, Tensor]]:
    """The table of s, some rows at a time, in torch ops."""
    scale = scale_toward(anchor_z.abs().max(), 0)  # so that squares stay within float32
    scaled, root_w = anchor_z * scale, anchor_w.sqrt() / scale
    for part in chunks(len(w), max(anchor_z.shape), z.device):
        yield part, (chords(z[part] * scale, scaled) * root_w).mul_(w[part, None].sqrt())


def _torch(table: Tensor, *arguments: Tensor) -> None:
    for part, s in s_by_chunks(*arguments):
        table[part] = s.asinh_().mul_(2)


def _cpu(table: Tensor, z: Tensor, w: Tensor, anchor_z: Tensor, anchor_w: Tensor) -> None:
    _CPU.run(rows(z, w), rows(anchor_z, anchor_w), table)


def _cuda(table: Tensor, z: Tensor, w: Tensor, anchor_z: Tensor, anchor_w: Tensor) -> None:
    _CUDA.launch(z.device, rows(z, w), rows(anchor_z, anchor_w), table)


_OPERATOR = Operator(
    "distance_table",
    PARAMETERS,
    "Tensor",
    check_anchored,
    allocate=lambda z, w, _, other: w.new_empty((w.shape[0], other.shape[0]), dtype=torch.float32),
    kernels={"torch": _torch, "cpu": _cpu, "cuda": _cuda},
    examples=lambda p: [(p.z[:300], p.w[:300], p.z[:19], p.w[:19])],
)
