"""What the sampler knows at an epoch, and its saved form: plain containers, and no copies."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._util.checks import check_state, whole_number
from .records import NAMES, Records
from .subset import Subset

_FORMAT = "torch_hypcore.CoresetSampler"
_VERSION = 3
_SINCE_VERSION_1 = ("seed", "epoch", "indices")
_SINCE_VERSION_2 = ("weights", "tree_order", "n", "strata", "strata_epoch", "records")
_SINCE_VERSION_3 = ("finished", "origin")

SELECTION, SHUFFLE, TREE = 0, 1, 2  # each has its own random stream


class State(NamedTuple):
    seed: int
    epoch: int
    records: Records
    subset: Subset | None = None  # for `epoch`, once it is needed
    n: int | None = None  # the rows of the data set, once they are known
    strata: Tensor | None = None  # each row's leaf, for a stratified sample
    strata_epoch: int = 0  # in which they last served
    finished: bool = False  # as saved: the next pass begins the next epoch

    def generator(self, epoch: int, purpose: int) -> torch.Generator:
        # Mixed, so that seed 1 at epoch 0 is not seed 0 at epoch 1.
        mixed = np.random.SeedSequence(self.seed, spawn_key=(epoch, purpose))
        return torch.Generator().manual_seed(int(mixed.generate_state(1, np.uint64)[0]))

    def saved(self) -> dict[str, Any]:
        return {
            "format": _FORMAT,
            "version": _VERSION,
            "seed": self.seed,
            "epoch": self.epoch,
            "indices": None if self.subset is None else self.subset.indices,
            "weights": None if self.subset is None else self.subset.weights,
            "tree_order": None if self.subset is None else self.subset.tree_order,
            "n": self.n,
            "strata": self.strata,
            "strata_epoch": self.strata_epoch,
            "records": self.records.state,
            "origin": self.records.origin,
            "finished": self.finished,
        }


def read_state(saved: Mapping[str, Any]) -> State:
    check_state(saved, _FORMAT, _VERSION, _SINCE_VERSION_1)
    if saved["version"] == 1:
        saved = {**State(0, 0, Records()).saved(), **saved}
    if saved["version"] == 2:
        # It does not say at which curvature its logs were made, so any is possible.
        saved = {**saved, "finished": False, "origin": {"rank": None, "curvature": torch.zeros(())}}
    check_state(saved, _FORMAT, _VERSION, _SINCE_VERSION_2 + _SINCE_VERSION_3)
    seed, epoch, strata_epoch = (
        whole_number(f"state[{key!r}]", saved[key], 0) for key in ("seed", "epoch", "strata_epoch")
    )
    n = None if saved["n"] is None else whole_number("state['n']", saved["n"], 0)
    subset, indices = None, _vector(saved, "indices", torch.int64, None)
    if indices is not None:
        weights = _vector(saved, "weights", None, len(indices))
        subset = Subset(indices, weights, _vector(saved, "tree_order", torch.int64, len(indices)))
    strata = _vector(saved, "strata", torch.int16, n)
    records = _records(saved["records"], saved["origin"], n)
    return State(seed, epoch, records, subset, n, strata, strata_epoch, bool(saved["finished"]))


def _vector(
    saved: Mapping[str, Any], key: str, dtype: torch.dtype | None, length: int | None
) -> Tensor | None:
    """A `dtype` of None stands for any floating-point type."""
    value = saved[key]
    if value is None:
        return None
    if not (
        isinstance(value, Tensor)
        and (value.is_floating_point() if dtype is None else value.dtype == dtype)
        and value.dim() == 1
        and length in (None, len(value))
    ):
        kind = "float" if dtype is None else str(dtype).removeprefix("torch.")
        of_length = "" if length is None else f" of length {length}"
        raise ValueError(
            f"state[{key!r}] is no {kind} vector{of_length}; pass a state as it was saved"
        )
    return value.to("cpu", copy=True)


def _records(saved: Any, origin: Any, n: int | None) -> Records:
    state = {}
    try:
        for name in NAMES:
            table = saved[name]["table"]
            if table is not None and len(table) != n:
                raise ValueError
            state[name] = {
                "table": None if table is None else table.cpu(),
                "log": [(indices.cpu(), values.cpu()) for indices, values in saved[name]["log"]],
            }
        return Records(state, origin)
    except (AttributeError, KeyError, TypeError, ValueError):
        raise ValueError("state['records'] is damaged; pass a state as it was saved") from None
