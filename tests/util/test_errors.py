"""Errors keep their standard types, and carry their facts."""

import copy
import pickle

import pytest
import torch

from torch_hypcore import HyperbolicKCenterCoreset
from torch_hypcore.cli.messages import with_flags


@pytest.mark.parametrize("clone", [copy.copy, lambda error: pickle.loads(pickle.dumps(error))])
def test_an_invalid_row_is_a_value_error_with_fields(clone):
    with pytest.raises(ValueError, match=r"row 1 of x is not finite.*1 of 3 rows") as caught:
        HyperbolicKCenterCoreset(size=1)(torch.tensor([[0.0], [torch.nan], [0.5]]))
    error = clone(caught.value)
    assert (type(error), error.args) == (caught.type, caught.value.args)
    assert (error.name, error.index, error.count, error.checked) == ("x", (1,), 1, 3)
    assert with_flags(error.cure) == "drop such rows, or pass --on-invalid clip"


def test_a_value_that_looks_like_a_keyword_or_a_field_stays_as_it_is():
    with pytest.raises(ValueError, match=r"method='size=\{k\}' is not known") as caught:
        HyperbolicKCenterCoreset(k=1, method="size={k}")
    assert with_flags(caught.value).startswith("--method size={k} is not known")
