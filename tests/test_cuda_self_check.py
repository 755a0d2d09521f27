"""How "auto" decides for or against the CUDA kernels. The host build stands in for a device."""

import pytest
import torch

from tests import cuda_host
from torch_hypcore import backends
from torch_hypcore.ops import backend, cuda, reference, self_check

FIRST, SECOND = torch.device("cuda", 0), torch.device("cuda", 1)


@pytest.fixture
def probe(tmp_path_factory, monkeypatch):
    """Two devices, whose checks run on the host."""
    find_fault = self_check._find_fault
    monkeypatch.setattr(self_check, "FAULTS", {})
    monkeypatch.setattr(self_check, "_find_fault", lambda _: find_fault(torch.device("cpu")))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: False)
    monkeypatch.setattr(backend, "cuda_library", lambda: cuda.cuda_library())
    with cuda_host.standing_in(cuda_host.plain_build(tmp_path_factory)) as probe:
        yield probe


def test_each_device_is_checked_once(probe):
    random_state = torch.get_rng_state()
    assert backend.implementation("auto", FIRST) is cuda
    one_check = probe.launches
    for device in (FIRST, SECOND, FIRST, SECOND):
        assert backend.implementation("auto", device) is cuda
    assert probe.launches == 2 * one_check > 0
    assert backends()["cuda"] == (True, "CUDA kernels")
    assert torch.equal(torch.get_rng_state(), random_state)


@pytest.mark.parametrize("name", ["ball_weights", "nearest", "test_witnesses", "farthest_first"])
def test_one_wrong_value_warns_once_and_falls_back(probe, monkeypatch, name):
    kernel = getattr(cuda, name)

    def spoiled(*arguments):
        result = kernel(*arguments)
        values = (result[0] if isinstance(result, tuple) else result).view(-1)
        values[-1] = values[-1] == 0
        return result

    assert backend.implementation("auto", FIRST) is cuda
    monkeypatch.setattr(cuda, name, spoiled)
    with pytest.warns(UserWarning, match=f"cuda:1 .{name} differs") as caught:
        chosen = [backend.implementation("auto", device) for device in (SECOND, SECOND, FIRST)]
    assert len(caught) == 1
    assert chosen == [reference, reference, cuda]
    assert backends()["cuda"].available
    assert f"failed on cuda:1: {name} differs" in backends()["cuda"].detail


def test_a_refused_launch_warns_and_falls_back(probe):
    for device in (FIRST, SECOND):
        probe.failing_launch = probe.launches + 3
        with pytest.warns(UserWarning, match="told to fail"):
            assert backend.implementation("auto", device) is reference
    assert not backends()["cuda"].available


def test_the_check_waits_for_the_end_of_a_capture(probe, monkeypatch):
    with monkeypatch.context() as capture:
        capture.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
        assert backend.implementation("auto", FIRST) is reference
        assert backend.implementation("native", FIRST) is cuda
        assert probe.launches == 0
    assert backend.implementation("auto", FIRST) is cuda
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    assert backend.implementation("auto", FIRST) is cuda


def test_rocm_gets_torch_ops(probe, monkeypatch):
    monkeypatch.setattr(torch.version, "hip", "6.2")
    assert backend.implementation("auto", FIRST) is reference
    with pytest.raises(ValueError, match="ROCm"):
        backend.implementation("native", FIRST)


@pytest.mark.parametrize("gpu", cuda_host.GPUS)
def test_a_real_device_passes(gpu):
    cuda_host.require_kernels()
    assert backend.implementation("auto", torch.device(gpu)) is cuda, backends()["cuda"].detail
