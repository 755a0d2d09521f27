"""Lloyd's algorithm for the weighted sum of d², with its starts and a way out of poor optima."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..geometry.charts import BallPoint, opposite, step_toward, translate
from ..geometry.points import Points, squared_norms
from .alternate import alternate, nearest
from .ball_rows import cell_argmax, in_unit_ball, widened
from .flat_cells import flat_cells
from .newton import Problem

_MOST_TURNS = 100
_MOST_PLAIN_STEPS = 4  # toward the last cells' means, before Newton's method takes over
_MOST_SETTLINGS = 20
_SPLIT = 0.05  # how far a new centre starts from the old, as a share of the typical distance
_MOMENTUM = 0.9


class Fit(NamedTuple):
    centers: Points
    cost: float  # theirs at most


class Lloyd:
    def __init__(self, points: Points, weights: Tensor, c: float, backend: str) -> None:
        self.points, self.weights, self.c, self.backend = points, weights, c, backend
        self._costs = weights[:0]  # of each cluster, in the last turn
        self._labels = self._labels_before = self._costs.long()

    @property
    def is_stable(self) -> bool:
        """Whether no row changed its cell in the last turn."""
        return torch.equal(self._labels, self._labels_before)

    def middle(self) -> Points:
        """The centre of mass."""
        labels, first = torch.zeros_like(self.weights).long(), widened(self.points.cut(0, 1))
        return ops.centroids(self.points, labels, self.weights, first, self.c, self.backend)[0]

    def count_lone(self) -> int:
        """How many centres had at most one row of any weight, in the last turn."""
        sizes = self._labels[self.weights > 0].bincount(minlength=len(self._costs))
        return int((sizes <= 1).sum())

    def sensitivities(self, centers: Points) -> Tensor:
        """Scores of which half go by weight, a quarter by cost and a quarter equally to cells."""
        scores = self.weights / self.weights.sum()
        s, labels = nearest(self.points, centers, self.backend)
        costs, tiny = s.asinh_().square_().mul_(scores), torch.finfo(s.dtype).tiny
        totals = scores.new_zeros(len(centers)).index_add_(0, labels, scores).clamp_min_(tiny)
        shares = scores / (len(centers) * totals)[labels]
        return 2 * scores + shares + costs / costs.sum().clamp_min(tiny)

    def sample(self, size: int, scores: Tensor, generator: torch.Generator) -> Lloyd:
        """An unbiased sample, drawn by `scores`."""
        if size >= len(self.points):
            return self
        running = scores.cumsum(0)
        shifts = torch.rand(size, generator=generator, dtype=torch.float32, device="cpu")
        marks = (torch.arange(size, device=scores.device) + shifts.to(scores)) * (
            running[-1] / size
        )
        hits = torch.searchsorted(running, marks, right=True).clamp_max_(scores.nonzero()[-1, 0])
        index, counts = hits.unique_consecutive(return_counts=True)
        weights = counts * (self.weights[index] / scores[index]).nan_to_num_()
        return Lloyd(self.points.take(index), weights / weights.max(), self.c, self.backend)

    def seed(self, k: int, generator: torch.Generator) -> Points:
        """Greedy k-means++: of a few rows drawn by their cost, the one that lowers the sum most."""
        points, weights, chosen = self.points, self.weights.float(), []
        shape = (k, 2 + int(math.log(k)))
        draws = torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")
        costs = torch.full_like(weights, math.inf)
        for step, own in enumerate(draws.to(weights.device)):
            running = (costs if step else weights).cumsum(0)
            trials = torch.searchsorted(
                running, (own if step else own[:1]) * running[-1], right=True
            )
            trials = trials.clamp_max_(len(running) - 1)
            table = ops.distance_table(points.take(trials), points, self.backend)
            table = table.square_().mul_(weights).minimum(costs)
            winner = table.sum(1).argmin(0, keepdim=True)
            costs = table[winner][0]
            chosen.append(trials[winner])
        return widened(points.take(torch.cat(chosen)))

    def seed_means(self, k: int, count: int, generator: torch.Generator) -> list[Points]:
        """`count` starts: the means of Euclidean clusters in the ball about the centre of mass.

        Far out in many dimensions, each row is nearer the mean of any group than it is to another
        row. So of centres on rows, the first to move inward takes all the rows from the others.
        """
        middle = self.middle()
        shift, rows = opposite(in_unit_ball(middle, self.c)), in_unit_ball(self.points, self.c)
        z = translate(shift, rows, self.weights.new_ones(())).b
        z = z.div_(z.abs().max().clamp_min(torch.finfo(z.dtype).tiny)).float()
        cells = flat_cells(z, self.weights.float(), k, count, generator)
        return [self._step(middle.take(own.new_zeros(k)), own).centers for own in cells]

    def run(self, centers: Points, tolerance: float, turns: int = _MOST_TURNS) -> Fit:
        centers = alternate(
            self.points, centers, self._move, self.backend, turns=turns, tolerance=tolerance
        )
        return Fit(centers, float(self._costs.sum()))

    def finish(self, centers: Points, tolerance: float) -> Fit:
        """As `run`, with momentum: among far rows, plain steps are short and all alike."""
        fit, start = Fit(centers, math.inf), centers
        for _ in range(_MOST_TURNS):
            new = Fit(*self._move(start, *nearest(self.points, start, self.backend)))
            if new.cost < fit.cost * (1 - tolerance):
                is_first = fit.cost == math.inf
                start = new.centers if is_first else _beyond(fit.centers, new.centers, self.c)
                fit = new
            elif new.cost <= fit.cost or start is fit.centers:
                return new
            else:  # it overshot
                start = fit.centers
        return fit

    def breathe(self, centers: Points, count: int, tolerance: float) -> Fit:
        """Splits the `count` costliest clusters, and then drops as many centres that matter least.

        This is a cycle of Fritzke's breathing k-means. It moves centres that no turn would move.
        """
        s, labels = nearest(self.points, centers, self.backend)
        costs = self.weights * (2 * s.asinh()).square()
        totals = costs.new_zeros(len(centers)).index_add_(0, labels, costs)
        split = totals.topk(count).indices
        goals = cell_argmax(costs, labels, len(centers))[split].clamp_max(len(s) - 1)
        length = _SPLIT * (totals.sum() / self.weights.sum()).sqrt()
        twins = step_toward(centers.take(split), widened(self.points.take(goals)), length, self.c)
        # The old centre steps back, or in many dimensions its twin would win only the one row.
        back = _beyond(twins, centers.take(split), self.c)
        rest = Points(
            centers.z.index_copy(0, split, back.z), centers.w.index_copy(0, split, back.w)
        )
        centers, _ = self.run(rest.join(twins), tolerance)
        return self.run(centers.take(self._most_useful(centers, count)), tolerance)

    def settle(self, centers: Points, roundoff: float) -> Points:
        """The means of their own cells, to `roundoff`, unless the cells go on changing."""
        labels = nearest(self.points, centers, self.backend)[1]
        for _ in range(_MOST_SETTLINGS):
            centers = self._means(centers, labels, roundoff)
            before, labels = labels, nearest(self.points, centers, self.backend)[1]
            if torch.equal(before, labels):
                break
        return centers

    def _most_useful(self, centers: Points, spare: int) -> Tensor:
        """All centres but `spare`. The neighbour of one that goes has to stay, to take its rows."""
        narrow = Points(centers.z.to(self.points.z.dtype), centers.w)
        first, second = ops.neighbor_distances(self.points, narrow, 2, self.backend).unbind(1)
        labels = nearest(self.points, centers, self.backend)[1]
        losses = self.weights * (second.square() - first.square())
        order = losses.new_zeros(len(centers)).index_add_(0, labels, losses).argsort(stable=True)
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
        totals = self.weights.new_zeros(len(centers)).index_add_(0, labels, self.weights)
        weights = self.weights / totals.where(totals > 0, 1)[labels]
        problem = Problem(in_unit_ball(self.points, self.c), labels, weights)
        b, margin = problem.solve(in_unit_ball(centers, self.c))
        return Points(b / self.c**0.5, self.c**0.5 / margin[:, 0])

    def _move(self, centers: Points, s: Tensor, labels: Tensor) -> tuple[Points, float]:
        self._labels_before, self._labels = self._labels, labels
        centers, weights, _, self._costs = self._step(centers, labels)
        if not weights.all():
            empty = (weights == 0).nonzero()[:, 0]
            empty = empty[: len(s)]
            worst = (self.weights * s.asinh().square()).topk(len(empty)).indices
            centers.z[empty], centers.w[empty] = (
                self.points.z[worst].to(s.dtype),
                self.points.w[worst],
            )
        return centers, float(self._costs.sum())

    def _step(self, centers: Points, labels: Tensor) -> ops.Centroids:
        return ops.centroids(
            self.points, labels, self.weights, centers, self.c, self.backend, damped=True
        )


def _beyond(start: Points, end: Points, c: float) -> Points:
    """Further along the way from `start` to `end`, by most of its length if that is short."""
    here, one = in_unit_ball(end, c), end.w.new_ones(())
    step = -_MOMENTUM * translate(opposite(here), in_unit_ball(start, c), one).b
    b, margin = translate(here, BallPoint(step, 1 - squared_norms(step)[:, None]), one)
    return Points(b / c**0.5, c**0.5 / margin[:, 0])
