"""A new objective and its module, whole in this file, work with nothing else changed."""

import copy
import functools
from dataclasses import dataclass

import pytest
import torch

from tests.support.points import line
from torch_hypcore import CoresetSampler, distributed
from torch_hypcore.rows.conversion import Options
from torch_hypcore.selection.modules import SubsetModule
from torch_hypcore.selection.objective import Objective, Selection, set_by_set


@dataclass(frozen=True)
class Innermost(Objective):
    size: int

    def select(self, request):
        return set_by_set(request, self._select_one)

    def _select_one(self, rows):
        picks = rows.depth.argsort()[: self.size]
        distances = rows.space.length(rows.depth[picks].sqrt())
        return Selection(picks, {"distances": distances}, {"total": distances.sum()})


class InnermostRows(SubsetModule):
    _make_objective = Innermost

    def __init__(self, size, **options):
        super().__init__(Options(**options), size=size)

    def forward(self, x, **arguments):
        return self._select(x, detailed=False, **arguments).indices

    def select(self, x, **arguments):
        return self._select(x, detailed=True, **arguments).fields()


X, MODULE = line(3, -1, 7, 2, -5, 4), InnermostRows(2, c=1.0)


def assert_fields(found, **expected):
    for name, values in expected.items():
        torch.testing.assert_close(found[name], torch.tensor(values), check_dtype=False)


def test_plain_rows():
    assert_fields(MODULE.select(X), indices=[1, 3], distances=[1, 2], total=3)
    assert MODULE(X, mask=X[:, 0] > 0).tolist() == [3, 0]
    spoiled = X.index_fill(0, torch.tensor(1), torch.nan)
    with pytest.warns(UserWarning, match="met invalid"):
        assert InnermostRows(2, on_invalid="clip")(spoiled).tolist() == [3, 0]
    with pytest.raises(ValueError, match="row 1 of x is not finite"):
        MODULE(spoiled)


def test_padded_sets():
    found = MODULE.select(X.view(2, 3, 2), mask=torch.tensor([[1, 1, 1], [0, 0, 1]]).bool())
    assert_fields(found, indices=[[1, 0], [2, -1]], distances=[[1, 3], [4, 0]], total=[4, 4])
    assert found["valid"].tolist() == [[True, True], [True, False]]


def test_ragged_sets():
    found = MODULE.select(X, batch=[2, 0, 2, 2, 0, 0])
    assert_fields(found, indices=[1, 5, 3, 0], distances=[1, 4, 2, 3], total=[5, 0, 5])


def test_in_the_sampler():
    assert sorted(CoresetSampler(MODULE, X)) == [1, 3]
    by_group = functools.partial(MODULE, batch=[2, 0, 2, 2, 0, 0])
    assert sorted(CoresetSampler(by_group, X)) == [0, 1, 3, 5]


def test_it_prints_and_copies():
    assert repr(copy.deepcopy(MODULE)) == "InnermostRows(size=2, c=1.0)"


def test_a_runner_that_it_does_not_support_says_so():
    with pytest.raises(ValueError, match="Innermost needs all rows in one process"):
        distributed.select(MODULE, X)
