"""Results on standard output, and in files that appear whole or not at all."""

from __future__ import annotations

import io
import json
import math
import os
import secrets
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from . import tables
from .messages import UsageError

if TYPE_CHECKING:
    import pyarrow as pa

# Raised when a field changes its meaning or goes. A new field does not raise it.
JSON_VERSION = 1
ARRAY_SUFFIXES = (".npy", ".pt", ".txt")
OUTPUT_SUFFIXES = (*ARRAY_SUFFIXES, *tables.TABLE_SUFFIXES)

Result = Tensor | list[str]  # lines of text must already be printable


class Target:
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
        with self._draft():
            taken.append(name)

    def write(self, fill: Callable[[BinaryIO], object]) -> None:
        with self._draft() as (file, draft):
            fill(file)
            file.flush()
            os.fsync(file.fileno())
            file.close()
            if self._path.exists():
                shutil.copymode(self._path, draft)
            draft.replace(self._path)

    def save(self, result: Result) -> None:
        if self.suffix == ".txt":
            self.write(lambda file: _write_lines(file, result))
        elif self.suffix == ".pt":
            # A view would be saved with all of its storage.
            own = result.clone() if isinstance(result, Tensor) else result
            self._write_from_memory(lambda file: torch.save(own, file))
        else:
            array = result.numpy() if isinstance(result, Tensor) else np.array(result, dtype=str)
            self._write_from_memory(lambda file: np.save(file, array))

    def _write_from_memory(self, fill: Callable[[BinaryIO], object]) -> None:
        """Writing to a file themselves, torch and NumPy do not say why it failed."""
        fill(content := io.BytesIO())
        self.write(lambda file: file.write(content.getbuffer()))

    def save_table(self, parts: Iterable[pa.Table], space: Mapping[str, Any]) -> None:
        if self.suffix == ".csv":
            self.write(lambda file: tables.write_csv(file, parts))
        else:
            self.write(lambda file: tables.write_parquet(file, parts, space))

    @property
    def is_table(self) -> bool:
        return self.suffix in tables.TABLE_SUFFIXES

    def save_parts(self, parts: Iterable[Result], length: int) -> None:
        """Lines, or `length` whole numbers. Only a .pt file needs all of them in memory."""

        def fill(file: BinaryIO) -> None:
            if self.suffix == ".npy":
                header = {
                    "descr": np.dtype(np.int64).str,
                    "fortran_order": False,
                    "shape": (length,),
                }
                np.lib.format.write_array_header_1_0(file, header)
            for part in parts:
                if self.suffix == ".npy":
                    file.write(np.asarray(part).tobytes())
                else:
                    _write_lines(file, part)

        if self.suffix == ".pt":
            self.save(torch.cat([torch.as_tensor(part) for part in parts]))
        else:
            self.write(fill)

    @contextmanager
    def _draft(self) -> Iterator[tuple[BinaryIO, Path]]:
        # Beside the file, since a rename is atomic only within one file system.
        draft = self._path.with_name(f".hypcore-{secrets.token_hex(8)}.part")
        with self._explaining():
            try:
                with draft.open("xb") as file:
                    yield file, draft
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


def deliver(result: Result, target: Target | None, report: Mapping[str, Any] | None) -> None:
    """The result goes to `target` or else to standard output, unless a JSON report goes there."""
    if target is not None:
        target.save(result)
    if report is not None:
        print_json(report)
    elif target is None:
        print_lines(result)


def print_lines(result: Result) -> None:
    # As bytes, so that labels are UTF-8 in every locale, as they are in a file.
    try:
        _write_lines(sys.stdout.buffer, result)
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


def _write_lines(file: BinaryIO, result: Result) -> None:
    for item in result.tolist() if isinstance(result, Tensor) else result:
        line = "\t".join(map(repr, item)) if isinstance(item, list) else item
        file.write(f"{line}\n".encode())


def _same_file(path: Path, other: Path) -> bool:
    if os.path.exists(path) and os.path.exists(other):
        return path.samefile(other)
    return path == Path(os.path.realpath(other))
