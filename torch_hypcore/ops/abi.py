"""The structures of csrc/abi.h and csrc/cuda, as ctypes sees them."""

from __future__ import annotations

import ctypes
from ctypes import c_double, c_int64, c_void_p

from torch import Tensor, float64

VERSION = 1


class Rows(ctypes.Structure):
    _fields_ = (
        ("z", c_void_p),
        ("w", c_void_p),
        ("count", c_int64),
        ("dim", c_int64),
        ("is_double", c_int64),
    )


class Traversals(ctypes.Structure):
    _fields_ = (
        ("rows", Rows),
        ("sets", c_int64),
        ("row_offsets", c_void_p),
        ("pick_offsets", c_void_p),
        ("picks", c_int64),
        ("priority", c_void_p),
        ("gaps", c_void_p),
        ("indices", c_void_p),
        ("radii", c_void_p),
        ("cover", c_void_p),
        ("evaluations", c_void_p),
    )


class Witnesses(ctypes.Structure):
    _fields_ = (
        ("rows", Rows),
        ("lambda_squared", c_double),
        ("slack", c_double),
    )


class Queue(ctypes.Structure):
    _fields_ = (("device", c_int64), ("stream", c_void_p))


class Scratch(ctypes.Structure):
    _fields_ = (("columns", c_void_p), ("gaps", c_void_p), ("leaders", c_void_p))


def address(tensor: Tensor | None) -> int | None:
    return None if tensor is None else tensor.data_ptr()


def pointer(tensor: Tensor) -> c_void_p:
    return c_void_p(tensor.data_ptr())


def rows(z: Tensor, w: Tensor | None) -> Rows:
    dim = z.shape[-1]
    return Rows(z.data_ptr(), address(w), z.numel() // dim, dim, z.dtype == float64)


def traversals(
    z: Tensor,
    w: Tensor,
    priority: Tensor,
    gaps: Tensor | None,
    row_offsets: Tensor | None,
    pick_offsets: Tensor | None,
    result: tuple[Tensor, Tensor, Tensor],
) -> Traversals:
    indices, radii, cover = result
    return Traversals(
        rows(z, w),
        cover.numel(),
        address(row_offsets),
        address(pick_offsets),
        indices.numel(),
        *map(address, (priority, gaps, indices, radii, cover)),
    )
