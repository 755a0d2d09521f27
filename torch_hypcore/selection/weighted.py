"""What objectives share that pick a budget of weighted rows from a `Source`."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.weak import WeakTensorKeyDictionary

from .._util.devices import uncompiled
from .._util.errors import ArgumentError
from ..geometry.precision import working_dtype
from ..rows.layouts import Layout, Padded, Ragged, Request, split_rows
from ..rows.point_set import NOT_FINITE, PointSet
from ..rows.resolution import is_crowded, middle_row, moved_in, unresolved
from ..rows.sources import InMemory, OnDisk, Shard, Source
from .budget import Budget
from .objective import Objective, Selection
from .sampling import draw_evenly

_POPULATIONS = WeakTensorKeyDictionary()  # by the weights of a result


class Task(NamedTuple):
    source: Source
    size: int  # at least 1, and at most the rows that are not in `initial`
    scores: Tensor | None  # for this process's rows
    initial: Tensor  # ascending ordinals
    generator: torch.Generator | None
    weighted: bool  # if not, the weights may hold anything


@dataclass(frozen=True)
class Weighted(Objective):
    budget: Budget

    takes_scores = True

    @classmethod
    def read(cls, size: Any, ratio: Any) -> Weighted:
        if size is None and ratio is None:
            raise ArgumentError("no budget is given; pass {size} or {ratio}")
        return cls(Budget.read(size, ratio))

    @abstractmethod
    def pick(self, task: Task) -> tuple[Tensor, Tensor]:
        """Distinct ordinals and their weights, the same on every rank."""

    def compared_rows(self, size: int) -> int:
        """The size of the sample whose distances decide `size` picks. 0 if none can spoil them."""
        return 0

    def keywords(self) -> dict[str, Any]:
        return self.budget.keywords()

    def select(self, request: Request) -> Selection:
        return uncompiled(self._select_each)(request)

    def sharded(self) -> Callable[[Shard], Selection]:
        return self._select_on_ranks

    def in_passes(self) -> Callable[[OnDisk, Tensor | None, torch.Generator | None], Selection]:
        return self._select_on_disk

    def _select_each(self, request: Request) -> Selection:
        layout, rows, initial = request.layout, request.rows, request.initial
        width, sizes = self.budget.overridden(request.size).of_each(layout)
        marks = (
            torch.zeros_like(rows.w, dtype=torch.bool) if initial is None else layout.mark(initial)
        )
        scores = [None] * len(sizes) if request.scores is None else layout.split(request.scores)
        sets = zip(split_rows(layout, rows), sizes, scores, layout.split(marks), strict=True)
        found = [self._select_one(request, place, *one) for place, one in enumerate(sets)]
        indices = layout.join_picks([part.indices for part in found])
        parts = [part.per_pick["weights"] for part in found]
        weights = layout.join_values(parts) if parts else indices.to(rows.w.dtype)
        if isinstance(layout, Padded) and not layout.is_plain:
            padding = (0, width - indices.shape[1])
            indices, weights = pad(indices, padding, value=-1), pad(weights, padding)
        _POPULATIONS[weights] = sum(_POPULATIONS[part] for part in parts)
        return Selection(indices, {"weights": weights})

    def _select_one(
        self,
        request: Request,
        place: int,
        rows: PointSet,
        size: int,
        scores: Tensor | None,
        is_initial: Tensor,
    ) -> Selection:
        valid, index = rows.valid()
        if size and self.compared_rows(size) and is_crowded(valid):
            moved = moved_in(middle_row(valid), valid)
            if moved is None or is_crowded(moved):
                raise unresolved("the picks", _name_of_set(request.layout, place))
            valid = moved
        spare = (rows.has(NOT_FINITE) & ~is_initial).nonzero()[:, 0]
        if len(valid) < len(rows):
            scores, is_initial = None if scores is None else scores[index], is_initial[index]
        initial = is_initial.nonzero()[:, 0]
        task = Task(
            InMemory(valid.points, rows.backend),
            size,
            scores,
            initial,
            request.generator,
            request.detailed,
        )
        return self._run(task, index.__getitem__, spare)

    def _select_on_ranks(self, shard: Shard) -> Selection:
        valid, size = shard.valid(), self.budget.of_one_set(shard.total)
        source, positions = InMemory.of(valid.rows, shard.ranks), valid.stored.indices
        (spare,) = source.gather(shard.stored.indices[shard.rows.has(NOT_FINITE)][:size])

        def name(ordinals: Tensor) -> Tensor:
            ascending, order = ordinals.sort()
            return source.gather(positions[source.local(ascending)])[0][order.argsort()]

        return self._run(
            Task(source, size, valid.scores, spare[:0], shard.generator, True), name, spare
        )

    def _select_on_disk(
        self, source: OnDisk, scores: Tensor | None, generator: torch.Generator | None
    ) -> Selection:
        size, spare = self.budget.of_one_set(len(source.rows)), source.not_finite
        if scores is not None and len(spare):
            scores = scores[source.in_file(torch.arange(source.total, device=source.device))]
        return self._run(
            Task(source, size, scores, spare[:0], generator, True), source.in_file, spare
        )

    def _check_resolved(self, source: Source, size: int) -> None:
        """For rows on ranks or on disk. Those in one memory are moved to the origin instead."""
        if source.is_far and (count := self.compared_rows(size)):
            sample, _ = draw_evenly(source.total, count, torch.Generator().manual_seed(0))
            rows = source.fetch_rows(sample.to(source.device))
            if source.ranks.decide(None, lambda _: is_crowded(rows)):
                raise unresolved("the picks")

    def _run(self, task: Task, name: Callable[[Tensor], Tensor], spare: Tensor) -> Selection:
        """Valid rows by `name`, and then rows that are not finite, of weight 0, from `spare`."""
        size = min(task.size, task.source.total - len(task.initial))
        ordinals, weights = spare[:0], spare[:0].to(working_dtype(spare.device))
        if size:
            self._check_resolved(task.source, size)
            ordinals, weights = self.pick(task._replace(size=size))
        spare = spare[: task.size - size]
        weights = pad(weights, (0, len(spare)))
        _POPULATIONS[weights] = task.source.total if size else 0
        return Selection(torch.cat([name(ordinals), spare]), {"weights": weights})


def _name_of_set(layout: Layout, place: int) -> str:
    if isinstance(layout, Ragged):
        return f"group {int(layout.ids[place])}"
    return "" if layout.is_plain else f"set {place}"


def population_of(weights: Tensor) -> float:
    """How many rows the picks stand for. After a draw by scores, their sum only estimates that."""
    return _POPULATIONS[weights] if weights in _POPULATIONS else float(weights.sum())
