"""Farthest-first traversal of many sets, which are of one length or laid end to end.

The two forms share their kernels. They are two operators since only the first never has to wait.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._util.devices import send
from ..geometry.points import Points
from . import native
from .backend import choose_kernel
from .groups import OffsetPair, Slots, check_offsets, like_sized
from .operator import MOST_PICKS, check_coordinates, check_counts, check_points, operator
from .torch_traversal import traverse

_OFFERED = 8  # rows of each group in a round's front, as in csrc/cuda/rounds.cuh


class Traversal(NamedTuple):
    indices: Tensor  # within each set, and −1 past its eligible rows
    radii: Tensor  # from each pick to the earlier ones; 0 where there is no distance
    cover: Tensor  # from the farthest remaining row to the picks, one for each set


def _examples(p: Points) -> list[tuple[Any, ...]]:
    sets = Points(p.z.view(5, 300, -1), p.w.view(5, 300))
    return [
        (p, p.w, None, 4, False),  # several blocks to a set
        (p, p.w, None, 32, False),  # rounds
        (sets, sets.w, None, 4, False),
    ]


@operator(_examples, cuda=True)
def farthest_first(
    points: Points,
    priority: Tensor,
    min_dists: Tensor | None,
    size: int,
    backend: str,
    *,
    may_wait: bool = True,
) -> Traversal:
    """`size` picks from each set of `points` [..., n], ties going to the lowest index.

    `min_dists` [..., n] holds each row's s to rows chosen earlier. Where there are none, the first
    pick is the row of highest `priority` [..., n]. A row of factor 0 is picked last and has no
    distances. A row of negative factor is never picked. Unless `may_wait`, nothing is read back
    from an accelerator.
    """
    z, w = points.z, points.w
    kernel, sets = choose_kernel(backend, z.device), w.shape[:-1]
    if kernel != "fake":
        check_coordinates(z, z.shape[:-1], w=w, priority=priority, min_dists=min_dists)
        if z.dim() < 2 or not 0 <= size <= MOST_PICKS:
            raise ValueError(
                f"z has shape {tuple(z.shape)} and size is {size}; "
                f"pass [..., n, D] and from 0 to {MOST_PICKS}"
            )
    indices = w.new_empty(*sets, size, dtype=torch.int64)
    found = Traversal(indices, w.new_empty(*sets, size), w.new_empty(sets))
    if kernel == "cpu":
        native.run(kernel, z.device, "farthest_first", c_job(points, priority, min_dists, found))
    elif kernel == "cuda":
        length = len(points)
        _launch(c_job(points, priority, min_dists, found), points, length, min(size, length))
    elif kernel == "torch":
        found.indices.fill_(-1), found.radii.zero_(), found.cover.zero_()
        if w.numel():
            picks, s = traverse(points, priority, min_dists, size, may_wait)
            count = picks.shape[-1]
            found.indices[..., :count], found.radii[..., :count] = picks, s[..., :-1]
            found.cover.copy_(s[..., -1])
    return found


def _ragged_examples(p: Points) -> list[tuple[Any, ...]]:
    offsets = torch.tensor([[0, 10, 10, 40], [0, 3, 3, 8]], device=p.z.device)
    return [(p.cut(0, 40), -p.w[:40], p.w[:40] / 3, *offsets, 8)]


@operator(_ragged_examples, cuda=True, waits=True)
def farthest_first_ragged(
    points: Points,
    priority: Tensor,
    min_dists: Tensor | None,
    row_offsets: Tensor,
    pick_offsets: Tensor,
    picks: int,
    backend: str,
) -> Traversal:
    """`farthest_first` for `points` [n], with the `picks` picks of all sets laid end to end too."""
    w, groups = points.w, (row_offsets, pick_offsets)
    kernel = choose_kernel(backend, w.device)
    if kernel != "fake":
        check_points(points, priority=priority, min_dists=min_dists)
        check_counts(0, MOST_PICKS, picks=picks)
        row_offsets, pick_offsets = row_offsets.cpu(), pick_offsets.cpu()
        check_offsets(w.device, (row_offsets, len(points)), (pick_offsets, picks))
        groups = send(groups[0], w.device), send(groups[1], w.device)
    sets = row_offsets.shape[0] - 1
    found = Traversal(w.new_empty(picks, dtype=torch.int64), w.new_empty(picks), w.new_empty(sets))
    if kernel == "cpu":
        job = c_job(points, priority, min_dists, found, groups)
        native.run(kernel, w.device, "farthest_first", job)
    elif kernel == "cuda" and sets:
        lengths = row_offsets.diff()
        most = torch.stack([lengths, lengths.minimum(pick_offsets.diff())]).amax(1)
        _launch(c_job(points, priority, min_dists, found, groups), points, *most.tolist())
    elif kernel == "torch":
        _traverse_padded(points, priority, min_dists, found, groups)
    return found


def _traverse_padded(
    points: Points, priority: Tensor, min_dists: Tensor | None, found: Traversal, groups: OffsetPair
) -> None:
    found.indices.fill_(-1), found.radii.zero_(), found.cover.zero_()
    for batch in like_sized(groups[0].diff()):
        (rows, is_real), slots = Slots.of(groups[0], batch), Slots.of(groups[1], batch)
        padded = Points(points.z[rows], points.w[rows].where(is_real, -1))
        earlier, most = None if min_dists is None else min_dists[rows], slots.places.shape[1]
        # With one pick more, the radius after each set's last pick is its cover.
        picks, radii, _ = farthest_first(padded, priority[rows], earlier, most + 1, "torch")
        slots.put(found.indices, picks[:, :-1])
        slots.put(found.radii, radii[:, :-1])
        found.cover[batch] = radii.gather(1, slots.is_real.sum(1, keepdim=True))[:, 0]


def c_job(
    points: Points,
    priority: Tensor,
    min_dists: Tensor | None,
    found: Traversal,
    groups: OffsetPair | None = None,
) -> native.CTraversals:
    offsets = (None, None) if groups is None else map(Tensor.data_ptr, groups)
    earlier = None if min_dists is None else min_dists.data_ptr()
    columns = priority.data_ptr(), earlier, *map(Tensor.data_ptr, found)
    sets, picks = found.cover.numel(), found.indices.numel()
    return native.CTraversals(native.c_rows(points), sets, *offsets, picks, *columns)


def _launch(job: native.CTraversals, points: Points, longest: int, steps: int) -> None:
    z, w = points.z, points.w
    if groups := native.scratch_size("round_groups", job, longest, steps):
        front = _OFFERED * groups
        scratch = [
            torch.empty_like(w),
            w.new_empty(2 * front + groups, 2),
            z.new_empty(2 * front, z.shape[-1]),
            w.new_empty(2 * front),
            w.new_empty(front, front),
            w.new_empty(1, dtype=torch.int64),
        ]
        rounds = native.CRoundScratch(groups, *map(Tensor.data_ptr, scratch))
        native.run("cuda", z.device, "farthest_first_in_rounds", job, rounds)
    else:
        leaders = w.new_empty(2, native.scratch_size("traversal_blocks", job), 2)
        scratch = [torch.empty_like(z), torch.empty_like(w), leaders]
        spare = native.CScratch(*map(Tensor.data_ptr, scratch))
        native.run("cuda", z.device, "farthest_first", job, spare, longest, steps)
