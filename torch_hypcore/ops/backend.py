"""Which implementation serves a call."""

from __future__ import annotations

from typing import Literal, NamedTuple, get_args

import torch

from .._util.checks import check_choice
from .._util.errors import ArgumentError, Keyword
from . import self_check
from .native import loader
from .native.loader import Loaded

Backend = Literal["auto", "native", "torch"]
Kernel = Literal["torch", "cpu", "cuda"]
BACKENDS: tuple[str, ...] = get_args(Backend)


class BackendStatus(NamedTuple):
    """Whether a backend can be used, and what it is or why not."""

    available: bool
    detail: str


def backends() -> dict[str, BackendStatus]:
    """What is loaded, and why if not.

    Returns:
        For "native", "cuda" and "torch": whether it is `available`, and a `detail`.

    >>> backends()["torch"].available
    True
    """
    library, detail = loader.cpu_library()
    return {
        "native": BackendStatus(library is not None, detail),
        "cuda": _cuda_status(),
        "torch": BackendStatus(True, "plain torch ops, on any device"),
    }


def choose_kernel(backend: str, device: torch.device) -> Kernel:
    check_choice("backend", backend, BACKENDS)
    if backend == "torch":
        return "torch"
    library, reason = library_for(device.type)
    if library is None:
        if backend == "native":
            raise ArgumentError(
                "{backend} is not available ({}); pass {}",
                reason,
                Keyword("backend", "auto"),
                backend=backend,
            )
        return "torch"
    if device.type == "cpu":
        return "cpu"
    return "cuda" if backend == "native" or self_check.passes(device) else "torch"


def has_kernels(device: torch.device) -> bool:
    return library_for(device.type).library is not None


def library_for(device_type: str) -> Loaded:
    if device_type == "cpu":
        return loader.cpu_library()
    if device_type != "cuda":
        return Loaded(None, f"there are no kernels for {device_type}")
    if torch.version.hip:  # its devices are called "cuda" too
        return Loaded(None, "there are no kernels for ROCm")
    return loader.cuda_library()


def _cuda_status() -> BackendStatus:
    library, detail = library_for("cuda")
    if library is None:
        return BackendStatus(False, detail)
    if not torch.cuda.is_available():
        return BackendStatus(False, "built, but torch sees no CUDA device")
    faults = [f"failed on {device}: {why}" for device, why in self_check.FAULTS.items() if why]
    return BackendStatus(len(faults) < torch.cuda.device_count(), "; ".join([detail, *faults]))
