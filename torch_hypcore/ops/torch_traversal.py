"""Farthest-first traversal in torch ops: by steps, which read nothing back, or in rounds.

A row's *min-distance* is its s² to the picks.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from operator import ge, gt, le
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._util.devices import chunks, most_elements, send, waits_are_free
from ..geometry.points import Points, chords
from ..geometry.precision import scale_toward, unit_roundoff
from .filter import mm_narrowing

# Min-distances that rank below every real one, and that no update raises.
_NOT_FINITE, _TAKEN = -1.0, -2.0
_BLOCK_ROWS = 128
_CPU_FRONT, _ACCELERATOR_FRONT = 256, 1024
_LEAST_ROWS, _LEAST_PICKS = 8192, 32  # for which rounds pay
# With many copies of each row, or bounds that are too loose, a round gives few picks.
_FREE_ROUNDS, _PICKS_EACH_ROUND = 12, 8
_SAMPLE_STRIDE = 13
_CACHED = 2**17  # products that are reduced before they leave the CPU's cache

# Without a reduction, this loss is (a − b)² in one pass over memory.
_squared_differences = functools.partial(torch.ops.aten.mse_loss.out, reduction=0)


def traverse(
    points: Points, priority: Tensor, min_dists: Tensor | None, size: int, may_wait: bool
) -> tuple[Tensor, Tensor]:
    """For sets [..., n] with rows: up to `size` picks, and their radii followed by the cover."""
    shape, (rows, dim) = points.w.shape[:-1], points.z.shape[-2:]
    z, w = points.z.reshape(-1, rows, dim), points.w.reshape(-1, rows)
    priority = priority.reshape(-1, rows)
    valid = w > 0

    # Scaled so that s² cannot overflow float32, and underflows only 1e-28 below the set's extent.
    z = z.masked_fill(~valid[..., None], 0)
    extent = torch.maximum(z.amax((1, 2)), -z.amin((1, 2)))[:, None]
    factors = torch.where(valid, w, 0)
    largest_w = factors.amax(1, keepdim=True)
    if min_dists is not None:
        # Rows chosen earlier may lie far outside the set.
        min_dists = min_dists.reshape(-1, rows)
        widest = min_dists.where(valid & min_dists.isfinite(), 0).amax(1, keepdim=True)
        extent = torch.fmax(extent, (widest / largest_w).to(z.dtype))
    z_scale, w_scale = scale_toward(extent, 36), scale_toward(largest_w, 16)
    z *= z_scale[:, None]
    factors = (factors * w_scale).to(z.dtype)

    min_dist = math.inf if min_dists is None else (min_dists * z_scale * w_scale).square()
    min_dist = torch.where(valid, min_dist, torch.where(w == 0, _NOT_FINITE, _TAKEN)).to(z.dtype)
    unseen = min_dist == math.inf
    lowest = torch.finfo(w.dtype).min
    favourite = torch.where(unseen, priority.clamp_min(lowest), -math.inf).argmax(1, keepdim=True)
    pick = torch.where(unseen.any(1, keepdim=True), favourite, min_dist.argmax(1, keepdim=True))

    steps, found = min(size, rows), None
    if (may_wait or waits_are_free(z.device)) and rows >= _LEAST_ROWS and steps >= _LEAST_PICKS:
        found = _traverse_by_rounds(z, factors, min_dist, pick, steps, w.dtype)
    picks, values = found or _traverse_by_steps(z, factors, min_dist, pick, steps)
    s = values.clamp_min(0).to(w.dtype).sqrt() / z_scale / w_scale
    picks = picks.where(values[:, :-1] > _TAKEN, -1)
    return picks.reshape(*shape, steps), s.reshape(*shape, steps + 1)


def _traverse_by_steps(
    z: Tensor, factors: Tensor, min_dist: Tensor, pick: Tensor, size: int
) -> tuple[Tensor, Tensor]:
    """`size` picks, and their min-distances followed by the largest min-distance that remains.

    The loop costs what its calls cost, so the chunks' buffers and views are made before it.
    """
    sets, rows, dim = z.shape
    picks, values = pick.new_empty(size + 1, sets, 1), min_dist.new_empty(size + 1, sets, 1)
    picks[0], values[0] = pick, min_dist.gather(1, pick)
    anchor, anchor_factor = z.new_empty(sets, 1, dim), factors.new_empty(sets, 1)

    length = _block_length(rows, z.device)
    blocks = _in_blocks(z, length, 0).mT.contiguous()
    block_factors, block_min_dists = (
        _in_blocks(factors, length, 0),
        _in_blocks(min_dist, length, _TAKEN),
    )
    min_dist, scale = block_min_dists.view(sets, -1), anchor_factor[..., None]
    parts = list(chunks(blocks.shape[1], sets * dim * length, z.device))
    scratch = z.new_empty(blocks[:, parts[0]].numel())
    views = []
    for part in parts:
        own = blocks[:, part]
        anchors, squares = anchor[..., None].expand_as(own), scratch[: own.numel()].view_as(own)
        views.append((own, anchors, squares, block_factors[:, part], block_min_dists[:, part]))

    pick_in_each_column = picks[..., None].expand(-1, -1, -1, dim)
    for step in range(size):
        torch.gather(z, 1, pick_in_each_column[step], out=anchor)
        torch.gather(factors, 1, pick, out=anchor_factor)
        min_dist.scatter_(1, pick, _TAKEN)
        for own, anchors, squares, own_factors, own_min_dists in views:
            _squared_differences(own, anchors, out=squares)
            s2 = squares.sum(2).mul_(scale).mul_(own_factors)
            torch.minimum(own_min_dists, s2, out=own_min_dists)
        pick = picks[step + 1]
        _find_largest(block_min_dists, values[step + 1], pick)
    return picks[:-1, :, 0].T, values[..., 0].T


def _block_length(rows: int, device: torch.device) -> int:
    """How many rows lie side by side, so that one instruction adds a coordinate of each.

    Copies of a row tie only if their squares are added in the same order. On the CPU, torch uses
    another order for what is left of a block after whole vectors, so nothing may be left.
    """
    if rows >= _BLOCK_ROWS:
        return _BLOCK_ROWS
    return 1 if device.type == "cpu" else rows


def _in_blocks(values: Tensor, length: int, filler: float) -> Tensor:
    """[sets, rows, ...] as [sets, blocks, length, ...]."""
    padding = (0, 0) * (values.dim() - 2) + (0, -values.shape[1] % length)
    return pad(values, padding, value=filler).unflatten(1, (-1, length))


def _find_largest(min_dists: Tensor, value: Tensor, index: Tensor) -> None:
    """Writes the largest of each set's `min_dists` [sets, blocks, length], and its lowest index."""
    _, blocks, length = min_dists.shape
    if min_dists.is_cpu and min_dists.numel() > 2**14 and blocks > 2 and length > 1:
        # The CPU vectorises a maximum only when it need not say where it is.
        block = min_dists.amax(2, keepdim=True).argmax(1, keepdim=True)
        torch.max(min_dists.gather(1, block.expand(-1, -1, length)), 2, out=(value, index))
        index.add_(block[:, 0], alpha=length)
    else:
        torch.max(min_dists.flatten(1), 1, keepdim=True, out=(value, index))


def _traverse_by_rounds(
    z: Tensor, w: Tensor, min_dist: Tensor, pick: Tensor, size: int, dtype: torch.dtype
) -> tuple[Tensor, Tensor] | None:
    found = []
    for own, first in enumerate(pick[:, 0].tolist()):
        if (result := Rounds(z[own], w[own], min_dist[own], dtype).run(first, size)) is None:
            return None
        found.append(result)
    picks, values = map(torch.stack, zip(*found, strict=True))
    return picks, values


def _places(compare: Callable[[Any, Any], Any], values: Tensor, limit: Tensor | float) -> Tensor:
    """The flat places where the comparison holds. NumPy finds them several times sooner."""
    if values.is_cpu:
        limit = limit.numpy() if isinstance(limit, Tensor) else limit  # type: ignore[assignment]
        return torch.from_numpy(np.flatnonzero(compare(values.numpy(), limit)))
    return compare(values, limit).flatten().nonzero()[:, 0]


class _Sleepers(NamedTuple):
    """Rows whose bounds are too low to matter yet, so that passes leave them out."""

    rows: Tensor
    bounds: Tensor
    picks_seen: int
    ceiling: float


class Rounds:
    """The traversal of one set, with many picks for each pass over the rows.

    Each row holds an upper bound on its min-distance. A round takes the rows of highest bound as
    its *front*, finds their exact min-distances, and traverses them alone for as long as the best
    is ahead of every bound outside. Those picks are exact. One matrix product then lowers the other
    bounds. It cancels for close rows, which can cost a round but never changes a pick. Products are
    in the dtype of the rows until that makes them loose, and then in `dtype`.

    `min_dist` [n] is where the rows start: positive, 0, or negative for those picked last.
    """

    def __init__(self, z: Tensor, w: Tensor, min_dist: Tensor, dtype: torch.dtype) -> None:
        self.z, self.w, self.start, self._widest = z, w, min_dist, dtype
        self.picks: list[int] = []
        self.values: list[float] = []
        self.passes = 0
        self._sleepers: list[_Sleepers] = []
        self._rows = _places(gt, min_dist, 0)  # ascending, and awake
        self._bounds = min_dist.index_select(0, self._rows)
        self._center = z[self._rows[:: len(self._rows) // 256 + 1]].mean(0)
        self._begin(dtype if mm_narrowing(z.device, z.dtype) else z.dtype)

    def _begin(self, dtype: torch.dtype) -> None:
        """Products will be in `dtype`, and the next pass takes all picks."""
        self._picked = self._awake = self.z.new_empty(0, self.z.shape[1] + 2, dtype=dtype)
        self._awake = self._lifted(self._rows)

    def run(self, first: int, size: int) -> tuple[Tensor, Tensor] | None:
        """`size` picks, and their min-distances and then the largest left. None if it stalls."""
        rounds = 0
        if self.start[first] > 0:
            self.picks, self.values = [first], [float(self.start[first])]
            self._bounds.masked_fill_(self._rows == first, 0)
        while len(self.picks) <= size:  # one more gives the largest that is left
            if (rounds := rounds + 1) > _FREE_ROUNDS + len(self.picks) // _PICKS_EACH_ROUND:
                return None
            seen = len(self._picked)
            self._picked = torch.cat([self._picked, self._lifted(self._index(self.picks[seen:]))])
            self._lower(self._awake, self._bounds, seen)
            self._let_sleep(size)
            if not self._round(size + 1 - len(self.picks)):
                break
        picks = self._index(self.picks)
        values = self.start.new_tensor(self.values)
        if len(picks) <= size:  # no distance is left, so the rest go by their kind and index
            rest, order = (
                self.start.clamp_max(0)
                .index_fill(0, picks, -math.inf)
                .sort(descending=True, stable=True)
            )
            picks, values = torch.cat([picks, order]), torch.cat([values, rest, rest[-1:]])
        return picks[:size], values[: size + 1]

    def _round(self, wanted: int) -> bool:
        """Makes up to `wanted` picks, and tells whether any row may still have a distance."""
        front, outside = self._choose_front()
        rows = self._rows[front]
        values = self._exact(rows, front).cpu().numpy()
        ceiling = max((sleepers.ceiling for sleepers in self._sleepers), default=0.0)
        is_loose = 2 * np.count_nonzero(values < outside[0]) > len(values)
        ahead = np.flatnonzero(values >= max(outside[0], ceiling))  # no other can be picked
        rows, left = rows[self._index(ahead)], values[ahead]
        z, w, indices = self.z.index_select(0, rows), self.w[rows], rows.tolist()
        table = chords(z, z).square_().mul_(w[:, None]).mul_(w).cpu().numpy()
        while wanted and len(left):
            best = int(left.argmax())
            value = float(left[best])
            if value <= ceiling or (value, -indices[best]) < outside:
                break
            self.picks.append(indices[best])
            self.values.append(value)
            np.minimum(left, table[best], out=left)
            wanted -= 1
        values[ahead] = left
        self._bounds[front] = send(torch.from_numpy(values), front.device)
        highest = max(outside[0], float(values.max(initial=0)))
        if wanted and highest <= ceiling:
            self._wake()
        elif wanted and is_loose and self._awake.dtype != self._widest:
            self._begin(self._widest)
        return max(highest, ceiling) > 0

    def _choose_front(self) -> tuple[Tensor, tuple[float, int]]:
        """Ascending places among the rows awake, and the bound and −index of the best other."""
        bounds, size = self._bounds, _CPU_FRONT if self.z.is_cpu else _ACCELERATOR_FRONT
        if len(bounds) <= size:
            return torch.arange(len(bounds), device=bounds.device), (0.0, 0)
        # A sample gives a cut that about twice the front reaches, and at least two rows.
        stride = min(len(bounds) // size, _SAMPLE_STRIDE)
        sample = bounds[::stride]
        cut = sample.topk(min(2 * size // stride, len(sample)), sorted=False).values.min()
        near = _places(ge, bounds, cut)
        ranked = near[bounds[near].argsort(descending=True, stable=True)[: size + 1]]
        other = ranked[-1:]
        return ranked[:-1].sort().values, (float(bounds[other]), -int(self._rows[other]))

    def _index(self, numbers: list[int] | np.ndarray) -> Tensor:
        return send(torch.from_numpy(np.asarray(numbers, np.int64)), self.z.device)

    def _lifted(self, rows: Tensor) -> Tensor:
        """w·(a, |a|², 1) for the centred rows a."""
        lifted = self._picked.new_empty(len(rows), self.z.shape[1] + 2)
        center = self._center.to(lifted.dtype)
        for part in chunks(len(rows), 8 * lifted.shape[1], rows.device):
            own, a = lifted[part], self.z.index_select(0, rows[part]).to(lifted.dtype).sub_(center)
            own[:, :-2], own[:, -2], own[:, -1] = a, a.norm(dim=1).square_(), 1
            own *= self.w.index_select(0, rows[part])[:, None]
        return lifted

    def _terms(self, lifted: Tensor, sign: int) -> Tensor:
        """What multiplies other lifted rows into bounds on s²: upper ones for `sign` 1.

        ⟨(a, |a|², 1), (−2b, 1, |b|²)⟩ is |a − b|², to within `error` · (|a|² + |b|²).
        """
        error = 8 * (self.z.shape[1] + 8) * unit_roundoff(lifted.dtype)
        rounding = 2 * (self.z.shape[1] + 16) * unit_roundoff(self.z.dtype)  # of an exact value
        terms = lifted * (-2 * (1 + sign * rounding))
        terms[:, -2], terms[:, -1] = lifted[:, -1], lifted[:, -2]
        terms[:, -2:] *= (1 + sign * error) * (1 + sign * rounding)
        return terms

    def _lower(self, lifted: Tensor, bounds: Tensor, since: int) -> None:
        """One pass: lowers the `bounds` of `lifted` rows by the picks from `since` on."""
        if since == len(self._picked) or len(bounds) == 0:
            return
        self.passes += 1
        anchors, least = self._terms(self._picked[since:], 1), lifted.new_empty(len(bounds))
        limit = _CACHED * torch.get_num_threads() if least.is_cpu else most_elements(least.device)
        step = max(64, limit // len(anchors))
        scratch = anchors.new_empty(len(anchors) * min(step, len(least)))
        for columns, result in zip(lifted.T.split(step, 1), least.split(step), strict=True):
            # With `out`, which also keeps autocast from narrowing the product.
            products = scratch[: anchors.shape[0] * result.shape[0]].view(anchors.shape[0], -1)
            torch.amin(torch.mm(anchors, columns, out=products), 0, out=result)
        torch.minimum(bounds, least.to(bounds.dtype), out=bounds)

    def _exact(self, rows: Tensor, front: Tensor) -> Tensor:
        """The min-distances of `rows`, from direct differences to the picks that may be nearest."""
        picks, bounds = self._index(self.picks), self._bounds[front]
        terms, exact = (
            self._terms(self._awake.index_select(0, front), -1),
            self.start[rows].where(bounds > 0, 0),
        )
        for part in chunks(len(rows), 4 * len(picks), rows.device):
            lower = torch.mm(terms[part], self._picked.T, out=terms.new_empty(0))
            pairs = _places(le, lower, bounds[part, None])
            for some in chunks(len(pairs), self.z.shape[1], rows.device):
                place, pick = pairs[some] // len(picks), picks[pairs[some] % len(picks)]
                own = rows[part][place]
                a, b = (self.z.index_select(0, index)[:, None] for index in (pick, own))
                chord = chords(a, b).flatten()
                s2 = chord.square_().mul_(self.w[pick]).mul_(self.w[own])
                exact[part].scatter_reduce_(0, place, s2, "amin")
        return exact

    def _let_sleep(self, size: int) -> None:
        """Rows below a guess at the last min-distance. A wrong guess only costs a pass."""
        made = len(self.values)
        if made < 8 or len(self._bounds) == 0:
            return
        # Min-distances fall about as a power of the number of picks.
        highest = min(self.values[-1], float(self._bounds.max()))
        ceiling = 0.95 * highest * (highest / self.values[made // 2]) ** math.log2(size / made)
        awake = _places(gt, self._bounds, ceiling)
        if len(awake) <= 0.8 * len(self._bounds):
            asleep = _places(le, self._bounds, ceiling)
            rows, bounds = (own.index_select(0, asleep) for own in (self._rows, self._bounds))
            self._sleepers.append(_Sleepers(rows, bounds, made, float(bounds.max())))
            self._rows, self._bounds, self._awake = (
                own.index_select(0, awake) for own in (self._rows, self._bounds, self._awake)
            )

    def _wake(self) -> None:
        self._awake = self._picked[:0]  # frees them first
        rows, bounds = [self._rows], [self._bounds]
        for own, own_bounds, seen, _ in self._sleepers:
            self._lower(self._lifted(own), own_bounds, seen)
            rows.append(own)
            bounds.append(own_bounds)
        self._rows, order = torch.cat(rows).sort()
        self._bounds, self._awake = torch.cat(bounds)[order], self._lifted(self._rows)
        self._sleepers = []
