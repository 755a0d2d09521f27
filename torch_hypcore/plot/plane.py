"""Rows and circles as distances from the origin, at curvature 1, and angles."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry.points import direction
from ..rows.point_set import PointSet

_HALF_OUTLINE = 256  # vertices on each side of a circle


class Polar(NamedTuple):
    """Float64 on the CPU, both of one shape."""

    distance: Tensor
    angle: Tensor


def distances(rows: PointSet) -> Tensor:
    return 2 * rows.depth.cpu().double().sqrt().asinh()


def headings(rows: PointSet) -> Tensor:
    """Unit vectors [n, dim] from the origin."""
    return direction(rows.given, rows.space).cpu().double()


def viewing_plane(heading: Tensor) -> Tensor:
    """[dim, 2]: the rows' own plane, or else the one that their directions lie closest to."""
    dim = heading.shape[1]
    if dim <= 2:
        return torch.eye(dim, 2, dtype=heading.dtype, device="cpu")
    axes = torch.linalg.eigh(heading.T @ heading).eigenvectors[:, [-1, -2]]
    # An eigenvector's sign is arbitrary, and would mirror the picture from machine to machine.
    return axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()


def flatten(rows: PointSet, plane: Tensor) -> Polar:
    """Each row at its true distance, and at the angle of its shadow on `plane`."""
    across, up = (headings(rows) @ plane).unbind(1)
    return Polar(distances(rows), up.atan2(across))


def outlines(centers: Polar, radius: float) -> Polar:
    """[m, vertices] on the circles of a positive `radius` around m centres.

    The origin, a centre at distance a and a vertex at distance r form a triangle with sides a, r
    and R. With h its half perimeter, the angle φ at the origin has

        tan²(φ / 2) = sinh(h − r) · sinh(h − a) / (sinh h · sinh(h − R)).

    Each difference is formed directly, and each sinh without its factor eˣ / 2, so that nothing
    cancels or overflows.
    """
    # At the origin itself the triangle is flat, and leaves φ open.
    a = centers.distance[:, None].clamp_min(radius * 2.0**-60)
    shorter, longer = a.clamp_max(radius), a.clamp_min(radius)
    # Densest at the nearest and farthest vertices, where φ turns fastest.
    turn = torch.linspace(0, math.pi / 2, _HALF_OUTLINE, dtype=a.dtype, device="cpu")
    gone, past_r = shorter * turn.sin().square(), shorter * turn.cos().square()
    r = longer - shorter + 2 * gone
    past_a, past_radius = longer - a + gone, longer - radius + gone  # h − a and h − R
    above = _root_sinh(past_r) * _root_sinh(past_a) * (-past_radius).exp()
    below = _root_sinh(longer + gone) * _root_sinh(past_radius)
    phi = 2 * above.atan2(below)
    return Polar(
        torch.cat([r, r.flip(1)], 1), centers.angle[:, None] + torch.cat([phi, -phi.flip(1)], 1)
    )


def _root_sinh(x: Tensor) -> Tensor:
    """√(sinh x · 2 / eˣ)."""
    return (-(-2 * x).expm1()).sqrt()
