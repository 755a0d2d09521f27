"""The two sides of a search, and exact answers from the operators, which see only a rounded z.

Indices here are ordinals of a side, and distances are s = sinh(d / 2) at curvature 1.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import ops
from .._util.checks import check_alike, check_float_tensor, real_number
from .._util.devices import chunks, most_elements
from .._util.errors import ArgumentError, Message, WordedError
from .._util.interop import to_array
from .._util.progress import share_of_work
from ..geometry.close_rows import chord_error, relative_tolerance
from ..geometry.points import Points
from ..geometry.precision import largest_radius, snapped
from ..geometry.space import Space, resolve_space
from ..io.limits import memory
from ..ops.copies import first_copies, is_repeat, ranks
from ..ops.filter import sorted_by
from ..rows.conversion import Converter, Options, at_depth
from ..rows.groups import Dice, Groups
from ..rows.layouts import Ragged, read_layout
from ..rows.point_set import PointSet, Repairs, joined
from ..rows.resolution import is_crowded, is_rounded, paired_s, tracked, unresolved
from ..rows.sources import InMemory
from ..selection.representatives import REFERENCES, References

_BYTES_EACH_PAIR = 128  # twice what a pair takes while a result is made
_COUNTED_QUERIES = 1024  # whose edges give the figure in a refusal
_MOST_PARTS = 16
_MOST_IN_DOUBT = 2**23  # pairs in one round, whose order rounding may have changed


@dataclass(frozen=True)
class Side:
    """The valid rows of one argument, by ascending group."""

    name: str
    x: Tensor  # as the caller gave it
    rows: PointSet
    groups: Groups
    places: Tensor  # of each row, in x with its sets laid end to end
    keys: list[int] | list[str] | None  # the id or name of each group, if there is a `batch`
    own: Tensor | None = None  # the searched row that each is, if it is one

    @staticmethod
    def read(
        x: Tensor,
        converter: Converter,
        mask: Any,
        batch: Any,
        names: tuple[str, str, str] = ("x", "mask", "batch"),
    ) -> Side:
        layout, keys = read_layout(x, mask, batch, names), None
        source = InMemory(layout, layout.arrange(x, converter, names[0]), {})
        Repairs.of(source.arranged).warn("rows" if names[0] == "x" else f"rows of {names[0]}")
        places = source.positions
        if isinstance(layout, Ragged):
            places, keys, named = layout.order[places], layout.ids.tolist(), group_names(batch)
            keys = keys if named is None else np.unique(named)[keys].tolist()
        return Side(names[0], x, source.rows, source.groups, places, keys)

    @staticmethod
    def read_other(
        x: Tensor | None, converter: Converter, mask: Any, batch: Any, names: tuple[str, str, str]
    ) -> Side | None:
        """For an argument that may be left out."""
        if x is None and not (mask is None and batch is None):
            given = names[2 if mask is None else 1]
            raise ValueError(f"{given} describes {names[0]}; pass those too, or leave it out")
        return None if x is None else Side.read(x, converter, mask, batch, names)

    def __len__(self) -> int:
        return len(self.places)

    def take(self, index: Tensor) -> Side:
        """At an ascending `index`."""
        if len(index) == len(self):
            return self
        own = None if self.own is None else self.own[index]
        parts = self.rows.take(index), self.groups.among(index), self.places[index]
        return Side(self.name, self.x, *parts, self.keys, own)

    def parts(self, width: int) -> Iterator[Side]:
        """As queries that take so many elements each, a few at a time."""
        for part in _parts(len(self), width, self.rows.device):
            start, stop, _ = part.indices(len(self))
            with share_of_work(start, stop, len(self)):
                yield self.take(torch.arange(start, stop, device=self.rows.device))

    def itself(self) -> Side:
        """As the queries of a search among these very rows."""
        return replace(self, own=torch.arange(len(self), device=self.rows.device))

    def facing(self, held: Side) -> Side:
        """As queries, in the groups of `held`. Those that have no rows there are left out."""
        check_alike(self.name, self.x, held.name, held.x)
        if self.x.shape[:-2] != held.x.shape[:-2]:
            raise ValueError(
                f"{self.name} has shape {tuple(self.x.shape)} and {held.name} has "
                f"{tuple(held.x.shape)}; pass both as [n, D], or both with as many sets"
            )
        if (self.keys is None) != (held.keys is None):
            raise ValueError(f"only one of {held.name} and {self.name} has a batch; pass both")
        numbers = torch.arange(len(self.groups), device=self.rows.device)
        if self.keys and held.keys and type(self.keys[0]) is not type(held.keys[0]):
            raise TypeError("the batches differ in kind; pass ids, text or bytes in both")
        if self.keys is not None and held.keys is not None:
            known = {key: number for number, key in enumerate(held.keys)}
            numbers = numbers.new_tensor([known.get(key, -1) for key in self.keys])
        owners = self.groups.spread(numbers)
        index = (pad(held.groups.lengths, (0, 1))[owners] > 0).nonzero()[:, 0]
        side = self.take(index)
        rows, groups = side.rows, Groups.of(owners[index].bincount(minlength=len(held.groups)))
        if rows.is_clipped is not None and rows.is_clipped.any():
            # To where it would lie among the searched rows, so that it meets its copy there.
            index = rows.is_clipped.nonzero()[:, 0]
            rim = groups.spread(held.groups.reduce(held.rows.depth, "amax"))[index]
            points = rows.points.put(index, at_depth(rows.given[index], rim, rows.space))
            rows = replace(rows, z=points.z, w=points.w)
        return replace(side, rows=rows, groups=groups)

    def widened(self, dtype: torch.dtype) -> Side:
        return replace(self, rows=replace(self.rows, z=self.rows.z.to(dtype)))

    def indices(self, ordinals: Tensor) -> Tensor:
        """Into the caller's x, or into their own set of it. It overwrites all but any −1."""
        if self.keys is not None or self.x.shape[:-1] != (len(self),):
            own = pad(self.places % max(1, self.x.shape[-2]), (0, 1), value=-1)
            for part in ordinals.view(-1).split(most_elements(own.device)):
                part.copy_(own[part])
        return ordinals

    def in_x(self, values: Tensor, padding: float) -> Tensor:
        """With an entry for each row of the caller's x."""
        whole = values.new_full((self.x.shape[:-1].numel(),), padding)
        return whole.index_copy_(0, self.places, values).view(self.x.shape[:-1])

    def tracked(self, x: Tensor, space: Space) -> PointSet:
        """The rows, for gradients to reach the caller's `x` and `space`. Clipped ones stay put."""
        return tracked(self.rows, x.flatten(0, -2)[self.places], space)


class Pairs(NamedTuple):
    """By query, and best first."""

    indices: Tensor
    queries: Tensor
    s: Tensor

    @staticmethod
    def of(indices: Tensor, s: Tensor) -> Pairs:
        """From padded tables."""
        queries = torch.arange(len(s), device=s.device).repeat_interleave(s.shape[1])
        pairs = Pairs(indices.flatten(), queries, s.flatten())
        return pairs if (indices >= 0).all() else pairs.take(pairs.indices >= 0)

    def tables(self, count: int, k: int) -> tuple[Tensor, Tensor]:
        """The inverse of `of`."""
        slots, s = (self.queries, self.ranks()), self.s.new_full((count, k), math.inf)
        indices = self.indices.new_full((count, k), -1)
        return indices.index_put_(slots, self.indices), s.index_put_(slots, self.s)

    def take(self, index: Tensor) -> Pairs:
        """At those places, or where a mask is True."""
        index = index.nonzero()[:, 0] if index.dtype == torch.bool else index
        return Pairs(*(column.index_select(0, index) for column in self))

    def ranked(self, costs: Tensor) -> Pairs:
        """In order again, by these costs and then by index. Few queries need sorting."""
        rise, queries = costs.diff(), self.queries
        falls = (queries.diff() == 0) & ((rise < 0) | ((rise == 0) & (self.indices.diff() < 0)))
        if not falls.any():
            return self
        places = torch.isin(queries, queries[1:][falls].unique()).nonzero()[:, 0]
        order = places[sorted_by(queries[places], costs[places], self.indices[places])]
        return self.take(torch.arange(len(costs), device=costs.device).index_put_((places,), order))

    def ranks(self) -> Tensor:
        """Of each, among those of its query."""
        return ranks(self.queries)


class Search:
    """Among the rows of `held`, in the order of d − `discounts`."""

    def __init__(self, held: Side, discounts: Tensor | None = None) -> None:
        self.held, self.rows, self.discounts = held, held.rows, discounts
        self.backend, self.device = held.rows.backend, held.rows.device

    @cached_property
    def index(self) -> ops.Index:
        offsets = self.held.groups.host.offsets
        return ops.build_index(self.rows.points, self.discounts, offsets, self.backend)

    def meet(self, queries: Side | None) -> tuple[Search, Side]:
        """Both ready for each other. Neither is rounded to the other's dtype."""
        if queries is None:
            return self, self.held.itself()
        asked = queries.facing(self.held)
        if asked.rows.z.element_size() > self.rows.z.element_size():
            return self._in_float64, asked
        return self, asked.widened(self.rows.z.dtype)

    @cached_property
    def _in_float64(self) -> Search:
        return Search(self.held.widened(torch.float64))

    def centered(self, asked: Side) -> tuple[Search, Tensor]:
        """The search in the centred order, and the discounts of the queries.

        Remoteness is measured to the larger side: to a few targets alone, it would tell how unlike
        them a row is, and the discount would cancel what is looked for.
        """
        is_few = self.held.groups.lengths < asked.groups.lengths
        if is_few.any():
            references, search = self._centered_on((self.held, ~is_few), (asked, is_few))
        else:
            references, search = self._centered
        if asked.own is not None and search.discounts is not None:
            return search, search.discounts
        return search, references.measure(asked.rows, asked.groups)[1]

    @cached_property
    def _centered(self) -> tuple[References, Search]:
        return self._centered_on((self.held, self.held.groups.lengths > 0))

    def _centered_on(self, *sides: tuple[Side, Tensor]) -> tuple[References, Search]:
        """Each side gives the references of the groups that are marked beside it."""
        if any(is_crowded(side.rows) for side, _ in sides):
            raise unresolved("the centred order")
        drawn = [
            side.take(Dice(side.groups).draw_evenly(side.groups, REFERENCES * marks)[0])
            for side, marks in sides
        ]
        owners, order = torch.cat([side.groups.owners for side in drawn]).sort(stable=True)
        groups = Groups.of(owners.bincount(minlength=len(self.held.groups)))
        references = References(joined([side.rows for side in drawn]).take(order), groups)
        return references, Search(self.held, references.measure(self.rows, self.held.groups)[1])

    def nearest(self, asked: Side, k: int) -> tuple[Tensor, Tensor]:
        """The best rows and their s, as padded tables [k] for each place in the queries' x."""
        shape, parts = (asked.x.shape[:-1].numel(), k), self.nearest_in_parts(asked, k)
        # The first part builds the index, whose temporaries are gone before the tables come.
        first = [*islice(parts, 1)]
        indices, s = asked.places.new_full(shape, -1), self.rows.w.new_full(shape, math.inf)
        for places, *found in chain(first, parts):
            for table, values in zip((indices, s), found, strict=True):
                table[:, : values.shape[1]].index_copy_(0, places, values)
        return indices, s

    def nearest_in_parts(self, asked: Side, k: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """The places of some queries, and their tables. A later answer replaces an earlier."""
        k = min(k, int(pad(self.held.groups.host.lengths, (0, 1)).max()))
        if not is_rounded(self.rows):
            for some in asked.parts(k):
                yield some.places, *self._nearest_by_z(some, some.own, k)
            return
        # One more than k shows whether the k-th is safe, and another may be the query itself.
        width, search, stays, spare = k + 2, self, None, 4 * len(asked) * (k + 2)
        while len(asked):
            doubts = []
            for some in asked.parts(8 * width):  # measuring a pair again takes that much more
                rough = Pairs.of(*search._nearest_by_z(some, None, width))
                rough = rough if stays is None else rough._replace(indices=stays[rough.indices])
                best, is_unsure = self._settled(some, rough, k, width)
                doubts.append(is_unsure)
                yield some.places, *best.tables(len(some), k)
            asked, width = asked.take(torch.cat(doubts).nonzero()[:, 0]), 4 * width
            if len(asked) and stays is None:
                # No query needs more copies of a row, and they would fill any width.
                stays = (~is_repeat(*self._identities, copies=k + 1)).nonzero()[:, 0]
                discounts = None if self.discounts is None else self.discounts[stays]
                search = Search(self.held.take(stays), discounts)
            seen = asked.groups.spread(search.held.groups.lengths).clamp_max(width)
            if seen.sum() > _MOST_IN_DOUBT + spare:
                raise unresolved("the neighbours")

    def _nearest_by_z(self, asked: Side, own: Tensor | None, k: int) -> tuple[Tensor, Tensor]:
        points, offsets = asked.rows.points, asked.groups.host.offsets
        return ops.k_nearest(self.index, points, offsets, own, k, self.backend)

    def _settled(self, asked: Side, rough: Pairs, k: int, width: int) -> tuple[Pairs, Tensor]:
        """The best k of each query's `rough` pairs, and whether another row may be better."""
        seen = Groups.of(rough.queries.bincount(minlength=len(asked)))
        pairs = self._measured(asked, rough)
        if asked.own is not None:
            pairs = pairs.take(pairs.indices != asked.own[pairs.queries])
        pairs = pairs.ranked(self._costs(pairs))
        best = pairs.take(pairs.ranks() < k)
        kth = best.take(best.ranks() == k - 1)
        cost, last = self._costs(kth), self._costs(rough.take(seen.offsets[1:][kth.queries] - 1))
        # A better row has d − discount ≤ cost. Rounding adds most to that where d is least.
        d = (cost if self.discounts is None else cost + self.discounts.min()).clamp_min(0)
        blur = self._blur(asked.rows.w[kth.queries], d)
        is_sure = (last > cost + blur) | (blur <= relative_tolerance(d.dtype) * d)
        return best, (seen.lengths == width).index_fill_(0, kth.queries[is_sure], False)

    def _costs(self, pairs: Pairs) -> Tensor:
        d = 2 * pairs.s.asinh()
        return d if self.discounts is None else d - self.discounts[pairs.indices]

    def _blur(self, w: Tensor, d: Tensor) -> Tensor:
        """The most that the rounding of z adds to a distance of `d` or more, from rows of factor w.

        It adds error·√(w·w′) to s. The other factor w′ is at most the largest, and at most w·eᵈ.
        """
        error, s = chord_error(self.rows.z), (d / 2).sinh()
        step = error * w.sqrt() * self.rows.w.max().sqrt()
        return (2 * step / (1 + s.square()).sqrt()).minimum(4 * error * w)

    def _measured(self, asked: Side, pairs: Pairs) -> Pairs:
        """With s from the caller's rows. Copies of a row share one, so that they tie."""
        rows = len(self.held)
        if self._originals is None:
            s = paired_s(self.rows, pairs.indices, asked.rows, pairs.queries)
            return pairs._replace(s=snapped(s))
        codes, back = (pairs.queries * rows + self._originals[pairs.indices]).unique(False, True)
        s = paired_s(self.rows, codes % rows, asked.rows, codes // rows)
        return pairs._replace(s=snapped(s)[back])

    @property
    def _identities(self) -> tuple[Tensor, Tensor]:
        """Columns that are equal for copies in one group."""
        return self.rows.own, self.held.groups.owners

    @cached_property
    def _originals(self) -> Tensor | None:
        """The first copy of each row, or None if there are no copies."""
        first = first_copies(*self._identities)
        return None if (first.diff() == 1).all() else first

    def all_within(self, asked: Side, s: float, most: int) -> Pairs | None:
        """The pairs at most `s` apart, or None if it would take over `most` pairs to find them."""
        question = self._question(asked, s)
        with share_of_work(0, 1, 2):
            counts = ops.count_within(*question, most, self.backend)
        if counts.sum() > most:
            return None
        with share_of_work(1, 2, 2):
            indices, found = ops.rows_within(*question, counts, self.backend)
        pairs = Pairs(indices, Groups.of(counts).owners, found)
        if is_rounded(self.rows) and len(indices):
            pairs = self._measured(asked, pairs)
            pairs = pairs.take(pairs.s <= s)
            pairs = pairs.ranked(pairs.s)
        return pairs

    def _question(self, asked: Side, s: float) -> tuple[Any, Points, Tensor, Tensor | None, float]:
        points = asked.rows.points
        if is_rounded(self.rows) and len(asked):
            # Each query reaches as far as rounding may have moved its rows, through its factor.
            error, w = chord_error(points.z), points.w
            reach = s + error * w.sqrt() * self.rows.w.max().minimum(w * (2 * s + 1) ** 2).sqrt()
            points, s = Points(points.z, w / reach / reach), 1 + relative_tolerance(w.dtype)
        return self.index, points, asked.groups.host.offsets, asked.own, s

    def within(self, asked: Side, s: float, k: int | None) -> Pairs:
        """The rows at most `s` from each query, or the nearest `k` of them."""
        most, wanted = most_pairs(self.device), math.inf if k is None else len(asked) * k
        if (pairs := self.all_within(asked, s, int(min(most, wanted)))) is not None:
            return pairs if k is None else pairs.take(pairs.ranks() < k)
        if k is not None and wanted <= most:
            pairs = Pairs.of(*(table[asked.places] for table in self.nearest(asked, k)))
            return pairs.take(pairs.s <= s)
        whole = Groups.one(len(asked), self.device)
        some = asked.take(Dice(whole).draw_evenly(whole, _COUNTED_QUERIES)[0])
        count = int(ops.count_within(*self._question(some, s), 2**62, self.backend).sum())
        raise WordedError(
            "the radius gives about {:,} edges, and memory holds {:,}; pass a smaller {radius}, {}",
            *(max(count * len(asked) // len(some), most + 1), most),
            Message("or {max_neighbors} or less", max_neighbors=max(1, most // len(asked))),
        )

    def distances(
        self, asked: Side, indices: Tensor, queries: Tensor, s: Tensor, space: Space
    ) -> Tensor:
        """In the units of `space`, with gradients if that or the caller's rows take any.

        They take the memory of `s`. `queries` broadcast to `indices`, where −1 is padding.
        """
        lengths = s.asinh_().mul_(2 * self.rows.space.unit)
        inputs = [self.held.x, asked.x, space.c, space.scale_tensor]
        if not (torch.is_grad_enabled() and any(each.requires_grad for each in inputs)):
            return lengths
        inputs = [each.clone() if each.is_inference() else each for each in inputs]
        # A copy of the indices, which the caller may write to.
        return _Distances.apply(lengths, self.held, asked, indices.int(), queries, *inputs)


class _Distances(torch.autograd.Function):
    """Gives `lengths` their gradients. The pairs are measured again for those, a few at a time."""

    @staticmethod
    def forward(ctx: Any, lengths: Tensor, held: Side, asked: Side, *tensors: Tensor) -> Tensor:
        ctx.sides = held, asked
        ctx.save_for_backward(*tensors)
        ctx.mark_dirty(lengths)
        return lengths

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (held, asked), (indices, queries, *saved) = ctx.sides, ctx.saved_tensors
        queries, keeps_graph = queries.expand_as(indices), torch.is_grad_enabled()
        totals = {i: torch.zeros_like(saved[i]) for i in range(4) if ctx.needs_input_grad[5 + i]}
        with torch.enable_grad():
            # By views, each argument gets only its own share, even if one was made from another.
            x, y, c, scale = inputs = [each.view_as(each) for each in saved]
            space = replace(held.rows.space, c=c, scale=scale)
            rows = held.tracked(x, space)
            others = rows if asked.own is not None else asked.tracked(y, space)
            for part in _parts(len(indices), 4 * indices.shape[1:].numel(), grad.device):
                real = (indices[part] >= 0).nonzero(as_tuple=True)
                s = paired_s(rows, indices[part][real].long(), others, queries[part][real])
                shares = torch.autograd.grad(
                    space.length(s),
                    [inputs[i] for i in totals],
                    grad[part][real],
                    retain_graph=True,
                    create_graph=keeps_graph,
                    materialize_grads=True,
                )
                totals = {i: totals[i] + share for i, share in zip(totals, shares, strict=True)}
        return *[None] * 5, *map(totals.get, range(4))


def _parts(count: int, width: int, device: torch.device) -> Iterator[slice]:
    """Of `count` queries with so many pairs each. They are few, as each may touch all the rows."""
    return chunks(count, min(width, _MOST_PARTS * most_elements(device) // max(1, count)), device)


def open_space(options: Options, x: Tensor, other: Tensor | None) -> tuple[Space, Converter]:
    """The space that gradients reach, and a converter that has it detached."""
    check_float_tensor("x", x)
    space = resolve_space(x, *options.checked()[:3], other)
    return space, Converter(space.detach(), options.on_invalid, options.backend)


def group_names(batch: Any) -> np.ndarray | None:
    """The name in each entry of `batch`, unless it holds ids."""
    if batch is None or isinstance(batch, Tensor):
        return None
    names = to_array("batch", batch)
    return names if names.dtype.kind in "OSTU" else None


def most_pairs(device: torch.device) -> int:
    on_gpu = device.type == "cuda"
    size = torch.cuda.get_device_properties(device).total_memory if on_gpu else memory()
    return size // _BYTES_EACH_PAIR


def read_radius(radius: Any, space: Space) -> float:
    """The largest s that is reported as `radius` or less."""
    if not (length := real_number("radius", radius)) >= 0:
        raise ArgumentError("{radius} is no distance; pass 0 or more", radius=radius)
    dtype = space.c.dtype
    s = (length / (2 * space.unit)).clamp_max(largest_radius(dtype) + 1).sinh()
    near = s + s * torch.finfo(dtype).eps / 4 * torch.arange(-4096, 4096).to(s)
    return float(near.where(space.length(near) <= length, near[0]).max())
