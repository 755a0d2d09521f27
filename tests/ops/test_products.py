"""Scans and searches of wide rows, where products decide, against direct differences."""

import math

import pytest
import torch
from torch.nn.functional import pad

from tests.support.hard_rows import (
    DATA,
    SETTINGS,
    ball,
    clusters,
    expected_nearest,
    near_ties,
    noise,
    precision,
    table_of_s,
)
from tests.support.points import cloud, seeded
from torch_hypcore import backends, ops
from torch_hypcore.geometry.points import Points
from torch_hypcore.ops.search_tree import Walk

# The squares of differences must stay within float64.
ROWS = {**DATA, "huge c": lambda n: ball(clusters(n, 4, 3, 1e-12), 1e250)}
each_data = pytest.mark.parametrize("name", [name for name in ROWS if name != "no float64"])
each_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
each_backend = pytest.mark.parametrize("backend", ["auto", "torch"])


def widened(points, dtype=torch.float64):
    """To an odd width. Repeated columns round alike, so that their errors add up."""
    z = pad(points.z.repeat(1, 67 // points.z.shape[1]), (67 % points.z.shape[1], 0))
    return Points(z.to(dtype) if 1e-30 < z.abs().max() < 1e30 else z.double(), points.w)


def assert_nearest(points, anchors, found):
    """The least s, up to the rounding of a sum in the dtype of z, and the first of any copies."""
    (s, labels), table = found, table_of_s(anchors, points)
    own = table.gather(1, labels[:, None])[:, 0]
    rounding = points.z.shape[1] * torch.finfo(points.z.dtype).eps / 4 + 2.0**-39
    assert (own <= table.amin(1) * (1 + rounding)).all()
    assert ((s - own).abs() <= 1e-11 * own).all()
    is_copy = (anchors.z[labels, None] == anchors.z).all(2) & (anchors.w[labels, None] == anchors.w)
    assert torch.equal(labels, is_copy.byte().argmax(1))


@each_data
@each_dtype
def test_the_nearest_anchor(name, dtype):
    rows = widened(ROWS[name](210), dtype)
    points, anchors = rows.cut(0, 110), rows.cut(101, 210)
    assert_nearest(points, anchors, ops.nearest(points, anchors, 0.0, "auto"))


@pytest.mark.parametrize("setting", ["highest", *SETTINGS])
@each_backend
def test_near_ties_under_every_precision_setting(setting, backend):
    z, w = (rows := near_ties(200)).z, rows.w
    z = z + 1e-4 * noise(200, 1) * (z - z[:20].repeat(10, 1))  # which only differences can tell
    rows = widened(Points(z, w), torch.float32)
    hubs, shells = rows.cut(0, 20), rows.cut(20, 200)
    with precision(setting):  # torch ops take products only for many rows
        found = ops.nearest(hubs.take(torch.arange(1024) % 20), shells, 0.0, backend)
    assert_nearest(hubs, shells, [column[:20] for column in found])


def test_a_label_does_not_depend_on_the_way_that_its_row_takes():
    """Products are paused among copies, and rows that they leave open share their rivals."""
    rows = widened(near_ties(2000), torch.float32)
    anchors = rows.cut(200, 1000).take(torch.arange(1200) % 800)
    points = rows.take(torch.randperm(2000, generator=seeded()))
    together = ops.nearest(points, anchors, 0.0, "auto")
    for start in range(0, 2000, 331):
        alone = ops.nearest(points.cut(start, start + 9), anchors, 0.0, "auto")
        assert all(map(torch.equal, alone, (part[start : start + 9] for part in together)))


@each_data
@each_dtype
def test_distances_keep_their_digits(name, dtype):
    rows = widened(ROWS[name](180), dtype)
    points, anchors = rows.cut(0, 53), rows.cut(43, 180)
    exact, discounts = 2 * table_of_s(anchors, points).asinh(), noise(137).float()
    assert ((ops.distance_table(points, anchors, "auto") - exact).abs() <= 4e-6 * exact).all()
    least = exact.topk(5, largest=False).values
    assert (
        (ops.neighbor_distances(points, anchors, 5, "auto") - least).abs() <= 4e-6 * least
    ).all()
    costs, labels = ops.cheapest(points, anchors, discounts, "auto")
    for found in costs, (exact - discounts).gather(1, labels[:, None])[:, 0]:
        assert ((found - (exact - discounts).amin(1)).abs() <= 4e-6 * (1 + exact.amax(1))).all()


@each_dtype
@pytest.mark.parametrize("count", [1, 5, 8, 9])
def test_distances_to_few_anchors_do_not_depend_on_the_other_rows(count, dtype):
    points = ball(cloud(60, 49).to(dtype))
    anchors = points.cut(0, count)
    table, exact = ops.distance_table(points, anchors, "auto"), table_of_s(anchors, points).asinh()
    assert ((table - 2 * exact).abs() <= 8e-6 * exact).all()
    if backends()["native"][0]:
        assert torch.equal(ops.distance_table(points.cut(59, 60), anchors, "auto"), table[59:])


@each_dtype
def test_rows_past_the_range_of_a_product(dtype):
    """The scale comes from a tight cluster, beside which other rows are huge."""
    z = torch.cat([1e-18 * noise(60, 64), cloud(9, 64)]).to(dtype)
    points, anchors = ball(z).cut(50, 69), ball(z.flip(0)[4:].roll(-1, 0))
    points.z[0] = math.nan  # as a masked row may be
    s, labels = ops.nearest(points, anchors, 0.0, "auto")
    assert 0 <= labels[0] < len(anchors)
    assert_nearest(points.cut(1, 19), anchors, (s[1:], labels[1:]))


def test_each_group_has_a_centre_of_its_own():
    rows = ball(clusters(300, 80, 8, 1e-6).float()).take(torch.arange(300).view(100, 3).T.flatten())
    groups = torch.tensor([0, 100, 200, 300]), torch.tensor([0, 1, 30, 70])
    anchors = rows.take(torch.tensor([5, *range(100, 129), *range(230, 270)]))
    s, labels = ops.nearest(rows, anchors, 0.0, "auto", groups)
    assert_nearest(rows, anchors, (s, labels))


@each_data
@pytest.mark.parametrize("centered", [False, True])
def test_the_nearest_rows(name, centered, monkeypatch):
    monkeypatch.setattr(Walk, "prunes_too_little", lambda *_: torch.tensor([True]))
    points, own = widened(ROWS[name](600)), torch.arange(0, 600, 30)
    discounts = points.w.log() - points.w.log().min() if centered else None
    index = ops.build_index(points, discounts, torch.tensor([0, 600]), "auto")
    found = ops.k_nearest(index, points.take(own), torch.tensor([0, 20]), own, 3, "auto")
    assert torch.equal(found[0], expected_nearest(points, discounts, points.take(own), own, 3)[0])


@pytest.mark.parametrize("dtypes", [(torch.float32, torch.float64), (torch.float64, torch.float32)])
def test_queries_of_another_dtype_than_the_rows(dtypes, monkeypatch):
    monkeypatch.setattr(Walk, "prunes_too_little", lambda *_: torch.tensor([True]))
    points, queries = (
        ball(z.to(dtype)) for z, dtype in zip(cloud(600, 64).split(580), dtypes, strict=True)
    )
    index = ops.build_index(points, None, torch.tensor([0, 580]), "auto")
    found, _ = ops.k_nearest(index, queries, torch.tensor([0, 20]), None, 3, "auto")
    assert torch.equal(found, table_of_s(points, queries).topk(3, largest=False).indices)
