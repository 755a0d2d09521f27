"""Builds and installs the package, and uses it from outside the checkout."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT

SOURCES = [
    "csrc",
    "torch_hypcore",
    "setup.py",
    "pyproject.toml",
    "MANIFEST.in",
    "README.md",
    "LICENSE",
]


@pytest.fixture(scope="module")
def sdist(tmp_path_factory):
    source = tmp_path_factory.mktemp("source")
    for name in SOURCES:
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("lib"))
        else:
            shutil.copy(ROOT / name, source)
    code = "from setuptools import build_meta; build_meta.build_sdist('dist')"
    subprocess.run([sys.executable, "-c", code], cwd=source, check=True)
    (path,) = source.glob("dist/*.tar.gz")
    return path


def install(sdist, folder, **environment):
    """Installs from an sdist, as pip does from an index. Returns a function to run code."""
    site = folder / "site"
    pip = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-index",
        "--no-deps",
        "--no-build-isolation",
    ]
    subprocess.run(
        [*pip, "--no-cache-dir", "--no-compile", "--target", site, sdist],
        env={**os.environ, **environment},
        check=True,
    )

    def run(code):
        prelude = f"import torch_hypcore; assert torch_hypcore.__file__.startswith({str(site)!r})\n"
        with_site = {**os.environ, "PYTHONPATH": str(site)}
        command = [sys.executable, "-c", prelude + code]
        return subprocess.check_output(command, cwd=folder, env=with_site, text=True)

    assert (site / "torch_hypcore/py.typed").exists()
    return run


@pytest.fixture
def readme_example():
    """With fewer rows. test_docs.py runs it as it stands."""
    code = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    return code.replace("100_000", "2_000")


REPORT = "print(torch_hypcore.backends())"


def script(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return str(path)


def quick_compiler(folder):
    """Optimising would take most of the time, and the other tests run an optimised build.

    Most of the rest goes to the standard headers, which GCC is given precompiled.
    """
    compiler = shlex.split(os.environ.get("CXX") or "c++")
    if "Free Software" not in subprocess.check_output([*compiler, "--version"], text=True):
        return f'{shlex.join(compiler)} "$@" -O0'
    sources = "".join(path.read_text() for path in ROOT.glob("csrc/cpu/*"))
    header = folder / "standard.h"
    names = sorted(set(re.findall(r"#include (<.*>)", sources)))
    header.write_text("".join(f"#if __has_include({n})\n#include {n}\n#endif\n" for n in names))
    flags = runpy.run_path(str(ROOT / "setup.py"))["CPU_FLAGS"]
    subprocess.run([*compiler, *flags, "-O0", "-fopenmp", "-c", header], check=True)
    return f'{shlex.join(compiler)} "$@" -O0 -include {shlex.quote(str(header))}'


def test_an_install_builds_the_cpu_kernels_even_if_nvcc_fails(
    sdist, tmp_path, readme_example, native
):
    nvcc = script(tmp_path / "nvcc", "echo 'nvcc fatal : unsupported host compiler' >&2; exit 1")
    # To save time it plays a compiler without AVX, which leaves the portable build to load.
    compiler = script(
        tmp_path / "compiler",
        f'case "$*" in *-mavx*) exit 1;; esac; exec {quick_compiler(tmp_path)}',
    )
    run = install(sdist, tmp_path, HYPCORE_CUDA="", CUDACXX=nvcc, CXX=compiler)
    report = run(readme_example + REPORT)
    assert "'native': BackendStatus(available=True" in report
    assert re.search(r"'cuda': \w+\(available=False, .*unsupported host compiler", report)


def test_without_a_compiler_the_install_works_and_says_why(sdist, tmp_path, readme_example):
    run = install(sdist, tmp_path, CXX="no-such-compiler", HYPCORE_CUDA="0")
    report = run(readme_example + REPORT)
    assert "'native': BackendStatus(available=False" in report
    assert "no-such-compiler could not be run" in report
    assert "not built: HYPCORE_CUDA=0" in report


def test_importing_is_quiet():
    code = "import torch, warnings; warnings.simplefilter('error'); import torch_hypcore"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
