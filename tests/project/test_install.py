"""Builds and installs the package, and uses it from outside the checkout."""

import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT, fresh

SOURCES = [
    "csrc",
    "torch_hypcore",
    "setup.py",
    "pyproject.toml",
    "MANIFEST.in",
    "README.md",
    "LICENSE",
]
QUIET_IMPORT = """
import contextlib, io, warnings, torch
said = io.StringIO()
with warnings.catch_warnings(), contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
    warnings.simplefilter("error")
    import torch_hypcore
assert said.getvalue() == ""
"""


@pytest.fixture(scope="module")
def sdist(tmp_path_factory):
    source = tmp_path_factory.mktemp("source")
    for name in SOURCES:
        if (ROOT / name).is_dir():
            shutil.copytree(
                ROOT / name, source / name, ignore=shutil.ignore_patterns("lib", "*.pyc")
            )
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
        prelude = f"{QUIET_IMPORT}assert torch_hypcore.__file__.startswith({str(site)!r})\n"
        return fresh.run(prelude + code, folder, path=[site])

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


def quick_compiler(path):
    """It knows no AVX, which leaves the portable build to load.

    It finds every file that the sources include, and then hands over the library that the checkout
    has compiled from them.
    """
    library = shlex.quote(str(ROOT / "torch_hypcore/ops/lib/libhypcore_default.so"))
    body = f"""
case "$*" in *-mavx*) exit 1;; esac
for word; do
  case "$word" in *.cpp|-include) sources="$sources $word";; *.so) target=$word;; esac
done
{os.environ.get("CXX") or "c++"} -std=c++17 -MM $sources && cp {library} "$target"
"""
    return script(path, body)


def test_an_install_builds_the_cpu_kernels_even_if_nvcc_fails(
    sdist, tmp_path, readme_example, native
):
    nvcc = script(tmp_path / "nvcc", "echo 'nvcc fatal : unsupported host compiler' >&2; exit 1")
    compiler = quick_compiler(tmp_path / "compiler")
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
