"""One call for all groups gives what a call for each gives."""

import math
from itertools import pairwise

import pytest
import torch

from tests.support.points import cloud, seeded
from torch_hypcore import ops
from torch_hypcore._util import devices
from torch_hypcore.geometry.points import Points

pytestmark = pytest.mark.usefixtures("two_threads")

# Each group's rows, and its anchors or picks. The C++ kernels share the largest among the threads.
SHAPES = {
    "mixed": [(0, 0), (5, 0), (1, 1), (70, 3), (0, 0), (4, 4), (100, 2), (7, 5), (90, 17), (6, 1)],
    "one": [(40, 3)],
    "one without others": [(3, 0)],
    "none": [],
    "large": [(3, 2), (750, 3), (200, 3), (180, 3)],
}


@pytest.fixture(params=SHAPES)
def groups(request):
    lengths = torch.tensor([(0, 0), *SHAPES[request.param]])
    return lengths.cumsum(0).T.contiguous().unbind()


def spans(groups):
    pairs = zip(*(pairwise(offsets.tolist()) for offsets in groups), strict=True)
    return [(slice(*rows), slice(*others)) for rows, others in pairs]


def ends(span):
    return torch.tensor([0, span.stop - span.start])


def cut(points, span):
    return points.cut(span.start, span.stop)


def points_for(offsets, dtype=torch.float32, seed=0):
    """Every third group is so small that its squares underflow float32."""
    scales = torch.where(torch.arange(len(offsets) - 1) % 3 == 1, 1e-25, 1.0)
    z = cloud(int(offsets[-1]), 5, 6, seed=seed) * scales.repeat_interleave(offsets.diff())[:, None]
    z = z.to(dtype)
    return Points(z, 1 / (1 - z.double().square().sum(1)))


def assert_same(found, expected, backend):
    """The C++ kernels give the same bits. Padding changes the order of torch's sums."""
    torch.testing.assert_close(found, expected, rtol=0 if backend == "native" else 1e-5, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rows_see_only_their_own_anchors(groups, dtype, backend, monkeypatch):
    monkeypatch.setattr(devices, "CPU_ELEMENTS", 500)
    groups = groups if dtype == torch.float32 else groups[::-1]  # anchors without rows, too
    points, anchors = points_for(groups[0], dtype), points_for(groups[1], dtype, seed=1)
    discounts, count = torch.rand(len(anchors), generator=seeded()), len(points)
    width = max(groups[1].diff().tolist(), default=0)
    s, costs = torch.full_like(points.w, math.inf), torch.full((count,), math.inf)
    labels, servers = torch.full((2, count), -1)
    neighbors, table = torch.full((count, 4), math.inf), torch.zeros(count, width)
    for rows, own in spans(groups):
        if size := own.stop - own.start:
            given = cut(points, rows), cut(anchors, own)
            s[rows], labels[rows] = ops.nearest(*given, 1e-30, backend)
            costs[rows], servers[rows] = ops.cheapest(*given, discounts[own], backend)
            labels[rows] += own.start
            servers[rows] += own.start
            neighbors[rows, :size] = ops.neighbor_distances(*given, min(4, size), backend)
            table[rows, :size] = ops.distance_table(*given, backend)
    found = (
        *ops.nearest(points, anchors, 1e-30, backend, groups),
        *ops.cheapest(points, anchors, discounts, backend, groups),
        ops.neighbor_distances(points, anchors, 4, backend, groups),
        ops.distance_table(points, anchors, backend, groups),
    )
    assert_same(found, (s, labels, costs, servers, neighbors, table), backend)


def test_facility_location_and_exchanges(groups, backend):
    points = points_for(groups[0])
    discounts, masses, own_masses, costs = torch.rand(4, len(points), generator=seeded())
    columns = torch.stack([discounts, masses, own_masses, 9 * costs + 3])
    picks, gains = ops.facility_location(points, *columns, *groups, backend)
    is_barred, start = costs < 0.2, picks.clone()
    for rows, own in spans(groups):
        given = cut(points, rows), *columns[:, rows], ends(rows), ends(own)
        alone = ops.facility_location(*given, backend)
        assert_same((picks[own] - rows.start, gains[own]), alone, backend)
        start[own] = rows.start + torch.arange(own.stop - own.start)

    columns = columns[[0, 1, 3]]
    picks = ops.exchange(points, *columns, is_barred, start, *groups, backend)
    for rows, own in spans(groups):
        given = *columns[:, rows], is_barred[rows], start[own] - rows.start, ends(rows), ends(own)
        assert torch.equal(
            picks[own] - rows.start, ops.exchange(cut(points, rows), *given, backend)
        )


def test_each_group_has_its_own_tree(backend):
    lengths = [(0, 0, 0), (64, 4, 9), (0, 1, 5), (2048, 64, 99), (64, 4, 0), (3, 1, 3), (6, 2, 33)]
    offsets, leaf_offsets, later_offsets = torch.tensor(lengths).cumsum(0).T.contiguous()
    profiles, later = (
        torch.randn(each[-1], 32, generator=seeded()) for each in (offsets, later_offsets)
    )
    forest = ops.split_tree(profiles, offsets, leaf_offsets, backend)
    leaves = ops.descend_tree(later, forest, later_offsets, backend)
    for (rows, own), (others, _) in zip(
        spans((offsets, leaf_offsets)), spans((later_offsets, offsets)), strict=True
    ):
        tree = ops.split_tree(profiles[rows], ends(rows), ends(own), backend)
        assert_same((forest.directions[own], forest.thresholds[own]), tree[:2], backend)
        alone = ops.descend_tree(later[others], tree, ends(others), backend)
        assert torch.equal(leaves[others] - own.start, alone)


@pytest.mark.parametrize(("k", "extra"), [(1, 1), (2, 3)])
def test_thinning_is_as_row_by_row(k, extra, backend):
    offsets, fixed = torch.tensor([0, 30, 30, 31, 48, 73]), torch.tensor([k + extra, 0, 0, 3, 99])
    points = points_for(offsets[[0, -1]], torch.float64)
    limits = points.w.new_tensor([[9, 2], [1, 0], [1, 0], [30, 0], [30, 9]])
    expected = torch.ones(73, dtype=torch.bool)
    for (begin, end), count, (lambda_squared, near) in zip(
        pairwise(offsets.tolist()), fixed.tolist(), limits.tolist(), strict=True
    ):
        for row in range(begin + max(1, count), end):
            own, kept = points.cut(row, row + 1), begin + expected[begin:row].nonzero()[:, 0]
            pool = ops.Witnesses(points.take(kept), lambda_squared, 0.0)
            served = ops.find_witnesses(own, pool, k, ops.LARGEST_GROUP, "auto", extra=extra)[0]
            expected[row] = (ops.witnesses.upper_s(own, pool) <= near).sum() < extra and not served
    assert not expected.all()
    assert torch.equal(
        ops.thin_sets(points, offsets, fixed, limits, 0.0, k, extra, backend), expected
    )
