"""The operators behind representatives, the sample and isolation, against plain definitions."""

import functools
import math

import pytest
import torch

from tests.support.native import BUILDS, use_build
from tests.support.oracle import exact_distances
from tests.support.points import cloud, seeded
from torch_hypcore import geometry, ops
from torch_hypcore.geometry.points import Points
from torch_hypcore.ops import facilities
from torch_hypcore.rows.conversion import Options

each_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


def points_of(x, **space):
    return Options(**space).convert(x).points


def ends(*lengths):
    return torch.tensor([0, *lengths]).cumsum(0)


@pytest.fixture(params=["torch", *BUILDS])
def backend(request, monkeypatch):
    if request.param == "torch":
        return "torch"
    use_build(request.param, monkeypatch)
    return "native"


@functools.cache
def with_exact_table(radius, c, coordinates, dtype):
    x, space = (
        cloud(19, 5, radius, c=c, coordinates=coordinates).to(dtype),
        {"c": c, "coordinates": coordinates},
    )
    return points_of(x, **space), exact_distances(x, x[:17], **space) * c**0.5


@each_dtype
@pytest.mark.parametrize(
    ("radius", "c", "coordinates"),
    [
        (1e-25, 1.0, "ball"),
        (1e-4, 1.0, "ball"),
        (1.0, 1e-50, "ball"),
        (14.0, 1.0, "ball"),
        (250.0, 1.0, "polar"),
    ],
)
def test_tables_agree_with_mpmath(radius, c, coordinates, dtype, backend):
    points, exact = with_exact_table(radius, c, coordinates, dtype)
    found = ops.distance_table(points, points.cut(0, 17), backend).double()
    torch.testing.assert_close(found, exact, rtol=1e-6, atol=0)


@each_dtype
@pytest.mark.parametrize("scale", [0, 1e-25])
def test_anchors_may_lie_far_nearer_the_origin_than_the_rows(scale, dtype, backend):
    x, y = cloud(9, 3).to(dtype), scale * cloud(1, 3, seed=1).to(dtype)
    expected, given = geometry.pairwise_distance(x, y).float(), (points_of(x), points_of(y))
    torch.testing.assert_close(ops.distance_table(*given, backend), expected)
    torch.testing.assert_close(ops.neighbor_distances(*given, 1, backend), expected)
    torch.testing.assert_close(ops.cheapest(*given, torch.zeros(1), backend)[0], expected[:, 0])


@each_dtype
@pytest.mark.parametrize(
    ("rows", "anchors", "dim"), [(1, 1, 1), (33, 9, 2), (300, 131, 19), (0, 16, 3)]
)
def test_the_cheapest_anchor_and_the_nearest_few_agree_with_the_table(
    rows, anchors, dim, dtype, backend
):
    x, y = cloud(rows, dim).to(dtype), cloud(anchors, dim, seed=1).to(dtype)
    table, discounts = (
        geometry.pairwise_distance(x, y).float(),
        torch.rand(anchors, generator=seeded()),
    )
    twice = points_of(y.repeat(2, 1))
    found = ops.cheapest(points_of(x), twice, discounts.repeat(2), backend)
    torch.testing.assert_close(found, tuple((table - discounts).min(1)))
    for count in {1, min(anchors, 9), min(anchors, 16)}:
        nearest = ops.neighbor_distances(points_of(x), points_of(y), count, backend)
        torch.testing.assert_close(nearest, table.sort().values[:, :count])


def greedy(table, discounts, masses, own_masses, costs, size):
    weights = masses.expand_as(table).clone()
    weights.diagonal().copy_(own_masses)
    picks, gains = [], []
    for _ in range(size):
        totals = ((costs - table + discounts[:, None]).clamp_min(0) * weights).sum(1)
        totals[picks] = -1
        picks.append(int(totals.argmax())), gains.append(float(totals.max()))
        costs = costs.minimum(table[picks[-1]] - discounts[picks[-1]])
    return picks, gains


@pytest.mark.parametrize("rows", [1, 37, 150])
@pytest.mark.parametrize("waits", [True, False])
def test_facility_location_is_the_plain_greedy(rows, waits, backend, monkeypatch):
    monkeypatch.setattr(facilities, "waits_are_free", lambda _: waits)
    discounts, masses, own_masses = torch.randint(4, (3, rows), generator=seeded(1)).float()
    # Rows are equal or too far apart to serve, so that sums are exact and ties abound.
    places = torch.randint(7, (rows, 1), generator=seeded()).double()
    points = Points(places, torch.full((rows,), 1e6, dtype=torch.float64))
    columns = discounts, masses, own_masses, masses + 9
    picks, gains = ops.facility_location(points, *columns, ends(rows), ends(rows), backend)
    table = ops.distance_table(points, points, backend)
    assert (picks.tolist(), gains.tolist()) == greedy(table, *columns, rows)

    points, size = points_of(cloud(rows, 3)), min(rows, 9)
    picks, gains = ops.facility_location(points, *columns, ends(rows), ends(size), backend)
    expected = greedy(ops.distance_table(points, points, backend), *columns, size)
    assert (picks.tolist(), gains.tolist()) == (expected[0], pytest.approx(expected[1], rel=1e-4))


@pytest.mark.parametrize("dim", [3, 41])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_late_picks_are_greedy_too_and_a_copy_of_a_pick_gains_nothing(native, dim, dtype):
    points, ones = points_of(cloud(75, dim).repeat(2, 1)).cast(dtype), torch.ones(150)
    columns = torch.rand(75, generator=seeded()).repeat(2), ones, ones, 30 * ones
    picks, gains = ops.facility_location(points, *columns, ends(150), ends(150), native)
    offers, costs = ops.distance_table(points, points, "torch") - columns[0][:, None], columns[3]
    for pick, gain in zip(picks.tolist(), gains.tolist(), strict=True):
        all_gains = (costs - offers).clamp_min(0).sum(1)
        assert [all_gains[pick], all_gains.max()] == pytest.approx([gain] * 2, rel=1e-4, abs=1e-4)
        costs = costs.minimum(offers[pick])
    assert len((picks[gains > 0] % 75).unique()) == gains.count_nonzero() > 60


def test_exchanges_are_the_best_until_none_helps(backend):
    points, (discounts, masses, costs) = (
        points_of(cloud(21, 3)),
        torch.rand(3, 21, generator=seeded()),
    )
    costs, is_barred = 9 * costs + 3, torch.arange(21) % 3 == 0
    table = ops.distance_table(points, points, backend) - discounts[:, None]

    def total(picks):
        return float((table[picks].amin(0).minimum(costs) * masses).sum())

    picks = [0, 1, 2, 3]
    given = discounts, masses, costs, is_barred, torch.tensor(picks), ends(21), ends(4)
    while True:
        others = [[*picks[:i], y, *picks[i + 1 :]] for y in range(21) if y % 3 for i in range(4)]
        if total(best := min(others, key=total)) >= total(picks):
            break
        picks = best
    assert ops.exchange(points, *given, backend).tolist() == picks != given[4].tolist()


def leaves_of(profiles, count, backend):
    forest = ops.split_tree(profiles, ends(len(profiles)), ends(count), backend)
    return ops.descend_tree(profiles, forest, ends(len(profiles)), backend)


def test_a_tree_halves_along_the_principal_direction(backend):
    position, noise = (
        torch.randperm(512, generator=seeded()),
        torch.randn(512, 33, generator=seeded()),
    )
    direction = torch.arange(32) - 15.5
    # What is added to a whole profile is far larger, and must not count.
    profiles = position[:, None] * direction / 100 + noise[:, 1:] / 1e4 + 100 * noise[:, :1]
    leaves = leaves_of(profiles, 16, backend)
    by_position = leaves[position.argsort()].view(16, 32)
    assert (by_position == by_position[:, :1]).all()
    assert sorted(by_position[:, 0].tolist()) == list(range(16))
    assert (by_position[:8] // 8).unique().numel() == 1


def test_nonsense_values_give_indices_in_range(backend):
    values = torch.tensor([math.nan, math.inf, -math.inf, 0, -1, 1e38, 0.5])
    table = values[torch.randint(7, (64, 64), generator=seeded())]
    points = Points(table[:, :3], table[0].double())
    picks, _ = ops.facility_location(points, *table[:4], ends(64), ends(64), backend)
    assert sorted(picks.tolist()) == list(range(64))
    picks = ops.exchange(points, *table[:3], table[3] > 0, picks[:5], ends(64), ends(5), backend)
    assert set(picks.tolist()) <= set(range(64))
    assert set(leaves_of(table[:, :32], 8, backend).tolist()) <= set(range(8))
    labels = ops.cheapest(points, points.cut(0, 5), table[0, :5], backend)[1]
    assert set(labels.tolist()) <= set(range(5))


P, TABLE = points_of(cloud(8, 3)), torch.zeros(8, 32)
COLUMNS, OPEN = torch.zeros(4, 8), torch.zeros(8, dtype=torch.bool)


@pytest.mark.parametrize(
    "call",
    [
        lambda b: ops.distance_table(P, P.cut(0, 0), b),
        lambda b: ops.distance_table(P, P, b, (ends(8), ends(9))),
        lambda b: ops.distance_table(P, P, b, (ends(4, 4), ends(8))),
        lambda b: ops.nearest(P, P, 0.0, b, (ends(9, -1), ends(4, 4))),
        lambda b: ops.nearest(P, P, 0.0, b, (ends(8).int(), ends(8))),
        lambda b: ops.nearest(Points(P.z[None], P.w[None]), P, 0.0, b),
        lambda b: ops.cheapest(P, P, TABLE[0, :9], b),
        lambda b: ops.neighbor_distances(P, P, 9, b),
        lambda b: ops.neighbor_distances(P, P, 17, b, (ends(8), ends(8))),
        lambda b: ops.facility_location(P, *COLUMNS, ends(2, 6), ends(3, 1), b),
        lambda b: ops.facility_location(P, *TABLE[:4], ends(8), ends(2), b),
        lambda b: ops.exchange(P, *COLUMNS[:3], OPEN, ends(1), ends(4, 4), ends(1, 1), b),
        lambda b: ops.exchange(P, *COLUMNS[:3], OPEN, ends(8), ends(8), ends(2), b),
        lambda b: ops.exchange(P, *COLUMNS[:3], OPEN, ends(-1), ends(8), ends(2), b),
        lambda b: ops.split_tree(TABLE[:6], ends(6), ends(3), b),
        lambda b: ops.split_tree(TABLE[:6], ends(6), ends(4), b),
        lambda b: ops.split_tree(TABLE, ends(8, 0), ends(2, 2), b),
        lambda b: ops.split_tree(TABLE[:, :31], ends(8), ends(2), b),
        lambda b: ops.descend_tree(TABLE, ops.Forest(TABLE[:2], TABLE[0, :4], ends(4)), ends(8), b),
        lambda b: ops.descend_tree(
            TABLE, ops.Forest(TABLE, TABLE[0, :8], ends(8, 0)), ends(4, 4), b
        ),
    ],
)
def test_mismatched_arguments_never_reach_a_kernel(call):
    with pytest.raises(ValueError, match=r"pass|must"):
        call("auto")
