"""k centres with a small weighted sum of d²: Lloyd's algorithm, from the best of several starts."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby, pairwise
from operator import attrgetter, itemgetter
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .. import ops
from .._util.checks import check_float_tensor, check_generator, whole_number
from .._util.devices import chunks, send, waits_are_free
from .._util.errors import Message, warn
from .._util.interop import OmitsUnset, accepts_arrays
from .._util.progress import Progress, reach, share_of_work
from ..geometry.charts import opposite, step_toward, translate
from ..geometry.points import Points, squared_norms
from ..geometry.space import Coordinates, Curvature
from ..ops.backend import Backend, choose_kernel
from ..ops.centers import cell_argmax, product
from ..ops.copies import first_copies, is_repeat
from ..rows.conversion import Converter, OnInvalid, Options
from ..rows.groups import Groups
from ..rows.layouts import Ragged, read_layout
from ..rows.point_set import PointSet, Repairs
from ..rows.resolution import is_rounded, unresolved
from ..rows.sources import InMemory
from .assign import Assignment, assign_rows
from .centers import (
    BallRows,
    Sets,
    are_resolved,
    cell_shares,
    cell_sums,
    center_of_mass,
    in_unit_ball,
    nearest_centers,
    no_weight,
    open_with_centers,
    read_weights,
    sole_rows,
    widened,
)

if TYPE_CHECKING:
    from geoopt import Manifold

_LEAST_SAMPLE = 1024  # rows, for the starts
_ROWS_EACH_CENTER = (64, 512)  # between these, the sample is an eighth of the rows
_WIDE = 128  # up to here, a centre also gets a row for each of its coordinates
_LEAST_JURY = 8192  # rows
_ROUGH = 1e-3  # the least relative gain of a turn on the sample
_FINE = (1e-5, 1e-4)  # on all rows, it lies between these
_FINEST = 1e-6  # and among few rows it is this
_MOST_BREATHS = 8
_TINY = 2**17  # rows · centres · coordinates, up to which a turn in C++ is done before its launches
_FEW = 4096  # rows whose turns are cheap enough to go on until no row changes its cell
_MOST_TURNS = 100
# Where a look at the cost is a wait, a run on the sample takes so many turns: from a start, after
# a split, and after a drop. On the CPU, few need more.
_START_TURNS, _SPLIT_TURNS, _DROP_TURNS = 8, 4, 3
_TURNS_AHEAD = 4  # between looks, on all rows
_LONG_TURN = 2**31  # rows · centres · coordinates, from which a needless turn costs more than looks
_MOST_PLAIN_STEPS = 4  # toward the last cells' means, before Newton's method takes over
_MOST_SETTLINGS = 20
_SPLIT = 0.05  # how far a new centre starts from the old, as a share of the typical distance
_MOMENTUM = 0.9
_MOST_FLAT_STARTS = 64
_MOST_FLAT_PAIRS = 2**18  # of a row and a centre, over all Euclidean starts
_FLAT_TURNS = 6
_ALIKE = 0.9  # the share of rows on which two clusterings agree


@dataclass(frozen=True)
class KMeansResult(OmitsUnset):
    """The result of `kmeans`.

    Attributes:
        centers: [min(k, n), D], in the coordinates of `x`. With `batch` they are flat, by ascending
            id or name. A padded batch has [B, min(k, n), D], padded with zeros.
        labels: int64 [n] or [B, n]. Each row's nearest centre, as `assign` gives it.
        inertia: the weighted sum of squared distances from the rows to their centres. A batch has
            one for each set, or for each id up to the largest.
        center_batch: with `batch`, each centre's group id, or the rank of its name in sorted order.
        center_mask: for a padded batch, False where `centers` is padding.

    >>> kmeans(torch.tensor([[0.0], [0.8]]), 1, c=1.0).centers
    tensor([[0.5000]])
    """

    centers: Tensor
    labels: Tensor
    inertia: Tensor
    center_batch: Tensor | None = None
    center_mask: Tensor | None = None


torch.export.register_dataclass(KMeansResult, serialized_type_name="torch_hypcore.KMeansResult")
torch.serialization.add_safe_globals([KMeansResult])


@accepts_arrays("x", "init")
def kmeans(
    x: Tensor,
    k: int | None = None,
    *,
    init: Tensor | None = None,
    sample_weight: Sequence[float] | Tensor | None = None,
    mask: Tensor | None = None,
    batch: Sequence[int] | Tensor | None = None,
    center_mask: Tensor | None = None,
    center_batch: Sequence[int] | Tensor | None = None,
    n_init: int = 3,
    generator: torch.Generator | None = None,
    progress: bool = False,
    manifold: Manifold | None = None,
    c: Curvature | None = None,
    coordinates: Coordinates | None = None,
    on_invalid: OnInvalid = "raise",
    backend: Backend = "auto",
) -> KMeansResult:
    """k centres with a small weighted sum of squared hyperbolic distances to the rows of `x`.

    It is Lloyd's algorithm, from the best of several starts on a sample. A cluster is empty only
    if `x` has fewer distinct rows than there are centres, which a warning then says. A masked row
    gets label −1, and with `on_invalid="clip"` so does one that is not finite. A batch goes set by
    set, and an empty set gets no centres.

    Args:
        k: the number of centres for each set. It may be left out with `init`.
        init: centres [k, D] or [B, k, D], which are then the only start, and keep their order.
        sample_weight: [n] or [B, n], 0 or more, such as the `weights` of a `WeightedSubset`.
        mask: bool, [n] or [B, n]. Rows where it is False are ignored and may hold anything.
        batch: [n] group ids from 0 up, or names. Each group is a set.
        center_mask: as `mask`, for `init`.
        center_batch: as `batch`, for `init`.
        n_init: the number of starts, of which a third are on rows and the rest on means. There is
            at least one of each kind.
        generator: draws the sample and the starts. Without one, the result is repeatable.
        progress: draws a bar on standard error, once the call has taken a second.

    Shapes: `x` [n, D] gives `centers` [min(k, n), D] and `labels` [n]. `x` [B, n, D] gives
    [B, min(k, n), D] and [B, n].

    Returns:
        The centres, the labels and the inertia.

    Raises:
        ValueError: for an invalid row or weight, which it names, if nothing has weight, or for
            hyperboloid or polar rows that are too close for their distance from the origin.

    >>> x = torch.tensor([[-0.6, 0.0], [-0.4, 0.0], [0.3, 0.0], [0.5, 0.0], [0.7, 0.0]])
    >>> sorted(kmeans(x, 2, c=1.0).labels.bincount().tolist())
    [2, 3]
    """
    check_generator(generator)
    check_float_tensor("x", x)
    k = None if k is None and init is not None else whole_number("k", k, 1)
    n_init = whole_number("n_init", n_init, 1)
    converter = Options(manifold, c, coordinates, on_invalid, backend).converter(x, init)
    source, starts = _open(converter, (x, mask, batch), (init, center_mask, center_batch))
    layout, rows, spans = source.layout, source.rows, list(source.groups.spans())
    weights = source.column(read_weights(sample_weight, x, layout.mask))
    if not source.shape and not len(weights):
        raise no_weight()
    given, own_spans = (None, []) if starts is None else (starts.rows, list(starts.groups.spans()))
    counts = min(k or 0, _TINY + 1) if starts is None else starts.groups.host.lengths
    work = source.groups.host.lengths * counts * x.shape[-1]
    may_move = x.is_cuda and choose_kernel(backend, torch.device("cpu")) == "cpu"
    are_tiny = ((work <= _TINY) & may_move).tolist()
    on_host = _on_the_host(given) if given is not None and any(are_tiny) else None

    fits = []
    with Progress("k-means", wanted=progress):
        for group, (own, own_weights) in enumerate(_sets(rows, weights, spans, are_tiny)):
            firsts, name = on_host if are_tiny[group] else given, partial(layout.name_of, group)
            first = n_init if firsts is None else firsts.cut(*own_spans[group])
            with share_of_work(*spans[group], len(weights)):
                fits.append(_fit(own, own_weights, name, k, first, generator))

    lengths = torch.tensor([len(fit[0]) for fit in fits], dtype=torch.int64, device="cpu")
    cells = Groups.of(send(lengths, x.device))
    nothing = rows.given[:0], weights[:0].long(), weights[:0]
    flat, labels, inertia = map(_joined, zip(nothing, *fits, strict=True))
    if isinstance(layout, Ragged):
        labels = source.column_in_x(labels + source.groups.spread(cells.starts) + 1) - 1
        return KMeansResult(flat, labels, layout.by_id(inertia), cells.spread(layout.ids))
    labels = source.column_in_x(labels + 1) - 1
    if layout.is_plain:
        return KMeansResult(flat, labels, inertia[0])
    width = min(k or 0, layout.length) if init is None else init.shape[1]
    is_real = torch.arange(width, device=x.device) < cells.lengths[:, None]
    table = flat.new_zeros(*is_real.shape, x.shape[-1]).index_put_((is_real,), flat)
    return KMeansResult(table, labels, inertia, center_mask=is_real)


def _open(converter: Converter, rows: Sets, centers: Sets) -> tuple[InMemory, InMemory | None]:
    """The rows, and the centres to start from, if any are given."""
    (x, mask, batch), (init, center_mask, center_batch) = rows, centers
    if init is not None:
        check_float_tensor("init", init)
        centers = init.to(torch.promote_types(x.dtype, torch.float32)), center_mask, center_batch
        return open_with_centers(converter, rows, centers, "init")
    if center_mask is not None or center_batch is not None:
        raise ValueError("center_mask and center_batch describe init; pass it, or leave them out")
    layout = read_layout(x, mask, batch)
    source = InMemory(layout, layout.arrange(x, converter), {})
    Repairs.of(source.arranged).warn()
    return source, None


def _sets(
    rows: PointSet, weights: Tensor, spans: list[tuple[int, int]], are_tiny: list[bool]
) -> Iterator[tuple[PointSet, Tensor]]:
    """Each set's rows and weights. Tiny ones come on the host, and neighbours share the copy."""
    for is_tiny, run in groupby(zip(are_tiny, spans, strict=True), itemgetter(0)):
        starts, stops = zip(*map(itemgetter(1), run), strict=True)
        some, some_weights = rows.cut(starts[0], stops[-1]), weights[starts[0] : stops[-1]]
        if is_tiny:
            some, some_weights = _on_the_host(some), some_weights.cpu()
        for start, stop in pairwise([0, *(stop - starts[0] for stop in stops)]):
            yield some.cut(start, stop), some_weights[start:stop]


def _joined(parts: tuple[Tensor, ...]) -> Tensor:
    """On the device of the first."""
    runs = groupby(parts, attrgetter("device"))
    return torch.cat([send(torch.cat(list(run)), parts[0].device) for _, run in runs])


def _on_the_host(rows: PointSet) -> PointSet:
    space = replace(rows.space, c=rows.space.c.cpu(), scale=float(rows.space.scale))
    return replace(rows.map(lambda column: column.cpu()), space=space)


def _fit(
    valid: PointSet,
    given: Tensor,
    name: Callable[[], str],
    k: int | None,
    starts: PointSet | int,
    generator: torch.Generator | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """One set's centres, labels and inertia [1]: from these centres, or from so many starts."""
    if not len(valid):
        return valid.given, given.long(), given.new_zeros(1)
    if not given.any():
        raise no_weight(name())
    rows, weights = BallRows(valid), given / given.max()
    if isinstance(starts, PointSet):
        if k is not None and len(starts) not in (k, min(k, len(rows))):
            raise ValueError(
                f"k={k}, but init has {len(starts)} centres for {name() or 'x'}; leave k out"
            )
        found = _refine(rows, weights, widened(BallRows(starts).points))
    else:
        seed = 0
        if generator is not None:
            seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
        generator = torch.Generator().manual_seed(seed)  # on the CPU, so that devices draw alike
        found = _search(rows, weights, min(k or 0, len(rows)), starts, generator)
    centers, (labels, distances, _), filled = _measured(rows, weights, found)
    if not are_resolved(valid, centers, labels, distances):
        raise unresolved("their centres", name())
    if filled < len(centers):
        warn_few_rows(filled, k or len(centers))
    return centers.given, labels, (given * distances.square()).sum(0, keepdim=True)


def warn_few_rows(distinct: int, k: int) -> None:
    rows = "1 distinct row" if distinct == 1 else f"{distinct} distinct rows"
    warn(Message("there are {} clusters to find, but only {}", k, rows))


def _measured(rows: BallRows, weights: Tensor, found: Points) -> tuple[PointSet, Assignment, int]:
    """The centres as they are returned, their rows, and how many have any."""
    valid, centers = rows.original, rows.as_returned(found)
    if is_rounded(valid):  # the mean of copies is their row, which the ball would round
        sole = sole_rows(valid.given, weights, rows.nearest(found)[1], len(found))
        places = (sole >= 0).nonzero()[:, 0]
        centers = rows.with_rows(centers, places, sole[places])
    # Centres that rounding or zero weights left without rows go to rows that have none on them.
    left = len(valid) + 1
    while True:
        cells = assign_rows(valid, centers)
        if (filled := int(cells.counts.count_nonzero())) == len(centers):
            break
        distances = cells.distances.masked_fill(is_repeat(valid.given), 0)
        before, left = left, int(distances.count_nonzero())
        if not 0 < left < before:
            break
        empty = (cells.counts == 0).nonzero()[:left, 0]
        centers = rows.with_rows(centers, empty, distances.topk(len(empty)).indices)
    return centers, cells, filled


def _search(
    rows: BallRows, weights: Tensor, k: int, starts: int, generator: torch.Generator
) -> Points:
    """k centres. Some repeat if too few distinct rows have weight."""
    points, is_small = rows.points, len(rows) <= _FEW
    if is_small:
        points, weights = _merged(rows, weights)
    on_all = _Lloyd(points, weights, rows.c, rows.backend)
    centers, tolerance = _explore(on_all, k, starts, generator)
    fit = _move_lone_centers(on_all, centers, _FINEST if is_small else tolerance)
    return _settled(on_all, fit, rows)


def _refine(rows: BallRows, weights: Tensor, centers: Points) -> Points:
    """Lloyd's turns alone."""
    on_all, is_small = _Lloyd(rows.points, weights, rows.c, rows.backend), len(rows) <= _FEW
    return _settled(on_all, on_all.finish(centers, _FINEST if is_small else _FINE[0]), rows)


def _settled(on_all: _Lloyd, fit: _Fit, rows: BallRows) -> Points:
    if len(rows) <= _FEW or on_all.is_stable:
        return on_all.settle(fit.centers, 4 * torch.finfo(rows.original.given.dtype).eps)
    return fit.centers


def _merged(rows: BallRows, weights: Tensor) -> tuple[Points, Tensor]:
    """The distinct rows that have weight, in an order of their own. Weights then equal copies."""
    totals = cell_sums(weights, first_copies(rows.original.given), len(rows), rows.backend)
    index = totals.nonzero()[:, 0]
    line = torch.arange(1, rows.points.z.shape[1] + 1, device=index.device).to(weights).sin()
    index = index[(rows.points.z[index] * line).sum(1).argsort(stable=True)]
    return rows.points.take(index), totals[index] / totals.max()


def _explore(
    on_all: _Lloyd, k: int, starts: int, generator: torch.Generator
) -> tuple[Points, float]:
    """The best centres that a sample suggests, and the tolerance to which to refine them.

    A sample flatters centres that follow its noise, so a larger one, the jury, compares them.
    """
    width = min(on_all.points.z.shape[1], _WIDE)
    least, most = (k * max(count, width) for count in _ROWS_EACH_CENTER)
    size = max(_LEAST_SAMPLE, least, min(most, len(on_all.points) // 8))
    sample = jury = on_all.sample(size, on_all.weights, generator)
    if sample is not on_all:  # a small group far from all the rest would be in no even sample
        scores = on_all.sensitivities(sample.seed(k, generator))
        sample = on_all.sample(size, scores, generator)
        jury = on_all.sample(max(_LEAST_JURY, 2 * size), scores, generator)

    def judged(fit: _Run) -> _Run:
        return fit if jury is sample else jury.run(fit.centers, 0, 2)

    on_rows = max(1, starts // 3)
    queue = [sample.seed(k, generator) for _ in range(on_rows)]
    queue += sample.seed_means(k, max(1, starts - on_rows), generator)
    steps, runs = len(queue) + _MOST_BREATHS + 1, []
    for step, centers in enumerate(queue):
        reach(step / steps)
        runs.append(judged(sample.run(centers, _ROUGH, _START_TURNS)))
    *fits, alone = _read(*runs, jury.run(sample.middle(), 0, 1))
    best = min(fits, key=lambda fit: fit.cost)

    count = min(max(k // 4, int(k > 2)), len(sample.points) - k)
    for step in range(len(queue), steps - 1):
        if count <= 0 or best.cost == 0:
            break
        reach(step / steps)
        (trial,) = _read(judged(sample.breathe(best.centers, count, _ROUGH)))
        count = count if trial.cost < best.cost * (1 - _ROUGH) else count // 2
        best = min(best, trial, key=lambda fit: fit.cost)

    reach(1 - 1 / steps)
    # Far from the origin, most of the cost is the rows' depth, which no centre can save.
    saved = 1 - best.cost / alone.cost if alone.cost > 0 else 1
    return best.centers, min(max(_FINE[0], _ROUGH / 3 * saved), _FINE[1])


def _move_lone_centers(on_all: _Lloyd, centers: Points, tolerance: float) -> _Fit:
    """Refines `centers`. One with a single row is as stuck as an empty one, so it may move."""
    best = on_all.finish(centers, tolerance)
    count = min(on_all.count_lone(len(centers)), len(on_all.points) - len(centers))
    for _ in range(_MOST_BREATHS):
        if count <= 0 or best.cost == 0:
            break
        (trial,) = _read(on_all.breathe(best.centers, count, _FINE[1]))
        if trial.cost < best.cost * (1 - tolerance):
            best = on_all.finish(trial.centers, tolerance)
            count = min(count, on_all.count_lone(len(centers)))
        else:
            count //= 2
    return best


class _Fit(NamedTuple):
    centers: Points
    cost: float  # theirs at most


class _Run(NamedTuple):
    """A fit whose cost is still on the device."""

    centers: Points
    cost: Tensor


def _read(*runs: _Run) -> list[_Fit]:
    costs = torch.stack([run.cost for run in runs]).tolist()
    return [_Fit(run.centers, cost) for run, cost in zip(runs, costs, strict=True)]


class _Lloyd:
    """Weighted rows, and the turns that assign them to centres and move each centre in its cell."""

    def __init__(self, points: Points, weights: Tensor, c: float, backend: str) -> None:
        self.points, self.weights, self.c, self.backend = points, weights, c, backend
        self._may_look = waits_are_free(weights.device)
        self._labels = self._labels_before = weights[:0].long()

    @property
    def is_stable(self) -> bool:
        """Whether no row changed its cell in the last turn."""
        return torch.equal(self._labels, self._labels_before)

    def middle(self) -> Points:
        return center_of_mass(self.points, self.weights, self.c, self.backend)

    def count_lone(self, k: int) -> int:
        """How many of k centres had at most one row of any weight, in the last turn."""
        return int((cell_sums(self.weights.sign(), self._labels, k, self.backend) <= 1).sum())

    def sensitivities(self, centers: Points) -> Tensor:
        """Scores of which half go by weight, a quarter by cost and a quarter equally to cells."""
        scores = self.weights / self.weights.sum()
        s, labels = self._nearest(centers)
        costs, tiny = s.asinh_().square_().mul_(scores), torch.finfo(s.dtype).tiny
        shares = cell_shares(scores, labels, len(centers), self.backend) / len(centers)
        return 2 * scores + shares + costs / costs.sum().clamp_min(tiny)

    def sample(self, size: int, scores: Tensor, generator: torch.Generator) -> _Lloyd:
        """An unbiased sample, drawn by `scores`."""
        if size >= len(self.points):
            return self
        # In whole numbers, since a GPU adds floats in any order.
        running = (scores * (2.0**62 / scores.sum())).long().cumsum(0)
        shifts = torch.rand(size, generator=generator, dtype=torch.float32, device="cpu")
        marks = (shifts.double() + torch.arange(size, device="cpu")) * (2**62 / size)
        marks = send(marks.long(), scores.device).clamp_max_(running[-1] - 1)
        index, counts = torch.searchsorted(running, marks, right=True), 1
        if self._may_look:  # or else a row that is drawn twice stands twice
            index, counts = index.unique_consecutive(return_counts=True)
        weights = counts * (self.weights[index] / scores[index])
        return _Lloyd(self.points.take(index), weights / weights.max(), self.c, self.backend)

    def seed(self, k: int, generator: torch.Generator) -> Points:
        """A start on rows."""
        seeds, _ = self._seeds(self.points, k, 1, generator)
        return widened(self.points.take(seeds[0]))

    def seed_means(self, k: int, count: int, generator: torch.Generator) -> list[Points]:
        """`count` starts: the means of Euclidean clusters in the ball about the centre of mass.

        Far out in many dimensions, each row is nearer the mean of any group than it is to another
        row. So of centres on rows, the first to move inward takes all the rows from the others.
        """
        middle, rows, one = self.middle(), self.points, self.weights.new_ones(())
        shift, z = opposite(in_unit_ball(middle, self.c)), one.new_empty(rows.z.shape)
        for part in chunks(len(z), 4 * z.shape[1], z.device):
            z[part] = translate(shift, in_unit_ball(rows.cut(part.start, part.stop), self.c), one).b
        largest = torch.linalg.vector_norm(z, math.inf).clamp_min(torch.finfo(z.dtype).tiny)
        z, about = z.div_(largest).float(), middle.take(self._labels.new_zeros(k))
        starts = max(count, min(_MOST_FLAT_STARTS, _MOST_FLAT_PAIRS // (k * len(z))))
        _, cells = self._seeds(Points(z, rows.w), k, starts, generator, is_flat=True)
        if starts > count:
            cells = _first_unlike(_flat_turns(z, self.weights.float(), cells, k), k, count)
        return [self._step(about, own).centers for own in cells]

    def run(self, centers: Points, tolerance: float, turns: int) -> _Run:
        """Where a look at the cost is a wait, or `tolerance` is 0, it takes `turns`.

        Elsewhere it stops once a turn lowers the cost by under the share `tolerance`.
        """
        if not self._may_look:
            for _ in range(turns):
                centers, _, _, costs = self._step(centers, self._nearest(centers)[1])
            return _Run(centers, costs.sum())
        fit = _Fit(centers, math.inf)
        for _ in range(_MOST_TURNS if tolerance else turns):
            before, (fit,) = fit.cost, self._turns(None, fit, 1)
            if not fit.cost < before * (1 - tolerance):
                break
        return _Run(fit.centers, self.weights.new_tensor(fit.cost))

    def finish(self, centers: Points, tolerance: float) -> _Fit:
        """Turns until one gains under the share `tolerance`.

        They have momentum: among far rows, plain steps are short and all alike.
        """
        is_long = self._may_look or self.points.z.numel() * len(centers) >= _LONG_TURN
        fit, before = _Fit(centers, math.inf), None
        ahead: list[_Fit] = []
        for _ in range(_MOST_TURNS):
            new, *ahead = ahead or self._turns(before, fit, 1 if is_long else _TURNS_AHEAD)
            if new.cost < fit.cost * (1 - tolerance):
                before, fit = fit.centers if fit.cost < math.inf else None, new
            elif new.cost <= fit.cost or before is None:
                return min([new, *ahead], key=lambda fit: fit.cost)
            else:  # it overshot
                before, ahead = None, []
        return fit

    def breathe(self, centers: Points, count: int, tolerance: float) -> _Run:
        """Splits the `count` costliest clusters, and then drops as many centres that matter least.

        This is a cycle of Fritzke's breathing k-means. It moves centres that no turn would move.
        """
        s, labels = self._nearest(centers)
        costs = self.weights * (2 * s.asinh()).square()
        totals = cell_sums(costs, labels, len(centers), self.backend)
        split = totals.topk(count).indices
        goals = cell_argmax(costs, labels, len(centers))[split].clamp_max(len(s) - 1)
        length = _SPLIT * (totals.sum() / self.weights.sum()).sqrt()
        old = centers.take(split)
        twins = step_toward(old, widened(self.points.take(goals)), length, self.c)
        # The old centre steps back, or in many dimensions its twin would win only the one row.
        rest = centers.put(split, _beyond(twins, old, self.c))
        centers, _ = self.run(rest.join(twins), tolerance, _SPLIT_TURNS)
        return self.run(centers.take(self._most_useful(centers, count)), tolerance, _DROP_TURNS)

    def settle(self, centers: Points, roundoff: float) -> Points:
        """The means of their own cells, to `roundoff`, unless the cells go on changing."""
        labels = self._nearest(centers)[1]
        for _ in range(_MOST_SETTLINGS):
            centers = self._means(centers, labels, roundoff)
            before, labels = labels, self._nearest(centers)[1]
            if torch.equal(before, labels):
                break
        return centers

    def _most_useful(self, centers: Points, spare: int) -> Tensor:
        """All centres but `spare`. The neighbour of one that goes has to stay, to take its rows."""
        narrow = centers.cast(self.points.z.dtype)
        first, second = ops.neighbor_distances(self.points, narrow, 2, self.backend).unbind(1)
        losses = self.weights * (second.square() - first.square())
        totals = cell_sums(losses, self._nearest(narrow)[1], len(centers), self.backend)
        order = totals.argsort(stable=True)[: 2 * spare]
        table = ops.distance_table(narrow.take(order), narrow, self.backend)
        neighbors = table.scatter_(1, order[:, None], math.inf).argmin(1, keepdim=True)
        needs = (neighbors == order).triu_(1)
        stays = needs.any(0)
        # One that stays needs no other. That is seldom so, and not worth a wait.
        while self._may_look and not stays.equal(again := needs[~stays].any(0)):
            stays = again
        gone = order[stays.byte().argsort(stable=True)[:spare]]
        return torch.zeros_like(totals).index_fill_(0, gone, 1).argsort(stable=True)[:-spare]

    def _means(self, centers: Points, labels: Tensor, roundoff: float) -> Points:
        for _ in range(_MOST_PLAIN_STEPS if self._may_look else 0):
            before, centers = centers, self._step(centers, labels).centers
            shift = (centers.z - before.z).abs().amax(1)
            if (shift <= roundoff * centers.z.abs().amax(1)).all():
                return centers
        shares = cell_shares(self.weights, labels, len(centers), self.backend)
        return ops.frechet_means(self.points, labels, shares, centers, self.c, self.backend)

    def _turns(self, before: Points | None, fit: _Fit, count: int) -> list[_Fit]:
        """So many, with one look. Each goes on from the last, with its momentum from `before`.

        A centre that ends without rows moves to a row of the highest cost.
        """
        centers, found, costs = fit.centers, [], []
        for turn in range(count):
            start = centers if before is None else _beyond(before, centers, self.c)
            s, labels = self._nearest(start)
            self._labels_before, self._labels = self._labels, labels
            before = centers if turn or fit.cost < math.inf else None
            centers, weights, _, cost = self._step(start, labels)
            found.append(centers)
            costs.append(cost.sum())
        *totals, lightest = torch.stack([*costs, weights.min()]).tolist()
        if lightest != 0:
            return list(map(_Fit, found, totals))
        empty = (weights == 0).nonzero()[: len(s), 0]
        worst = (self.weights * s.asinh().square()).topk(len(empty)).indices
        return [_Fit(centers.put(empty, self.points.take(worst)), totals[-1])]

    def _seeds(
        self, points: Points, k: int, starts: int, generator: torch.Generator, is_flat: bool = False
    ) -> tuple[Tensor, Tensor]:
        shape, weights = (k, starts, 2 + int(math.log(k))), self.weights.float()
        draws = torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")
        draws = send(draws, weights.device)
        return ops.greedy_seeds(points, weights, k, draws, is_flat, self.backend)

    def _nearest(self, centers: Points) -> tuple[Tensor, Tensor]:
        return nearest_centers(self.points, centers, self.backend)

    def _step(self, centers: Points, labels: Tensor) -> ops.Centroids:
        return ops.centroids(
            self.points, labels, self.weights, centers, self.c, self.backend, damped=True
        )


def _beyond(start: Points, end: Points, c: float) -> Points:
    """Further along the way from `start` to `end`, by most of its length if that is short.

    For a way of length d it goes on by e, with tanh(e / 2) = m · tanh(d / 2). On the hyperboloid,
    that is end + B · (end − start) + 2 · (1 + m) · B · s² · end, with B = m / (1 + (1 − m²) · s²).
    """
    m, step = _MOMENTUM, end.z - start.z
    s2 = squared_norms(step).mul_(start.w).mul_(end.w)
    back = (s2 * (1 / m - m)).add_(1 / m).reciprocal_()
    lift = s2.mul_(back)
    w = end.w.addcmul(back, end.w - start.w).addcmul_(lift, end.w - c**0.5 / 2, value=2 * (1 + m))
    step.mul_(back.mul_(start.w)[:, None]).addcmul_(end.z, lift[:, None], value=(1 + m) * c**0.5)
    return Points(end.z.addcdiv(step, w[:, None]), w)


def _flat_turns(z: Tensor, weights: Tensor, labels: Tensor, k: int) -> Tensor:
    """Euclidean k-means labels [starts, n] of `z` [n, D], from these, with the best first.

    With few centres, a turn costs little more than its calls. So the starts take turns together.
    """
    members = z.new_zeros(len(labels), k, len(z)).scatter_(1, labels[:, None], 1)
    weighted, tiny = weights[:, None] * z, torch.finfo(z.dtype).tiny
    for _ in range(_FLAT_TURNS):
        totals = product(members, weights).clamp_min_(tiny)
        means = product(members, weighted).div_(totals[..., None])
        table = product(-2 * means, z.T).add_(means.square().sum(2, keepdim=True))
        least = table.amin(1, keepdim=True)
        members = table.eq_(least)  # far quicker than argmin, and a tie does no harm
    costs = product(least[:, 0], weights)  # less a constant
    return members.max(1).indices[costs.argsort(stable=True)]


def _first_unlike(labels: Tensor, k: int, count: int) -> Tensor:
    """The best starts often end alike, so those that repeat a chosen one go to the back."""
    chosen = []
    for _ in range(count):
        first, labels = labels[0], labels[1:]
        chosen.append(first)
        shared = labels.new_zeros(len(labels), k * k)
        shared.scatter_add_(1, labels * k + first, torch.ones_like(labels))
        is_alike = shared.view(-1, k, k).amax(2).sum(1) > _ALIKE * len(first)
        labels = labels[is_alike.byte().argsort(stable=True)]
    return torch.stack(chosen)
