"""How the sets of one call lie in `x`: side by side with padding, or mixed under group ids.

A *column* holds something for every row, in the layout's own order. *Picks* name some rows of each
set. Both layouts cut these into one part for each set, and put the parts together again.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from ..geometry.points import Points
from ..ops.embedding import Embedding
from .coreset import Coreset

MOST_IDS_WITH_FIGURES = 2**24


class Padded:
    """Sets of one length. Columns are [B, n] and picks [B, m], or [n] and [m] for a plain `x`."""

    def __init__(self, x: Tensor, mask: Tensor | None) -> None:
        self.batch_shape, self.length = x.shape[:-2], x.shape[-2]
        self.is_plain, self.mask, self.device = x.dim() == 2, mask, x.device

    def split(self, column: Tensor) -> Sequence[Tensor]:
        return [column] if self.is_plain else column.unbind()

    def join(self, parts: Sequence[Tensor], like: Tensor) -> Tensor:
        return torch.stack(list(parts)).view_as(like) if parts else like

    def split_picks(self, picks: Tensor) -> Sequence[Tensor]:
        return self.split(picks)

    def join_picks(self, parts: Sequence[Tensor]) -> Tensor:
        if not parts:
            return torch.empty(0, 0, dtype=torch.int64, device=self.device)
        return parts[0] if self.is_plain else pad_sequence(list(parts), True, -1)

    def mark(self, picks: Tensor) -> Tensor:
        """A column that is True at `picks`."""
        marks = picks.new_zeros((*self.batch_shape, self.length + 1), dtype=torch.bool)
        return marks.scatter(-1, picks + 1, True)[..., 1:]

    def export(self, coreset: Coreset) -> Coreset:
        return coreset


class Ragged:
    """Groups laid end to end by ascending id, without masked rows. Picks are flat positions."""

    def __init__(self, batch: Tensor, mask: Tensor | None) -> None:
        ids, self.order = batch.sort(stable=True)  # the row of `x` at each position
        if mask is not None:
            ids, self.order = ids[mask[self.order]], self.order[mask[self.order]]
        if len(ids) and ids[0] < 0:
            raise ValueError(
                f"batch holds {int(ids[0])} at row {int(self.order[0])}; pass group ids from 0 "
                "up, or hide such rows with mask=batch >= 0"
            )
        self.ids, self.group, self.lengths = ids.unique_consecutive(
            return_inverse=True, return_counts=True
        )
        self.batch_shape, self.offsets = self.ids.shape, offsets_of(self.lengths)
        self.position = torch.full_like(batch, -1)  # of each row of `x`
        self.position[self.order] = torch.arange(len(ids), device=batch.device)

    def split(self, column: Tensor) -> Sequence[Tensor]:
        return column.split(self.lengths.tolist())

    def join(self, parts: Sequence[Tensor], like: Tensor) -> Tensor:
        return torch.cat(list(parts)) if parts else like

    def split_picks(self, picks: Tensor) -> Sequence[Tensor]:
        return (picks - self.offsets[self.group[picks]]).split(self.count(picks).tolist())

    def join_picks(self, parts: Sequence[Tensor]) -> Tensor:
        shifted = [part + first for part, first in zip(parts, self.offsets, strict=False)]
        return self.join(shifted, self.order)

    def mark(self, picks: Tensor) -> Tensor:
        return torch.zeros_like(self.order, dtype=torch.bool).index_fill(0, picks, True)

    def count(self, rows: Tensor) -> Tensor:
        """For each group, how many of `rows` it has. They are picks or a column of marks."""
        return self.group[rows].bincount(minlength=len(self.ids))

    def export(self, coreset: Coreset) -> Coreset:
        """Indices into `x`, and figures at their group's id."""
        return coreset._replace(
            indices=self.order[coreset.indices],
            eps=self._by_id(coreset.eps),
            lower_bound=self._by_id(coreset.lower_bound),
            cover_radius=self._by_id(coreset.cover_radius),
        )

    def _by_id(self, figures: Tensor | None) -> Tensor | None:
        if figures is None or len(figures) == 0:
            return figures
        largest = int(self.ids[-1])
        if largest >= MOST_IDS_WITH_FIGURES:
            raise ValueError(
                f"batch holds {largest}, and select gives a figure for every id below "
                f"{MOST_IDS_WITH_FIGURES}; pass batch.unique(return_inverse=True)[1]"
            )
        return figures.new_zeros(largest + 1).index_copy(0, self.ids, figures)


Layout = Padded | Ragged


def offsets_of(lengths: Tensor) -> Tensor:
    return pad(lengths.cumsum(0), (1, 0))


def split_rows(layout: Layout, rows: Embedding) -> list[Embedding]:
    columns = (rows.rows, rows.points.z, rows.points.w, rows.depth)
    exact = rows.rows is rows.points.z
    return [
        Embedding(z if exact else given, Points(z, w), depth, rows.space)
        for given, z, w, depth in zip(*map(layout.split, columns), strict=True)
    ]
