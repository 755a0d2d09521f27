"""The operators behind representatives, the sample and isolation, against plain definitions."""

import math
from importlib import import_module

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from tests.support.oracle import exact_distances
from tests.support.points import cloud, seeded
from torch_hypcore import geometry, ops
from torch_hypcore.geometry.points import Points
from torch_hypcore.ops.operator import OPERATORS
from torch_hypcore.rows.conversion import Options

each_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


def points_of(x, **space):
    return Options(**space).convert(x).points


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
    x, space = (
        cloud(19, 5, radius, c=c, coordinates=coordinates).to(dtype),
        {"c": c, "coordinates": coordinates},
    )
    points = points_of(x, **space)
    found = ops.distance_table(points, points.cut(0, 17), backend).double()
    torch.testing.assert_close(
        found, exact_distances(x, x[:17], **space) * c**0.5, rtol=1e-6, atol=0
    )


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


@pytest.mark.parametrize("rows", [1, 37, 300])
@pytest.mark.parametrize("way", ["native", "torch", "torch without waits"])
def test_facility_location_is_the_plain_greedy(rows, way, request, monkeypatch):
    if way == "native":
        request.getfixturevalue("native")
    elif way != "torch":
        monkeypatch.setattr(
            import_module("torch_hypcore.ops.facility_location"), "waits_are_free", lambda _: False
        )
    # Whole numbers, so that sums are exact and ties abound.
    table = torch.randint(20, (rows, rows), generator=seeded()).float()
    discounts, masses, own_masses = torch.randint(4, (3, rows), generator=seeded(1)).float()
    arguments = table, discounts, masses, own_masses, masses + 15, rows
    picks, gains = torch.ops.hypcore.facility_location(*arguments, way.split()[0])
    assert (picks.tolist(), gains.tolist()) == greedy(*arguments)


def test_a_tree_halves_along_the_principal_direction(backend):
    position, noise = (
        torch.randperm(512, generator=seeded()),
        torch.randn(512, 33, generator=seeded()),
    )
    direction = torch.arange(32) - 15.5
    # What is added to a whole profile is far larger, and must not count.
    profiles = position[:, None] * direction / 100 + noise[:, 1:] / 1e4 + 100 * noise[:, :1]
    leaves = torch.ops.hypcore.descend_tree(
        profiles, *torch.ops.hypcore.split_tree(profiles, 16, backend), backend
    )
    by_position = leaves[position.argsort()].view(16, 32)
    assert (by_position == by_position[:, :1]).all()
    assert sorted(by_position[:, 0].tolist()) == list(range(16))
    assert (by_position[:8] // 8).unique().numel() == 1


def test_nonsense_values_give_indices_in_range(backend):
    values = torch.tensor([math.nan, math.inf, -math.inf, 0, -1, 1e38, 0.5])
    table = values[torch.randint(7, (64, 64), generator=seeded())]
    picks, _ = torch.ops.hypcore.facility_location(table, *table[:4], 64, backend)
    assert sorted(picks.tolist()) == list(range(64))
    profiles, points = table[:, :32], Points(table[:, :3], table[0].double())
    assert set(
        torch.ops.hypcore.descend_tree(
            profiles, *torch.ops.hypcore.split_tree(profiles, 8, backend), backend
        ).tolist()
    ) <= set(range(8))
    assert set(ops.cheapest(points, points.cut(0, 5), table[0, :5], backend)[1].tolist()) <= set(
        range(5)
    )


def test_off_the_cpu_nothing_is_read_back():
    """A fake tensor raises at any look at its values."""
    with FakeTensorMode():
        table = torch.empty(64, 64, device="meta")
        row, rows = table[0], (table, table[0].double()) * 2
        calls = {
            "distance_table": rows,
            "cheapest": (*rows, row),
            "neighbor_distances": (*rows, 9),
            "facility_location": (table, row, row, row, row, 5),
            "split_tree": (table[:, :32], 4),
            "descend_tree": (table[:, :32], table[:4, :32], row[:4]),
        }
        for name, arguments in calls.items():
            assert OPERATORS[name].run("torch", *arguments)[0].device.type == "meta"


P, TABLE = points_of(cloud(10, 3)), torch.zeros(8, 32)


@pytest.mark.parametrize(
    "call",
    [
        lambda b: ops.distance_table(P, P.cut(0, 0), b),
        lambda b: ops.cheapest(P, P, TABLE[0, :9], b),
        lambda b: ops.neighbor_distances(P, P, 11, b),
        lambda b: torch.ops.hypcore.facility_location(TABLE[:, :8], *TABLE[:4, :8], 9, b),
        lambda b: torch.ops.hypcore.facility_location(TABLE, *TABLE[:4, :8], 2, b),
        lambda b: torch.ops.hypcore.split_tree(TABLE, 3, b),
        lambda b: torch.ops.hypcore.split_tree(TABLE[:6], 4, b),
        lambda b: torch.ops.hypcore.split_tree(TABLE[:, :31], 2, b),
        lambda b: torch.ops.hypcore.descend_tree(TABLE, TABLE[:2], TABLE[0, :4], b),
    ],
)
def test_mismatched_arguments_never_reach_a_kernel(call, backend):
    with pytest.raises(ValueError, match="pass"):
        call(backend)
