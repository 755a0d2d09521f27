"""Scores, weights, and the order of a stratified sample."""

import functools

import numpy as np
import pytest
import torch

from tests.support.points import cloud, line, seeded
from tests.support.sampling import epochs
from torch_hypcore import (
    CoresetSampler,
    HyperbolicKCenterCoreset,
    HyperbolicRepresentatives,
    HyperbolicStratifiedSample,
)

X = cloud(300, 3)
SCORES = torch.rand(300, generator=seeded()) ** 4
GROUPS, MASK = torch.arange(300) % 3, torch.arange(300) >= 60
STRATIFIED = HyperbolicStratifiedSample(size=60, c=1.0)


@pytest.mark.parametrize(
    "keywords", [{}, {"mask": MASK}, {"batch": GROUPS, "mask": MASK, "size": [10, 20, 30]}], ids=len
)
def test_the_weighted_mean_is_unbiased(keywords):
    sampler = CoresetSampler(
        functools.partial(STRATIFIED, **keywords), X, scores=SCORES, reorder_every=50
    )
    mask, estimates, plain = keywords.get("mask", torch.ones(300, dtype=torch.bool)), [], []
    for epoch in range(150):
        sampler.set_epoch(epoch)
        rows = torch.tensor(list(sampler))
        assert len(rows.unique()) == 60
        assert mask[rows].all()
        estimates.append((sampler.weights(rows) * SCORES[rows].sqrt()).mean())
        plain.append(SCORES[rows].sqrt().mean())
    estimates, truth = torch.stack(estimates), SCORES[mask].sqrt().mean()
    assert abs(estimates.mean() - truth) < 4 * estimates.std() / 150**0.5 < 0.01
    assert torch.stack(plain).mean() > truth + 0.1


@pytest.mark.parametrize("kind", [HyperbolicStratifiedSample, HyperbolicRepresentatives])
@pytest.mark.parametrize("scores", [None, SCORES], ids=["plain", "scored"])
@pytest.mark.parametrize(
    ("keywords", "drawable"),
    [
        ({"mask": MASK}, 240),
        ({"batch": GROUPS, "size": [5, 0, 5]}, 200),
        ({"batch": GROUPS, "size": [5, 0, 0], "mask": MASK}, 80),
    ],
    ids=["mask", "a group without picks", "both"],
)
def test_weights_are_scaled_by_the_rows_that_can_be_drawn(kind, scores, keywords, drawable):
    module, results = kind(size=10, c=1.0), []

    def function(x, **given):
        results.append(module.select(x, **keywords, **given))
        return results[-1]

    sampler = CoresetSampler(function, X, scores=scores)
    weights = sampler.weights(sampler.indices).double()
    torch.testing.assert_close(
        weights, results[0].weights * len(weights) / drawable, rtol=1e-6, atol=0
    )
    if scores is None:
        bound = CoresetSampler(functools.partial(module, **keywords), X)
        assert bound.weights(bound.indices).mean() == pytest.approx(1)


def test_weights_are_those_of_the_module_times_size_over_n():
    module = HyperbolicRepresentatives(size=5, c=1.0)
    expected = module.select(X, scores=SCORES, batch=GROUPS)
    for function in (
        functools.partial(module, batch=GROUPS),
        functools.partial(functools.partial(module.forward, size=9), batch=GROUPS, size=5),
        lambda x, **keywords: module.select(x, batch=GROUPS, **keywords),
    ):
        sampler = CoresetSampler(function, X, scores=SCORES)
        assert sorted(sampler) == sorted(expected.indices.tolist())
        weights = sampler.weights(expected.indices.view(3, 5))
        torch.testing.assert_close(weights, (expected.weights * 15 / 300).float().view(3, 5))


def test_scores_and_embeddings_may_be_arrays_functions_or_bound():
    def scores():
        assert not torch.is_grad_enabled()
        return SCORES.numpy()

    read_only = np.ascontiguousarray(X.numpy()[::-1])[::-1]
    read_only.flags.writeable = False
    expected = CoresetSampler(STRATIFIED, X, scores=SCORES)
    assert list(expected) != list(CoresetSampler(STRATIFIED, X))
    for sampler in (
        CoresetSampler(STRATIFIED, read_only, scores=SCORES.numpy()),
        CoresetSampler(STRATIFIED.select, X.numpy, scores=scores),
        CoresetSampler(functools.partial(STRATIFIED, scores=SCORES), X),
    ):
        rows = sampler.indices
        assert torch.equal(rows, expected.indices)
        assert torch.equal(sampler.weights(rows.numpy()), expected.weights(rows))


def test_the_embeddings_are_read_only_for_a_new_tree_order():
    calls = []
    sampler = CoresetSampler(STRATIFIED, lambda: (calls.append(1), X)[1], reorder_every=3)
    assert len({frozenset(rows) for rows in epochs(sampler, range(7))}) == 7
    assert len(calls) == 3


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("ranks", [1, 2, 3, 8])
def test_every_minibatch_spans_the_tree(shuffle, ranks):
    # Along one geodesic, each quarter of the rows is a branch.
    positions = torch.randperm(3840, generator=seeded())
    x, module = line(*(positions / 480 - 4).tolist()), HyperbolicStratifiedSample(size=768, c=1.0)
    share = {"every": 4, "shuffle": shuffle, "num_replicas": ranks}
    shares = [epochs(CoresetSampler(module, x, rank=r, **share), range(4)) for r in range(ranks)]
    rows = torch.tensor(shares).transpose(0, 1).flatten(1)  # by epoch
    assert [len(epoch.unique()) for epoch in (*rows, rows)] == [768] * 5
    assert len(rows.unique(dim=0)) == (4 if shuffle else 1)

    def worst_gap(rows):
        counts = torch.nn.functional.one_hot(positions[rows].view(-1, 32) // 960).sum(1)
        return (counts - 8).abs().max()

    assert worst_gap(rows) <= 3 < worst_gap(rows[:, torch.randperm(768, generator=seeded())])


def test_every_minibatch_holds_each_group_in_proportion():
    module = functools.partial(STRATIFIED, batch=GROUPS, size=[80, 40, 40])
    for rows in epochs(CoresetSampler(module, X), range(5)):
        counts = torch.nn.functional.one_hot(GROUPS[rows].view(-1, 16)).sum(1)
        assert (counts - torch.tensor([8, 4, 4])).abs().max() <= 2


def test_without_shuffling_a_stratified_sample_comes_as_picked():
    sampler = CoresetSampler(STRATIFIED, X, shuffle=False)
    assert list(sampler) == sampler.indices.tolist()


@pytest.mark.parametrize(("n", "size", "expected"), [(0, 5, 0), (9, 0, 0), (1, 5, 1), (9, 20, 9)])
def test_small_data_and_budgets(n, size, expected):
    module = HyperbolicStratifiedSample(size=size, c=1.0)
    for sampler in (CoresetSampler(module, X[:n]), CoresetSampler(module, n=n)):
        for rows in epochs(sampler, range(2)):
            assert sorted(rows) == list(range(expected))
            assert sampler.weights(rows).tolist() == [1.0] * expected


def test_invalid_rows_follow_the_module():
    x = X.clone()
    x[7] = torch.nan
    with pytest.raises(ValueError, match="row 7 of embeddings is not finite"):
        CoresetSampler(STRATIFIED, x).set_epoch(0)
    assert len(CoresetSampler(functools.partial(STRATIFIED, mask=MASK), x)) == 60
    clipping = HyperbolicStratifiedSample(size=60, c=1.0, on_invalid="clip")
    assert len(CoresetSampler(clipping, x)) == 60


def test_only_a_module_with_weights_gives_them():
    module = HyperbolicKCenterCoreset(size=60, c=1.0)
    for function in (module, module.select, functools.partial(module, size=3)):
        sampler = CoresetSampler(function, X)
        with pytest.raises(TypeError, match="HyperbolicKCenterCoreset has no weights"):
            sampler.weights(sampler.indices)
    sampler = CoresetSampler(STRATIFIED, X)
    assert sampler.weights(sampler.indices).tolist() == [1.0] * 60


def test_only_rows_of_the_subset_have_weights():
    sampler = CoresetSampler(STRATIFIED, X)
    rows = list(sampler)
    for stray in (-1, 300, min(set(range(300)) - set(rows))):
        with pytest.raises(ValueError, match=f"row {stray} is not in this epoch's subset"):
            sampler.weights([rows[0], stray])
    assert sampler.weights(rows[:2]).tolist() == [1.0, 1.0]
