"""`CoresetSampler`, alone, in a training run, and across ranks."""

import functools

import geoopt
import pytest
import torch
from torch.utils.data import DataLoader

from tests.support.points import cloud
from tests.support.sampling import epochs, through_a_file
from torch_hypcore import CoresetSampler, HyperbolicKCenterCoreset, datasets

X = cloud(500, 4)
MODULE = HyperbolicKCenterCoreset(size=25, pool=4, c=1.0)


def test_the_seed_and_the_epoch_decide_everything():
    before = torch.get_rng_state()
    drawn = epochs(CoresetSampler(MODULE, X, every=2, seed=5), range(4))
    assert torch.equal(torch.get_rng_state(), before)
    assert epochs(CoresetSampler(MODULE, X, every=2, seed=5), [3, 1]) == [drawn[3], drawn[1]]
    assert epochs(CoresetSampler(MODULE, X, every=2, seed=6), [0]) != drawn[:1]
    assert drawn[0] != drawn[1]
    assert set(drawn[0]) == set(drawn[1]) != set(drawn[2]) == set(drawn[3])


def test_embeddings_are_read_once_for_each_subset_and_without_gradients():
    calls = []
    sampler = CoresetSampler(MODULE, lambda: (calls.append(torch.is_grad_enabled()), X)[1], every=3)
    assert calls == []
    assert len(sampler) == 25
    epochs(sampler, range(7))
    assert calls == [False] * 3


def test_without_shuffling_rows_come_as_picked():
    labels = torch.arange(500) % 5
    sampler = CoresetSampler(functools.partial(MODULE, batch=labels), X, shuffle=False)
    assert list(sampler) == sampler.indices.tolist()
    assert labels[sampler.indices].tolist() == sorted(list(range(5)) * 25)
    assert list(CoresetSampler(MODULE, X[:0])) == []


class Run:
    """Fits a Poincaré embedding to a tree, on the rows that the sampler gives."""

    def __init__(self):
        self.tree, self.ball = datasets.hierarchy(300, dim=3), geoopt.PoincareBall()
        self.x = geoopt.ManifoldParameter(cloud(300, 3, 3), manifold=self.ball)
        self.optimizer = geoopt.optim.RiemannianSGD([self.x], lr=4.0)
        module = HyperbolicKCenterCoreset(size=64, pool=4, manifold=self.ball)
        self.sampler = CoresetSampler(module, lambda: self.x, every=2, seed=1)

    def loss(self, rows):
        parents = self.x.detach()[self.tree.parents.clamp_min(0)[rows]]
        return self.ball.dist2(self.x[rows], parents).mean()

    def epoch(self, number):
        self.sampler.set_epoch(number)
        batches = list(DataLoader(range(300), batch_size=16, sampler=self.sampler))
        for rows in batches:
            self.optimizer.zero_grad()
            self.loss(rows).backward()
            assert set(self.x.grad.any(1).nonzero()[:, 0].tolist()) == set(rows.tolist()) - {0}
            self.optimizer.step()
        return torch.cat(batches).tolist()


# geoopt's scripted functions round differently once the JIT has optimised them.
@torch.jit.optimized_execution(False)
def test_a_model_trains_and_resumes_with_the_same_rows():
    run, everything = Run(), torch.arange(300)
    first_loss = run.loss(everything)
    for number in range(5):
        run.epoch(number)
    x, sampler = through_a_file((run.x.data, run.sampler.state_dict()))
    later = [run.epoch(number) for number in range(5, 16)]
    assert run.loss(everything) < first_loss / 2

    resumed = Run()
    resumed.x.data.copy_(x)
    resumed.sampler.load_state_dict(sampler)
    assert [resumed.epoch(number) for number in range(5, 16)] == later


VERSION_1 = {
    "format": "torch_hypcore.CoresetSampler",
    "version": 1,
    "seed": 3,
    "epoch": 5,
    "indices": torch.tensor([7, 2, 9]),
}


def test_version_1_of_the_state_opens():
    sampler = CoresetSampler(MODULE, X)
    sampler.load_state_dict(VERSION_1)
    assert sorted(epochs(sampler, [5])[0]) == [2, 7, 9]
    assert epochs(sampler, [6]) == epochs(CoresetSampler(MODULE, X, seed=3), [6])


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ({}, "not that of a torch_hypcore.CoresetSampler"),
        ({**VERSION_1, "version": 4}, "version 4.*upgrade"),
        ({**VERSION_1, "version": 2}, "lacks.*records"),
        ({**VERSION_1, "epoch": -1}, "epoch"),
        ({**VERSION_1, "indices": [1]}, "no int64 vector"),
        ({key: VERSION_1[key] for key in ("format", "version", "seed")}, "lacks"),
    ],
)
def test_a_bad_state_changes_nothing(state, message):
    sampler = CoresetSampler(MODULE, X)
    (before,) = epochs(sampler, [1])
    with pytest.raises(ValueError, match=message):
        sampler.load_state_dict(state)
    assert list(sampler) == before


def test_bad_arguments():
    with pytest.raises(ValueError, match="every=0"):
        CoresetSampler(MODULE, X, every=0)
    with pytest.raises(TypeError, match="embeddings is a str"):
        CoresetSampler(MODULE, "rows.npy")
    with pytest.raises(ValueError, match=r"embeddings has shape \(1, 500, 4\)"):
        CoresetSampler(MODULE, lambda: X[None]).set_epoch(0)
