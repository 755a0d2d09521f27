"""Results as tables, in Parquet or CSV."""

from __future__ import annotations

import csv
import io
import json
import numbers
import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, BinaryIO

import torch
from torch import Tensor

from ..io import SPACE_KEY

if TYPE_CHECKING:
    import pyarrow as pa

TABLE_SUFFIXES = (".parquet", ".csv")

# What a spreadsheet would take for a formula. Apostrophes before it count, so that taking one off
# every such text undoes the guard.
_FORMULA = re.compile(r"'*(?:[\t\r\n]|\s*[-=+@＝＋－＠])")
_NUMBER = re.compile(r"(?:[-+]?[0-9]*[.,]?[0-9]+(?:[eE][-+]?[0-9]+)?)?")


def table_of(columns: Mapping[str, Tensor | list[str]], beside: pa.Table | None = None) -> pa.Table:
    """`columns`, and then those of the input, which get "input_" before a name that is taken."""
    import pyarrow as pa

    def array(column: Tensor | list[str]) -> pa.Array:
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


def write_parquet(file: BinaryIO, parts: Iterable[pa.Table], space: Mapping[str, Any]) -> None:
    import pyarrow.parquet as pq

    parts = iter(parts)
    first = next(parts)
    metadata = {**(first.schema.metadata or {}), SPACE_KEY: json.dumps(space)}
    with pq.ParquetWriter(file, first.schema.with_metadata(metadata)) as writer:
        writer.write_table(first)
        for part in parts:
            writer.write_table(part)


def write_csv(file: BinaryIO, parts: Iterable[pa.Table]) -> None:
    for place, part in enumerate(parts):
        text = io.StringIO()
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        if place == 0:
            writer.writerow(map(_guarded, part.column_names))
        writer.writerows(zip(*map(_cells, part.column_names, part.columns), strict=True))
        file.write(text.getvalue().encode())


def _cells(name: str, column: pa.ChunkedArray) -> list[Any]:
    import pyarrow as pa

    if pa.types.is_timestamp(column.type) or pa.types.is_time(
        column.type
    ):  # Python's have no nanoseconds
        column = column.cast(pa.string())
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
