"""The three ways to select from a file: whole, by chunks, or across ranks."""

from __future__ import annotations

from argparse import Namespace
from typing import Any, cast

from .. import distributed
from .._util.errors import ArgumentError
from .._util.progress import Progress
from ..rows.sources import Chunked
from ..selection import multi_pass, two_pass
from ..selection.modules import Coreset, WeightedSubset, result_of, unpack
from . import ranks
from .input import InputFile
from .messages import UsageError, with_flags
from .objective import make_module

# Past this many values, the guarantee mode goes by chunks, which cost it nothing in ε. The number
# is fixed, so that the result does not depend on the machine.
_MOST_VALUES_WHOLE = 2**26
_MOST_COLUMNAR_VALUES_WHOLE = 2**28  # with a budget too: such files are made to be read by parts

Subset = Coreset | WeightedSubset


def check_settings(args: Namespace) -> None:
    make_module(args)
    obstacle = "--chunk-size" if args.chunk_size else _needs_all_rows(args, on_ranks=True)
    if ranks.count() > 1 and (obstacle or args.method == "paper"):
        obstacle = obstacle or "--method paper"
        raise UsageError(f"{obstacle} is for one process; under torchrun, leave it out")


def _needs_all_rows(args: Namespace, *, on_ranks: bool = False) -> str | None:
    """The first flag that rules out the other routes."""
    flags = ["initial", "groups", "groups_from"]
    flags += ["seed"] * (args.objective == "kcenter") + ["pool"] * (not on_ranks)
    given = (flag for flag in flags if getattr(args, flag) is not None)
    return next((f"--{flag.replace('_', '-')}" for flag in given), None)


def select(source: InputFile, args: Namespace, progress: Progress) -> tuple[Subset, str]:
    """The subset, and the name of the route."""
    module = make_module(args, **source.keywords, on_invalid=args.on_invalid, backend=args.backend)
    objective, options = unpack(module)
    rows = Chunked(source.table, options, args.device, args.chunk_size, progress)
    with ranks.all_succeeding(args.device):
        arguments = source.arguments()
    if ranks.count() > 1:
        return _across_ranks(module, source, rows, arguments), "ranks"
    if _goes_whole(source, args):
        progress.begin("selecting")
        with source.naming_rows():
            return cast(Any, module).select(rows.read(slice(None)), **arguments), "whole"
    cause = "--chunk-size splits the rows" if args.chunk_size else "memory cannot hold the rows"
    if flag := _needs_all_rows(args):
        raise ValueError(f"{cause}, but {flag} needs all rows at once; leave it out")
    if objective.takes_scores:
        with source.naming_rows():
            return result_of(module, multi_pass.select(objective, rows, **arguments)), "chunks"
    try:
        objective.streamed(len(rows))
    except ArgumentError as error:
        raise ValueError(f"{cause}, but {with_flags(error)}") from error
    with source.naming_rows():
        return result_of(module, two_pass.select(objective, rows)), "chunks"


def _goes_whole(source: InputFile, args: Namespace) -> bool:
    if args.chunk_size is not None:
        return args.chunk_size >= len(source.table)
    values = len(source.table) * source.table.width
    if args.method == "adaptive" and not _needs_all_rows(args):
        if args.size is None and args.ratio is None:
            return values <= _MOST_VALUES_WHOLE
        is_columnar = source.table.form in ("Parquet", "Arrow")
        if is_columnar and args.k is None and values > _MOST_COLUMNAR_VALUES_WHOLE:
            return False
    return source.fits()  # chunks would cost exact picks, or the method itself


def _across_ranks(
    module: Any, source: InputFile, rows: Chunked, arguments: dict[str, Any]
) -> Subset:
    shard = ranks.shard(len(rows))
    with ranks.all_succeeding(rows.device):
        if not source.fits(ranks.share_of_this_machine()):
            raise ValueError(
                f"the shards of {source.name} do not fit in this machine's memory; use more "
                "machines, or one process, which works by chunks"
            )
        # Here, where the file's row numbers are known.
        rows.progress.begin("scanning")
        with source.naming_rows():
            for part in rows.slices(shard):
                rows.convert(part)
        x = rows.read(shard)
    rows.progress.begin("selecting")
    if "scores" in arguments:
        arguments = {**arguments, "scores": arguments["scores"][shard]}
    return distributed.select(module, x, **arguments)
