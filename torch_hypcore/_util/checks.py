"""Checks of plain arguments, shared by every public entry point."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .devices import send
from .errors import ArgumentError, Keyword
from .interop import to_tensor

_FLOAT_DTYPES = (torch.float16, torch.bfloat16, torch.float32, torch.float64)


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ArgumentError("{} is not known; pass one of {}", Keyword(name, value), choices)


def whole_number(name: str, value: Any, minimum: int) -> int:
    """`value` as an int. NumPy integers and one-element integer tensors count."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name}={value!r} is a {type(value).__name__}; pass an int")
    if not isinstance(value, int):
        try:
            value = operator.index(value)
        except TypeError:
            raise TypeError(f"{name}={value!r} is not one whole number; pass an int") from None
    if value < minimum:
        raise ArgumentError("{} is too small; pass {} or more", Keyword(name, value), minimum)
    return value


def is_one_number(value: Any) -> bool:
    """Whether `value` is meant as a single number, and not as a list of them."""
    is_list = hasattr(value, "__len__") and not isinstance(value, str)
    return getattr(value, "ndim", int(is_list)) == 0


def real_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not hasattr(value, "__float__") or not is_one_number(value):
        raise TypeError(f"{name}={value!r} is a {type(value).__name__}; pass a float")
    return float(value)


def fraction(name: str, value: Any, *, one_allowed: bool) -> float:
    """`value` as a float in (0, 1), or in (0, 1]."""
    number = real_number(name, value)
    if not (0 < number < 1 or (one_allowed and number == 1)):
        top = "at most 1" if one_allowed else "below 1"
        raise ArgumentError(
            "{} is out of range; pass a number above 0 and {}", Keyword(name, value), top
        )
    return number


def check_float_tensor(name: str, value: Any) -> None:
    if hasattr(value, "manifold_points"):
        raise TypeError(
            f"{name} holds hypll's tangent vectors; pass {name}.manifold.expmap({name})"
        )
    if not isinstance(value, Tensor):
        to_tensor(name, value, holds="coordinates")  # says why a public call could not read it
        raise TypeError(f"{name} is a {type(value).__name__}, not a tensor")
    if value.dtype not in _FLOAT_DTYPES:
        raise TypeError(
            f"{name} has dtype {value.dtype}; pass float16, bfloat16, float32 or float64 "
            f"coordinates, such as {name}.float()"
        )
    if value.layout != torch.strided or value.is_nested:
        raise TypeError(f"{name} is sparse or nested; pass a dense tensor")


def check_matrix(name: str, value: Tensor) -> None:
    check_float_tensor(name, value)
    if value.dim() != 2:
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}; pass one point a row, in shape [n, D]"
        )


def check_alike(name: str, value: Tensor, other_name: str, other: Tensor) -> None:
    """Two tensors of points must agree in width and device."""
    if value.shape[-1] != other.shape[-1]:
        raise ValueError(
            f"{name} has {value.shape[-1]} columns and {other_name} has {other.shape[-1]}; "
            "pass both in the same coordinates"
        )
    if value.device != other.device:
        raise ValueError(
            f"{name} is on {value.device} and {other_name} is on {other.device}; "
            f"pass {name}.to({other_name}.device)"
        )


def integer_vector(name: str, value: Any, device: torch.device, *, named: bool = False) -> Tensor:
    """Integers, as an int64 tensor on `device`. If they may be `named`, strings count too."""
    vector = to_tensor(name, value, holds="groups" if named else "numbers")
    inexact = vector.is_floating_point() or vector.is_complex() or vector.dtype == torch.bool
    if inexact and vector.numel():
        # As integers, a mask would name rows 0 and 1.
        hint = ", such as the places where it is True" if vector.dtype == torch.bool else ""
        raise TypeError(f"{name} has dtype {vector.dtype}; pass integers{hint}")
    return send(vector, device, torch.int64)


def row_indices(name: str, value: Any, rows: int, device: torch.device) -> Tensor:
    """A flat list of indices into `rows` rows."""
    indices = integer_vector(name, value, device)
    if indices.dim() != 1:
        raise ValueError(f"{name} has shape {tuple(indices.shape)}; pass a flat list of indices")
    stray = indices[(indices < 0) | (indices >= rows)]
    if len(stray):
        raise ValueError(
            f"{name} holds {int(stray[0])}, but x has {rows} rows; pass indices in [0, {rows})"
        )
    return indices


def check_column(name: str, column: Tensor, shape: tuple[int, ...], of: str = "x") -> None:
    if column.shape != shape:
        raise ValueError(
            f"{name} has shape {tuple(column.shape)}; pass one value for each row of {of}, in "
            f"shape {tuple(shape)}"
        )


def check_generator(generator: object) -> None:
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(
            f"generator={generator!r} is not a generator; pass torch.Generator().manual_seed(…)"
        )


def check_state(state: Any, name: str, version: int, keys: tuple[str, ...]) -> None:
    """`state` must be a `state_dict` of the format `name`, no newer than `version`."""
    if not isinstance(state, Mapping) or state.get("format") != name:
        raise ValueError(f"state is not that of a {name}; pass what its state_dict() returned")
    if state.get("version") not in range(1, version + 1):
        raise ValueError(
            f"state has format version {state.get('version')!r}, and this release reads up to "
            f"{version}; upgrade torch_hypcore"
        )
    if missing := [key for key in keys if key not in state]:
        raise ValueError(f"state lacks {missing}; pass it whole, as it was saved")
