"""Unusual input that must work, and bad input that must be refused clearly."""

import math
import re

import geoopt
import pytest
import torch

from tests.support.points import cloud
from torch_hypcore import HyperbolicKCenterCoreset, assign, certify

X = cloud(50, 4, 3).float()
BOTH_MODES = pytest.mark.parametrize("options", [{"k": 3}, {"k": 3, "size": 8}], ids=str)


@BOTH_MODES
@pytest.mark.parametrize("rows", [0, 1, 3, 4])
def test_few_rows_are_all_kept(rows, options, backend):
    coreset = HyperbolicKCenterCoreset(backend=backend, **options).select(X[:rows])
    assert coreset.indices.dtype == torch.int64
    assert sorted(coreset.indices.tolist()) == list(range(rows))
    assert coreset.eps == 0
    assert (coreset.lower_bound > 0) == (rows > 3)


def test_equal_rows(backend):
    x = X[:1].expand(5000, -1)
    coreset = HyperbolicKCenterCoreset(k=3, backend=backend).select(x)
    assert (coreset.indices.tolist(), coreset.eps, coreset.lower_bound) == ([0], 0, 0)
    assert HyperbolicKCenterCoreset(size=4, backend=backend)(x).tolist() == [0, 1, 2, 3]


@BOTH_MODES
@pytest.mark.parametrize(
    "x",
    [X.half(), X.bfloat16(), X[::2, ::2], X.T.contiguous().T, X[:, :1], X.clone().requires_grad_()],
    ids=["float16", "bfloat16", "strided", "transposed", "one column", "requires grad"],
)
def test_any_storage_gives_the_rows_of_a_plain_copy(x, options, backend):
    module, before = HyperbolicKCenterCoreset(backend=backend, **options), x.clone()
    coreset = module.select(x)
    assert torch.equal(coreset.indices, module(x.detach().float().contiguous()))
    assert not any(field.requires_grad for field in coreset if field is not None)
    assert torch.equal(x, before)


def test_a_manifold_tensor_names_its_space(backend):
    ball = geoopt.PoincareBall(c=0.25, learnable=True)
    x = geoopt.ManifoldParameter(2 * X, manifold=ball)
    found = HyperbolicKCenterCoreset(size=5, backend=backend).select(x)
    expected = HyperbolicKCenterCoreset(size=5, c=ball.c, backend=backend).select(x.detach())
    assert torch.equal(found.radii, expected.radii)
    assert not found.radii.requires_grad


def with_row(*values):
    x = X[:, : len(values)].clone()
    x[:, 0] = x[:, 0].abs() + 0.01
    x[7] = torch.tensor(values)
    return x


@pytest.mark.parametrize(
    ("x", "coordinates", "error", "message"),
    [
        (
            with_row(0, math.nan),
            "ball",
            ValueError,
            r"row 7 of x is not finite.*nan.*1 of 50.*clip",
        ),
        (with_row(0, math.inf), "ball", ValueError, "row 7 of x is not finite.*inf"),
        (with_row(2, 0), "ball", ValueError, r"row 7 of x is not inside.*norm is 2, and c=1"),
        (with_row(1e30, 0), "ball", ValueError, "row 7 of x is not inside"),
        (with_row(0, 1), "ball", ValueError, "rounding"),
        (with_row(math.nan, 0), "hyperboloid", ValueError, "row 7 of x is not finite"),
        (with_row(-1, 0), "hyperboloid", ValueError, "row 7 of x has time coordinate -1"),
        (with_row(-1, 0), "polar", ValueError, "row 7 of x has the negative distance"),
        (with_row(1, 0, 0), "polar", ValueError, "row 7 of x has a direction of length 0"),
        (with_row(800, 0), "polar", ValueError, "row 7 of x is more than 300"),
        (X[:, :1], "polar", ValueError, "2 or more columns"),
        (X[:, :0], "ball", ValueError, "1 or more columns"),
        (X[0], "ball", ValueError, r"x has shape \(4,\)"),
        (X[None, None], "ball", ValueError, r"x has shape \(1, 1, 50, 4\)"),
        (X.long(), "ball", TypeError, "x has dtype torch.int64"),
        ("rows.npy", "ball", TypeError, "x is a str"),
        (X.to_sparse(), "ball", TypeError, "x is sparse"),
    ],
)
def test_bad_rows(x, coordinates, error, message, backend):
    with pytest.raises(error, match=message):
        HyperbolicKCenterCoreset(size=3, coordinates=coordinates, backend=backend)(x)


@pytest.mark.parametrize("c", [1.0, 0.25, 3.0])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_hyperboloid_rows_in_the_ball_get_advice_that_gives_the_right_picks(c, dtype, backend):
    t = torch.tensor([0.0, 1, 3, 7], dtype=torch.float64)
    x = (torch.stack([t.cosh(), t.sinh(), 0 * t], 1) / c**0.5).to(dtype)
    with pytest.raises(ValueError, match="pass coordinates='hyperboloid'") as refusal:
        HyperbolicKCenterCoreset(size=3, backend=backend)(x)
    named = re.search(r" and c=(\S+)$", str(refusal.value))
    advised = {"coordinates": "hyperboloid", "c": float(named[1]) if named else 1.0}
    found = HyperbolicKCenterCoreset(size=3, backend=backend, **advised).select(x)
    assert found.indices.tolist() == [3, 0, 2]
    assert found.cover_radius.item() == pytest.approx(c**-0.5, rel=1e-5)


def test_no_curvature_is_guessed_for_rows_outside_the_ball(backend):
    with pytest.raises(ValueError, match="pass the c and coordinates that the rows were made in"):
        HyperbolicKCenterCoreset(size=3, backend=backend)(7 * X)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, ValueError, "pass k"),
        ({"eps": 0.1}, ValueError, "pass k"),
        ({"k": 0}, ValueError, "k=0"),
        ({"k": 2.0}, TypeError, "k=2.0"),
        ({"k": True}, TypeError, "k=True"),
        ({"k": 2, "eps": 1}, ValueError, "eps=1"),
        ({"k": 2, "eps": math.nan}, ValueError, "eps=nan"),
        ({"k": 2, "max_size": 2}, ValueError, "max_size=2.*3 or more"),
        ({"k": 2, "method": "grid"}, ValueError, "method='grid'"),
        ({"k": 2, "eps": 0.1, "size": 5}, ValueError, "eps=0.1 belongs to the guarantee mode"),
        ({"size": 5, "max_size": 9}, ValueError, "max_size=9 belongs"),
        ({"size": 5, "ratio": 0.5}, ValueError, "only one"),
        ({"size": -1}, ValueError, "size=-1"),
        ({"ratio": 1.5}, ValueError, "ratio=1.5"),
        ({"size": 5, "c": 0}, ValueError, "flat"),
        ({"size": 5, "c": -1.0}, ValueError, "spherical"),
        ({"size": 5, "c": "1"}, TypeError, "c='1'"),
        ({"size": 5, "c": torch.ones(2)}, ValueError, "one number"),
        ({"size": 5, "manifold": geoopt.SphereProjection()}, ValueError, "spherical"),
        ({"size": 5, "manifold": geoopt.Stereographic(0.0)}, ValueError, "flat"),
        ({"size": 5, "manifold": geoopt.Euclidean()}, ValueError, "Euclidean.*not a hyperbolic"),
        ({"size": 5, "manifold": "ball"}, TypeError, "manifold is a str"),
        ({"size": 5, "manifold": geoopt.Lorentz(), "c": 1.0}, ValueError, "only one"),
        ({"size": 5, "manifold": geoopt.Lorentz(), "coordinates": "ball"}, ValueError, "not fit"),
        ({"size": 5, "coordinates": "klein"}, ValueError, "coordinates='klein'"),
        ({"size": 5, "backend": "gpu"}, ValueError, "backend='gpu'"),
        ({"size": 5, "on_invalid": "drop"}, ValueError, "on_invalid='drop'"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        HyperbolicKCenterCoreset(**options)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: HyperbolicKCenterCoreset(size=3)(X, start=50), ValueError, "start=50"),
        (lambda: HyperbolicKCenterCoreset(size=3)(X, start=-1), ValueError, "start=-1"),
        (lambda: HyperbolicKCenterCoreset(k=3)(X, size=5), ValueError, "size=5 needs the budget"),
        (lambda: HyperbolicKCenterCoreset(size=3, c=lambda: -2.0)(X), ValueError, "spherical"),
        (lambda: certify(X, [0, 50], 1), ValueError, "indices holds 50"),
        (lambda: certify(X, [0.5], 1), TypeError, "indices has dtype"),
        (lambda: assign(X, X[:0]), ValueError, "centers has no rows"),
        (lambda: assign(X, X[:, :2]), ValueError, "centers has 2 columns"),
        (lambda: assign(X, 9 * X), ValueError, "of centers is not inside"),
    ],
)
def test_bad_calls(call, error, message):
    with pytest.raises(error, match=message):
        call()
