"""The module inside models: compiled, copied, under mixed precision, and from many threads."""

import contextlib
import copy
import functools
import io
import pickletools
import zipfile
from concurrent.futures import ThreadPoolExecutor

import geoopt
import pytest
import torch
import torch._inductor.config
from torch import nn
from torch._dynamo.testing import CompileCounterWithBackend
from torch.utils.data import DataLoader

from tests.support.points import COORDINATES, cloud, seeded
from tests.support.selections import Selections
from torch_hypcore import HyperbolicKCenterCoreset, assign, kcenter

X = cloud(600, 8, 5).float()


class Model(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.ball = geoopt.PoincareBall(c=0.5, learnable=True)
        self.coreset = HyperbolicKCenterCoreset(manifold=self.ball, **options)

    def forward(self, x, **arguments):
        return self.coreset(x * 0.9, **arguments)


@pytest.fixture
def compiler():
    torch.compiler.reset()
    return CompileCounterWithBackend("aot_eager")


FLAT, SETS = (600, 8), (3, 200, 8)
SHOWN = X.view(SETS)[..., 0] > 0
CLIP = {"on_invalid": "clip"}
GRAPHS = {
    "start": ({"size": 20}, FLAT, {"start": 3, "size": 7}),
    "initial": ({"size": 20, **CLIP}, FLAT, {"initial": torch.tensor([4, 9])}),
    "mask": ({"size": 20}, FLAT, {"mask": X[:, 0] > 0.7}),
    "plain pool": ({"size": 20, "pool": 3, **CLIP}, FLAT, {}),
    "pool": ({"size": 20, "pool": 3}, SETS, {"start": torch.tensor([1, 2, 3])}),
    "ratio": ({"ratio": 0.1, **CLIP}, SETS, {"mask": SHOWN}),
    "sizes": ({"size": [3, 0, 9]}, SETS, {"initial": torch.tensor([[1, 2], [3, -1], [-1, -1]])}),
    "ratios": ({"ratio": [0.1, 0, 0.3], "pool": 2}, SETS, {"mask": SHOWN}),
    "masked initial": ({"size": 5, **CLIP}, SETS, {"mask": SHOWN, "initial": [0, 1, 2]}),
}


@pytest.mark.parametrize(("options", "shape", "arguments"), GRAPHS.values(), ids=GRAPHS)
def test_the_budget_mode_is_one_graph(options, shape, arguments, compiler):
    model = Model(**options)
    compiled = torch.compile(model, fullgraph=True, backend=compiler)
    if "mask" in arguments and len(shape) == 2 and torch.__version__ < "2.13":
        # The length of the result depends on the mask, which older compilers must be told to allow.
        compiled = torch._dynamo.config.patch(capture_dynamic_output_shape_ops=True)(compiled)
    for seed in range(3):
        x = cloud(600, 8, 5, seed=seed).float().view(shape)
        torch.manual_seed(seed)
        found = compiled(x, **arguments)
        torch.manual_seed(seed)
        assert torch.equal(found, model(x, **arguments))
        model.ball.isp_c.data += 0.3
    assert compiler.frame_count == 1


@pytest.mark.parametrize("coordinates", COORDINATES)
def test_figures_compile_and_follow_a_curvature_tensor(coordinates, compiler):
    c = torch.tensor(1.0)
    module = HyperbolicKCenterCoreset(size=9, c=lambda: c * 0.5, coordinates=coordinates)
    compiled = torch.compile(module.select, fullgraph=True, backend=compiler)
    x = cloud(100, 3, 3, coordinates=coordinates)
    for value in (1.0, 0.3, 1.7):
        c.fill_(value)
        if coordinates == "hyperboloid":
            x[:, 0] = (2 / value + x[:, 1:].square().sum(1)).sqrt()
        torch.testing.assert_close(compiled(x), module.select(x))
    assert compiler.frame_count == 1


@pytest.mark.parametrize(
    "arguments",
    [{"initial": torch.tensor([-1])}, {"start": 0, "mask": torch.arange(600) > 0}],
    ids=["initial", "start"],
)
@torch._dynamo.config.patch(capture_dynamic_output_shape_ops=True)
def test_a_compiled_graph_refuses_a_beginning_that_is_no_row(arguments, compiler):
    with pytest.raises(RuntimeError, match=r"start names a row that|initial names no row"):
        torch.compile(Model(size=3), fullgraph=True, backend=compiler)(X, **arguments)


def test_the_number_of_rows_may_be_dynamic(compiler):
    model = Model(ratio=0.1)
    compiled = torch.compile(model, fullgraph=True, dynamic=True, backend=compiler)
    for rows in (600, 333, 51):
        assert torch.equal(compiled(X[:rows].clone()), model(X[:rows]))
    assert compiler.frame_count == 1


# A cached graph outlives a change to an operator's schema, and other checkouts share the cache.
# Trying which vector instructions the C++ compiler knows takes longer than the test.
@torch._inductor.config.patch({"fx_graph_cache": False, "cpp.vec_isa_ok": False})
def test_the_default_compiler_gives_the_same_rows_and_errors(compiler, native):
    model = Model(size=20)
    compiled = torch.compile(model, fullgraph=True)
    assert torch.equal(compiled(X), model(X))
    with pytest.raises(ValueError, match="row 5 of x is not finite"):
        compiled(X.index_fill(0, torch.tensor(5), torch.nan))


@pytest.mark.parametrize(
    ("options", "arguments"),
    [
        ({"k": 3, "eps": 0.5}, {}),
        ({"k": 3, "eps": 0.5}, {"batch": torch.arange(600) % 3}),
        ({"size": 3}, {"batch": torch.arange(600) % 3}),
    ],
    ids=["guarantee", "ragged guarantee", "ragged budget"],
)
def test_other_calls_work_inside_a_compiled_model(options, arguments, compiler):
    model = Model(**options)
    compiled = torch.compile(model, backend="eager")
    for x in (X, X.flip(0)):
        assert torch.equal(compiled(x, **arguments), model(x, **arguments))


def everything(backend, x):
    few, results = x[:100], [assign(x, x[:9], on_invalid="clip", backend=backend)]
    results.append(kcenter(x[:30], 3, backend=backend))
    for options in (
        {"size": 40, "k": 2, "pool": 3},
        {"k": 3, "eps": 0.4},
        {"k": 1, "method": "paper"},
    ):
        module = HyperbolicKCenterCoreset(**options, on_invalid="clip", backend=backend)
        results.append(module.select(x, generator=seeded()))
        results.append(module.select(few, generator=seeded(), batch=torch.arange(100) % 2))
        results.append(module.select(few.view(2, 50, 8), generator=seeded(), initial=[5, 6]))
    return results


@functools.cache
def in_the_default_mode(backend, dtype):
    return everything(backend, X.to(dtype))


@contextlib.contextmanager
def deterministic():
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


@contextlib.contextmanager
def default_float64():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize(
    ("context", "dtype"),
    [
        (lambda: torch.autocast("cpu", torch.bfloat16), torch.float32),
        (lambda: torch.autocast("cpu", torch.bfloat16), torch.float16),
        (torch.inference_mode, torch.float32),
        (deterministic, torch.float32),
        (default_float64, torch.float32),
    ],
    ids=["autocast", "autocast of another half", "inference", "deterministic", "default dtype"],
)
def test_modes_of_torch_change_nothing(context, dtype, backend, rough_eps):
    with context():
        found = everything(backend, X.to(dtype))
    torch.testing.assert_close(found, in_the_default_mode(backend, dtype), rtol=0, atol=0)


def test_python_threads_share_one_module(backend, two_threads):
    modules = [
        HyperbolicKCenterCoreset(**o, backend=backend) for o in ({"size": 64}, {"k": 3, "eps": 0.3})
    ]
    jobs = [(modules[seed % 2], cloud(2500, 8, seed=seed)) for seed in range(6)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda job: job[0].select(job[1]), jobs))
    torch.testing.assert_close(found, [module.select(x) for module, x in jobs], rtol=0, atol=0)


@functools.cache
def selected_here():
    return [Selections()[index].tolist() for index in range(4)]


@pytest.mark.parametrize("start_method", ["fork", "spawn"])
def test_dataloader_workers(start_method, two_threads):
    dataset, expected = Selections(), selected_here()  # so the parent's threads have run
    loader = DataLoader(
        dataset, None, num_workers=1, multiprocessing_context=start_method, timeout=120
    )
    assert [indices.tolist() for indices in loader] == expected


def reloaded(model):
    saved = io.BytesIO()
    torch.save(model, saved)
    return torch.load(io.BytesIO(saved.getvalue()), weights_only=False)


@pytest.mark.parametrize("clone", [copy.deepcopy, reloaded, lambda m: copy.deepcopy(m).double()])
@pytest.mark.parametrize("options", [{"ratio": 0.05}, {"k": 2, "eps": 0.3}], ids=str)
def test_a_copy_follows_its_own_parent(clone, options):
    model = Model(**options)
    twin = clone(model)
    assert list(twin.state_dict()) == ["ball.isp_c"]
    assert torch.equal(twin(X), model(X))
    twin.ball.isp_c.data -= 2
    expected = HyperbolicKCenterCoreset(**options, c=twin.ball.c).select(X)
    torch.testing.assert_close(twin.coreset.select(X), expected)
    assert not torch.equal(twin(X), model(X))


def test_a_pickle_names_no_internal_class():
    saved = io.BytesIO()
    torch.save(HyperbolicKCenterCoreset(ratio=0.5, pool=2, c=1.0), saved)
    pickled = zipfile.ZipFile(saved).read("archive/data.pkl")
    names = {str(value) for _, value, _ in pickletools.genops(pickled) if "hypcore" in str(value)}
    assert {name.split()[-1] for name in names} == {"HyperbolicKCenterCoreset"}


class Meru(nn.Module):
    def __init__(self):
        super().__init__()
        self.log_c = nn.Parameter(torch.zeros(()))
        self.coreset = HyperbolicKCenterCoreset(
            size=32, c=self.curvature, coordinates="hyperboloid-space"
        )

    def curvature(self):
        return self.log_c.exp()


def test_the_module_prints_its_settings():
    assert repr(Model(k=4, max_size=9).coreset) == (
        "HyperbolicKCenterCoreset(k=4, eps=0.1, max_size=9, manifold=PoincareBall)"
    )
    assert "(size=32, c=curvature, coordinates='hyperboloid-space')" in repr(Meru())
    module = HyperbolicKCenterCoreset(ratio=0.5, pool=4, c=2.0, on_invalid="clip")
    assert module.extra_repr() == "ratio=0.5, pool=4.0, c=2.0, on_invalid='clip'"


def assert_farthest_first(picks, distance):
    """`distance(i)` measures all rows from row i, by a formula that the package does not use."""
    gaps = distance(picks[0])
    for pick in picks[1:]:
        assert gaps[pick] >= gaps.max() * (1 - 1e-5)
        gaps = gaps.minimum(distance(pick))


def ball_distance(x, c):
    x, c = x.detach().double(), c.detach().double()
    gap = 1 - c * x.square().sum(1)
    return lambda i: (1 + 2 * c * (x - x[i]).square().sum(1) / (gap * gap[i])).acosh() / c.sqrt()


def test_a_wide_ball_as_hierarchy_transformers_use(backend):
    ball = geoopt.PoincareBall(c=1 / 384)
    x = ball.expmap0(torch.randn(500, 384, generator=seeded()).tanh() * 1.5)
    coreset = HyperbolicKCenterCoreset(size=32, manifold=ball, backend=backend).select(x)
    assert_farthest_first(coreset.indices, ball_distance(x, ball.c))
    torch.testing.assert_close(coreset.radii[1].float(), ball.dist(*x[coreset.indices[:2]]))


def test_rows_without_time_under_a_curvature_that_changes_in_place():
    model, x = reloaded(Meru()), torch.randn(400, 512, generator=seeded()) * 0.1
    c = torch.tensor(1.0)
    by_tensor = HyperbolicKCenterCoreset(size=32, c=c, coordinates="hyperboloid-space")
    for value in (1.0, 0.1, 10.0):
        model.log_c.data.copy_(c.fill_(value).log())
        v, time = x.double(), (1 / value + x.double().square().sum(1)).sqrt()
        table = (value * (time[:, None] * time - v @ v.T)).clamp_min(1).acosh() / value**0.5
        for coreset in (model.coreset.select(x), by_tensor.select(x)):
            assert_farthest_first(coreset.indices, table.__getitem__)
            assert coreset.radii[1].item() == pytest.approx(table[coreset.indices[0]].max().item())


def test_a_manifold_parameter_under_riemannian_adam():
    ball = geoopt.PoincareBall(c=1.0, learnable=True)
    x = geoopt.ManifoldParameter(cloud(200, 5, 2).float(), manifold=ball)
    optimizer = geoopt.optim.RiemannianAdam([x, *ball.parameters()], lr=0.02)
    module = HyperbolicKCenterCoreset(size=16)
    for _ in range(8):
        picks = module(x)
        assert_farthest_first(picks, ball_distance(x, ball.c))
        optimizer.zero_grad()
        ball.dist0(x[picks]).mean().backward()
        optimizer.step()
    assert ball.c < 0.95


@pytest.mark.parametrize("options", [{"size": 60}, {"k": 3, "eps": 0.2}], ids=str)
def test_all_coordinates_give_the_same_picks(options, backend):
    picks = [
        HyperbolicKCenterCoreset(**options, c=0.3, coordinates=name, backend=backend)(
            cloud(800, 4, 8, coordinates=name, c=0.3)
        ).tolist()
        for name in COORDINATES
    ]
    assert picks == picks[:1] * 4
