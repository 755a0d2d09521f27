"""Selects from a file in two passes, with a few chunks in memory at a time.

A stream never removes a row. Given inner rows first, it keeps many that outer rows would have
made redundant. So the first pass finds the outermost rows, and the second feeds those first.
"""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator

import torch
from torch import Tensor

from ..ops.embedding import embed
from ..selection.coreset import Coreset
from ..stream import CoresetStream
from .progress import Progress
from .source import Source

_VALUES_EACH_CHUNK = 2**23


def select(stream: CoresetStream, source: Source, args: Namespace, progress: Progress) -> Coreset:
    table, everything = source.table, range(len(source.table))
    progress.begin("scanning")
    leaders = _leaders(source, args, progress)

    progress.begin("selecting")
    stream.update(table.take(leaders).to(args.device))
    for part in _parts(everything, source, args, progress):
        first, last = torch.searchsorted(leaders, torch.tensor([part.start, part.stop])).tolist()
        waiting = torch.ones(part.stop - part.start, dtype=torch.bool)
        waiting[leaders[first:last] - part.start] = False
        stream.update(table.take(part).index_select(0, waiting.nonzero()[:, 0]).to(args.device))
    coreset = stream.result()
    return coreset._replace(indices=_in_file(coreset.indices.cpu(), leaders))


def scan(
    rows: range, source: Source, args: Namespace, progress: Progress
) -> Iterator[tuple[slice, Tensor]]:
    """Checks `rows` by chunks, and gives the depths of each."""
    for part in _parts(rows, source, args, progress):
        with source.naming_rows(part):
            chunk = source.table.take(part).to(args.device)
            depth = embed(chunk, source.space, args.on_invalid, args.backend).depth
        yield part, depth.cpu()


def _leaders(source: Source, args: Namespace, progress: Progress) -> Tensor:
    """At most a chunk of row numbers, ascending.

    Half are the outermost rows. Those may all lie in one branch, so the other half is spread evenly
    over the file.
    """
    everything, half = range(len(source.table)), max(1, _chunk_size(source, args) // 2)
    outer, depths, threshold = torch.empty(0, dtype=torch.int64), torch.empty(0), -torch.inf
    for part, depth in scan(everything, source, args, progress):
        deeper = (depth > threshold).nonzero()[:, 0]
        outer, depths = torch.cat([outer, deeper + part.start]), torch.cat([depths, depth[deeper]])
        if len(outer) > half:
            depths, best = depths.topk(half, sorted=False)
            outer, threshold = outer[best], depths.min().item()
    even = torch.arange(0, len(everything), -(-len(everything) // half))
    return torch.cat([outer, even]).unique()


def _chunk_size(source: Source, args: Namespace) -> int:
    return args.chunk_size or max(1, _VALUES_EACH_CHUNK // source.table.width)


def _parts(rows: range, source: Source, args: Namespace, progress: Progress) -> Iterator[slice]:
    size = _chunk_size(source, args)
    for start in rows[::size]:
        progress.reach((start - rows.start) / len(rows))
        yield slice(start, min(start + size, rows.stop))


def _in_file(arrival: Tensor, leaders: Tensor) -> Tensor:
    """The file's row numbers, from places in the order: `leaders`, then all other rows."""
    among_others = arrival - len(leaders)
    others_before = leaders - torch.arange(len(leaders))
    followers = among_others + torch.searchsorted(others_before, among_others, right=True)
    return torch.where(among_others < 0, leaders[arrival.clamp_max(len(leaders) - 1)], followers)
