"""The budgets mean something only if the simulated GPU sees what a real one would."""

import pytest
import torch

from torch_hypcore import HyperbolicKCenterCoreset
from torch_hypcore._util.devices import send

WAITS = {
    "item": lambda x: float(x[0]),
    "tolist": lambda x: x.tolist(),
    "a copy to the host": lambda x: x.cpu(),
    "a branch": lambda x: bool(x.any()),
    "nonzero": lambda x: x.nonzero(),
    "a mask": lambda x: x[x > 0],
    "unique": lambda x: x.unique(),
    "repeats": lambda x: x.repeat_interleave(x.long()),
    "a list as an index": lambda x: x[[0, 2]],
    "a tensor as a number": lambda x: x[x.argmax()],
    "a tensor from a list": lambda x: x.new_tensor([1, 2]),
    "a blocking copy": lambda x: torch.ones(2).to(x),
}


@pytest.mark.parametrize("name", WAITS)
def test_it_sees_a_wait(gpu, name):
    assert gpu.measure(WAITS[name], torch.ones(5, device=gpu.device)).waits.total() == 1


def test_it_counts_only_work_on_the_device(gpu):
    def call(x):
        on_host = torch.arange(1000.0).square()
        on_host.tolist()
        return (send(on_host, x.device) + x.view(-1)).sum()

    cost = gpu.measure(call, torch.ones(10, 100, device=gpu.device))
    assert (cost.launches.total(), cost.waits.total(), cost.peak) == (3, 0, 2 * 4000)


def test_tensors_of_two_devices_do_not_meet(device):
    with pytest.raises(RuntimeError, match="same device"):
        torch.ones(3, device=device) + torch.ones(3)


def test_a_pinned_argument_may_change_after_the_call(device):
    if not torch.cuda.is_available() or torch.overrides.has_torch_function((torch.ones(1),)):
        pytest.skip("only a real GPU reads pinned memory late")
    x, module = (
        torch.rand(99, 2, device=device) / 2,
        HyperbolicKCenterCoreset(size=1, on_invalid="clip"),
    )
    module(x, start=(start := torch.tensor([7]).pin_memory()))
    torch.cuda._sleep(10**8)
    found = module(x, start=start)
    start.zero_()
    assert found.tolist() == [7]
