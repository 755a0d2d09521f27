"""Makes a function an operator of `torch.ops.hypcore`, where graphs can hold it, and checks its
arguments before any pointer is taken.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, ParamSpec, TypeVar, get_args, get_origin, get_type_hints

import torch
from torch import Tensor

from .._util.devices import WAIT_TAGS
from ..geometry.points import Points
from ..geometry.precision import working_dtype

P = ParamSpec("P")
R = TypeVar("R")
Examples = Callable[[Points], list[tuple[Any, ...]]]

OPERATORS: dict[str, Operator[..., Any]] = {}
SHAPES_ONLY: Any = object()  # the backend of a call on fake tensors
MOST_PICKS = 2**31 - 1  # the kernels count picks and anchors in 32 bits

_LIBRARY = torch.library.Library("hypcore", "DEF")
_IN_SCHEMA = {
    Tensor: "Tensor",
    Tensor | None: "Tensor?",
    int: "SymInt",
    float: "float",
    bool: "bool",
}


def define(
    schema: str, kernel: Callable[..., Any], fake: Callable[..., Any], *, waits: bool
) -> None:
    name = schema.partition("(")[0]
    _LIBRARY.define(schema, tags=(torch.Tag.pt2_compliant_tag, *(WAIT_TAGS if waits else ())))
    _LIBRARY.impl(name, kernel, "CompositeExplicitAutograd")
    torch.library.register_fake(f"hypcore::{name}", fake, lib=_LIBRARY)


def operator(
    examples: Examples, *, cuda: bool = False, waits: bool = False
) -> Callable[[Callable[P, R]], Operator[P, R]]:
    """A decorator. The function's annotations give the schema.

    The function gets contiguous tensors, and passes its `backend` to `choose_kernel`. For the
    kernel "fake" it only allocates its results. For any other, it first checks its arguments.

    Args:
        examples: from 1,500 ball rows at c = 1, all arguments but the backend, for calls whose
            answers do not hang on rounding. They reach every CUDA kernel, for the self-check.
        cuda: whether it has a CUDA kernel.
        waits: whether it reads values back from an accelerator without being told that it may.
            A call with optional `groups` does, and so goes to an overload of its own.
    """
    return lambda function: Operator(function, examples, cuda, waits)


class Operator(Generic[P, R]):
    """The dispatcher sees the *leaves* of the arguments, their tensors and numbers, and then the
    backend. A *template* is an argument that has the schema's words for leaves.
    """

    def __init__(
        self, function: Callable[P, R], examples: Examples, cuda: bool, waits: bool
    ) -> None:
        self.function, self.cuda, self._examples = function, cuda, examples
        self.name, self.__doc__ = function.__name__, function.__doc__
        parameters, kinds = inspect.signature(function).parameters, get_type_hints(function)
        self._defaults = {name: parameter.default for name, parameter in parameters.items()}
        self._result = _template(kinds["return"], "result")
        required = [name for name in parameters if name not in ("backend", "groups")]
        templates = {name: _template(kinds[name], name) for name in required}
        self.overloads: dict[int, Any] = {}  # by the number of leaves
        self._define("default", templates, waits)
        if "groups" in parameters:
            groups = _template(tuple[Tensor, Tensor], "groups")
            self._define("in_groups", {**templates, "groups": groups}, True)
        OPERATORS[self.name] = self

    def __call__(self, *arguments: P.args, **keywords: P.kwargs) -> R:
        """Plain tensors skip the dispatcher if nothing watches it. That halves a small call."""
        if (
            torch.compiler.is_compiling()
            or torch._C._len_torch_dispatch_stack()
            or torch._C._is_torch_function_mode_enabled()
            or torch._C._are_functorch_transforms_active()
            or torch._C._is_tracing()
            or torch.autograd._profiler_enabled()
        ):
            return self._dispatched(arguments, keywords)
        values: list[Any] = [*arguments, *keywords.values()]
        for value in values:  # which grow by their parts
            if isinstance(value, Points):
                values += value.z, value.w
            elif isinstance(value, tuple):
                values += value
            elif isinstance(value, Tensor) and (
                type(value) is not Tensor
                or not ((value.is_cpu or value.is_cuda) and value.is_contiguous())
            ):
                return self._dispatched(arguments, keywords)
        return self.function(*arguments, **keywords)

    def examples(self, points: Points) -> list[list[Any]]:
        """The leaves of each."""
        return [_leaves(example) for example in self._examples(points)]

    def on_leaves(self, *leaves_and_backend: Any) -> Any:
        return self.overloads[len(leaves_and_backend) - 1](*leaves_and_backend)

    def _dispatched(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        given = {**self._defaults, **dict(zip(self._defaults, arguments)), **keywords}  # noqa: B905
        backend, groups = given.pop("backend"), given.pop("groups", None)
        found = self.on_leaves(*_leaves(given.values()), *(groups or ()), backend)
        return _rebuilt(self._result, iter(_leaves([found])))

    def _define(self, overload: str, templates: dict[str, Any], waits: bool) -> None:
        def kernel(*leaves: Any) -> Any:
            rest = (leaf.contiguous() if isinstance(leaf, Tensor) else leaf for leaf in leaves)
            given = {name: _rebuilt(template, rest) for name, template in templates.items()}
            function: Callable[..., Any] = self.function
            found = function(**given, backend=leaves[-1])
            return found if isinstance(found, Tensor) else tuple(_leaves([found]))

        name = f"{self.name}.{overload}".removesuffix(".default")
        parameters, results = _leaves(templates.values()), ["Tensor"] * len(_leaves([self._result]))
        schema = f"{name}({', '.join(parameters)}, str backend) -> ({', '.join(results)})"
        define(schema, kernel, lambda *leaves: kernel(*leaves[:-1], SHAPES_ONLY), waits=waits)
        self.overloads[len(parameters)] = getattr(getattr(torch.ops.hypcore, self.name), overload)


def _template(kind: Any, name: str) -> Any:
    if kind in _IN_SCHEMA:
        return f"{_IN_SCHEMA[kind]} {name}"
    if get_origin(kind) is tuple:
        return tuple(_template(part, f"{name}_{i}") for i, part in enumerate(get_args(kind)))
    return kind(*(_template(part, f"{name}_{key}") for key, part in get_type_hints(kind).items()))


def _leaves(values: Iterable[Any]) -> list[Any]:
    leaves: list[Any] = []
    for value in values:
        if isinstance(value, Points):
            leaves += [value.z, value.w]
        else:
            leaves += _leaves(value) if isinstance(value, tuple) else [value]
    return leaves


def _rebuilt(template: Any, leaves: Iterator[Any]) -> Any:
    if isinstance(template, str):
        return next(leaves)
    if isinstance(template, Points):
        return Points(next(leaves), next(leaves))
    parts = [_rebuilt(part, leaves) for part in template]
    return tuple(parts) if type(template) is tuple else type(template)(*parts)


def check_coordinates(z: Tensor, shape: tuple[int, ...], /, **columns: Tensor | None) -> None:
    """Rows [..., D], and beside them any `columns` of `shape`, in the dtype of factors."""
    if z.dtype not in (torch.float32, torch.float64) or z.dim() == 0 or z.shape[-1] == 0:
        raise ValueError(f"z is {z.dtype} of shape {tuple(z.shape)}; pass float32 or float64 rows")
    usual = shape, torch.float64, z.device
    for name, column in columns.items():
        if column is not None and (column.shape, column.dtype, column.device) != usual:
            check_tensors(shape, working_dtype(z.device), z.device, **{name: column})


def check_points(points: Points, **columns: Tensor | None) -> None:
    """Rows [n, D], and any `columns` like their factors."""
    if points.z.dim() != 2:
        raise ValueError(f"z has shape {tuple(points.z.shape)}; pass [n, D]")
    check_coordinates(points.z, points.z.shape[:1], w=points.w, **columns)


def check_anchored(points: Points, anchors: Points, least: int = 1) -> None:
    """Rows, and at least so many anchors like them."""
    check_points(points)
    check_points(anchors)
    z = points.z
    check_tensors((len(anchors), z.shape[1]), z.dtype, z.device, anchors=anchors.z)
    check_counts(least, MOST_PICKS, anchors=len(anchors))


def check_tensors(
    shape: tuple[int, ...], dtype: torch.dtype, device: torch.device, **tensors: Tensor
) -> None:
    for name, tensor in tensors.items():
        if tensor.shape != shape or tensor.dtype != dtype or tensor.device != device:
            raise ValueError(
                f"{name} is {tensor.dtype} of shape {tuple(tensor.shape)} on {tensor.device}; "
                f"pass {dtype} of shape {tuple(shape)} on {device}"
            )


def check_counts(least: int, most: int, **counts: int) -> None:
    for name, count in counts.items():
        if not least <= count <= most:
            raise ValueError(f"{name} is {count}; pass from {least} to {most}")
