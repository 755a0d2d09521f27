"""`CoresetStream`."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from torch import Tensor

from .. import _stored
from .._util.checks import whole_number
from .._util.interop import device_of, read_points, to_numpy
from ..geometry.space import Coordinates, Curvature
from ..ops.backend import Backend
from ..rows.conversion import OnInvalid, Options
from . import one_pass as stream
from . import one_pass as stream_state
from .modules import Coreset, choose_mode

if TYPE_CHECKING:
    from geoopt import Manifold


class CoresetStream:
    """A coreset of rows that arrive in chunks. It holds the kept rows, and few others.

    With `k` it keeps the bound of `HyperbolicKCenterCoreset` about all rows seen, with no loss
    in `eps`. It keeps fewest rows if the outermost come first. With `size` it holds that many
    rows, evicts close ones for far ones, and proves a bound on the cover radius.

    Args:
        k: the number of centres.
        eps: above 0 and below 1; 0.1 by default.
        max_size: with `k`, the most rows to keep. Later rows then raise ε, and `result` and
            `rows` warn.
        size: in place of `k`, the number of rows to hold.
        manifold: one of geoopt or hypll. Its curvature must not change in mid-stream.
        c: in place of `manifold`, minus the curvature: a float, a tensor, or a function.
        coordinates: "ball", "hyperboloid", "hyperboloid-space" or "polar".
        on_invalid: "raise", or "clip" to move an outside row in to the rim of its own chunk.
            `update` then warns of the chunk's invalid rows.
        backend: "auto", "native" or "torch".

    Shapes: chunks [n, D] give `rows` [m, D] and a result with int64 indices [m]. Both are NumPy's
    if the last chunk was.

    >>> import torch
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
        keywords = choose_mode(k=k, eps=eps, max_size=max_size, size=size).keywords()
        names = ("k", "eps", "max_size") if size is None else ("size",)
        options = Options(manifold, c, coordinates, on_invalid, backend).checked()
        self._begin({name: keywords[name] for name in names}, options)

    def _begin(self, keywords: dict[str, Any], options: Options) -> None:
        self._objective, self._options = choose_mode(**keywords).streamed(sys.maxsize), options
        self._settings = {**keywords, "on_invalid": options.on_invalid}
        self._state: stream.State = stream.initial_state(self._objective)
        self._gives_numpy = False

    def _as_given(self, result: Any) -> Any:
        return to_numpy(result) if self._gives_numpy else result

    def _settled(self) -> stream.State:
        self._state = stream.settle(self._objective, self._options, self._state)
        return self._state

    @property
    def rows(self) -> Tensor:
        """The kept rows [m, D] as they were given, in the order of `result().indices`.

        It warns whenever `result` would.
        """
        state = self._settled()
        stream.result(self._objective, state).deliver()
        return self._as_given(state.kept.rows.clone())

    def update(self, chunk: Tensor) -> None:
        """Takes in `chunk` [n, D]. If this raises or is interrupted, nothing has changed.

        The kept rows are copies. They move to the chunk's device, and widen to its dtype.

        Raises:
            ValueError: for an invalid row, which it names, or a chunk of another width or space.
        """
        rows = read_points(chunk)
        state, repairs = stream.update(self._objective, self._options, self._state, rows)
        repairs.warn()  # first, as a filter may make it an error
        self._state, self._gives_numpy = state, device_of([chunk]) is None

    def result(self) -> Coreset:
        """The coreset of the rows so far, which are numbered as they arrived. Updates may go on.

        With `size`, the rows are in farthest-first order among themselves, and `cover_radius` is
        an upper bound.

        Returns:
            What `HyperbolicKCenterCoreset.select` gives.
        """
        selection = stream.result(self._objective, self._settled()).deliver()
        return self._as_given(Coreset(**selection.fields()))

    def state_dict(self) -> dict[str, Any]:
        """Plain values and CPU tensors, which `torch.load` opens with `weights_only=True`.

        Returns:
            A copy, which later updates do not change.

        >>> import torch
        >>> stream, resumed = CoresetStream(size=2, c=1.0), CoresetStream(size=2, c=1.0)
        >>> stream.update(torch.tensor([[0.5], [0.4]]))
        >>> resumed.load_state_dict(stream.state_dict())
        >>> resumed.update(torch.tensor([[-0.25]]))
        >>> resumed.rows.tolist()
        [[0.5], [-0.25]]
        """
        state = stream_state.save(self._state, self._settings)
        return {**state, "numpy": True} if self._gives_numpy else state

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resumes from `state`, which must have this stream's settings and space.

        Raises:
            ValueError: if it has others, or its parts disagree. The stream then stays as it was.
        """
        loaded = stream_state.load(state, self._settings, stream.initial_state(self._objective))
        # Otherwise the chunks may name the space, and the next one is checked.
        if self._options.manifold is not None or self._options.c is not None:
            stream.check_space(loaded, self._options.converter(loaded.kept.rows).space.describe())
        self._state, self._gives_numpy = loaded, state.get("numpy") is True

    # A pickle holds the keywords and the `state_dict`, and names no internal class.
    def __getstate__(self) -> dict[str, Any]:
        return {**self._options.pickled(), "_settings": self._settings, "_state": self.state_dict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = _stored.stream_pickle(state)
        settings, saved = dict(state["_settings"]), state["_state"]
        del settings["on_invalid"]
        self._begin(settings, Options.unpickled(dict(state)))
        self._state = stream_state.load(saved, self._settings, self._state)
        self._gives_numpy = saved.get("numpy") is True
