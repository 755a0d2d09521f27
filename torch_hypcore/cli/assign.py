"""`hypcore assign`."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator

import torch
from torch import Tensor

from .. import io
from .._util.errors import InvalidRowError
from .._util.progress import Progress
from ..clustering.assign import assign_rows
from ..rows.conversion import Options
from ..rows.point_set import PointSet, Repairs
from ..rows.sources import Chunked, read_rows
from . import ranks
from .memberships import open_target, write_memberships
from .messages import UsageError, rounded_up, say, with_flags
from .output import print_json
from .source import Source, inputs


def run(args: Namespace) -> None:
    if ranks.count() > 1:
        raise UsageError("assign runs in one process; start it without torchrun")
    target = open_target(args, [*inputs(args), args.centers])
    with Progress.in_terminal(wanted=not args.quiet) as progress:
        source = Source(args, progress)
        options = Options(**source.keywords, on_invalid=args.on_invalid, backend=args.backend)
        centers = _read_centers(args, source, options)
        rows = Chunked(
            source.table, options, args.device, args.chunk_size, progress, centers.given.dtype
        )
        tally = _Tally(source, rows, centers)
        progress.begin("assigning")
        parts = list(tally.clusters()) if args.json else tally.clusters()
        if target is not None or not args.json:
            write_memberships(source, parts, target, args.labels)
    if args.json:
        labels = source.labels(range(len(rows))) if args.labels else None
        figures = {"radius": tally.radius, "inertia": tally.inertia, "counts": tally.counts}
        print_json(
            {**source.report(), **figures, "clusters": torch.cat(list(parts)), "labels": labels}
        )
    if not args.quiet:
        say(source.summary())
        say(
            f"{len(centers):,} centres; radius {rounded_up(tally.radius)}; "
            f"sum of squared distances {tally.inertia:.6g}"
        )


class _Tally:
    """The figures are whole once `clusters` is used up."""

    def __init__(self, source: Source, rows: Chunked, centers: PointSet) -> None:
        self._source, self._rows, self._centers = source, rows, centers
        self.radius, self.inertia = 0.0, 0.0
        self.counts = torch.zeros_like(centers.w, dtype=torch.int64)

    def clusters(self) -> Iterator[Tensor]:
        repairs = []
        for part in self._rows.slices():
            with self._source.naming_rows():
                chunk = self._rows.convert(part)
            labels, distances, counts = assign_rows(chunk, self._centers)
            repairs.append(Repairs.of(chunk))
            self.radius = max(self.radius, float(distances.max()))
            self.inertia += float(distances.square().sum())
            self.counts += counts
            yield labels
        Repairs.total(repairs).warn()


def _read_centers(args: Namespace, source: Source, options: Options) -> PointSet:
    """In the wider of their own dtype and that of the rows."""
    table = io.read(args.centers)
    if table.width != source.table.width or len(table) == 0:
        raise ValueError(
            f"{args.centers} holds {len(table):,} centres of {table.width} columns, and the rows "
            f"of {source.name} have {source.table.width}; pass the centres of such rows"
        )
    centers, sample = (
        read_rows(own, slice(stop), args.device) for own, stop in ((table, None), (source.table, 0))
    )
    try:
        return options._replace(on_invalid="raise").convert(
            centers.to(torch.promote_types(centers.dtype, sample.dtype))
        )
    except InvalidRowError as error:
        raise ValueError(
            f"{args.centers}: centre {error.index[0]} {with_flags(error.fault)}; pass the --c and "
            "--coordinates with which the centres were found"
        ) from error
