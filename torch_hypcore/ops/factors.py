"""The conformal factors of ball rows, and the check that they make possible."""

from __future__ import annotations

from ctypes import c_double

import torch
from torch import Tensor

from .._util.devices import chunks
from ..geometry import points
from ..geometry.precision import smallest_margin
from ..geometry.space import Space
from ..geometry.validation import check_rows, check_time
from . import native
from .backend import choose_kernel
from .operator import check_coordinates, define, operator


@operator(lambda p: [(p.z, p.w.new_ones(()))], cuda=True)
def conformal_factors(x: Tensor, c: Tensor, backend: str) -> tuple[Tensor, Tensor]:
    """√c / (1 − c‖x‖²) for ball rows [..., D], without cancellation, and their s² to the origin."""
    kernel = choose_kernel(backend, x.device)
    w = c.new_empty(x.shape[:-1])
    depth = torch.empty_like(w)
    if kernel == "fake":
        return w, depth
    check_coordinates(x, (), c=c)
    dim = x.shape[-1]
    if kernel == "torch":
        for part in chunks(w.numel(), 4 * dim, x.device):
            found = points.conformal_factors(x.reshape(-1, dim)[part], c)
            w.view(-1)[part], depth.view(-1)[part] = found
    else:
        curvature = c_double(c.item()) if kernel == "cpu" else c
        rows, margin = points.Points(x, w), c_double(smallest_margin(c.dtype, dim))
        native.run(kernel, x.device, "conformal_factors", rows, curvature, margin, w, depth)
    return w, depth


def checked_factors(w: Tensor, x: Tensor, space: Space, name: str, *, has_time: bool) -> Tensor:
    """`w` again, or a ValueError about the first row of `x` that is no point of the space.

    It is an operator only so that a compiled graph can raise.
    """
    c, coordinates, is_learned = space.c, space.coordinates, space.is_learned
    if torch.compiler.is_compiling():
        arguments = w, x, c, coordinates, name, has_time, is_learned
        return torch.ops.hypcore.checked_factors.default(*arguments)
    check_rows(name, x, w, c, coordinates)
    if has_time:
        check_time(name, x, w, c, is_learned)
    return w


def _check_in_graph(
    w: Tensor, x: Tensor, c: Tensor, coordinates: str, name: str, has_time: bool, is_learned: bool
) -> Tensor:
    check_rows(name, x, w, c, coordinates)
    if has_time:
        check_time(name, x, w, c, is_learned)
    return w.clone()  # a result that is used keeps the operator in the graph


define(
    "checked_factors(Tensor w, Tensor x, Tensor c, str coordinates, str name, bool has_time, "
    "bool is_learned) -> Tensor",
    _check_in_graph,
    lambda w, *_: torch.empty_like(w),
    waits=True,
)
