"""The subset of each epoch, the same on all ranks: all read and report, and the first selects."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from .._util.checks import check_column, check_matrix, whole_number
from .._util.errors import Message, warn
from .._util.interop import to_tensor
from .._util.ranks import Ranks
from .records import Records
from .selector import Aim, Selector, Subset, unseen_strata

SELECTION, SHUFFLE, TREE = 0, 1, 2  # each has its own random stream
COLUMNS = ("labels", "target", "balance")
_SOURCES = ("module", "embeddings", "n", "scores")
KEYWORDS = (*_SOURCES, "every", "reorder_every", "group", *COLUMNS, "drop_mislabeled")


@dataclass(eq=False)
class Curriculum:
    """Another epoch is another object, so that a selection that fails changes nothing."""

    module: Callable[..., Any]
    embeddings: Any
    n: int | None  # the rows of the data set, once they are known
    scores: Any
    every: int
    reorder_every: int
    group: dist.ProcessGroup | None
    # Each is [n] on the CPU. Classes are numbered from 0, with −1 for none.
    labels: Tensor | None = None
    target: Tensor | None = None
    balance: Tensor | None = None
    drop_mislabeled: bool = False
    # What a state holds.
    seed: int = 0
    epoch: int = 0
    subset: Subset | None = None  # for `epoch`, once it is needed
    strata: Tensor | None = None  # each row's leaf, for a stratified sample
    strata_epoch: int = 0  # in which they last served
    dropped: Tensor | None = None  # indices, judged whenever the embeddings are read
    records: Records = field(default_factory=Records)
    # What only this process knows.
    gpu: torch.device | None = None  # of its data, which need not be the current device
    was_alone: bool = False  # when the subset was selected

    def __post_init__(self) -> None:
        self.selector = Selector(self.module)
        self._counted: int | None = None
        self._note_device(self.embeddings)

    def check(self) -> None:
        """That the keywords go together."""
        selector = self.selector
        selector.check_keywords()
        if (self.embeddings is None) == (self.n is None):
            raise TypeError("pass either embeddings, or n= to select from what is recorded")
        if self.n is None and not callable(self.embeddings):
            check_matrix("embeddings", self._read("embeddings"))
        if self.n is not None and not selector.is_stratified:
            raise TypeError(
                f"{selector.name} would never pick a row that has no embedding yet; pass "
                "embeddings in place of n=, or a module that draws a stratified sample"
            )
        if self.reorder_every > 1 and not selector.is_stratified:
            raise TypeError(f"{selector.name} has no tree order; pass every= for reorder_every=")
        if self.scores is not None and selector.is_ours and not selector.is_weighted:
            raise TypeError(
                f"{selector.name} takes no scores; leave them out, or pass a module with weights"
            )
        if self.drop_mislabeled and not selector.is_ours:
            raise TypeError(
                f"{selector.name} names no space in which to judge labels; pass one of this "
                "package's modules, or a functools.partial of one"
            )
        if not (self.target is None and self.balance is None) and not selector.is_stratified:
            raise TypeError(
                f"{selector.name} has no unbiased weights for target= or balance=; pass a module "
                "that draws a stratified sample"
            )
        if not callable(self.embeddings):
            self._check_columns(len(self.embeddings) if self.n is None else self.n)

    def _check_columns(self, n: int) -> None:
        for name in COLUMNS:
            if (column := getattr(self, name)) is not None:
                check_column(name, column, (n,), of="the data set")

    def check_rows(self, rows: int | None) -> None:
        """Against those of a data set."""
        n = len(self.embeddings) if self.n is None and not callable(self.embeddings) else self.n
        if rows is not None and n not in (None, rows):
            raise ValueError(
                f"the sampler draws from {n} rows, but the data set has {rows}; pass n={rows}, or "
                "one embedding for each item"
            )

    @property
    def outlives_model(self) -> bool:
        """Whether an epoch may use what a function gave in an earlier one."""
        if callable(self.embeddings):
            return self.every > 1 or self.reorder_every > 1
        return callable(self.scores) and self.every > 1

    def ranks(self) -> Ranks:
        ranks = Ranks(self.group, torch.device("cpu"))
        ranks.suggest(self.gpu)
        return ranks

    def generator(self, epoch: int, purpose: int) -> torch.Generator:
        # Mixed, so that seed 1 at epoch 0 is not seed 0 at epoch 1.
        mixed = np.random.SeedSequence(self.seed, spawn_key=(epoch, purpose))
        return torch.Generator().manual_seed(int(mixed.generate_state(1, np.uint64)[0]))

    # Selection.

    def at(self, epoch: int) -> Curriculum:
        """At `epoch`, without a subset if that needs a new one. It runs no collective."""
        if epoch == self.epoch:
            return self
        subset = self.subset if epoch // self.every == self.epoch // self.every else None
        # New records, so that the states of the epoch that ends stay as they are.
        records = Records(self.records.columns, self.records.origin)
        return replace(self, epoch=epoch, subset=subset, records=records)

    def selected(self, epoch: int) -> Curriculum:
        """At `epoch`, with its subset. All ranks call it."""
        if self.records.origin["rank"] not in (None, self._place()):
            raise ValueError(
                "the loaded state holds the last records of only one rank; have all ranks call "
                "merge_records() before one saves, as CoresetCallback does under Lightning, or "
                "call it after loading to go on without the others"
            )
        is_stale = self.was_alone and self._place() is not None  # the others have joined since
        if epoch == self.epoch and self.subset is not None and not is_stale:
            return self
        self.merge_records()
        new, period = self.at(epoch), self.reorder_every
        if new.subset is not None and not is_stale:
            return new
        keeps_strata = period > 1 and epoch // period == self.strata_epoch // period
        strata = self.strata if keeps_strata and not is_stale else None
        new = replace(new, strata=strata, strata_epoch=epoch, was_alone=self._place() is None)
        x, scores = new._read_on_all_ranks()
        with (ranks := new.ranks()).all_succeeding():
            found = new._select(x, scores) if ranks.rank == 0 else None
        new.subset, new.strata, new.dropped = ranks.decide(found, itemgetter(0))
        return new

    def count_alone(self) -> int | None:
        """The size of the coming subset, if other ranks must help to select it but not to count."""
        is_fixed = self.selector.is_ours and not any(map(callable, (self.embeddings, self.scores)))
        if self._counted is None and is_fixed and self._place() is not None:
            alone = replace(self, records=Records())
            self._counted = len(alone._select(self._read("embeddings"), self._read("scores"))[0])
        return self._counted

    def _read_on_all_ranks(self) -> tuple[Any, Any]:
        """The embeddings and scores, whose functions may hold collectives of their own."""
        x = n = None
        if self.embeddings is None and self.scores is None:
            return None, None
        with (ranks := self.ranks()).all_succeeding(), torch.no_grad():
            if self.strata is None:
                x = self._read("embeddings")
                ranks.suggest(self.gpu)  # at once, since an error is reported through it
            if x is not None and ranks.rank == 0:
                check_matrix("embeddings", x)
                n = len(x)
            scores = self._read("scores")
            ranks.suggest(self.gpu)
        self.n = ranks.decide(self.n if n is None else n, itemgetter(0))
        self.merge_records()  # those that waited for n, or that a function made
        return x, scores

    def _select(self, x: Any, scores: Any) -> tuple[Subset, Tensor | None, Tensor | None]:
        """The subset, the strata if later epochs use them, and the dropped rows."""
        selector, first_epoch = self.selector, self.epoch - self.epoch % self.every
        generator = self.generator(first_epoch, SELECTION)
        if scores is None:
            bound = selector.bound_scores
            scores = self.records.scores() if bound is None else bound
        strata, seen, recorded = self.strata, None, self.records.table("embeddings")
        if x is None and strata is None and recorded is not None:
            x, seen = recorded, ~recorded[:, 0].isnan()
        n = (self.n or 0) if x is None else len(x)
        self._check_columns(n)
        dropped = self._judge(x)
        if not selector.is_stratified:
            return selector.select(x, scores, dropped, generator), None, dropped
        if x is not None:
            strata = selector.strata(x, seen, self.generator(first_epoch, TREE))
        used = unseen_strata(n) if strata is None else strata
        classes = self.balance if self.labels is None else self.labels
        subset = selector.draw(used, classes, scores, self._aim(n, dropped), generator)
        return subset, strata if self.reorder_every > 1 else None, dropped

    def _judge(self, x: Tensor | None) -> Tensor | None:
        if self.labels is None or not self.drop_mislabeled:
            return None
        if x is not None:
            return self.selector.mislabeled(x, self.labels, is_recorded=self.embeddings is None)
        if self.strata is None and self.records.table("scores") is not None:
            warn(Message("drop_mislabeled has no embeddings to judge by; pass them to record"))
        return self.dropped

    def _aim(self, n: int, dropped: Tensor | None) -> Aim | None:
        if not n or (self.target is None and self.balance is None and dropped is None):
            return None
        target = self.selector.unmasked(n).double() * (1 if self.target is None else self.target)
        if dropped is not None:
            target[dropped] = 0
        return Aim.of(target, self.balance, dropped if self.embeddings is None else None)

    def _read(self, name: str) -> Any:
        """This rank's embeddings or scores, if it was given any."""
        given = getattr(self, name)
        value = given() if callable(given) else given
        if value is not None:
            value = to_tensor(name, value, "coordinates" if name == "embeddings" else "numbers")
        self._note_device(value)
        return value

    def _note_device(self, value: Any) -> None:
        if isinstance(value, Tensor) and value.device.type == "cuda":
            self.gpu = value.device

    def _place(self) -> tuple[int, int] | None:
        """This rank and the number of ranks, if there are several."""
        ranks = self.ranks()
        return (ranks.rank, ranks.count) if ranks.count > 1 else None

    # Records.

    def refusal_to_record(self, name: str) -> str | None:
        """Why the scores or embeddings, by `name`, would have no effect."""
        selector = self.selector
        if not selector.is_weighted:
            return f"{selector.name} takes no records; pass the sampler a module with weights"
        if name == "embeddings" and self.embeddings is not None:
            return "the sampler has its own embeddings; record only scores, or make it with n="
        if name == "scores" and not (self.scores is None and selector.bound_scores is None):
            return "the sampler has its own scores; make it without scores= to record them"
        return None

    def record(self, rows: Tensor, batch: dict[str, Tensor]) -> None:
        for name in batch:
            if refusal := self.refusal_to_record(name):
                raise ValueError(refusal)
        for name, values in batch.items():
            self._note_device(values)
            if len(rows):
                self.records.add(name, rows, values)
                self.records.origin["rank"] = self.records.origin["rank"] or self._place()
                if name == "embeddings":
                    self.records.note_curvature(self.selector.learned_curvature(values))

    def merge_records(self) -> None:
        # Before the first selection from `embeddings`, records wait until the rows are counted.
        if self.selector.is_weighted and self.n is not None:
            self.records.merge(self.ranks(), self.n, self.selector.check_records)
            if self.embeddings is None:  # a step may change c before its record is made
                on_cpu = torch.empty(0, device="cpu")
                self.records.note_curvature(self.selector.learned_curvature(on_cpu))

    # The state: plain containers, and no copies.

    def saved(self) -> dict[str, Any]:
        return {
            **{
                key: getattr(self.subset, key, None) for key in ("indices", "weights", "tree_order")
            },
            **{key: getattr(self, key) for key in ("seed", "epoch", "n", "strata", "strata_epoch")},
            "dropped": self.dropped,
            "records": self.records.columns,
            "origin": self.records.origin,
        }

    def loaded(self, state: Mapping[str, Any]) -> Curriculum:
        keys = ("seed", "epoch", "strata_epoch")
        numbers: dict[str, Any] = {k: whole_number(f"state[{k!r}]", state[k], 0) for k in keys}
        n = None if state["n"] is None else whole_number("state['n']", state["n"], 0)
        if self.embeddings is None and n not in (None, self.n):
            raise ValueError(f"state is for {n} rows, not for n={self.n}; pass n={n}")
        subset, indices = None, _vector(state, "indices", "int64", None)
        if indices is not None:
            weights = _vector(state, "weights", "float", len(indices))
            subset = Subset(indices, weights, _vector(state, "tree_order", "int64", len(indices)))
        return replace(
            self,
            **numbers,
            n=self.n if self.embeddings is None else n,
            subset=subset,
            strata=_vector(state, "strata", "int16", n),
            dropped=_vector(state, "dropped", "int64", None) if self.drop_mislabeled else None,
            records=Records.loaded(state["records"], state["origin"], n),
            was_alone=False,
        )


def _vector(state: Mapping[str, Any], key: str, kind: str, length: int | None) -> Tensor | None:
    if (value := state[key]) is None:
        return None
    is_vector = isinstance(value, Tensor) and value.dim() == 1
    if not (is_vector and kind in str(value.dtype) and length in (None, len(value))):
        of_length = "" if length is None else f" of length {length}"
        raise ValueError(
            f"state[{key!r}] is no {kind} vector{of_length}; pass a state as it was saved"
        )
    return value.to("cpu", copy=True)
