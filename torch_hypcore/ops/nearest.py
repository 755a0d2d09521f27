"""Each row's nearest anchor."""

from __future__ import annotations

from ctypes import c_double, c_int64

import torch
from torch import Tensor

from .._util.devices import chunks
from ..geometry.points import Points, chords
from ..geometry.precision import scale_toward
from .contracts import check_anchored
from .native.abi import ROWS, Array, rows
from .native.functions import CpuKernel, CudaKernel, Function
from .operator import Operator

Out = tuple[Tensor, Tensor]

_CPU = CpuKernel("nearest", ROWS, ROWS, c_double, Array, Array)
_CUDA = CudaKernel("nearest", ROWS, ROWS, c_double, Array, Array, Array)
_CUDA_PARTS = Function("cuda", "anchor_parts", c_int64, c_int64, c_int64)


def nearest(points: Points, anchors: Points, slack: float, backend: str) -> Out:
    """For each of `points` [n], s to the nearest of `anchors` [m], and which that is.

    The anchor is chosen in the precision of z, the lowest among equals. Its s is then computed
    in the precision of w, with `slack` added to |Δz|.
    """
    return _OPERATOR(points.z, points.w, anchors.z, anchors.w, slack, backend)


def _torch(
    out: Out, z: Tensor, w: Tensor, anchor_z: Tensor, anchor_w: Tensor, slack: float
) -> None:
    s, labels = out
    if len(w) == 0:
        return
    # Rows without a positive factor may hold anything, and must not set the scale.
    extent = torch.maximum(z.amax(-1), -z.amin(-1)).where(w > 0, 0).max()
    z_scale = scale_toward(torch.maximum(extent, anchor_z.abs().max()), 40)
    scaled_anchors = anchor_z * z_scale
    root_w = (anchor_w / anchor_w.max()).sqrt().to(z.dtype)
    for part in chunks(len(w), max(anchor_z.shape), z.device):
        label = chords(z[part] * z_scale, scaled_anchors).mul_(root_w).argmin(-1)
        chord = torch.linalg.vector_norm(z[part].to(w.dtype) - anchor_z[label], dim=-1)
        s[part] = (chord + slack) * w[part].sqrt() * anchor_w[label].sqrt()
        labels[part] = label


def _cpu(out: Out, z: Tensor, w: Tensor, anchor_z: Tensor, anchor_w: Tensor, slack: float) -> None:
    _CPU.run(rows(z, w), rows(anchor_z, anchor_w), slack, *out)


def _cuda(out: Out, z: Tensor, w: Tensor, anchor_z: Tensor, anchor_w: Tensor, slack: float) -> None:
    parts = _CUDA_PARTS(len(w), len(anchor_w))
    scratch = w.new_empty(parts if parts > 1 else 0, len(w), 2)
    _CUDA.launch(z.device, rows(z, w), rows(anchor_z, anchor_w), slack, scratch, *out)


_OPERATOR = Operator(
    "nearest",
    "Tensor z, Tensor w, Tensor anchor_z, Tensor anchor_w, float slack",
    "(Tensor, Tensor)",
    check=lambda *arguments: check_anchored(*arguments[:4]),
    allocate=lambda z, w, *_: (w.new_empty(w.shape), w.new_empty(w.shape, dtype=torch.int64)),
    kernels={"torch": _torch, "cpu": _cpu, "cuda": _cuda},
    examples=lambda p: [(p.z[:300], p.w[:300], p.z[:m], p.w[:m], 1e-9) for m in (19, 70)],
)
