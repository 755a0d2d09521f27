"""Distances and traversals, done again from the caller's rows wherever z is too coarse for them.

The operators see z alone. For hyperboloid and polar rows it is rounded, which moves s by up to
`hemisphere_error` · √(w·w′). All of this waits for the device.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import ops
from .._util.devices import chunks, uncompiled
from ..geometry.charts import BallPoint, from_ball, opposite, to_ball, translate, uses_angle
from ..geometry.close_rows import (
    ball_step,
    chord_error,
    exact_s,
    least_chord,
    refined,
    relative_tolerance,
)
from ..geometry.points import Points, chords, differentiable_margin, to_points
from ..geometry.precision import working_dtype
from ..geometry.space import Space
from ..geometry.validation import RESOLUTION_LIMIT
from .conversion import Converter
from .point_set import VALID, PointSet

_FEW_PAIRS = 2**18  # up to here, measuring all pairs is quicker than finding the close ones
_FRONT = 512  # rows, among which one round of an exact traversal picks
_FLOAT32_DIGITS = 1e-6  # the share of an s that rounding may be, in a float32 result
_BLURRED = 0.01  # the share of an s that rounding may be, in work that reports no distance
_MOST_CROWDED = 0.1  # as a share of the rows


def is_rounded(rows: PointSet) -> bool:
    return rows.space.coordinates != "ball"


def least_resolved_s(rows: PointSet) -> float:
    """Any s between `rows` that is computed as this much or more is within the tolerance."""
    largest = float(rows.points.w.max()) if rows.w.numel() else 0.0
    return least_chord(rows.z, largest) * largest


def negligible(rows: PointSet) -> float:
    """Rounding up to this length at curvature 1 is no fault, even among rows that lie closer."""
    return relative_tolerance(rows.w.dtype)


def reaches_far(rows: PointSet) -> bool:
    """Whether the rounding of z moves a row by more than is negligible."""
    if not is_rounded(rows) or len(rows) == 0:
        return False
    return chord_error(rows.z) * float(rows.points.w.max()) > negligible(rows)


def rounding_of_s(rows: PointSet, w: Tensor, other_w: Tensor) -> Tensor:
    return chord_error(rows.z, float(w.maximum(other_w).max())) * w.sqrt() * other_w.sqrt()


def nearest(
    rows: PointSet, anchors: PointSet, groups: tuple[Tensor, Tensor] | None = None
) -> tuple[Tensor, Tensor]:
    """As `ops.nearest`, and within the tolerance. All anchors must be valid."""
    if is_rounded(rows) and len(rows):
        return uncompiled(_nearest_exactly)(rows, anchors, groups)
    return ops.nearest(rows.points, anchors.points, 0.0, rows.backend, groups)


def _nearest_exactly(
    rows: PointSet, anchors: PointSet, groups: tuple[Tensor, Tensor] | None
) -> tuple[Tensor, Tensor]:
    s, labels = ops.nearest(rows.points, anchors.points, 0.0, rows.backend, groups)
    w, largest = rows.points.w, float(anchors.w.max())
    chord = least_chord(rows.z, max(largest, float(w.max())))
    index = (s < chord * w.sqrt() * math.sqrt(largest)).nonzero()[:, 0]
    index = index[(rows.own[index] != anchors.own[labels[index]]).any(1)]
    offsets = groups or torch.tensor([[0, len(rows)], [0, len(anchors)]], device="cpu")
    doubtful = index.tensor_split(torch.searchsorted(index.cpu(), offsets[0][1:-1].cpu()).tolist())
    for index, (start, stop) in zip(doubtful, pairwise(offsets[1].tolist()), strict=True):
        if len(index) * (stop - start) > _FEW_PAIRS:
            index = index[_has_close(rows.take(index), anchors.cut(start, stop), chord)]
        if len(index):
            for part, table in _tables(rows.take(index), anchors.cut(start, stop), chord):
                s[index[part]], places = table.min(1)
                labels[index[part]] = start + places
    return s, labels


def min_dists_to(rows: PointSet, picks: PointSet) -> Tensor:
    """Each row's s to the nearest of `picks`, which is infinite if there are none."""
    return nearest(rows, picks)[0] if len(picks) else torch.full_like(rows.w, math.inf)


def tracked(rows: PointSet, given: Tensor, space: Space) -> PointSet:
    """Valid `rows`, for gradients to reach `space` and them as `given`. A clipped one stays put."""
    index = None if rows.is_clipped is None else (~rows.is_clipped).nonzero()[:, 0]
    x, w = (given, rows.w) if index is None else (given[index], rows.w[index])
    if is_rounded(rows):
        points = to_points(x, space)
    else:
        points = Points(z := x.to(w.dtype), space.c.sqrt() / differentiable_margin(z, space.c, w))
    points = points if index is None else rows.points.cast(w.dtype).put(index, points)
    return replace(rows, given=given, z=points.z, w=points.w, space=space)


def paired_s(rows: PointSet, index: Tensor | None, others: PointSet, other_index: Tensor) -> Tensor:
    """s between the rows at `index`, or all, and those at `other_index`, within the tolerance.

    Gradients reach z, w and the given rows, and take no memory for each coordinate of each pair.
    """
    chord = _PairedChords.apply(rows.z, index, others.z, other_index)
    s = chord * _at(rows.w.sqrt(), index) * _at(others.w.sqrt(), other_index)
    if not is_rounded(rows) or len(s) == 0:
        return s
    index = torch.arange(len(s), device=s.device) if index is None else index
    is_close = chord < least_chord(rows.z, float(torch.cat([rows.w, others.w]).detach().max()))
    for own, places in ((rows, index), (others, other_index)):
        if own.is_clipped is not None:
            is_close &= ~own.is_clipped[places]
    close, exact = is_close.nonzero()[:, 0], functools.partial(exact_s, space=rows.space)
    parts = [
        refined(
            s[part], is_close[part], rows.own[index[part]], others.own[other_index[part]], exact
        )
        for part in close.split(max(1, _FEW_PAIRS // rows.z.shape[1]))
    ]
    return s.index_put((close,), torch.cat(parts))


class _PairedChords(torch.autograd.Function):
    """|Δz| of pairs, whose differences are formed again for the gradient. That is 0 at Δz = 0."""

    @staticmethod
    def forward(z: Tensor, index: Tensor | None, other: Tensor, other_index: Tensor) -> Tensor:
        found = z.new_empty(len(other_index), dtype=working_dtype(z.device))
        for part, steps in _steps(z, index, other, other_index):
            found[part] = torch.linalg.vector_norm(steps, dim=1)
        return found

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs, output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, Tensor, None]:
        z, index, other, other_index, found = ctx.saved_tensors
        shares = (grad / found.where(found > 0, 1)).where(found > 0, 0)
        to_z, to_other = (shares.new_zeros(own.shape) for own in (z, other))
        for part, steps in _steps(z, index, other, other_index):
            to_other.index_add_(0, other_index[part], pull := steps.mul_(shares[part, None]))
            if index is None:
                to_z[part] -= pull
            else:
                to_z.index_add_(0, index[part], pull.neg())
        return to_z, None, to_other, None


def _steps(
    z: Tensor, index: Tensor | None, other: Tensor, other_index: Tensor
) -> Iterator[tuple[slice, Tensor]]:
    """From each row to its other, in runs that stay in the cache."""
    for part in chunks(len(other_index), 4 * z.shape[1], z.device):
        steps = other.index_select(0, other_index[part]).to(working_dtype(z.device))
        yield part, steps.sub_(z[part] if index is None else z.index_select(0, index[part]))


def _at(column: Tensor, index: Tensor | None) -> Tensor:
    return column if index is None else column.index_select(0, index)


def correct_neighbors(distances: Tensor, rows: PointSet, references: PointSet, first: int) -> None:
    """Brings what `ops.neighbor_distances` gave within the tolerance, from column `first` on."""
    if len(rows) == 0:
        return
    count = min(distances.shape[1], len(references))
    largest = float(references.w.max())
    error = chord_error(rows.z, max(largest, float(rows.w.max())))
    chord, rounding = error / _FLOAT32_DIGITS, error * rows.w.sqrt() * math.sqrt(largest)
    s = (distances[:, first].to(rows.w.dtype) / 2).sinh()
    index = ((_FLOAT32_DIGITS * s < rounding) & (rounding > negligible(rows))).nonzero()[:, 0]
    if len(index) * len(references) > _FEW_PAIRS:
        index = index[_has_close(rows.take(index), references, chord)]
    for part, table in _tables(rows.take(index), references, chord):
        distances[index[part], :count] = 2 * table.topk(count, largest=False).values.asinh().float()


def farthest_first(rows: PointSet, min_dists: Tensor | None, size: int) -> ops.Traversal:
    """As `ops.farthest_first` from the outermost row of one set, and within the tolerance."""
    picks, radii, cover = ops.farthest_first(rows.points, rows.depth, min_dists, size, rows.backend)
    if is_rounded(rows) and size:
        (valid, index), is_real = rows.valid(), rows.has(VALID)[picks]
        min_dists = torch.full_like(valid.w, math.inf) if min_dists is None else min_dists[index]
        found = ops.Traversal(torch.searchsorted(index, picks[is_real]), radii[is_real], cover)
        places, radii[is_real], cover = corrected(valid, min_dists, found, least_resolved_s(rows))
        picks[is_real] = index[places]
    return ops.Traversal(picks, radii, cover)


def corrected(
    rows: PointSet, min_dists: Tensor, found: ops.Traversal, least: float
) -> ops.Traversal:
    """A traversal of valid `rows`, done again from where its s fell below the `least` resolved.

    `min_dists` is what it began with, but within the tolerance.
    """
    sure, size = int((found.radii >= least).cumprod(0).sum()), len(found.indices)
    if sure == size and (found.cover >= least or size == len(rows)):
        return found
    picks, radii = [found.indices[:sure]], [found.radii[:sure]]
    index, left = torch.arange(len(rows), device=rows.device), size - sure
    while True:
        is_open = ~torch.isin(index, picks[-1])
        index, min_dists = index[is_open], min_dists[is_open]
        min_dists = min_dists.minimum(min_dists_to(rows.take(index), rows.take(picks[-1])))
        if left == 0:
            return ops.Traversal(torch.cat(picks), torch.cat(radii), pad(min_dists, (0, 1)).max())
        places, s = _next_picks(rows.take(index), min_dists, left)
        picks.append(index[places])
        radii.append(s)
        left -= len(places)


def _next_picks(rows: PointSet, min_dists: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """Traverses the farthest rows, for as long as they stay ahead of all others."""
    ranked, order = min_dists.sort(descending=True, stable=True)
    if ranked[0] == 0:  # only copies are left, and they go by index
        return order[:most], ranked[:most]
    count = min(_FRONT, 4 * most)
    floor, index = float(ranked[count]) if len(rows) > count else 0.0, order[:count].sort().values
    front = rows.take(index)
    chord = least_chord(front.z, float(front.w.max()))
    table = torch.cat([part for _, part in _tables(front, front, chord)]).cpu().numpy()
    ahead, places, radii = min_dists[index].cpu().numpy(), list[int](), list[float]()
    while len(places) < most and (not places or ahead.max() > floor):
        places.append(place := int(ahead.argmax()))
        radii.append(float(ahead[place]))
        ahead = np.minimum(ahead, table[:, place])
    return index[places], min_dists.new_tensor(radii)


def is_crowded(rows: PointSet) -> bool:
    """Whether rounding would decide work that compares many distances between valid `rows`."""
    if not reaches_far(rows):
        return False
    largest = float(rows.w.max())
    error = chord_error(rows.z, largest)
    # An error in s counts against 1, as s is a distance up to there, or against a smaller set.
    extent = min(1.0, largest * float((rows.z.amax(0) - rows.z.amin(0)).norm()))
    allowed = max(_BLURRED * extent, negligible(rows))
    index = (error * rows.w > allowed).nonzero()[:, 0]  # others are placed finely enough
    if len(index) < 2:
        return False
    # Rows that are close in z are neighbours along any line.
    line = torch.arange(1, rows.z.shape[1] + 1, dtype=rows.z.dtype, device=rows.device).sin()
    far = rows.take(index[(rows.z[index] * line).sum(1).argsort()])
    is_close = torch.linalg.vector_norm(far.z.diff(dim=0), dim=1) < error / _BLURRED
    return int((is_close & (far.own[1:] != far.own[:-1]).any(1)).sum()) > _MOST_CROWDED * len(rows)


def unresolved(results: str, group: str = "") -> ValueError:
    """`group` names the set, if the call has several."""
    return ValueError(
        f"some rows{group and ' of '}{group} are too close for their distance from the origin to "
        f"find {results}: {RESOLUTION_LIMIT}"
    )


def _has_close(rows: PointSet, anchors: PointSet, chord: float) -> Tensor:
    flat, flat_anchors = (Points(own.z, torch.ones_like(own.w)) for own in (rows, anchors))
    return ops.nearest(flat, flat_anchors, 0.0, rows.backend)[0] < chord


def _tables(rows: PointSet, anchors: PointSet, chord: float) -> Iterator[tuple[slice, Tensor]]:
    """s from runs of `rows` to all anchors."""
    exact = functools.partial(exact_s, space=rows.space)
    for part in chunks(len(rows), len(anchors), rows.device):
        some = rows.cut(part.start, part.stop)
        table = chords(some.z, anchors.z)
        is_close = table < chord
        if some.is_clipped is not None:  # a clipped row is where z has it, not where it was given
            is_close &= ~some.is_clipped[:, None]
        if anchors.is_clipped is not None:
            is_close &= ~anchors.is_clipped
        table.mul_(some.w.sqrt()[:, None]).mul_(anchors.w.sqrt())
        yield part, refined(table, is_close, some.own[:, None], anchors.own, exact)


def middle_row(rows: PointSet) -> Tensor:
    """[1, D]: of valid `rows`, the one nearest to halfway between two that lie far apart."""
    from_one = min_dists_to(rows, rows.take(rows.depth.argmax()[None]))
    from_other = min_dists_to(rows, rows.take(from_one.argmax()[None]))
    return rows.own[from_one.maximum(from_other).argmin()[None]]


def moved_in(anchor: Tensor, rows: PointSet) -> PointSet | None:
    """Valid `rows` with `anchor` at the origin. None if one is clipped or would lie too far."""
    if rows.is_clipped is not None and rows.is_clipped.any():
        return None
    space = rows.space
    point = seen_from(anchor, rows.own, space)
    x = from_ball(point, space, space.c.dtype, angle=uses_angle(anchor, space))
    if not (to_points(x, space).w > 0).all():
        return None
    return Converter(space, "raise", rows.backend).convert(x, is_stored=True)


def seen_from(anchors: Tensor, x: Tensor, space: Space) -> BallPoint:
    """(−anchors) ⊕ x, with an error of a few ulps of the result however far out the rows lie."""
    total = ball_step(anchors, x, space) / space.c.sqrt()
    return translate(opposite(to_ball(anchors, space)), to_ball(x, space), space.c, total)


def moved_out(
    anchors: Tensor, points: BallPoint, near: Tensor, space: Space
) -> tuple[Tensor, Tensor]:
    """anchors ⊕ points as rows [m, D], and how far rounding has moved each, at curvature 1.

    Far out, one ulp of a direction is a long way. So a polar row takes the very direction of its
    row in `near` [m, D], if that puts it closer.
    """
    point = translate(to_ball(anchors, space), points, space.c)
    x = from_ball(point, space, space.c.dtype, angle=uses_angle(anchors, space))

    @torch.no_grad()
    def shifts(rows: Tensor) -> Tensor:
        b, margin = seen_from(anchors, rows, space)
        chord = space.c.sqrt() * torch.linalg.vector_norm(b - points.b, dim=1)
        return 2 * (chord / (margin * points.margin)[:, 0].sqrt()).asinh()

    shift = shifts(x)
    if space.coordinates != "polar":
        return x, shift
    on_ray = torch.cat([x.detach()[:, :1], near[:, 1:].to(x.dtype)], 1)
    ray_shift, change = shifts(on_ray), x - x.detach()
    if not uses_angle(x, space):  # the direction of `x` has length 1, and that of `near` any
        length = torch.linalg.vector_norm(on_ray[:, 1:], dim=1, keepdim=True)
        change = torch.cat([change[:, :1], change[:, 1:] * length], 1)
    return (on_ray + change).where((ray_shift < shift)[:, None], x), shift.fmin(ray_shift)
