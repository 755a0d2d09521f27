"""What would go wrong only on an accelerator, shown on a meta or a restricted CPU device."""

import warnings

import geoopt
import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.support.points import cloud
from torch_hypcore import (
    CoresetStream,
    HyperbolicKCenterCoreset,
    distributed,
    kcenter,
)
from torch_hypcore._util import devices as _devices
from torch_hypcore._util.progress import Progress
from torch_hypcore.cli import main
from torch_hypcore.geometry import points, precision
from torch_hypcore.io import Table
from torch_hypcore.ops import torch_traversal
from torch_hypcore.ops.operator import OPERATORS
from torch_hypcore.rows.conversion import Options
from torch_hypcore.rows.sources import Chunked

META = torch.device("meta")


class Calls(TorchDispatchMode):
    """Notes each operator with its arguments and keywords."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.seen.append((function.__name__, args, kwargs or {}))
        return function(*args, **(kwargs or {}))


@pytest.fixture
def without_float64(monkeypatch):
    monkeypatch.setattr(precision, "DEVICES_WITHOUT_FLOAT64", {"cpu"})


def test_chunks_get_their_space_on_their_own_device():
    table, options = Table(cloud(10, 2), ".npy"), Options(c=torch.tensor(0.5), on_invalid="clip")
    rows = Chunked(table, options, META, 4, Progress(wanted=False)).convert(slice(4, 8))
    assert (rows.space.c.device, rows.w.device) == (META, META)


@pytest.mark.skipif(not hasattr(torch.Tag, "cudagraph_unsafe"), reason="torch has no such tag")
def test_operators_that_read_back_stay_out_of_cuda_graphs():
    overloads = [overload for each in OPERATORS.values() for overload in each.overloads.values()]
    safe = {each.name() for each in overloads if torch.Tag.cudagraph_unsafe not in each.tags}
    names = "centroids cheapest conformal_factors distance_table farthest_first find_witnesses"
    names += " cell_sums greedy_seeds nearest neighbor_distances separations verify_witnesses"
    assert safe == {f"hypcore::{name}" for name in names.split()}
    assert torch.Tag.cudagraph_unsafe in torch.ops.hypcore.checked_factors.default.tags


@pytest.mark.parametrize(("on_invalid", "may_wait"), [("raise", True), ("clip", False)])
def test_rounds_are_used_only_by_a_call_that_waits_anyway(on_invalid, may_wait, monkeypatch):
    for module in ("rows.sources", "rows.conversion"):
        monkeypatch.setattr(f"torch_hypcore.{module}.can_read", lambda _: False)
    with Calls() as calls:
        HyperbolicKCenterCoreset(size=3, on_invalid=on_invalid)(cloud(9, 2))
    assert [args[5] for name, args, _ in calls.seen if name == "farthest_first.default"] == [
        may_wait
    ]


def test_a_long_traversal_that_may_not_wait_reads_nothing_back():
    z, w = (
        torch.empty(10_000, 4, device=META),
        torch.empty(10_000, dtype=torch.float64, device=META),
    )
    assert len(z) >= torch_traversal._LEAST_ROWS
    found = OPERATORS["farthest_first"].function(
        points.Points(z, w), w, None, 32, "torch", may_wait=False
    )
    assert found.indices.shape == (32,)


def test_a_captured_call_copies_nothing_from_the_cpu(monkeypatch):
    monkeypatch.setattr(_devices, "_is_capturing", lambda _: True)
    x, learned = torch.empty(3, 40, 4, device=META), geoopt.PoincareBall(0.5, learnable=True)
    with Calls() as calls:
        for space in (
            {"manifold": geoopt.Scaled(learned, 2)},
            {"c": torch.nn.Parameter(torch.ones(()))},
        ):
            module = HyperbolicKCenterCoreset(size=[1, 3, 2], **space, on_invalid="clip")
            module(x, start=[7, 8, 9]), module(x, initial=[[1], [2], [3]])
    copies = [
        args[0]
        for name, args, kw in calls.seen
        if name == "_to_copy.default" and kw.get("device") == META
    ]
    assert all(source.device == META for source in copies)
    assert {7, 8, 9} <= {args[1] for name, args, _ in calls.seen if name == "fill_.Scalar"}
    mask = torch.ones(3, 400, dtype=torch.bool)
    with pytest.raises(ValueError, match=r"being captured.*move it to meta"):
        module(x.repeat(1, 10, 1), mask=mask)
    assert module(x.repeat(1, 10, 1), mask=mask.to(META)).shape == (3, 3)


def test_no_scatter_takes_the_least_of_whole_numbers():
    with Calls() as calls:
        for discrete in (False, True):
            kcenter(cloud(200, 3), 3, discrete)
    scattered = [args[0].dtype for name, args, _ in calls.seen if name.startswith("scatter_reduce")]
    assert {dtype.is_floating_point for dtype in scattered} == {True}


@pytest.mark.parametrize(
    "line", ["select --size 5", "select --k 2 --chunk-size 50", "cluster --k 2"]
)
def test_a_float64_file_is_read_only_if_float32_holds_it(line, without_float64, tmp_path, capsys):
    x, outputs = cloud(200, 2), []
    for rows, status in ((x.float().double(), 0), (x.float(), 0), (x, 1)):
        np.save(path := tmp_path / "x.npy", rows.numpy())
        assert main([*line.split(), str(path), "-q", "--backend", "torch"]) == status
        outputs.append(capsys.readouterr())
    assert outputs[0] == outputs[1] == (outputs[1].out, "")
    assert "has no float64" in outputs[2].err


def test_an_eps_that_is_only_rounded_up_gives_no_warning(without_float64):
    x, options = cloud(200, 2).float(), {"k": 2, "eps": 0.1, "backend": "torch"}
    module, stream = HyperbolicKCenterCoreset(**options), CoresetStream(**options)
    stream.update(x)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        results = module.select(x), stream.result(), distributed.select(module, x)
    assert all(0.1 < result.eps.item() < 0.100001 for result in results)
