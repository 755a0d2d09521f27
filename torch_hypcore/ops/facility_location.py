"""Greedy facility location on a table of distances."""

from __future__ import annotations

from ctypes import c_int64
from typing import Any

import torch
from torch import Tensor

from .._util.devices import chunks, waits_are_free
from ..geometry.points import Points
from .contracts import check_count, check_tensor
from .native.abi import Array
from .native.functions import CpuKernel, CudaKernel
from .operator import Operator

Out = tuple[Tensor, Tensor]

_CPU = CpuKernel("facility_location", c_int64, *[Array] * 5, c_int64, Array, Array)
_CUDA = CudaKernel("facility_location", c_int64, *[Array] * 5, c_int64, *[Array] * 3)
_MOST_SHARED = 10 * 1024  # rows whose costs fit every device's shared memory
_TAKEN = -1.0  # as a gain
_ROUNDING = 1e-4  # of the sums that an exchange compares
_LAZY_ROWS = 64  # whose gains are brought up to date at once


def facility_location(
    table: Tensor,
    discounts: Tensor,
    masses: Tensor,
    own_masses: Tensor,
    costs: Tensor,
    size: int,
    backend: str,
) -> Out:
    """`size` distinct picks, each of greatest gain and the lowest among equals, and their gains.

    Row y serves row x at the cost table[y, x] − discounts[y], and x starts at `costs`[x]. The gain
    of y is the sum of what each x would save, times `masses`[x], or `own_masses`[x] if x is y.
    `table` is [n, n] and the rest [n], all in float32.
    """
    return _OPERATOR(table, discounts, masses, own_masses, costs, size, backend)


def exchange(
    costs: Tensor, masses: Tensor, start: Tensor, is_barred: Tensor, picks: Tensor
) -> None:
    """Makes the best exchange of one of `picks` for another row, while that lowers the total."""
    for _ in range(len(costs)):  # a bound, since rounding might lead in a circle
        (best, second), servers = torch.cat([start[None], costs[picks]]).topk(2, 0, largest=False)
        savings = (best - costs).clamp_min_(0).mul_(masses).sum(1, keepdim=True)
        # [y, pick]: what the rows of that pick lose without it, once y is there.
        losses = costs.new_zeros(len(costs), 1 + len(picks)).index_add_(
            1, servers[0], costs.clamp(best, second).sub_(best).mul_(masses)
        )[:, 1:]
        gains = (savings - (1 + _ROUNDING) * losses).masked_fill_(is_barred[:, None], 0)
        row, place = divmod(int(gains.argmax()), len(picks))
        if gains[row, place] <= 0:
            return
        picks[place] = row


def _check(table: Tensor, *rest: Any) -> None:
    count = rest[0].numel()
    check_tensor("table", table, (count, count), torch.float32, table.device)
    for name, column in zip(("discounts", "masses", "own_masses", "costs"), rest, strict=False):
        check_tensor(name, column, (count,), torch.float32, table.device)
    check_count("size", rest[-1], 0, count)


def _allocate(table: Tensor, *rest: Any) -> Out:
    return table.new_empty(rest[-1], dtype=torch.int64), table.new_empty(rest[-1])


def _torch(
    out: Out,
    table: Tensor,
    discounts: Tensor,
    masses: Tensor,
    own_masses: Tensor,
    costs: Tensor,
    size: int,
) -> None:
    """Off the CPU, each pick is one dense pass over the table, and nothing is read back."""
    everyone = torch.arange(len(table), device=table.device)
    gains, is_lazy = torch.full_like(costs, torch.inf), waits_are_free(table.device)

    def update(rows: Tensor | slice) -> None:
        savings = (costs - (table[rows] - discounts[rows, None])).clamp_min_(0)
        own = everyone[rows, None]
        own_share = savings.gather(1, own) * own_masses[own]
        totals = savings.mul_(masses).scatter_(1, own, own_share).sum(1)
        gains[rows] = totals.where(gains[rows] != _TAKEN, _TAKEN)

    for step in range(size):
        if is_lazy and step:
            # Gains only fall, so a leader that is up to date is the best.
            is_stale = gains > 0
            while is_stale[gains.argmax()]:
                rows = gains.where(is_stale, _TAKEN).topk(min(_LAZY_ROWS, len(gains))).indices
                update(rows)
                is_stale[rows] = False
        else:
            for part in chunks(len(table), len(table), table.device):
                update(part)
        gain, pick = gains.max(0, keepdim=True)
        out[0][step : step + 1], out[1][step : step + 1] = pick, gain
        costs = costs.minimum(table[pick][0] - discounts[pick])
        gains.index_fill_(0, pick, _TAKEN)


def _cuda(out: Out, table: Tensor, *rest: Any) -> None:
    if len(table) > _MOST_SHARED:
        _torch(out, table, *rest)
    else:
        _CUDA.launch(table.device, len(table), table, *rest, table.new_empty(2, len(table)), *out)


def _examples(p: Points) -> list[tuple[Any, ...]]:
    line, ones = p.z[:37, 0].float(), torch.ones_like(p.w[:37], dtype=torch.float32)
    return [((line[:, None] - line).abs(), line / 4, p.w[:37].float(), 0 * ones, ones, 5)]


_OPERATOR = Operator(
    "facility_location",
    "Tensor table, Tensor discounts, Tensor masses, Tensor own_masses, Tensor costs, int size",
    "(Tensor, Tensor)",
    _check,
    _allocate,
    kernels={
        "torch": _torch,
        "cpu": lambda out, *given: _CPU.run(len(given[0]), *given, *out),
        "cuda": _cuda,
    },
    examples=_examples,
)
