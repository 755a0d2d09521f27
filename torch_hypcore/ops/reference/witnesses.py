"""The witness rule: the greedy search, and the test of one given set."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...geometry.points import Points, chords, lower_s
from .. import outputs
from ..chunks import chunks, waits_are_free

_STRUCK = -1.0
_LARGEST_TABLE = 2048  # kept rows


class _Room:
    """λ² times lower bounds on s² from given kept rows to all of them."""

    def __init__(self, kept: Points, lambda_squared: float, slack: float, lookups: float) -> None:
        self.kept, self.lambda_squared, self.slack = kept, lambda_squared, slack
        self.table = None
        if len(kept) <= min(lookups, _LARGEST_TABLE):
            self.table = self[:]

    def __getitem__(self, index: Tensor | slice) -> Tensor:
        if self.table is not None:
            return self.table[index]
        some = Points(self.kept.z[index], self.kept.w[index])
        return lower_s(some, self.kept, self.slack).square_().mul_(self.lambda_squared)


def find_witnesses(
    z: Tensor,
    w: Tensor,
    kept_z: Tensor,
    kept_w: Tensor,
    lambda_squared: float,
    slack: float,
    k: int,
    largest_group: int,
) -> tuple[Tensor, Tensor]:
    groups, members = outputs.witness_lists(w, kept_w, k, largest_group)
    groups.zero_(), members.fill_(-1)
    room = _Room(Points(kept_z, kept_w), lambda_squared, slack, lookups=len(w) * k)
    for part in chunks(len(w), max(kept_z.shape), z.device):
        reach = _reach(z[part], w[part], kept_z, kept_w, slack)
        g = 1
        while g <= largest_group and g * k < len(kept_w):
            needed, unsolved = g * k + 1, groups[part] == 0
            found = _gather(reach.where(unsolved[:, None], _STRUCK), room, g, needed)
            solved = found[:, -1] >= 0
            groups[part].masked_fill_(solved, g)
            members[part, :needed] = found.where(solved[:, None], members[part, :needed])
            g *= 2
    return groups, members


def test_witnesses(
    z: Tensor,
    w: Tensor,
    kept_z: Tensor,
    kept_w: Tensor,
    lambda_squared: float,
    slack: float,
    g: int,
) -> Tensor:
    vouched = outputs.test_witnesses(z, w).fill_(True)
    room = _Room(Points(kept_z, kept_w), lambda_squared, slack, lookups=math.inf)
    for part in chunks(len(w), max(kept_z.shape), z.device):
        reach = _reach(z[part], w[part], kept_z, kept_w, slack).mT.contiguous()
        for i in range(1, len(kept_w)):
            vouched[part] &= _compatible(reach[:i], reach[i], g, room[i : i + 1][0, :i, None]).all(
                0
            )
    return vouched


def _gather(reach: Tensor, room: _Room, g: int, needed: int) -> Tensor:
    """For each row, take the farthest open kept row, strike its conflicts, and repeat.

    Returns the `needed` witnesses of each row. Where the search failed, the last is −1.
    """
    found = reach.new_full((len(reach), needed), -1, dtype=torch.int64)
    rows = torch.arange(len(reach), device=reach.device)
    for step in range(needed):
        if step % 4 == 1 and waits_are_free(reach.device):
            hopeful = ((reach > 0).sum(1) >= needed - step).nonzero()[:, 0]
            if len(hopeful) == 0:
                break
            rows, reach = rows[hopeful], reach[hopeful]
        farthest, witness = reach.max(1)
        found[rows, step] = witness.where(farthest > 0, -1)
        reach = reach.where(_compatible(reach, farthest[:, None], g, room[witness]), _STRUCK)
    return found


def _reach(z: Tensor, w: Tensor, kept_z: Tensor, kept_w: Tensor, slack: float) -> Tensor:
    """Upper bounds on s from each row to each kept row."""
    chord = chords(z.to(w.dtype), kept_z.to(w.dtype))
    return chord.add_(slack).mul_(w.sqrt()[:, None]).mul_(kept_w.sqrt())


def _compatible(a: Tensor, b: Tensor, g: int, room: Tensor) -> Tensor:
    """a² + b² + 2ab / g < λ²s². It is strict so that overflow and NaN fail."""
    return torch.addcmul(b * b, a, a + (2 / g) * b) < room
