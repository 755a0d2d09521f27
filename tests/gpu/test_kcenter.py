"""`kcenter`, its estimator and `enclosing_ball`."""

import pytest
import torch

from tests.support import simulated_gpu
from tests.support.cuda_host import GPUS
from tests.support.points import cloud
from torch_hypcore import HyperbolicKCenter, enclosing_ball, geometry, kcenter
from torch_hypcore._util import devices
from torch_hypcore.clustering import covering

CALLS = {
    "anywhere": lambda x, k, **options: kcenter(x, k, **options),
    "discrete": lambda x, k, **options: kcenter(x, k, True, **options),
    "outliers": lambda x, k, **options: kcenter(x, k, outliers=5, **options),
    "one centre": lambda x, k, **options: kcenter(x, 1, **options),
    "ball": lambda x, k, **options: enclosing_ball(x, **options),
}
# Launches and waits, for k = 16. With outliers, there are up to five searches.
BUDGETS = {
    "anywhere": (600, 60),
    "discrete": (600, 60),
    "outliers": (2000, 180),
    "one centre": (300, 20),
    "ball": (200, 15),
}


@pytest.fixture(autouse=True)
def quick_kernels(monkeypatch):
    quick = {*simulated_gpu._ANSWERED_BY_THE_CPU, "nearest", "conformal_factors"}
    monkeypatch.setattr(simulated_gpu, "_ANSWERED_BY_THE_CPU", quick)


@pytest.fixture
def coarse(request, monkeypatch):
    """Whether the GPU is simulated. Bisections are then short, as the host is slow at them."""
    is_simulated = request.node.callspec.params.get("device") not in GPUS
    if is_simulated:
        monkeypatch.setattr(covering, "_TOLERANCE", 0.1)
    return is_simulated


def assert_within_budget(gpu, name, x):
    cost, (launches, waits) = gpu.measure(CALLS[name], x.to(gpu.device), 16), BUDGETS[name]
    assert cost.launches.total() <= launches, cost
    assert cost.waits.total() <= waits, cost


@pytest.mark.parametrize("name", ["anywhere", "ball"])
def test_the_budget_on_the_nouns(gpu, nouns, name):
    assert_within_budget(gpu, name, nouns)


@pytest.mark.parametrize("name", ["discrete", "outliers", "one centre"])
def test_the_budgets_of_the_other_forms(gpu, nouns, coarse, name):
    assert_within_budget(gpu, name, nouns[::128].clone())


@pytest.mark.parametrize(
    ("name", "rows", "dim"),
    [("anywhere", 1000, 128), ("anywhere", 3000, 2), ("discrete", 12000, 2), ("ball", 3000, 128)],
)
def test_memory_is_a_few_times_the_input(gpu, monkeypatch, coarse, name, rows, dim):
    monkeypatch.setattr(devices, "ACCELERATOR_ELEMENTS", 2**13)
    x = cloud(rows, dim).float().to(gpu.device)
    assert gpu.measure(CALLS[name], x, 3).peak <= 3 * x.nbytes + 96 * rows + 2**18


def assert_level(name, x, device, k, **options):
    found, expected = (CALLS[name](own, k, **options) for own in (x.to(device), x))
    assert {part.device for part in found if part is not None} == {device}
    if name == "ball":
        assert found.radius.item() == pytest.approx(expected.radius.item(), rel=1e-7)
        return
    assert found.lower_bound.item() >= expected.lower_bound * 0.98
    assert found.lower_bound.item() <= found.radius.item() <= expected.radius * 1.02
    labels, space = found.labels.cpu(), {"coordinates": options.get("coordinates")}
    own = x[labels >= 0].double(), found.centers.cpu().double()[labels[labels >= 0]]
    assert geometry.distance(*own, **space).max() == pytest.approx(found.radius.item(), rel=1e-6)


@pytest.mark.parametrize("name", CALLS)
def test_results_are_level_with_the_cpus(device, nouns, coarse, name):
    assert_level(name, cloud(60, 3, coordinates="polar"), device, 2, coordinates="polar")
    if not coarse:
        assert_level(name, nouns, device, 16)
        assert_level(name, cloud(5000, 128).float(), device, 16)
        assert_level(name, cloud(2000, 2), device, 300)


def test_the_torch_backend_and_the_estimator(device, coarse):
    x = cloud(30, 2).float()
    assert_level("discrete", x, device, 2, backend="torch")
    model = HyperbolicKCenter(2).fit(x.to(device))
    assert torch.equal(model.predict(x.to(device)), model.labels_)


def test_a_ball_with_a_large_support(device):
    assert_level("ball", cloud(700, 40, 7, inner=7), device, 1)


def test_fetch_takes_any_strides_and_dtypes(device):
    x = torch.arange(6.0).view(2, 3)
    parts = [lambda x: x[0, 0] > 0, lambda x: x[1:, 1], lambda x: x.T.double(), lambda x: x[:0]]
    found = devices.fetch(*(part(x.to(device)) for part in parts))
    torch.testing.assert_close(found, [part(x) for part in parts])
