"""Each row's cluster, as `cluster` and `assign` write it."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from .output import OUTPUT_SUFFIXES, Result, Target, print_lines
from .source import Source
from .tables import TABLE_SUFFIXES, table_of


def open_target(args: Namespace, taken: list[str]) -> Target | None:
    if args.output is None:
        return None
    return Target(
        "-o", args.output, (".txt", *TABLE_SUFFIXES) if args.labels else OUTPUT_SUFFIXES, taken
    )


def write_memberships(
    source: Source,
    parts: Iterable[Tensor],
    target: Target | None,
    labelled: bool,
    weights: Tensor | None = None,
) -> None:
    """`parts` hold the clusters of all rows in turn. Each is written before the next is made."""

    def numbered() -> Iterator[tuple[range, Tensor]]:
        start = 0
        for clusters in parts:
            yield range(start, start + len(clusters)), clusters.cpu()
            start += len(clusters)

    def results() -> Iterator[Result]:
        for rows, clusters in numbered():
            if labelled:
                pairs = zip(source.labels(rows, as_lines=True), clusters.tolist(), strict=True)
                yield [f"{label}\t{cluster}" for label, cluster in pairs]
            else:
                yield clusters

    def columns() -> Iterator[dict[str, Tensor | list[str]]]:
        for rows, clusters in numbered():
            yield {
                "index": torch.arange(rows.start, rows.stop),
                **({} if source.table.labels is None else {"label": source.labels(rows)}),
                "cluster": clusters,
                **({} if weights is None else {"weight": weights[rows.start : rows.stop]}),
            }

    if target is not None and target.is_table:
        target.save_table(map(table_of, columns()), source.plain_space())
    elif target is not None:
        target.save_parts(results(), len(source.table))
    else:
        for result in results():
            print_lines(result)
