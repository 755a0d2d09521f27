"""method="paper" from end to end, and the paper's theorems for both methods."""

import functools
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.adversary import cover_radius
from tests.support.brute_force import optimal_centres
from tests.support.clipping import CLIPS
from tests.support.native import BACKENDS, share_for
from tests.support.oracle import exact_distances
from tests.support.pairs import every_pair
from tests.support.points import COORDINATES, cloud, line, place, seeded
from tests.support.promise import verdict
from tests.support.strategies import clouds
from torch_hypcore import HyperbolicKCenterCoreset, certify, datasets, geometry

METHODS = ["adaptive", "paper"]


def select(x, backend, *, method="paper", c=1.0, **options):
    return HyperbolicKCenterCoreset(method=method, c=c, backend=backend, **options).select(x)


def disc(rows, radius, coordinates="ball", c=1.0):
    """Uniform in hyperbolic area."""
    share, turn = torch.rand(2, rows, generator=seeded(), dtype=torch.float64)
    angle = 2 * math.pi * turn
    heading = torch.stack([angle.cos(), angle.sin()], 1)
    return place(2 * (share.sqrt() * math.sinh(radius / 2)).asinh(), heading, coordinates, c)


@functools.cache
def solved_input(dim, k, radius, seed):
    """k + 1 outer rows, and clumps within clumps, so that even fine cells hold several rows."""
    outer = cloud(k + 1, dim, radius, inner=radius / 2, seed=seed)
    reach = radius * 0.1 ** torch.tensor([2, 3, 4, 8, 12, 13], dtype=torch.float64)
    heading = cloud(len(reach), dim, seed=seed + 9, coordinates="polar")[:, 1:]
    hub = cloud(1, dim, radius / 4, seed=seed + 20)
    x = torch.cat([outer, geometry.from_origin(hub, place(reach, heading), c=1.0)])
    return x, optimal_centres(x, k)[1]


def test_the_promise_holds_against_the_adversary(backend):
    dropped = {"grid": 0, "shells": 0}

    @settings(max_examples=share_for(backend, 40))
    @given(
        clouds(sizes=(200,), dimensions=(1, 2, 3), scales=(8.0, 0.3, 1e-9, 2.0, 14.0, 30.0)),
        st.integers(1, 3),
        st.sampled_from([0.9, 0.5, 0.2]),
    )
    def check(cloud, k, eps):
        x, c = cloud.x, cloud.c
        coreset = select(x, backend, c=c, k=k, eps=eps)
        assert coreset.eps <= eps
        assert verdict(x, coreset.indices, k, c=c) <= 1 + coreset.eps
        if len(coreset.indices) < len(x.unique(dim=0)):
            dropped["grid" if 2 * coreset.lower_bound * c**0.5 <= 1 else "shells"] += 1

    check()
    assert min(dropped.values()) >= share_for(backend, 5)


@every_pair(
    coordinates=COORDINATES,
    dtype=[torch.float32, torch.float64],
    radius=[0.4, 3.0],
    backend=BACKENDS,
)
def test_all_coordinates_drop_rows_and_keep_the_promise(coordinates, dtype, radius, backend):
    x, space = disc(3000, radius, coordinates, 2.5).to(dtype), {"coordinates": coordinates}
    indices = select(x, backend, c=2.5, k=1, eps=0.9, **space).indices
    assert indices.dtype == torch.int64
    assert len(indices.unique()) == len(indices) < 0.7 * len(x)
    assert torch.equal(
        indices[:2], select(x, backend, method="adaptive", size=2, c=2.5, **space)[0]
    )
    # One centre anywhere: the farthest row is within ε·L / 2 = ε·R_G / 4 of the farthest kept row.
    centres = cloud(200, 2, 2 * radius, coordinates=coordinates, c=2.5)
    distances = geometry.pairwise_distance(centres, x.double(), c=2.5, **space)
    excess = distances.amax(1) - distances[:, indices].amax(1)
    assert excess.max() <= 0.9 * (2 * radius / 2.5**0.5) / 4


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rows_that_rounding_cannot_separate_are_kept_and_copies_are_not(dtype, backend):
    angle = 1 + torch.finfo(dtype).eps * torch.arange(20, dtype=dtype)
    twins = torch.stack([torch.full_like(angle, 50), angle], 1)
    distinct = torch.cat([torch.tensor([[50.0, 3.0], [50.0, 5.0]], dtype=dtype), twins])
    assert exact_distances(twins[:1], twins[1:2], coordinates="polar") > 25
    coreset = select(distinct.repeat(3, 1), backend, k=2, eps=0.1, coordinates="polar")
    assert sorted((coreset.indices % 22).tolist()) == list(range(22))
    assert coreset.eps == 0


def test_a_row_on_its_anchor_needs_no_direction(backend):
    origins = torch.stack([torch.zeros(20), torch.linspace(0, 3, 20)], 1)
    x = torch.cat([origins, torch.tensor([[5.0, 1.0]])])
    module = HyperbolicKCenterCoreset(k=1, method="paper", coordinates="polar", backend=backend)
    assert module(x, start=0).tolist() == [0, 20, 1]


def test_few_distinct_rows_are_an_exact_coreset(backend):
    coreset = select(line(0, 4, 0, 4, 4, 0), backend, k=3)
    assert (coreset.indices.tolist(), coreset.eps) == ([1, 0], 0)
    assert len(select(torch.zeros(0, 2), backend, k=3).indices) == 0


@CLIPS
def test_clipped_rows_count_where_they_were_put(backend):
    x = disc(1500, 3.0)
    rim = x.norm(dim=1)[20:].max()
    x[:20] *= rim / x[:20].norm(dim=1, keepdim=True)
    given = torch.cat([2 * x[:20], x[20:], torch.full((1, 2), math.nan)])
    indices = select(given, backend, k=1, eps=0.9, on_invalid="clip").indices
    assert indices.max() < len(x)
    assert len(indices) < len(x)
    assert verdict(x, indices, 1) <= 1.45


@pytest.mark.parametrize("max_size", [3, 40])
def test_max_size_reports_what_the_rows_kept_prove(max_size, backend):
    x = cloud(400, 3, 2.0)
    with pytest.warns(UserWarning, match=f"max_size={max_size} rows prove"):
        coreset = select(x, backend, k=2, eps=0.05, max_size=max_size)
    assert len(coreset.indices.unique()) == len(coreset.indices) == max_size
    assert torch.equal(coreset.indices[:3], select(x, backend, k=2, eps=0.05).indices[:3])
    assert coreset.eps == certify(x, coreset.indices, 2, c=1.0, backend=backend)
    assert verdict(x, coreset.indices, 2) <= 1 + coreset.eps


@pytest.mark.parametrize(("radius", "k", "most"), [(0.4, 2, 400), (2.0, 1, 8000)])
def test_size_levels_off_on_uniform_discs(radius, k, most, native):
    small, large = (
        len(select(disc(n, radius), native, k=k, eps=0.5)[0]) for n in (10**5, 6 * 10**5)
    )
    assert large <= min(1.5 * small, most)


@pytest.mark.parametrize("name", ["dblp_d10", "wordnet_nouns_d10"])
def test_real_embeddings_are_kept_whole(name, real_data, native):
    x, space = real_data(name)
    coreset = select(x, native, k=16, eps=0.25, **space)
    assert torch.equal(coreset.indices.sort().values, torch.arange(len(x)))
    assert coreset.eps == 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("radius", [0.4, 4.0])
@pytest.mark.parametrize(("dim", "k"), [(1, 1), (1, 2), (1, 3), (2, 1), (2, 2), (3, 1)])
def test_optimal_centres_of_the_subset_serve_the_whole_input(dim, k, radius, method, backend):
    eps, with_drops = 0.5, 0
    for seed in range(2):
        x, optimum = solved_input(dim, k, radius, seed)
        indices = select(x, backend, method=method, k=k, eps=eps).indices
        centres, _ = optimal_centres(x[indices], k)
        assert cover_radius(x, centres) <= (1 + eps) * optimum
        with_drops += len(indices) < len(x)
    assert with_drops >= 1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("k", [2, 3, 4])
def test_every_row_of_the_lower_bound_instance_is_kept(k, dim, method, backend):
    x = datasets.lower_bound_instance(k, 0.01, dim).points
    assert len(select(x, backend, method=method, k=k, eps=0.01).indices) == len(x)
