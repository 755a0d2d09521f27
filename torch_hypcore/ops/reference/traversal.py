"""Farthest-first traversal: every pick updates every row, and nothing is read back."""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import outputs
from ..chunks import chunks, scale_toward

# Gaps that rank below every real one, and that no update raises.
_WEIGHTLESS, _TAKEN = -1.0, -2.0
_BLOCK_ROWS = 128

# Without a reduction, this loss is (a − b)² in one pass over memory.
_squared_differences = functools.partial(torch.ops.aten.mse_loss.out, reduction=0)


def farthest_first(
    z: Tensor, w: Tensor, priority: Tensor, gaps: Tensor | None, size: int
) -> tuple[Tensor, Tensor, Tensor]:
    indices, radii, cover = outputs.farthest_first(z, w, priority, gaps, size)
    if w.numel() == 0:
        return indices.fill_(-1), radii.zero_(), cover.zero_()
    sets, (rows, dim) = cover.numel(), z.shape[-2:]
    z, w, priority = z.view(sets, rows, dim), w.view(sets, rows), priority.view(sets, rows)
    weighted = w > 0

    # Scaled so that s² cannot overflow float32, and underflows only 1e-28 below the set's extent.
    z = z.masked_fill(~weighted[..., None], 0)
    extent = torch.maximum(z.amax((1, 2)), -z.amin((1, 2)))[:, None]
    weights = torch.where(weighted, w, 0)
    heaviest = weights.amax(1, keepdim=True)
    if gaps is not None:
        # Rows chosen earlier may lie far outside the set.
        gaps = gaps.view(sets, rows)
        widest = gaps.where(weighted & gaps.isfinite(), 0).amax(1, keepdim=True)
        extent = torch.fmax(extent, (widest / heaviest).to(z.dtype))
    z_scale, w_scale = scale_toward(extent, 36), scale_toward(heaviest, 16)
    z *= z_scale[:, None]
    weights = (weights * w_scale).to(z.dtype)

    gap = math.inf if gaps is None else (gaps * z_scale * w_scale).square()
    gap = torch.where(weighted, gap, torch.where(w == 0, _WEIGHTLESS, _TAKEN)).to(z.dtype)
    unseen = gap == math.inf
    lowest = torch.finfo(w.dtype).min
    favourite = torch.where(unseen, priority.clamp_min(lowest), -math.inf).argmax(1, keepdim=True)
    pick = torch.where(unseen.any(1, keepdim=True), favourite, gap.argmax(1, keepdim=True))

    picks, values = _traverse(z, weights, gap, pick, min(size, rows))
    s = values.clamp_min(0).to(w.dtype).sqrt() / z_scale / w_scale
    count = picks.shape[1]
    indices.fill_(-1).view(sets, size)[:, :count] = picks.where(values[:, :-1] > _TAKEN, -1)
    radii.zero_().view(sets, size)[:, :count] = s[:, :-1]
    cover.view(sets).copy_(s[:, -1])
    return indices, radii, cover


def _traverse(
    z: Tensor, weights: Tensor, gap: Tensor, pick: Tensor, size: int
) -> tuple[Tensor, Tensor]:
    """`size` picks, and their gaps followed by the largest gap that remains.

    The loop costs what its calls cost, so the chunks' buffers and views are made before it.
    """
    sets, rows, dim = z.shape
    picks, values = pick.new_empty(size + 1, sets, 1), gap.new_empty(size + 1, sets, 1)
    picks[0], values[0] = pick, gap.gather(1, pick)
    anchor, anchor_weight = z.new_empty(sets, 1, dim), weights.new_empty(sets, 1)

    length = _block_length(rows, z.device)
    blocks = _in_blocks(z, length, 0).mT.contiguous()
    block_weights, block_gaps = _in_blocks(weights, length, 0), _in_blocks(gap, length, _TAKEN)
    gap, scale = block_gaps.view(sets, -1), anchor_weight[..., None]
    parts = list(chunks(blocks.shape[1], sets * dim * length, z.device))
    scratch = z.new_empty(blocks[:, parts[0]].numel())
    views = []
    for part in parts:
        own = blocks[:, part]
        anchors, squares = anchor[..., None].expand_as(own), scratch[: own.numel()].view_as(own)
        views.append((own, anchors, squares, block_weights[:, part], block_gaps[:, part]))

    pick_in_each_column = picks[..., None].expand(-1, -1, -1, dim)
    for step in range(size):
        torch.gather(z, 1, pick_in_each_column[step], out=anchor)
        torch.gather(weights, 1, pick, out=anchor_weight)
        gap.scatter_(1, pick, _TAKEN)
        for own, anchors, squares, own_weights, own_gaps in views:
            _squared_differences(own, anchors, out=squares)
            s2 = squares.sum(2).mul_(scale).mul_(own_weights)
            torch.minimum(own_gaps, s2, out=own_gaps)
        pick = picks[step + 1]
        _find_largest(block_gaps, values[step + 1], pick)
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


def _find_largest(gaps: Tensor, value: Tensor, index: Tensor) -> None:
    """Writes the largest of each set's `gaps` [sets, blocks, length], and its lowest index."""
    _, blocks, length = gaps.shape
    if gaps.is_cpu and gaps.numel() > 2**14 and blocks > 2 and length > 1:
        # The CPU vectorises a maximum only when it need not say where it is.
        block = gaps.amax(2, keepdim=True).argmax(1, keepdim=True)
        torch.max(gaps.gather(1, block.expand(-1, -1, length)), 2, out=(value, index))
        index.add_(block[:, 0], alpha=length)
    else:
        torch.max(gaps.flatten(1), 1, keepdim=True, out=(value, index))


def farthest_first_ragged(
    z: Tensor,
    w: Tensor,
    priority: Tensor,
    gaps: Tensor | None,
    row_offsets: Tensor,
    pick_offsets: Tensor,
    picks: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Pads sets of like length together, so that padding at most doubles the rows."""
    indices, radii, cover = outputs.farthest_first_ragged(
        z, w, priority, gaps, row_offsets, pick_offsets, picks
    )
    indices.fill_(-1), radii.zero_(), cover.zero_()
    lengths, sizes = row_offsets.diff(), pick_offsets.diff()
    shapes = list(zip(lengths.tolist(), sizes.tolist(), strict=True))
    classes: dict[int, list[int]] = {}
    for index, (length, _) in enumerate(shapes):
        if length:
            classes.setdefault(length.bit_length(), []).append(index)
    for members in classes.values():
        longest = max(shapes[index][0] for index in members)
        most = min(longest, max(shapes[index][1] for index in members))
        sets = torch.tensor(members, device=z.device)
        column = torch.arange(longest, device=z.device)
        real = column < lengths[sets, None]
        rows = (row_offsets[sets, None] + column).where(real, 0)
        own_gaps = None if gaps is None else gaps[rows]
        # With one pick more, the radius after each set's last pick is its cover.
        found, reach, _ = farthest_first(
            z[rows], w[rows].where(real, -1), priority[rows], own_gaps, most + 1
        )
        which, step = (column[:most] < sizes[sets, None]).nonzero(as_tuple=True)
        slots = pick_offsets[sets][which] + step
        indices[slots], radii[slots] = found[which, step], reach[which, step]
        cover[sets] = reach.gather(1, sizes[sets, None].clamp_max(most))[:, 0]
    return indices, radii, cover
