"""A batch's traversals, done again for the sets in which the rounding of z decided them."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ... import ops
from ...data.layouts import Padded, offsets_of
from ...data.point_set import VALID, PointSet
from ...data.request import Request
from ...data.resolution import corrected, least_resolved_s, min_dists_to
from ...geometry.space import Space
from ...ops.operator import define


def can_correct(request: Request) -> bool:
    """Not if that would break the promise of "clip" never to wait for a device."""
    rows = request.rows
    is_free = rows.is_clipped is None or rows.device.type == "cpu"
    return request.may_wait or (torch.compiler.is_compiling() and is_free)


def corrected_batch(
    request: Request, is_open: Tensor, pool: Tensor | None, found: ops.Traversal
) -> ops.Traversal:
    """`found` covers the rows that the column `is_open` marks, with picks from those in `pool`."""
    layout, rows = request.layout, request.rows.map(request.layout.flat)
    offsets = offsets_of(layout.flat_lengths())
    may_pick = is_open if pool is None else is_open & layout.mark(pool)
    is_initial = torch.zeros_like(is_open)
    if request.initial is not None:
        is_initial = layout.mark(request.initial) & request.rows.has(VALID)
    picks, firsts = found.indices, torch.zeros_like(found.indices)
    if isinstance(layout, Padded):
        firsts = offsets[:-1].view(*layout.batch_shape, 1) * (picks >= 0)
    found = found._replace(indices=picks + firsts)
    marks = torch.stack([layout.flat(column) for column in (is_open, may_pick, is_initial)])
    if torch.compiler.is_compiling():
        space = rows.space
        positions, radii, cover = torch.ops.hypcore.corrected_traversal.default(
            *(*found, offsets, marks),
            *(rows.given, rows.z, rows.points.w, rows.depth, rows.is_clipped),
            *(space.c, space.scale_tensor, space.coordinates, rows.backend),
        )
    else:
        positions, radii, cover = _corrected(rows, found, offsets, marks)
    return ops.Traversal(positions - firsts, radii, cover)


def _corrected(
    rows: PointSet, found: ops.Traversal, offsets: Tensor, marks: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The picks are positions in flat `rows`, or −1.

    `marks` [3, n] says which rows are to be covered, may be picked, and are initial.
    """
    results, is_open = (_copy(found.indices), _copy(found.radii), _copy(found.cover)), marks[0]
    picks, radii, cover = (result.view(-1) for result in results)
    least = least_resolved_s(rows)
    if len(cover) == 0 or float(torch.cat([radii, cover]).min()) >= least:
        return results

    slots = pad(is_open, (0, 1))[picks].nonzero()[:, 0]
    owners = torch.searchsorted(offsets, picks[slots], right=True) - 1
    # The cover radius of a set whose rows were all picked is 0, whatever the rounding.
    open_counts = offsets_of(is_open.long())[offsets].diff()
    is_due = (cover < least) & (open_counts > owners.bincount(minlength=len(cover)))
    is_due[owners[radii[slots] < least]] = True
    for place in is_due.nonzero()[:, 0].tolist():
        start, stop = offsets[place : place + 2].tolist()
        covered, index, initial = (mark[start:stop].nonzero()[:, 0] + start for mark in marks)
        own, candidates = slots[owners == place], rows.take(index)
        found = ops.Traversal(torch.searchsorted(index, picks[own]), radii[own], cover[place])
        min_dists = min_dists_to(candidates, rows.take(initial))
        places, radii[own], cover[place] = corrected(candidates, min_dists, found, least)
        picks[own] = index[places]
        if len(index) < len(covered):
            anchors = rows.take(torch.cat([initial, picks[own]]))
            cover[place] = min_dists_to(rows.take(covered), anchors).max()
    return results


def _in_graph(*parts: Any) -> tuple[Tensor, Tensor, Tensor]:
    """`_corrected` as an operator, whose schema below cannot hold the objects themselves."""
    *found, offsets, marks, given, z, w, depth, is_clipped, c, scale, coordinates, backend = parts
    rows = PointSet(given, z, w, depth, None, Space(c, scale, coordinates), backend, is_clipped)
    return _corrected(rows, ops.Traversal(*found), offsets, marks)


def _copy(tensor: Tensor) -> Tensor:
    return tensor.clone(memory_format=torch.contiguous_format)


define(
    "corrected_traversal(Tensor picks, Tensor radii, Tensor cover, Tensor offsets, "
    "Tensor marks, Tensor given, Tensor z, Tensor w, Tensor depth, "
    "Tensor? is_clipped, Tensor c, Tensor scale, str coordinates, str backend) "
    "-> (Tensor, Tensor, Tensor)",
    _in_graph,
    lambda *arguments: tuple(map(_copy, arguments[:3])),
    waits=True,
)
