"""One subset, and how one process makes it with the user's module."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._util.errors import InvalidRowError
from .._util.interop import to_tensor
from ..geometry.space import may_change
from ..neighbors.scores import Vote, poll
from ..neighbors.search import Side, open_space
from ..rows.conversion import read_scores
from ..rows.layouts import Ragged, read_layout
from ..selection.modules import Coreset, SubsetModule, WeightedSubset
from ..selection.objective import Request, population_of
from ..selection.stratified import MOST_LEAVES, spanning_order

UNSEEN = MOST_LEAVES - 1  # the stratum of rows without an embedding

_STRATIFIED_KEYWORDS = {"size", "scores", "generator", "mask", "batch"}
# The chance of a dropped row whose embedding only a training step renews, against an ordinary one.
_SECOND_LOOK = 0.1
_CLASS_ROWS_IN_PART = 250  # at least, in each part of the rows that votes by itself
_DOUBTED = 0.4  # the label agreement under which a row has lost its vote
_CLEAR = 0.8  # a class whose votes are less clear than this gets a lower limit
_OUTVOTED = 0.1  # how much a lost vote says that the class is not learnt: the label may be wrong
_LIKE_NOISE = 1.25  # how much more often than the median class one may be named in error
_CORE = 0.2  # the share of a host's rows, those with the most votes for it, that count as pure
_EVEN = 0.75  # the least of its rate that a label keeps in the core, if it is noise
_SCATTER = 2  # how many times its rate the agreement of such noise reaches


@dataclass(frozen=True)
class Subset:
    """Its tensors are on the CPU and never change, so states can share them."""

    indices: Tensor
    weights: Tensor | None = None  # for the loss: already scaled by size / n
    tree_order: Tensor | None = None  # of a stratified sample: sorts `indices` along the tree

    def __len__(self) -> int:
        return len(self.indices)

    def share(self, rank: int, steps: int, ranks: int, shuffle: torch.Generator | None) -> Tensor:
        """The `steps` rows of one rank. The order wraps round, so that all ranks take as many."""
        rows, step = self.indices, torch.arange(steps, device="cpu")
        if not len(rows):
            return rows
        if self.tree_order is None:
            if shuffle is not None:
                rows = rows[torch.randperm(len(rows), generator=shuffle, device="cpu")]
            return rows[(rank + step * ranks) % len(rows)]
        # Only consecutive picks span the tree. So a shuffle is another stride round it, and a rank
        # takes one stretch of the stride.
        if shuffle is not None:
            rows = rows[self.tree_order[spanning_order(len(rows), shuffle)]]
        return rows[(rank * steps + step) % len(rows)]

    def weights_of(self, indices: Tensor) -> Tensor:
        """In the shape of `indices`, which are on the CPU. Every training step calls it."""
        with suppress(IndexError, RuntimeError):  # for an index outside the table
            weights = self._table.index_select(0, indices.reshape(-1))
            if not math.isnan(weights.sum()):
                return weights.view_as(indices)
        stray = indices[~torch.isin(indices, self.indices)]
        raise ValueError(
            f"row {int(stray[0])} is not in this epoch's subset; pass the indices of a batch that "
            "the sampler gave since the last set_epoch, as training.Indexed hands them on"
        )

    @functools.cached_property
    def _table(self) -> Tensor:
        """Each row's weight, or NaN."""
        assert self.weights is not None
        rows = int(self.indices.max()) + 1 if len(self) else 0
        return self.weights.new_full((rows,), math.nan).index_copy_(0, self.indices, self.weights)


class Aim(NamedTuple):
    """Another distribution than the data's. Both fields are float64 [n] on the CPU, at most 1."""

    target: Tensor  # how much each row counts in the weighted mean
    factors: Tensor  # for its chance, above 0 wherever `target` is

    @staticmethod
    def of(target: Tensor, balance: Tensor | None, renewed: Tensor | None) -> Aim:
        """Rows that are to be `renewed` are drawn now and then, though they count for nothing."""
        target = factors = target / (float(target.max()) or 1)
        if balance is not None:
            # Rows without a label keep their share of the whole, and the classes divide the rest.
            sums = (balance + 1).bincount(target)
            scales = (sums[1:].sum() / sums[1:].count_nonzero() / sums).where(sums > 0, 0)
            scales[0] = 1
            target = factors = target * scales[balance + 1] / scales.max()
        if renewed is not None:
            factors = target.index_fill(0, renewed, _SECOND_LOOK * target.mean())
        return Aim(target, factors)

    def weigh(
        self, indices: Tensor, weights: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """As many rows as were drawn, and the factors for their losses."""
        if not (total := float(self.target.sum())):
            raise ValueError(
                "the target is 0 for every row that can be drawn; pass one that is above 0 for some"
            )
        # Rows that are not wanted only filled the budget. The others take their places, each as
        # often on average, so that all epochs have one length.
        wanted, size = self.factors[indices].nonzero()[:, 0], len(indices)
        if count := len(wanted):
            shift = torch.randint(count, (), generator=generator, device="cpu")
            places = wanted[(torch.arange(size, device="cpu") * count + shift) // size]
            indices, weights = indices[places], weights[places]
        return indices, weights * self.target[indices] * (count / total)


class Selector:
    """Sees through `functools.partial` and bound methods. Other functions are only called."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._keywords: dict[str, Any] = {}
        inner: Any = function
        while isinstance(inner, functools.partial) and not inner.args:
            inner, self._keywords = inner.func, {**inner.keywords, **self._keywords}
        if getattr(inner, "__name__", None) in ("select", "forward"):
            inner = getattr(inner, "__self__", inner)
        self._module = inner
        self.name = getattr(inner, "__name__", type(inner).__name__)
        self.is_ours = isinstance(inner, SubsetModule)
        self.is_weighted = self.is_ours and inner.takes_scores
        self.bound_scores = self._keywords.get("scores")

    @property
    def is_stratified(self) -> bool:
        # Not in __init__: a pickle that holds a cycle may restore the module after the sampler.
        return self.is_ours and self._module.objective.has_strata

    def check_keywords(self) -> None:
        """`draw` does not call the module, which would refuse them."""
        if self.is_stratified and (unknown := self._keywords.keys() - _STRATIFIED_KEYWORDS):
            raise TypeError(f"{self.name} takes no {min(unknown)}; leave it out of the partial")

    def select(
        self, x: Tensor, scores: Any, dropped: Tensor | None, generator: torch.Generator
    ) -> Subset:
        keywords = {"generator": generator, **({} if scores is None else {"scores": scores})}
        if dropped is not None:
            keywords["mask"] = self.unmasked(len(x)).index_fill(0, dropped, False).to(x.device)
        if self.is_weighted:
            found = self._module.select(x, **{**self._keywords, **keywords})
        else:
            found = self._function(x, **keywords)
        if isinstance(found, WeightedSubset):
            weights = _scaled(found.weights.cpu(), population_of(found.weights))
            return Subset(found.indices.cpu(), weights)
        return Subset((found.indices if isinstance(found, Coreset) else found).cpu())

    def learned_curvature(self, like: Tensor) -> Tensor | None:
        """Its present value, on the device of `like`, unless it is fixed."""
        options = self._module.options
        return options.converter(like).space.c if may_change(options.manifold, options.c) else None

    def check_records(self, indices: Tensor, x: Tensor, least_c: Tensor | None) -> None:
        """Raises for an embedding that is invalid, and was so at the least curvature too."""
        options = self._module.options
        converter, counts, mask = options.converter(x), x.isfinite().all(1), self._mask()
        if mask is not None:
            counts &= mask.cpu()[indices.clamp(0, len(mask) - 1)]
        space, has_moved = converter.space, False
        if least_c is not None and may_change(options.manifold, options.c):
            has_moved = bool(least_c.cpu() != space.c)
            if has_moved and space.coordinates == "ball":
                x = x * (least_c.cpu() / space.c).sqrt().clamp_max(1).double().view(1, 1)
        try:
            converter.convert(x, mask=counts, name="embeddings", is_stored=has_moved)
        except InvalidRowError as error:
            raise ValueError(
                f"the embedding recorded for row {int(indices[error.index])} {error.fault} "
                f"({error.count} of {len(x)} records are invalid); record points on the manifold, "
                f"such as manifold.expmap0(features), or {error.cure}"
            ) from None

    def strata(self, x: Tensor, seen: Tensor | None, generator: torch.Generator) -> Tensor:
        """Int16 [n] on the CPU: each row's leaf in a tree over the valid rows that were `seen`."""
        mask = read_layout(x, self._mask(), None).mask
        if seen is not None:
            mask = seen if mask is None else mask & seen
        converter = self._module.options.converter(x)
        if seen is not None:  # records passed `check_records`, but the curvature may have moved
            converter = converter._replace(on_invalid="clip")
        converted = converter.convert(x, mask=mask, name="embeddings", is_stored=seen is not None)
        rows, index = converted.valid()
        leaves = self._module.objective.strata(rows, generator).short()
        return unseen_strata(len(x)).index_copy_(0, index.cpu(), leaves.cpu().clamp_max(UNSEEN - 1))

    def mislabeled(self, x: Tensor, labels: Tensor, *, is_recorded: bool) -> Tensor:
        """On the CPU: the indices of the rows whose label seems wrong."""
        options, is_judged = self._module.options, self.unmasked(len(x)) & (labels >= 0)
        is_judged &= x.isfinite().all(1).cpu()
        rows = is_judged.nonzero()[:, 0]
        if not len(rows):
            return rows
        # A search can take n² steps. Large classes need not meet whole, so they are dealt out.
        classes, parts = labels[rows], torch.zeros_like(labels)
        count = max(1, int(classes.unique(return_counts=True)[1].min()) // _CLASS_ROWS_IN_PART)
        parts[rows] = classes.argsort(stable=True).argsort() % count
        options = options._replace(on_invalid="clip") if is_recorded else options
        converter = open_space(options, x, None)[1]
        side = Side.read(x, converter, is_judged.to(x.device), parts.to(x.device))
        vote = Vote(*(found.cpu() for found in poll(side, labels.to(x.device))))
        return vote.places[_seem_wrong(vote, labels[vote.places])].sort().values

    def draw(
        self,
        strata: Tensor,
        classes: Tensor | None,
        scores: Any,
        aim: Aim | None,
        generator: torch.Generator,
    ) -> Subset:
        """A stratified sample under the module's budget, which needs no embeddings."""
        if classes is not None:
            strata = _within_classes(strata, classes + 1)
        layout = read_layout(strata[:, None].float(), self._mask(), self._keywords.get("batch"))
        columns, request = {"strata": strata}, Request(self._keywords.get("size"), generator)
        if scores is not None:
            columns["scores"] = read_scores(
                scores, strata.shape, strata.device, layout.mask, checked=False
            )
        if aim is not None:
            columns["factors"] = aim.factors
        found = self._module.objective.draw(layout, columns, request)
        indices, weights = found.indices, found.per_pick["weights"]
        if aim is None or not len(indices):
            weights = _scaled(weights, population_of(weights))
        else:
            target = aim.target
            if isinstance(layout, Ragged):  # a group without picks is not estimated
                target = target * torch.isin(layout.batch, layout.batch[indices])
            indices, weights = aim._replace(target=target).weigh(indices, weights, generator)
        # One stride over all groups, so that each minibatch holds each in proportion.
        stride = spanning_order(len(indices), generator) if len(indices) else indices
        tree_order = torch.empty_like(stride).index_copy_(
            0, stride, torch.arange(len(stride), device="cpu")
        )
        return Subset(indices[stride], weights[stride], tree_order)

    def unmasked(self, n: int) -> Tensor:
        """Bool [n] on the CPU."""
        mask = read_layout(torch.empty(n, 1, device="cpu"), self._mask(), None).mask
        return torch.ones(n, dtype=torch.bool, device="cpu") if mask is None else mask

    def _mask(self) -> Tensor | None:
        mask = self._keywords.get("mask")
        return None if mask is None else to_tensor("mask", mask)


def _within_classes(strata: Tensor, classes: Tensor) -> Tensor:
    """Near rows pull a model in opposite ways if their labels differ, so the class comes first.

    The classes follow the tree, so a minibatch still spans it if they are more than its rows.
    """
    is_seen = (strata != UNSEEN).double()
    middles = classes.bincount(strata * is_seen) / classes.bincount(is_seen)  # NaN sorts last
    return middles.argsort(stable=True).argsort()[classes] * MOST_LEAVES + strata


def _seem_wrong(vote: Vote, classes: Tensor) -> Tensor:
    """Marks the rows that are outvoted, as far as that says more of them than of the embeddings."""
    agreement = vote.agreement.double()
    kinds = agreement == 1, (agreement >= _DOUBTED) & (agreement < 1), agreement < _DOUBTED
    won, close, lost = (classes.bincount(kind.double()) for kind in kinds)
    # A rare class that is scattered over others is spared under some of them. That is a sign of
    # a home only if it loses no more votes elsewhere than wrong labels cost the other classes.
    sizes = won + close + lost
    rates = lost / (len(classes) - sizes).clamp_min(1)
    is_noise = rates <= _LIKE_NOISE * rates[sizes > 0].median()
    won = won.where(is_noise, classes.bincount((vote.shares == 1).double()))
    # A class that is not yet learnt seldom wins its votes. One that merely overlaps another
    # has as many close votes as lost ones, where scattered wrong labels give only lost ones.
    learnt = (won / (won + close + _OUTVOTED * lost) / _CLEAR).clamp_max(1)
    noisy = (lost / (lost + close)).maximum(lost.sum() / (lost + close).sum())
    limits = _DOUBTED * learnt.minimum((noisy / _CLEAR) ** 4)
    return agreement < limits[classes].fmax(learnt[classes] * _limits_of_swaps(vote, classes))


def _limits_of_swaps(vote: Vote, classes: Tensor) -> Tensor:
    """For each row, the agreement that its label reaches by being often mistaken for its host's.

    Such labels get close votes, as an overlap of two classes does. But an overlap fades toward the
    host's *core*, the rows whose neighbours give it the most votes, and mistakes do not.
    """

    def total(keys: Tensor, marks: Tensor) -> Tensor:
        return keys.bincount(marks.double())[keys]

    hosts = torch.empty_like(classes).scatter_(0, vote.own, classes)[vote.hosts]  # of all parts
    is_home = hosts == classes
    pairs = (hosts * (classes.max() + 1) + classes).unique(return_inverse=True)[1]
    # A row's own vote is left out, so that its label has no say in whether it is of the core.
    support, sizes = hosts * (vote.most.max() + 1) + vote.most - is_home.long(), hosts.bincount()
    first = sizes.cumsum(0) - (_CORE * sizes).ceil().long()
    is_core = support >= support.sort().values[first[hosts]]
    found, at_home = total(pairs, is_core), total(hosts, is_core & is_home).clamp_min(1)
    if_even = at_home * total(pairs, ~is_home) / total(hosts, is_home).clamp_min(1)
    is_even = ~is_home & (found >= _EVEN * if_even + if_even.sqrt() / 2)
    # Where other labels are as common as the host's even there, the embeddings tell nothing yet.
    clearness = 2 * (1 - total(hosts, is_core & ~is_home) / at_home)
    return (_SCATTER * found / at_home).minimum(clearness).clamp_max(1) * is_even


def _scaled(weights: Tensor, population: float) -> Tensor:
    # By one constant: dividing by each batch's own sum would bring a bias back.
    return weights * (len(weights) / (population or 1))


def unseen_strata(n: int) -> Tensor:
    return torch.full((n,), UNSEEN, dtype=torch.int16, device="cpu")
