"""The three ways to select from a file: whole, by chunks, or across ranks."""

from __future__ import annotations

from argparse import Namespace
from typing import Any, cast

from .. import distributed
from .._util.errors import Keyword
from .._util.progress import Progress
from ..rows.sources import Chunked, OnDisk
from ..selection.modules import Coreset, WeightedSubset
from ..selection.objective import NeedsAllRowsError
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
    module = make_module(args)
    flags = ["chunk_size", "initial", "groups", "groups_from"]
    flags += [] if module.takes_scores else ["seed"]
    given = [f"--{flag.replace('_', '-')}" for flag in flags if getattr(args, flag) is not None]
    if ranks.count() > 1 and (given or args.method == "paper"):
        obstacle = given[0] if given else "--method paper"
        raise UsageError(f"{obstacle} is for one process; under torchrun, leave it out")


def select(source: InputFile, args: Namespace, progress: Progress) -> tuple[Subset, str]:
    """The subset, and the name of the route."""
    module = make_module(args, **source.keywords, on_invalid=args.on_invalid, backend=args.backend)
    rows = Chunked(source.table, module.options, args.device, args.chunk_size, progress)
    with ranks.all_succeeding(args.device):
        arguments = source.arguments()
    if ranks.count() > 1:
        return _across_ranks(module, source, rows, arguments), "ranks"
    if args.chunk_size is None:
        must_split, cause = not source.fits(), "memory cannot hold the rows"
    else:
        must_split, cause = args.chunk_size < len(rows), "--chunk-size splits the rows"
    with source.naming_rows():
        if must_split or _is_better_by_chunks(source, args):
            try:
                return _by_chunks(module, rows, args, arguments), "chunks"
            except NeedsAllRowsError as error:
                if must_split:
                    raise ValueError(f"{cause}, but {with_flags(error)}") from error
        progress.begin("selecting")
        return cast(Any, module).select(rows.read(slice(None)), **arguments), "whole"


def _is_better_by_chunks(source: InputFile, args: Namespace) -> bool:
    values = len(source.table) * source.table.width
    if args.chunk_size is not None:
        return False
    if args.size is None and args.ratio is None:
        return values > _MOST_VALUES_WHOLE
    return source.table.form in ("Parquet", "Arrow") and values > _MOST_COLUMNAR_VALUES_WHOLE


def _by_chunks(module: Any, rows: Chunked, args: Namespace, arguments: dict[str, Any]) -> Subset:
    for name in ("initial", "groups", "groups_from"):
        if getattr(args, name) is not None:
            raise NeedsAllRowsError("{} needs all rows at once; leave it out", Keyword(name))
    columns = {name: arguments[name].to(rows.device) for name in {"scores"} & arguments.keys()}
    return module.select_from(OnDisk(rows, columns), arguments.get("generator"))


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
