"""Facility location in each group, on the table of d between its rows.

Row y serves row x at the cost d(x, y) − `discounts`[y], and x starts at `costs`[x]. A cost counts
`masses`[x] times. These columns are float32 [n]. Picks lie end to end by `pick_offsets`, and are
positions among all rows. Only a few groups have their tables at a time.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from ctypes import c_double
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._util.devices import chunks, most_elements, send, waits_are_free
from ..geometry.points import Points
from . import native
from .anchors import distance_table
from .backend import choose_kernel
from .groups import Slots, check_offsets, largest, like_sized
from .operator import check_points, check_tensors, operator

_MOST_SHARED = 10 * 1024  # rows whose costs fit every CUDA device's shared memory
_MOST_THREADS = 256  # in the CUDA block that makes a group's exchanges, one for each row
_MOST_PADDED = 256  # rows. In torch ops, a larger group is worth its own launches
_LAZY_ROWS = 64  # whose gains are brought up to date at once
_TAKEN = -1.0  # as a gain
_ROUNDING = 1e-4  # of the sums that an exchange compares


def _greedy_examples(p: Points) -> list[tuple[Any, ...]]:
    masses = p.w[:130].float()
    columns = p.cut(0, 130), p.z[:130, 0].float(), masses, masses / 9, masses + 9
    ends = [[0, 130], [0, 3]], [[0, 9, 9, 22, 130], [0, 2, 2, 5, 5]]
    return [(*columns, *torch.tensor(each, device=masses.device)) for each in ends]


@operator(_greedy_examples, cuda=True, waits=True)
def facility_location(
    points: Points,
    discounts: Tensor,
    masses: Tensor,
    own_masses: Tensor,
    costs: Tensor,
    offsets: Tensor,
    pick_offsets: Tensor,
    backend: str,
) -> tuple[Tensor, Tensor]:
    """Distinct picks, each of greatest gain and the lowest among equals, and their gains.

    The gain of y is the sum of what each x would save, with `own_masses`[x] if x is y.
    """
    kernel = choose_kernel(backend, costs.device)
    offsets, pick_offsets = offsets.cpu(), pick_offsets.cpu()
    size = largest(pick_offsets, kernel)
    columns = {"discounts": discounts, "masses": masses, "own_masses": own_masses, "costs": costs}
    if kernel != "fake":
        _check(points, offsets, pick_offsets, size, columns)
    picks, gains = costs.new_empty(size, dtype=torch.int64), costs.new_empty(size)
    if kernel == "cpu":
        given = points, (offsets, pick_offsets), *columns.values()
        native.run(kernel, costs.device, "facility_location", *given, picks, gains)
    elif kernel != "fake":
        for batch in _batches(points, offsets, pick_offsets, backend):
            (count, length), table = batch.rows.places.shape, batch.table
            if kernel == "cuda" and length <= _MOST_SHARED:
                terms = count, length, batch.spans, table, *columns.values(), batch.steps
                scratch = table.new_empty(count, 2, length)
                native.run(kernel, costs.device, "facility_location", *terms, scratch, picks, gains)
                continue
            rows, slots = batch.rows, _slots(batch.spans[:, 2:], batch.steps)
            own = [column[rows.places] for column in columns.values()]
            found = torch.empty_like(slots.places), costs.new_empty(slots.places.shape)
            _pick_greedily(table.sub_(own[0][..., None]), rows.is_real, *own[1:], *found)
            slots.put(picks, found[0] + rows.places[:, :1])
            slots.put(gains, found[1])
    return picks, gains


def _pick_greedily(table: Tensor, is_real: Tensor, *columns: Tensor) -> None:
    """`table` [groups, y, x] holds costs. Off the CPU, each pick is one dense pass over it, and
    nothing is read back.
    """
    masses, own_masses, costs, picks, pick_gains = columns
    (count, length), device = costs.shape, costs.device
    lines, firsts = table.flatten(0, 1), length * torch.arange(count, device=device)[:, None]
    everyone = torch.arange(length, device=device).expand(count, -1)
    costs = costs.where(is_real, -math.inf)  # padding has nothing to save
    gains = torch.full_like(costs, math.inf).where(is_real, _TAKEN)

    def update(rows: Tensor, offers: Tensor) -> None:
        savings, own = (costs[:, None] - offers).clamp_min_(0), rows[..., None]
        own_share = savings.gather(2, own) * own_masses.gather(1, rows)[..., None]
        totals = savings.mul_(masses[:, None]).scatter_(2, own, own_share).sum(2)
        gains.scatter_(1, rows, totals.where(gains.gather(1, rows) != _TAKEN, _TAKEN))

    for step in range(picks.shape[1]):
        if step and length > _LAZY_ROWS and waits_are_free(device):
            # Gains only fall, so a leader that is up to date is the best.
            is_stale = gains > 0
            while is_stale.gather(1, gains.argmax(1, keepdim=True)).any():
                rows = gains.where(is_stale, _TAKEN).topk(_LAZY_ROWS).indices
                update(rows, lines[firsts + rows])
                is_stale.scatter_(1, rows, False)
        else:
            for part in chunks(length, count * length, device):
                update(everyone[:, part], table[:, part])
        gain, pick = gains.max(1, keepdim=True)
        picks[:, step], pick_gains[:, step] = pick[:, 0], gain[:, 0]
        costs = costs.minimum(lines[firsts + pick][:, 0])
        gains.scatter_(1, pick, _TAKEN)


def _exchange_examples(p: Points) -> list[tuple[Any, ...]]:
    points, discounts, masses, _, costs, *offsets = _greedy_examples(p)[1]
    picks = offsets[0].new_tensor([0, 1, 9, 10, 11])
    return [(points, discounts, masses, costs, discounts > 0.1, picks, *offsets)]


@operator(_exchange_examples, cuda=True, waits=True)
def exchange(
    points: Points,
    discounts: Tensor,
    masses: Tensor,
    costs: Tensor,
    is_barred: Tensor,
    picks: Tensor,
    offsets: Tensor,
    pick_offsets: Tensor,
    backend: str,
) -> Tensor:
    """`picks` after the best exchange of one for another row, for as long as that lowers the total.

    A row that `is_barred` [n] does not come in. Each exchange takes a pass over its group's table.
    """
    kernel, picks = choose_kernel(backend, costs.device), picks.clone()
    if kernel == "fake":
        return picks
    offsets, pick_offsets = offsets.cpu(), pick_offsets.cpu()
    columns = {"discounts": discounts, "masses": masses, "costs": costs}
    _check(points, offsets, pick_offsets, picks.numel(), columns)
    check_tensors(costs.shape, torch.bool, costs.device, is_barred=is_barred)
    check_tensors((picks.numel(),), torch.int64, costs.device, picks=picks)
    ends, pick_ends = send(offsets, picks.device), send(pick_offsets, picks.device)
    homes = torch.searchsorted(ends, picks, right=True) - 1
    if not torch.equal(homes, torch.repeat_interleave(pick_ends.diff(), output_size=len(picks))):
        raise ValueError("each pick must be a row of its own group")
    if kernel == "cpu":
        given = points, (offsets, pick_offsets), *columns.values(), is_barred, c_double(_ROUNDING)
        native.run(kernel, costs.device, "exchange", *given, picks)
        return picks
    for spans, rows, steps, table in _batches(points, offsets, pick_offsets, backend):
        if kernel == "cuda" and table.shape[1] <= _MOST_THREADS:
            terms = *table.shape[:2], spans, table, *columns.values(), is_barred
            native.run(kernel, costs.device, "exchange", *terms, c_double(_ROUNDING), picks)
            continue
        slots = _slots(spans[:, 2:], steps)
        at, own = rows.places, picks[slots.places] - rows.places[:, :1]
        table -= discounts[at][..., None]
        is_open = (rows.is_real & ~is_barred[at])[..., None] & slots.is_real[:, None]
        own_masses = masses[at].where(rows.is_real, 0)
        _exchange(table, own_masses, costs[at], own, slots.is_real, is_open)
        slots.put(picks, own + at[:, :1])
    return picks


def _exchange(
    table: Tensor, masses: Tensor, start: Tensor, picks: Tensor, is_pick: Tensor, is_open: Tensor
) -> None:
    """Changes `picks`. `is_open` [groups, y, pick] says which exchanges may be made."""
    groups, (length, size) = torch.arange(len(table), device=table.device), is_open.shape[1:]
    masses, start, is_pick = masses[:, None], start[:, None], is_pick[..., None]
    for _ in range(length):  # a bound, since rounding might lead in a circle
        offers = table.take_along_dim(picks[groups, :, None], 1).where(is_pick, math.inf)
        least, servers = torch.cat([start, offers], 1).topk(2, 1, largest=False)
        best, second = least.split(1, 1)
        savings = (best - table).clamp_min_(0).mul_(masses).sum(2, keepdim=True)
        # [y, pick]: what the rows of that pick lose without it, once y is there.
        lost = table.clamp(best, second).sub_(best).mul_(masses)
        losses = table.new_zeros(len(table), length, 1 + size)
        losses = losses.scatter_add_(2, servers[:, :1].expand_as(lost), lost)[..., 1:]
        gain, choice = (savings - (1 + _ROUNDING) * losses).where(is_open, 0).flatten(1).max(1)
        helped = (gain > 0).nonzero()[:, 0]
        if len(helped) == 0:
            return
        if len(helped) < len(groups):
            groups, choice, table, masses, start, is_pick, is_open = (
                each[helped] for each in (groups, choice, table, masses, start, is_pick, is_open)
            )
        picks[groups, choice % size] = choice // size


def _check(
    points: Points, offsets: Tensor, pick_offsets: Tensor, size: int, columns: dict[str, Tensor]
) -> None:
    check_points(points)
    check_tensors(points.w.shape, torch.float32, points.w.device, **columns)
    lengths, sizes = check_offsets(points.w.device, (offsets, len(points)), (pick_offsets, size))
    if (sizes > lengths).any():
        raise ValueError("a group has more picks than rows; pass fewer")


class _Batch(NamedTuple):
    """Groups of like size that have picks."""

    spans: Tensor  # [groups, 4]: where its rows begin and how many they are, then its picks
    rows: Slots
    steps: int  # the most picks of any
    table: Tensor  # d [groups, y, x]


def _batches(
    points: Points, offsets: Tensor, pick_offsets: Tensor, backend: str
) -> Iterator[_Batch]:
    device, lengths, sizes = points.w.device, offsets.diff(), pick_offsets.diff()
    is_fused = choose_kernel(backend, device) == "cuda"  # so that padding takes no steps
    all_spans = torch.stack([offsets[:-1], lengths, pick_offsets[:-1], sizes], 1)
    for alike in like_sized(lengths, sizes.sign() if is_fused else sizes):
        longest = int(lengths[alike].max())
        fitting = most_elements(device) // longest**2 if is_fused or longest <= _MOST_PADDED else 1
        for spans in all_spans[alike].split(max(1, fitting)):
            _, length, _, steps = spans.amax(0).tolist()
            ends = length * torch.arange(len(spans) + 1, device="cpu")
            rows = _slots((spans := send(spans, device))[:, :2], length)
            padded = points.take(rows.places.flatten())
            table = distance_table(padded, padded, backend, (ends, ends))
            yield _Batch(spans, rows, steps, table.view(-1, length, length))


def _slots(spans: Tensor, length: int) -> Slots:
    """From where each group begins and how long it is."""
    steps = torch.arange(length, device=spans.device)
    is_real = steps < spans[:, 1:]
    return Slots(spans[:, :1] + steps * is_real, is_real)
