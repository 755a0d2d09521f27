"""The CUDA library as the install builds it, with the real nvcc."""

import contextlib
import os
import re
import runpy
import shutil
import subprocess
import sys

import pytest
import torch

from tests.support import ROOT, cuda_host
from tests.support.native import serve_with
from torch_hypcore import ops
from torch_hypcore.ops import backend, native

SETUP = runpy.run_path(str(ROOT / "setup.py"))


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """The library's folder, and what nvcc said."""
    folder = native.LIBRARY_FOLDER
    if not (folder / "libhypcore_cuda.so").exists():
        cuda_host.require(SETUP["find_nvcc"](), "nvcc")
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(ROOT)
            folder = tmp_path_factory.mktemp("nvcc")
            assert SETUP["build_cuda"](folder, "1") is None
    return folder, (folder / "cuda.log").read_text()


def test_nvcc_warns_of_nothing(built):
    assert "warning" not in built[1].lower()


@pytest.mark.parametrize("target", ["sm_75", "sm_80", "sm_90"])
def test_every_kernel_compiles_without_spills(built, target):
    sources = "".join(path.read_text() for path in ROOT.glob("csrc/cuda/*"))
    kernels = re.findall(r"__global__ void \w+(?:\(.*?\))?\s+(\w+)\(", sources)
    entries = re.findall(rf"entry function '(\w+)' for '{target}'\n.*\n\s*(.*)", built[1])
    compiled, usage = zip(*entries, strict=True)
    assert len(kernels) == sources.count("__global__")
    assert all(f"{len(name)}{name}" in " ".join(compiled) for name in kernels)
    assert set(usage) == {"0 bytes stack frame, 0 bytes spill stores, 0 bytes spill loads"}


@pytest.mark.skipif(bool(cuda_host.GPUS), reason="needs a machine without a GPU")
def test_without_a_gpu_the_library_loads_and_reports_errors(built, monkeypatch):
    with monkeypatch.context() as briefly:  # the loader's caches must not see this folder
        briefly.setattr(native, "LIBRARY_FOLDER", built[0])
        loaded = native.cuda_library.__wrapped__()
    monkeypatch.setattr(native, "cuda_library", lambda: loaded)
    assert backend.backends()["cuda"] == (False, "built, but torch sees no CUDA device")

    monkeypatch.setattr(torch.cuda, "device", contextlib.nullcontext)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: cuda_host.STREAM)
    serve_with("cuda", monkeypatch)
    with pytest.raises(native.LaunchError, match=r"launched on cpu: .*(driver|device)"):
        ops.conformal_factors(torch.zeros(0, 2), torch.ones((), dtype=torch.float64), "native")


def test_where_nvcc_is_looked_for(tmp_path, monkeypatch):
    for place in ("path", "home/bin"):
        (tmp_path / place).mkdir(parents=True)
        (tmp_path / place / "nvcc").touch(mode=0o755)
    for name in ("CUDA_HOME", "CUDACXX"):
        monkeypatch.delenv(name, raising=False)
    for name, value, found in [
        ("PATH", "path", "path/nvcc"),
        ("CUDA_HOME", "home", "home/bin/nvcc"),
        ("CUDACXX", "other", "other"),
    ]:
        monkeypatch.setenv(name, str(tmp_path / value))
        assert SETUP["find_nvcc"]() == str(tmp_path / found)


@pytest.mark.parametrize(
    ("switch", "message"), [("1", "no-such-nvcc could not be run"), ("yes", "set it to 0 or 1")]
)
def test_a_switch_that_cannot_be_obeyed_stops_the_build(switch, message, tmp_path):
    shutil.copy(ROOT / "setup.py", tmp_path)
    (tmp_path / "csrc").symlink_to(ROOT / "csrc")
    environment = {**os.environ, "HYPCORE_CUDA": switch, "CUDACXX": "no-such-nvcc", "CXX": "false"}
    command = [sys.executable, "setup.py", "build_ext"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode != 0
    assert message in done.stderr
