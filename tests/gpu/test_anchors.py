"""The anchor operators, and the calls that rest on them."""

import pytest
import torch
from torch.utils._pytree import tree_leaves

from tests.support import simulated_gpu
from tests.support.cuda_host.cases import as_points
from tests.support.points import cloud, noisy, seeded
from torch_hypcore import (
    HyperbolicKCenterCoreset,
    HyperbolicRepresentatives,
    assign,
    isolation,
    ops,
)
from torch_hypcore._util import devices
from torch_hypcore.rows import sources
from torch_hypcore.selection import outliers, representatives

OPERATORS = {
    "nearest": lambda p, a, *rest: ops.nearest(p, a, 0.0, *rest),
    "cheapest": lambda p, a, *rest: ops.cheapest(p, a, a.z[:, 0].contiguous(), *rest),
    "neighbor_distances": lambda p, a, *rest: ops.neighbor_distances(p, a, 3, *rest),
    "distance_table": ops.distance_table,
}


def is_real():
    return not torch.overrides.has_torch_function((torch.ones(1),))


def grouped(lengths, dim):
    groups = torch.tensor([(0, 0), *lengths]).cumsum(0).T.contiguous().unbind()
    clouds = (cloud(int(ends[-1]), dim, seed=seed) for seed, ends in enumerate(groups))
    return *(as_points(x, "cpu", torch.float32) for x in clouds), groups


@pytest.mark.parametrize("name", OPERATORS)
def test_groups_take_one_launch_and_no_wait(gpu, name):
    points, anchors, groups = grouped([(3, 2)] * 50 + [(300, 2)], 3)
    given = points.to(gpu.device), anchors.to(gpu.device), "auto", groups
    cost = gpu.measure(OPERATORS[name], *given)
    assert cost.launches.total() == 2 + (name == "cheapest"), cost  # with the offsets' copy
    assert not cost.waits, cost


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("shape", ["tiny groups", "uneven groups", "few rows", "few anchors"])
def test_the_operators_give_what_the_cpu_gives(device, name, shape):
    scale, dim = (300, 70) if is_real() else (1, 3)
    lengths = {
        "tiny groups": [(i % 7, i % 5) for i in range(90 * scale)],
        "uneven groups": [(3, 2), (0, 9), (300 * scale, 21), (1, 0), (5, 200)],
        "few rows": [(5, 600 * scale)],
        "few anchors": [(600 * scale, 32)],
    }
    points, anchors, groups = grouped(lengths[shape], dim)
    expected = OPERATORS[name](points, anchors, "auto", groups)
    found = OPERATORS[name](points.to(device), anchors.to(device), "native", groups)
    if name in ("nearest", "cheapest"):  # among so many rows, a few have near ties
        assert (found[1].cpu() != expected[1]).float().mean() < 1e-3
        found, expected = found[0], expected[0]
    torch.testing.assert_close(found.cpu(), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", ["nearest", "neighbor_distances"])
def test_the_parts_of_narrow_rows_take_little_scratch(gpu, name, monkeypatch):
    points = as_points(cloud(rows := 40_000, 2), "cpu", torch.float32).to(gpu.device)
    monkeypatch.setattr(simulated_gpu, "_ANSWERED_BY_THE_CPU", {name})
    cost = gpu.measure(OPERATORS[name], points, points.cut(0, 1000), "auto")
    assert cost.peak <= 16 * rows + 2 * points.z.nbytes + 2**20, cost


def hard_rows(kind, rows, dim=64):
    """Float64 rows on which a product cancels, or leaves the range of float32."""
    noise = torch.randn(rows, dim, generator=seeded(1), dtype=torch.float64) / dim**0.5
    hubs = cloud(3, dim, 9, inner=8)[torch.arange(rows) % 3]
    return {
        "spread": cloud(rows, dim, 9),
        "at the rim": cloud(rows, dim, 15, inner=3),
        "tight clusters far out": hubs + 1e-4 * noise,
        "clusters at the bound": 0.9 * hubs + 3e-3 * noise,
        "near ties": cloud(5, dim, 3)[torch.arange(rows) % 5] + 1e-7 * noise,
        "copies": cloud(7, dim, 3)[torch.arange(rows) % 7],
        "squares underflow": 1e-22 * noise,
    }[kind]


HARD = [
    *("spread", "at the rim", "tight clusters far out", "clusters at the bound"),
    *("near ties", "copies", "squares underflow"),
]


@pytest.fixture(params=[("highest", 0), ("high", 13)], ids=["float32", "tf32"])
def precision(request, device, monkeypatch):
    """The simulated GPU gets a product that drops the same digits."""
    (name, dropped), before, mm = request.param, torch.get_float32_matmul_precision(), torch.mm

    def narrowed(*pair, out):
        return mm(*((v.view(torch.int32) & -(2**dropped)).view(v.dtype) for v in pair), out=out)

    if not is_real():
        monkeypatch.setattr(torch, "mm", narrowed)
    torch.set_float32_matmul_precision(name)
    yield
    torch.set_float32_matmul_precision(before)


@pytest.mark.parametrize("kind", HARD)
def test_products_leave_the_nearest_anchor_exact(device, kind, precision, monkeypatch):
    rows, count = (70_000, 2100) if is_real() else (8, 40)
    if not is_real():
        monkeypatch.setattr(ops.anchors, "goes_by_products", lambda *_: True)
        monkeypatch.setattr(ops.anchors, "_RUN", 33)
        monkeypatch.setattr(devices, "ACCELERATOR_ELEMENTS", 33 * 5)
    both = as_points(hard_rows(kind, rows + count), "cpu", torch.float32).to(device)
    points, anchors = both.cut(0, rows), both.cut(rows, rows + count)
    with torch.autocast("cuda", enabled=is_real()):
        s, labels = ops.nearest(points, anchors, 0.0, "native")
    monkeypatch.setattr(ops.anchors, "goes_by_products", lambda *_: False)
    exact = ops.nearest(points.cast(torch.float64), anchors.cast(torch.float64), 0.0, "native")
    torch.testing.assert_close(s.cpu(), exact[0].cpu(), rtol=1e-13, atol=0)
    assert torch.equal(labels, exact[1])


@pytest.mark.parametrize("kind", HARD)
def test_products_change_nothing_in_the_torch_backend(kind, monkeypatch):
    both = as_points(hard_rows(kind, 1100), "cpu", torch.float32)
    given = both.cut(0, 1030), both.cut(1030, 1100), 0.0, "torch"
    with torch.autocast("cpu"):
        found = ops.nearest(*given)
    monkeypatch.setattr(ops.anchors, "goes_by_products", lambda *_: False)
    torch.testing.assert_close(found, ops.nearest(*given), rtol=0, atol=0)


@pytest.mark.parametrize("rows", [1024, 2048])
def test_products_take_no_wait_and_no_copy_of_the_rows(gpu, rows, monkeypatch):
    monkeypatch.setattr(devices, "ACCELERATOR_ELEMENTS", 512 * 64)
    points = as_points(cloud(rows, 64), "cpu", torch.float32).to(gpu.device)
    cost = gpu.measure(ops.nearest, points, points.cut(0, 64), 0.0, "auto")
    assert cost.launches.total() <= 3 + 2 * rows // 512, cost
    assert not cost.waits, cost
    assert cost.peak <= 16 * rows + 4 * 513 * 65, cost


def typical(x, size, **keywords):
    found = HyperbolicRepresentatives(size=size, c=1.0).select(x, **keywords)
    return found.indices, found.weights, found.assignment


def assigned(x, size, batch=None):
    count = size * (1 if batch is None else 4)
    theirs = None if batch is None else batch[:count]
    return assign(x, x[:count], batch=batch, center_batch=theirs, c=1.0)


# With the most launches and waits, on one set and on a batch.
CALLS = {
    "assign": (assigned, (29, 2), (94, 6)),
    "isolation": (lambda x, _, **given: isolation(x, c=1.0, **given), (32, 1), (51, 2)),
    "outliers": (
        lambda x, size, **given: HyperbolicKCenterCoreset(size=2, outliers=size, c=1.0)(x, **given),
        (58, 4),
        (99, 8),
    ),
    "representatives": (typical, (131, 2), (151, 4)),
    "by scores": (
        lambda x, size, **given: typical(x, size, scores=x[:, 0].abs() + 1, **given),
        (440, 7),
        (524, 9),
    ),
}


def call(name, rows, size, groups, device, dim=3):
    x = cloud(rows, dim).float().to(device)
    given = {"batch": torch.arange(rows, device=device) % groups} if groups else {}
    return lambda: CALLS[name][0](x, size, **given)


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(("size", "groups"), [(2, 0), (9, 0), (2, 2), (3, 4)])
def test_costs_do_not_grow_with_picks_or_groups(gpu, name, size, groups):
    cost = gpu.measure(call(name, 88, size, groups, gpu.device))
    launches, waits = CALLS[name][2 if groups else 1]
    assert cost.launches.total() <= launches, cost
    assert cost.waits.total() <= waits, cost


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("groups", [0, 4])
def test_the_calls_give_what_the_cpu_gives(device, name, groups):
    rows, size = (20_000 if name in ("assign", "isolation") else 900, 9) if is_real() else (90, 3)
    found, expected = (
        tree_leaves(call(name, rows, size, groups, own)()) for own in (device, "cpu")
    )
    torch.testing.assert_close([own.cpu() for own in found], expected, rtol=1e-5, atol=1e-6)


def test_representatives_in_blocks(device, monkeypatch):
    monkeypatch.setattr(representatives, "_LEAST_SAMPLE", 60)
    monkeypatch.setattr(representatives, "_BLOCK", 32)
    x = cloud(150, 3).float()[torch.arange(170) % 150]
    batch = (torch.arange(170) % 150 < 10).long()
    found = typical(x.to(device), 9, batch=batch.to(device), initial=torch.tensor([20]))
    expected = typical(x, 9, batch=batch, initial=torch.tensor([20]))
    torch.testing.assert_close([own.cpu() for own in found], list(expected))


def wide_rows(monkeypatch):
    if is_real():
        return torch.nn.functional.pad(noisy(5000)[0].float(), (0, 120))
    monkeypatch.setattr(representatives, "_LEAST_SAMPLE", 60)
    monkeypatch.setattr(representatives, "_DIRECTIONS", 8)
    return noisy(88)[0].float()


def test_representatives_of_wide_rows(device, monkeypatch):
    x, initial = wide_rows(monkeypatch), torch.tensor([20])
    found = typical(x.to(device), 3, initial=initial)
    assert found[0].tolist() == typical(x, 3, initial=initial)[0].tolist()


def test_principal_directions_take_no_wait(gpu, monkeypatch):
    cost = gpu.measure(typical, wide_rows(monkeypatch).to(gpu.device), 3)
    launches, waits = CALLS["representatives"][1]
    assert cost.launches.total() <= launches + 50, cost  # those of the projection
    assert cost.waits.total() <= waits, cost


@pytest.mark.parametrize("name", CALLS)
def test_memory_grows_as_the_input_does(gpu, name, monkeypatch):
    monkeypatch.setattr(devices, "ACCELERATOR_ELEMENTS", 2**12)
    monkeypatch.setattr(sources.Source.blocks, "__defaults__", (2**10,))
    monkeypatch.setattr(outliers, "_REFERENCES", 16)
    monkeypatch.setattr(representatives, "REFERENCES", 16)
    monkeypatch.setattr(representatives, "_LEAST_SAMPLE", 32)
    sizes, dim = (2048, 6144), 8
    small, large = (gpu.measure(call(name, n, 2, 0, gpu.device, dim)).peak for n in sizes)
    each = 4 * (4 * dim + 8)  # four times a row, and a number for it in the result
    assert large - small <= each * (sizes[1] - sizes[0])
    assert small <= each * sizes[0] + 2**18
