"""The guarantee mode in memory, and in a stream."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ... import ops
from ..._util.devices import chunks, uncompiled
from ..._util.errors import ArgumentError
from ..._util.progress import share_of_work
from ...geometry.points import Points, lower_s
from ...ops.copies import is_repeat
from ...rows.groups import offsets_of
from ...rows.point_set import PointSet
from ...rows.sources import InMemory, OnDisk, OnRanks, Selection, Source
from ..objective import Objective, Request
from ..one_pass import select_in_a_stream
from ..traversal import priorities
from .on_ranks import select_on_ranks
from .proofs import LARGE_INPUT, Proof, Target, farthest_anchors, with_advice, with_proofs
from .rules import Rounding

_MOST_SMALL = 512  # rows. Such sets go all at once, as rounds would spend their time in Python
_HOST = torch.device("cpu")
# A stream keeps rows for the sake of L alone only if they raise it by this factor, as that may cost
# k + 1 rows each time.
_WORTHWHILE_GAIN = 1 + 1 / 32
_LEAST_CHUNK = 4096  # an update costs about as much for fewer rows


@dataclass(frozen=True)
class Guarantee(Objective):
    """As few rows as the bound allows."""

    target: Target

    shrinks: ClassVar[bool] = True  # by the rules of the adaptive method

    def keywords(self) -> dict[str, Any]:
        return {**self.target.keywords(), "method": "adaptive"}

    def select(self, source: Source, request: Request) -> Selection:
        if request.size is not None:
            raise ArgumentError(
                "{size} needs the budget mode; make the module with a size, in place of {eps} and "
                "{max_size}",
                size=request.size,
            )
        if isinstance(source, OnRanks):
            return select_on_ranks(self.target, source)
        if isinstance(source, OnDisk):
            growth = Growth(self.target.for_rows(len(source.chunked)))
            return select_in_a_stream(growth, source, request)
        assert isinstance(source, InMemory)
        return uncompiled(self._select_sets)(source, request)

    def _select_sets(self, source: InMemory, request: Request) -> Selection:
        """Proofs branch on values, so all but small sets go one by one."""
        rows, groups, initial = source.rows, source.groups, source.initial()
        priority = source.by_ordinal(priorities(source, request.generator)[0])
        is_plain = self.target.outliers is None and self.target.max_size is None
        can_thin = self.shrinks and is_plain and rows.w.dtype == torch.float64
        is_small = (groups.lengths <= _MOST_SMALL) & (can_thin and source.initial_picks is None)
        picks, proofs = [initial[:0]], dict[int, Proof]()
        if is_small.any():
            own = groups.spread(is_small).nonzero()[:, 0]
            chosen, found = _select_small(
                self.target, rows.take(own), priority[own], groups.lengths[is_small]
            )
            picks.append(own[chosen])
            proofs.update(zip(is_small.nonzero()[:, 0].tolist(), found, strict=True))
        passed = (groups.lengths if self.target.outliers is None else source.counts).tolist()
        for group, (start, stop) in enumerate(groups.spans()):
            if group not in proofs:
                one = replace(self, target=self.target.for_rows(passed[group]))
                own = initial[(initial >= start) & (initial < stop)] - start
                with share_of_work(start, stop, len(rows)):
                    chosen, proofs[group] = one._select_one(
                        rows.cut(start, stop), priority[start:stop], own
                    )
                picks.append(start + chosen)
        chosen = torch.cat(picks)
        if len(picks) > 2:
            chosen = chosen[groups.collate(chosen)]
        ordered = [proofs[group] for group in range(len(groups))]
        selection = source.selection(chosen)
        selection = with_proofs(selection, ordered, rows.space.unit, source.shape, self.target)
        is_large = self.shrinks and bool((groups.lengths >= LARGE_INPUT).any())
        return with_advice(selection, len(chosen), len(rows)) if is_large else selection

    def _select_one(
        self, rows: PointSet, priority: Tensor, initial: Tensor
    ) -> tuple[Tensor, Proof]:
        rounding, z = Rounding.of(rows), self.target.z
        anchors, lower_bound = farthest_anchors(rows, priority, self.target.k + z, rounding)
        if lower_bound == 0 and (z == 0 or len(rows) > self.target.k + z):
            anchors = anchors[~is_repeat(rows.given[anchors], copies=z + 1)]
        fresh = anchors[~torch.isin(anchors, initial)] if len(initial) else anchors
        proof = Proof(0.0, lower_bound)
        if len(initial) + len(fresh) == len(rows):
            return fresh, proof
        added, proof = self._complete(rows, anchors, fresh, initial, proof, rounding)
        return torch.cat([fresh, added]), proof

    def _complete(
        self,
        rows: PointSet,
        anchors: Tensor,
        fresh: Tensor,
        initial: Tensor,
        proof: Proof,
        rounding: Rounding,
    ) -> tuple[Tensor, Proof]:
        """The rows to keep beside `initial` and `fresh`, which is the rest of the anchors."""
        kept = torch.cat([fresh, initial])
        return self.target.extend(rows.take(kept), rows, proof, rounding, kept, free=len(initial))


def _select_small(
    target: Target, rows: PointSet, priority: Tensor, lengths: Tensor
) -> tuple[Tensor, list[Proof]]:
    """The picks among valid `rows`, whose sets lie end to end, and each set's proof.

    The work is done on the host, in float64, wherever the rows are.
    """
    rounding, k = Rounding.of(rows), target.k
    points, lengths = Points(rows.z.to(_HOST), rows.w.to(_HOST)), lengths.to(_HOST)
    offsets, sets = offsets_of(lengths), torch.repeat_interleave(lengths)
    order = (
        ops.farthest_first_ragged(
            points, priority.to(_HOST), None, offsets, offsets, len(points), rows.backend
        ).indices
        + offsets[sets]
    )
    bounds = _lower_bounds(points.take(order), offsets, k, rounding)
    # With L = 0, no rule holds.
    limits = points.w.new_tensor(
        [rounding.limits(target.eps, bound) if bound else (0, 0) for bound in bounds]
    ).view(-1, 2)
    if len(points) and limits[:, 1].min() <= 2 * rounding.slack * points.w.max():
        # The near rule cannot tell such copies from distinct rows.
        is_first = ~is_repeat(rows.given.to(_HOST)[order], sets)
        order, sets = order[is_first], sets[is_first]
        offsets = offsets_of(sets.bincount(minlength=len(lengths)))
    fixed = lengths.where(limits[:, 0] == 0, k + 1)
    stays = ops.thin_sets(
        points.take(order), offsets, fixed, limits, rounding.slack, k, 1, rows.backend
    )
    is_whole = (sets[stays].bincount(minlength=len(lengths)) == lengths).tolist()
    proofs = [
        Proof(0.0 if whole or bound == 0 else target.eps, bound)
        for whole, bound in zip(is_whole, bounds, strict=True)
    ]
    return order[stays].to(rows.device), proofs


def _lower_bounds(points: Points, offsets: Tensor, k: int, rounding: Rounding) -> list[float]:
    """Each set's L, from its first k + 1 rows, or 0 if it has fewer."""
    least, long = points.w.new_zeros(len(offsets) - 1), (offsets.diff() > k).nonzero()[:, 0]
    for part in chunks(len(long), (k + 1) * (k + 1 + points.z.shape[1]), _HOST):
        index = offsets[long[part], None] + torch.arange(k + 1, device=_HOST)
        anchors = Points(points.z[index], points.w[index])
        table = lower_s(anchors, anchors, rounding.slack)
        table.diagonal(dim1=1, dim2=2).fill_(torch.inf)
        least[long[part]] = table.amin((1, 2))
    return list(map(rounding.half_distance, least.tolist()))


class Growth(NamedTuple):
    """A stream. No kept row is ever removed, so every proof stays valid."""

    target: Target

    @property
    def least_chunk(self) -> int:
        return _LEAST_CHUNK

    def empty_summary(self) -> Proof:
        return Proof(0.0, 0.0)

    def update(self, rows: PointSet, held: int, summary: Proof) -> tuple[Tensor, Proof]:
        (rows, index), k = rows.valid(), self.target.k + self.target.z
        chosen = torch.arange(held, device=index.device)
        if len(rows) == held or summary.eps == math.inf:
            return chosen, summary
        rounding = Rounding.of(rows)
        anchors, attainable = farthest_anchors(rows, rows.depth, k, rounding)
        if attainable >= _WORTHWHILE_GAIN * summary.lower_bound:
            fresh = anchors[anchors >= held]
            is_spare = is_repeat(rows.given[torch.cat([chosen, fresh])], copies=self.target.z + 1)
            fresh = fresh[~is_spare[held:]]
            chosen = torch.cat([chosen, fresh])[: self.target.max_size]

        # L must bound the radius on the kept rows, so no other row may count toward it.
        kept, new = rows.take(chosen), rows.cut(held, len(rows))
        lower_bound = max(summary.lower_bound, farthest_anchors(kept, kept.depth, k, rounding)[1])
        proof = Proof(summary.eps, lower_bound)
        added, proof = self.target.extend(kept, new, proof, rounding, chosen[held:] - held)
        return index[torch.cat([chosen, held + added])], proof

    def report(self, indices: Tensor, summary: Proof, unit: float, seen: int) -> Selection:
        selection = with_proofs(Selection(indices), [summary], unit, target=self.target)
        return with_advice(selection, len(indices), seen)
