"""Farthest-first traversal of sets of one length."""

from __future__ import annotations

import math
from ctypes import POINTER, c_int64
from typing import NamedTuple

import torch
from torch import Tensor

from .._util.devices import waits_are_free
from ..geometry.points import Points
from ..geometry.precision import scale_toward, working_dtype
from .contracts import check_coordinates, check_count, check_tensor
from .native import abi
from .native.functions import CpuKernel, CudaKernel, Function
from .operator import Operator
from .traversal_rounds import Rounds, rounds_pay
from .traversal_steps import NOT_FINITE, TAKEN, traverse_by_steps

Out = tuple[Tensor, Tensor, Tensor]

CPU = CpuKernel("farthest_first", abi.TRAVERSALS)
_CUDA = CudaKernel("farthest_first", abi.TRAVERSALS, POINTER(abi.Scratch), c_int64, c_int64)
_CUDA_ROUNDS = CudaKernel("farthest_first_in_rounds", abi.TRAVERSALS, POINTER(abi.RoundScratch))
_CUDA_GROUPS = Function("cuda", "round_groups", c_int64, abi.TRAVERSALS, c_int64, c_int64)
_OFFERED = 8  # rows of each group in a round's front, as in csrc/cuda/rounds.cuh
_CUDA_BLOCKS = Function("cuda", "traversal_blocks", c_int64, abi.TRAVERSALS)


class Traversal(NamedTuple):
    indices: Tensor  # within each set, and −1 past its eligible rows
    radii: Tensor  # from each pick to the earlier ones; 0 where there is no distance
    cover: Tensor  # from the farthest remaining row to the picks, one for each set


def farthest_first(
    points: Points,
    priority: Tensor,
    min_dists: Tensor | None,
    size: int,
    backend: str,
    *,
    may_wait: bool = True,
) -> Traversal:
    """`size` picks from each set of `points` [..., n], ties going to the lowest index.

    `min_dists` [..., n] holds each row's s to rows chosen earlier. Where there are none, the first
    pick is the row of highest `priority` [..., n]. A row of factor 0 is picked last and has no
    distances. A row of negative factor is never picked. Unless `may_wait`, nothing is read back
    from an accelerator.
    """
    return Traversal(*PADDED(points.z, points.w, priority, min_dists, size, may_wait, backend))


def _check(
    z: Tensor, w: Tensor, priority: Tensor, min_dists: Tensor | None, size: int, *_: bool
) -> None:
    if z.dim() < 2:
        raise ValueError(f"z has shape {tuple(z.shape)}; pass [..., n, D]")
    check_coordinates("z", z)
    shape, dtype, device = z.shape[:-1], working_dtype(z.device), z.device
    for name, column in (("w", w), ("priority", priority), ("min_dists", min_dists)):
        if column is not None:
            check_tensor(name, column, shape, dtype, device)
    check_count("size", size, 0)


def _allocate(
    z: Tensor, w: Tensor, priority: Tensor, min_dists: Tensor | None, size: int, *_: bool
) -> Out:
    shape = (*w.shape[:-1], size)
    return w.new_empty(shape, dtype=torch.int64), w.new_empty(shape), w.new_empty(shape[:-1])


def _torch(
    out: Out,
    z: Tensor,
    w: Tensor,
    priority: Tensor,
    min_dists: Tensor | None,
    size: int,
    may_wait: bool,
) -> None:
    indices, radii, cover = out
    if w.numel() == 0:
        indices.fill_(-1), radii.zero_(), cover.zero_()
        return
    sets, (rows, dim) = cover.numel(), z.shape[-2:]
    z, w, priority = z.view(sets, rows, dim), w.view(sets, rows), priority.view(sets, rows)
    valid = w > 0

    # Scaled so that s² cannot overflow float32, and underflows only 1e-28 below the set's extent.
    z = z.masked_fill(~valid[..., None], 0)
    extent = torch.maximum(z.amax((1, 2)), -z.amin((1, 2)))[:, None]
    factors = torch.where(valid, w, 0)
    largest_w = factors.amax(1, keepdim=True)
    if min_dists is not None:
        # Rows chosen earlier may lie far outside the set.
        min_dists = min_dists.view(sets, rows)
        widest = min_dists.where(valid & min_dists.isfinite(), 0).amax(1, keepdim=True)
        extent = torch.fmax(extent, (widest / largest_w).to(z.dtype))
    z_scale, w_scale = scale_toward(extent, 36), scale_toward(largest_w, 16)
    z *= z_scale[:, None]
    factors = (factors * w_scale).to(z.dtype)

    min_dist = math.inf if min_dists is None else (min_dists * z_scale * w_scale).square()
    min_dist = torch.where(valid, min_dist, torch.where(w == 0, NOT_FINITE, TAKEN)).to(z.dtype)
    unseen = min_dist == math.inf
    lowest = torch.finfo(w.dtype).min
    favourite = torch.where(unseen, priority.clamp_min(lowest), -math.inf).argmax(1, keepdim=True)
    pick = torch.where(unseen.any(1, keepdim=True), favourite, min_dist.argmax(1, keepdim=True))

    steps, found = min(size, rows), None
    if (may_wait or waits_are_free(z.device)) and rounds_pay(rows, steps):
        found = _traverse_by_rounds(z, factors, min_dist, pick, steps, w.dtype)
    picks, values = found or traverse_by_steps(z, factors, min_dist, pick, steps)
    s = values.clamp_min(0).to(w.dtype).sqrt() / z_scale / w_scale
    count = picks.shape[1]
    indices.fill_(-1).view(sets, size)[:, :count] = picks.where(values[:, :-1] > TAKEN, -1)
    radii.zero_().view(sets, size)[:, :count] = s[:, :-1]
    cover.view(sets).copy_(s[:, -1])


def _traverse_by_rounds(
    z: Tensor, w: Tensor, min_dist: Tensor, pick: Tensor, size: int, dtype: torch.dtype
) -> tuple[Tensor, Tensor] | None:
    found = []
    for own, first in enumerate(pick[:, 0].tolist()):
        if (result := Rounds(z[own], w[own], min_dist[own], dtype).run(first, size)) is None:
            return None
        found.append(result)
    picks, values = map(torch.stack, zip(*found, strict=True))
    return picks, values


def native_job(out: Out, z: Tensor, w: Tensor, *inputs: Tensor | None) -> abi.Traversals:
    """`inputs` are the priority and the min-distances, and then the offsets of ragged sets."""
    priority, min_dists, row_offsets, pick_offsets = [*map(abi.address, inputs), None, None][:4]
    sets, picks, results = out[2].numel(), out[0].numel(), map(abi.address, out)
    return abi.Traversals(
        abi.rows(z, w), sets, row_offsets, pick_offsets, picks, priority, min_dists, *results
    )


def launch(job: abi.Traversals, z: Tensor, w: Tensor, longest: int, steps: int) -> None:
    scratch: tuple[Tensor, ...]
    if groups := _CUDA_GROUPS(job, longest, steps):
        front = _OFFERED * groups
        scratch = (
            torch.empty_like(w),
            w.new_empty(front + groups, 2),
            z.new_empty(2 * front, z.shape[-1]),
            w.new_empty(2 * front),
            w.new_empty(front, front),
            w.new_empty(1 + front, dtype=torch.int64),
        )
        _CUDA_ROUNDS.launch(z.device, job, abi.RoundScratch(groups, *map(abi.address, scratch)))
        return
    scratch = torch.empty_like(z), torch.empty_like(w), w.new_empty(2, _CUDA_BLOCKS(job), 2)
    _CUDA.launch(z.device, job, abi.Scratch(*map(abi.address, scratch)), longest, steps)


def _cuda(
    out: Out, z: Tensor, w: Tensor, priority: Tensor, min_dists: Tensor | None, size: int, *_: bool
) -> None:
    job = native_job(out, z, w, priority, min_dists)
    launch(job, z, w, longest=w.shape[-1], steps=min(size, w.shape[-1]))


PADDED = Operator(
    "farthest_first",
    "Tensor z, Tensor w, Tensor priority, Tensor? min_dists, SymInt size, bool may_wait",
    "(Tensor, Tensor, Tensor)",
    _check,
    _allocate,
    kernels={
        "torch": _torch,
        "cpu": lambda *arguments: CPU.run(native_job(*arguments[:5])),
        "cuda": _cuda,
    },
    examples=lambda p: [
        (p.z, p.w, p.w, None, 4, False),  # several blocks to a set
        (p.z, p.w, p.w, None, 32, False),  # rounds
        (p.z.view(5, 300, -1), p.w.view(5, 300), p.w.view(5, 300), None, 4, False),
    ],
)
