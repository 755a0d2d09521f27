"""The filter's bounds against exact arithmetic, and its searches against direct differences."""

import math
from fractions import Fraction

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.support.hard_rows import (
    DATA,
    SETTINGS,
    ball,
    expected_nearest,
    lattice,
    near_ties,
    noise,
    precision,
    table_of_s,
)
from tests.support.points import cloud, seeded
from torch_hypcore._util import devices
from torch_hypcore.geometry.points import Points
from torch_hypcore.geometry.precision import SNAP
from torch_hypcore.ops import filter as filters
from torch_hypcore.ops.filter import Filter, count_within, k_nearest, net, rows_within

each_data = pytest.mark.parametrize("name", DATA)


def exact_squares(points):
    """All s², as fractions."""
    rows = [[Fraction(v) for v in row] for row in points.z.tolist()]
    unit = max(v.denominator for row in rows for v in row)
    rows = [[int(v * unit) for v in row] for row in rows]
    w = [Fraction(v) / unit for v in points.w.tolist()]
    return [
        sum((p - q) ** 2 for p, q in zip(a, b, strict=True)) * wa * wb
        for a, wa in zip(rows, w, strict=True)
        for b, wb in zip(rows, w, strict=True)
    ]


def escapes(points, sharp=False):
    """How many s², exact or direct, lie outside their bounds."""
    rows, slack = Filter(points, points), 1 + 2 * SNAP
    if sharp:
        rows.center_on(points.cut(0, 1), points.w.dtype)
    ((tile, lower),) = rows.lower(points, 2**20)
    row, query = torch.cartesian_prod(*[torch.arange(len(points))] * 2).T
    tables = lower, rows.upper(points, tile), rows.direct(row, points, query)
    return sum(
        not (low <= exact <= high and low / slack <= Fraction(s) ** 2 <= high * slack)
        for exact, low, high, s in zip(
            exact_squares(points), *(table.flatten().tolist() for table in tables), strict=True
        )
    )


def expected_net(points, order, s):
    table, kept = table_of_s(points, points).tolist(), []
    found = [None] * len(points)
    for row in order.tolist():
        found[row] = min(((table[row][other], other) for other in kept), default=(math.inf, -1))
        if not kept or found[row][0] > s:
            found[row] = 0.0, row
            kept.append(row)
    near, chosen = zip(*found, strict=True)
    return torch.tensor(chosen), torch.tensor(near, dtype=points.w.dtype)


def assert_same(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(devices, "CPU_ELEMENTS", 2**13)


@each_data
@pytest.mark.parametrize("sharp", [False, True])
def test_the_bounds_hold(name, sharp):
    assert escapes(DATA[name](24), sharp) == 0


@pytest.mark.parametrize("setting", SETTINGS)
def test_every_precision_setting_is_allowed_for(setting):
    few, many = DATA["loose clusters"](36), DATA["loose clusters"](300)
    with precision(setting):
        assert escapes(few) == 0
        found = k_nearest(many, None, many, None, 3)
    assert_same(found, expected_nearest(many, None, many, None, 3))


def test_a_much_smaller_bound_fails(monkeypatch):
    error = filters.product_error
    monkeypatch.setattr(filters, "product_error", lambda *given: (error(*given)[0] / 200, 0.0))
    for name in ("wide", "rim", "tight clusters", "near ties"):
        assert escapes(DATA[name](24)) > 0
    assert escapes(DATA["tight clusters"](24), sharp=True) > 0


def test_searches_go_wrong_with_a_much_smaller_bound(monkeypatch):
    points = near_ties(600)
    hubs = points.cut(0, 60)
    expected = expected_nearest(points, None, hubs, None, 3)
    s = expected[1][0, 2].item()
    counts = (table_of_s(points, hubs) <= s).sum(1)
    for is_right in (True, False):
        assert torch.equal(k_nearest(points, None, hubs, None, 3)[0], expected[0]) == is_right
        assert torch.equal(count_within(points, hubs, None, s, 2**62), counts) == is_right
        monkeypatch.setattr(filters, "product_error", lambda *_: (1e-20, 0.0))


@pytest.mark.parametrize("setting", ["medium", "all=bf16", "matmul=bf16"])
def test_the_bound_fails_if_the_setting_is_not_read(setting, monkeypatch):
    monkeypatch.setattr(filters, "mm_narrowing", lambda *_: 0.0)
    x = noise(36, 36).float()
    exact = x @ x
    with precision(setting):
        if torch.equal(x @ x, exact):
            pytest.skip("this processor has no bfloat16 products")
        assert escapes(DATA["loose clusters"](36)) > 0


@pytest.mark.parametrize(("setting", "digits"), [("highest", 0), ("high", 10), ("cuda=tf32", 10)])
def test_tf32_is_read_from_the_settings_of_cuda(setting, digits):
    with precision(setting):
        found = filters.mm_narrowing(torch.device("cuda"), torch.float32)
    assert found == (2.0**-digits if digits else 0)


def test_the_bounds_hold_when_operands_are_truncated(monkeypatch):
    mm = torch.mm

    def as_tensor_cores(a, b, out):
        return mm(*((x.view(torch.int32) & -(2**13)).view(x.dtype) for x in (a, b)), out=out)

    monkeypatch.setattr(torch, "mm", as_tensor_cores)
    assert escapes(DATA["rim"](24)) > 0
    with precision("high"):
        assert escapes(DATA["rim"](24)) == 0


def test_rows_too_wide_for_the_proof_are_refused():
    points = Points(noise(2, 400_000).float() / 1e4, torch.ones(2))
    with pytest.raises(ValueError, match="400000 columns are too wide"):
        k_nearest(points, None, points, None, 1)


@each_data
@pytest.mark.parametrize("centered", [False, True])
def test_the_nearest_are_those_of_direct_differences(name, centered, small_tiles):
    points, own = DATA[name](600), torch.arange(0, 600, 11)
    queries, discounts = points.take(own), None
    if centered:
        discounts = (2 * table_of_s(points.cut(0, 30), points).asinh()).mean(1)
    for given in (own, 3), (None, 1):
        found = k_nearest(points, discounts, queries, *given)
        assert_same(found, expected_nearest(points, discounts, queries, *given))


@pytest.mark.parametrize("name", ["wide", "rim", "lattice"])
@pytest.mark.parametrize("k", [2, 40])
def test_the_nearest_of_many_tiles(name, k, small_tiles):
    points, own = DATA[name](3001), torch.arange(0, 3001, 70)
    for discounts in None, points.w.log() + noise(3001).round() / 4:
        arguments = points, discounts, points.take(own), own, k
        assert_same(k_nearest(*arguments), expected_nearest(*arguments))


@each_data
def test_rows_within_a_radius(name, small_tiles):
    points, own = DATA[name](240), torch.arange(0, 240, 5)
    queries = points.take(own)
    table = table_of_s(points, queries)
    radii = table[0].sort().values[[0, 4, 150]].tolist()  # each is met exactly
    for s, left_out in zip([*radii, math.inf], [own, None, own, None], strict=True):
        indices, near = expected_nearest(points, None, queries, left_out, 240)
        inside = (near <= s) & (indices >= 0)
        counts = count_within(points, queries, left_out, s, 2**62)
        assert_same(counts, inside.sum(1))
        found = rows_within(points, queries, left_out, s, counts)
        assert_same(found, (indices[inside], near[inside]))


@each_data
def test_the_net_is_that_of_a_loop(name, small_tiles):
    points, order = DATA[name](150), torch.randperm(150, generator=seeded())
    for s in [*table_of_s(points, points)[0].sort().values[[0, 3, 40]].tolist(), math.inf]:
        assert_same(net(points, order, s), expected_net(points, order, s))


def all_searches(points, s):
    own = torch.arange(len(points), device="cpu")
    counts = count_within(points, points, own, s, 2**62)
    return [
        k_nearest(points, None, points, own, 4),
        k_nearest(points, points.w.log(), points, own, 4),
        counts,
        rows_within(points, points, own, s, counts),
        net(points, own, s),
    ]


@pytest.mark.parametrize(
    ("n", "m", "k"), [(0, 2, 2), (3, 0, 2), (3, 3, 0), (1, 1, 3), (20, 20, 25)]
)
def test_few_rows_and_k_past_n(n, m, k):
    rows = lattice(20)
    points, queries, own = rows.cut(0, n), rows.cut(0, m), torch.arange(m) if n else None
    indices, s = k_nearest(points, None, queries, own, k)
    counts = count_within(points, queries, own, math.inf, 2**62)
    assert indices.shape == s.shape == (m, k)
    assert counts.tolist() == [max(0, n - 1)] * m
    assert torch.equal((indices >= 0).sum(1), counts.clamp_max(k))
    assert torch.equal(indices < 0, s == math.inf)
    assert len(rows_within(points, queries, own, math.inf, counts)[0]) == counts.sum()
    assert net(points, torch.arange(n), math.inf)[0].tolist() == [0] * n


def test_copies_with_other_discounts_are_other_rows():
    points = ball(cloud(1, 3).repeat(50, 1))
    found, _ = k_nearest(points, torch.arange(50.0) // 2, points.cut(0, 1), None, 3)
    assert found.tolist() == [[48, 49, 46]]


def test_rows_with_equal_hashes_stay_apart(monkeypatch):
    points = lattice(90)
    expected = all_searches(points, 0.2)
    monkeypatch.setattr(torch, "randint", lambda _, shape, **__: torch.zeros(shape).long())
    assert_same(all_searches(points, 0.2), expected)


def test_wrong_counts_are_refused():
    points = DATA["wide"](9)
    with pytest.raises(ValueError, match="those of count_within"):
        rows_within(points, points, None, 0.0, torch.full((9,), 2))


class Work(TorchDispatchMode):
    """Notes the dtypes and the largest size of all results, the pairs of each kind, and waits."""

    def __init__(self):
        super().__init__()
        self.dtypes, self.largest, self.bounded, self.direct, self.waits = set(), 0, 0, 0, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result, name = function(*args, **(kwargs or {})), function.__name__.split(".")[0]
        for leaf in result if isinstance(result, tuple | list) else [result]:
            if isinstance(leaf, torch.Tensor):
                self.dtypes.add(leaf.dtype)
                self.largest = max(self.largest, leaf.numel())
        self.bounded += result.numel() if name == "mm" else 0
        self.direct += result.numel() if name == "linalg_vector_norm" else 0
        is_masked = name == "index" and any(
            i is not None and i.dtype == torch.bool for i in args[1]
        )
        self.waits += is_masked or name in ("nonzero", "_local_scalar_dense")
        return result


def test_copies_cost_no_more_than_their_number():
    n = 20_000
    points, own = ball(cloud(2, 4).repeat(n // 2, 1)), torch.arange(n)
    with Work() as work:
        indices, _ = k_nearest(points, None, points, own, 2)
        counts = count_within(points, points, own, 0.0, 2**62)
        rows, _ = rows_within(points, points.cut(0, 1), own[:1], 0.0, counts[:1])
        chosen, _ = net(points, own, 0.0)
    assert indices[[0, 3, -1]].tolist() == [[2, 4], [1, 5], [1, 3]]
    assert (counts == n // 2 - 1).all()
    assert torch.equal(rows, own[2::2])
    assert torch.equal(chosen, own % 2)
    assert work.bounded + work.direct < 20 * n


@pytest.mark.parametrize("name", ["wide", "rim", "tight clusters"])
@pytest.mark.parametrize("centered", [False, True])
def test_few_pairs_are_computed_directly(name, centered, monkeypatch):
    monkeypatch.setattr(devices, "CPU_ELEMENTS", 2**16)
    points = DATA[name](900)
    with Work() as work:
        k_nearest(points, points.w.log() if centered else None, points, None, 3)
    assert work.direct < 900**2 / 10


def test_counts_come_from_the_bounds_and_stop_past_the_most(monkeypatch):
    monkeypatch.setattr(devices, "CPU_ELEMENTS", 2**16)
    points = DATA["loose clusters"](900)
    with Work() as whole:
        counts = count_within(points, points, None, 0.05, 2**62)
    with Work() as stopped:
        assert count_within(points, points, None, 0.05, 1000).sum() > 1000
    assert counts.sum() > 100 * 900
    assert whole.direct < 900**2 / 100
    assert stopped.bounded < whole.bounded / 2


def test_a_block_of_queries_waits_once_and_holds_no_square(small_tiles):
    points, waits = DATA["wide"](600), []
    for blocks in (2, 8):
        with Work() as work:
            k_nearest(points, None, points.cut(0, 45 * blocks), None, 3)
        waits.append(work.waits)
    assert 0 < waits[1] - waits[0] <= 6
    points = DATA["tight clusters"](270)
    with Work() as work:
        all_searches(points, 1e-5)
    assert work.largest <= 8 * 2**13


def test_neither_float64_nor_the_default_device_is_used():
    points = DATA["no float64"](90)
    expected = all_searches(points, 0.02)
    with torch.device("meta"), Work() as work:
        found = all_searches(points, 0.02)
    assert_same(found, expected)
    assert torch.float64 not in work.dtypes


def test_the_sums_of_an_accelerator(monkeypatch):
    points = ball(cloud(60, 11).repeat(2, 1))
    expected = all_searches(points, 2.0)
    monkeypatch.setattr(filters, "DEVICES_WITH_STEADY_SUMS", set())
    torch.testing.assert_close(all_searches(points, 2.0), expected, rtol=1e-12, atol=0)
