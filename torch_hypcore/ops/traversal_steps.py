"""Farthest-first traversal in torch ops, with a pass for each pick. Nothing is read back."""

from __future__ import annotations

import functools

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._util.devices import chunks

# Min-distances that rank below every real one, and that no update raises.
NOT_FINITE, TAKEN = -1.0, -2.0
_BLOCK_ROWS = 128

# Without a reduction, this loss is (a − b)² in one pass over memory.
_squared_differences = functools.partial(torch.ops.aten.mse_loss.out, reduction=0)


def traverse_by_steps(
    z: Tensor, factors: Tensor, min_dist: Tensor, pick: Tensor, size: int
) -> tuple[Tensor, Tensor]:
    """`size` picks, and their min-distances followed by the largest min-distance that remains.

    The loop costs what its calls cost, so the chunks' buffers and views are made before it.
    """
    sets, rows, dim = z.shape
    picks, values = pick.new_empty(size + 1, sets, 1), min_dist.new_empty(size + 1, sets, 1)
    picks[0], values[0] = pick, min_dist.gather(1, pick)
    anchor, anchor_factor = z.new_empty(sets, 1, dim), factors.new_empty(sets, 1)

    length = _block_length(rows, z.device)
    blocks = _in_blocks(z, length, 0).mT.contiguous()
    block_factors, block_min_dists = (
        _in_blocks(factors, length, 0),
        _in_blocks(min_dist, length, TAKEN),
    )
    min_dist, scale = block_min_dists.view(sets, -1), anchor_factor[..., None]
    parts = list(chunks(blocks.shape[1], sets * dim * length, z.device))
    scratch = z.new_empty(blocks[:, parts[0]].numel())
    views = []
    for part in parts:
        own = blocks[:, part]
        anchors, squares = anchor[..., None].expand_as(own), scratch[: own.numel()].view_as(own)
        views.append((own, anchors, squares, block_factors[:, part], block_min_dists[:, part]))

    pick_in_each_column = picks[..., None].expand(-1, -1, -1, dim)
    for step in range(size):
        torch.gather(z, 1, pick_in_each_column[step], out=anchor)
        torch.gather(factors, 1, pick, out=anchor_factor)
        min_dist.scatter_(1, pick, TAKEN)
        for own, anchors, squares, own_factors, own_min_dists in views:
            _squared_differences(own, anchors, out=squares)
            s2 = squares.sum(2).mul_(scale).mul_(own_factors)
            torch.minimum(own_min_dists, s2, out=own_min_dists)
        pick = picks[step + 1]
        _find_largest(block_min_dists, values[step + 1], pick)
    return picks[:-1, :, 0].T, values[..., 0].T


def _block_length(rows: int, device: torch.device) -> int:
    """How many rows lie side by side, so that one instruction adds a coordinate of each.

    Copies of a row tie only if their squares are added in the same order. On the CPU, torch uses
    another order for what is left of a block after whole vectors, so nothing may be left.
    """
    if rows >= _BLOCK_ROWS:
        return _BLOCK_ROWS
    return 1 if device.type == "cpu" else rows


def _in_blocks(values: Tensor, length: int, filler: float) -> Tensor:
    """[sets, rows, ...] as [sets, blocks, length, ...]."""
    padding = (0, 0) * (values.dim() - 2) + (0, -values.shape[1] % length)
    return pad(values, padding, value=filler).unflatten(1, (-1, length))


def _find_largest(min_dists: Tensor, value: Tensor, index: Tensor) -> None:
    """Writes the largest of each set's `min_dists` [sets, blocks, length], and its lowest index."""
    _, blocks, length = min_dists.shape
    if min_dists.is_cpu and min_dists.numel() > 2**14 and blocks > 2 and length > 1:
        # The CPU vectorises a maximum only when it need not say where it is.
        block = min_dists.amax(2, keepdim=True).argmax(1, keepdim=True)
        torch.max(min_dists.gather(1, block.expand(-1, -1, length)), 2, out=(value, index))
        index.add_(block[:, 0], alpha=length)
    else:
        torch.max(min_dists.flatten(1), 1, keepdim=True, out=(value, index))
