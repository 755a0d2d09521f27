import functools
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.brute_force import optimal_centres
from tests.support.clipping import CLIPS
from tests.support.points import COORDINATES, cloud, line
from tests.support.strategies import clouds
from torch_hypcore import enclosing_ball, geometry, kcenter

# The radius and lower bound, at k = 4 and k = 16, that a plain prototype of the search in
# docs/methods.md reached. It preceded the package and is not part of it, so these are a fixed
# yardstick, and no output of ours.
PLAIN = {
    "wordnet_nouns_d10": {4: (11.409, 11.289), 16: (11.005, 10.727)},
    "dblp_d10": {4: (2.041, 2.028), 16: (1.603, 1.401)},
    "planaria_d2": {4: (3.265, 3.182), 16: (1.719, 1.597)},
    "moments_actions_d300": {4: (6.203, 5.883), 16: (6.173, 5.846)},
    "drosophila_polar": {4: (19.712, 19.366), 16: (18.447, 18.068)},
}


def off_origin(x, space):
    dim = x.shape[1] - (space["coordinates"] == "polar")
    return geometry.from_origin(cloud(1, dim, 5, inner=5, **space), x, **space)


def assert_measured(x, result, **space):
    distances = geometry.pairwise_distance(x.double(), result.centers.double(), **space)
    own = distances.gather(1, result.labels[:, None])[:, 0]
    torch.testing.assert_close(own, distances.amin(1), rtol=1e-5, atol=0)
    assert result.radius.item() == pytest.approx(own.max().item(), rel=1e-9, abs=0)
    assert result.lower_bound <= result.radius


@pytest.mark.parametrize(("k", "moved"), [(4, False), (16, True)])
@pytest.mark.parametrize("name", PLAIN)
def test_real_embeddings(name, k, moved, real_data):
    x, space = real_data(name)
    x = off_origin(x, space) if moved else x
    result, (radius, lower_bound) = kcenter(x, k, **space), PLAIN[name][k]
    assert_measured(x, result, **space)
    assert result.radius <= 1.01 * radius
    assert result.lower_bound >= 0.99 * lower_bound


@pytest.mark.parametrize(
    ("name", "radius", "moved"), [("wordnet_nouns_d10", 11.3, True), ("dblp_d10", 1.5, False)]
)
def test_representatives_of_real_embeddings(name, radius, moved, real_data):
    x, space = real_data(name)
    assert kcenter(off_origin(x, space) if moved else x, 256, True, **space).radius <= radius


@settings(max_examples=15)
@given(seed=st.integers(0, 999), k=st.integers(1, 3), radius=st.sampled_from([1e-6, 1, 12]))
def test_the_exact_optimum_lies_between_the_bound_and_the_radius(seed, k, radius, backend):
    x = cloud(8, 2 + seed % 2, radius, seed=seed)
    result, optimum = kcenter(x, k, backend=backend), optimal_centres(x, k)[1]
    assert result.lower_bound <= optimum <= result.radius * (1 + 1e-9)
    assert result.radius <= 1.15 * optimum


@settings(max_examples=25)
@given(data=clouds(), k=st.sampled_from([1, 2, 5]), discrete=st.booleans())
def test_figures_are_measured_from_the_centres_as_returned(data, k, discrete):
    result = kcenter(data.x, k, discrete, c=data.c)
    assert_measured(data.x, result, c=data.c)
    assert len(result.centers) == min(k, len(data.x))
    if discrete:
        assert torch.equal(result.centers, data.x[result.indices])
        assert len(result.indices.unique()) == len(result.indices)


@functools.cache
def radius_in_the_unit_ball(discrete):
    return kcenter(cloud(300, 3), 4, discrete).radius.item()


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize(
    ("coordinates", "backend"), [*((name, "auto") for name in COORDINATES), ("polar", "torch")]
)
def test_centres_are_in_the_callers_coordinates(coordinates, discrete, backend):
    space = {"c": 4.0, "coordinates": coordinates}
    x = cloud(300, 3, **space)
    result = kcenter(x, 4, discrete, backend=backend, **space)
    assert_measured(x, result, **space)
    assert result.radius.item() == pytest.approx(radius_in_the_unit_ball(discrete) / 2, rel=0.01)


def test_rows_far_beyond_the_reach_of_ball_coordinates(real_data):
    x, space = real_data("internet_polar")
    result = kcenter(x, 8, **space)
    assert_measured(x, result, **space)
    assert result.radius <= 1.05 * result.lower_bound


def test_one_centre_is_exact_and_proved_so():
    x = cloud(500, 6, 2)
    result = kcenter(x, 1)
    assert result.radius.item() == pytest.approx(enclosing_ball(x).radius.item(), rel=1e-9)
    assert result.lower_bound.item() == pytest.approx(result.radius.item(), rel=1e-5)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("x", [line(), line(2), line(0, 1, 5), line(*[1, 4] * 9)], ids=len)
def test_k_distinct_rows_or_fewer_are_their_own_centres(x, discrete):
    result = kcenter(x, 3, discrete)
    assert (result.radius, result.lower_bound) == (0, 0)
    assert torch.equal(result.centers[result.labels], x)


@CLIPS
def test_rows_that_are_not_finite_get_no_label_when_clipped():
    x = line(0, math.nan, 2, 10, 11)
    result = kcenter(x, 2, on_invalid="clip")
    assert result.labels[1] == -1
    assert result.radius.item() == pytest.approx(1)
