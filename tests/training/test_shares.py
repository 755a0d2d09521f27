"""Who gets which rows and how many, and the keywords that do not go together."""

import functools

import pytest
import torch
from torch.utils.data import DataLoader, DistributedSampler

from tests.support.points import cloud
from tests.support.sampling import epochs, growing_sampler
from torch_hypcore import CoresetSampler, HyperbolicKCenterCoreset, HyperbolicStratifiedSample

X = cloud(100, 3)
FARTHEST, STRATIFIED = (
    kind(size=10, c=1.0) for kind in (HyperbolicKCenterCoreset, HyperbolicStratifiedSample)
)


def test_ranks_that_are_given_deal_the_rows_out_in_turn():
    whole = list(CoresetSampler(FARTHEST, X))
    for rank in range(3):
        sampler = CoresetSampler(FARTHEST, X, rank=rank, num_replicas=3)
        assert list(sampler) == (whole + whole[:2])[rank::3]
        assert isinstance(sampler, DistributedSampler)
        assert (sampler.rank, sampler.num_samples, sampler.total_size) == (rank, 4, 12)


@pytest.mark.parametrize("module", [FARTHEST, STRATIFIED], ids=repr)
def test_a_length_is_filled_evenly(module):
    samplers = [CoresetSampler(module, X, length=24, rank=r, num_replicas=2) for r in range(2)]
    rows, counts = torch.tensor([list(one) for one in samplers]).unique(return_counts=True)
    assert rows.tolist() == sorted(samplers[0].indices.tolist())
    assert sorted(counts.tolist()) == [2] * 6 + [3] * 4


def test_a_length_needs_no_selection_and_drops_no_row():
    assert len(CoresetSampler(FARTHEST, lambda: 1 / 0, length=7)) == 7
    with pytest.raises(ValueError, match="length=10 would drop some; pass length=200 or more"):
        epochs(growing_sampler(length=10), range(2))
    assert [len(set(rows)) for rows in epochs(growing_sampler(length=200), range(2))] == [7, 200]
    with pytest.raises(ValueError, match="leave length out"):
        list(growing_sampler([0], length=10))
    assert list(growing_sampler([0])) == []


def test_a_plain_loop_follows_the_size_of_the_subset():
    assert [len(rows) for rows in epochs(growing_sampler([7, 200, 3]), range(3))] == [7, 200, 3]


@pytest.mark.parametrize("source", [{"n": 50}, {"embeddings": X[:50]}, {"embeddings": lambda: X}])
def test_a_sampler_for_other_data_is_refused(source):
    loader = DataLoader(range(64), 5, sampler=CoresetSampler(STRATIFIED, **source))
    with pytest.raises(ValueError, match=r"(50|100) rows, but the data set has 64"):
        next(iter(loader))


def test_a_wrapper_of_ones_own_may_renumber_the_rows():
    class Shifted:
        def __iter__(self):
            return (row + 100 for row in sampler)

    sampler = CoresetSampler(FARTHEST, X)
    rows = next(iter(DataLoader(range(200), 10, sampler=Shifted())))
    assert sorted(rows - 100) == sorted(sampler.indices)


@pytest.mark.parametrize(
    ("wrong", "message", "cure"),
    [
        ({"module": None}, "pass one of this package", {"module": STRATIFIED}),
        ({"embeddings": None}, "pass either embeddings, or n=", {"n": 100}),
        ({"n": 100}, "pass either embeddings, or n=", {"n": None}),
        ({"embeddings": None, "n": 100, "module": FARTHEST}, "never pick", {"module": STRATIFIED}),
        ({"module": FARTHEST, "scores": X[:, 0] ** 2}, "takes no scores", {"module": STRATIFIED}),
        ({"module": FARTHEST, "scores": X[:, 0] ** 2}, "leave them out", {"scores": None}),
        ({"module": FARTHEST, "reorder_every": 2}, "every=", {"reorder_every": None, "every": 2}),
        ({"module": functools.partial(STRATIFIED, start=0)}, "no start", {"module": STRATIFIED}),
        ({"scores": X[:, 0]}, "0 or more", {"scores": X[:, 0].abs()}),
        ({"scores": X.abs()}, "one value for each row", {"scores": X[:, 0].abs()}),
        ({"rank": 0}, "pass both, or neither", {"num_replicas": 1}),
        ({"rank": 1, "num_replicas": 1}, "pass one below", {"rank": 0}),
        ({"rank": 0, "num_replicas": 1, "shard": False}, "leave it out", {"shard": True}),
        ({"shard": 0}, "pass True or False", {"shard": False}),
        ({"length": 0}, "pass 1 or more", {"length": 10}),
        ({"reorder_every": 0}, "pass 1 or more", {"reorder_every": 1}),
    ],
)
def test_a_bad_keyword_and_its_cure(wrong, message, cure):
    keywords = {"module": STRATIFIED, "embeddings": X, **wrong}
    with pytest.raises((TypeError, ValueError), match=message):
        list(CoresetSampler(**keywords))
    assert len(set(CoresetSampler(**{**keywords, **cure}))) == 10
