"""The filter's bounds against exact arithmetic, and its searches against direct differences."""

import contextlib
import math
from fractions import Fraction

import pytest
import torch

from tests.support.points import cloud, seeded
from torch_hypcore._util import devices
from torch_hypcore.geometry.points import Points
from torch_hypcore.ops import filter as filters
from torch_hypcore.ops.filter import Filter, count_within, k_nearest, net, rows_within


def ball(x, c=1.0, working=torch.float64):
    x = x / math.sqrt(c)
    w = math.sqrt(c) / (1 - (x.double() * math.sqrt(c)).square().sum(1))
    return Points(x if working == torch.float64 else x.float(), w.to(working))


def hemisphere(polar):
    t = polar[:, :1].cosh()
    return Points(torch.cat([polar[:, :1].tanh() * polar[:, 1:], 1 / t], 1), t[:, 0] / 2)


def noise(*shape):
    return torch.randn(shape, generator=seeded(1), dtype=torch.float64)


def clusters(n, dim, radius, spread):
    return cloud(3, dim, radius, inner=radius).repeat(n // 3, 1) + spread * noise(n, dim)


def near_ties(n):
    """Two hubs, each with a shell whose radii differ by less than float32 can tell."""
    shell = cloud(n, 24, 0.02 + 1e-10, inner=0.02)
    shell[:2] = 0
    return Points(shell + cloud(2, 24, 2, inner=2).repeat(n // 2, 1), torch.ones(n).double())


def lattice(n):
    z = torch.randint(-2, 3, (n, 3), generator=seeded()) / 8
    return ball(z)


DATA = {
    "wide": lambda n: ball(cloud(n, 48, 3).float()),
    "rim": lambda n: ball(cloud(n, 3, 30, inner=25)),
    "tight clusters": lambda n: ball(clusters(n, 20, 12, 1e-10)),
    "loose clusters": lambda n: ball(clusters(n, 32, 3, 1e-3).float()),
    "near ties": near_ties,
    "lattice": lattice,
    "copies": lambda n: ball(cloud(6, 5).repeat(n // 6, 1)),
    "distance 290": lambda n: hemisphere(cloud(n, 2, 290, coordinates="polar")),
    "tiny c": lambda n: ball(cloud(n, 4), 1e-300),
    "huge c": lambda n: ball(clusters(n, 4, 3, 1e-12), 1e300),
    "flat": lambda n: ball(cloud(n, 4, 1e-24)),
    "no float64": lambda n: ball(clusters(n, 8, 6, 1e-4), 1e30, torch.float32),
}
each_data = pytest.mark.parametrize("name", DATA)


@contextlib.contextmanager
def precision(setting):
    backends = torch.backends
    owners = {"all": backends, "mkldnn": backends.mkldnn}
    if hasattr(backends, "fp32_precision"):
        owners |= {"matmul": backends.mkldnn.matmul, "cuda": backends.cuda.matmul}
    elif "=" in setting:
        pytest.skip("this torch has no fp32_precision")
    before = [(owner, owner.fp32_precision) for owner in owners.values() if len(owners) > 2]
    try:
        if "=" in setting:
            owner, value = setting.split("=")
            owners[owner].fp32_precision = value
        elif setting != "autocast":
            torch.set_float32_matmul_precision(setting)
        with torch.autocast("cpu", enabled=setting == "autocast"):
            yield
    finally:
        torch.set_float32_matmul_precision("highest")
        for owner, value in before:
            owner.fp32_precision = value


SETTINGS = ["high", "medium", "autocast", "all=tf32", "all=bf16", "mkldnn=bf16", "matmul=bf16"]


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
    rows = Filter(points, points)
    if sharp:
        rows.center_on(points.cut(0, 1), points.w.dtype)
    ((tile, lower),) = rows.lower(points)
    row, query = torch.cartesian_prod(*[torch.arange(len(points))] * 2).T
    tables = lower, rows.upper(points, tile), rows.direct(row, points, query)
    return sum(
        not (low <= exact <= high and low <= Fraction(s) ** 2 <= high)
        for exact, low, high, s in zip(
            exact_squares(points), *(table.flatten().tolist() for table in tables), strict=True
        )
    )


def table_of_s(points, queries):
    """[m, n], by direct differences."""
    unit = 2.0 ** round(math.log2(points.w.min()))
    gaps = (queries.z[:, None].to(points.w.dtype) - points.z) * unit
    return gaps.norm(dim=2) * (queries.w[:, None].sqrt() * points.w.sqrt() / unit)


def expected_nearest(points, discounts, queries, own, k):
    s = table_of_s(points, queries)
    if own is not None:
        s[torch.arange(len(own)), own] = math.inf
    s = torch.nn.functional.pad(s, (0, k), value=math.inf)
    costs = s if discounts is None else 2 * s.asinh() - torch.nn.functional.pad(discounts, (0, k))
    indices = costs.argsort(dim=1, stable=True)[:, :k]
    s = s.gather(1, indices)
    return indices.where(s < math.inf, -1), s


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
    error = filters._error
    monkeypatch.setattr(filters, "_error", lambda *given: (error(*given)[0] / 200, 0.0))
    for name in ("wide", "rim", "tight clusters", "near ties"):
        assert escapes(DATA[name](24)) > 0
    assert escapes(DATA["tight clusters"](24), sharp=True) > 0


@each_data
@pytest.mark.parametrize("centered", [False, True])
def test_the_nearest_are_those_of_direct_differences(name, centered, small_tiles):
    points, own = DATA[name](600), torch.arange(0, 600, 7)
    queries, discounts = points.take(own), None
    if centered:
        discounts = (2 * table_of_s(points.cut(0, 30), points).asinh()).mean(1)
    for given in (own, 3), (None, 1):
        found = k_nearest(points, discounts, queries, *given)
        assert_same(found, expected_nearest(points, discounts, queries, *given))


@each_data
def test_rows_within_a_radius(name, small_tiles):
    points, own = DATA[name](300), torch.arange(0, 300, 5)
    queries = points.take(own)
    table = table_of_s(points, queries)
    radii = table[0].sort().values[[0, 4, 150]].tolist()  # each is met exactly
    for s, left_out in zip([*radii, math.inf], [own, None, own, None], strict=True):
        indices, near = expected_nearest(points, None, queries, left_out, 300)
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
