"""From the anchors to the coreset: a grid at bounded scale, and shells above it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ... import ops
from ..._util.errors import Keyword
from ...geometry.charts import BallPoint, opposite, points_in_ball, translate
from ...geometry.points import Points, normalize
from ...geometry.precision import unit_roundoff
from ...geometry.space import Space
from ...rows.point_set import PointSet, is_repeat
from ...rows.sources import InMemory, OnDisk, Selection, Source
from ..guarantee.objective import Guarantee
from ..guarantee.proofs import Proof, prove
from ..guarantee.rules import Rounding
from ..objective import NeedsAllRowsError, Request
from .caps import certify_cells

BOUNDED_RADIUS = 1.0  # R₀
_STRETCH = 2 * math.cosh(BOUNDED_RADIUS / 2) ** 2  # L₀: within R₀ of the origin, d ≤ L₀·|x − y|


def construct(
    rows: PointSet, anchors: Tensor, lower_bound: float, eps: float
) -> tuple[Tensor, float]:
    """The rows to keep, `anchors` first, and the ε proved: `eps`, or 0 if only copies went.

    `anchors` holds the k + 1 farthest-first rows, and `lower_bound` is their L. If L is 0, it may
    hold fewer.
    """
    is_other = torch.ones_like(rows.depth, dtype=torch.bool)
    is_other[anchors] = False
    index = torch.cat([anchors, is_other.nonzero()[:, 0]])
    index = index[~is_repeat(rows.given[index])]
    # Δ = ε·R_G / 8, with R_G taken as 2L. Both regimes lose 4Δ = ε·L at most.
    k, width = len(anchors) - 1, eps * lower_bound / 4
    if width == 0:
        return index, 0.0

    points = rows.points.take(index)
    frames = seen_from_anchors(
        points, points.cut(0, k), rows.space, Rounding.of(rows), rows.backend
    )
    if frames.radius.max() <= BOUNDED_RADIUS:
        keep = grid_representatives(frames, width)
    else:
        keep = torch.ones_like(index, dtype=torch.bool)
        keep[k:] = shell_witnesses(frames.take(slice(k, None)), k, width, rows.backend)
    keep[: k + 1] = True
    return index[keep], 0.0 if keep.all() else eps


class Frames(NamedTuple):
    """Each row as its nearest anchor sees it from the origin: polar coordinates at curvature 1."""

    anchor: Tensor  # int64 [n]
    radius: Tensor  # [n]
    direction: Tensor  # [n, D], of length 1 to within `arithmetic_error`
    error: Tensor  # [n]: the true row is within this distance of (radius, direction)

    def take(self, index: Tensor | slice) -> Frames:
        return Frames(*(column[index] for column in self))


def arithmetic_error(vectors: Tensor) -> float:
    """η: the relative error of a sum over the last axis, with the operations around it."""
    return (vectors.shape[-1] + 24) * unit_roundoff(vectors.dtype)


def seen_from_anchors(
    points: Points, anchors: Points, space: Space, rounding: Rounding, backend: str
) -> Frames:
    s, anchor = ops.nearest(points, anchors, 0.0, backend)
    own = anchors.take(anchor)
    radius = 2 * s.asinh()
    doubt = rounding.slack * points.w.sqrt() * own.w.sqrt()
    most = (s + doubt) * (1 + rounding.relative)
    least = (s - doubt).clamp_min(0) * (1 - rounding.relative)
    # The last term pays for the division that later puts the row in a shell or a grid cell.
    radial_error = 2 * (most.asinh() - least.asinh()) + rounding.relative * radius

    c = space.c if space.coordinates == "ball" else torch.ones_like(space.c)
    # From (z, w), not from the caller's rows, so that a clipped row is where it was put.
    row, origin = points_in_ball(points, space), points_in_ball(own, space)
    direction = normalize(translate(opposite(origin), row, c).b)
    # A row that rounds onto its anchor may take any direction: its error exceeds twice its radius.
    direction[:, 0] += ~direction.any(-1)
    turning_error = _turning_error(row, origin, c, rounding.slack)
    return Frames(anchor, radius, direction, radial_error + turning_error)


def _turning_error(row: BallPoint, origin: BallPoint, c: Tensor, slack: float) -> Tensor:
    """How far the error in its direction can move a row.

    With a the anchor, δ = x − a and g the margins, the direction is that of v = g_a·δ − |δ|²·a, and
    sinh(radius) = 2|v| / (g_a·g_x). An error e in v turns it by at most π·e / |v|, so the row
    moves by at most 2π·e / (g_a·g_x). docs/paper.md derives e.
    """
    chord = c.sqrt() * torch.linalg.vector_norm(row.b - origin.b, dim=-1)
    shift, anchor_margin = 2 * c.sqrt() * slack, origin.margin[:, 0]
    error = 8 * (
        arithmetic_error(row.b) * (chord + shift) + shift * (anchor_margin + chord + shift)
    )
    return 7 * error / anchor_margin / row.margin[:, 0]


def grid_representatives(frames: Frames, tolerance: float) -> Tensor:
    """Marks the first row of each cell, and the rows too uncertain to be placed in one.

    Every other row is within 4·`tolerance` of a marked one: half for the cell, half for error.
    No radius may exceed `BOUNDED_RADIUS`.
    """
    certain = frames.error <= tolerance
    anchor, radius, direction, _ = frames.take(certain)
    side = 2 * tolerance / (_STRETCH * math.sqrt(direction.shape[1]))
    cells = ((radius / 2).tanh()[:, None] * direction / side).floor()
    keep = ~certain
    keep[certain] = ~is_repeat(torch.cat([anchor[:, None].to(cells.dtype), cells], 1))
    return keep


def shell_witnesses(frames: Frames, k: int, width: float, backend: str) -> Tensor:
    """Marks the witnesses of each shell of the given `width`, and the rows too uncertain for one.

    For any k centres, no row is more than 4·`width` farther from them than the farthest marked
    row of its shell: half for the projection and the growth of caps, half for error.
    """
    # The certificate takes directions as they are stored, a little off the sphere.
    off_sphere = 2 * arithmetic_error(frames.direction) * (frames.radius + width / 2).exp()
    certain = frames.error + off_sphere <= width
    anchor, radius, direction, _ = frames.take(certain)
    shell = (radius / width).long() * k + anchor
    gamma = math.expm1(min(width / 2, math.log(2)))
    keep = ~certain
    keep[certain] = certify_cells(
        direction, shell.unique(return_inverse=True)[1], k, gamma, backend
    )
    return keep


class Paper(Guarantee):
    """The published construction, from the same anchors as the adaptive method."""

    shrinks = False

    def keywords(self) -> dict[str, Any]:
        return {**super().keywords(), "method": "paper"}

    def select(self, source: Source, request: Request) -> Selection:
        if not isinstance(source, InMemory):
            raise NeedsAllRowsError(
                "{method} needs all rows {}; pass {}",
                "at once" if isinstance(source, OnDisk) else "in one process",
                Keyword("method", "adaptive"),
                method="paper",
            )
        return super().select(source, request)

    def _complete(
        self,
        rows: PointSet,
        anchors: Tensor,
        fresh: Tensor,
        initial: Tensor,
        proof: Proof,
        rounding: Rounding,
    ) -> tuple[Tensor, Proof]:
        chosen, eps = construct(rows, anchors, proof.lower_bound, self.target.eps)
        kept, most = torch.cat([fresh, initial]), self.target.max_size
        added = chosen[~torch.isin(chosen, kept)]
        if most is not None and len(fresh) + len(added) > most:
            points = rows.points.take(added)
            s, _ = ops.nearest(points, rows.points.take(kept), 0.0, rows.backend)
            added = added[ops.farthest_first(points, s, s, most - len(fresh), rows.backend).indices]
            eps = prove(rows, rows.take(torch.cat([fresh, added, initial])), self.target.k)
        return added, proof._replace(eps=eps)
