"""`hypcore cluster`, `assign` and `info`."""

from __future__ import annotations

import platform
from argparse import Namespace
from collections.abc import Callable, Iterator
from importlib import metadata
from typing import Any

import torch
from torch import Tensor

from .. import __version__, backends, kcenter, kmeans
from .._util.progress import Progress
from ..clustering.assign import assign_rows
from ..rows.point_set import Repairs
from ..selection.outliers import Outliers
from .input import InputFile
from .job import fields_of, open_job
from .messages import (
    checking_flags,
    given_for,
    keywords_of,
    printable,
    refuse_foreign_flags,
    show_undecoded,
)
from .output import print_json, print_lines

CLUSTERINGS: dict[str, Callable[..., Any]] = {"kcenter": kcenter, "kmeans": kmeans}
_SHOWN = 8  # values of the first row


def cluster(args: Namespace) -> None:
    with open_job(args, _check_clustering) as job:
        if not job.input.fits():
            raise ValueError(
                f"{job.input.name} is too large to cluster in this machine's memory; cluster a "
                "subset from hypcore select, and label all rows with hypcore assign"
            )
        job.progress.begin("clustering")
        call = CLUSTERINGS[args.objective]
        keywords = given_for(call, args) | job.arguments | job.options._asdict()
        with job.input.naming_rows():
            result = call(job.rows().read(slice(None)), **keywords)
    found = fields_of(result, "radius", "lower_bound", "inertia", "indices", "centers")
    centers, clusters = found["centers"], result.labels.cpu()
    job.save("--centers", centers)
    job.draw("clusters", centers, clusters, found["radius"])
    weights = {"weight": keywords["sample_weight"]} if "sample_weight" in keywords else {}
    job.write([{"index": torch.arange(len(clusters)), "cluster": clusters, **weights}])
    fields = {"objective": args.objective, "k": args.k, **found, "clusters": clusters}
    job.report(f"{len(centers):,} centres", fields)


def _check_clustering(args: Namespace) -> None:
    refuse_foreign_flags(args, {name: keywords_of(call) for name, call in CLUSTERINGS.items()})
    with checking_flags():
        Outliers.read(args.outliers)


def assign(args: Namespace) -> None:
    with open_job(args) as job:
        centers = job.input.centers(args.saved_centers, job.options, args.device)
        rows, zero = job.rows(centers.given.dtype), torch.zeros((), dtype=torch.float64)
        found: dict[str, Any] = {"radius": zero, "inertia": 0.0, "counts": 0}

        def by_chunks() -> Iterator[dict[str, Tensor]]:
            repairs = []
            for part in rows.slices():
                with job.input.naming_rows():
                    chunk = rows.convert(part)
                repairs.append(Repairs.of(chunk))
                nearest = assign_rows(chunk, centers)
                found["radius"] = max(found["radius"], nearest.distances.max().cpu())
                found["inertia"] += float(nearest.distances.square().sum())
                found["counts"] += nearest.counts
                yield {"index": torch.arange(part.start, part.stop), "cluster": nearest.labels}
            Repairs.total(repairs).warn()

        job.progress.begin("assigning")
        parts = list(by_chunks()) if args.json else by_chunks()
        job.write(parts)
    clusters = torch.cat([part["cluster"] for part in parts]) if args.json else None
    job.report(f"{len(centers):,} centres", {**found, "clusters": clusters})


def info(args: Namespace) -> None:
    report = installation() if args.file is None else _how_read(args)
    if args.json:
        print_json(report)
        return
    lines = {name: _text(value) for name, value in report.items()}
    width = max(map(len, lines))
    print_lines([printable(f"{name:<{width}}  {text}") for name, text in lines.items()])


def installation() -> dict[str, Any]:
    # From the metadata, since importing geoopt is slow.
    versions = {name: _version(name) for name in ("torch", "geoopt", "numpy")}
    return {
        "torch_hypcore": __version__,
        "python": platform.python_version(),
        **versions,
        "threads": torch.get_num_threads(),
        **{f"{name}_backend": status._asdict() for name, status in backends().items()},
    }


def _version(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:  # after an install with --no-deps
        return None


def _how_read(args: Namespace) -> dict[str, Any]:
    with Progress.in_terminal() as progress:
        file = InputFile(args, progress)
    table = file.table
    return {
        **file.fields(),
        "dtype": table.dtype,
        "read_with": {name: show_undecoded(choice) for name, choice in table.choices.items()},
        "first_label": None if table.labels is None else file.labels([0])[0],
        "first_row": table.take(slice(1))[0].tolist(),
    }


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name}: {_text(item)}" for name, item in value.items()) or "-"
    if isinstance(value, list):
        return " ".join(f"{item:.6g}" for item in value[:_SHOWN]) + " ..." * (len(value) > _SHOWN)
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "-" if value is None else str(value)
