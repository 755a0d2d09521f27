"""Rows that stay on disk, and are read a run at a time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

Array = np.ndarray | torch.Tensor

_VALUES_EACH_READ = 2**20
_BYTES_EACH_MAPPING = 2**24


class FileError(ValueError):
    """A file cannot be read, or not without a guess. The message says what settles it."""


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Turns whatever goes wrong into a `FileError` that names the file."""
    try:
        yield
    except FileError as error:
        is_named = str(error).startswith(f"{name}: ")
        raise (error if is_named else FileError(f"{name}: {error}")) from error.__cause__
    except MemoryError as error:
        raise FileError(f"{name}: memory ran out while it was read") from error
    except ModuleNotFoundError as error:
        library = str(error.name).partition(".")[0]
        raise FileError(f"{name}: its format needs {library}; pip install {library}") from error
    # The parsers of other libraries raise errors of every type for a damaged file.
    except Exception as error:
        reason = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        if str(error).startswith("unable to mmap"):  # torch maps a file as writable memory
            reason = "it is larger than memory, which is the limit; save it as shards or as .npy"
        raise FileError(f"{name}: {reason}") from error


class Blocks(ABC):
    """Indexed along its first axis, by a slice or an array of row numbers."""

    shape: tuple[int, ...]

    @abstractmethod
    def read(self, start: int, stop: int) -> np.ndarray:
        """Reading in ascending order is quickest."""

    def release(self) -> None:
        """Drops what is held for the next read."""
        return

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: slice | np.ndarray) -> np.ndarray:
        if isinstance(index, slice):
            start, stop, _ = index.indices(len(self))
            return self.read(start, max(start, stop))
        order = index.argsort(kind="stable")
        ascending, step = index[order], max(1, _VALUES_EACH_READ // max(64, *self.shape[1:], 1))
        runs = np.split(ascending, np.flatnonzero(np.diff(ascending // step)) + 1)
        parts = [self.read(int(run[0]), int(run[-1]) + 1)[run - run[0]] for run in runs if len(run)]
        return np.concatenate(parts)[order.argsort()] if parts else self.read(0, 0)


class Mapped(Blocks):
    """The matrix `rows`, in a file that `load` maps anew for each run of them.

    The pages of one lasting mapping would all count as memory in use.
    """

    def __init__(
        self, name: str, path: Path, written: object, load: Callable[[Path], Array], rows: Any
    ) -> None:
        self._name, self._path, self._written, self._load = name, path.absolute(), written, load
        self.shape, self.dtype = tuple(rows.shape), rows.dtype
        self._read_as = as_numpy(rows[:0]).dtype
        is_plain = isinstance(rows, np.memmap) and rows.flags.c_contiguous
        self._offset = rows.offset if is_plain else None

    def read(self, start: int, stop: int) -> np.ndarray:
        part = np.empty((stop - start, self.shape[1]), self._read_as)
        row_bytes = part[:1].nbytes or 1
        step = max(1, _BYTES_EACH_MAPPING // row_bytes)
        with naming(self._name):
            for first in range(start, stop, step):
                self._check()  # before, since touching a page that was cut off ends the process
                run = part[first - start : first - start + step]
                if self._offset is None:
                    run[:] = as_numpy(self._load(self._path)[first : first + len(run)])
                else:  # quicker than a mapping
                    with self._path.open("rb") as file:
                        file.seek(self._offset + first * row_bytes)
                        file.readinto(run.view(np.uint8).data)
                self._check()
        return part

    def _check(self) -> None:
        if stamp(self._path) != self._written:
            raise FileError("it changed while it was read; wait until it is written")


def stamp(path: Path) -> object:
    """Differs once the file is written again."""
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def as_numpy(array: Array) -> np.ndarray:
    """The floats that NumPy lacks become float32, which holds them exactly."""
    if not isinstance(array, torch.Tensor):
        return array
    is_lacking = array.is_floating_point() and array.itemsize < 4 and array.dtype != torch.float16
    return (array.float() if is_lacking else array).numpy(force=True)
