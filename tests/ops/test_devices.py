"""What the torch backend must do on an accelerator, shown without one."""

import math

import geoopt
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.support.adversary import worst_ratio
from tests.support.native import serve_with
from tests.support.oracle import exact_distances
from tests.support.points import COORDINATES, cloud, seeded
from torch_hypcore import (
    HyperbolicKCenterCoreset,
    assign,
    certify,
    datasets,
    enclosing_ball,
    geometry,
    kcenter,
    ops,
)
from torch_hypcore._util import devices as chunks
from torch_hypcore.geometry import precision
from torch_hypcore.geometry.points import Points
from torch_hypcore.ops import facilities, witnesses
from torch_hypcore.ops.operator import Operator
from torch_hypcore.selection.guarantee import objective


@pytest.fixture
def as_on_a_gpu(monkeypatch, rough_eps):
    """The torch backend takes its accelerator paths, with no operator to hide it from a mode."""
    monkeypatch.setattr(Operator, "__call__", lambda self, *a, **k: self.function(*a, **k))
    serve_with("torch", monkeypatch)
    monkeypatch.setattr(witnesses, "waits_are_free", lambda _: False)
    monkeypatch.setattr(chunks, "CPU_ELEMENTS", chunks.ACCELERATOR_ELEMENTS)


class Waits(TorchFunctionMode):
    """Counts the calls that would wait for a GPU: read-backs, and results of unknown shape."""

    READS = ("item", "tolist", "cpu", "numpy", "equal", "__bool__", "__int__", "__float__")
    SHAPES = ("nonzero", "unique", "unique_consecutive", "bincount", "repeat_interleave")
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = function.__name__
        if name in ("__getitem__", "__setitem__"):
            indices = [index for index in tree_leaves(args[1]) if isinstance(index, torch.Tensor)]
            self.count += any(index.dtype == torch.bool or index.dim() == 0 for index in indices)
        self.count += name in (*self.READS, *self.SHAPES, "__index__", "masked_select")
        return function(*args, **(kwargs or {}))


def waits_of(call, *arguments):
    with Waits() as waits:
        result = call(*arguments)
    return waits.count, result


PLAIN, POOLED = {"size": 2}, {"ratio": 0.05, "pool": 2}


@pytest.mark.parametrize(
    ("method", "options", "coordinates"),
    list(zip(["forward", "select"] * 2, [POOLED, PLAIN, PLAIN, POOLED], COORDINATES, strict=True)),
    ids=str,
)
def test_the_budget_mode_reads_nothing_back(method, options, coordinates, as_on_a_gpu):
    # Fake tensors have no values, and refuse to meet a tensor of another device.
    with FakeTensorMode(), Waits() as waits:
        x, c = torch.empty(3, 40, 4, device="meta"), torch.empty((), device="meta")
        module = HyperbolicKCenterCoreset(
            **options, c=c, coordinates=coordinates, on_invalid="clip"
        )
        run, mask, rows = getattr(module, method), x[..., 0] > 0, x[:, :2, 0].long()
        results = [
            run(x[0].half(), start=3 if method == "select" else None),
            run(x[0], initial=[1, 2]),
            run(x, mask=mask, start=rows[:, 0]),
            run(x.double(), mask=mask, initial=rows, size=[1, 2, 2]),
        ]
    assert {leaf.device.type for leaf in tree_leaves(results) if leaf is not None} == {"meta"}
    assert waits.count == 0


def test_operators_read_nothing_back(as_on_a_gpu):
    with FakeTensorMode(), Waits() as waits:
        x = torch.empty(50, 4, device="meta")
        points = Points(x, x[:, 0].double())
        kept = ops.Witnesses(points.cut(0, 20), 2.0, 0.0)
        results = [
            ops.nearest(points, kept.points, 0.0, "torch"),
            ops.distance_table(points, kept.points, "torch"),
            ops.cheapest(points, kept.points, x[:20, 0], "torch"),
            ops.neighbor_distances(points, kept.points, 9, "torch"),
            ops.find_witnesses(points, kept, 2, 4, "torch"),
            ops.verify_witnesses(points, kept, 1, "torch"),
        ]
    assert {leaf.device.type for leaf in tree_leaves(results)} == {"meta"}
    assert waits.count == 0


def test_facility_location_and_trees_wait_by_the_call(as_on_a_gpu, monkeypatch):
    monkeypatch.setattr(facilities, "waits_are_free", lambda _: False)
    x = cloud(128, 32).float()
    points, ends = Points(x, torch.ones(128, dtype=torch.float64)), torch.tensor([0, 128])

    def calls(size):
        ops.facility_location(points, *x.T[:4].abs(), ends, torch.tensor([0, size]), "torch")
        ops.descend_tree(
            x, ops.split_tree(x, ends, torch.tensor([0, size]), "torch"), ends, "torch"
        )

    assert waits_of(calls, 2)[0] == waits_of(calls, 16)[0]


def selections(x, **space):
    """Every mode on a plain set, and for ball rows on ragged and padded ones too."""
    space = {**space, "backend": "torch"}
    batch = torch.arange(len(x), device=x.device) % 2
    results = [assign(x, x[:5], **space), certify(x, range(30), 1, **space)]
    for options in ({"size": 8, "k": 1, "pool": 2}, {"k": 1}, {"k": 1, "method": "paper"}):
        module = HyperbolicKCenterCoreset(**options, **space)
        results.append(module.select(x, generator=seeded()))
        if space.get("coordinates", "ball") == "ball":
            results.append(module.select(x, generator=seeded(), batch=batch, initial=[4]))
            results.append(module.select(x.view(2, -1, x.shape[1]), generator=seeded(), start=1))
    return results


@pytest.mark.parametrize("coordinates", ["ball", "polar"])
def test_no_path_makes_a_tensor_on_the_default_device(coordinates, as_on_a_gpu):
    x, space = cloud(100, 3, coordinates=coordinates), {"coordinates": coordinates}

    def run():
        clusterings = [kcenter(x, k, rows, **space) for k in (1, 3) for rows in (False, True)]
        return selections(x, **space), clusterings, enclosing_ball(x, **space)

    with torch.device("meta"):
        found = run()
    torch.testing.assert_close(found, run(), rtol=0, atol=0)


@pytest.fixture(params=["hierarchy", "wordnet_nouns_d10"])
def tree(request):
    if request.param == "hierarchy":
        return datasets.hierarchy(20_000).points
    return request.getfixturevalue("real_data")(request.param)[0].float()


def test_the_guarantee_mode_waits_by_the_round(tree, as_on_a_gpu):
    waits, _ = waits_of(HyperbolicKCenterCoreset(k=16, eps=0.25), tree)
    assert 0 < waits <= 200


def test_waits_grow_far_slower_than_the_rows_kept(tree):
    # Operators never wait, as shown above, so the fastest backend may stand in.
    modules = (HyperbolicKCenterCoreset(k=16, eps=eps) for eps in (0.25, 0.1))
    (few_waits, few), (waits, many) = (waits_of(module, tree) for module in modules)
    print(f"{few_waits} waits for {len(few)} rows, and {waits} for {len(many)}")
    assert waits / few_waits < len(many) / len(few) / 4


class Results(TorchDispatchMode):
    """Notes the dtypes of all results, and the size of the largest."""

    def __init__(self):
        super().__init__()
        self.dtypes, self.largest = set(), 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for leaf in result if isinstance(result, tuple | list) else [result]:
            if isinstance(leaf, torch.Tensor):
                self.dtypes.add(leaf.dtype)
                self.largest = max(self.largest, leaf.numel())
        return result


def test_temporaries_are_chunked(as_on_a_gpu, monkeypatch):
    x, limit = cloud(300, 3, 2).float(), 2**11
    monkeypatch.setattr(objective, "_MOST_SMALL", math.isqrt(limit))
    expected = selections(x)
    monkeypatch.setattr(chunks, "CPU_ELEMENTS", limit)
    monkeypatch.setattr(witnesses, "_LARGEST_TABLE", math.isqrt(limit))
    with Results() as seen:
        found = selections(x)
    assert seen.largest <= 2 * limit
    torch.testing.assert_close(found, expected)


@pytest.fixture
def without_float64(monkeypatch, as_on_a_gpu):
    monkeypatch.setattr(precision, "DEVICES_WITHOUT_FLOAT64", {"cpu"})


@pytest.mark.parametrize("coordinates", COORDINATES)
def test_a_device_without_float64_is_never_asked_for_it(coordinates, without_float64):
    x = cloud(80, 3, coordinates=coordinates).float()
    manifold = geoopt.Lorentz() if "hyperboloid" in coordinates else geoopt.PoincareBall()
    space = {"manifold": manifold, "coordinates": coordinates}
    with Results() as seen:
        selections(x, **space, on_invalid="clip")
        geometry.distance(geometry.to_origin(x[0], x, **space), x, **space)
    assert torch.float32 in seen.dtypes
    assert torch.float64 not in seen.dtypes


@pytest.mark.parametrize("radius", [0.01, 4.0, 14.0])
def test_figures_hold_without_float64(radius, without_float64):
    x = cloud(400, 2, radius).float()
    coreset = HyperbolicKCenterCoreset(k=2, eps=0.2).select(x)
    assert len(coreset.indices) < 200
    assert worst_ratio(x.double(), coreset.indices, 2) <= 1 + coreset.eps
    anchors = exact_distances(x[coreset.indices[:3]], x[coreset.indices[:3]])
    separation = anchors.fill_diagonal_(math.inf).min()
    assert 0.99 * separation <= 2 * coreset.lower_bound <= separation
    result = kcenter(x, 2)
    radius = exact_distances(x, result.centers).amin(1).max().item()
    assert result.radius.item() == pytest.approx(radius, rel=1e-4)
