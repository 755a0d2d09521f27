"""What the subcommands that work on a file share: their opening, outputs and report.

A subcommand works on `job.input` inside `with open_job(args) as job`. It then gives its result to
`job.write`, and its figures to `job.report`.
"""

from __future__ import annotations

import importlib
import os
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._util.progress import Progress
from .._util.ranks import Ranks
from ..rows.conversion import Options
from ..rows.sources import Chunked
from .input import InputFile, paths_read
from .messages import UsageError, printable, rounded_down, rounded_up, say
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
_PICKS_EACH_TABLE = 2**16  # whole rows may be large


@contextmanager
def open_job(
    args: Namespace, check_flags: Callable[[Namespace], None] | None = None, *, ranks: bool = False
) -> Iterator[Job]:
    """Checks the flags and the outputs, and reads the input. The progress bar lasts for the block.

    With `ranks` it may run under torchrun, where the first rank that fails reports the error.
    """
    if count_ranks() > 1 and not ranks:
        raise UsageError(f"{args.command} runs in one process; start it without torchrun")
    with _joined(args) as group:
        if group.rank > 0:
            warnings.simplefilter("ignore")  # every rank gets the same ones
        with Progress.in_terminal(wanted=group.rank == 0 and not args.quiet) as progress:
            with group.all_succeeding():
                if check_flags is not None:
                    check_flags(args)
                job = Job(args, progress, group)
            yield job


def count_ranks() -> int:
    # A scheduler may set WORLD_SIZE for a whole job, of which this command is one step.
    launched = dist.is_available() and dist.is_torchelastic_launched()
    return int(os.environ["WORLD_SIZE"]) if launched else 1


@contextmanager
def _joined(args: Namespace) -> Iterator[Ranks]:
    """Joins the other ranks, if there are any, and makes `args.device` this rank's."""
    if count_ranks() == 1:
        yield Ranks.alone()
        return
    if is_cuda := args.device.type == "cuda":
        if args.device.index is None:
            args.device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(args.device)
    dist.init_process_group("nccl" if is_cuda else "gloo")
    try:
        yield Ranks(None, args.device)
    finally:
        dist.destroy_process_group()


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
        ("--dropped", args.dropped, (".txt", *TABLE_SUFFIXES)),
        ("--plot", args.plot, (".png", ".pdf", ".svg")),
    )
    taken = paths_read(args)
    return {
        flag: OutputFile(flag, name, suffixes, taken)
        for flag, name, suffixes in flags
        if name is not None
    }


class Job:
    """One run on a file. An output is written only if its flag was given.

    Attributes:
        arguments: those of a call on the rows that flags stand for, such as `scores`.
    """

    def __init__(self, args: Namespace, progress: Progress, ranks: Ranks) -> None:
        self._args, self.progress, self.ranks = args, progress, ranks
        self.outputs = _open_outputs(args) if ranks.rank == 0 else {}
        self.input = InputFile(args, progress)
        if args.plot is not None and not self.input.fits():
            raise ValueError(f"{self.input.name} is too large to plot; leave out --plot")
        self.arguments = self.input.arguments()
        self._keywords = {**self.input.keywords, "on_invalid": args.on_invalid}
        self.options = Options(**self._keywords, backend=args.backend)

    def rows(self, dtype: torch.dtype | None = None) -> Chunked:
        """The input's, to read whole or by chunks onto the device."""
        device, chunk_size = self._args.device, self._args.chunk_size
        return Chunked(self.input.table, self.options, device, chunk_size, self.progress, dtype)

    def save(self, flag: str, array: Tensor) -> None:
        if flag in self.outputs:
            self.outputs[flag].save([[array.cpu()]])

    def draw(self, kind: str, *arguments: Any, **keywords: Any) -> None:
        """Calls that function of `plot` on the input's rows."""
        if (output := self.outputs.get("--plot")) is None:
            return
        from matplotlib.figure import Figure

        from .. import plot

        # Without pyplot, so that no display is looked for.
        figure = Figure(_INCHES, _DPI, layout="constrained")
        keywords |= {"title": printable(Path(self.input.name).name), "ax": figure.subplots()}
        x = self.input.table.take(slice(None))
        getattr(plot, kind)(x, *arguments, **keywords, **self._keywords)
        with output.writing() as file:
            figure.savefig(file, format=output.suffix[1:])

    def write(self, parts: Iterable[Mapping[str, Tensor]]) -> None:
        """To `-o`, or else to standard output, unless JSON goes there.

        A part has the `index` of some rows, and then the columns of their result. Each part is
        written before the next is made.
        """
        output, space, table = self.outputs.get("-o"), self.input.space, self.input.table
        parts = ({name: column.cpu() for name, column in part.items()} for part in parts)
        if output is None:
            for part in () if self._args.json else parts:
                print_lines(*self._plain(**part))
        elif output.suffix not in TABLE_SUFFIXES:
            output.save(self._plain(**part) for part in parts)
        elif self._args.each_row:
            output.save_table((self._table(**part) for part in parts), space)
        else:
            tables = (
                self._table(**{name: column[rows] for name, column in part.items()})
                for part in parts
                for rows in torch.arange(len(part["index"])).split(_PICKS_EACH_TABLE)
            )
            key = table.choices.get("key", "embedding") if table.records else "embedding"
            output.save_table(tables, {**space, "key": key})

    def _plain(self, index: Tensor, **results: Tensor) -> list[Column]:
        """Picks come with all their columns, and a result about each row with its first."""
        labels: list[Column] = []
        if self._args.labels:
            labels = [self.input.labels(index.tolist(), as_lines=True)]
        if self._args.each_row:
            return [*labels, next(iter(results.values()))]
        return [*(labels or [index]), *results.values()]

    def _table(self, index: Tensor, **results: Tensor) -> pa.Table:
        """What the command knows of those rows. Picks also get the input's own columns."""
        args, file, table = self._args, self.input, self.input.table
        records = None if args.each_row else table.records
        given = [] if records is None else records.names
        columns: dict[str, Column] = {"index": index}
        # What is only a copy of one of the input's columns displaces none.
        if table.labels is not None and (args.names or "label" not in given):
            columns["label"] = file.labels(index.tolist())
        if file.groups is not None and (args.groups or "group" not in given):
            columns["group"] = [file.groups[place] for place in file.group_ids[index].tolist()]
        columns |= results
        if not args.each_row and (records is None or "key" not in table.choices):
            columns["embedding"] = table.take(index)
        return table_of(columns, None if records is None else records.take(index.numpy()))

    def report(self, headline: str, fields: Mapping[str, Any], picks: Tensor | None = None) -> None:
        """For programs and for people. The labels are those of `picks`, or else of all rows."""
        if self._args.json:
            rows = range(len(self.input)) if picks is None else picks.tolist()
            labels = self.input.labels(rows) if self._args.labels else None
            print_json({**self.input.fields(), **fields, "labels": labels})
        if not self._args.quiet:
            say(self.input.summary())
            say("; ".join([headline, *self._figures(fields)]))

    def _figures(self, fields: Mapping[str, Any]) -> Iterator[str]:
        """In words. With groups, each is the one that holds in all of them."""
        for name in ("radius", "cover_radius"):
            if (radius := fields.get(name)) is not None:
                noun = name.replace("_", " ") + " at most" * (fields.get("route") == "chunks")
                scope = " without the outliers" if self._args.outliers else ""
                yield f"{noun} {rounded_up(radius.max())}{scope}"
        if (eps := fields.get("eps")) is not None:
            proved = f"eps={rounded_up(eps.max())}" if eps.max().isfinite() else "no eps"
            yield f"{proved} proved for k={fields['k']}"
        if (lower_bound := fields.get("lower_bound")) is not None:
            yield f"best radius at least {rounded_down(lower_bound.min())}"
        if (inertia := fields.get("inertia")) is not None:
            yield f"sum of squared distances {float(inertia):.6g}"


def fields_of(result: object, *names: str) -> dict[str, Any]:
    """On the CPU, and None where the result has no such field."""
    values = {name: getattr(result, name, None) for name in names}
    return {name: None if value is None else value.cpu() for name, value in values.items()}
