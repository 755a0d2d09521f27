"""Builds the native libraries. They are optional: a failure is recorded, and the install goes on.

The libraries have a plain C interface and include neither torch nor Python, so one wheel serves
every version of both. The CUDA library is built if nvcc is found. HYPCORE_CUDA=0 leaves it out,
and HYPCORE_CUDA=1 stops the install if it cannot be built.
"""

from __future__ import annotations

import json
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Distribution, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, OptionError

LIBRARY_FOLDER = Path("torch_hypcore/ops/lib")

# One library for each level that torch.backends.cpu.get_cpu_capability() can report.
INSTRUCTION_SETS = {"default": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    INSTRUCTION_SETS["avx2"] = ["-mavx2", "-mfma"]
    INSTRUCTION_SETS["avx512"] = [
        *("-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw", "-mfma"),
        "-mprefer-vector-width=512",
    ]

CPU_FLAGS = [
    *("-std=c++17", "-O3", "-shared", "-fPIC", "-fvisibility=hidden"),
    *("-fno-math-errno", "-ffp-contract=fast"),
]

# Machine code for these, which later minor versions run too, and PTX for the driver to compile
# on any newer device.
CUDA_TARGETS = ["sm_75", "sm_80", "sm_90", "compute_75"]
CUDA_FLAGS = [
    *("-std=c++17", "-O3", "-shared", "-Xcompiler=-fPIC,-fvisibility=hidden"),
    f"-gencode=arch=compute_75,code=[{','.join(CUDA_TARGETS)}]",
    "--threads=0",
    "--resource-usage",  # each kernel's registers and spills, for the log
    "-cudart=static",  # so that it need not match the runtime that torch brings
]


def run_compiler(command: list[str], log: Path | None = None) -> str | None:
    """None on success, or else the reason. `log` gets what a successful run said."""
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    except OSError as error:
        return f"{command[0]} could not be run ({error.strerror})"
    if done.returncode == 0:
        if log is not None:
            log.write_text(done.stdout + done.stderr)
        return None
    print(done.stderr, file=sys.stderr)
    first_error = re.search(r".*(error|fatal).*", done.stderr)
    return f"{command[0]} failed ({first_error[0].strip() if first_error else 'no message'})"


def as_one_unit(pattern: str) -> list[str]:
    """Arguments that compile these sources as one file. Apart, half the time goes to headers."""
    *others, last = sorted(str(path) for path in Path("csrc").glob(pattern))
    return [*(word for other in others for word in ("-include", other)), last]


def build_cpu(folder: Path, level: str) -> str | None:
    sources = as_one_unit("cpu/*.cpp")
    target = folder / f"libhypcore_{level}.so"
    compiler = shlex.split(os.environ.get("CXX") or "c++")
    command = [*compiler, *CPU_FLAGS, *INSTRUCTION_SETS[level], *sources, "-o", str(target)]
    # On Linux, OpenMP shares torch's thread pool. On macOS a second copy of it aborts the process.
    if sys.platform == "linux" and run_compiler([*command, "-fopenmp"]) is None:
        return None
    return run_compiler(command)


def find_nvcc() -> str | None:
    if os.environ.get("CUDACXX"):
        return os.environ["CUDACXX"]
    home = os.environ.get("CUDA_HOME")
    folders = [home and f"{home}/bin", os.environ.get("PATH"), "/usr/local/cuda/bin"]
    return shutil.which("nvcc", path=os.pathsep.join(filter(None, folders)))


def cuda_command(nvcc: str, folder: Path) -> list[str]:
    return [nvcc, *CUDA_FLAGS, *as_one_unit("cuda/*.cu"), "-o", str(folder / "libhypcore_cuda.so")]


def build_cuda(folder: Path, switch: str) -> str | None:
    if switch == "0":
        return "HYPCORE_CUDA=0 was set"
    nvcc = find_nvcc()
    if nvcc is None:
        return "nvcc was not found; set CUDA_HOME and reinstall"
    return run_compiler(cuda_command(nvcc, folder), folder / "cuda.log")


class BuildLibraries(build_ext):
    def run(self) -> None:
        switch = os.environ.get("HYPCORE_CUDA", "")
        if switch not in ("", "0", "1"):
            raise OptionError(f"HYPCORE_CUDA is {switch!r}; set it to 0 or 1, or unset it")
        in_place = self.inplace or self.editable_mode
        folder = LIBRARY_FOLDER if in_place else Path(self.build_lib) / LIBRARY_FOLDER
        folder.mkdir(parents=True, exist_ok=True)
        for outdated in [*folder.glob("*.so"), *folder.glob("*.log")]:
            outdated.unlink()
        with ThreadPoolExecutor() as pool:
            builds = {level: pool.submit(build_cpu, folder, level) for level in INSTRUCTION_SETS}
            builds["cuda"] = pool.submit(build_cuda, folder, switch)
        failures = {name: build.result() for name, build in builds.items() if build.result()}
        (folder / "failures.json").write_text(json.dumps(failures, indent=2))
        if switch == "1" and "cuda" in failures:
            raise CompileError(f"HYPCORE_CUDA=1 is set, but {failures['cuda']}")


class NativeDistribution(Distribution):
    def has_ext_modules(self) -> bool:
        return True


class WheelForAnyPython(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


if __name__ == "__main__":
    setup(
        distclass=NativeDistribution,
        cmdclass={"build_ext": BuildLibraries, "bdist_wheel": WheelForAnyPython},
    )
