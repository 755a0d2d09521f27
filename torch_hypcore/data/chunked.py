"""Rows that are read a chunk at a time, since memory may not hold them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

import torch
from torch import Tensor

from .._errors import InvalidRowError, Keyword, WordedError
from .._progress import Progress
from ..geometry.precision import working_dtype
from .conversion import Options
from .point_set import PointSet

_VALUES_EACH_CHUNK = 2**23


class Storage(Protocol):
    def __len__(self) -> int: ...

    @property
    def width(self) -> int: ...

    def take(self, index: slice | Tensor) -> Tensor: ...


class Chunked:
    def __init__(
        self,
        storage: Storage,
        options: Options,
        device: torch.device,
        chunk_size: int | None,
        progress: Progress,
        dtype: torch.dtype | None = None,
    ) -> None:
        self.dtype = dtype  # to widen the rows to
        self.storage, self.options, self.device, self.progress = storage, options, device, progress
        self.chunk_size = chunk_size or max(1, _VALUES_EACH_CHUNK // storage.width)

    def __len__(self) -> int:
        return len(self.storage)

    def slices(self, within: slice = slice(None)) -> Iterator[slice]:
        """One pass, which moves the progress bar."""
        rows = range(len(self))[within]
        for start in rows[:: self.chunk_size]:
            self.progress.reach((start - rows.start) / len(rows))
            yield slice(start, min(start + self.chunk_size, rows.stop))

    def read(self, index: slice | Tensor) -> Tensor:
        return read_rows(self.storage, index, self.device).to(self.dtype)

    def convert(self, part: slice) -> PointSet:
        try:
            return self.options.convert(self.read(part))
        except InvalidRowError as error:
            error.offset = part.start
            raise


def read_rows(storage: Storage, index: slice | Tensor, device: torch.device) -> Tensor:
    rows = storage.take(index)
    if rows.dtype == torch.float64 != working_dtype(device):
        narrow = rows.float()
        # Near the rim, the last digits of a row decide how far out it lies.
        if not ((narrow == rows) | rows.isnan()).all():
            raise WordedError(
                "{device} has no float64, and float32 would move the rows; pass {}, or save them "
                "as float32",
                Keyword("device", "cpu"),
                device=str(device),
            )
        rows = narrow
    return rows.to(device)
