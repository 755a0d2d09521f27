"""The scores and embeddings that training steps have reported.

For each of the two there is a *table*, the same on every rank, with NaN for rows not yet seen, and
a *log* of this rank's batches since the last merge. No tensor is ever changed in place.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from .._util.checks import check_matrix
from .._util.devices import most_elements, send
from .._util.errors import Message, warn
from .._util.interop import to_tensor
from .._util.ranks import Ranks

_NAMES = ("scores", "embeddings")
_LONGEST_TAIL = 256  # batches that stay apart before they are joined

Entry = tuple[Tensor, Tensor]  # of a log: indices and values


class Records:
    """`columns` and `origin` stay up to date, like the `state_dict` of a module.

    A `StatefulDataLoader` with workers asks for the state some batches ahead of the training step.
    A copy made then would lack the records of those batches.
    """

    def __init__(self, columns: Any = None, origin: Any = None) -> None:
        self.columns: dict[str, Any] = {name: {"table": None, "log": []} for name in _NAMES}
        # Of the logs: the rank that made them, with the number of ranks, and the least curvature.
        self.origin: dict[str, Any] = {"rank": None, "curvature": None}
        self._tails, self._on_device = dict.fromkeys(_NAMES, 0), dict.fromkeys(_NAMES, 0)
        if columns is not None:
            for name, column in self.columns.items():
                column.update(table=columns[name]["table"], log=list(columns[name]["log"]))
            self.origin = {key: origin[key] for key in self.origin}

    @staticmethod
    def loaded(columns: Any, origin: Any, n: int | None) -> Records:
        with suppress(AttributeError, KeyError, TypeError, ValueError):
            records = Records(dict(columns), origin)
            for column in records.columns.values():
                column["log"] = [(rows.cpu(), values.cpu()) for rows, values in column["log"]]
                column["table"] = None if column["table"] is None else column["table"].cpu()
            if all(table is None or len(table) == n for table in map(records.table, _NAMES)):
                return records
        raise ValueError("state['records'] is damaged; pass a state as it was saved")

    def table(self, name: str) -> Tensor | None:
        return self.columns[name]["table"]

    def scores(self) -> Tensor | None:
        """With the mean score for unseen rows."""
        table = self.table("scores")
        return None if table is None else table.nan_to_num(float(table.nanmean()))

    def add(self, name: str, indices: Tensor, values: Tensor) -> None:
        """Keeps copies on their device. Once they outgrow a temporary, it waits and moves them."""
        log = self.columns[name]["log"]
        known = log[-1][1] if log else self.table(name)
        if known is not None and known.shape[1:] != values.shape[1:]:
            raise ValueError(
                f"{name} has {values.shape[1]} columns, and those recorded before have "
                f"{known.shape[1]}; pass the same layer's output every time"
            )
        log.append((indices.clone(), values.detach().clone()))
        self._tails[name] += 1
        self._on_device[name] += sum(part.numel() for part in log[-1] if not part.is_cpu)
        if self._tails[name] == _LONGEST_TAIL:
            log[-_LONGEST_TAIL:], self._tails[name] = [_joined(log[-_LONGEST_TAIL:])], 0
        if self._on_device[name] > most_elements(values.device):
            first = next((i for i, (a, b) in enumerate(log) if not (a.is_cpu and b.is_cpu)), -1)
            log[first:] = [_on_cpu(_joined(log[first:]))]
            self._tails[name] = self._on_device[name] = 0

    def note_curvature(self, c: Tensor | None) -> None:
        """A learned one will have moved on when the embeddings are checked."""
        if c is not None:
            least = self.origin["curvature"]
            least = c if least is None else send(least, c.device, c.dtype)
            self.origin["curvature"] = least.minimum(c)

    def merge(
        self, ranks: Ranks, n: int, check: Callable[[Tensor, Tensor, Tensor | None], None]
    ) -> None:
        """Moves the logs of all ranks into the tables. A bad record empties them, and raises.

        `check` gets the indices and embeddings that this process has logged, and their curvature.
        """
        for name in _NAMES:
            if (table := self.table(name)) is not None and len(table) != n:
                raise ValueError(
                    f"{name} were recorded for {len(table)} rows, and now there are {n}; make a "
                    "new sampler for other data"
                )
        logs = {name: self.columns[name]["log"] for name in _NAMES}
        offer = {name: _on_cpu(_joined(log)) for name, log in logs.items() if log}
        for name, log in logs.items():
            log.clear()
            self._tails[name] = self._on_device[name] = 0
        curvature = self.origin["curvature"]
        self.origin.update(rank=None, curvature=None)
        with ranks.failing_together():
            if "embeddings" in offer:
                check(*offer["embeddings"], curvature)
            merged = ranks.decide(offer, _in_order_of_training)
        for name, (indices, values) in merged.items():
            _check(name, indices, values, n)
            is_finite = values.isfinite().view(len(values), -1).all(1)
            lost = len(values) - int(is_finite.sum())
            if lost:
                indices, values = indices[is_finite], values[is_finite]
            if len(indices):
                self.columns[name]["table"] = _updated(self.table(name), n, indices, values)
            if lost:
                message = "{} of {} recorded {} are not finite; those rows keep their earlier ones"
                warn(Message(message, lost, len(is_finite), name))


def read_batch(indices: Tensor, scores: Any, embeddings: Any) -> dict[str, Tensor]:
    """The arguments of `record` by name, checked without a look at their values."""
    if indices.dim() != 1:
        raise ValueError(f"indices has shape {tuple(indices.shape)}; pass a flat list")
    if scores is None and embeddings is None:
        raise ValueError("there is nothing to record; pass scores= or embeddings=")
    batch = {}
    if scores is not None:
        batch["scores"] = scores = to_tensor("scores", scores)
        if scores.is_complex():
            raise TypeError(f"scores has dtype {scores.dtype}; pass real numbers")
        if scores.shape != indices.shape:
            raise ValueError(
                f"scores has shape {tuple(scores.shape)} for {len(indices)} indices; pass one "
                'score a row, as a loss with reduction="none" gives'
            )
    if embeddings is not None:
        batch["embeddings"] = embeddings = to_tensor("embeddings", embeddings, "coordinates")
        check_matrix("embeddings", embeddings)
        if len(embeddings) != len(indices) or not embeddings.shape[1]:
            raise ValueError(
                f"embeddings has shape {tuple(embeddings.shape)} for {len(indices)} indices; "
                "pass one point for each"
            )
    return batch


def _joined(batches: Iterable[Entry]) -> Entry:
    indices, values = zip(*batches, strict=True)
    return _end_to_end(indices), _end_to_end(values)


def _end_to_end(parts: tuple[Tensor, ...]) -> Tensor:
    """On their device, or if they have several, on the CPU."""
    runs = [torch.cat(list(run)) for _, run in groupby(parts, lambda part: part.device)]
    return runs[0] if len(runs) == 1 else torch.cat([run.cpu() for run in runs])


def _on_cpu(entry: Entry) -> Entry:
    return entry[0].cpu(), entry[1].cpu()


def _in_order_of_training(offers: list[dict[str, Entry]]) -> dict[str, Entry]:
    """By place in a rank's log, then by rank. So a merge in mid-epoch changes no later result."""
    merged = {}
    for name in _NAMES:
        logs = [offer[name] for offer in offers if name in offer]
        if len(logs) > 1:
            places = torch.cat([torch.arange(len(log[0]), device="cpu") for log in logs])
            order, (indices, values) = places.argsort(stable=True), _joined(logs)
            logs = [(indices[order], values[order])]
        if logs:
            merged[name] = logs[0]
    return merged


def _check(name: str, indices: Tensor, values: Tensor, n: int) -> None:
    if len(stray := indices[(indices < 0) | (indices >= n)]):
        raise ValueError(
            f"row {int(stray[0])} was recorded, but there are {n} rows; record indices in [0, {n})"
        )
    if name == "scores" and (is_negative := (values < 0) & (values > -math.inf)).any():
        row, score = int(indices[is_negative][0]), float(values[is_negative][0])
        raise ValueError(f"the score {score:g} was recorded for row {row}; record 0 or more")


def _updated(table: Tensor | None, n: int, indices: Tensor, values: Tensor) -> Tensor:
    """A copy of `table` with the last of each row's `values`."""
    dtype = torch.promote_types(values.dtype, torch.float32 if table is None else table.dtype)
    if table is None:
        table = values.new_full((1, *values.shape[1:]), math.nan, dtype=dtype)
        table = table.expand(n, *values.shape[1:])
    places = torch.arange(len(indices), device="cpu")
    last = indices.new_empty(n).scatter_reduce_(0, indices, places, "amax", include_self=False)
    kept = (last[indices] == places).nonzero()[:, 0]
    return table.to(dtype).index_copy(0, indices[kept], values[kept].to(dtype))
