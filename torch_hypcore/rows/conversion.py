"""The edge of the package: the caller's rows become a `PointSet` here, once."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, get_args

import torch
from torch import Tensor

from .. import ops
from .._util.checks import check_choice, check_column
from .._util.devices import can_read, most_elements, send, uncompiled
from .._util.errors import InvalidRowError, Message, WordedError, warn
from .._util.interop import to_tensor
from ..geometry.points import OUTSIDE, Points, check_width, direction, hemisphere, to_points
from ..geometry.precision import working_dtype
from ..geometry.space import Curvature, Space, read_space, resolve_space
from ..geometry.validation import misfit
from ..ops.backend import BACKENDS
from .groups import plain
from .point_set import PointSet, Repairs

if TYPE_CHECKING:
    from geoopt import Manifold


OnInvalid = Literal["raise", "clip"]
ON_INVALID: tuple[str, ...] = get_args(OnInvalid)

# Where a clipped row goes if no row of its set is valid, at curvature 1. geoopt clips float64
# rows here.
_DEFAULT_CLIP_RADIUS = 12.2


class Options(NamedTuple):
    """The keywords that say how to read rows, as the caller gave them."""

    manifold: Manifold | None = None
    c: Curvature | None = None
    coordinates: str | None = None
    on_invalid: str = "raise"
    backend: str = "auto"

    def checked(self) -> Options:
        """For an object that gets its rows later."""
        read_space(self.manifold, self.c, self.coordinates)
        check_choice("on_invalid", self.on_invalid, ON_INVALID)
        check_choice("backend", self.backend, BACKENDS)
        return self

    def converter(self, x: Tensor, other: Tensor | None = None) -> Converter:
        """Reads the space afresh, onto the device of `x`."""
        if self.on_invalid != "raise":
            check_choice("on_invalid", self.on_invalid, ON_INVALID)
        with torch.no_grad():
            space = resolve_space(x, self.manifold, self.c, self.coordinates, other)
        return Converter(space.detach(), self.on_invalid, self.backend)

    def convert(self, x: Tensor) -> PointSet:
        return self.converter(x).convert(x)

    def pickled(self) -> dict[str, Any]:
        """As attributes in the pickle of a module or a stream."""
        return {"_space": self[:3], "_on_invalid": self.on_invalid, "_backend": self.backend}

    @staticmethod
    def unpickled(state: dict[str, Any]) -> Options:
        """Takes those attributes out of `state`."""
        return Options._make(
            [*state.pop("_space"), state.pop("_on_invalid"), state.pop("_backend")]
        )


def warn_of_time(error: WordedError) -> None:
    warn(Message("{on_invalid} ignores the time column: {}", error.message, on_invalid="clip"))


class Converter(NamedTuple):
    space: Space
    on_invalid: str
    backend: str

    def convert(
        self,
        x: Tensor,
        *,
        mask: Tensor | None = None,
        groups: Tensor | None = None,
        scores: Tensor | None = None,
        name: str = "x",
        is_stored: bool = False,
        on_misfit: Callable[[InvalidRowError], None] = warn_of_time,
    ) -> PointSet:
        """`x` is [..., n, D]. Rows where `mask` is False may hold anything.

        `groups` [n], numbers below n, says which rows of a flat `x` are clipped as one set. Rows
        that are stored had their time column checked when they arrived. Under "clip", a time that
        does not fit goes to `on_misfit`. Any `scores` [..., n] are checked in the same wait.
        """
        space, given, status, outside = self.space, x.detach(), None, None
        check_width(name, x, space.coordinates)
        x = given.float() if given.element_size() < 4 else given
        if space.coordinates == "ball":
            z = x = x.contiguous()
            w, depth = ops.conformal_factors(x, space.c, self.backend)
        else:
            z, w, depth = _in_parts(_on_hemisphere, space, x)
        has_time = space.coordinates == "hyperboloid" and not is_stored
        if mask is not None:
            w, depth = w.where(mask, 1.0), depth.where(mask, -1.0)
            given = given.where(mask[..., None], math.nan) if has_time else given
        is_clear = scores is not None and uncompiled(_are_clear)(w, scores)
        if self.on_invalid == "raise":
            if has_time or not is_clear:
                w = ops.checked_factors(w, given, space, name, has_time=has_time)
        elif x.shape[-2] > 0:
            if has_time and can_read(w):
                error = misfit(name, given, w, space.c, space.is_learned)
                if error is not None:
                    on_misfit(error)
            status, outside = (~w.isnan()).to(torch.int8), w == OUTSIDE  # VALID or NOT_FINITE
            z, w, depth = _clip(x, Points(z, w), depth, outside, space, groups)
        rows = PointSet(x, z, w, depth, status, space, self.backend, outside)
        return rows if mask is None else rows.masked(~mask)


def _are_clear(w: Tensor, scores: Tensor) -> bool:
    """Raises for a bad score, and says whether all factors are positive."""
    values = plain(scores)
    if ((plain(w) > 0) & (values >= 0) & (values < math.inf)).all():
        return True
    _check_scores("scores", scores, signed=False)
    return False


def _in_parts(
    function: Callable[..., Sequence[Tensor]], space: Space, x: Tensor, *columns: Tensor
) -> Sequence[Tensor]:
    """For a `function` of each row and what lies beside it, which makes several float64 copies."""
    if torch.compiler.is_compiling() or x.dim() < 2 or x.numel() <= most_elements(x.device):
        return function(space, x, *columns)
    shape, count, results = x.shape[:-1], -(-x.numel() // most_elements(x.device)), list[Tensor]()
    parts = (own.flatten(0, len(shape) - 1).tensor_split(count) for own in (x, *columns))
    for turn, part in enumerate(zip(*parts, strict=True)):
        found = function(space, *part)
        results = results or [own.new_empty(*shape, *own.shape[1:]) for own in found]
        for whole, own in zip(results, found, strict=True):
            whole.flatten(0, len(shape) - 1).tensor_split(count)[turn].copy_(own)
    return results


def _on_hemisphere(space: Space, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    points, depth = hemisphere(x, space)
    return points.z, points.w, depth


def _clip(
    x: Tensor, points: Points, depth: Tensor, outside: Tensor, space: Space, groups: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Moves each outside row in to the depth of its set's outermost valid row."""
    valid = points.w > 0
    depth = depth.where(valid, -1.0)
    if can_read(outside) and not outside.any():  # spares several float64 copies of the rows
        return points.z, points.w.where(valid, 1.0), depth
    if groups is None:
        rim = depth.amax(-1, keepdim=True)
    else:
        rim = torch.full_like(depth, -1.0).scatter_reduce(0, groups, depth, "amax")[groups]
    rim = rim.where(rim >= 0, math.sinh(_DEFAULT_CLIP_RADIUS / 2) ** 2)
    depth = rim.where(outside, depth)
    z, w = _in_parts(_moved_in, space, x, points.z, points.w.where(valid, 1.0), depth, outside)
    return z, w, depth


def _moved_in(
    space: Space, x: Tensor, z: Tensor, w: Tensor, depth: Tensor, outside: Tensor
) -> tuple[Tensor, Tensor]:
    moved = at_depth(x, depth, space)
    return moved.z.to(z.dtype).where(outside[..., None], z), moved.w.where(outside, w)


def at_depth(x: Tensor, depth: Tensor, space: Space) -> Points:
    """The points in the directions of `x` whose s² to the origin is `depth`."""
    heading = direction(x, space)
    if space.coordinates == "ball":
        length = (depth / (1 + depth) / space.c).sqrt()
        return Points(heading * length[..., None], space.c.sqrt() * (1 + depth))
    w = depth + 0.5
    tanh, sech = (depth * (1 + depth)).sqrt() / w, (0.5 / w).expand(x.shape[:-1])
    return Points(torch.cat([heading * tanh[..., None], sech[..., None]], -1), w)


def read_scores(
    scores: Any,
    shape: tuple[int, ...],
    device: torch.device,
    mask: Tensor | None = None,
    *,
    name: str = "scores",
    signed: bool = False,
    checked: bool = True,
) -> Tensor:
    """In the working precision on `device`. Where `mask` is False they may hold anything."""
    scores = to_tensor(name, scores)
    if scores.is_complex():
        raise TypeError(f"{name} has dtype {scores.dtype}; pass real numbers")
    check_column(name, scores, shape)
    # Always a copy on the CPU: once NumPy has seen a tensor, its owner can no longer resize it.
    scores, dtype = scores.detach(), working_dtype(device)
    is_here = scores.is_cpu and device.type == "cpu"
    scores = scores.to(dtype, copy=True) if is_here else send(scores, device, dtype)
    scores = scores if mask is None else scores.where(mask, 0)
    if checked:
        _check_scores(name, scores, signed=signed)
    return scores


def _check_scores(name: str, scores: Tensor, *, signed: bool) -> None:
    is_bad = ~scores.isfinite() if signed else ~((scores >= 0) & (scores < math.inf))
    if is_bad.any():
        first = tuple(is_bad.nonzero()[0].tolist())
        fault = Message("is {:g}", scores[first].item())
        noun = "scores" if name == "scores" else "weights"
        cure = Message("pass {} that are finite{}", noun, "" if signed else ", and 0 or more")
        raise InvalidRowError(name, first, fault, cure, int(is_bad.sum()), is_bad.numel())


@dataclass(frozen=True)
class StoredRows:
    """Rows [m, D] as they were given, and their `indices` [m] in the whole input.

    They outlive the call that brought them: a stream stores them, and ranks exchange them. They
    become (z, w) again wherever they are needed.

    Where a clipped row lies depends on the set that it came in. So if any row was clipped, `rims`
    [m, D] holds the outermost valid row of that set. For other rows, and where the set had no
    valid row, it holds the row itself.
    """

    indices: Tensor
    rows: Tensor
    rims: Tensor | None = None

    def __len__(self) -> int:
        return len(self.indices)

    def take(self, index: Tensor) -> StoredRows:
        rims = None if self.rims is None else self.rims[index]
        return StoredRows(self.indices[index], self.rows[index], rims)

    def to(self, device: torch.device | str, *, copy: bool = False) -> StoredRows:
        rims = None if self.rims is None else self.rims.to(device, copy=copy)
        return StoredRows(self.indices.to(device, copy=copy), self.rows.to(device, copy=copy), rims)

    def clipped(self, outside: Tensor, rim: Tensor) -> StoredRows:
        """With the rows at `outside` as far out as `rim`, which is one row or none."""
        rims = self.rows.index_put((outside,), rim.to(self.rows)) if len(rim) else self.rows
        return StoredRows(self.indices, self.rows, rims)

    def restore(self, converter: Converter) -> PointSet:
        """As points, each row at the same place every time."""
        if self.rims is None:
            return converter.convert(self.rows, is_stored=True)
        # Each row forms a set with its rim. Two rows are copies only if both parts are equal.
        pairs = converter._replace(on_invalid="clip").convert(
            torch.stack([self.rows, self.rims], 1), is_stored=True
        )
        rows = pairs.map(lambda both: both[:, 0].contiguous())
        return replace(rows, given=pairs.given.flatten(1), width=self.rows.shape[1])


def join(parts: Sequence[StoredRows]) -> StoredRows:
    """End to end, in a dtype that holds all their rows exactly."""
    indices, rows = torch.cat([p.indices for p in parts]), torch.cat([p.rows for p in parts])
    if all(p.rims is None for p in parts):
        return StoredRows(indices, rows)
    return StoredRows(
        indices, rows, torch.cat([p.rows if p.rims is None else p.rims for p in parts])
    )


def find_outside(
    converter: Converter, x: Tensor, name: str, *, is_stored: bool = False
) -> tuple[Tensor, Tensor, Repairs]:
    """Checks `x` [n, D]. Gives the indices of the rows to clip, its rim, and the counts."""
    rows = converter.convert(x, name=name, is_stored=is_stored)
    depth, repairs = rows.depth, Repairs.of(rows)
    if converter.on_invalid == "raise" or len(x) == 0:
        return torch.empty(0, dtype=torch.int64, device=x.device), x[:0].clone(), repairs
    on_rim = (depth == depth.max()).nonzero()[:, 0]
    w = to_points(x[on_rim], converter.space).w
    return on_rim[w == OUTSIDE], x[on_rim[w > 0][:1]], repairs
