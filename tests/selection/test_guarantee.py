"""Sizes and reported figures. test_promise.py attacks the promise itself."""

import contextlib
import math

import geoopt
import pytest
import torch

from tests.support.points import cloud, line
from torch_hypcore import HyperbolicKCenterCoreset, certify, datasets

SETTINGS = [(4, 0.1), (16, 0.25), (16, 0.1)]
# Rows kept for each of SETTINGS by a plain prototype of the near and witness rules of
# docs/proofs.md, which settles one row at a time. The prototype preceded the package and is not
# part of it, so these are a fixed yardstick for the cost of working in rounds, and no output of
# ours.
ROW_BY_ROW = {
    "wordnet_nouns_d10": (52, 24, 4438),
    "wordnet_mammals_d10": (27, 182, 831),
    "dblp_d10": (5454, 6804, 11772),
    "planaria_d2": (59, 144, 494),
    "moments_actions_d300": (339, 33, 339),
    "drosophila_polar": (13, 31, 484),
    "internet_polar": (5, 17, 39),
}


@pytest.mark.parametrize(
    ("name", "setting", "backend"),
    [
        (name, setting, backend)
        for name, sizes in ROW_BY_ROW.items()
        for setting, size in enumerate(sizes)
        for backend in ("native", "torch")
        if backend == "native" or size == min(sizes) < 2000  # the torch backend is slow
    ],
    indirect=["backend"],
)
def test_sizes_on_real_embeddings(name, setting, real_data, backend):
    (k, eps), reference = SETTINGS[setting], ROW_BY_ROW[name][setting]
    x, space = real_data(name)
    keeps_most = 2 * reference > len(x) > 5000
    with pytest.warns(UserWarning, match="over half") if keeps_most else contextlib.nullcontext():
        coreset = HyperbolicKCenterCoreset(k=k, eps=eps, backend=backend, **space).select(x)
    assert len(coreset.indices.unique()) == len(coreset.indices) <= 1.25 * reference + 2
    assert coreset.eps <= eps


def test_larger_groups_of_witnesses_compress_a_shell_in_high_dimension(backend):
    x = cloud(800, 128, 6, inner=6)
    assert len(HyperbolicKCenterCoreset(k=2, eps=0.2, backend=backend)(x)) <= 13


def test_max_size_stops_early_and_reports_what_it_proved(backend):
    x = cloud(1000, 6, 2)
    module = HyperbolicKCenterCoreset(k=4, eps=0.05, max_size=40, backend=backend)
    with pytest.warns(UserWarning, match="max_size=40 rows prove eps="):
        coreset = module.select(x)
    assert len(coreset.indices) == 40
    assert 0.05 < coreset.eps < 2


def test_certify_comes_close_to_what_select_proved(backend):
    x = datasets.hierarchy(5000).points
    indices = HyperbolicKCenterCoreset(k=4, eps=0.2, backend=backend)(x)
    assert 0.1 < certify(x, indices, 4, backend=backend) < 0.22


def test_certify_at_the_extremes(backend):
    x = line(0, 1, 3, 3, 7)
    assert certify(x, [0, 1, 2, 4], 2, backend=backend) == 0
    assert certify(x, [0, 1, 2, 4], 9, backend=backend) == 0
    for subset in ([], [0, 4], [0, 0, 0, 4], [2, 3, 4]):
        assert certify(x, subset, 2, backend=backend) == math.inf


def test_rows_that_rounding_cannot_tell_apart_are_kept(backend):
    # One ulp of angle is a distance of about 34 at this radius.
    twins = [[54.0, 1.0], [54.0, math.nextafter(1.0, 2.0)]]
    x = torch.tensor([[0.0, 0.0], [54.0, 4.0], *twins, *twins], dtype=torch.float64)
    module = HyperbolicKCenterCoreset(k=2, eps=0.1, coordinates="polar", backend=backend)
    assert sorted(module(x).tolist()) == [0, 1, 2, 3]


def test_rows_whose_distances_underflow_are_kept(backend):
    x = cloud(30, 2) * 1e-200
    coreset = HyperbolicKCenterCoreset(k=2, backend=backend).select(torch.cat([x, x]))
    assert sorted((coreset.indices % 30).tolist()) == list(range(30))
    assert coreset.eps == 0


def test_figures_are_in_the_units_of_the_manifold(backend):
    manifold = geoopt.Scaled(geoopt.PoincareBall(c=torch.tensor(4.0, dtype=torch.float64)), 3.0)
    module = HyperbolicKCenterCoreset(k=1, size=2, manifold=manifold, backend=backend)
    coreset = module.select(line(-2, 0, 6) / 2)
    assert coreset.radii[1].item() == pytest.approx(12)
    assert 6 * (1 - 1e-6) < coreset.lower_bound <= 6


def test_copies_too_far_out_for_the_near_rule_are_dropped_among_many_rows(backend):
    far = cloud(40, 2, 60, inner=59, coordinates="polar")
    x = torch.cat([cloud(4000, 2, 5, coordinates="polar"), far, far])
    module = HyperbolicKCenterCoreset(k=2, eps=0.01, coordinates="polar", backend=backend)
    kept = x[module(x)]
    assert len(kept.unique(dim=0)) == len(kept) <= 40
