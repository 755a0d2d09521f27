"""The budget mode: one farthest-first traversal for all the sets of a call."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import ops
from ..geometry.arguments import integer_vector
from ..geometry.points import Points
from .coreset import Coreset
from .layouts import Padded, Ragged, offsets_of, split_rows
from .request import Request
from .settings import Budget

_MASKED = -1.0  # as a weight


def sample(request: Request, budget: Budget, backend: str, *, figures: bool) -> Coreset:
    layout, rows, _, lots, initial = request
    w, gaps = rows.points.w, None
    if initial is not None:
        w, gaps = w.masked_fill(layout.mark(initial), _MASKED), _gaps(request, initial, backend)
    if lots is not None:
        # Rows that are not finite enter a pool last, and those that cannot be picked after them.
        request = request._replace(lots=lots.where(w > 0, w - 1))
    points = Points(rows.points.z, w)
    if isinstance(layout, Padded):
        picks, radii, cover = _traverse_padded(layout, request, points, gaps, budget, backend)
    else:
        picks, radii, cover = _traverse_ragged(layout, request, points, gaps, budget, backend)
    if not figures:
        return Coreset(picks, picks >= 0)
    if lots is not None:
        left = _gaps(request, picks, backend)
        left = (left if gaps is None else left.minimum(gaps)).where(w > 0, 0)
        covers = [pad(part, (0, 1)).max() for part in layout.split(left)]
        cover = torch.stack(covers).view_as(cover) if covers else cover
    length = rows.space.length
    return Coreset(picks, picks >= 0, radii=length(radii), cover_radius=length(cover))


def _traverse_padded(
    layout: Padded,
    request: Request,
    points: Points,
    gaps: Tensor | None,
    budget: Budget,
    backend: str,
) -> ops.Traversal:
    width, quota = _padded_quota(layout, budget)
    if request.lots is None:
        picks, radii, cover = ops.farthest_first(points, request.priority, gaps, width, backend)
    else:
        assert budget.pool is not None
        pool, rank = request.lots.topk(min(layout.length, math.ceil(budget.pool * width)))[1].sort()
        w = points.w.gather(-1, pool)
        if quota is not None:
            w = w.where(rank < budget.pool * quota.to(w.dtype), _MASKED)
        picks, radii, cover = ops.farthest_first(
            Points(points.z.take_along_dim(pool[..., None], -2), w),
            request.priority.gather(-1, pool),
            None if gaps is None else gaps.gather(-1, pool),
            width,
            backend,
        )
        picks = pad(pool, (1, 0), value=-1).gather(-1, picks + 1)
    if quota is not None:
        # The first pick past a set's quota is its farthest remaining row.
        cover = torch.cat([radii, cover[..., None]], -1).gather(-1, quota)[..., 0]
        wanted = torch.arange(width, device=layout.device) < quota
        picks, radii = picks.where(wanted, -1), radii.where(wanted, 0)
    taken = 0 if request.initial is None else request.initial.shape[-1]
    if layout.is_plain and (layout.mask is not None or width + taken > layout.length):
        real = picks >= 0
        picks, radii = picks[real], radii[real]
    return ops.Traversal(picks, radii, cover)


def _padded_quota(layout: Padded, budget: Budget) -> tuple[int, Tensor | None]:
    """The most picks of any set, and each set's own number [..., 1] if they may differ."""
    if isinstance(budget.size, tuple):
        if len(budget.size) != layout.batch_shape.numel():
            raise ValueError(
                f"size has {len(budget.size)} entries for {layout.batch_shape.numel()} sets; "
                "pass one number, or one for each set"
            )
        sizes = [min(size, layout.length) for size in budget.size]
        quota = integer_vector("size", sizes, layout.device)
        return max(sizes, default=0), quota.view(*layout.batch_shape, 1)
    if budget.size is not None:
        return min(budget.size, layout.length), None
    if layout.mask is None:
        return budget.share_of(layout.length), None
    return budget.share_of(layout.length), budget.share_of(layout.mask.sum(-1, keepdim=True))


def _traverse_ragged(
    layout: Ragged,
    request: Request,
    points: Points,
    gaps: Tensor | None,
    budget: Budget,
    backend: str,
) -> ops.Traversal:
    quota = torch.minimum(_ragged_quota(layout, budget), layout.count(points.w >= 0))
    priority, offsets, pool = request.priority, layout.offsets, None
    if request.lots is not None:
        assert budget.pool is not None
        drawn = request.lots.argsort(descending=True)
        drawn = drawn[layout.group[drawn].argsort(stable=True)]
        rank = torch.arange(len(drawn), device=drawn.device) - offsets[layout.group]
        pool = drawn[rank < budget.pool * quota.to(priority.dtype)[layout.group]].sort().values
        points, priority, offsets = (
            points.take(pool),
            priority[pool],
            offsets_of(layout.count(pool)),
        )
        gaps = None if gaps is None else gaps[pool]
    firsts = offsets[:-1].repeat_interleave(quota)
    picks, radii, cover = ops.farthest_first_ragged(
        points, priority, gaps, offsets, offsets_of(quota), len(firsts), backend
    )
    return ops.Traversal(picks + firsts if pool is None else pool[picks + firsts], radii, cover)


def _ragged_quota(layout: Ragged, budget: Budget) -> Tensor:
    rows = len(layout.order)
    if isinstance(budget.size, tuple):
        if rows and layout.ids[-1] >= len(budget.size):
            raise ValueError(
                f"size has {len(budget.size)} entries, but batch holds id {int(layout.ids[-1])}; "
                "pass one number, or one for each id from 0 up"
            )
        return layout.ids.new_tensor([min(size, rows) for size in budget.size])[layout.ids]
    if budget.size is not None:
        return torch.full_like(layout.ids, min(budget.size, rows))
    return budget.share_of(layout.lengths)


def _gaps(request: Request, picks: Tensor, backend: str) -> Tensor:
    """A column: s from each row to the nearest of its set's `picks`."""
    layout, rows = request.layout, request.rows
    sets = zip(split_rows(layout, rows), layout.split_picks(picks), strict=True)
    return layout.join(
        [_gaps_in_set(own.points, chosen, backend) for own, chosen in sets], rows.depth
    )


def _gaps_in_set(points: Points, chosen: Tensor, backend: str) -> Tensor:
    if len(chosen) == 0 or len(points) == 0:
        return torch.full_like(points.w, math.inf)
    # Padding and rows that are not finite give way to a real pick, so the shape stays as it is.
    real = (chosen >= 0) & (points.w[chosen] > 0)
    stand_in = chosen.gather(0, real.int().argmax(0, keepdim=True))
    anchors = points.take(chosen.where(real, stand_in).clamp_min(0))
    return ops.nearest(points, anchors, 0.0, backend)[0].where(real.any(), math.inf)
