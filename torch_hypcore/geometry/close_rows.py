"""Distances that stay right for close rows, where the quick ways to |Δz| lose their digits.

For hyperboloid and polar rows, z is rounded, so |Δz| has an absolute error. Where that matters, the
difference is formed from the rows as they were given, and nothing in it cancels. Ball rows are
their own z. In any coordinates a matrix product cancels, and `ChordTable` mends those pairs.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import zip_longest
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._util.devices import WAIT_TAGS, chunks, marked
from .charts import to_ball, uses_angle
from .points import Points, Tile, chords, cut, direction, norm, normalize, table_shape, tiles
from .precision import determinant, hemisphere_error, scale_toward, two_sum
from .space import Space

_TEMPORARIES = 4  # for each pair, that share the size of one
_PRODUCT_WIDTH = 16  # from which a table comes from matrix products
_MOSTLY_CLOSE = 1 / 4  # of a tile's pairs, beyond which differences of all are faster than a list
_MOST_VALUES = 2**18  # in the pairs of one step
_WAITS: dict[str, Any] = {"tags": WAIT_TAGS} if WAIT_TAGS else {}  # older torch takes no `tags`


def relative_tolerance(dtype: torch.dtype) -> float:
    """How far a distance that is worked out in `dtype` may be off."""
    return 5e-10 if dtype == torch.float64 else 1e-3


def chord_error(z: Tensor, largest_factor: float = torch.inf) -> float:
    """How far |Δz| may be off, for rows with factors up to the given one."""
    # The error scales with tanh r ≤ sinh r, but for that of the last coordinate, which is near 1.
    sinh = max(min(2 * largest_factor, 2) ** 2 - 1, 1e-10) ** 0.5
    return hemisphere_error(z.dtype, z.shape[-1]) * min(1, sinh)


def least_chord(z: Tensor, largest_factor: float = torch.inf) -> float:
    """The |Δz| from which s is within the tolerance."""
    return chord_error(z, largest_factor) / relative_tolerance(z.dtype)


def refined(
    values: Tensor,
    is_close: Tensor,
    x: Tensor,
    y: Tensor,
    exact: Callable[[Tensor, Tensor], Tensor],
) -> Tensor:
    """`values` [...] or [..., k], with `exact` of the rows in their place where `is_close` [...].

    `x` and `y` broadcast to [..., D]. Outside a compiled graph, this waits for the device.
    """
    if torch.compiler.is_compiling():
        is_close = is_close if values.dim() == is_close.dim() else is_close[..., None]
        return exact(x, y).where(is_close, values)
    x, y = (rows.expand(1, *is_close.shape, -1) for rows in (x, y))
    places, parts = [], []
    for pairs in is_close[None].nonzero().split(max(1, _MOST_VALUES // x.shape[-1])):
        index = pairs.unbind(1)
        first, second = x[index], y[index]
        differ = (first != second).any(-1).nonzero()[:, 0]  # copies have equal z
        if len(differ):
            places.append(pairs[differ])
            parts.append(exact(first[differ], second[differ]))
    if not places:
        return values
    return values[None].index_put(torch.cat(places).unbind(1), torch.cat(parts))[0]


def refined_table(lengths: Tensor, is_close: Tensor, x: Tensor, y: Tensor, space: Space) -> Tensor:
    """`refined` for the distances from rows [..., n, D] to rows [..., m, D]."""
    exact = partial(exact_length, space=space, dtype=lengths.dtype)
    if uses_angle(x, space) or not torch.compiler.is_compiling():
        return refined(lengths, is_close, x[..., :, None, :], y[..., None, :, :], exact)
    # A graph would refine every pair, in n × m × D memory. So only the values are refined, by an
    # operator, and the gradients stay those of z.
    arguments = (part.detach() for part in (lengths, is_close, x, y, space.c, space.scale_tensor))
    return _refined_values(*arguments, space.coordinates) + (lengths - lengths.detach())


@torch.library.custom_op("hypcore::refined_table", mutates_args=(), **_WAITS)
def _refined_values(
    d: Tensor, is_close: Tensor, x: Tensor, y: Tensor, c: Tensor, scale: Tensor, coordinates: str
) -> Tensor:
    exact = refined_table(d, is_close, x, y, Space(c, scale, coordinates))
    return torch.empty_like(d).copy_(exact)


_refined_values.register_fake(lambda d, *_: torch.empty_like(d))


def exact_length(x: Tensor, y: Tensor, space: Space, dtype: torch.dtype) -> Tensor:
    return space.length(exact_s(x, y, space)).to(dtype)


def exact_s(x: Tensor, y: Tensor, space: Space) -> Tensor:
    """s between matching close rows."""
    step = ball_step(x, y, space)
    largest = step.detach().abs().amax(-1)
    largest = largest.where(largest > 0, 1)  # to scale by, so that no square underflows
    margins = (to_ball(x, space).margin * to_ball(y, space).margin)[..., 0]
    return norm(step / largest[..., None]) * (largest / margins.sqrt())


def ball_step(x: Tensor, y: Tensor, space: Space, *, from_opposite: bool = False) -> Tensor:
    """In the unit ball, the vector to `y` from `x`, or from −`x`, which must be close to `y`.

    A row lies at tanh(r / 2)·u, so that is Δtanh(r / 2)·u_y + tanh(r_x / 2)·Δu.
    """
    x, y = x.to(space.c.dtype), y.to(space.c.dtype)
    if space.coordinates != "polar":
        first = 1 if space.coordinates == "hyperboloid" else 0
        return _sheet_step(
            -x[..., first:] if from_opposite else x[..., first:], y[..., first:], space
        )
    if uses_angle(x, space):
        turn = _turn_between_angles(x[..., 1], y[..., 1], from_opposite)
    else:
        turn = _turn_between_vectors(-x[..., 1:] if from_opposite else x[..., 1:], y[..., 1:])
    r_x, r_y, unit = x[..., :1], y[..., :1], space.unit
    return _step(r_x / unit, r_y / unit, (r_y - r_x) / unit, direction(y, space), turn)


def _step(r_x: Tensor, r_y: Tensor, rise: Tensor, heading: Tensor, turn: Tensor) -> Tensor:
    outward = (rise / 2).sinh() / ((r_x / 2).cosh() * (r_y / 2).cosh())
    return outward * heading + (r_x / 2).tanh() * turn


def _sheet_step(x: Tensor, y: Tensor, space: Space) -> Tensor:
    """From the hyperboloid's space parts."""
    root = space.c.sqrt()
    v_x, v_y, change = root * x, root * y, root * (y - x)
    t_x, t_y = ((1 + v.square().sum(-1, keepdim=True)).sqrt() for v in (v_x, v_y))
    squares_apart = (change * (v_x + v_y)).sum(-1, keepdim=True)  # Δ(t²), which is Δ(‖v‖²)
    # A row lies at v / (1 + t). This difference cancels far out, but it is smooth at the origin.
    inner = (change - v_x / (1 + t_x) * squares_apart / (t_x + t_y)) / (1 + t_y)
    is_outer = t_x.minimum(t_y) > 2
    x, y = x.where(is_outer, 1), y.where(is_outer, 1)
    sinh_x, sinh_y = (norm(v.where(is_outer, 1))[..., None] for v in (v_x, v_y))
    rise = (squares_apart / (sinh_x * t_y + sinh_y * t_x)).asinh()
    outer = _step(sinh_x.asinh(), sinh_y.asinh(), rise, normalize(y), _turn_between_vectors(x, y))
    return outer.where(is_outer, inner)


def _turn_between_angles(first: Tensor, second: Tensor, from_opposite: bool) -> Tensor:
    """u_y − u_x, or u_y + u_x."""
    apart, lost = (part / 2 for part in two_sum(second, -first))
    middle = first + apart
    if from_opposite:
        length = 2 * (apart.cos() * lost.cos() - apart.sin() * lost.sin())
        return length[..., None] * torch.stack([middle.cos(), middle.sin()], -1)
    length = 2 * (apart.sin() * lost.cos() + apart.cos() * lost.sin())
    length = length.where(apart.abs() > 1e-30, second - first)  # whose half may underflow
    return length[..., None] * torch.stack([-middle.sin(), middle.cos()], -1)


def _turn_between_vectors(x: Tensor, y: Tensor) -> Tensor:
    """u_y − u_x, for vectors of any length."""
    x, y = torch.broadcast_tensors(
        *(v * scale_toward(v.detach().abs().amax(-1, keepdim=True), 0) for v in (x, y))
    )
    u_x, u_y = normalize(x), normalize(y)
    cos = (u_x * u_y).sum(-1, keepdim=True)
    is_acute = cos > 0.5
    # y, less the multiple of x that clears the largest coordinate of x. What is left is far from
    # parallel to x, so taking the rest of x out of it cancels little.
    pivot = x.detach().abs().argmax(-1, keepdim=True)
    x_pivot, y_pivot = x.gather(-1, pivot), y.gather(-1, pivot)
    rest = determinant(x_pivot, y, y_pivot, x) / (x_pivot * norm(y)[..., None]).where(is_acute, 1)
    across = rest - u_x * (rest * u_x).sum(-1, keepdim=True)  # of length sin θ
    versine = across.square().sum(-1, keepdim=True) / (1 + cos.clamp_min(0))
    return (across - versine * u_x).where(is_acute, u_y - u_x)


class ChordTable:
    """All |Δz| of `crossed` rows, for distances that will be rounded to `dtype`.

    |a|² + |b|² − 2⟨a, b⟩ has an error of a few u·(|a|² + |b|²), and |b| ≤ |a| + |Δz|. So it serves
    where it is not far below |a|². Other pairs are *close*, and get direct differences, as their
    gradients will. The caller reads how many each tile has, with whatever else it waits for.
    """

    def __init__(self, z: Tensor, other: Tensor, dtype: torch.dtype) -> None:
        self._z, self._other, self._tiles = z, other, tiles(z, other, _TEMPORARIES)
        self._by_products = z.shape[-1] >= _PRODUCT_WIDTH and z.dtype == torch.float64
        self.values, self._masks = z.new_empty(table_shape(z, other)), []
        share = 2.0**-6 if dtype == z.dtype else 2.0**-19
        for tile in self._tiles:
            a, b = _centred(cut(z, tile), cut(other, tile))
            norms = a.norm(dim=-1, keepdim=True).square_()
            if self._by_products:
                squares = (
                    (a.mul_(-2) @ b.mT).add_(norms).add_(b.norm(dim=-1).square_()[..., None, :])
                )
            else:
                squares = self.values[tile].copy_(self._direct(tile)).square()
            self._masks.append((squares < share * norms).flatten())
            if self._by_products:
                self.values[tile] = squares.clamp_min_(0).sqrt_()
        self.counts = [mask.count_nonzero() for mask in self._masks]

    def finish(self, counts: list[int], *, is_symmetric: bool) -> list[Tensor | None]:
        """Mends the close pairs, and gives their flat places in each tile, or None if many."""
        close: list[Tensor | None] = []
        for tile, count in zip(self._tiles, counts, strict=True):
            mask, chord = self._masks.pop(0), self.values[tile]
            if count > _MOSTLY_CLOSE * len(mask):
                close.append(None)
                if self._by_products:
                    chord.copy_(self._direct(tile))
                continue
            close.append(places := marked(mask, count))
            if self._by_products and count:
                found = _differences(cut(self._z, tile), cut(self._other, tile), places)
                direct = torch.cat([step.norm(dim=1) for *_, step in found])
                chord.copy_(chord.flatten().index_copy(0, places, direct).view_as(chord))
        if is_symmetric and self._by_products:
            self.values = self.values.minimum(self.values.mT)
        return close

    def _direct(self, tile: Tile) -> Tensor:
        return chords(cut(self._z, tile).squeeze(-2), cut(self._other, tile).squeeze(-3))


def _centred(z: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
    """`crossed` rows as [..., n, D] and [..., m, D] about a point among them, so less cancels."""
    sample = other.detach()[..., :: other.shape[-2] // 32 + 1, :]
    center = sample.mean(-2, keepdim=True).nan_to_num(0, 0, 0)
    return (z - center).squeeze(-2).contiguous(), (other - center).squeeze(-3).contiguous()


def _differences(z: Tensor, other: Tensor, places: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """By parts, the pairs at flat `places`: those, their rows' numbers in each set, z − other."""
    (*sets, n, m), dim = table_shape(z, other), z.shape[-1]
    z, other = (rows.expand(*sets, -1, -1, -1).reshape(-1, dim) for rows in (z, other))
    for part in chunks(len(places), _TEMPORARIES * dim, z.device):
        own = places[part]
        i, j = own // m, own // (n * m) * m + own % m
        yield own, i, j, z.index_select(0, i) - other.index_select(0, j)


class Pairs(NamedTuple):
    """A pair's distance is unit · asinh(|z − other| · root · other_root). All are `aligned`."""

    z: Tensor
    other: Tensor
    root: Tensor
    other_root: Tensor
    unit: Tensor

    @staticmethod
    def of(z: Tensor, other: Tensor, p: Points, q: Points, space: Space) -> Pairs:
        root, other_root = p.w.sqrt().reshape(z.shape[:-1]), q.w.sqrt().reshape(other.shape[:-1])
        return Pairs(z, other, root, other_root, 2 * space.unit.reshape([1] * root.dim()))

    def cut(self, tile: Tile) -> Pairs:
        return Pairs(*(cut(part, tile) for part in self))

    def lengths(self, chord: Tensor, dtype: torch.dtype) -> Tensor:
        lengths = torch.empty_like(chord, dtype=dtype)
        for tile in tiles(self.z, self.other, _TEMPORARIES):
            own = self.cut(tile)
            lengths[tile] = _asinh_((own.root * own.other_root).mul_(chord[tile])).mul_(own.unit)
        return lengths

    def gradients(
        self,
        grad: Tensor,
        chord_grad: Tensor | None,
        chord: Tensor,
        close: Sequence[Tensor | None],
        of_unit: bool,
    ) -> list[Tensor]:
        """Of all five, in differentiable ops. Every derivative is 0 where rows coincide."""

        def of_tile(tile: Tile, places: Tensor | None) -> list[Tensor]:
            z, other, root, other_root, unit = self.cut(tile)
            own, apart = cut(grad, tile), cut(chord, tile)
            # The slope of asinh(chord · scale) is 1 / √(chord² + 1 / scale²).
            slopes = own.to(z.dtype, copy=True).mul_(unit)
            slopes /= (root.pow(-2) * other_root.pow(-2)).addcmul_(apart, apart).sqrt_()
            by_roots = _by_logarithms(slopes * apart, root, other_root)
            by_unit = own * (apart * root * other_root).asinh() if of_unit else 0 * unit
            slopes = _over(slopes if chord_grad is None else slopes + cut(chord_grad, tile), apart)
            return [*_pulls(z, other, slopes, places), *by_roots, by_unit.sum_to_size(unit.shape)]

        parts = tiles(self.z, self.other, _TEMPORARIES)
        return _summed(self, parts, (of_tile(*own) for own in zip_longest(parts, close)))

    def changes(self, step: Pairs, chord: Tensor, by_products: bool) -> tuple[Tensor, Tensor]:
        """Of distances and chords along `step`. Products lose digits where |Δz| is below |z|."""
        z, other, root, other_root, unit = self
        if by_products:
            rows, columns = torch.cat([z, step.z], -1), torch.cat([step.other, other], -1)
            inner = (z * step.z).sum(-1) + (other * step.other).sum(-1)
            inner = inner - rows.squeeze(-2) @ columns.squeeze(-3).mT
        else:
            inner = ((z - other) * (step.z - step.other)).sum(-1)
        chord_step, scale = _over(inner, chord), root * other_root
        s = chord * scale
        s_step = chord_step * scale + s * (step.root / root + step.other_root / other_root)
        return unit * s_step * (1 + s * s).rsqrt() + step.unit * s.asinh(), chord_step


def _by_logarithms(slopes: Tensor, *factors: Tensor) -> list[Tensor]:
    """The gradients of `factors`, from the `slopes` by the logarithm of their product."""
    return [slopes.sum_to_size(factor.shape) / factor for factor in factors]


def _pulls(z: Tensor, other: Tensor, shares: Tensor, close: Tensor | None) -> list[Tensor]:
    """The sums of shares · (z − other) for each row of `z`, and less those for each of `other`."""
    if close is None:

        def of_tile(tile: Tile) -> list[Tensor]:
            a, b = cut(z, tile), cut(other, tile)
            steps = (a - b) * cut(shares, tile).unsqueeze(-1)
            return [steps.sum_to_size(a.shape), -steps.sum_to_size(b.shape)]

        parts = tiles(z, other, _TEMPORARIES * z.shape[-1])
        return _summed((z, other), parts, map(of_tile, parts))
    (a, b), flat, dim = _centred(z, other), shares.reshape(-1), z.shape[-1]
    far = flat.index_fill(0, close, 0).reshape(shares.shape) if len(close) else shares
    pull = (a * far.sum(-1).unsqueeze(-1)).sub_(far @ b)
    other_pull = (b * far.sum(-2).unsqueeze(-1)).sub_(far.transpose(-1, -2) @ a)
    for places, i, j, steps in _differences(z, other, close):
        steps = steps * flat.index_select(0, places).unsqueeze(-1)
        pull.view(-1, dim).index_add_(0, i, steps)
        other_pull.view(-1, dim).index_add_(0, j, steps, alpha=-1)
    return [
        pull.unsqueeze(-2).sum_to_size(z.shape),
        other_pull.unsqueeze(-3).sum_to_size(other.shape),
    ]


def _summed(
    like: Sequence[Tensor], parts: list[Tile], found: Iterable[list[Tensor]]
) -> list[Tensor]:
    """Adds up what was `found` for each tile, in tensors of the shapes of `like`."""
    totals: list[Tensor] = []
    for tile, pieces in zip(parts, found, strict=True):
        if len(parts) == 1:
            return pieces
        # Made from the pieces, so that they are mapped under vmap.
        totals = totals or [p.new_zeros(x.shape) for p, x in zip(pieces, like, strict=True)]
        for total, piece in zip(totals, pieces, strict=True):
            cut(total, tile).add_(piece)
    return totals


class Lengths(torch.autograd.Function):
    """(*pairs, dtype, chord, *close) gives the distances, and keeps only `chord` for each pair.

    It returns that too, so that a second derivative can pass through it.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor, Tensor]:
        dtype, chord = inputs[5:7]
        return Pairs(*inputs[:5]).lengths(chord, dtype), chord.detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.set_materialize_grads(False)
        ctx.dtype = inputs[5]
        ctx.save_for_backward(*inputs[:5], output[1], *inputs[7:])
        ctx.save_for_forward(*inputs[:5], output[1], *inputs[7:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, chord_grad: Tensor | None) -> tuple[Any, ...]:
        saved, wanted = ctx.saved_tensors, ctx.needs_input_grad
        pairs, chord, close = Pairs(*saved[:5]), saved[5], saved[6:]
        grad = torch.zeros_like(chord) if grad is None else grad
        found = pairs.gradients(grad, chord_grad, chord, close, of_unit=wanted[4])
        return *found, *[None] * (len(wanted) - 5)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor, Tensor]:
        with forward_ad._set_fwd_grad_enabled(True):  # or a jvp of this jvp would silently be 0
            *saved, chord = (forward_ad.unpack_dual(x).primal for x in ctx.saved_tensors[:6])
            given = zip(tangents[:5], saved, strict=True)
            step = Pairs(*(torch.zeros_like(x) if own is None else own for own, x in given))
            change, chord_step = Pairs(*saved).changes(step, chord, bool(ctx.saved_tensors[6:]))
            return change.to(ctx.dtype), chord_step


@torch.library.custom_op("hypcore::pairwise", mutates_args=(), **_WAITS)
def compiled_lengths(
    z: Tensor,
    other: Tensor,
    root: Tensor,
    other_root: Tensor,
    unit: Tensor,
    dtype: torch.dtype,
    is_symmetric: bool,
) -> tuple[Tensor, Tensor]:
    """The table's distances and chords for a graph, which would unroll the tiles."""
    table = ChordTable(z, other, dtype)
    table.finish(read_counts(table.counts), is_symmetric=is_symmetric)
    chord = table.values.contiguous()
    return Pairs(z, other, root, other_root, unit).lengths(chord, dtype), chord


@compiled_lengths.register_fake
def _(z: Tensor, other: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    chord = z.new_empty(table_shape(z, other))
    return torch.empty_like(chord, dtype=rest[3]), chord


@torch.library.custom_op("hypcore::pairwise_gradients", mutates_args=(), **_WAITS)
def _table_gradients(
    z: Tensor, other: Tensor, root: Tensor, other_root: Tensor, unit: Tensor, grad: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    table, pairs = ChordTable(z, other, grad.dtype), Pairs(z, other, root, other_root, unit)
    close = table.finish(read_counts(table.counts), is_symmetric=False)
    found = pairs.gradients(grad, None, table.values, close, of_unit=True)
    return Pairs(*(part.contiguous() for part in found))


_table_gradients.register_fake(lambda *given: tuple(x.new_empty(x.shape) for x in given[:5]))
compiled_lengths.register_autograd(
    lambda ctx, grad, _: (*_table_gradients(*ctx.saved_tensors, grad), None, None),
    setup_context=lambda ctx, inputs, output: ctx.save_for_backward(*inputs[:5]),
)


def _over(values: Tensor, chord: Tensor) -> Tensor:
    """The quotient. It is 0, with all its derivatives, where `chord` is."""
    return values / torch.threshold(chord, 0, torch.inf)


def _asinh_(s: Tensor) -> Tensor:
    """In place, for s ≥ 0. On the CPU, torch's own is not vectorised."""
    if not s.is_cpu:
        return s.asinh_()
    lift = s.square().add_(1).sqrt_().add_(1).div_(s)  # s / lift is √(1 + s²) − 1
    return s.addcdiv_(s, lift).log1p_()


def read_counts(counts: Sequence[Tensor]) -> list[int]:
    """In one copy. Under the transforms of torch.func, `tolist` may fail."""
    return [int(count) for count in torch.stack(list(counts)).cpu()] if counts else []
