"""Under "clip", a call that gives figures says how many rows it repaired."""

import math
import re
import warnings

import pytest
import torch

from tests.support.points import COORDINATES, cloud
from torch_hypcore import (
    CoresetStream,
    HyperbolicKCenterCoreset,
    HyperbolicRepresentatives,
    HyperbolicStratifiedSample,
    assign,
    certify,
    distributed,
    enclosing_ball,
    isolation,
    kcenter,
)

X = cloud(40, 3, 3)
MODULES = {
    "budget": lambda **o: HyperbolicKCenterCoreset(size=4, **o),
    "pool": lambda **o: HyperbolicKCenterCoreset(size=4, pool=2, **o),
    "outliers": lambda **o: HyperbolicKCenterCoreset(size=4, outliers=2, **o),
    "guarantee": lambda **o: HyperbolicKCenterCoreset(k=2, **o),
    "representatives": lambda **o: HyperbolicRepresentatives(size=4, **o),
    "sample": lambda **o: HyperbolicStratifiedSample(size=4, **o),
}
CALLS = {
    "certify": lambda x, **o: certify(x, [0, 9], 1, **o),
    "assign": lambda x, **o: assign(x, X[:2], **o),
    "centres": lambda x, **o: assign(X, x, **o),
    "kcenter": lambda x, **o: kcenter(x, 2, **o),
    "enclosing_ball": enclosing_ball,
    "isolation": isolation,
    "stream": lambda x, **o: CoresetStream(size=4, **o).update(x),
    "ranks": lambda x, **o: distributed.select(MODULES["budget"](**o), x),
}


def spoiled(x=X):
    """Three rows lie outside, and two are not finite."""
    x = x.clone()
    x[1:4], x[4, 0], x[5, 1] = 1e200, math.nan, math.inf
    return x


def counts(call, *arguments, **keywords):
    """For each warning: all rows, the clipped, and those that are not finite."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments, **keywords)
    caught = [warning for warning in caught if "met invalid" in str(warning.message)]
    assert all(warning.filename == __file__ for warning in caught)
    return [[int(n) for n in re.findall(r"\d+", str(warning.message))] for warning in caught]


@pytest.mark.parametrize("name", MODULES)
def test_select_and_forward_warn(name, backend):
    module, x = MODULES[name](on_invalid="clip", backend=backend), spoiled()
    for call in (module.select, module):
        assert counts(call, torch.full((7, 2), math.nan)) == [[7, 0, 7]]
        assert counts(call, x) == counts(call, x.view(4, 10, 3)) == [[40, 3, 2]]
        assert counts(call, X) == []


@pytest.mark.parametrize("name", MODULES)
@pytest.mark.parametrize("batch", [None, torch.arange(40) % 3], ids=["plain", "ragged"])
def test_masked_rows_are_not_counted(name, batch, backend):
    select, rows = MODULES[name](on_invalid="clip", backend=backend).select, torch.arange(40)
    assert counts(select, spoiled(), mask=rows % 2 == 1, batch=batch) == [[20, 2, 1]]
    assert counts(select, spoiled(), mask=rows > 5, batch=batch) == []


@pytest.mark.parametrize("name", CALLS)
def test_every_call_with_figures_warns_once(name, backend):
    assert counts(CALLS[name], spoiled(), on_invalid="clip", backend=backend) == [[40, 3, 2]]
    assert counts(CALLS[name], X, on_invalid="clip", backend=backend) == []


@pytest.mark.parametrize("coordinates", COORDINATES)
def test_all_coordinates(coordinates, backend):
    module = MODULES["budget"](coordinates=coordinates, on_invalid="clip", backend=backend)
    assert counts(module.select, spoiled(cloud(40, 3, coordinates=coordinates))) == [[40, 3, 2]]


def test_a_stream_counts_each_chunk_alone_and_a_raised_warning_changes_nothing():
    stream = CoresetStream(size=50, on_invalid="clip")
    assert counts(stream.update, spoiled()) == [[40, 3, 2]]
    assert counts(stream.update, X) == counts(stream.result) == []
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match="met invalid"):
            stream.update(spoiled())
    assert stream.state_dict()["seen"] == 80


def test_a_whole_graph_stays_whole_and_a_broken_one_warns():
    torch.compiler.reset()
    whole, broken = (MODULES[name](on_invalid="clip").select for name in ("budget", "guarantee"))
    assert counts(torch.compile(whole, fullgraph=True, backend="eager"), spoiled()) == []
    assert counts(torch.compile(broken, backend="eager"), spoiled()) == [[40, 3, 2]]
