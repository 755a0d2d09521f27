"""The test of one set of witnesses against many rows."""

from __future__ import annotations

import math
from ctypes import c_int64
from typing import Any

import torch
from torch import Tensor

from .._util.devices import ACCELERATOR_ELEMENTS, chunks
from ..geometry.points import Points
from .native.abi import ROWS, WITNESSES, Array, rows
from .native.functions import CpuKernel, CudaKernel
from .operator import Operator
from .witness_rule import PARAMETERS, PairLimits, Witnesses, check, compatible, repack, upper_s

_CPU = CpuKernel("verify_witnesses", ROWS, WITNESSES, c_int64, Array)
_CUDA = CudaKernel("verify_witnesses", ROWS, WITNESSES, Array, c_int64, Array, Array)
_CUDA_LIMITS = CudaKernel("witness_limit", WITNESSES, Array)


def verify_witnesses(points: Points, members: Witnesses, g: int, backend: str) -> Tensor:
    """For each of `points` [n], whether every two of `members` satisfy the witness rule."""
    return _OPERATOR(points.z, points.w, *members.unpack(), g, backend)


def _torch(vouched: Tensor, *arguments: Any) -> None:
    points, members, g = repack(*arguments)
    limit = PairLimits(members, lookups=math.inf)
    vouched.fill_(True)
    for part in chunks(len(points), max(members.points.z.shape), vouched.device):
        reach = upper_s(points.cut(part.start, part.stop), members).mT.contiguous()
        for i in range(1, len(reach)):
            vouched[part] &= compatible(reach[:i], reach[i], g, limit[i : i + 1][0, :i, None]).all(
                0
            )


def _cpu(vouched: Tensor, *arguments: Any) -> None:
    points, members, g = repack(*arguments)
    _CPU.run(rows(points.z, points.w), members.native(), g, vouched)


def _cuda(vouched: Tensor, *arguments: Any) -> None:
    points, members, g = repack(*arguments)
    z, w, count = points.z, points.w, len(members.points)
    if count**2 > ACCELERATOR_ELEMENTS:  # the table of pairs would pass the limit on temporaries
        _torch(vouched, *arguments)
        return
    terms = members.native(), w.new_empty(count, count)
    _CUDA_LIMITS.launch(z.device, *terms)
    for part in chunks(len(w), count, z.device):
        reach = w.new_empty(count, len(w[part]))
        _CUDA.launch(z.device, rows(z[part], w[part]), *terms, g, reach, vouched[part])


_OPERATOR = Operator(
    "verify_witnesses",
    f"{PARAMETERS}, int g",
    "Tensor",
    check,
    allocate=lambda z, w, *_: w.new_empty(w.shape, dtype=torch.bool),
    kernels={"torch": _torch, "cpu": _cpu, "cuda": _cuda},
    examples=lambda p: [(p.z, p.w, p.z[:3], p.w[:3], 3.5, 1e-9, 2)],
)
