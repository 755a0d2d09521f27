"""An objective says which rows to pick. It has one entry point, wherever the rows are held."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.weak import WeakTensorKeyDictionary

from .._util.devices import uncompiled
from .._util.errors import ArgumentError
from ..geometry.precision import working_dtype
from ..rows.groups import plain, tensor_of
from ..rows.sources import OnDisk, Selection, Source
from .budget import Budget

_POPULATIONS = WeakTensorKeyDictionary()  # by the weights of a result


class Request(NamedTuple):
    """What a call says beside its rows."""

    size: Any = None  # in place of the objective's budget; not yet checked
    generator: torch.Generator | None = None
    detailed: bool = True  # whether more than the indices is wanted


class NeedsAllRowsError(ArgumentError):
    """These settings rule out rows on disk. It comes before any row is read."""


class Objective(ABC):
    """Checked settings, and the way to select under them."""

    has_strata: ClassVar[bool] = False  # whether it offers the sampler `strata` and `draw`

    @abstractmethod
    def keywords(self) -> dict[str, Any]:
        """The public keywords that make this objective again."""

    @abstractmethod
    def select(self, source: Source, request: Request) -> Selection:
        """From all groups of `source`. Every rank runs it."""

    def is_one_graph(self, request: Request) -> bool:
        """Whether `torch.compile` can trace `select` on a padded batch."""
        return False


@dataclass(frozen=True)
class Weighted(Objective):
    """Picks a budget of rows, and says how many rows each stands for."""

    budget: Budget
    assigns: ClassVar[bool] = False  # whether each row has a pick of its own

    @classmethod
    def read(cls, size: Any, ratio: Any) -> Weighted:
        if size is None and ratio is None:
            raise ArgumentError("no budget is given; pass {size} or {ratio}")
        return cls(Budget.read(size, ratio))

    @abstractmethod
    def pick(self, source: Source, sizes: Tensor, request: Request) -> tuple[Tensor, ...]:
        """Distinct ordinals by ascending group, and their weights, the same on every rank.

        Each group has as many rows as its entry of `sizes`, beside its initial ones. `sizes` is on
        the host. Unless the request is `detailed`, the weights may hold anything. If it is, an
        objective that `assigns` adds the number of each local row's pick, or −1, unless the rows
        are on disk.
        """

    def keywords(self) -> dict[str, Any]:
        return self.budget.keywords()

    def select(self, source: Source, request: Request) -> Selection:
        return uncompiled(self._select)(source, request)

    def _select(self, source: Source, request: Request) -> Selection:
        quota, groups = self.budget.overridden(request.size).of(source), source.groups
        left = groups.sizes
        if len(initial := source.initial()):
            left = left - groups.among(initial).sizes
        sizes = np.minimum(plain(quota.sizes), left)
        population = int(groups.sizes @ (sizes > 0))
        with np.errstate(over="ignore", under="ignore"):  # as ratios of scores may do, unharmed
            picks, weights, *rest = (
                self.pick(source, tensor_of(sizes), request) if population else [initial[:0]] * 2
            )
        found = source.selection(picks, quota, weights=weights.to(working_dtype(source.device)))
        _POPULATIONS[found.per_pick["weights"]] = population
        if not (self.assigns and request.detailed) or isinstance(source, OnDisk):
            return found
        labels = rest[0] if rest else picks.new_full((len(source.own),), -1)
        # Padding and rows that are not finite lie between the picks, and have no weight.
        places = pad(1 + found.per_pick["weights"].nonzero()[:, -1], (0, 1))
        return replace(found, per_row={"assignment": source.column_in_x(places[labels]).sub_(1)})


def population_of(weights: Tensor) -> float:
    """How many rows the picks stand for. After a draw by scores, their sum only estimates that."""
    return float(_POPULATIONS[weights] if weights in _POPULATIONS else weights.sum())
