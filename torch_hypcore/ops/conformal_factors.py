"""The conformal factor √c / (1 − c‖x‖²) of ball rows, without cancellation."""

from __future__ import annotations

from ctypes import c_double

from torch import Tensor

from .._util.devices import chunks
from ..geometry import points
from ..geometry.precision import smallest_margin, working_dtype
from .contracts import check_coordinates, check_tensor
from .native.abi import ROWS, Array, rows
from .native.functions import CpuKernel, CudaKernel
from .operator import Operator

_CPU = CpuKernel("conformal_factors", ROWS, c_double, c_double, Array, Array)
_CUDA = CudaKernel("conformal_factors", ROWS, Array, c_double, Array, Array)


def conformal_factors(x: Tensor, c: Tensor, backend: str) -> tuple[Tensor, Tensor]:
    """The factors [...] of ball rows [..., D], and their s² to the origin."""
    return _OPERATOR(x, c, backend)


def _check(x: Tensor, c: Tensor) -> None:
    check_coordinates("x", x)
    check_tensor("c", c, (), working_dtype(x.device), x.device)


def _torch(out: tuple[Tensor, Tensor], x: Tensor, c: Tensor) -> None:
    flat, w, depth = x.view(-1, x.shape[-1]), out[0].view(-1), out[1].view(-1)
    for part in chunks(len(flat), 4 * x.shape[-1], x.device):
        w[part], depth[part] = points.conformal_factors(flat[part], c)


def _cpu(out: tuple[Tensor, Tensor], x: Tensor, c: Tensor) -> None:
    _CPU.run(rows(x, None), c.item(), smallest_margin(c.dtype, x.shape[-1]), *out)


def _cuda(out: tuple[Tensor, Tensor], x: Tensor, c: Tensor) -> None:
    _CUDA.launch(x.device, rows(x, None), c, smallest_margin(c.dtype, x.shape[-1]), *out)


_OPERATOR = Operator(
    "conformal_factors",
    "Tensor x, Tensor c",
    "(Tensor, Tensor)",
    _check,
    allocate=lambda x, c: (c.new_empty(x.shape[:-1]), c.new_empty(x.shape[:-1])),
    kernels={"torch": _torch, "cpu": _cpu, "cuda": _cuda},
    examples=lambda p: [(p.z, p.w.new_ones(()))],
)
