"""The stratified sample on a GPU, and the opening of rows that every call begins with."""

import math

import pytest
import torch

from tests.support.cuda_host import GPUS
from tests.support.points import cloud, seeded
from torch_hypcore import HyperbolicStratifiedSample, datasets
from torch_hypcore._util import devices
from torch_hypcore._util.errors import InvalidRowError
from torch_hypcore.rows.conversion import Options
from torch_hypcore.rows.groups import Groups, plain, tensor_of
from torch_hypcore.rows.layouts import read_layout
from torch_hypcore.rows.sources import InMemory
from torch_hypcore.selection import sampling, stratified


@pytest.fixture
def scale(request):
    """A real GPU gets far more rows."""
    return 200 if request.node.callspec.params["device"] in GPUS else 1


def draws(count, power=1, seed=0):
    return torch.rand(count, generator=seeded(seed)) ** power


def on(device, keywords):
    return {name: value.to(device) for name, value in keywords.items()}


def call_of(kind, x):
    """The rows, and the keywords for them."""
    rows = len(x) // 32 * 32
    x, scores, mask = x[:rows], draws(rows, 30), draws(rows, seed=1) < 0.8
    batch = (draws(rows, 8, seed=2) * rows / 16).long() * 3  # of all sizes, and with gaps
    return {
        "one set": (x, {}),
        "scores": (x, {"scores": scores}),
        "batch": (x, {"batch": torch.arange(rows) % 32}),
        "ragged": (x, {"batch": batch, "scores": scores, "mask": mask}),
        "padded": (
            x.view(32, -1, x.shape[1]),
            {"scores": scores.view(32, -1), "mask": mask.view(32, -1)},
        ),
    }[kind]


KINDS = ["one set", "scores", "batch", "ragged", "padded"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_budget(gpu, nouns, kind):
    x, keywords = call_of(kind, nouns)
    select = HyperbolicStratifiedSample(ratio=0.1).select
    cost = gpu.measure(select, x.to(gpu.device), **on(gpu.device, keywords))
    assert cost.launches.total() <= 250, str(cost)
    assert cost.waits.total() <= 2, str(cost)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("elements", [2**16, 2**12], ids=["at once", "in parts"])
def test_from_copies_it_draws_what_the_cpu_draws(device, scale, monkeypatch, kind, elements):
    """Copies all reach one leaf. Scores are whole, so that their sums are exact."""
    monkeypatch.setattr(devices, "ACCELERATOR_ELEMENTS", elements * scale)
    x, keywords = call_of(kind, torch.zeros(1280 * scale, 2))
    if "scores" in keywords:
        keywords["scores"] = 2 ** (keywords["scores"] * 12).round()
    select = HyperbolicStratifiedSample(ratio=0.3).select
    expected = select(x, generator=seeded(), **keywords)
    found = select(x.to(device), generator=seeded(), **on(device, keywords))
    assert found.indices.device == found.weights.device == device
    assert torch.equal(found.indices.cpu(), expected.indices)
    torch.testing.assert_close(found.weights.cpu(), expected.weights)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_batch_draws_what_a_loop_draws(device, scale, backend):
    lengths = [300 * scale, 1, 40, 31, 700]
    x, scores = cloud(sum(lengths), 3).float().to(device), draws(sum(lengths), 9).to(device)
    batch = torch.arange(5).repeat_interleave(torch.tensor(lengths))
    module, generator = HyperbolicStratifiedSample(ratio=0.2, backend=backend), seeded()
    alone = [
        module(own, scores=theirs, generator=generator) + sum(lengths[:group])
        for group, (own, theirs) in enumerate(
            zip(x.split(lengths), scores.split(lengths), strict=True)
        )
    ]
    assert torch.equal(module(x, scores=scores, batch=batch, generator=seeded()), torch.cat(alone))


def test_the_sample_spans_the_tree(device, scale):
    x, _, labels = datasets.hierarchy(5000 * scale)
    picks = HyperbolicStratifiedSample(ratio=0.1)(x.to(device), generator=seeded()).cpu()
    random = torch.randperm(len(x), generator=seeded())[: len(picks)]
    ours, theirs = (
        (labels[own].bincount(minlength=20) - labels.bincount(minlength=20) / 10).abs().sum()
        for own in (picks, random)
    )
    assert len(picks.unique()) == len(x) // 10
    assert ours < 0.7 * theirs


def test_sorting_takes_the_rows_outright_that_rounds_take(device):
    lengths = torch.arange(400) % 9
    values = (draws(int(lengths.sum()), 4) * 20).long()
    sizes = (draws(400, seed=1) * (Groups.of(lengths).reduce(values > 0) + 1)).long()

    def fill(device):
        groups, own = Groups.of(lengths).to(device), values.to(device)
        source = InMemory.of(Options().convert(torch.zeros(len(own), 1, device=device)), groups)
        level, left, rest = sampling.fill_level(source, plain(own), sizes.numpy())
        return [tensor_of(each).cpu() for each in (plain(own) >= groups.spread(level), left, rest)]

    torch.testing.assert_close(fill(device), fill(values.device))


@pytest.mark.parametrize("how", ["sum", "amax"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.int64])
def test_groups_are_reduced(device, scale, how, dtype):
    lengths = [0, 3000 * scale, 0, 1, 2, 0]
    column = torch.randint(-9, 0, (sum(lengths),), generator=seeded()).to(dtype)
    found = Groups.of(torch.tensor(lengths)).to(device).reduce(column.to(device), how)
    assert found.tolist() == [
        getattr(own, how)(0) if len(own) else 0 for own in column.split(lengths)
    ]


def test_bad_input_is_named(device):
    x, scores = torch.zeros(9, 2, device=device), torch.ones(9, device=device)
    module, is_bad = HyperbolicStratifiedSample(size=2), torch.arange(9, device=device) == 4
    for value in (-1, math.inf, math.nan):
        with pytest.raises(InvalidRowError, match="row 4 of scores"):
            module(x, scores=scores.masked_fill(is_bad, value))
    for batch in (None, [1, 1, 1, 1, 0, 0, 2, 2, 2]):
        with pytest.raises(InvalidRowError, match="row 4 of x is not inside the ball"):
            module(x + is_bad[:, None], scores=scores, batch=batch)
    with pytest.raises(ValueError, match="holds -1 at row 4"):
        module(x, batch=-is_bad.long())
    assert len(module(x, batch=-is_bad.long(), mask=~is_bad)) == 2
    assert len(module(x, batch=-is_bad.long(), mask=is_bad & ~is_bad)) == 0


def in_coordinates(coordinates, rows):
    x = draws((rows, 32)) / 6
    x[::50, 1] = 1e3 if coordinates == "ball" else math.nan
    x[:, 0] = (1 + x[:, 1:].square().sum(1)).sqrt() if coordinates == "hyperboloid" else x[:, 0]
    return x


@pytest.mark.parametrize("coordinates", ["ball", "hyperboloid", "polar"])
def test_rows_are_converted_in_parts(device, monkeypatch, coordinates):
    x, options = (
        in_coordinates(coordinates, 303).view(3, -1, 32),
        Options(None, 1.0, coordinates, "clip"),
    )
    expected = options.convert(x)
    monkeypatch.setattr(devices, "ACCELERATOR_ELEMENTS", 2**11)
    found = options.convert(x.to(device)).map(lambda column: column.cpu())
    for name in ("z", "w", "depth", "status", "is_clipped"):
        torch.testing.assert_close(getattr(found, name), getattr(expected, name), equal_nan=True)


@pytest.mark.parametrize("rows", [2000, 6000])
@pytest.mark.parametrize("coordinates", ["ball", "hyperboloid", "polar"])
def test_the_memory_of_opening_rows(gpu, monkeypatch, coordinates, rows):
    monkeypatch.setattr(devices, "ACCELERATOR_ELEMENTS", 2**14)
    x, options = (
        in_coordinates(coordinates, rows).to(gpu.device),
        Options(None, 1.0, coordinates, "clip"),
    )
    cost = gpu.measure(InMemory.open, x, read_layout(x, None, torch.arange(rows) % 3), options, {})
    assert cost.peak <= (2 if coordinates == "ball" else 5) * x.nbytes + 64 * rows + 64 * 2**14


@pytest.mark.parametrize("rows", [4000, 12_000])
@pytest.mark.parametrize("each", [256, 2**20])
def test_the_memory_of_narrow_rows(gpu, monkeypatch, rows, each):
    monkeypatch.setattr(devices, "ACCELERATOR_ELEMENTS", 2**14)
    monkeypatch.setattr(stratified, "MOST_LEAVES", 32)  # a tree's sample is a fixed block too
    x, scores = cloud(rows, 2).float().to(gpu.device), draws(rows).to(gpu.device)
    select = HyperbolicStratifiedSample(ratio=0.1).select
    cost = gpu.measure(select, x, scores=scores, batch=torch.arange(rows) // each)
    assert cost.peak <= 96 * rows + 32 * 2**14, str(cost)
