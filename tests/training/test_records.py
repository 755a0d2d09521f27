"""Selection from what the training steps have recorded."""

import functools
import math

import geoopt
import pytest
import torch

from tests.support.points import cloud, line, place, seeded
from tests.support.sampling import epochs
from torch_hypcore import (
    CoresetSampler,
    HyperbolicKCenterCoreset,
    HyperbolicRepresentatives,
    HyperbolicStratifiedSample,
)

X, ALL = cloud(300, 3), torch.arange(300)
SCORES = torch.rand(300, generator=seeded(), dtype=torch.float64) ** 4
MODULE = HyperbolicStratifiedSample(size=30, c=1.0)


def table(sampler, name):
    sampler.merge_records()
    return sampler.state_dict()["records"][name]["table"]


def test_the_first_epoch_is_a_uniform_draw():
    module, pairs = HyperbolicStratifiedSample(size=4, c=1.0), torch.zeros(12, 12)
    for seed in range(400):
        rows = CoresetSampler(module, n=12, seed=seed).indices
        pairs[rows[:, None], rows] += 1 / 400
    # Equal steps through the rows in their own order would never take two neighbours.
    expected = torch.full((12, 12), 4 / 12 * 3 / 11).fill_diagonal_(4 / 12)
    assert ((pairs - expected).abs() < 4 * (expected * (1 - expected) / 400).sqrt()).all()


@pytest.mark.parametrize("batch_size", [1, 64])
def test_recording_every_row_is_the_same_as_passing_them(batch_size):
    sampler, given = CoresetSampler(MODULE, n=300), CoresetSampler(MODULE, X, scores=SCORES)
    sampler.record(ALL, scores=torch.ones(300).half(), embeddings=-X.float())  # the last counts
    for rows in torch.randperm(300, generator=seeded()).split(batch_size):
        scores, x = SCORES[rows].requires_grad_(), X[rows].numpy()
        sampler.record(rows.numpy(), scores=scores, embeddings=x)
        x[:], scores.detach()[:], rows[:] = 0, 0, 0  # the caller may reuse its buffers
    assert len(sampler.state_dict()["records"]["scores"]["log"]) < 100
    assert epochs(sampler, [1]) == epochs(given, [1])
    assert torch.equal(sampler.weights(given.indices), given.weights(given.indices))


@pytest.mark.parametrize("module", [MODULE, HyperbolicRepresentatives(size=9, c=1.0)], ids=repr)
def test_unseen_rows_get_the_mean_score(module):
    sampler = CoresetSampler(module, X)
    sampler.record(ALL[:100], scores=SCORES[:100])
    given = CoresetSampler(module, X, scores=SCORES.where(ALL < 100, SCORES[:100].mean()))
    assert list(sampler) == list(given) != list(CoresetSampler(module, X))


def test_unseen_rows_form_one_shuffled_stratum():
    positions = torch.randperm(2000, generator=seeded())
    x, seen = line(*(positions / 250 - 4).tolist()), torch.arange(1000)
    sampler = CoresetSampler(HyperbolicStratifiedSample(size=200, c=1.0), n=2000)
    sampler.record(seen, embeddings=x[seen])
    left_of_seen, first_half_of_unseen = [], []
    for rows in map(torch.tensor, epochs(sampler, range(30))):
        assert (rows < 1000).sum() == 100
        left_of_seen.append((positions[rows[rows < 1000]] < 1000).sum())
        first_half_of_unseen.append((rows >= 1500).sum())
    spreads = torch.tensor([left_of_seen, first_half_of_unseen]).float().std(1)
    assert spreads[0] < 1.5 < 3 < spreads[1]  # 4.7 for rows drawn at random


def test_the_tree_is_built_once_there_are_embeddings_and_then_every_third_epoch():
    sampler, strata = CoresetSampler(MODULE, n=300), []
    for epoch in range(7):
        sampler.set_epoch(epoch)
        strata.append(sampler.state_dict()["strata"])
        sampler.record(sampler.indices, embeddings=X[sampler.indices])
    assert strata[0] is None
    assert [strata[e] is not strata[e - 1] for e in range(2, 7)] == [0, 1, 0, 0, 1]


def test_groups_have_their_budgets_before_any_record():
    module = functools.partial(MODULE, batch=ALL % 3, size=[5, 0, 20])
    assert (CoresetSampler(module, n=300).indices % 3).bincount().tolist() == [5, 0, 20]


@pytest.mark.parametrize("coordinates", ["ball", "hyperboloid"])
@pytest.mark.parametrize("resumed", [False, True])
def test_old_records_outlive_a_learned_curvature(coordinates, resumed):
    c = torch.tensor(1.0, requires_grad=True)
    module = HyperbolicStratifiedSample(size=30, c=c, coordinates=coordinates)
    sampler = CoresetSampler(module, n=300, reorder_every=1)
    x = (
        X
        if coordinates == "ball"
        else place(X.norm(dim=1), X / X.norm(dim=1)[:, None], coordinates)
    )
    sampler.record(ALL, embeddings=x)
    c.data.fill_(1.5)
    assert 100 < (c * X.square().sum(1) > 1).sum() < 300
    if resumed:
        sampler.load_state_dict(sampler.state_dict())
    sampler.record(ALL[:9], embeddings=x[:9] / 1.5**0.5)
    assert [len(set(rows)) for rows in epochs(sampler, [1, 2])] == [30, 30]


@pytest.mark.parametrize(
    "c", [1.0, torch.tensor(1.0, requires_grad=True)], ids=["fixed", "learned"]
)
@pytest.mark.parametrize("outside", [[7], list(range(7, 300))], ids=len)
def test_a_record_that_never_was_in_the_ball_is_refused(c, outside):
    sampler = CoresetSampler(HyperbolicStratifiedSample(size=30, c=c), n=300)
    x = X.index_fill(0, torch.tensor(outside), 0.9)
    sampler.record(ALL[5:], embeddings=x[5:])
    with pytest.raises(ValueError, match=f"row 7 .*{len(outside)} of 295 records"):
        sampler.set_epoch(1)
    sampler.record(ALL, embeddings=X)
    assert epochs(sampler, [1]) == epochs(CoresetSampler(MODULE, X), [1])


def test_a_record_may_follow_the_step_that_moved_the_curvature():
    ball = geoopt.PoincareBall(learnable=True)
    sampler = CoresetSampler(HyperbolicStratifiedSample(size=30, manifold=ball), n=300)
    for _ in range(3):
        rows = torch.tensor(list(sampler))
        points = ball.expmap0(9 * X[rows])
        ball.isp_c.data += 0.1
        sampler.record(rows, embeddings=points)
    sampler.record([0], embeddings=1.5 * points[:1])
    with pytest.raises(ValueError, match=r"row 0 .*1 of 31 records"):
        list(sampler)


def test_a_bad_record_is_not_hidden_by_a_checkpoint_but_may_be_masked_or_clipped():
    def drawn(module):
        sampler = CoresetSampler(module, n=300)
        sampler.record(ALL, embeddings=X.index_fill(0, ALL[:1], 0.9))
        sampler.load_state_dict(sampler.state_dict())
        return len(epochs(sampler, [1])[0])

    with pytest.raises(ValueError, match="row 0"):
        drawn(MODULE)
    assert drawn(functools.partial(MODULE, mask=ALL > 0)) == 30
    assert drawn(HyperbolicStratifiedSample(size=30, c=1.0, on_invalid="clip")) == 30


def test_a_compiled_step_is_not_compiled_again():
    sampler, graphs = CoresetSampler(MODULE, n=300), []

    @torch.compile(backend=lambda graph, inputs: (graphs.append(graph), graph)[1])
    def step(rows, x):
        losses = x.square().sum(1)
        sampler.record(rows, scores=losses, embeddings=x)
        return (sampler.weights(rows) * losses).mean()

    counts = []
    for rows in epochs(sampler, [0]):
        for batch in torch.tensor(rows).view(-1, 5):
            torch.testing.assert_close(step(batch, X[batch]), X[batch].square().sum(1).mean())
            counts.append(len(graphs))
    assert counts == [counts[0]] * 6
    assert table(sampler, "scores").isfinite().sum() == 30


def test_a_step_that_overflowed_is_left_out():
    sampler = CoresetSampler(MODULE, n=300)
    sampler.record([1, 2], scores=[1.0, 2.0], embeddings=X[1:3])
    sampler.record([1, 3], scores=[math.inf, math.nan], embeddings=X[:2] * math.nan)
    with pytest.warns(UserWarning, match="2 of 4 recorded (scores|embeddings) are not finite"):
        sampler.set_epoch(1)
    assert table(sampler, "scores")[:4].nan_to_num(-1).tolist() == [-1, 1, 2, -1]
    assert torch.equal(table(sampler, "embeddings")[1:3], X[1:3])


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"indices": [1, 300]}, r"row 300 was recorded.*record indices in \[0, 300\)"),
        ({"indices": [-1, 2]}, "row -1 was recorded"),
        ({"indices": [[1, 2]]}, "pass a flat list"),
        ({"indices": [1.0, 2.0]}, "pass integers"),
        ({"scores": [1.0, -2.0]}, "score -2 was recorded for row 2; record 0 or more"),
        ({"scores": torch.tensor(1.0)}, 'reduction="none"'),
        ({"scores": [1j, 2j]}, "pass real numbers"),
        ({"embeddings": X[:3]}, "pass one point for each"),
        ({"embeddings": X[:2, :2]}, "2 columns, and those recorded before have 3"),
        ({"scores": None, "embeddings": None}, "pass scores= or embeddings="),
    ],
)
def test_a_bad_record_and_its_cure(wrong, message):
    right = {"indices": [1, 2], "scores": [1.0, 2.0], "embeddings": X[:2]}
    sampler = CoresetSampler(MODULE, n=300)
    sampler.record([0], embeddings=X[:1])
    with pytest.raises((TypeError, ValueError), match=message):
        sampler.record(**{**right, **wrong}) or sampler.set_epoch(1)
    sampler.record(**right)
    assert len(epochs(sampler, [1])[0]) == 30
    assert table(sampler, "scores")[1:3].tolist() == [1.0, 2.0]


@pytest.mark.parametrize(
    ("module", "keywords", "message", "cure"),
    [
        (
            HyperbolicKCenterCoreset(size=3, c=1.0),
            {"embeddings": X},
            "takes no records",
            {"n": 300},
        ),
        (MODULE, {"embeddings": X}, "make it with n=", {"n": 300}),
        (MODULE, {"n": 300, "scores": SCORES}, "without scores=", {"n": 300}),
    ],
)
def test_a_sampler_that_would_ignore_a_record_refuses_it(module, keywords, message, cure):
    with pytest.raises(ValueError, match=message):
        CoresetSampler(module, **keywords).record(ALL, scores=SCORES, embeddings=X)
    sampler = CoresetSampler(MODULE, **cure)
    sampler.record(ALL, scores=SCORES, embeddings=X)
    assert list(sampler) == list(CoresetSampler(MODULE, X, scores=SCORES))


def test_records_do_not_carry_over_to_other_data():
    sizes = iter([200, 300])
    sampler = CoresetSampler(MODULE, lambda: X[: next(sizes)])
    sampler.record([0], scores=[1.0])
    sampler.set_epoch(0)
    with pytest.raises(ValueError, match="for 200 rows, and now there are 300; make a new sampler"):
        sampler.set_epoch(1)
    assert max(CoresetSampler(MODULE, X)) >= 200
