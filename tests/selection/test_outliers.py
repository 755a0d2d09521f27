import math
import pickle

import numpy as np
import pytest
import torch

from tests.support.oracle import exact_distances
from tests.support.points import COORDINATES, cloud, line, seeded
from torch_hypcore import HyperbolicKCenterCoreset, assign, isolation

# Five junk rows, far beyond the rest.
X = torch.cat([cloud(95, 4, 2), cloud(5, 4, 9, inner=9, seed=1)])


@pytest.mark.parametrize("coordinates", COORDINATES)
def test_isolation_is_the_mean_distance_to_the_4th_to_8th_nearest(coordinates, backend):
    x, space = cloud(30, 3, coordinates=coordinates, c=0.3), {"c": 0.3, "coordinates": coordinates}
    expected = exact_distances(x, x, **space).sort().values[:, 4:9].mean(1)
    torch.testing.assert_close(isolation(x, **space, backend=backend), expected, rtol=1e-6, atol=0)


def test_with_few_rows_the_farthest_serve(backend):
    assert isolation(line(), backend=backend).shape == (0,)
    assert isolation(line(3), backend=backend).tolist() == [0]
    assert isolation(line(0, 1, 3), backend=backend).tolist() == pytest.approx([3, 2, 3])


def test_rows_of_the_sample_are_not_favoured():
    # 2,048 of these 4,096 evenly spaced rows are references, one from each pair.
    values = isolation(line(*(torch.arange(4096) / 1000).tolist()))[100:-100]
    assert values.mean().item() == pytest.approx(0.006, rel=0.12)
    assert torch.equal(isolation(X.repeat(30, 1)), isolation(X.repeat(30, 1)))


def test_isolation_of_batches():
    expected, mask = torch.cat([isolation(X[:60]), isolation(X[61:])]), torch.arange(100) != 60
    flat = isolation(X.flip(0), batch=(torch.arange(100) > 60).flip(0).long(), mask=mask.flip(0))
    torch.testing.assert_close(flat.flip(0)[mask], expected)
    assert flat[39] == 0
    assert torch.equal(isolation(X.view(2, 50, 4))[1], isolation(X[50:]))


@pytest.mark.parametrize(
    ("outliers", "count"), [(5, 5), (0.07, 7), (0.041, 5), (np.int64(9), 9), (torch.tensor(6), 6)]
)
def test_the_picks_are_those_from_the_least_isolated_rows(outliers, count, backend):
    rest = isolation(X).argsort(descending=True)[count:].sort().values
    found = HyperbolicKCenterCoreset(size=10, outliers=outliers, backend=backend).select(X)
    expected = HyperbolicKCenterCoreset(size=10, backend=backend).select(X[rest])
    assert found.indices.max() < 95
    torch.testing.assert_close(found, expected._replace(indices=rest[expected.indices]))


@pytest.mark.parametrize("outliers", [None, 0, 0.0])
def test_no_outliers(outliers):
    assert HyperbolicKCenterCoreset(size=5, k=2, outliers=outliers)(X).min() >= 95


def test_outliers_are_never_picked_and_the_lowest_among_equals_go():
    assert len(HyperbolicKCenterCoreset(ratio=1, outliers=5)(X)) == 95
    assert HyperbolicKCenterCoreset(size=3, outliers=10**18)(X).tolist() == []
    assert HyperbolicKCenterCoreset(size=9, outliers=2)(line(1, 1, 1, 1)).tolist() == [2, 3]


def test_with_a_start_initial_rows_and_a_pool():
    module = HyperbolicKCenterCoreset(size=10, outliers=5)
    assert module(X, start=97)[0] == 97
    assert module(X, initial=[97, 3]).max() < 95
    pooled = HyperbolicKCenterCoreset(size=30, pool=2, outliers=5).select(X, generator=seeded())
    assert (len(pooled.indices), pooled.indices.max() < 95) == (30, True)
    assert pooled.cover_radius.item() == pytest.approx(
        assign(X[:95], X[pooled.indices]).distances.max().item()
    )


def test_each_set_has_its_own_share(backend):
    module = HyperbolicKCenterCoreset(size=6, outliers=0.1, backend=backend)
    mask = torch.arange(100) >= 25
    x, expected = X.where(mask[:, None], math.nan), [25 + module(X[25:50]), module(X[50:])]
    assert torch.equal(module(x.view(2, 50, 4), mask=mask.view(2, 50)), torch.stack(expected))
    flat = module(x, mask=mask, batch=torch.arange(100) // 50)
    assert torch.equal(flat, torch.cat([expected[0], 50 + expected[1]]))


def test_it_pickles_prints_and_compiles():
    torch.compiler.reset()
    module = pickle.loads(pickle.dumps(HyperbolicKCenterCoreset(size=4, outliers=0.05)))
    assert module.extra_repr() == "size=4, outliers=0.05"
    assert torch.equal(torch.compile(module, backend="eager")(X), module(X))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"size": 3, "k": 2, "outliers": 1}, ValueError, "outliers=1 does not go with k"),
        ({"size": 3, "outliers": -1}, ValueError, "outliers=-1 is too small"),
        ({"size": 3, "outliers": 2.0}, ValueError, "outliers=2.0 is out of range"),
        ({"size": 3, "outliers": math.nan}, ValueError, "out of range"),
        ({"size": 3, "outliers": True}, TypeError, "outliers=True"),
        ({"size": 3, "outliers": "2%"}, TypeError, "outliers='2%'"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        HyperbolicKCenterCoreset(**options)
