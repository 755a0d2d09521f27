"""How "auto" decides for or against the CUDA kernels. The host build stands in for a device."""

import pytest
import torch

from tests.support import cuda_host
from tests.support.native import spoil
from torch_hypcore import backends
from torch_hypcore.ops import backend
from torch_hypcore.ops.operator import OPERATORS

FIRST, SECOND = torch.device("cuda", 0), torch.device("cuda", 1)


@pytest.fixture
def probe(tmp_path_factory, monkeypatch):
    """Two devices, whose checks run on the host. One operator serves, as each has a test below."""
    find_fault = backend._find_fault
    monkeypatch.setattr(backend, "OPERATORS", {"cheapest": OPERATORS["cheapest"]})
    monkeypatch.setattr(backend, "FAULTS", {})
    monkeypatch.setattr(backend, "_find_fault", lambda _: find_fault(torch.device("cpu")))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: False)
    with cuda_host.standing_in(cuda_host.plain_build(tmp_path_factory)) as probe:
        yield probe


def test_each_device_is_checked_once(probe):
    assert backend.choose_kernel("auto", FIRST) == "cuda"
    one_check = probe.launches
    for device in (FIRST, SECOND, FIRST, SECOND):
        assert backend.choose_kernel("auto", device) == "cuda"
    assert probe.launches == 2 * one_check > 0
    assert backends()["cuda"] == (True, "CUDA kernels")


@pytest.mark.parametrize("name", [name for name in OPERATORS if OPERATORS[name].cuda])
def test_one_wrong_value_warns_once_and_falls_back(probe, monkeypatch, name):
    monkeypatch.setattr(backend, "OPERATORS", {name: OPERATORS[name]})
    random_state = torch.get_rng_state()
    assert backend.choose_kernel("auto", FIRST) == "cuda"
    assert torch.equal(torch.get_rng_state(), random_state)
    spoil(name, monkeypatch)
    with pytest.warns(UserWarning, match=f"cuda:1 .{name} differs") as caught:
        chosen = [backend.choose_kernel("auto", device) for device in (SECOND, SECOND, FIRST)]
    assert len(caught) == 1
    assert chosen == ["torch", "torch", "cuda"]
    assert backends()["cuda"].available
    assert f"failed on cuda:1: {name} differs" in backends()["cuda"].detail


def test_a_refused_launch_warns_and_falls_back(probe):
    for device in (FIRST, SECOND):
        probe.failing_launch = probe.launches + 3
        with pytest.warns(UserWarning, match="told to fail"):
            assert backend.choose_kernel("auto", device) == "torch"
    assert not backends()["cuda"].available


def test_the_check_waits_for_the_end_of_a_capture(probe, monkeypatch):
    with monkeypatch.context() as capture:
        capture.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
        assert backend.choose_kernel("auto", FIRST) == "torch"
        assert backend.choose_kernel("native", FIRST) == "cuda"
        assert probe.launches == 0
    assert backend.choose_kernel("auto", FIRST) == "cuda"
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    assert backend.choose_kernel("auto", FIRST) == "cuda"


def test_rocm_gets_torch_ops(probe, monkeypatch):
    monkeypatch.setattr(torch.version, "hip", "6.2")
    assert backend.choose_kernel("auto", FIRST) == "torch"
    with pytest.raises(ValueError, match="ROCm"):
        backend.choose_kernel("native", FIRST)


@pytest.mark.parametrize("gpu", cuda_host.GPUS)
def test_a_real_device_passes(gpu):
    cuda_host.require_kernels()
    assert backend.choose_kernel("auto", torch.device(gpu)) == "cuda", backends()["cuda"].detail
