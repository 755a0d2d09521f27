"""What every reader takes, a `File` and `ReadOptions`, and what it gives, a `Table`."""

from __future__ import annotations

import re
import shutil
import sys
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from .._util.interop import to_tensor
from .limits import FileError, check_expansion, check_loadable, naming

Array = np.ndarray | Tensor

SPACE_KEY = b"torch_hypcore.space"  # in a schema's metadata, as JSON: the space and the rows' key
DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "pipe": "|", "space": " "}
VALUES_EACH_READ = 2**20

_LABELS_EACH_READ = 128  # to make text of so many costs as much as to begin a read
_COMPRESSIONS = {"gzip": rb"\x1f\x8b\x08", "bz2": rb"BZh[1-9]1AY&SY", "xz": rb"\xfd7zXZ\x00"}


class File:
    """A file that can be read many times. A pipe or a packed file is copied, while this lives."""

    def __init__(self, name: str) -> None:
        self.name, self.path = name, Path(name).absolute()
        if name == "-":
            self._copy(sys.stdin.buffer)
        elif not self.path.is_file():
            with self.path.open("rb") as pipe:
                self._copy(pipe)
        start = self.head()
        for compression in (one for one, magic in _COMPRESSIONS.items() if re.match(magic, start)):
            from fsspec.compression import compr

            with self.path.open("rb") as file, compr[compression](file, mode="rb") as content:
                self._copy(content, packed=self.path.stat().st_size)
        self.size, self._written = self.path.stat().st_size, self._stamp()

    def head(self) -> bytes:
        with self.path.open("rb") as file:
            return file.read(2**16)

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Around each later read. To touch a mapped page that was cut off ends the process."""
        with naming(self.name):
            if self._stamp() == self._written:
                yield
            if self._stamp() != self._written:
                raise FileError("it changed while it was read; wait until it is written")

    def _stamp(self) -> tuple[int, ...]:
        status = self.path.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns

    def _copy(self, source: BinaryIO, packed: int | None = None) -> None:
        self.path = Path(folder := tempfile.mkdtemp(prefix="hypcore-"), "content")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        with self.path.open("wb", buffering=0) as target:
            while block := source.read(2**22):
                try:
                    while block:
                        block = block[target.write(block) :]
                except OSError as error:
                    fault = f"its copy in {Path(folder).parent} cannot be written: {error.strerror}"
                    raise FileError(f"{fault}; set TMPDIR to another folder") from error
                check_loadable(target.tell())
                check_expansion(packed or target.tell(), target.tell())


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


@dataclass(frozen=True)
class Blocks:
    """An array that stays on disk. It is indexed by a slice, or by an array of row numbers."""

    shape: tuple[int, ...]
    read: Callable[[int, int], np.ndarray]  # from a row up to another; quickest in ascending order
    release: Callable[[], None] = lambda: None  # drops what is held for the next read
    dtype: object = None  # in the file, where NumPy may lack it

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: slice | np.ndarray) -> np.ndarray:
        if isinstance(index, slice):
            start, stop, _ = index.indices(len(self))
            return self.read(start, max(start, stop))
        order = index.argsort(kind="stable")
        ascending, step = index[order], max(1, VALUES_EACH_READ // max(64, *self.shape[1:], 1))
        is_cut = np.diff(ascending // step) > 0
        if len(self.shape) == 1:
            is_cut |= np.diff(ascending) > _LABELS_EACH_READ
        runs = np.split(ascending, np.flatnonzero(is_cut) + 1)
        parts = [self.read(int(run[0]), int(run[-1]) + 1)[run - run[0]] for run in runs if len(run)]
        return np.concatenate(parts)[order.argsort()] if parts else self.read(0, 0)


Labels = Sequence[str] | Blocks


@dataclass(frozen=True)
class Table:
    """One point a row. `rows` may be in any layout and byte order."""

    rows: Array | Blocks
    form: str
    labels: Labels | None = None
    why_no_labels: str = "it holds none"
    lines: Sequence[int] | None = None  # where each row starts, in a text file
    space: dict[str, Any] = field(default_factory=dict)  # `c` and `coordinates`, if it ties them
    curvatures: dict[str, float] = field(default_factory=dict)  # that it holds, tied to nothing
    titles: tuple[str, ...] = ()  # of the coordinates, where each has a column
    groups: Labels | None = None
    choices: dict[str, str] = field(default_factory=dict)  # how it was read, for the user to check
    records: Any = None  # of a table, its own rows with all their columns: see `columns.OwnRows`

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
        return rows.bfloat16() if self.rows.dtype is torch.bfloat16 else rows


def is_float(value: Array) -> bool:
    return value.is_floating_point() if isinstance(value, Tensor) else value.dtype.kind == "f"


def as_numpy(array: Array) -> np.ndarray:
    """The floats that NumPy lacks become float32, which holds them exactly."""
    if not isinstance(array, Tensor):
        return array
    is_lacking = array.is_floating_point() and array.itemsize < 4 and array.dtype != torch.float16
    return (array.float() if is_lacking else array).numpy(force=True)


def as_tensor(value: Array) -> Tensor:
    """In a dtype that torch computes with."""
    array = as_numpy(value)
    return to_tensor("rows", np.require(array, f"={array.dtype.kind}{min(array.itemsize, 8)}", "C"))


def as_text(labels: Any) -> list[str]:
    return [
        label.decode(errors="surrogateescape") if isinstance(label, bytes) else str(label)
        for label in (labels if isinstance(labels, list) else labels.tolist())
    ]


def labels_at(labels: Labels, rows: Sequence[int]) -> list[str]:
    if isinstance(labels, Blocks):
        return labels[np.asarray(rows, dtype=np.int64)].tolist()
    return [labels[row] for row in rows]


def natural_order(name: str) -> list[str | int]:
    """part-2 comes before part-10."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"([0-9]+)", name))]
