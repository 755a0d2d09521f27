"""Results as tables, in Parquet or CSV."""

from __future__ import annotations

import csv
import io
import json
import re
from collections.abc import Iterable, Mapping
from typing import Any, BinaryIO

import torch
from torch import Tensor

from ..io.extras import require

TABLE_SUFFIXES = (".parquet", ".csv")

Part = Mapping[str, Tensor | list[str]]  # some rows of each column

# What a spreadsheet would take for a formula. Apostrophes before it count, so that taking one off
# every such label undoes the guard.
_FORMULA = re.compile(r"'*(?:[\t\r\n]|\s*[-=+@＝＋－＠])")


def check_writer(suffix: str) -> None:
    if suffix == ".parquet":
        require("pyarrow", "Parquet", "arrow")


def write_csv(file: BinaryIO, parts: Iterable[Part]) -> None:
    for place, part in enumerate(parts):
        text = io.StringIO()
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        if place == 0:
            writer.writerow(part)
        writer.writerows(zip(*map(_cells, part.values()), strict=True))
        file.write(text.getvalue().encode())


def _cells(column: Tensor | list[str]) -> list[Any]:
    if isinstance(column, Tensor):
        return column.tolist() if column.dim() == 1 else list(map(str, column.tolist()))
    return ["'" + label if _FORMULA.match(label) else label for label in column]


def write_parquet(file: BinaryIO, parts: Iterable[Part], space: Mapping[str, Any]) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    from ..io.tables import SPACE_KEY

    def array(column: Tensor | list[str]) -> pa.Array:
        if not isinstance(column, Tensor):
            return pa.array(column, pa.string())
        if column.is_floating_point():
            column = column.to(torch.promote_types(column.dtype, torch.float32))
        flat = pa.array(column.flatten().numpy())
        return (
            flat if column.dim() == 1 else pa.FixedSizeListArray.from_arrays(flat, column.shape[1])
        )

    metadata = {SPACE_KEY: json.dumps(space)}
    tables = (pa.table({n: array(c) for n, c in part.items()}, metadata=metadata) for part in parts)
    first = next(tables)
    with pq.ParquetWriter(file, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
