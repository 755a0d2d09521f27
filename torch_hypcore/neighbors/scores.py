"""One number for each row: whether its neighbours share its label, and how rare its kind is."""

from __future__ import annotations

from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import ops
from .._util.checks import check_column, whole_number
from .._util.devices import outside_graphs, send
from .._util.interop import accepts_arrays, to_array, to_tensor
from .._util.progress import Progress, share_of_work
from ..geometry.space import Coordinates, Curvature
from ..ops.backend import Backend
from ..ops.copies import grouped_copies
from ..rows.conversion import OnInvalid, Options
from ..rows.groups import Dice, Groups, tally
from ..rows.point_set import PointSet
from ..rows.resolution import is_crowded, unresolved
from ..rows.sources import InMemory
from ..selection.outliers import Outliers, isolation_in
from ..selection.representatives import REFERENCES, References
from .search import Search, Side, open_space

if TYPE_CHECKING:
    from geoopt import Manifold

    from ..selection.modules import Integers

_GAPS = "None", "nan", "<NA>"  # as they print, so that pandas need not be imported

_VOTERS = 24
_WHOLLY_SPARED = 1 / 3  # the share of a class under one host at which its rows there get 1
# How much commoner the host's label must be under the class than the class's under the host. For
# a class that wins few votes, a few imagined rows with the host's label make that share near 1.
_LOPSIDED, _PRIOR_ROWS = 1.5, 8
_LEAST_REAL, _UNIT = 0.02, 2**20
_TURN, _GOLDEN_STEP = 2**31, 1_327_217_885

_CELLS = 16, 32, 64
_FLOOR = 0.2  # of the mean cell, or single rows would take a sample
# At 1, all cells would get equal shares, but a common kind spreads over more cells than a rare one.
# At 2, the fringes of common kinds take the picks of the representatives.
_POWER = 1.5
_JUNK = 0.5  # about what the mean row gets


def read_labels(labels: Any, device: torch.device, name: str = "labels") -> Tensor:
    """int64 classes. Names go in sorted order. None, NaN and "" become −1, which is no label."""
    try:
        values = to_tensor(name, labels)
    except TypeError:
        if (names := to_array(name, labels)).dtype.kind not in "OSTU":
            raise
        cells = names.ravel().tolist()
        given = {cell for cell in set(cells) if isinstance(cell, str) or str(cell) not in _GAPS}
        if all(isinstance(one, Integral) for one in given):
            known = sorted(one for one in given if one >= 0)
        elif any(all(isinstance(one, kind) for one in given) for kind in (str, bytes)):
            known = sorted(filter(None, given))
        else:
            raise TypeError(
                f"{name} holds names and other things; pass labels of one kind"
            ) from None
        ids = {one: number for number, one in enumerate(known)}
        values = torch.tensor([ids.get(cell, -1) for cell in cells], device="cpu").view(names.shape)
    if values.dtype == torch.uint64:  # half of all hashes would turn negative
        values = values.view(torch.int64).unique(return_inverse=True)[1]
    if values.is_floating_point():  # as a table holds whole numbers with gaps
        values = values.nan_to_num(-1, 0.5, 0.5)
        if values.frac().any():
            raise TypeError(f"{name} holds fractions; pass each row's class, as an int or a name")
        if (values.abs() >= 2.0**53).any():
            raise ValueError(
                f"{name} is read as floats, which merge classes from 2**53 up; pass those as "
                "strings, or as int64 with -1 for a gap"
            )
    return send(values, device, torch.int64)


@outside_graphs
@accepts_arrays("x")
def label_agreement(
    x: Tensor,
    labels: Any,
    *,
    k: int = _VOTERS,
    mask: Tensor | None = None,
    batch: Integers | None = None,
    progress: bool = False,
    manifold: Manifold | None = None,
    c: Curvature | None = None,
    coordinates: Coordinates | None = None,
    on_invalid: OnInvalid = "raise",
    backend: Backend = "auto",
) -> Tensor:
    """How far each row's neighbours bear out its label, from 0 to 1. Under 0.4, doubt the label.

    Among a row and its `k` nearest in the centred order, it is the count of its own label over the
    count of the commonest. A small class gets more where much of it lies inside a larger one, so
    that it survives. Wrong labels that lead from that larger class to it survive too.

    Shapes: `x` [n, D] gives [n], and [B, n, D] gives [B, n]. The other keywords are `knn`'s.

    Args:
        labels: each row's class, as a whole number, a bool or a name. A negative number, None, NaN
            or "" is no label, and such a row has no vote.
        k: how many neighbours vote. More catch more wrong labels, and doubt more right ones.

    Returns:
        float32, on the device of `x`. A row without a label, or alone in its class, gets 1. A row
        that is masked or not finite gets 0.

    Raises:
        ValueError: for an invalid row, which it names, or labels of the wrong shape.

    >>> x = torch.cat([torch.linspace(-0.6, -0.4, 9), torch.linspace(0.4, 0.6, 9)])[:, None]
    >>> labels = ["dog"] + ["cat"] * 8 + ["dog"] * 9
    >>> (label_agreement(x, labels, k=8) < 0.4).nonzero()
    tensor([[0]])
    """
    converter = open_space(Options(manifold, c, coordinates, on_invalid, backend), x, None)[1]
    valid, k = Side.read(x, converter, mask, batch), whole_number("k", k, 1)
    classes = read_labels(labels, x.device)
    check_column("labels", classes, x.shape[:-1], "x")
    side = valid.take((classes.flatten()[valid.places] >= 0).nonzero()[:, 0])
    result = valid.in_x(torch.ones_like(valid.places, dtype=torch.float32), 0)
    if len(side):
        with Progress("searching", wanted=progress):
            vote = poll(side, classes.flatten(), k)
        result.view(-1).index_copy_(0, vote.places, vote.agreement)
    return result


class Vote(NamedTuple):
    """For each row, in some order. A row votes too, and its *host* is the class with the most."""

    places: Tensor
    own: Tensor  # its class, as a number below the rows that no other group has
    hosts: Tensor  # in the same numbers
    most: Tensor  # the host's votes
    shares: Tensor  # the votes for the row's own class, over those
    agreement: Tensor  # the same with its class's allowance


def poll(side: Side, classes: Tensor, k: int = _VOTERS) -> Vote:
    places = side.places[_mixed_copies(side)]
    # Each group has classes of its own.
    own = _numbered(side.groups.owners * len(side) + _numbered(classes[places]))
    shares, hosts, most = _vote(side, own, k)
    agreement = _allowance(own, hosts, side.groups).add_(shares).clamp_max_(1)
    return Vote(places, own, hosts, most, shares, agreement)


def _mixed_copies(side: Side) -> Tensor:
    """Permutes each row's copies, so that the first few, which a search finds, speak for all."""
    order, first = grouped_copies(side.rows.own, side.groups.owners)
    turns = (torch.arange(len(side), device=first.device) - first) * _GOLDEN_STEP % _TURN
    return torch.empty_like(order).scatter_(
        0, order, order[turns.add_(first, alpha=_TURN).argsort()]
    )


def _numbered(keys: Tensor) -> Tensor:
    """Numbers below the length, which are equal where `keys` are. `unique` would wait."""
    return torch.searchsorted(keys.sort().values, keys)


def _counts(ascending: Tensor, keys: Tensor) -> Tensor:
    """How often each of `keys` occurs, along the last axis."""
    ends = torch.searchsorted(ascending, keys, right=True, out_int32=True)
    return ends.sub_(torch.searchsorted(ascending, keys, out_int32=True))


def _vote(side: Side, own: Tensor, k: int) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's votes over those of its host, the host, and its votes."""
    (search, asked), classes = Search(side).meet(None), pad(own, (0, 1), value=-1)
    hosts = side.in_x(own, 0).flatten()
    voters, shares = hosts.clone(), torch.empty_like(hosts, dtype=torch.float32)
    leading = torch.empty_like(hosts, dtype=torch.int32)
    for places, near, _ in search.centered(asked)[0].nearest_in_parts(asked, k):
        votes = torch.cat([voters[places, None], classes[near]], 1)
        counts = _counts(votes.sort().values, votes).mul_(votes >= 0)
        most, first = counts.max(1, keepdim=True)  # a tie goes to the class of the nearest row
        shares.index_copy_(0, places, counts[:, 0].float() / most[:, 0])
        hosts.index_copy_(0, places, votes.gather(1, first)[:, 0])
        leading.index_copy_(0, places, most[:, 0])
    return shares[side.places], hosts[side.places], leading[side.places]


def _allowance(own: Tensor, hosts: Tensor, groups: Groups) -> Tensor:
    """What a row gets because its class lives among its host's rows, where it cannot win a vote.

    To divide votes by the classes' sizes would spare every wrong label that names a rare class.
    But wrong labels turn up under all hosts, and a class lives under few. So only what a host has
    of a label beyond the rate under the other hosts counts as the class. And a swap mixes two
    labels alike in both directions, where a small class inside a large one is lopsided.
    """
    count, hosted = len(own), tally(hosts, len(own)).int()
    cells = hosts.add(own, alpha=count).sort().values  # of a table of labels by hosts
    found, mirrored, home = (
        _counts(cells, host.add(label, alpha=count))
        for label, host in ((own, hosts), (hosts, own), (own, own))
    )
    under_own, under_host, is_away = hosted[own], hosted[hosts], own != hosts
    strays = tally(own, count).int()[own] - home - found * is_away
    elsewhere = groups.spread(groups.host.lengths.int()) - under_own - under_host * is_away
    chance = under_host.float() * strays / elsewhere.clamp_min(1)
    # A class that is everywhere alike keeps a little of each cell, and so has a size.
    real = (found - chance - chance.sqrt()).clamp_min_(0) + _LEAST_REAL * found
    # In fixed point, since a GPU adds floats in any order.
    each = (real / found * _UNIT).long()
    sizes = torch.zeros_like(own).scatter_add_(0, own, each).float() / _UNIT
    there, back = found / under_host, (mirrored + _PRIOR_ROWS) / (under_own + _PRIOR_ROWS)
    needs = (1 - _LOPSIDED * there / back).clamp_min_(0)
    return needs * real / (_WHOLLY_SPARED * sizes[own])


@outside_graphs
@accepts_arrays("x")
def rarity(
    x: Tensor,
    *,
    outliers: int | float | None = 0.02,
    mask: Tensor | None = None,
    batch: Integers | None = None,
    progress: bool = False,
    manifold: Manifold | None = None,
    c: Curvature | None = None,
    coordinates: Coordinates | None = None,
    on_invalid: OnInvalid = "raise",
    backend: Backend = "auto",
) -> Tensor:
    """How rare each row's kind is in its set, found without labels. Pass it as `scores`.

    Farthest-first picks cut the set into 16, 32 and 64 cells of like extent, so a cell with few
    rows holds a rare kind. A row gets the geometric mean of 1 / (its cell's rows over the mean
    cell's + 0.2)^1.5. That is 0.76 in a cell of the mean size, and at most 11.2 in any.

    Shapes: `x` [n, D] gives [n], and [B, n, D] gives [B, n]. The other keywords are `knn`'s.

    Args:
        outliers: how many rows, or what share, may be junk. Of that many of the highest
            `isolation`, those that lie apart from each other too make no cell, and get 0.5 or less.

    Returns:
        float32, on the device of `x`. A row that is masked or not finite gets 0.

    Raises:
        ValueError: for an invalid row, which it names.

    >>> x = torch.cat([torch.linspace(-0.6, -0.4, 900), torch.linspace(0.4, 0.6, 100)])[:, None]
    >>> scores = rarity(x)
    >>> bool(scores[900:].mean() > 5 * scores[:900].mean())
    True
    """
    converter = open_space(Options(manifold, c, coordinates, on_invalid, backend), x, None)[1]
    side, allowed = Side.read(x, converter, mask, batch), Outliers.read(outliers)
    rows, groups, lengths = side.rows, side.groups, side.groups.host.lengths
    logs = torch.zeros_like(rows.w, dtype=torch.float32)
    if len(side) == 0:
        return side.in_x(logs, 0)
    if is_crowded(rows):
        raise unresolved("the cells")
    suspects = 0 * lengths if allowed is None else allowed.budget.of_counts(lengths)
    suspects = suspects.minimum(lengths - 1).clamp_min(0)
    with Progress("measuring", wanted=progress):
        is_junk = _find_junk(side, suspects)
        picks, slots = _farthest(side, is_junk, (lengths - suspects).clamp_max(max(_CELLS)))
        sample = side.take(Dice(groups).draw_evenly(groups, REFERENCES)[0])
        discounts = References(sample.rows, sample.groups).measure(picks, slots)[1]
        for count in _CELLS:
            first = slots.at_most(count)
            index, offsets = first.places() + first.spread(slots.starts), first.host.offsets
            anchors = picks.points.take(index), discounts[index]
            cells = ops.cheapest(
                rows.points, *anchors, rows.backend, (groups.host.offsets, offsets)
            )[1]
            sizes = cells.new_zeros(first.total).scatter_add_(0, cells, (~is_junk).long())
            logs += (sizes * first.spread(first.host.lengths / lengths) + _FLOOR).log()[cells]
    scores = logs.mul_(-_POWER / len(_CELLS)).exp_()
    return side.in_x(scores.where(~is_junk, scores.clamp_max(_JUNK)), 0)


def _farthest(side: Side, hidden: Tensor, counts: Tensor) -> tuple[PointSet, Groups]:
    """`counts` rows of each group, farthest first from the outermost, and their groups."""
    rows, slots = side.rows, Groups.of(counts).to(side.rows.device)
    points, offsets = rows.masked(hidden).points, (side.groups.host.offsets, slots.host.offsets)
    found = ops.farthest_first_ragged(points, rows.depth, None, *offsets, slots.total, rows.backend)
    return rows.take(found.indices + slots.spread(side.groups.starts)), slots


def _find_junk(side: Side, counts: Tensor) -> Tensor:
    """Marks those of each group's `counts` most isolated rows that stay so among themselves.

    A rare kind can look isolated, as the sample holds few of its rows. Here they meet each other,
    which halves their isolation, or brings it down to that of the other rows.
    """

    def isolation(rows: PointSet, groups: Groups) -> Tensor:
        source = InMemory.of(rows, groups)
        return torch.cat(list(map(isolation_in(source), source.blocks())))

    marks, groups = torch.zeros_like(side.places, dtype=torch.bool), side.groups
    if not counts.any():
        return marks
    with share_of_work(0, 9, 10):
        values, top = isolation(side.rows, groups), groups.at_most(counts)
    order, starts = groups.order(values, descending=True), top.spread(groups.starts)
    suspects = order[starts + top.places()]
    bar = values[order[starts + top.spread(counts)]].maximum(values[suspects] / 2)
    with share_of_work(9, 10, 10):
        return marks.index_copy_(0, suspects, isolation(side.rows.take(suspects), top) > bar)
