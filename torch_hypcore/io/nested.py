"""Finds the arrays, labels and numbers in nested containers, and names each by its dotted path."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from .blocks import StoredArray
from .records import Record, contents, numpy_array
from .saved_space import CURVATURE_KEY

_MODULE_PARTS = ("_modules", "_parameters", "_buffers")  # left out of keys, as in a state_dict
_OTHER_TENSORS = (
    "_rebuild_sparse",
    "_rebuild_qtensor",
    "_rebuild_nested",
)  # whose parts are no rows


class Index(str):
    """A place in a list, which may be a list of batches."""


Path = tuple[str, ...]


def walk(root: Any, tensor: Callable[[Record], StoredArray | None]) -> dict[Path, Any]:
    """Every array, list of labels or of numbers, and named float, the outermost first."""
    found: dict[Path, Any] = {}
    queue: deque[tuple[Path, Any]] = deque([((), root)])
    seen = {}  # a pickle may hold cycles; the values stay alive, so that no id is used again
    while queue:
        path, original = queue.popleft()
        value = original
        if isinstance(original, Record):
            value = tensor(original)
            value = numpy_array(original) if value is None else value
            if value is None and original.kind.startswith(_OTHER_TENSORS):
                continue
            value = contents(original) if value is None else value
        if type(value) is int and CURVATURE_KEY.fullmatch(".".join(path)) and abs(value) < 2**63:
            value = float(value)
        if (leaf := _as_leaf(value)) is not None:
            found.setdefault(path, leaf)
        elif isinstance(value, dict | list | tuple) and id(original) not in seen:
            seen[id(original)] = original
            if isinstance(value, dict):
                steps = [(() if key in _MODULE_PARTS else (str(key),)) for key in value]
                value = value.values()
            else:
                is_list = isinstance(original, list) or bool(getattr(original, "elements", None))
                steps = [((Index if is_list else str)(place),) for place in range(len(value))]
            queue.extend((path + step, item) for step, item in zip(steps, value, strict=True))
    return found


def _as_leaf(value: Any) -> Any:
    if isinstance(value, StoredArray | np.ndarray):
        return value
    if isinstance(value, float):
        return np.array(value)
    if not isinstance(value, dict | list | tuple) or not value:
        return None
    if not isinstance(value, dict) and all(isinstance(item, float | int) for item in value):
        return list(value)
    if not all(isinstance(item, str | bytes | int) for item in value):
        return None
    if not isinstance(value, dict):
        return list(value)
    # A vocabulary, from each name to its row.
    rows = value.values()
    is_vocabulary = all(type(row) is int for row in rows) and set(rows) == set(range(len(value)))
    return sorted(value, key=value.__getitem__) if is_vocabulary else None
