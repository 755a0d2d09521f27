"""k centres with a small sum of squared distances."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._util.checks import check_generator, check_matrix, whole_number
from .._util.errors import Message, warn
from .._util.interop import accepts_arrays
from .._util.progress import Progress
from .._util.ranks import Ranks
from ..geometry.space import Coordinates, Curvature
from ..ops.backend import Backend
from ..rows.conversion import OnInvalid, Options, read_scores
from ..rows.point_set import PointSet, Repairs, is_repeat
from ..rows.resolution import is_rounded, unresolved
from ..selection.sampling import new_generator
from .assign import Assignment, assign_rows
from .ball_rows import BallRows, sole_rows
from .frechet import read_weights
from .means_search import best_means
from .resolution import are_resolved

if TYPE_CHECKING:
    from geoopt import Manifold


@dataclass(frozen=True)
class KMeansResult:
    """The result of `kmeans`.

    Attributes:
        centers: [min(k, n), D], in the coordinates of `x`.
        labels: int64 [n]. Each row's nearest centre.
        inertia: the weighted sum of squared distances from the rows to their centres.

    >>> kmeans(torch.tensor([[0.0], [0.8]]), 1, c=1.0).centers
    tensor([[0.5000]])
    """

    centers: Tensor
    labels: Tensor
    inertia: Tensor


torch.export.register_dataclass(KMeansResult, serialized_type_name="torch_hypcore.KMeansResult")
torch.serialization.add_safe_globals([KMeansResult])


@accepts_arrays("x")
def kmeans(
    x: Tensor,
    k: int,
    *,
    sample_weight: Sequence[float] | Tensor | None = None,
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
    if `x` has fewer distinct rows than there are centres, which a warning then says. With
    `on_invalid="clip"`, a row that is not finite gets label −1.

    Args:
        sample_weight: [n], 0 or more, such as the `weights` of a `WeightedSubset`.
        n_init: the number of starts, of which a third are on rows and the rest on means. There is
            at least one of each kind.
        generator: draws the sample and the starts. Without one, the result is repeatable.
        progress: draws a bar on standard error, once the call has taken a second.

    Shapes: `x` [n, D] gives `centers` [min(k, n), D] and `labels` [n].

    Returns:
        The centres, the labels and the inertia.

    Raises:
        ValueError: for an invalid row or weight, which it names, if nothing has weight, or for
            hyperboloid or polar rows that are too close for their distance from the origin.

    >>> x = torch.tensor([[-0.6, 0.0], [-0.4, 0.0], [0.3, 0.0], [0.5, 0.0], [0.7, 0.0]])
    >>> sorted(kmeans(x, 2, c=1.0).labels.bincount().tolist())
    [2, 3]
    """
    check_matrix("x", x)
    check_generator(generator)
    k, n_init = whole_number("k", k, 1), whole_number("n_init", n_init, 1)
    everything = Options(manifold, c, coordinates, on_invalid, backend).convert(x)
    Repairs.of(everything).warn()
    valid, index = everything.valid()
    given = torch.ones_like(everything.w)
    if sample_weight is not None:
        given = read_scores(sample_weight, given.shape, x.device, name="sample_weight")
    rows, weights = BallRows(valid), read_weights(given[index], valid.w)
    generator = new_generator(generator, Ranks.alone(), repeatable=True)
    with Progress("k-means", wanted=progress):
        centers = best_means(rows, weights, min(k, len(rows)), n_init, generator)
    found = rows.as_returned(centers)
    if is_rounded(valid):
        sole = sole_rows(valid.given, weights, rows.nearest(centers)[1], len(centers))
        places = (sole >= 0).nonzero()[:, 0]
        found = rows.with_rows(found, places, sole[places])
    found, (labels, distances, counts) = _without_empty(everything, rows, found)
    if not are_resolved(everything, found, labels, distances):
        raise unresolved("their centres")
    if not counts.all():
        warn_few_rows(int(counts.count_nonzero()), k)
    return KMeansResult(found.given, labels, (given * distances.square()).sum())


def warn_few_rows(distinct: int, k: int) -> None:
    rows = "1 distinct row" if distinct == 1 else f"{distinct} distinct rows"
    warn(Message("there are {} clusters to find, but only {}", k, rows))


def _without_empty(
    everything: PointSet, rows: BallRows, centers: PointSet
) -> tuple[PointSet, Assignment]:
    """Centres that rounding or zero weights left without rows go to rows that have none on them."""
    found, valid, index = assign_rows(everything, centers), rows.rows, everything.valid()[1]
    left = len(valid) + 1
    while not found.counts.all():
        distances = found.distances[index].masked_fill(is_repeat(valid.given), 0)
        before, left = left, int(distances.count_nonzero())
        if not 0 < left < before:
            break
        empty = (found.counts == 0).nonzero()[:left, 0]
        centers = rows.with_rows(centers, empty, distances.topk(len(empty)).indices)
        found = assign_rows(everything, centers)
    return centers, found
