"""What every reader takes and gives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import torch
from torch import Tensor

from .._util.interop import to_tensor
from .blocks import Array, Blocks, FileError, as_numpy

if TYPE_CHECKING:
    import pyarrow


@dataclass(frozen=True)
class ReadOptions:
    """What the user said about a file. A field that is None is worked out from the content."""

    key: str | None = None
    columns: str | None = None
    labels_from: str | None = None
    groups_from: str | None = None
    other_columns: tuple[str, ...] = ()  # of scores or weights, so neither coordinates nor labels
    skip_lines: int | None = None
    delimiter: str | None = None
    comment: str | None = None
    encoding: str | None = None
    allow_missing: bool = False  # an empty cell or a short row is NaN, not an error
    vector: str | None = None  # in place of an embedding, one number a row, usually of this name
    on_progress: Callable[[float], None] = lambda share: None
    name: str = ""  # of the file, as the user gave it

    def refuse(self, names: Sequence[str], form: str) -> None:
        for name in names:
            if getattr(self, name) is not None:
                flag = "--" + name.replace("_", "-")
                raise FileError(f"{flag} does not apply to a {form} file; leave it out")


Labels = Sequence[str] | Blocks


class Records(Protocol):
    """The file's own rows, with all their columns."""

    names: list[str]

    def take(self, rows: np.ndarray | slice, names: Sequence[str] | None = None) -> pyarrow.Table:
        """Those rows in the order asked, with all columns or those named."""


@dataclass(frozen=True)
class Table:
    """One point a row. `rows` may be in any layout and byte order."""

    rows: np.ndarray | Tensor | Blocks
    form: str
    labels: Labels | None = None
    why_no_labels: str = "it holds none"
    lines: Sequence[int] | None = None  # where each row starts, in a text file
    space: dict[str, Any] = field(default_factory=dict)  # `c` and `coordinates`, if it ties them
    curvatures: dict[str, float] = field(default_factory=dict)  # that it holds, tied to nothing
    titles: tuple[str, ...] = ()  # of the coordinates, where each has a column
    groups: Labels | None = None
    choices: dict[str, str] = field(default_factory=dict)  # how it was read, for the user to check
    records: Records | None = None
    copies: object = None  # keeps the temporary files that it reads from

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def width(self) -> int:
        return self.rows.shape[1]

    @property
    def dtype(self) -> str:
        return str(self.take(slice(0)).dtype).removeprefix("torch.")

    def take(self, index: slice | Tensor) -> Tensor:
        """Rows as a CPU tensor, which may share the table's memory and so must not be changed."""
        rows = as_tensor(self.rows[index if isinstance(index, slice) else index.numpy()])
        return rows.bfloat16() if getattr(self.rows, "dtype", None) is torch.bfloat16 else rows


def as_tensor(value: Array) -> Tensor:
    """In a dtype that torch computes with."""
    array = as_numpy(value)
    kind = f"={array.dtype.kind}{min(array.itemsize, 8)}"
    return to_tensor("rows", np.require(array, kind, "C"))


def labels_at(labels: Labels, rows: Sequence[int]) -> list[str]:
    if isinstance(labels, Blocks):
        return labels[np.asarray(rows, dtype=np.int64)].tolist()
    return [labels[row] for row in rows]


def as_text(labels: Any) -> list[str]:
    return [
        label.decode(errors="surrogateescape") if isinstance(label, bytes) else str(label)
        for label in (labels if isinstance(labels, list) else labels.tolist())
    ]
