"""`hypcore select`, `cluster`, `assign` and `info`."""

from __future__ import annotations

import inspect
import platform
import warnings
from argparse import Namespace
from collections.abc import Callable, Container, Iterator, Mapping
from importlib import metadata
from typing import Any

import torch
from torch import Tensor

from .. import __version__, backends, kcenter, kmeans
from .._util.progress import Progress
from ..clustering.assign import assign_rows
from ..rows.point_set import Repairs
from ..rows.sources import Chunked, read_rows
from ..selection.outliers import Outliers
from . import ranks, routes
from .input import InputFile
from .job import open_job
from .messages import (
    UsageError,
    as_flag,
    checking_flags,
    printable,
    rounded_down,
    rounded_up,
    show_undecoded,
)
from .output import print_json, print_lines

CLUSTERINGS: dict[str, Callable[..., Any]] = {"kcenter": kcenter, "kmeans": kmeans}

# The library's keyword for a flag, less any "_from", where the two differ.
_KEYWORDS = {"seed": "generator", "groups": "batch"}
_HOW = {"whole": "", "chunks": ", by chunks", "ranks": ", across ranks"}
_SHOWN = 8  # values of the first row


def select(args: Namespace) -> None:
    with ranks.joined(args.device) as args.device:
        if not (leads := ranks.is_first()):
            warnings.simplefilter("ignore")  # every rank gets the same ones
        with ranks.all_succeeding(args.device):
            routes.check_settings(args)
        with open_job(args) as job:
            with ranks.all_succeeding(args.device):
                if args.plot is not None and not job.input.fits():
                    raise ValueError(f"{job.input.name} is too large to plot; leave out --plot")
            subset, route = routes.select(job.input, args, job.progress)
    if not leads:
        return
    found = _fields(subset, "eps", "lower_bound", "cover_radius", "indices", "weights")
    indices, weights, groups = found["indices"], found["weights"], job.input.groups
    job.draw("coreset", indices, None if groups else found["cover_radius"], weights=weights)
    job.save("--weights", weights)
    job.write_picks(indices, **({} if weights is None else {"weight": weights}))
    fields = {"route": route, "objective": args.objective, "k": args.k, "size": len(indices)}
    kept = f"kept {len(indices):,} of {len(job.input):,} rows{_HOW[route]}"
    summary = [kept, *_figures(args, found, is_bound=route == "chunks")]
    job.report({**fields, **found, "groups": groups}, summary, indices)


def cluster(args: Namespace) -> None:
    _refuse_foreign_flags(args, {name: _parameters(call) for name, call in CLUSTERINGS.items()})
    with checking_flags():
        Outliers.read(args.outliers)
    with open_job(args) as job:
        if not job.input.fits():
            raise ValueError(
                f"{job.input.name} is too large to cluster in this machine's memory; cluster a "
                "subset from hypcore select, and label all rows with hypcore assign"
            )
        job.progress.begin("clustering")
        call, arguments = CLUSTERINGS[args.objective], job.input.arguments()
        with job.input.naming_rows():
            x = read_rows(job.input.table, slice(None), args.device)
            result = call(x, **_given_for(call, args) | arguments | job.options._asdict())
    found = _fields(result, "radius", "lower_bound", "inertia", "indices", "centers")
    centers, clusters = found["centers"], result.labels.cpu()
    job.save("--centers", centers)
    job.draw("clusters", centers, clusters, found["radius"])
    weights = {"weight": arguments["sample_weight"]} if "sample_weight" in arguments else {}
    job.write_each_row([{"cluster": clusters, **weights}])
    fields = {"objective": args.objective, "k": args.k, **found, "clusters": clusters}
    job.report(fields, [f"{len(centers):,} centres", *_figures(args, found)])


def assign(args: Namespace) -> None:
    with open_job(args) as job:
        centers = job.input.centers(args.saved_centers, job.options, args.device)
        dtype, counts = centers.given.dtype, torch.zeros_like(centers.w, dtype=torch.int64)
        rows = Chunked(
            job.input.table, job.options, args.device, args.chunk_size, job.progress, dtype
        )
        found: dict[str, Any] = {"radius": 0.0, "inertia": 0.0, "counts": counts}

        def by_chunks() -> Iterator[dict[str, Tensor]]:
            repairs = []
            for part in rows.slices():
                with job.input.naming_rows():
                    chunk = rows.convert(part)
                repairs.append(Repairs.of(chunk))
                nearest = assign_rows(chunk, centers)
                found["radius"] = max(found["radius"], float(nearest.distances.max()))
                found["inertia"] += float(nearest.distances.square().sum())
                found["counts"] += nearest.counts
                yield {"cluster": nearest.labels}
            Repairs.total(repairs).warn()

        job.progress.begin("assigning")
        parts = list(by_chunks()) if args.json else by_chunks()
        job.write_each_row(parts)
    clusters = torch.cat([part["cluster"] for part in parts]) if args.json else None
    summary = [f"{len(centers):,} centres", *_figures(args, found)]
    job.report({**found, "clusters": clusters}, summary)


def _parameters(*calls: Callable[..., Any]) -> set[str]:
    return {name for call in calls for name in inspect.signature(call).parameters}


def _given_for(call: Callable[..., Any], args: Namespace) -> dict[str, Any]:
    """The flags that were given, and that `call` takes under the same name."""
    return {flag: getattr(args, flag) for flag in _parameters(call).intersection(args.given)}


def _refuse_foreign_flags(args: Namespace, takes: Mapping[str, Container[str]]) -> None:
    """Raises for a flag whose keyword other objectives take, and the chosen one does not."""
    for flag in args.given:
        stem = flag.removesuffix("_from")
        owners = [name for name, keywords in takes.items() if _KEYWORDS.get(stem, stem) in keywords]
        if owners and args.objective not in owners:
            raise UsageError(
                f"{as_flag(flag)} does not apply to --objective {args.objective}; leave it out, "
                f"or pass --objective {' or '.join(owners)}"
            )


def _fields(result: object, *names: str) -> dict[str, Any]:
    """On the CPU, and None where the result has no such field."""
    values = {name: getattr(result, name, None) for name in names}
    return {name: None if value is None else value.cpu() for name, value in values.items()}


def _figures(args: Namespace, found: Mapping[str, Any], *, is_bound: bool = False) -> Iterator[str]:
    """Those of a result, in words. With groups, each is the one that holds in all of them."""
    for name in ("radius", "cover_radius"):
        if (radius := found.get(name)) is not None:
            noun = name.replace("_", " ") + " at most" * is_bound
            scope = " without the outliers" if args.outliers else ""
            yield f"{noun} {rounded_up(torch.as_tensor(radius, dtype=torch.float64).max())}{scope}"
    if (eps := found.get("eps")) is not None:
        proved = f"eps={rounded_up(eps.max())}" if eps.max().isfinite() else "no eps"
        yield f"{proved} proved for k={args.k}"
    if (lower_bound := found.get("lower_bound")) is not None:
        yield f"best radius at least {rounded_down(lower_bound.min())}"
    if (inertia := found.get("inertia")) is not None:
        yield f"sum of squared distances {float(inertia):.6g}"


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
        source = InputFile(args, progress)
    table = source.table
    return {
        **source.fields(),
        "dtype": table.dtype,
        "read_with": {name: show_undecoded(choice) for name, choice in table.choices.items()},
        "first_label": None if table.labels is None else source.labels([0])[0],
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
