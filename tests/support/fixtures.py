"""The settings and fixtures of all tests. conftest.py loads them."""

import os
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, settings

from tests.support.native import BACKENDS, require_native
from torch_hypcore.selection.guarantee import adaptive

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# `make test` tunes malloc for this process. Those that it starts measure memory as users meet it.
os.environ.pop("GLIBC_TUNABLES", None)

# Too few kernels are compiled to pay for precompiling their headers.
os.environ["TORCHINDUCTOR_CPP_CACHE_PRECOMPILE_HEADERS"] = "0"

# Workers share the cores, so each has one thread, except in the tests that ask for more.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


@pytest.fixture(params=BACKENDS)
def backend(request):
    if request.param == "native":
        require_native()
    return request.param


@pytest.fixture
def native():
    require_native()
    return "native"


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def two_threads(set_threads):
    set_threads(2)


@pytest.fixture
def rough_eps(monkeypatch):
    """A short search for the least ε, for tests of anything else. More would run the same code."""
    monkeypatch.setattr(adaptive, "_EPS_TOLERANCE", 1 / 2)
    monkeypatch.setattr(adaptive, "_RETRIES", 1)


@pytest.fixture
def data_folder():
    if not os.environ.get("HYPCORE_DATA"):
        pytest.skip("HYPCORE_DATA does not name a folder of real embeddings")
    return Path(os.environ["HYPCORE_DATA"])


@pytest.fixture
def real_data(data_folder):
    """A function from a data set's name to its rows and their space keywords."""

    def load(name):
        x = torch.from_numpy(np.load(data_folder / f"{name}.npy"))
        return x, {"c": 1.0, "coordinates": "polar" if name.endswith("polar") else "ball"}

    return load
