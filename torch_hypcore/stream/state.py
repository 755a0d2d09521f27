"""All that a stream knows, and its saved form. docs/large-data.md describes the format."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..geometry.arguments import check_matrix, check_state, real_number, whole_number
from ..selection.guarantee import Proof
from ..selection.parcel import Parcel
from .eviction import Cells

_FORMAT = "torch_hypcore.CoresetStream"
_VERSION = 1
_KEYS = ("settings", "space", "seen", "indices", "rows", "rims", "figures")
_SPACE_KEYS = ("c", "scale", "coordinates")
_AS_SAVED = "pass a state as it was saved"


class State(NamedTuple):
    """Never changed in place: an update that fails has touched nothing."""

    space: dict[str, Any] | None  # that of the first rows
    seen: int
    kept: Parcel
    figures: Proof | Cells


def initial_state(settings: Mapping[str, Any]) -> State:
    kept = Parcel(torch.empty(0, dtype=torch.int64, device="cpu"), torch.empty(0, 0, device="cpu"))
    none = torch.empty(0, dtype=torch.float64, device="cpu")
    return State(None, 0, kept, Cells(none, none, none) if "size" in settings else Proof(0.0, 0.0))


def save(state: State, settings: Mapping[str, Any]) -> dict[str, Any]:
    kept, figures = state.kept.to("cpu", copy=True), state.figures
    if isinstance(figures, Cells):
        figures = Cells(*(column.to("cpu", copy=True) for column in figures))
    return {
        "format": _FORMAT,
        "version": _VERSION,
        "settings": dict(settings),
        "space": None if state.space is None else dict(state.space),
        "seen": state.seen,
        "indices": kept.indices,
        "rows": kept.rows,
        "rims": kept.rims,
        "figures": figures._asdict(),
    }


def load(saved: Mapping[str, Any], settings: Mapping[str, Any]) -> State:
    check_state(saved, _FORMAT, _VERSION, _KEYS)
    if saved["settings"] != settings:
        raise ValueError(
            f"state was saved with {saved['settings']}, and this stream has {settings}; make the "
            "stream with the settings of the state"
        )
    seen = whole_number("state['seen']", saved["seen"], 0)
    if seen == 0:
        return initial_state(settings)
    space = dict(zip(_SPACE_KEYS, _entries(saved, "space", _SPACE_KEYS), strict=True))
    kept = _load_rows(saved)
    if "size" not in settings:
        numbers = _entries(saved, "figures", Proof._fields)
        figures: Proof | Cells = Proof(*(real_number("state['figures']", n) for n in numbers))
    else:
        columns = _entries(saved, "figures", Cells._fields)
        figures = Cells(*(_like("figures", column, (len(kept),)) for column in columns))
    if not all((torch.as_tensor(figure) >= 0).all() for figure in figures):
        raise ValueError(f"state['figures'] holds a negative number or NaN; {_AS_SAVED}")
    return State(space, seen, kept, figures)


def _load_rows(saved: Mapping[str, Any]) -> Parcel:
    check_matrix("state['rows']", saved["rows"])
    shape = saved["rows"].shape
    rims = None if saved["rims"] is None else _like("rims", saved["rims"], shape)
    indices = _like("indices", saved["indices"], shape[:1], whole=True)
    return Parcel(indices, _like("rows", saved["rows"], shape), rims)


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
