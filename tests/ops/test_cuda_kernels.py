"""The CUDA kernels against the torch backend: on the host, and on each GPU that is present."""

import math
import mmap

import pytest
import torch

from tests.support import cuda_host
from tests.support.cuda_host import cases
from tests.support.points import cloud, seeded
from torch_hypcore import HyperbolicKCenterCoreset, ops
from torch_hypcore._util import devices as chunks
from torch_hypcore.geometry.points import Points
from torch_hypcore.ops import witnesses
from torch_hypcore.ops.native import LaunchError


@pytest.fixture(params=[cuda_host.ON_HOST, *cuda_host.GPUS])
def device(request, tmp_path_factory):
    if request.param in cuda_host.GPUS:
        cuda_host.require_kernels()
    with cuda_host.device_named(request.param, tmp_path_factory) as device:
        yield device


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture
def probe(tmp_path_factory):
    with cuda_host.standing_in(cuda_host.plain_build(tmp_path_factory)) as probe:
        yield probe


SHAPES = [(1, 1), (31, 2), (256, 8), (257, 16), (1003, 17), (517, 33), (259, 1024)]


@pytest.mark.parametrize(("rows", "dim"), SHAPES)
def test_conformal_factors(device, dtype, rows, dim):
    cases.conformal_factors(device, dtype, rows, dim)


@pytest.mark.parametrize(
    ("shape", "anchors"),
    [*zip(SHAPES, (0, 200, 46, 15, 0, 200, 15), strict=True), ((257, 16), 46), ((1, 1), 200)],
    ids=str,
)
def test_nearest(device, dtype, shape, anchors):
    cases.nearest(device, dtype, *shape, anchors)


@pytest.mark.parametrize(
    ("shape", "dim", "size"),
    [
        *((rows, dim, 33 if dim < 99 else 9) for rows, dim in SHAPES),
        ((2, 3, 77), 5, 90),
        ((150, 3), 2, 2),
        (11_003, 2, 4),
        ((3, 901), 70, 12),
        (515, 1024, 5),
    ],
    ids=str,
)
def test_farthest_first(device, dtype, shape, dim, size):
    cases.farthest_first(device, dtype, shape, dim, size)


@pytest.mark.parametrize(
    ("rows", "dim", "count", "scale"),
    [(1, 1, 1, 1), (64, 16, 1, 1), (300, 3, 21, 1), (70, 37, 3, 1), (99, 2, 3, 1e-7)],
)
def test_cells(device, dtype, rows, dim, count, scale):
    cases.cells(device, dtype, rows, dim, count, scale)


def test_cells_in_long_runs(device):
    labels = torch.arange(66_000, device=device) % 1000 // 333
    cases.agreed(ops.cell_sums, labels.double().sqrt(), labels, 5, rtol=1e-10)


@pytest.mark.parametrize("shape", [(1, 1, 2, 1), (600, 3, 5, 3), (257, 19, 3, 1)], ids=str)
def test_seeds(device, dtype, shape):
    cases.seeds(device, dtype, *shape)


def test_blocks_that_take_several_tiles(device):
    points = cases.with_holes(cases.as_points(cloud(132_001, 2, 9), device, torch.float32))
    cases.agreed(ops.farthest_first, points, -points.w, None, 1)


@pytest.mark.parametrize(
    ("lengths", "dim", "sizes"),
    [
        ([0, 1, 300, 7, 0], 3, [2, 1, 30, 9, 0]),
        ([3, 2500, 0, 256, 1, 1031, 0], 33, [5, 9, 2, 20, 0, 4, 1]),
        ([4, 1100], 60, [7, 3]),
        ([], 2, []),
    ],
    ids=["a block each", "shared", "a short set decides the launches", "no sets"],
)
def test_farthest_first_ragged(device, dtype, lengths, dim, sizes):
    cases.ragged(device, dtype, lengths, dim, sizes)


@pytest.mark.parametrize(
    ("rows", "dim", "members", "g"),
    [(31, 2, 2, 1), (777, 5, 9, 2), (517, 33, 17, 4), (259, 1024, 8, 1), (40, 9, 265, 8)],
)
def test_witnesses(device, dtype, rows, dim, members, g):
    cases.witnesses(device, dtype, rows, dim, members, g)


@pytest.mark.parametrize(("rows", "dim", "kept"), [(70, 5, 37), (25, 19, 300), (12, 3, 5200)])
def test_the_search_for_witnesses(device, dtype, rows, dim, kept):
    cases.own_witnesses(device, dtype, rows, dim, kept)


@pytest.mark.parametrize(
    ("lengths", "dim", "fixed", "extra"),
    [
        ([70, 0, 1, 45], 3, [3, 0, 0, 20], 1),
        ([40, 60], 2, [99, 0], 3),
        ([5205, 12], 5, [5195, 0], 2),
    ],
)
def test_thinning_in_waves(device, dtype, lengths, dim, fixed, extra):
    cases.thinning(device, dtype, lengths, dim, fixed, extra)


@pytest.mark.parametrize("scale", [1, 1e-25])
@pytest.mark.parametrize(("rows", "dim", "anchors"), [(1, 1, 1), (257, 16, 17), (300, 33, 150)])
def test_tables_costs_and_neighbours(device, dtype, rows, dim, anchors, scale):
    cases.scans(device, dtype, rows, dim, anchors, scale)


@pytest.mark.parametrize(
    "lengths",
    [
        [],
        [(3, 0)],
        [(0, 4), (0, 0)],
        [(i % 7, i % 5) for i in range(200)],
        [(3, 2), (0, 9), (600, 21), (1, 0), (5, 400), (170, 1)],
        [(2, 700), (0, 1), (3, 0), (5, 300)],
    ],
    ids=["none", "no anchors", "no rows", "tiny", "mixed", "few rows"],
)
def test_groups_of_anchors(device, dtype, lengths):
    cases.in_groups(device, dtype, lengths, 17)


@pytest.mark.parametrize(("rows", "dim", "anchors"), [(1, 1, 1), (19, 70, 700)])
def test_nearest_by_products(device, dtype, rows, dim, anchors):
    cases.by_products(device, dtype, rows, dim, anchors)


@pytest.mark.parametrize(("rows", "dim", "k"), [(40, 1, 32), (40, 33, 1)])
def test_searches(device, dtype, rows, dim, k):
    cases.searches(device, dtype, rows, dim, k)


@pytest.mark.parametrize(("rows", "size"), [(1, 1), (5, 0), (37, 37), (300, 12)])
def test_facility_location(device, rows, size):
    cases.facilities(device, rows, size)


@pytest.mark.parametrize(
    "lengths",
    [
        [(1, 1), (0, 0), (5, 0), (7, 7), (4, 1), (37, 5), (50, 9)],
        [(130, 3), (140, 1)],
        [(130, 1), (128, 2), (129, 3), (257, 1)],
    ],
    ids=["small", "in step", "more groups than blocks"],
)
def test_facilities_in_groups(device, lengths):
    cases.facilities_in_groups(device, lengths)


def in_rounds(device, dtype):
    """Inputs that are long enough for rounds, with their sizes."""
    spread = cases.as_points(cloud(1500, 41, 9), device, dtype)
    wide = cases.as_points(cloud(600, 120, 9), device, dtype)
    few_valid = Points(wide.z, wide.w.where(torch.arange(600, device=device) % 30 == 0, -1))
    return {
        "spread": (spread, 100),
        "holes, and more picks than rows": (cases.with_holes(wide), 700),
        "copies": (wide.take(torch.arange(600, device=device) % 7), 40),
        "few valid rows": (few_valid, 64),
        "squares underflow float32": (cases.as_points(cloud(600, 120) * 1e-25, device, dtype), 33),
    }


@pytest.mark.parametrize("case", in_rounds("cpu", torch.float32))
def test_rounds(device, dtype, case):
    points, size = in_rounds(device, dtype)[case]
    cases.agreed(ops.farthest_first, points, -points.w, None, size)
    earlier = points.w * points.z[:, 0].abs()
    cases.agreed(ops.farthest_first, points, earlier, earlier, 32)


def test_rounds_with_the_largest_front_and_several_sets(probe):
    valid = cases.as_points(cloud((2, 1320), 60, 9), "cpu", torch.float32)
    points = Points(valid.z.new_zeros(2, 66_000, 60), valid.w.new_full((2, 66_000), -1))
    points.z[:, ::50], points.w[:, ::50] = valid.z, valid.w
    found = ops.farthest_first(points, points.w, None, 32, "native")
    indices, *distances = ops.farthest_first(valid, valid.w, None, 32, "torch")
    torch.testing.assert_close(tuple(found), (50 * indices, *distances), rtol=1e-5, atol=0)
    assert probe.launches == 1


def test_a_search_and_facility_location_are_one_launch_each(probe):
    cases.own_witnesses("cpu", torch.float32, 60, 5, 37)
    assert probe.launches == 4  # two searches, each with its table
    cases.facilities("cpu", 37, 20)
    assert probe.launches == 4 + 2 * 2  # two calls, each with its table


def test_witnesses_within_the_limit_on_temporaries(probe, monkeypatch):
    monkeypatch.setattr(chunks, "CPU_ELEMENTS", 9 * 300)
    cases.witnesses("cpu", torch.float32, 777, 5, 9, 2)
    assert probe.launches == 1 + 3
    monkeypatch.setattr(witnesses, "ACCELERATOR_ELEMENTS", 9 * 9 - 1)
    cases.witnesses("cpu", torch.float32, 777, 5, 9, 2)
    assert probe.launches == 1 + 3


@pytest.mark.parametrize(
    ("rows", "size", "dtype"),
    [
        (700, 40, torch.float32),
        (700, 30, torch.float64),
        (11_003, 26, torch.float32),
        (11_003, 40, torch.float64),
    ],
    ids=["a block in float32", "a block in float64", "shared", "rounds"],
)
def test_ties_across_warps_and_blocks(device, dtype, rows, size):
    points = cases.lattice(rows, 2, device, dtype)
    picks = cases.agreed(ops.farthest_first, points, points.w, None, size)
    assert picks.radii[24] > 0 == picks.radii[25]  # the lattice has 25 points
    cases.agreed(ops.nearest, points, points.cut(40, 77), 0.0)


def test_nearest_below_float32(device, dtype):
    cases.nearest_below_float32(device, dtype)


@pytest.mark.parametrize("rows", [9, 1400])
@pytest.mark.parametrize("seed", range(6))
def test_nonsense_values_give_indices_in_range(device, rows, seed):
    generator, dtype = seeded(seed), torch.float32 if seed < 3 else torch.float64
    nonsense = [math.nan, math.inf, -math.inf, 0.0, -1.0, 1e300, 1e-300, 1e30]

    def draw(*shape):
        values = torch.rand(shape, generator=generator, dtype=torch.float64)
        spoiled = torch.rand(shape, generator=generator) < [0.01, 0.5, 1.0][seed % 3]
        return values.new_tensor(nonsense)[(values * 8).long()].where(spoiled, values).to(device)

    points = Points(draw(rows, 43).to(dtype), draw(rows))
    picks = ops.farthest_first(points, draw(rows), draw(rows) if seed % 2 else None, 12, "native")
    chosen = picks.indices[picks.indices >= 0]
    assert len(chosen.unique()) == len(chosen) == min(12, int((points.w >= 0).sum()))
    labels = ops.nearest(points, points.cut(0, 9), 0.0, "native")[1]
    assert 0 <= labels.min() <= labels.max() < 9


@pytest.mark.parametrize("settings", [{"size": 20}, {"k": 3, "eps": 0.2}], ids=str)
def test_the_module_picks_the_same_rows(device, settings):
    if device.type == "cuda" and "k" in settings:
        pytest.skip("there the kernels take other steps, which tests/gpu/test_guarantee.py judges")
    x = cloud(3000, 4, 12).to(device)
    found, expected = (
        HyperbolicKCenterCoreset(**settings, c=1.0, backend=name)(x) for name in ("native", "torch")
    )
    assert found.tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("shape", "dim", "launches"),
    [((4096,), 12, 1), ((4097,), 12, 9), ((512,), 1024, 1), ((2, 3000), 9, 1), ((2, 6000), 9, 9)],
    ids=str,
)
def test_launches_for_seven_picks(probe, shape, dim, launches):
    points = cases.as_points(cloud(shape, dim), "cpu", torch.float32)
    ops.farthest_first(points, points.w, None, 7, "native")
    assert probe.launches == launches
    assert probe.device == cuda_host.STREAM.device.index
    assert probe.stream == cuda_host.STREAM.cuda_stream


def test_every_launch_is_checked(probe):
    points = cases.as_points(cloud(600, 120), "cpu", torch.float32)

    def call_all():
        ops.conformal_factors(points.z, points.w[0], "native")
        ops.nearest(points, points.cut(0, 3), 0.0, "native")
        ops.farthest_first(points, points.w, None, 2, "native")
        ops.farthest_first(points.cut(0, 9), points.w[:9], None, 2, "native")
        ops.verify_witnesses(points, ops.Witnesses(points.cut(0, 3), 2.0, 0.0), 1, "native")

    call_all()
    assert probe.launches == 1 + 1 + 4 + 1 + 2
    for failing in range(1, probe.launches + 1):
        probe.launches, probe.failing_launch = 0, failing
        with pytest.raises(LaunchError, match="told to fail"):
            call_all()
        assert probe.launches == failing


def test_trees(device):
    cases.trees(device, [0, 1040, 7, 0, 8, 514, 0], [1, 16, 1, 1, 8, 2, 1])
    if torch.device(device).type == "cuda":
        cases.trees(device, [65_536, *[48] * 2000], [4096, *[4] * 2000])


def test_a_tree_halves_rows_that_tie(device):
    """The root's lower half takes some copies of its median, which then part from the others."""
    places = torch.tensor([0, 9, 10])[torch.randperm(600, generator=seeded()) % 3]
    profiles = torch.cat([places.new_zeros(1), (places[:, None] * torch.arange(32)).flatten()])
    profiles = profiles.to(device, torch.float32)[1:].view(-1, 32)  # which is not aligned
    forest = ops.split_tree(profiles, torch.tensor([0, 600]), torch.tensor([0, 4]), "native")
    along = forest.directions.cpu() @ torch.arange(32.0)
    cuts = (forest.thresholds.cpu() / along)[1:].sort().values
    torch.testing.assert_close(cuts, torch.tensor([0.0, 9, 10]), rtol=0, atol=1e-4)


def test_offsets_past_32_bits(probe, monkeypatch):
    """Only the last block runs, so only its rows ever take memory."""

    def untouched(like):
        private = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS
        try:
            pages = mmap.mmap(-1, like.numel() * like.element_size(), flags=private)
        except OSError:
            pytest.skip("no address space for 16 GB")
        return torch.frombuffer(pages, dtype=like.dtype).view(like.shape)

    last = cases.as_points(cloud(256, 1024), "cpu", torch.float32)
    sets = 2**32 // last.z.numel() + 1
    z, w = untouched(last.z.expand(sets, -1, -1)), untouched(last.w.expand(sets, -1))
    z[-1], w[-1] = last.z, last.w
    anchors = last.cut(0, 5)
    expected = [
        ops.farthest_first(last, last.w, None, 3, "torch").indices,
        ops.nearest(last, anchors, 0.0, "torch")[1],
    ]
    monkeypatch.setattr(torch, "empty_like", untouched)
    probe.last_block_only = True
    found = [
        ops.farthest_first(Points(z, w), w, None, 3, "native")[0][-1],
        ops.nearest(Points(z.flatten(0, 1), w.flatten()), anchors, 0.0, "native")[1][-256:],
    ]
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("gpu", cuda_host.GPUS)
@pytest.mark.parametrize("rows", [500, 50_000])
def test_a_captured_graph_replays_on_new_rows(gpu, rows):
    """Capture runs on a side stream, and fails at any wait or any launch on the default stream."""
    cuda_host.require_kernels()
    c = torch.ones((), dtype=torch.float64, device=gpu)
    x, later = (cloud(rows, 10, seed=seed).to(gpu, torch.float32) for seed in (0, 1))

    def select(x):
        w, depth = ops.conformal_factors(x, c, "native")
        return ops.farthest_first(Points(x, w), depth, None, 16, "native").indices

    expected = select(later)
    with torch.cuda.device(gpu):
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph, stream=torch.cuda.Stream()):
            found = select(x)
        x.copy_(later)
        graph.replay()
    assert torch.equal(found, expected)


@pytest.mark.parametrize(
    ("dtype", "rows", "dim", "k", "scale"),
    [
        (torch.float32, 530, 2, 5, 1),
        (torch.double, 257, 9, 1, 1),
        (torch.float32, 9, 3, 1, 1e-25),
    ],
)
def test_sweeps(device, dtype, rows, dim, k, scale):
    cases.sweeps(device, dtype, rows, dim, k, scale, tolerance=2.0)
    if device.type == "cuda":  # where a window has some 70,000 rows
        cases.sweeps(device, dtype, 300 * rows, dim, 8 * k, scale)


@pytest.mark.parametrize(
    ("dtype", "rows", "dim", "k"),
    [(torch.float64, 512, 3, 1), (torch.float32, 700, 17, 5), (torch.float32, 2000, 2, 1100)],
)
def test_medoids(device, dtype, rows, dim, k):
    cases.medoids(device, dtype, rows, dim, k)
    if device.type == "cuda":
        cases.medoids(device, dtype, 100 * rows, dim, k)
