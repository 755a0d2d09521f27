"""The operators on the C++ library. Arguments arrive checked and contiguous."""

from __future__ import annotations

import ctypes
from ctypes import byref, c_double, c_int64, c_void_p

import torch
from torch import Tensor

from ..geometry.precision import smallest_gap
from . import abi, outputs
from .abi import address, pointer
from .loader import cpu_library

_INTERPRETER = (c_void_p * 3)(
    *(
        ctypes.cast(getattr(ctypes.pythonapi, name), c_void_p)
        for name in ("PyEval_SaveThread", "PyEval_RestoreThread", "PyErr_CheckSignals")
    )
)


def _call(name: str, *arguments: object) -> None:
    # The thread count is read every time: a forked DataLoader worker must not start a team.
    entry = getattr(cpu_library().library, f"hypcore_{name}")
    if entry(_INTERPRETER, torch.get_num_threads(), *arguments):
        raise MemoryError(f"{name} ran out of memory")


def ball_weights(x: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
    w, depth = outputs.ball_weights(x, c)
    limit = c_double(smallest_gap(c.dtype, x.shape[-1]))
    rows = byref(abi.rows(x, None))
    _call("ball_weights", rows, c_double(c.item()), limit, pointer(w), pointer(depth))
    return w, depth


def farthest_first(
    z: Tensor,
    w: Tensor,
    priority: Tensor,
    gaps: Tensor | None,
    size: int,
    evaluations: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """`evaluations`, one int64 for each set, receives the number of distances computed."""
    result = outputs.farthest_first(z, w, priority, gaps, size)
    job = abi.traversals(z, w, priority, gaps, None, None, result)
    job.evaluations = address(evaluations)
    _call("farthest_first", byref(job))
    return result


def farthest_first_ragged(
    z: Tensor,
    w: Tensor,
    priority: Tensor,
    gaps: Tensor | None,
    row_offsets: Tensor,
    pick_offsets: Tensor,
    picks: int,
) -> tuple[Tensor, Tensor, Tensor]:
    result = outputs.farthest_first_ragged(z, w, priority, gaps, row_offsets, pick_offsets, picks)
    job = abi.traversals(z, w, priority, gaps, row_offsets, pick_offsets, result)
    _call("farthest_first", byref(job))
    return result


def nearest(
    z: Tensor, w: Tensor, anchor_z: Tensor, anchor_w: Tensor, slack: float
) -> tuple[Tensor, Tensor]:
    s, labels = outputs.nearest(z, w)
    rows, anchors = byref(abi.rows(z, w)), byref(abi.rows(anchor_z, anchor_w))
    _call("nearest", rows, anchors, c_double(slack), pointer(s), pointer(labels))
    return s, labels


def find_witnesses(
    z: Tensor,
    w: Tensor,
    kept_z: Tensor,
    kept_w: Tensor,
    lambda_squared: float,
    slack: float,
    k: int,
    largest_group: int,
) -> tuple[Tensor, Tensor]:
    groups, members = outputs.witness_lists(w, kept_w, k, largest_group)
    kept = byref(abi.Witnesses(abi.rows(kept_z, kept_w), lambda_squared, slack))
    sizes = map(c_int64, (k, largest_group, members.shape[1]))
    _call("find_witnesses", byref(abi.rows(z, w)), kept, *sizes, pointer(groups), pointer(members))
    return groups, members


def test_witnesses(
    z: Tensor,
    w: Tensor,
    kept_z: Tensor,
    kept_w: Tensor,
    lambda_squared: float,
    slack: float,
    g: int,
) -> Tensor:
    vouched = outputs.test_witnesses(z, w)
    members = byref(abi.Witnesses(abi.rows(kept_z, kept_w), lambda_squared, slack))
    _call("test_witnesses", byref(abi.rows(z, w)), members, c_int64(g), pointer(vouched))
    return vouched
