import functools
import math

import geoopt
import pytest
import torch

from tests.support.oracle import exact_distance, exact_distances
from tests.support.points import COORDINATES, cloud, place, seeded
from torch_hypcore import assign, geometry
from torch_hypcore._util import devices
from torch_hypcore.geometry import close_rows


def with_close_neighbours(x, c):
    """Each row's partner is another row, or for half of them a point about 1e-3 away."""
    step = 1e-3 * (1 - c * x.square().sum(1, keepdim=True)) / c**0.5
    noise = torch.randn(x.shape, generator=seeded(1), dtype=x.dtype) / x.shape[1] ** 0.5
    y = x + step.clamp_min(0) * noise
    y[::2] = x.flip(0)[::2]
    return y


@pytest.mark.parametrize(
    ("c", "dim"), [(1.0, 1), (1.0, 11), (0.1, 2), (1 / 384, 300), (7.3, 11), (1e-12, 2)]
)
@pytest.mark.parametrize(
    ("dtype", "radius", "tolerance"), [(torch.float64, 30, 1e-12), (torch.float32, 14, 1e-5)]
)
def test_ball_distances_agree_with_mpmath(c, dim, dtype, radius, tolerance, backend):
    x = torch.cat([cloud(4, dim, radius, c=c), cloud(4, dim, radius, inner=radius, seed=2, c=c)])
    x, y = x.to(dtype), with_close_neighbours(x, c).to(dtype)
    expected = [exact_distance(p, q, c) for p, q in zip(x, y, strict=True)]
    close = pytest.approx(expected, rel=tolerance, abs=0)
    assert geometry.distance(x, y, c=c).tolist() == close
    assert geometry.pairwise_distance(x, y, c=c).diagonal().tolist() == close
    by_kernel = [assign(x, q[None], c=c, backend=backend).distances[i] for i, q in enumerate(y)]
    assert torch.stack(by_kernel).tolist() == close


@pytest.mark.parametrize("coordinates", COORDINATES[1:])
@pytest.mark.parametrize("c", [1.0, 0.1, 7.3])
def test_other_coordinates_agree_with_mpmath(coordinates, c):
    x = cloud(10, 5, 50, coordinates=coordinates, c=c)
    found = geometry.pairwise_distance(x, c=c, coordinates=coordinates)
    torch.testing.assert_close(found, exact_distances(x, x, c, coordinates), rtol=1e-12, atol=0)


def test_two_polar_columns_are_a_distance_and_an_angle():
    x = torch.tensor([[2.0, 0.0], [3.0, math.pi], [5.0, 2 * math.pi]], dtype=torch.float64)
    assert geometry.distance(x[0], x, coordinates="polar").tolist() == pytest.approx([0, 5, 3])


MANIFOLDS = {
    "ball": lambda: geoopt.PoincareBall(c=torch.tensor(0.7, dtype=torch.float64)),
    "stereographic": lambda: geoopt.Stereographic(k=torch.tensor(-2.0, dtype=torch.float64)),
    "lorentz": lambda: geoopt.Lorentz(k=torch.tensor(3.0, dtype=torch.float64)),
    "scaled": lambda: geoopt.Scaled(geoopt.Scaled(MANIFOLDS["ball"](), 2.0), 1.5),
}


@pytest.mark.parametrize("name", MANIFOLDS)
def test_agrees_with_geoopt_near_the_origin(name):
    manifold = MANIFOLDS[name]()
    u = 0.3 * torch.randn(2, 8, 4, generator=seeded(), dtype=torch.float64)
    u[..., 0] = 0
    x, y = points = manifold.expmap0(u)
    torch.testing.assert_close(geometry.expmap0(u, manifold=manifold), points)
    torch.testing.assert_close(geometry.logmap0(points, manifold=manifold), u)
    torch.testing.assert_close(geometry.distance(x, y, manifold=manifold), manifold.dist(x, y))
    if name != "lorentz":
        expected = manifold.mobius_add(x, y)
        torch.testing.assert_close(geometry.mobius_add(x, y, manifold=manifold), expected)


@pytest.mark.parametrize("coordinates", COORDINATES)
def test_maps_are_isometries_and_inverses(coordinates):
    space = {"c": 0.5, "coordinates": coordinates}
    x = cloud(12, 3, 5, **space)
    moved = geometry.to_origin(x[0], x, **space)
    torch.testing.assert_close(
        geometry.pairwise_distance(moved, **space), geometry.pairwise_distance(x, **space)
    )
    assert geometry.logmap0(moved[0], **space).abs().max() == 0
    torch.testing.assert_close(geometry.from_origin(x[0], moved, **space), x)
    torch.testing.assert_close(geometry.expmap0(geometry.logmap0(x, **space), **space), x)


def test_moving_neighbours_at_distance_30_to_the_origin_keeps_their_distance():
    heading = torch.tensor([0.6, 0.8], dtype=torch.float64)
    anchor, x = place(torch.tensor([30.0, 31.0], dtype=torch.float64), heading)
    moved = geometry.to_origin(anchor, x)
    assert 2 * math.atanh(moved.norm()) == pytest.approx(exact_distance(anchor, x), rel=1e-12)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_large_tangents_land_inside_the_ball(dtype):
    u = (100 * torch.randn(200, 8, generator=seeded())).to(dtype)
    x = geometry.expmap0(u)
    assert geometry.distance(x, torch.zeros(8)).min() > 14


@pytest.mark.parametrize("coordinates", COORDINATES)
@pytest.mark.parametrize(
    "function", [geometry.distance, geometry.pairwise_distance, geometry.to_origin]
)
def test_gradients_are_right_and_finite_at_coincident_points(coordinates, function):
    x, y = (cloud(2, 2, 3, inner=0.5, seed=s, coordinates=coordinates, c=0.7) for s in (0, 1))
    c = torch.tensor(0.7, dtype=torch.float64)
    inputs = tuple(t.requires_grad_() for t in (x, y, c))
    assert torch.autograd.gradcheck(
        lambda x, y, c: function(x, y, c=c, coordinates=coordinates), inputs
    )
    total = function(x, x, c=c, coordinates=coordinates).sum()
    assert all(g.isfinite().all() for g in torch.autograd.grad(total, (x, c)))


@pytest.mark.parametrize("function", [geometry.expmap0, geometry.logmap0])
def test_maps_at_the_origin_have_the_identity_as_derivative(function):
    jacobian = torch.autograd.functional.jacobian(function, torch.zeros(3))
    torch.testing.assert_close(jacobian, torch.eye(3))


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (torch.zeros(2), torch.ones(2), "y is not inside the ball"),
        (torch.zeros(3, 2), torch.zeros(3, 4), "y has 4 columns and x has 2"),
        (torch.zeros(3, 2), torch.zeros(4, 2), "do not broadcast"),
    ],
)
def test_bad_pairs_are_refused(x, y, message):
    with pytest.raises(ValueError, match=message):
        geometry.distance(x, y)


def arguments_of(name, *pair):
    return pair[:1] if name.endswith("0") else pair


@pytest.mark.parametrize("coordinates", ["ball", "hyperboloid", "polar"])
@pytest.mark.parametrize("name", [name for name in geometry.__all__ if name != "from_origin"])
def test_second_derivatives_are_right_and_finite_at_coincident_points(name, coordinates):
    x, y = (cloud(2, 2, 3, inner=0.5, seed=s, coordinates=coordinates, c=0.7) for s in (0, 1))
    c = torch.tensor(0.7, dtype=torch.float64)
    x, y, c = (t.requires_grad_() for t in (x, y, c))

    def function(c, *points):
        return getattr(geometry, name)(*points, c=c, coordinates=coordinates)

    torch.manual_seed(0)
    assert torch.autograd.gradgradcheck(function, (c, *arguments_of(name, x, y)), fast_mode=True)
    total = function(c, *arguments_of(name, x, x)).sum()
    slopes = torch.autograd.grad(total, (x, c), create_graph=True)
    bends = torch.autograd.grad(sum(slope.square().sum() for slope in slopes), (x, c))
    assert all(bend.isfinite().all() for bend in bends)


def by_pairs(x, y):
    return geometry.distance(x[..., :, None, :], y[..., None, :, :])


@pytest.mark.parametrize(
    "derive",
    [
        torch.func.jacrev,
        lambda f: functools.partial(torch.autograd.functional.jacobian, f, vectorize=True),
        torch.func.jacfwd,
        torch.func.hessian,
        lambda f: torch.func.jacrev(torch.func.jacrev(f)),
        lambda f: torch.func.jacfwd(torch.func.jacfwd(f)),
    ],
    ids=["reverse", "vectorized", "forward", "hessian", "reverse twice", "forward twice"],
)
def test_a_table_has_the_derivatives_of_its_pairs(derive, monkeypatch):
    x, y = cloud((2, 3), 2, 3), cloud(4, 2, 3, seed=1)
    y[0], y[1] = x[0, 0], 0.99 * x[1, 1]  # a copy, and a close pair
    sides = (lambda f, x: f(x, y), lambda f, x: f(y, x))
    expected = [derive(functools.partial(side, by_pairs))(x) for side in sides]
    monkeypatch.setattr(close_rows, "_PRODUCT_WIDTH", 2)
    monkeypatch.setattr(devices, "CPU_ELEMENTS", 47)  # several tiles
    for side, right in zip(sides, expected, strict=True):
        found = derive(functools.partial(side, geometry.pairwise_distance))(x)
        torch.testing.assert_close(found, right)
    torch.testing.assert_close(derive(functools.partial(sides[0], by_pairs))(x), expected[0])


def test_a_compiled_table_has_the_same_gradients():
    x, c = cloud((2, 5), 16, 3).requires_grad_(), torch.tensor(0.7).double().requires_grad_()

    def total(x, c):
        return geometry.pairwise_distance(x, c=c).square().sum()

    compiled = functools.partial(torch.compile, backend="eager", fullgraph=True)
    expected = torch.autograd.grad(total(x, c), (x, c))
    torch.testing.assert_close(torch.autograd.grad(compiled(total)(x, c), (x, c)), expected)
    each = compiled(torch.vmap(torch.func.grad(total), (0, None)))
    torch.testing.assert_close(each(x.detach(), c.detach()), expected[0])


@pytest.mark.parametrize(("rows", "others"), [(0, 3), (3, 0)])
def test_an_empty_table_has_a_gradient_of_zero(rows, others):
    x, y = cloud(rows, 2).requires_grad_(), cloud(others, 2).requires_grad_()
    for gradient in torch.autograd.grad(geometry.pairwise_distance(x, y).sum(), (x, y)):
        assert not gradient.any()


@pytest.mark.parametrize("dim", [3, 20])
def test_the_gradient_of_a_table_does_not_cancel_for_neighbours_far_out(dim):
    x = cloud(6, dim, 28, inner=28)
    y = with_close_neighbours(x, 1.0).requires_grad_()
    tables = (table(x, y) for table in (geometry.pairwise_distance, by_pairs))
    found, expected = (torch.autograd.grad(table.sum(), y) for table in tables)
    torch.testing.assert_close(found, expected, rtol=1e-10, atol=0)


def test_a_table_keeps_nothing_of_n_by_m_by_d_for_its_derivatives():
    x, sizes = cloud(40, 16, 3).requires_grad_(), []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda saved: sizes.append(saved.numel()) or saved, lambda saved: saved
    ):
        torch.autograd.grad(geometry.pairwise_distance(x).sum(), x, create_graph=True)
    assert max(sizes) == 40 * 40
    assert sizes.count(40 * 40) < 40


@pytest.mark.parametrize("dim", [0, 1, 2, -1, -2, -3])
def test_dim_and_keepdim_are_those_of_geoopt(dim):
    ball = MANIFOLDS["ball"]()
    x, y = cloud((4, 5), 3, 2).movedim(-1, dim), cloud((4, 1), 3, 2, seed=1).movedim(-1, dim)
    for keepdim in (False, True):
        found = geometry.distance(x, y, dim=dim, keepdim=keepdim, manifold=ball)
        torch.testing.assert_close(found, ball.dist(x, y, dim=dim, keepdim=keepdim))
    for name, expected in {
        "mobius_add": ball.mobius_add(x, y, dim=dim),
        "from_origin": ball.mobius_add(x, y, dim=dim),
        "to_origin": ball.mobius_add(-x, y, dim=dim),
        "expmap0": ball.expmap0(x, dim=dim),
        "logmap0": ball.logmap0(x, dim=dim),
        "pairwise_distance": ball.dist(x, y, dim=dim)[..., None],
    }.items():
        found = getattr(geometry, name)(*arguments_of(name, x, y), dim=dim, manifold=ball)
        torch.testing.assert_close(found, expected)


def test_dim_counts_among_the_axes_of_the_broadcast_shape():
    maps, anchor = cloud((2, 4, 5), 3, 2), cloud(1, 3, 2, seed=1)[0]
    found = geometry.distance(anchor[:, None, None], maps.movedim(-1, 1), dim=1)
    torch.testing.assert_close(found, geometry.distance(anchor, maps))
