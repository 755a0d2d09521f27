"""Compares the CUDA kernels with the torch backend, once on each device."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import torch

from . import cuda, reference

# For each device checked so far, what was wrong, or None.
FAULTS: dict[torch.device, str | None] = {}


def passes(device: torch.device) -> bool:
    if device not in FAULTS:
        with torch.cuda.device(device):
            if torch.cuda.is_current_stream_capturing():
                return False  # the check waits for the device, which would end the capture
        FAULTS[device] = fault = _find_fault(device)
        if fault:
            warnings.warn(
                f"the CUDA kernels failed their check on {device} ({fault}), so backend='auto' "
                "uses torch ops there; pass backend='torch' to skip the check",
                stacklevel=2,
            )
    return FAULTS[device] is None


def _find_fault(device: torch.device) -> str | None:
    for dtype in (torch.float32, torch.float64):
        for name, arguments in _calls(device, dtype):
            try:
                found = getattr(cuda, name)(*arguments)
            except cuda.LaunchError as error:
                return str(error)
            if not _agree(found, getattr(reference, name)(*arguments)):
                return f"{name} differs from the torch backend in {dtype}"
    return None


def _calls(device: torch.device, dtype: torch.dtype) -> Iterator[tuple[str, tuple[Any, ...]]]:
    """Small calls that reach every kernel. Their answers do not hang on rounding."""
    generator = torch.Generator("cpu").manual_seed(0)
    x = torch.rand(1500, 41, generator=generator, dtype=torch.float64, device="cpu") - 0.5
    x *= (0.8 + x[:, :1] / 3) / x.norm(dim=1, keepdim=True)
    z, c = x.to(device, dtype), x.new_ones(()).to(device)
    w = reference.ball_weights(z, c)[0]
    yield "ball_weights", (z, c)
    yield "nearest", (z, w, z[:19], w[:19], 1e-9)
    yield "test_witnesses", (z, w, z[:3], w[:3], 3.5, 1e-9, 2)
    yield "farthest_first", (z, w, w, None, 4)  # several blocks to a set
    yield "farthest_first", (z.view(5, 300, -1), w.view(5, 300), w.view(5, 300), None, 4)


def _agree(found: Any, expected: Any) -> bool:
    if isinstance(found, tuple):
        return all(map(_agree, found, expected))
    if found.is_floating_point():
        return torch.allclose(found, expected, rtol=1e-4, atol=0)
    return torch.equal(found, expected)
