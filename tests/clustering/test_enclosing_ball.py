import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from tests.support.brute_force import optimal_centres
from tests.support.points import COORDINATES, cloud, line, seeded
from torch_hypcore import enclosing_ball, geometry


def primal_radius(x):
    """Minimises max cosh d(o, x_i) by SLSQP. It is convex in o's space part on the hyperboloid."""
    v = (2 * x / (1 - x.square().sum(1, keepdim=True))).numpy()
    scale = np.linalg.norm(v, axis=1).max()

    def time_less_one(v):
        return (v * v).sum(-1) / (1 + np.sqrt(1 + (v * v).sum(-1)))

    def excess(o):
        """cosh d − 1 for each row, in a form that keeps its digits when it is tiny."""
        a, b = time_less_one(v), time_less_one(o)
        return a + b + a * b - v @ o

    step, size = min(scale, 1), excess(0 * v[0]).max()

    def jacobian(u):
        o = step * u[1:]
        by_centre = np.outer(1 + time_less_one(v), o) / (1 + time_less_one(o)) - v
        return np.hstack([np.ones((len(v), 1)), -by_centre * step / size])

    first = np.eye(1, 1 + v.shape[1])[0]
    solved = minimize(
        lambda u: u[0],
        first,
        jac=lambda u: first,
        constraints={
            "type": "ineq",
            "fun": lambda u: u[0] - excess(step * u[1:]) / size,
            "jac": jacobian,
        },
        method="SLSQP",
        options={"ftol": 1e-14, "maxiter": 500},
    )
    return 2 * math.asinh(math.sqrt(excess(step * solved.x[1:]).max() / 2))


@pytest.mark.parametrize(
    ("radius", "backend"), [(1e-9, "native"), (0.5, "torch"), (5, "native")], indirect=["backend"]
)
@pytest.mark.parametrize("cospherical", [False, True])
@pytest.mark.parametrize(("rows", "dim"), [(200, 2), (200, 3), (150, 10), (90, 64), (40, 300)])
def test_the_radius_is_that_of_a_primal_solver(rows, dim, cospherical, radius, backend):
    around_origin = cloud(rows, dim, radius, inner=radius if cospherical else radius / 2)
    anchor = cloud(1, dim, 1, inner=1, seed=1)
    x = geometry.from_origin(anchor, around_origin)
    center, found, support = enclosing_ball(x, backend=backend)
    expected = primal_radius(geometry.to_origin(anchor, x))
    assert found.item() == pytest.approx(expected, rel=1e-8, abs=0)
    assert geometry.distance(x, center).max() <= found * (1 + 1e-10) + 1e-15
    assert len(support) <= dim + 1
    assert enclosing_ball(x[support]).radius.item() == pytest.approx(found.item(), rel=1e-10)


@pytest.mark.parametrize(("rows", "dim"), [(5000, 2), (2000, 30), (1000, 300)])
def test_many_rows_on_one_sphere(rows, dim):
    ball = enclosing_ball(cloud(rows, dim, 7, inner=7))
    assert ball.radius.item() == pytest.approx(7, rel=1e-10)
    assert len(ball.support) <= dim + 1


@pytest.mark.parametrize("seed", range(6))
def test_far_rows_against_the_exact_solver(seed):
    x = cloud(8, 3, 28, inner=15, seed=seed)
    assert enclosing_ball(x).radius.item() == pytest.approx(optimal_centres(x, 1)[1], rel=1e-9)


@pytest.mark.parametrize("coordinates", COORDINATES)
def test_the_centre_is_in_the_callers_coordinates(coordinates):
    space = {"c": 0.3, "coordinates": coordinates}
    x = cloud(50, 3, **space)
    center, radius, support = enclosing_ball(x, **space)
    assert radius.item() == pytest.approx(enclosing_ball(cloud(50, 3)).radius / math.sqrt(0.3))
    assert geometry.distance(x[support], center, **space).tolist() == pytest.approx(
        [radius.item()] * len(support)
    )


def test_degenerate_sets():
    center, radius, support = enclosing_ball(line(3, 3, 3))
    assert (radius, len(support)) == (0, 1)
    torch.testing.assert_close(center, line(3)[0])
    on_a_geodesic = line(*range(-4, 9))[torch.randint(13, (200,), generator=seeded())]
    assert enclosing_ball(on_a_geodesic).radius.item() == pytest.approx(6)
    with pytest.raises(ValueError, match="no finite rows"):
        enclosing_ball(torch.zeros(0, 2))


@pytest.mark.parametrize("depth", [14, 28])
def test_the_radius_is_exact_where_the_centre_is_rounded(depth):
    x = torch.tensor([[depth, 0.7], [depth + 0.3, 0.7], [depth + 1, 0.7]], dtype=torch.float64)
    ball = enclosing_ball(x, coordinates="polar")
    assert ball.radius.item() == pytest.approx(0.5, rel=1e-9)
    assert ball.support.tolist() == [0, 2]
