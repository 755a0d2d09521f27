"""Each route of the search, against whole tables in extended precision."""

import math
from ctypes import c_double

import numpy as np
import pytest
import torch

from tests.support.native import BUILDS, require_native, use_build
from torch_hypcore import datasets, ops
from torch_hypcore.geometry.points import Points, conformal_factors
from torch_hypcore.ops import search_tree
from torch_hypcore.ops.search_tree import Walk

ONE = torch.ones((), dtype=torch.float64)


@pytest.fixture(params=["tree", "mixed", "torch"])
def route(request, monkeypatch):
    """A backend. In "mixed", the native one gives every other group to the filter."""
    if request.param == "torch":
        return "torch"
    require_native()
    monkeypatch.setattr(search_tree, "_TURNS", 256)
    if request.param == "mixed":
        monkeypatch.setattr(
            Walk, "prunes_too_little", lambda walk, *_: torch.arange(len(walk.offsets) - 1) % 2 == 0
        )
    return "native"


def in_ball(z):
    return Points(z, conformal_factors(z, ONE)[0])


def noise(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def at_depths(directions, depths):
    return in_ball(directions * ((depths / 2).tanh() / directions.norm(dim=1))[:, None])


def lattice(n):
    """Equal factors and exact differences, so that rows that are no copies tie too."""
    return Points((3 * noise(n, 3)).round().float() / 8, torch.ones(n, dtype=torch.float64))


SETS = {
    "hierarchy": lambda n: in_ball(datasets.hierarchy(n, 5).points.float()),
    "all depths": lambda n: at_depths(noise(n, 2), torch.linspace(0, 30, n).double()),
    "one far cluster": lambda n: at_depths(1 + 1e-12 * noise(n, 3), 30 - noise(n).abs() / 9),
    "copies": lambda n: in_ball(noise(7, 19)[torch.arange(n) ** 2 % 11 % 7] / 9),
    "lattice": lattice,
}
OFFSETS = torch.tensor([0, 400, 400, 401, 410, 450, 750])
QUERY_OFFSETS = torch.tensor([0, 40, 43, 45, 45, 60, 90])


def question(name, others):
    points = SETS[name](750)
    if not others:
        return points, (points, OFFSETS, torch.arange(750))
    return points, (points.take(torch.arange(90) * 37 % 750), QUERY_OFFSETS, None)


def table(points, queries, query_offsets, own, offsets=OFFSETS):
    """s [m, n], and infinity for the pairs that do not count."""
    z, w, q, v = (
        t.numpy().astype(np.longdouble) for t in (points.z, points.w, queries.z, queries.w)
    )
    s = np.full((len(q), len(z)), np.inf, np.longdouble)
    for g in range(len(offsets) - 1):
        rows, asking = slice(*offsets[g : g + 2]), slice(*query_offsets[g : g + 2])
        gaps = q[asking, None] - z[rows]
        s[asking, rows] = np.sqrt(np.einsum("ijk,ijk->ij", gaps, gaps) * v[asking, None] * w[rows])
    if own is not None:
        s[np.arange(len(q)), own] = np.inf
    return s


def radius_of(s):
    """One that holds a good part of the pairs, and that no pair is close to."""
    values = np.unique(s[np.isfinite(s)].astype(np.float32))
    return float(values[len(values) // 8 :][:2].mean(dtype=float))


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize(
    ("k", "centered", "others"),
    [(10, False, False), (1, False, True), (60, False, True), (5, True, False), (45, True, True)],
)
def test_the_nearest_are_those_of_the_table(route, name, k, centered, others):
    points, asked = question(name, others)
    discounts = points.w.log() + points.z[:, 0] * math.pi if centered else None
    index = ops.build_index(points, discounts, OFFSETS, route)
    indices, found = ops.k_nearest(index, *asked, k, route)
    s = table(points, *asked)
    costs = 2 * np.arcsinh(s.astype(float)) - discounts.numpy() if centered else s.astype(float)
    best = costs.argsort(1, kind="stable")[:, :k]
    expected = np.take_along_axis(s, best, 1).astype(float)
    np.testing.assert_array_equal(indices, np.where(np.isinf(expected), -1, best))
    np.testing.assert_allclose(found, expected, rtol=5e-13)


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize(("radius", "others"), [(None, False), (0.0, True), (math.inf, True)])
def test_the_rows_within_are_those_of_the_table(route, name, radius, others):
    points, asked = question(name, others)
    s = table(points, *asked).astype(float)
    radius = radius_of(s) if radius is None else radius
    index = ops.build_index(points, None, OFFSETS, route)
    counts = ops.count_within(index, *asked, radius, 10**9, route)
    indices, found = ops.rows_within(index, *asked, radius, counts, route)
    query, row = np.nonzero((s <= radius) & np.isfinite(s))
    order = np.lexsort((row, s[query, row], query))
    np.testing.assert_array_equal(counts, np.bincount(query, minlength=len(s)))
    np.testing.assert_array_equal(indices, row[order])
    np.testing.assert_allclose(found, s[query, row][order], rtol=5e-13)


@pytest.mark.parametrize("name", SETS)
def test_a_net_is_that_of_a_plain_loop(route, name):
    points = SETS[name](750)
    s = table(points, points, OFFSETS, None).astype(float)
    radius = 0.25 if name == "lattice" else radius_of(s)  # which many pairs are at exactly
    groups = torch.repeat_interleave(OFFSETS.diff())
    order = (100 * groups + noise(750)).argsort()
    expected, is_kept = np.zeros(750, int), np.zeros(750, bool)
    for row in order.tolist():
        to_kept = np.where(is_kept, s[row], np.inf)
        is_kept[row] = to_kept.min() > radius
        expected[row] = row if is_kept[row] else to_kept.argmin()
    chosen, found = ops.net(ops.build_index(points, None, OFFSETS, route), order, radius, route)
    np.testing.assert_array_equal(chosen, expected)
    np.testing.assert_allclose(found, s[np.arange(750), expected], rtol=5e-13)


@pytest.mark.parametrize("level", BUILDS)
@pytest.mark.parametrize("name", ["hierarchy", "one far cluster", "lattice"])
def test_each_instruction_set_agrees_with_the_table(level, name, monkeypatch):
    use_build(level, monkeypatch)
    test_the_nearest_are_those_of_the_table("native", name, 10, False, True)
    test_the_nearest_are_those_of_the_table("native", name, 5, True, True)
    test_the_rows_within_are_those_of_the_table("native", name, None, True)


def whole(points, discounts=None, backend="native"):
    """The arguments that ask for the neighbours of every row."""
    ends = torch.tensor([0, len(points)])
    index = ops.build_index(points, discounts, ends, backend)
    return index, points, ends, torch.arange(len(points))


def evaluations(asked, name, *rest):
    """The mean number of distances that the tree computes for a query."""
    turns = torch.arange(0, len(asked[1]), 97, dtype=torch.int32)
    counts = torch.empty_like(turns, dtype=torch.int64)
    Walk(*asked).run(name, turns, *rest, evaluations=counts)
    return counts.double().mean()


def results(asked, k):
    return (
        k,
        torch.empty(len(asked[1]), k, dtype=torch.int64),
        asked[1].w.new_empty(len(asked[1]), k),
    )


@pytest.mark.parametrize("rows", [0, 1])
def test_too_few_rows_give_padding(backend, rows):
    asked = whole(lattice(rows), backend=backend)
    assert ops.k_nearest(*asked, 2, backend)[0].tolist() == [[-1, -1]] * rows
    assert ops.count_within(*asked, 1.0, 9, backend).tolist() == [0] * rows
    assert ops.net(asked[0], asked[3], 1.0, backend)[0].tolist() == [0] * rows


@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize("name", ["hierarchy", "one far cluster", "copies"])
def test_the_tree_prunes(native, name, centered):
    points = SETS[name](20_000)
    index, _, ends, _ = whole(points, points.w.log() if centered else None)
    moved = Points(points.z * (0.9 if name == "copies" else 1), points.w)  # ties away from 0
    for asked in (index, points, ends, None), (index, moved, ends, None):
        assert evaluations(asked, "k_nearest", *results(asked, 10)) < 1500


def test_copies_are_counted_by_boxes_and_the_count_stops(native):
    asked = whole(in_ball(torch.full((100_000, 2), 0.3)))
    counts = ops.count_within(*asked, 0.0, 2**62, native)
    assert (counts == 99_999).all()
    assert evaluations(asked, "count_within", c_double(0), 2**62, 2**62, counts) < 99
    assert 10**6 < ops.count_within(*asked, 0.0, 10**6, native).sum() < 10**8
    assert not ops.net(asked[0], asked[3], 0.0, native)[0].any()


def test_the_route_follows_the_data_and_not_the_width(native):
    spread = noise(3000, 64) / 12
    flat = torch.cat([spread[:, :2], spread[:, 2:] * 1e-6], 1)
    points, ends = in_ball(torch.cat([spread, flat])), torch.tensor([0, 3000, 6000])
    asked = ops.build_index(points, None, ends, native), points, ends, None
    assert Walk(*asked).prunes_too_little("k_nearest", *results(asked, 10)).tolist() == [
        True,
        False,
    ]


def test_threads_change_nothing(native, set_threads):
    points, answers = SETS["hierarchy"](6000), []
    for threads in (1, 2):
        set_threads(threads)
        asked = whole(points, points.w.log())
        counts = ops.count_within(*asked, 0.5, 10**9, native)
        answers.append([*asked[0].tree, *ops.k_nearest(*asked, 7, native)])
        answers[-1] += ops.rows_within(*asked, 0.5, counts, native)
        answers[-1] += ops.net(asked[0], asked[3], 0.5, native)
    assert all(map(torch.equal, *answers))


def test_an_index_serves_the_other_backend(native):
    points = SETS["hierarchy"](300)
    by_torch = ops.k_nearest(*whole(points, backend=native), 3, "torch")[0]
    assert torch.equal(ops.k_nearest(*whole(points, backend="torch"), 3, native)[0], by_torch)


@pytest.mark.parametrize("value", [-(2**31), -1, 0, 2**31 - 1])
@pytest.mark.parametrize("column", range(5))
def test_a_damaged_tree_gives_only_rows_that_exist(native, column, value):
    asked = whole(SETS["hierarchy"](900))
    asked[0].tree.order[::5], asked[0].tree.boxes[1::3, column] = value, value
    for indices, _ in ops.k_nearest(*asked, 3, native), ops.net(asked[0], asked[3], 0.5, native):
        assert ((indices >= -1) & (indices < 900)).all()


def test_wrong_counts_orders_and_radii_are_refused(native):
    asked = whole(lattice(99))
    for count in (-1, 1):
        with pytest.raises(ValueError, match="those of count_within"):
            ops.rows_within(*asked, 9.0, torch.full((99,), count), native)
    with pytest.raises(ValueError, match="order must"):
        ops.net(asked[0], asked[3] + 1, 1.0, native)
    with pytest.raises(ValueError, match="s is nan"):
        ops.count_within(*asked, math.nan, 9, native)
