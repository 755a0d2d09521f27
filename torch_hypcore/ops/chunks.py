"""Keeps temporaries small, and single precision within its range."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

# The most elements in one temporary, unless a single row needs more. The CPU is fastest while
# they stay in its cache, and an accelerator when it gets few launches.
CPU_ELEMENTS = 2**20
ACCELERATOR_ELEMENTS = 2**24


def waits_are_free(device: torch.device) -> bool:
    """Whether code may look at values in order to stop early."""
    return device.type == "cpu"


def chunks(count: int, elements_each: int, device: torch.device) -> Iterator[slice]:
    limit = CPU_ELEMENTS if device.type == "cpu" else ACCELERATOR_ELEMENTS
    step = max(1, limit // max(1, elements_each))
    return (slice(start, start + step) for start in range(0, count, step))


def scale_toward(largest: Tensor, exponent: int) -> Tensor:
    """A power of two that takes `largest` to just below 2^exponent. Scaling by it is exact.

    It is built from the bits of `largest`, as exp2 and pow are not exact on every device.
    """
    double = largest.dtype == torch.float64
    bits, digits, bias = (torch.int64, 52, 1023) if double else (torch.int32, 23, 127)
    field = 2 * bias + exponent - 1 - (largest.view(bits) >> digits)
    return (field.clamp(1, 2 * bias) << digits).view(largest.dtype)
