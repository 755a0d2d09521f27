"""The anchor operators, and the calls that rest on them."""

import pytest
import torch

from tests.support.cuda_host.cases import as_points
from tests.support.points import cloud, seeded
from torch_hypcore import ops
from torch_hypcore._util import devices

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
