"""Faults that were reported against other farthest-point samplers and hyperbolic libraries."""

import math
import sys

import geoopt
import pytest
import torch

from tests.support import fresh
from tests.support.points import cloud, line
from torch_hypcore import HyperbolicKCenterCoreset, geometry

X = line(0, 1, 3, 7)
CROSS = torch.tensor([[0, 0], [0.5, 0], [0, 0.5], [-0.5, 0], [0, -0.5]])


@pytest.mark.parametrize(
    ("x", "size", "start", "expected"),
    [
        pytest.param(line(0, 0, 2, 2), 4, 0, [0, 2, 1, 3], id="repeated rows"),
        pytest.param(CROSS, 5, 0, [0, 1, 2, 3, 4], id="ties"),
        pytest.param(X, 2, 2, [2, 3], id="the start is returned"),
        pytest.param(X, 2, 1, [1, 3], id="an inner start"),
        pytest.param(X, 5, 0, [0, 3, 2, 1], id="a budget above n"),
        pytest.param(X, 10**18, 0, [0, 3, 2, 1], id="a huge budget"),
        pytest.param(X, 0, 0, [], id="a zero budget"),
    ],
)
def test_picks(x, size, start, expected, backend):
    assert HyperbolicKCenterCoreset(size=size, backend=backend)(x, start=start).tolist() == expected


def test_a_ratio_does_not_round_up_one_too_many(backend):
    x = cloud(732, 2)
    for count in (100, *range(1, 733, 43), 732):
        assert len(HyperbolicKCenterCoreset(ratio=count / 732, backend=backend)(x)) == count
    assert len(HyperbolicKCenterCoreset(ratio=0.1, backend=backend)(x)) == 74


def test_radii(backend):
    coreset = HyperbolicKCenterCoreset(size=3, backend=backend).select(X, start=0)
    assert coreset.indices.tolist() == [0, 3, 2]
    assert coreset.radii.tolist() == pytest.approx([math.inf, 7, 3])
    assert coreset.cover_radius.item() == pytest.approx(1)


def test_distances_do_not_saturate(backend):
    coreset = HyperbolicKCenterCoreset(size=2, backend=backend).select(line(-10, 8, 11), start=0)
    assert coreset.indices.tolist() == [0, 2]
    assert coreset.radii[1].item() == pytest.approx(21)


def test_a_row_on_the_boundary_is_named(backend):
    with pytest.raises(ValueError, match="row 1 of x is not inside the ball"):
        HyperbolicKCenterCoreset(size=2, backend=backend)(torch.tensor([[0.0, 0], [1, 0]]))


def test_small_curvature_is_not_distorted(backend):
    coreset = HyperbolicKCenterCoreset(size=4, c=1e-12, backend=backend).select(X * 1e6, start=0)
    assert coreset.indices.tolist() == [0, 3, 2, 1]
    assert coreset.radii.tolist() == pytest.approx([math.inf, 7e6, 3e6, 1e6])


def test_learned_curvature_does_not_go_stale(backend):
    x, c = torch.tensor([[0, 0], [0.5, 0], [0.9, 0]]), torch.tensor(1.0)
    module = HyperbolicKCenterCoreset(size=2, c=c, backend=backend)
    assert module.select(x, start=0).radii[1].item() == pytest.approx(2.94444, abs=1e-5)
    c.fill_(1.2)
    assert module.select(x, start=0).radii[1].item() == pytest.approx(4.51661, abs=1e-5)


def test_a_warm_start(backend):
    assert HyperbolicKCenterCoreset(size=1, backend=backend)(X, initial=[0, 3]).tolist() == [2]


def test_a_warm_start_does_not_weaken_the_bound(backend):
    x, module = line(0, 0.001, 10, 10.5), HyperbolicKCenterCoreset(k=2, eps=0.1, backend=backend)
    # Without either far row, two centres would cover the rest within 0.0005.
    assert sorted(module(x, initial=[0, 1]).tolist()) == [2, 3]


def test_a_float32_hyperboloid_row_is_at_distance_zero_from_itself(backend):
    x, lorentz = torch.tensor([[math.cosh(10), math.sinh(10), 0]] * 2), geoopt.Lorentz()
    coreset = HyperbolicKCenterCoreset(size=2, manifold=lorentz, backend=backend).select(x)
    assert coreset.radii[1] == 0
    assert geometry.distance(x[0], x[1], manifold=lorentz) == 0


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory as Linux reports it")
def test_memory_is_linear_in_the_rows():
    # One float32 buffer of n × m would take 160 MB. getrusage would start at the parent's peak.
    script = """
import ctypes, pathlib
ctypes.CDLL(None).mallopt(-3, 2**22)  # M_MMAP_THRESHOLD, or freed blocks count too
from torch_hypcore import HyperbolicKCenterCoreset as Module, assign, datasets
def peak():
    return int(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
x = datasets.hierarchy(100_000, dim=2).points
before = peak()
for backend in ("auto", "torch"):
    assert len(Module(size=4, backend=backend)(x)) == 4
    assign(x, x[Module(size=400, backend=backend)(x)], backend=backend)
    assert len(Module(k=8, eps=0.15, backend=backend)(x)) > 150  # so n × m would show
print((peak() - before) // 1024)
"""
    assert int(fresh.run(script)) < 100
