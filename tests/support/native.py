"""For tests that need the C++ kernels."""

import ctypes

import pytest
import torch

import torch_hypcore
from torch_hypcore.ops import backend, native
from torch_hypcore.ops.operator import OPERATORS

BUILDS = ["default", "avx2", "avx512"]

BACKENDS = ["native", "torch"]


def require_native():
    available, reason = torch_hypcore.backends()["native"]
    if not available:
        pytest.skip(f"no native backend: {reason}")


def use_build(level, patch):
    """Puts the build for this instruction set in place of the widest that the processor runs."""
    require_native()
    if not any(name in native.cpu_library().detail for name in BUILDS[BUILDS.index(level) :]):
        pytest.skip(f"the processor has no {level}")
    loaded = native.Loaded(ctypes.PyDLL(native.LIBRARY_FOLDER / f"libhypcore_{level}.so"), level)
    patch.setattr(native, "cpu_library", lambda: loaded)


def serve_with(kernel, patch):
    """Sends every call that does not ask for the torch backend to `kernel`."""

    def choose(name, device):
        return kernel if name in ("auto", "native") else backend.choose_kernel(name, device)

    for operator in OPERATORS.values():
        patch.setitem(operator.function.__globals__, "choose_kernel", choose)


def spoil(name, patch):
    """Makes one value wrong in each result that the native backend gives for this operator."""
    function = OPERATORS[name].function

    def spoiled(*arguments, **keywords):
        result = first = function(*arguments, **keywords)
        if keywords.get("backend") == "native":
            while not isinstance(first, torch.Tensor):
                first = first[0] if isinstance(first, tuple) else first.z
            first.view(-1)[-1] = first.view(-1)[-1] == 0
        return result

    patch.setattr(OPERATORS[name], "function", spoiled)


def share_for(backend, count):
    """A third for the torch backend, which is slow, and which tests/ops holds to the native one."""
    return count // 3 if backend == "torch" else count
