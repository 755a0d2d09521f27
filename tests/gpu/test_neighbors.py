"""The searches on a GPU: against the CPU, and what they cost."""

import math

import pytest
import torch

from tests.support import cuda_host, simulated_gpu
from tests.support.hard_rows import DATA, precision
from tests.support.points import cloud, line, seeded
from torch_hypcore import NeighborIndex, deduplicate, knn, ops, radius_neighbors
from torch_hypcore._util import devices
from torch_hypcore.geometry.points import Points
from torch_hypcore.ops import filter as filters
from torch_hypcore.ops import search

needs_a_gpu = pytest.mark.parametrize("gpu_name", cuda_host.GPUS)
HARD = ["lattice", "distance 290"]
if torch.cuda.is_available():
    HARD += ["wide", "rim", "tight clusters", "loose clusters", "near ties", "copies", "flat"]


def by_products(patch, elements=2**8):
    """With blocks of 32 queries, and tiles of 32 rows."""
    patch.setattr(search, "_MOST_SCANNED", 0)
    patch.setattr(devices, "ACCELERATOR_ELEMENTS", elements)


@pytest.fixture(params=["columns", "products"])
def route(request, monkeypatch):
    if request.param == "products":
        by_products(monkeypatch)


def assert_same(found, expected):
    torch.testing.assert_close(found, expected, rtol=1e-11, atol=0, check_device=False)


def assert_as_on_the_cpu(device, call, *tensors, **keywords):
    moved = {k: v.to(device) if torch.is_tensor(v) else v for k, v in keywords.items()}
    found = vars(call(*(each.to(device) for each in tensors), **moved))
    expected = vars(call(*tensors, **keywords))
    assert all(value is None or value.is_cuda for value in found.values())
    found = {name: value if value is None else value.cpu() for name, value in found.items()}
    # The discounts are float32.
    centered = (each.pop("centered_distances", None) for each in (found, expected))
    torch.testing.assert_close(*centered, rtol=0, atol=1e-4)
    torch.testing.assert_close(found, expected, rtol=1e-8, atol=0)


def all_operators(points, asking, s, backend):
    device = points.z.device
    ends, own = torch.tensor([0, 5, 5, len(points)]), torch.arange(len(points), device=device)
    discounts = (own % 7).double() / 4 * min(1, s)
    plain, centered = (ops.build_index(points, h, ends, backend) for h in (None, discounts))
    asked = points.cut(0, asking), ends.clamp_max(asking).to(device), own[:asking]
    counts = ops.count_within(plain, *asked, s, 2**62, backend)
    found = [counts, *ops.rows_within(plain, *asked, s, counts, backend)]
    found += ops.net(plain, torch.cat([own[:5], own[5:].flip(0)]), s, backend)
    for index in plain, centered:
        found += ops.k_nearest(index, *asked, 3, backend)
    return [each.cpu() for each in found]


@pytest.mark.parametrize("name", HARD)
def test_hard_rows(device, route, name, request):
    is_real = request.node.callspec.params["device"] in cuda_host.GPUS
    rows, asking = (600, 600) if is_real else (60, 8)
    points = DATA[name](rows)
    others = points.cut(5, rows)
    s = (others.z - others.z[0]).double().norm(dim=1) * (others.w * others.w[0]).sqrt()
    s = float(s.sort().values[5]) * (1 + 1e-7)
    expected = all_operators(points, asking, s, "torch")
    assert_same(all_operators(points.to(device), asking, s, "native"), expected)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_squares_outside_float32(device, scale):
    points = Points((cloud(40, 3) * scale).float(), torch.full((40,), 1 / scale).double())
    expected = all_operators(points, 9, 0.5, "torch")
    assert_same(all_operators(points.to(device), 9, 0.5, "native"), expected)


@pytest.mark.parametrize(
    ("route", "coordinates"), [("columns", "hyperboloid"), ("products", "ball")], indirect=["route"]
)
def test_the_public_calls(device, route, coordinates):
    x, queries = (cloud(n, 3, 3.0, seed=n, coordinates=coordinates).float() for n in (50, 9))
    rows = {"mask": torch.arange(50) % 7 > 0, "batch": torch.arange(50) % 5 // 4}
    rows["coordinates"], scores = coordinates, torch.rand(50, generator=seeded())
    both = {"query_batch": torch.arange(9) % 3, **rows}
    assert_as_on_the_cpu(device, knn, x, k=2, **rows)
    assert_as_on_the_cpu(device, knn, x, queries.double(), k=2, centered=True, **both)
    assert_as_on_the_cpu(device, radius_neighbors, x, queries, radius=2.0, max_neighbors=2, **both)
    assert_as_on_the_cpu(device, deduplicate, x, radius=1.0, scores=scores, **rows)


@pytest.mark.parametrize("k", [70, 600])
def test_long_lists_and_tiles(device, monkeypatch, k):
    by_products(monkeypatch, 2**12)
    x = cloud(1100, 9).float()
    assert_as_on_the_cpu(device, lambda x: NeighborIndex(x).knn(x[:2], k=k), x)


def test_each_fate_hangs_on_the_one_before(device, route):
    x = line(*torch.linspace(0, 9, 91).tolist()).to(device)
    assert deduplicate(x, radius=0.15).indices.tolist() == list(range(0, 91, 2))


def test_rounded_rows_are_settled_in_rounds_and_then_along_their_chain(device):
    """30 rows come twice, far apart, and 41 in a chain that the scores run through backwards."""
    along = torch.cat([torch.arange(30.0).repeat(2) / 4 + 1, torch.arange(41) / -10]).double()
    x, scores = torch.stack([along.cosh(), along.sinh()], 1), torch.arange(101.0)
    given = {"radius": 0.15, "scores": scores.to(device), "coordinates": "hyperboloid"}
    kept = deduplicate(x.to(device), **given).indices
    assert kept.tolist() == [*range(30, 60), *range(60, 101, 2)]


def test_wrong_counts_are_refused(device, route):
    points, ends = DATA["wide"](9).to(device), torch.tensor([0, 9])
    asked = ops.build_index(points, None, ends, "native"), points, ends, None
    for s in (0.0, math.inf):
        with pytest.raises(ValueError, match="those of count_within"):
            ops.rows_within(*asked, s, torch.full((9,), 2, device=device), "native")


@pytest.mark.parametrize(("name", "dtype"), [("wide", "float32"), ("tight clusters", "float64")])
def test_products_are_padded_and_sharpened_where_they_decide_little(gpu, monkeypatch, name, dtype):
    by_products(monkeypatch, 2**12)
    monkeypatch.setattr(filters.Scan, "blocks", lambda _, asking: asking.split(1))
    points, mm, seen = DATA[name](1500).to(gpu.device), torch.mm, []
    monkeypatch.setattr(torch, "mm", lambda a, b, out: seen.append(a) or mm(a, b, out=out))
    filters.k_nearest(points, None, points.cut(0, 2), None, 1, is_native=True)
    assert (seen[0].dtype, seen[-1].dtype) == (torch.float32, getattr(torch, dtype))
    assert seen[0].shape[1] % 8 == 0


CALLS = {
    "knn": lambda x, **rest: knn(x, k=1, **rest),
    "radius_neighbors": lambda x, **rest: radius_neighbors(x, radius=0.3, **rest),
    "deduplicate": lambda x, **rest: deduplicate(x, radius=0.3, **rest),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_block_waits_twice_at_most(gpu, monkeypatch, name):
    by_products(monkeypatch)
    x = cloud(96, 3).float().to(gpu.device)
    one, three = (gpu.measure(CALLS[name], x[:rows]) for rows in (32, 96))
    assert three.waits.total() - one.waits.total() <= 2 * 2
    assert one.waits.total() <= 25, str(one)


@pytest.mark.parametrize("name", CALLS)
def test_many_groups_cost_what_a_few_do(gpu, name):
    x, batch = cloud(120, 3).float().to(gpu.device), torch.arange(120, device=gpu.device)
    few, many = (gpu.measure(CALLS[name], x, batch=batch // size) for size in (40, 3))
    assert many.launches.total() <= few.launches.total() <= 130, str(many)
    assert many.waits.total() <= few.waits.total() <= 18, str(many)


def test_long_groups_with_few_queries_share_a_scan(gpu, monkeypatch):
    """One such group would keep a single warp busy, and goes by products."""
    monkeypatch.setattr(search, "_MOST_SCANNED", 2**17)
    x, batch = cloud(80, 3).float().to(gpu.device), torch.arange(80, device=gpu.device) // 10
    one, eight = (
        gpu.measure(knn, x[:n], x[:n:10], k=1, batch=batch[:n], query_batch=batch[:n:10])
        for n in (10, 80)
    )
    assert eight.launches.total() < one.launches.total(), eight


@pytest.mark.parametrize("name", ["knn", "deduplicate"])
def test_copies_cost_no_more_than_their_number(gpu, monkeypatch, name):
    by_products(monkeypatch)
    mm, pairs = torch.mm, []
    monkeypatch.setattr(
        torch, "mm", lambda a, b, out: pairs.append(out.numel()) or mm(a, b, out=out)
    )
    CALLS[name](line(1).repeat(300, 1).to(gpu.device))
    assert sum(pairs) < 40 * 300


@pytest.mark.parametrize(("coordinates", "times"), [("ball", 4), ("hyperboloid", 6)])
def test_memory_is_a_few_times_input_and_result(gpu, monkeypatch, coordinates, times):
    """With a batch, and through the backward pass."""
    by_products(monkeypatch, 2**13)
    monkeypatch.setattr(simulated_gpu, "_ANSWERED_BY_THE_CPU", {"k_nearest"})

    def call(x):
        batch = torch.arange(len(x), device=x.device) % 2
        knn(x, k=10, batch=batch, coordinates=coordinates).distances.sum().backward()

    for rows in 400, 1000:
        x = cloud(rows, 10, coordinates=coordinates).float().to(gpu.device).requires_grad_()
        own = 2 * x.nbytes + 16 * 10 * rows
        assert gpu.measure(call, x).peak <= times * own + 32 * 2**13


@needs_a_gpu
@pytest.mark.parametrize("setting", ["highest", "high", "medium"])
def test_many_wide_rows(gpu_name, setting):
    x = cloud(40_000, 128, 3.0, inner=2.9).float()
    x[-9000:] = x[:9000] * (1 - 1e-3)
    with precision(setting), torch.autocast("cuda"):
        found = knn(x.to(gpu_name), k=10)
        kept = deduplicate(x.to(gpu_name), radius=0.1).indices
    assert_same(found.indices[::99], knn(x, x[::99], k=11).indices[:, 1:])
    assert_same(kept, torch.arange(31_000))


@needs_a_gpu
def test_a_hierarchy_and_its_batches(gpu_name, nouns):
    for batch in None, torch.arange(len(nouns)) // 1024, torch.arange(len(nouns)) // 50:
        assert_as_on_the_cpu(gpu_name, knn, nouns, k=10, batch=batch)
        assert_as_on_the_cpu(gpu_name, radius_neighbors, nouns, radius=3.0, batch=batch)
        assert_as_on_the_cpu(gpu_name, deduplicate, nouns, radius=3.0, batch=batch)


@needs_a_gpu
def test_a_million_copies_and_a_long_chain(gpu_name):
    x = cloud(1, 8).float().to(gpu_name).repeat(10**6, 1)
    assert knn(x, k=2).indices[[0, -1]].tolist() == [[1, 2], [0, 1]]
    assert deduplicate(x, radius=0).indices.tolist() == [0]
    x = line(*torch.linspace(0, 3, 30_001).tolist()).to(gpu_name)
    assert_same(deduplicate(x, radius=1.5e-4).indices, torch.arange(0, 30_001, 2))
