"""Rows that are read by chunks, as a `Source`."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from .._ranks import Ranks
from ..geometry.points import Points
from .chunked import Chunked
from .point_set import NOT_FINITE, PointSet
from .repairs import Repairs
from .resolution import reaches_far
from .source import Source, pieces, skipping


class OnDisk(Source):
    def __init__(self, rows: Chunked) -> None:
        """Makes one pass, which checks every row."""
        rows.progress.begin("scanning")
        found, repairs = [], []
        for part in rows.slices():
            chunk = rows.convert(part)
            found.append(chunk.has(NOT_FINITE).nonzero()[:, 0] + part.start)
            repairs.append(Repairs.of(chunk))
            self.is_far |= reaches_far(chunk)
        self.rows, self.not_finite, self.repairs = rows, torch.cat(found), Repairs.total(repairs)
        count = len(rows) - len(self.not_finite)
        super().__init__(count, Ranks.alone(), rows.device, rows.options.backend)
        rows.progress.begin("selecting")

    def in_file(self, ordinals: Tensor) -> Tensor:
        return skipping(ordinals, self.not_finite)

    def chunks(self) -> Iterator[Points]:
        return (rows.points for rows in self.row_chunks())

    def row_chunks(self) -> Iterator[PointSet]:
        return (self.rows.convert(part).valid()[0] for part in self.rows.slices())

    def take(self, index: Tensor) -> Points:
        if self.rows.options.on_invalid == "raise" or len(index) == 0:
            return self.rows.options.convert(self.rows.read(index.cpu())).points
        # Where a clipped row lies depends on the rest of its chunk.
        parts = [
            points.take(index[(index >= place.start) & (index < place.stop)] - place.start)
            for place, points in pieces(self, self.total)
        ]
        return Points(torch.cat([p.z for p in parts]), torch.cat([p.w for p in parts]))
