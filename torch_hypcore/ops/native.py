"""Loads the native libraries that the install built, and calls their C functions."""

from __future__ import annotations

import ctypes
import functools
import json
from ctypes import Structure, byref, c_char_p, c_double, c_int64, c_void_p
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..geometry.points import Points

ABI_VERSION = 9
LIBRARY_FOLDER = Path(__file__).parent / "lib"
_LEVELS = ("avx512", "avx2", "default")


class Loaded(NamedTuple):
    """A library and its description, or None and the reason."""

    library: ctypes.CDLL | None
    detail: str


@functools.cache
def cpu_library() -> Loaded:
    """The build for the widest vectors that torch itself uses on this processor."""
    capability = torch.backends.cpu.get_cpu_capability().lower()
    for level in _LEVELS[_LEVELS.index(capability) if capability in _LEVELS else -1 :]:
        # PyDLL keeps the interpreter lock and raises pending exceptions. The library lets go of
        # the lock itself, and takes it back now and then to look for Ctrl-C.
        loaded = _load(level, ctypes.PyDLL, f"C++ kernels, {level} build")
        if loaded.library is not None:
            break
    return loaded


@functools.cache
def cuda_library() -> Loaded:
    """Loading it touches neither the driver nor a device."""
    return _load("cuda", ctypes.CDLL, "CUDA kernels")


def _load(name: str, kind: type[ctypes.CDLL], description: str) -> Loaded:
    path = LIBRARY_FOLDER / f"libhypcore_{name}.so"
    if not path.exists():
        return Loaded(None, f"not built: {_build_failure(name)}")
    try:
        library = kind(str(path))
        version = library.hypcore_abi_version()
    except (OSError, AttributeError) as error:
        return Loaded(None, f"did not load: {error}")
    if version != ABI_VERSION:
        return Loaded(None, f"{path.name} is from another version; reinstall the package")
    return Loaded(library, description)


def _build_failure(name: str) -> str:
    try:
        return str(json.loads((LIBRARY_FOLDER / "failures.json").read_text())[name])
    except (OSError, ValueError, KeyError):
        return "the package was not installed with pip"


# The structures of csrc/abi.h, csrc/cpu and csrc/cuda.


def _fields(kind: type, names: str) -> tuple[tuple[str, Any], ...]:
    return tuple((name, kind) for name in names.split())


class CRows(Structure):
    _fields_ = _fields(c_void_p, "z w") + _fields(c_int64, "count dim is_double")


class CGroups(Structure):
    _fields_ = (("count", c_int64), *_fields(c_void_p, "rows others"))


class CTraversals(Structure):
    _fields_ = (
        ("rows", CRows),
        ("sets", c_int64),
        *_fields(c_void_p, "row_offsets pick_offsets"),
        ("picks", c_int64),
        *_fields(c_void_p, "priority min_dists indices radii cover evaluations"),
    )


class CWitnesses(Structure):
    _fields_ = (("rows", CRows), *_fields(c_double, "lambda_squared slack"))


class CSearchTree(Structure):
    _fields_ = (
        ("rows", CRows),
        ("discounts", c_void_p),
        *_fields(c_int64, "groups count"),
        *_fields(c_void_p, "order boxes coordinates corners row_terms box_terms"),
    )


class CQueries(Structure):
    _fields_ = (
        ("rows", CRows),
        *_fields(c_void_p, "offsets own turns evaluations"),
        *_fields(c_int64, "count by_products group done"),
    )


class CScan(Structure):
    _fields_ = (
        *_fields(CRows, "rows queries"),
        *_fields(c_void_p, "ids asking own table columns spans tally"),
        *_fields(c_int64, "slots turns groups begin end is_table_double"),
    )


class CInterpreter(Structure):
    _fields_ = _fields(c_void_p, "release_lock acquire_lock check_signals")


class CQueue(Structure):
    _fields_ = (("device", c_int64), ("stream", c_void_p))


class CScratch(Structure):
    _fields_ = _fields(c_void_p, "columns min_dists leaders")


class CRoundScratch(Structure):
    _fields_ = (("groups", c_int64), *_fields(c_void_p, "min_dists leaders z w table made"))


_INTERPRETER = CInterpreter(
    *(
        ctypes.cast(getattr(ctypes.pythonapi, name), c_void_p)
        for name in ("PyEval_SaveThread", "PyEval_RestoreThread", "PyErr_CheckSignals")
    )
)


def c_rows(points: Points) -> CRows:
    z, dim = points.z, points.z.shape[-1]
    return CRows(z.data_ptr(), points.w.data_ptr(), z.numel() // dim, dim, z.dtype == torch.float64)


class LaunchError(RuntimeError):
    """CUDA refused a kernel."""


def run(kernel: str, device: torch.device, name: str, *arguments: Any) -> None:
    """Calls `hypcore_<name>` of the "cpu" or the "cuda" library, on contiguous tensors.

    | argument          | in C                  |
    |-------------------|-----------------------|
    | a tensor, or None | a pointer to its data |
    | `Points`          | `Rows*`               |
    | a pair of offsets | `Groups*`             |
    | a structure       | a pointer to it       |
    | a `c_double`      | `double`              |
    | a whole number    | `int64_t`             |
    """
    passed: list[Any] = []
    for value in arguments:
        if isinstance(value, Points):
            passed.append(byref(c_rows(value)))
        elif isinstance(value, tuple):
            rows, others = value
            passed.append(byref(CGroups(len(rows) - 1, rows.data_ptr(), others.data_ptr())))
        elif isinstance(value, Tensor):
            passed.append(c_void_p(value.data_ptr()))
        elif isinstance(value, Structure):
            passed.append(byref(value))
        else:
            passed.append(value if value is None or type(value) is c_double else c_int64(value))
    if kernel == "cuda":
        return _launch(device, name, passed)
    # The thread count is read every time: a forked DataLoader worker must not start a team.
    function = getattr(cpu_library().library, f"hypcore_{name}")
    if function(byref(_INTERPRETER), torch.get_num_threads(), *passed):
        raise MemoryError(f"{name} ran out of memory")


def _launch(device: torch.device, name: str, passed: list[Any]) -> None:
    """Scratch tensors may be freed while the kernel is still queued: torch hands their memory out
    again only to later work on the same stream.
    """
    function = getattr(cuda_library().library, f"hypcore_{name}")
    function.restype = c_char_p
    # The library makes `device` current, and leaving the block puts the caller's back.
    with torch.cuda.device(device):
        stream = torch.cuda.current_stream(device)
        failure = function(byref(CQueue(stream.device.index, stream.cuda_stream)), *passed)
    if failure:
        raise LaunchError(f"{name} could not be launched on {device}: {failure.decode()}")


def scratch_size(name: str, *arguments: int | Structure) -> int:
    """Asks `hypcore_<name>` of the CUDA library how much scratch a kernel needs."""
    function = getattr(cuda_library().library, f"hypcore_{name}")
    function.restype = c_int64
    return function(*(byref(a) if isinstance(a, Structure) else c_int64(a) for a in arguments))
