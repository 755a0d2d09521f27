"""Dropping mislabelled rows, and aiming at another distribution than the data's."""

import functools
import pickle

import numpy as np
import pytest
import torch

from tests.support.points import cloud, seeded
from tests.support.sampling import epochs, through_a_file
from torch_hypcore import (
    CoresetSampler,
    HyperbolicKCenterCoreset,
    HyperbolicRepresentatives,
    HyperbolicStratifiedSample,
    label_agreement,
)
from torch_hypcore.training import selector

N = 400
ROWS = torch.arange(N)
CLASSES, IS_WRONG = ROWS // 100, ROWS % 7 == 0
LABELS = (CLASSES + IS_WRONG * (1 + ROWS % 3)) % 4
X = torch.eye(4)[CLASSES] / 2 + 0.03 * torch.randn(N, 4, generator=seeded())
WRONG = ROWS[IS_WRONG].tolist()
SCORES, TARGET = torch.rand(2, N, generator=seeded(1)) ** 4
TAIL = (ROWS >= 300).long() + (ROWS >= 380) + (ROWS == 398)  # the last class has one row
SAMPLE = HyperbolicStratifiedSample(ratio=0.2, c=1.0)


def dropping(module=SAMPLE, x=X, labels=LABELS, **keywords):
    return CoresetSampler(module, x, labels=labels, drop_mislabeled=True, **keywords)


def equal_shares(classes, target):
    return target / classes.bincount(target.double())[classes]


@pytest.mark.parametrize(
    ("keywords", "bound", "target"),
    [
        ({"balance": TAIL}, {}, equal_shares(TAIL, torch.ones(N))),
        (
            {"balance": TAIL, "target": TARGET, "labels": LABELS, "drop_mislabeled": True},
            {"mask": ROWS >= 30},
            equal_shares(TAIL, TARGET * ~IS_WRONG * (ROWS >= 30)),
        ),
        (
            {"target": TARGET, "labels": LABELS},
            {"batch": CLASSES, "size": [9, 0, 40, 20]},
            TARGET * (CLASSES != 1),
        ),
        ({"target": TARGET * (ROWS < 55)}, {}, TARGET * (ROWS < 55)),
    ],
    ids=["balance", "all, with a mask", "groups", "fewer rows than picks"],
)
def test_the_weighted_mean_is_unbiased_for_the_target(keywords, bound, target):
    module = functools.partial(SAMPLE, **bound)
    sampler = CoresetSampler(module, X, scores=SCORES, reorder_every=100, **keywords)
    values, estimates = torch.stack([SCORES.sqrt(), TAIL / 3, TARGET], 1), []
    for epoch in range(49):
        sampler.set_epoch(epoch)
        rows = torch.tensor(list(sampler))
        assert (target[rows] > 0).all()
        estimates.append(sampler.weights(rows) @ values[rows] / len(rows))
    estimates, truth = torch.stack(estimates), target.float() @ values / target.sum()
    errors = 4 * estimates.std(0) / 7 + 1e-6
    assert ((estimates.mean(0) - truth).abs() < errors).all()
    assert 3 * errors.max() < (values.mean(0) - truth).abs().max()


def test_balance_draws_the_classes_equally_and_leaves_unlabelled_rows_their_share():
    labels = torch.tensor([-100] * 100 + [7] * 270 + [10**12] * 30)
    sampler = CoresetSampler(SAMPLE, n=N, balance=labels)
    counts = torch.stack(
        [labels[rows].unique(return_counts=True)[1] for rows in epochs(sampler, range(9))]
    )
    assert counts.double().mean(0).tolist() == pytest.approx([20, 30, 30], abs=3)
    assert sampler.weights(sampler.indices).tolist() == pytest.approx([1] * 80, abs=1e-4)


@pytest.mark.parametrize(
    "kind", [HyperbolicStratifiedSample, HyperbolicRepresentatives, HyperbolicKCenterCoreset]
)
def test_wrong_labels_are_never_drawn(kind):
    sampler = dropping(functools.partial(kind(size=40, c=1.0), mask=ROWS >= 10))
    assert sampler.dropped.tolist() == WRONG[2:]
    assert len(set(sampler) - {*WRONG, *range(10)}) == 40


def test_large_classes_are_judged_in_parts_that_each_hold_them_all(monkeypatch):
    monkeypatch.setattr(selector, "_CLASS_ROWS_IN_PART", 45)
    in_turn = ROWS.view(4, -1).T.flatten()
    dropped = dropping(x=X[in_turn], labels=LABELS[in_turn]).dropped
    assert sorted(in_turn[dropped].tolist()) == WRONG


def test_an_epoch_keeps_its_length_when_the_budget_is_all_rows():
    sampler = dropping(HyperbolicStratifiedSample(ratio=1.0, c=1.0))
    rows = list(sampler)
    assert (len(rows), set(rows)) == (N, set(range(N)) - set(WRONG))
    assert sampler.weights(rows).tolist() == pytest.approx([1] * N)


def test_labels_may_be_names_missing_or_alone():
    assert dropping(labels=np.array(list("dcba"))[LABELS]).dropped.tolist() == WRONG
    labels = LABELS.masked_fill(ROWS < 50, -100).index_fill(0, torch.tensor([399]), 9)
    assert dropping(labels=labels).dropped.tolist() == WRONG[8:-1]
    assert dropping(labels=[-100] * N, balance=[-100] * N).dropped.tolist() == []
    assert CoresetSampler(SAMPLE, X, labels=LABELS).dropped.tolist() == []


def test_a_class_that_is_not_learnt_yet_is_kept():
    x, labels = cloud(N, 4), ROWS % 20
    assert 5 * len(dropping(x=x, labels=labels).dropped) < (label_agreement(x, labels) < 0.4).sum()
    scattered = LABELS.masked_fill(ROWS % 14 == 1, 4)
    assert set(dropping(labels=scattered).dropped.tolist()) == set(WRONG)


@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_rare_class_that_is_scattered_over_others_is_kept(noise):
    classes, generator = torch.arange(1240) // 200, seeded()
    places = classes.where(classes < 6, (6 * torch.rand(1240, generator=generator) ** 2).long())
    x = torch.eye(6)[places] / 2 + 0.03 * torch.randn(1240, 6, generator=generator)
    guesses = torch.randint(7, (1240,), generator=generator)
    labels = guesses.where(torch.rand(1240, generator=generator) < noise, classes)
    assert (label_agreement(x, labels) < 0.4)[classes == 6].sum() > 10
    expected = ((labels != places) & (labels < 6)).nonzero()[:, 0]
    assert dropping(x=x, labels=labels).dropped.tolist() == expected.tolist()


def test_classes_that_overlap_keep_most_of_their_outvoted_rows():
    x = 0.1 * torch.randn(N, 2, generator=seeded()) + 0.1 * (ROWS[:, None] % 2)
    outvoted = (label_agreement(x, ROWS % 2) < 0.4).sum()
    assert 4 * len(dropping(x=x, labels=ROWS % 2).dropped) < outvoted


@pytest.mark.parametrize("mistakes", [[1, 0, 2, 3], [1, 1, 2, 3]], ids=["swapped", "one way"])
def test_labels_that_are_often_mistaken_for_one_other_are_dropped(mistakes):
    classes, generator = torch.arange(2000) % 4, seeded()
    x = torch.eye(4)[classes] / 2 + 0.03 * torch.randn(2000, 4, generator=generator)
    is_changed = torch.rand(2000, generator=generator) < 0.3
    labels = torch.tensor(mistakes)[classes].where(is_changed, classes)
    is_wrong, dropped = labels != classes, dropping(x=x, labels=labels).dropped
    assert is_wrong[dropped].sum() > 0.85 * max(is_wrong.sum(), len(dropped))


@pytest.mark.parametrize("keyword", ["labels", "balance"])
def test_every_minibatch_holds_the_classes_in_proportion(keyword):
    labels = torch.randperm(N, generator=seeded()) % 4  # all over the tree
    for rows in epochs(CoresetSampler(SAMPLE, X, **{keyword: labels}), range(3)):
        batches = labels[rows].view(-1, 20)
        counts = torch.nn.functional.one_hot(batches).sum(1)
        assert counts.sum(0).tolist() == [20] * 4
        assert (counts - 5).abs().max() <= 2


def test_a_minibatch_spans_the_tree_though_the_classes_are_many():
    labels = torch.randperm(N // 2, generator=seeded())[ROWS // 2]
    for rows in epochs(CoresetSampler(SAMPLE, ROWS[:, None] / (2 * N), labels=labels), range(3)):
        counts = torch.nn.functional.one_hot(CLASSES[rows].view(-1, 20)).sum(1)
        assert (counts - 5).abs().max() <= 2


def test_rows_without_a_record_do_not_move_their_class_along_the_tree():
    labels = torch.randperm(N // 4, generator=seeded())[ROWS // 4]
    seen = ROWS[(ROWS % 4 == 0) | (torch.rand(N, generator=seeded(1)) < 0.7)]
    sampler = CoresetSampler(SAMPLE, n=N, labels=labels)
    sampler.record(seen, embeddings=seen[:, None] / (2 * N))
    for rows in epochs(sampler, range(1, 6)):
        counts = torch.nn.functional.one_hot(CLASSES[rows].view(-1, 20)).sum(1)
        assert (counts - 5).abs().max() <= 2


def test_a_rare_class_inside_a_common_one_survives():
    is_rare = (ROWS < 100) & (ROWS % 14 == 1)
    assert dropping(labels=LABELS.masked_fill(is_rare, 4)).dropped.tolist() == WRONG


def test_refreshed_embeddings_bring_a_row_back():
    x = X.index_copy(0, torch.tensor([1]), X[-1:])
    sampler = dropping(x=iter([x, X]).__next__, reorder_every=2)
    found = [(sampler.set_epoch(epoch), sampler.dropped.tolist())[1] for epoch in range(3)]
    assert found == [sorted([1, *WRONG])] * 2 + [WRONG]


def test_a_dropped_row_gets_new_records_without_counting_and_comes_back():
    sampler = dropping(HyperbolicStratifiedSample(ratio=0.7, c=1.0), None, n=N)
    assert sampler.dropped.tolist() == []
    sampler.record(ROWS, embeddings=X.index_copy(0, torch.tensor([1]), X[-1:]))
    sampler.set_epoch(1)
    assert 1 in sampler.dropped
    for epoch in range(1, 16):
        sampler.set_epoch(epoch)
        rows = torch.tensor(list(sampler))
        assert torch.equal(sampler.weights(rows) == 0, torch.isin(rows, sampler.dropped))
        assert IS_WRONG[rows].sum() < len(WRONG) / 3
        sampler.record(rows, embeddings=X[rows])
    assert sampler.dropped.tolist() == WRONG


def test_a_state_and_a_pickle_hold_the_verdict_until_the_next():
    sampler, resumed = (dropping(x=None, n=N, balance=TAIL, target=TARGET) for _ in range(2))
    sampler.record(ROWS[::2], embeddings=X[::2])
    sampler.set_epoch(1)
    sampler.record(ROWS, embeddings=X)
    resumed.load_state_dict(through_a_file(sampler.state_dict()))
    samplers = sampler, resumed, pickle.loads(pickle.dumps(sampler))
    for epoch, dropped in ((2, WRONG[::2]), (3, WRONG)):
        assert len({tuple(*epochs(one, [epoch])) for one in samplers}) == 1
        assert all(one.dropped.tolist() == dropped for one in samplers)


def test_a_pickle_drops_labels_only_if_its_sampler_did():
    assert pickle.loads(pickle.dumps(CoresetSampler(SAMPLE, X, labels=LABELS))).dropped.numel() == 0
    earlier, opened = dropping().__getstate__(), CoresetSampler.__new__(CoresetSampler)
    del earlier["_keywords"]["drop_mislabeled"]
    opened.__setstate__(earlier)
    assert opened.dropped.tolist() == WRONG


def test_it_warns_if_only_scores_are_recorded():
    sampler = dropping(x=None, n=N)
    sampler.record(ROWS, scores=SCORES)
    with pytest.warns(UserWarning, match="no embeddings to judge by"):
        sampler.set_epoch(1)


@pytest.mark.parametrize(
    ("module", "keywords", "message"),
    [
        (SAMPLE, {"drop_mislabeled": True}, "pass labels="),
        (SAMPLE, {"drop_mislabeled": LABELS}, "not a bool"),
        (SAMPLE, {"drop_mislabeled": True, "labels": LABELS[1:]}, r"labels has shape \(399,\)"),
        (SAMPLE, {"balance": TARGET}, "balance holds fractions"),
        (SAMPLE, {"balance": True}, r"balance has shape \(\)"),
        (SAMPLE, {"target": TARGET[:, None]}, r"target has shape \(400, 1\)"),
        (SAMPLE, {"target": -TARGET}, "row 0 of target is -"),
        (SAMPLE, {"target": 0 * TARGET}, "target is 0 for every row"),
        (HyperbolicRepresentatives(size=5), {"balance": LABELS}, "no unbiased weights"),
        (lambda x, generator: ROWS, {"drop_mislabeled": True, "labels": LABELS}, "names no space"),
    ],
)
def test_bad_arguments(module, keywords, message):
    for x in (X, lambda: X):
        with pytest.raises((TypeError, ValueError), match=message):
            CoresetSampler(module, x, **keywords).set_epoch(0)
