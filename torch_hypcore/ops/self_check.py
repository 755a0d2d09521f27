"""Compares the CUDA kernels with the torch backend, once on each device."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch.utils._pytree import tree_leaves

from .._util.errors import Message, warn
from ..geometry.points import Points, conformal_factors
from .native.functions import LaunchError

# For each operator with a CUDA kernel, its `run` and its `examples`.
SUBJECTS: dict[str, tuple[Callable[..., Any], Callable[[Points], list[tuple[Any, ...]]]]] = {}
# For each device checked so far, what was wrong, or None.
FAULTS: dict[torch.device, str | None] = {}


def passes(device: torch.device) -> bool:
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
        for name, (run, examples) in SUBJECTS.items():
            for arguments in examples(points):
                try:
                    found = run("cuda", *arguments)
                except LaunchError as error:
                    return str(error)
                if not agree(found, run("torch", *arguments)):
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
