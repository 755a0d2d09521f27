"""`scores`: how much each row matters."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._checks import check_column
from .._devices import send
from .._errors import InvalidRowError, Message
from .._interop import to_tensor
from ..geometry.precision import working_dtype


def read_scores(
    scores: Any,
    shape: tuple[int, ...],
    device: torch.device,
    mask: Tensor | None = None,
    *,
    name: str = "scores",
) -> Tensor:
    """In the working precision on `device`. Where `mask` is False they may hold anything."""
    scores = to_tensor(name, scores)
    if scores.is_complex():
        raise TypeError(f"{name} has dtype {scores.dtype}; pass real numbers")
    check_column(name, scores, shape)
    scores = send(scores.detach(), device, working_dtype(device))
    scores = scores if mask is None else scores.where(mask, 0)
    is_bad = ~((scores >= 0) & (scores < math.inf))
    if is_bad.any():
        first = tuple(is_bad.nonzero()[0].tolist())
        fault = Message("is {:g}", scores[first].item())
        cure = Message(
            "pass {} that are finite, and 0 or more", "scores" if name == "scores" else "weights"
        )
        raise InvalidRowError(name, first, fault, cure, int(is_bad.sum()), is_bad.numel())
    return scores
