"""The promise Φ_P(C) ≤ (1 + ε) Φ_Q(C), tested by searching for centres C that break it."""

import math
import warnings
from collections import Counter

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.adversary import cover_radius, distances, worst_ratio
from tests.support.brute_force import (
    PLANE_RESOLUTION,
    optimal_centres,
    worst_ratio_in_plane,
    worst_ratio_on_line,
)
from tests.support.native import share_for
from tests.support.promise import JUDGE_ROUNDING, assert_promise
from tests.support.strategies import LAYOUTS, Recipe, clouds, from_polar
from torch_hypcore import HyperbolicKCenterCoreset, certify

ks = st.integers(1, 4)
epsilons = st.sampled_from([0.25, 0.02, 0.1, 0.5, 0.9])
PLANE_SCALES = (2.0, 1e-9, 0.3, 4.0)


def select(x, backend, *, c=1.0, **options):
    return HyperbolicKCenterCoreset(c=c, backend=backend, **options).select(x)


def what_was_at_stake(cloud, coreset):
    """Labels to count, since a subset that drops nothing keeps the promise for free."""
    gap = cover_radius(cloud.x, cloud.x[coreset.indices], c=cloud.c)
    near_rule_reach = float(coreset.eps * coreset.lower_bound)
    labels = {
        "dropped rows": gap > 0 and math.isfinite(coreset.eps),
        "beat the near rule": gap > 1.01 * near_rule_reach,
    }
    return [label for label, applies in labels.items() if applies]


def test_guarantee_mode_keeps_its_promise(backend):
    seen = Counter()

    @settings(max_examples=share_for(backend, 60))
    @given(clouds(), ks, epsilons)
    def check(cloud, k, eps):
        coreset = select(cloud.x, backend, c=cloud.c, k=k, eps=eps)
        assert coreset.eps <= eps
        assert_promise(cloud.x, coreset.indices, k, coreset.eps, c=cloud.c)
        seen.update(what_was_at_stake(cloud, coreset))

    check()
    assert seen["dropped rows"] >= share_for(backend, 30)
    assert seen["beat the near rule"] >= share_for(backend, 15)


@pytest.mark.parametrize(
    ("cloud", "k", "eps"),
    [
        (Recipe("shell", 300, 128, 6.0), 2, 0.2),
        (Recipe("shell", 200, 32, 14.0, c=0.37, dtype=torch.float32), 3, 0.1),
        (Recipe("tree", 200, 10, 30.0, c=2.5), 4, 0.05),
        (Recipe("scatter", 200, 2, 1e-9), 2, 0.25),
        (Recipe("far cluster", 200, 3, 30.0), 2, 0.5),
    ],
    ids=["wide shell", "float32 shell", "deep tree", "tiny disc", "far cluster"],
)
def test_promise_holds_where_the_near_rule_is_not_enough(backend, cloud, k, eps):
    coreset = select(cloud.x, backend, c=cloud.c, k=k, eps=eps)
    assert "beat the near rule" in what_was_at_stake(cloud, coreset)
    assert_promise(cloud.x, coreset.indices, k, coreset.eps, c=cloud.c)


def test_a_run_cut_by_max_size_keeps_the_promise_it_reports(backend):
    seen = Counter()

    @settings(max_examples=share_for(backend, 35))
    @given(clouds(sizes=[200]), ks, st.integers(1, 6))
    def check(cloud, k, spare):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            coreset = select(cloud.x, backend, c=cloud.c, k=k, eps=0.02, max_size=k + spare)
        assert len(coreset.indices) <= k + spare
        assert_promise(cloud.x, coreset.indices, k, coreset.eps, c=cloud.c)
        if coreset.eps > 0.02:
            assert [warning.category for warning in caught] == [UserWarning]
            seen.update(what_was_at_stake(cloud, coreset))

    check()
    assert seen["dropped rows"] >= share_for(backend, 10)
    assert seen["beat the near rule"] >= share_for(backend, 5)


def test_budget_mode_keeps_the_promise_it_reports(backend):
    seen = Counter()

    @settings(max_examples=share_for(backend, 25))
    @given(clouds(), ks, st.integers(1, 30))
    def check(cloud, k, spare):
        coreset = select(cloud.x, backend, c=cloud.c, k=k, size=k + spare)
        assert_promise(cloud.x, coreset.indices, k, coreset.eps, c=cloud.c)
        seen.update(what_was_at_stake(cloud, coreset))

    check()
    assert seen["dropped rows"] >= share_for(backend, 15)
    assert seen["beat the near rule"] >= share_for(backend, 8)


def test_certify_is_right_about_random_subsets(backend):
    proved = []

    @settings(max_examples=share_for(backend, 25))
    @given(clouds(), ks, st.integers(1, 14))
    def check(cloud, k, spare):
        generator = torch.Generator().manual_seed(cloud.seed)
        kept = torch.randperm(cloud.n, generator=generator)[: k + spare]
        eps = certify(cloud.x, kept, k, c=cloud.c, backend=backend)
        assert_promise(cloud.x, kept, k, eps, c=cloud.c)
        proved.append(float(eps))

    check()
    assert sum(0 < eps < 2 for eps in proved) >= share_for(backend, 8)


def line(*positions, direction=(1.0, 0.0)):
    return torch.from_numpy(from_polar(positions, direction))


def pyramid(corners, radius, height, *, dimension):
    """A regular simplex around the origin and an apex above it, turned at random.

    Near the origin the corners are witnesses for the apex with nothing to spare: the worst ratio
    is √(1 + height²), exactly what the rule for g = corners - 1 proves.
    """
    directions = np.eye(corners + 1)
    directions[:corners, :corners] -= 1 / corners
    rows = from_polar([radius] * corners + [radius * height], directions)
    turn, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(dimension, corners + 1)))
    return torch.from_numpy(rows @ turn.T)


# Each has a row that may go at ε = 0.2 and must stay at ε = 0.1.
planted = pytest.mark.parametrize(
    ("x", "k"),
    [
        pytest.param(line(-8, -6, 5, 5.19), 2, id="line"),
        pytest.param(line(-8e-9, -6e-9, 5e-9, 5.19e-9), 2, id="tiny line"),
        pytest.param(line(-28, -26, 25, 25.19, direction=np.ones(16)), 2, id="far line"),
        pytest.param(pyramid(2, 1e-9, 0.64, dimension=3), 1, id="tiny triangle"),
        pytest.param(pyramid(2, 0.3, 0.64, dimension=3), 1, id="curved triangle"),
        pytest.param(pyramid(3, 0.1, 0.64, dimension=4).float(), 1, id="three witnesses"),
        pytest.param(pyramid(5, 0.1, 0.64, dimension=10), 1, id="five witnesses"),
        pytest.param(pyramid(9, 0.1, 0.64, dimension=128), 1, id="nine witnesses"),
    ],
)


@planted
def test_adversary_breaks_a_subset_built_with_doubled_eps(backend, x, k):
    kept = select(x, backend, k=k, eps=0.2).indices
    assert 1.15 < worst_ratio(x, kept, k) <= 1.2


@planted
def test_planted_row_stays_when_eps_is_just_too_small(backend, x, k):
    eps = worst_ratio(x, range(len(x) - 1), k) - 1.0001
    assert len(select(x, backend, k=k, eps=eps).indices) == len(x)


@planted
def test_certify_admits_the_cost_of_the_planted_row(backend, x, k):
    kept = torch.arange(len(x) - 1)
    assert_promise(x, kept, k, certify(x, kept, k, backend=backend))


@pytest.mark.parametrize(
    ("inputs", "judge"),
    [
        (clouds(sizes=[8], dimensions=[1]), worst_ratio_on_line),
        (clouds(sizes=[7], dimensions=[2], scales=PLANE_SCALES), worst_ratio_in_plane),
    ],
    ids=["line", "plane"],
)
def test_promise_holds_against_brute_force(backend, inputs, judge):
    seen = Counter()

    @settings(max_examples=share_for(backend, 30))
    @given(inputs, st.integers(1, 3), epsilons)
    def check(cloud, k, eps):
        for options in ({"eps": eps}, {"size": k + 2}):
            coreset = select(cloud.x, backend, c=cloud.c, k=k, **options)
            assert_promise(cloud.x, coreset.indices, k, coreset.eps, c=cloud.c, judge=judge)
            seen.update(what_was_at_stake(cloud, coreset))

    check()
    assert seen["dropped rows"] >= share_for(backend, 20)
    assert seen["beat the near rule"] >= share_for(backend, 8)


@settings(max_examples=12)
@given(clouds(sizes=[9]), st.integers(1, 3), epsilons)
def test_lower_bound_and_coreset_solution_enclose_the_optimum(backend, cloud, k, eps):
    coreset = select(cloud.x, backend, c=cloud.c, k=k, eps=eps)
    _, optimum = optimal_centres(cloud.x, k, c=cloud.c)
    assert optimum / 2.001 <= coreset.lower_bound <= optimum

    centres, _ = optimal_centres(cloud.x[coreset.indices], k, c=cloud.c)
    # Far out, rounding a centre to float64 moves it, which is not the coreset's doing.
    rounding = distances(centres, np.nextafter(centres, 0), c=cloud.c).diagonal().max()
    assert cover_radius(cloud.x, centres, c=cloud.c) <= (1 + coreset.eps) * optimum + rounding


@pytest.mark.parametrize(
    ("dimension", "scales", "judge", "judge_error"),
    [
        (1, (1e-9, 2.0, 14.0, 30.0), worst_ratio_on_line, JUDGE_ROUNDING),
        (2, PLANE_SCALES, worst_ratio_in_plane, PLANE_RESOLUTION),
    ],
    ids=["line", "plane"],
)
def test_adversary_comes_close_to_brute_force_and_never_passes_it(
    dimension, scales, judge, judge_error
):
    shares = []
    for seed, layout in enumerate(LAYOUTS):
        for scale in scales:
            x, k = Recipe(layout, 7, dimension, scale, c=0.37, seed=seed).x, 1 + seed % 3
            found, worst = (ratio(x, range(5), k, c=0.37) for ratio in (worst_ratio, judge))
            assert found <= worst * (1 + judge_error)
            if 1.01 < worst < math.inf:
                shares.append((found - 1) / (worst - 1))
    assert len(shares) >= 12
    assert np.quantile(shares, 0.1) >= 0.97


def test_exact_solver_finds_known_optima():
    _, radius = optimal_centres(line(-8, -6, 0, 3, 5, 9.5), 3)
    assert radius == pytest.approx(2.25, rel=1e-12)

    x = pyramid(5, 3.0, 0.5, dimension=10)
    centres, radius = optimal_centres(x / 2, 1, c=4.0)
    assert radius == pytest.approx(1.5, rel=1e-12)
    assert np.abs(centres).max() < 1e-12
