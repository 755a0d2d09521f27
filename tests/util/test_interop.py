"""NumPy arrays, and the tensors and manifolds of hypll."""

import copy
import dataclasses
import functools
import io
import math
import pickle

import geoopt
import numpy as np
import pytest
import torch
from hypll.manifolds.poincare_ball import Curvature, PoincareBall
from hypll.nn import HEmbedding
from hypll.tensors import ManifoldTensor, TangentTensor
from matplotlib.figure import Figure
from torch._dynamo.testing import CompileCounterWithBackend

from tests.support.points import cloud, seeded
from torch_hypcore import (
    CoresetStream,
    HyperbolicKCenterCoreset,
    HyperbolicRepresentatives,
    HyperbolicStratifiedSample,
    assign,
    certify,
    distributed,
    enclosing_ball,
    geometry,
    isolation,
    kcenter,
    plot,
)
from torch_hypcore._util.interop import accepts_arrays, to_tensor
from torch_hypcore.selection.paper import cap_certificate

X = cloud(60, 3, 2)
ROWS = torch.arange(60)
MASK, BATCH, SCORES = ROWS % 5 > 0, ROWS % 3, (ROWS % 7).double()
SOFTPLUS_OF_1 = math.log(1 + math.e)


def streamed(x, **options):
    stream = CoresetStream(size=5, **options)
    stream.update(x)
    return stream


# Each takes x, a function for its other arrays, and the keywords of the space and the backend.
SELECTIONS = {
    "forward": lambda x, a, **o: HyperbolicKCenterCoreset(size=5, **o)(
        x, mask=a(MASK), initial=a(ROWS[:2])
    ),
    "select": lambda x, a, **o: HyperbolicKCenterCoreset(size=5, k=1, **o).select(
        x, batch=a(BATCH), size=a(ROWS[2:5]), start=a(ROWS[:3])
    ),
    "guarantee, by keyword": lambda x, a, **o: HyperbolicKCenterCoreset(k=1, **o).select(x=x),
    "representatives": lambda x, a, **o: HyperbolicRepresentatives(size=5, **o).select(
        x, scores=a(SCORES), mask=a(MASK)
    ),
    "representatives' forward": lambda x, a, **o: HyperbolicRepresentatives(size=5, **o)(x),
    "sample": lambda x, a, **o: HyperbolicStratifiedSample(size=5, **o).select(
        x, scores=a(SCORES), generator=seeded()
    ),
    "sample's forward": lambda x, a, **o: HyperbolicStratifiedSample(size=5, **o)(
        x, generator=seeded()
    ),
    "certify": lambda x, a, **o: certify(x, a(ROWS[:9]), 1, **o),
    "assign": lambda x, a, **o: assign(x, a(X[:4]), **o),
    "kcenter": lambda x, a, **o: kcenter(x, 2, True, **o),
    "enclosing_ball": lambda x, a, **o: enclosing_ball(x, **o),
    "isolation": lambda x, a, **o: isolation(x, mask=a(MASK), batch=a(BATCH), **o),
    "distributed": lambda x, a, **o: distributed.select(
        HyperbolicRepresentatives(size=5, **o), x, ids=a(ROWS + 7), scores=a(SCORES)
    ),
    "stream's result": lambda x, a, **o: streamed(x, **o).result(),
    "stream's rows": lambda x, a, **o: streamed(x, **o).rows,
}


@functools.cache
def of_tensors(name, **options):
    return SELECTIONS[name](X, torch.clone, **options)


def fields(result):
    if dataclasses.is_dataclass(result):
        return list(vars(result).values())
    return list(result) if isinstance(result, tuple) else [result]


def assert_numpy_of(found, expected):
    assert isinstance(expected, torch.Tensor) or type(found) is type(expected)
    for array, tensor in zip(fields(found), fields(expected), strict=True):
        if tensor is None:
            assert array is None
        else:
            assert isinstance(array, np.ndarray if tensor.dim() else np.generic)
            np.testing.assert_array_equal(array, tensor.numpy(), strict=True)


def read_only(array):
    array.flags.writeable = False
    return array


def in_a_record(array):
    records = np.zeros(array.shape, [("flag", "u1"), ("value", array.dtype)])
    records["value"] = array
    return records["value"]


def mapped(array, folder):
    np.save(path := folder / f"{len(list(folder.iterdir()))}.npy", array)
    return np.load(path, mmap_mode="r")


STORAGE = {
    "plain": lambda array: array,
    "swapped bytes": lambda array: array.astype(array.dtype.newbyteorder()),
    "negative strides": lambda array: array[::-1].copy()[::-1],
    "columns first": np.asfortranarray,
    "read-only": read_only,
    "unaligned": in_a_record,
    "nothing masked": np.ma.array,
}


@pytest.fixture(params=[*STORAGE, "mapped"])
def as_array(request, tmp_path):
    store = STORAGE.get(request.param, lambda array: mapped(array, tmp_path))
    torch.set_warn_always(True)  # of read-only memory, which torch otherwise names once
    yield lambda tensor: store(tensor.numpy().copy())
    torch.set_warn_always(False)


@pytest.mark.filterwarnings("error::UserWarning")
def test_arrays_give_the_results_of_tensors_as_arrays(as_array):
    x = as_array(X)
    for name, call in SELECTIONS.items():
        assert_numpy_of(call(x, as_array), of_tensors(name))
    assert_numpy_of(cap_certificate(x, 1, 1.0), cap_certificate(X, 1, 1.0))
    np.testing.assert_array_equal(x, X.numpy())


def test_the_torch_backend_does_not_write_to_an_array():
    x = X.numpy().copy()
    for call in SELECTIONS.values():
        call(x, lambda tensor: tensor.numpy().copy(), backend="torch")
    np.testing.assert_array_equal(x, X.numpy())


@pytest.mark.parametrize("name", geometry.__all__)
def test_geometry_takes_arrays(name, as_array):
    function, arguments = getattr(geometry, name), [X] if name.endswith("0") else [X, X.flip(0)]
    found = function(*map(as_array, arguments), c=torch.tensor(0.5, requires_grad=True))
    assert isinstance(found, np.ndarray)
    np.testing.assert_allclose(found, function(*arguments, c=0.5), rtol=1e-12)


@pytest.mark.parametrize(
    "dtypes", ["f2 uint8", "f4 uint16", "f2 int32", "f4 uint64", "f4 ulonglong"]
)
def test_other_dtypes(dtypes):
    dtype, whole = dtypes.split()
    x, module = X.numpy().astype(dtype), HyperbolicRepresentatives(size=2)
    found = module(x, batch=BATCH.numpy().astype(whole), scores=SCORES.numpy().astype(whole))
    assert_numpy_of(found, module(torch.from_numpy(x), batch=BATCH, scores=SCORES))


def test_results_are_tensors_if_any_points_are():
    assert isinstance(HyperbolicKCenterCoreset(size=2)(X, mask=MASK.numpy()), torch.Tensor)
    assert isinstance(assign(X, X[:2].numpy()).labels, torch.Tensor)
    assert geometry.distance(X.numpy(), X.clone().requires_grad_()).requires_grad


def test_arrays_of_points_join_the_device_of_a_tensor():
    second = accepts_arrays("x", "y")(lambda x, y: y)
    assert second(X.to("meta"), y=X.numpy()).device.type == "meta"


def test_a_manifold_that_forwards_its_attributes_is_not_taken_for_an_array():
    manifold = geoopt.Scaled(geoopt.PoincareBall(), 2.0)

    def points(u):
        return geometry.expmap0(u, manifold=manifold)

    compiled = torch.compile(points, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(X), points(X))


def test_a_model_can_still_be_exported():
    module = HyperbolicKCenterCoreset(size=4)
    assert torch.equal(torch.export.export(module, (X,)).module()(X), module(X))


def test_a_mapped_file_is_not_copied_and_outlives_its_name(tmp_path):
    array = mapped(X.numpy(), tmp_path)
    tensor, address = to_tensor("x", array), array.ctypes.data
    del array
    assert tensor.data_ptr() == address
    assert torch.equal(tensor, X)


def test_a_stream_of_arrays_resumes_as_one():
    stream, resumed, file = streamed(X.numpy()), CoresetStream(size=5), io.BytesIO()
    torch.save(stream.state_dict(), file)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for other in (resumed, pickle.loads(pickle.dumps(stream))):
        assert_numpy_of(other.result(), streamed(X).result())
    stream.update(X)
    assert isinstance(stream.rows, torch.Tensor)


@pytest.fixture
def ball():
    return PoincareBall(Curvature(1.0, requires_grad=True))


def test_plots_take_both(ball):
    def drawn(x, a, **space):
        left, right = Figure().subplots(1, 2)
        plot.coreset(x, a(ROWS[:4]), labels=a(BATCH), ax=left, **space)
        plot.curve(x, k=1, max_size=8, ax=right, **space)
        dots = [np.asarray(part.get_offsets()).tolist() for part in left.collections]
        return dots, right.lines[0].get_ydata().tolist()

    expected = drawn(X, torch.clone, c=ball.c())
    assert drawn(X.numpy(), lambda t: t.numpy()[::-1].copy()[::-1], manifold=ball) == expected
    assert drawn(ManifoldTensor(X.T, ball, 0), torch.clone) == expected


@pytest.mark.parametrize("name", SELECTIONS)
def test_a_hypll_tensor_is_read_along_its_axis_at_its_curvature(name, ball):
    call = SELECTIONS[name]
    assert ball.c().item() == pytest.approx(SOFTPLUS_OF_1)
    expected = fields(call(X, torch.clone, c=ball.c().item()))
    for x, space in [
        (ManifoldTensor(X.T.contiguous(), ball, man_dim=0), {}),
        (X, {"manifold": ball}),
    ]:
        torch.testing.assert_close(fields(call(x, torch.clone, **space)), expected)
    assert not hasattr(X, "manifold")


def test_channels_first_sets_and_an_embedding_table(ball, backend):
    module, sets = HyperbolicKCenterCoreset(size=4, backend=backend), X.view(3, 20, 3)
    plain = HyperbolicKCenterCoreset(size=4, c=ball.c, backend=backend)
    torch.testing.assert_close(module.select(ManifoldTensor(sets.mT, ball, 1)), plain.select(sets))
    torch.manual_seed(0)
    table = HEmbedding(30, 3, ball).weight
    table.tensor.data.copy_(X[:30])
    torch.testing.assert_close(module.select(table), plain.select(table.tensor))


def test_a_learned_curvature_is_followed_and_copied_with_its_model(ball, backend):
    x = torch.tensor([[0.0, 0.0], [0.5, 0.0]], dtype=torch.float64)
    module = HyperbolicKCenterCoreset(size=2, manifold=ball, backend=backend)
    model = torch.nn.ModuleList([ball, module])
    assert list(model.state_dict()) == ["0.c.value"]
    for own_ball, own in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), model):
        own_ball.c.value.data -= 1
        expected = 2 * math.atanh(0.5 * math.log(2) ** 0.5) / math.log(2) ** 0.5
        assert own.select(x).radii[1].item() == pytest.approx(expected)


def test_geometry_agrees_with_hypll_in_values_and_gradients(ball):
    u = TangentTensor(X.view(2, 30, 3).mT / 2, manifold=ball, man_dim=1)
    x, y = ball.expmap(u), ManifoldTensor(X[:2, :, None], ball, 1)
    for found, expected in [
        (geometry.expmap0(u), x.tensor),
        (geometry.logmap0(x), u.tensor),
        (geometry.mobius_add(x, y), ball.mobius_add(x, y).tensor),
        (geometry.distance(x, y), ball.dist(x, y)),
        (geometry.pairwise_distance(x, y)[..., 0], ball.dist(x, y)),
    ]:
        torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-7)
    slopes = [
        torch.autograd.grad(distance(x, y).sum(), ball.c.value, retain_graph=True)
        for distance in (geometry.distance, ball.dist)
    ]
    torch.testing.assert_close(*slopes, rtol=1e-4, atol=0)


@pytest.mark.parametrize("form", ["tensor", "manifold"])
def test_hypll_compiles_to_one_graph(form, ball):
    if form == "tensor" and torch.__version__ < "2.13":
        pytest.skip("older compilers break the graph where a tensor is given an attribute")
    torch.compiler.reset()
    compiler = CompileCounterWithBackend("eager")
    module = HyperbolicKCenterCoreset(size=4, manifold=ball if form == "manifold" else None)

    def radii(rows):
        return module.select(ManifoldTensor(rows, ball, 0) if form == "tensor" else rows.T).radii

    compiled = torch.compile(radii, fullgraph=True, backend=compiler)
    for _ in range(2):
        torch.testing.assert_close(compiled(X.T), radii(X.T))
        ball.c.value.data -= 0.5
    assert compiler.frame_count == 1


def test_calls_do_not_share_the_compilers_limit_on_graphs():
    torch.compiler.reset()
    with torch._dynamo.config.patch(cache_size_limit=1):
        for function in (geometry.expmap0, geometry.logmap0):
            compiled = torch.compile(function, fullgraph=True, backend="eager")
            torch.testing.assert_close(compiled(X[:2, :1]), function(X[:2, :1]))
