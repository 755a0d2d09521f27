"""Finds the embedding and its labels among the named arrays of one file."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from .blocks import FileError, StoredArray
from .saved_space import CURVATURE_KEY, curvature_of, is_same
from .table import Options, Table, as_tensor, as_text

_MOST_LISTED = 8


def choose(entries: Mapping[str, Any], form: str, options: Options) -> Table:
    """`entries` holds arrays of any kind, and lists of text or numbers."""
    if options.vector:
        entries = {name: value for name, value in entries.items() if shape_of(value)}
        if len(entries) != 1:
            raise FileError(
                f"it holds {_listing(entries, entries)}; save the numbers by themselves"
            )
        ((key, value),) = entries.items()
        return Table(as_column(value), form, choices={"key": key})
    key = _only_matrix(entries) if options.key is None else options.key
    rows = as_rows(_look_up(entries, key, "--key"), f"{key!r}" if key else "it")
    choices = {"key": key} if key else {}
    table = Table(rows, form, curvatures=_curvatures(entries), choices=choices)
    saved = list(table.curvatures.values())
    if saved and len(matrices(entries)) == 1 and all(is_same(c, saved[0]) for c in saved):
        table = replace(table, space={"c": saved[0]})
    if options.labels_from is None:
        names = [name for name, value in entries.items() if _is_text(value, len(rows))]
    else:
        names = [options.labels_from]
    if len(names) != 1:
        why = f"{_listing(names, entries)} could each be; pass --labels-from KEY"
        why = why if names else f"it has no list of {len(rows):,} names; pass --labels-from KEY"
        return replace(table, why_no_labels=why)
    labels = _look_up(entries, names[0], "--labels-from")
    if shape_of(labels) != (len(rows),):
        raise FileError(
            f"{names[0]!r} has shape {shape_of(labels)}, not one label for each of {len(rows):,} "
            "rows; pass another --labels-from"
        )
    return replace(table, labels=as_text(labels[:]), choices={**choices, "labels": names[0]})


def as_rows(value: Any, what: str) -> np.ndarray | Tensor | StoredArray:
    if not _is_matrix(value):
        dtype = getattr(value, "dtype", type(value).__name__)
        raise FileError(
            f"{what} holds {dtype} in shape {shape_of(value)}, but an embedding is a dense array "
            "of floating-point numbers in shape [n, D]"
        )
    return value


def in_memory(value: Any) -> Tensor:
    """An array of numbers, or a list of them."""
    if isinstance(value, StoredArray):
        return as_tensor(value.whole(), value.viewed)
    return value if isinstance(value, Tensor) else as_tensor(np.asarray(value))


def is_float(value: Any) -> bool:
    if isinstance(value, list):
        return any(isinstance(item, float) for item in value)
    if isinstance(value, np.ndarray):
        return value.dtype.kind == "f"
    return value.is_floating_point() if isinstance(value, Tensor) else value.is_float


def _is_real(value: Any) -> bool:
    if isinstance(value, list | np.ndarray):
        return np.asarray(value).dtype.kind in "iuf"
    return True  # a tensor


def _curvatures(entries: Mapping[str, Any]) -> dict[str, float]:
    numbers = {
        name: curvature_of(name, in_memory(value))
        for name, value in entries.items()
        if CURVATURE_KEY.fullmatch(name) and shape_of(value) in ((), (1,)) and _is_real(value)
    }
    return {name: c for name, c in numbers.items() if c is not None}


def as_column(value: Any) -> np.ndarray:
    """Real numbers [n] or [n, 1], as float64 [n, 1]."""
    array = np.asarray(in_memory(value).double() if isinstance(value, StoredArray) else value)
    if array.dtype.kind not in "biuf" or array.ndim == 0 or array.size != len(array):
        raise FileError(f"it holds {array.dtype} in shape {array.shape}; pass one number a row")
    return array.astype(np.float64).reshape(-1, 1)


def matrices(entries: Mapping[str, Any]) -> list[str]:
    """Checkpoints often hold one tensor twice: by itself, and in the model's state."""
    distinct: dict[object, str] = {}
    for name, value in entries.items():
        if _is_matrix(value):
            distinct.setdefault(getattr(value, "identity", id(value)), name)
    return list(distinct.values())


def _only_matrix(entries: Mapping[str, Any]) -> str:
    distinct = matrices(entries)
    names = distinct or [name for name, value in entries.items() if shape_of(value)]
    if len(names) == 1:
        return names[0]
    if distinct:
        raise FileError(f"{_listing(names, entries)} could each be the embedding; pass --key")
    raise FileError(
        f"it holds {_listing(names, entries)}, and no floating-point array in shape [n, D]"
    )


def _look_up(entries: Mapping[str, Any], name: str, flag: str) -> Any:
    if name not in entries:
        raise FileError(f"{flag} {name} is not in it; it holds {_listing(entries, entries)}")
    return entries[name]


def _listing(names: Iterable[str], entries: Mapping[str, Any]) -> str:
    ranked = sorted(names, key=lambda name: (not _is_matrix(entries[name]), -_rows(entries[name])))
    shown = ", ".join(f"{name!r} {list(shape_of(entries[name]))}" for name in ranked[:_MOST_LISTED])
    hidden = len(ranked) - _MOST_LISTED
    return f"{shown} and {hidden} more" if hidden > 0 else shown or "no arrays"


def shape_of(value: Any) -> tuple[int, ...]:
    return (len(value),) if isinstance(value, list) else tuple(getattr(value, "shape", ()))


def _rows(value: Any) -> int:
    return next(iter(shape_of(value)), 0)


def _is_matrix(value: Any) -> bool:
    is_array = isinstance(value, np.ndarray | Tensor | StoredArray)
    return is_array and len(value.shape) == 2 and is_float(value)


def _is_text(value: Any, rows: int) -> bool:
    is_listed = isinstance(value, list | np.ndarray) and shape_of(value) == (rows,)
    return is_listed and rows > 0 and isinstance(value[0], str | bytes)
