"""A tiny training problem, and what the tests of the sampler and the trainers ask of a run."""

import io
import warnings
from collections import defaultdict
from contextlib import contextmanager

import torch
from torch import nn
from torch.nn.functional import cross_entropy

from tests.support.points import seeded
from torch_hypcore import CoresetSampler, HyperbolicKCenterCoreset, HyperbolicStratifiedSample
from torch_hypcore.training import Indexed, embed

ROWS, SIZE, BATCH_SIZE = 200, 40, 5
FEATURES = torch.randn(ROWS, 4, generator=seeded())
LABELS = FEATURES[:, :3].argmax(1)
DATA = Indexed(torch.utils.data.TensorDataset(FEATURES, LABELS))


def epochs(sampler, numbers):
    return [(sampler.set_epoch(epoch), list(sampler))[1] for epoch in numbers]


def through_a_file(state):
    saved = io.BytesIO()
    torch.save(state, saved)
    return torch.load(io.BytesIO(saved.getvalue()), weights_only=True)


@contextmanager
def sampler_warnings():
    """Fills a list with the texts of the warnings that name the sampler."""
    texts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield texts
    texts += [str(one.message) for one in caught if "sampler" in str(one.message).lower()]


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = nn.Parameter(torch.randn(4, 3, generator=seeded(1)))
        self.head = nn.Parameter(torch.randn(3, 3, generator=seeded(2)))

    def forward(self, features):
        points = (features @ self.body).tanh() / 2
        return points, points @ self.head


def recording_sampler(**keywords):
    """Its later subsets depend on every record of every rank."""
    return CoresetSampler(HyperbolicStratifiedSample(size=SIZE, c=1.0), n=ROWS, **keywords)


def judging_sampler(**keywords):
    """As `recording_sampler`, with every option that depends on labels. Some are wrong."""
    labels = (Net()(FEATURES)[0][:, 0] > 0) ^ (torch.arange(ROWS) % 8 == 0)
    aim = {"balance": LABELS, "target": 1 + FEATURES[:, 3].abs()}
    return recording_sampler(labels=labels, drop_mislabeled=True, **aim, **keywords)


def model_sampler(net, **keywords):
    """Its subset depends on the model at the time of selection, and serves two epochs."""
    module = HyperbolicKCenterCoreset(size=SIZE, c=1.0)
    return CoresetSampler(
        module, lambda: embed(net, FEATURES, lambda x: net(x)[0]), every=2, **keywords
    )


def growing_sampler(sizes=(7, ROWS), **keywords):
    sizes, module = iter(sizes), HyperbolicKCenterCoreset(size=1, c=1.0)
    return CoresetSampler(
        lambda x, generator: module(x, size=next(sizes)), FEATURES.tanh() / 2, **keywords
    )


class Trace:
    """One rank's batches, each with its epoch and the subset that the sampler then had."""

    def __init__(self):
        self.steps = []

    def note(self, epoch, sampler, indices):
        self.steps.append((epoch, indices.tolist(), sorted(sampler.indices.tolist())))

    def loss(self, epoch, sampler, net, batch):
        indices, (features, labels) = batch
        self.note(epoch, sampler, indices)
        points, logits = net(features)
        losses = cross_entropy(logits, labels, reduction="none")
        if sampler.state_dict()["weights"] is None:
            return losses.mean()
        sampler.record(indices, scores=losses, embeddings=points)
        return (sampler.weights(indices) * losses).mean()


def rows_by_epoch(*steps_of_ranks):
    rows = defaultdict(list)
    for steps in steps_of_ranks:
        for epoch, batch, _ in steps:
            rows[epoch] += batch
    return {epoch: sorted(found) for epoch, found in rows.items()}


def assert_trained_on_the_subsets(steps_of_ranks, epoch_count, *, padded=False):
    """Each row of each epoch's subset, and unless batches are `padded`, just once."""
    rows = rows_by_epoch(*steps_of_ranks)
    assert sorted(rows) == list(range(epoch_count))
    for steps in steps_of_ranks:
        for epoch, _, subset in steps:
            assert len(subset) == SIZE
            assert (sorted(set(rows[epoch])) if padded else rows[epoch]) == subset
    assert epoch_count == 1 or rows[0] != rows[epoch_count - 1]
