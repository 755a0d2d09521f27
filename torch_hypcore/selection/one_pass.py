"""Selection in one pass, with only the kept rows held between chunks."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _stored
from .._util.checks import check_matrix, check_state, real_number, whole_number
from ..geometry.points import check_width
from ..geometry.space import COORDINATES, CURVATURE_RANGE, Space
from ..rows.conversion import Converter, Options
from ..rows.point_set import Repairs
from ..rows.stored_rows import StoredRows, find_outside, join
from .objective import Selection, Streaming

_SHORT = 1024  # rows; shorter chunks may wait, once the stream is longer


class State(NamedTuple):
    """Never changed in place: an update that fails has touched nothing."""

    space: dict[str, Any] | None  # that of the first rows
    seen: int
    kept: StoredRows
    summary: Any  # the objective's
    waiting: tuple[StoredRows, ...] = ()  # the latest chunks, which are checked but not settled
    waited: int = 0  # their rows


def initial_state(objective: Streaming) -> State:
    indices, rows = torch.empty(0, dtype=torch.int64, device="cpu"), torch.empty(0, 0, device="cpu")
    return State(None, 0, StoredRows(indices, rows), objective.empty_summary())


def update(
    objective: Streaming, options: Options, state: State, chunk: Tensor
) -> tuple[State, Repairs]:
    check_matrix("chunk", chunk)
    converter, chunk = options.converter(chunk), chunk.detach()
    space = converter.space.describe()
    check_space(state, space)
    if state.seen and chunk.shape[1] != state.kept.rows.shape[1]:
        raise ValueError(
            f"chunk has {chunk.shape[1]} columns and the earlier rows have "
            f"{state.kept.rows.shape[1]}; pass all chunks in the same coordinates"
        )
    outside, rim, repairs = find_outside(converter, chunk, "chunk")
    if len(chunk) == 0:
        return state, repairs
    seen = state.seen + len(chunk)
    waited, short = state.waited + len(chunk), min(_SHORT, objective.least_chunk)
    may_wait = len(chunk) < short <= state.seen and waited < min(
        objective.least_chunk, state.seen // 2
    )
    indices = torch.arange(state.seen, seen, device=chunk.device)
    stored = StoredRows(indices, chunk.clone() if may_wait else chunk)
    if len(outside):
        stored = stored.clipped(outside, rim)
    state = State(space, seen, state.kept, state.summary, (*state.waiting, stored), waited)
    return state if may_wait else settle(objective, options, state), repairs


def settle(objective: Streaming, options: Options, state: State) -> State:
    """With no chunk waiting."""
    if not state.waiting or state.space is None:
        return state
    device = state.waiting[-1].rows.device
    parts = [state.kept] * (state.kept.rows.shape[1] > 0) + list(state.waiting)
    stored = join([part.to(device) for part in parts]) if len(parts) > 1 else parts[0]
    converter = Converter(Space.described(state.space, device), options.on_invalid, options.backend)
    chosen, summary = objective.update(stored.restore(converter), len(state.kept), state.summary)
    return State(state.space, state.seen, stored.take(chosen), summary)


def result(objective: Streaming, state: State) -> Selection:
    """Of a settled state. It is not yet delivered."""
    space = state.space
    unit = 1.0 if space is None else space["scale"] / math.sqrt(space["c"])
    return objective.report(state.kept.indices.clone(), state.summary, unit, state.seen)


def check_space(state: State, space: dict[str, Any]) -> None:
    for name, value in space.items():
        if state.space is not None and value != state.space[name]:
            raise ValueError(
                f"{name} is {value!r}, but the earlier rows had {name}={state.space[name]!r}; a "
                "stream needs one curvature and space throughout, so fix them or start a new stream"
            )


_FORMAT = "torch_hypcore.CoresetStream"
_VERSION = 2
_KEYS = ("settings", "space", "seen", "indices", "rows", "rims", "figures", "waiting")
_SPACE_KEYS = ("c", "scale", "coordinates")
_AS_SAVED = "pass a state as it was saved"


def save(state: State, settings: Mapping[str, Any]) -> dict[str, Any]:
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


def load(saved: Mapping[str, Any], settings: Mapping[str, Any], empty: State) -> State:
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
    return State(space, seen, kept, summary, (waiting,) if len(waiting) else (), len(waiting))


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
