"""`kmeans`, `frechet_mean` and `centroid` on a GPU."""

import math
import sys

import pytest
import torch
from torch.testing import assert_close

from tests.support import simulated_gpu
from tests.support.oracle import distance_to_mean
from tests.support.points import cloud, line, seeded
from torch_hypcore import assign, centroid, datasets, frechet_mean, geometry, kmeans
from torch_hypcore._util import devices

MEANS = pytest.mark.parametrize("mean", [centroid, frechet_mean])
IS_REAL = torch.cuda.is_available()


@pytest.fixture
def quick(monkeypatch):
    """The CPU answers for the kernels, which tests of their own hold to the same results."""
    names = {"nearest", "neighbor_distances", "distance_table", "conformal_factors"}
    names |= {"cell_sums", "centroids", "frechet_means", "solve_hessians", "greedy_seeds"}
    monkeypatch.setattr(simulated_gpu, "_ANSWERED_BY_THE_CPU", names)


def assert_within(cost, launches, waits):
    assert cost.launches.total() <= launches, cost
    assert cost.waits.total() <= waits, cost


def test_the_budget_of_kmeans(gpu, quick, nouns):
    assert_within(gpu.measure(kmeans, nouns.to(gpu.device), 26), 1200, 20)


@MEANS
@pytest.mark.parametrize("groups", [0, 5000])
def test_the_budget_of_the_means(gpu, quick, nouns, mean, groups):
    x = nouns[:: 1 if mean is frechet_mean and not groups else 8].to(gpu.device)
    batch = torch.arange(len(x), device=gpu.device) % groups if groups else None
    assert_within(gpu.measure(mean, x, batch=batch), 200, 5)


def with_backward(mean):
    return lambda x: mean(x.requires_grad_()).sum().backward()


@pytest.mark.parametrize(
    ("call", "times"),
    [
        (frechet_mean, 1),
        (with_backward(frechet_mean), 2),
        (with_backward(centroid), 2),
        (lambda x: kmeans(x, 2), 2),
    ],
)
def test_memory_grows_by_little_more_than_the_input(gpu, quick, call, times, monkeypatch):
    monkeypatch.setattr(devices, "ACCELERATOR_ELEMENTS", 2**17)
    for rows in (4100, 8200):
        x = cloud(rows, 48).float().to(gpu.device)
        assert gpu.measure(call, x).peak < times * x.nbytes + 24 * 2**17


@pytest.mark.parametrize(("distance", "size"), [(0, 1e-9), (0, 14), (18, 1e-3), (18, 4)])
def test_the_mean_is_that_of_mpmath(device, distance, size):
    hub = cloud(1, 3, distance, inner=distance, seed=50, c=0.5)
    x, weights = geometry.from_origin(hub, cloud(7, 3, size, c=0.5), c=0.5), torch.arange(7.0)
    found = frechet_mean(x.to(device), sample_weight=weights, c=0.5).cpu()
    allowed = 1e-11 * size + 4e-15 * math.expm1(distance)
    assert distance_to_mean(x, weights.double(), found, c=0.5) <= allowed


def test_a_step_that_overshoots_is_cut(device):
    x = torch.tensor([[30, 0], [25, 0.1], [3, 2], [28, 3]], dtype=torch.float64)
    options = {"sample_weight": [1e-6, 1, 1, 1e-3], "coordinates": "polar"}
    assert_close(frechet_mean(x.to(device), **options).cpu(), frechet_mean(x, **options))


@MEANS
@pytest.mark.parametrize(("coordinates", "dim"), [("ball", 20), ("polar", 3)])
def test_means_and_gradients_by_parts_are_those_of_the_cpu(
    device, mean, coordinates, dim, monkeypatch
):
    rows = 200_000 if IS_REAL else 40
    monkeypatch.setattr(devices, "ACCELERATOR_ELEMENTS", rows * dim)
    inputs = (
        cloud(rows, dim, coordinates=coordinates),
        torch.rand(rows, generator=seeded()).double(),
    )

    def results(device):
        x, weights, c = given = [
            v.to(device, copy=True).requires_grad_() for v in (*inputs, torch.tensor(0.75).double())
        ]
        batch = torch.arange(rows, device=device) % 3 * 2
        found = mean(x, sample_weight=weights, batch=batch, c=c, coordinates=coordinates)
        return [
            v.detach().cpu()
            for v in (found, *torch.autograd.grad(found[::2].square().sum(), given))
        ]

    assert_close(results(device), results("cpu"), rtol=1e-6, atol=1e-12)


def test_a_centroid_by_parts_has_second_derivatives_and_works_under_torch_func(monkeypatch):
    x = cloud(4, 2, 2).requires_grad_()
    (expected,) = torch.autograd.grad(centroid(x).sum(), x)
    monkeypatch.setattr(devices, "CPU_ELEMENTS", 8)
    assert torch.autograd.gradgradcheck(centroid, x, fast_mode=True)
    assert_close(torch.func.grad(lambda x: centroid(x).sum())(x), expected)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(
    ("rows", "dim", "k"), [(4200, 8, 4), *[(200_000, 10, 30), (150_000, 128, 128)] * IS_REAL]
)
def test_kmeans_is_level_with_the_cpu_and_repeats(device, quick, rows, dim, k, backend):
    x = datasets.hierarchy(rows, dim).points.float()
    here = x.to(device)
    found = kmeans(here, k, backend=backend)
    assert float(found.inertia) <= 1.03 * kmeans(x, k).inertia
    assert found.labels.equal(assign(here, found.centers, backend=backend).labels)
    if backend == "auto":
        assert kmeans(here, k).centers.equal(found.centers)


def test_a_centre_without_rows_moves_to_one(device, quick):
    x = line(0, 1, 9).repeat(11_000, 1).to(device)
    found = kmeans(x, init=line(0, -9).to(device))
    assert_close(found.centers.cpu(), line(0.5, 9))


def test_few_wide_rows_end_as_the_means_of_their_cells(device, quick):
    x = datasets.hierarchy(300, 150).points.double()
    found = kmeans(x.to(device), 3)
    means = frechet_mean(x, batch=found.labels.cpu())
    assert geometry.distance(found.centers.cpu(), means).max() < 1e-9


@pytest.mark.parametrize("from_centers", [False, True])
def test_tiny_sets_get_what_they_get_on_the_cpu(device, from_centers):
    def results(x):
        batch = torch.arange(len(x), device=x.device) % 2
        start = {"init": x[:4], "center_batch": batch[:4]} if from_centers else {"k": 2}
        found = vars(kmeans(x, batch=batch, **start)).values()
        assert all(value.device == x.device for value in found)
        return [value.cpu() for value in found]

    assert_close(results(cloud(20, 3).to(device)), results(cloud(20, 3)))


@pytest.mark.parametrize("from_centers", [False, True])
def test_a_batch_of_tiny_and_larger_sets_gives_what_a_loop_gives(
    device, quick, from_centers, monkeypatch
):
    monkeypatch.setattr(sys.modules[kmeans.__module__], "_TINY", 1000)
    lengths = torch.tensor([60, 90, 0, 9, 20])
    x, batch = cloud(int(lengths.sum()), 3).to(device), torch.repeat_interleave(lengths).to(device)
    start = {"init": x[::11], "center_batch": batch[::11]} if from_centers else {"k": 5}
    found = kmeans(x, batch=batch, **start, generator=seeded())
    generator = seeded()
    for group in (0, 1, 3, 4):
        start = {"init": x[::11][batch[::11] == group]} if from_centers else {"k": 5}
        alone = kmeans(x[batch == group], **start, generator=generator)
        assert found.centers[found.center_batch == group].equal(alone.centers)
        assert found.inertia[group] == alone.inertia


def test_a_batch_of_tiny_sets_costs_what_two_do(gpu, quick):
    x, ids = cloud(24, 3).to(gpu.device), torch.arange(24, device=gpu.device)
    two, four = (gpu.measure(kmeans, x, 1, batch=ids % sets) for sets in (2, 4))
    assert_within(four, two.launches.total(), two.waits.total())
