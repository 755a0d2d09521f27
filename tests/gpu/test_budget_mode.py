"""Farthest-first with `batch`, `pool` or polar rows, and `CoresetStream`."""

import pytest
import torch

from tests.support.points import cloud, seeded
from torch_hypcore import CoresetStream, HyperbolicKCenterCoreset
from torch_hypcore._util import devices

# The keywords of the module, those of the call, and the most waits.
CASES = {
    "batch": ({"size": 5}, ("batch",), 3),
    "mask": ({"ratio": 0.1}, ("batch", "mask"), 3),
    "initial": ({"size": 5}, ("batch", "initial"), 9),
    "pools": ({"size": 5, "pool": 1.5}, ("batch", "generator"), 4),
    "pool": ({"size": 5, "pool": 3}, ("generator",), 1),
    "polar": ({"size": 5, "coordinates": "polar"}, ("batch",), 5),
    "torch": ({"size": 5, "backend": "torch"}, ("batch",), None),
}


def prepared(name, device, rows=300, groups=3):
    options, keywords, _ = CASES[name]
    x = cloud(rows, 8, coordinates=options.get("coordinates", "ball")).float().to(device)
    places = torch.arange(rows, device=device)
    given = {"batch": places % groups, "mask": places % 7 > 0, "initial": places[:4]}
    own = {key: given.get(key, seeded()) for key in keywords}
    return x, lambda: HyperbolicKCenterCoreset(**options).select(x, **own)


def assert_same(found, expected, device):
    assert found.indices.device == found.cover_radius.device == device
    assert found.indices.tolist() == expected.indices.tolist()
    torch.testing.assert_close(found.cover_radius.cpu(), expected.cover_radius, rtol=1e-5, atol=0)


@pytest.mark.parametrize("name", CASES)
def test_the_picks_are_the_cpus(device, name):
    assert_same(prepared(name, device)[1](), prepared(name, "cpu")[1](), device)


@pytest.mark.parametrize("name", [name for name in CASES if name != "torch"])
@pytest.mark.parametrize(("rows", "groups"), [(500, 2), (2000, 20)])
def test_costs_do_not_grow_with_the_groups(gpu, monkeypatch, name, rows, groups):
    x, call = prepared(name, gpu.device, rows, groups)
    cost = gpu.measure(call)
    assert cost.waits.total() <= CASES[name][2], cost
    assert cost.launches.total() <= 130, cost
    if name == "polar":  # the others have no temporaries
        monkeypatch.setattr(devices, "ACCELERATOR_ELEMENTS", 2**12)
        cost = gpu.measure(call)
    assert cost.peak <= 8 * x.nbytes + 2**16, cost


def test_rows_that_are_too_close_for_their_rounding(device):
    x = torch.rand(40, 2, generator=seeded(), dtype=torch.float64) * 1e-7
    x[:, 0] += 25
    x[:, 1] *= 1e-3
    module, batch = HyperbolicKCenterCoreset(size=4, coordinates="polar"), torch.arange(40) % 2
    found = module.select(x.to(device), batch=batch.to(device))
    assert_same(found, module.select(x, batch=batch), device)


@pytest.mark.parametrize(
    "options",
    [{"size": 9}, {"size": 9, "on_invalid": "clip"}, {"size": 9, "coordinates": "polar"}, {"k": 1}],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*met invalid rows")
def test_a_stream_moves_between_devices(device, options):
    """The rows spread outward, so that each chunk evicts some."""
    space = options.get("coordinates", "ball")
    chunks = [cloud(40, 3, 2 * i, seed=i, coordinates=space) for i in range(1, 5)]
    if "on_invalid" in options:
        chunks[1][:2] = torch.tensor([[2.0], [torch.nan]])
    mixed, plain = CoresetStream(**options), CoresetStream(**options)
    for chunk, place in zip(chunks, (device, "cpu", device, device), strict=True):
        mixed.load_state_dict(mixed.state_dict())
        mixed.update(chunk.to(place))
        plain.update(chunk)
    assert mixed.rows.device == device
    if "size" in options:
        assert_same(mixed.result(), plain.result(), device)
    else:
        assert mixed.result().eps.item() == plain.result().eps.item()


@pytest.mark.parametrize("rows", [500, 2000])
def test_what_a_chunk_costs(gpu, rows):
    stream, x = CoresetStream(size=16), cloud(rows, 8).float().to(gpu.device)
    for chunk in (x / 2, x, x):
        cost = gpu.measure(stream.update, chunk)
        assert cost.waits.total() <= 7, cost
        assert cost.launches.total() <= 130, cost
        assert cost.peak <= 8 * x.nbytes + 2**15, cost
