"""What the subcommands that work on a file share: their opening, outputs and report.

with open_job(args) as job:
    ...  # the work, on job.input
job.write_picks(indices)  # or job.write_each_row(parts)
job.report(fields, summary)
"""

from __future__ import annotations

import importlib
from argparse import Namespace
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._util.progress import Progress
from ..rows.conversion import Options
from . import ranks
from .input import InputFile, paths_read
from .messages import UsageError, printable, say
from .output import (
    ARRAY_SUFFIXES,
    TABLE_SUFFIXES,
    Column,
    OutputFile,
    print_json,
    print_lines,
    table_of,
)

if TYPE_CHECKING:
    import pyarrow as pa

_INCHES, _DPI = (6.0, 6.4), 150
_ROWS_EACH_TABLE = 2**16


@contextmanager
def open_job(args: Namespace) -> Iterator[Job]:
    """Checks the outputs and reads the input. The progress bar lasts for the block."""
    if ranks.count() > 1 and not dist.is_initialized():
        raise UsageError(f"{args.command} runs in one process; start it without torchrun")
    with Progress.in_terminal(wanted=ranks.is_first() and not args.quiet) as progress:
        with ranks.all_succeeding(args.device):
            job = Job(args, progress)
        yield job


def _open_outputs(args: Namespace) -> dict[str, OutputFile]:
    if args.plot is not None:
        try:
            importlib.import_module("..plot", __package__)
        except ModuleNotFoundError as error:
            raise UsageError(str(error)) from error
    # An array cannot hold a label beside each row's result.
    plain = (".txt",) if args.labels and args.each_row else ARRAY_SUFFIXES
    flags = (
        ("-o", args.output, (*plain, *TABLE_SUFFIXES)),
        ("--weights", args.weights, ARRAY_SUFFIXES),
        ("--centers", args.centers, ARRAY_SUFFIXES),
        ("--plot", args.plot, (".png", ".pdf", ".svg")),
    )
    taken = paths_read(args)
    return {
        flag: OutputFile(flag, name, suffixes, taken)
        for flag, name, suffixes in flags
        if name is not None
    }


class Job:
    """One run on a file. An output is written only if its flag was given."""

    def __init__(self, args: Namespace, progress: Progress) -> None:
        self._args, self.progress = args, progress
        self._outputs = _open_outputs(args) if ranks.is_first() else {}
        self.input = InputFile(args, progress)
        self.keywords = {**self.input.keywords, "on_invalid": args.on_invalid}
        self.options = Options(**self.keywords, backend=args.backend)

    def save(self, flag: str, array: Tensor) -> None:
        if flag in self._outputs:
            self._outputs[flag].save([[array.cpu()]])

    def draw(self, kind: str, *arguments: Any, **keywords: Any) -> None:
        """Calls that function of `plot` on the input's rows."""
        if (output := self._outputs.get("--plot")) is None:
            return
        from matplotlib.figure import Figure

        from .. import plot

        # Without pyplot, so that no display is looked for.
        figure = Figure(_INCHES, _DPI, layout="constrained")
        keywords |= {"title": printable(Path(self.input.name).name), "ax": figure.subplots()}
        x = self.input.table.take(slice(None))
        getattr(plot, kind)(x, *arguments, **keywords, **self.keywords)
        with output.writing() as file:
            figure.savefig(file, format=output.suffix[1:])

    def write_picks(self, indices: Tensor, **columns: Tensor) -> None:
        """A result that is some of the rows, and a value of each column for each of them."""
        indices, columns = indices.cpu(), {name: own.cpu() for name, own in columns.items()}
        source, table = self.input, self.input.table

        def lines() -> Iterator[list[Column]]:
            names = source.labels(indices.tolist(), as_lines=True) if self._args.labels else indices
            yield [names, *columns.values()]

        def tables() -> Iterator[pa.Table]:
            for part in torch.arange(len(indices)).split(_ROWS_EACH_TABLE):
                own = {name: column[part] for name, column in columns.items()}
                yield self._whole_rows(indices[part], own)

        key = table.choices.get("key", "embedding") if table.records else "embedding"
        self._write(lines(), tables(), {**source.space, "key": key})

    def _whole_rows(self, indices: Tensor, results: Mapping[str, Tensor]) -> pa.Table:
        """What the command knows of those rows, and then the input's own columns."""
        source, table, records = self.input, self.input.table, self.input.table.records
        given = [] if records is None else records.names
        columns: dict[str, Column] = {"index": indices}
        # What is only a copy of one of the input's columns displaces none.
        if table.labels is not None and (self._args.names or "label" not in given):
            columns["label"] = source.labels(indices.tolist())
        if source.groups is not None and (self._args.groups or "group" not in given):
            columns["group"] = [source.groups[i] for i in source.group_ids[indices].tolist()]
        columns |= results
        if records is None or "key" not in table.choices:
            columns["embedding"] = table.take(indices)
        return table_of(columns, None if records is None else records.take(indices.numpy()))

    def write_each_row(self, parts: Iterable[Mapping[str, Tensor]]) -> None:
        """A result about all rows in turn. Each part is written before the next is made.

        A table holds all columns, and any other output the first.
        """
        source = self.input

        def numbered() -> Iterator[tuple[range, Tensor, dict[str, Tensor]]]:
            rows = range(0)
            for part in parts:
                columns = {name: column.cpu() for name, column in part.items()}
                first = next(iter(columns.values()))
                rows = range(rows.stop, rows.stop + len(first))
                yield rows, first, columns

        def lines() -> Iterator[list[Column]]:
            for rows, first, _ in numbered():
                yield [source.labels(rows, as_lines=True), first] if self._args.labels else [first]

        def tables() -> Iterator[pa.Table]:
            for rows, _, columns in numbered():
                labels = {} if source.table.labels is None else {"label": source.labels(rows)}
                yield table_of({"index": torch.arange(rows.start, rows.stop), **labels, **columns})

        self._write(lines(), tables(), source.space)

    def _write(
        self, lines: Iterator[list[Column]], tables: Iterator[pa.Table], space: Mapping[str, Any]
    ) -> None:
        """To `-o` in the form that it takes, or else to standard output, unless JSON goes there."""
        if (output := self._outputs.get("-o")) is None:
            for part in () if self._args.json else lines:
                print_lines(*part)
        elif output.suffix in TABLE_SUFFIXES:
            output.save_table(tables, space)
        else:
            output.save(lines)

    def report(
        self, fields: Mapping[str, Any], summary: Sequence[str], picks: Tensor | None = None
    ) -> None:
        """For programs and for people. The labels are those of `picks`, or else of all rows."""
        if self._args.json:
            rows = range(len(self.input)) if picks is None else picks.tolist()
            labels = self.input.labels(rows) if self._args.labels else None
            print_json({**self.input.fields(), **fields, "labels": labels})
        if not self._args.quiet:
            say(self.input.summary())
            say("; ".join(summary))
