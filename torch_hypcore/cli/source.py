"""The file of a run, and the space that its rows are in."""

from __future__ import annotations

import dataclasses
import os
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import io
from .._util.errors import InvalidRowError
from .._util.progress import Progress
from ..geometry.space import read_space
from ..io import labels_at, limits, naming, numbers_of, read_names, settle_space
from ..rows.conversion import Options, read_scores
from .messages import as_line, checking_flags, show_undecoded, with_flags

_FROM_FLAGS = {field.name for field in dataclasses.fields(io.ReadOptions)} - {
    "allow_missing",
    "vector",
    "on_progress",
    "name",
}


def inputs(args: Namespace) -> list[str]:
    """The files and folders that a run reads, which no output may replace."""
    flags = ("names", "scores", "initial", "groups", "sample_weight")
    return [args.file, *args.more, *filter(None, (getattr(args, flag, None) for flag in flags))]


def _columns_of_numbers(args: Namespace) -> tuple[str, ...]:
    """Those of the input that hold scores or weights."""
    for flag in ("scores", "sample_weight"):
        file, column = getattr(args, flag, None), getattr(args, f"{flag}_from", None)
        if column is not None and os.path.realpath(file or args.file) == os.path.realpath(
            args.file
        ):
            return (column,)
    return ()


class Groups(NamedTuple):
    names: list[str]  # in the order of their first rows
    ids: Tensor  # each row's place among those

    @staticmethod
    def of(of_rows: Sequence[str]) -> Groups:
        places: dict[str, int] = {}
        ids = torch.tensor([places.setdefault(name, len(places)) for name in of_rows])
        return Groups(list(map(show_undecoded, places)), ids)


class Source:
    def __init__(self, args: Namespace, progress: Progress) -> None:
        with checking_flags():
            read_space(None, args.c, args.coordinates)
        flags = {name: value for name, value in vars(args).items() if name in _FROM_FLAGS}
        options = io.ReadOptions(
            **flags,
            other_columns=_columns_of_numbers(args),
            allow_missing=args.on_invalid == "clip",
            on_progress=progress.reach,
        )
        progress.begin("reading")
        self.file: str = args.file
        self.name = f"{args.file} and {len(args.more)} more" if args.more else args.file
        self._files = [args.file, *args.more]
        self.table = io.read(self._files, options)
        if len(self.table) == 0:
            raise ValueError(f"{self.name} has no rows")
        if args.names is not None:
            names = read_names(args.names, len(self.table), args.encoding)
            self.table = dataclasses.replace(self.table, labels=names)
        if getattr(args, "labels", False) and self.table.labels is None:
            raise ValueError(
                f"--labels needs labels in {self.name}, but {self.table.why_no_labels}, or "
                "pass --names FILE"
            )

        self.groups: Groups | None = None
        if getattr(args, "groups", None) is not None:
            self.groups = Groups.of(read_names(args.groups, len(self.table), args.encoding))
        elif self.table.groups is not None:
            self.groups = Groups.of(labels_at(self.table.groups, range(len(self.table))))
        self.keywords = settle_space(
            self.name, self.table, args.c, args.coordinates, check_titles=args.columns is None
        )
        self.space = Options(**self.keywords).converter(self.table.take(slice(0))).space

    def fits(self, bytes_each_value: float) -> bool:
        """Whether work that takes this much memory can be done on all rows at once."""
        return len(self.table) * (self.table.width + 4) * bytes_each_value <= limits.memory()

    def labels(self, rows: Sequence[int], *, as_lines: bool = False) -> list[str]:
        assert self.table.labels is not None
        raw = labels_at(self.table.labels, rows)
        labels = [show_undecoded(label) for label in raw]
        if labels != raw:
            warnings.warn(
                "some labels have bytes that do not decode, which are shown as \\xNN; pass "
                "--encoding, such as cp1252, for a text file",
                stacklevel=1,
            )
        return list(map(as_line, raw)) if as_lines else labels

    def numbers(self, noun: str, file: str | None, column: str | None) -> Tensor | None:
        """A score or a weight for each row, from `file` or else from the input."""
        if file is None and column is None:
            return None
        name, records = file or self.name, self.table.records
        if file is None and column is not None and records is not None:
            with naming(name):
                numbers = numbers_of(records, column)
        else:
            options = io.ReadOptions(column, vector=noun)
            numbers = io.read(file or self._files, options).take(slice(None))[:, 0]
        if len(numbers) != len(self.table):
            raise ValueError(
                f"{name} holds {len(numbers):,} {noun}s, and {self.name} has "
                f"{len(self.table):,} rows; pass one for each"
            )
        try:
            return read_scores(numbers, numbers.shape, torch.device("cpu"), name=f"{noun}s")
        except InvalidRowError as error:
            place = f"the {noun} of row {error.index[0]}"
            raise ValueError(f"{name}: {place} {error.fault}; {error.cure}") from error

    def report(self) -> dict[str, Any]:
        return {
            "file": show_undecoded(self.file),
            "format": self.table.form,
            "rows": len(self.table),
            "columns": self.table.width,
            **self.plain_space(),
        }

    def plain_space(self) -> dict[str, Any]:
        space = self.space.describe()
        return {name: value for name, value in space.items() if (name, value) != ("scale", 1)}

    def summary(self) -> str:
        table = self.table
        how = "".join(f", {name} {choice}" for name, choice in table.choices.items())
        return (
            f"{self.name}: {len(table):,} x {table.width} ({table.form}{how}), "
            f"{self.space.coordinates} coordinates, c={self.space.c.item():g}"
        )

    @contextmanager
    def naming_rows(self) -> Iterator[None]:
        """For calls of the library on these rows. Its errors get the file's row numbers."""
        try:
            yield
        except InvalidRowError as error:
            row, lines = error.offset + error.index[0], self.table.lines
            line = "" if lines is None else f" (line {lines[row]})"
            part = f" from row {error.offset} on" if error.checked < len(self.table) else ""
            raise ValueError(
                f"{self.name}: row {row}{line} {with_flags(error.fault)} ({error.count} of "
                f"{error.checked} rows{part} are invalid); {with_flags(error.cure)}"
            ) from error
        except io.FileError:
            raise
        except ValueError as error:
            raise ValueError(f"{self.name}: {with_flags(error)}") from error
