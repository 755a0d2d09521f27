"""`hypcore select`, and its three routes: whole, by chunks, or across ranks.

It names no objective. A flag applies to a module whose constructor, `select` or result has it.
"""

from __future__ import annotations

import os
from argparse import Namespace
from typing import Any

from torch import Tensor

from .. import distributed, label_agreement, rarity
from .._util.errors import Keyword
from ..rows.sources import OnDisk
from ..selection.modules import MODULES
from ..selection.objective import NeedsAllRowsError
from .job import Job, count_ranks, fields_of, open_job
from .messages import (
    UsageError,
    as_flag,
    checking_flags,
    given_for,
    keywords_of,
    refuse_foreign_flags,
    with_flags,
)

# Past this many values, the guarantee mode goes by chunks, which cost it nothing in ε. The number
# is fixed, so that the result does not depend on the machine.
_MOST_VALUES_WHOLE = 2**26
_MOST_COLUMNAR_VALUES_WHOLE = 2**28  # with a budget too: such files are made to be read by parts
_WHOLE_ONLY = ("initial", "groups", "groups_from", "min_agreement", "rarity")
_HOW = {"whole": "", "chunks": ", by chunks", "ranks": ", across ranks"}


def select(args: Namespace) -> None:
    with open_job(args, _check_flags, ranks=True) as job:
        kind = MODULES[args.objective]
        module = kind(**given_for(kind, args) | job.options._asdict())
        subset, route, doubted = (
            (*_across_ranks(module, job), None)
            if job.ranks.count > 1
            else _alone(module, job, args)
        )
    if job.ranks.rank > 0:
        return
    found = fields_of(subset, "eps", "lower_bound", "cover_radius", "indices", "weights")
    indices, weights, groups = found["indices"], found["weights"], job.input.groups
    job.draw("coreset", indices, None if groups else found["cover_radius"], weights=weights)
    job.save("--weights", weights)
    job.write([{"index": indices} | ({} if weights is None else {"weight": weights})])
    fields = {"route": route, "objective": args.objective, "k": args.k, "size": len(indices)}
    kept = f"kept {len(indices):,} of {len(job.input):,} rows{_HOW[route]}"
    kept += "" if doubted is None else f"; passed over {doubted:,} doubted rows"
    job.report(kept, {**fields, "doubted": doubted, **found, "groups": groups}, indices)


def _check_flags(args: Namespace) -> None:
    takes = {name: keywords_of(own, own.select, own.result_type) for name, own in MODULES.items()}
    refuse_foreign_flags(args, takes)
    if args.groups is not None and args.groups_from is not None:
        raise UsageError("--groups and --groups-from both name the groups; pass only one of them")
    if args.rarity and (args.scores or args.scores_from):
        raise UsageError("--rarity stands in for other scores; pass only one of them")
    kind = MODULES[args.objective]
    with checking_flags():
        kind(**given_for(kind, args))
    if count_ranks() > 1:
        # Across ranks, only a module that takes scores takes a generator.
        flags = "chunk_size", "method", *_WHOLE_ONLY, *["seed"] * (not kind.takes_scores)
        if flag := next((flag for flag in flags if flag in args.given), None):
            obstacle = f"{as_flag(flag)} {getattr(args, flag)}".removesuffix(" True")
            raise UsageError(f"{obstacle} is for one process; under torchrun, leave it out")


def _alone(module: Any, job: Job, args: Namespace) -> tuple[Any, str, int | None]:
    """The module's result, the name of the route, and how many rows were doubted."""
    table, classes = job.input.table, None if args.min_agreement is None else job.input.classes()
    if args.chunk_size is not None:
        should_split = must_split = args.chunk_size < len(table)
        cause = "--chunk-size splits the rows"
    else:
        values, has_budget = len(table) * table.width, {"size", "ratio"}.intersection(args.given)
        is_large = values > (_MOST_COLUMNAR_VALUES_WHOLE if has_budget else _MOST_VALUES_WHOLE)
        should_split = is_large and (not has_budget or table.form in ("Parquet", "Arrow"))
        must_split, cause = not job.input.fits(), "memory cannot hold the rows"
    with job.input.naming_rows():
        if should_split or must_split:
            try:
                return _by_chunks(module, job, args), "chunks", None
            except NeedsAllRowsError as error:
                if must_split:
                    raise ValueError(f"{cause}, but {with_flags(error)}") from error
        x = job.rows().read(slice(None))
        job.arguments |= _scored(x, classes, job, args)
        mask = job.arguments.get("mask")
        doubted = None if mask is None else int(x.isfinite().all(1)[~mask].sum())
        job.progress.begin("selecting")
        return module.select(x, **job.arguments), "whole", doubted


def _scored(x: Tensor, classes: list[str] | None, job: Job, args: Namespace) -> dict[str, Tensor]:
    """The `mask` and `scores` that flags ask for. Rarity is among the rows that the mask shows."""
    found, keywords = {}, {"batch": job.arguments.get("batch"), **job.options._asdict()}
    job.progress.begin("scoring")
    if classes is not None:
        found["mask"] = label_agreement(x, classes, **keywords) >= args.min_agreement
    if args.rarity:
        found["scores"] = rarity(x, **found, **keywords)
    return found


def _by_chunks(module: Any, job: Job, args: Namespace) -> Any:
    if flag := next((flag for flag in _WHOLE_ONLY if flag in args.given), None):
        raise NeedsAllRowsError("{} needs all rows at once; leave it out", Keyword(flag))
    columns = dict(job.arguments)
    generator = columns.pop("generator", None)
    source = OnDisk(job.rows(), {name: own.to(args.device) for name, own in columns.items()})
    return module.select_from(source, generator)


def _across_ranks(module: Any, job: Job) -> tuple[Any, str]:
    rows, rank, count = job.rows(), job.ranks.rank, job.ranks.count
    shard = slice(len(rows) * rank // count, len(rows) * (rank + 1) // count)
    with job.ranks.all_succeeding():
        if not job.input.fits(int(os.environ["LOCAL_WORLD_SIZE"]) / count):
            raise ValueError(
                f"the shards of {job.input.name} do not fit in this machine's memory; use more "
                "machines, or one process, which works by chunks"
            )
        # Here, where the file's row numbers are known.
        job.progress.begin("scanning")
        with job.input.naming_rows():
            for part in rows.slices(shard):
                rows.convert(part)
        x = rows.read(shard)
    job.progress.begin("selecting")
    scores = {"scores": job.arguments["scores"][shard]} if "scores" in job.arguments else {}
    return distributed.select(module, x, **job.arguments | scores), "ranks"
