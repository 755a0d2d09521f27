"""Every C function is called with the types that its source gives it."""

import ctypes
import re
from types import SimpleNamespace

import torch

from tests.support import ROOT, cuda_host
from torch_hypcore.ops import native as libraries
from torch_hypcore.ops.backend import example_points
from torch_hypcore.ops.operator import OPERATORS

SCALARS = {
    "int": ctypes.c_int,
    "int64_t": ctypes.c_int64,
    "double": ctypes.c_double,
    "Failure": ctypes.c_char_p,
}


def ctype(declaration):
    name = declaration.removeprefix("const ").split()[0]
    if not name.endswith("*"):
        return SCALARS[name]
    structure = getattr(libraries, f"C{name[:-1]}", None)
    return ctypes.POINTER(structure) if structure else ctypes.c_void_p


def typed(library, folder, called):
    """A stand-in that has ctypes refuse any argument that differs from the source's."""
    source = "".join(path.read_text() for path in ROOT.glob(f"csrc/{folder}/*"))
    pattern = r"HYPCORE_EXPORT (\w+) (hypcore_\w+)\(([^)]+)\)"

    def checking(result, name, parameters):
        function, kinds = library[name], [ctype(part.strip()) for part in parameters.split(",")]
        function.restype, function.argtypes, called[folder, name] = ctype(result), kinds, False

        def call(*arguments):
            assert getattr(call, "restype", ctypes.c_int) is function.restype, name
            for argument, kind in zip(arguments, kinds, strict=True):
                if kind in (ctypes.c_int64, ctypes.c_double, ctypes.c_void_p):
                    assert type(argument) is kind or (argument, kind) == (None, ctypes.c_void_p), (
                        name
                    )
            called[folder, name] = True
            return function(*arguments)

        return call

    functions = {found[1]: checking(*found) for found in re.findall(pattern, source)}
    return libraries.Loaded(SimpleNamespace(**functions), folder)


def test_calls_match_the_sources(native, monkeypatch, tmp_path_factory):
    points, called = example_points(torch.device("cpu"), torch.float32), {}

    def call_all(name, folder, patch):
        loaded = typed(getattr(libraries, name)().library, folder, called)
        patch.setattr(libraries, name, lambda: loaded)
        for operator in OPERATORS.values():
            for leaves in operator.examples(points):
                operator.on_leaves(*leaves, native)

    call_all("cpu_library", "cpu", monkeypatch)
    with (
        cuda_host.standing_in(cuda_host.plain_build(tmp_path_factory)),
        monkeypatch.context() as patch,
    ):
        call_all("cuda_library", "cuda", patch)
    assert [name for name, was_called in called.items() if not was_called] == []
