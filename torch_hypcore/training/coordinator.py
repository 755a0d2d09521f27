"""One selection for all ranks: each reads and reports, and the first selects."""

from __future__ import annotations

from operator import itemgetter
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._util.checks import check_matrix
from .._util.interop import to_tensor
from .._util.ranks import Ranks
from .records import Records
from .selector import Selector, unseen_strata
from .settings import Settings
from .state import SELECTION, TREE, State
from .subset import Subset

T = TypeVar("T")


class Coordinator:
    def __init__(self, settings: Settings) -> None:
        self._settings, self.selector = settings, Selector(settings.module)
        self._gpu: torch.device | None = None
        self._was_alone = False

    def place(self) -> tuple[int, int] | None:
        """This rank and the number of ranks, if there are several."""
        ranks = Ranks(self._settings.group, torch.device("cpu"))
        return (ranks.rank, ranks.count) if ranks.count > 1 else None

    def agreed(self, value: T) -> T:
        """The first rank's."""
        return self._ranks().decide(value, itemgetter(0))

    def record(self, state: State, rows: Tensor, batch: dict[str, Tensor]) -> None:
        for name, values in batch.items():
            self._note_device(values)
            if len(rows):
                state.records.add(name, rows, values)
                if name == "embeddings":
                    self._note_curvature(state, values)
                if state.records.origin["rank"] is None:
                    state.records.origin["rank"] = self.place()

    def merge(self, state: State) -> None:
        # Before the first selection from `embeddings`, records wait until the rows are counted.
        if self.selector.is_weighted and state.n is not None:
            state.records.merge(self._ranks(), state.n, self.selector.check_records)
            if self._settings.n is not None:  # a step may change it before its record is made
                self._note_curvature(state, torch.empty(0, device="cpu"))

    def size_alone(self, state: State) -> int | None:
        """That of the coming subset, if other ranks would have to help select but not to count."""
        x, scores = self._settings.embeddings, self._settings.scores
        if self.place() is None or callable(x) or callable(scores) or not self.selector.is_ours:
            return None
        x = None if x is None else to_tensor("embeddings", x, "coordinates")
        return len(self._select(state._replace(records=Records()), x, scores)[0])

    def has_selected_alone(self) -> bool:
        """Whether the last selection was made before the other ranks joined."""
        return self._was_alone and self.place() is not None

    def selected(self, state: State) -> State:
        """`state` with the subset of its epoch."""
        settings, period = self._settings, self._settings.reorder_every
        if period == 1 or state.epoch // period != state.strata_epoch // period:
            state = state._replace(strata=None)
        x, scores, n = self._read(wants_embeddings=state.strata is None)
        state, found = state if n is None else state._replace(n=n), None
        self.merge(state)
        ranks = self._ranks()
        with ranks.all_succeeding():
            if ranks.rank == 0:
                subset, strata = self._select(state, x, scores)
                found = subset, strata if period > 1 else None
        subset, strata = ranks.decide(found, itemgetter(0))
        self._was_alone = ranks.count == 1
        settings.check_length(len(subset))
        return state._replace(subset=subset, strata=strata, strata_epoch=state.epoch)

    def _read(self, *, wants_embeddings: bool) -> tuple[Any, Any, int | None]:
        """This rank's embeddings and scores, and how many embeddings the first rank has."""
        ranks, x, n = self._ranks(), None, None
        # On every rank, since the functions may hold collectives of their own.
        with ranks.all_succeeding(), torch.no_grad():
            if wants_embeddings and self._settings.embeddings is not None:
                x = self._value_of("embeddings", ranks)
                if ranks.rank == 0:
                    check_matrix("embeddings", x)
                    n = len(x)
            scores = self._value_of("scores", ranks)
        return x, scores, ranks.decide(n, itemgetter(0))

    def _value_of(self, name: str, ranks: Ranks) -> Any:
        source = getattr(self._settings, name)
        value = source() if callable(source) else source
        if value is not None:
            value = to_tensor(name, value, "coordinates" if name == "embeddings" else "numbers")
        self._note_device(value)
        ranks.suggest(self._gpu)
        return value

    def _select(self, state: State, x: Any, scores: Any) -> tuple[Subset, Tensor | None]:
        selector, first_epoch = self.selector, state.epoch - state.epoch % self._settings.every
        generator = state.generator(first_epoch, SELECTION)
        if scores is None:
            bound = selector.bound_scores
            scores = state.records.scores() if bound is None else bound
        if not selector.is_stratified:
            return selector.select(x, scores, generator), None
        strata, seen, recorded = state.strata, None, state.records.table("embeddings")
        if x is None and strata is None and recorded is not None:
            x, seen = recorded, ~recorded[:, 0].isnan()
        if x is not None:
            strata = selector.strata(x, seen, state.generator(first_epoch, TREE))
        used = unseen_strata(state.n or 0) if strata is None else strata
        return selector.draw(used, scores, generator), strata

    def _ranks(self) -> Ranks:
        self._note_device(self._settings.embeddings)
        ranks = Ranks(self._settings.group, torch.device("cpu"))
        ranks.suggest(self._gpu)
        return ranks

    def _note_curvature(self, state: State, like: Tensor) -> None:
        if (c := self.selector.learned_curvature(like)) is not None:
            state.records.note_curvature(c)

    def _note_device(self, value: Any) -> None:
        """Collectives go through this rank's GPU, which need not be the current device."""
        if isinstance(value, Tensor) and value.device.type == "cuda":
            self._gpu = value.device
