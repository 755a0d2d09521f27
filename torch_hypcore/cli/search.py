"""`hypcore neighbors`, `deduplicate` and `score`. The first two may take a second file."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from ..neighbors import duplicates, knn, radius_neighbors
from ..neighbors.scores import label_agreement, rarity
from ..rows.sources import read_rows
from .input import InputFile
from .job import Job, fields_of, open_job
from .messages import UsageError, as_flag
from .output import TABLE_SUFFIXES, Column, OutputFile, print_lines, table_of

_PAIRS_EACH_PART = 2**18
_CLASHES = (
    ("radius", "centered"),
    ("k", "max_neighbors"),
    ("against", "scores"),
    ("against", "scores_from"),
    ("groups", "groups_from"),
)

_End = tuple[InputFile, str, Tensor]  # of pairs: a file, the column of its labels, and its rows


def neighbors(args: Namespace) -> None:
    with open_job(args, _check_flags) as job:
        x = _whole(job.input, args)
        asking, queries, batch = _second(job, args, args.queries)
        keywords: dict[str, Any] = job.arguments | job.options._asdict() | {"query_batch": batch}
        job.progress.begin("searching")
        with job.input.naming_rows():
            if args.k is not None:
                near = knn(x, queries, k=args.k, centered=args.centered, **keywords)
                found = fields_of(near, "indices", "distances", "centered_distances")
            else:
                keywords |= {"radius": args.radius, "max_neighbors": args.max_neighbors}
                edges = radius_neighbors(x, queries, **keywords)
                found = fields_of(edges, "edge_index", "distances")
    if args.k is not None:
        array, is_real = found["indices"], found["indices"] >= 0
        index, query = array[is_real], is_real.nonzero()[:, 0]
        values = {"distance": found["distances"][is_real]}
        if args.centered:
            values["centered_distance"] = found["centered_distances"][is_real]
    else:
        index, query = array = found["edge_index"]
        values = {"distance": found["distances"]}
    output = job.outputs.get("-o")
    if output is not None and output.suffix in (".npy", ".pt"):
        job.save("-o", array)
    elif output is not None or not args.json:
        ends = {"query": (asking, "query_label", query), "index": (job.input, "label", index)}
        _write_pairs(output, ends, values, args.labels)
    is_labelled = args.json and args.labels and asking.table.labels is not None
    found["query_labels"] = asking.labels(range(len(asking))) if is_labelled else None
    job.report(f"{len(index):,} neighbours of {len(asking):,} rows", {"k": args.k, **found})


def deduplicate(args: Namespace) -> None:
    with open_job(args, _check_flags) as job:
        x = _whole(job.input, args)
        other, against, batch = _second(job, args, args.against)
        keywords = {**job.arguments, **job.options._asdict(), "against_batch": batch}
        job.progress.begin("deduplicating")
        with job.input.naming_rows():
            kept = duplicates.deduplicate(x, radius=args.radius, against=against, **keywords)
    found = fields_of(kept, "indices", "representative", "distances")
    indices, representative = found["indices"], found["representative"]
    if (output := job.outputs.get("--dropped")) is not None:
        dropped = (representative >= 0).index_fill_(0, indices, False).nonzero()[:, 0]
        ends = {
            "index": (job.input, "label", dropped),
            "representative": (other, "representative_label", representative[dropped]),
        }
        _write_pairs(output, ends, {"distance": found["distances"][dropped]}, args.labels)
    job.write([{"index": indices}])
    headline = f"kept {len(indices):,} of {len(job.input):,} rows"
    job.report(headline, {"size": len(indices), **found}, indices)


def score(args: Namespace) -> None:
    with open_job(args, _check_flags) as job:
        call: Callable[..., Tensor] = label_agreement if args.by == "agreement" else rarity
        labels = [job.input.classes()] if args.by == "agreement" else []
        x = _whole(job.input, args)
        job.progress.begin("scoring")
        with job.input.naming_rows():
            scores = call(x, *labels, **job.arguments, **job.options._asdict()).cpu()
    job.write([{"index": torch.arange(len(scores)), "score": scores}])
    headline = f"{args.by} from {scores.min():.3g} to {scores.max():.3g}"
    job.report(headline, {"by": args.by, "scores": scores})


def _check_flags(args: Namespace) -> None:
    for first, second in _CLASHES:
        if first in args.given and second in args.given:
            raise UsageError(f"{as_flag(second)} does not go with {as_flag(first)}; leave one out")
    if args.groups is not None and (args.queries or args.against):
        raise UsageError("--groups describes one file; pass --groups-from, for a column of both")


def _whole(file: InputFile, args: Namespace) -> Tensor:
    if not file.fits():
        raise ValueError(f"{file.name} is too large to search in this machine's memory")
    return read_rows(file.table, slice(None), args.device)


def _second(job: Job, args: Namespace, name: str | None) -> tuple[InputFile, Any, Tensor | None]:
    """The file, its rows, and their groups as the input numbers them. Or else the input."""
    if name is None:
        return job.input, None, None
    own = {"file": name, "more": (), "names": None, "labels": False}
    file = InputFile(type(args)(**vars(args) | own), job.progress)
    if file.space != job.input.space or file.table.width != job.input.table.width:
        raise ValueError(
            f"the files differ in their columns or their space ({job.input.summary()}; "
            f"{file.summary()}); pass rows of one embedding, or name its space with --c"
        )
    rows, batch = _whole(file, args), None
    with file.naming_rows():
        job.options.convert(rows)  # so that an invalid row is named in its own file
    if file.groups is not None:
        ids = {group: place for place, group in enumerate(job.input.groups or ())}
        batch = torch.tensor([ids.get(group, len(ids)) for group in file.groups])[file.group_ids]
    return file, rows, batch


def _write_pairs(
    output: OutputFile | None, ends: Mapping[str, _End], values: Mapping[str, Tensor], labels: bool
) -> None:
    """A table has each end's index and any label. A line has the label only in place of it."""
    is_table = output is not None and output.suffix in TABLE_SUFFIXES

    def parts() -> Iterator[dict[str, Column]]:
        for part in torch.arange(len(values["distance"])).split(_PAIRS_EACH_PART):
            columns: dict[str, Column] = {}
            for name, (file, title, rows) in ends.items():
                columns[name] = rows[part]
                if file.table.labels is not None and (is_table or labels):
                    texts = file.labels(rows[part].tolist(), as_lines=not is_table)
                    columns[title if is_table else name] = texts
            yield columns | {name: column[part] for name, column in values.items()}

    if output is None:
        for columns in parts():
            print_lines(*columns.values())
    elif is_table:
        output.save_table(map(table_of, parts()), next(iter(ends.values()))[0].space)
    else:
        output.save(list(columns.values()) for columns in parts())
