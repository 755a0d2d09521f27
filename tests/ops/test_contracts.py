"""What each operator promises, on every device that is present and on each of its backends.

The answers come from tables of all distances, in float64 on the CPU.
"""

import math
from fractions import Fraction

import pytest
import torch

from tests.support import cuda_host
from tests.support.native import BUILDS, use_build
from tests.support.points import cloud, seeded
from torch_hypcore import ops
from torch_hypcore.geometry import precision
from torch_hypcore.geometry.points import OUTSIDE, Points

LIKE_MPS = "cpu-without-float64"
TARGETS = [
    *(("cpu", backend) for backend in (*BUILDS, "torch")),
    *((name, backend) for name in cuda_host.GPUS for backend in ("native", "torch")),
    (cuda_host.ON_HOST, "native"),
    ("mps" if torch.backends.mps.is_available() else LIKE_MPS, "torch"),
]


@pytest.fixture(params=TARGETS, ids="-".join)
def target(request):
    return request.param


@pytest.fixture
def device(target, tmp_path_factory, monkeypatch):
    name = target[0]
    if name == LIKE_MPS:
        name = "cpu"
        monkeypatch.setattr(precision, "DEVICES_WITHOUT_FLOAT64", {name})
    with cuda_host.device_named(name, tmp_path_factory) as device:
        yield device


@pytest.fixture
def backend(target, device, monkeypatch):
    if target[1] in BUILDS:
        use_build(target[1], monkeypatch)
        return "native"
    if target[1] == "native" and device.type == "cuda":
        cuda_host.require_kernels()
    return target[1]


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request, device):
    if request.param.itemsize > precision.working_dtype(device).itemsize:
        pytest.skip(f"{device} has no float64")
    return request.param


@pytest.fixture
def column(device):
    """Makes factors, priorities and min-distances."""
    return lambda values: torch.as_tensor(values, dtype=precision.working_dtype(device)).to(device)


@pytest.fixture
def as_points(device, dtype, column):
    def as_points(x, w=None):
        z = x.to(dtype)
        return Points(
            z.to(device), column(1 / (1 - z.double().square().sum(-1)) if w is None else w)
        )

    return as_points


def exact(tensor):
    return tensor.cpu().double()


def table(a, b, slack=0.0):
    chord = (exact(a.z)[:, None] - exact(b.z)).norm(dim=-1)
    return (chord + slack).clamp_min(0) * exact(a.w).sqrt()[:, None] * exact(b.w).sqrt()


def assert_near(found, expected, rtol=1e-5):
    expected = torch.as_tensor(expected, dtype=torch.float64)
    torch.testing.assert_close(exact(found), expected, rtol=rtol, atol=0)


def on_a_line(*eighths):
    return torch.tensor(eighths, dtype=torch.float64)[:, None] / 8


def test_weights_near_the_boundary_do_not_cancel(device, dtype, backend, column):
    x, c = cloud(40, 7, 13 if dtype == torch.float32 else 30, c=0.75).to(dtype), Fraction(3, 4)
    inner = [c * sum(Fraction(value) ** 2 for value in row) for row in x.tolist()]
    w, depth = ops.conformal_factors(x.to(device), column(float(c)), backend)
    bound = precision.relative_error(w.dtype, 7)
    assert_near(w, [math.sqrt(c) / (1 - part) for part in inner], bound)
    assert_near(depth, [float(part / (1 - part)) for part in inner], bound)


def test_weights_mark_rows_that_are_no_points(device, dtype, backend, column):
    rows = [[0, 0], [1, 0], [3, 4], [1e30, 0], [math.nan, 0], [0, -math.inf]]
    x = torch.tensor(rows, dtype=dtype, device=device)
    w = ops.conformal_factors(x, column(1.0), backend)[0]
    assert w[:4].tolist() == [1, OUTSIDE, OUTSIDE, OUTSIDE]
    assert w[4:].isnan().all()
    assert ops.conformal_factors(x, column(-1.0), backend)[0].isnan().all()


@pytest.mark.parametrize("scale", [1, 1e-25], ids=["spread", "squares underflow float32"])
@pytest.mark.parametrize(("rows", "dim"), [(301, 3), (601, 107)])
def test_each_pick_is_the_farthest(as_points, backend, column, rows, dim, scale):
    points = as_points(cloud(rows, dim, 10) * scale)
    priority = torch.rand(rows, generator=seeded())
    picks = ops.farthest_first(points, column(priority), None, 9, backend)
    min_dists = table(points.take(picks.indices), points).cummin(0).values
    assert picks.indices[0] == priority.argmax()
    assert picks.radii[0] == math.inf
    assert_near(picks.radii[1:], min_dists[:-1].amax(1))
    assert_near(picks.radii[1:], min_dists[:-1].gather(1, picks.indices[1:, None].cpu())[:, 0])
    assert_near(picks.cover, min_dists[-1].max())


@pytest.mark.parametrize(("reach", "w"), [(1e25, 1e-25), (1.0, 1e30), (1e-3, 1e-30)])
def test_products_may_leave_the_range_of_float32(as_points, backend, reach, w):
    points = as_points(on_a_line(0, 1, 8, 5) * reach, [w] * 4)
    picks = ops.farthest_first(points, points.w, None, 3, backend)
    assert picks.indices.tolist() == [0, 2, 3]
    assert_near(picks.radii[1:], [reach * w, reach * w * 3 / 8])
    s, labels = ops.nearest(points.cut(3, 4), points.cut(0, 3), 0.0, backend)
    assert labels.tolist() == [2]
    if s.dtype == torch.float64:
        assert_near(s, [reach * w * 3 / 8])


def test_ties_then_copies_then_non_finite_rows_and_never_masked_ones(as_points, backend, column):
    x = on_a_line(math.nan, math.nan, 0, 4, -4, 0, 4, math.inf, math.nan)
    points = as_points(x, [-1, 0, 1, 1, 1, 1, 1, 0, -1])
    picks = ops.farthest_first(points, column([9, 9, 5, 1, 1, 5, 1, 9, 9]), None, 11, backend)
    assert picks.indices.tolist() == [2, 3, 4, 5, 6, 1, 7, -1, -1, -1, -1]
    assert picks.radii.tolist() == [math.inf, 0.5, 0.5, *[0] * 8]
    assert picks.cover == 0


def test_min_dists_count_as_earlier_picks(as_points, backend, column):
    points = as_points(on_a_line(0, 1, 4, 8), [1] * 4)
    min_dists, priority = column([0.5, 0.75, 0.25, 0.1875]), column([0, 0, 0, 1])
    picks = ops.farthest_first(points, priority, min_dists, 2, backend)
    assert (picks.indices.tolist(), picks.radii.tolist()) == ([1, 2], [0.75, 0.25])
    assert picks.cover == 0.1875


def test_no_picks_no_rows_and_no_sets(as_points, backend):
    points = as_points(cloud((2, 5), 3))
    assert ops.farthest_first(points, points.w, None, 0, backend).cover.tolist() == [math.inf] * 2
    for shape in [(2, 0), (0, 5)]:
        empty = as_points(cloud(shape, 3))
        picks = ops.farthest_first(empty, empty.w, None, 3, backend)
        assert picks.indices.tolist() == [[-1] * 3] * shape[0]
        assert picks.radii.tolist() == [[0] * 3] * shape[0]
        assert picks.cover.tolist() == [0] * shape[0]
    nothing, anchors = as_points(cloud(0, 3)), as_points(cloud(2, 3))
    assert ops.nearest(nothing, anchors, 0.0, backend)[0].shape == (0,)
    assert ops.verify_witnesses(nothing, ops.Witnesses(anchors, 2.0, 0.0), 1, backend).shape == (0,)


def test_ragged_sets_are_picked_from_as_if_alone(device, as_points, backend):
    points = as_points(cloud(1500, 50, 8))
    rows, slots = [0, 3, 3, 1300, 1500], [0, 5, 6, 12, 12]
    offsets = (torch.tensor(ends, device=device) for ends in (rows, slots))
    together = ops.farthest_first_ragged(points, points.w, None, *offsets, 12, backend)
    for i in range(4):
        own, part = points.cut(rows[i], rows[i + 1]), slice(slots[i], slots[i + 1])
        alone = ops.farthest_first(own, own.w, None, part.stop - part.start, backend)
        assert together.indices[part].tolist() == alone.indices.tolist()
        assert_near(together.radii[part], exact(alone.radii))
        assert_near(together.cover[i], exact(alone.cover))


@pytest.mark.parametrize("scale", [1, 1e-25], ids=["spread", "squares underflow float32"])
def test_nearest_is_the_lowest_among_equals_and_exact_enough_for_proofs(as_points, backend, scale):
    points, anchors = (as_points(cloud(rows, 19, 10, seed=rows) * scale) for rows in (301, 21))
    slack = 1e-3 * scale
    s, labels = ops.nearest(points, anchors.join(anchors), slack, backend)
    assert labels.tolist() == table(points, anchors).argmin(1).tolist()
    if s.dtype == torch.float64 or scale == 1:
        expected = table(points, anchors, slack).gather(1, labels[:, None].cpu())[:, 0]
        assert_near(s, expected, rtol=64 * torch.finfo(s.dtype).eps)


def excess(points, members, g):
    """For each row, the largest ratio of the two sides of the witness rule."""
    reach = table(points, members.points, members.slack)
    limit = members.lambda_squared * table(members.points, members.points, -members.slack) ** 2
    i, j = torch.triu_indices(len(limit), len(limit), 1)
    a, b = reach[:, i], reach[:, j]
    return ((a * a + b * b + 2 * a * b / g) / limit[i, j]).amax(1)


@pytest.mark.parametrize("g", [1, 4])
def test_witnesses_vouch_where_the_rule_holds_and_nowhere_else(as_points, backend, g):
    points = as_points(cloud(700, 9, 9, seed=1))
    members = ops.Witnesses(as_points(cloud(13, 9, 7, inner=6)), 2.0, 1e-9)
    ratio = excess(points, members, g)
    vouched = ops.verify_witnesses(points, members, g, backend).cpu()
    assert 0 < vouched.sum() < len(points)
    assert ratio[vouched].max() < 1
    assert ratio[~vouched].min() > 1 - 1e-3


def test_slack_counts_against_a_proof(as_points, backend):
    # With δ = 1/64 the rule reads (1 + 2δ)² < λ²·(1 − δ)², which fails up to λ² = 1.097.
    row, pair = as_points(on_a_line(0), [1]), as_points(on_a_line(-4, 4), [1, 1])
    assert ops.verify_witnesses(row, ops.Witnesses(pair, 1.09, 0.0), 1, backend).item()
    assert not ops.verify_witnesses(row, ops.Witnesses(pair, 1.09, 1 / 64), 1, backend).item()


def test_copies_of_a_witness_prove_nothing(as_points, backend):
    points = as_points(cloud(9, 3))
    twice = ops.Witnesses(points.cut(0, 3).join(points.cut(0, 1)), 1e20, 1e-15)
    assert not ops.verify_witnesses(points, twice, 1, backend).any()


def test_found_witnesses_are_a_proof(as_points, backend):
    points = as_points(cloud(60, 5, 9.5, seed=1))
    kept = ops.Witnesses(as_points(cloud(37, 5, 9, inner=6)), 1.2, 1e-12)
    groups, members = ops.find_witnesses(points, kept, 3, 8, backend)
    assert 0 < groups.count_nonzero() < len(points)
    for row, g in enumerate(groups.tolist()):
        found = members[row][members[row] >= 0]
        assert len(set(found.tolist())) == (3 * g + 1 if g else 0)
        assert g == 0 or excess(points.cut(row, row + 1), kept.take(found), g) < 1
