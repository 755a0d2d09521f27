"""`geometry` and the torch backend's traversal on a GPU: results, waits, launches and memory."""

import pytest
import torch

from tests.support.cuda_host import GPUS
from tests.support.points import COORDINATES, cloud
from torch_hypcore import HyperbolicKCenterCoreset, geometry
from torch_hypcore._util import devices
from torch_hypcore.geometry.points import chords
from torch_hypcore.ops import torch_traversal

IS_REAL = torch.cuda.is_available()
LAUNCHES = {"ball": 228, "hyperboloid": 295, "hyperboloid-space": 195, "polar": 440}


def by_pairs(x, y, **space):
    return geometry.distance(x[..., :, None, :], y[..., None, :, :], **space)


def with_gradients(function, *inputs, **space):
    inputs = [x.detach().requires_grad_() for x in inputs]
    found = function(*inputs, **space)
    return found.detach(), *torch.autograd.grad(found, inputs, found.detach().cos())


def on_cpu(tensors):
    return [tensor.cpu() for tensor in tensors]


@pytest.fixture(autouse=True)
def bounded_cdist(monkeypatch):
    """On CUDA it takes a block for each pair, and its backward holds every difference."""

    def checked(z, other, cdist=torch.cdist, **options):
        table = cdist(z, other, **options)
        assert not table.requires_grad
        assert z.is_cpu or (z.shape[-1] >= 64 and table.numel() <= devices.ACCELERATOR_ELEMENTS)
        return table

    monkeypatch.setattr(torch, "cdist", checked)


@pytest.mark.parametrize("dim", [1, 10, 63, 64, 131])
def test_chords_go_by_tiles_in_which_copies_tie(device, dim, monkeypatch):
    monkeypatch.setattr(devices, "ACCELERATOR_ELEMENTS", 1500 * dim if dim < 64 else 6000)
    x, y = cloud((2, 9), dim).float().repeat(1, 7, 1), cloud(51, dim, seed=1).float()
    found = chords(x.to(device), y.to(device)).cpu()
    torch.testing.assert_close(found, (x[:, :, None] - y).norm(dim=-1))
    assert torch.equal(found[:, :9].repeat(1, 7, 1), found)


@pytest.mark.parametrize(
    ("coordinates", "dim", "crowds"),
    [("ball", 3, 12), ("ball", 70, 12), ("ball", 70, 2), ("hyperboloid", 20, 12)],
)
@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-6), (torch.float64, 1e-12)])
def test_a_table_is_that_of_its_pairs(device, coordinates, dim, crowds, dtype, error, monkeypatch):
    space, size = {"coordinates": coordinates}, 192 if IS_REAL else 24
    centers = cloud(crowds, dim, 9, inner=1, **space).repeat(size // crowds, 1)
    x = geometry.from_origin(centers, cloud(size, dim, 1e-3, seed=1, **space), **space).to(dtype)
    x, y = x.view(2, size // 2, -1), x[5:]
    expected = with_gradients(by_pairs, x, y, **space)
    pairs = x.shape[:2].numel() * len(y)
    for table, most in (geometry.pairwise_distance, 2 * pairs), (by_pairs, dim * pairs // 2):
        monkeypatch.setattr(devices, "ACCELERATOR_ELEMENTS", most)
        with torch.autocast("cuda" if IS_REAL else "cpu"):
            found = on_cpu(with_gradients(table, x.to(device), y.to(device), **space))
        # Off the ball, devices round z in their own ways.
        rtol = error if coordinates == "ball" else max(error, 2e-9)
        torch.testing.assert_close(found[0], expected[0], rtol=rtol, atol=0)
        for own, right in zip(found[1:], expected[1:], strict=True):
            assert ((own - right).norm(dim=-1) <= 1000 * rtol * right.norm(dim=-1)).all()
    own = geometry.pairwise_distance(y.to(device), **space).cpu()
    assert torch.equal(own, own.T)
    assert not own.diagonal().any()


def test_a_gradient_repeats_where_torch_is_asked_to(device, monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    x = (cloud(8, 32).repeat(9, 1) * (1 - 1e-5 * cloud(72, 32).abs())).to(device)
    torch._C._set_deterministic_algorithms(True)  # the public call imports the compiler
    try:
        first, second = (on_cpu(with_gradients(geometry.pairwise_distance, x)) for _ in range(2))
    finally:
        torch._C._set_deterministic_algorithms(False)
    assert all(map(torch.equal, first, second))


@pytest.mark.parametrize("real", GPUS)
def test_a_table_of_over_2_to_the_31_pairs(real):
    if torch.cuda.mem_get_info(real)[0] < 60 * 2**30:
        pytest.skip("too large for this GPU")
    x = cloud(46_400, 64).float().to(real).requires_grad_()
    table = geometry.pairwise_distance(x, x.detach())
    last = with_gradients(lambda rows: geometry.distance(rows, x.detach()).sum(), x[-1])
    torch.testing.assert_close(table[-1].sum(), last[0])
    torch.testing.assert_close(torch.autograd.grad(table.sum(), x)[0][-1] * last[0].cos(), last[1])


@pytest.mark.parametrize("coordinates", COORDINATES)
def test_every_function_gives_what_the_cpu_does(device, coordinates):
    x, y = (cloud(7, 20, 4, inner=1, seed=s, coordinates=coordinates) for s in (0, 1))
    for name in geometry.__all__:
        inputs = [x] if name.endswith("0") else [x, y]

        def call(c, *rows, name=name):
            return getattr(geometry, name)(*rows, c=c, coordinates=coordinates)

        inputs = [torch.ones(()).double(), *inputs]
        found = with_gradients(call, *(own.to(device) for own in inputs))
        assert all(own.is_cuda for own in found)
        torch.testing.assert_close(on_cpu(found), with_gradients(call, *inputs))


@pytest.mark.parametrize("name", [name for name in geometry.__all__ if name != "expmap0"])
def test_a_bad_row_is_still_refused(device, name):
    def call(x, **space):
        x = x.to(device)
        getattr(geometry, name)(*([x] if name == "logmap0" else [x[:1], x]), **space)

    with pytest.raises(ValueError, match="not inside the ball"):
        call(torch.cat([cloud(3, 20), torch.ones(1, 20)]))
    with pytest.raises(ValueError, match=r"c=1\.02"):
        call(cloud(9, 20, 1, c=1.02, coordinates="hyperboloid"), coordinates="hyperboloid")


@pytest.mark.parametrize("coordinates", COORDINATES)
def test_a_loss_waits_once(gpu, coordinates):
    x, y = (cloud(8, 128, seed=s, coordinates=coordinates).float().to(gpu.device) for s in (0, 1))
    calls = [(name, [x] if name.endswith("0") else [x, y]) for name in geometry.__all__]
    for name, inputs in [*calls, ("pairwise_distance", [x])]:
        function = getattr(geometry, name)
        cost = gpu.measure(with_gradients, function, *inputs, coordinates=coordinates)
        assert cost.waits.total() == (name != "expmap0"), cost
        assert cost.launches.total() <= LAUNCHES[coordinates], cost


@pytest.mark.parametrize("size", [1, 2])
def test_memory_follows_inputs_and_results(gpu, size, monkeypatch):
    monkeypatch.setattr(devices, "ACCELERATOR_ELEMENTS", 2**15)
    x, y = (cloud(150 * size, 16, seed=s).float() for s in (0, 1))
    x, y = x.to(gpu.device), y.to(gpu.device)
    calls = [(getattr(geometry, name), 1 if name.endswith("0") else 2) for name in geometry.__all__]
    for function, count in [*calls, (by_pairs, 2)]:
        inputs, found = [x, y][:count], []
        cost = gpu.measure(
            lambda: found.extend(with_gradients(function, *inputs))  # noqa: B023
        )
        assert cost.peak <= 8 * sum(own.nbytes for own in (*inputs, *found)), function


@pytest.mark.parametrize("precision", ["highest", "medium"])
def test_the_torch_backend_picks_what_the_cpu_does(device, nouns, precision):
    x, size = (nouns, 1024) if IS_REAL else (nouns[::10], 100)
    module = HyperbolicKCenterCoreset(size=size, backend="torch")
    expected = module.select(x)
    torch.set_float32_matmul_precision(precision)
    try:
        found = module.select(x.to(device))
    finally:
        torch.set_float32_matmul_precision("highest")
    torch.testing.assert_close(found.radii.cpu(), expected.radii, rtol=1e-6, atol=0)
    assert torch.equal(found.indices[:100].cpu(), expected.indices[:100])


@pytest.mark.parametrize("rows", [2000, 4000])
@pytest.mark.parametrize("is_narrowed", [False, True])
def test_the_torch_backend_holds_a_few_copies_of_the_rows(gpu, rows, is_narrowed, monkeypatch):
    monkeypatch.setattr(devices, "ACCELERATOR_ELEMENTS", 2**17)
    monkeypatch.setattr(torch_traversal, "_LEAST_ROWS", 0)
    monkeypatch.setattr(torch_traversal, "_ACCELERATOR_FRONT", 64)
    monkeypatch.setattr(torch_traversal, "mm_narrowing", lambda *_: is_narrowed)
    x = cloud(rows, 128).float().to(gpu.device)
    cost = gpu.measure(HyperbolicKCenterCoreset(size=32, backend="torch"), x)
    assert cost.peak <= (4 if is_narrowed else 2.5) * x.nbytes
