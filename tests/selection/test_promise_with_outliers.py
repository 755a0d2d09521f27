"""The bound with z outliers, against judges that know nothing of its proof.

Centres leave out some z kept rows. If the rest keep the plain bound for all other rows, whichever z
those are, the bound with outliers follows. So the judges attack that.
"""

import itertools
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.adversary import worst_ratio
from tests.support.brute_force import worst_ratio_in_plane, worst_ratio_on_line
from tests.support.points import cloud, line, seeded
from tests.support.promise import assert_promise
from torch_hypcore import (
    HyperbolicKCenterCoreset,
    assign,
    certify,
    datasets,
    distributed,
    kcenter,
    ops,
)
from torch_hypcore.rows.conversion import Options
from torch_hypcore.selection.guarantee import objective, proofs


def assert_holds(x, kept, k, eps, left_out, judge=worst_ratio):
    assert len(kept.unique()) == len(kept)
    for some in left_out:
        rest = torch.ones(len(x), dtype=torch.bool)
        rest[kept[list(some)]] = False
        assert_promise(x[rest], (rest.cumsum(0) - 1)[kept[rest[kept]]], k, eps, judge=judge)


@settings(max_examples=8)
@given(
    seed=st.integers(0, 999),
    k=st.integers(1, 2),
    z=st.integers(1, 2),
    scale=st.sampled_from([0.01, 3, 25]),
)
def test_on_a_line_exactly(seed, k, z, scale, backend):
    positions = scale * (torch.randint(14, (16,), generator=seeded(seed)) / 14 - 0.5)
    x = line(*positions.tolist())[:, :1]
    found = HyperbolicKCenterCoreset(k=k, eps=0.9, outliers=z, backend=backend).select(x)
    for kept, eps in ((found.indices, found.eps), (found.indices[:6], None)):
        eps = certify(x, kept, k, outliers=z, backend=backend) if eps is None else eps
        every = itertools.islice(itertools.combinations(range(len(kept)), z), 12)
        assert_holds(x, kept, k, eps, every, worst_ratio_on_line)


@pytest.mark.parametrize("seed", range(3))
def test_in_the_plane_by_brute_force(seed, backend):
    x = cloud(25, 2, 4, seed=seed)
    found = HyperbolicKCenterCoreset(k=1, eps=0.5, outliers=1, backend=backend).select(x)
    assert len(found.indices) < 12
    every = itertools.combinations(range(len(found.indices)), 1)
    assert_holds(x, found.indices, 1, found.eps, every, worst_ratio_in_plane)


@pytest.mark.parametrize("route", ["module", "capped", "ranks"])
@pytest.mark.filterwarnings("ignore:max_size")
def test_against_the_adversary(route, backend):
    x, options = (
        datasets.hierarchy(600, dim=3).points.double(),
        {"max_size": 9} if route == "capped" else {},
    )
    module = HyperbolicKCenterCoreset(k=2, eps=0.15, outliers=3, backend=backend, **options)
    found = distributed.select(module, x) if route == "ranks" else module.select(x)
    assert len(found.indices) < 200
    assert found.eps <= 0.15 or route == "capped"
    assert_holds(x, found.indices, 2, found.eps, [(0, 1, 2), (-1, -2, -3)])


def test_teams_hold_whichever_rows_are_left_out(backend):
    """The rows kept lie in two clumps on a line, so no single team would do."""
    draws, eps = torch.rand(20, generator=seeded()), 0.2
    x = line(*torch.cat([draws[:4] - 9, draws[4:8] + 8, 24 * draws[8:] - 12]).tolist())[:, :1]
    points = Options().convert(x).points
    kept = ops.Witnesses(points.cut(0, 8), (math.sinh((1 + eps) * 4) / math.sinh(4)) ** 2, 0.0)
    served, members = ops.find_witnesses(points.cut(8, 20), kept, 1, 8, backend, extra=4)
    assert 0 < served.count_nonzero() < 12
    for own in members[served > 0]:
        assert own[:5].min() == -1
        assert own[own >= 0].bincount().max() == 1
    x, every = torch.cat([x[:8], x[8:][served > 0]]), itertools.combinations(range(8), 3)
    assert_holds(x, torch.arange(8), 1, eps, every, worst_ratio_on_line)


@pytest.mark.parametrize(("k", "dim", "extra"), [(1, 2, 5), (3, 5, 9)])
def test_the_backends_find_the_same_teams(k, dim, extra, native):
    points = Options().convert(cloud(200, dim, 9)).points
    terms = points.cut(120, 200), ops.Witnesses(points.cut(0, 120), 3.0, 0.0), k, 8
    found, plain = (ops.find_witnesses(*terms, name, extra=extra) for name in (native, "torch"))
    torch.testing.assert_close(found, plain)
    assert 0 < found[0].count_nonzero() < 80


@pytest.mark.parametrize("witnesses", [1, 64], ids=["layers", "teams"])
def test_many_outliers_on_a_line_exactly(witnesses, monkeypatch, backend):
    monkeypatch.setattr(proofs, "_LAYER_WITNESSES", witnesses)
    monkeypatch.setattr(objective, "_TRIAL_STEPS", 0)
    x = line(*(20 * torch.rand(16, generator=seeded()) - 10).tolist())[:, :1]
    module = HyperbolicKCenterCoreset(k=1, eps=0.3, outliers=3, backend=backend)
    found = module.select(x, initial=[3])
    kept = torch.cat([found.indices, torch.tensor([3])])
    assert len(kept) < len(x)
    every = itertools.combinations(range(len(kept)), 3)
    assert_holds(x, kept, 1, found.eps, every, worst_ratio_on_line)


@pytest.mark.parametrize("layered", [False, True], ids=["teams", "layers"])
def test_no_centre_on_a_grid_leaves_a_dropped_row_too_far(layered, monkeypatch, native):
    if layered:
        monkeypatch.setattr(proofs, "_LAYER_WITNESSES", 1)
        monkeypatch.setattr(objective, "_TRIAL_STEPS", 0)
    for seed, z in enumerate((2, 3, 4, 5, 2, 3)):
        positions = 4 * torch.rand(60, generator=seeded(seed), dtype=torch.float64) - 2
        initial = positions.argmax()[None]
        module = HyperbolicKCenterCoreset(k=1, eps=0.1, outliers=z)
        found = module.select(line(*positions.tolist()), initial=initial)
        kept = torch.cat([found.indices, initial])
        assert len(kept.unique()) == len(kept) < len(positions)
        table = (torch.linspace(-3, 3, 601)[:, None] - positions).abs()
        radii = table[:, kept].topk(z + 1).values[:, -1]
        assert found.lower_bound <= radii.min()
        assert (table.index_fill(1, kept, 0).amax(1) <= 1.1 * radii).all()


def test_the_size_grows_about_in_step_with_the_outliers(real_data, native):
    x, space = real_data("wordnet_nouns_d10")
    plain, many = (len(HyperbolicKCenterCoreset(k=4, outliers=z, **space)(x)) for z in (0, 15))
    assert many < 16 * plain


def test_wide_rows_shrink_with_dozens_of_outliers(native):
    x = datasets.hierarchy(2500, dim=384).points
    by_default, unlimited = (
        HyperbolicKCenterCoreset(k=4, outliers=60, max_size=size)(x) for size in (None, len(x))
    )
    assert len(by_default) <= 1.05 * len(unlimited) < len(x) / 2


def test_rows_that_the_anchors_settle_need_no_layers(native):
    x = cloud(300, 64, 9, inner=9)
    assert len(HyperbolicKCenterCoreset(k=4, eps=0.5, outliers=40)(x)) == 4 + 40 + 1


def test_too_many_outliers_are_named_and_each_cure_works(native):
    x = datasets.hierarchy(5000).points
    with pytest.warns(UserWarning, match="over half.* as outliers is large") as said:
        found = HyperbolicKCenterCoreset(k=4, outliers=0.04).select(x)
    assert (len(said), len(found.indices.unique()), found.eps) == (1, len(x), 0)
    for cured in ({"k": 4, "outliers": 5}, {"k": 4, "eps": 0.5}, {"size": 100}):
        assert len(HyperbolicKCenterCoreset(**{"outliers": 0.04, **cured})(x)) < len(x) / 2


def test_the_judges_refute_a_coreset_that_was_made_without_outliers():
    x = line(*range(21))[:, :1]
    found = HyperbolicKCenterCoreset(k=1, eps=0.1).select(x)
    with pytest.raises(AssertionError):
        assert_holds(x, found.indices, 1, 0.1, [(0,)], worst_ratio_on_line)
    assert certify(x, found.indices, 1, outliers=1) > 0.1


def test_copies_are_kept_until_the_outliers_cannot_take_them_all(backend):
    x = line(*[0] * 9, *[4] * 9, 7)
    for k in (2, 5):
        found = HyperbolicKCenterCoreset(k=k, outliers=2, backend=backend).select(x)
        assert (found.indices // 9).bincount().tolist()[:2] >= [3, 3]
        assert len(found.indices) <= k + 5
        assert 18 in found.indices
    assert len(HyperbolicKCenterCoreset(k=2, outliers=3, backend=backend)(x[:5])) == 5
    assert certify(x, [0, 0, 0, 9, 9, 9, 18], 1, outliers=2, backend=backend) == torch.inf


def test_a_share_counts_each_sets_own_unmasked_rows():
    x, mask = cloud((2, 200), 2), torch.arange(200) < torch.tensor([[200], [100]])
    together = HyperbolicKCenterCoreset(k=2, eps=0.3, outliers=0.02)(x, mask=mask)
    for own, rows, z in zip(together, (x[0], x[1, :100]), (4, 2), strict=True):
        assert (
            own[own >= 0].tolist()
            == HyperbolicKCenterCoreset(k=2, eps=0.3, outliers=z)(rows).tolist()
        )


def test_centres_fitted_to_the_coreset_serve_all_rows():
    x = torch.cat([cloud(6, 10, 16, inner=16), datasets.hierarchy(5000).points.double()])
    kept = HyperbolicKCenterCoreset(k=4, eps=0.2, outliers=6)(x)
    fit = kcenter(x[kept], 4, outliers=6)
    assert len(kept) < 500
    assert assign(x, fit.centers).distances.topk(7).values[-1] <= 1.2 * fit.radius
