"""Hyperboloid and polar rows that are too close for the kernels to tell apart."""

from functools import partial

import pytest
import torch

from tests.support import two_ranks
from tests.support.disk import from_disk
from tests.support.points import cloud, seeded
from torch_hypcore import (
    HyperbolicKCenterCoreset,
    HyperbolicRepresentatives,
    HyperbolicStratifiedSample,
    distributed,
    enclosing_ball,
    frechet_mean,
    geometry,
    isolation,
    kcenter,
    kmeans,
)

LIMIT = "which is the limit"
POLAR = {"coordinates": "polar"}


def ray(depths, *heading):
    depths = torch.as_tensor(depths, dtype=torch.float64)[:, None]
    return torch.cat([depths, depths.new_tensor(heading or [1.0]).expand(len(depths), -1)], 1)


def with_junk(depth):
    """Row 37 lies far beyond the rest."""
    x = ray(depth + torch.rand(100, generator=seeded(), dtype=torch.float64))
    x[37, 0] = depth + 10
    return x


def two_rays():
    """No one move brings both near the origin."""
    return torch.cat([ray(torch.linspace(60, 65, 20), angle) for angle in (1.0, 3.0)])


@pytest.mark.parametrize("near_rows", [0, 2500])
def test_isolation_is_that_of_the_same_rows_near_the_origin(near_rows, backend):
    others = ray(torch.linspace(0, 1, near_rows), 3.0)
    far, near = (
        isolation(torch.cat([with_junk(depth), others]), backend=backend, **POLAR)
        for depth in (45, 5)
    )
    assert torch.allclose(far, near, rtol=1e-4, atol=1e-6)


def test_outliers_are_found_in_memory_and_on_disk():
    module, x = HyperbolicKCenterCoreset(size=3, outliers=1, **POLAR), with_junk(45)
    assert module(x).equal(module(with_junk(5)))
    assert kcenter(x, 2, outliers=1, **POLAR).labels[37] == -1
    assert 37 not in from_disk(module, x, 7)


def test_representatives_are_right_in_memory_and_refused_on_disk():
    module, x = HyperbolicRepresentatives(size=1, **POLAR), ray(torch.linspace(60, 65, 21))
    assert module(x).equal(module(ray(x[:, 0] - 60)))
    with pytest.raises(ValueError, match=LIMIT):
        from_disk(module, x, 1)
    assert len(from_disk(HyperbolicStratifiedSample(size=3, **POLAR), x, 7)) == 3


def select_on_a_rank(folder):
    rank = two_ranks.join(folder)
    module, x = HyperbolicKCenterCoreset(size=3, outliers=1, **POLAR), with_junk(45)
    for cut in (0, 50):
        own = x[cut:] if rank else x[:cut]
        assert distributed.select(module, own).indices.equal(module(x))
        with pytest.raises(ValueError, match=LIMIT):
            distributed.select(HyperbolicRepresentatives(size=3, **POLAR), own)
        sample = distributed.select(HyperbolicStratifiedSample(size=3, **POLAR), own)
        assert len(sample.indices) == 3


def test_ranks_find_outliers_and_refuse_representatives(tmp_path):
    two_ranks.launch(select_on_a_rank, tmp_path)


def last_bits(length):
    ulps = torch.randint(-2, 3, (40, 8), generator=seeded()).double()
    return length * torch.randn(8, generator=seeded()).double() * (1 + 2e-16 * ulps)


@pytest.mark.parametrize(
    ("x", "coordinates"),
    [
        (torch.stack([torch.zeros(9), torch.arange(9.0)], 1), "polar"),
        (torch.tensor([[2.0, 1, 0], [2, 2, 0], [2, 3, 0]]), "polar"),
        (last_bits(1), "hyperboloid-space"),
        (last_bits(1e4), "hyperboloid-space"),
    ],
)
@pytest.mark.filterwarnings("ignore:there are 2 clusters")
def test_copies_near_the_origin_may_be_written_in_different_ways(x, coordinates):
    space = {"coordinates": coordinates}
    assert len(HyperbolicRepresentatives(size=2, **space)(x)) == 2
    assert isolation(x, **space).max() < 1e-9
    assert enclosing_ball(x, **space).radius < 1e-9
    assert kcenter(x, 2, **space).radius < 1e-9
    assert kmeans(x, 2, **space).inertia < 1e-16


@pytest.mark.parametrize("heading", [(1.0,), (0.3, -2.0, 0.7)])
@pytest.mark.parametrize("c", [1.0, 4.0])
def test_centres_and_means_on_a_distant_ray(heading, c):
    x, space = ray(torch.arange(10, 41) / c**0.5, *heading), {"c": c, **POLAR}
    for discrete in (False, True):
        found = kcenter(x, 3, discrete, **space)
        assert 4.5 <= found.lower_bound * c**0.5 <= 5
        assert found.radius * c**0.5 == pytest.approx(5, rel=1e-3)
    means = frechet_mean(x, batch=torch.arange(31) // 11, **space)
    right = ray(torch.tensor([15, 26, 36]) / c**0.5, *heading)
    assert geometry.distance(means, right, **space).max() < 1e-3


def test_a_distant_mean_has_its_gradients():
    x, weights = ray([60, 61, 65], 3.0, 4.0).requires_grad_(), torch.ones(3, requires_grad=True)
    mean = frechet_mean(x, sample_weight=weights, **POLAR)
    mean[0].backward()
    assert mean.tolist() == pytest.approx([62, 3, 4])
    assert x.grad[:, 0].tolist() == pytest.approx([1 / 3] * 3)
    assert weights.grad.tolist() == pytest.approx([-2 / 3, -1 / 3, 1])


def between_two_angles():
    """Their centre has an angle that float64 does not hold."""
    return torch.cat([ray([36], 1.0), ray([36], 1 + 2.0**-52)])


@pytest.mark.parametrize("call", [frechet_mean, enclosing_ball, partial(kcenter, k=1)])
def test_a_centre_that_cannot_be_written_down_is_refused(call):
    x = between_two_angles()
    with pytest.raises(ValueError, match=LIMIT):
        call(x, **POLAR)
    call(geometry.to_origin(x[0], x, **POLAR), **POLAR)


def test_so_are_centres_that_no_one_move_brings_in():
    with pytest.raises(ValueError, match=LIMIT):
        kcenter(two_rays(), 4, **POLAR)


def test_the_error_names_the_group():
    between = between_two_angles()
    with pytest.raises(ValueError, match="rows of group 2 are too close"):
        frechet_mean(torch.cat([ray([1, 2]), between]), batch=[0, 0, 2, 2], **POLAR)
    x, batch = torch.cat([ray([1, 2]), two_rays()]), [0, 0] + [7] * 40
    with pytest.raises(ValueError, match="rows of group 7 are too close"):
        HyperbolicRepresentatives(size=2, **POLAR)(x, batch=batch)
    assert len(HyperbolicStratifiedSample(size=2, **POLAR)(x, batch=batch)) == 4


@pytest.mark.parametrize(("depth", "width"), [(25, 1e-10), (30, 1e-12), (36, 1e-14)])
def test_an_enclosing_ball_covers_its_rows_from_the_centre_as_returned(depth, width):
    x = ray(depth + torch.rand(300, generator=seeded(), dtype=torch.float64))
    x[:, 1] += width * torch.randn(300, generator=seeded(1), dtype=torch.float64)
    ball = enclosing_ball(x, **POLAR)
    assert geometry.distance(ball.center, x, **POLAR).max() <= ball.radius * (1 + 1e-12)
    assert ball.radius <= 1.01 * enclosing_ball(geometry.to_origin(x[0], x, **POLAR), **POLAR)[1]


def test_so_does_one_whose_centre_is_rounded_to_float32():
    x = geometry.from_origin(cloud(1, 3, 12, inner=12), cloud(50, 3, 1.0)).float()
    ball = enclosing_ball(x)
    assert geometry.distance(ball.center.double(), x.double()).max() <= ball.radius * (1 + 1e-12)
