"""Calls with two sets of rows, where the tensors themselves say which space they are in."""

import geoopt
import pytest
import torch
from matplotlib.figure import Figure

import torch_hypcore as th
from tests.support.points import cloud
from torch_hypcore import geometry, plot

X, Y = cloud(30, 3, 1.0) / 2, cloud(1, 3, 1.0, seed=1) / 2
CALLS = {
    "distance": geometry.distance,
    "pairwise_distance": geometry.pairwise_distance,
    "mobius_add": geometry.mobius_add,
    "assign": lambda x, y, **space: th.assign(x, y, **space).distances,
    "kmeans": lambda x, y, **space: th.kmeans(x, init=y, **space).centers,
    "knn": lambda x, y, **space: th.knn(x, y, k=1, **space).distances,
    "deduplicate": lambda x, y, **space: th.deduplicate(x, radius=1, against=y, **space).distances,
}


def on(manifold, x):
    return geoopt.ManifoldTensor(x, manifold=manifold)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_either_argument_tells_the_space_unless_it_is_named(call):
    ball = geoopt.PoincareBall(2.0)
    expected = call(X, Y, manifold=ball)
    assert not torch.allclose(expected, call(X, Y))
    for found in (
        call(on(ball, X), Y),
        call(X, on(ball, Y)),
        call(on(ball, X), on(geoopt.PoincareBall(2.0), Y)),
        call(on(geoopt.PoincareBall(), X), on(geoopt.PoincareBall(0.5), Y), manifold=ball),
    ):
        assert torch.equal(found, expected)


@pytest.mark.parametrize(
    "call",
    [
        *CALLS.values(),
        lambda x, y: th.NeighborIndex(x).radius_neighbors(y, radius=0.1),
        lambda x, y: th.HyperbolicKMeans(2).fit(x).predict(y),
        lambda x, y: th.HyperbolicKCenter(2).fit(x.detach()).transform(y),
        lambda x, y: plot.clusters(x, y, [0] * len(x), ax=Figure().subplots()),
    ],
    ids=[*CALLS, "NeighborIndex", "predict", "transform", "plot"],
)
def test_rows_of_two_spaces_are_refused(call):
    x, ball = on(geoopt.PoincareBall(), X), geoopt.PoincareBall()
    call(x, on(ball, Y))
    for other in geoopt.PoincareBall(2.0), geoopt.Lorentz(), geoopt.Scaled(ball, 2.0):
        with pytest.raises(ValueError, match="carry a manifold with"):
            call(x, on(other, Y))
