"""The CUDA kernels on the host, under ThreadSanitizer and AddressSanitizer."""

import os
import platform
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT, cuda_host

# AddressSanitizer does not guard thread-local arrays, which stand for shared memory. `bounds` does.
SANITIZERS = {"tsan": "thread", "asan": "address,undefined,bounds-strict"}


def build(runtime, folder, file="tile.cuh", right="", wrong=""):
    """A host build of a copy of the sources, with `wrong` in place of `right`."""
    source = shutil.copytree(ROOT / "csrc", folder / "csrc") / "cuda" / file
    source.write_text(source.read_text().replace(right, wrong))
    flags = ["-Og", "-g1", f"-fsanitize={SANITIZERS[runtime]}", "-fno-sanitize-recover=all"]
    if wrong:  # it runs only as far as the first report
        flags.append("-O0")
        for kernel in list(source.parent.glob("*.cu")):
            if kernel.stem not in ("conformal_factors", "nearest"):
                kernel.unlink()
    return cuda_host.build(folder, *flags, csrc=folder / "csrc")


def preload(runtime):
    query = [cuda_host.compiler(), f"-print-file-name=lib{runtime}.so"]
    path = subprocess.check_output(query, text=True).strip()
    return cuda_host.require(os.path.isabs(path) and path, f"lib{runtime}")


def run_small_set(runtime_path, *libraries):
    """Stops at the sanitizer's first report."""
    settings = [
        f"LD_PRELOAD={runtime_path} libstdc++.so.6",
        "OMP_NUM_THREADS=1",  # torch's own threads are not the subject
        "TSAN_OPTIONS=halt_on_error=1",
        "ASAN_OPTIONS=detect_leaks=0:detect_stack_use_after_return=0:malloc_context_size=0",
    ]
    # Older sanitizers cannot map their memory under the address randomisation of newer kernels.
    setarch = [cuda_host.require(shutil.which("setarch"), "setarch"), platform.machine(), "-R"]
    command = [
        *setarch,
        "env",
        *settings,
        sys.executable,
        "-c",
        "import gc; gc.disable(); from tests.support.cuda_host import cases; cases.main()",
        *libraries,
    ]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("runtime", "right", "wrong", "report"),
    [
        ("tsan", "store();\n    __syncthreads();", "store();", "data race"),
        ("asan", "slot(i) < count ?", "slot(i) <= count ?", "heap-buffer-overflow"),
    ],
    ids=SANITIZERS,
)
def test_the_kernels_are_clean_and_a_planted_bug_is_not(runtime, right, wrong, report, tmp_path):
    runtime_path, clean = preload(runtime), build(runtime, tmp_path / "clean")
    planted = build(runtime, tmp_path / "planted", right=right, wrong=wrong)
    done = run_small_set(runtime_path, clean, planted)
    assert done.stdout == f"{clean} passed\n", done.stderr
    assert report in done.stderr
    assert "planted/csrc/cuda/tile.cuh" in done.stderr
