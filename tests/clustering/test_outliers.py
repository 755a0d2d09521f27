"""`kcenter` with outliers."""

import functools
import itertools
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.brute_force import optimal_centres
from tests.support.clipping import CLIPS
from tests.support.points import cloud, line
from torch_hypcore import assign, datasets, geometry, kcenter


@settings(max_examples=8)
@given(
    seed=st.integers(0, 999),
    k=st.integers(1, 2),
    z=st.integers(1, 2),
    radius=st.sampled_from([1e-3, 1, 12]),
)
def test_brute_force_lies_between_the_bound_and_the_radius(seed, k, z, radius):
    x = cloud(6, 2, radius, seed=seed)
    rests = itertools.combinations(range(6), 6 - z)
    optimum = min(optimal_centres(x[list(rest)], k)[1] for rest in rests)
    found = kcenter(x, k, outliers=z)
    assert found.lower_bound <= optimum <= found.radius * (1 + 1e-9)


@pytest.mark.parametrize("discrete", [False, True])
def test_the_farthest_rows_get_no_label_and_the_radius_is_that_of_the_rest(discrete):
    x = cloud(400, 3)
    found = kcenter(x, 5, discrete, outliers=0.02)
    labels, distances, _ = assign(x, found.centers)
    is_out = found.labels == -1
    assert is_out.sum() == 8
    assert distances[is_out].min() >= distances[~is_out].max() == found.radius
    assert torch.equal(found.labels[~is_out], labels[~is_out])
    assert not discrete or torch.equal(x[found.indices], found.centers)


@pytest.mark.parametrize("name", ["generated", "dblp_d10", "fashion_clipped_d128"])
def test_junk_beyond_the_rim_hardly_changes_the_radius(name, request):
    x = (
        datasets.hierarchy(5000).points
        if name == "generated"
        else request.getfixturevalue("real_data")(name)[0]
    )
    x = x[::4]
    rim, count = geometry.distance(x, 0 * x[0]).max().item() + 4, len(x) // 500
    junk = cloud(count, x.shape[1], rim, inner=rim).to(x)
    found = kcenter(torch.cat([junk, x]), 10, outliers=count)
    assert found.radius <= 1.05 * kcenter(x, 10).radius
    assert (found.labels[:count] == -1).all()


@CLIPS
def test_every_centre_keeps_a_row_however_many_outliers_are_allowed():
    found = kcenter(line(0, 1, math.nan, 5, 9), 2, outliers=100, on_invalid="clip")
    assert (found.radius, found.lower_bound) == (0, 0)
    assert sorted(found.labels.tolist()) == [-1, -1, -1, 0, 1]


def test_junk_that_forms_a_crowd_is_left_out_too():
    x = cloud(500, 3, 3)
    crowd = geometry.from_origin(cloud(1, 3, 12, inner=12), cloud(20, 3, 0.01))
    assert kcenter(torch.cat([x, crowd]), 1, outliers=20).radius <= 3


@pytest.mark.parametrize(("jitter", "strays"), [(0, 0), (1e-7, 2)])
def test_copies_that_outnumber_the_outliers_keep_their_bound(jitter, strays):
    rows = datasets.hierarchy(1000).points
    x = rows[:10].repeat(100, 1)
    x = torch.cat([x + jitter * cloud(*x.shape), rows[len(rows) - strays :]])
    found = kcenter(x, 8, outliers=3)
    assert found.lower_bound <= found.radius
    assert found.lower_bound.item() == pytest.approx(0.8415, abs=1e-4)


@settings(max_examples=20)
@given(
    places=st.lists(st.integers(-8, 8), min_size=3, max_size=6, unique=True),
    copies=st.lists(st.integers(1, 5), min_size=6, max_size=6),
    step=st.sampled_from([0, 0.01, 0.1]),
    k=st.integers(1, 3),
    z=st.integers(1, 5),
)
def test_the_bound_holds_among_copies_and_is_zero_only_with_the_optimum(places, copies, step, k, z):
    along = sorted(p + step * i for p, n in zip(places, copies, strict=False) for i in range(n))

    @functools.cache
    def optimum(start, centers, junk):
        """On a line, the first row is junk, or else it starts a centre's interval."""
        if len(along) - start <= junk:
            return 0
        choices = [optimum(start + 1, centers, junk - 1)] if junk else [math.inf]
        for last in range(start, len(along) if centers else 0):
            rest = optimum(last + 1, centers - 1, junk)
            choices.append(max((along[last] - along[start]) / 2, rest))
        return min(choices)

    bound, best = kcenter(line(*along), k, outliers=z).lower_bound, optimum(0, k, z)
    assert bound <= best
    assert (bound > 0) == (best > 0)


def test_the_bound_for_many_outliers_is_that_of_the_best_packing():
    """Every third of 4,000 evenly spaced rows makes 1,103 rows, and every fourth does not."""
    step = 0.001
    x = (step * torch.arange(4000, dtype=torch.float64) / 2).tanh()[:, None]
    found = kcenter(x, 2, outliers=1100)
    assert found.lower_bound == pytest.approx(3 * step / 2, rel=1e-5)
    assert found.radius >= (2900 / 2 - 1) * step / 2 * (1 - 1e-9)
