"""`CoresetSampler` with embeddings and records on a device."""

import functools

import pytest
import torch

from tests.support.points import cloud
from torch_hypcore import CoresetSampler, HyperbolicKCenterCoreset, HyperbolicStratifiedSample
from torch_hypcore._util import devices
from torch_hypcore.training import records

X = cloud(64, 4).float()


@pytest.fixture(autouse=True)
def short_tails(monkeypatch):
    monkeypatch.setattr(records, "_LONGEST_TAIL", 3)


def recording(device, steps, index_device=None):
    """A sampler with a learned curvature, and a call that records so many steps."""
    c = torch.nn.Parameter(torch.ones((), device=device))
    sampler = CoresetSampler(HyperbolicStratifiedSample(size=8, c=c), n=64, reorder_every=1)
    sampler.set_epoch(0)
    x, rows = X.to(device), torch.arange(64, device=index_device or device)
    batches = [(rows[i::8], x[i::8, 0].abs(), x[i::8]) for i in range(8)]

    def record():
        for step in range(steps):
            own, scores, embeddings = batches[step % 8]
            sampler.record(own, scores=scores * step, embeddings=embeddings)

    return sampler, record


def test_a_record_does_not_wait(gpu):
    sampler, record = recording(gpu.device, 20)
    assert gpu.measure(record).waits.total() == 0
    assert gpu.measure(sampler.merge_records).waits.total() <= 8


@pytest.mark.parametrize("steps", [20, 80])
def test_records_hold_a_fixed_block(gpu, monkeypatch, steps):
    monkeypatch.setattr(devices, "ACCELERATOR_ELEMENTS", 200)
    cost = gpu.measure(recording(gpu.device, steps)[1])
    assert cost.peak <= 4000, cost
    assert cost.waits.total() <= steps // 2, cost


@pytest.mark.parametrize("index_device", [None, "cpu"])
def test_records_give_the_subset_of_the_cpu(device, monkeypatch, index_device):
    monkeypatch.setattr(devices, "ACCELERATOR_ELEMENTS", 200)
    found = []
    for place in (device, "cpu"):
        sampler, record = recording(place, 11, index_device)
        record()
        sampler.record(torch.arange(2), scores=torch.ones(2))
        if index_device:
            sampler.load_state_dict(sampler.state_dict())
        sampler.set_epoch(1)
        found.append((list(sampler), sampler.weights(sampler.indices.to(place)).tolist()))
    assert found[0] == found[1]


def test_embeddings_on_the_device(device):
    module = HyperbolicKCenterCoreset(size=8)
    assert list(CoresetSampler(module, X.to(device))) == list(CoresetSampler(module, X))
    x = X.to(device)
    sampler = CoresetSampler(HyperbolicStratifiedSample(size=8), lambda: x, scores=x[:, 0].abs())
    rows = torch.tensor(list(sampler))
    assert len(rows.unique()) == 8
    assert sampler.weights(rows.to(device)).device == device


def test_labels_and_a_target_on_the_device(device):
    rows = torch.arange(64)
    x, labels = X / 20 + (rows[:, None] % 2 - 0.5) / 2, (rows % 2) ^ (rows < 4)
    x, labels, mask = x.to(device), labels.to(device), (rows > 0).to(device)
    aim = {"balance": labels, "target": x[:, 0].abs()}
    for kind, keywords in ((HyperbolicStratifiedSample, aim), (HyperbolicKCenterCoreset, {})):
        module = functools.partial(kind(size=8), mask=mask)
        sampler = CoresetSampler(module, x, labels=labels, drop_mislabeled=True, **keywords)
        assert sampler.dropped.tolist() == [1, 2, 3]
        assert min(sampler) > 3
