"""What each operator requires of its arguments. It is checked before any pointer is taken."""

from __future__ import annotations

import torch
from torch import Tensor

from ..geometry.precision import working_dtype

MOST_PICKS = 2**31 - 1  # the kernels count picks and anchors in 32 bits


def ball_weights(x: Tensor, c: Tensor) -> None:
    _coordinates("x", x)
    _expect("c", c, (), working_dtype(x.device), x.device)


def farthest_first(z: Tensor, w: Tensor, priority: Tensor, gaps: Tensor | None, size: int) -> None:
    if z.dim() < 2:
        raise ValueError(f"z has shape {tuple(z.shape)}; pass [..., n, D]")
    _coordinates("z", z)
    shape, dtype, device = z.shape[:-1], working_dtype(z.device), z.device
    for name, column in (("w", w), ("priority", priority), ("gaps", gaps)):
        if column is not None:
            _expect(name, column, shape, dtype, device)
    _count("size", size, 0)


def farthest_first_ragged(
    z: Tensor,
    w: Tensor,
    priority: Tensor,
    gaps: Tensor | None,
    row_offsets: Tensor,
    pick_offsets: Tensor,
    picks: int,
) -> None:
    _points(z, w)
    farthest_first(z, w, priority, gaps, picks)
    length = (max(1, row_offsets.numel()),)
    for name, offsets, end in (("row", row_offsets, len(w)), ("pick", pick_offsets, picks)):
        _expect(f"{name}_offsets", offsets, length, torch.int64, z.device)
        if (offsets[0] != 0) | (offsets[-1] != end) | (offsets[1:] < offsets[:-1]).any():
            raise ValueError(f"{name}_offsets must rise from 0 to {end}")


def nearest(z: Tensor, w: Tensor, anchor_z: Tensor, anchor_w: Tensor, slack: float) -> None:
    _points(z, w)
    _expect("anchor_z", anchor_z, (anchor_w.numel(), z.shape[1]), z.dtype, z.device)
    _points(anchor_z, anchor_w)
    _count("the number of anchors", anchor_w.shape[0], 1)


def witnesses(
    z: Tensor,
    w: Tensor,
    kept_z: Tensor,
    kept_w: Tensor,
    lambda_squared: float,
    slack: float,
    *counts: int,
) -> None:
    nearest(z, w, kept_z, kept_w, slack)
    for count in counts:
        _count("k or g", count, 1)


def _coordinates(name: str, z: Tensor) -> None:
    if z.dtype not in (torch.float32, torch.float64) or z.dim() == 0 or z.shape[-1] == 0:
        raise ValueError(
            f"{name} is {z.dtype} of shape {tuple(z.shape)}; pass float32 or float64 rows"
        )


def _points(z: Tensor, w: Tensor) -> None:
    _coordinates("z", z)
    if z.dim() != 2:
        raise ValueError(f"z has shape {tuple(z.shape)}; pass [n, D]")
    _expect("w", w, z.shape[:1], working_dtype(z.device), z.device)


def _expect(
    name: str, tensor: Tensor, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> None:
    if tensor.shape != shape or tensor.dtype != dtype or tensor.device != device:
        raise ValueError(
            f"{name} is {tensor.dtype} of shape {tuple(tensor.shape)} on {tensor.device}; "
            f"pass {dtype} of shape {tuple(shape)} on {device}"
        )


def _count(name: str, value: int, least: int) -> None:
    if not least <= value <= MOST_PICKS:
        raise ValueError(f"{name} is {value}; pass from {least} to {MOST_PICKS}")
