"""Selects from rows on disk in two passes, with a few chunks in memory at a time.

A stream never removes a row. Given inner rows first, it keeps many that outer rows would have
made redundant. So the first pass finds the outermost rows, and the second feeds those first.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from .._util.progress import share_of_work
from ..rows.point_set import Repairs
from ..rows.sources import Chunked, skipping
from . import one_pass as stream
from .objective import Objective, Selection


def select(objective: Objective, rows: Chunked) -> Selection:
    streaming = objective.streamed(len(rows))
    hidden = objective.set_aside(rows)
    rows.progress.begin("scanning")
    leaders, repairs = _scan(rows)
    leaders = leaders[~torch.isin(leaders, hidden)]
    skipped = torch.cat([leaders, hidden]).sort().values

    rows.progress.begin("selecting")
    state = stream.initial_state(streaming)
    for chunk in _leaders_first(rows, leaders, skipped):
        with share_of_work(state.seen, state.seen + len(chunk), len(rows)):
            state, _ = stream.update(streaming, rows.options, state, chunk)
    repairs.warn()
    selection = stream.result(streaming, stream.settle(streaming, rows.options, state)).deliver()
    return replace(selection, indices=_in_file(selection.indices.cpu(), leaders, skipped))


def _leaders_first(rows: Chunked, leaders: Tensor, skipped: Tensor) -> Iterator[Tensor]:
    yield rows.read(leaders)
    for part in rows.slices():
        first, last = torch.searchsorted(skipped, torch.tensor([part.start, part.stop])).tolist()
        waiting = torch.ones(part.stop - part.start, dtype=torch.bool)
        waiting[skipped[first:last] - part.start] = False
        yield rows.read(part).index_select(0, waiting.nonzero()[:, 0].to(rows.device))


def _scan(rows: Chunked) -> tuple[Tensor, Repairs]:
    """The leaders, which are at most a chunk of ascending row numbers, and the invalid rows.

    Half of the leaders are the outermost rows. Those may all lie in one branch, so the other half
    is spread evenly over the file.
    """
    half, repairs = max(1, rows.chunk_size // 2), []
    outer, depths, threshold = torch.empty(0, dtype=torch.int64), torch.empty(0), -torch.inf
    for part in rows.slices():
        chunk = rows.convert(part)
        depth = chunk.depth.cpu()
        repairs.append(Repairs.of(chunk))
        deeper = (depth > threshold).nonzero()[:, 0]
        outer, depths = torch.cat([outer, deeper + part.start]), torch.cat([depths, depth[deeper]])
        if len(outer) > half:
            depths, best = depths.topk(half, sorted=False)
            outer, threshold = outer[best], depths.min().item()
    even = torch.arange(0, len(rows), -(-len(rows) // half))
    return torch.cat([outer, even]).unique(), Repairs.total(repairs)


def _in_file(arrival: Tensor, leaders: Tensor, skipped: Tensor) -> Tensor:
    """The file's row numbers, from places in the order: `leaders`, then all rows not `skipped`."""
    found, is_leader = skipping(arrival - len(leaders), skipped), arrival < len(leaders)
    found[is_leader] = leaders[arrival[is_leader]]
    return found
