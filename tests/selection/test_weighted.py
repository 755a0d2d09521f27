"""What the representatives and the stratified sample both promise."""

import copy
import math
import pickle

import geoopt
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils._pytree import tree_map

from tests.support.points import COORDINATES, cloud, seeded
from tests.support.strategies import clouds
from torch_hypcore import HyperbolicRepresentatives, HyperbolicStratifiedSample, WeightedSubset
from torch_hypcore.geometry import precision

X = cloud(300, 3)


@pytest.fixture(params=[HyperbolicRepresentatives, HyperbolicStratifiedSample])
def kind(request):
    return request.param


def assert_same(found, expected):
    torch.testing.assert_close(vars(found), vars(expected), rtol=1e-6, atol=0)


SCORES = {
    "none": lambda n: None,
    "zeros": torch.zeros,
    "one huge": lambda n: torch.ones(n).double().index_fill(0, torch.tensor(n // 2), 1e308),
    "one alone": lambda n: torch.arange(n) == 0,
    "all huge": lambda n: torch.full((n,), 1.7e308, dtype=torch.float64),
    "subnormal": lambda n: 5e-324 * torch.arange(n).double(),
    "steep": lambda n: 2.0 ** -torch.arange(n),
}


def test_indices_are_distinct_and_weights_finite(kind, backend):
    @settings(max_examples=60)
    @given(
        clouds(sizes=[1, 2, 31, 200]),
        st.sampled_from([0, 1, 5, 199, 10**18]),
        st.sampled_from(list(SCORES)),
    )
    def check(recipe, size, scores):
        module, scores = kind(size=size, c=recipe.c, backend=backend), SCORES[scores](recipe.n)
        found = module.select(recipe.x, scores=scores, generator=seeded())
        assert torch.equal(found.indices, module(recipe.x, scores=scores, generator=seeded()))
        assert len(found.indices.unique()) == len(found.indices) == min(size, recipe.n)
        assert ((found.indices >= 0) & (found.indices < recipe.n) & found.valid).all()
        assert ((found.weights >= 1) & (found.weights < math.inf)).all()
        if size and (scores is None or size >= recipe.n or kind is HyperbolicRepresentatives):
            assert found.weights.sum().item() == pytest.approx(recipe.n)

    check()


@pytest.mark.parametrize("size", [7, 300])
def test_rows_that_are_all_the_same(kind, size, backend):
    found = kind(size=size, backend=backend).select(X[:1].expand(5000, -1))
    assert len(found.indices.unique()) == size
    assert found.weights.sum().item() == pytest.approx(5000)


def test_it_selects_under_a_function_transform(kind):
    def loss(x):
        found = kind(size=9).select(x, scores=x[:, 0].abs(), generator=seeded())
        return found.weights @ x[found.indices].sum(1)

    x = X.clone().requires_grad_()
    torch.testing.assert_close(torch.func.grad(loss)(X), *torch.autograd.grad(loss(x), x))


def test_only_ratios_of_scores_count_and_zeros_mean_none(kind):
    def select(scores):
        return kind(size=20).select(X, scores=scores, generator=seeded())

    scores = torch.rand(300, generator=seeded(), dtype=torch.float64)
    assert_same(select(scores * 2.0**-900), select(scores))
    assert_same(select(scores.tolist()), select(scores))
    assert_same(select(torch.zeros(300)), select(None))
    assert not torch.equal(select(scores).indices, select(None).indices)


@pytest.mark.parametrize("least", [1e-10, 1e-100])
def test_scores_may_span_all_of_float64_whatever_the_error_state_of_numpy(kind, least):
    scores = torch.full((300,), least, dtype=torch.float64)
    scores[[5, 123]] = torch.tensor([1e-300, 1e305], dtype=torch.float64)
    with np.errstate(all="raise"):
        found = kind(size=5).select(X, scores=scores, generator=seeded())
    assert 123 in found.indices
    assert found.weights.sum().item() == pytest.approx(300, rel=0.01)


def test_scores_are_left_as_they_were(kind):
    scores = torch.arange(300.0, dtype=torch.float64)
    kind(size=5)(X, scores=scores)
    assert scores.resize_(1000)[:300].tolist() == list(range(300))


def test_one_huge_score_gets_its_row_picked(kind, backend):
    scores = torch.ones(300).index_fill(0, torch.tensor(123), 1e9)
    assert 123 in kind(size=5, backend=backend)(X, scores=scores)


@pytest.mark.parametrize(
    ("value", "message"), [(-1, "is -1"), (math.nan, "is nan"), (math.inf, "is inf")]
)
def test_a_bad_score_is_named_by_its_row(kind, value, message):
    module, scores = kind(size=3), torch.ones(300).index_fill(0, torch.tensor(207), value)
    for batch in (None, torch.arange(300).flip(0) % 4):
        with pytest.raises(ValueError, match=f"row 207 of scores {message}"):
            module(X, scores=scores, batch=batch)
    with pytest.raises(ValueError, match=rf"row \[2, 7\] of scores {message}"):
        module(X.view(3, 100, 3), scores=scores.view(3, 100))
    assert len(module(X, scores=scores, mask=scores == 1)) == 3


def test_bad_arguments(kind):
    with pytest.raises(ValueError, match=r"scores has shape \(299,\).*each row.*\(300,\)"):
        kind(size=3)(X, scores=torch.ones(299))
    with pytest.raises(TypeError, match="scores is a str"):
        kind(size=3)(X, scores="loss")
    with pytest.raises(ValueError, match="pass size or ratio"):
        kind()
    with pytest.raises(ValueError, match="both set the budget"):
        kind(size=3, ratio=0.5)


@pytest.mark.parametrize("coordinates", COORDINATES)
def test_all_coordinates_and_curvatures_give_the_same_subset(kind, coordinates, backend):
    x = cloud(300, 3, coordinates=coordinates, c=0.3)
    found = kind(size=12, c=0.3, coordinates=coordinates, backend=backend).select(
        x, generator=seeded()
    )
    assert_same(found, kind(size=12, backend=backend).select(X, generator=seeded()))


@pytest.mark.parametrize("layout", ["padded", "ragged"])
@pytest.mark.parametrize("budget", [{"size": 9}, {"ratio": 0.1}, {"size": [3, 0, 200]}], ids=str)
def test_a_batch_gives_what_a_loop_gives(kind, layout, budget, backend):
    mask, scores = (
        torch.arange(300) % 100 < torch.tensor([100, 40, 6]).repeat_interleave(100),
        X[:, 0].abs(),
    )
    x, module = X.where(mask[:, None], math.nan), kind(**budget, backend=backend)
    if layout == "padded":
        shaped = {"mask": mask.view(3, 100), "scores": scores.view(3, 100)}
        found = module.select(x.view(3, 100, 3), **shaped, generator=seeded())
        assert (found.weights[~found.valid] == 0).all()
        indices = (found.indices + 100 * torch.arange(3)[:, None])[found.valid]
    else:
        order = torch.arange(300).view(3, 100).T.flatten()
        mixed = {"mask": mask[order], "scores": scores[order], "batch": order // 100}
        found = module.select(x[order], **mixed, generator=seeded())
        indices = order[found.indices]
    generator, expected = seeded(), []
    for b, rows in enumerate(torch.arange(300)[mask].split([100, 40, 6])):
        size = budget["size"][b] if isinstance(budget.get("size"), list) else None
        own = module.select(X[rows], size=size, scores=scores[rows], generator=generator)
        expected.append((rows[own.indices], own.weights))
    torch.testing.assert_close(
        (indices, found.weights[found.valid]), tuple(map(torch.cat, zip(*expected, strict=True)))
    )


def test_empty_input(kind):
    module = kind(size=4)
    assert module.select(torch.zeros(0, 2), scores=[]).weights.shape == (0,)
    assert module.select(torch.zeros(0, 2), batch=[]).weights.shape == (0,)
    assert module.select(torch.zeros(0, 5, 2)).weights.shape == (0, 4)
    assert module(torch.zeros(2, 5, 2), mask=torch.zeros(2, 5).bool()).tolist() == [[-1] * 4] * 2


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_rows_that_are_not_finite_come_last_and_weigh_nothing(kind):
    x = X[:10].index_fill(0, torch.tensor([0, 4]), math.nan)
    x[5] *= 9
    found = kind(size=9, on_invalid="clip").select(x)
    assert sorted(found.indices[:8].tolist()) == [1, 2, 3, 5, 6, 7, 8, 9]
    assert (found.indices[8], found.weights.tolist()) == (0, [1] * 8 + [0])
    with pytest.raises(ValueError, match="row 0 of x is not finite"):
        kind(size=9)(x)


def test_it_is_a_module_like_the_first(kind):
    ball = geoopt.PoincareBall(c=0.5, learnable=True)
    module, x = kind(ratio=0.1, manifold=ball), X.float().requires_grad_()
    assert (module.state_dict(), repr(module)) == (
        {},
        f"{kind.__name__}(ratio=0.1, manifold=PoincareBall)",
    )
    expected = module.select(x, scores=x[:, 0].abs(), generator=seeded())
    assert not expected.weights.requires_grad
    for twin in (copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        assert_same(twin.select(x, scores=x[:, 0].abs(), generator=seeded()), expected)
    assert b"objectives" not in pickle.dumps(module)


def test_the_result_is_a_pytree_and_loads_safely(kind, tmp_path):
    found = kind(size=4).select(X)
    assert_same(
        tree_map(lambda t: t[:2], found), WeightedSubset(*(t[:2] for t in vars(found).values()))
    )
    torch.save(found, tmp_path / "subset.pt")
    assert_same(torch.load(tmp_path / "subset.pt", weights_only=True), found)


@pytest.mark.parametrize("rows", [200, 4400])
def test_modes_of_torch_and_threads_change_nothing(kind, rows, backend, set_threads):
    x, module = cloud(rows, 4).float(), kind(ratio=0.06, backend=backend)

    def run():
        return module.select(x, scores=x[:, 0].abs(), generator=seeded())

    expected = run()
    set_threads(2)
    with torch.autocast("cpu", torch.bfloat16), torch.inference_mode(), torch.device("meta"):
        found = run()
    assert_same(found, expected)


def test_inside_a_compiled_function(kind):
    torch.compiler.reset()
    module = kind(size=8)
    run = torch.compile(
        lambda x: module.select(x * 0.9, scores=x[:, 0].abs(), generator=seeded()), backend="eager"
    )
    assert_same(run(X), module.select(X * 0.9, scores=X[:, 0].abs(), generator=seeded()))


def test_a_device_without_float64(kind, monkeypatch):
    monkeypatch.setattr(precision, "DEVICES_WITHOUT_FLOAT64", {"cpu"})
    found = kind(size=20, backend="torch").select(X.float(), scores=X[:, 0].abs().float())
    assert (found.weights.dtype, len(found.indices.unique())) == (torch.float32, 20)
