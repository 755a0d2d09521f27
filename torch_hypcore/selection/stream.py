"""`CoresetStream`, and its saved form, which docs/large-data.md describes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .. import _stored
from .._util.checks import check_matrix, check_state, real_number, whole_number
from .._util.interop import device_of, read_points, to_numpy
from ..geometry.points import check_width
from ..geometry.space import COORDINATES, CURVATURE_RANGE, Coordinates, Curvature, Space
from ..ops.backend import Backend
from ..rows.conversion import Converter, OnInvalid, Options, StoredRows, join
from . import one_pass
from .farthest_first import Eviction
from .guarantee.objective import Growth
from .guarantee.proofs import Target
from .modules import Coreset, choose_mode
from .one_pass import StreamState

if TYPE_CHECKING:
    from geoopt import Manifold


_FORMAT = "torch_hypcore.CoresetStream"
_VERSION = 2
_KEYS = ("settings", "space", "seen", "indices", "rows", "rims", "figures", "waiting")
_SPACE_KEYS = ("c", "scale", "coordinates")
_AS_SAVED = "pass a state as it was saved"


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
        self._objective = Eviction(**keywords) if "size" in keywords else Growth(Target(**keywords))
        self._options = options
        self._settings = {**keywords, "on_invalid": options.on_invalid}
        self._state: StreamState = one_pass.initial_state(self._objective)
        self._gives_numpy = False

    def _as_given(self, result: Any) -> Any:
        return to_numpy(result) if self._gives_numpy else result

    def _settled(self) -> StreamState:
        self._state = one_pass.settle(self._objective, self._options, self._state)
        return self._state

    @property
    def rows(self) -> Tensor:
        """The kept rows [m, D] as they were given, in the order of `result().indices`.

        It warns whenever `result` would.
        """
        state = self._settled()
        one_pass.result(self._objective, state).deliver()
        return self._as_given(state.kept.rows.clone())

    def update(self, chunk: Tensor) -> None:
        """Takes in `chunk` [n, D]. If this raises or is interrupted, nothing has changed.

        The kept rows are copies. They move to the chunk's device, and widen to its dtype.

        Raises:
            ValueError: for an invalid row, which it names, or a chunk of another width or space.
        """
        rows = read_points(chunk)
        state, repairs = one_pass.update(self._objective, self._options, self._state, rows)
        repairs.warn()  # first, as a filter may make it an error
        self._state, self._gives_numpy = state, device_of([chunk]) is None

    def result(self) -> Coreset:
        """The coreset of the rows so far, which are numbered as they arrived. Updates may go on.

        With `size`, the rows are in farthest-first order among themselves, and `cover_radius` is
        an upper bound.

        Returns:
            What `HyperbolicKCenterCoreset.select` gives.
        """
        selection = one_pass.result(self._objective, self._settled()).deliver()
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
        state = _save(self._state, self._settings)
        return {**state, "numpy": True} if self._gives_numpy else state

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resumes from `state`, which must have this stream's settings and space.

        Raises:
            ValueError: if it has others, or its parts disagree. The stream then stays as it was.
        """
        loaded = _load(state, self._settings, one_pass.initial_state(self._objective))
        # Otherwise the chunks may name the space, and the next one is checked.
        if self._options.manifold is not None or self._options.c is not None:
            one_pass.check_space(loaded, self._options.converter(loaded.kept.rows).space.describe())
        self._state, self._gives_numpy = loaded, state.get("numpy") is True

    # A pickle holds the keywords and the `state_dict`, and names no internal class.
    def __getstate__(self) -> dict[str, Any]:
        return {**self._options.pickled(), "_settings": self._settings, "_state": self.state_dict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = _stored.stream_pickle(state)
        settings, saved = dict(state["_settings"]), state["_state"]
        del settings["on_invalid"]
        self._begin(settings, Options.unpickled(dict(state)))
        self._state = _load(saved, self._settings, self._state)
        self._gives_numpy = saved.get("numpy") is True


def _save(state: StreamState, settings: Mapping[str, Any]) -> dict[str, Any]:
    kept = join([part.to("cpu") for part in (state.kept, *state.waiting)])
    summary = {
        name: value.to("cpu", copy=True) if isinstance(value, Tensor) else value
        for name, value in state.summary._asdict().items()
    }
    return {
        "format": _FORMAT,
        "version": _VERSION,
        "settings": dict(settings),
        "space": None if state.space is None else dict(state.space),
        "seen": state.seen,
        "indices": kept.indices,
        "rows": kept.rows,
        "rims": kept.rims,
        "figures": summary,
        "waiting": len(kept) - len(state.kept),
    }


def _load(saved: Mapping[str, Any], settings: Mapping[str, Any], empty: StreamState) -> StreamState:
    """`empty` is the state before the first row, and shows the form of the summary."""
    saved = _stored.stream_state(saved)
    check_state(saved, _FORMAT, _VERSION, _KEYS)
    if saved["settings"] != settings:
        raise ValueError(
            f"state was saved with {saved['settings']}, and this stream has {settings}; make the "
            "stream with the settings of the state"
        )
    seen = whole_number("state['seen']", saved["seen"], 0)
    stored = _load_rows(saved)
    _check_indices(stored.indices, seen)
    if seen == 0:
        return empty
    space = _load_space(saved)
    try:
        check_width("a row", stored.rows, space["coordinates"])
        stored.restore(
            Converter(Space.described(space, stored.rows.device), settings["on_invalid"], "torch")
        )
    except ValueError as error:
        raise ValueError(f"state['rows'] are no points of state['space']; {_AS_SAVED}") from error
    held = len(stored) - whole_number("state['waiting']", saved["waiting"], 0)
    most = settings.get("size") or settings.get("max_size") or held
    is_lost = held == 0 and settings["on_invalid"] == "raise"  # only then is every row valid
    if not 0 <= held <= most or is_lost or ("size" in settings and held < len(stored)):
        raise ValueError(f"state holds {held} rows, which its settings rule out; {_AS_SAVED}")
    kept, waiting = map(stored.take, torch.arange(len(stored), device="cpu").tensor_split([held]))
    summary = _load_summary(saved, empty.summary, held)
    return StreamState(space, seen, kept, summary, (waiting,) if len(waiting) else (), len(waiting))


def _check_indices(indices: Tensor, seen: int) -> None:
    if len(indices.unique()) < len(indices) or ((indices < 0) | (indices >= seen)).any():
        raise ValueError(
            f"state['indices'] repeats a row, or names one outside the {seen} seen; {_AS_SAVED}"
        )


def _load_space(saved: Mapping[str, Any]) -> dict[str, Any]:
    c, scale, coordinates = _entries(saved, "space", _SPACE_KEYS)
    c, scale = (real_number("state['space']", value) for value in (c, scale))
    low, high = CURVATURE_RANGE
    if not (low <= c <= high and 0 < scale < math.inf and coordinates in COORDINATES):
        raise ValueError(f"state['space'] is no hyperbolic space; {_AS_SAVED}")
    return {"c": c, "scale": scale, "coordinates": coordinates}


def _load_summary(saved: Mapping[str, Any], empty: Any, held: int) -> Any:
    summary = empty._make(
        _like("figures", value, (held,))
        if isinstance(kind, Tensor)
        else real_number("state['figures']", value)
        for kind, value in zip(empty, _entries(saved, "figures", empty._fields), strict=True)
    )
    is_sound = all((torch.as_tensor(value) >= 0).all() for value in summary)
    if not is_sound or getattr(summary, "lower_bound", 0) == math.inf:
        raise ValueError(
            f"state['figures'] holds a negative number or NaN, or an infinite bound; {_AS_SAVED}"
        )
    return summary


def _load_rows(saved: Mapping[str, Any]) -> StoredRows:
    check_matrix("state['rows']", saved["rows"])
    shape = saved["rows"].shape
    rims = None if saved["rims"] is None else _like("rims", saved["rims"], shape)
    indices = _like("indices", saved["indices"], shape[:1], whole=True)
    return StoredRows(indices, _like("rows", saved["rows"], shape), rims)


def _entries(saved: Mapping[str, Any], name: str, keys: tuple[str, ...]) -> list[Any]:
    if not isinstance(saved[name], Mapping) or any(key not in saved[name] for key in keys):
        raise ValueError(f"state[{name!r}] is no dict with the keys {keys}; {_AS_SAVED}")
    return [saved[name][key] for key in keys]


def _like(name: str, value: Any, shape: tuple[int, ...], *, whole: bool = False) -> Tensor:
    """A copy of `value`, which must be a tensor of this shape."""
    if not (
        isinstance(value, Tensor)
        and value.shape == shape
        and (value.dtype == torch.int64 if whole else value.is_floating_point())
    ):
        kind = "int64" if whole else "float"
        raise ValueError(f"state[{name!r}] needs {kind} of shape {tuple(shape)}; {_AS_SAVED}")
    return value.detach().to("cpu", copy=True)
