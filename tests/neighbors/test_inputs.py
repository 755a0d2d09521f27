"""Batches, masks, spaces and forms of rows, and the index."""

import io
import math
import pickle
import pickletools

import geoopt
import numpy as np
import pandas as pd
import pytest
import torch
from hypll.manifolds.poincare_ball import Curvature, PoincareBall
from hypll.tensors import ManifoldTensor

from tests.support.points import cloud, line
from torch_hypcore import NeighborIndex, deduplicate, geometry, knn, radius_neighbors

X, QUERIES = cloud(30, 3, 2.0), cloud(12, 3, 2.0, seed=1)


def assert_same(found, expected):
    torch.testing.assert_close(vars(found), vars(expected), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("coordinates", ["ball", "polar"])
def test_named_groups_give_what_each_gives_alone(coordinates, backend):
    x, queries = (cloud(n, 3, 2.0, seed=n, coordinates=coordinates) for n in (30, 12))
    # "a" has no rows, "b" has no queries, and "d" has more queries than rows.
    names, asking = (
        np.array(["c", "b", "c", "e", "b"] * 5 + ["e"] * 3 + ["d"] * 2),
        list("dacd" * 3),
    )
    mask, query_mask = torch.arange(30) % 7 > 0, torch.arange(12) != 2
    x[~mask], space = math.nan, {"coordinates": coordinates, "backend": backend}
    rows = {"mask": mask, "batch": names, **space}
    both = {"query_mask": query_mask, "query_batch": asking, **rows}
    near, kept = knn(x, queries, k=3, centered=True, **both), deduplicate(x, radius=1.5, **rows)
    edges = radius_neighbors(x, queries, radius=2.0, **both).edge_index
    assert edges[1].diff().min() >= 0
    for name in "abcde":
        own = (mask & torch.tensor(names == name)).nonzero()[:, 0]
        asks = (query_mask & torch.tensor(np.array(asking) == name)).nonzero()[:, 0]
        alone = knn(x[own], queries[asks], k=3, centered=True, **space)
        assert torch.equal(near.indices[asks], torch.cat([own, torch.tensor([-1])])[alone.indices])
        torch.testing.assert_close(near.distances[asks], alone.distances)
        row, query = radius_neighbors(x[own], queries[asks], radius=2.0, **space).edge_index
        expected = torch.stack([own[row], asks[query]])
        assert torch.equal(edges[:, torch.isin(edges[1], asks)], expected)
        expected = own[deduplicate(x[own], radius=1.5, **space).representative]
        assert torch.equal(kept.representative[own], expected)
    assert (near.indices[2] == -1).all()
    assert (kept.representative[~mask] == -1).all()
    assert torch.equal(kept.indices, (kept.representative == torch.arange(30)).nonzero()[:, 0])


def test_padded_sets_give_what_each_gives_alone(backend):
    x, lengths, space = X.view(3, 10, 3), [10, 0, 2], {"backend": backend}
    mask = torch.arange(10) < torch.tensor(lengths)[:, None]
    near, kept = knn(x, k=3, mask=mask, **space), deduplicate(x, radius=1.5, mask=mask, **space)
    for own, length in enumerate(lengths):
        assert torch.equal(near.indices[own, :length], knn(x[own, :length], k=3, **space).indices)
        alone = deduplicate(x[own, :length], radius=1.5, **space)
        assert torch.equal(kept.indices[own][kept.indices[own] >= 0], alone.indices)
        assert torch.equal(kept.representative[own, :length], alone.representative)
    assert (near.indices[~mask] == -1).all()
    flat = radius_neighbors(X, radius=2.0, mask=mask.flatten(), batch=torch.arange(30) // 10)
    assert_same(radius_neighbors(x, radius=2.0, mask=mask, **space), flat)


def test_every_form_of_rows_gives_the_same():
    expected = knn(X / 2, QUERIES / 2, k=3, c=2.0)
    ball = PoincareBall(Curvature(2.0, constraining_strategy=torch.abs))
    on_geoopt = geoopt.ManifoldTensor(QUERIES / 2, manifold=geoopt.PoincareBall(2.0))
    assert_same(knn(ManifoldTensor(X.T / 2, ball, 0), QUERIES / 2, k=3), expected)
    assert_same(knn((X / 2).numpy(), on_geoopt, k=3), expected)
    table = pd.DataFrame((X / 2).numpy())
    index = NeighborIndex(table, c=2.0)
    assert_same(index.knn(QUERIES / 2, k=3), expected)
    for found in (
        knn(table, (QUERIES / 2).tolist(), k=3, c=2),
        index.knn(QUERIES.numpy() / 2, k=3),
    ):
        assert isinstance(found.indices, np.ndarray)
        assert found.indices.tolist() == expected.indices.tolist()
    assert isinstance(index.radius_neighbors(radius=1).edge_index, np.ndarray)


def test_a_scaled_manifold_scales_the_radius():
    manifold = geoopt.Scaled(geoopt.PoincareBall(), 4.0)
    found, plain = radius_neighbors(X, radius=4.0, manifold=manifold), radius_neighbors(X, radius=1)
    torch.testing.assert_close(found.distances, 4 * plain.distances)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_neither_side_is_rounded_to_the_other(dtype, backend):
    narrow = X.to(dtype)
    for x, queries in ((narrow, X), (X, narrow)):
        found = NeighborIndex(x, backend=backend).knn(queries, k=1).distances[:, 0]
        torch.testing.assert_close(found, geometry.distance(narrow, X), rtol=1e-6, atol=0)


def test_a_clipped_query_meets_its_copy_and_takes_no_gradient():
    x = torch.cat([line(1, -3), torch.tensor([[2.0, 0.0], [math.nan, 0.0]])]).requires_grad_()
    with pytest.warns(UserWarning, match="moved in 1"):
        found = knn(x, x[2:], k=4, on_invalid="clip")
    assert found.indices.tolist() == [[2, 0, 1, -1], [-1] * 4]
    assert found.distances[0, :3].tolist() == pytest.approx([0, 2, 6])
    found.distances[0, :3].sum().backward()
    assert x.grad[:, 0].sign().tolist() == [-1, -1, 0, 0]
    with pytest.raises(ValueError, match="row 1 of queries is not inside"):
        knn(x[:2], x[1:3], k=1)


def test_the_index_does_not_follow_its_arguments():
    x, c, mask = X.clone(), torch.tensor(1.0, dtype=torch.float64), torch.arange(30) > 3
    with torch.inference_mode():
        index = NeighborIndex(x.requires_grad_(), c=c, mask=mask)
    expected = knn(X, QUERIES, k=3, centered=True, mask=mask)
    x.detach().zero_(), c.fill_(0.5), mask.fill_(True)
    for each in (index, pickle.loads(pickle.dumps(index))):
        assert_same(each.knn(QUERIES, k=3, centered=True), expected)
    queries = QUERIES.clone().requires_grad_()
    index.knn(queries, k=1).distances.sum().backward()
    assert x.grad is None
    assert queries.grad.any(1).all()


def test_a_gradient_needs_neither_the_indices_nor_rows_made_for_it():
    c = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    with torch.inference_mode():
        x = X.clone()
    found = knn(x, k=2, c=c)
    expected = geometry.distance(X[:, None], X[found.indices.clone()], c=c)
    found.indices.zero_()
    torch.testing.assert_close(
        *(torch.autograd.grad(d.sum(), c) for d in (found.distances, expected))
    )


def test_max_neighbors_may_be_of_any_size():
    assert radius_neighbors(X, X[:1], radius=99, max_neighbors=10**30).edge_index.shape == (2, 30)


def test_the_pickle_is_plain():
    names, x = list("ab" * 15), cloud(30, 3, coordinates="hyperboloid", c=0.5)
    space = {"manifold": geoopt.Lorentz(2.0), "batch": names}
    index, file = NeighborIndex(x, **space), io.BytesIO()
    named = {
        text for op, text, _ in pickletools.genops(pickle.dumps(index, 2)) if op.name == "GLOBAL"
    }
    assert {name for name in named if "hypcore" in name or "geoopt" in name} == {
        "torch_hypcore.neighbors NeighborIndex"
    }
    torch.save(index, file)
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    asked = {"radius": 6.0, "query_batch": names[1:4]}
    assert_same(
        loaded.radius_neighbors(x[:3], **asked), radius_neighbors(x, x[:3], **asked, **space)
    )


def test_version_1_of_the_format_opens():
    state = {
        "format": "torch_hypcore.NeighborIndex",
        "version": 1,
        "rows": line(0, 1, 3),
        "mask": None,
        "batch": None,
        "space": {"c": 1.0, "scale": 2.0, "coordinates": "ball", "is_learned": False},
        "on_invalid": "raise",
        "backend": "auto",
        "is_numpy": False,
    }
    index = NeighborIndex.__new__(NeighborIndex)
    index.__setstate__(state)
    assert index.knn(k=1).distances.flatten().tolist() == pytest.approx([2, 2, 4])
    with pytest.raises(ValueError, match="upgrade"):
        index.__setstate__({**state, "version": 2})


def test_a_compiled_function_leaves_the_search_out_of_its_graphs():
    def loss(x):
        return knn(x / 2, k=2).distances.sum()

    graphs = []
    compiled = torch.compile(loss, backend=lambda graph, _: graphs.append(graph) or graph)
    torch.testing.assert_close(compiled(X), loss(X))
    assert len(graphs) <= 2


def test_the_centred_order_finds_the_class_on_real_text(real_data, data_folder):
    x, space = real_data("wordnet_text_d384")
    x, classes = x[:3000], torch.from_numpy(np.load(data_folder / "wordnet_text.classes.npy"))
    shares = [
        (
            classes[knn(x[100:], x[:100], k=10, centered=on, **space).indices + 100]
            == classes[:100, None]
        )
        .double()
        .mean()
        for on in (False, True)
    ]
    assert shares[0] < 0.15 < 0.4 < shares[1]
