"""A `ratio` for each set or group."""

import pickle

import numpy as np
import pytest
import torch

from tests.support.points import cloud, seeded
from torch_hypcore import (
    HyperbolicKCenterCoreset,
    HyperbolicRepresentatives,
    HyperbolicStratifiedSample,
)

X, RATIOS = cloud((4, 100), 3), [0.1, 0, 1, 0.07]
MASK = torch.arange(100) < torch.tensor([100, 50, 3, 15])[:, None]
KINDS = pytest.mark.parametrize(
    "kind", [HyperbolicKCenterCoreset, HyperbolicRepresentatives, HyperbolicStratifiedSample]
)


@KINDS
@pytest.mark.parametrize(("mask", "sizes"), [(None, [10, 0, 100, 7]), (MASK, [10, 0, 3, 2])])
def test_each_set_gets_its_own_share(kind, mask, sizes, backend):
    modules = kind(ratio=RATIOS, backend=backend), kind(size=sizes, backend=backend)
    found, expected = (module(X, mask=mask, generator=seeded()) for module in modules)
    assert (found >= 0).sum(1).tolist() == sizes
    assert torch.equal(found[found >= 0], expected[expected >= 0])

    batch = torch.tensor([3, 1, 2, 0]).repeat_interleave(100)
    flat = {"batch": batch, "mask": None if mask is None else mask[[3, 1, 2, 0]].flatten()}
    found, expected = (module(X.view(400, 3), generator=seeded(), **flat) for module in modules)
    assert batch[found].bincount().tolist() == sizes
    assert torch.equal(found, expected)


def test_ids_may_have_gaps():
    batch = torch.arange(100) % 2 * 3
    picks = HyperbolicKCenterCoreset(ratio=RATIOS)(X[0], batch=batch)
    assert batch[picks].bincount().tolist() == [5, 0, 0, 4]


@pytest.mark.parametrize("make", [tuple, np.array, np.float32, torch.tensor])
def test_float32_ratios_do_not_round_up_one_too_many(make):
    module = HyperbolicKCenterCoreset(ratio=make([0.1, 0.3, 1 / 3, 100 / 732]))
    x = cloud((4, 3660), 1)
    for own in (module, pickle.loads(pickle.dumps(module))):
        assert own.select(x).valid.sum(1).tolist() == [366, 1098, 1220, 500]
    assert len(HyperbolicKCenterCoreset(ratio=make([0.1])[0])(x[0])) == 366


@pytest.mark.parametrize(
    ("ratio", "error"),
    [([0.5, -0.1], ValueError), ([0.5, np.nan], ValueError), ([1, "a"], TypeError)],
)
def test_a_bad_entry_is_named(ratio, error):
    with pytest.raises(error, match=r"ratio\[1\]="):
        HyperbolicKCenterCoreset(ratio=ratio)
