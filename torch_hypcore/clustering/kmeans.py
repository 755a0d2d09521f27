"""k centres with a small weighted sum of d²: Lloyd's algorithm, from the best of several starts."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .. import ops
from .._util.checks import check_float_tensor, check_generator, whole_number
from .._util.errors import Message, warn
from .._util.interop import OmitsUnset, accepts_arrays
from .._util.progress import Progress, reach, share_of_work
from ..geometry.charts import BallPoint, opposite, step_toward, translate
from ..geometry.points import Points, squared_norms
from ..geometry.space import Coordinates, Curvature
from ..ops.backend import Backend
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
    cell_argmax,
    cell_shares,
    cell_sums,
    center_of_mass,
    check_some_weight,
    from_unit_ball,
    in_unit_ball,
    nearest_centers,
    open_with_centers,
    read_weights,
    sole_rows,
    widened,
)
from .frechet import MeanProblem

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
_FEW = 4096  # rows whose turns are cheap enough to go on until no row changes its cell
_MOST_TURNS = 100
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
    converter = Options(manifold, c, coordinates, on_invalid, backend).converter(x)
    source, starts = _open(converter, (x, mask, batch), (init, center_mask, center_batch))
    layout, spans = source.layout, list(source.groups.spans())
    weights = source.column(read_weights(sample_weight, x, layout.mask))
    if not source.shape:
        check_some_weight(weights)

    centers = [source.rows.given[:0]] * len(spans)
    labels, inertia = torch.empty_like(weights, dtype=torch.int64), weights.new_zeros(len(spans))
    with Progress("k-means", wanted=progress):
        for group, (start, stop) in enumerate(spans):
            if start < stop:
                own = source.rows.cut(start, stop), weights[start:stop], layout.name_of(group)
                with share_of_work(start, stop, len(weights)):
                    found = _fit(*own, k, starts[group] if starts else n_init, generator)
                centers[group], labels[start:stop], inertia[group] = found

    cells = Groups.of(labels.new_tensor([len(own) for own in centers]))
    flat = torch.cat([source.rows.given[:0], *centers])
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


def _open(converter: Converter, rows: Sets, centers: Sets) -> tuple[InMemory, list[PointSet]]:
    """The rows, and for each set the centres to start from, if any are given."""
    (x, mask, batch), (init, center_mask, center_batch) = rows, centers
    if init is not None:
        check_float_tensor("init", init)
        centers = init.to(torch.promote_types(x.dtype, torch.float32)), center_mask, center_batch
        source, starts = open_with_centers(converter, rows, centers, "init")
        return source, [starts.rows.cut(*span) for span in starts.groups.spans()]
    if center_mask is not None or center_batch is not None:
        raise ValueError("center_mask and center_batch describe init; pass it, or leave them out")
    layout = read_layout(x, mask, batch)
    source = InMemory(layout, layout.arrange(x, converter), {})
    Repairs.of(source.arranged).warn()
    return source, []


def _fit(
    valid: PointSet,
    given: Tensor,
    group: str,
    k: int | None,
    starts: PointSet | int,
    generator: torch.Generator | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """One set's centres, labels and inertia: from these centres, or from so many starts."""
    check_some_weight(given, group)
    rows, weights = BallRows(valid), given / given.max()
    if isinstance(starts, PointSet):
        if k is not None and len(starts) not in (k, min(k, len(rows))):
            raise ValueError(
                f"k={k}, but init has {len(starts)} centres for {group or 'x'}; leave k out"
            )
        found = _refine(rows, weights, widened(BallRows(starts).points))
    else:
        seed = 0
        if generator is not None:
            seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
        generator = torch.Generator().manual_seed(seed)  # on the CPU, so that devices draw alike
        found = _search(rows, weights, min(k or 0, len(rows)), starts, generator)
    centers, (labels, distances, counts) = _measured(rows, weights, found)
    if not are_resolved(valid, centers, labels, distances):
        raise unresolved("their centres", group)
    if not counts.all():
        warn_few_rows(int(counts.count_nonzero()), k or len(counts))
    return centers.given, labels, (given * distances.square()).sum()


def warn_few_rows(distinct: int, k: int) -> None:
    rows = "1 distinct row" if distinct == 1 else f"{distinct} distinct rows"
    warn(Message("there are {} clusters to find, but only {}", k, rows))


def _measured(rows: BallRows, weights: Tensor, found: Points) -> tuple[PointSet, Assignment]:
    """The centres as they are returned, and their rows."""
    valid, centers = rows.original, rows.as_returned(found)
    if is_rounded(valid):  # the mean of copies is their row, which the ball would round
        sole = sole_rows(valid.given, weights, rows.nearest(found)[1], len(found))
        places = (sole >= 0).nonzero()[:, 0]
        centers = rows.with_rows(centers, places, sole[places])
    # Centres that rounding or zero weights left without rows go to rows that have none on them.
    left = len(valid) + 1
    while not (cells := assign_rows(valid, centers)).counts.all():
        distances = cells.distances.masked_fill(is_repeat(valid.given), 0)
        before, left = left, int(distances.count_nonzero())
        if not 0 < left < before:
            break
        empty = (cells.counts == 0).nonzero()[:left, 0]
        centers = rows.with_rows(centers, empty, distances.topk(len(empty)).indices)
    return centers, cells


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
    totals = cell_sums(weights, first_copies(rows.original.given), len(rows))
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

    def judged(fit: _Fit) -> _Fit:
        return fit if jury is sample else jury.run(fit.centers, 0, turns=2)

    on_rows = max(1, starts // 3)
    queue = [sample.seed(k, generator) for _ in range(on_rows)]
    queue += sample.seed_means(k, max(1, starts - on_rows), generator)
    steps, fits = len(queue) + _MOST_BREATHS + 1, []
    for step, centers in enumerate(queue):
        reach(step / steps)
        fits.append(judged(sample.run(centers, _ROUGH)))
    best = min(fits, key=lambda fit: fit.cost)

    count = min(max(k // 4, int(k > 2)), len(sample.points) - k)
    for step in range(len(queue), steps - 1):
        if count <= 0 or best.cost == 0:
            break
        reach(step / steps)
        trial = judged(sample.breathe(best.centers, count, _ROUGH))
        count = count if trial.cost < best.cost * (1 - _ROUGH) else count // 2
        best = min(best, trial, key=lambda fit: fit.cost)

    reach(1 - 1 / steps)
    # Far from the origin, most of the cost is the rows' depth, which no centre can save.
    alone = jury.run(sample.middle(), 0, turns=1).cost
    saved = 1 - best.cost / alone if alone > 0 else 1
    return best.centers, min(max(_FINE[0], _ROUGH / 3 * saved), _FINE[1])


def _move_lone_centers(on_all: _Lloyd, centers: Points, tolerance: float) -> _Fit:
    """Refines `centers`. One with a single row is as stuck as an empty one, so it may move."""
    best = on_all.finish(centers, tolerance)
    count = min(on_all.count_lone(), len(on_all.points) - len(centers))
    for _ in range(_MOST_BREATHS):
        if count <= 0 or best.cost == 0:
            break
        trial = on_all.breathe(best.centers, count, _FINE[1])
        if trial.cost < best.cost * (1 - tolerance):
            best = on_all.finish(trial.centers, tolerance)
            count = min(count, on_all.count_lone())
        else:
            count //= 2
    return best


class _Fit(NamedTuple):
    centers: Points
    cost: float  # theirs at most


class _Lloyd:
    """Weighted rows, and the turns that assign them to centres and move each centre in its cell."""

    def __init__(self, points: Points, weights: Tensor, c: float, backend: str) -> None:
        self.points, self.weights, self.c, self.backend = points, weights, c, backend
        self._costs = weights[:0]  # of each cluster, in the last turn
        self._labels = self._labels_before = self._costs.long()

    @property
    def is_stable(self) -> bool:
        """Whether no row changed its cell in the last turn."""
        return torch.equal(self._labels, self._labels_before)

    def middle(self) -> Points:
        return center_of_mass(self.points, self.weights, self.c, self.backend)

    def count_lone(self) -> int:
        """How many centres had at most one row of any weight, in the last turn."""
        sizes = self._labels[self.weights > 0].bincount(minlength=len(self._costs))
        return int((sizes <= 1).sum())

    def sensitivities(self, centers: Points) -> Tensor:
        """Scores of which half go by weight, a quarter by cost and a quarter equally to cells."""
        scores = self.weights / self.weights.sum()
        s, labels = self._nearest(centers)
        costs, tiny = s.asinh_().square_().mul_(scores), torch.finfo(s.dtype).tiny
        shares = cell_shares(scores, labels, len(centers)) / len(centers)
        return 2 * scores + shares + costs / costs.sum().clamp_min(tiny)

    def sample(self, size: int, scores: Tensor, generator: torch.Generator) -> _Lloyd:
        """An unbiased sample, drawn by `scores`."""
        if size >= len(self.points):
            return self
        running = scores.cumsum(0)
        shifts = torch.rand(size, generator=generator, dtype=torch.float32, device="cpu").to(scores)
        marks = (torch.arange(size, device=scores.device) + shifts) * (running[-1] / size)
        hits = torch.searchsorted(running, marks, right=True).clamp_max_(scores.nonzero()[-1, 0])
        index, counts = hits.unique_consecutive(return_counts=True)
        weights = counts * (self.weights[index] / scores[index]).nan_to_num_()
        return _Lloyd(self.points.take(index), weights / weights.max(), self.c, self.backend)

    def seed(self, k: int, generator: torch.Generator) -> Points:
        """A start on rows."""

        def squares_to(trials: Tensor) -> Tensor:
            return ops.distance_table(self.points.take(trials), self.points, self.backend).square_()

        steps = _greedy_seeds(squares_to, self.weights.float(), k, 1, generator)
        return widened(self.points.take(torch.cat([seeds for seeds, _ in steps])))

    def seed_means(self, k: int, count: int, generator: torch.Generator) -> list[Points]:
        """`count` starts: the means of Euclidean clusters in the ball about the centre of mass.

        Far out in many dimensions, each row is nearer the mean of any group than it is to another
        row. So of centres on rows, the first to move inward takes all the rows from the others.
        """
        middle = self.middle()
        shift, rows = opposite(in_unit_ball(middle, self.c)), in_unit_ball(self.points, self.c)
        z = translate(shift, rows, self.weights.new_ones(())).b
        z = z.div_(z.abs().max().clamp_min(torch.finfo(z.dtype).tiny)).float()
        cells = _flat_cells(z, self.weights.float(), k, count, generator)
        return [self._step(middle.take(own.new_zeros(k)), own).centers for own in cells]

    def run(self, centers: Points, tolerance: float, turns: int = _MOST_TURNS) -> _Fit:
        """Stops after `turns`, or once a turn lowers the cost by under the share `tolerance`."""
        fit = _Fit(centers, math.inf)
        for _ in range(turns):
            before, fit = fit.cost, self._turn(fit.centers)
            if not fit.cost < before * (1 - tolerance):
                break
        return fit

    def finish(self, centers: Points, tolerance: float) -> _Fit:
        """As `run`, with momentum: among far rows, plain steps are short and all alike."""
        fit, start = _Fit(centers, math.inf), centers
        for _ in range(_MOST_TURNS):
            new = self._turn(start)
            if new.cost < fit.cost * (1 - tolerance):
                is_first = fit.cost == math.inf
                start = new.centers if is_first else _beyond(fit.centers, new.centers, self.c)
                fit = new
            elif new.cost <= fit.cost or start is fit.centers:
                return new
            else:  # it overshot
                start = fit.centers
        return fit

    def breathe(self, centers: Points, count: int, tolerance: float) -> _Fit:
        """Splits the `count` costliest clusters, and then drops as many centres that matter least.

        This is a cycle of Fritzke's breathing k-means. It moves centres that no turn would move.
        """
        s, labels = self._nearest(centers)
        costs = self.weights * (2 * s.asinh()).square()
        totals = cell_sums(costs, labels, len(centers))
        split = totals.topk(count).indices
        goals = cell_argmax(costs, labels, len(centers))[split].clamp_max(len(s) - 1)
        length = _SPLIT * (totals.sum() / self.weights.sum()).sqrt()
        twins = step_toward(centers.take(split), widened(self.points.take(goals)), length, self.c)
        # The old centre steps back, or in many dimensions its twin would win only the one row.
        rest = centers.put(split, _beyond(twins, centers.take(split), self.c))
        centers, _ = self.run(rest.join(twins), tolerance)
        return self.run(centers.take(self._most_useful(centers, count)), tolerance)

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
        order = cell_sums(losses, self._nearest(centers)[1], len(centers)).argsort(stable=True)
        order = order[: 2 * spare]
        table = ops.distance_table(narrow.take(order), narrow, self.backend)
        neighbors = table.scatter_(1, order[:, None], math.inf).argmin(1)
        gone, needed = [], set()
        for center, neighbor in zip(order.tolist(), neighbors.tolist(), strict=True):
            if center not in needed:
                gone.append(center)
                needed.add(neighbor)
        return order.new_tensor(sorted(set(range(len(centers))) - set(gone[:spare])))

    def _means(self, centers: Points, labels: Tensor, roundoff: float) -> Points:
        for _ in range(_MOST_PLAIN_STEPS):
            before, centers = centers, self._step(centers, labels).centers
            shift = (centers.z - before.z).abs().amax(1)
            if (shift <= roundoff * centers.z.abs().amax(1)).all():
                return centers
        shares = cell_shares(self.weights, labels, len(centers))
        problem = MeanProblem(in_unit_ball(self.points, self.c), labels, shares, len(centers))
        return from_unit_ball(problem.solve(in_unit_ball(centers, self.c)), self.c)

    def _turn(self, centers: Points) -> _Fit:
        """A centre without rows moves to a row of the highest cost."""
        s, labels = self._nearest(centers)
        self._labels_before, self._labels = self._labels, labels
        centers, weights, _, self._costs = self._step(centers, labels)
        if not weights.all():
            empty = (weights == 0).nonzero()[: len(s), 0]
            worst = (self.weights * s.asinh().square()).topk(len(empty)).indices
            centers = centers.put(empty, self.points.take(worst))
        return _Fit(centers, float(self._costs.sum()))

    def _nearest(self, centers: Points) -> tuple[Tensor, Tensor]:
        return nearest_centers(self.points, centers, self.backend)

    def _step(self, centers: Points, labels: Tensor) -> ops.Centroids:
        return ops.centroids(
            self.points, labels, self.weights, centers, self.c, self.backend, damped=True
        )


def _beyond(start: Points, end: Points, c: float) -> Points:
    """Further along the way from `start` to `end`, by most of its length if that is short."""
    here, one = in_unit_ball(end, c), end.w.new_ones(())
    step = -_MOMENTUM * translate(opposite(here), in_unit_ball(start, c), one).b
    return from_unit_ball(
        translate(here, BallPoint(step, 1 - squared_norms(step)[:, None]), one), c
    )


def _greedy_seeds(
    squares_to: Callable[[Tensor], Tensor],
    weights: Tensor,
    k: int,
    starts: int,
    generator: torch.Generator,
) -> Iterator[tuple[Tensor, Tensor]]:
    """Greedy k-means++: of a few rows drawn by their cost, the one that lowers the sum most.

    `squares_to` takes rows [m] to their squared distances [m, n] from all rows. Each of k steps
    gives every start's next seed [starts], and the squares to its nearest so far [starts, n].
    """
    tries, rows = 2 + int(math.log(k)), len(weights)
    draws = torch.rand((k, starts, tries), generator=generator, dtype=torch.float32, device="cpu")
    draws, firsts = draws.to(weights.device), tries * torch.arange(starts, device=weights.device)

    def drawn(costs: Tensor, shares: Tensor) -> Tensor:
        running = costs.cumsum(1)
        found = torch.searchsorted(running, shares * running[:, -1:], right=True)
        return found.clamp_max_(rows - 1).view(-1)

    seeds = drawn(weights.expand(starts, -1), draws[0, :, :1])
    yield seeds, (squares := squares_to(seeds))
    for shares in draws[1:]:
        table = squares_to(trials := drawn(weights * squares, shares))
        table.view(starts, tries, rows).clamp_max_(squares.unsqueeze(1))
        winners = _product(table, weights).view(starts, tries).argmin(1).add_(firsts)
        yield trials.index_select(0, winners), (squares := table.index_select(0, winners))


def _flat_cells(
    z: Tensor, weights: Tensor, k: int, count: int, generator: torch.Generator
) -> Tensor:
    """Euclidean k-means labels [count, n] of `z` [n, D], from the best of many cheap starts.

    With few centres, a turn costs little more than its calls. So the starts take turns together.
    """
    starts = max(count, min(_MOST_FLAT_STARTS, _MOST_FLAT_PAIRS // (k * len(z))))
    norms = squared_norms(z)

    def squares_to(trials: Tensor) -> Tensor:
        return _product(-2 * z[trials], z.T).add_(norms).add_(norms[trials, None]).clamp_min_(0)

    labels, before = z.new_zeros(starts, len(z), dtype=torch.int64), z.new_tensor(math.inf)
    for step, (_, squares) in enumerate(_greedy_seeds(squares_to, weights, k, starts, generator)):
        labels, before = labels.masked_fill_(squares < before, step), squares
    if starts == count:
        return labels
    members = z.new_zeros(len(labels), k, len(z)).scatter_(1, labels[:, None], 1)
    weighted, tiny = weights[:, None] * z, torch.finfo(z.dtype).tiny
    for _ in range(_FLAT_TURNS):
        totals = _product(members, weights).clamp_min_(tiny)
        means = _product(members, weighted).div_(totals[..., None])
        table = _product(-2 * means, z.T).add_(means.square().sum(2, keepdim=True))
        least = table.amin(1, keepdim=True)
        members = table.eq_(least)  # far quicker than argmin, and a tie does no harm
    costs = _product(least[:, 0], weights)  # less a constant
    return _first_unlike(members.max(1).indices[costs.argsort(stable=True)], k, count)


def _first_unlike(labels: Tensor, k: int, count: int) -> Tensor:
    """The best starts often end alike, so those that repeat a chosen one go to the back."""
    chosen = []
    for _ in range(count):
        first, labels = labels[0], labels[1:]
        chosen.append(first)
        shared = labels.new_zeros(len(labels), k * k)
        shared.scatter_add_(1, labels * k + first, torch.ones_like(labels))
        is_alike = shared.view(-1, k, k).amax(2).sum(1) > _ALIKE * len(first)
        labels = torch.cat([labels[~is_alike], labels[is_alike]])
    return torch.stack(chosen)


def _product(a: Tensor, b: Tensor) -> Tensor:
    """With `out`, which keeps autocast from narrowing it."""
    return torch.matmul(a, b, out=a.new_empty(*a.shape[:-1], *b.shape[1:]))
