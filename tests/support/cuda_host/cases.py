"""Calls that the CUDA kernels must answer as the torch backend does.

Each takes a device and a dtype. `main` runs a small set of them on the host builds that the command
line names, which is how the sanitizers see the kernels.
"""

import math
import sys
from itertools import pairwise
from unittest import mock

import torch

from tests.support.cuda_host import standing_in
from tests.support.points import cloud, seeded
from torch_hypcore import ops
from torch_hypcore.geometry.points import Points
from torch_hypcore.ops import search
from torch_hypcore.ops.witnesses import _thin_in_waves


def as_points(x, device, dtype):
    z = x.to(device, dtype)
    return Points(z, ops.conformal_factors(z, x.new_ones((), device=device), "torch")[0])


def with_holes(points):
    """Masks a fifth of the rows and takes the factor of a tenth. Both then hold NaN."""
    draw = torch.rand(points.w.shape, generator=seeded()).to(points.w.device)
    w = points.w.where(draw > 0.3, 0.0).where(draw > 0.2, -1.0)
    return Points(points.z.where(w[..., None] > 0, math.nan), w)


def lattice(rows, dim, device, dtype):
    """Rows of equal factor whose distances are exact, so that copies and ties abound."""
    z = torch.randint(-2, 3, (rows, dim), generator=seeded()) / 8
    return Points(z.to(device, dtype), torch.ones(rows, dtype=torch.float64, device=device))


def assert_close(found, expected, rtol):
    """torch's own imports sympy, which takes seconds under a sanitizer. It only words a failure."""
    if isinstance(expected, tuple):
        for pair in zip(found, expected, strict=True):
            assert_close(*pair, rtol)
        return
    kinds = {(each.shape, each.dtype, each.device, each.layout) for each in (found, expected)}
    if len(kinds) > 1 or not found.isclose(expected, rtol=rtol, atol=0).all():
        torch.testing.assert_close(found, expected, rtol=rtol, atol=0)


def agreed(operator, *arguments, rtol=1e-5):
    found = operator(*arguments, "native")
    assert_close(found, operator(*arguments, "torch"), rtol)
    return found


def conformal_factors(device, dtype, rows, dim):
    x = cloud(rows, dim, 14 if dtype == torch.float32 else 30).to(device, dtype)
    agreed(ops.conformal_factors, x, x.new_tensor(1 - 2.0**-40, dtype=torch.float64), rtol=2.0**-23)


def nearest(device, dtype, rows, dim, anchors):
    points = as_points(cloud(rows, dim, 9), device, dtype)
    others = as_points(cloud(anchors, dim, 9, seed=1), device, dtype)
    agreed(ops.nearest, points, others.join(points.cut(0, 2)), 1e-9, rtol=1e-12)


def nearest_below_float32(device, dtype):
    points = as_points(cloud(300, 19, 3) * 1e-25, device, dtype)
    agreed(ops.nearest, points, points.cut(0, 20), 0.0, rtol=1e-12)


def farthest_first(device, dtype, shape, dim, size):
    points = with_holes(as_points(cloud(shape, dim, 9), device, dtype))
    agreed(ops.farthest_first, points, -points.w, None, size)
    min_dists = points.w * points.z[..., 0].abs()
    agreed(ops.farthest_first, points, min_dists, min_dists, min(size, 5))


def ragged(device, dtype, lengths, dim, sizes):
    points = with_holes(as_points(cloud(sum(lengths), dim, 9), device, dtype))
    offsets = [torch.tensor([0, *counts], device=device).cumsum(0) for counts in (lengths, sizes)]
    agreed(ops.farthest_first_ragged, points, -points.w, None, *offsets, sum(sizes))


def witnesses(device, dtype, rows, dim, members, g):
    """λ is the smallest of a series that lets a tenth of the rows pass."""
    points = as_points(cloud(rows, dim, 12, seed=1), device, dtype)
    kept = as_points(cloud(members, dim, 7, inner=6), device, dtype)
    for lambda_squared in (2.0**power for power in range(50)):
        offer = ops.Witnesses(kept, lambda_squared, 1e-9)
        if 10 * ops.verify_witnesses(points, offer, g, "torch").sum() >= rows:
            break
    assert 0 < agreed(ops.verify_witnesses, points, offer, g).sum() < rows


def own_witnesses(device, dtype, rows, dim, kept):
    points = as_points(cloud(rows, dim, 13, seed=1), device, dtype)
    offer = ops.Witnesses(as_points(cloud(kept, dim, 9, inner=6), device, dtype), 1.2, 1e-12)
    groups, _ = agreed(ops.find_witnesses, points, offer, 3, 8)
    assert 0 < groups.count_nonzero() < rows
    parts = torch.randint(-(2**62), 2**62, (kept,), generator=seeded()).to(device)
    assert not agreed(ops.has_witnesses, points, offer, parts & 2**62 // 3, 3, 1)[1::2].any()


def thinning(device, dtype, lengths, dim, fixed, extra):
    """Torch ops go in waves only for long sets, so they are asked for each set."""
    points = as_points(cloud(sum(lengths), dim, 9), device, dtype)
    offsets = torch.tensor([0, *lengths]).cumsum(0)
    limits = torch.tensor([[3.0 + own, 1.0 + own] for own in range(len(lengths))]).double()
    found = ops.thin_sets(points, offsets, torch.tensor(fixed), limits, 1e-9, 2, extra, "native")
    expected = torch.ones_like(found)
    for own, (start, stop) in enumerate(pairwise(offsets.tolist())):
        rows = ops.Witnesses(points.cut(start, stop), 3.0 + own, 1e-9)
        _thin_in_waves(rows, expected[start:stop], fixed[own], 1.0 + own, 2, extra, "torch")
    assert torch.equal(found, expected)
    assert sum(map(min, fixed, lengths)) < found.sum() < len(found), found.sum()


def scans(device, dtype, rows, dim, anchors, scale=1.0):
    points, others = (
        as_points(cloud(count, dim, 9, seed=count) * scale, device, dtype)
        for count in (rows, anchors)
    )
    discounts = torch.rand(anchors, generator=seeded()).to(device) * scale
    agreed(ops.distance_table, points, others)
    agreed(ops.cheapest, points, others.join(others), -discounts.repeat(2))
    agreed(ops.neighbor_distances, points, others, min(anchors, 9))


def in_groups(device, dtype, lengths, dim):
    """`lengths` are each group's rows and anchors."""
    groups = torch.tensor([(0, 0), *lengths]).cumsum(0).T.contiguous().unbind()
    given = [
        as_points(cloud(int(own[-1]), dim, 9, seed=i), device, dtype)
        for i, own in enumerate(groups)
    ]
    discounts = torch.rand(len(given[1]), generator=seeded()).to(device)
    for operator, *rest in (
        (ops.nearest, 1e-9),
        (ops.cheapest, -discounts),
        (ops.neighbor_distances, 16),
        (ops.distance_table,),
    ):
        found, expected = (operator(*given, *rest, name, groups) for name in ("native", "torch"))
        assert_close(found, expected, 1e-5)


def by_products(device, dtype, rows, dim, anchors):
    with mock.patch.multiple(ops.anchors, goes_by_products=lambda *_: True, _RUN=300):
        nearest(device, dtype, rows, dim, anchors)


def facilities(device, rows, size):
    """Distances vanish beside the discounts, so that sums are exact and ties abound."""
    points = lattice(rows, 2, device, torch.float32)
    discounts, masses, own_masses = (
        torch.randint(4, (3, rows), generator=seeded(1)).float().to(device)
    )
    offsets = torch.tensor([[0, rows], [0, size]], device=device)
    columns = discounts + 1, masses, own_masses, masses - 4
    agreed(ops.facility_location, Points(points.z * 1e-12, points.w), *columns, *offsets, rtol=0)
    points = as_points(cloud(rows, 3), device, torch.float32)
    offsets[1, 1] = min(size, 4)
    agreed(ops.facility_location, points, *columns[:3], masses + 15, *offsets)


def facilities_in_groups(device, lengths):
    """`lengths` are each group's rows and picks."""
    groups = torch.tensor([(0, 0), *lengths]).cumsum(0).T.contiguous().unbind()
    points = as_points(cloud(rows := int(groups[0][-1]), 3), device, torch.float32)
    discounts, masses, own_masses = torch.rand(3, rows, generator=seeded(1)).to(device)
    agreed(ops.facility_location, points, discounts, masses, own_masses, masses + 15, *groups)
    picks = [
        first + i
        for first, (_, size) in zip(groups[0][:-1].tolist(), lengths, strict=True)
        for i in range(size)
    ]
    given = discounts, masses, masses + 9, own_masses < 0.2, torch.tensor(picks, device=device)
    assert agreed(ops.exchange, points, *given, *groups).tolist() != picks


def sweeps(device, dtype, rows, dim, k, scale=1.0, tolerance=0.02):
    points = as_points(cloud(rows + 1, dim, 6) * scale, device, dtype)
    points, root = points.cut(1, rows + 1), as_points(cloud(1, dim, 0.3) * scale, device, dtype)
    depths, order = ops.nearest(points, root, 0.0, "torch")[0].sort(descending=True)
    for place in ops.Place:
        terms = root.cast(torch.float64), 1.0, place.value, k, scale / 9, tolerance
        found, _ = agreed(ops.sweep, points, order, depths, *terms, rtol=1e-12)
        assert found[0] >= 0 or rows <= k


def medoids(device, dtype, rows, dim, k):
    """The last cell is empty."""
    points = as_points(cloud(rows, dim, 6), device, dtype)
    s, labels = ops.nearest(points, points.cut(0, k), 0.0, "torch")
    assert agreed(ops.medoids, points, labels, s.square(), k + 1, 1e-3).max() >= 0


def searches(device, dtype, rows, dim, k):
    """Three groups, by columns and then by products."""
    points = as_points(cloud(rows, dim, 3), device, dtype)
    ends, own = torch.tensor([0, 2, 2, rows]), torch.arange(rows, device=device)
    plain, centered = (ops.build_index(points, h, ends, "torch") for h in (None, points.w.log()))
    asked, s = (points.cut(0, 11), ends.clamp_max(11), own[:11]), 1.5
    for most in (search._MOST_SCANNED, 0):
        with mock.patch.object(search, "_MOST_SCANNED", most):
            agreed(ops.k_nearest, centered, *asked, k, rtol=1e-11)
            counts = agreed(ops.count_within, plain, *asked, s, 2**40)
            agreed(ops.rows_within, plain, *asked, s, counts, rtol=1e-11)
            assert 0 < (agreed(ops.net, plain, own, s, rtol=1e-11)[0] != own).sum() < rows - 3


def trees(device, lengths, leaves):
    """Rows lie along a line, at distinct places, so that the leaves do not hang on rounding."""
    ends = [torch.tensor([0, *counts]).cumsum(0) for counts in (lengths, leaves)]
    places = torch.randperm(sum(lengths), generator=seeded())
    profiles = (places[:, None] * (torch.arange(32) - 15.5)).to(device)
    forest = ops.split_tree(profiles, *ends, "native")
    found = agreed(ops.descend_tree, profiles, forest, ends[0]).cpu()
    for own, labels, count in zip(places.split(lengths), found.split(lengths), leaves, strict=True):
        runs = labels[own.argsort()].view(count, len(own) // count)
        assert (runs == runs[:, :1]).all()
    assert len(found.unique()) == sum(leaves) - lengths.count(0)


def cells(device, dtype, rows, dim, count, scale=1.0):
    """Cell 0 has half of the rows, cell 1 has no weight, and the last has no rows."""
    points = as_points(cloud(rows, dim, 9) * scale, device, dtype)
    centers = as_points(cloud(count + 1, dim, 2, seed=1), device, torch.float64)
    labels = torch.randint(-count, count, (rows,), generator=seeded()).clamp_min(0).to(device)
    weights = torch.rand(rows, generator=seeded()).double().to(device) * (labels != 1)
    totals = agreed(ops.cell_sums, weights, labels, count + 1, rtol=1e-12)
    given = points, labels, weights / totals[labels].clamp_min(1e-300)
    for damped in (False, True):
        found, expected = (
            ops.centroids(*given, centers, 1.0, backend, damped=damped)
            for backend in ("native", "torch")
        )
        assert_same_points(found.centers, expected.centers)
        assert_close(found[1::2], expected[1::2], 1e-10)
        assert found.values.allclose(expected.values, rtol=1e-7, atol=1e-20 * scale**2)
    means = ops.frechet_means(*given, found.centers, 1.0, "native")
    assert_same_points(means, ops.frechet_means(*given, found.centers, 1.0, "torch"))
    agreed(ops.solve_hessians, *given, means, 1.0, centers.z, rtol=1e-6)


def assert_same_points(found, expected):
    assert_close(found.w, expected.w, 1e-9)
    assert (found.z - expected.z).abs().max() < 1e-12


def seeds(device, dtype, rows, dim, k, starts):
    points = as_points(cloud(rows, dim, 9), device, dtype)
    weights = torch.rand(rows, generator=seeded()).sub(0.2).clamp_min(0).to(device)
    draws = torch.rand(k, starts, 3, generator=seeded(1)).to(device)
    for is_flat in (False, True):
        agreed(ops.greedy_seeds, points, weights, k, draws, is_flat, rtol=0)


def small_set(device, dtype):
    """Every kernel, with several blocks, slabs and groups of anchors, none of them full."""
    conformal_factors(device, dtype, 300, 19)
    nearest(device, dtype, 300, 19, 19)
    nearest_below_float32(device, dtype)
    ragged(device, dtype, [270, 2], 3, [2, 3])  # a block to each set
    ragged(device, dtype, [2, 0, 700], 95, [3, 1, 2])  # three blocks to the last
    witnesses(device, dtype, 270, 19, 11, 2)
    in_groups(device, dtype, [(9, 3), (0, 2), (4, 0), (250, 139)], 3)  # two parts of the anchors
    in_groups(device, dtype, [(2, 260), (3, 1)], 3)  # the table's threads take its anchors
    by_products(device, dtype, 9, 35, 310)
    own_witnesses(device, dtype, 9, 5, 140)
    thinning(device, dtype, [20, 0, 140], 3, [0, 1, 133], 2)
    scans(device, dtype, 260, 19, 11)
    if dtype == torch.float32:  # no index or barrier in these depends on the dtype
        points = with_holes(as_points(cloud(700, 95, 9), device, dtype))
        agreed(ops.farthest_first, points, -points.w, None, 32)  # in rounds
        searches(device, dtype, 37, 5, 2)
        facilities(device, 19, 4)
        trees(device, [600, 0, 6], [4, 1, 2])
        cells(device, dtype, 70, 2, 9, 0.1)
        seeds(device, dtype, 270, 3, 2, 2)
        facilities_in_groups(device, [(9, 2), (0, 0), (12, 3), (128, 2)])  # the last has a team
        sweeps(device, dtype, 520, 2, 1, tolerance=3.0)  # two windows
        medoids(device, dtype, 520, 2, 2)


def on_the_gpu():
    """For compute-sanitizer."""
    for dtype in (torch.float32, torch.float64):
        small_set("cuda", dtype)
    torch.cuda.synchronize()


def main():
    for library in sys.argv[1:]:
        with standing_in(library):
            for dtype in (torch.float32, torch.float64):
                small_set("cpu", dtype)
        print(library, "passed", flush=True)
