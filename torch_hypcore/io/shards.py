"""Several files, or a folder of them, as one table."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from .blocks import Blocks, FileError, naming
from .table import Records, Table, labels_at

if TYPE_CHECKING:
    import pyarrow

_PACKED = re.compile(r"\.(?:gz|bz2|xz)$")
_SUFFIXES = {
    *(".parquet", ".pq", ".arrow", ".arrows", ".feather", ".ipc", ".jsonl", ".ndjson", ".csv"),
    *(".tsv", ".npy", ".npz", ".pt", ".pth", ".safetensors", ".mat", ".h5", ".hdf5"),
}
_PLAIN_SUFFIXES = {".txt", ".json"}  # beside others, these are notes
_NOT_DATA = (".", "_", "cache-", "README", "LICENSE")  # as Spark and Hugging Face leave them


def list_files(names: Sequence[str]) -> list[str]:
    """With each folder replaced by its shards."""
    files = [file for name in names for file in _in_folder(name)]
    seen: dict[str, int] = {}
    for place, file in enumerate(files):
        if seen.setdefault(os.path.realpath(file), place) != place:
            raise FileError(f"{file} is listed twice; pass each file once")
    return files


def _in_folder(name: str) -> list[str]:
    def refuse(error: OSError) -> None:
        raise FileError(f"{error.filename}: {error.strerror}")

    if not os.path.isdir(name):
        return [name]
    kinds: dict[str, list[str]] = {}
    with naming(name):
        for folder, inner, files in os.walk(name, onerror=refuse):
            if "dataset_dict.json" in files:
                raise FileError(f"it holds the splits {', '.join(sorted(inner))}; pass one of them")
            inner[:] = [child for child in inner if not child.startswith((".", "_"))]
            for file in files:
                suffix = Path(_PACKED.sub("", file.lower())).suffix
                if suffix in _SUFFIXES | _PLAIN_SUFFIXES and not file.startswith(_NOT_DATA):
                    kinds.setdefault(suffix, []).append(os.path.join(folder, file))
        suffixes = sorted(kinds.keys() & _SUFFIXES or kinds)
        if len(suffixes) != 1:
            held = f"files that end in {' and '.join(suffixes)}" if suffixes else "no known file"
            raise FileError(f"it holds {held}; pass the files by name")
    return sorted(kinds[suffixes[0]], key=natural_order)


def natural_order(name: str) -> list[str | int]:
    """part-2 comes before part-10."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"([0-9]+)", name))]


def join(names: Sequence[str], tables: Sequence[Table]) -> Table:
    filled = [(name, table) for name, table in zip(names, tables, strict=True) if len(table)]
    if len(tables) == 1 or not filled:
        return tables[0]
    (first_name, first), parts = filled[0], [table for _, table in filled]
    for name, table in filled:
        for what, own in _terms(table).items():
            if own != (expected := _terms(first)[what]):
                raise FileError(
                    f"{name} has {what} {own}, and {first_name} has {expected}; pass shards of "
                    "one table, or name the part to read with --key, --columns or --labels-from"
                )
    starts = np.cumsum([0, *map(len, parts)])
    dtypes = (part.take(slice(0)).dtype for part in parts)
    dtype = functools.reduce(torch.promote_types, dtypes, torch.float32)

    def rows(place: int, start: int, stop: int) -> np.ndarray:
        return parts[place].take(slice(start, stop)).to(dtype).numpy()

    def labels(columns: list[Any]) -> _Joined | None:
        def read(place: int, start: int, stop: int) -> np.ndarray:
            return np.array(labels_at(columns[place], range(start, stop)), object)

        return None if any(column is None for column in columns) else _Joined(columns, starts, read)

    records = [part.records for part in parts if part.records is not None]
    return replace(
        first,
        rows=_Joined([part.rows for part in parts], starts, rows, first.width),
        labels=labels([part.labels for part in parts]),
        groups=labels([part.groups for part in parts]),
        records=_JoinedRecords(records, starts) if len(records) == len(parts) else None,
        lines=None,
        curvatures={key: c for part in parts for key, c in part.curvatures.items()},
        choices={"files": str(len(tables)), **first.choices},
        copies=[part.copies for part in parts],
    )


def _terms(table: Table) -> dict[str, object]:
    """What all shards must agree on."""
    chosen = {f"the {name}": table.choices.get(name) for name in ("key", "labels", "columns")}
    return {"width": table.width, **chosen, "the titles": table.titles, "the space": table.space}


class _Joined(Blocks):
    """`read` takes a part's place, and a run of rows counted from its first."""

    def __init__(
        self, parts: list[Any], starts: np.ndarray, read: Callable[..., np.ndarray], *width: int
    ) -> None:
        self._parts, self._starts, self._read, self._last = parts, starts, read, 0
        self.shape, self._dtype = (int(starts[-1]), *width), read(0, 0, 0).dtype

    def read(self, start: int, stop: int) -> np.ndarray:
        joined = np.empty((stop - start, *self.shape[1:]), self._dtype)
        for place in np.flatnonzero(
            (self._starts[:-1] < stop) & (self._starts[1:] > start)
        ).tolist():
            if place != self._last and isinstance(earlier := self._parts[self._last], Blocks):
                earlier.release()
            self._last, (offset, end) = place, self._starts[place : place + 2].tolist()
            first, last = max(start, offset), min(stop, end)
            joined[first - start : last - start] = self._read(place, first - offset, last - offset)
        return joined


class _JoinedRecords:
    """A column that a shard lacks is null in its rows."""

    def __init__(self, parts: list[Records], starts: np.ndarray) -> None:
        self._parts, self._starts = parts, starts
        self.names = list(dict.fromkeys(name for part in parts for name in part.names))

    def take(self, rows: np.ndarray | slice, names: Sequence[str] | None = None) -> pyarrow.Table:
        import pyarrow

        rows = np.arange(*rows.indices(self._starts[-1])) if isinstance(rows, slice) else rows
        names = self.names if names is None else list(names)
        order = rows.argsort(kind="stable")
        shares = np.split(rows[order], rows[order].searchsorted(self._starts[1:-1]))
        # A part gives all its columns if it has none of those, so that its rows are counted.
        pieces = [
            part.take(share - start, [name for name in names if name in part.names] or None)
            for part, share, start in zip(self._parts, shares, self._starts, strict=False)
        ]
        # One text file may hold only numbers in a column where another holds words.
        texts = {one.name for piece in pieces for one in piece.schema if one.type == "string"}
        for place, piece in enumerate(pieces):
            fields = (
                one.with_type(pyarrow.string()) if one.name in texts else one
                for one in piece.schema
            )
            pieces[place] = piece.cast(pyarrow.schema(fields, piece.schema.metadata))
        joined = pyarrow.concat_tables(pieces, promote_options="permissive")
        return joined.select(names).take(order.argsort())
