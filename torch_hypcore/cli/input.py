"""What a run reads: the rows and their space, and what other flags say about each row."""

from __future__ import annotations

import dataclasses
import os
import re
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .. import io
from .._util.errors import InvalidRowError
from .._util.progress import Progress
from ..geometry.space import read_space
from ..io import labels_at, limits, naming, read_names, settle_space
from ..rows.conversion import Options, read_scores
from ..rows.point_set import PointSet
from ..rows.sources import read_rows
from .messages import as_line, checking_flags, show_undecoded, with_flags

_READING = ("key", "columns", "labels_from", "groups_from")
_READING_TEXT = ("skip_lines", "delimiter", "comment", "encoding")
_NO_LABEL = re.compile(r"-[0-9]+(\.0)?|nan")
_BYTES_EACH_VALUE = 32  # of work on all rows at once


def paths_read(args: Namespace) -> list[str]:
    """The files and folders that a run reads, which no output may replace."""
    others = args.names, args.scores, args.sample_weight, args.initial, args.groups
    return [
        args.file,
        *args.more,
        *filter(None, [*others, args.saved_centers, args.queries, args.against]),
    ]


class InputFile:
    """A file or its shards, as the flags describe it.

    Attributes:
        keywords: name its space to the library.
        groups: their names, in the order of their first rows, or None.
        group_ids: each row's place among those.
    """

    def __init__(self, args: Namespace, progress: Progress) -> None:
        with checking_flags():
            read_space(None, args.c, args.coordinates)
        self._args, self._files = args, [args.file, *args.more]
        self.name = f"{args.file} and {len(args.more)} more" if args.more else args.file
        progress.begin("reading")
        self.table = table = self._read(progress)
        if args.labels and table.labels is None:
            raise ValueError(
                f"--labels needs labels in {self.name}, but {table.why_no_labels}, or "
                "pass --names FILE"
            )
        places: dict[str, int] = {}
        names = [] if table.groups is None else labels_at(table.groups, range(len(table)))
        self.group_ids = torch.tensor([places.setdefault(name, len(places)) for name in names])
        self.groups = list(map(show_undecoded, places)) or None
        self.keywords = settle_space(
            self.name, table, args.c, args.coordinates, check_titles=args.columns is None
        )
        space = Options(**self.keywords).converter(table.take(slice(0))).space.describe()
        self.space = {name: value for name, value in space.items() if (name, value) != ("scale", 1)}

    def _read(self, progress: Progress) -> io.Table:
        args = self._args
        numbers = (args.scores, args.scores_from), (args.sample_weight, args.sample_weight_from)
        options = io.ReadOptions(
            **{flag: getattr(args, flag) for flag in _READING + _READING_TEXT},
            other_columns=tuple(name for file, name in numbers if name and self._is_own(file)),
            allow_missing=args.on_invalid == "clip",
            on_progress=progress.reach,
        )
        table = io.read(self._files, options)
        if len(table) == 0:
            raise ValueError(f"{self.name} has no rows")
        beside: dict[str, Any] = {
            field: read_names(file, len(table), args.encoding)
            for field, file in (("labels", args.names), ("groups", args.groups))
            if file is not None
        }
        return dataclasses.replace(table, **beside)

    def _is_own(self, file: str | None) -> bool:
        """Whether a flag's file, which may be left out, is the input itself."""
        return file is None or [os.path.realpath(file)] == list(map(os.path.realpath, self._files))

    def __len__(self) -> int:
        return len(self.table)

    def fits(self, share: float = 1.0) -> bool:
        """Whether memory allows work on all rows at once, or on that share of them."""
        return share * len(self) * (self.table.width + 4) * _BYTES_EACH_VALUE <= limits.memory()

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

    def classes(self) -> list[str]:
        """The labels as `label_agreement` takes them."""
        if self.table.labels is None:
            raise ValueError(
                f"agreement needs labels in {self.name}, but {self.table.why_no_labels}, or pass "
                "--names FILE"
            )
        labels = labels_at(self.table.labels, range(len(self)))
        classes = ["" if _NO_LABEL.fullmatch(label) else label for label in labels]
        named = [name for name in classes if name]
        if len(set(named)) == len(named):
            raise ValueError(
                f"no two rows of {self.name} share a label; name their classes with --labels-from "
                "NAME or --names FILE"
            )
        pairs = {(group, classes[row]) for row, group in enumerate(self.group_ids.tolist())}
        pairs = {pair for pair in pairs if pair[1]}
        if pairs and len(pairs) == len(dict(pairs)):
            raise ValueError(
                "labels are judged within groups, and no group has two classes; leave the groups "
                "out, or name others"
            )
        return classes

    def arguments(self) -> dict[str, Any]:
        """The keywords of a call on these rows that the flags stand for, with their files read."""
        args, seed = self._args, self._args.seed
        arguments = {
            "initial": None if args.initial is None else self._row_numbers(args.initial),
            "batch": None if self.groups is None else self.group_ids,
            "generator": None if seed is None else torch.Generator().manual_seed(seed % 2**64),
            "scores": self._numbers("score", args.scores, args.scores_from),
            "sample_weight": self._numbers("weight", args.sample_weight, args.sample_weight_from),
        }
        return {name: value for name, value in arguments.items() if value is not None}

    def _row_numbers(self, text: str) -> Tensor:
        if re.fullmatch(r"[0-9]{1,18}(,[0-9]{1,18})*", text) and not os.path.exists(text):
            numbers = torch.tensor([int(part) for part in text.split(",")], dtype=torch.float64)
        else:
            numbers = io.read(text, io.ReadOptions(vector="index")).take(slice(None))[:, 0]
        stray = numbers[(numbers != numbers.round()) | (numbers < 0) | (numbers >= len(self))]
        if len(stray):
            raise ValueError(
                f"--initial {text} holds {float(stray[0]):g}; pass row numbers from 0 to "
                f"{len(self) - 1}"
            )
        return numbers.long()

    def _numbers(self, noun: str, file: str | None, column: str | None) -> Tensor | None:
        """A score or a weight for each row, from `file` or else from the input."""
        if file is None and column is None:
            return None
        name, records = file or self.name, self.table.records if self._is_own(file) else None
        if records is not None and (file is None or (column or noun) in records.names):
            with naming(name):
                numbers = records.numbers(column or noun)
        else:
            options = io.ReadOptions(column, vector=noun)
            numbers = io.read(file or self._files, options).take(slice(None))[:, 0]
        if len(numbers) != len(self):
            raise ValueError(
                f"{name} holds {len(numbers):,} {noun}s, and {self.name} has "
                f"{len(self):,} rows; pass one for each"
            )
        try:
            cpu, signed = torch.device("cpu"), bool(self._args.signed_scores)
            return read_scores(numbers, numbers.shape, cpu, name=f"{noun}s", signed=signed)
        except InvalidRowError as error:
            place = f"the {noun} of row {error.index[0]}"
            raise ValueError(f"{name}: {place} {error.fault}; {error.cure}") from error

    def centers(self, file: str, options: Options, device: torch.device) -> PointSet:
        """Saved centres of such rows, in the wider of their own dtype and that of the rows."""
        table = io.read(file)
        if table.width != self.table.width or len(table) == 0:
            raise ValueError(
                f"{file} holds {len(table):,} centres of {table.width} columns, and the rows of "
                f"{self.name} have {self.table.width}; pass the centres of such rows"
            )
        centers = read_rows(table, slice(None), device)
        dtype = torch.promote_types(centers.dtype, read_rows(self.table, slice(0), device).dtype)
        try:
            return options._replace(on_invalid="raise").convert(centers.to(dtype))
        except InvalidRowError as error:
            raise ValueError(
                f"{file}: centre {error.index[0]} {with_flags(error.fault)}; pass the --c and "
                "--coordinates with which the centres were found"
            ) from error

    def fields(self) -> dict[str, Any]:
        """Those that every JSON report on a file begins with."""
        file, table = show_undecoded(self._args.file), self.table
        shape = {"rows": len(table), "columns": table.width}
        return {"file": file, "format": table.form, **shape, **self.space}

    def summary(self) -> str:
        table = self.table
        how = "".join(f", {name} {choice}" for name, choice in table.choices.items())
        return (
            f"{self.name}: {len(table):,} x {table.width} ({table.form}{how}), "
            f"{self.space['coordinates']} coordinates, c={self.space['c']:g}"
        )

    @contextmanager
    def naming_rows(self) -> Iterator[None]:
        """For calls of the library on these rows. Its errors get the file's row numbers."""
        try:
            yield
        except InvalidRowError as error:
            row, lines = error.offset + error.index[0], self.table.lines
            line = "" if lines is None else f" (line {lines[row]})"
            part = f" from row {error.offset} on" if error.checked < len(self) else ""
            raise ValueError(
                f"{self.name}: row {row}{line} {with_flags(error.fault)} ({error.count} of "
                f"{error.checked} rows{part} are invalid); {with_flags(error.cure)}"
            ) from error
        except io.FileError:
            raise
        except ValueError as error:
            raise ValueError(f"{self.name}: {with_flags(error)}") from error
