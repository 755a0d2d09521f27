"""The guarantee mode and `certify` take other steps on a GPU, and keep the same promise."""

import pytest
import torch

from tests.support.adversary import worst_ratio
from tests.support.brute_force import worst_ratio_on_line
from tests.support.points import cloud, line, seeded
from tests.support.promise import assert_promise
from torch_hypcore import CoresetStream, HyperbolicKCenterCoreset, certify, datasets, ops
from torch_hypcore._util import devices
from torch_hypcore.rows.conversion import Options
from torch_hypcore.selection.guarantee import adaptive, objective, regions
from torch_hypcore.selection.guarantee.rules import Kept, Rounding

pytestmark = pytest.mark.filterwarnings("ignore:the guarantee mode kept over half")
REAL = torch.cuda.is_available()


@pytest.fixture
def few_searches(monkeypatch):
    """The host is slow at a GPU's thousands of searches."""
    if not REAL:
        monkeypatch.setattr(adaptive, "_HEATS", (128, 16, 4, 2))
        monkeypatch.setattr(adaptive, "_HEAT_SEARCHES", 2048)
        monkeypatch.setattr(adaptive, "_SWEEP_SEARCHES", 4096)


@pytest.fixture
def in_rounds(monkeypatch, few_searches):
    monkeypatch.setattr(objective, "_MOST_SMALL", 0)


def assert_within(cost, launches, waits):
    assert cost.launches.total() <= launches, cost
    assert cost.waits.total() <= waits, cost


@pytest.mark.parametrize("eps", [0.1, 0.25])
def test_the_cost_of_the_guarantee_mode(gpu, nouns, eps):
    assert_within(
        gpu.measure(HyperbolicKCenterCoreset(k=16, eps=eps), nouns.to(gpu.device)), 400, 30
    )


@pytest.mark.parametrize("options", [{"size": 256}, {"k": 16, "eps": 0.25}], ids=str)
def test_the_cost_of_certify(gpu, nouns, options):
    picks = HyperbolicKCenterCoreset(**options)(nouns).to(gpu.device)
    assert_within(gpu.measure(certify, nouns.to(gpu.device), picks, 16), 300, 25)


def test_small_sets_cost_what_one_does(gpu):
    module, x = HyperbolicKCenterCoreset(k=2), cloud((6, 60), 3, 9).to(gpu.device)
    few, many = (gpu.measure(module.select, sets) for sets in (x[:2], x))
    assert_within(many, few.launches.total(), few.waits.total())


@pytest.mark.parametrize("case", ["few stay", "all stay", "regions", "certify"])
def test_memory_follows_the_input(gpu, case, monkeypatch, in_rounds):
    monkeypatch.setattr(devices, "ACCELERATOR_ELEMENTS", 2**16)
    monkeypatch.setattr(regions, "_VALUES_AT_ONCE", 2**14)
    monkeypatch.setattr(regions, "_LONG_WORK", 0)
    monkeypatch.setattr(regions, "_KEPT_IN_REGION", (32, 64))
    monkeypatch.setattr(adaptive, "shared_rows", lambda kept: 2**20 if case == "few stay" else 16)
    monkeypatch.setattr(regions, "shared_rows", lambda kept: 16)
    module = HyperbolicKCenterCoreset(k=2, eps=0.02 if case == "regions" else 0.1)
    call = (lambda x: certify(x, range(9), 2)) if case == "certify" else module
    sets = [datasets.hierarchy(rows, 32).points for rows in (2500, 5000)]
    if case == "all stay":
        sets = [cloud(len(x), 32, 2, inner=2).float() for x in sets]
    small, large = (gpu.measure(call, x.to(gpu.device)).peak for x in sets)
    assert large - small <= 5 * sets[0].nbytes
    assert small <= 5 * sets[0].nbytes + 6 * 8 * 2**16


@pytest.mark.parametrize(("dim", "radius", "dtype"), [(2, 1, torch.float64), (3, 9, torch.float32)])
def test_every_eps_holds(device, dim, radius, dtype, in_rounds):
    x, module = cloud(300, dim, radius).to(dtype), HyperbolicKCenterCoreset(k=2, eps=0.25)
    found = module.select(x.to(device))
    picks = found.indices.cpu()
    assert len(picks.unique()) == len(picks) <= 1.05 * len(module(x)) + 2
    assert_promise(x, picks, 2, found.eps)
    eps = float(certify(x.to(device), range(20), 2))
    assert eps <= 1.02 * certify(x, range(20), 2)
    assert_promise(x, range(20), 2, eps)


@pytest.mark.parametrize("outliers", [None, 1])
@pytest.mark.parametrize("scale", [0.01, 3, 25])
def test_on_a_line_exactly(device, scale, outliers, in_rounds):
    """The judge is exact there, and there are copies."""
    x = line(*(scale * (torch.randint(30, (40,), generator=seeded()) / 30 - 0.5)).tolist())[:, :1]
    module = HyperbolicKCenterCoreset(k=2, eps=0.01, max_size=6, outliers=outliers)
    with pytest.warns(UserWarning, match="raise max_size"):
        found = module.select(x.to(device))
    kept = found.indices.cpu()
    assert len(kept.unique()) == 6
    eps = min(float(found.eps), float(certify(x.to(device), kept, 2, outliers=outliers)))
    for left_out in kept if outliers else [-1]:
        rest = torch.arange(len(x)) != left_out
        own = (rest.cumsum(0) - 1)[kept[rest[kept]]]
        assert_promise(x[rest], own, 2, eps, judge=worst_ratio_on_line)


def test_many_outliers_keep_the_rows_of_the_cpu(device):
    x, module = datasets.hierarchy(300, 3).points, HyperbolicKCenterCoreset(k=2, outliers=4)
    picks = module(x.to(device))
    assert picks.device == x.to(device).device
    assert picks.tolist() == module(x).tolist()


def test_certify_is_exact_for_copies_and_for_too_few_rows(device):
    x = cloud(9, 2).repeat(3, 1).to(device)
    assert [float(certify(x, range(rows), 2)) for rows in (2, 9)] == [torch.inf, 0]
    assert certify(x, range(len(x)), 2, outliers=1) == 0


@pytest.mark.parametrize(("radius", "eps"), [(1, 0.5), (9, 0.3)])
def test_a_handicap_is_the_search_at_that_eps(radius, eps):
    rows = Options().convert(cloud(400, 2, radius))
    kept = Kept(rows.cut(0, 40), 2, radius / 2, Rounding.of(rows), 0)
    points = rows.points.cut(40, 400)
    handicap = kept.handicaps(points.w.new_tensor(eps), 5 * eps)
    plain = ops.has_witnesses(points, kept.witnesses(eps), None, 2, 1, "auto")
    heavier = type(points)(points.z, points.w * handicap)
    assert torch.equal(
        ops.has_witnesses(heavier, kept.witnesses(5 * eps), None, 2, 1, "auto"), plain
    )
    assert 0 < plain.count_nonzero() < len(plain)


def test_small_sets_give_what_each_gives_alone(device):
    lengths = torch.tensor([8, 1, 200, 40, 1537])
    x, batch = cloud(int(lengths.sum()), 2, 8), torch.repeat_interleave(lengths)
    x[209:249] = line(*[0, 3] * 20)  # L is 0
    module = HyperbolicKCenterCoreset(k=2, eps=0.25)
    found = module.select(x.to(device), batch=batch.to(device))
    picks = found.indices.cpu()
    for group, own in enumerate(torch.arange(len(x)).split(lengths.tolist())):
        alone = module.select(x[own].to(device))
        assert torch.equal(picks[batch[picks] == group], own[alone.indices.cpu()])
        assert found.eps[group] == alone.eps
    assert (batch[picks] == 3).sum() == 2
    assert_promise(x[9:209], picks[batch[picks] == 2] - 9, 2, 0.25)


@pytest.mark.parametrize("way", ["regions", "samples", "stream", "torch"])
def test_the_ways_of_long_inputs(device, way, monkeypatch, in_rounds):
    x, options = (
        datasets.hierarchy(400 if way == "torch" else 1200, 3).points,
        {"k": 3, "eps": 0.03},
    )
    expected = len(HyperbolicKCenterCoreset(**options)(x))
    if way in ("regions", "torch"):
        for module in (adaptive, regions):
            monkeypatch.setattr(module, "shared_rows", lambda kept: 16)
        monkeypatch.setattr(regions, "_LONG_WORK", 0)
        monkeypatch.setattr(regions, "_KEPT_IN_REGION", (16, 16))
    calls, by_region = [], regions._keep_by_region
    monkeypatch.setattr(regions, "_keep_by_region", lambda *a: calls.append(a) or by_region(*a))
    monkeypatch.setattr(adaptive, "_LONG_SWEEP", 0 if way == "samples" else 1e10)
    if way == "stream":
        stream = CoresetStream(**options)
        for chunk in x.to(device).split(600):
            stream.update(chunk)
        picks = stream.result().indices.cpu()
    else:
        backend = "torch" if way == "torch" else "auto"
        picks = HyperbolicKCenterCoreset(**options, backend=backend)(x.to(device)).cpu()
    assert len(picks.unique()) == len(picks) <= 2.5 * expected
    assert len(calls) == (way in ("regions", "torch"))
    assert worst_ratio(x, picks, 3) <= 1.03


def test_rows_that_failed_a_search_are_not_taken_for_hopeless(device, monkeypatch):
    """After a search of all rows, a probe finds no witnesses, though more kept rows would serve."""
    x, module = datasets.hierarchy(2400, 10).points, HyperbolicKCenterCoreset(k=8, eps=0.03)
    expected = len(module(x))
    monkeypatch.setattr(adaptive, "shared_rows", lambda kept: 32)
    monkeypatch.setattr(regions, "_LONG_WORK", 0)
    assert len(module(x.to(device))) <= 1.15 * expected


def test_few_rows_search_all_of_a_large_subset(device, monkeypatch, few_searches):
    x = datasets.hierarchy(1500, 6).points
    picks = HyperbolicKCenterCoreset(size=200)(x)
    expected, searches, search = float(certify(x, picks, 2)), [], ops.has_witnesses

    def counted(points, kept, *terms):
        searches.append((len(kept.points), int(points.w.count_nonzero())))
        return search(points, kept, *terms)

    monkeypatch.setattr(ops, "has_witnesses", counted)
    monkeypatch.setattr(adaptive, "shared_rows", lambda kept: 48)
    eps = float(certify(x.to(device), picks, 2))
    assert eps <= 1.02 * expected
    assert_promise(x, picks, 2, eps)
    among_few, among_all = (sum(n for size, n in searches if size == own) for own in (48, 200))
    assert among_all < 0.9 * among_few


def test_the_paper_method_keeps_the_rows_of_the_cpu(device):
    x = cloud(300, 2, 3)
    module = HyperbolicKCenterCoreset(k=2, eps=0.9, method="paper")
    assert module(x.to(device)).tolist() == module(x).tolist()


@pytest.mark.skipif(not REAL, reason="the host is too slow at it")
@pytest.mark.parametrize("options", [{"k": 16}, {"k": 8, "outliers": 5}], ids=str)
def test_on_the_nouns_it_is_level_with_the_cpu(device, nouns, options, request):
    if "gpu" in request.fixturenames:
        pytest.skip("the host is too slow at it")
    module, x = HyperbolicKCenterCoreset(**options), nouns.to(device)
    picks = module(x)
    assert torch.equal(module(x), picks)
    assert len(picks) <= 1.05 * len(module(nouns))
    assert certify(nouns, picks.cpu(), **options) <= 0.13
    for subset in (picks, HyperbolicKCenterCoreset(size=1024)(x)):
        ratio = float(certify(x, subset, **options)) / float(
            certify(nouns, subset.cpu(), **options)
        )
        assert 0.8 < ratio <= 1.02


@pytest.mark.skipif(not REAL, reason="the host is too slow at it")
def test_regions_of_a_large_input_are_level_with_the_cpu(device, request):
    if "gpu" in request.fixturenames:
        pytest.skip("the host is too slow at it")
    x, module = cloud(100_000, 6, 5).float(), HyperbolicKCenterCoreset(k=16)
    assert 0.9 < len(module(x.to(device)).unique()) / len(module(x)) <= 1.05
