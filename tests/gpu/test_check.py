"""The public calls of `hypcore check`. The check on first use covers its operators."""

import pytest
import torch
from torch.utils._pytree import tree_map_only

from torch_hypcore.cli.check import CALLS
from torch_hypcore.ops.backend import agree, example_points


@pytest.mark.filterwarnings("ignore:.*kept")
@pytest.mark.parametrize("name", CALLS)
def test_a_call_gives_what_the_cpu_gives(device, name):
    x = example_points(torch.device("cpu"), torch.float32).z[:300, :6] * 1.4
    found = CALLS[name](x.to(device), "native")
    assert agree(tree_map_only(torch.Tensor, torch.Tensor.cpu, found), CALLS[name](x, "auto"))
