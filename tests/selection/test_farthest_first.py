import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.native import BACKENDS
from tests.support.oracle import exact_distances
from tests.support.pairs import every_pair
from tests.support.points import COORDINATES, cloud, seeded
from torch_hypcore import HyperbolicKCenterCoreset, assign, datasets, geometry


def assert_farthest_first(coreset, distances, tolerance):
    """`distances` [m, n] are from each pick to all rows."""
    gaps = distances.cummin(0).values
    farthest = gaps.amax(1)
    picked = gaps[:-1].gather(1, coreset.indices[1:, None])[:, 0]
    assert len(coreset.indices.unique()) == len(coreset.indices)
    torch.testing.assert_close(picked, farthest[:-1], rtol=tolerance, atol=0)
    torch.testing.assert_close(coreset.radii[1:], picked, rtol=tolerance, atol=0)
    torch.testing.assert_close(coreset.cover_radius, farthest[-1], rtol=tolerance, atol=0)


def check_against_distances(x, size, backend, c=1.0):
    coreset = HyperbolicKCenterCoreset(size=size, c=c, backend=backend).select(x)
    distances = geometry.pairwise_distance(x[coreset.indices].double(), x.double(), c=c)
    assert_farthest_first(coreset, distances, 1e-12 if x.dtype == torch.float64 else 1e-5)


@pytest.mark.parametrize("coordinates", COORDINATES)
def test_picks_are_farthest_by_mpmath(coordinates, backend):
    space = {"c": 0.3, "coordinates": coordinates}
    x = cloud(60, 3, 30, **space)
    coreset = HyperbolicKCenterCoreset(size=20, backend=backend, **space).select(x)
    assert_farthest_first(coreset, exact_distances(x[coreset.indices], x, **space), 1e-12)


@settings(max_examples=40)
@given(
    rows=st.sampled_from([2, 15, 65, 700, 3001]),
    dim=st.sampled_from([1, 2, 3, 10, 17, 128]),
    radius=st.sampled_from([1e-6, 1.0, 6.0, 13.0]),
    shell=st.booleans(),
    copies=st.booleans(),
    share=st.floats(0.01, 1),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_each_pick_is_the_farthest(rows, dim, radius, shell, copies, share, dtype, backend):
    x = cloud(rows, dim, radius, inner=radius * shell).to(dtype)
    if copies:
        x = x[torch.randint(rows // 5 + 1, (rows,), generator=seeded())]
    check_against_distances(x, math.ceil(share * min(rows, 400)), backend)


@pytest.mark.parametrize(
    ("x", "c"),
    [
        pytest.param(cloud(300, 3) * 1e-25, 1.0, id="squares underflow"),
        pytest.param(cloud(300, 3) * 1e25, 1e-50, id="squares overflow"),
        pytest.param(cloud(300, 3) * 1e-25, 1e50, id="weights overflow"),
        pytest.param(torch.cat([cloud(5, 3), cloud(300, 3) * 1e-24]), 1.0, id="mixed scales"),
    ],
)
def test_float32_survives_extreme_scales(x, c, backend):
    x = x.float()
    check_against_distances(x, 50, backend, c)
    expected = geometry.pairwise_distance(x.double(), x[:40].double(), c=c).amin(1)
    found = assign(x, x[:40], c=c, backend=backend).distances
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=0)


@pytest.mark.parametrize("dim", [2, 10])
def test_a_large_hierarchy(dim, backend):
    check_against_distances(datasets.hierarchy(30_000, dim).points, 100, backend)


def test_ties_go_to_the_lowest_index_in_a_large_set(backend):
    distinct = cloud(500, 4).float()
    picks = HyperbolicKCenterCoreset(size=520, backend=backend)(distinct.repeat(20, 1))
    assert picks[:500].sort().values.tolist() == list(range(500))
    assert picks[500:].tolist() == list(range(500, 520))


@every_pair(coordinates=["ball", "hyperboloid", "polar"], threads=[1, 2, 7], backend=BACKENDS)
def test_copies_tie_wherever_they_stand(coordinates, threads, backend, set_threads):
    """torch may round differently in the last few rows of an array, or of a thread's share."""
    set_threads(threads)
    for rows, dim in [(3, 9), (21, 5), (23, 1), (50, 33), (75, 20), (90, 700), (333, 101)]:
        for dtype in (torch.float32, torch.float64):
            x = cloud(rows, dim, coordinates=coordinates).to(dtype).repeat(2, 1)
            space = {"c": 1.0, "coordinates": coordinates, "backend": backend}
            assert HyperbolicKCenterCoreset(size=min(rows, 80), **space)(x).max() < rows
            others = cloud(20, dim, seed=1, coordinates=coordinates).to(dtype)
            assert assign(others, x, **space).labels.max() < rows


@pytest.mark.parametrize("options", [{"size": 300}, {"k": 8, "eps": 0.2}])
def test_the_thread_count_changes_nothing(options, backend, set_threads):
    x = datasets.hierarchy(40_000, 24).points
    module = HyperbolicKCenterCoreset(backend=backend, **options)
    results = []
    for threads in (1, 2, 5):
        set_threads(threads)
        results.append(module(x).tolist())
    assert results[0] == results[1] == results[2]


@pytest.mark.parametrize("scale", [1.0, 1e-12])
@pytest.mark.parametrize("options", [{"size": 5}, {"k": 2}])
def test_the_first_pick(scale, options, backend):
    x, module = cloud(60, 3) * scale, HyperbolicKCenterCoreset(backend=backend, **options)
    assert module(x)[0] == x.norm(dim=1).argmax()
    assert module(x, start=17)[0] == 17
    state = torch.get_rng_state()
    firsts = [module(x, generator=seeded(seed))[0].item() for seed in (0, 0, 1, 2, 3)]
    assert firsts[0] == firsts[1]
    assert len(set(firsts)) > 2
    assert torch.equal(state, torch.get_rng_state())


def test_assign_gives_the_nearest_centre_and_the_lowest_of_equals(backend):
    x, centers = cloud(1001, 7).float(), cloud(33, 7, seed=1).repeat(2, 1)
    labels, distances, counts = assign(x, centers, backend=backend)
    expected = geometry.pairwise_distance(x, centers).min(1)
    assert torch.equal(labels, expected.indices)
    torch.testing.assert_close(distances, expected.values)
    assert counts.tolist() == [int((labels == j).sum()) for j in range(66)]
