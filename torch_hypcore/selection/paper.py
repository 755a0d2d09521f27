"""The construction behind `method="paper"`. docs/paper.md has its proofs and its limits.

Around each anchor it lays a grid at bounded scale, and shells above it. A shell keeps a *k-cap
certificate*: a few directions that show whether k caps nearly cover them all.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import ops
from .._util.checks import check_choice, check_matrix, fraction, whole_number
from .._util.errors import Keyword
from .._util.interop import accepts_arrays
from ..geometry.charts import BallPoint, opposite, points_in_ball, translate
from ..geometry.points import Points, normalize
from ..geometry.precision import scale_toward, unit_roundoff, working_dtype
from ..geometry.space import Space
from ..ops.backend import BACKENDS, Backend
from ..ops.copies import is_repeat
from ..rows.groups import offsets_of
from ..rows.point_set import PointSet
from ..rows.sources import InMemory, OnDisk, Selection, Source
from .guarantee.objective import Guarantee
from .guarantee.proofs import Proof, prove
from .guarantee.rules import Rounding
from .objective import NeedsAllRowsError, Request

__all__ = ["cap_certificate"]

BOUNDED_RADIUS = 1.0  # R₀
_STRETCH = 2 * math.cosh(BOUNDED_RADIUS / 2) ** 2  # L₀: within R₀ of the origin, d ≤ L₀·|x − y|
_FINENESS = 64  # τ = γ · (the cover radius of m farthest-first picks) / 64
_FIRST_PICKS, _GROWTH = 64, 4  # a net's size is not known beforehand


@accepts_arrays("x")
def cap_certificate(x: Tensor, k: int, gamma: float, *, backend: Backend = "auto") -> Tensor:
    """Rows of `x` such that any k balls that cover them cover all of `x` once grown by 1 + `gamma`.

    The balls are Euclidean, with any centres and radii, and 0 < `gamma` ≤ 1. On unit vectors they
    are spherical caps measured by chord, but the rows may be any finite points. The number of
    rows returned has a bound in k, `gamma` and D alone, which grows as (258 / `gamma`)^(k·D).

    Shapes: `x` [n, D] gives ascending int64 indices [m].

    Returns:
        Their indices.

    Raises:
        ValueError: for a row that is not finite, or a `k` or `gamma` out of range.

    >>> angle = torch.linspace(0, 3, 10_000)
    >>> directions = torch.stack([angle.cos(), angle.sin()], 1)
    >>> len(cap_certificate(directions, k=1, gamma=1.0))
    65

    Source: Eunku Park, "Coresets for Continuous k-Center in Hyperbolic Space" (2026).
    """
    check_matrix("x", x)
    k, gamma = whole_number("k", k, 1), fraction("gamma", gamma, one_allowed=True)
    check_choice("backend", backend, BACKENDS)
    if x.shape[1] == 0:
        raise ValueError(f"x has shape {tuple(x.shape)}; pass rows with 1 or more columns")
    z = x.detach().to(working_dtype(x.device))
    broken = (~z.isfinite().all(1)).nonzero()[:, 0]
    if len(broken):
        raise ValueError(f"row {int(broken[0])} of x is not finite; pass finite rows only")
    one_cell = torch.zeros(len(z), dtype=torch.int64, device=z.device)
    return certify_cells(z, one_cell, k, gamma, backend).nonzero()[:, 0]


def certify_cells(z: Tensor, cell: Tensor, k: int, gamma: float, backend: str) -> Tensor:
    """Marks a certificate for each group of rows of `z` [n, D] that share a number in `cell` [n].

    A cell's certificate for m balls is its net, and a certificate for m − 1 balls of the rows
    around each net row. All cells of one depth are handled together, so there are k passes at
    most, however many cells there are.
    """
    keep = torch.zeros_like(cell, dtype=torch.bool)
    if len(z) == 0:
        return keep
    index = (~is_repeat(cell, z)).nonzero()[:, 0]
    z, cell = z * scale_toward(z.abs().max(), 0), cell[index]
    for m in range(k, 0, -1):
        small = cell.bincount()[cell] <= m
        keep[index[small]] = True
        cell, order = cell[~small].sort(stable=True)
        index = index[~small][order]
        if len(index) == 0:
            break
        rows = z[index]
        net = build_nets(rows, cell, keep[index], m, gamma, backend)
        keep[index[net]] = True
        if m > 1:
            cell = nearest_in_net(rows, cell, net, backend)
    return keep


def build_nets(
    z: Tensor, cell: Tensor, first: Tensor, m: int, gamma: float, backend: str
) -> Tensor:
    """Marks a maximal τ-separated subset of each cell, which must have more than `m` rows.

    Rows are sorted by cell, and lie in [−1, 1]^D.

    It is the farthest-first picks down to distance τ, from a row marked in `first` if there is
    one. So it holds m + 1 rows that are 64τ / γ apart.
    """
    finest = torch.finfo(z.dtype).tiny ** 0.4  # below this, squares are close to underflow
    net = torch.zeros_like(first)
    index, most = torch.arange(len(z), device=z.device), max(_FIRST_PICKS, m + 1)
    while len(index):
        _, owner, sizes = cell[index].unique_consecutive(return_inverse=True, return_counts=True)
        counts = sizes.clamp_max(most)
        row_offsets, pick_offsets = offsets_of(sizes), offsets_of(counts)
        picker = torch.repeat_interleave(counts)
        picks, radii, cover = ops.farthest_first_ragged(
            _euclidean(z[index]),
            first[index].to(z.dtype),
            None,
            row_offsets,
            pick_offsets,
            len(picker),
            backend,
        )
        tau = gamma * radii[pick_offsets[:-1] + m] / _FINENESS
        too_fine = tau < finest
        finished = (cover <= tau) | too_fine
        chosen = finished[picker] & (radii > tau[picker])
        net[index[(row_offsets[picker] + picks)[chosen]]] = True
        net[index[too_fine[owner]]] = True
        index, most = index[~finished[owner]], most * _GROWTH
    return net


def nearest_in_net(z: Tensor, cell: Tensor, net: Tensor, backend: str) -> Tensor:
    """For each row, the index of the nearest row of its own cell that is marked in `net`."""
    nearest = torch.arange(len(z), device=z.device)
    others, members = nearest[~net], nearest[net]
    firsts = torch.cat([cell.unique_consecutive(), cell[-1:] + 1])
    cells = torch.searchsorted(cell[others], firsts), torch.searchsorted(cell[members], firsts)
    _, labels = ops.nearest(_euclidean(z[others]), _euclidean(z[members]), 0.0, backend, cells)
    return nearest.index_copy_(0, others, members[labels])


def _euclidean(z: Tensor) -> Points:
    """With unit factors, the operators' s is the Euclidean distance."""
    return Points(z, z.new_ones(len(z)))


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
    keep[certain] = ~is_repeat(anchor, cells)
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
