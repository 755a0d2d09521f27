"""Whatever users hold becomes a tensor here: arrays, tables, columns, lists and hypll's tensors.

Rows go by position. No other library is imported, since the array protocols suffice.
"""

from __future__ import annotations

import dataclasses
import functools
import inspect
import numbers
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal
from types import SimpleNamespace
from typing import Any, Literal, cast

import numpy as np
import torch
from torch import Tensor

from .devices import Function, send

_ROWS_EACH_READ = 4096  # of a lazy column, which gives a Python object for each number


def accepts_arrays(*points: str, tangents: bool = False) -> Callable[[Function], Function]:
    """Lets a public call take all that `to_tensor` does, and hypll tensors in `points`.

    Its results are NumPy's unless some of `points` are tensors, whose device the others then join.
    With `tangents`, `points` names vectors at the origin. A hypll tensor's coordinates are moved to
    the last axis, unless the call has `dim`.

    What cannot be read is passed on for the call to refuse, since ranks must fail together.
    """

    def decorate(function: Function) -> Function:
        names = tuple(inspect.signature(function).parameters)

        def call(*args: Any, **kwargs: Any) -> Any:
            for name, value in (*zip(names, args), *kwargs.items()):  # noqa: B905
                is_plain = isinstance(value, Tensor) and not hasattr(
                    value, "man_dim"
                )  # not hypll's
                if not is_plain and (name in points or hasattr(type(value), "__array__")):
                    return call_converted(args, kwargs)
            return function(*args, **kwargs)

        def call_converted(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
            by_place = list(zip(names, args))  # noqa: B905
            device = device_of([v for name, v in (*by_place, *kwargs.items()) if name in points])

            def read(name: str, value: Any) -> Any:
                if name in points:
                    rows = read_points(value, tangents=tangents, move="dim" not in names)
                    is_converted = isinstance(rows, Tensor) and device_of([value]) is None
                    return send(rows, device) if is_converted and device is not None else rows
                if hasattr(type(value), "__array__") and getattr(value, "ndim", 1) > 0:
                    with suppress(TypeError):
                        return to_tensor(name, value)
                return value

            result = function(
                *(read(name, value) for name, value in by_place),
                *args[len(names) :],  # for the call to refuse
                **{name: read(name, value) for name, value in kwargs.items()},
            )
            return to_numpy(result) if device is None else result

        # torch.compile limits the graphs of each code object, so no two calls may share one.
        call.__code__ = call.__code__.replace(co_name=function.__name__)
        return cast(Function, functools.wraps(function)(call))

    return decorate


def read_points(value: Any, *, tangents: bool = False, move: bool = True) -> Any:
    """`value` as a tensor of coordinates, or as it is if it cannot be read.

    A hypll tensor keeps its `manifold`. Its coordinates are moved to the last axis, or else
    `point_axis` says where they are.
    """
    if not hasattr(value, "man_dim"):
        try:
            return to_tensor("x", value, holds="coordinates")
        except TypeError:
            return value
    if hasattr(value, "manifold_points") and not (tangents and value.manifold_points is None):
        return value  # a TangentTensor
    axis = value.man_dim - value.tensor.dim()
    view = value.tensor.movedim(axis, -1 if move else axis)
    view.manifold, view.point_axis = value.manifold, -1 if move else axis
    return view


def to_tensor(
    name: str, value: Any, holds: Literal["numbers", "coordinates", "groups"] = "numbers"
) -> Tensor:
    """A tensor that must not be written to. It shares an array's memory if torch can read that.

    A missing number or vector is NaN. Groups may have names, which are numbered in sorted order.
    """
    if isinstance(value, Tensor):
        return value
    if torch.compiler.is_compiling():
        return torch.as_tensor(value)
    if _holds_tensors(value):
        return _stacked(name, value)
    array = to_array(name, value, only_floats=holds == "coordinates")
    if holds == "groups" and array.dtype.kind in "OSTU":
        array = _numbered(name, array)
    if array.dtype.kind not in "biuf" or array.itemsize > 8:
        raise TypeError(f"{name} has dtype {array.dtype}; pass real numbers, of 64 bits at most")
    has_odd_strides = any(step < 0 or step % array.itemsize for step in array.strides)
    if has_odd_strides or not (array.dtype.isnative and array.flags.aligned):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    elif not array.flags.writeable:
        # torch warns of read-only memory, and a copy would load a whole mapped file.
        interface = {**array.__array_interface__, "data": (array.ctypes.data, False)}
        array = np.asarray(SimpleNamespace(__array_interface__=interface, owner=array))
    return torch.from_numpy(array.view(array.dtype.str))  # "ulonglong" is another name of uint64


def to_array(name: str, value: Any, *, only_floats: bool = False) -> np.ndarray:
    """With one axis for the rows, also where each cell holds a vector."""
    if np.ma.is_masked(value):
        raise TypeError(
            f"{name} is an array with masked entries; pass {name}.filled(numpy.nan), and hide or "
            "drop those rows"
        )
    if titles := column_names(value):
        return _from_table(name, value, titles, only_floats)
    if isinstance(value, list | tuple | range):
        array = _from_cells(name, value)
        return array.astype(float) if only_floats and array.dtype.kind in "iu" else array
    if isinstance(value, Sequence) and not isinstance(value, str | bytes | deque):
        starts = range(0, len(value) or 1, _ROWS_EACH_READ)
        parts = [to_array(name, value[start : start + _ROWS_EACH_READ]) for start in starts]
        is_even = len({(part.shape[1:], part.dtype.kind) for part in parts}) == 1
        array = np.concatenate(parts) if is_even else _from_cells(name, list(value))
    elif hasattr(value, "__array__") or isinstance(value, numbers.Number):
        array = np.asarray(value)
        array = _from_cells(name, array.tolist()) if array.dtype == object else array
    else:
        raise TypeError(
            f"{name} is a {type(value).__name__}; pass a tensor, an array, a table, a column or a "
            "list"
        )
    if only_floats and array.dtype.kind != "f":
        raise TypeError(
            f"{name} has dtype {array.dtype}; pass float16, float32 or float64 coordinates, such "
            f"as numpy.asarray({name}, float)"
        )
    return array


def column_names(value: Any) -> tuple[Any, ...]:
    """Those of a table. In Arrow, `columns` holds the values."""
    attribute = "column_names" if hasattr(type(value), "column_names") else "columns"
    return tuple(getattr(value, attribute)) if hasattr(type(value), attribute) else ()


def _from_table(name: str, table: Any, titles: tuple[Any, ...], only_floats: bool) -> np.ndarray:
    if len(set(titles)) < len(titles):
        raise TypeError(f"{name} has two columns of one name; pass numpy.asarray({name})")
    columns = [to_array(f"{name}[{title!r}]", table[title]) for title in titles]
    if len(columns) == 1 and columns[0].ndim > 1:
        return to_array(name, columns[0], only_floats=only_floats)
    for title, column in zip(titles, columns, strict=True):
        # Whole numbers are ids or classes. A coordinate that is always 0 is read from text as one.
        is_zero = column.dtype.kind in "iu" and not column.any()
        if column.ndim > 1 or (only_floats and column.dtype.kind != "f" and not is_zero):
            kind = "vectors" if column.ndim > 1 else "no floats"
            raise TypeError(
                f"the column {title!r} of {name} holds {kind}; pass only the columns of "
                "coordinates, or only the column of vectors"
            )
    return np.stack(columns, 1)


def _from_cells(name: str, cells: Any) -> np.ndarray:
    try:
        array = np.array(cells)
    except ValueError:  # the cells differ in shape
        return _from_uneven(name, cells)
    if array.dtype.kind in "SU" and not all(isinstance(cell, str | bytes) for cell in cells):
        return np.array(cells, object)  # or NaN among names would become the name "nan"
    is_number = (cell is None or isinstance(cell, numbers.Real | Decimal) for cell in array.flat)
    return array.astype(float) if array.dtype == object and all(is_number) else array


def _from_uneven(name: str, cells: Any) -> np.ndarray:
    vectors = {
        row: to_array(f"row {row} of {name}", cell)
        for row, cell in enumerate(cells)
        if hasattr(cell, "__len__")
    }
    first, like = next(iter(vectors.items()))
    for row, cell in enumerate(cells):
        shape = vectors[row].shape if row in vectors else ()
        is_missing = row not in vectors and (not isinstance(cell, numbers.Real) or cell != cell)
        if shape != like.shape and not is_missing:
            raise TypeError(
                f"row {row} of {name} has shape {shape}, and row {first} has {like.shape}; pass "
                "vectors of one length"
            )
    missing = np.full(like.shape, np.nan, like.dtype if like.dtype.kind == "f" else float)
    return np.stack([vectors.get(row, missing) for row in range(len(cells))])


def _numbered(name: str, names: np.ndarray) -> np.ndarray:
    if names.dtype == object:
        for row, cell in enumerate(names.flat):
            if not isinstance(cell, str):
                raise TypeError(f"row {row} of {name} is {cell!r}; pass a name for every row")
    return np.unique(names, return_inverse=True)[1].reshape(names.shape)


def _stacked(name: str, rows: Sequence[Tensor]) -> Tensor:
    try:
        stacked = torch.stack(rows)  # type: ignore[arg-type]
    except RuntimeError as error:
        raise TypeError(f"{name} holds unlike tensors: {error}") from None
    if hasattr(rows[0], "manifold"):
        stacked.manifold = rows[0].manifold  # type: ignore[attr-defined]
    return stacked


def _holds_tensors(value: Any) -> bool:
    return isinstance(value, list | tuple) and bool(value) and isinstance(value[0], Tensor)


def to_numpy(result: Any) -> Any:
    """`result` with arrays for its tensors, and NumPy scalars for those without axes."""
    if isinstance(result, Tensor):
        return result.detach().cpu().numpy()[()]
    if isinstance(result, tuple):
        return type(result)(*map(to_numpy, result))
    if dataclasses.is_dataclass(result) and not isinstance(result, type):
        return type(result)(**{name: to_numpy(value) for name, value in vars(result).items()})
    return result


class OmitsUnset:
    """For a result that gained fields: `vars` holds tensors alone, and the class gives None."""

    def __post_init__(self) -> None:
        for name in [name for name, value in vars(self).items() if value is None]:
            del vars(self)[name]


def device_of(values: list[Any]) -> torch.device | None:
    """That of the first tensor, if there is one."""
    values = [value[0] if _holds_tensors(value) else value for value in values]
    tensors = [value.tensor if hasattr(value, "man_dim") else value for value in values]
    devices = [value.device for value in tensors if isinstance(value, Tensor)]
    return devices[0] if devices else None
