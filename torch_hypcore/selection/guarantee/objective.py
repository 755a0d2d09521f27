"""The guarantee mode in memory, and in a stream."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ... import ops
from ..._util.devices import chunks, marked, send, uncompiled
from ..._util.errors import ArgumentError
from ..._util.progress import share_of_work
from ...geometry.points import Points
from ...ops.copies import is_repeat
from ...rows.groups import Groups
from ...rows.point_set import PointSet
from ...rows.sources import InMemory, OnDisk, OnRanks, Selection, Source
from ..objective import Objective, Request
from ..one_pass import select_in_a_stream
from ..traversal import priorities
from .adaptive import has_cuda_kernels
from .on_ranks import select_on_ranks
from .proofs import LARGE_INPUT, Proof, Target, farthest_anchors, with_advice, with_proofs
from .rules import Allowance, Rounding

_MOST_SMALL = 1536  # rows. Such sets go all at once, as rounds would spend their time in Python
_TRIAL_STEPS = 5e8  # of searches for many outliers, before the rows are split into layers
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
        lengths = groups.host.lengths
        is_small = (lengths <= _MOST_SMALL) & (can_thin and source.initial_picks is None)
        picks, proofs = [initial[:0]], dict[int, Proof]()
        if is_small.any():
            small = Groups.of(lengths[is_small])
            own = marked(groups.spread(is_small), small.total)
            some = rows if len(own) == len(rows) else rows.take(own)
            chosen, found = _select_small(self.target, some, priority[own], small)
            picks.append(own[chosen])
            proofs.update(zip(is_small.nonzero()[:, 0].tolist(), found, strict=True))
        passed = (lengths if self.target.outliers is None else source.counts).tolist()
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
        if not (self.shrinks and (lengths >= LARGE_INPUT).any()):
            return selection
        return with_advice(selection, len(chosen), len(rows), self.target.for_rows(max(passed)))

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
        terms, layers = (rows.take(kept), rows, proof, rounding, kept), self.target.layers()
        if len(layers) == 1:
            return self.target.extend(*terms, free=len(initial))
        # One piece keeps fewer rows than layers do, where its searches are quick enough.
        # It gains most where k is large, and is quickest where the layers would be few. On wide
        # rows, layers are dear too, as each passes over all rows.
        patience = max(1, self.target.k / len(layers), min(32, rows.z.shape[1] / 16))
        trial = Allowance(_TRIAL_STEPS * patience, is_trial=True)
        with share_of_work(0, 0, 1):
            added, whole = self.target.extend(*terms, allowance=trial)
        if not trial.has_refused:
            return added, whole
        added, eps = _select_layers(layers, rows, initial)
        added = added[~torch.isin(added, fresh)]
        return added, proof._replace(eps=eps if len(kept) + len(added) < len(rows) else 0.0)


def _select_layers(layers: list[Target], rows: PointSet, initial: Tensor) -> tuple[Tensor, float]:
    """For each layer, a coreset of the rows that no earlier one has. `initial` joins the first."""
    index, picks, eps = torch.arange(len(rows), device=rows.device), list[Tensor](), 0.0
    for done, target in enumerate(layers, 1):
        rest = rows.take(index)
        with share_of_work(done - 1, done, len(layers)):
            chosen, proof = Guarantee(target)._select_one(rest, rest.depth, initial)
        picks.append(index[chosen])
        is_open = torch.ones_like(index, dtype=torch.bool)
        index = index[is_open.index_fill_(0, torch.cat([chosen, initial]), False)]
        eps, initial, left = max(eps, proof.eps), initial[:0], len(layers) - done
        # Layers grow. Several more are not worth their time if they would keep most of the rows.
        is_futile = left > 1 and len(index) - left * len(chosen) < len(rows) / 2
        if len(index) == 0 or (is_futile and len(rows) >= LARGE_INPUT):
            return torch.cat([*picks, index]), 0.0
    return torch.cat(picks), eps


def _select_small(
    target: Target, rows: PointSet, priority: Tensor, sets: Groups
) -> tuple[Tensor, list[Proof]]:
    """The picks among valid `rows`, and each set's proof.

    Unless the CUDA kernels serve, the work is done on the host, wherever the rows are.
    """
    rounding, k, lengths = Rounding.of(rows), target.k, sets.lengths
    device = rows.device if has_cuda_kernels(rows) else _HOST
    points, sets = rows.points.to(device), sets.to(device)
    order, radii, _ = ops.farthest_first_ragged(
        points, priority.to(device), None, sets.offsets, sets.offsets, len(points), rows.backend
    )
    order += sets.spread(sets.starts)
    bounds = _lower_bounds(points, order, sets, k, rounding)
    # With L = 0, no rule holds.
    terms = [rounding.limits(target.eps, bound) if bound else (0, 0) for bound in bounds]
    limits = torch.tensor(terms, dtype=points.w.dtype, device=_HOST)
    is_blind = len(points) and limits[:, 1].min() <= 2 * rounding.slack * float(points.w.max())
    if is_blind and radii.min() == 0:  # the near rule cannot tell these copies from distinct rows
        is_first = ~is_repeat(rows.given.to(device)[order], sets.owners)
        order, sets = order[is_first], Groups.of(sets.reduce(is_first))
    fixed = lengths.where(limits[:, 0] == 0, k + 1)
    stays = ops.thin_sets(
        points.take(order), sets.host.offsets, fixed, limits, rounding.slack, k, 1, rows.backend
    )
    counts = sets.reduce(stays).cpu()
    proofs = [
        Proof(0.0 if whole or bound == 0 else target.eps, bound)
        for whole, bound in zip((counts == lengths).tolist(), bounds, strict=True)
    ]
    return order[marked(stays, int(counts.sum()))].to(rows.device), proofs


def _lower_bounds(
    points: Points, order: Tensor, sets: Groups, k: int, rounding: Rounding
) -> list[float]:
    """Each set's L, from its first k + 1 rows in that `order`, or 0 if it has fewer."""
    device, long = sets.device, send((sets.host.lengths > k).nonzero()[:, 0], sets.device)
    least = points.w.new_zeros(len(sets))
    for part in chunks(len(long), (k + 1) * points.z.shape[1], device):
        index = order[sets.offsets[long[part], None] + torch.arange(k + 1, device=device)]
        anchors = Points(points.z[index], points.w[index])
        least[long[part]] = ops.separations(anchors, rounding.slack, rounding.backend)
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
        proof = summary._replace(lower_bound=lower_bound)
        added, proof = self.target.extend(kept, new, proof, rounding, chosen[held:] - held)
        return index[torch.cat([chosen, held + added])], proof

    def report(self, indices: Tensor, summary: Proof, unit: float, seen: int) -> Selection:
        selection = with_proofs(Selection(indices), [summary], unit, target=self.target)
        return with_advice(selection, len(indices), seen, self.target)
