"""Results on standard output, and in files that appear whole or not at all."""

from __future__ import annotations

import csv
import io
import itertools
import json
import math
import numbers
import os
import re
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from ..io import SPACE_KEY
from .messages import UsageError

if TYPE_CHECKING:
    import pyarrow as pa

# Raised when a field changes its meaning or goes. A new field does not raise it.
JSON_VERSION = 1
ARRAY_SUFFIXES = (".npy", ".pt", ".txt")
TABLE_SUFFIXES = (".parquet", ".csv")

Column = Tensor | list[str]  # with a value, or a vector, for each row of a result

# What a spreadsheet would take for a formula. Apostrophes before it count, so that taking one off
# every such text undoes the guard.
_FORMULA = re.compile(r"'*(?:[\t\r\n]|\s*[-=+@＝＋－＠])")
_NUMBER = re.compile(r"(?:[-+]?[0-9]*[.,]?[0-9]+(?:[eE][-+]?[0-9]+)?)?")


class OutputFile:
    """A file to write later. What can be checked is checked now, before the long work."""

    def __init__(self, flag: str, name: str, suffixes: Sequence[str], taken: list[str]) -> None:
        """`taken` lists the inputs and the other outputs, and gains `name`."""
        self._label = f"{flag} {name}"
        with self._explaining():
            self._path = Path(os.path.realpath(name))
        self.suffix = Path(name).suffix.lower()
        if any(_same_file(self._path, Path(other)) for other in taken):
            raise UsageError(f"{self._label} is the input or another output; pass another name")
        if any(os.path.isdir(one) and Path(one).resolve() in self._path.parents for one in taken):
            raise UsageError(
                f"{self._label} would be read as a shard next time; pass a name outside the folder"
            )
        if self.suffix not in suffixes:
            raise UsageError(f"{self._label} has no known ending; use {', '.join(suffixes)}")
        if os.path.exists(name) and not (self._path.is_file() and os.access(name, os.W_OK)):
            cause = "permission denied" if self._path.is_file() else "it is no plain file"
            raise UsageError(
                f"{self._label} is not a file that can be written ({cause}); pass another name"
            )
        with self._explaining():
            tempfile.TemporaryFile(dir=self._path.parent).close()
        taken.append(name)

    def save(self, parts: Iterable[Sequence[Column]]) -> None:
        """Text holds all columns, and an array the first. Labels for an array come as one part."""
        with self.writing() as file:
            if self.suffix == ".txt":
                for part in parts:
                    file.writelines(_lines(part))
            elif self.suffix == ".npy":
                _write_npy(file, (part[0] for part in parts))
            else:
                _write_pt(file, [part[0] for part in parts])

    def save_table(self, parts: Iterator[pa.Table], space: Mapping[str, Any]) -> None:
        with self.writing() as file:
            if self.suffix == ".csv":
                _write_csv(file, parts)
            else:
                _write_parquet(file, parts, space)

    @contextmanager
    def writing(self) -> Iterator[BinaryIO]:
        """A draft, which takes the file's place if the block succeeds."""
        # Beside the file, since a rename is atomic only within one file system.
        draft = self._path.with_name(f".hypcore-{secrets.token_hex(8)}.part")
        with self._explaining():
            try:
                with draft.open("xb") as file:
                    yield file
                    file.flush()
                    os.fsync(file.fileno())
                if self._path.exists():
                    shutil.copymode(self._path, draft)
                draft.replace(self._path)
            finally:
                with suppress(OSError):
                    draft.unlink()

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = error.strerror or str(error)
            raise ValueError(f"{self._label} cannot be written: {cause}") from error


def _same_file(path: Path, other: Path) -> bool:
    if os.path.exists(path) and os.path.exists(other):
        return path.samefile(other)
    return path == Path(os.path.realpath(other))


def print_lines(*columns: Column) -> None:
    # As bytes, so that labels are UTF-8 in every locale, as they are in a file.
    try:
        sys.stdout.buffer.writelines(_lines(columns))
        sys.stdout.buffer.flush()
    except OSError as error:
        # Python flushes at exit, and would report it again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            raise
        raise ValueError(f"standard output cannot be written: {error.strerror}") from error


def print_json(report: Mapping[str, Any]) -> None:
    fields = {name: _plain(value) for name, value in report.items()}
    print_lines([json.dumps({"format_version": JSON_VERSION, **fields}, allow_nan=False)])


def _plain(value: Any) -> Any:
    """JSON has no infinity, so a number that is not finite is null."""
    value = value.tolist() if isinstance(value, Tensor) else value
    if isinstance(value, list):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _lines(columns: Sequence[Column]) -> Iterator[bytes]:
    """A line for each row, with tabs between its values. Text must already be printable."""
    cells: list[list[Any]] = []
    for column in columns:
        cells += torch.atleast_2d(column.t()).tolist() if isinstance(column, Tensor) else [column]
    line = "\t".join(["{}"] * len(cells)) + "\n"
    return map(str.encode, map(line.format, *cells))


def _write_npy(file: BinaryIO, parts: Iterator[Column]) -> None:
    arrays = (p.numpy() if isinstance(p, Tensor) else np.array(p, dtype=str) for p in parts)
    first, length = next(arrays), 0
    header = {"descr": first.dtype.str, "fortran_order": False, "shape": first.shape}
    np.lib.format.write_array_header_1_0(file, header)
    for array in itertools.chain([first], arrays):
        file.write(array.tobytes())
        length += len(array)
    file.seek(0)  # NumPy leaves room in a header for the length to grow
    np.lib.format.write_array_header_1_0(file, {**header, "shape": (length, *first.shape[1:])})


def _write_pt(file: BinaryIO, parts: list[Any]) -> None:
    whole = torch.cat(parts) if isinstance(parts[0], Tensor) else parts[0]
    # Writing to a file itself, torch does not say why it failed.
    torch.save(whole, content := io.BytesIO())
    file.write(content.getbuffer())


def table_of(columns: Mapping[str, Column], beside: pa.Table | None = None) -> pa.Table:
    """`columns`, and then those of the input, which get "input_" before a name that is taken."""
    import pyarrow as pa

    def array(column: Column) -> pa.Array:
        if not isinstance(column, Tensor):
            return pa.array(column, pa.string())
        if column.is_floating_point():
            column = column.to(torch.promote_types(column.dtype, torch.float32))
        flat = pa.array(column.flatten().numpy())
        return (
            flat if column.dim() == 1 else pa.FixedSizeListArray.from_arrays(flat, column.shape[1])
        )

    table = pa.table({name: array(column) for name, column in columns.items()})
    if beside is None:
        return table
    for field, column in zip(beside.schema, beside.columns, strict=True):
        name = field.name
        while name in table.column_names or (name != field.name and name in beside.column_names):
            name = f"input_{name}"
        table = table.append_column(field.with_name(name), column)
    metadata = dict(beside.schema.metadata or {})
    if (pandas := beside.schema.pandas_metadata) is not None:
        # It knows the dtypes, but neither our columns nor an index over the picked rows.
        kept = [one for one in pandas["columns"] if one.get("field_name") not in columns]
        names = [one.get("field_name") for one in kept]
        indexes = [one for one in pandas["index_columns"] if one in names]
        described = {"columns": kept, "index_columns": indexes, "column_indexes": []}
        metadata[b"pandas"] = json.dumps({**pandas, **described})
    return table.replace_schema_metadata(metadata)


def _write_parquet(file: BinaryIO, parts: Iterator[pa.Table], space: Mapping[str, Any]) -> None:
    import pyarrow.parquet as pq

    first = next(parts)
    metadata = {**(first.schema.metadata or {}), SPACE_KEY: json.dumps(space)}
    with pq.ParquetWriter(file, first.schema.with_metadata(metadata)) as writer:
        for part in itertools.chain([first], parts):
            writer.write_table(part)


def _write_csv(file: BinaryIO, parts: Iterable[pa.Table]) -> None:
    for place, part in enumerate(parts):
        text = io.StringIO()
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        if place == 0:
            writer.writerow(map(_guarded, part.column_names))
        writer.writerows(zip(*map(_cells, part.column_names, part.columns), strict=True))
        file.write(text.getvalue().encode())


def _cells(name: str, column: pa.ChunkedArray) -> list[Any]:
    import pyarrow as pa

    if pa.types.is_timestamp(column.type) or pa.types.is_time(column.type):
        column = column.cast(pa.string())  # Python's times have no nanoseconds
    cells = column.to_pylist()
    # Numbers that were read from text keep their spelling, and their sign is no formula.
    texts = (cell for cell in cells if cell is not None)
    if name != "label" and all(isinstance(text, str) and _NUMBER.fullmatch(text) for text in texts):
        return cells
    return list(map(_cell, cells))


def _cell(value: Any) -> Any:
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=_as_text)
    if value is None or isinstance(value, numbers.Number):
        return value
    return _guarded(_as_text(value))


def _as_text(value: Any) -> str:
    return value.hex() if isinstance(value, bytes) else str(value)


def _guarded(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) else text
