"""Every operator and public call on a device, against the torch backend on the CPU."""

from __future__ import annotations

import functools
import importlib.util
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..._util.devices import WAIT_TAGS
from ...geometry.precision import working_dtype
from ...ops.backend import has_kernels
from ...ops.operator import OPERATORS
from ...ops.self_check import agree, example_points
from ...selection.modules import HyperbolicKCenterCoreset
from .calls import CALLS

_CPU = torch.device("cpu")
Run = Callable[[], Any]


class Outcome(NamedTuple):
    device: str
    check: str
    fault: str | None


def compare_all(device: torch.device) -> list[Outcome]:
    outcomes = []
    for name, found, expected in _checks(device):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                on_cpu = tree_map_only(Tensor, Tensor.cpu, found())
                fault = None if agree(on_cpu, expected()) else "differs from torch ops on the CPU"
        except Exception as error:  # whatever it is, it is this check's result
            fault = f"{type(error).__name__}: {error}"
        outcomes.append(Outcome(str(device), name, fault))
    return outcomes


def _checks(device: torch.device) -> Iterator[tuple[str, Run, Run]]:
    # On the CPU without kernels, that leaves only the check that every call runs.
    backends = ["native"] * has_kernels(device) + ["torch"] * (device != _CPU) or ["torch"]
    for dtype in (torch.float32, torch.float64):
        if dtype.itemsize > working_dtype(device).itemsize:
            continue
        points = example_points(_CPU, dtype)
        x, calls = points.z[:300, :6] * 1.4, dict[str, tuple[Callable[..., Any], Any]]()
        for name, operator in OPERATORS.items():
            for number, arguments in enumerate(operator.examples(points), 1):
                calls[f"operator {name} {number}"] = operator, arguments
        calls |= {name: (call, (x,)) for name, call in CALLS.items()}
        for name, (call, arguments) in calls.items():
            expected = functools.cache(functools.partial(call, *arguments, "torch"))
            for backend in backends:
                found = functools.partial(_on_device, device, call, arguments, backend)
                yield f"{name}, {backend}, {str(dtype).removeprefix('torch.')}", found, expected
    if device.type == "cuda":
        yield from _cuda_checks(device, backends[0])


def _on_device(device: torch.device, call: Callable[..., Any], arguments: Any, backend: str) -> Any:
    def moved(tensor: Tensor) -> Tensor:
        return tensor.to(device, working_dtype(device) if tensor.dtype == torch.float64 else None)

    return call(*tree_map_only(Tensor, moved, arguments), backend)


def _cuda_checks(device: torch.device, backend: Any) -> Iterator[tuple[str, Run, Run]]:
    """A call that is long enough for rounds. Its curvature and its start are on the CPU."""
    rows = example_points(_CPU, torch.float32).z
    options: dict[str, Any] = {"size": 32, "c": torch.tensor(0.9), "on_invalid": "clip"}
    select = functools.partial(HyperbolicKCenterCoreset(**options, backend=backend), start=[5])
    expected = functools.partial(
        HyperbolicKCenterCoreset(**options, backend="torch"), rows, start=5
    )

    def on_a_side_stream() -> Tensor:
        stream = torch.cuda.Stream(device)
        with torch.cuda.stream(stream):
            x = torch.zeros_like(rows, device=device)
            torch.cuda._sleep(10**7)  # so that a kernel on another stream would see the zeros
            found = select(x.copy_(rows.pin_memory(), non_blocking=True))
        stream.synchronize()
        return found

    def captured() -> Tensor:
        x, graph = rows.flip(0).to(device), torch.cuda.CUDAGraph()
        with torch.cuda.device(device):
            select(x)
            with torch.cuda.graph(graph, stream=torch.cuda.Stream()):
                found = select(x)
            x.copy_(rows)
            graph.replay()
        return found

    def compiled() -> Tensor:
        # Without the tag, torch would try to record the read-back that "raise" makes.
        on_invalid = "raise" if WAIT_TAGS else "clip"
        own = {**options, "c": options["c"].to(device), "on_invalid": on_invalid}
        module = HyperbolicKCenterCoreset(**own, backend=backend)
        run = torch.compile(functools.partial(module, start=5), mode="reduce-overhead")
        for x in (rows.flip(0), rows.flip(1), rows):  # a warm-up, the recording, and a replay
            found = run(x.to(device)).clone()
        return found

    yield "a side stream", on_a_side_stream, expected
    yield "graph capture", captured, expected
    if importlib.util.find_spec("triton"):
        yield "torch.compile", compiled, expected
