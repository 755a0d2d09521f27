"""The operators on the CUDA library. Arguments arrive checked and contiguous.

Scratch tensors may be freed while kernels are still queued: torch hands their memory out again
only to later work on the same stream.
"""

from __future__ import annotations

import ctypes
from ctypes import byref, c_char_p, c_double, c_int64
from typing import Any

import torch
from torch import Tensor

from ..geometry.precision import smallest_gap
from . import abi, outputs, reference
from .abi import pointer
from .chunks import ACCELERATOR_ELEMENTS, chunks
from .loader import cuda_library

find_witnesses = reference.find_witnesses


class LaunchError(RuntimeError):
    """CUDA refused a kernel."""


def _entry(name: str, result: type[ctypes._SimpleCData[Any]]) -> Any:
    entry = getattr(cuda_library().library, f"hypcore_{name}")
    entry.restype = result
    return entry


def _call(name: str, device: torch.device, *arguments: object) -> None:
    # The library makes `device` current, and leaving the block puts the caller's back.
    with torch.cuda.device(device):
        stream = torch.cuda.current_stream(device)
        queue = abi.Queue(stream.device.index, stream.cuda_stream)
        failure = _entry(name, c_char_p)(byref(queue), *arguments)
    if failure:
        raise LaunchError(f"{name} could not be launched on {device}: {failure.decode()}")


def ball_weights(x: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
    w, depth = outputs.ball_weights(x, c)
    rows, limit = byref(abi.rows(x, None)), c_double(smallest_gap(c.dtype, x.shape[-1]))
    _call("ball_weights", x.device, rows, pointer(c), limit, pointer(w), pointer(depth))
    return w, depth


def farthest_first(
    z: Tensor, w: Tensor, priority: Tensor, gaps: Tensor | None, size: int
) -> tuple[Tensor, Tensor, Tensor]:
    result = outputs.farthest_first(z, w, priority, gaps, size)
    job = abi.traversals(z, w, priority, gaps, None, None, result)
    _traverse(job, z, w, longest=w.shape[-1], steps=min(size, w.shape[-1]))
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
    """Waits for the device once: the lengths of the sets decide the launches."""
    result = outputs.farthest_first_ragged(z, w, priority, gaps, row_offsets, pick_offsets, picks)
    if len(row_offsets) > 1:
        job = abi.traversals(z, w, priority, gaps, row_offsets, pick_offsets, result)
        lengths = row_offsets.diff()
        longest, steps = (
            torch.stack([lengths, lengths.minimum(pick_offsets.diff())]).amax(1).tolist()
        )
        _traverse(job, z, w, longest, steps)
    return result


def _traverse(job: abi.Traversals, z: Tensor, w: Tensor, longest: int, steps: int) -> None:
    blocks = _entry("traversal_blocks", c_int64)(byref(job))
    columns, gaps, leaders = torch.empty_like(z), torch.empty_like(w), w.new_empty(2, blocks, 2)
    scratch = byref(abi.Scratch(*map(pointer, (columns, gaps, leaders))))
    _call("farthest_first", z.device, byref(job), scratch, c_int64(longest), c_int64(steps))


def nearest(
    z: Tensor, w: Tensor, anchor_z: Tensor, anchor_w: Tensor, slack: float
) -> tuple[Tensor, Tensor]:
    s, labels = outputs.nearest(z, w)
    rows, anchors = byref(abi.rows(z, w)), byref(abi.rows(anchor_z, anchor_w))
    _call("nearest", z.device, rows, anchors, c_double(slack), pointer(s), pointer(labels))
    return s, labels


def test_witnesses(
    z: Tensor,
    w: Tensor,
    kept_z: Tensor,
    kept_w: Tensor,
    lambda_squared: float,
    slack: float,
    g: int,
) -> Tensor:
    count = len(kept_w)
    if count**2 > ACCELERATOR_ELEMENTS:  # the table of pairs would pass the limit on temporaries
        return reference.test_witnesses(z, w, kept_z, kept_w, lambda_squared, slack, g)
    vouched, room = outputs.test_witnesses(z, w), w.new_empty(count, count)
    members = byref(abi.Witnesses(abi.rows(kept_z, kept_w), lambda_squared, slack))
    _call("witness_room", z.device, members, pointer(room))
    for part in chunks(len(w), count, z.device):
        rows, reach = byref(abi.rows(z[part], w[part])), w.new_empty(count, len(w[part]))
        terms = members, pointer(room), c_int64(g)
        _call("test_witnesses", z.device, rows, *terms, pointer(reach), pointer(vouched[part]))
    return vouched
