"""Each operator's results, allocated but not filled. They double as the fake kernels."""

from __future__ import annotations

import torch
from torch import Tensor


def ball_weights(x: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
    return c.new_empty(x.shape[:-1]), c.new_empty(x.shape[:-1])


def farthest_first(
    z: Tensor, w: Tensor, priority: Tensor, gaps: Tensor | None, size: int
) -> tuple[Tensor, Tensor, Tensor]:
    shape = (*w.shape[:-1], size)
    return w.new_empty(shape, dtype=torch.int64), w.new_empty(shape), w.new_empty(shape[:-1])


def farthest_first_ragged(
    z: Tensor,
    w: Tensor,
    priority: Tensor,
    gaps: Tensor | None,
    row_offsets: Tensor,
    pick_offsets: Tensor,
    picks: int,
) -> tuple[Tensor, Tensor, Tensor]:
    sets = row_offsets.shape[0] - 1
    return w.new_empty(picks, dtype=torch.int64), w.new_empty(picks), w.new_empty(sets)


def nearest(z: Tensor, w: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    return w.new_empty(w.shape), w.new_empty(w.shape, dtype=torch.int64)


def find_witnesses(
    z: Tensor,
    w: Tensor,
    kept_z: Tensor,
    kept_w: Tensor,
    lambda_squared: float,
    slack: float,
    k: int,
    largest_group: int,
) -> tuple[Tensor, Tensor]:
    return witness_lists(w, kept_w, k, largest_group)


def witness_lists(w: Tensor, kept_w: Tensor, k: int, largest_group: int) -> tuple[Tensor, Tensor]:
    width = torch.sym_min(largest_group * k + 1, kept_w.shape[0])
    groups = w.new_empty(w.shape, dtype=torch.int64)
    return groups, groups.new_empty((w.shape[0], width))


def test_witnesses(z: Tensor, w: Tensor, *_: object) -> Tensor:
    return w.new_empty(w.shape, dtype=torch.bool)
