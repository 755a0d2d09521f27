"""Which implementation serves a call."""

from __future__ import annotations

from types import ModuleType
from typing import Literal, NamedTuple, get_args

import torch

from ..geometry.arguments import check_choice
from . import cpu, reference
from .loader import cpu_library

Backend = Literal["auto", "native", "torch"]
BACKENDS: tuple[str, ...] = get_args(Backend)


class BackendStatus(NamedTuple):
    """Whether a backend can be used, and what it is or why not."""

    available: bool
    detail: str


def backends() -> dict[str, BackendStatus]:
    """What is loaded, and why if not.

    >>> backends()["torch"].available
    True
    """
    library, detail = cpu_library()
    return {
        "native": BackendStatus(library is not None, detail),
        "torch": BackendStatus(True, "plain torch ops, on any device"),
    }


def implementation(backend: str, device: torch.device) -> ModuleType:
    check_choice("backend", backend, BACKENDS)
    if backend == "torch":
        return reference
    library, reason = cpu_library()
    if device.type != "cpu":
        reason = f"there are no kernels for {device.type}"
    elif library is not None:
        return cpu
    if backend == "native":
        raise ValueError(f"backend='native' is not available ({reason}); pass backend='auto'")
    return reference
