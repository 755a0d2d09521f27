"""Which kernel serves a call. CUDA kernels serve "auto" once they pass a check on that device."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple, get_args

import torch
from torch.utils._pytree import tree_leaves

from .._util.checks import check_choice
from .._util.errors import ArgumentError, Keyword, Message, warn
from ..geometry.points import Points, conformal_factors
from . import native
from .native import Loaded
from .operator import OPERATORS, SHAPES_ONLY

Backend = Literal["auto", "native", "torch"]
Kernel = Literal["torch", "cpu", "cuda", "fake"]
BACKENDS: tuple[str, ...] = get_args(Backend)
FAULTS: dict[torch.device, str | None] = {}  # for each device checked so far, what was wrong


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
    library, detail = native.cpu_library()
    return {
        "native": BackendStatus(library is not None, detail),
        "cuda": _cuda_status(),
        "torch": BackendStatus(True, "plain torch ops, on any device"),
    }


def choose_kernel(backend: str, device: torch.device) -> Kernel:
    if backend is SHAPES_ONLY:
        return "fake"
    if backend in ("auto", "native") and device.type == "cpu" and native.cpu_library().library:
        return "cpu"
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
    return "cuda" if backend == "native" or _passes_check(device) else "torch"


def has_kernels(device: torch.device) -> bool:
    return library_for(device.type).library is not None


def library_for(device_type: str) -> Loaded:
    if device_type == "cpu":
        return native.cpu_library()
    if device_type != "cuda":
        return Loaded(None, f"there are no kernels for {device_type}")
    if torch.version.hip:  # its devices are called "cuda" too
        return Loaded(None, "there are no kernels for ROCm")
    return native.cuda_library()


def _cuda_status() -> BackendStatus:
    library, detail = library_for("cuda")
    if library is None:
        return BackendStatus(False, detail)
    if not torch.cuda.is_available():
        return BackendStatus(False, "built, but torch sees no CUDA device")
    faults = [f"failed on {device}: {why}" for device, why in FAULTS.items() if why]
    return BackendStatus(len(faults) < torch.cuda.device_count(), "; ".join([detail, *faults]))


def _passes_check(device: torch.device) -> bool:
    """Whether the CUDA kernels answer the examples as the torch backend does."""
    if device not in FAULTS:
        with torch.cuda.device(device):
            if torch.cuda.is_current_stream_capturing():
                return False  # the check waits for the device, which would end the capture
        FAULTS[device] = fault = _find_fault(device)
        if fault:
            template = "the CUDA kernels failed their check on {} ({}), so torch ops serve "
            template += "there; pass {backend} to skip the check"
            warn(Message(template, device, fault, backend="torch"))
    return FAULTS[device] is None


def example_points(device: torch.device, dtype: torch.dtype) -> Points:
    generator = torch.Generator("cpu").manual_seed(0)
    x = torch.rand(1500, 41, generator=generator, dtype=torch.float64, device="cpu") - 0.5
    x *= (0.8 + x[:, :1] / 3) / x.norm(dim=1, keepdim=True)
    z, c = x.to(device, dtype), x.new_ones(()).to(device)
    return Points(z, conformal_factors(z, c)[0])


def _find_fault(device: torch.device) -> str | None:
    for dtype in (torch.float32, torch.float64):
        points = example_points(device, dtype)
        for name, operator in OPERATORS.items():
            for leaves in operator.examples(points) if operator.cuda else ():
                try:
                    found = operator.on_leaves(*leaves, "native")
                except native.LaunchError as error:
                    return str(error)
                if not agree(found, operator.on_leaves(*leaves, "torch")):
                    return f"{name} differs from the torch backend in {dtype}"
    return None


def agree(found: Any, expected: Any) -> bool:
    """Whole numbers exactly, and others to four digits, or to five of the largest."""
    leaves, others = tree_leaves(found), tree_leaves(expected)
    return len(leaves) == len(others) and all(map(_agree, leaves, others))


def _agree(found: Any, expected: Any) -> bool:
    if found is None or expected is None or found.shape != expected.shape:
        return found is expected
    if not found.is_floating_point() or found.numel() == 0:
        return torch.equal(found, expected)
    largest = float(expected.nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(found.to(expected.dtype), expected, rtol=1e-4, atol=1e-5 * largest)
