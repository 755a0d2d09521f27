"""`initial`, `pool` and `on_invalid="clip"`."""

import math

import geoopt
import pytest
import torch

from tests.support.adversary import worst_ratio
from tests.support.clipping import CLIPS
from tests.support.native import BACKENDS
from tests.support.pairs import every_pair
from tests.support.points import COORDINATES, cloud, line, place, seeded
from torch_hypcore import HyperbolicKCenterCoreset, assign, certify, datasets, geometry
from torch_hypcore.rows.conversion import Options
from torch_hypcore.selection.guarantee.rules import Rounding


def test_a_subset_grows_as_one_traversal_would(backend):
    x, module = cloud(2000, 5), HyperbolicKCenterCoreset(size=100, backend=backend)
    whole = module.select(x)
    rest = module.select(x, initial=whole.indices[:30].repeat(2), size=70)
    assert torch.equal(rest.indices, whole.indices[30:])
    torch.testing.assert_close(rest.radii, whole.radii[30:])
    torch.testing.assert_close(rest.cover_radius, whole.cover_radius)


def test_an_initial_row_may_lie_far_from_all_others(backend):
    x = line(0.01, 0.02, 15).float()
    coreset = HyperbolicKCenterCoreset(size=2, backend=backend).select(x, initial=[2])
    assert coreset.radii.tolist() == pytest.approx([14.99, 0.01], rel=1e-2)


def test_initial_rows_are_not_returned_even_when_rows_run_out(backend):
    module = HyperbolicKCenterCoreset(size=9, backend=backend)
    assert module(line(0, 0, 2, 2), initial=[0]).tolist() == [2, 1, 3]
    assert module(line(0, 1), initial=[1, 0]).tolist() == []


@every_pair(seed=range(3), method=["adaptive", "paper"], backend=BACKENDS)
def test_the_promise_covers_initial_and_result_together(seed, method, backend):
    x = cloud(400, 2, 7, seed=seed)
    initial = torch.randperm(400, generator=seeded(seed))[:25]
    module = HyperbolicKCenterCoreset(k=2, eps=0.2, method=method, backend=backend)
    coreset = module.select(x, initial=initial)
    kept = torch.cat([initial, coreset.indices])
    assert len(kept.unique()) == len(kept)
    assert worst_ratio(x, kept, 2, seed=seed) <= 1 + coreset.eps <= 1.2


@pytest.mark.parametrize("method", ["adaptive", "paper"])
def test_max_size_does_not_count_initial_rows(method, backend):
    x, initial = cloud(300, 6, 1.5), torch.arange(40)
    module = HyperbolicKCenterCoreset(k=2, eps=0.05, max_size=10, method=method, backend=backend)
    with pytest.warns(UserWarning, match="max_size=10"):
        coreset = module.select(x, initial=initial)
    assert len(coreset.indices) == 10
    assert worst_ratio(x, torch.cat([initial, coreset.indices]), 2) <= 1 + coreset.eps


def test_a_budget_is_certified_together_with_initial_rows(backend):
    x, initial = cloud(300, 3), torch.arange(20)
    coreset = HyperbolicKCenterCoreset(size=2, k=3, backend=backend).select(x, initial=initial)
    assert coreset.eps == certify(x, torch.cat([initial, coreset.indices]), 3, backend=backend)
    assert coreset.eps < math.inf


def test_a_pool_keeps_junk_out(backend):
    x = torch.cat([cloud(200, 10, 13, inner=12.5).float(), datasets.hierarchy(19_800).points])

    def junk_share(**options):
        picks = HyperbolicKCenterCoreset(size=256, **options, backend=backend)(
            x, generator=seeded()
        )
        return (picks < 200).float().mean()

    assert junk_share(pool=4) < 0.1 < 0.5 < junk_share()


def test_only_a_pool_without_a_generator_uses_the_global_state():
    x, pooled = cloud(500, 3), HyperbolicKCenterCoreset(size=10, pool=3)
    torch.manual_seed(0)
    before = torch.get_rng_state()
    HyperbolicKCenterCoreset(size=10, k=2).select(x), HyperbolicKCenterCoreset(k=2)(x)
    pooled(x, generator=seeded())
    assert torch.equal(torch.get_rng_state(), before)
    first, second = pooled(x), pooled(x)
    torch.manual_seed(0)
    assert pooled(x).tolist() == first.tolist() != second.tolist()


@pytest.mark.parametrize("batch", [None, [0] * 500], ids=["plain", "ragged"])
def test_a_pool_holds_the_start_and_no_initial_row(batch, backend):
    x, module = cloud(500, 3), HyperbolicKCenterCoreset(size=4, pool=1, backend=backend)
    assert module(x, start=123, batch=batch, generator=seeded())[0] == 123
    coreset = module.select(x, initial=torch.arange(490), batch=batch, generator=seeded())
    assert len(coreset.indices) == 4
    assert coreset.indices.min() >= 490
    cover = assign(x, torch.cat([x[:490], x[coreset.indices]])).distances.max()
    assert coreset.cover_radius.item() == pytest.approx(cover.item())


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"size": 3, "pool": 0.5}, ValueError, "pool=0.5"),
        ({"size": 3, "pool": math.nan}, ValueError, "pool=nan"),
        ({"size": 3, "pool": True}, TypeError, "pool=True"),
        ({"k": 3, "pool": 4}, ValueError, "pool=4 belongs to the budget mode"),
    ],
)
def test_bad_pools(options, error, message):
    with pytest.raises(error, match=message):
        HyperbolicKCenterCoreset(**options)


@pytest.mark.parametrize("coordinates", COORDINATES)
@pytest.mark.parametrize("options", [{"size": 30, "k": 2}, {"k": 2}], ids=str)
@CLIPS
def test_an_outside_row_lies_as_far_out_as_the_outermost_valid_one(coordinates, options, backend):
    radius, heading = cloud(60, 3, 4, coordinates="polar").split([1, 3], 1)
    radius = radius[:, 0].index_fill(0, torch.tensor([9, 20, 33]), 5.0)
    x = place(radius, heading, coordinates, c=0.5)
    spoiled = x.clone()
    spoiled[[20, 33]] = place(
        torch.tensor([400.0] * 2).double(), heading[[20, 33]], coordinates, 0.5
    )
    spoiled[33] *= 1.5 if coordinates == "ball" else 1
    spoiled[20] *= 1.001 if coordinates == "ball" else 1
    space = {"c": 0.5, "coordinates": coordinates, "backend": backend}
    found = HyperbolicKCenterCoreset(**options, **space, on_invalid="clip").select(spoiled, start=0)
    torch.testing.assert_close(
        found, HyperbolicKCenterCoreset(**options, **space).select(x, start=0)
    )


def test_a_clipped_row_that_rounds_onto_itself_counts_as_rounded(backend):
    x = torch.tensor([[1 - 2.0**-24, 2.0**-11.5 * (1 - 1e-5)], [1, 0]])
    both, valid = (Options(on_invalid="clip", backend=backend).convert(rows) for rows in (x, x[:1]))
    assert torch.equal(both.points.z, x)
    assert Rounding.of(both).slack > 1 / both.points.w.max() > Rounding.of(valid).slack


@CLIPS
def test_without_a_valid_row_the_rim_is_at_12_2(backend):
    module = HyperbolicKCenterCoreset(size=2, c=4.0, on_invalid="clip", backend=backend)
    radii = module.select(torch.tensor([[3.0, 0], [-1, 0]], dtype=torch.float64)).radii
    assert radii[1].item() == pytest.approx(12.2)


@CLIPS
def test_rows_that_are_not_finite_come_last_and_count_toward_no_figure(backend):
    x = torch.cat([torch.tensor([[math.nan, 0], [math.inf, 1]]), line(0, 1, 3, 7).float()])
    options = {"on_invalid": "clip", "backend": backend}
    assert HyperbolicKCenterCoreset(size=6, **options)(x, start=0).tolist() == [5, 2, 4, 3, 0, 1]
    for pool in (None, 2):
        coreset = HyperbolicKCenterCoreset(size=2, k=1, pool=pool, **options).select(x)
        clean = HyperbolicKCenterCoreset(size=2, k=1, backend=backend).select(x[2:])
        torch.testing.assert_close(coreset._replace(indices=coreset.indices - 2), clean)
    assert HyperbolicKCenterCoreset(k=1, **options)(x).tolist() == [5, 2]
    assert HyperbolicKCenterCoreset(size=1, **options)(x, initial=[0, 5]).tolist() == [2]
    assert assign(x, x[[2, 5]], **options).labels.tolist() == [-1, -1, 0, 0, 0, 1]


@CLIPS
def test_bfloat16_rows_on_the_boundary_are_ordinary_input(backend):
    ball = geoopt.PoincareBall().bfloat16()
    tangents = 3 * torch.randn(500, 16, generator=seeded())
    x = ball.expmap0(tangents.bfloat16(), project=False)
    with pytest.raises(ValueError, match="rounding"):
        HyperbolicKCenterCoreset(size=50, manifold=ball, backend=backend)(x)
    module = HyperbolicKCenterCoreset(
        size=50, k=2, manifold=ball, on_invalid="clip", backend=backend
    )
    coreset = module.select(x)
    inside = x[x.double().norm(dim=1) < 1].double()
    rim = geometry.distance(inside, torch.zeros(16).double(), c=1.0).max()
    assert len(coreset.indices.unique()) == 50
    assert rim < coreset.radii[1] <= 2 * rim
