"""`hypcore cluster`."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from torch import Tensor

from .. import kcenter, kmeans
from .._util.progress import Progress
from ..rows.sources import read_rows
from ..selection.outliers import Outliers
from . import picture, ranks
from .memberships import open_target, write_memberships
from .messages import UsageError, checking_flags, rounded_down, rounded_up, say
from .objective import generator_of, refuse_flags
from .output import ARRAY_SUFFIXES, Target, print_json
from .source import Source, inputs

_BYTES_EACH_VALUE = 32
# The flags that only one objective takes, with their defaults.
OWN_FLAGS: dict[str, dict[str, Any]] = {
    "kcenter": {"discrete": False, "outliers": None},
    "kmeans": {"seed": None, "sample_weight": None, "sample_weight_from": None},
}


def run(args: Namespace) -> None:
    if ranks.count() > 1:
        raise UsageError("cluster runs in one process; start it without torchrun")
    other = "kmeans" if args.objective == "kcenter" else "kcenter"
    refuse_flags(args, OWN_FLAGS[other], other)
    with checking_flags():
        Outliers.read(args.outliers)
    taken = inputs(args)
    target, centers = open_target(args, taken), None
    if args.centers is not None:
        centers = Target("--centers", args.centers, ARRAY_SUFFIXES, taken)
    plot = None if args.plot is None else picture.open_target(args.plot, taken)

    with Progress.in_terminal(wanted=not args.quiet) as progress:
        source = Source(args, progress)
        if not source.fits(_BYTES_EACH_VALUE):
            raise ValueError(
                f"{source.name} is too large to cluster in this machine's memory; cluster a "
                "subset from hypcore select, and label all rows with hypcore assign"
            )
        progress.begin("clustering")
        weights = source.numbers("weight", args.sample_weight, args.sample_weight_from)
        found, summary = _cluster(source, args, weights)

    if centers is not None:
        centers.save(found["centers"].cpu())
    if plot is not None:
        picture.draw_clusters(plot, source, found, args.on_invalid)
    if target is not None or not args.json:
        write_memberships(source, [found["clusters"]], target, args.labels, weights)
    if args.json:
        labels = source.labels(range(len(source.table))) if args.labels else None
        figures = dict.fromkeys(("radius", "lower_bound", "inertia", "indices"))
        report = {"objective": args.objective, "k": args.k, **figures, **found, "labels": labels}
        print_json({**source.report(), **report})
    if not args.quiet:
        say(source.summary())
        say(f"{len(found['centers']):,} centres; {summary}")


def _cluster(source: Source, args: Namespace, weights: Tensor | None) -> tuple[dict[str, Any], str]:
    """The fields of the report, and the figures in words."""
    settings = {**source.keywords, "on_invalid": args.on_invalid, "backend": args.backend}
    with source.naming_rows():
        x = read_rows(source.table, slice(None), args.device)
        if args.objective == "kmeans":
            means = kmeans(
                x, args.k, sample_weight=weights, generator=generator_of(args), **settings
            )
            fields = {"inertia": means.inertia, "centers": means.centers, "clusters": means.labels}
            return fields, f"sum of squared distances {float(means.inertia):.6g}"
        found = kcenter(x, args.k, args.discrete, outliers=args.outliers, **settings)
    report = found._asdict()
    report["clusters"] = report.pop("labels")
    scope = " without the outliers" if args.outliers else ""
    bound = f"best radius at least {rounded_down(found.lower_bound)}"
    return report, f"radius {rounded_up(found.radius)}{scope}; {bound}"
