"""`label_agreement` and `rarity`: what they find, and what they take."""

import math

import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks import row_scores
from benchmarks.study import embeddings
from tests.support.points import cloud, line, seeded
from torch_hypcore import HyperbolicStratifiedSample, knn, label_agreement, rarity


def blobs(sizes, places=None):
    """Classes that lie far apart, unless they share a place."""
    classes = torch.repeat_interleave(torch.tensor(sizes))
    centers = torch.eye(6)[places or list(range(len(sizes)))] / 2
    return centers[classes] + torch.randn(len(classes), 6, generator=seeded()) / 40, classes


def share(marks):
    return marks.double().mean()


def test_classes_of_one_size_get_the_plain_vote():
    x, classes = blobs([200] * 4)
    labels = (classes + 1).where(torch.arange(800) % 5 == 0, classes) % 4
    votes = torch.cat([labels[:, None], labels[knn(x, k=24, centered=True).indices]], 1)
    counts = torch.nn.functional.one_hot(votes).sum(1)
    expected = counts[torch.arange(800), labels] / counts.amax(1)
    torch.testing.assert_close(label_agreement(x, labels), expected)


@pytest.mark.parametrize("size", [1, 3, 30, 150])
def test_a_rare_class_inside_a_common_one_survives(size):
    x, classes = blobs([600, 600, size], [0, 1, 0])
    assert label_agreement(x, classes).min() >= 0.4


def test_wrong_labels_that_name_it_are_caught_outside_its_host():
    x, classes = blobs([500] * 4 + [40], [0, 1, 2, 3, 0])
    labels = row_scores.spoiled(classes, None, 0)
    doubted = label_agreement(x, labels) < 0.4
    assert not doubted[labels == classes].any()
    assert share(doubted[(labels == 4) & (classes % 4 > 0)]) > 0.9


def test_a_swap_between_unequal_classes_is_no_shelter():
    x, classes = blobs([1000, 250])
    labels = (1 - classes).where(torch.arange(1250) % 8 == 0, classes)
    assert share(label_agreement(x, labels)[labels != classes] < 0.4) > 0.9


X, CLASSES = blobs([30, 30, 30])
LABELS = CLASSES.roll(2).masked_fill(torch.arange(90) % 9 == 4, -100)
NAMES = [[None, "b", "c", "a"][max(label + 1, 0)] for label in LABELS]
FORMS = {
    "ids": LABELS,
    "large ids": (LABELS + 2**62).where(LABELS >= 0, -1).numpy(),
    "names": NAMES,
    "objects": [
        label if label >= 0 else (pd.NA, -1)[row % 2] for row, label in enumerate(LABELS.tolist())
    ],
    "empty names": np.array([name or "" for name in NAMES]),
    "floats": LABELS.double().where(LABELS >= 0, math.nan),
    "nullable": pd.Series(LABELS.numpy(), dtype="Int64").mask(LABELS.numpy() < 0),
    "strings": pd.Series(NAMES, dtype="string"),
    "categories": pd.Categorical(NAMES),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_row_without_a_label_has_no_vote_and_is_not_doubted(form):
    expected = torch.ones(90).masked_scatter(
        LABELS >= 0, label_agreement(X[LABELS >= 0], LABELS[LABELS >= 0])
    )
    assert expected.min() < 0.4
    assert label_agreement(X, FORMS[form]).equal(expected)


def test_hashes_and_nullable_bools_are_labels():
    labels = CLASSES.roll(2)
    hashes = np.array([2**64 - 1, 2**63, 5], "uint64")[labels]
    assert label_agreement(X, hashes).equal(label_agreement(X, labels))
    bools = pd.Series((LABELS > 0).numpy(), dtype="boolean").mask(LABELS.numpy() < 0)
    assert label_agreement(X, bools).equal(label_agreement(X, LABELS.clamp_max(1)))
    with pytest.raises(ValueError, match="merge classes"):
        label_agreement(X[:3], [2**60, 2**60 + 1, None])


@pytest.mark.parametrize("wrong", [slice(0, 24), slice(76, 100), slice(0, 100, 5)])
def test_many_copies_vote_alike_in_any_order(wrong):
    x, classes = blobs([300, 300, 100])
    x[600:], classes[600:] = x[600].clone(), 1
    labels = classes.clone()
    labels[600:][wrong] = 0
    doubted = label_agreement(x, labels) < 0.4
    assert not doubted[labels == classes].any()
    assert share(doubted[labels != classes]) > 0.9


@pytest.mark.parametrize("labels", [[-1] * 3, [7] * 3, [0, 1, 2], [True, False, False]])
def test_too_little_to_judge_by(labels):
    assert label_agreement(line(0, 1, 2), labels).tolist() == [1, 1, 1]


CALLS = {"agreement": label_agreement, "rarity": lambda x, _, **rest: rarity(x, **rest)}


@pytest.mark.parametrize("name", CALLS)
def test_batches_give_what_a_loop_gives(name, backend):
    call, x = CALLS[name], cloud(480, 3).view(4, 120, 3)
    labels = (x[..., 0] > 0).long() + (torch.arange(120) % 7 == 0)
    mask = torch.arange(120) < torch.tensor([120, 0, 1, 70])[:, None]
    x = x.where(mask[..., None], math.nan)
    expected = torch.zeros(4, 120)
    for own, rows, classes, shown in zip(expected, x, labels, mask, strict=True):
        own[shown] = call(rows[shown], classes[shown], backend=backend)
    torch.testing.assert_close(call(x, labels, mask=mask, backend=backend), expected)
    x, labels, mask, expected = (
        t.transpose(0, 1).flatten(0, 1) for t in (x, labels, mask, expected)
    )
    with pytest.warns(UserWarning, match="met invalid"):
        found = call(x, labels, batch=list("abcd") * 120, on_invalid="clip", backend=backend)
    torch.testing.assert_close(found, expected)


def test_a_sample_by_rarity_favours_rare_kinds_and_not_junk():
    x, classes = blobs([2400, 500, 60, 30])
    dirty = embeddings.Embedding("", x, {"": classes}).with_junk(0).x
    sample = HyperbolicStratifiedSample(ratio=0.1)
    picks = sample(dirty, scores=rarity(dirty), generator=seeded())
    assert share((picks >= 2900) & (picks < 2990)) > 3 * 0.03
    assert share(picks >= 2990) < 0.03
    assert rarity(dirty, outliers=0)[2990:].mean() > 5


def test_a_kind_that_a_sample_would_miss_is_no_junk():
    x, classes = blobs([12_000, 10])
    assert rarity(x)[classes == 1].min() > 3


@pytest.mark.parametrize("outliers", [None, 3, 10**6])
def test_copies_are_equally_rare(outliers):
    assert len(rarity(line(1).repeat(70, 1), outliers=outliers).unique()) == 1


def test_wrong_labels_in_real_data(real_data):
    x, classes = real_data("dblp_d10")[0], real_data("dblp.classes")[0].long()
    labels = row_scores.spoiled(classes, None, 0)
    doubted = label_agreement(x, labels) < 0.4
    assert share(doubted[labels != classes]) >= 0.85
    assert share(doubted[labels == classes]) < 0.06


def test_the_study_runs_without_data(monkeypatch, capsys):
    monkeypatch.delenv("HYPCORE_DATA", raising=False)
    monkeypatch.setattr(row_scores.methods, "missing", lambda: ["k-means"])
    for name, value in {"SEEDS": 2, "GENERATED_ROWS": 600, "BUDGETS": (4,)}.items():
        monkeypatch.setattr(row_scores, name, value)
    row_scores.run()
    printed = capsys.readouterr().out
    assert printed.count("±") > 30
    assert "nan" not in printed
