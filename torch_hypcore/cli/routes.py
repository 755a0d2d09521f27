"""The three ways to select from a file: whole, by chunks, or across ranks."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import torch

from .. import distributed
from ..module import HyperbolicKCenterCoreset
from ..selection.coreset import Coreset
from ..selection.settings import Budget, choose_mode
from ..stream import CoresetStream
from . import chunked, ranks
from .messages import UsageError, checking_flags
from .progress import Progress
from .source import Source

# Past this many values, the guarantee mode goes by chunks, which cost it nothing in ε. The number
# is fixed, so that the result does not depend on the machine.
_MOST_VALUES_WHOLE = 2**26
BYTES_EACH_VALUE = 32  # of a selection from all rows at once


def check_settings(args: Namespace) -> None:
    with checking_flags():
        choose_mode(**_mode_keywords(args))
    if ranks.count() > 1 and (args.chunk_size or args.method == "paper"):
        obstacle = "--chunk-size" if args.chunk_size else "--method paper"
        raise UsageError(f"{obstacle} is for one process; under torchrun, leave it out")


def select(source: Source, args: Namespace, progress: Progress) -> tuple[Coreset, str]:
    """The coreset, and the name of the route."""
    shared = {**source.keywords, "on_invalid": args.on_invalid, "backend": args.backend}
    module = HyperbolicKCenterCoreset(**_mode_keywords(args), **shared)
    if ranks.count() > 1:
        return _across_ranks(module, source, args, progress), "ranks"
    if (keywords := _stream_keywords(source, args)) is not None:
        with checking_flags():
            stream = CoresetStream(**keywords, **shared)
        return chunked.select(stream, source, args, progress), "chunks"
    progress.begin("selecting")
    with source.naming_rows():
        return module.select(source.table.take(slice(None)).to(args.device)), "whole"


def _mode_keywords(args: Namespace) -> dict[str, Any]:
    return {n: getattr(args, n) for n in ("k", "eps", "max_size", "method", "size", "ratio")}


def _stream_keywords(source: Source, args: Namespace) -> dict[str, Any] | None:
    """None if the file is to be taken whole."""
    rows, mode = len(source.table), choose_mode(**_mode_keywords(args))
    if args.chunk_size is not None:
        whole = args.chunk_size >= rows
    elif isinstance(mode, Budget) or mode.method == "paper":
        # Chunks would cost exact picks, or the method itself.
        whole = source.fits(BYTES_EACH_VALUE)
    else:
        whole = rows * source.table.width <= _MOST_VALUES_WHOLE
    if whole:
        return None
    if isinstance(mode, Budget) and mode.k is None:
        return {"size": mode.share_of(rows) if args.size is None else args.size}
    if not isinstance(mode, Budget) and mode.method == "adaptive":
        return {"k": mode.k, "eps": mode.eps, "max_size": mode.max_size}
    obstacle = "--k with a budget" if isinstance(mode, Budget) else "--method paper"
    cause = "--chunk-size splits them" if args.chunk_size else "memory cannot hold them"
    raise ValueError(
        f"{obstacle} needs all rows at once, and {cause}; pass --k and --eps, with --max-size to "
        "limit the rows"
    )


def _across_ranks(
    module: HyperbolicKCenterCoreset, source: Source, args: Namespace, progress: Progress
) -> Coreset:
    shard = ranks.shard(len(source.table))
    with ranks.failing_together():
        if not source.fits(BYTES_EACH_VALUE * ranks.share_of_this_machine()):
            raise ValueError(
                f"the shards of {source.name} do not fit in this machine's memory; use more "
                "machines, or one process, which works by chunks"
            )
        # Here, where the file's row numbers are known.
        progress.begin("scanning")
        for _ in chunked.scan(range(shard.start, shard.stop), source, args, progress):
            pass
        x = source.table.take(shard).to(args.device)
    progress.begin("selecting")
    return distributed.select(module, x, ids=torch.arange(shard.start, shard.stop, device=x.device))
