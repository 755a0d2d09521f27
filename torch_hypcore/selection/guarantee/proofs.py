"""What a subset proves, how to extend it until it proves enough, and how that is reported."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from ... import ops
from ..._util.checks import check_matrix, row_indices, whole_number
from ..._util.errors import ArgumentError, Keyword, Message
from ..._util.interop import accepts_arrays
from ..._util.progress import Progress
from ...geometry.precision import upper_bounds
from ...geometry.space import Coordinates, Curvature
from ...ops.backend import Backend
from ...rows.conversion import OnInvalid, Options
from ...rows.point_set import PointSet, Repairs
from ...rows.sources import InMemory, Selection
from ..outliers import Outliers
from .adaptive import settle
from .rules import Allowance, Kept, Rounding

if TYPE_CHECKING:
    from geoopt import Manifold


LARGE_INPUT = 5000  # rows, from which keeping most of them deserves a warning
_FREE_STEPS = 2e8  # of searches, which any call may take
_LONG_SEARCH = 1024  # witnesses. Shorter searches drop more rows for their time, and get more steps
_LAYER_WITNESSES = 64  # of one row, at most, unless a single team needs more


class Proof(NamedTuple):
    eps: float
    lower_bound: float  # at curvature 1


class CutShort(Proof):
    """As valid, but searches ran out of steps, so fewer rows might have proved as much."""


@dataclass(frozen=True)
class Target:
    """What the guarantee mode was asked for."""

    k: int
    eps: float
    max_size: int | None
    outliers: Outliers | None = None
    z: int = 0  # their number, once that of the rows is known
    rows: float = math.inf  # in all

    def keywords(self) -> dict[str, Any]:
        keywords = {"k": self.k, "eps": self.eps, "max_size": self.max_size}
        return (
            keywords if self.outliers is None else {**keywords, "outliers": self.outliers.keyword}
        )

    def for_rows(self, rows: int) -> Target:
        z = 0 if self.outliers is None else self.outliers.count(rows)
        if z and self.max_size is not None and self.max_size <= self.k + z:
            raise ArgumentError(
                "{max_size} proves nothing about {} centres and {} outliers; pass {} or more",
                *(self.k, z, self.k + z + 1),
                max_size=self.max_size,
            )
        return replace(self, z=z, rows=rows)

    def layers(self) -> list[Target]:
        """Targets whose z + 1 add up to this one's, as searches for many teams are slow.

        Under `max_size` there is one, since what an early layer keeps cannot be taken back.
        """
        most = max(self.k + 1, _LAYER_WITNESSES // (self.k + 1))
        count = -(-(self.z + 1) // most) if self.max_size is None else 1
        shares = ((self.z + 1 + layer) // count for layer in range(count))
        return [replace(self, z=share - 1) for share in shares]

    def capacity(self, kept: int) -> float:
        """How many more rows may be kept."""
        return (self.max_size or math.inf) - kept

    def _allowance(self, some: PointSet) -> Allowance:
        """For `some` of the rows: the free steps, and about as many as a few traversals take.

        Keeping a row is always sound. But under `max_size` it takes the room of another.
        """
        if self.max_size is not None:
            return Allowance()
        free = _FREE_STEPS * max(1, _LONG_SEARCH / (self.k + self.z)) ** 2
        return Allowance(free + (2 + some.z.shape[1] / 8) * len(some) * self.rows)

    def extend(
        self,
        kept: PointSet,
        rows: PointSet,
        proof: Proof,
        rounding: Rounding,
        already: Tensor,
        *,
        free: int = 0,
        allowance: Allowance | None = None,
    ) -> tuple[Tensor, Proof]:
        """Which of `rows` must join `kept`, and what `proof` becomes once it is about them too.

        The rows at `already` are among `kept`, and `free` of `kept` cost no capacity.
        """
        eps, capacity = max(self.eps, proof.eps), self.capacity(len(kept) - free)
        own = Kept(kept, self.k, proof.lower_bound, rounding, self.z)
        allowance = allowance or self._allowance(rows)
        added, eps = settle(rows, own, eps, capacity, already, allowance)
        if allowance.has_refused and (allowance.has_served or 2 * len(added) > len(rows)):
            proof = CutShort(*proof)
        if len(added) + len(already) == len(rows):
            return added, proof
        return added, proof._replace(eps=max(proof.eps, eps))


def farthest_anchors(
    rows: PointSet, priority: Tensor, k: int, rounding: Rounding
) -> tuple[Tensor, float]:
    """k + 1 rows by farthest-first, and L: the radius that k centres need for them at least."""
    points = rows.points
    anchors = ops.farthest_first(
        points, priority, None, min(k + 1, len(rows)), rows.backend
    ).indices
    return anchors, rounding.half_separation(points.take(anchors)) if len(anchors) > k else 0.0


def prove(
    rows: PointSet, subset: PointSet, k: int, z: int = 0, already: Tensor | None = None
) -> float:
    """An ε for which `subset` keeps the bound about `rows`. All rows must be valid.

    With z outliers, the rows of `subset` are distinct rows, and `already` says which of `rows`.
    """
    if len(rows) == 0 or len(subset) == 0:
        return math.inf if len(rows) else 0.0
    rounding = Rounding.of(rows)
    # From the first row listed, this finds the same k + 1 rows that a selection began with.
    starts = (torch.zeros_like(subset.depth), subset.depth)
    lower_bound = max(farthest_anchors(subset, start, k + z, rounding)[1] for start in starts)
    already = rows.w[:0].long() if already is None else already
    return settle(rows, Kept(subset, k, lower_bound, rounding, z), 0.0, 0, already, Allowance())[1]


def certify_sets(source: InMemory, priority: Tensor, selection: Selection, k: int) -> Selection:
    """`selection` with what its picks prove in each set, together with the initial rows."""
    groups, priority, proofs = source.groups, source.by_ordinal(priority), []
    listed = [picks for picks in (source.initial_picks, selection.indices) if picks is not None]
    chosen = torch.cat([source.ordinals(picks) for picks in listed])
    chosen = chosen[groups.collate(chosen)]
    for (start, stop), (first, last) in zip(
        groups.spans(), groups.among(chosen).spans(), strict=True
    ):
        rows = source.rows.cut(start, stop)
        _, bound = farthest_anchors(rows, priority[start:stop], k, Rounding.of(rows))
        proofs.append(Proof(prove(rows, source.rows.take(chosen[first:last]), k), bound))
    return with_proofs(selection, proofs, source.rows.space.unit, source.shape)


def with_proofs(
    selection: Selection,
    proofs: list[Proof],
    unit: Tensor | float,
    shape: tuple[int, ...] = (),
    target: Target | None = None,
) -> Selection:
    """With each set's `eps` and `lower_bound`, and a warning if one falls short."""
    eps = upper_bounds([proof.eps for proof in proofs], selection.indices.device).view(shape)
    bounds = unit * eps.new_tensor([proof.lower_bound for proof in proofs]).view(shape)
    worst, warning = max((proof.eps for proof in proofs), default=0.0), selection.warning
    if target is not None and worst > target.eps:
        warning = Message(
            "{} rows prove eps={:.4g}, not the {} asked for; raise {max_size}{}",
            *(Keyword("max_size", target.max_size), worst, target.eps),
            Message(" or {eps}") if worst < 1 else "",  # eps must be below 1
        )
    elif any(isinstance(proof, CutShort) for proof in proofs):
        warning = Message(
            "the guarantee mode kept rows that it may not need, as its search for proofs reached "
            "its limit; pass {max_size}, which lifts the limit even if it is the number of rows, "
            "or lower {k}{}",
            Message(" or {outliers}") if target is not None and target.outliers else "",
        )
    per_set = {**selection.per_set, "eps": eps, "lower_bound": bounds}
    return replace(selection, per_set=per_set, warning=warning)


def with_advice(selection: Selection, kept: int, rows: int, target: Target) -> Selection:
    """With a warning if most rows of a large input were kept, unless it has one.

    Its text has no figures, so Python shows it once for each place that calls.
    """
    if selection.warning is not None or rows < LARGE_INPUT or 2 * kept <= rows:
        return selection
    warning = Message(
        "the guarantee mode kept over half of the rows, as {outliers} is large: a row can go only "
        "if its proof survives the loss of that many kept rows; lower {outliers}, raise {eps}, or "
        "pass {size} in place of {k} and {eps}, which sets the outliers aside. The search "
        "for proofs is also limited, unless there is a {max_size}"
        if target.z > target.k
        else "the guarantee mode kept over half of the rows, as few can be proved redundant: they "
        "lie at nearly one distance in many dimensions (clipped features do), or in a nearly flat "
        "part of the space, or {k} is large; raise {eps}, lower {k}, or pass {size} for a fixed "
        "number of rows. For {k} in the hundreds the search is also limited, unless there is a "
        "{max_size}"
    )
    return replace(selection, warning=warning)


@accepts_arrays("x")
def certify(
    x: Tensor,
    indices: Tensor | Sequence[int],
    k: int,
    *,
    outliers: int | float | None = None,
    progress: bool = False,
    manifold: Manifold | None = None,
    c: Curvature | None = None,
    coordinates: Coordinates | None = None,
    on_invalid: OnInvalid = "raise",
    backend: Backend = "auto",
) -> Tensor:
    """A proved ε: any k centres cover `x` within 1 + ε times their radius on `x[indices]`.

    It is 0 if the subset holds a copy of every row. Otherwise it is inf for a subset of k
    distinct rows or fewer, which k centres cover with radius 0. The search for a proof is greedy,
    so a smaller ε may also be true. With `outliers`, a count or a share of the rows of `x`, both
    radii leave out that many farthest rows.

    Shapes: `x` [n, D] and `indices` [m] give a 0-dimensional tensor.

    Returns:
        The ε, rounded up, on the device of `x`.

    Raises:
        ValueError: for an invalid row, which it names, or an index that is out of range.

    >>> import torch
    >>> x = torch.tensor([[-0.9], [0.9], [0.0], [0.5]])
    >>> bool(certify(x, [0, 1], k=1, c=1.0) < 0.01), certify(x, [0], k=1, c=1.0).item()
    (True, inf)
    """
    check_matrix("x", x)
    k = whole_number("k", k, 1)
    chosen = row_indices("indices", indices, len(x), x.device)
    rows = Options(manifold, c, coordinates, on_invalid, backend).convert(x)
    Repairs.of(rows).warn()
    (valid, index), junk = rows.valid(), Outliers.read(outliers)
    with Progress("proving", wanted=progress):
        if junk is None:
            return upper_bounds(prove(valid, rows.take(chosen).valid()[0], k), x.device)
        own = torch.isin(index, chosen).nonzero()[:, 0]  # a row that is listed twice is one row
        return upper_bounds(prove(valid, valid.take(own), k, junk.count(len(x)), own), x.device)
