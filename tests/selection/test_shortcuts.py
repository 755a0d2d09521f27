"""The guarantee mode's ways around long work keep its bound: small sets, regions, keeping all."""

import pytest
import torch

from tests.support.adversary import distances
from tests.support.points import COORDINATES, cloud, line, seeded
from tests.support.promise import assert_promise
from torch_hypcore import HyperbolicKCenterCoreset, certify, datasets, ops
from torch_hypcore.geometry.points import Points
from torch_hypcore.rows.conversion import Options
from torch_hypcore.selection.guarantee import proofs, regions

KEEPS_MOST = "the guarantee mode kept over half"


def counted(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *a, **k: calls.append(a) or function(*a, **k))
    return calls


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("k", "extra"), [(1, 1), (3, 1), (2, 3), (1, 4)])
def test_thinning_agrees_with_the_torch_version(k, extra, dtype, native):
    points = Options().convert(cloud(200, 3, 9).to(dtype)).points
    ends, fixed = torch.tensor([0, 90, 90, 91, 200]), torch.tensor([k + extra, 0, 1, 20])
    limits = torch.tensor([[9.0, 0.3], [1, 0], [1, 0], [30, 0]], dtype=torch.float64)
    quick, plain = (
        ops.thin_sets(points, ends, fixed, limits, 0.0, k, extra, name)
        for name in (native, "torch")
    )
    assert torch.equal(quick, plain)
    assert 20 < quick.sum() < 170


@pytest.mark.parametrize("coordinates", COORDINATES)
def test_groups_of_all_sizes_give_what_each_gives_alone(coordinates, native):
    lengths = torch.tensor([8, 1, 1537, 3, 60, 1536])
    batch = torch.repeat_interleave(lengths)[torch.randperm(lengths.sum(), generator=seeded())]
    x = cloud(len(batch), 2, 8, coordinates=coordinates)
    module = HyperbolicKCenterCoreset(k=2, eps=0.25, coordinates=coordinates)
    found = module.select(x, batch=batch)
    assert (batch[found.indices].diff() >= 0).all()
    for group in range(len(lengths)):
        own = (batch == group).nonzero()[:, 0]
        alone = module.select(x[own])
        assert torch.equal(found.indices[batch[found.indices] == group], own[alone.indices])
        assert (found.eps[group], found.lower_bound[group]) == (alone.eps, alone.lower_bound)


def test_small_sets_keep_the_bound_and_drop_copies(native):
    x = cloud((4, 40), 2, 7)
    x[1], x[2, 20:] = line(*[0, 3] * 20), x[2, :20]
    found = HyperbolicKCenterCoreset(k=2, eps=0.25).select(x)
    assert found.valid.sum(1)[1] == 2
    assert found.eps.tolist() == [0.25, 0, 0.25, 0.25]
    for rows, picks, valid, eps in zip(x, found.indices, found.valid, found.eps, strict=True):
        assert len(rows[picks[valid]].unique(dim=0)) == valid.sum() <= 20
        assert_promise(rows, picks[valid], 2, eps)


@pytest.mark.parametrize("outliers", [None, 2])
def test_regions_keep_the_bound_and_few_more_rows(outliers, monkeypatch, native):
    x = datasets.hierarchy(4000, 4).points
    module = HyperbolicKCenterCoreset(k=6, eps=0.02, outliers=outliers)
    monkeypatch.setattr(regions, "shared_rows", lambda kept: 32)
    by_rounds = module(x)
    monkeypatch.setattr("torch_hypcore.selection.guarantee.adaptive.shared_rows", lambda kept: 32)
    monkeypatch.setattr(regions, "_LONG_WORK", 0)
    monkeypatch.setattr(regions, "_KEPT_IN_REGION", (32, 64))
    calls = counted(monkeypatch, ops, "thin_sets")
    found = module.select(x)
    assert len(calls[0][1]) > 4  # several regions
    assert len(found.indices.unique()) == len(found.indices) < min(len(x) / 2, 2 * len(by_rounds))
    if outliers is None:
        assert_promise(x, found.indices, 6, found.eps)
    assert certify(x, found.indices, 6, outliers=outliers) <= 1.5 * found.eps


def test_rows_that_cannot_go_are_kept_at_once(monkeypatch, backend):
    monkeypatch.setattr(regions, "_LONG_WORK", 0)
    x, calls = cloud(3000, 100, 3, inner=3).float(), counted(monkeypatch, ops, "nearest")
    found = HyperbolicKCenterCoreset(k=4, eps=0.05, backend=backend).select(x)
    assert (len(found.indices.unique()), found.eps) == (len(x), 0)
    assert sum(len(rows) * len(anchors) for rows, anchors, *_ in calls) < len(x) ** 2 / 4


def test_keeping_most_of_a_large_input_warns_and_each_cure_works(native):
    x = cloud(5000, 10, 1.6, inner=1.2).float()
    with pytest.warns(UserWarning, match=f"{KEEPS_MOST}.*raise eps, lower k, or pass size") as said:
        assert len(HyperbolicKCenterCoreset(k=16, eps=0.15)(x)) > len(x) / 2
    assert len(said) == 1
    for cured in ({"k": 16, "eps": 0.8}, {"k": 1, "eps": 0.15}, {"k": 16, "size": 100}):
        assert len(HyperbolicKCenterCoreset(**cured)(x)) < len(x) / 2


@pytest.mark.parametrize(("length", "dim"), [(1, 3), (2, 1), (17, 5), (50, 67)])
def test_the_separation_of_each_set_is_its_least_distance(length, dim, backend):
    x = cloud((3, length), dim, 9).float()
    x[2, -1] = x[2, 0]
    flat = Options().convert(x.flatten(0, 1)).points
    found = ops.separations(Points(flat.z.view_as(x), flat.w.view(3, -1)), 0.0, backend)
    tables = torch.stack([torch.tensor(distances(own, own)).fill_diagonal_(torch.inf) for own in x])
    torch.testing.assert_close(2 * found.asinh(), tables.amin((1, 2)), rtol=1e-6, atol=0)


@pytest.mark.parametrize("spread", [1, 1e-3], ids=["apart", "tight clusters"])
def test_witnesses_of_wide_rows_obey_the_rule_and_few_are_missed(spread, native):
    x = datasets.hierarchy(300, 67).points[torch.randperm(300, generator=seeded())]
    x = torch.cat([x[:200], x[:200].lerp(x[100:], spread)])
    points, table = Options().convert(x).points, (torch.tensor(distances(x, x)) / 2).sinh()
    terms = points.cut(150, 400), ops.Witnesses(points.cut(0, 150), 1.5, 0.0), 6, 1
    (served, members), (plain, _) = (ops.find_witnesses(*terms, name) for name in (native, "torch"))
    assert (served != plain).sum() <= 3
    assert 20 < served.sum() < 230
    own = members[served > 0]
    a, apart = table[150:][served > 0].gather(1, own), table[own[:, :, None], own[:, None]]
    assert (((a[:, :, None] + a[:, None]) ** 2 <= 1.5 * apart**2).sum((1, 2)) == 7 * 6).all()


def test_searches_that_run_out_of_steps_keep_more_rows_and_the_bound(monkeypatch, native):
    x, options = datasets.hierarchy(2000, 3).points, {"k": 24, "eps": 0.2}
    whole = HyperbolicKCenterCoreset(**options)(x)
    monkeypatch.setattr(proofs, "_FREE_STEPS", -0.8 * 2 * len(x) ** 2)
    monkeypatch.setattr(proofs, "_LONG_SEARCH", 1)
    with pytest.warns(UserWarning, match="reached its limit; pass max_size"):
        found = HyperbolicKCenterCoreset(**options).select(x)
    assert 1.1 * len(whole) < len(found.indices.unique()) == len(found.indices) < len(x)
    assert certify(x, found.indices, 24) <= found.eps * 1.05
    assert torch.equal(HyperbolicKCenterCoreset(**options, max_size=len(x))(x), whole)


@pytest.mark.parametrize(("rows", "dim", "eps"), [(3000, 10, 0.25), (4000, 3, 0.5)])
def test_the_shortcuts_cost_no_rows_at_an_ordinary_k(rows, dim, eps, monkeypatch, native):
    x = datasets.hierarchy(rows, dim).points
    kept = HyperbolicKCenterCoreset(k=128, eps=eps)(x)
    monkeypatch.setattr(regions, "_LONG_WORK", torch.inf)
    assert len(kept) <= 1.05 * len(HyperbolicKCenterCoreset(k=128, eps=eps, max_size=rows)(x))


@pytest.mark.parametrize("layout", ["padded", "ragged"])
def test_initial_rows_of_many_small_sets_count_as_in_each_alone(layout, backend):
    x, module = cloud((60, 8), 3), HyperbolicKCenterCoreset(size=3, backend=backend)
    initial = torch.stack([torch.arange(60) % 8, torch.arange(60) % 3 - 1], 1)
    alone = [module.select(own, initial=s[s >= 0]) for own, s in zip(x, initial, strict=True)]
    indices, firsts = torch.stack([one.indices for one in alone]), 8 * torch.arange(60)[:, None]
    if layout == "padded":
        found = module.select(x, initial=initial)
    else:
        rows, indices = (initial + firsts)[initial >= 0], (indices + firsts).flatten()
        found = module.select(x.flatten(0, 1), initial=rows, batch=torch.arange(480) // 8)
    assert torch.equal(found.indices, indices)
    torch.testing.assert_close(found.cover_radius, torch.stack([a.cover_radius for a in alone]))
