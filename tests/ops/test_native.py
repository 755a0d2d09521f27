"""The C++ kernels: against the torch backend, under abuse, and on each instruction set."""

import ctypes
import math
import mmap
import os
import signal
import sys
import threading

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.native import BUILDS, use_build
from tests.support.oracle import exact_distances
from tests.support.points import cloud, seeded
from torch_hypcore import ops
from torch_hypcore.geometry.points import OUTSIDE, Points
from torch_hypcore.ops import native as libraries

pytestmark = pytest.mark.usefixtures("two_threads")

ONE = torch.tensor(1.0, dtype=torch.float64)
NONSENSE = [math.nan, math.inf, -math.inf, 0.0, -1.0, 1e300, 1e-300, 1e30]


@pytest.fixture(params=BUILDS)
def each_build(request, monkeypatch):
    use_build(request.param, monkeypatch)
    return BUILDS.index(request.param)


def as_points(x):
    return Points(x, ops.conformal_factors(x, ONE, "torch")[0])


def assert_backends_agree(operator, *arguments):
    torch.testing.assert_close(
        operator(*arguments, "native"), operator(*arguments, "torch"), rtol=1e-5, atol=0
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("rows", "dim"), [(67, 2), (1003, 5), (517, 33)])
def test_operators_agree_with_the_torch_backend(rows, dim, dtype, native, each_build):
    points = as_points(cloud(rows, dim, 9, inner=3).to(dtype))
    assert_backends_agree(ops.conformal_factors, points.z, ONE)
    assert_backends_agree(ops.farthest_first, points, points.w, None, 60)
    anchors = points.take(ops.farthest_first(points, points.w, None, 37, native).indices)
    assert_backends_agree(ops.nearest, points, anchors, 1e-9)
    min_dists = ops.nearest(points, anchors, 0.0, native)[0]
    assert_backends_agree(ops.farthest_first, points, points.w, min_dists, 20)

    kept, others = (
        ops.Witnesses(anchors, 1.2, 1e-12),
        as_points(cloud(rows, dim, 9.5, seed=1).to(dtype)),
    )
    assert_backends_agree(ops.find_witnesses, others, kept, 3, 8)
    groups, members = ops.find_witnesses(others, kept, 3, 8, native)
    assert 0 < groups.count_nonzero() < rows
    row = groups.argmax()
    offer, g = kept.take(members[row][members[row] >= 0]), int(groups[row])
    assert ops.verify_witnesses(others, offer, g, native)[row]
    assert_backends_agree(ops.verify_witnesses, others, offer, g)


def lattice(dim):
    return torch.randint(-12, 13, (9000, dim), generator=seeded()) / 32.0


def nested_clumps(dim):
    scales = 0.1 ** torch.randint(6, (9000, 1), generator=seeded())
    return 0.3 + 0.2 * cloud(9000, dim, 3) * scales


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("dim", [1, 2, 3, 4, 5, 6])
def test_boxes_change_no_bit_of_a_traversal(dim, dtype, native, each_build):
    # Each width meets each kind of rows, on one build or another.
    make = [lattice, nested_clumps, lambda dim: cloud(9000, dim, 12)][(dim + each_build) % 3]
    # Columns of zeros change no bit of a distance, but make the rows too wide for boxes.
    rows = {5: 3000, 6: 9000}.get(dim, 2500)  # boxes need so many picks
    points = as_points(make(dim)[:rows].to(dtype))
    luck = torch.rand(rows, generator=seeded(), dtype=torch.float64)
    w = points.w.where(luck > 0.2, -(luck > 0.1).double())
    min_dists = ops.nearest(points, points.cut(0, 3), 0.0, native)[0]
    for earlier, size in ((None, 300), (min_dists, rows)):
        narrow, wide = (
            ops.farthest_first(Points(z, w), luck, earlier, size, native)
            for z in (points.z, torch.nn.functional.pad(points.z, (0, 8)))
        )
        torch.testing.assert_close(narrow, wide, rtol=0, atol=0)


def repeated_columns():
    """Equal columns round alike, so that the errors of a grid add up in full."""
    return (cloud(4200, 4, 1.0, inner=0.5) / 4).repeat_interleave(16, 1)


def near_ties():
    signs = torch.randint(2, (4200, 67), generator=seeded()) * 2.0 - 1
    return signs.double() / 16 + 1e-3 * cloud(4200, 67, 0.01)


def far_clusters():
    """So many that a sample does not show them, and the grid is built."""
    return cloud(700, 64, 5, inner=5).repeat(6, 1) + cloud(4200, 64, 1e-3, seed=1)


def with_far_rows():
    x = cloud(4200, 64, 0.01)
    x[1::700] *= 150
    return x


WIDE_ROWS = [repeated_columns, near_ties, far_clusters, with_far_rows, lambda: cloud(4200, 80, 14)]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("make", WIDE_ROWS, ids=lambda make: make.__name__)
def test_the_grid_changes_no_bit_of_a_traversal(make, dtype, native, each_build):
    points = as_points(make().to(dtype))
    points = Points(points.z, points.w.where(torch.arange(4200) % 97 > 0, -1))
    for earlier in (None, ops.nearest(points, points.cut(1, 3), 0.0, native)[0]):
        # A short traversal takes differences alone.
        sizes = (1023, 1024) if dtype == torch.float32 else (511, 512)
        short, long = (ops.farthest_first(points, points.w, earlier, m, native) for m in sizes)
        assert torch.equal(long.indices[: sizes[0]], short.indices)
        assert torch.equal(long.radii[: sizes[0] + 1], torch.cat([short.radii, short.cover[None]]))
    picks = points.take(long.indices[:400])
    s = torch.cdist(*[picks.z.double()] * 2, compute_mode="donot_use_mm_for_euclid_dist")
    s = (s * (picks.w[:, None] * picks.w).sqrt()).where(torch.ones_like(s).tril(-1) > 0, math.inf)
    expected = s.amin(1).minimum(earlier[long.indices[:400]])
    torch.testing.assert_close(long.radii[:400], expected, rtol=1e-6, atol=0)
    assert (long.radii.diff() <= 0).all()


@pytest.mark.parametrize("spoiler", NONSENSE)
@pytest.mark.parametrize("in_factor", [False, True])
def test_a_row_off_the_grid_changes_no_traversal(spoiler, in_factor, native):
    z, w = cloud(4200, 32, 3), torch.ones(4200, dtype=torch.float64)
    (w if in_factor else z)[5] = spoiler
    short, long = (ops.farthest_first(Points(z, w), w, None, m, native) for m in (40, 1024))
    assert torch.equal(long.indices[:40], short.indices)
    assert len(long.indices.unique()) == 1024


@pytest.mark.parametrize("g", [1, 4])
@pytest.mark.parametrize(("dim", "radius"), [(2, 1e-3), (3, 2.0), (10, 12.0), (700, 6.0)])
def test_single_precision_never_vouches_past_the_exact_rule(dim, radius, g, native):
    x = cloud(60 + g, dim, radius, inner=radius / 2).float()
    points, s = as_points(x), (exact_distances(x[: g + 1], x[: g + 1]) / 2).sinh()
    pair = torch.triu_indices(g + 1, g + 1, 1).unbind()
    for row in range(g + 1, len(x), 3 + dim // 40):
        a, b = (exact_distances(x[row, None], x[: g + 1])[0] / 2).sinh()[torch.stack(pair)]
        least = ((a * a + b * b + 2 * a * b / g) / s[pair] ** 2).max().item()
        for factor, holds in ((1 - 1e-9, False), (1 + 1e-3, True)):
            one, kept = (
                points.cut(row, row + 1),
                ops.Witnesses(points.cut(0, g + 1), least * factor, 0),
            )
            assert ops.verify_witnesses(one, kept, g, native).item() == holds
            if g == 1:
                assert ops.find_witnesses(one, kept, 1, 1, native)[0].item() == holds


@pytest.mark.parametrize(
    ("capability", "level"),
    [("AVX512", "avx512"), ("AVX2", "avx2"), ("DEFAULT", "default"), ("SVE256", "default")],
)
def test_the_build_follows_torchs_instruction_set(capability, level, native, monkeypatch):
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: capability)
    monkeypatch.setattr(libraries, "_load", lambda name, *_: libraries.Loaded(True, name))
    assert libraries.cpu_library.__wrapped__().detail == level


@settings(max_examples=80)
@given(
    rows=st.sampled_from([1, 9, 70, 2500]),
    spoiled=st.sampled_from([0.01, 0.5, 1.0]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    dim=st.sampled_from([3, 6]),
    terms=st.tuples(*[st.sampled_from([2.0, *NONSENSE])] * 2),
    seed=st.integers(0, 99),
)
def test_nonsense_values_break_no_contract(rows, spoiled, dtype, dim, terms, seed, native):
    generator = seeded(seed)

    def draw(*shape):
        values = torch.rand(shape, generator=generator, dtype=torch.float64)
        nonsense = torch.tensor(NONSENSE, dtype=torch.float64)[(values * len(NONSENSE)).long()]
        return nonsense.where(torch.rand(shape, generator=generator) < spoiled, values)

    points = Points(draw(rows, dim).to(dtype), draw(rows))
    kept = ops.Witnesses(points.cut(0, 50), *terms)
    picks = ops.farthest_first(points, draw(rows), draw(rows) if seed % 2 else None, 80, native)
    chosen = picks.indices[picks.indices >= 0]
    assert len(chosen.unique()) == len(chosen) == min(80, int((points.w >= 0).sum()))
    assert_nearest_is_measured(points, kept, native)
    assert_witnesses_are_well_formed(points, kept, native)
    assert_factors_mark_what_is_no_point(points.z, terms[0], native)
    assert_thinning_keeps_what_it_must(points.cut(0, 200), terms, native)


def assert_thinning_keeps_what_it_must(points, terms, backend):
    """The fixed rows stay, and so does every row that holds NaN."""
    ends, limits = torch.tensor([0, len(points)]), ONE.new_tensor([[terms[0], 0.5]])
    stays = ops.thin_sets(points, ends, torch.tensor([3]), limits, terms[1], 2, 1, backend)
    assert stays[:3].all()
    assert stays[points.z.isnan().any(1) | points.w.isnan()].all()


def chords(points, others):
    return (points.z.double()[:, None] - others.z.double()).square().sum(-1).sqrt()


def is_ordinary(points):
    values = torch.cat([points.z.double(), points.w[:, None]], 1)
    return ((values > 1e-9) & (values < 1)).all(1)


def assert_nearest_is_measured(points, kept, backend):
    """Each label names an anchor, s is the distance to it, and no ordinary anchor is nearer."""
    anchors, slack = kept.points, kept.slack
    s, labels = ops.nearest(points, anchors, slack, backend)
    assert 0 <= labels.min() <= labels.max() < len(anchors)
    chord, root_w = chords(points, anchors), (points.w[:, None] * anchors.w).sqrt()
    expected = ((chord + slack) * root_w).gather(1, labels[:, None])[:, 0]
    torch.testing.assert_close(s, expected, rtol=1e-12, atol=0, equal_nan=True)
    plain = (chord * root_w).nan_to_num(-1.0)[is_ordinary(points)]
    found = plain.gather(1, labels[is_ordinary(points), None])
    assert (found <= plain[:, is_ordinary(anchors)] * (1 + 1e-5)).all()


def assert_witnesses_are_well_formed(points, kept, backend):
    """A search names g·k + 1 kept rows or none, and a row that holds NaN is never vouched for."""
    groups, members = ops.find_witnesses(points, kept, 2, 8, backend)
    assert set(groups.tolist()) <= {0, 1, 2, 4, 8}
    listed = torch.arange(members.shape[1]) < (2 * groups + (groups > 0))[:, None]
    assert torch.equal(members != -1, listed)
    assert ((members[listed] >= 0) & (members[listed] < len(kept.points))).all()
    has_nan = points.z.isnan().any(1) | points.w.isnan()
    assert not groups[has_nan].any()

    pair = kept.take(torch.tensor([0, len(kept.points) - 1]))
    vouched = ops.verify_witnesses(points, pair, 1, backend)
    assert not vouched[has_nan].any()
    if is_ordinary(pair.points).all() and not (kept.slack < 0 or kept.lambda_squared < 0):
        reach = chords(points, pair.points) * (points.w[:, None] * pair.points.w).sqrt()
        limit = (
            kept.lambda_squared * chords(pair.points, pair.points)[0, 1] ** 2 * pair.points.w.prod()
        )
        assert (reach.sum(1).square() < limit)[vouched].all()


def assert_factors_mark_what_is_no_point(x, c, backend):
    """NaN where a row or c is unusable, OUTSIDE past the boundary, and the factor within it."""
    w = ops.conformal_factors(x, ONE * c, backend)[0]
    margin, usable = 1 - c * x.double().square().sum(1), x.isfinite().all(1) & (c > 0)
    assert w[~usable].isnan().all()
    assert (w[usable & (margin < -1e-6) & x.double().square().sum(1).isfinite()] == OUTSIDE).all()
    inside = usable & (margin > 1e-6)
    torch.testing.assert_close(w[inside], (ONE * c).sqrt() / margin[inside], rtol=1e-9, atol=0)


def before_a_locked_page(x):
    """A copy of `x`, past whose end any read crashes."""
    size = x.numel() * x.element_size()
    end = size + -size % mmap.PAGESIZE
    memory = torch.frombuffer(mmap.mmap(-1, end + mmap.PAGESIZE), dtype=torch.uint8)
    page = ctypes.c_void_p(memory.data_ptr() + end)
    assert ctypes.CDLL(None).mprotect(page, ctypes.c_size_t(mmap.PAGESIZE), 0) == 0
    return memory[end - size : end].view(x.dtype).view_as(x).copy_(x)


@pytest.mark.skipif(sys.platform == "win32", reason="locks a page with mprotect")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("rows", "dim"), [(64, 1), (64, 5), (67, 7), (16, 17), (1024, 9)])
def test_no_load_reaches_past_the_last_row(rows, dim, dtype, native, each_build):
    def results(points):
        kept = ops.Witnesses(points.cut(rows - 16, rows), 9.0, 0.0)
        return (
            ops.conformal_factors(points.z, ONE, native),
            ops.farthest_first(points, points.w, None, rows, native),
            ops.nearest(points, kept.points, 0.0, native),
            ops.find_witnesses(points, kept, 1, 2, native),
            ops.verify_witnesses(points, kept, 1, native),
            ops.distance_table(points, kept.points, native),
            ops.cheapest(points, kept.points, torch.zeros(16), native),
            ops.neighbor_distances(points, kept.points, 9, native),
        )

    points = as_points(cloud(rows, dim).to(dtype))
    guarded = Points(before_a_locked_page(points.z), before_a_locked_page(points.w))
    torch.testing.assert_close(results(guarded), results(points), rtol=0, atol=0)


P = as_points(cloud(10, 3))
OFFSETS = torch.tensor([0, 4, 10])


@pytest.mark.parametrize(
    "call",
    [
        lambda b: ops.conformal_factors(P.z.half(), ONE, b),
        lambda b: ops.farthest_first(Points(P.z, P.w[:5]), P.w, None, 3, b),
        lambda b: ops.farthest_first(P, P.w.float(), None, 3, b),
        lambda b: ops.farthest_first(P, P.w, P.w[:5], 3, b),
        lambda b: ops.farthest_first(P, P.w, None, -1, b),
        lambda b: ops.farthest_first_ragged(P, P.w, None, OFFSETS * 2, OFFSETS, 10, b),
        lambda b: ops.farthest_first_ragged(P, P.w, None, OFFSETS, OFFSETS, 3, b),
        lambda b: ops.farthest_first_ragged(P, P.w, None, OFFSETS, OFFSETS[::2], 10, b),
        lambda b: ops.nearest(P, P.cut(0, 0), 0.0, b),
        lambda b: ops.nearest(P, Points(P.z.float(), P.w), 0.0, b),
        lambda b: ops.nearest(P, Points(P.z[:, :2], P.w), 0.0, b),
        lambda b: ops.find_witnesses(P, ops.Witnesses(P, 2.0, 0.0), 0, 8, b),
        lambda b: ops.verify_witnesses(P, ops.Witnesses(P, 2.0, 0.0), 0, b),
    ],
)
def test_mismatched_arguments_never_reach_a_kernel(call, backend):
    with pytest.raises(ValueError, match=r"pass|must"):
        call(backend)


@pytest.fixture(scope="module")
def many_points():
    z = torch.randn(300_000, 64, generator=seeded())
    z *= math.tanh(2) / z.norm(dim=1, keepdim=True)
    return Points(z, ops.conformal_factors(z, ONE, "auto")[0])


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize(
    "call",
    [
        lambda p, b: ops.farthest_first(p, p.w, None, len(p), b),
        lambda p, b: ops.nearest(p, p, 0.0, b),
        lambda p, b: ops.find_witnesses(p, ops.Witnesses(p.cut(0, 50_000), 9.0, 0.0), 16, 8, b),
        lambda p, b: ops.verify_witnesses(
            p.cut(3000, len(p)), ops.Witnesses(p.cut(0, 3000), 9.0, 0.0), 1, b
        ),
    ],
    ids=["farthest_first", "nearest", "find_witnesses", "verify_witnesses"],
)
def test_ctrl_c_stops_a_long_call(call, many_points, native, monkeypatch):
    # The end of the result stays unwritten only if the kernel stopped before it was done.
    outputs = []
    monkeypatch.setattr(libraries, "run", marking(libraries.run, outputs))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT))
    try:
        timer.start()
        with pytest.raises(KeyboardInterrupt) as caught:
            call(many_points, native)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
    assert caught.traceback  # which keeps the results alive
    assert outputs[0].value == UNWRITTEN


UNWRITTEN = 0x5A


def marking(run, record):
    def mark_and_run(*arguments):
        result = arguments[-1]
        if isinstance(result, torch.Tensor):
            end = result.data_ptr() + result.nbytes
        else:
            end = result.indices + 8 * result.picks
        record.append(ctypes.c_uint8.from_address(end - 1))
        record[-1].value = UNWRITTEN
        run(*arguments)

    return mark_and_run
