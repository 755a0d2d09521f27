"""The witness rule: kept rows that vouch for another row, which then need not be kept.

Two kept rows at s apart are *compatible* for a row at a and b from them if
a² + b² + 2ab / g < λ²s². A row's *reach* is its upper bounds on s to the kept rows.

A *team* is kept rows of which every two are compatible, and its *surplus* is those beyond g·k. A
row needs a surplus of `extra`, which several teams may add up to where `in_teams` says so.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from ctypes import c_double
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._util.devices import ACCELERATOR_ELEMENTS, chunks, most_elements, send, waits_are_free
from ..geometry.points import Points, chords, lower_s
from . import native
from .backend import choose_kernel
from .groups import Slots, check_offsets, largest, like_sized_tables
from .operator import (
    MOST_PICKS,
    check_anchored,
    check_coordinates,
    check_counts,
    check_points,
    check_tensors,
    operator,
)

LARGEST_GROUP = 8  # the rule is tried with g = 1, 2, 4, 8
PARTS = 64  # of the kept rows, one for each bit of an int64
_LARGEST_TABLE = 2048  # kept rows
_STRUCK = -1.0  # as a reach
# The rows of a *wave* are judged side by side, and so cannot vouch for each other. It adds one part
# in so many to the rows before it.
_WAVE_PARTS = 8

# From some rows, by their places in a search, and a kept row for each, to its limits with all kept.
_Limits = Callable[[Tensor, Tensor], Tensor]


class Witnesses(NamedTuple):
    """Kept rows, and the terms on which they may vouch for another row."""

    points: Points
    lambda_squared: float  # lessened by the relative error of both sides of the rule
    slack: float

    def take(self, index: Tensor) -> Witnesses:
        return self._replace(points=self.points.take(index))


def in_teams(k: int, extra: int) -> bool:
    """For a smaller `extra`, a second team would hardly ever make up for its own k rows."""
    return extra > k + 1


def most_places(k: int, g: int, extra: int, kept: int) -> int:
    """How many places a row's witnesses may take, with one between each two teams."""
    if in_teams(k, extra):
        return torch.sym_min((g * k + 2) * extra, kept + kept // 2)
    return torch.sym_min(g * k + extra, kept)


def upper_s(points: Points, kept: Witnesses) -> Tensor:
    """The reach of each row."""
    chord = chords(points.z.to(points.w.dtype), kept.points.z.to(points.w.dtype))
    root_w = kept.points.w.sqrt()[..., None, :]
    return chord.add_(kept.slack).mul_(points.w.sqrt()[..., None]).mul_(root_w)


def reaches(points: Points, kept: Witnesses) -> Iterator[tuple[slice, Tensor]]:
    """The same, for as many rows at a time as fit a temporary."""
    for part in chunks(len(points), max(kept.points.z.shape), points.w.device):
        yield part, upper_s(points.cut(part.start, part.stop), kept)


def count_near(points: Points, kept: Witnesses, s: float) -> Tensor:
    """For each of `points`, how many kept rows are certainly within `s`."""
    counts = torch.zeros_like(points.w, dtype=torch.int64)
    for part, reach in reaches(points, kept):
        counts[part] = (reach <= s).sum(1)
    return counts


def _limits(some: Points, kept: Witnesses) -> Tensor:
    """Lower bounds on λ²s², from `some` of the kept rows to all."""
    return lower_s(some, kept.points, kept.slack).square_().mul_(kept.lambda_squared)


def _compatible(a: Tensor, b: Tensor, g: int, limit: Tensor) -> Tensor:
    """It is strict so that overflow and NaN fail."""
    return torch.addcmul(b * b, a, a + (2 / g) * b) < limit


@operator(lambda p: [(Points(p.z[:60].view(3, 20, -1), p.w[:60].view(3, 20)), 1e-9)])
def separations(points: Points, slack: float, backend: str) -> Tensor:
    """For each set of `points` [sets, m], the least `lower_s` between two of its rows, or inf."""
    z, w, device = points.z, points.w, points.w.device
    kernel, least = choose_kernel(backend, device), w.new_empty(w.shape[:1])
    if kernel == "fake":
        return least
    check_coordinates(z, z.shape[:-1], w=w)
    sets, length = w.shape
    if kernel == "cpu":
        native.run(kernel, device, "separations", points, sets, length, c_double(slack), least)
        return least
    least.fill_(torch.inf)
    for own in chunks(sets, length * (length + z.shape[2]), device):
        for part in chunks(length, length, device):
            some, earlier = (Points(z[own, p], w[own, p]) for p in (part, slice(part.stop)))
            s = lower_s(some, earlier, slack)
            s.diagonal(part.start, 1, 2).fill_(torch.inf)
            least[own] = s.amin((1, 2)).minimum(least[own])
    return least


def _c_witnesses(kept: Witnesses) -> native.CWitnesses:
    return native.CWitnesses(native.c_rows(kept.points), kept.lambda_squared, kept.slack)


@operator(lambda p: [(p, Witnesses(p.cut(0, 3), 3.5, 1e-9), 2)], cuda=True)
def verify_witnesses(points: Points, members: Witnesses, g: int, backend: str) -> Tensor:
    """For each of `points` [n], whether every two of `members` are compatible."""
    w, device = points.w, points.w.device
    kernel, vouched = choose_kernel(backend, device), w.new_empty(w.shape, dtype=torch.bool)
    if kernel == "fake":
        return vouched
    check_anchored(points, members.points)
    check_counts(1, MOST_PICKS, g=g)
    count = len(members.points)
    if kernel == "cpu":
        native.run(kernel, device, "verify_witnesses", points, _c_witnesses(members), g, vouched)
    elif kernel == "cuda" and count**2 <= ACCELERATOR_ELEMENTS:  # the limit on temporaries
        terms = _c_witnesses(members), w.new_empty(count, count)
        native.run(kernel, device, "witness_limit", *terms)
        for part in chunks(len(w), count, device):
            some, reach = points.cut(part.start, part.stop), w.new_empty(count, len(w[part]))
            native.run(kernel, device, "verify_witnesses", some, *terms, g, reach, vouched[part])
    else:
        table = _limits(members.points, members) if count <= _LARGEST_TABLE else None
        vouched.fill_(True)
        for part, by_row in reaches(points, members):
            reach = by_row.mT.contiguous()
            for i in range(1, count):
                member = members.points.cut(i, i + 1)
                own = _limits(member, members)[0] if table is None else table[i]
                vouched[part] &= _compatible(reach[:i], reach[i], g, own[:i, None]).all(0)
    return vouched


@operator(lambda p: [(p.cut(0, 40), Witnesses(p.cut(40, 60), 3.0, 1e-9), 2, 4, 2)], cuda=True)
def find_witnesses(
    points: Points, kept: Witnesses, k: int, largest_group: int, backend: str, *, extra: int = 1
) -> tuple[Tensor, Tensor]:
    """For each of `points` [n], a greedy search for a surplus of `extra` among `kept` [m].

    It tries g = 1, 2, 4, … up to `largest_group`. Returns the g that served [n], or 0, and the
    witnesses [n, `most_places`], with −1 after each team. The CUDA kernel looks for one team only.
    """
    w, device, count = points.w, points.w.device, kept.points.z.shape[0]
    kernel = choose_kernel(backend, device)
    if kernel != "fake":
        check_anchored(points, kept.points)
        check_counts(1, MOST_PICKS, k=k, largest_group=largest_group, extra=extra)
    served = w.new_empty(w.shape, dtype=torch.int64)
    members = served.new_empty(w.shape[0], most_places(k, largest_group, extra, count))
    sizes = k, largest_group, extra, members.shape[1]
    if kernel == "cpu":
        given = points, _c_witnesses(kept), *sizes
        native.run(kernel, device, "find_witnesses", *given, served, members)
    elif kernel == "cuda":
        _launch_search(points, kept, None, sizes, served, members)
    elif kernel == "torch":
        table = _limits(kept.points, kept) if count <= min(len(w) * k, _LARGEST_TABLE) else None

        def limits(_: Tensor, witness: Tensor) -> Tensor:
            return _limits(kept.points.take(witness), kept) if table is None else table[witness]

        for part, reach in reaches(points, kept):
            served[part], members[part] = _search(reach, limits, k, largest_group, extra)
    return served, members


def _part_examples(p: Points) -> list[tuple[Any, ...]]:
    parts = torch.arange(1, 21, device=p.z.device) * 37
    return [(p.cut(0, 4), Witnesses(p.cut(40, 60), 3.0, 1e-9), parts, 2, 2)]


@operator(_part_examples, cuda=True, waits=True)
def has_witnesses(
    points: Points, kept: Witnesses, parts: Tensor | None, k: int, extra: int, backend: str
) -> Tensor:
    """The g of `find_witnesses` alone. With `parts`, int64 [m], the search for row i sees only the
    kept rows that have bit i mod 64 there. The CUDA kernel does not wait.
    """
    w, device = points.w, points.w.device
    kernel, served = choose_kernel(backend, device), w.new_empty(w.shape, dtype=torch.int64)
    if kernel == "fake":
        return served
    check_anchored(points, kept.points)
    check_counts(1, MOST_PICKS, k=k, extra=extra)
    if parts is not None:
        check_tensors(kept.points.w.shape, torch.int64, device, parts=parts)
    if kernel == "cuda":
        _launch_search(points, kept, parts, (k, LARGEST_GROUP, extra, 0), served, None)
        return served
    if parts is None:
        return find_witnesses(points, kept, k, LARGEST_GROUP, backend, extra=extra)[0]
    served.zero_()
    for bit in range(min(PARTS, len(w))):
        if len(own := (parts >> bit & 1).nonzero()[:, 0]):
            rows = Points(points.z[bit::PARTS], w[bit::PARTS])
            served[bit::PARTS] = has_witnesses(rows, kept.take(own), None, k, extra, backend)
    return served


def _launch_search(
    points: Points,
    kept: Witnesses,
    parts: Tensor | None,
    sizes: tuple[int, ...],
    served: Tensor,
    members: Tensor | None,
) -> None:
    w, count = points.w, len(kept.points)
    spare = w.new_empty(native.scratch_size("witness_blocks", len(w), count), count)
    # A row of this table of limits costs as much as a row's reach.
    table = w.new_empty(min(count, len(w), most_elements(w.device) // count), count)
    given = points, _c_witnesses(kept), kept.points.z.T.contiguous(), parts, *sizes
    native.run(
        "cuda", w.device, "find_witnesses", *given, spare, table, len(table), served, members
    )


def _search(
    reach: Tensor, limits: _Limits, k: int, largest_group: int, extra: int
) -> tuple[Tensor, Tensor]:
    """`find_witnesses`, from each row's reach."""
    served, g = reach.new_zeros(len(reach), dtype=torch.int64), 1
    members = served.new_full(
        (len(reach), most_places(k, largest_group, extra, reach.shape[1])), -1
    )
    while g <= largest_group and (needed := g * k + extra) <= reach.shape[1]:
        left = reach.where(served[:, None] == 0, _STRUCK)
        if in_teams(k, extra):
            found, is_solved = _gather_teams(left, limits, k, g, extra)
        else:
            found = _gather(left, limits, g, needed, needed)
            is_solved = found[:, -1] >= 0
        served.masked_fill_(is_solved, g)
        own = members[:, : found.shape[1]]
        own.copy_(found.where(is_solved[:, None], own))
        g *= 2
    return served, members


def _gather_teams(
    reach: Tensor, limits: _Limits, k: int, g: int, extra: int
) -> tuple[Tensor, Tensor]:
    """One team after another, from the rows not yet used. Also marks where that served."""
    width = most_places(k, g, extra, reach.shape[1])
    found = reach.new_full((len(reach), width), -1, dtype=torch.int64)
    wanted, filled = found.new_full((len(reach),), extra), found.new_zeros(len(reach))
    rows = torch.arange(len(reach), device=reach.device)
    while len(rows):
        team = _gather(reach[rows], limits, g, g * k + 1, g * k + extra, rows)
        sizes = (team >= 0).sum(1).minimum(g * k + wanted[rows])
        sizes *= sizes > g * k
        own, step = (torch.arange(team.shape[1], device=team.device) < sizes[:, None]).nonzero().T
        found[rows[own], filled[rows[own]] + step] = team[own, step]
        reach[rows[own], team[own, step]] = _STRUCK
        filled[rows] += sizes + 1
        wanted[rows] -= (sizes - g * k).clamp_min(0)
        rows = rows[(sizes > 0) & (wanted[rows] > 0)]
    return found, wanted == 0


def _gather(
    reach: Tensor, limits: _Limits, g: int, least: int, most: int, places: Tensor | None = None
) -> Tensor:
    """For each row, take the farthest open kept row, strike its conflicts, and repeat.

    Returns up to `most` witnesses of each row, then −1. A search that cannot find `least` may stop.
    """
    found = reach.new_full((len(reach), most), -1, dtype=torch.int64)
    rows = torch.arange(len(reach), device=reach.device)
    for step in range(most):
        if step % 4 == 1 and (waits_are_free(reach.device) or least < most):
            hopeful = ((reach > 0).sum(1) >= max(1, least - step)).nonzero()[:, 0]
            if len(hopeful) == 0:
                break
            rows, reach = rows[hopeful], reach[hopeful]
        farthest, witness = reach.max(1)
        found[rows, step] = witness.where(farthest > 0, -1)
        own = limits(rows if places is None else places[rows], witness)
        reach = reach.where(_compatible(reach, farthest[:, None], g, own), _STRUCK)
    return found


def _thinning_examples(p: Points) -> list[tuple[Any, ...]]:
    offsets = torch.tensor([0, 9, 9, 24], device=p.z.device)
    limits = p.w.new_tensor([[5.0, 0.0], [1.0, 0.0], [4.0, 0.5]])
    return [(p.cut(0, 24), offsets, torch.full_like(offsets[1:], 2), limits, 1e-9, 1, 1)]


@operator(_thinning_examples, cuda=True, waits=True)
def thin_sets(
    points: Points,
    offsets: Tensor,
    fixed: Tensor,
    limits: Tensor,
    slack: float,
    k: int,
    extra: int,
    backend: str,
) -> Tensor:
    """Marks the rows to keep, among `points` [n] in small sets that are laid end to end.

    A set keeps its first `fixed` [sets] rows. A later row goes if `extra` of those kept before it
    are near, or if it has witnesses among them. `limits` [sets, 2] holds λ² and the s that is
    near. These two may be on the CPU. More rows may stay: in C++ where searches among over
    128 mostly fail, and where rows go in waves, as on CUDA and in torch ops for long sets.
    """
    w, device = points.w, points.w.device
    kernel, kept = choose_kernel(backend, device), w.new_empty(w.shape, dtype=torch.bool)
    if kernel == "fake":
        return kept
    check_points(points)
    check_offsets(device, (offsets, len(w)))
    offsets, fixed, limits = offsets.cpu(), fixed.cpu(), limits.cpu()
    check_tensors((len(offsets) - 1,), torch.int64, offsets.device, fixed=fixed)
    check_tensors((len(fixed), 2), w.dtype, offsets.device, limits=limits)
    check_counts(1, MOST_PICKS, k=k, extra=extra)
    if kernel == "cpu":
        given = points, len(fixed), offsets, fixed, limits, c_double(slack), k, extra
        native.run(kernel, device, "thin_sets", *given, kept)
        return kept
    lengths = offsets.diff()
    kept.fill_(True)
    if kernel == "cuda":
        longest, least = largest(lengths, kernel), -largest(-fixed, kernel)
        spare = w.new_empty(native.scratch_size("witness_blocks", len(w), longest), longest)
        sets = len(fixed), *(send(each, device) for each in (fixed, offsets, limits))
        terms = c_double(slack), k, LARGEST_GROUP, extra, least, longest, _WAVE_PARTS, spare
        columns = points.z.T.contiguous()
        native.run(kernel, device, "thin_sets", points, columns, *sets, *terms, kept)
        return kept
    for own in (lengths > _LARGEST_TABLE).nonzero()[:, 0].tolist():
        start, stop = offsets[own : own + 2].tolist()
        lambda_squared, near = limits[own].tolist()
        pool = Witnesses(points.cut(start, stop), lambda_squared, slack)
        _thin_in_waves(pool, kept[start:stop], int(fixed[own]), near, k, extra, "torch")
    lengths = send(lengths.where(lengths <= _LARGEST_TABLE, 0), device)
    offsets, fixed, limits = (send(each, device) for each in (offsets, fixed, limits))
    for batch in like_sized_tables(lengths, longest=_LARGEST_TABLE):
        rows, (lambda_squared, near) = Slots.of(offsets, batch), limits[batch].unbind(1)
        sets = Witnesses(Points(points.z[rows.places], w[rows.places]), 1.0, slack)
        reach = upper_s(sets.points, sets)
        table = _limits(sets.points, sets).mul_(lambda_squared[:, None, None])
        stays = torch.arange(len(sets.points), device=device) < fixed[batch, None].clamp_min(1)
        # From a guess, all rows are judged at once, and their verdicts are the next guess. Up to a
        # set's first verdict that changes, all are final. About four passes settle a set.
        is_open = rows.is_real & ~stays
        while is_open.any():
            guess = stays & rows.is_real
            stays[is_open] = _must_stay(is_open, guess, reach, table, near, k, extra)
            changed = is_open & (stays != guess)
            is_open &= changed.cumsum(1) > changed
        rows.put(kept, stays)
    return kept


def _thin_in_waves(
    rows: Witnesses, stays: Tensor, fixed: int, near: float, k: int, extra: int, backend: str
) -> None:
    """Clears the marks in `stays` of the rows of one set that may go."""
    stop = 1
    while (start := stop) < len(stays):
        stop += max(1, start // _WAVE_PARTS)
        if (start := max(start, fixed)) < stop:
            wave, pool = rows.points.cut(start, stop), rows.take(stays[:start].nonzero()[:, 0])
            served = has_witnesses(wave, pool, None, k, extra, backend)
            stays[start:stop] = (served == 0) & (count_near(wave, pool, near) < extra)


def _must_stay(
    is_open: Tensor, is_kept: Tensor, reach: Tensor, table: Tensor, near: Tensor, k: int, extra: int
) -> Tensor:
    """For each open row, whether no rule lets it go for the earlier rows that are kept.

    The marks are [sets, n], and the `reach` and the `table` of limits are [sets, n, n].
    """
    sets, rows = is_open.nonzero(as_tuple=True)
    width = int(is_kept.sum(1).max())
    is_real, kept = (each[:, :width] for each in is_kept.sort(descending=True, stable=True))
    table = table.take_along_dim(kept[..., None], 1).take_along_dim(kept[:, None], 2)
    counts = is_real[sets] & (kept[sets] < rows[:, None])
    reach = reach[sets[:, None], rows[:, None], kept[sets]].where(counts, _STRUCK)
    is_far = (counts & (reach <= near[sets, None])).sum(1) < extra
    far = is_far.nonzero()[:, 0]
    homes = sets[far]
    served, _ = _search(reach[far], lambda own, j: table[homes[own], j], k, LARGEST_GROUP, extra)
    return is_far.index_put_((far,), served == 0)
