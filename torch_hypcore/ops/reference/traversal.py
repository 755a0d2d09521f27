"""Farthest-first traversal: every pick updates every row, and nothing is read back."""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from .. import outputs
from ..chunks import chunks, scale_toward

# Gaps that rank below every real one, and that no update raises.
_WEIGHTLESS, _TAKEN = -1.0, -2.0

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
    columns = z.new_empty(sets, dim, rows).copy_(z.mT).masked_fill_(~weighted[:, None], 0)
    extent = torch.maximum(columns.amax((1, 2)), -columns.amin((1, 2)))[:, None]
    weights = torch.where(weighted, w, 0)
    heaviest = weights.amax(1, keepdim=True)
    if gaps is not None:
        # Rows chosen earlier may lie far outside the set.
        gaps = gaps.view(sets, rows)
        widest = gaps.where(weighted & gaps.isfinite(), 0).amax(1, keepdim=True)
        extent = torch.fmax(extent, (widest / heaviest).to(z.dtype))
    z_scale, w_scale = scale_toward(extent, 36), scale_toward(heaviest, 16)
    columns *= z_scale[:, None]
    weights = (weights * w_scale).to(z.dtype)

    gap = math.inf if gaps is None else (gaps * z_scale * w_scale).square()
    gap = torch.where(weighted, gap, torch.where(w == 0, _WEIGHTLESS, _TAKEN)).to(z.dtype)
    unseen = gap == math.inf
    lowest = torch.finfo(w.dtype).min
    favourite = torch.where(unseen, priority.clamp_min(lowest), -math.inf).argmax(1, keepdim=True)
    pick = torch.where(unseen.any(1, keepdim=True), favourite, gap.argmax(1, keepdim=True))

    picks, values = _traverse(columns, weights, gap, pick, min(size, rows))
    s = values.clamp_min(0).to(w.dtype).sqrt() / z_scale / w_scale
    count = picks.shape[1]
    indices.fill_(-1).view(sets, size)[:, :count] = picks.where(values[:, :-1] > _TAKEN, -1)
    radii.zero_().view(sets, size)[:, :count] = s[:, :-1]
    cover.view(sets).copy_(s[:, -1])
    return indices, radii, cover


def _traverse(
    columns: Tensor, weights: Tensor, gap: Tensor, pick: Tensor, size: int
) -> tuple[Tensor, Tensor]:
    """`size` picks, and their gaps followed by the largest gap that remains."""
    sets, dim, rows = columns.shape
    picks, values = pick.new_empty(sets, size), gap.new_empty(sets, size + 1)
    parts = [
        (columns[..., part], weights[:, part], gap[:, part])
        for part in chunks(rows, sets * dim, columns.device)
    ]
    scratch = columns.new_empty(parts[0][0].numel())
    values[:, :1] = gap.gather(1, pick)
    for step in range(size):
        picks[:, step : step + 1] = pick
        anchor = columns.gather(2, pick[:, None].expand(-1, dim, -1))
        anchor_weight = weights.gather(1, pick)
        gap.scatter_(1, pick, _TAKEN)
        for own_columns, own_weights, own_gap in parts:
            squares = scratch[: own_columns.numel()].view_as(own_columns)
            _squared_differences(own_columns, anchor.expand_as(own_columns), out=squares)
            s2 = squares.sum(1).mul_(anchor_weight).mul_(own_weights)
            torch.minimum(own_gap, s2, out=own_gap)
        values[:, step + 1 : step + 2], pick = gap.max(1, keepdim=True)
    return picks, values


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
