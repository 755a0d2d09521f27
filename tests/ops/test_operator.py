"""The operators as torch sees them."""

import pytest
import torch

from torch_hypcore.ops.operator import OPERATORS
from torch_hypcore.ops.self_check import example_points

POINTS = example_points(torch.device("cpu"), torch.float32)


@pytest.mark.parametrize("name", OPERATORS)
def test_an_operator_passes_opcheck(name, backend):
    examples = OPERATORS[name].examples(POINTS)
    assert examples
    for arguments in examples:
        own = [a.clone() if isinstance(a, torch.Tensor) else a for a in arguments]
        torch.library.opcheck(getattr(torch.ops.hypcore, name).default, (*own, backend))


def test_the_check_of_rows_passes_too():
    registered = {n for n in torch._C._dispatch_get_all_op_names() if n.startswith("hypcore::")}
    others = "checked_factors", "corrected_traversal", "refined_table"
    assert registered == {f"hypcore::{name}" for name in (*OPERATORS, *others)}
    arguments = POINTS.w, POINTS.z, POINTS.w.new_ones(()), "ball", "x"
    torch.library.opcheck(torch.ops.hypcore.checked_factors.default, arguments)
