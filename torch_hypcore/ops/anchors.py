"""Distances from rows [n] to anchors [m].

`groups` is the offsets of the rows and those of the anchors, and a row then sees only the anchors
of its own group. Labels are positions among all anchors. Where a group has too few, distances are
infinite and labels are −1. Without `groups`, too few anchors are an error.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from ctypes import c_double
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._util.devices import chunks, most_elements, waits_are_free
from ..geometry.points import Points, chords, squared_norms
from ..geometry.precision import scale_toward
from . import native
from .backend import Kernel, choose_kernel
from .filter import product_error
from .groups import OffsetPair, Slots, check_offsets, largest, like_sized, sent
from .operator import check_anchored, check_counts, check_tensors, operator

_MOST_NEIGHBORS = 16
_RUN = 2048  # anchors in one product, so that its table still has many rows


def _examples(p: Points, *rest: Any) -> list[tuple[Any, ...]]:
    plain = p.cut(0, 300), p.cut(0, 70), *rest
    groups = torch.tensor([[0, 9, 9, 20, 30, 300], [0, 3, 5, 5, 7, 70]], device=p.z.device)
    return [plain, (*plain, groups.unbind())]


def _nearest_examples(p: Points) -> list[tuple[Any, ...]]:
    wide = Points(p.z.repeat(1, 2), p.w).cut(0, 1024)
    return [*_examples(p, 1e-9), (wide, wide.cut(0, 64), 1e-9)]


@operator(_nearest_examples, cuda=True)
def nearest(
    points: Points, anchors: Points, slack: float, backend: str, groups: OffsetPair | None = None
) -> tuple[Tensor, Tensor]:
    """For each row, s to the nearest anchor, and which that is.

    The anchor is chosen in the precision of z, the lowest among equals. Its s is then computed
    in the precision of w, with `slack` added to |Δz|.
    """
    kernel, groups = _plan(points, anchors, groups, backend)
    z, w = points.z, points.w
    s, labels = w.new_empty(w.shape), w.new_empty(w.shape, dtype=torch.int64)
    is_wide = kernel != "fake" and groups is None and goes_by_products(len(z), *anchors.z.shape)
    if kernel == "cuda" and is_wide:
        _nearest_by_products(points, anchors, slack, s, labels)
    elif kernel in ("cpu", "cuda"):
        _search(kernel, "nearest", points, anchors, groups, c_double(slack), s, labels, words=3)
    elif kernel == "torch":
        s.fill_(math.inf), labels.fill_(-1)
        is_filtered = is_wide and waits_are_free(z.device)
        found = _filtered(points, anchors) if is_filtered else _closest(points, anchors, groups)
        for rows, label in found:
            chord = torch.linalg.vector_norm(z[rows].to(w.dtype) - anchors.z[label], dim=1)
            s[rows] = (chord + slack) * w[rows].sqrt() * anchors.w[label].sqrt()
            labels[rows] = label
    return s, labels


def goes_by_products(rows: int, anchors: int, dim: int) -> bool:
    """Whether a matrix product and a pass over its table find the nearest anchors sooner."""
    return rows >= 1024 and anchors >= 64 and 64 <= dim <= 2**16


def _nearest_by_products(
    points: Points, anchors: Points, slack: float, s: Tensor, labels: Tensor
) -> None:
    """Rows are multiplied as they are, since a centred copy would cost as much as all the rest."""
    z, widest = points.z, min(len(anchors), _RUN)
    columns = torch.linalg.vector_norm(anchors.z, dim=1), anchors.w.to(z.dtype)
    terms = [c_double(term) for term in (*product_error(points, z.dtype), slack)]
    space = z.new_empty(min(len(z) * widest, max(widest, most_elements(z.device))))
    for part in chunks(len(z), widest, z.device):
        rows, found = points.cut(part.start, part.stop), (s[part], labels[part])
        for first in range(0, len(anchors), _RUN):
            run = anchors.z[first : first + _RUN]
            # `out` also keeps autocast from narrowing the product.
            table = torch.mm(rows.z, run.T, out=space.resize_(len(rows), len(run)))
            given = rows, anchors, table, *columns, first, len(run), *terms
            native.run("cuda", z.device, "nearest_by_products", *given, *found)


def _closest(
    points: Points, anchors: Points, groups: OffsetPair | None
) -> Iterator[tuple[slice | Tensor, Tensor]]:
    """Some rows at a time, with their labels."""
    if len(anchors):
        root_w = (anchors.w / anchors.w.max()).sqrt().to(points.z.dtype)
    for tile in _tiles(points, anchors, groups):
        yield tile.rows, tile.chords.mul_(root_w[tile.anchors]).argmin(1).add_(tile.first)


def _filtered(points: Points, anchors: Points) -> Iterator[tuple[slice | Tensor, Tensor]]:
    """The same labels. Only rows for which a product leaves several anchors open are measured."""
    relative, absolute = product_error(points, points.z.dtype)
    relative *= 2  # since `_closest` too rounds to the precision of z
    squares, factors = squared_norms(anchors.z), (anchors.w / anchors.w.max()).to(points.z.dtype)
    for part in chunks(len(points), max(anchors.z.shape), points.z.device):
        rows = points.cut(part.start, part.stop)
        own = squared_norms(rows.z)
        lower = (own * (1 - relative) - absolute)[:, None] + squares * (1 - relative)
        least, labels = lower.addmm_(rows.z, anchors.z.T, alpha=-2).mul_(factors).min(1)
        gap = 2 * (relative * (own + squares[labels]) + absolute) * factors[labels] + absolute
        second = lower.scatter_(1, labels[:, None], math.inf).amin(1)
        # Below 2⁶⁰, what a factor loses to underflow stays within the gap's last term.
        is_settled = (second > least + gap) & (own + squares.max() < 2.0**60)
        rest = (~is_settled).nonzero()[:, 0]
        for some, label in _closest(rows.take(rest), anchors, None):
            labels[rest[some]] = label
        yield part, labels


@operator(lambda p: _examples(p, p.w[:70].float() / 10), cuda=True)
def cheapest(
    points: Points,
    anchors: Points,
    discounts: Tensor,
    backend: str,
    groups: OffsetPair | None = None,
) -> tuple[Tensor, Tensor]:
    """For each row, the least d − discount over the anchors, and the lowest anchor that has it.

    `discounts` [m] and the costs are float32, at curvature 1.
    """
    kernel, groups = _plan(points, anchors, groups, backend)
    w = points.w
    costs, labels = (w.new_empty(w.shape, dtype=dtype) for dtype in (torch.float32, torch.int64))
    if kernel == "fake":
        return costs, labels
    check_tensors(anchors.w.shape, torch.float32, w.device, discounts=discounts)
    if kernel != "torch":
        _search(kernel, "cheapest", points, anchors, groups, discounts, costs, labels, words=1)
    else:
        costs.fill_(math.inf), labels.fill_(-1)
        for tile, s in _tiles_of_s(points, anchors, groups):
            cost, label = s.asinh_().mul_(2).sub_(discounts[tile.anchors]).min(1)
            costs[tile.rows], labels[tile.rows] = cost.float(), label + tile.first
    return costs, labels


@operator(lambda p: _examples(p, 5), cuda=True)
def neighbor_distances(
    points: Points, anchors: Points, count: int, backend: str, groups: OffsetPair | None = None
) -> Tensor:
    """Float32 [n, count], ascending: d at curvature 1, from each row to its nearest anchors."""
    kernel, groups = _plan(points, anchors, groups, backend, least=count)
    if kernel != "fake":
        check_counts(1, _MOST_NEIGHBORS, count=count)
    found = points.w.new_empty((points.w.shape[0], count), dtype=torch.float32)
    if kernel in ("cpu", "cuda"):
        _search(kernel, "neighbor_distances", points, anchors, groups, count, found, words=8)
    elif kernel == "torch":
        found.fill_(math.inf)
        for tile, s in _tiles_of_s(points, anchors, groups):
            least = s.topk(min(count, s.shape[1]), largest=False).values
            found[tile.rows, : least.shape[1]] = (2 * least.asinh()).float()
    return found


@operator(_examples, cuda=True)
def distance_table(
    points: Points, anchors: Points, backend: str, groups: OffsetPair | None = None
) -> Tensor:
    """Float32 [n, m]: d at curvature 1, from each row to each anchor. It proves nothing.

    With `groups`, m is the most anchors of any group, and a row has 0 past its own.
    """
    kernel, groups = _plan(points, anchors, groups, backend)
    width = anchors.w.shape[0] if groups is None else largest(groups[1].diff(), kernel)
    table = points.w.new_empty((points.w.shape[0], width), dtype=torch.float32)
    if kernel in ("cpu", "cuda"):
        if kernel == "cuda" and groups and width * (len(groups[1]) - 1) > len(anchors):
            table.zero_()
        given = points, anchors, groups and sent(groups, table.device), width
        native.run(kernel, table.device, "distance_table", *given, table)
    elif kernel == "torch" and groups is None:
        for tile, s in _tiles_of_s(points, anchors, groups):
            table[tile.rows] = s.asinh_().mul_(2)
    elif kernel == "torch":
        table.zero_()
        for tile, s in _tiles_of_s(points, anchors, groups):
            table[tile.rows, : s.shape[1]] = s.asinh_().mul_(2).nan_to_num_(math.nan, 0).float()
    return table


def _plan(
    points: Points, anchors: Points, groups: OffsetPair | None, backend: str, least: int = 1
) -> tuple[Kernel, OffsetPair | None]:
    """The kernel for these checked arguments, and the groups on the CPU, unless None serves."""
    kernel = choose_kernel(backend, points.z.device)
    if kernel == "fake":
        return kernel, groups
    check_anchored(points, anchors, least if groups is None else 0)
    if groups is None:
        return kernel, None
    groups = groups[0].cpu(), groups[1].cpu()
    check_offsets(points.z.device, (groups[0], len(points)), (groups[1], len(anchors)))
    return kernel, None if len(groups[0]) == 2 and len(anchors) >= least else groups


def _search(
    kernel: Kernel,
    name: str,
    points: Points,
    anchors: Points,
    groups: OffsetPair | None,
    *rest: Any,
    words: int,
) -> None:
    """On CUDA the anchors may go in parts, each of which leaves so many `words` for each row."""
    z = points.z
    if kernel == "cuda":
        count = 1 if groups is None else len(groups[0]) - 1
        parts = native.scratch_size("anchor_parts", len(z), *anchors.z.shape, count, words)
        rest += (points.w.new_empty(parts if parts > 1 else 0, len(z), words),)
    native.run(kernel, z.device, name, points, anchors, groups and sent(groups, z.device), *rest)


class _Tile(NamedTuple):
    """Some rows [r], each against the anchors of its group."""

    rows: slice | Tensor
    anchors: slice | Tensor  # [r, m]
    first: int | Tensor  # [r], of the anchors
    chords: Tensor  # [r, m], |Δz| · `scale`. Infinite past a group's anchors
    scale: Tensor  # [r, 1]


def _tiles(points: Points, anchors: Points, groups: OffsetPair | None) -> Iterator[_Tile]:
    """For all rows that have anchors. Each group is scaled so that squares stay within float32."""
    z, device = points.z, points.z.device
    # Rows without a positive factor may hold anything, and must not set the scale.
    extents = torch.maximum(z.amax(1), -z.amin(1)).where(points.w > 0, 0)
    if groups is None and len(points):
        scale = scale_toward(torch.maximum(extents.max(), anchors.z.abs().max()), 40)
        scaled = anchors.z * scale
        for part in chunks(len(points), max(scaled.shape), device):
            yield _Tile(part, slice(None), 0, chords(z[part] * scale, scaled), scale)
    if (groups := groups and sent(groups, device)) is None:
        return
    for batch in like_sized(groups[0].diff(), groups[1].diff()):
        rows, own = Slots.of(groups[0], batch), Slots.of(groups[1], batch)
        scaled = anchors.z[own.places]
        extent = torch.maximum(extents[rows.places].amax(1), scaled.abs().amax((1, 2)))
        scale = scale_toward(extent, 40)[:, None, None]
        scaled *= scale
        for part in chunks(rows.places.shape[1], len(batch) * max(scaled.shape[1:]), device):
            table = chords(z[rows.places[:, part]] * scale, scaled)
            table.masked_fill_(~own.is_real[:, None], math.inf)
            group, _ = real = rows.is_real[:, part].nonzero(as_tuple=True)
            seen = own.places[group]
            yield _Tile(rows.places[:, part][real], seen, seen[:, 0], table[real], scale[group, 0])


def _tiles_of_s(
    points: Points, anchors: Points, groups: OffsetPair | None
) -> Iterator[tuple[_Tile, Tensor]]:
    root_w = anchors.w.sqrt()
    for tile in _tiles(points, anchors, groups):
        s = tile.chords * (root_w[tile.anchors] / tile.scale)
        yield tile, s.mul_(points.w[tile.rows, None].sqrt())
