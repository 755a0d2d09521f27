"""Moves between devices, the size of temporaries, and where a look at values costs a wait."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])

# For an operator that reads back, which a CUDA graph cannot hold. Versions of torch without the tag
# do not look for it.
WAIT_TAGS = (torch.Tag.cudagraph_unsafe,) if hasattr(torch.Tag, "cudagraph_unsafe") else ()

_MOST_FILLS = 1024
# The most elements in one temporary, unless a single row needs more. The CPU is fastest while
# they stay in its cache, and an accelerator when it gets few launches.
CPU_ELEMENTS = 2**20
ACCELERATOR_ELEMENTS = 2**24


def send(tensor: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """`tensor` on `device`. A copy to a CUDA device is safe without a wait, and so takes none."""
    if device.type != "cpu" and can_read(tensor):
        if _is_capturing(device):
            return _rebuilt(tensor, device, dtype or tensor.dtype)
        if tensor.is_pinned():  # the device would read it later, when its owner may have changed it
            tensor = tensor.clone()
    return tensor.to(device, dtype, non_blocking=device.type == "cuda")


def fetch(*tensors: Tensor) -> list[Tensor]:
    """Tensors of one device on the CPU, for one wait."""
    if tensors[0].is_cpu:
        return list(tensors)
    # A single entry may be contiguous with any stride, and a view as bytes needs 1.
    raw = [own.contiguous().as_strided((own.numel(),), (1,)).view(torch.uint8) for own in tensors]
    parts = zip(torch.cat(raw).cpu().split([len(part) for part in raw]), tensors, strict=True)
    return [part.clone().view(like.dtype).view(like.shape) for part, like in parts]


def _is_capturing(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def _rebuilt(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """A CUDA graph cannot copy from the CPU, but it can hold values as the arguments of fills."""
    if tensor.numel() > _MOST_FILLS or (tensor.requires_grad and torch.is_grad_enabled()):
        raise ValueError(
            f"a CUDA graph is being captured, and an argument of shape {tuple(tensor.shape)} on "
            f"the CPU has over {_MOST_FILLS} entries or needs a gradient; move it to {device} first"
        )
    rebuilt = torch.empty(tensor.shape, dtype=dtype, device=device)
    for entry, value in zip(rebuilt.view(-1), tensor.flatten().tolist(), strict=True):
        entry.fill_(value)
    return rebuilt


def can_read(tensor: Tensor) -> bool:
    """Whether a look at the values is possible, and costs no wait for a device."""
    return (
        not torch.compiler.is_compiling()
        and tensor.device.type == "cpu"
        and type(tensor) in (Tensor, torch.nn.Parameter)
    )


def waits_are_free(device: torch.device) -> bool:
    """Whether code may look at values in order to stop early."""
    return device.type == "cpu"


def marked(marks: Any, count: int | None) -> Any:
    """Where a flat tensor or array is True. Given the `count` of those, this does not wait."""
    if not isinstance(marks, Tensor):
        return marks.nonzero()[0]
    if count == 0:
        return marks.new_empty(0, dtype=torch.int64)
    if count is None or marks.is_cpu:
        return marks.nonzero()[:, 0]
    return torch.searchsorted(marks.cumsum(0), torch.arange(count, device=marks.device), right=True)


def uncompiled(function: Function) -> Function:
    """Keeps `function` out of a compiled graph. As a decorator, it would import the compiler."""
    return torch.compiler.disable(function) if torch.compiler.is_compiling() else function


def outside_graphs(function: Function) -> Function:
    """`uncompiled` as a decorator."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return uncompiled(function)(*args, **kwargs)

    return cast(Function, call)


def most_elements(device: torch.device) -> int:
    return CPU_ELEMENTS if device.type == "cpu" else ACCELERATOR_ELEMENTS


def chunks(count: int, elements_each: int, device: torch.device) -> Iterator[slice]:
    step = max(1, most_elements(device) // max(1, elements_each))
    return (slice(start, start + step) for start in range(0, count, step))
