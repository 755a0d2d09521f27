"""Against brute force on distances in high precision."""

import functools
import math
from fractions import Fraction

import pytest
import torch

from tests.support.oracle import exact_distances
from tests.support.points import COORDINATES, cloud, line, place, seeded
from torch_hypcore import deduplicate, geometry, knn, radius_neighbors
from torch_hypcore._util import devices
from torch_hypcore.neighbors import search
from torch_hypcore.ops.search_tree import Walk

C = 0.7
CASES = [(kind, name) for kind in ("near", "at 30") for name in COORDINATES]
CASES += [("one z", "polar"), ("one z", "hyperboloid")]
EACH_CASE = pytest.mark.parametrize(("kind", "coordinates"), CASES)


@functools.cache
def case(kind, coordinates):
    """48 rows, some of them copies, with their space and all their distances."""
    x = cloud(40, 3, coordinates=coordinates, c=C)
    if kind != "near":  # a crowd whose rows are about 1 apart, beside a few inner rows
        depth = 30 if kind == "at 30" else 38
        noise = torch.randn(34, 3, generator=seeded(), dtype=torch.float64)
        heading = torch.tensor([0.6, 0.48, 0.64], dtype=torch.float64)
        heading = heading + 3 * math.exp(-depth) * noise
        heading = heading / heading.norm(dim=1, keepdim=True)
        x[6:] = place(depth + noise[:, 0].roll(1) / 10, heading, coordinates, C)
    x = torch.cat([x, x[[7, 7, 7, 7, 7, 7, 2, 20]]])[torch.randperm(48, generator=seeded())]
    return x, {"c": C, "coordinates": coordinates}, exact_distances(x, x, C, coordinates)


def others(table):
    return table.clone().fill_diagonal_(math.inf)


def radii(table):
    """0, and some that lie between two distances."""
    values = table.float().unique().double()
    return [0.0] + [float(values[i : i + 2].mean()) for i in (9, len(values) // 3, len(values) - 9)]


def assert_close(found, expected):
    torch.testing.assert_close(found, expected, rtol=1e-7, atol=0)


@EACH_CASE
def test_knn(kind, coordinates, backend):
    x, space, table = case(kind, coordinates)
    for queries, expected in ((None, others(table)), (x[::2], table[::2])):
        distances, indices = expected.sort(stable=True)
        found = knn(x, queries, k=3, backend=backend, **space)
        assert torch.equal(found.indices, indices[:, :3])
        assert_close(found.distances, distances[:, :3])


@EACH_CASE
def test_radius_neighbors(kind, coordinates, backend):
    x, space, table = case(kind, coordinates)
    distances, indices = others(table).sort(stable=True)
    for radius, most in zip(radii(table), (None, 20, None, 2), strict=True):
        query, rank = (distances[:, :most] <= radius).nonzero(as_tuple=True)
        found = radius_neighbors(x, radius=radius, max_neighbors=most, backend=backend, **space)
        assert torch.equal(found.edge_index, torch.stack([indices[query, rank], query]))
        assert_close(found.distances, distances[query, rank])


@EACH_CASE
def test_deduplicate(kind, coordinates, backend):
    x, space, table = case(kind, coordinates)
    drawn = torch.randint(-5, 5, (48,), generator=seeded())
    for radius, scores in zip(radii(table), (None, drawn, None, drawn), strict=True):
        kept, expected = [], torch.arange(48)
        for row in sorted(range(48), key=lambda row: 0 if scores is None else -scores[row]):
            distance, nearest = min([(table[row, k], k) for k in kept], default=(math.inf, -1))
            if distance <= radius:
                expected[row] = nearest
            else:
                kept.append(row)
        found = deduplicate(x, radius=radius, scores=scores, backend=backend, **space)
        assert found.indices.tolist() == sorted(kept)
        assert torch.equal(found.representative, expected)
        assert_close(found.distances, table[range(48), expected])


@EACH_CASE
def test_deduplicate_against_other_rows(kind, coordinates):
    x, space, table = case(kind, coordinates)
    distances, nearest = table[:30, 30:].min(1)
    is_kept = distances > (radius := radii(table)[1])
    found = deduplicate(x[:30], radius=radius, against=x[30:], **space)
    assert torch.equal(found.indices, is_kept.nonzero()[:, 0])
    assert torch.equal(found.representative, nearest.masked_fill(is_kept, -1))
    assert_close(found.distances, distances.masked_fill(is_kept, math.inf))


@pytest.mark.parametrize("coordinates", ["ball", "polar"])
def test_the_centred_order(coordinates, backend):
    x, space, table = case("near", coordinates)
    remoteness = table.mean(1) * C**0.5  # so few rows are all references
    median = remoteness.sort().values[24]
    discounts = (median / 2).tanh() ** 2 * remoteness.minimum(1.15 * median) / C**0.5
    costs, indices = (others(table) - discounts).sort(stable=True)
    found = knn(x, k=4, centered=True, backend=backend, **space)
    assert torch.equal(found.indices, indices[:, :4])
    assert_close(found.distances, table.gather(1, found.indices))
    expected = costs[:, :4] - discounts[:, None]
    torch.testing.assert_close(found.centered_distances, expected, rtol=0, atol=1e-4)

    # A few targets have the discounts that they have among the rows.
    found = knn(x[:5], x, k=1, centered=True, backend=backend, **space)
    expected = (table[:, :5] - discounts[:5]).amin(1) - discounts
    torch.testing.assert_close(found.centered_distances[:, 0], expected, rtol=0, atol=1e-4)


def test_rows_too_crowded_to_settle_are_refused(monkeypatch):
    x, space, _ = case("one z", "polar")
    with pytest.raises(ValueError, match=r"find the centred order.*which is the limit"):
        knn(x, k=1, centered=True, **space)
    monkeypatch.setattr(search, "_MOST_IN_DOUBT", 0)
    with pytest.raises(ValueError, match=r"find the neighbours.*which is the limit"):
        knn(x, k=1, **space)


def test_copies_far_out_are_no_crowd(monkeypatch):
    monkeypatch.setattr(search, "_MOST_IN_DOUBT", 0)
    x, space = torch.tensor([[30.0, 1.0]] * 200 + [[31.0, 1.0]] * 200), {"coordinates": "polar"}
    assert knn(x[:200], x, k=2, **space).indices.unique(dim=0).tolist() == [[0, 1]]
    assert deduplicate(x, radius=0.5, **space).indices.tolist() == [0, 200]


def test_ties_go_to_the_lower_index(backend):
    x = torch.tensor([[0.0, 0.5], [0.5, 0.0], [0.0, 0.0], [-0.5, 0.0], [0.0, -0.5]])
    assert knn(x, k=3, backend=backend).indices[2].tolist() == [0, 1, 3]
    assert deduplicate(x[[1, 0, 2]], radius=1.2, backend=backend).representative[2] == 0


@pytest.mark.parametrize("route", ["tree", "filter", "tables"])
def test_equal_distances_of_unequal_terms_tie(route, monkeypatch):
    """On a lattice, rows with different factors lie at exactly one distance."""
    monkeypatch.setattr(Walk, "prunes_too_little", lambda *_: torch.tensor([route == "filter"]))
    grid = torch.cartesian_prod(*[torch.arange(-5, 6)] * 2)[torch.randperm(121, generator=seeded())]
    gaps, margins = (grid[:, None] - grid).square().sum(2).tolist(), 64 - grid.square().sum(1)
    costs = [list(map(Fraction, row, margins.tolist())) for row in gaps]
    expected = [sorted(range(121), key=row.__getitem__)[1:41] for row in costs]
    found = knn(grid / 8, k=40, backend="torch" if route == "tables" else "auto")
    assert found.indices.tolist() == expected


@pytest.mark.parametrize(("kind", "coordinates"), [("near", "ball"), ("one z", "polar")])
def test_queries_in_many_parts(kind, coordinates, monkeypatch):
    x, space, _ = case(kind, coordinates)
    x, mask, answers = x.clone().requires_grad_(), torch.arange(48) % 5 > 0, []
    for elements in (devices.CPU_ELEMENTS, 64):
        monkeypatch.setattr(devices, "CPU_ELEMENTS", elements)
        found = knn(x, k=4, mask=mask, **space)
        answers.append([*found.indices, *torch.autograd.grad(found.distances[mask].sum(), x)])
    torch.testing.assert_close(*answers)


def test_queries_made_from_the_rows_get_their_gradient_once():
    x = cloud(9, 2).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: knn(x, x[:3] / 2, k=2).distances, x, fast_mode=True)


def test_a_reported_distance_is_within_itself_as_a_radius(backend):
    x = cloud(12, 3, 20.0, c=C)
    found = knn(x, x[:1], k=12, c=C, backend=backend).distances[0].tolist()
    for count, radius in enumerate(found[1:], 2):
        for length, expected in ((radius, count), (math.nextafter(radius, 0), count - 1)):
            edges = radius_neighbors(x, x[:1], radius=length, c=C, backend=backend)
            assert len(edges.distances) == expected


@pytest.mark.parametrize("coordinates", ["ball", "polar"])
@pytest.mark.parametrize("rows", [0, 1, 3])
def test_few_rows(rows, coordinates, backend):
    x, space = cloud(rows, 2, coordinates=coordinates), {"coordinates": coordinates}
    queries, space["backend"] = cloud(2, 2, seed=1, coordinates=coordinates), backend
    for asked, count, each in ((None, rows, rows - 1), (queries, 2, rows), (queries[:0], 0, 0)):
        is_padding = (torch.arange(5) >= each).expand(count, 5)
        for centered in (False, True):
            found = knn(x, asked, k=5, centered=centered, **space)
            assert torch.equal(found.indices == -1, is_padding)
            assert torch.equal(found.distances == math.inf, is_padding)
        for most in (None, 10**15):
            edges = radius_neighbors(x, asked, radius=math.inf, max_neighbors=most, **space)
            assert edges.edge_index.shape == (2, count * each)
    assert deduplicate(x, radius=math.inf, **space).indices.tolist() == [0][:rows]
    assert deduplicate(x, radius=0, **space).indices.tolist() == list(range(rows))
    assert len(deduplicate(queries, radius=math.inf, against=x, **space).indices) == 2 * (not rows)


def test_too_many_edges_are_refused_with_their_count(monkeypatch):
    monkeypatch.setattr(search, "memory", lambda: 5000 * search._BYTES_EACH_PAIR)
    x = line(1).expand(1100, 2)
    with pytest.raises(ValueError, match=r"1,208,900 edges.*5,000.*max_neighbors=4 or less"):
        radius_neighbors(x, radius=0)
    assert radius_neighbors(x, radius=0, max_neighbors=4).edge_index.shape == (2, 4400)


@pytest.mark.parametrize("coordinates", COORDINATES)
def test_gradients_reach_rows_queries_and_curvature(coordinates):
    rows = cloud(7, 2, 2.0, coordinates=coordinates, c=C)
    c = torch.tensor(C, dtype=torch.float64, requires_grad=True)

    def distances(x, queries, c):
        return knn(x, queries, k=2, c=c, coordinates=coordinates).distances

    inputs = rows[:4].requires_grad_(), rows[4:].requires_grad_(), c
    assert torch.autograd.gradcheck(distances, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(distances, inputs, fast_mode=True)


@pytest.mark.parametrize(("kind", "coordinates"), [("near", "ball"), ("at 30", "polar")])
def test_gradients_are_those_of_the_distance_and_finite_at_copies(kind, coordinates):
    x, space, _ = case(kind, coordinates)
    x, everyone = x.clone().requires_grad_(), torch.arange(48)
    near, kept = knn(x, k=2, **space), deduplicate(x, radius=2.0, **space)
    edges = radius_neighbors(x, radius=2.0, **space)
    for found, first, second in (
        (near.distances, near.indices, everyone[:, None]),
        (kept.distances, kept.representative, everyone),
        (edges.distances, *edges.edge_index),
    ):
        expected = geometry.distance(x[first], x[second], **space)
        gradients = [torch.autograd.grad(each.sum(), x)[0] for each in (found, expected)]
        assert (found == 0).any()
        torch.testing.assert_close(*gradients)
