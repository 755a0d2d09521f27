"""The k-cap certificate: a few directions that show whether k caps nearly cover them all."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ... import ops
from ..._util.checks import check_choice, check_matrix, fraction, whole_number
from ..._util.interop import accepts_arrays
from ...geometry.points import Points
from ...geometry.precision import scale_toward, working_dtype
from ...ops.backend import BACKENDS, Backend
from ...rows.groups import offsets_of
from ...rows.point_set import is_repeat

_FINENESS = 64  # τ = γ · (the cover radius of m farthest-first picks) / 64
_FIRST_PICKS, _GROWTH = 64, 4  # a net's size is not known beforehand
_ROWS_PER_CALL = 1024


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
    index = (~is_repeat(torch.cat([cell[:, None].to(z.dtype), z], 1))).nonzero()[:, 0]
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
    others = nearest[~net]
    members = nearest[net & torch.isin(cell, cell[others])]
    member_cells = cell[members]
    # One more coordinate puts cells farther apart than any two rows, so a call serves many.
    spacing = 4 * math.ceil(math.sqrt(z.shape[1]))

    def lifted(index: Tensor, base: Tensor) -> Points:
        return _euclidean(torch.cat([z[index], spacing * (cell[index, None] - base).to(z)], 1))

    for start in range(0, len(others), _ROWS_PER_CALL):
        rows = others[start : start + _ROWS_PER_CALL]
        base = cell[rows[0]]
        low, high = torch.searchsorted(member_cells, torch.stack([base, cell[rows[-1]] + 1]))
        candidates = members[low:high]
        _, labels = ops.nearest(lifted(rows, base), lifted(candidates, base), 0.0, backend)
        nearest[rows] = candidates[labels]
    return nearest


def _euclidean(z: Tensor) -> Points:
    """With unit factors, the operators' s is the Euclidean distance."""
    return Points(z, z.new_ones(len(z)))
