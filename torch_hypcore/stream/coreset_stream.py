"""`CoresetStream`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..geometry.arguments import check_choice, check_matrix, whole_number
from ..geometry.precision import unit_roundoff, working_dtype
from ..geometry.space import Coordinates, Curvature, Space, read_space, resolve_space
from ..ops.backend import BACKENDS, Backend
from ..ops.embedding import ON_INVALID, OnInvalid
from ..selection.coreset import Coreset
from ..selection.guarantee import Proof
from ..selection.parcel import Embedder, Parcel, describe, join
from ..selection.settings import Guarantee, choose_mode
from .eviction import Cells, exchange
from .growth import grow
from .state import State, initial_state, load, save

if TYPE_CHECKING:
    from geoopt import Manifold


class CoresetStream:
    """A coreset of rows that arrive in chunks. Between updates it holds only the kept rows.

    With `k` it keeps the promise of `HyperbolicKCenterCoreset` about all rows seen, with no loss
    in `eps`. It keeps fewest rows if the outermost come first. With `size` it holds that many
    rows, evicts close ones for far ones, and proves a bound on the cover radius.

    Args:
        k: the number of centres.
        eps: above 0 and below 1; 0.1 by default.
        max_size: with `k`, the most rows to keep. Later rows then raise ε, and `result` warns.
        size: in place of `k`, the number of rows to hold.
        manifold: a hyperbolic geoopt manifold. Its curvature must not change in mid-stream.
        c: in place of `manifold`, minus the curvature: a float, a tensor, or a function.
        coordinates: "ball", "hyperboloid", "hyperboloid-space" or "polar".
        on_invalid: "raise", or "clip" to move an outside row in to the rim of its own chunk.
        backend: "auto", "native" or "torch".

    Shapes: chunks [n, D] give `rows` [m, D] and a result with int64 indices [m].

    >>> stream = CoresetStream(k=1, eps=0.1, c=1.0)
    >>> stream.update(torch.tensor([[0.9, 0.0], [0.0, 0.0], [-0.5, 0.0]]))
    >>> stream.update(torch.tensor([[0.5, 0.0], [-0.8, 0.0]]))
    >>> stream.result().indices
    tensor([0, 2, 4])
    """

    def __init__(
        self,
        *,
        k: int | None = None,
        eps: float | None = None,
        max_size: int | None = None,
        size: int | None = None,
        manifold: Manifold | None = None,
        c: Curvature | None = None,
        coordinates: Coordinates | None = None,
        on_invalid: OnInvalid = "raise",
        backend: Backend = "auto",
    ) -> None:
        if (k is None) == (size is None):
            raise ValueError(
                f"k={k!r} and size={size!r} choose no single mode; pass k (with eps and max_size) "
                "for a proved coreset, or size for a given number of rows"
            )
        size = None if size is None else whole_number("size", size, 1)
        self._mode = mode = choose_mode(k=k, eps=eps, max_size=max_size, size=size)
        read_space(manifold, c, coordinates)
        check_choice("on_invalid", on_invalid, ON_INVALID)
        check_choice("backend", backend, BACKENDS)
        self._space = (manifold, c, coordinates)
        self._on_invalid, self._backend = on_invalid, backend
        names = ("k", "eps", "max_size") if isinstance(mode, Guarantee) else ("size",)
        self._settings = {name: getattr(mode, name) for name in names}
        self._settings["on_invalid"] = on_invalid
        self._state = initial_state(self._settings)

    @property
    def rows(self) -> Tensor:
        """The kept rows [m, D] as they were given, in the order of `result().indices`."""
        return self._state.kept.rows.clone()

    def update(self, chunk: Tensor) -> None:
        """Takes in `chunk` [n, D]. If this raises or is interrupted, nothing has changed.

        The kept rows are copies. They move to the chunk's device, and widen to its dtype.
        """
        check_matrix("chunk", chunk)
        state, space = self._state, resolve_space(chunk, *self._space).detach()
        _check_space(state, space)
        if state.seen and chunk.shape[1] != state.kept.rows.shape[1]:
            raise ValueError(
                f"chunk has {chunk.shape[1]} columns and the earlier rows have "
                f"{state.kept.rows.shape[1]}; pass all chunks in the same coordinates"
            )
        embedder, chunk = Embedder(space, self._on_invalid, self._backend), chunk.detach()
        outside, rim = embedder.inspect(chunk, "chunk")
        if len(chunk) == 0:
            return
        seen = state.seen + len(chunk)
        parcel = Parcel(torch.arange(state.seen, seen, device=chunk.device), chunk)
        if len(outside):
            parcel = parcel.clipped(outside, rim)
        if state.seen:
            parcel = join([state.kept.to(chunk.device), parcel])

        rows, figures = embedder(parcel), state.figures
        if isinstance(figures, Cells):
            chosen, figures = exchange(rows, figures, self._settings["size"], self._backend)
        else:
            assert isinstance(self._mode, Guarantee)
            chosen, figures = grow(rows, len(state.kept), figures, self._mode, self._backend)
        self._state = State(describe(space), seen, parcel.take(chosen), figures)

    def result(self) -> Coreset:
        """The coreset of the rows so far, which are numbered as they arrived. Updates may go on.

        With `size`, the rows are in farthest-first order among themselves, and `cover_radius` is
        an upper bound.
        """
        space, _, kept, figures = self._state
        unit = 1.0 if space is None else space["scale"] / math.sqrt(space["c"])
        coreset = Coreset(kept.indices.clone(), torch.ones_like(kept.indices, dtype=torch.bool))
        if isinstance(figures, Proof):
            return self._with_proof(coreset, figures, unit)
        cover = figures.reach.max() if len(kept) else figures.reach.new_zeros(())
        return coreset._replace(radii=unit * figures.radii, cover_radius=unit * cover)

    def state_dict(self) -> dict[str, Any]:
        """Plain values and CPU tensors, which `torch.load` opens with `weights_only=True`.

        >>> stream, resumed = CoresetStream(size=2, c=1.0), CoresetStream(size=2, c=1.0)
        >>> stream.update(torch.tensor([[0.5], [0.4]]))
        >>> resumed.load_state_dict(stream.state_dict())
        >>> resumed.update(torch.tensor([[-0.25]]))
        >>> resumed.rows.tolist()
        [[0.5], [-0.25]]
        """
        return save(self._state, self._settings)

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resumes from `state`, which must have this stream's settings and space."""
        loaded = load(state, self._settings)
        manifold, c, _ = self._space
        # Otherwise the chunks may name the space, and the next one is checked.
        if manifold is not None or c is not None:
            _check_space(loaded, resolve_space(loaded.kept.rows, *self._space))
        self._state = loaded

    def _with_proof(self, coreset: Coreset, proof: Proof, unit: float) -> Coreset:
        assert isinstance(self._mode, Guarantee)
        self._mode.warn_if_missed(proof.eps)
        device = coreset.indices.device
        dtype = working_dtype(device)
        up = 1.0 if dtype == torch.float64 else 1 + 2 * unit_roundoff(dtype)
        figures = [proof.eps * up, unit * proof.lower_bound]
        eps, lower_bound = torch.tensor(figures, dtype=dtype, device=device)
        return coreset._replace(eps=eps, lower_bound=lower_bound)


def _check_space(state: State, space: Space) -> None:
    for name, value in describe(space).items():
        if state.space is not None and value != state.space[name]:
            raise ValueError(
                f"{name} is {value!r}, but the earlier rows had {name}={state.space[name]!r}; a "
                "stream needs one curvature and space throughout, so fix them or start a new stream"
            )
