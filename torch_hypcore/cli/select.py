"""`hypcore select`."""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from torch import Tensor

from .._util.progress import Progress
from ..selection.modules import Coreset, WeightedSubset
from . import picture, ranks, routes
from .messages import rounded_down, rounded_up, say
from .output import ARRAY_SUFFIXES, OUTPUT_SUFFIXES, Result, Target, deliver, print_json
from .source import Source, inputs
from .tables import table_of

if TYPE_CHECKING:
    import pyarrow as pa

_HOW = {"whole": "", "chunks": ", by chunks", "ranks": ", across ranks"}
_ROWS_EACH_PART = 2**16


def run(args: Namespace) -> None:
    with ranks.joined(args.device) as args.device:
        if not (leads := ranks.is_first()):
            warnings.simplefilter("ignore")  # every rank gets the same ones
        with Progress.in_terminal(wanted=leads and not args.quiet) as progress:
            with ranks.all_succeeding(args.device):
                routes.check_settings(args)
                target, weights, plot = _open_targets(args) if leads else (None, None, None)
                source = Source(args, progress)
                if plot is not None and not source.fits(routes.BYTES_EACH_VALUE):
                    raise ValueError(f"{source.name} is too large to plot; leave out --plot")
            subset, route = routes.select(source, args, progress)
    if plot is not None:
        picture.draw_subset(plot, source, subset, args.on_invalid)
    if leads:
        if weights is not None and isinstance(subset, WeightedSubset):
            weights.save(subset.weights.cpu())
        _report(args, source, subset, route, target)


def _open_targets(args: Namespace) -> tuple[Target | None, Target | None, Target | None]:
    target = weights = None
    taken = inputs(args)
    if args.output is not None:
        target = Target("-o", args.output, OUTPUT_SUFFIXES, taken)
    if args.weights is not None:
        weights = Target("--weights", args.weights, ARRAY_SUFFIXES, taken)
    return target, weights, None if args.plot is None else picture.open_target(args.plot, taken)


def _report(
    args: Namespace, source: Source, subset: routes.Subset, route: str, target: Target | None
) -> None:
    indices = subset.indices.cpu()
    labels = source.labels(indices.tolist()) if args.labels and args.json else None
    result: Result = source.labels(indices.tolist(), as_lines=True) if args.labels else indices
    if isinstance(subset, WeightedSubset) and (target is None or target.suffix == ".txt"):
        names = result.tolist() if isinstance(result, Tensor) else result
        result = [f"{name}\t{w!r}" for name, w in zip(names, subset.weights.tolist(), strict=True)]
    report: dict[str, Any] = {
        **source.report(),
        "route": route,
        "objective": args.objective,
        "k": args.k,
        "size": len(indices),
        **{name: getattr(subset, name, None) for name in ("eps", "lower_bound", "cover_radius")},
        "indices": indices,
        "weights": getattr(subset, "weights", None),
        "labels": labels,
        "groups": None if source.groups is None else source.groups.names,
    }
    if target is not None and target.is_table:
        key = source.table.choices.get("key", "embedding") if source.table.records else "embedding"
        target.save_table(_tables(args, source, subset), {**source.plain_space(), "key": key})
        if args.json:
            print_json(report)
    else:
        deliver(result, target, report if args.json else None)
    if not args.quiet:
        say(source.summary())
        kept = f"kept {len(indices):,} of {len(source.table):,} rows{_HOW[route]}"
        say(
            "; ".join(
                [kept, *(_bounds(subset, args, route) if isinstance(subset, Coreset) else [])]
            )
        )


def _tables(args: Namespace, source: Source, subset: routes.Subset) -> Iterator[pa.Table]:
    """The picked rows, with what the command knows of them and then the input's own columns."""
    table, records = source.table, source.table.records
    given = [] if records is None else records.names
    for start in range(0, max(1, len(subset.indices)), _ROWS_EACH_PART):
        part = slice(start, start + _ROWS_EACH_PART)
        indices = subset.indices[part].cpu()
        columns: dict[str, Tensor | list[str]] = {"index": indices}
        # What is only a copy of one of the input's columns displaces none.
        if table.labels is not None and (args.names or "label" not in given):
            columns["label"] = source.labels(indices.tolist())
        if source.groups is not None and (args.groups or "group" not in given):
            columns["group"] = [source.groups.names[i] for i in source.groups.ids[indices].tolist()]
        if isinstance(subset, WeightedSubset):
            columns["weight"] = subset.weights[part].cpu()
        if records is None or "key" not in table.choices:
            columns["embedding"] = table.take(indices)
        yield table_of(columns, None if records is None else records.take(indices.numpy()))


def _bounds(coreset: Coreset, args: Namespace, route: str) -> list[str]:
    """With groups, each bound is the one that holds in all of them."""
    parts = []
    if coreset.cover_radius is not None:
        bound = "at most " if route == "chunks" else ""
        scope = " without the outliers" if args.outliers else ""
        parts.append(f"cover radius {bound}{rounded_up(coreset.cover_radius.max())}{scope}")
    if coreset.eps is not None and coreset.lower_bound is not None:
        eps = coreset.eps.max()
        proved = f"eps={rounded_up(eps)}" if eps.isfinite() else "no eps"
        parts.append(f"{proved} proved for k={args.k}")
        parts.append(f"best radius at least {rounded_down(coreset.lower_bound.min())}")
    return parts
