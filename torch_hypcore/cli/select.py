"""`hypcore select`."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from .. import Coreset, HyperbolicKCenterCoreset
from .messages import checking_flags, printable, rounded_down, rounded_up, say
from .output import ARRAY_SUFFIXES, Result, Target, deliver
from .progress import Progress
from .source import Source

_SETTINGS = ("k", "eps", "max_size", "method", "size", "ratio", "on_invalid", "backend")


def run(args: Namespace) -> None:
    settings = {name: getattr(args, name) for name in _SETTINGS}
    with checking_flags():
        HyperbolicKCenterCoreset(**settings)
    target = None
    if args.output is not None:
        target = Target("-o", args.output, ARRAY_SUFFIXES, [args.file])
    with Progress(wanted=not args.quiet) as progress:
        source = Source(args, progress)
        progress.begin("selecting")
        module = HyperbolicKCenterCoreset(**settings, **source.keywords)
        with source.naming_rows():
            coreset = module.select(source.table.take(slice(None)).to(args.device))
    _report(args, source, coreset, target)


def _report(args: Namespace, source: Source, coreset: Coreset, target: Target | None) -> None:
    indices = coreset.indices.cpu()
    labels = source.labels(indices.tolist()) if args.labels else None
    result: Result = indices if labels is None else list(map(printable, labels))
    report: dict[str, Any] = {
        **source.report(),
        "k": args.k,
        "size": len(indices),
        "eps": coreset.eps,
        "lower_bound": coreset.lower_bound,
        "cover_radius": coreset.cover_radius,
        "indices": indices,
        "labels": labels,
    }
    deliver(result, target, report if args.json else None)
    if not args.quiet:
        say(source.summary())
        say(_summary(coreset, len(source.table), args.k))


def _summary(coreset: Coreset, rows: int, k: int | None) -> str:
    parts = [f"kept {len(coreset.indices):,} of {rows:,} rows"]
    if coreset.cover_radius is not None:
        parts.append(f"cover radius {rounded_up(coreset.cover_radius)}")
    if coreset.eps is not None and coreset.lower_bound is not None:
        proved = f"eps={rounded_up(coreset.eps)}" if coreset.eps.isfinite() else "no eps"
        parts.append(f"{proved} proved for k={k}")
        parts.append(f"best radius at least {rounded_down(coreset.lower_bound)}")
    return "; ".join(parts)
