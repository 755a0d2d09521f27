"""Rows that lie over a radius apart, and which of them stands for each of the others."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .. import ops
from .._util.devices import outside_graphs
from .._util.errors import ArgumentError
from .._util.interop import accepts_arrays
from .._util.progress import Progress
from ..geometry.space import Coordinates, Curvature
from ..ops.backend import Backend
from ..rows.conversion import OnInvalid, Options, read_scores
from ..rows.layouts import Padded, read_layout
from ..rows.resolution import is_rounded
from .search import Pairs, Search, Side, open_space, read_radius

if TYPE_CHECKING:
    from geoopt import Manifold

    from ..selection.modules import Integers, Scores

_FEW_EDGES = 16  # for each row: up to here, rows are decided from the list of their pairs


@dataclass(frozen=True)
class Deduplication:
    """The result of `deduplicate`.

    Attributes:
        indices: int64 [m], the kept rows, ascending; [B, m] padded with −1 for a padded batch.
        representative: int64 [n] or [B, n]. For a dropped row, the nearest of the rows kept before
            it, and for a kept row, itself. With `against`, the nearest row of that, and −1 for a
            kept row. A row that is masked or not finite has −1, and is not kept.
        distances: float64, to the representative, and inf where there is none.

    >>> deduplicate(torch.tensor([[0.5], [0.0], [0.5]]), radius=0).representative
    tensor([0, 1, 0])
    """

    indices: Tensor
    representative: Tensor
    distances: Tensor


@outside_graphs
@accepts_arrays("x", "against")
def deduplicate(
    x: Tensor,
    *,
    radius: float,
    scores: Scores | None = None,
    against: Tensor | None = None,
    mask: Tensor | None = None,
    batch: Integers | None = None,
    against_mask: Tensor | None = None,
    against_batch: Integers | None = None,
    progress: bool = False,
    manifold: Manifold | None = None,
    c: Curvature | None = None,
    coordinates: Coordinates | None = None,
    on_invalid: OnInvalid = "raise",
    backend: Backend = "auto",
) -> Deduplication:
    """Goes through the rows in order, and drops each that is within `radius` of a kept one.

    So the kept rows are over `radius` apart, an original stays, and its later copy goes. The other
    keywords are those of `knn`.

    Args:
        x: [n, D], or [B, n, D] for B sets.
        radius: in the manifold's own units. At 0, only exact copies go.
        scores: [n] or [B, n]. The rows go by falling score, so the best of its copies stays.
        against: other rows, such as a training set. Then a row is dropped if it is within `radius`
            of one of those, and the rows of `x` are not compared with each other.

    Returns:
        The kept rows, and for every row its representative and the distance to that.

    Raises:
        ValueError: for an invalid row or score, which it names.

    >>> x = torch.tensor([[0.0, 0.0], [0.5, 0.0], [0.51, 0.0]])
    >>> deduplicate(x, radius=0.1, c=1.0).indices
    tensor([0, 1])
    >>> deduplicate(x, radius=0.1, against=x[2:], c=1.0).indices
    tensor([0])
    """
    if against is not None and scores is not None:
        raise ArgumentError("{scores} decide nothing with {against}; leave one of them out")
    space, converter = open_space(
        Options(manifold, c, coordinates, on_invalid, backend), x, against
    )
    s, side = read_radius(radius, converter.space), Side.read(x, converter, mask, batch)
    names = "against", "against_mask", "against_batch"
    other = Side.read_other(against, converter, against_mask, against_batch, names)
    with Progress("deduplicating", wanted=progress):
        if other is None:
            search, asked = Search(side), side.itself()
            order = torch.arange(len(side), device=x.device)
            if scores is not None:
                shown = read_layout(x, mask, None).mask
                column = read_scores(scores, x.shape[:-1], x.device, shown, signed=True)
                order = side.groups.order(column.flatten()[side.places], descending=True)
            pairs = _net(search, order, s)
            dropped = pairs.queries[pairs.indices != pairs.queries]
        else:
            search, asked = Search(other).meet(side)
            pairs = search.within(asked, s, 1)
            dropped = pairs.queries
    kept = side.places[~torch.isin(side.places, asked.places[dropped])].sort().values
    served, lengths = asked.take(pairs.queries), search.distances(asked, *pairs, space)
    return Deduplication(
        Padded(x, None).picks_of(kept, {}, 0)[0],
        served.in_x(search.held.indices(pairs.indices), -1),
        served.in_x(lengths, math.inf),
    )


def _net(search: Search, order: Tensor, s: float) -> Pairs:
    """Each row with its representative, as `ops.net` would give them if z were not rounded."""
    rows, everyone = search.rows, torch.arange(len(order), device=order.device)
    if not is_rounded(rows):
        representatives, found = ops.net(search.index, order, s, search.backend)
        return Pairs(representatives, everyone, found)
    turns = order.argsort()
    kept = _kept(search.held, turns, s)
    dropped = everyone[~torch.isin(everyone, kept)]
    near = Search(search.held.take(kept)).within(search.held.take(dropped), s, None)
    near = Pairs(kept[near.indices], dropped[near.queries], near.s)
    near = near.take(turns[near.indices] < turns[near.queries])
    near = near.take(near.ranks() == 0)
    found = torch.zeros_like(rows.w).index_copy_(0, near.queries, near.s)
    return Pairs(everyone.index_copy(0, near.queries, near.indices), everyone, found)


def _kept(side: Side, turns: Tensor, s: float) -> Tensor:
    """The rows that stay, ascending, if they go by rising `turns`."""
    pairs = Search(side).all_within(side.itself(), s, _FEW_EDGES * len(side))
    if pairs is None:  # what the first half keeps drops most of the second
        is_early = turns <= turns.median()
        early, late = is_early.nonzero()[:, 0], (~is_early).nonzero()[:, 0]
        early = early[_kept(side.take(early), turns[early], s)]
        search, asked = Search(side.take(early)).meet(side.take(late))
        late = late[
            ~torch.isin(side.places[late], asked.places[search.within(asked, s, 1).queries])
        ]
        return torch.cat([early, late[_kept(side.take(late), turns[late], s)]]).sort().values
    pairs = pairs.take(turns[pairs.indices] < turns[pairs.queries])
    is_kept, before = torch.ones_like(turns, dtype=torch.bool), math.inf
    # Pairs go with their dropped rows. A row with no earlier one left stays, and drops its later.
    while 0 < 8 * len(pairs.s) < 7 * before:
        is_sure = is_kept.index_fill(0, pairs.queries, False)
        is_kept.index_fill_(0, pairs.queries[is_sure[pairs.indices]], False)
        before, pairs = len(pairs.s), pairs.take(is_kept[pairs.indices] & is_kept[pairs.queries])
    # Long chains are left, where each fate hangs on the last.
    order, dropped = turns[pairs.queries].argsort(), set()
    for earlier, later in zip(*torch.stack(pairs[:2])[:, order].tolist(), strict=True):
        if earlier not in dropped:
            dropped.add(later)
    return is_kept.index_fill_(0, turns.new_tensor([*dropped]), False).nonzero()[:, 0]
