"""The greedy search for each row's own witnesses."""

from __future__ import annotations

from ctypes import c_int64
from typing import Any

import torch
from torch import Tensor

from .._util.devices import chunks, waits_are_free
from ..geometry.points import Points
from .native.abi import ROWS, WITNESSES, Array, rows
from .native.functions import CpuKernel, CudaKernel, Function
from .operator import Operator
from .witness_rule import PARAMETERS, PairLimits, Witnesses, check, compatible, repack, upper_s

Out = tuple[Tensor, Tensor]

_CPU = CpuKernel("find_witnesses", ROWS, WITNESSES, *[c_int64] * 4, Array, Array)
_CUDA = CudaKernel("find_witnesses", ROWS, WITNESSES, Array, *[c_int64] * 4, *[Array] * 3)
_CUDA_BLOCKS = Function("cuda", "witness_blocks", c_int64, c_int64, c_int64)
_STRUCK = -1.0


def find_witnesses(
    points: Points, kept: Witnesses, k: int, largest_group: int, backend: str, *, extra: int = 1
) -> Out:
    """For each of `points` [n], a greedy search for g·k + `extra` witnesses among `kept` [m].

    It tries g = 1, 2, 4, … up to `largest_group`. Returns the g that served [n], or 0, and the
    witnesses [n, min(largest_group·k + extra, m)], padded with −1.
    """
    return _OPERATOR(points.z, points.w, *kept.unpack(), k, largest_group, extra, backend)


def _allocate(z: Tensor, w: Tensor, kept_z: Tensor, *rest: Any) -> Out:
    k, largest_group, extra = rest[-3:]
    groups = w.new_empty(w.shape, dtype=torch.int64)
    width = torch.sym_min(largest_group * k + extra, kept_z.shape[0])
    return groups, groups.new_empty((w.shape[0], width))


def _torch(out: Out, *arguments: Any) -> None:
    points, kept, k, largest_group, extra = repack(*arguments)
    groups, members = out[0].zero_(), out[1].fill_(-1)
    limit = PairLimits(kept, lookups=len(points) * k)
    for part in chunks(len(points), max(kept.points.z.shape), groups.device):
        reach = upper_s(points.cut(part.start, part.stop), kept)
        g = 1
        while g <= largest_group and g * k + extra <= len(kept.points):
            needed, unsolved = g * k + extra, groups[part] == 0
            found = _gather(reach.where(unsolved[:, None], _STRUCK), limit, g, needed)
            solved = found[:, -1] >= 0
            groups[part].masked_fill_(solved, g)
            members[part, :needed] = found.where(solved[:, None], members[part, :needed])
            g *= 2


def _gather(reach: Tensor, limit: PairLimits, g: int, needed: int) -> Tensor:
    """For each row, take the farthest open kept row, strike its conflicts, and repeat.

    Returns the `needed` witnesses of each row. Where the search failed, the last is −1.
    """
    found = reach.new_full((len(reach), needed), -1, dtype=torch.int64)
    rows = torch.arange(len(reach), device=reach.device)
    for step in range(needed):
        if step % 4 == 1 and waits_are_free(reach.device):
            hopeful = ((reach > 0).sum(1) >= needed - step).nonzero()[:, 0]
            if len(hopeful) == 0:
                break
            rows, reach = rows[hopeful], reach[hopeful]
        farthest, witness = reach.max(1)
        found[rows, step] = witness.where(farthest > 0, -1)
        reach = reach.where(compatible(reach, farthest[:, None], g, limit[witness]), _STRUCK)
    return found


def _cpu(out: Out, *arguments: Any) -> None:
    points, kept, k, largest_group, extra = repack(*arguments)
    _CPU.run(
        rows(points.z, points.w), kept.native(), k, largest_group, extra, out[1].shape[1], *out
    )


def _cuda(out: Out, *arguments: Any) -> None:
    points, kept, k, largest_group, extra = repack(*arguments)
    count, columns = len(kept.points), kept.points.z.T.contiguous()
    spare = points.w.new_empty(_CUDA_BLOCKS(len(points), count), count)
    terms = kept.native(), columns, k, largest_group, extra, out[1].shape[1]
    _CUDA.launch(spare.device, rows(points.z, points.w), *terms, spare, *out)


_OPERATOR = Operator(
    "find_witnesses",
    f"{PARAMETERS}, int k, int largest_group, int extra",
    "(Tensor, Tensor)",
    check,
    _allocate,
    kernels={"torch": _torch, "cpu": _cpu, "cuda": _cuda},
    examples=lambda p: [(p.z[:40], p.w[:40], p.z[40:60], p.w[40:60], 3.0, 1e-9, 2, 4, 2)],
)
