"""The tree of boxes that the native search walks, and the choice between it and the filter."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._util.progress import reach
from ..geometry.points import Points
from . import native
from .operator import check_tensors

_FAN = 16  # as in csrc/cpu/search_tree.h. Its loads pass the end of an array by up to so many
_TURNS = 2**15  # queries between two reports of progress
_PROBES, _LEAST_PROBED_ROWS = 16, 512


class Tree(NamedTuple):
    """`SearchTree` in csrc/cpu/search_tree.h gives the layout. It is the same on every CPU."""

    order: Tensor
    boxes: Tensor
    coordinates: Tensor
    corners: Tensor
    row_terms: Tensor
    box_terms: Tensor


class Index(NamedTuple):
    """Rows in groups, ready to be searched."""

    points: Points
    discounts: Tensor | None  # [n]. With them, `k_nearest` ranks by d − discount
    offsets: Tensor
    tree: Tree  # of no rows, unless the native backend built it

    @property
    def has_tree(self) -> bool:
        return len(self.tree.boxes) > 0

    def as_structure(self) -> native.CSearchTree:
        discounts = None if self.discounts is None else self.discounts.data_ptr()
        sizes = len(self.offsets) - 1, len(self.tree.boxes)
        parts = (part.data_ptr() for part in self.tree)
        return native.CSearchTree(native.c_rows(self.points), discounts, *sizes, *parts)


def without_tree(points: Points, discounts: Tensor | None, offsets: Tensor) -> Index:
    parts = _layout(points, discounts, 0)
    tree = Tree(*(points.z.new_zeros(shape, dtype=dtype) for shape, dtype in parts))
    return Index(points, discounts, offsets, tree)


def with_tree(points: Points, discounts: Tensor | None, offsets: Tensor) -> Index:
    terms = [points.w]
    if discounts is not None:
        # u = exp(−discount) and w·u need only be lower bounds, so they are lowered into range.
        u = (-discounts).exp_()
        terms += [term.clamp(max=1e150).where(u > 1e-300, 0) for term in (points.w * u, u)]
    order, boxes = _sorted(Points(points.z, terms[discounts is not None]), offsets)
    rest = _layout(points, discounts, len(boxes))[2:]
    tree = Tree(order, boxes, *(points.z.new_zeros(shape, dtype=dtype) for shape, dtype in rest))
    for term, target in zip(terms, tree.row_terms, strict=True):
        torch.index_select(term, 0, order, out=target[:-_FAN])
    index = Index(points, discounts, offsets, tree)
    native.run("cpu", order.device, "fill_tree", index.as_structure())
    return index


def check_tree(index: Index) -> None:
    """Its sizes. The kernels check what they read from it."""
    boxes, device = len(index.tree.boxes), index.points.z.device
    parts = _layout(index.points, index.discounts, boxes)
    for name, part, (shape, dtype) in zip(Tree._fields, index.tree, parts, strict=True):
        check_tensors(shape, dtype, device, **{name: part})
    if 0 < boxes < len(index.offsets) - 1:
        raise ValueError("the tree must have a box for each group")


def _layout(
    points: Points, discounts: Tensor | None, boxes: int
) -> list[tuple[tuple[int, ...], torch.dtype]]:
    z, w = points.z, points.w
    rows, dim = len(z) if boxes else 0, z.shape[1]
    row_terms, box_terms = (1, 2) if discounts is None else (3, 5)
    return [
        ((rows,), torch.int32),
        ((boxes, 5), torch.int32),
        ((rows * dim + _FAN,), z.dtype),
        ((2 * boxes * dim + _FAN,), z.dtype),
        ((row_terms, rows + _FAN), w.dtype),
        ((box_terms, boxes + _FAN), w.dtype),
    ]


def _sorted(points: Points, offsets: Tensor) -> tuple[Tensor, Tensor]:
    order, count = offsets.new_empty(len(points), dtype=torch.int32), offsets.new_zeros(())
    boxes = order.new_empty(len(offsets) + 2 * len(points), 5)  # most of it is never touched
    native.run("cpu", order.device, "sort_rows", points, (offsets, offsets), order, boxes, count)
    return order, boxes[: int(count)].clone()


class Walk(NamedTuple):
    """Queries, for a native kernel that takes them with the tree."""

    within: Index
    queries: Points
    offsets: Tensor
    own: Tensor | None

    def run(
        self, name: str, turns: Tensor, *rest: Any, evaluations: Tensor | None = None, **route: int
    ) -> None:
        parts = self.offsets, self.own, turns, evaluations
        pointers = (None if part is None else part.data_ptr() for part in parts)
        queries = native.CQueries(native.c_rows(self.queries), *pointers, len(turns), **route)
        native.run("cpu", turns.device, name, self.within.as_structure(), queries, *rest)

    def run_all(
        self, name: str, skipped: Tensor, *rest: Any, stop: Callable[[Tensor], bool] | None = None
    ) -> None:
        """For the groups that are not `skipped` [G]."""
        if skipped.all():
            return
        turns = self._turns()
        if skipped.any():
            turns = turns[~skipped.repeat_interleave(self.offsets.diff())]
        for start in range(0, len(turns), _TURNS):
            self.run(name, part := turns[start : start + _TURNS], *rest)
            if stop and stop(part):
                break
            reach((start + len(part)) / len(turns))

    def run_by_products(self, name: str, is_wanted: Tensor, *rest: Any) -> None:
        """For the groups that are wanted [G]. Each query meets all rows of its group."""
        if not is_wanted.any():
            return
        # Each call prepares the rows anew, on one thread.
        turns, step = self._turns(), _TURNS // 8 * torch.get_num_threads()
        for group in is_wanted.nonzero()[:, 0].tolist():
            first, end = self.offsets[group : group + 2].tolist()
            for start in range(first, end, step):
                stop = min(end, start + step)
                route = {"by_products": True, "group": group, "done": start - first}
                self.run(name, turns[start:stop], *rest, evaluations=None, **route)
                reach(stop / len(turns))

    def _turns(self) -> Tensor:
        """Near queries go in turn, to hit the cache."""
        index, queries = self.within, self.queries
        if queries.z.is_set_to(index.points.z) and torch.equal(self.offsets, index.offsets):
            return index.tree.order
        return _sorted(queries, self.offsets)[0]

    def prunes_too_little(self, name: str, *rest: Any) -> Tensor:
        """For each group, whether products would be faster, as a few of its queries show.

        It counts distances and reads no clock, so that the same call always takes the same route.
        """
        rows, asking = self.within.offsets.diff(), self.offsets.diff()
        is_probed = (rows >= _LEAST_PROBED_ROWS) & (asking >= 8)
        if not is_probed.any():
            return is_probed
        rows, asking = rows[is_probed], asking[is_probed]
        probes = min(_PROBES, int(asking.max()) // 4)
        steps = asking[:, None] * torch.arange(probes, device=rows.device) // probes
        turns = (self.offsets[:-1][is_probed, None] + steps).int()
        evaluations = torch.empty_like(steps)
        self.run(name, turns.flatten(), *rest, evaluations=evaluations)
        # Nanoseconds a query, as measured with AVX-512. Only their ratio matters.
        dim = self.queries.z.shape[1]
        by_tree = evaluations.sum(1) / probes * (3 + dim / 3)
        by_filter = rows * (3 + dim / 45) + 15e3 + (5e6 + rows * (800.0 + 12 * dim)) / asking
        return is_probed.masked_scatter(is_probed, by_tree > by_filter)
