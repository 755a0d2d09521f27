"""`make gpu-report`: the checks, the GPU tests and the benchmark, written to one file.

It uses what this Python has, and no network. A step that fails or runs out of time is reported, and
the others go on.
"""

from __future__ import annotations

import importlib.util
import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
REPORT = ROOT / "gpu-report.md"
_ON_GPUS = "tests/gpu", "tests/ops/test_cuda_kernels.py", "tests/ops/test_contracts.py"
_EVERY_KERNEL = "from tests.support.cuda_host import cases; cases.on_the_gpu()"
_BENCHMARK = "from benchmarks import gpu; gpu.torch.cuda.init(); gpu.run()"  # fails without a GPU


class Step(NamedTuple):
    title: str
    command: Sequence[str]
    seconds: int  # at most


def stages() -> list[list[Step]]:
    """The steps of a stage run side by side. The stages' limits add up to under 8 minutes."""
    python, sanitizer = sys.executable, shutil.which("compute-sanitizer")
    hypcore = python, "-m", "torch_hypcore"
    workers = ["--numprocesses=4"] * bool(importlib.util.find_spec("xdist"))
    pytest = python, "-m", "pytest", "-q", "--tb=short", *workers, *_ON_GPUS, "-k", "cuda:"
    checks = [
        Step("Device", ["nvidia-smi", "--query-gpu=name,driver_version", "--format=csv"], 20),
        Step("Versions", [*hypcore, "info"], 60),
        Step("Checks", [*hypcore, "check", "--skip-timings"], 160),
        Step("Tests", pytest, 160),
    ]
    for tool in ("memcheck", "racecheck", "synccheck") if sanitizer else ():
        options = f"--tool={tool}", "--error-exitcode=1", "--kernel-name=kns=hypcore"
        command = str(sanitizer), *options, python, "-c", _EVERY_KERNEL
        checks.append(Step(f"compute-sanitizer, {tool}", command, 160))
    build = Step("Build", [python, "setup.py", "--quiet", "build_ext", "--inplace"], 170)
    is_built = (ROOT / "torch_hypcore/ops/lib/libhypcore_cuda.so").exists()
    benchmark = Step("Benchmark", [python, "-c", _BENCHMARK], 140)
    return [[] if is_built else [build], checks, [benchmark]]


def run(step: Step) -> tuple[bool, str]:
    """Whether it passed, and its section of the report."""
    # Without its own allocator, torch cannot hide a read past the end of a tensor.
    watched = {"PYTORCH_NO_CUDA_MEMORY_CACHING": "1"} if "--tool=memcheck" in step.command else {}
    start, settings = time.monotonic(), {"PYTHONUNBUFFERED": "1", "HYPCORE_CUDA": "1", **watched}
    try:
        process = subprocess.Popen(
            step.command,
            cwd=ROOT,
            env=os.environ | settings,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
            start_new_session=True,
        )
    except OSError as error:
        return False, f"## {step.title}: FAILED\n\n{error}\n"
    try:
        output, verdict = process.communicate(timeout=step.seconds)[0], "FAILED"
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)  # with its workers
        output, verdict = process.communicate()[0], "STOPPED"
    passed = process.returncode == 0
    heading = f"## {step.title}: {'passed' if passed else verdict}"
    heading += f" after {time.monotonic() - start:.0f} s"
    print(heading.removeprefix("## "), flush=True)
    return passed, f"{heading}\n\n```\n{output.strip()}\n```\n"


def main() -> int:
    results: list[tuple[bool, str]] = []
    with ThreadPoolExecutor(8) as pool:
        for stage in stages():
            results += pool.map(run, stage)
            sections = (section for _, section in results)
            REPORT.write_text("\n".join(["# GPU report\n", *sections]), encoding="utf-8")
    print(f"wrote {REPORT}")
    return int(not all(passed for passed, _ in results))


if __name__ == "__main__":
    sys.exit(main())
