"""A new objective and its module, whole in this file, work with nothing else changed."""

import copy
import functools
import json

import numpy as np
import pytest
import torch

from tests.support import two_ranks
from tests.support.points import line
from torch_hypcore import CoresetSampler, distributed
from torch_hypcore.cli import main
from torch_hypcore.selection.modules import MODULES, WeightedModule
from torch_hypcore.selection.objective import Weighted


class Innermost(Weighted):
    def pick(self, source, sizes, request):
        picks = source.highest(lambda block: -block.rows.depth, sizes)
        return picks, torch.ones_like(picks)


class InnermostRows(WeightedModule):
    make_objective = Innermost.read


X, MODULE = line(3, -1, 7, 2, -5, 4), InnermostRows(size=2, c=1.0)


def test_plain_rows():
    assert MODULE(X).tolist() == [1, 3]
    assert MODULE(X, mask=X[:, 0] > 0).tolist() == [3, 0]
    spoiled = X.index_fill(0, torch.tensor(1), torch.nan)
    with pytest.warns(UserWarning, match="met invalid"):
        assert InnermostRows(size=6, on_invalid="clip")(spoiled).tolist() == [3, 0, 5, 4, 2, 1]
    with pytest.raises(ValueError, match="row 1 of x is not finite"):
        MODULE(spoiled)


def test_padded_sets():
    found = MODULE.select(X.view(2, 3, 2), mask=torch.tensor([[1, 1, 1], [0, 0, 1]]).bool())
    assert found.indices.tolist() == [[1, 0], [2, -1]]
    assert found.weights.tolist() == found.valid.tolist() == [[1, 1], [1, 0]]


def test_ragged_sets():
    assert MODULE(X, batch=[2, 0, 2, 2, 0, 0]).tolist() == [1, 5, 3, 0]


def test_from_disk(capsys, tmp_path, monkeypatch):
    monkeypatch.setitem(MODULES, "innermost", InnermostRows)
    np.save(tmp_path / "x.npy", X.numpy())
    flags = "--objective innermost --size 3 --chunk-size 2 --json"
    assert main(["select", str(tmp_path / "x.npy"), *flags.split()]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["route"], report["indices"]) == ("chunks", [1, 3, 0])


def select_on_a_rank(folder):
    rank = two_ranks.join(folder)
    return distributed.select(InnermostRows(size=3), X.tensor_split([2])[rank]).indices.tolist()


def test_on_two_ranks(tmp_path):
    assert two_ranks.launch(select_on_a_rank, tmp_path) == [[1, 3, 0]] * 2


def test_in_the_sampler():
    assert sorted(CoresetSampler(MODULE, X)) == [1, 3]
    by_group = functools.partial(MODULE, batch=[2, 0, 2, 2, 0, 0])
    assert sorted(CoresetSampler(by_group, X)) == [0, 1, 3, 5]


def test_it_prints_and_copies():
    assert repr(copy.deepcopy(MODULE)) == "InnermostRows(size=2, c=1.0)"
