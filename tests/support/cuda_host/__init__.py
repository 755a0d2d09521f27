"""Runs the kernels of csrc/cuda on the host, in place of the CUDA library."""

import contextlib
import ctypes
import functools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from tests.support import ROOT
from tests.support.native import serve_with
from torch_hypcore.ops import backend, native
from torch_hypcore.ops.native import Loaded

SHIM = Path(__file__).parent
LIBRARY = "libhypcore_cuda.so"
STREAM = SimpleNamespace(device=torch.device("cuda", 3), cuda_stream=0x7654_3210_ABCD)
ON_HOST = "cuda-on-host"
GPUS = [f"cuda:{index}" for index in range(torch.cuda.device_count())]


class Probe(ctypes.Structure):
    _fields_ = tuple(
        (name, ctypes.c_int64)
        for name in ("launches", "device", "stream", "failing_launch", "last_block_only", "dry")
    )


def require(tool, name):
    """Skips without `tool`. With HYPCORE_CUDA=1, which CI sets where it finds nvcc, it fails."""
    if not tool:
        (pytest.fail if os.environ.get("HYPCORE_CUDA") == "1" else pytest.skip)(f"no {name}")
    return tool


def require_kernels():
    library, reason = backend.library_for("cuda")
    require(library, f"CUDA library ({reason})")


def compiler():
    found = shutil.which("g++")
    is_gnu = found and b"clang" not in subprocess.check_output([found, "--version"])
    return require(is_gnu and found, "GNU g++")


@functools.cache
def _shim(*command):
    """Its object code, which every build shares."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([*command, "-c", SHIM / "runtime.cpp", "-o", f"{folder}/shim.o"], check=True)
        return Path(folder, "shim.o").read_bytes()


def build(folder, *flags, csrc=ROOT / "csrc"):
    """Compiles the kernels with `flags`, and the shim without. Returns the library's path."""
    common = [compiler(), "-std=c++17", "-O1", "-fPIC", "-Wall", "-Wextra", "-Werror", f"-I{SHIM}"]
    shim, library = folder / "runtime.o", folder / LIBRARY
    shim.write_bytes(_shim(*common))
    # One translation unit compiles several times faster than four.
    source = "".join(f'#include "{path}"\n' for path in sorted(csrc.glob("cuda/*.cu")))
    options = ["-Wno-unknown-pragmas", "-shared", "-pthread", *flags]
    command = [*common, *options, shim, "-xc++", "-", "-o", library]
    subprocess.run(command, input=source, text=True, check=True)
    return library


def plain_build(tmp_path_factory):
    """One build serves the whole run, and all its workers."""
    folder = tmp_path_factory.getbasetemp()
    library = (folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / LIBRARY
    if not library.exists():
        build(tmp_path_factory.mktemp("build")).replace(library)  # so that it appears whole
    return library


@contextlib.contextmanager
def standing_in(path):
    """Sends CPU tensors the way of CUDA tensors, to the library at `path`. Gives its Probe."""
    loaded = Loaded(ctypes.CDLL(str(path)), "CUDA kernels")
    probe = Probe.in_dll(loaded.library, "cuda_host_probe")
    ctypes.memset(ctypes.addressof(probe), 0, ctypes.sizeof(probe))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(native, "cuda_library", lambda: loaded)
        patch.setattr(torch.cuda, "device", contextlib.nullcontext)
        patch.setattr(torch.cuda, "current_stream", lambda device: STREAM)
        serve_with("cuda", patch)
        yield probe


@contextlib.contextmanager
def device_named(name, tmp_path_factory):
    """A torch device, or for ON_HOST the CPU with the CUDA kernels as its native ones."""
    if name == ON_HOST:
        with standing_in(plain_build(tmp_path_factory)):
            yield torch.device("cpu")
    else:
        yield torch.device(name)
