"""What an operator consists of, and its place in `torch.ops.hypcore`, where graphs can hold it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._util.devices import WAIT_TAGS
from ..geometry.points import Points
from . import self_check
from .backend import Kernel, choose_kernel

_LIBRARY = torch.library.Library("hypcore", "DEF")
OPERATORS: dict[str, Operator] = {}


def define(
    schema: str, kernel: Callable[..., Any], fake: Callable[..., Any], *, waits: bool
) -> None:
    name = schema.partition("(")[0]
    _LIBRARY.define(schema, tags=(torch.Tag.pt2_compliant_tag, *(WAIT_TAGS if waits else ())))
    _LIBRARY.impl(name, kernel, "CompositeExplicitAutograd")
    torch.library.register_fake(f"hypcore::{name}", fake, lib=_LIBRARY)


@dataclass
class Operator:
    """Making one registers it. A call takes the `parameters`, and then the backend.

    Attributes:
        check: raises for arguments that no kernel may see.
        allocate: gives the results, not yet filled. It doubles as the fake kernel.
        kernels: each fills the results that it is passed first, from contiguous arguments. Where
            there is none for a device, the "torch" one serves.
        examples: from 1,500 ball rows at c = 1, the arguments of calls whose answers do not hang on
            rounding. They reach every CUDA kernel, for the self-check.
        waits: whether it reads values back from an accelerator without being told that it may.
    """

    name: str
    parameters: str
    results: str
    check: Callable[..., None]
    allocate: Callable[..., Any]
    kernels: dict[Kernel, Callable[..., None]]
    examples: Callable[[Points], list[tuple[Any, ...]]]
    waits: bool = False

    def __post_init__(self) -> None:
        schema = f"{self.name}({self.parameters}, str backend) -> {self.results}"
        define(
            schema,
            self._dispatch,
            lambda *arguments: self.allocate(*arguments[:-1]),
            waits=self.waits,
        )
        OPERATORS[self.name] = self
        if "cuda" in self.kernels:
            self_check.SUBJECTS[self.name] = (self.run, self.examples)

    def __call__(self, *arguments: Any) -> Any:
        return getattr(torch.ops.hypcore, self.name).default(*arguments)

    def run(self, kernel: Kernel, *arguments: Any) -> Any:
        """The results of one kernel, without checks."""
        arguments = tuple(a.contiguous() if isinstance(a, Tensor) else a for a in arguments)
        results = self.allocate(*arguments)
        self.kernels.get(kernel, self.kernels["torch"])(results, *arguments)
        return results

    def _dispatch(self, *arguments: Any) -> Any:
        *own, backend = arguments
        self.check(*own)
        return self.run(choose_kernel(backend, own[0].device), *own)
