"""`label_agreement` and `rarity` on a GPU: against the CPU, and what they cost."""

import pytest
import torch

from tests.support import cuda_host, simulated_gpu
from tests.support.points import cloud
from torch_hypcore import label_agreement, rarity
from torch_hypcore._util import devices
from torch_hypcore.neighbors import scores
from torch_hypcore.neighbors import search as searches
from torch_hypcore.ops import search
from torch_hypcore.selection import outliers

CALLS = {
    "agreement": lambda x, k=5, **rest: label_agreement(x, (4 * x[..., 0]).long(), k=k, **rest),
    "rarity": rarity,
}
EACH_CALL = pytest.mark.parametrize("name", CALLS)


@pytest.fixture
def answered(gpu, monkeypatch):
    """The search is slow on the host, and has tests of its own."""
    kernels = {*simulated_gpu._ANSWERED_BY_THE_CPU, "k_nearest"}
    monkeypatch.setattr(simulated_gpu, "_ANSWERED_BY_THE_CPU", kernels)
    return gpu


@EACH_CALL
def test_as_on_the_cpu(device, name):
    x, rows = cloud(80, 3, 3.0).float(), torch.arange(80)
    found = CALLS[name](x.to(device), mask=rows % 7 > 0, batch=rows % 9 // 8)
    assert found.is_cuda
    torch.testing.assert_close(found.cpu(), CALLS[name](x, mask=rows % 7 > 0, batch=rows % 9 // 8))


@EACH_CALL
@pytest.mark.parametrize("gpu_name", cuda_host.GPUS)
def test_a_hierarchy(gpu_name, name, nouns):
    """Discounts are float32, so a near tie may fall the other way."""
    for batch in None, torch.arange(len(nouns)) // 1024:
        found, expected = (CALLS[name](x, batch=batch).cpu() for x in (nouns.to(gpu_name), nouns))
        assert found.isclose(expected, 0.05, 0.01).float().mean() > 0.98


@EACH_CALL
def test_a_block_waits_twice_at_most(gpu, monkeypatch, name):
    monkeypatch.setattr(search, "_MOST_SCANNED", 0)
    monkeypatch.setattr(devices, "ACCELERATOR_ELEMENTS", 2**8)  # blocks of 32 queries
    x = cloud(96, 3).float().to(gpu.device)
    options = {"k": 1} if name == "agreement" else {}  # or a part would hold hardly a block
    one, three = (gpu.measure(CALLS[name], x[:rows], **options) for rows in (32, 96))
    assert three.waits.total() - one.waits.total() <= 2 * 2, str(three)
    assert one.waits.total() <= 14, str(one)


@EACH_CALL
def test_many_groups_cost_what_a_few_do(answered, name):
    x, batch = cloud(60, 3).float().to(answered.device), torch.arange(60, device=answered.device)
    few, many = (answered.measure(CALLS[name], x, batch=batch // size) for size in (30, 5))
    assert many.launches.total() <= few.launches.total() <= 230, str(many)
    assert many.waits.total() <= few.waits.total() <= 10, str(many)


@EACH_CALL
def test_memory_grows_by_few_bytes_a_row(answered, monkeypatch, name):
    monkeypatch.setattr(devices, "ACCELERATOR_ELEMENTS", 2**11)
    monkeypatch.setattr(outliers, "_REFERENCES", 32)
    monkeypatch.setattr(scores, "REFERENCES", 16)
    monkeypatch.setattr(searches, "REFERENCES", 16)
    for rows in 600, 1500:
        x = cloud(rows, 3).float().to(answered.device)
        assert answered.measure(CALLS[name], x).peak <= 160 * rows + 48 * 2**11
